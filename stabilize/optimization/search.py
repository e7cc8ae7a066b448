"""Which designs to try: a Sobol sample, differential evolution, lines, and then clouds that close in.

Objectives have jumps, as the headroom has in a checkpoint interval, and the best design usually lies on
a jump or a constraint. So no stage takes a derivative or fits a curve; each only compares merits.
Where designs are slow to judge, steps that halve take the place of most stages.
"""

import math
from collections.abc import Collection
from enum import Enum, auto
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from stabilize.numerics.dense import Array
from stabilize.optimization.effort import FULL, Effort
from stabilize.optimization.goals import Kind
from stabilize.optimization.space import Axis, rounded
from stabilize.optimization.trials import FAILED, MISSES, NOT_STABLE, Trials


class Ending(Enum):
    """How a search ended: with every design tried, with its effort spent, or by Ctrl-C."""

    COMPLETE, SPENT, INTERRUPTED = auto(), auto(), auto()


_ELITE = 6  # a cloud is shaped by its best points, one in so many
_LEAST_SCALE, _MOST_SCALE = 0.2, 4  # of a step, so that a cloud can both close and travel
_NEIGHBOURHOOD = 3  # spacings of the sample, within which a cloud's start is the best point
_MOST_CANDIDATES = 500
_TEETH_REACH = 4  # spacings of the sample, on each side of the best point
_ZOOM = 12  # by which each look at a tooth is finer than the last
_PATIENCE = 8  # rounds without gain
_NOISE = 1e-9  # relative, in a headroom or a measure
# The relative spread of objectives at which a cloud closes against a constraint, and against instability.
_AT_A_BOUND = 1e-10  # no printed digit is left to gain
_AT_THE_EDGE = 1e-7  # nearer verdicts need many digits


def search(trials: Trials, seed: int) -> Ending:
    """Fill the record of trials. Ctrl-C ends the search, unless it has nothing feasible to show."""
    try:
        if _count(trials.axes) <= trials.effort.every_design:
            _try_all(trials)
            return Ending.COMPLETE
        _explore(trials, trials.effort, np.random.default_rng(seed))
        return Ending.SPENT
    except KeyboardInterrupt:
        if not len(trials) or trials.ranked()[1][0] >= MISSES:
            raise
        return Ending.INTERRUPTED


def expected_trials(axes: Collection[Axis], effort: Effort) -> int:
    """About how many designs a search tries at most. Clouds often close sooner."""
    if (count := _count(axes)) <= effort.every_design:
        return int(count)
    size = len(axes)
    evolved = effort.population * size * effort.generations * size
    scanned = effort.line * size * (size > 1)
    # The clouds are halved every size + 2 rounds, down to one.
    cloud_rounds = 2 * (effort.clouds - 1) * (size + 2) + effort.growth * effort.rounds * size
    scattered = effort.cloud * size * cloud_rounds * _has_clouds(effort, size)
    return int(min(count, effort.sample + evolved + scanned + scattered + 2 * size * effort.halvings))


def _count(axes: Collection[Axis]) -> float:
    return math.prod(axis.count for axis in axes)


def _has_clouds(effort: Effort, size: int) -> bool:
    """Along a single range, halving steps find as much with fewer designs."""
    return size > 1 or not effort.halvings


def _try_all(trials: Trials) -> None:
    designs = np.array(list(product(*(axis.all_values() for axis in trials.axes))))
    if trials.of(designs).min() >= NOT_STABLE:
        trials.guide()
        trials.of(designs)


