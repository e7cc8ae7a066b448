"""The log as it would be if the rows that were left out were jobs after all."""

from dataclasses import replace

import numpy as np

from stabilize.files.logs.log import JobLog
from stabilize.fitting.server import Server


def restored(log: JobLog, server: Server, seed: int) -> tuple[JobLog, Server]:
    """Each takes the class of another job, and its size too unless its own is 0. One with no time gets any.

    Those jobs are evenly spaced in order of size, so that no lucky draw doubles the longest. Jobs of size 0
    go into a copy of their class, so that no other job draws a fresh size of 0.
    """
    assert log.sizes is not None and log.left_out is not None
    rng, (times, instant) = np.random.default_rng(seed), log.left_out
    times = np.where(np.isnan(times), rng.uniform(0, log.times[-1], len(times)), times)
    ranks = (rng.permutation(len(times)) + 0.5) * len(log.sizes) / len(times)
    like = np.argsort(log.sizes, kind="stable")[ranks.astype(int)]
    times = np.append(log.times, times)
    order = np.argsort(times, kind="stable")
    fuller = replace(
        log,
        times=times[order],
        sizes=np.append(log.sizes, np.where(instant, 0, log.sizes[like]))[order],
        classes=np.append(log.classes, log.classes[like] + instant * len(log.names))[order],
        names=log.names * 2,
        left_out=None,
        slots=None,  # the server knows each class's
        starts=None,
    )
    return fuller, server.with_classes(np.tile(np.arange(len(log.names)), 2))
