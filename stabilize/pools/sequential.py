"""The sequential test of one saturated level: does it serve its jobs faster than they arrive?

The figure that is estimated is the level's *pace*, its saturated throughput over its arrival rate, which is
one over its intensity. Each *look* is a fresh run, longer than the last. The chance of a wrong verdict is
shared out among the looks and the levels beforehand (Bonferroni), so looking again does not spoil it.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.pools.saturated import SEGMENTS, WARM_UP, OutOfEffort, Run, SaturatedLevel
from stabilize.pools.unseen import Missed, hazards, missed

WRONG_VERDICT = 1e-4  # the chance that is promised
_LOOKS = 10
_RESERVE = 2  # that chance is divided by this too, as the segments' means are only nearly normal
# How many rare events of each kind a run may have missed: for a verdict, and for the 95% interval.
_SURELY_FEWER, _LIKELY_FEWER = 16, 1
_FIRST_EVENTS = 2**16
_LEAST_GROWTH, _USUAL_GROWTH, _MOST_GROWTH = 2, 4, 16  # of a run's length from one look to the next
_WITH_PROBES = 1.5  # a look's events over those of its run
_WELL_SEEN = 0.1  # a class is a control variate if the sizes that may be missed hold less of its work
_WORTH_NAMING = 0.05  # a share of the throughput that rare events may take
_CENTRED = 4  # standard errors from 0, within which the mean of a control variate must lie
_CONSTANT = 1e-9  # a control variate whose spread is less than this share of its terms is only rounding


class Effort(NamedTuple):
    """When to stop looking."""

    events: int  # at most
    resolution: float  # give up on a verdict once the sure interval's half-width is this share of the pace
    precision: float  # go on after a verdict until the 95% half-width is this share of the pace,
    polish: int  # but not past so many events


class Doubt(Enum):
    """What most stands in the way of a verdict."""

    NOISE = auto()
    LONG_STAYS = auto()
    RARE_SIZES = auto()
    SLOW_PHASES = auto()
    EFFORT = auto()  # not even one run fits


class Estimate(NamedTuple):
    """Of one level's pace."""

    pace: float
    error: float  # the 95% half-width; infinite if `pace` is only an upper bound
    low: float  # the ends of the sure interval
    high: float
    doubt: Doubt
    culprit: int = -1  # the class whose sizes are rare, or K for the downtimes
    discarded: float = 0.0  # the share of the level's jobs

    @property
    def is_sure(self) -> bool:
        return self.low > 1 or self.high < 1


NO_ESTIMATE = Estimate(np.nan, np.inf, 0.0, np.inf, Doubt.EFFORT)


def estimate_pace(level: SaturatedLevel, effort: Effort, levels: int) -> tuple[Estimate, int]:
    """The last estimate, and the events spent. ``levels`` is how many levels share the chance of error."""
    chance = WRONG_VERDICT / (_RESERVE * _LOOKS * levels)
    best, spent, segment = NO_ESTIMATE, 0, _first_segment(level, effort.events)
    for _ in range(_LOOKS):
        try:
            latest, events = _look(level, segment, effort.events - spent, chance)
        except OutOfEffort:
            return best, effort.events
        spent += events
        best = latest if latest.is_sure or not best.is_sure else best

        is_resolved = (best.high - best.low) / 2 <= effort.resolution * best.pace
        is_precise = best.error <= effort.precision * best.pace
        if is_precise and (best.is_sure or is_resolved):
            break
        allowed = min(effort.polish, effort.events) if best.is_sure else effort.events
        growth = min(_growth(best, effort), (allowed - spent) / (events * _WITH_PROBES))
        if growth < _LEAST_GROWTH:
            break
        segment *= growth
    return best, spent


def _first_segment(level: SaturatedLevel, most_events: int) -> float:
    """Long enough for a fair number of events, and if that is affordable, for the longest job among them."""
    own, rates = np.append(level.own, False), level.rates.copy()
    work = np.array([table.mean for table in level.tables]) * level.rules["slots"]
    rates[own] *= level.servers / (rates[own] @ work[own])  # as if it had all the servers
    rates[np.append(~level.own & ~level.higher, False)] = 0
    changes = -level.queue.arrivals.theta[0] @ level.queue.arrivals.D0[0].diagonal()
    phase_changes = max(changes - level.queue.arrivals.rates[0].sum(), 0)
    per_event = 1 / (
        (WARM_UP + SEGMENTS) * (2 * rates.sum() + level.reclaim_rate * level.servers + phase_changes)
    )

    segment = _FIRST_EVENTS * per_event
    for _ in range(2):  # a longer run meets a longer job
        jobs = rates * segment * SEGMENTS
        longest = [
            table.high[table.top(1 / n) > 0][0] for table, n in zip(level.tables, jobs, strict=True) if n > 1
        ]
        segment = max(segment, 1.25 * max(longest, default=0))
    return float(min(segment, most_events / 8 * per_event))


