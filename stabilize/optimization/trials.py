"""Trying designs, a population at a time.

A design's *merit* is one number, and lower is better. It ranks those that meet every goal by their
objective. Then come stable ones by how far they miss, then the others by their headroom, and last
those of which nothing can be said.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import filterfalse, product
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
from stabilize.optimization.effort import Effort
from stabilize.optimization.goals import FIGURES, HEADROOM, LOAD, Goals, Kind, Known, Quantity
from stabilize.optimization.space import Axis
from stabilize.screening.scaling import Flips, flip_factors
from stabilize.stability.findings import Findings, Verdict
from stabilize.stability.methods import Method
from stabilize.stability.routes import findings_of

# The least merit of each kind of failure. The arcsinh of a float is below 711.
MISSES, NOT_STABLE, FAILED = 1000.0, 2000.0, 3000.0
_LARGEST = float(np.finfo(float).max)


@dataclass
class Judgement:
    """Of each of n designs."""

    verdict: Array
    strain: Array  # a figure that grows with the traffic, by which to tell the worst of unstable designs
    known: dict[Quantity, Array]  # NaN where it was not computed
    errors: dict[int, str]  # why a design cannot be judged
    half_widths: dict[Quantity, Array] = field(default_factory=dict)  # of headrooms; NaN where exact

    @property
    def is_simulated(self) -> bool:
        return any((each > 0).any() for each in self.half_widths.values())

    def interval(self) -> list[Known]:
        """What is known; or, if there is noise, that at the lower and the upper ends of the intervals."""
        if not self.is_simulated:
            return [self.known]
        noise = {quantity: np.nan_to_num(each) for quantity, each in self.half_widths.items()}
        return [self.known | {q: self.known[q] + side * noise[q] for q in noise} for side in (-1, 1)]


@dataclass(frozen=True)
class Tally:
    """The designs of one kind that were left out, with one of them as an example."""

    count: int = 0
    example: Array = field(default_factory=lambda: np.empty(0))
    reason: str = ""
    rank: float = -np.inf

    def adding(self, rows: Array, designs: Array, judged: Judgement, ranks: Array | None = None) -> "Tally":
        """With these rows of a population. The example is the first of the highest rank."""
        if not len(rows):
            return self
        ranks = np.zeros(len(designs)) if ranks is None else np.nan_to_num(ranks, posinf=np.inf)
        row, count = int(rows[ranks[rows].argmax()]), self.count + len(rows)
        if ranks[row] <= self.rank:
            return replace(self, count=count)
        return Tally(count, designs[row].copy(), judged.errors.get(row, ""), ranks[row])


class Trials:
    """Judges designs, and keeps the shares, values and merits of all that the search has tried."""

    def __init__(
        self,
        model: Model,
        space: dict[str, Axis],
        goals: Goals,
        effort: Effort,
        advance: Callable[[int], None],
    ) -> None:
        """``advance`` is told how many more designs have been judged."""
        self.model, self.space, self.goals, self.effort = model, space, goals, effort
        self.axes = list(space.values())
        self.guided = False  # whether unstable designs get a headroom too, to lead the search out of them
        self.unstable = self.too_close = self.failed = self.failed_though_stable = Tally()
        self._advance = advance
        self._merits: dict[bytes, float] = {}  # by the bytes of a design's values
        self._chunk = min(chunk_size(model), effort.at_once)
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
            part = new[start : start + self._chunk]
            designs = self._designs(part)
            with holding_warnings():  # only those of the design that is chosen matter
                judged = self.judge(designs)
            merits = self.merit(judged)
            self._merits.update(zip(part, merits.tolist(), strict=True))
            self._tally(designs, judged, merits)
            self._advance(len(part))
        return np.fromiter(map(self._merits.__getitem__, keys), float)

    def _tally(self, designs: Array, judged: Judgement, merits: Array) -> None:
        stable, failed = judged.verdict == Verdict.STABLE, merits >= FAILED
        seems_feasible = stable & ~failed
        for constraint in self.goals.constraints:
            seems_feasible &= constraint.holds(judged.known)
        too_close = (judged.verdict == Verdict.UNDECIDED) | (seems_feasible & (merits >= MISSES))
        unstable = np.flatnonzero(judged.verdict == Verdict.UNSTABLE)
        self.unstable = self.unstable.adding(unstable, designs, judged, judged.strain)
        self.too_close = self.too_close.adding(np.flatnonzero(too_close), designs, judged)
        self.failed = self.failed.adding(np.flatnonzero(failed), designs, judged)
        self.failed_though_stable = self.failed_though_stable.adding(
            np.flatnonzero(failed & stable), designs, judged
        )

    def parameters_of(self, design: Array) -> dict[str, float]:
        pairs = zip(self.space.items(), design.tolist(), strict=True)
        return {name: int(value) if axis.whole and value % 1 == 0 else value for (name, axis), value in pairs}

    def model_of(self, design: Array) -> Model:
        return self.model.with_parameters(**self.parameters_of(design))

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
        self._merits = {key: merit for key, merit in self._merits.items() if not NOT_STABLE < merit < FAILED}
        self._visits.clear()
        self.unstable = Tally()

    def judge(self, values: Array, with_headroom: bool = False) -> Judgement:
        """The verdicts of designs, shape (n, d), and whatever the goals ask of the stable ones.

        ``with_headroom`` adds that of all classes, even if the goals do not name it.
        """
        columns = dict(zip(self.space, values.T, strict=True))
        stack = self.model.with_parameters(**columns)
        found = findings_of(stack, Method("fast"))
        stable = found.verdict == Verdict.STABLE
        known = {LOAD: found.figure("load"), **self._parameters(columns)}
        judged = Judgement(found.verdict, _strain(found), known, dict(found.errors))

        guiding = self.guided & ~stable & (found.verdict != Verdict.ERROR)
        for headroom in dict.fromkeys([HEADROOM, *self.goals.headrooms]):
            needed = stable & (headroom in self.goals.headrooms)
            wanted = needed | ((guiding | with_headroom) & (headroom == HEADROOM))
            flips = Flips.unknown(len(stack))
            if len(rows := np.flatnonzero(wanted)):
                flips = flips.where(rows, flip_factors(stack.only(rows), headroom.classes or None))
            known[headroom], judged.half_widths[headroom] = flips.factor, flips.half_width
            failed = np.flatnonzero(needed & np.isnan(flips.factor)).tolist()
            judged.errors |= {row: flips.error[row] for row in failed}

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
        for constraint, end in product(constraints, judged.interval()):
            feasible &= constraint.holds(end)
            shortfall += constraint.shortfall(end)
        stable = judged.verdict == Verdict.STABLE
        for row in np.flatnonzero(stable & np.isnan(np.where(feasible, objective, shortfall))).tolist():
            judged.errors.setdefault(row, "the objective or a constraint has no value, as 0/0 has none")
        merits = np.where(feasible, _squashed(objective), MISSES + _squashed(shortfall))
        merits[~stable] = NOT_STABLE + 1 - np.nan_to_num(known[HEADROOM][~stable]).clip(0, 1)
        merits[judged.verdict == Verdict.UNDECIDED] = NOT_STABLE  # as near the edge as can be told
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
            judged.errors[row] = str(error).removeprefix(f"{design.source}: ")
            return
        for measure in measures:
            try:
                judged.known[measure][row] = analysis.value(measure.name.lower(), *measure.classes)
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
        return [measure.name for measure in measures if not measure.classes]


def _strain(found: Findings) -> Array:
    """The most telling figure that each design has."""
    strain = np.full(len(found), np.nan)
    for name in ("intensity", "pseudo_load", "spectral_radius", "load"):
        strain = np.where(np.isnan(strain), found.figure(name), strain)
    return strain


def _best_first(rows: Array, merits: Array) -> tuple[Array, Array]:
    order = np.argsort(merits, kind="stable")
    return rows[order], merits[order]


def _squashed(values: Array) -> Array:
    """In the same order, and with nearly all their digits."""
    return np.arcsinh(np.clip(values, -_LARGEST, _LARGEST))
