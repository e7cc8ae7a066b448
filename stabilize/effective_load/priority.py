"""Preemptive priority with restart rules.

A level is stable when those above it are, and it would keep up if it never ran out of jobs. For that level
D0 takes in all the arrivals that do not outrank it, and U ends the busy period of those that do.

- With Poisson arrivals U is the rate of the higher classes, and the effective load is Σ λ_k N_k, for any
  number of levels (Gaver, 1962).
- With Markovian arrivals only the lowest level may lose work. The order above it then does not matter, so U
  is that of LCFS with resume. The batches at the head of the lowest level follow an independent copy of the
  arrivals: with P_J the phase's move from one batch of that level to the next, which is J, let π be
  stationary for Σ P_J ⊗ X_J. The effective load is the higher classes' load plus λ π Σ (P_J e ⊗ N_J e).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stabilize.effective_load.interruptions import Equation, Interruptions, interruptions
from stabilize.effective_load.job import prepare
from stabilize.effective_load.load import Load, cut_short, overflowed, refined
from stabilize.effective_load.rules import Job, JobTotals
from stabilize.errors import ModelError, quoted
from stabilize.laws.law import Law
from stabilize.models.queue import Queue
from stabilize.models.restart import OnPreemption, Restart
from stabilize.numerics.dense import EPS, Array, diagonal, row_sums
from stabilize.numerics.markov import balanced, stationary, visits
from stabilize.numerics.per_model import PerModel, is_shared

_OVERLOADED = 1 + 1e-6  # past this load of the higher classes, the lowest level is not looked at


@dataclass(frozen=True, eq=False)
class Unhindered(PerModel):
    """A job that loses no work, so that interruptions only move the phase. It may still make saves."""

    law: Law
    restart: Restart
    D0: Array
    level: int

    def job(self, U: Array) -> Job:
        """The job that is never interrupted, in a phase that moves by D0 + U."""
        generator = balanced(self.D0 + U)
        return prepare(self.law, _without_loss(self.restart), generator, np.zeros(U.shape[:2]), self.level)

    def under(self, U: Array) -> JobTotals:
        return self.job(U).under(0 * U)

    def sensitivity(self, U: Array) -> None:
        return None


def _without_loss(restart: Restart) -> Restart:
    """What is left of the rules for a job that is never preempted: only its saves."""
    if restart.every is None:
        return Restart(OnPreemption.RESUME)
    return Restart(OnPreemption.IDENTICAL, every=restart.every, save=restart.save)


def levels_of(queue: Queue) -> Array:
    """(n, K): the `priority` of each class."""
    return queue.levels()


def can_be_preempted(queue: Queue) -> Array:
    """(n, K): under LCFS or with reclaims, every class. Otherwise those below the top level that allow it."""
    if not queue.discipline.has_levels or queue.reclaim is not None:
        return np.ones(queue.arrivals.rates.shape, bool)
    levels = queue.levels()
    allows_it = [not restart.never for restart in queue.restarts]
    return (levels > levels.min(axis=1, keepdims=True)) & allows_it


def _seen_from(queue: Queue, higher: Array) -> tuple[Array, Array, list[int]]:
    """For a level below the classes marked ``higher``: D0, the rate of interruptions, and their batches."""
    arrivals = queue.arrivals
    outranking = [b for b, batch in enumerate(arrivals.batches) if higher[list(batch)].any()]
    others = [b for b in range(len(arrivals.batches)) if b not in outranking]
    leak = row_sums(arrivals.D[:, outranking].sum(axis=1))
    D0 = balanced(arrivals.D0 + arrivals.D[:, others].sum(axis=1))
    diagonal(D0)[:] -= leak
    return D0, leak, outranking


def poisson_job(
    queue: Queue, k: int, level: int, detailed: bool = False, moment: int = 1
) -> tuple[Job, Array]:
    """Class k's job and its U, with no phases. That is right for Poisson arrivals, or if no work is lost."""
    levels = queue.levels()[0]
    rate = np.zeros((len(queue), 1))
    if queue.arrivals.phases == 1:
        _, rate, _ = _seen_from(queue, levels < levels[k])
    restart = queue.restarts[k] if rate.any() else _without_loss(queue.restarts[k])
    U = rate[:, :, None]
    return prepare(queue.services[k], restart, -U, rate, level, detailed, moment), U


def priority_load(queue: Queue, bounded: bool, start: Array | None = None) -> Load:
    """See `with_rules.loads`. The queues must agree in the order of their levels."""
    arrivals, levels = queue.arrivals, queue.levels()[0]
    saturated = _saturated_classes(queue)

    def at_level(level: int, rough: Load | None) -> tuple[Load, Sequence[Job]]:
        # Each class whose time does not depend on the phase adds λ_k N_k.
        shares, endless = np.zeros(arrivals.rates.shape), np.zeros(arrivals.rates.shape, bool)
        error = np.full(len(queue), EPS * (4 * arrivals.phases + len(arrivals.batches) + len(levels)))
        jobs: list[Job] = []
        for k in np.flatnonzero(~saturated).tolist():
            job, rate = poisson_job(queue, k, level)
            totals = job.under(rate)
            shares[:, k] = arrivals.rates[:, k] * totals.N[:, 0, 0]
            endless[:, k] = job.endless
            error = error + totals.error
            jobs.append(job)
        is_cut_short = cut_short(jobs)

        # The saturated level adds one share for all its classes, where those above leave it any time.
        U = np.zeros(arrivals.D0.shape) if start is None else np.array(start)
        rows = np.flatnonzero((row_sums(shares) <= _OVERLOADED) & ~endless.any(axis=1))
        if saturated.any() and len(rows):
            some, guess = queue.only(rows), start if rough is None else rough.U
            above = _above(some, saturated, level, bounded, None if guess is None else guess[rows])
            share, error_of_share, lowest_jobs = _saturated(some, saturated, level, above)
            U[rows] = above.U
            shares[rows, saturated.argmax()] = share
            error[rows] += error_of_share
            endless[np.ix_(rows, saturated)] = np.column_stack([job.endless for job in lowest_jobs])
            is_cut_short[rows] |= cut_short(lowest_jobs)
            jobs += lowest_jobs

        down_to = [levels <= each for each in levels]
        reached = np.column_stack([overflowed(row_sums(shares[:, own]), endless[:, own]) for own in down_to])
        effective = reached[:, levels.argmax()]
        return Load(effective, effective, error, is_cut_short, endless, reached, U), jobs

    return refined(at_level) if bounded else at_level(0, None)[0]


