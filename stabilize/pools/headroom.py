"""The factor on a pool's arrivals at which its verdict flips.

Where the work decides, that is a ratio. With one level the saturated throughput does not depend on the
traffic, so one estimate serves. Otherwise the edge is bracketed between a factor that is surely stable and
one that is surely unstable, and is interpolated between them. Where a job can gain by being hindered, the
verdict can flip more than once, so that bracket is found in small steps from the factor 1.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stabilize import limits
from stabilize.chains.build import without_transients
from stabilize.models.one_flip import has_one_flip
from stabilize.models.queue import Queue
from stabilize.models.traffic import Classes, is_chosen, phases_speed_up, scaled
from stabilize.numerics.dense import Array
from stabilize.pools.doubts import UNKNOWN_TAIL, why_undecided
from stabilize.pools.judge import FOR_A_SEARCH, Judgement, judge
from stabilize.pools.saturated import ranks_of, tables_of
from stabilize.pools.sequential import Effort, Estimate
from stabilize.pools.work import Work, work_of

PRECISION = 0.01  # the 95% half-width that is aimed at, as a share of the factor
_USELESS = 0.15  # with a wider one, no factor is given
_POINTS, _POINT_EFFORTS = 24, 8  # at most: the factors that are tried, and the effort of so many in full
_FIRST_GUESS = 0.85  # of the factor at which the work fills the servers
_USUAL_SLOPE, _STEEPEST = 2, 6  # of the logarithm of an intensity against that of the factor
_LONGEST_STRIDE = 2.0  # in the logarithm of the factor
_NEAR = 1.75  # a point counts as near the edge within this many of the intended offsets
_CHORD = 0.1  # the widest bracket that is interpolated, in the logarithm of the factor
_BEND = 0.5  # times the square of a bracket's width: an allowance for the curvature that a chord misses
_NEXT_TO_NONE = 1e-9  # a factor that leaves only the other classes
# Of a wary walk, in the logarithm of the factor: steps of 10% up to about 100, then doublings to about 1e9.
_STEPS = np.cumsum(np.log([1.1] * 48 + [2] * 24))


class Edges(NamedTuple):
    """Each has shape (n,)."""

    factor: Array  # NaN if there is a problem
    half_width: Array  # 95%; NaN if the factor is exact
    problem: Array  # None, or why there is no factor


class Edge(NamedTuple):
    factor: float
    half_width: float = np.nan
    problem: str | None = None


def edge_factors(
    queue: Queue, classes: Classes = None, near: float | None = None, precision: float = PRECISION
) -> Edges:
    """For a stack of valid queues that need the pool route.

    ``classes`` are those whose arrivals are multiplied, ``near`` is a guess at the factor, and ``precision``
    is the half-width that is aimed at, as a share of it.
    """
    found = Edges(np.full(len(queue), np.inf), np.full(len(queue), np.nan), np.full(len(queue), None))
    if len(busy := np.flatnonzero(queue.arrivals.rates.any(axis=1))):
        for rows, live in without_transients(queue.only(busy)):
            part = edges_of(live, work_of(live), {}, classes, near, precision)
            for column, values in zip(found, part, strict=True):
                column[busy[rows]] = values
    return found


def edges_of(
    queue: Queue,
    work: Work,
    judged: Mapping[int, Judgement],
    classes: Classes,
    near: float | None = None,
    precision: float = PRECISION,
) -> Edges:
    """The same for queues `without_transients`, of which some rows have been ``judged`` at the factor 1."""
    chosen = is_chosen(queue, classes)
    ceiling = work.full_at(chosen)
    found = Edges(ceiling.copy(), np.full(len(queue), np.nan), np.full(len(queue), None))
    for row in np.flatnonzero(~work.decides & (ceiling > 0)).tolist():
        one, own = queue.take(slice(row, row + 1)), work.take(slice(row, row + 1))
        if own.unknown_tail.any():
            edge = Edge(np.nan, problem=UNKNOWN_TAIL.format(queue.classes[own.unknown_tail.argmax()]))
        elif _keeps_its_order(one, classes) and not ranks_of(one).any():
            edge = _of_one_level(one, own, precision)
        else:
            edge = _Search(one, own, classes, precision).edge(judged.get(row), near)
        found.factor[row], found.half_width[row], found.problem[row] = edge
    return found


def _keeps_its_order(queue: Queue, classes: Classes) -> bool:
    """Whether the jobs come in the same order at any factor, which only changes the clock."""
    same_bursts = queue.arrivals.phases == 1 or phases_speed_up(queue, classes)[0]
    return bool(is_chosen(queue, classes).all() and same_bursts)


def _of_one_level(queue: Queue, work: Work, precision: float) -> Edge:
    effort = Effort(limits.POOL_EVENTS, resolution=np.inf, precision=precision, polish=limits.POOL_EVENTS)
    judgement = judge(queue, work, tables_of(queue), effort)
    estimate = judgement.levels[0]
    ceiling = 1 / float(work.effective_load[0]) if work.effective_load[0] > 0 else np.inf
    if estimate.error <= _USELESS * estimate.pace:
        return Edge(min(estimate.pace, ceiling), estimate.error)
    return _only_between(estimate.low, min(estimate.high, ceiling), why_undecided(queue, judgement))


def _only_between(low: float, high: float, why: str) -> Edge:
    if low > 0:
        known = f"it is only known to lie between {low:.3g} and {high:.3g}"
    else:
        known = f"it is only known to be below {high:.3g}" if np.isfinite(high) else "nothing is known of it"
    return Edge(np.nan, problem=f"no headroom can be given: {known}. {why}".strip())


class _Search:
    """For one queue. Throughout, x is the logarithm of a factor."""

    def __init__(self, queue: Queue, work: Work, classes: Classes, precision: float) -> None:
        self.queue, self.work, self.classes, self.precision = queue, work, classes, precision
        self.chosen, self.tables = is_chosen(queue, classes), tables_of(queue)
        self.points: dict[float, Judgement] = {}
        # The ends of the bracket. At first the upper one is where the work alone fills the servers.
        self.low, self.high = -np.inf, float(np.log(work.full_at(self.chosen)[0]))
        self.offset = 2 * precision  # from the edge, at which a verdict is sought
        self.slope = float(_USUAL_SLOPE)
        self.doubt, self.efforts = "", 0.0

    @property
    def resolution(self) -> float:
        """Half of the distance from 1 that a pace should have at that offset."""
        return self.offset * float(np.clip(self.slope, 1, _STEEPEST)) / 2

    def edge(self, at_one: Judgement | None, near: float | None) -> Edge:
        if at_one is not None:
            self._keep(0.0, at_one)
        if near is None and self.chosen.any() and not has_one_flip(self.queue, self.classes)[0]:
            if (found := self._walk_warily()) is not None:
                return found
        elif not self.chosen.all() and self.low == -np.inf and self._judge(np.log(_NEXT_TO_NONE)).is_unstable:
            return Edge(0.0)
        if not self.chosen.any():
            return Edge(np.inf) if self.low > -np.inf else Edge(np.nan, problem=self.doubt or None)

        aim = np.log(near) if near else self.high + np.log(_FIRST_GUESS) if np.isfinite(self.high) else 0.0
        self.efforts = 0.0  # closing in has a budget of its own
        may_narrow = True
        for _ in range(_POINTS):
            found = self._within_bracket()
            if found.half_width <= self.precision * found.factor or self.efforts > _POINT_EFFORTS:
                break
            aim = self._aim(aim)
            x = self._next_point(aim)
            if x is None and not may_narrow:
                break
            if x is None:
                self.offset /= 2
                continue
            judgement = self._try(x)
            if not (judgement.is_stable or judgement.is_unstable or self._is_just_near(judgement)):
                self.offset, may_narrow = 2 * self.offset, False
                if self.offset > 2 * _USELESS:
                    break
        found = self._within_bracket()
        if found.half_width <= _USELESS * found.factor:
            return found
        return _only_between(np.exp(self.low), np.exp(self.high), self.doubt)

    def _walk_warily(self) -> Edge | None:
        """Bracket the flip that is nearest to the factor 1. If there is no such bracket, the answer."""
        start = min(self.high, 0.0)
        if not self.points and self.high > 0:
            self._try(0.0)
        for x in start - _STEPS:
            if self.low > -np.inf or self.efforts > _POINT_EFFORTS:
                break
            self._try(x)
        if self.low == -np.inf:
            return self._without_a_stable_factor()
        for x in self.low + _STEPS:
            if x > self.high - self.offset:
                return None
            if self.efforts > _POINT_EFFORTS:
                break
            self._try(x)
        return _only_between(np.exp(self.low), np.exp(self.high), self.doubt)

    def _without_a_stable_factor(self) -> Edge:
        """The headroom is 0 only if the walk went all the way down, and every point was surely unstable."""
        if not all(each.is_unstable for each in self.points.values()):
            return _only_between(0, np.exp(self.high), self.doubt)
        if self.efforts > _POINT_EFFORTS:
            return _only_between(0, np.exp(self.high), "")
        return Edge(0.0)

    def _try(self, x: float) -> Judgement:
        judgement = self._judge(x)
        self._keep(x, judgement)
        self.efforts += judgement.share_of_effort
        return judgement

    def _judge(self, x: float) -> Judgement:
        factor = np.exp([x])
        effort = Effort(limits.POOL_EVENTS // 2, self.resolution, self.resolution, polish=FOR_A_SEARCH.polish)
        queue, work = scaled(self.queue, factor, self.classes), self.work.scaled(factor, self.chosen)
        return judge(queue, work, self.tables, effort)

    def _keep(self, x: float, judgement: Judgement) -> None:
        self.points[x] = judgement
        if judgement.is_stable and x < self.high:
            self.low = max(self.low, x)
        elif judgement.is_unstable and x > self.low:
            has_figure = self.high in self.points
            self.high = min(self.high, x) if has_figure or x > self.high + _NEAR * self.offset else x
        elif not self._is_just_near(judgement) or not self.doubt:
            self.doubt = why_undecided(self.queue, judgement)

    def _is_just_near(self, judgement: Judgement) -> bool:
        """Whether a point is undecided only because it is much nearer to the edge than was meant."""
        worst = judgement.levels[judgement.worst]
        return worst.high - worst.low <= 3 * self.resolution * worst.pace

    def _aim(self, guess: float) -> float:
        """Where the edge seems to be, by a secant on the logarithm of the least pace."""
        paces = {x: each.levels[each.worst].pace for x, each in self.points.items()}
        logs = {x: float(np.log(pace)) for x, pace in paces.items() if 0 < pace < np.inf}
        nearest = sorted(logs, key=lambda x: abs(logs[x]))
        aim = guess
        if nearest:
            best = nearest[0]
            apart = [x for x in nearest if abs(x - best) > self.offset / 2]
            if apart and (logs[best] - logs[apart[0]]) / (apart[0] - best) > 0:
                self.slope = (logs[best] - logs[apart[0]]) / (apart[0] - best)
            aim = best + float(np.clip(logs[best] / self.slope, -_LONGEST_STRIDE, _LONGEST_STRIDE))
        if self.low < aim < self.high or (aim > self.low and self.high not in self.points):
            return min(aim, self.high)
        if np.isfinite(self.high - self.low):
            return (self.low + self.high) / 2
        return self.high - _LONGEST_STRIDE / 4 if np.isfinite(self.high) else self.low + _LONGEST_STRIDE / 4

    def _next_point(self, aim: float) -> float | None:
        """On the side where the bracket's end is farther from the aim. None if both are near enough."""
        below, above = aim - self.low, self.high - aim
        if max(below, above) > _NEAR * self.offset:
            return aim - self.offset if below > above else aim + self.offset
        return (
            aim + self.offset
            if self.high not in self.points and aim + self.offset not in self.points
            else None
        )

    def _within_bracket(self) -> Edge:
        """By the chord of the level that is unstable at the upper end, or else the middle of the bracket."""
        low, high = float(np.exp(self.low)), float(np.exp(self.high))
        middle = Edge((low + high) / 2, (high - low) / 2 if high < np.inf else np.nan)
        if self.high - self.low > _CHORD or self.high not in self.points:
            return middle
        stable, unstable = self.points[self.low].levels, self.points[self.high].levels
        level = len(unstable) - 1
        if not (unstable[level].pace > 0 and np.isfinite(unstable[level].error + stable[level].error)):
            return middle
        chord = _by_chord(low, high, stable[level], unstable[level])
        # Another level may flip first, unless it keeps up at the upper end or is far ahead at the lower one.
        is_first = all(each.low > 1 for each in unstable[:level]) and level == len(stable) - 1
        is_ahead = all(each.pace > 1 + 10 * _CHORD for each in stable[level + 1 :])
        if is_first or (is_ahead and all(each.pace > 1 for each in unstable[:level])):
            return chord if chord.half_width < middle.half_width else middle
        return middle


def _by_chord(low: float, high: float, stable: Estimate, unstable: Estimate) -> Edge:
    """The pace is taken to be linear in one over the factor, as it is if no work is lost."""
    fall = stable.pace - unstable.pace
    share = (stable.pace - 1) / fall
    factor = 1 / (1 / low + share * (1 / high - 1 / low))
    noise = np.hypot((1 - share) * stable.error, share * unstable.error) / fall * (high - low)
    return Edge(factor, float(noise + _BEND * (high / low - 1) ** 2 * share * (1 - share) * 4 * factor))
