"""The verdict on one pool that no formula decides: each level in turn, from the top."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stabilize import limits
from stabilize.effective_load.job import grows_exponentially
from stabilize.models.queue import Queue
from stabilize.pools.saturated import SaturatedLevel, ranks_of, restarts_of
from stabilize.pools.sequential import NO_ESTIMATE, Doubt, Effort, Estimate, estimate_pace
from stabilize.pools.sizes import Cells
from stabilize.pools.tails import preemption_rate
from stabilize.pools.work import Work

FOR_A_VERDICT = Effort(events=limits.POOL_EVENTS, resolution=0.004, precision=0.01, polish=2**20)
FOR_A_SEARCH = Effort(events=limits.POOL_EVENTS // 8, resolution=0.015, precision=0.02, polish=2**18)
_SERVERS_AT_PLAIN_EFFORT = 250  # a larger pool needs, and gets, more events in proportion
_MOST_EFFORT = 8  # times the plain one


class Judgement(NamedTuple):
    """An estimate for each level from the top, as far as the first that is unstable."""

    levels: tuple[Estimate, ...]
    share_of_effort: float  # that was spent
    outrun: int = -1  # a class that is preempted faster than its tail thins, which makes the last pace 0

    @property
    def is_stable(self) -> bool:
        return all(each.low > 1 for each in self.levels)

    @property
    def is_unstable(self) -> bool:
        return self.levels[-1].high < 1

    @property
    def worst(self) -> int:
        """The level that stands in the way of stability, or else the one with the greatest intensity."""
        if self.is_unstable:
            return len(self.levels) - 1
        return min(range(len(self.levels)), key=lambda n: (self.levels[n].low > 1, self.levels[n].pace))

    def intensity(self) -> tuple[float, float]:
        """That of the worst level, and its 95% half-width, which is NaN if it is exact."""
        estimate = self.levels[self.worst]
        if estimate.pace == 0:
            return np.inf, np.nan
        is_exact = estimate.error == 0 or np.isnan(estimate.pace)
        return 1 / estimate.pace, np.nan if is_exact else estimate.error / estimate.pace / estimate.pace


def judge(queue: Queue, work: Work, tables: Sequence[Cells], effort: Effort) -> Judgement:
    """For one queue `without_transients`, with its `work_of` and `tables_of`.

    A level below an undecided one is still tried: if it is unstable, so is the pool either way.
    """
    ranks = ranks_of(queue)
    simulated = len(np.unique(ranks[~work.is_exact[0]]))
    scale = float(np.clip(queue.servers[0] / _SERVERS_AT_PLAIN_EFFORT, 1, _MOST_EFFORT))
    found: list[Estimate] = []
    spent = recovery = 0.0
    for level in range(ranks.max() + 1):
        first = int((ranks == level).argmax())
        if work.is_exact[0, first]:
            found.append(_by_work(work, first))
        elif queue.servers[0] > limits.SIMULATED_SERVERS:
            found.append(NO_ESTIMATE)
        elif (outrun := _outrun(queue, level)) >= 0:
            return Judgement((*found, Estimate(0.0, 0.0, 0.0, 0.0, Doubt.NOISE)), spent, outrun)
        else:
            share = effort._replace(events=int(scale * effort.events / simulated))
            saturated = SaturatedLevel(queue, level, tables, recovery)
            estimate, events = estimate_pace(saturated, share, simulated)
            recovery += _recovery(saturated, estimate)
            found.append(estimate)
            spent += events / (scale * effort.events)
        if found[-1].high < 1:
            break
    return Judgement(tuple(found), spent)


def _recovery(level: SaturatedLevel, estimate: Estimate) -> float:
    """The time in which a level would clear a backlog that fills the pool.

    A level that wastes more when it is busy can be caught in one, too rarely for a run to meet that.
    """
    if not estimate.low > 1:
        return 0.0  # the pool cannot be called stable anyway
    slots_arriving = level.queue.arrivals.rates[0, level.own] @ level.queue.slots[0, level.own]
    return float(level.servers / (slots_arriving * (estimate.pace - 1)))


def _by_work(work: Work, k: int) -> Estimate:
    """The level of class k has what the higher ones leave, and loses none of it."""
    reached, above, error = work.reached[0, k], work.above[0, k], work.error[0]
    own = max(reached - above, np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        pace, margin = max(1 - above, 0) / own, error * max(reached, 1) / own
    is_clear = abs(reached - 1) > error
    low, high = (pace, pace) if is_clear else (pace - margin, pace + margin)
    return Estimate(float(pace), 0.0, float(low), float(high), Doubt.NOISE)


def _outrun(queue: Queue, level: int) -> int:
    """A class of this level whose tail is known to thin more slowly than its jobs are preempted, or -1."""
    decays = {
        k: float(queue.services[k].decay_rate()[0])
        for k in np.flatnonzero(ranks_of(queue) == level).tolist()
        if grows_exponentially(restarts_of(queue)[k])
    }
    if not decays or min(decays.values()) == np.inf:
        return -1
    slowest = min(decays, key=decays.__getitem__)
    return slowest if preemption_rate(queue, level) > decays[slowest] else -1