def _saturated_classes(queue: Queue) -> Array:
    """(K,): those of the lowest level, if it loses work under Markovian arrivals. Otherwise none."""
    levels = queue.levels()[0]
    loses_work = np.array([np.any(restart.loses_work()) for restart in queue.restarts])
    lossy = loses_work & (levels > levels.min()) & (queue.arrivals.phases > 1)
    if len(middle := np.flatnonzero(lossy & (levels < levels.max()))):
        name = queue.classes[middle[0]]
        raise ModelError(
            f"classes.{name}: under Markovian arrivals only the lowest level may lose work, since no "
            f'formula covers a middle one; let {quoted(name)} "resume" with no restart cost, use Poisson '
            "arrivals, or see whether it drifts with `simulate`"
        )
    return (levels == levels.max()) & lossy.any()


def _above(queue: Queue, lowest: Array, level: int, bounded: bool, start: Array | None) -> Interruptions:
    """The lowest level's U. It is found once if the models differ only in that level's jobs."""
    higher = np.flatnonzero(~lowest).tolist()
    parts = [queue.arrivals, *(queue.services[k] for k in higher), *(queue.restarts[k] for k in higher)]
    if len(queue) > 1 and all(is_shared(array) for part in parts for array in part.arrays()):
        once = _above(queue.take(slice(0, 1)), lowest, level, bounded, None)
        return Interruptions(*(np.broadcast_to(each, (len(queue), *each.shape[1:])) for each in once))
    D0, _, outranking = _seen_from(queue, ~lowest)
    jobs = [Unhindered(queue.services[k], queue.restarts[k], D0, level) for k in higher]
    batches = [[higher.index(k) for k in queue.arrivals.batches[b] if k in higher] for b in outranking]
    equation = Equation(jobs, batches, queue.arrivals.D[:, outranking])
    if start is not None and not start.any(axis=(1, 2)).all():  # U stays 0 where it was not looked for
        start = None
    return interruptions(equation, bounded, start)


def _saturated(
    queue: Queue, lowest: Array, level: int, above: Interruptions
) -> tuple[Array, Array, list[Job]]:
    """The lowest level's share of the effective load, its relative error, and its jobs."""
    arrivals, m, classes = queue.arrivals, queue.arrivals.phases, np.flatnonzero(lowest).tolist()
    D0, leak, _ = _seen_from(queue, ~lowest)
    jobs = [prepare(queue.services[k], queue.restarts[k], D0, leak, level) for k in classes]
    totals = {k: job.under(above.U) for k, job in zip(classes, jobs, strict=True)}

    # To this level, batches with the same jobs of its own are one kind J.
    kinds: dict[tuple[int, ...], Array] = {}
    for b, batch in enumerate(arrivals.batches):
        if word := tuple(k for k in batch if lowest[k]):
            kinds[word] = kinds.get(word, 0) + arrivals.D[:, b]
    D = np.stack(list(kinds.values()), axis=1)

    # X_J and N_J e, as the jobs of a batch are served one after another.
    X, time = np.empty(D.shape), np.empty(D.shape[:-1])
    for j, (first, *others) in enumerate(kinds):
        X[:, j], time[:, j] = totals[first].X, row_sums(totals[first].N)
        for k in others:
            time[:, j] += (X[:, j] @ row_sums(totals[k].N)[..., None])[..., 0]
            X[:, j] = X[:, j] @ totals[k].X

    if len(kinds) == 1:  # the next batch is always of this kind, so the copy of the arrivals is not needed
        order = m
        time_per_batch = row_sums(stationary(X[:, 0]) * time[:, 0])
    else:
        order = m * m
        between_batches, batch_rate, _ = _seen_from(queue, lowest)
        P = visits(np.eye(m), between_batches, batch_rate)[:, None] @ D
        both_phases = np.einsum("njab,njcd->nacbd", P, X).reshape(-1, order, order)  # Σ P_J ⊗ X_J
        pi = stationary(both_phases).reshape(-1, m, m)
        time_per_batch = np.einsum("nac,nja,njc->n", pi, row_sums(P), time)

    batches_per_time = row_sums(arrivals.theta * row_sums(D.sum(axis=1)))
    error_of_rates = above.error + np.max([each.error for each in totals.values()], axis=0)
    # Relative errors in the rates of a chain move its means by twice its order times as much.
    error = 2 * (m + order) * max(map(len, kinds)) * error_of_rates
    return batches_per_time * time_per_batch, error, jobs
