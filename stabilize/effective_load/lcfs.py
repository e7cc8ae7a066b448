"""LCFS with restart rules.

Let B_k be the rate of class k's arrivals, by the phase in which they first get the server. The queue is
stable exactly when the *reproduction number* sp(R), R = Σ_k B_k N_k, is below 1.

Each job has X - I = N(D0 + U), so (I - R)(D0 + U) is the generator of the arrival phase, and θ(I - R) is
a multiple of the stationary law of D0 + U. So the *effective load* θRe is on the same side of 1 as sp(R),
and is the share of time that a stable queue's server is busy. Slow phases pin sp(R) near 1, but not θRe.
"""

from collections.abc import Sequence

import numpy as np

from stabilize.effective_load.interruptions import Equation, interruptions
from stabilize.effective_load.job import prepare
from stabilize.effective_load.load import OVERFLOW, Load, cut_short, overflowed, refined
from stabilize.effective_load.rules import Job
from stabilize.models.queue import Queue
from stabilize.numerics.dense import EPS, Array, row_sums


def lcfs_jobs(queue: Queue, level: int, detailed: bool = False) -> list[Job]:
    D0, leak = queue.arrivals.D0, queue.arrivals.batch_rates()
    return [
        prepare(*each, D0, leak, level, detailed) for each in zip(queue.services, queue.restarts, strict=True)
    ]


def lcfs_load(queue: Queue, bounded: bool, start: Array | None = None) -> Load:
    arrivals, m = queue.arrivals, queue.arrivals.phases

    def at_level(level: int, rough: Load | None) -> tuple[Load, Sequence[Job]]:
        jobs = lcfs_jobs(queue, level)
        equation = Equation(jobs, arrivals.batches, arrivals.D)
        U, error = interruptions(equation, bounded, start if rough is None else rough.U)
        outcomes = [job.under(U) for job in jobs]
        firsts = equation.image([outcome.X for outcome in outcomes])[1]
        R = np.sum([B @ outcome.N for B, outcome in zip(firsts, outcomes, strict=True)], axis=0)
        endless = np.column_stack([job.endless for job in jobs])
        effective = overflowed(row_sums(arrivals.theta * row_sums(R)), endless)
        # Relative errors in the rates of a chain of order m move its mean times by 2m times as much.
        error = 2 * m * (error + np.max([outcome.error for outcome in outcomes], axis=0))
        error = max(map(len, arrivals.batches)) * error + EPS * (4 * m + len(arrivals.batches))
        radius = _radius(R, effective) if bounded else effective
        return Load(effective, radius, error, cut_short(jobs), endless, np.nan * endless, U), jobs

    return refined(at_level) if bounded else at_level(0, None)[0]


def _radius(R: Array, effective: Array) -> Array:
    """sp(R), kept from being rounded to the wrong side of 1."""
    finite, radius = effective < OVERFLOW, effective.copy()
    radius[finite] = abs(np.linalg.eigvals(R[finite])).max(axis=1)
    astray = np.sign(radius - 1) != np.sign(effective - 1)
    return np.where(astray, np.nextafter(1, effective), radius)
