"""The work that each level of a pool brings, for a whole stack at once.

Under reclaims alone, a job of s slots is interrupted at the rate r·s, and its mean time on the servers is the
N of one server with U = r·s. Each server is up for the share 1/(1 + rd) of the time. So the *effective load*
down to a level is (1 + rd) Σ λ_k s_k N_k / c over its classes and those above.

That decides the level if higher classes cost none of these jobs any work and no usable server ever idles.
Otherwise it is a lower bound, and can only show that the pool is unstable.
"""

from dataclasses import dataclass, replace

import numpy as np

from stabilize.effective_load.job import Job, grows_exponentially, never_ends, prepare
from stabilize.effective_load.load import OVERFLOW, Load, cut_short, refined
from stabilize.laws.law import Law
from stabilize.models.queue import Queue
from stabilize.models.restart import OnPreemption, Restart
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import PerModel
from stabilize.pools.saturated import restarts_of

_WORST_ERROR = 1e-5  # relative; a time with more counts as not computed


@dataclass(frozen=True, eq=False)
class Work(PerModel):
    """All but `error` have shape (n, K)."""

    levels: Array
    brings: Array  # λ_k s_k N_k, or a lower bound on it
    capacity: Array  # the most servers that the jobs down to this class's level can hold on average
    is_exact: Array  # whether the effective load decides this class's level, and all above it
    endless: Array  # whether the class's time on the servers surely has no mean
    unknown_tail: Array  # whether its far tail would decide that, and is not known
    error: Array  # (n,), relative

    @property
    def reached(self) -> Array:
        """(n, K): the effective load down to each class's level."""
        return self._load_of(self.levels[:, None, :] <= self.levels[:, :, None])

    @property
    def above(self) -> Array:
        """(n, K): the part of that which the higher levels bring."""
        return self._load_of(self.levels[:, None, :] < self.levels[:, :, None])

    @property
    def effective_load(self) -> Array:
        return self.reached.max(axis=1)

    @property
    def decides(self) -> Array:
        return np.asarray(self.is_exact.all(axis=1))

    @property
    def is_overloaded(self) -> Array:
        return self.effective_load > 1 + self.error

    def scaled(self, factor: Array, chosen: Array) -> "Work":
        """With the arrivals of the ``chosen`` classes, shape (K,), multiplied."""
        return replace(self, brings=self.brings * np.where(chosen, factor[:, None], 1))

    def full_at(self, chosen: Array) -> Array:
        """(n,): the factor on those arrivals at which the effective load is 1. It may be 0 or infinite."""
        counted = self.levels[:, None, :] <= self.levels[:, :, None]
        spare, growing = 1 - self._load_of(counted & ~chosen), self._load_of(counted & chosen)
        with np.errstate(all="ignore"):
            return np.where(spare > 0, spare / growing, 0).min(axis=1)

    def _load_of(self, counted: Array) -> Array:
        return np.where(counted, self.brings[:, None, :], 0).sum(axis=2) / self.capacity


def has_formula(queue: Queue) -> Array:
    """(n,): whether a pool's verdict is exact at any traffic, so that it is never simulated."""
    return np.asarray(_exact_levels(queue).all(axis=1))


def work_of(queue: Queue) -> Work:
    """For queues `without_transients`."""
    levels, rate = queue.levels(), _reclaim_rate(queue)
    is_top = levels == levels.min(axis=1, keepdims=True)
    times, errors = np.zeros((2, *levels.shape))
    endless, unknown_tail = np.zeros((2, *levels.shape), bool)
    for k, (law, restart) in enumerate(zip(queue.services, restarts_of(queue), strict=True)):
        # A preemption by a higher class only adds time, unless it draws a fresh size or discards the job.
        only_adds = not restart.draws_afresh and restart.max_attempts is None
        if len(rows := np.flatnonzero(is_top[:, k] | only_adds)):
            interruptions = rate[rows] * queue.slots[rows, k]
            times[rows, k], errors[rows, k] = _time(law.take(rows), restart.take(rows), interruptions)
        endless[:, k] = np.isinf(times[:, k]) & (errors[:, k] == 0)
        endless[:, k] |= never_ends(law, restart) & _is_within_reach(queue, k)
        if grows_exponentially(restart):
            unknown_tail[:, k] = np.isnan(law.decay_rate()) & (~is_top[:, k] | (rate > 0))

    is_unknown = unknown_tail & (rate > 0)[:, None]
    failed = ~(errors <= _WORST_ERROR) | is_unknown
    times = np.select([endless, is_unknown], [np.inf, 0], times)
    return Work(
        levels=levels,
        brings=queue.arrivals.rates * queue.slots * times,
        capacity=_capacity(queue),
        is_exact=_exact_levels(queue) & ~(_counted(queue) & failed[:, None, :]).any(axis=2),
        endless=endless,
        unknown_tail=unknown_tail,
        error=queue.load_error() + np.where(failed, 0, errors).max(axis=1),
    )


