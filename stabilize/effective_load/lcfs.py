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
    """The job of each class. Every arrival interrupts it."""
    D0, leak = queue.arrivals.D0, queue.arrivals.batch_rates()
    return [
        prepare(*each, D0, leak, level, detailed) for each in zip(queue.services, queue.restarts, strict=True)
    ]


def lcfs_load(queue: Queue, bounded: bool, start: Array | None = None) -> Load:
    """See `with_rules.loads`."""
    arrivals, m = queue.arrivals, queue.arrivals.phases
    longest_batch = max(map(len, arrivals.batches))

    def at_level(level: int, rough: Load | None) -> tuple[Load, Sequence[Job]]:
        jobs = lcfs_jobs(queue, level)
        equation = Equation(jobs, arrivals.batches, arrivals.D)
        U, error_of_U = interruptions(equation, bounded, start if rough is None else rough.U)
        totals = [job.under(U) for job in jobs]
        _, B = equation.image([each.X for each in totals])
        R = np.sum([B_k @ each.N for B_k, each in zip(B, totals, strict=True)], axis=0)
        endless = np.column_stack([job.endless for job in jobs])
        effective = overflowed(row_sums(arrivals.theta * row_sums(R)), endless)

        # Relative errors in the rates of a chain of order m move its mean times by 2m times as much.
        error_of_a_job = 2 * m * (error_of_U + np.max([each.error for each in totals], axis=0))
        error = longest_batch * error_of_a_job + EPS * (4 * m + len(arrivals.batches))
        radius = _radius(R, effective) if bounded else effective
        no_levels = np.full(endless.shape, np.nan)
        return Load(effective, radius, error, cut_short(jobs), endless, no_levels, U), jobs

    return refined(at_level) if bounded else at_level(0, None)[0]


def _radius(R: Array, effective: Array) -> Array:
    """sp(R), kept from being rounded to the wrong side of 1."""
    finite, radius = effective < OVERFLOW, effective.copy()
    radius[finite] = abs(np.linalg.eigvals(R[finite])).max(axis=1)
    is_on_the_wrong_side = np.sign(radius - 1) != np.sign(effective - 1)
    return np.where(is_on_the_wrong_side, np.nextafter(1, effective), radius)
