"""The rate γ at which a very long attempt is preempted, where it has a formula.

An attempt lasts for x with a chance that falls like exp(-γx). A job that keeps its size S, with neither
checkpoints nor a cap, therefore has a mean time only if E exp(γS) is finite.
"""

import numpy as np

from stabilize.laws.erlang import Erlang
from stabilize.models.queue import Queue
from stabilize.pools.saturated import ranks_of, restarts_of

_ROUNDING = 1e-13  # of an eigenvalue, relative to the fastest rate


def preemption_rate(queue: Queue, level: int) -> float:
    """γ for the oldest job of a saturated level, less its error. NaN unless those above are an M/M/c queue.

    It is minus the dominant eigenvalue of the birth-death chain of the n higher jobs, n < c, killed when the
    job is preempted: by the arrival that finds n = c - 1, or with random victims by one in c - n.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    if not _is_under_erlangs_queue(queue, level):
        return np.nan
    higher, c = np.flatnonzero(ranks_of(queue) < level), int(queue.servers[0])
    arrival, service = queue.arrivals.rates[0, higher].sum(), 1 / queue.services[higher[0]].mean[0]
    n = np.arange(c)
    births = arrival * (1 - 1 / (c - n) if queue.victim == "random" else np.ones(c))
    deaths = service * n
    # A birth-death generator is similar to the symmetric matrix with these geometric means off its diagonal.
    between = np.sqrt(births[:-1] * deaths[1:])
    least = eigvalsh_tridiagonal(arrival + deaths, between, select="i", select_range=(0, 0))[0]
    return max(float(least - _ROUNDING * (arrival + c * service)), 0.0)


def _is_under_erlangs_queue(queue: Queue, level: int) -> bool:
    ranks, restarts = ranks_of(queue), restarts_of(queue)
    higher, involved = np.flatnonzero(ranks < level), np.flatnonzero(ranks <= level)
    laws = [queue.services[k] for k in higher]
    come_singly = all(sum(ranks[k] < level for k in batch) <= 1 for batch in queue.arrivals.batches)
    return (
        level > 0
        and queue.arrivals.phases == 1
        and come_singly
        and (queue.reclaim is None or queue.reclaim.rate[0] == 0)
        and bool((queue.slots[0, involved] == 1).all())
        and all(
            isinstance(law, Erlang) and law.stages[0] == 1 and law.mean[0] == laws[0].mean[0] for law in laws
        )
        and all(restarts[k].every is None for k in higher)
        and not any(ranks[k] > 0 and np.any(restarts[k].loses_work()) for k in higher)
        and not any(restarts[k].never or restarts[k].min_runtime is not None for k in involved)
    )
