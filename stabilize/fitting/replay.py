"""The log's own arrivals and sizes, played in a loop on one server.

With no model and no solver, it checks the fit.
"""

import math

import numpy as np

from stabilize.fitting.attempts import Draws, attempt, copied, draws_of
from stabilize.fitting.server import Server
from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel

# The passes that let the backlog settle. After one more, as many again show whether it grows.
_PASSES = 2
# Fresh sizes are drawn at random, so a short log is played until so many jobs have come.
_JOBS_FOR_FRESH = 400_000
_TOLERANCE = 1e-4  # of the headroom, relative


class Replay:
    """``gaps`` run from each job to the next. A gap of the mean length leads back to the first job."""

    def __init__(self, gaps: Array, sizes: Array, classes: Array, server: Server, seed: int) -> None:
        self._server = server
        self._gaps, self._sizes = np.append(gaps, gaps[gaps > 0].mean()), sizes
        self._classes = classes.astype(np.int64)
        self._draws = draws_of(sizes, classes, server.draws_afresh, seed)
        self._levels = server.ranks_of(classes) if server.loses_work else np.zeros(len(sizes), np.int64)
        self._lines = (
            np.argsort(self._levels, kind="stable"),
            np.append(0, np.cumsum(np.bincount(self._levels))),
        )

    def headroom(self) -> float:
        """The factor on the speed of the log at which its backlog starts to grow from pass to pass."""
        low = high = float(self._gaps.sum() / self._sizes.sum())
        if not self._server.loses_work:
            return low
        if self.grows(low):
            while self.grows(low := low / 2):
                high = low
        else:
            while not self.grows(high := high * 2):
                low = high
        while high > low * (1 + _TOLERANCE):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self.grows(middle) else (middle, high)
        return math.sqrt(low * high)

    def grows(self, factor: float) -> bool:
        half = max(_PASSES, self._server.draws_afresh * _JOBS_FOR_FRESH // (2 * len(self._sizes)))
        found = self._play(factor, 2 * half + 1)[half * len(self._sizes) :]
        return bool(found.all() and found[-1] > found[len(self._sizes) - 1])

    def backlog(self) -> Array:
        """(n,): how many jobs each one finds, as the log was recorded and from an empty start."""
        return self._play(1.0, 1)

    def _play(self, factor: float, passes: int) -> Array:
        found = np.empty(passes * len(self._sizes), np.int32)
        common = self._gaps / factor, self._sizes, self._classes, copied(self._draws), found
        if self._server.loses_work and not self._server.levels:
            _newest_first(4 * len(found), *common, np.empty_like(found))
        else:
            _by_level(4 * len(found), *common, self._levels, *self._lines)
        return found


@Kernel
def _newest_first(
    gaps: Array, sizes: Array, classes: Array, draws: Draws, found: Array, stack: Array
) -> None:
    """Each arrival preempts, so every attempt lies inside one gap."""
    height = job = 0
    for turn in range(len(found)):
        found[turn], stack[height] = height, job
        height += 1
        time, size = gaps[job], attempt(sizes[job], classes[job], draws)
        while size <= time:
            time, height = time - size, height - 1
            if height == 0:
                break
            size = attempt(sizes[stack[height - 1]], classes[stack[height - 1]], draws)
        job = job + 1 if job + 1 < len(gaps) else 0


@Kernel
def _by_level(
    gaps: Array,
    sizes: Array,
    classes: Array,
    draws: Draws,
    found: Array,
    levels: Array,
    lines: Array,
    ends: Array,
) -> None:
    """Level 0 first, and each level in order of arrival. ``lines`` lists the jobs, level after level."""
    count = len(ends) - 1
    waiting, heads, left = np.zeros(count, np.int64), ends[:-1].copy(), np.empty(count)
    for level in range(count):
        head = lines[heads[level]]
        left[level] = attempt(sizes[head], classes[head], draws)
    present, job, serving = 0, 0, -1
    for turn in range(len(found)):
        if levels[job] < serving:
            head = lines[heads[serving]]
            left[serving], serving = attempt(sizes[head], classes[head], draws), -1
        found[turn] = present
        present, waiting[levels[job]] = present + 1, waiting[levels[job]] + 1
        time, level = gaps[job], 0
        while time > 0 and present > 0:
            while waiting[level] == 0:
                level += 1
            if left[level] > time:
                left[level], serving = left[level] - time, level
                break
            time, serving = time - left[level], -1
            present, waiting[level] = present - 1, waiting[level] - 1
            heads[level] = heads[level] + 1 if heads[level] + 1 < ends[level + 1] else ends[level]
            head = lines[heads[level]]
            left[level] = attempt(sizes[head], classes[head], draws)
        job = job + 1 if job + 1 < len(gaps) else 0
