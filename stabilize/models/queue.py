"""A multi-class queue: arrivals, a service law for each class, and a discipline."""

from dataclasses import dataclass

import numpy as np

from stabilize.disciplines import Discipline
from stabilize.display import Grid
from stabilize.laws.law import Law, PhaseForm
from stabilize.models.arrivals import Arrivals
from stabilize.models.document import Document, of_first_model, restart_keys
from stabilize.models.expression import CONSTANTS, Expression
from stabilize.models.model import Model
from stabilize.models.restart import OnPreemption, Restart
from stabilize.models.summary import arrivals_text, law_text, span, value_text
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.per_model import PerModel, is_shared

# Who is preempted within a level of a pool: the attempt that began last, which is the default, or any.
VICTIMS = ("youngest", "random")


@dataclass(frozen=True, eq=False)
class Reclaim(PerModel):
    """Each server that is up is taken away at this rate, which may be 0, and comes back after a downtime."""

    rate: Array  # (n,)
    downtime: Law  # a fixed one may be 0

    def availability(self) -> Array:
        """(n,): the share of the time for which a server is up."""
        return 1 / (1 + self.rate * self.downtime.mean)

    def as_table(self) -> Document:
        """The `reclaim` of the first model."""
        listed = self.downtime.listed()
        is_fixed = listed is not None and listed[0].shape[1] == 1
        downtime = self.downtime.mean[0] if is_fixed else self.downtime.as_table(False)
        return {"rate": self.rate[0], "downtime": downtime}


@dataclass(frozen=True, eq=False)
class Preemption(PerModel):
    """What a preempted service does under LCFS-GPR."""

    kind: str  # "resume", "repeat" or "matrix"
    Q: Array | None = None  # (n, p, p)

    def matrix(self, law: PhaseForm) -> Array:
        """(n, p, p): the phase in which a service goes on, given the phase in which it was preempted."""
        if self.Q is not None:
            return self.Q
        rows = np.eye(law.alpha.shape[1]) if self.kind == "resume" else law.alpha[:, None, :]
        return np.broadcast_to(rows, law.T.shape)