def _growth(estimate: Estimate, effort: Effort) -> float:
    """By how much the next run should be longer, if an interval shrinks as the root of that."""
    if not np.isfinite(estimate.error) or estimate.pace <= 0:
        return _USUAL_GROWTH
    excess = estimate.error / (effort.precision * estimate.pace)
    if not estimate.is_sure:
        reach = estimate.pace - estimate.low if estimate.pace > 1 else estimate.high - estimate.pace
        excess = max(excess, reach / max(abs(estimate.pace - 1), effort.resolution * estimate.pace))
    return float(np.clip(1.25 * excess**2, _LEAST_GROWTH, _MOST_GROWTH))


def _look(level: SaturatedLevel, segment: float, most_events: int, chance: float) -> tuple[Estimate, int]:
    from scipy.special import stdtrit

    run = level.run(segment, most_events)
    own = np.append(level.own, False)
    jobs = run.tallies["jobs"][:, own].sum(axis=1)
    controls = [] if run.evicted else _controls(level, run, jobs)
    pace, deviation, freedom = _controlled_mean(jobs / (segment * level.arrival_rate), controls)
    likely, sure = -stdtrit(freedom, [0.025, chance]) * deviation

    risks, probed = (None, 0) if run.evicted else hazards(level, segment, most_events - run.events)
    worst = missed(level, run, risks, _SURELY_FEWER)
    # In a phase that was missed, the level might have all the servers and lose nothing.
    work = level.rates * level.rules["slots"] * [table.mean for table in level.tables]
    high = (pace + sure) * (1 + worst.wipeouts) + worst.slow_phases * level.servers / work[own].sum()
    discarded = float(run.tallies["discarded"][:, own].sum() / max(jobs.sum(), 1))
    if run.evicted:
        doubt = _greatest_doubt(worst, Doubt.LONG_STAYS)
        return Estimate(pace, np.inf, 0.0, high, doubt, discarded=discarded), run.events

    low = max(pace - sure, 0) * _share_left(worst, own)
    left = _share_left(missed(level, run, risks, _LIKELY_FEWER), own)
    error = likely + pace * (1 - left) if left > 0 else np.inf
    doubt = _greatest_doubt(worst, Doubt.NOISE)
    culprit = int(worst.by_class.argmax())
    return Estimate(pace, error, low, high, doubt, culprit, discarded), run.events + probed


def _greatest_doubt(lost: Missed, otherwise: Doubt) -> Doubt:
    if lost.slow_phases > _WORTH_NAMING:
        return Doubt.SLOW_PHASES
    return Doubt.RARE_SIZES if lost.by_class.max() > _WORTH_NAMING else otherwise


def _share_left(lost: Missed, own: Array) -> float:
    """Of the throughput. The level's own jobs lengthen its mean time; all else takes server time from it."""
    taken = lost.by_class[~own].sum() + lost.wipeouts + lost.slow_phases + lost.backlogs
    return float(max(1 - taken, 0) / (1 + lost.by_class[own].sum()))


def _controls(level: SaturatedLevel, run: Run, jobs: Array) -> list[Array]:
    """Two sums with mean 0 that explain much of each segment's throughput.

    They are the excess of work that the higher levels and the downtimes brought, and that of the level's own
    jobs. What they leave unexplained is the server time that was wasted or idle.
    """
    own = np.append(level.own, False)
    expected = np.where(own, jobs[:, None] / level.arrival_rate, run.segment) * level.rates
    means = np.array([table.mean for table in level.tables])
    excess = (run.tallies["sizes"] - expected * means) * level.rules["slots"]
    is_well_seen = np.array(
        [
            n > _SURELY_FEWER and table.top(_SURELY_FEWER / n) @ table.middle <= _WELL_SEEN * table.mean
            for table, n in zip(level.tables, expected.sum(axis=0), strict=True)
        ]
    )
    controls = []
    for group in (np.append(level.higher, True) & is_well_seen, own & is_well_seen):
        total = excess[:, group].sum(axis=1)
        varies = total.std() > _CONSTANT * run.tallies["sizes"][:, group].sum() / SEGMENTS
        # If the sizes that were met are all alike, the sum only counts jobs, and would explain them all away.
        is_centred = abs(total.mean()) <= _CENTRED * total.std() / np.sqrt(SEGMENTS)
        if varies and is_centred:
            controls.append(total / total.std())
    return controls


def _controlled_mean(values: Array, controls: list[Array]) -> tuple[float, float, int]:
    """The mean of the segments' values, its standard error, and the degrees of freedom of that.

    The mean is the intercept of a regression on the controls (Lavenberg and Welch's method). Correlation
    between neighbouring residuals widens the error, as it would for a first-order autoregression.
    """
    design = np.column_stack([np.ones(len(values)), *controls])
    inverse = np.linalg.pinv(design)
    residuals = values - design @ (inverse @ values)
    freedom, squares = len(values) - design.shape[1], float(residuals @ residuals)
    correlation = max(float(residuals[1:] @ residuals[:-1]) / squares, 0) if squares > 0 else 0
    variance = squares / freedom * (inverse[0] @ inverse[0]) * (1 + correlation) / (1 - correlation)
    return max(float(inverse[0] @ values), 0.0), float(np.sqrt(variance)), freedom
