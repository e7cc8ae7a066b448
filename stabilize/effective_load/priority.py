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
        own = self.restart
        rule = (
            Restart(OnPreemption.RESUME)
            if own.every is None
            else Restart(OnPreemption.IDENTICAL, None, own.every, own.save)
        )
        return prepare(self.law, rule, balanced(self.D0 + U), np.zeros(U.shape[:2]), self.level)

    def under(self, U: Array) -> JobTotals:
        return self.job(U).under(0 * U)

    def sensitivity(self, U: Array) -> None:
        return None


def levels_of(queue: Queue) -> Array:
    """(n, K)."""
    return np.column_stack([np.asarray(restart.priority) for restart in queue.restarts])


def can_be_preempted(queue: Queue) -> Array:
    """(n, K): under LCFS or with reclaims, every class. Otherwise those below the top level that allow it."""
    if not queue.discipline.has_levels or queue.reclaim is not None:
        return np.ones(queue.arrivals.rates.shape, bool)
    levels = queue.levels()
    allows_it = [not restart.never for restart in queue.restarts]
    return (levels > levels.min(axis=1, keepdims=True)) & allows_it


def seen_from(queue: Queue, higher: Array) -> tuple[Array, Array, list[int]]:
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
    """Class k's job and its U. The phase is left out, which is right if it has one or loses no work."""
    levels, count = levels_of(queue)[0], len(queue)
    rate = np.zeros((count, 1))
    if queue.arrivals.phases == 1:
        rate = seen_from(queue, levels < levels[k])[1]
    law, restart, U = queue.services[k], queue.restarts[k], rate[:, :, None]
    if not rate.any():
        restart = Unhindered(law, restart, U, level).job(U).restart
    return prepare(law, restart, -U, rate, level, detailed, moment), U


def priority_load(queue: Queue, bounded: bool, start: Array | None = None) -> Load:
    """For queues that agree in the order of their levels."""
    arrivals, levels = queue.arrivals, levels_of(queue)[0]
    losing = [
        level > levels.min() and _loses_work(each) for level, each in zip(levels, queue.restarts, strict=True)
    ]
    modulated = arrivals.phases > 1 and any(losing)
    for name, level, loses in zip(queue.classes, levels, losing, strict=True):
        if modulated and loses and level < levels.max():
            raise ModelError(
                f"classes.{name}: under Markovian arrivals only the lowest level may lose work, since no "
                f'formula covers a middle one; let {quoted(name)} "resume" with no restart cost, use Poisson '
                "arrivals, or see whether it drifts with `simulate`"
            )
    saturated = (levels == levels.max()) & modulated

    def at_level(level: int, rough: Load | None) -> tuple[Load, Sequence[Job]]:
        own, endless = np.zeros(arrivals.rates.shape), np.zeros(arrivals.rates.shape, bool)
        jobs: list[Job] = []
        error = np.full(len(queue), EPS * (4 * arrivals.phases + len(arrivals.batches) + len(levels)))
        U = 0 * arrivals.D0 if start is None else np.array(start)
        for k in np.flatnonzero(~saturated).tolist():
            job, rate = poisson_job(queue, k, level)
            outcome = job.under(rate)
            own[:, k], endless[:, k] = arrivals.rates[:, k] * outcome.N[:, 0, 0], job.endless
            jobs.append(job)
            error = error + outcome.error
        short = cut_short(jobs)
        rows = np.flatnonzero((row_sums(own) <= _OVERLOADED) & ~endless.any(axis=1))
        if modulated and len(rows):
            warm = start if rough is None else rough.U
            found = _above(queue.only(rows), saturated, level, bounded, None if warm is None else warm[rows])
            share, more, lowest = _saturated(queue.only(rows), saturated, level, found)
            U[rows], own[rows, saturated.argmax()], error[rows] = found.U, share, error[rows] + more
            endless[np.ix_(rows, saturated)] = np.column_stack([job.endless for job in lowest])
            short[rows] |= cut_short(lowest)
            jobs += lowest
        reached = np.column_stack(
            [overflowed(row_sums(own[:, levels <= each]), endless[:, levels <= each]) for each in levels]
        )
        effective = reached[:, levels.argmax()]
        return Load(effective, effective, error, short, endless, reached, U), jobs

    return refined(at_level) if bounded else at_level(0, None)[0]


def _loses_work(restart: Restart) -> bool:
    return not restart.resumes or (restart.cost is not None and bool(restart.cost.any()))


def _above(queue: Queue, lowest: Array, level: int, bounded: bool, start: Array | None) -> Interruptions:
    """The lowest level's U. It is found once if the models differ only in that level's jobs."""
    higher = np.flatnonzero(~lowest).tolist()
    parts = [queue.arrivals, *(queue.services[k] for k in higher), *(queue.restarts[k] for k in higher)]
    if len(queue) > 1 and all(is_shared(array) for part in parts for array in part.arrays()):
        once = _above(queue.take(slice(0, 1)), lowest, level, bounded, None)
        return Interruptions(*(np.broadcast_to(each, (len(queue), *each.shape[1:])) for each in once))
    D0, _, outranking = seen_from(queue, ~lowest)
    jobs = [Unhindered(queue.services[k], queue.restarts[k], D0, level) for k in higher]
    batches = [[higher.index(k) for k in queue.arrivals.batches[b] if k in higher] for b in outranking]
    usable = start is not None and bool(start.any(axis=(1, 2)).all())
    return interruptions(
        Equation(jobs, batches, queue.arrivals.D[:, outranking]), bounded, start if usable else None
    )


def _saturated(
    queue: Queue, lowest: Array, level: int, above: Interruptions
) -> tuple[Array, Array, list[Job]]:
    """The lowest level's share of the effective load, its relative error, and its jobs."""
    arrivals, m, classes = queue.arrivals, queue.arrivals.phases, np.flatnonzero(lowest).tolist()
    D0, leak, _ = seen_from(queue, ~lowest)
    jobs = [prepare(queue.services[k], queue.restarts[k], D0, leak, level) for k in classes]
    outcomes = dict(zip(classes, (job.under(above.U) for job in jobs), strict=True))
    kinds: dict[tuple[int, ...], Array] = {}  # the rates of the batches, by their jobs of this level
    for b, batch in enumerate(arrivals.batches):
        if word := tuple(k for k in batch if lowest[k]):
            kinds[word] = kinds.get(word, 0) + arrivals.D[:, b]
    D = np.stack(list(kinds.values()), axis=1)
    X, time = np.empty(D.shape), np.empty(D.shape[:-1])
    for j, (first, *others) in enumerate(kinds):
        X[:, j], time[:, j] = outcomes[first].X, row_sums(outcomes[first].N)
        for k in others:
            time[:, j] += (X[:, j] @ row_sums(outcomes[k].N)[..., None])[..., 0]
            X[:, j] = X[:, j] @ outcomes[k].X
    if len(kinds) == 1:  # the copy of the arrivals decides nothing
        order, mean = m, row_sums(stationary(X[:, 0]) * time[:, 0])
    else:
        between, rate, _ = seen_from(queue, lowest)
        order, P = m * m, visits(np.eye(m), between, rate)[:, None] @ D
        law = stationary(np.einsum("njab,njcd->nacbd", P, X).reshape(-1, order, order)).reshape(-1, m, m)
        mean = np.einsum("nac,nja,njc->n", law, row_sums(P), time)
    error = above.error + np.max([outcome.error for outcome in outcomes.values()], axis=0)
    share = row_sums(arrivals.theta * row_sums(D.sum(axis=1))) * mean
    return share, 2 * (m + order) * max(map(len, kinds)) * error, jobs
