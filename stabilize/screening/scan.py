"""The verdicts along one parameter, read ever more closely wherever they change or nearly do."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from stabilize.errors import StabilizeError, holding_warnings
from stabilize.models.chunks import chunk_size
from stabilize.models.model import Model
from stabilize.numerics.dense import Array
from stabilize.screening.axes import Span
from stabilize.screening.brackets import TOLERANCE, Brackets, dips
from stabilize.stability.distance import Reading, gauge
from stabilize.stability.findings import Verdict

_MOST_ADDED_POINTS = 50_000
_BLOCK = 2**17  # first points that are read together, before those far from any change are dropped
# A tolerance cannot be relative to 0. Instead a crossing, and the end of the valid values, are followed
# towards 0 until they are within these shares of the range.
_NEAREST_CROSSING, _NEAREST_END = 1e-30, 1e-13
_DECADES_BELOW = 1e-6  # a logarithmic scan of a range that reaches 0 starts at this share of its far end
# Where verdicts are simulated: the relative gap at which two points are close enough, whatever their
# figures, and the most points that are added to the first ones.
_SIMULATED_TOLERANCE, _MOST_SIMULATED_POINTS = 1e-3, 100


class Scan:
    """Ascending values ``x`` of a parameter, and what is ``seen`` at each."""

    def __init__(self, model: Model, span: Span, whole: bool) -> None:
        """Reads the first points, which are evenly spaced."""
        self.model, self.name, self.whole = model, span.name, whole
        blocks = _first_points(span, whole)
        self.x = next(blocks)
        self.seen = self._read(self.x)
        for block in blocks:
            self._drop_dull_points()
            if len(self.x) > _MOST_ADDED_POINTS:
                raise self._too_many_changes()
            self._join(block, self._read(block))
        self._first_count = len(self.x)

    def refine(self) -> None:
        """Bring neighbours that differ to within the tolerance, and look into each dip."""
        while True:
            x, seen = self.x, self.seen
            ends, excess = np.array([x[:-1], x[1:]]), np.array([seen.excess[:-1], seen.excess[1:]])
            is_wide = np.diff(x) > self._tolerances(TOLERANCE)
            changes = np.flatnonzero(is_wide & self._changes())
            beside_dips = np.flatnonzero(is_wide & self._beside_dips())
            if not len(changes) and not len(beside_dips):
                return
            size = abs(ends).max(axis=0)
            brackets = Brackets(lambda _, points: self._visit(points), seen.verdict[:-1], ends, excess)
            brackets.close(changes, 1 if self.whole else TOLERANCE * size, size, trust_chord=False)
            if len(beside_dips):
                self._visit(ends.mean(axis=0)[beside_dips])

    def refine_within_noise(self) -> None:
        """As `refine`, for simulated verdicts. It stops where figures agree within their noise."""
        while len(self.x) < self._first_count + _MOST_SIMULATED_POINTS:
            x, excess, noise = self.x, self.seen.excess, np.nan_to_num(self.seen.noise)
            with np.errstate(invalid="ignore"):
                are_alike = abs(np.diff(excess)) <= noise[:-1] + noise[1:]
            is_wide = (np.diff(x) > self._tolerances(_SIMULATED_TOLERANCE)) & ~are_alike
            if not len(gaps := np.flatnonzero(is_wide & (self._changes() | self._beside_dips()))):
                return
            self._visit((x[gaps] + x[gaps + 1]) / 2)

    def are_close(self, i: int, j: int) -> bool:
        """Whether two points are the same value, to the accuracy promised."""
        x = self.x
        near_zero = _NEAREST_END * (x[-1] - x[0]) if x[i] <= 0 <= x[j] else 0
        return bool(x[j] - x[i] <= 4 * max(near_zero, TOLERANCE * abs(x[j])))

    def _read(self, values: Array) -> Reading:
        size = chunk_size(self.model)
        parts = (values[start : start + size] for start in range(0, len(values), size))
        readings = [gauge(self.model.with_parameters(**{self.name: part})) for part in parts]
        return Reading(*map(np.concatenate, zip(*readings, strict=True)))

    def _join(self, values: Array, more: Reading) -> None:
        self.x, order = np.unique(np.concatenate([self.x, values]), return_index=True)
        self.seen = Reading(*(np.concatenate(pair)[order] for pair in zip(self.seen, more, strict=True)))

    def _visit(self, points: Array) -> tuple[Array, Array]:
        """The verdicts and the excesses there. The points join the scan, where they may show more changes."""
        points = np.floor(points + 0.5) if self.whole else points
        if len(self.x) + len(points) > self._first_count + _MOST_ADDED_POINTS:
            raise self._too_many_changes()
        with holding_warnings():  # the first points have shown what there is to say
            more = self._read(points)
        self._join(points, more)
        return more.verdict, more.excess

    def _too_many_changes(self) -> StabilizeError:
        return StabilizeError(f"{self.name}: the verdict changes too often to follow; narrow the range")

    def _changes(self) -> Array:
        """For each pair of neighbours, whether their verdicts differ."""
        return self.seen.verdict[:-1] != self.seen.verdict[1:]

    def _dips(self) -> Array:
        """For each point, whether it is a dip between two of its own verdict."""
        changes, found = self._changes(), np.zeros(len(self.x), bool)
        found[1:-1] = dips(self.x, self.seen.excess) & ~changes[:-1] & ~changes[1:]
        return found

    def _beside_dips(self) -> Array:
        """For each pair of neighbours, whether either is a dip."""
        is_dip = self._dips()
        return is_dip[:-1] | is_dip[1:]

    def _drop_dull_points(self) -> None:
        """Keep only those within two places of an end, a change or a dip, so that memory stays flat."""
        marked = self._dips() | np.append(True, self._changes())
        marked[-1] = True
        kept = np.convolve(marked, np.ones(5, bool))[2:-2]
        self.x, self.seen = self.x[kept], Reading(*(column[kept] for column in self.seen))

    def _tolerances(self, relative: float) -> Array:
        """How near each pair of neighbours must come."""
        x, failed = self.x, self.seen.verdict == Verdict.ERROR
        if self.whole:
            return np.ones(len(x) - 1)
        share = np.where(failed[:-1] | failed[1:], _NEAREST_END, _NEAREST_CROSSING)
        if relative > TOLERANCE:  # each halving is then a simulation
            share = np.full(len(share), relative * _DECADES_BELOW)
        touches_zero = (x[:-1] == 0) | (x[1:] == 0)
        return np.where(touches_zero, share * (x[-1] - x[0]), relative * np.maximum(abs(x[:-1]), abs(x[1:])))


def _first_points(span: Span, whole: bool) -> Iterator[Array]:
    """Even steps, 0, and logarithmic steps on each side of 0 that spans a factor of ten.

    They ascend, in blocks. Each block ends on the first point of the next.
    """
    assert span.count is not None
    low, high = span.whole_ends() if whole else (span.start, span.stop)
    scales = [span.values(whole).astype(float, copy=False)]
    if low <= 0 <= high:
        scales.append(np.zeros(1))
    for sign, near, far in ((1, low, high), (-1, -high, -low)):
        if far > 10 * near and far > 0:
            start = near if near > 0 else far * _DECADES_BELOW
            scales.append(np.geomspace(sign * start, sign * far, span.count))
    for scale in scales:
        scale.sort()

    cuts = np.unique(np.concatenate([[-np.inf, np.inf], *(scale[_BLOCK::_BLOCK] for scale in scales)]))
    for start, stop in pairwise(cuts):
        pieces = [scale[scale.searchsorted(start) : scale.searchsorted(stop, "right")] for scale in scales]
        block = np.concatenate(pieces)
        yield np.unique(np.round(block) if whole else block)
