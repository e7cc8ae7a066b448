"""How the jobs of a log are served."""

from dataclasses import dataclass, replace

import numpy as np

from stabilize.disciplines import DISCIPLINES, Discipline
from stabilize.models.restart import OnPreemption
from stabilize.numerics.dense import Array

# For messages: the disciplines with a rule for jobs that hold several servers.
POOLED = " or ".join(name for name, each in DISCIPLINES.items() if each.uses("slots"))


def takes_several(discipline: Discipline) -> bool:
    """Whether it is defined on several servers."""
    return discipline.conserves_work or discipline.uses("slots")


@dataclass(frozen=True)
class Server:
    """One server or a pool of them, with what it knows of each class."""

    discipline: Discipline
    on_preemption: OnPreemption | None  # None if the discipline has no such choice
    levels: tuple[int, ...] = ()  # the priority of each class, if the discipline has them
    stated: int | None = None  # the number of servers, if the user gave one
    slots: tuple[int, ...] = ()  # the servers that a job of each class holds, if any holds several

    @property
    def count(self) -> int:
        return self.stated or 1

    @property
    def is_sized(self) -> bool:
        """Whether the model has the parameter `servers`."""
        return self.stated is not None and takes_several(self.discipline)

    @property
    def loses_work(self) -> bool:
        restarts = self.on_preemption in (OnPreemption.IDENTICAL, OnPreemption.FRESH)
        return restarts and len(set(self.levels)) != 1

    @property
    def draws_afresh(self) -> bool:
        return self.loses_work and self.on_preemption is OnPreemption.FRESH

    @property
    def load_decides(self) -> bool:
        """Whether no work is lost, and no server stands idle while a wide job waits for more."""
        return not (self.loses_work or self.slots)

    def has_formula(self, phases: int) -> bool:
        """Lost work has one on a single server. With several arrival phases, only at the lowest level."""
        bursty_middle_level = phases > 1 and len(set(self.levels)) > 2
        return self.load_decides or (self.count == 1 and not bursty_middle_level)

    def slots_of(self, classes: Array) -> Array:
        return np.array(self.slots)[classes] if self.slots else np.ones(len(classes), np.int64)

    def ranks_of(self, classes: Array) -> Array:
        """The level of each job, counted from 0 over the levels that these jobs have."""
        if not self.levels:
            return np.zeros(len(classes), np.int64)
        return np.unique(np.array(self.levels)[classes], return_inverse=True)[1]

    def with_classes(self, origins: Array) -> "Server":
        """For new classes, each of which is served as one of the present ones."""
        return replace(
            self,
            levels=self.levels and tuple(self.levels[k] for k in origins),
            slots=self.slots and tuple(self.slots[k] for k in origins),
        )
