"""The effective load of any queues with restart rules or priorities, and the traffic at which it is 1."""

import math
from collections.abc import Iterator

import numpy as np

from stabilize import disciplines
from stabilize.chains.build import without_transients
from stabilize.effective_load.job import never_ends, prepare
from stabilize.effective_load.lcfs import lcfs_load
from stabilize.effective_load.load import Load
from stabilize.effective_load.priority import can_be_preempted, priority_load
from stabilize.models.queue import Queue
from stabilize.models.traffic import scaled
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import equal_rows
from stabilize.numerics.roots import rising_root

# For each discipline that restarts.
LOADS = {disciplines.LCFS_REPEAT: lcfs_load, disciplines.PRIORITY: priority_load}

_ENTRIES = 2**18  # in one array of a pass, so that memory stays flat
_EDGE_TOLERANCE = 1e-10  # in the logarithm of a factor


def loads(queue: Queue, bounded: bool, start: Array | None = None) -> Iterator[tuple[Array, Load]]:
    """Positions and their loads, a part at a time. The queues must have been through `without_transients`.

    Unless ``bounded``, the quadrature is coarse and the error only a guess. ``start`` is a guess at U.
    """
    for alike in _same_order(queue):
        at_once = 1 if len(alike) == 1 else max(_ENTRIES // entries(queue.take(alike[:1])), 1)
        for rows in np.array_split(alike, math.ceil(len(alike) / at_once)):
            own_start = None if start is None else start[rows]
            with np.errstate(all="ignore"):
                load = LOADS[queue.discipline](queue.only(rows), bounded, own_start)
            yield rows, load


def effective_loads(queues: Queue) -> Array:
    """(n,): the effective load alone, with no error bound. NaN where it could not be computed."""
    found = np.zeros(len(queues))
    for group, live in _live(queues):
        for rows, load in loads(live, bounded=False):
            found[group[rows]] = load.effective
    return found


def fixed_verdict(queues: Queue) -> Array:
    """(n,): 1 where a queue is stable at any traffic, -1 where it is unstable at any, and else 0."""
    found = np.ones(len(queues), int)
    for group, live in _live(queues):
        # Under LCFS, if each arrival is one job and discards the job in service, there is never a second.
        are_single = max(map(len, live.arrivals.batches)) == 1
        never_two = np.full(len(live), are_single and not live.discipline.has_levels)
        endless, preempted = np.zeros(len(live), bool), can_be_preempted(live)
        for k, (law, restart) in enumerate(zip(live.services, live.restarts, strict=True)):
            never_two &= restart.max_attempts == 1
            endless |= np.where(preempted[:, k], never_ends(law, restart), np.isinf(law.mean))
        found[group] = np.select([never_two, endless], [1, -1], 0)
    return found


def edge_factor(queues: Queue, start: Array | float | None = None) -> Array:
    """(n,): the factor on the arrivals at which the effective load is 1, to about six digits.

    It proves nothing, and is meant for resamples and for aiming a search. ``start`` is a guess at it.
    """
    fixed = fixed_verdict(queues)
    found = np.where(fixed > 0, np.inf, 0.0)
    guesses = np.broadcast_to(1.0 if start is None else start, len(queues))
    for group, live in _live(queues):
        if len(rows := np.flatnonzero(fixed[group] == 0)):
            found[group[rows]] = np.exp(_edge(live.only(rows), np.log(guesses[group[rows]])))
    return found


def _edge(queue: Queue, x: Array) -> Array:
    """The logarithm of the factor, looking from x. Each fixed point starts from the last."""
    U = np.zeros(queue.arrivals.D0.shape)

    def excess(rows: Array, points: Array) -> Array:
        found = np.empty(len(rows))
        at_points = scaled(queue.only(rows), np.exp(points))
        for part, load in loads(at_points, bounded=False, start=U[rows] if U.any() else None):
            with np.errstate(divide="ignore"):
                found[part] = np.log(load.effective)
            U[rows[part]] = load.U
        return found

    return rising_root(excess, x, _EDGE_TOLERANCE)


def _live(queues: Queue) -> Iterator[tuple[Array, Queue]]:
    """The queues that have arrivals, with their positions, in the groups of `without_transients`."""
    if len(rows := np.flatnonzero(queues.arrivals.rates.any(axis=1))):
        for group, live in without_transients(queues.only(rows)):
            yield rows[group], live


def _same_order(queue: Queue) -> Iterator[Array]:
    """The positions of each group of models in which the classes outrank each other alike."""
    if not queue.discipline.has_levels:
        return iter([np.arange(len(queue))])
    levels = queue.levels()
    classes_above = (levels[:, :, None] > levels[:, None, :]).sum(axis=2)
    return equal_rows(classes_above)


def entries(queue: Queue) -> int:
    """About how many numbers the largest arrays take for this one model, which its work follows too."""
    D0, leak, m = queue.arrivals.D0, queue.arrivals.batch_rates(), queue.arrivals.phases
    with np.errstate(all="ignore"):
        jobs = [prepare(*each, D0, leak, 0) for each in zip(queue.services, queue.restarts, strict=True)]
    return sum(job.entries for job in jobs) + m**4
