"""Boxes that are halved until each is proved. `regions` and `tolerance` differ in which box comes next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.screening.axes import Span
from stabilize.screening.regions.prover import Prover
from stabilize.stability.distance import gauge
from stabilize.stability.findings import Verdict

OPEN = -1  # in place of a verdict, for a box that has not been examined
_NARROWEST = 2.0**-40  # of a range
# A side is halved mainly for how much the verdict's figure changes along it. This much goes by its width,
# so that what a few designs do not show, such as a spike, is closed in on all the same.
_BY_WIDTH = 0.3


class Boxes(NamedTuple):
    """Each side runs between two shares of the way along its range."""

    start: Array  # (n, parameters)
    stop: Array
    verdict: Array  # (n,)

    def volumes(self) -> Array:
        return (self.stop - self.start).prod(axis=1)


class Partition:
    """``whole`` marks the ranges of whole numbers, each of which has boxes of its own from the start."""

    def __init__(self, prover: Prover, spans: Sequence[Span], whole: Sequence[bool]) -> None:
        self.prover, self.spans, self.whole = prover, spans, np.array(whole, bool)
        counts = np.array([value_count(span) if own else 1 for span, own in zip(spans, whole, strict=True)])
        cells = np.indices(tuple(counts)).reshape(len(counts), -1).T
        self.boxes = Boxes(cells / counts, (cells + 1) / counts, np.full(len(cells), OPEN))
        self.examined = 0

    def ends(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The least and the greatest values of the parameters in these boxes."""
        middle = (start + stop) / 2
        ends = [self.values(np.where(self.whole, middle, shares)) for shares in (start, stop)]
        return np.minimum(*ends), np.maximum(*ends)

    def values(self, shares: Array) -> Array:
        columns = []
        for span, whole, own in zip(self.spans, self.whole, np.moveaxis(shares, -1, 0), strict=True):
            columns.append(span.at(own, True) if whole else np.where(own == 1, span.stop, span.at(own)))
        return np.stack(columns, axis=-1).astype(float)

    def examine(self, rows: Array) -> tuple[Array, Array]:
        """Prove or halve these open boxes. Returns the designs that were classified, and their verdicts."""
        if not self.examined or self.whole.any() or self.prover.refusal:
            rows = self._without_refused(rows)
        if not len(rows):
            return np.zeros((0, len(self.spans))), np.zeros(0, int)
        start, stop = self.boxes.start[rows], self.boxes.stop[rows]
        low, high = self.ends(start, stop)
        points = _centre_and_faces(low, high, np.flatnonzero(~self.whole))
        reading = gauge(self.prover.designs(points.reshape(-1, low.shape[1])))
        verdicts, excess = reading.verdict.reshape(len(rows), -1), reading.excess.reshape(len(rows), -1)

        # Designs only tell which verdict to try for, and spare a program that cannot succeed.
        agreed = np.where((verdicts == verdicts[:, :1]).all(axis=1), verdicts[:, 0], Verdict.UNDECIDED)
        proofs = self.prover.prove(low, high, agreed)
        unanswered = proofs.valid & (agreed == Verdict.ERROR)
        if unanswered.any():
            self.prover.refusal = (
                self.prover.refusal or reading.error.reshape(len(rows), -1)[unanswered][0, 0]
            )

        sides = self._sides_to_halve(stop - start, excess)
        halved = ~proofs.proved & ~proofs.hopeless & ~proofs.refused & ~unanswered & (sides >= 0)
        verdict = self.boxes.verdict.copy()
        verdict[rows] = np.where(proofs.proved, agreed, Verdict.UNDECIDED)
        self._halve(self.boxes._replace(verdict=verdict), rows[halved], sides[halved])
        self.examined += len(rows)
        return points.reshape(-1, low.shape[1]), reading.verdict

    def _without_refused(self, rows: Array) -> Array:
        """Give up the boxes that no proof covers, before their designs take the time of a simulation."""
        low, high = self.ends(self.boxes.start[rows], self.boxes.stop[rows])
        proofs = self.prover.prove(low, high, np.full(len(rows), Verdict.UNDECIDED))
        self.boxes.verdict[rows[proofs.refused]] = Verdict.UNDECIDED
        return rows[~proofs.refused]

    def _sides_to_halve(self, widths: Array, excess: Array) -> Array:
        """For each box, or -1 if no side can be."""
        widths = np.where(self.whole | (widths <= _NARROWEST), 0, widths)
        changes = np.zeros(widths.shape)
        with np.errstate(invalid="ignore"):
            figure = np.where(np.isnan(excess), 2, np.tanh(excess))  # bounded, and far off for an error
        changes[:, ~self.whole] = abs(figure[:, 1:] - figure[:, :1]).reshape(len(widths), 2, -1).sum(axis=1)
        by_change, by_width = (x / np.maximum(x.sum(axis=1, keepdims=True), 1e-9) for x in (changes, widths))
        scores = np.where(widths > 0, by_change + _BY_WIDTH * by_width, -1)
        return np.where(widths.any(axis=1), scores.argmax(axis=1), -1)

    def _halve(self, boxes: Boxes, rows: Array, sides: Array) -> None:
        """The partition changes in one assignment, so that an interruption leaves it whole."""
        start, stop = boxes.start[rows], boxes.stop[rows]
        cut, middle = np.arange(start.shape[1]) == sides[:, None], (start + stop) / 2
        self.boxes = Boxes(
            np.vstack([np.delete(boxes.start, rows, axis=0), start, np.where(cut, middle, start)]),
            np.vstack([np.delete(boxes.stop, rows, axis=0), np.where(cut, middle, stop), stop]),
            np.concatenate([np.delete(boxes.verdict, rows), np.full(2 * len(rows), OPEN)]),
        )


def value_count(span: Span) -> int:
    least, greatest = span.whole_ends()
    return greatest - least + 1


def _centre_and_faces(low: Array, high: Array, sides: Array) -> Array:
    """(n, 1 + 2·sides, parameters): each box's centre, then those of its lower faces and its upper ones."""
    centre, moved = (low + high)[:, None] / 2, np.eye(low.shape[1], dtype=bool)[sides]
    return np.concatenate([centre, *(np.where(moved, end[:, None], centre) for end in (low, high))], axis=1)
