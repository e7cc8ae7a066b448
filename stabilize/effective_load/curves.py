"""The effective load of queues that restart in continuous time, as a function of their traffic.

It is below 1 exactly when the queue is stable, and is smooth however stiff the arrivals are, so searches
follow it. Throughout, x is the logarithm of a factor on the arrivals, and the *excess* that of the load.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeGuard

import numpy as np

from stabilize.chains.build import without_transients
from stabilize.chains.repeat import Attempts, attempts_of
from stabilize.effective_load.fresh import FreshInterruptions
from stabilize.effective_load.pseudo_load import pseudo_loads
from stabilize.effective_load.with_rules import edge_factor, effective_loads, loads
from stabilize.models.chunks import chunks
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.models.traffic import scaled
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.roots import rising_root

_AIM = 1e-10  # the error in x that a search aims at
_DEEP_OVERLOAD = 100  # a pseudo-load past which it may stand in for an effective load that was not found
_MANY_PHASES = 8  # from which a cold start is dear
_PER_COLD_START = 8  # neighbouring models that then share one


def has_effective_load(models: Model) -> TypeGuard[Queue]:
    """Whether they restart in continuous time, with no limit on waiting, and none needs the pools' route."""
    return (
        isinstance(models, Queue)
        and models.discipline.restarts
        and not models.discrete
        and models.buffer is None
        and not models.needs_pool_route().any()
    )


def with_traffic(queue: Queue) -> Iterator[tuple[Array, Queue]]:
    """The valid queues that have work, with their positions, in chunks and through `without_transients`."""
    for chunk in chunks(queue):
        rows = np.arange(len(queue))[chunk][queue.take(chunk).valid()]
        rows = rows[queue.only(rows).load() > 0]
        for group, live in without_transients(queue.only(rows)) if len(rows) else ():
            yield rows[group], live


class LoadCurve(ABC):
    """The excess of each of a stack of queues, which has been through `without_transients`.

    Methods take ascending positions in the stack, and an x for each.
    """

    def __init__(self, queue: Queue) -> None:
        self.queue = queue

    def at(self, rows: Array, x: Array) -> Queue:
        """Those queues, with that traffic."""
        return scaled(self.queue.only(rows), np.exp(x)) if x.any() else self.queue.only(rows)

    @abstractmethod
    def bounded(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """The excess, and a bound on its error that is NaN if there is none."""

    def rough(self, rows: Array, x: Array) -> Array:
        """The excess with no bound on its error, by which a search chooses its next point."""
        return self.bounded(rows, x)[0]

    def aim(self, rows: Array, x: Array) -> Array:
        """Where the excess seems to be 0, looking from x. NaN if it was not found."""
        return rising_root(lambda some, points: self.rough(rows[some], points), x, _AIM)


class _PseudoLoad(LoadCurve):
    """With one class or one phase ρ₂ decides, and needs no fixed point."""

    def bounded(self, rows: Array, x: Array) -> tuple[Array, Array]:
        attempts, m = attempts_of(self.at(rows, x)), self.queue.arrivals.phases
        terms = m + len(attempts.classes) + len(attempts.arrivals.batches)
        error = 4 * m * (attempts.error + EPS * terms)
        pseudo_load = np.where(np.isnan(error), np.nan, pseudo_loads(attempts).value)
        return _logarithm(pseudo_load), error


class _Fresh(LoadCurve):
    """The papers' restarts. Each fixed point starts on the line through the last two."""

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        # For each model: the last x, and U there per unit of traffic;
        self.x, self.U = np.full(len(queue), np.nan), np.empty(queue.arrivals.D0.shape)
        # and the length of the last move in x, and the slope of U over it.
        self.reach, self.slope = np.zeros(len(queue)), np.zeros(self.U.shape)

    def rough(self, rows: Array, x: Array) -> Array:
        solver = self._start(rows, x, FreshInterruptions)
        load = solver.settle(rough=True)
        self._keep(rows, x, solver.U)
        if len(lost := np.flatnonzero(np.isnan(load))):  # as when a job takes all but for ever
            pseudo_load = pseudo_loads(solver.attempts.only(lost)).value
            load[lost] = np.where(pseudo_load > _DEEP_OVERLOAD, pseudo_load, np.nan)
        return _logarithm(load)

    def bounded(self, rows: Array, x: Array) -> tuple[Array, Array]:
        solver = self._start(rows, x, _from_neighbours)
        solver.settle()
        self._keep(rows, x, solver.U)
        load, bound, _ = solver.bounded()
        with np.errstate(all="ignore"):
            return _logarithm(load), np.where(bound < load, -np.log1p(-bound / load), np.nan)

    def _start(
        self, rows: Array, x: Array, cold: Callable[[Attempts], FreshInterruptions]
    ) -> FreshInterruptions:
        attempts = attempts_of(self.at(rows, x))
        move = x - self.x[rows]
        if np.isnan(move).any():
            return cold(attempts)
        # The line is followed no further than it was measured, and may not halve an entry.
        move = np.clip(move, -self.reach[rows], self.reach[rows])
        on_the_line = self.U[rows] + self.slope[rows] * move[:, None, None]
        return FreshInterruptions(attempts, np.maximum(on_the_line, self.U[rows] / 2))

    def _keep(self, rows: Array, x: Array, U: Array) -> None:
        U = U / np.exp(x)[:, None, None]
        move = x - self.x[rows]
        far = abs(move) > _AIM  # over less, the slope would be mostly rounding
        self.slope[rows[far]] = (U[far] - self.U[rows[far]]) / move[far, None, None]
        self.reach[rows[far]] = abs(move[far])
        self.x[rows], self.U[rows] = x, U


def _from_neighbours(attempts: Attempts) -> FreshInterruptions:
    """A start for the points of a scan. With many phases, only some begin cold, and the rest from those."""
    count, _, m, _ = attempts.F.shape
    if count <= _PER_COLD_START or m < _MANY_PHASES:
        return FreshInterruptions(attempts)
    cold = FreshInterruptions(attempts.take(slice(None, None, _PER_COLD_START)))
    cold.settle(rough=True)
    nearest = (np.arange(count) + _PER_COLD_START // 2) // _PER_COLD_START
    return FreshInterruptions(attempts, cold.U[np.minimum(nearest, len(cold.U) - 1)])


class _Ruled(LoadCurve):
    """Restart rules and priorities."""

    def bounded(self, rows: Array, x: Array) -> tuple[Array, Array]:
        excess, bound = np.empty((2, len(rows)))
        for part, load in loads(self.at(rows, x), bounded=True):
            excess[part] = _logarithm(load.effective)
            bound[part] = np.where(load.cut_short, np.nan, load.error)
        return excess, bound

    def rough(self, rows: Array, x: Array) -> Array:
        return _logarithm(effective_loads(self.at(rows, x)))

    def aim(self, rows: Array, x: Array) -> Array:
        return _logarithm(edge_factor(self.queue.only(rows), np.exp(x)))


def curve_of(queue: Queue) -> LoadCurve:
    """By the quickest route that is exact for these queues."""
    if queue.has_rules:
        return _Ruled(queue)
    if queue.arrivals.phases == 1 or len(queue.classes) == 1:
        return _PseudoLoad(queue)
    return _Fresh(queue)


def _logarithm(values: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.log(values)
