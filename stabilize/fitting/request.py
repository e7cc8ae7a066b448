"""What the user asks of a fit, checked before the log is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar

import numpy as np

from stabilize import disciplines, limits
from stabilize.disciplines import DISCIPLINES, Discipline
from stabilize.errors import StabilizeError, option, quoted, suggestion
from stabilize.files.logs.log import JobLog
from stabilize.files.models.fields import Context, Field
from stabilize.fitting.arrivals import Ties
from stabilize.fitting.phases import MOST_PHASES
from stabilize.fitting.server import POOLED, Server, takes_several
from stabilize.models.restart import OnPreemption
from stabilize.numerics.seeds import seed_from
from stabilize.reports.arguments import whole

Choice = TypeVar("Choice", bound=Enum)


# The disciplines with restarts whose order of service `replay.py` plays.
REPLAYED = (disciplines.LCFS_REPEAT, disciplines.PRIORITY)


@dataclass(frozen=True)
class Request:
    discipline: Discipline
    on_preemption: OnPreemption | None
    levels: dict[str, int]
    phases: int | None
    ties: Ties
    seed: int
    servers: int | None

    def server(self, log: JobLog) -> Server:
        """For the log's own classes, before they are split by width."""
        self._check_widths(log)
        return Server(self.discipline, self.on_preemption, self._levels_of(log), self.servers)

    def _check_widths(self, log: JobLog) -> None:
        if log.slots is not None and (widest := int(log.slots.max())) > (self.servers or 1):
            fault, least = f"is {self.servers}", widest
            if self.servers is None:
                fault, least = "is not given", max(widest, log.most_at_once() or 1)
            raise StabilizeError(
                f"{log.source}: a job holds {widest:,} servers at once, and {option('servers')} {fault}; "
                f"give the size of the pool, which the log shows to be {least:,} or more"
            )

    def _levels_of(self, log: JobLog) -> tuple[int, ...]:
        if not self.discipline.has_levels:
            return ()
        where, column = f"{log.source}: {option('priority')}", option("class_column", "--class")
        for name in self.levels:
            if name not in log.names:
                several = len(log.names) > 1
                remedy = suggestion(name, log.names) if several else f"name their column with {column}"
                raise StabilizeError(f"{where}: no job has the class {quoted(name)}; {remedy}")
        if missing := [name for name in log.names if name not in self.levels]:
            raise StabilizeError(
                f"{where}: no level for {', '.join(map(quoted, missing[:20]))}; give each class of {column} "
                "a level, with 1 served first"
            )
        return tuple(self.levels[name] for name in log.names)


def checked_request(
    discipline: str,
    on_preemption: str | None,
    priority: Mapping[str, Any] | None,
    phases: int | None,
    ties: str,
    seed: int | np.random.Generator,
    servers: int | None,
    has_slots: bool,
) -> Request:
    record = _discipline(discipline)
    return Request(
        record,
        _rule(on_preemption, record),
        _levels(priority, record),
        None if phases is None else whole(phases, option("phases"), 1, MOST_PHASES),
        _choice(ties, "ties", Ties),
        whole(seed_from(seed), option("seed"), 0, 2**64 - 1),
        _servers(servers, has_slots, record),
    )


def _discipline(name: str) -> Discipline:
    where = option("discipline")
    record = DISCIPLINES[Field(name, where, Context()).keyword(list(DISCIPLINES))]
    if record.follows_phases:
        raise StabilizeError(
            f"{where}: {record} needs phase-type sizes, and a fit keeps the log's own; use "
            f"{disciplines.LCFS_REPEAT}, under which jobs can start again or resume"
        )
    if record.restarts and record not in REPLAYED:
        raise StabilizeError(f"{where}: a log cannot be replayed under {record}; choose another")
    return record


def _rule(word: str | None, record: Discipline) -> OnPreemption | None:
    if word is None:
        return OnPreemption.IDENTICAL if record.restarts else None
    rule, where = _choice(word, "on_preemption", OnPreemption), option("on_preemption")
    if not record.restarts:
        others = " or ".join(name for name, each in DISCIPLINES.items() if each.restarts)
        raise StabilizeError(f"{where}: {record} loses no work; leave this out, or use {others}")
    if rule is OnPreemption.NEVER and not record.has_levels:
        raise StabilizeError(
            f"{where}: under {record} every arrival preempts; for jobs that are never preempted, use "
            f"{disciplines.LCFS} or {disciplines.PRIORITY}"
        )
    return rule


def _levels(priority: Mapping[str, Any] | None, record: Discipline) -> dict[str, int]:
    where = option("priority")
    if not isinstance(priority, Mapping | None):
        raise StabilizeError(f"{where}: {quoted(priority)} is not a mapping from each class to its level")
    if priority and not record.has_levels:
        raise StabilizeError(
            f"{where}: {record} has no levels; leave this out, or use {disciplines.PRIORITY}"
        )
    return {
        str(name): whole(level, f"{where} of {quoted(name)}", 1, limits.WHOLE_NUMBER)
        for name, level in (priority or {}).items()
    }


def _servers(servers: int | None, has_slots: bool, record: Discipline) -> int | None:
    if has_slots and not record.uses("slots"):
        raise StabilizeError(f"{option('slots')}: under {record} a job holds one server; use {POOLED}")
    if servers is None:
        return None
    count = whole(servers, option("servers"), 1, limits.WHOLE_NUMBER)
    if count > 1 and not takes_several(record):
        raise StabilizeError(
            f"{option('servers')}: {record} is defined for one server; for a pool use {POOLED}, of which "
            f"{disciplines.PRIORITY} can preempt jobs and start them again"
        )
    return count


def _choice(word: Any, argument: str, choices: type[Choice]) -> Choice:
    return choices(Field(word, option(argument), Context()).keyword([each.value for each in choices]))
