"""The keys of a class that say what a preemption does to its jobs."""

from collections.abc import Mapping

import numpy as np

from stabilize import limits
from stabilize.disciplines import Discipline
from stabilize.files.matlab.typed import is_matrix_text
from stabilize.files.models.fields import Field, Table, fold
from stabilize.models.restart import OnPreemption, Restart
from stabilize.numerics.dense import Array

_RULES = ("restart_cost", "checkpoint", "max_attempts", "min_runtime")
_REPEATS = (OnPreemption.FRESH, OnPreemption.IDENTICAL)
# The rules that go with some values of `on_preemption` only.
_NEEDS = {"checkpoint": (OnPreemption.IDENTICAL,), "max_attempts": _REPEATS, "min_runtime": _REPEATS}
_CHOICES = (
    'say whether a job starts again with its own size ("repeat-identical") or a fresh one ("repeat"), or '
    'goes on ("resume")'
)


def read_restarts(classes: list[Table], discipline: Discipline, *, reclaimed: bool) -> tuple[Restart, ...]:
    """``reclaimed`` says that the model has `reclaim`, which preempts every class."""
    for table in classes if reclaimed else ():
        _check_reclaimed(table, discipline)
    if not discipline.has_levels:
        return tuple(_restart(table, discipline, OnPreemption.FRESH, None) for table in classes)
    levels = [table["priority"].whole(1) for table in classes]
    top = np.min(np.broadcast_arrays(*levels), axis=0)
    for table, level in zip(classes, levels, strict=True):
        if "on_preemption" not in table:
            table.owner.require(
                level == top,
                f"`on_preemption` is missing, and a higher class can preempt this one; {_CHOICES}, or is "
                'not preempted once it has started ("never")',
            )
    if not reclaimed:
        _warn_of_idle_rules(classes, levels)
    return tuple(
        _restart(table, discipline, OnPreemption.RESUME, level)
        for table, level in zip(classes, levels, strict=True)
    )


def _check_reclaimed(table: Table, discipline: Discipline) -> None:
    if "on_preemption" not in table:
        table.owner.refuse(f"`on_preemption` is missing, and `reclaim` preempts every class; {_CHOICES}")
    if _says_never(table["on_preemption"]):
        protection = (
            ". To shield it from higher classes alone, add a `min_runtime` longer than any job"
            if discipline.has_levels
            else ""
        )
        table["on_preemption"].refuse(f"`reclaim` preempts every job, this one too; {_CHOICES}{protection}")


def _warn_of_idle_rules(classes: list[Table], levels: list[Array]) -> None:
    """A restart rule on the top level suggests that the levels were numbered the other way round."""
    if any(
        isinstance(table["priority"].value, str) or len(n) > 1
        for table, n in zip(classes, levels, strict=True)
    ):
        return  # other values of the parameters may put another class on top
    top, last = np.min(levels), np.max(levels)
    for table, level in zip(classes, levels, strict=True):
        if level == top < last and "on_preemption" in table and not _says_never(table["on_preemption"]):
            table["on_preemption"].note(
                "nothing preempts this class: the smallest `priority` is served first, and this class "
                f"has {top}. If the larger number is meant to win, number the classes the other way round"
            )


def _says_never(field: Field) -> bool:
    if isinstance(field.value, bool | np.bool_):
        return not field.value
    return isinstance(field.value, str) and fold(field.value) in ("never", "false")


def check_setting(model: Table, discipline: Discipline, discrete: bool, buffered: bool) -> None:
    """For a queue with priorities, or with any rule but the plain restart."""
    plain = 'on_preemption = "repeat" alone'
    subject = "priorities" if discipline.has_levels else f"restart rules other than {plain}"
    if discrete:
        model["time"].refuse(
            f"{subject} need continuous time; use that, or lcfs-gpr, or lcfs-repeat with {plain}"
        )
    if buffered:
        model["buffer"].refuse(
            f"{subject} need an unlimited buffer; remove it, or use lcfs-repeat with {plain}"
        )


def names_a_rule(field: Field) -> bool:
    """Whether `on_preemption` is a word, and not a matrix."""
    text = field.value
    return isinstance(text, str) and text.strip()[:1].isalpha() and not is_matrix_text(text)


def _restart(table: Table, discipline: Discipline, usual: OnPreemption, priority: Array | None) -> Restart:
    again = _rule(table.get("on_preemption", usual.value), discipline)
    given = {key: table[key] for key in _RULES if key in table and discipline.uses(key)}
    for key, needs in _NEEDS.items():
        if key in given and again not in needs:
            choices = " or ".join(f'"{choice.value}"' for choice in needs)
            given[key].refuse(
                f'does not apply with "{again.value}"; set on_preemption = {choices}, or remove it'
            )
    if again is OnPreemption.NEVER and "restart_cost" in given:
        given["restart_cost"].refuse('does not apply with "never", as such a job has one attempt; remove it')
    every = save = None
    if "checkpoint" in given:
        if not isinstance(given["checkpoint"].value, Mapping):
            given["checkpoint"].refuse("write a table such as { every = 10, cost = 0.5 }")
        checkpoint = given["checkpoint"].table("every", "cost")
        every, save = checkpoint["every"].positive(), read_time(checkpoint["cost"])
    cap = given["max_attempts"].whole(1, limits.ATTEMPTS) if "max_attempts" in given else None
    cost, protected = (read_time(given[k]) if k in given else None for k in ("restart_cost", "min_runtime"))
    return Restart(again, cost, every, save, cap, protected, priority)


def _rule(field: Field, discipline: Discipline) -> OnPreemption:
    if _says_never(field):
        if not discipline.has_levels:
            field.refuse(
                f'"never" needs the discipline priority; for newest first with no preemption use lcfs, and '
                f"under {discipline} {_CHOICES}"
            )
        return OnPreemption.NEVER
    if isinstance(field.value, bool | np.bool_):
        field.refuse(f"true does not say what a preemption does; {_CHOICES}")
    if not names_a_rule(field):
        field.refuse(
            f'a matrix needs the discipline lcfs-gpr; under {discipline} name a rule, such as "repeat"'
        )
    choices = [each for each in OnPreemption if discipline.has_levels or each is not OnPreemption.NEVER]
    return OnPreemption(field.keyword([choice.value for choice in choices]))


def read_time(field: Field) -> Array:
    values = field.number()
    return field.expect(values, values >= 0, "a time cannot be negative")
