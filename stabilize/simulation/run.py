"""A whole run, kept as the sums of a few hundred pieces, so that memory does not grow with its length."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stabilize import disciplines
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.models.tree import TreeChain
from stabilize.numerics.dense import Array
from stabilize.simulation.engine import Engine, QueueEngine, String
from stabilize.simulation.foreground import Foreground
from stabilize.simulation.log import CROWD
from stabilize.simulation.nonpreemptive import NonPreemptive
from stabilize.simulation.preemptive import Preemptive
from stabilize.simulation.recovery import Recovery
from stabilize.simulation.restarting import Restarting
from stabilize.simulation.tree import Tree

ENGINES: dict[disciplines.Discipline, type[QueueEngine]] = {
    disciplines.LCFS_REPEAT: Restarting,
    disciplines.PRIORITY: Restarting,
    disciplines.LCFS_GPR: Preemptive,
    disciplines.LCFS_RESUME: Preemptive,
    disciplines.LCFS: NonPreemptive,
    disciplines.FCFS: NonPreemptive,
    disciplines.FCFS_LCFS: NonPreemptive,
    disciplines.FOREGROUND_BACKGROUND: Foreground,
}

_FEWEST, _MOST = 256, 512
_WARM_UP = 0.05


class Request(NamedTuple):
    """All that fixes a run, beside its model."""

    events: int  # the arrivals of the backlog aside
    seed: int
    backlog: int = 0


@dataclass(frozen=True)
class Pieces:
    sums: Array  # a row for each piece
    present: Array  # the number in the system at the end of each
    events: int
    backlogged: int = 0  # the pieces that ended before the queue had recovered from its backlog
    recovery_time: float = np.nan

    @property
    def leaves_backlog_behind(self) -> bool:
        """Whether half of the run, at least, is free of any backlog that it started from."""
        return self.backlogged <= len(self.sums) / 2

    @property
    def warm(self) -> int:
        """The first piece after the warm-up, which takes in the recovery unless that leaves too little."""
        recovered = self.backlogged + 1 if self.leaves_backlog_behind else 1
        return max(round(_WARM_UP * len(self.sums)), recovered)

    def segments(self, count: int, sums: Array | None = None) -> Array:
        """The sums, or other numbers with a row for each piece, over equal segments after the warm-up."""
        sums = (self.sums if sums is None else sums)[self.warm :]
        count = min(count, len(sums))
        return np.add.reduceat(sums, np.arange(count) * len(sums) // count)


def run(model: Model, request: Request, tally: Callable[[Array], Array], watched: String = ()) -> Pieces:
    """``tally`` turns a log into sums. The same seed gives the same logs, whatever is done with them."""
    events, seed, backlog = request
    engine, recovery = _engine(model, np.random.default_rng(seed), watched), None
    if backlog:
        assert isinstance(model, Queue) and isinstance(engine, QueueEngine)
        engine.supply.start_with(backlog)
        recovery = Recovery(model)
    # Pieces start short and double, since a run may fill the memory it is allowed long before its end.
    size = events // _FEWEST
    while size > _first_size(model):
        size //= 2
    size |= 1  # were it even, the path of a queue would show even numbers only
    sums: list[Array] = []
    present: list[int] = []
    done, count, backlogged = -backlog, 0, 0
    with np.errstate(over="ignore"):
        while done < events and count < CROWD:
            piece, start = np.zeros(()), max(done, 0)
            stop = start + size if start + 2 * size <= events else events
            while done < stop and count < CROWD:
                log, made, count = engine.advance(stop - done)
                piece, done = piece + tally(log), done + made
                if recovery:
                    recovery.watch(log)
            sums.append(piece)
            present.append(count)
            if recovery and np.isnan(recovery.time):
                backlogged += 1
            if len(sums) == _MOST:
                sums = [a + b for a, b in zip(sums[::2], sums[1::2], strict=True)]
                present, size, backlogged = present[1::2], 2 * size + 1, backlogged // 2
    return Pieces(np.array(sums), np.array(present), done, backlogged, recovery.time if recovery else np.nan)


def _first_size(model: Model) -> int:
    """The most events with which a run is sure to have the fewest pieces before it is crowded."""
    growth = max(map(len, model.words + model.root_words)) if isinstance(model, TreeChain) else 1
    return CROWD // (_FEWEST * growth) + 1


def _engine(model: Model, rng: np.random.Generator, watched: String) -> Engine:
    if isinstance(model, TreeChain):
        return Tree(model, rng)
    assert isinstance(model, Queue)
    engine = Restarting if model.is_pool()[0] else ENGINES[model.discipline]
    return engine(model, rng, watched)
