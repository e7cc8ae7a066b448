"""Watching a run that starts from a backlog for the first moment at which no job waits."""

import numpy as np

from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.simulation.log import COMPLETE, ENTER, LEAVE, PASS, SERVE


class Recovery:
    """Show it each log in turn. `time` is NaN until the queue has recovered."""

    def __init__(self, queue: Queue) -> None:
        self.time = np.nan
        # Outside a pool, jobs wait exactly when they outnumber the servers, even if they share those.
        self._servers = None if queue.is_pool()[0] else int(queue.servers[0])
        self._clock, self._present, self._serving = 0.0, 0, 0.0

    def watch(self, log: Array) -> None:
        if not (np.isnan(self.time) and len(log)):
            return
        kind, value = log["kind"], log["value"]
        present = self._present + np.cumsum((kind == ENTER).astype(int) - (kind == LEAVE))
        serving = self._serving + np.cumsum(np.where(kind == SERVE, value, 0) - (kind == COMPLETE))
        clock = self._clock + np.append(0, np.cumsum(np.where(kind == PASS, value, 0)))  # before each row
        nobody_waits = (kind == PASS) & (present <= (serving if self._servers is None else self._servers))
        if nobody_waits.any():
            self.time = float(clock[nobody_waits.argmax()])
        self._clock, self._present, self._serving = clock[-1], present[-1], serving[-1]
