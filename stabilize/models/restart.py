"""What a preemption does to the jobs of one class."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import PerModel

# Times that differ by less than this share of a job's size count as equal, so that a job of 1.1 is eleven
# stretches of 0.1, and one that ends with its protected time is not preempted by rounding.
TIE = 1e-12


class OnPreemption(Enum):
    """How a preempted job goes on."""

    FRESH = "repeat"
    IDENTICAL = "repeat-identical"
    RESUME = "resume"
    NEVER = "never"  # under `priority`, a job that has started is not preempted


@dataclass(frozen=True, eq=False)
class Restart(PerModel):
    """Each array has shape (n,), and is None where the model leaves that key out.

    An *attempt* runs from when a job gets the server until it finishes or is preempted.
    """

    on_preemption: OnPreemption
    cost: Array | None = None  # set-up at the start of every attempt but the first; lost if preempted
    every: Array | None = None  # the useful work between checkpoints
    save: Array | None = None  # the time that one takes; none is made when no work is left
    max_attempts: Array | None = None  # the job is discarded at this preemption
    min_runtime: Array | None = None  # the start of each attempt, set-up included, that cannot be preempted
    priority: Array | None = None  # 1 is served first

    @property
    def draws_afresh(self) -> bool:
        return self.on_preemption is OnPreemption.FRESH

    @property
    def keeps_size(self) -> bool:
        return self.on_preemption is OnPreemption.IDENTICAL

    @property
    def resumes(self) -> bool:
        """Whether no work is ever thrown away, which also holds of a job that is never preempted."""
        return self.on_preemption in (OnPreemption.RESUME, OnPreemption.NEVER)

    @property
    def never(self) -> bool:
        return self.on_preemption is OnPreemption.NEVER

    def loses_work(self) -> Array | bool:
        """(n,) or one for all: whether a preemption costs the job any time on the server."""
        return not self.resumes or (self.cost is not None and self.cost > 0)

    @property
    def is_plain(self) -> bool:
        """Whether a job starts afresh and that is all, as in the papers."""
        return self.draws_afresh and next(self.arrays(), None) is None


def saves(size: Array, every: Array) -> Array:
    """How many checkpoints a job of this size makes."""
    return np.maximum(np.ceil(size / every * (1 - TIE)) - 1, 0)