def _reclaim_rate(queue: Queue) -> Array:
    return np.zeros(len(queue)) if queue.reclaim is None else queue.reclaim.rate


def _counted(queue: Queue) -> Array:
    """(n, K, K): for the level of the first class, whether the second ever arrives at it or above it."""
    levels = queue.levels()
    return (levels[:, None, :] <= levels[:, :, None]) & (queue.arrivals.rates > 0)[:, None, :]


def _packs_evenly(queue: Queue) -> Array:
    """(n, K): whether the jobs down to each class's level fill the servers like jobs of one slot."""
    differ = queue.slots[:, None, :] != queue.slots[:, :, None]
    stays_whole = (queue.slots == 1) | (_reclaim_rate(queue) == 0)[:, None]
    return stays_whole & ~(_counted(queue) & differ).any(axis=2)


def _capacity(queue: Queue) -> Array:
    servers = queue.servers[:, None]
    usable = np.where(_packs_evenly(queue), servers - servers % queue.slots, servers)
    return usable * (1.0 if queue.reclaim is None else queue.reclaim.availability()[:, None])


def _exact_levels(queue: Queue) -> Array:
    counted, levels = _counted(queue), queue.levels()
    is_outranked = (counted & (levels[:, None, :] < levels[:, :, None])).any(axis=2)
    loses = np.column_stack([np.broadcast_to(each.loses_work(), len(queue)) for each in restarts_of(queue)])
    is_doubtful = (is_outranked & loses) | ~_packs_evenly(queue)
    return ~(counted & is_doubtful[:, None, :]).any(axis=2)


def _is_within_reach(queue: Queue, k: int) -> Array:
    """(n,): whether higher classes can surely preempt even the oldest job of class k.

    They cannot if it fits in the servers that wider jobs leave over.
    """
    levels = queue.levels()
    higher = levels < levels[:, [k]]
    widest = np.where(higher, queue.slots, 1).max(axis=1)
    are_alike = (~higher | (queue.slots == widest[:, None])).all(axis=1)
    most_left_over = np.where(are_alike, queue.servers % widest, widest - 1)
    return higher.any(axis=1) & (queue.slots[:, k] > most_left_over)


def _time(law: Law, restart: Restart, rate: Array) -> tuple[Array, Array]:
    """N under Poisson interruptions that no protection stops, and its relative error.

    If that error is NaN or large, the time is only a lower bound.
    """
    time, error = np.array(law.mean, float), np.zeros(len(rate))
    if len(rows := np.flatnonzero((rate > 0) & restart.loses_work())):
        rule = replace(restart.take(rows), min_runtime=None)
        time[rows], error[rows] = _integrated(law.take(rows), rule, rate[rows])
    if restart.every is not None and len(rows := np.flatnonzero(rate == 0)):
        saving = Restart(OnPreemption.IDENTICAL, every=restart.every, save=restart.save).take(rows)
        time[rows], error[rows] = _integrated(law.take(rows), saving, rate[rows])
    return time, error


def _integrated(law: Law, restart: Restart, rate: Array) -> tuple[Array, Array]:
    """N is the effective load of one server to which one such job comes in each unit of time."""
    U = rate[:, None, None]

    def at_level(level: int, _: Load | None) -> tuple[Load, list[Job]]:
        job = prepare(law, restart, -U, rate[:, None], level)
        totals, endless = job.under(U), job.endless[:, None]
        time = np.where(job.endless, np.inf, totals.N[:, 0, 0])
        return Load(time, time, totals.error, cut_short([job]), endless, time[:, None], U), [job]

    with np.errstate(all="ignore"):
        load = refined(at_level)
    endless = load.endless[:, 0]
    least = np.nan_to_num(np.minimum(load.effective, OVERFLOW) * np.exp(-load.error))
    least[load.effective > OVERFLOW] = OVERFLOW  # whatever the error, as on one server
    error = np.select([endless, load.cut_short], [0, np.nan], load.error)
    return np.where(error <= _WORST_ERROR, load.effective, least), error
