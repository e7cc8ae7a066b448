"""Priority with Poisson arrivals, one level after another (Gaver, 1962).

Let T be a job's time from its first start until the next of its level can start, λ that level's rate, a the
rate of the higher classes and B their busy period. The mean wait for a first start is

    λE[T²]/(2(1 - λE[T])) + aE[B²]/(2(1 + aE[B])).

A lower class k that is never preempted adds λ_k E[S_k²](1 + aE[B])²/(2(1 - λE[T])), which is Cobham's term
(1954) if no work is lost. Its own T is as if it resumed, since those who came meanwhile are served next.

The moments of T come from the job's own X. Count the marks of a Poisson stream so slow, of rate ε, that two
are the most that T ever holds. With that count as the phase, X's first row is 1, εE[T] and ε²E[T²]/2.
"""

from dataclasses import replace

import numpy as np

from stabilize.effective_load.job import Job, grows_exponentially, prepare
from stabilize.effective_load.priority import levels_of, poisson_job
from stabilize.effective_load.sizes import Sizes
from stabilize.laws.atoms import Atoms
from stabilize.laws.law import Law
from stabilize.measures.restarting.means import LEVEL, Means, PerJob
from stabilize.measures.solver import no_method
from stabilize.models.queue import Queue
from stabilize.models.restart import OnPreemption, Restart
from stabilize.numerics.dense import Array
from stabilize.numerics.markov import balanced

_SLOW = 1e-100  # ε, over the total rate of arrivals
_MANY_TRIES = 100.0  # their logarithm, past which a job's T is exponential to every digit
_MISSED = 1e-12  # the share of a second moment that quadrature may lose unmended


def analyze_priority(queue: Queue) -> Means:
    arrivals = queue.arrivals
    if arrivals.phases > 1:
        no_method(queue, "priority with Markovian arrivals")
    jobs = [poisson_job(queue, k, LEVEL, detailed=True) for k in range(len(queue.classes))]
    outcomes = [job.under(U) for job, U in jobs]
    means = PerJob(
        *np.array([[each.N[:, 0], each.completed, each.useful, each.preemptions] for each in outcomes])[
            ..., 0, 0
        ].T
    )
    means.preemptions[[restart.never for restart in queue.restarts]] = 0
    sojourns = None
    if max(map(len, arrivals.batches)) > 1:
        queue.remark(
            "with batches there is no exact method for the sojourn time; estimate it with `simulate`"
        )
    elif any(job.restart.min_runtime is not None and job.restart.min_runtime[0] > 0 for job, _ in jobs):
        queue.remark(
            "with `min_runtime` there is no exact method for the sojourn time; estimate it with `simulate`"
        )
    else:
        sojourns = _sojourns(queue, [job for job, _ in jobs], means)
    return Means(queue, means, sojourns, float(arrivals.batch_rates()[0, 0]))


def _sojourns(queue: Queue, jobs: list[Job], means: PerJob) -> Array:
    rates, levels = queue.arrivals.rates[0], levels_of(queue)[0]
    sojourns, higher, busy = np.full(len(rates), np.inf), 0.0, np.zeros(2)  # a, and the two moments of B
    never = np.array([restart.never for restart in queue.restarts])
    blocking = np.zeros(len(rates))  # λE[S²] of each class that keeps the server from higher ones
    blocking[never] = [2 * rates[k] * queue.services[k].moments()[0][2] for k in np.flatnonzero(never)]
    if np.isnan(blocking).any():
        no_method(queue, "a size whose variance can be neither bounded nor shown to be infinite")
    for level in np.unique(levels):
        own = np.flatnonzero(levels == level)
        stretch = 1 + higher * busy[0]  # the time that passes for each unit on the server
        held = stretch * means.time[own]
        squares = [
            _second_moment(jobs[k].law, jobs[k].restart, higher, busy, _SLOW * rates.sum()) for k in own
        ]
        work = np.array([rates[own] @ held, rates[own] @ squares])  # λE[T] and λE[T²]
        if np.isnan(work[1]):
            no_method(queue, "checkpoints so far apart that a stretch all but never ends")
        if np.isinf(work[1]):
            break
        spare = 1 - work[0]
        wait = work[1] / (2 * spare) + higher * busy[1] / (2 * stretch)
        wait += blocking[levels > level].sum() * stretch**2 / (2 * spare)
        stay = held - np.maximum(1 - means.completed[own], 0) * busy[0]
        sojourns[own] = wait + np.where(never[own], means.time[own], stay)
        # The next level's B opens with a T or a B, and lasts until this level has caught up.
        opening, higher = (work + higher * busy) / (higher + rates[own].sum()), higher + rates[own].sum()
        busy = np.array([opening[0] / spare, opening[1] / spare**2 + opening[0] * work[1] / spare**3])
    return sojourns


def _counts(sizes: Sizes, every: float, a: float) -> bool:
    """Whether stretches that take very many tries add to E[T²]."""
    tries = a * np.where(sizes.saves > 0, every, sizes.rest)
    return bool((sizes.log_weights + 2 * tries)[tries > _MANY_TRIES].max(initial=-np.inf) > np.log(_MISSED))


def _second_moment(law: Law, restart: Restart, a: float, busy: Array, slow: float) -> float:
    """E[T²], where ``busy`` holds the two moments of B."""
    cost, stretch = 0.0 if restart.cost is None else float(restart.cost[0]), 1 + a * busy[0]
    if restart.resumes:
        first = second = 0.0  # the moments of a set-up's own T
        if cost:
            setup = Atoms(np.array([cost]), np.array([[cost]]), np.ones((1, 1)))
            first = stretch * np.expm1(a * cost) / a
            second = _second_moment(setup, Restart(OnPreemption.IDENTICAL), a, busy, slow)
        pause = busy[0] + first, busy[1] + 2 * busy[0] * first + second
        return float(2 * law.moments()[0][2] * (1 + a * pause[0]) ** 2 + law.mean[0] * a * pause[1])

    marks = np.eye(3, k=1)
    U = a * (np.eye(3) + slow * busy[0] * marks + slow**2 * busy[1] / 2 * marks @ marks)[None]
    job = prepare(
        law, restart, (balanced(slow * marks) - a * np.eye(3))[None], np.full((1, 3), a), LEVEL, True, 2
    )
    assert job.sizes is not None
    sizes, far = job.sizes, 0.0
    if job.endless[0] or sizes.cut_short[0]:
        return np.inf
    if grows_exponentially(restart):  # the longest jobs would hold many marks
        tries = a * (sizes.rest + cost)
        long = tries > _MANY_TRIES
        far = 2 * (stretch / a) ** 2 * np.exp(sizes.log_weights + 2 * tries)[long].sum()
        job = replace(job, sizes=replace(sizes, log_weights=np.where(long, -np.inf, sizes.log_weights)))
    elif restart.every is not None and restart.save is not None and restart.max_attempts is None:
        if a * (restart.every[0] + restart.save[0] + cost) > _MANY_TRIES and _counts(
            sizes, restart.every[0], a
        ):
            return np.nan
        # Quadrature cuts a heavy tail short, where T is the size times the time that a unit of work takes.
        every, length = restart.every[0], restart.every[0] + restart.save[0]
        seen = np.exp(sizes.log_weights[0]) @ (sizes.rest[0] + sizes.saves[0] * every) ** 2
        missed = 2 * law.moments()[0][2] - seen
        if missed > _MISSED * seen:
            pace = stretch * (np.expm1(a * length) * np.exp(a * cost) / a if a else length) / every
            far = pace**2 * missed
    return float(2 * job.under(U).X[0, 0, 2] / slow / slow + far)
