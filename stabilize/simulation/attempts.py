"""One job under interruptions: how long an attempt needs, and what a preemption leaves of it.

An attempt is a set-up, unless it is the first, and then the work that is left, with its saves.
"""

from typing import Any

import numpy as np

from stabilize.models.restart import TIE, Restart, saves
from stabilize.numerics.dense import Array
from stabilize.numerics.jit import helper

# A class's `Restart`. `every` is 0 without checkpoints, and `never` is a protection without end.
RULE = np.dtype(
    [
        ("fresh", "?"),
        ("resumes", "?"),
        *((name, "f8") for name in ("cost", "every", "save", "max_attempts", "min_runtime")),
    ],
    align=True,
)
# `size` shrinks under `resume`. `saved` counts finished saves, so that rounding does not pile up.
PROGRESS = [("attempts", "i8"), ("size", "f8"), ("saved", "f8")]

Row = Any  # of an array of records

_MOST_SAVES = 1e300  # a draw from a very heavy tail may be infinite
_saves = helper(saves)


def rule_of(restart: Restart) -> tuple[float, ...]:
    """A row of `RULE`."""

    def number(values: Array | None, absent: float = 0.0) -> float:
        return absent if values is None else float(values[0])

    return (
        restart.draws_afresh,
        restart.resumes,
        number(restart.cost),
        number(restart.every),
        number(restart.save),
        number(restart.max_attempts, np.inf),
        np.inf if restart.never else number(restart.min_runtime),
    )


@helper
def _setup(job: Row, rule: Row) -> float:
    return rule["cost"] if job["attempts"] > 1 else 0.0


@helper
def _saves_left(job: Row, rule: Row) -> float:
    if rule["every"] == 0:
        return 0.0
    return min(_saves(job["size"], rule["every"]), _MOST_SAVES) - job["saved"]


@helper
def overhead(job: Row, rule: Row) -> float:
    """The time that the current attempt gives to set-up and saves, if it is not preempted."""
    return _setup(job, rule) + _saves_left(job, rule) * rule["save"]


@helper
def begin(job: Row, rule: Row) -> tuple[float, float]:
    """Start an attempt. The time that it needs, and the time for which it cannot be preempted."""
    job["attempts"] += 1
    needed = job["size"] - job["saved"] * rule["every"] + overhead(job, rule)
    return needed, needed if needed * (1 - TIE) <= rule["min_runtime"] else rule["min_runtime"]


@helper
def is_last(job: Row, rule: Row) -> bool:
    """Whether a preemption of the current attempt discards the job."""
    return job["attempts"] >= rule["max_attempts"]


@helper
def interrupt(job: Row, rule: Row, elapsed: float) -> float:
    """Preempt an attempt that has run for so long. The time that turns out to have been wasted."""
    setup = _setup(job, rule)
    if is_last(job, rule):
        return elapsed + job["saved"] * rule["every"]
    if rule["resumes"]:
        job["size"] -= max(elapsed - setup, 0.0)
        return min(elapsed, setup)
    if rule["every"] == 0:
        return elapsed
    stretches = np.floor((elapsed * (1 + TIE) - setup) / (rule["every"] + rule["save"]))
    saved = min(max(stretches, 0.0), _saves_left(job, rule))
    job["saved"] += saved
    return max(elapsed - saved * rule["every"], 0.0)
