"""Proving a verdict for every design in a box, by the route that the model allows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stabilize import disciplines
from stabilize.errors import holding_warnings
from stabilize.files.models.schema import Description
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.models.tree import TreeChain
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import equal_rows
from stabilize.screening.regions.agreement import require_agreement
from stabilize.screening.regions.bounds import QueueBounds, TreeBounds, queue_bounds, tree_bounds
from stabilize.screening.regions.corners import Corners
from stabilize.screening.regions.moves import conserving_box, restarting_box, tree_box
from stabilize.screening.regions.reader import Mixed, NoProof, Reader
from stabilize.stability.findings import Verdict, is_sure
from stabilize.stability.lp.box.solve import proves
from stabilize.stability.lp.box.terms import Box
from stabilize.stability.methods import Method
from stabilize.stability.routes import findings_of

_MOST_AT_ONCE = 128
_MOST_ENTRIES = 2**15  # of the model's arrays, in all the boxes that are examined at once


class Proofs(NamedTuple):
    """An entry for each box."""

    proved: Array
    valid: Array  # every design in it is known to be
    hopeless: Array  # no design in it is valid
    refused: Array  # no proof covers it


class Prover:
    """For boxes in these parameters of one model."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        assert isinstance(model.template, Description)
        self.model, self.names, self._description = model, list(names), model.template
        self.route = _route(model)  # as the column `decided_by` has it
        self.attempts = 0  # the programs, or the corners, that were solved
        self.refusal: str | None = None  # why some boxes cannot be proved, however small
        entries = sum(array.size for array in model.arrays())
        self.most_at_once = int(np.clip(_MOST_ENTRIES // entries, 1, _MOST_AT_ONCE))
        self._checked: set[tuple[bytes, ...]] = set()

    def designs(self, points: Array) -> Model:
        """A stack, with a model for each row of values."""
        with holding_warnings():  # on rounded rows, which were given when the model was read
            return self.model.with_parameters(**dict(zip(self.names, points.T, strict=True)))

    def prove(self, low: Array, high: Array, verdicts: Array) -> Proofs:
        """Try for these verdicts, which the boxes' centres must have. A box that has none is only read."""
        try:
            with np.errstate(all="ignore"):
                return self._alike(low, high, verdicts)
        except NoProof as cause:
            self.refusal = self.refusal or str(cause)
            return Proofs(*(np.full(len(low), answer) for answer in (False, False, False, True)))
        except Mixed as mixed:
            groups = list(equal_rows(mixed.labels))
        found = Proofs(*np.zeros((4, len(low)), bool))
        for rows in groups:
            for whole, part in zip(found, self.prove(low[rows], high[rows], verdicts[rows]), strict=True):
                whole[rows] = part
        return found

    def _alike(self, low: Array, high: Array, verdicts: Array) -> Proofs:
        read = Reader(self._description, self.names, low, high)
        bounds = _bounds(read, self.model)
        problem = self._problem(read, bounds, verdicts) if read.valid.any() else None
        proved, rows = np.zeros(len(low), bool), np.flatnonzero(read.valid & is_sure(verdicts))
        if len(rows):
            self._check_reading((low[rows[:1]] + high[rows[:1]]) / 2, tuple(read.shape))
            self.attempts += len(rows)
            if isinstance(problem, Box):
                proved[rows] = proves(problem.take(rows), np.where(verdicts[rows] == Verdict.STABLE, 1, -1))
            elif isinstance(problem, Queue):
                rows = rows[~problem.needs_pool_route()[rows]]  # a simulated verdict is no proof
                proved[rows] = findings_of(problem.take(rows), Method("fast")).verdict == verdicts[rows]
            else:
                proved[rows] = verdicts[rows] == Verdict.STABLE
        return Proofs(proved, read.valid, read.hopeless, np.zeros(len(low), bool))

    def _check_reading(self, centre: Array, shape: tuple[bytes, ...]) -> None:
        """Once for each shape of the model."""
        if shape not in self._checked:
            read = Reader(self._description, self.names, centre, centre)
            require_agreement(_bounds(read, self.designs(centre)))
            self._checked.add(shape)

    def _problem(self, read: Reader, bounds: QueueBounds | TreeBounds, verdicts: Array) -> Box | Queue | None:
        """What is left to solve: the box program, the verdicts of the corners, or nothing."""
        if isinstance(bounds, TreeBounds):
            return tree_box(read, bounds)
        if self.route == "corner":
            return Corners(read, bounds, heaviest=verdicts == Verdict.STABLE).models()
        if self.route == "buffer":  # stable, if every job has a mean
            for mean in (part.mean for own in bounds.classes for part in own.parts):
                if mean is not None:
                    read.require(np.isfinite(mean.high))
            return None
        return conserving_box(read, bounds) if self.route == "load" else restarting_box(read, bounds)


def _bounds(read: Reader, model: Model) -> QueueBounds | TreeBounds:
    if isinstance(model, TreeChain):
        return tree_bounds(read, model)
    assert isinstance(model, Queue)
    return queue_bounds(read, model)


def _route(model: Model) -> str:
    if not isinstance(model, Queue):
        return "lp-box"
    if model.buffer is not None:
        return "buffer"
    rules_lose_nothing = all(each.resumes and each.cost is None for each in model.restarts)
    if model.discipline.conserves_work or (model.discipline.restarts and rules_lose_nothing):
        return "load"
    return "lp-box" if model.discipline is disciplines.LCFS_GPR or not model.has_rules else "corner"
