"""The share of each class's jobs that a stable queue on one server discards at `max_attempts`."""

import numpy as np

from stabilize.effective_load.interruptions import Equation
from stabilize.effective_load.lcfs import lcfs_jobs
from stabilize.effective_load.load import Load
from stabilize.effective_load.priority import poisson_job
from stabilize.errors import ModelError
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array

_LEVEL = 1  # of quadrature, which gives far more digits than a note shows


def discarded_shares(queue: Queue, load: Load) -> Array | None:
    """(K,), for one queue. None where no formula gives them, as under priorities with Markovian arrivals."""
    if queue.discipline.has_levels and queue.arrivals.phases > 1:
        return None
    try:
        with np.errstate(all="ignore"):
            completed = _under_priorities(queue) if queue.discipline.has_levels else _under_lcfs(queue, load)
    except ModelError:  # the detailed job is too large
        return None
    return 1 - completed if np.isfinite(completed).all() else None


def _under_priorities(queue: Queue) -> Array:
    jobs = [poisson_job(queue, k, _LEVEL, detailed=True) for k in range(len(queue.classes))]
    return np.array([job.under(U).completed for job, U in jobs]).ravel()


def _under_lcfs(queue: Queue, load: Load) -> Array:
    """Each job's chance to complete, averaged over the phase in which it first gets the server."""
    arrivals, jobs = queue.arrivals, lcfs_jobs(queue, _LEVEL, detailed=True)
    totals = [job.under(load.U) for job in jobs]
    _, first_turns = Equation(jobs, arrivals.batches, arrivals.D).image([each.X for each in totals])
    starts = arrivals.theta[0] @ np.array(first_turns)[:, 0] / arrivals.rates[0][:, None]
    return (starts * np.array([each.completed for each in totals])[:, 0]).sum(axis=1)
