"""The keys of a class that say what a preemption does to its jobs."""

from collections.abc import Mapping

import numpy as np

from stabilize import limits
from stabilize.disciplines import Discipline
from stabilize.files.matlab.typed import is_matrix_text
from stabilize.files.models.fields import Field, Table
from stabilize.models.restart import OnPreemption, Restart
from stabilize.numerics.dense import Array

_RULES = ("restart_cost", "checkpoint", "max_attempts", "min_runtime")
_REPEATS = (OnPreemption.FRESH, OnPreemption.IDENTICAL)
# The rules that go with some values of `on_preemption` only.
_NEEDS = {"checkpoint": (OnPreemption.IDENTICAL,), "max_attempts": _REPEATS, "min_runtime": _REPEATS}


def read_restarts(classes: list[Table], discipline: Discipline) -> tuple[Restart, ...]:
    if not discipline.has_levels:
        return tuple(_restart(table, discipline, OnPreemption.FRESH, None) for table in classes)
    levels = [table["priority"].whole(1) for table in classes]
    top = np.min(np.broadcast_arrays(*levels), axis=0)
    for table, level in zip(classes, levels, strict=True):
        if "on_preemption" not in table:
            table.owner.require(
                level == top,
                "`on_preemption` is missing, and a higher class can preempt this one; say whether a job "
                'starts again with its own size ("repeat-identical") or a fresh one ("repeat"), or goes on '
                '("resume")',
            )
    return tuple(
        _restart(table, discipline, OnPreemption.RESUME, level)
        for table, level in zip(classes, levels, strict=True)
    )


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
    field = table.get("on_preemption", usual.value)
    if not names_a_rule(field):
        field.refuse(
            f'a matrix needs the discipline lcfs-gpr; under {discipline} name a rule, such as "repeat"'
        )
    again = OnPreemption(field.keyword([choice.value for choice in OnPreemption]))
    given = {key: table[key] for key in _RULES if key in table and discipline.uses(key)}
    for key, needs in _NEEDS.items():
        if key in given and again not in needs:
            choices = " or ".join(f'"{choice.value}"' for choice in needs)
            given[key].refuse(
                f'does not apply with "{again.value}"; set on_preemption = {choices}, or remove it'
            )
    every = save = None
    if "checkpoint" in given:
        if not isinstance(given["checkpoint"].value, Mapping):
            given["checkpoint"].refuse("write a table such as { every = 10, cost = 0.5 }")
        checkpoint = given["checkpoint"].table("every", "cost")
        every, save = checkpoint["every"].positive(), _time(checkpoint["cost"])
    cap = given["max_attempts"].whole(1, limits.ATTEMPTS) if "max_attempts" in given else None
    return Restart(
        again, _time(given.get("restart_cost")), every, save, cap, _time(given.get("min_runtime")), priority
    )


def _time(field: Field | None) -> Array | None:
    if field is None:
        return None
    values = field.number()
    return field.expect(values, values >= 0, "a time cannot be negative")
