"""A class for each *width*: the number of servers that a job holds at once."""

from dataclasses import replace

import numpy as np

from stabilize.files.logs.log import JobLog
from stabilize.fitting.server import Server
from stabilize.numerics.dense import Array

# The widths that a model keeps, over all its classes. Each brings a matrix of rates and a law of sizes.
_MOST_WIDTHS = 32


def by_width(log: JobLog, server: Server) -> tuple[JobLog, Server]:
    """Each class is split by the widths of its jobs: those of `train` on 8 servers are in `train_x8`."""
    if log.slots is None or log.slots.max() == 1:
        return log, server
    pairs, classes = np.unique(np.column_stack([log.classes, log.slots]), axis=0, return_inverse=True)
    origins, widths = pairs.T
    names = tuple(f"{log.names[k]}_x{width}" for k, width in pairs)
    server = replace(server.with_classes(origins), slots=tuple(widths.tolist()))
    return replace(log, classes=classes.ravel(), names=names), server


def with_fewer_widths(log: JobLog) -> JobLog:
    """A job of a rare width moves to the nearest common one, and its size changes to keep its work."""
    if log.slots is None or log.sizes is None:
        return log
    work, slots = log.sizes * log.slots, log.slots.copy()
    members = [np.flatnonzero(log.classes == k) for k in range(len(log.names))]
    counts = np.array([len(np.unique(slots[jobs])) for jobs in members])
    each = max(most for most in range(1, _MOST_WIDTHS + 1) if most == 1 or _fits(counts, most))
    for jobs in members:
        slots[jobs] = _nearest_kept(slots[jobs], work[jobs], each)
    return replace(log, slots=slots, sizes=log.sizes * (log.slots / slots))


def _fits(counts: Array, most: int) -> bool:
    return bool(np.minimum(counts, most).sum() <= _MOST_WIDTHS)


def _nearest_kept(slots: Array, work: Array, most: int) -> Array:
    """The widest is kept, since it sets the smallest pool, and then the widths that bring the most work."""
    widths, places = np.unique(slots, return_inverse=True)
    totals = np.bincount(places, work)
    totals[-1] = np.inf
    kept = widths[np.argsort(-totals, kind="stable")[:most]]
    distances = abs(np.log(widths[:, None] / kept))
    return kept[distances.argmin(axis=1)][places]