@dataclass(frozen=True, eq=False)
class PriorityIndex(PerModel):
    """The foreground-background priority index, as a function of the service x that a job has had."""

    expression: Expression
    names: tuple[str, ...]  # the parameters in it
    values: Array  # (n, len(names))

    def __call__(self, x: Array | float, row: int | slice = 0) -> Array:
        """The index at x for one model; for a slice of models, x has a row for each."""
        values = self.values[row]
        columns = values.T[..., None] if isinstance(row, slice) else values
        known = {**dict(zip(self.names, columns, strict=True)), "x": np.asarray(x, float)}
        return self.expression.evaluate(known.__getitem__) + np.zeros(np.shape(x))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Queue(Model):
    _noun = "queue"

    discipline: Discipline
    discrete: bool
    classes: tuple[str, ...]
    arrivals: Arrivals
    services: tuple[Law, ...]
    preemptions: tuple[Preemption, ...]  # a class each under lcfs-gpr, and empty otherwise
    restarts: tuple[Restart, ...]  # a class each if the discipline restarts
    priority_indices: tuple[PriorityIndex, ...]  # a class each under foreground-background
    servers: Array  # (n,)
    threshold: Array | None  # (n,), N of fcfs-lcfs
    buffer: Array | None  # (n,), waiting places; None if unlimited
    slots: Array  # (n, K), the servers that a job of each class holds at once
    victim: str  # one of `VICTIMS`
    reclaim: Reclaim | None

    def is_pool(self) -> Array:
        """(n,): whether it has reclaims, jobs of several slots, or priorities on several servers.

        Then no formula for one server holds, and the load need not decide. Several servers under a
        discipline that conserves work are no pool in this sense.
        """
        shared_by_levels = self.discipline.has_levels & (self.servers > 1)
        slots = self.slots[:1] if is_shared(self.slots) else self.slots
        return shared_by_levels | (slots > 1).any(axis=1) | (self.reclaim is not None)

    def has_lossy_middle(self) -> Array:
        """(n,): whether a level between the top and the last loses work, under Markovian arrivals."""
        if not self.discipline.has_levels or self.arrivals.phases == 1:
            return np.zeros(len(self), bool)
        levels = np.where(self.arrivals.rates > 0, self.levels(), np.nan)
        top, last = np.fmin.reduce(levels, axis=1), np.fmax.reduce(levels, axis=1)
        lossy = np.zeros(len(self), bool)
        for level, restart in zip(levels.T, self.restarts, strict=True):
            lossy |= (top < level) & (level < last) & restart.loses_work()
        return lossy & (np.count_nonzero(self.arrivals.theta, axis=1) > 1)

    def needs_pool_route(self) -> Array:
        """(n,): whether the verdict and the headroom come from `stabilize.pools`, and so may be simulated."""
        return self.is_pool() | self.has_lossy_middle()

    def levels(self) -> Array:
        """(n, K): the `priority` of each class, or 1 where the discipline has no levels."""
        if not self.discipline.has_levels:
            return np.ones(self.slots.shape, np.int64)
        return np.column_stack([np.asarray(restart.priority) for restart in self.restarts])

    @property
    def conserves_work(self) -> bool:
        """Whether the load decides every model: no work is lost, and no server idles while a job waits."""
        return self.discipline.conserves_work and not self.is_pool().any()

    @property
    def has_rules(self) -> bool:
        """Whether it has priorities, reclaims, or any restart but the papers' fresh one."""
        return self.reclaim is not None or not all(restart.is_plain for restart in self.restarts)

    def load(self) -> Array:
        """(n,): ρ, the work that arrives per unit of time and per server, restarts not counted.

        A job's work is its size times its slots.
        """
        total = np.zeros(len(self))
        for k, service in enumerate(self.services):
            rate = self.arrivals.rates[:, k]
            total += rate * np.where(rate > 0, service.mean, 0) * self.slots[:, k]
        return total / self.servers

    def load_error(self) -> Array:
        """(n,): the relative error of ρ, which near ρ = 1 is also its absolute error."""
        rates = EPS * (4 * self.arrivals.phases + len(self.arrivals.batches) + len(self.classes))
        return rates + np.max([np.broadcast_to(law.mean_error(), len(self)) for law in self.services], axis=0)

    def fcfs_limit(self) -> float:
        """Without preemption: the most who may wait with the oldest served first, in the first model."""
        return (self.discipline.threshold or np.inf) if self.threshold is None else int(self.threshold[0])

    def _keys(self) -> Document:
        keys: Document = {"name": self.name} | ({"time": "discrete"} if self.discrete else {})
        keys |= {"discipline": self.discipline.name, **of_first_model(self._counts())}
        if self.victim != VICTIMS[0]:
            keys["victim"] = self.victim
        if self.reclaim is not None:
            keys["reclaim"] = self.reclaim.as_table()
        tables = [{"service": law.as_table(self.discrete)} for law in self.services]
        for table, slots in zip(tables, self.slots[0], strict=True):
            table |= {"slots": slots} if slots > 1 else {}
        for table, choice in zip(tables, self.preemptions, strict=False):
            table["on_preemption"] = choice.kind if choice.Q is None else choice.Q[0]
        for table, restart, level in zip(tables, self.restarts, self.levels()[0], strict=False):
            table |= {"on_preemption": restart.on_preemption.value, **of_first_model(restart_keys(restart))}
            is_top = self.discipline.has_levels and level == self.levels()[0].min()
            if is_top and self.reclaim is None and restart.on_preemption is OnPreemption.RESUME:
                del table["on_preemption"]  # which is what a class that nothing preempts has anyway
        for table, index in zip(tables, self.priority_indices, strict=False):
            table["priority_index"] = index.expression.text
            for name, value in zip(index.names, index.values[0], strict=True):
                if CONSTANTS.get(name) != value:
                    keys.setdefault("parameters", {})[name] = value
        batches = [
            {"classes": [self.classes[k] for k in batch], "D": D}
            for batch, D in zip(self.arrivals.batches, self.arrivals.D[0], strict=True)
        ]
        keys["arrivals"] = {"D0": self.arrivals.D0[0], "batches": batches}
        return keys | {"classes": dict(zip(self.classes, tables, strict=True))}

    def _counts(self) -> Document:
        """The keys that count servers or places, unless they are left at their defaults."""
        servers = self.servers if (self.servers > 1).any() else None
        counts = {"threshold": self.threshold, "servers": servers, "buffer": self.buffer}
        return {key: values for key, values in counts.items() if values is not None}

    def _grids(self) -> list[Grid]:
        facts = {"time": "discrete" if self.discrete else "continuous", "discipline": self.discipline.name}
        facts |= {key: span(values) for key, values in self._counts().items()}
        if self.discipline.has_levels and (self.servers > 1).any():
            facts["victim"] = self.victim
        if self.reclaim is not None:
            rate, downtime = span(self.reclaim.rate), span(self.reclaim.downtime.mean)
            facts["reclaim"] = f"rate {rate}, mean downtime {downtime}"
        facts |= {"arrivals": arrivals_text(self.arrivals, self.discrete), "load": span(self.load())}
        types = self.template.service_types() if self.template else [None] * len(self.classes)
        classes = [
            (name, span(self.arrivals.rates[:, k]), law_text(law, types[k], self.discrete), span(law.mean))
            for k, (name, law) in enumerate(zip(self.classes, self.services, strict=True))
        ]
        return [Grid(list(facts.items())), Grid(classes, ("class", "rate", "service", "mean")), self._rules()]

    def _rules(self) -> Grid:
        """A column for each key that some class has."""
        classes = [
            {"on_preemption": each.on_preemption.value, **restart_keys(each)} for each in self.restarts
        ]
        classes += [{"on_preemption": each.kind} for each in self.preemptions]
        classes += [{"priority_index": each.expression.text} for each in self.priority_indices]
        if (self.slots > 1).any():
            others = classes or [{} for _ in self.classes]
            classes = [each | {"slots": slots} for each, slots in zip(others, self.slots.T, strict=True)]
        keys = [key for key, _ in self.discipline.class_keys if any(key in each for each in classes)]
        rows = [
            (name, *(value_text(each.get(key, "-")) for key in keys))
            for name, each in zip(self.classes, classes, strict=False)
        ]
        return Grid(rows, ("class", *keys))
