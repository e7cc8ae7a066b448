"""Where it is proved that more traffic never turns an unstable queue into a stable one.

There a search may take long strides. docs/background/searches.md has the arguments.
"""

import numpy as np

from stabilize.models.queue import Queue
from stabilize.models.traffic import Classes, is_chosen, phases_speed_up
from stabilize.numerics.dense import Array


def has_one_flip(queue: Queue, classes: Classes = None) -> Array:
    """(n,): whether the verdict flips once at most as these classes' arrivals grow. Proved for one server."""
    if queue.conserves_work:
        return np.ones(len(queue), bool)
    if queue.discrete or not queue.discipline.restarts:
        return np.zeros(len(queue), bool)
    return _job_by_job(queue, classes) if queue.arrivals.phases == 1 else _path_by_path(queue, classes)


def _job_by_job(queue: Queue, classes: Classes) -> Array:
    """With Poisson arrivals the effective load is Σ λ_k N_k, and each term must rise.

    That of a chosen class always does. Another's does if more interruptions cannot shorten its job.
    """
    chosen, proved = is_chosen(queue, classes), np.ones(len(queue), bool)
    for k in np.flatnonzero(~chosen).tolist():
        restart = queue.restarts[k]
        # Protection that ends just after a save wastes less than a preemption at a random time.
        saves_in_shelter = _is_set(restart.min_runtime) & (restart.every is not None)
        may_shorten = saves_in_shelter | restart.draws_afresh | (restart.max_attempts is not None)
        proved &= ~(may_shorten & _is_outranked(queue, k, chosen))
    return proved


def _path_by_path(queue: Queue, classes: Classes) -> Array:
    """With Markovian arrivals, whether no job can leave sooner for having less of the server."""
    proved = np.ones(len(queue), bool)
    if classes is not None:  # the busier queue must have all the arrivals of the other
        proved &= ~phases_speed_up(queue, classes)
    everyone = is_chosen(queue, None)
    for k, restart in enumerate(queue.restarts):
        may_gain = _is_set(restart.cost) & _may_skip_a_setup(queue, k)
        may_gain |= _is_set(restart.min_runtime) | restart.never | (restart.max_attempts is not None)
        may_gain |= restart.draws_afresh and classes is not None  # an added arrival brings an added draw
        proved &= ~(may_gain & _is_outranked(queue, k, everyone))
    return proved


def _may_skip_a_setup(queue: Queue, k: int) -> Array:
    """(n,): whether waiting for its first turn can spare a job of class k a set-up."""
    if not queue.discipline.has_levels:
        return np.full(len(queue), any(k in batch[:-1] for batch in queue.arrivals.batches))
    # A class that is alone at the bottom, with a backlog, begins every spell on the server with a set-up.
    levels = queue.levels()
    return (levels >= levels[:, [k]]).sum(axis=1) > 1


def _is_outranked(queue: Queue, k: int, others: Array) -> Array:
    """(n,): whether any of the classes marked in ``others`` goes before class k when it arrives."""
    if not queue.discipline.has_levels:
        return np.ones(len(queue), bool)
    levels = queue.levels()
    return np.any((levels < levels[:, [k]]) & others, axis=1)


def _is_set(time: Array | None) -> Array:
    """Whether a rule's time is given, and above 0."""
    return np.array(False) if time is None else time > 0
