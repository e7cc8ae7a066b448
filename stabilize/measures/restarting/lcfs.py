"""LCFS with restart rules, for any marked arrivals.

With R = Σ B_k N_k, c = (I - R)⁻¹e is the time that passes for each unit that a job has the server. So from
its first turn in phase i a job holds its place for (N c)_i. One that is discarded leaves as it is preempted,
which spares it the interruption, of mean (c - e)_i for each unit of time, that ends its last attempt.
"""

from dataclasses import replace

import numpy as np

from stabilize.effective_load.interruptions import Equation, interruptions
from stabilize.effective_load.job import Job, prepare
from stabilize.effective_load.lcfs import lcfs_jobs
from stabilize.measures.restarting.means import LEVEL, Means, PerJob
from stabilize.models.queue import Queue
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.markov import stationary

_DOUBTFUL, _USELESS = 1e-6, 1e-2  # the relative errors past which it is remarked on, and refused


def analyze_lcfs(queue: Queue) -> Means:
    arrivals, jobs = queue.arrivals, lcfs_jobs(queue, LEVEL, detailed=True)
    equation, theta = Equation(jobs, arrivals.batches, arrivals.D), arrivals.theta[0]
    U, error = interruptions(equation, bounded=True)
    outcomes = [job.under(U) for job in jobs]
    X, N = np.array([[each.X[0], each.N[0]] for each in outcomes]).swapaxes(0, 1)
    firsts = np.array(equation.image([each.X for each in outcomes])[1])[:, 0]
    R = (firsts @ N).sum(axis=0)
    doubt = (error[0] + max(each.error[0] for each in outcomes)) / max(1 - theta @ R.sum(axis=1), EPS)
    if not doubt < _USELESS:
        queue.refuse("the queue is stable, but too seldom idle for its measures to be found; lower the load")
    if doubt > _DOUBTFUL:
        queue.remark(f"the queue is so seldom idle that its measures may be off by {doubt:.0e} of their size")
    c = np.linalg.solve(np.eye(len(R)) - R, np.ones(len(R)))
    held = N @ c
    stays = held - np.array([_last_attempt(job, U, time) for job, time in zip(jobs, N, strict=True)]) @ (
        c - 1
    )

    sojourns = np.zeros(len(jobs))
    for D, batch in zip(arrivals.D[0], arrivals.batches, strict=True):
        rates, waited = (
            theta @ D,
            0.0,
        )  # by the phase of a first turn; and the time until then, weighted alike
        for k in reversed(batch):
            sojourns[k] += waited + rates @ stays[k]
            rates, waited = rates @ X[k], waited + rates @ held[k]
    starts = theta @ firsts / arrivals.rates[0][:, None]
    by_phase = np.array(
        [[each.N.sum(axis=2), each.completed, each.useful, each.preemptions] for each in outcomes]
    )
    means = PerJob(*np.einsum("ki,kji->jk", starts, by_phase[:, :, 0]))
    opening = stationary(arrivals.D0 + U)[0] @ arrivals.batch_rates()[0]
    return Means(queue, means, sojourns / arrivals.rates[0], float(opening))


def _last_attempt(job: Job, U: Array, time: Array) -> Array:
    """The part of N that is spent in the attempt whose preemption discards the job."""
    if (cap := job.restart.max_attempts) is None or cap[0] == 1:
        return time * (cap is not None)
    sooner = prepare(job.law, replace(job.restart, max_attempts=cap - 1), job.D0, job.leak, LEVEL, True)
    return np.maximum(time - sooner.under(U).N[0], 0)
