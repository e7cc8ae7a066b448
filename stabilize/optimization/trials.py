"""Trying designs, a population at a time.

A design's *merit* is one number, and lower is better. It ranks those that meet every goal by their
objective. Then come stable ones by how far they miss, then the others by their headroom, and last
those of which nothing can be said.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import filterfalse
from typing import NoReturn

import numpy as np

from stabilize.errors import StabilizeError, holding_warnings, quoted, suggestion
from stabilize.files.models.fields import Context
from stabilize.files.models.schema import Description
from stabilize.measures.analyze import analyze
from stabilize.models.chunks import chunk_size
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.optimization.goals import FIGURES, HEADROOM, LOAD, Goals, Kind, Quantity
from stabilize.optimization.space import Axis
from stabilize.screening.scaling import flip_factors
from stabilize.stability.findings import Verdict
from stabilize.stability.methods import Method
from stabilize.stability.routes import findings_of

# The least merit of each kind of failure. The arcsinh of a float is below 711.
MISSES, NOT_STABLE, FAILED = 1000.0, 2000.0, 3000.0
_LARGEST = float(np.finfo(float).max)


@dataclass
class Judgement:
    """Of each of n designs."""

    verdict: Array
    known: dict[Quantity, Array]  # NaN where it was not computed
    errors: dict[int, str]  # why a design cannot be judged


class Trials:
    """Judges designs, and keeps the shares, values and merits of all that the search has tried."""

    def __init__(self, model: Model, space: dict[str, Axis], goals: Goals) -> None:
        self.model, self.space, self.goals = model, space, goals
        self.axes = list(space.values())
        self.guided = False  # whether unstable designs get a headroom too, to lead the search out of them
        self.failures, self.first_failure = 0, ""
        self._merits: dict[bytes, float] = {}  # by the bytes of a design's values
        self._chunk = chunk_size(model)
        self._visits: list[tuple[Array, Array]] = []
        self._measured = False  # whether `analyze` has solved any design

    def __len__(self) -> int:
        """The number of designs that were tried."""
        return len(self._merits)

    def at(self, shares: Array) -> Array:
        """The merits of points in the unit cube, shape (n, d)."""
        merits = self.of(
            np.transpose([axis.at(each) for axis, each in zip(self.axes, shares.T, strict=True)])
        )
        self._visits.append((shares.copy(), merits))
        return merits.copy()

    def of(self, values: Array) -> Array:
        """The merits of designs, shape (n, d). None is judged twice."""
        rows = np.ascontiguousarray(values, float)
        keys = rows.view(f"V{rows[0].nbytes}").ravel().tolist()
        new = list(filterfalse(self._merits.__contains__, dict.fromkeys(keys)))
        for start in range(0, len(new), self._chunk):
            with holding_warnings():  # only those of the design that is chosen matter
                judged = self.judge(self._designs(part := new[start : start + self._chunk]))
            self._merits.update(zip(part, self.merit(judged).tolist(), strict=True))
            self.failures += len(judged.errors)
            self.first_failure = self.first_failure or next(iter(judged.errors.values()), "")
        return np.fromiter(map(self._merits.__getitem__, keys), float)

    def _designs(self, keys: Iterable[bytes]) -> Array:
        return np.frombuffer(bytearray().join(keys)).reshape(-1, len(self.axes))

    def ranked(self) -> tuple[Array, Array]:
        """All designs so far and their merits, the best first."""
        return _best_first(self._designs(self._merits), np.fromiter(self._merits.values(), float))

    def visited(self) -> tuple[Array, Array]:
        """All points so far and their merits, the best first."""
        return _best_first(*map(np.concatenate, zip(*self._visits, strict=True)))

    def guide(self) -> None:
        """From now on, rank unstable designs too. Those that were tried are forgotten."""
        self.guided = isinstance(self.model, Queue)
        self._merits = {key: merit for key, merit in self._merits.items() if not NOT_STABLE <= merit < FAILED}
        self._visits.clear()

    def judge(self, values: Array) -> Judgement:
        """The verdicts of designs, shape (n, d), and whatever the goals ask of the stable ones."""
        columns = dict(zip(self.space, values.T, strict=True))
        stack = self.model.with_parameters(**columns)
        found = findings_of(stack, Method("fast"))
        stable = found.verdict == Verdict.STABLE
        known = {LOAD: found.figure("load"), HEADROOM: np.full(len(stack), np.nan)}
        judged = Judgement(found.verdict, known | self._parameters(columns), dict(found.errors))

        wanted = stable & (HEADROOM in self.goals.quantities)
        guiding = self.guided & ~stable & (found.verdict != Verdict.ERROR)
        if len(rows := np.flatnonzero(wanted | guiding)):
            flips = flip_factors(stack.take(rows))
            known[HEADROOM][rows] = flips.factor
            errors = zip(rows.tolist(), flips.error, strict=True)
            judged.errors |= {row: error for row, error in errors if error and wanted[row]}

        measures = self.goals.of_kind(Kind.MEASURE)
        judged.known |= {measure: np.full(len(stack), np.nan) for measure in measures}
        for row in np.flatnonzero(stable).tolist() if measures else ():
            self._measure(stack[row], row, judged)
        return judged

    def merit(self, judged: Judgement) -> Array:
        """Also notes the designs at which the goals are not defined."""
        known, constraints, count = judged.known, self.goals.constraints, len(judged.verdict)
        objective = np.broadcast_to(self.goals.sign * self.goals.objective(known), count)
        feasible, shortfall = np.ones(count, bool), np.zeros(count)
        for constraint in constraints:
            feasible, shortfall = feasible & constraint.holds(known), shortfall + constraint.shortfall(known)
        stable = judged.verdict == Verdict.STABLE
        for row in np.flatnonzero(stable & np.isnan(np.where(feasible, objective, shortfall))).tolist():
            judged.errors.setdefault(row, "the objective or a constraint has no value, as 0/0 has none")
        merits = np.where(feasible, _squashed(objective), MISSES + _squashed(shortfall))
        merits[~stable] = NOT_STABLE + 1 - np.nan_to_num(known[HEADROOM][~stable]).clip(0, 1)
        merits[list(judged.errors)] = FAILED
        return merits

    def _parameters(self, columns: dict[str, Array]) -> dict[Quantity, Array]:
        """Those that the goals name. One that is not varied may be an expression of those that are."""
        count = len(next(iter(columns.values())))
        context = Context(count, values=dict(columns))
        assert isinstance(self.model.template, Description)
        self.model.template.outline(context)
        with np.errstate(all="ignore"):
            return {
                each: np.broadcast_to(context.definitions[each.name].parameter(each.name), count)
                for each in self.goals.of_kind(Kind.PARAMETER)
            }

    def _measure(self, design: Model, row: int, judged: Judgement) -> None:
        measures = self.goals.of_kind(Kind.MEASURE)
        try:
            analysis = analyze(design)
        except StabilizeError as error:
            judged.errors[row] = str(error)
            return
        for measure in measures:
            try:
                judged.known[measure][row] = analysis.value(measure.name.lower(), measure.class_name)
            except StabilizeError as error:
                if measure.name.lower() not in set(analysis.table["measure"]) and not self._measured:
                    self._refuse_name(measure.name, analysis.table["measure"].tolist())
                judged.errors[row] = str(error)
        self._measured = True

    def _refuse_name(self, name: str, measures: list[str]) -> NoReturn:
        hint = suggestion(name, [*self.model.parameters, *FIGURES, *measures])
        self.model.refuse(f"{quoted(name)} is no parameter, nor a measure of this queue; {hint}")

    def unconfirmed(self) -> list[str]:
        """The names that were taken for measures, if no design has shown whether they are."""
        measures = [] if self._measured else self.goals.of_kind(Kind.MEASURE)
        return [measure.name for measure in measures if measure.class_name is None]


def _best_first(rows: Array, merits: Array) -> tuple[Array, Array]:
    order = np.argsort(merits, kind="stable")
    return rows[order], merits[order]


def _squashed(values: Array) -> Array:
    """In the same order, and with nearly all their digits."""
    return np.arcsinh(np.clip(values, -_LARGEST, _LARGEST))
