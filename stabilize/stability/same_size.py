"""The verdict that a queue would have if the jobs that draw a fresh size kept theirs, as real jobs do."""

from dataclasses import replace

from stabilize.chains.build import without_transients
from stabilize.effective_load.job import outrunning
from stabilize.errors import ModelError, holding_warnings
from stabilize.laws.law import Law
from stabilize.models.queue import Queue
from stabilize.models.restart import OnPreemption
from stabilize.stability.findings import Verdict
from stabilize.stability.methods import Method
from stabilize.stability.routes import decide

# Past this the second verdict could take far longer than the first.
MOST_PHASES = 24


def has_heavy_tail(queue: Queue, fresh: list[int]) -> bool:
    """Whether one of these classes would be unstable at any load."""
    return _is_uncapped(queue) and any(queue.services[k].decay_rate()[0] == 0 for k in fresh)


def verdict_with_sizes_kept(queue: Queue, fresh: list[int]) -> Verdict:
    """``fresh`` lists the classes to change."""
    if has_heavy_tail(queue, fresh) or any(_is_outrun(queue, queue.services[k]) for k in fresh):
        return Verdict.UNSTABLE
    restarts = list(queue.restarts)
    for k in fresh:
        restarts[k] = replace(restarts[k], on_preemption=OnPreemption.IDENTICAL)
    try:
        with holding_warnings():
            return Verdict(decide(replace(queue, restarts=tuple(restarts)), Method("fast")).verdict[0])
    except ModelError:
        return Verdict.ERROR


def _is_uncapped(queue: Queue) -> bool:
    return all(each.max_attempts is None for each in queue.restarts)


def _is_outrun(queue: Queue, law: Law) -> bool:
    """Whether, under LCFS, interruptions come faster than the law's tail thins. That takes no quadrature."""
    if queue.discipline.has_levels or not _is_uncapped(queue):
        return False
    _, live = next(without_transients(queue))
    _, outrun = outrunning(law, live.arrivals.D0, live.arrivals.batch_rates())
    return bool(outrun[0])
