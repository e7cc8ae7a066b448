"""The log's own jobs, played on a pool of servers. It shares no code with the pools' simulator.

A level is *saturated* when its jobs never run out. It keeps up if it then gets through its jobs of the log
in less time than the log took to bring them, while the higher levels arrive as they did in the log.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from stabilize.fitting.attempts import copied, draws_of
from stabilize.fitting.pool_loop import Jobs, serve
from stabilize.fitting.server import Server
from stabilize.models.restart import OnPreemption
from stabilize.numerics.dense import Array

# A log is played until so many jobs have come, to average over the ways in which the levels can meet.
# A jackknife makes many replays, whose noise it counts in, so those are shorter.
JOBS, JOBS_IN_A_RESAMPLE = 400_000, 100_000
_MOST_PLAYED = 10  # times as many, on a large pool
_WARM_UP = 0.1  # the passes that are not timed, as a share of those that are
_PATIENCE = 1.5  # a saturated level is given up after so many times as long as its jobs took to come
_BRACKET = 0.01  # of the headroom. Within it noise outweighs curvature, so the edge is interpolated.
_FAR = 3.0  # intensities beyond this, or below its inverse, all count as equally far from the edge
_STEPS_PER_JOB = 30


class _Saturated(NamedTuple):
    """A play in which one level has all its jobs waiting from the start."""

    jobs: Jobs
    times: Array  # of the higher levels' arrivals, at the log's own speed
    end: float  # when those run out
    timed: int  # the place of the first job after the warm-up


class PoolReplay:
    """``gaps`` run from each job to the next. A gap of the mean length leads back to the first job."""

    def __init__(
        self, gaps: Array, sizes: Array, classes: Array, server: Server, seed: int, played: int = JOBS
    ) -> None:
        self._server, self._seed = server, seed
        self._gaps = np.append(gaps, gaps[gaps > 0].mean())
        self._times, self._span = np.append(0, np.cumsum(gaps)), float(self._gaps.sum())
        self._sizes, self._classes = sizes, classes.astype(np.int64)
        self._slots, self._levels = server.slots_of(classes), server.ranks_of(classes)
        self._draws = draws_of(sizes, classes, server.draws_afresh, seed)
        self._busy = float(sizes @ self._slots) / server.count  # for how long a pass would fill the pool
        # On a large pool a pass is soon over, so more are played, until the warm-up outlasts the longest job.
        to_settle = sizes.max() / self._busy / _WARM_UP
        self._passes = math.ceil(np.clip(to_settle * len(sizes), played, _MOST_PLAYED * played) / len(sizes))

    def headroom(self, near: float | None = None) -> float:
        """The factor on the speed of the log at which some saturated level just keeps up."""
        by_load = self._span / self._busy
        if self._server.load_decides:
            return by_load
        top, *lower = (self._saturated(level) for level in range(self._levels.max() + 1))
        top_time = self._time_per_pass(top, 1.0)  # at any factor, since nothing interrupts the top level
        edge = self._span / top_time if top_time else _FAR * by_load  # 0 if its jobs do not fill the pool
        for play in reversed(lower):
            edge = self._edge(play, near or by_load, edge)
        # The timed passes may leave a little more work unfinished than they found.
        return edge if self._server.draws_afresh else min(edge, by_load)

    def backlog(self) -> Array:
        """(n,): how many jobs each one finds waiting, as the log was recorded and from an empty start."""
        rows = np.arange(len(self._sizes))
        starts = self._starts(self._jobs(rows, rows[:0]), self._times, math.inf)
        return np.maximum(rows - np.searchsorted(np.sort(starts), self._times, side="right"), 0)

    def _edge(self, play: _Saturated, guess: float, most: float) -> float:
        """The factor at which this level just keeps up, or ``most`` if that is less."""

        tried: dict[float, float] = {}

        def excess(x: float) -> float:
            """The logarithm of the level's intensity, at the factor exp(x)."""
            if x not in tried:
                intensity = self._time_per_pass(play, math.exp(x)) * math.exp(x) / self._span
                tried[x] = math.log(np.clip(intensity, 1 / _FAR, _FAR))
            return tried[x]

        # The intensity rises about as fast as the factor or faster, so a step by its excess passes the root.
        limit = math.log(most)
        x, reach = min(math.log(guess), limit), 1.0
        while x < limit or excess(x) > 0:
            step = -math.copysign(reach * (abs(excess(x)) + _BRACKET / 2), excess(x))
            y = min(x + step, limit)
            if excess(x) * excess(y) <= 0:
                root = brentq(excess, x, y, xtol=_BRACKET)
                nearest = sorted(tried, key=lambda point: abs(point - root))
                other = next(point for point in nearest[1:] if tried[point] * tried[root] <= 0)
                ends = sorted((root, other), key=excess)
                return math.exp(np.interp(0, [tried[end] for end in ends], ends))
            x, reach = y, 2 * reach
        return most

    def _saturated(self, level: int) -> _Saturated:
        own, higher = np.flatnonzero(self._levels == level), np.flatnonzero(self._levels < level)
        warm_up = math.ceil(_WARM_UP * self._passes)
        waiting = np.resize(own, (warm_up + self._passes) * len(own) + 1)

        # Each pass of the higher levels starts at a random moment of the log. Otherwise the two loops, which
        # have one period at the edge, would lock in step.
        passes = math.ceil(_PATIENCE * (warm_up + self._passes))
        shifts = np.random.default_rng(self._seed).uniform(0, self._span, (passes, 1))
        times = (self._times[higher] + shifts) % self._span + self._span * np.arange(passes)[:, None]
        order = np.argsort(times.ravel(), kind="stable")
        jobs = self._jobs(np.tile(higher, passes)[order], waiting)
        end = passes * self._span if len(higher) else math.inf
        return _Saturated(jobs, times.ravel()[order], end, len(order) + warm_up * len(own))

    def _time_per_pass(self, play: _Saturated, factor: float) -> float:
        starts = self._starts(play.jobs, play.times / factor, play.end / factor)[play.timed :]
        if math.isfinite(starts[-1]):
            return float(starts[-1] - starts[0]) / self._passes
        if not (share := float(np.isfinite(starts).mean())):
            return math.inf
        return float(play.end / factor - starts[0]) / (share * self._passes)

    def _jobs(self, arriving: Array, waiting: Array) -> Jobs:
        """From rows of the log: those that arrive, in order, and then those of a lower level that wait."""
        by_level = np.argsort(self._levels[arriving], kind="stable")
        rows = np.append(arriving[by_level], waiting)
        return rows, np.argsort(by_level), self._sizes, self._classes, self._slots, self._levels

    def _starts(self, jobs: Jobs, times: Array, end: float) -> Array:
        """When each job first starts, by its place. It is infinite if that is not before the end."""
        rule = self._server.on_preemption
        preempts, resumes = rule is not OnPreemption.NEVER, rule is OnPreemption.RESUME
        starts = np.full(len(jobs[0]), np.inf)
        steps = _STEPS_PER_JOB * len(starts)
        serve(steps, jobs, times, end, self._server.count, preempts, resumes, copied(self._draws), starts)
        return starts
