"""What the user asks of a fit, checked before the log is read."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar

from stabilize import disciplines, limits
from stabilize.disciplines import DISCIPLINES, Discipline
from stabilize.errors import StabilizeError, quoted, suggestion
from stabilize.files.logs.log import JobLog
from stabilize.files.models.fields import Context, Field
from stabilize.fitting.arrivals import Ties
from stabilize.fitting.phases import MOST_PHASES
from stabilize.models.restart import OnPreemption
from stabilize.reports.arguments import whole

Choice = TypeVar("Choice", bound=Enum)


# The disciplines with restarts whose order of service `replay.py` plays.
REPLAYED = (disciplines.LCFS_REPEAT, disciplines.PRIORITY)


@dataclass(frozen=True)
class Server:
    """How the jobs of a log are served."""

    discipline: Discipline
    on_preemption: OnPreemption | None  # None if the discipline has no such choice
    levels: tuple[int, ...] = ()  # the priority of each class, if the discipline has them

    @property
    def loses_work(self) -> bool:
        return self.on_preemption not in (None, OnPreemption.RESUME) and len(set(self.levels)) != 1

    def has_formula(self, phases: int) -> bool:
        """With more than one arrival phase, only the lowest level may lose work."""
        return not (self.loses_work and phases > 1 and len(set(self.levels)) > 2)


@dataclass(frozen=True)
class Request:
    discipline: Discipline
    on_preemption: OnPreemption | None
    levels: dict[str, int]
    phases: int | None
    ties: Ties
    seed: int

    def server(self, log: JobLog) -> Server:
        if not self.discipline.has_levels:
            return Server(self.discipline, self.on_preemption)
        for name in self.levels:
            if name not in log.names:
                remedy = (
                    suggestion(name, log.names) if len(log.names) > 1 else "name their column with --class"
                )
                raise StabilizeError(
                    f"{log.source}: --priority: no job has the class {quoted(name)}; {remedy}"
                )
        if missing := [name for name in log.names if name not in self.levels]:
            raise StabilizeError(
                f"{log.source}: --priority: no level for {', '.join(map(quoted, missing[:20]))}; give each "
                "class of --class one, as CLASS=LEVEL, with 1 served first"
            )
        return Server(self.discipline, self.on_preemption, tuple(self.levels[name] for name in log.names))


def checked_request(
    discipline: str,
    on_preemption: str | None,
    priority: Mapping[str, Any] | None,
    phases: int | None,
    ties: str,
    seed: int,
) -> Request:
    record = DISCIPLINES[Field(discipline, "--discipline", Context()).keyword(list(DISCIPLINES))]
    if record.follows_phases:
        raise StabilizeError(
            f"--discipline: {record} needs phase-type sizes, and a fit keeps the log's own; use "
            f"{disciplines.LCFS_REPEAT}, under which jobs can start again or resume"
        )
    if record.restarts and record not in REPLAYED:
        raise StabilizeError(f"--discipline: a log cannot be replayed under {record}; choose another")
    again = (
        OnPreemption.IDENTICAL
        if on_preemption is None
        else _choice(on_preemption, "--on-preemption", OnPreemption)
    )
    if on_preemption is not None and not record.restarts:
        others = " or ".join(name for name, each in DISCIPLINES.items() if each.restarts)
        raise StabilizeError(f"--on-preemption: {record} loses no work; leave this out, or use {others}")
    if not isinstance(priority, Mapping | None):
        raise StabilizeError(f"priority: {quoted(priority)} is not a mapping from each class to its level")
    if priority and not record.has_levels:
        raise StabilizeError(
            f"--priority: {record} has no levels; leave this out, or use {disciplines.PRIORITY}"
        )
    levels = {
        str(name): whole(level, f"--priority of {quoted(name)}", 1, limits.WHOLE_NUMBER)
        for name, level in (priority or {}).items()
    }
    return Request(
        record,
        again if record.restarts else None,
        levels,
        None if phases is None else whole(phases, "--phases", 1, MOST_PHASES),
        _choice(ties, "--ties", Ties),
        whole(seed, "--seed", 0, 2**64 - 1),
    )


def _choice(word: Any, option: str, choices: type[Choice]) -> Choice:
    return choices(Field(word, option, Context()).keyword([each.value for each in choices]))
