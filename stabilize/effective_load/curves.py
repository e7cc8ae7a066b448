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
_FAR = 100  # past this a queue is so overloaded that ρ₂, in place of the load, tells a search where to go
_LARGE, _FOLLOWERS = 8, 8  # phases, and models that share a start


def has_effective_load(models: Model) -> TypeGuard[Queue]:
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
    """Of a stack of queues `without_transients`. Methods take ascending positions in it, and their x."""

    def __init__(self, queue: Queue) -> None:
        self.queue = queue

    def at(self, rows: Array, x: Array) -> Queue:
        return scaled(self.queue.only(rows), np.exp(x)) if x.any() else self.queue.only(rows)

    @abstractmethod
    def bounded(self, rows: Array, x: Array) -> tuple[Array, Array]:
        """The excess, and a bound on its error that is NaN if there is none."""

    def rough(self, rows: Array, x: Array) -> Array:
        """The excess, good enough to steer by."""
        return self.bounded(rows, x)[0]

    def aim(self, rows: Array, x: Array) -> Array:
        """Where the excess seems to be 0, looking from x. NaN if it was not found."""
        return rising_root(lambda some, points: self.rough(rows[some], points), x, _AIM)


class _PseudoLoad(LoadCurve):
    """With one class or one phase ρ₂ decides, and needs no fixed point."""

    def bounded(self, rows: Array, x: Array) -> tuple[Array, Array]:
        attempts, m = attempts_of(self.at(rows, x)), self.queue.arrivals.phases
        error = 4 * m * (attempts.error + EPS * (m + len(attempts.classes) + len(attempts.arrivals.batches)))
        return _logarithm(np.where(np.isnan(error), np.nan, pseudo_loads(attempts).value)), error


class _Fresh(LoadCurve):
    """The papers' restarts. Each fixed point starts on the line through the last two."""

    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        self.x, self.U = np.full(len(queue), np.nan), np.empty(queue.arrivals.D0.shape)
        self.reach, self.slope = np.zeros(len(queue)), np.zeros(self.U.shape)

    def rough(self, rows: Array, x: Array) -> Array:
        solver = self._start(rows, x, FreshInterruptions)
        load = solver.settle(rough=True)
        self._keep(rows, x, solver.U)
        if len(lost := np.flatnonzero(np.isnan(load))):  # as when a job takes all but for ever
            pseudo_load = pseudo_loads(solver.attempts.only(lost)).value
            load[lost] = np.where(pseudo_load > _FAR, pseudo_load, np.nan)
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
        attempts, move = attempts_of(self.at(rows, x)), x - self.x[rows]
        if np.isnan(move).any():
            return cold(attempts)
        U, reach = self.U[rows], self.reach[rows]
        return FreshInterruptions(
            attempts, np.maximum(U + self.slope[rows] * np.clip(move, -reach, reach)[:, None, None], U / 2)
        )

    def _keep(self, rows: Array, x: Array, U: Array) -> None:
        U, move = U / np.exp(x)[:, None, None], x - self.x[rows]
        far = abs(move) > _AIM  # over less, rounding would make the slope
        self.slope[rows[far]] = (U[far] - self.U[rows[far]]) / move[far, None, None]
        self.x[rows], self.U[rows], self.reach[rows[far]] = x, U, abs(move[far])


def _from_neighbours(attempts: Attempts) -> FreshInterruptions:
    """A start for the points of a scan. If they are large, only some begin cold, and the rest from those."""
    count, _, m, _ = attempts.F.shape
    if count <= _FOLLOWERS or m < _LARGE:
        return FreshInterruptions(attempts)
    leaders = FreshInterruptions(attempts.take(slice(None, None, _FOLLOWERS)))
    leaders.settle(rough=True)
    nearest = np.minimum((np.arange(count) + _FOLLOWERS // 2) // _FOLLOWERS, len(leaders.U) - 1)
    return FreshInterruptions(attempts, leaders.U[nearest])


class _Ruled(LoadCurve):
    """Restart rules and priorities."""

    def bounded(self, rows: Array, x: Array) -> tuple[Array, Array]:
        excess, bound = np.empty((2, len(rows)))
        for part, load in loads(self.at(rows, x), bounded=True):
            excess[part], bound[part] = (
                _logarithm(load.effective),
                np.where(load.cut_short, np.nan, load.error),
            )
        return excess, bound

    def rough(self, rows: Array, x: Array) -> Array:
        return _logarithm(effective_loads(self.at(rows, x)))

    def aim(self, rows: Array, x: Array) -> Array:
        return _logarithm(edge_factor(self.queue.only(rows), np.exp(x)))


def curve_of(queue: Queue) -> LoadCurve:
    if queue.has_rules:
        return _Ruled(queue)
    return _PseudoLoad(queue) if 1 in (queue.arrivals.phases, len(queue.classes)) else _Fresh(queue)


def _logarithm(values: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.log(values)