def _explore(trials: Trials, effort: Effort, generator: np.random.Generator) -> None:
    size = len(trials.axes)
    sample = qmc.Sobol(size, rng=generator).random(effort.sample)
    # Corners are often best, and may be all that is feasible.
    corners = np.unique(sample[: max(effort.sample // 8, 8)].round(), axis=0)
    sample = np.vstack([sample, corners])
    # Guiding costs a headroom for each unstable design, which a short search pays only if none is stable.
    if trials.at(sample).min() >= (MISSES if effort.generations else NOT_STABLE):
        trials.guide()
        if trials.at(sample).min() >= FAILED:
            return
    if effort.generations:
        _evolve(trials, effort, generator)
        _scan_lines(trials, effort, generator)
    if _has_clouds(effort, size):
        _close_in(trials, effort, generator)
    if effort is FULL and size == 1:
        _compare_teeth(trials, effort)
    _step_along_ranges(trials, effort)


def _compare_teeth(trials: Trials, effort: Effort) -> None:
    """Along a single range: teeth finer than the sample may stand beside the best, and be better still."""
    best, reach = trials.visited()[0][0, 0], _TEETH_REACH / effort.sample
    line, spacing = np.linspace(best - reach, best + reach, effort.line + 1, retstep=True)
    merits = trials.at(line.clip(0, 1)[:, None])
    middle = merits[1:-1]
    is_tip = (middle < np.minimum(merits[:-2], merits[2:])) & (middle < MISSES)
    is_tip &= abs(line[1:-1] - best) > spacing / 2
    tips = line[1:-1][is_tip][np.argsort(middle[is_tip], kind="stable")][: 2 * effort.clouds]
    while len(tips) and spacing > effort.resolution:
        around = (tips[:, None] + spacing * np.linspace(-1, 1, 2 * _ZOOM + 1)).clip(0, 1)
        merits = trials.at(around.reshape(-1, 1)).reshape(around.shape)
        tips, spacing = around[np.arange(len(tips)), merits.argmin(axis=1)], spacing / _ZOOM


def _step_along_ranges(trials: Trials, effort: Effort) -> None:
    """From the best point so far, try a step each way along each range. Halve it unless it gained twice."""
    size = len(trials.axes)
    directions = np.vstack([np.eye(size), -np.eye(size)])
    step, gained_before = effort.sample ** (-1 / size), False
    for _ in range(2 * effort.halvings):
        shares, merits = trials.visited()
        gained = trials.at(np.clip(shares[0] + step * directions, 0, 1)).min() < merits[0]
        if not (gained and gained_before):
            step /= 2
        if step < 2.0**-effort.halvings / effort.sample:
            return
        gained_before = gained


def _evolve(trials: Trials, effort: Effort, generator: np.random.Generator) -> None:
    size = len(trials.axes)
    differential_evolution(
        lambda shares: trials.at(shares.T),
        [(0, 1)] * size,
        init=trials.visited()[0][: effort.population * size],
        strategy="randtobest1bin",
        maxiter=effort.generations * size,
        recombination=0.9,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=generator,
    )


def _scan_lines(trials: Trials, effort: Effort, generator: np.random.Generator) -> None:
    """Along each range through the best point, as the sample is too thin to see every tooth of one."""
    size = len(trials.axes)
    for _ in range(size if size > 1 else 0):
        shares, merits = trials.visited()
        steps = (np.arange(effort.line) + generator.random()) / effort.line
        lines = np.where(np.eye(size, dtype=bool)[:, None], steps[:, None], shares[0])
        if trials.at(lines.reshape(-1, size)).min() >= merits[0]:
            return


class _Cloud:
    """The best few points near one start. New ones scatter as those do, so it stretches along a ridge."""

    def __init__(self, start: Array, merit: float, steps: Array) -> None:
        self.points, self.merits = np.vstack([start, start + steps]), np.full(1 + len(steps), np.inf)
        self.merits[0], self.idle, self.slack = merit, 0, 0.0

    def is_closed(self, resolution: float) -> bool:
        level = self.merits[0] < MISSES and self.merits[-1] < _within(self.merits[0], self.slack)
        return bool(level or self.idle >= _PATIENCE or abs(self.spread()).max() < resolution)

    def spread(self) -> Array:
        return self.points[1:] - self.points[0]

    def scatter(self, count: int, generator: np.random.Generator) -> Array:
        spread = self.spread()
        steps = generator.standard_normal((count, len(spread))) @ spread / np.sqrt(len(spread))
        # A cloud that gains nothing may straddle two teeth, so it looks ever closer to its best point.
        least = _LEAST_SCALE ** (1 + self.idle)
        scales = np.exp(generator.uniform(np.log(least), np.log(_MOST_SCALE), (count, 1)))
        return np.clip(self.points[0] + scales * steps, 0, 1)

    def absorb(self, points: Array, merits: Array) -> None:
        self.idle = 0 if merits.min() < self.merits[0] else self.idle + 1
        worst = merits.max(where=merits < FAILED, initial=0)
        self.slack = _AT_THE_EDGE if worst >= NOT_STABLE else _AT_A_BOUND if worst >= MISSES else 0
        points, merits = np.vstack([self.points, points]), np.concatenate([self.merits, merits])
        distinct = _distinct(points)  # clipping repeats the ends
        best = distinct[np.argsort(merits[distinct], kind="stable")[: len(self.points)]]
        self.points, self.merits = points[best], merits[best]


def _close_in(trials: Trials, effort: Effort, generator: np.random.Generator) -> None:
    """Polish the best designs of several neighbourhoods side by side, and drop the worse ones in time."""
    free = np.array([not axis.is_choice for axis in trials.axes])
    if not (size := int(free.sum())):
        return
    spacing, count = effort.sample ** (-1 / size), effort.cloud * size
    elite = max(count // _ELITE, 2 * size)
    clouds = [
        _Cloud(start, merit, spacing * free * generator.standard_normal((elite, len(free))))
        for start, merit in _starts(trials, min(_NEIGHBOURHOOD * spacing, 0.25), effort.clouds)
    ]
    for done in range(1, effort.rounds * size + 1):
        # A closed cloud keeps its rank, so that those behind it are still dropped.
        if not (live := [cloud for cloud in clouds if not cloud.is_closed(effort.resolution)]):
            return
        growth = max(min(effort.growth, effort.clouds // (2 * len(live))), 1)
        points = [cloud.scatter(count * growth, generator) for cloud in live]
        for cloud, *tried in zip(
            live, points, np.split(trials.at(np.vstack(points)), len(live)), strict=True
        ):
            cloud.absorb(*tried)
        clouds.sort(key=lambda cloud: cloud.merits[0])
        if done % (size + 2) == 0:
            del clouds[(len(clouds) + 1) // 2 :]


def _starts(trials: Trials, radius: float, most: int) -> list[tuple[Any, float]]:
    """The best points with no better one within the radius. Different choices are never that near."""
    shares, merits = trials.visited()
    places = shares.copy()
    for k, axis in enumerate(trials.axes):
        if axis.is_choice:
            places[:, k] = np.searchsorted(axis.all_values(), axis.at(shares[:, k]))
    # Evolution crowds its points, so only the best of each small cell is looked at.
    rows = _distinct(np.floor(places * (3 / radius)))[:_MOST_CANDIDATES]
    near_better = np.tril(cdist(places[rows], places[rows], "chebyshev") < radius, -1).any(axis=1)
    return [(shares[row], merits[row]) for row in rows[~near_better][:most]]


def _distinct(rows: Array) -> Array:
    """The position of the first of each set of equal rows, ascending."""
    order = np.lexsort(rows.T)
    return np.sort(order[np.append(True, np.diff(rows[order], axis=0).any(axis=1))])


def _within(merit: float, share: float) -> float:
    """The merit of an objective that is worse by about this share of itself."""
    return merit + share * min(abs(merit), 1)


def tidied(trials: Trials, design: Array) -> Array:
    """With each continuous value cut to the fewest digits, or moved to an end, if that is no worse."""
    computed = any(
        each.kind in (Kind.FIGURE, Kind.MEASURE) for each in trials.goals.objective.quantities.values()
    )
    good_enough = _within(trials.of(design[None])[0], computed * _NOISE)
    for k, axis in enumerate(trials.axes):
        if axis.count == math.inf:
            low, high = axis.span.start, axis.span.stop
            shorter = [rounded(design[[k]], digits)[0] for digits in range(1, axis.digits)]
            designs = np.tile(design, (len(shorter) + 3, 1))
            designs[:, k] = np.clip([low, high, *shorter, design[k]], low, high)
            if trials.effort.halvings:  # designs are slow, so stop at the first that will do
                design = next(each for each in designs if trials.of(each[None])[0] <= good_enough)
            else:
                design = designs[np.argmax(trials.of(designs) <= good_enough)]
    return design
