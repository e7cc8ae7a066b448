"""The log that every discipline writes, and the sums that are taken from it."""

from typing import NamedTuple

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel, helper

# The number of steps to tell a Kernel, so that it is compiled at once.
ALWAYS = np.inf

ROW = np.dtype([("kind", "i4"), ("class", "i4"), ("value", "f8"), ("weight", "f8")])

# The kinds of row, and what the value of each is.
PASS = 0  # a time in which nothing changes; `class` is 1 if the watched string is waiting
ENTER = 1
LOSE = 2
LEAVE = 3  # the sojourn time
SERVE = 4  # the change in the number in service
WAIT = 5  # the time from arrival to service
WASTE = 6  # time on the server that is not the useful work of a job that completes, weighted by slots
VIRTUAL_FCFS = 7  # a virtual waiting time, weighted by the time for which it held
VIRTUAL_LCFS = 8
QUEUED = 9  # customer-time out of service; the weight of a row adds to what follows from SERVE
FUNDAMENTAL = 10  # the wait of a customer who is taken from the back of the line
COMPLETE = 11  # the attempts of a job that is done; it stands for a SERVE of -1 too
DISCARD = 12  # the attempts of a job that is given up
# Kinds that only the sums have.
PRESENT = 13  # customer-time in the system
IDLE = 14
BUSY = 15
CYCLE = 16
KINDS = 17

# A kernel returns once it has written so many rows. Its last step may overshoot by the margin.
ROWS = 2**15
MARGIN = 2**11
# A run ends when so many are present. One log's worth more must fit.
CROWD = 1_000_000
PLACES = CROWD + ROWS + MARGIN


class Logged(NamedTuple):
    rows: Array
    events: int
    present: int  # after the last row


@helper
def note(log: Array, row: int, kind: int, k: int, value: float, weight: float) -> int:
    entry = log[row]
    entry["kind"], entry["class"], entry["value"], entry["weight"] = kind, k, value, weight
    return row + 1


class Tally:
    """Turns each log of a run into sums: by kind, class and power (0, 1 or 2) of the value."""

    def __init__(self, classes: int) -> None:
        self._counts = np.zeros((2, classes))
        self._idle = True

    def __call__(self, log: Array) -> Array:
        sums = np.zeros((KINDS, self._counts.shape[1], 3))
        self._idle = _add(ALWAYS, log, self._counts[0], self._counts[1], self._idle, sums)
        return sums


@Kernel
def _add(log: Array, present: Array, serving: Array, idle: bool, sums: Array) -> bool:
    for row in range(len(log)):
        entry = log[row]
        kind, k, value, weight = entry["kind"], entry["class"], entry["value"], entry["weight"]
        if kind == PASS:
            total = 0.0
            for j in range(len(present)):
                total += present[j]
                sums[PRESENT, j, 0] += value * present[j]
                sums[QUEUED, j, 0] += value * (present[j] - serving[j])
            sums[BUSY if total > 0 else IDLE, 0, 0] += value
            if idle and total > 0:
                sums[CYCLE, 0, 0] += 1
            idle = total == 0
        elif kind == SERVE:
            serving[k] += value
        else:
            if kind == ENTER:
                present[k] += 1
            elif kind == LEAVE:
                present[k] -= 1
            elif kind == COMPLETE:
                serving[k] -= 1
            sums[kind, k, 0] += weight
            sums[kind, k, 1] += weight * value
            sums[kind, k, 2] += weight * value * value
    return idle
