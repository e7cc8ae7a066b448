"""The effective load: the one figure that both disciplines are decided by."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stabilize.effective_load.rules import Job
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import PerModel

OVERFLOW = 1e100  # a figure past this is reported as infinite
_LEVELS = 4  # of quadrature, at most
_AGREEMENT = 1e-10  # between two levels of quadrature


@dataclass(frozen=True, eq=False)
class Load(PerModel):
    """Each figure is below 1 exactly when the queue is stable."""

    effective: Array  # (n,), smooth however stiff the arrivals are
    intensity: Array  # (n,), the one that is reported
    error: Array  # (n,), relative, of the effective load; NaN if it could not be computed
    cut_short: Array  # (n,), whether it is only a lower bound, as a tail is all but too heavy
    endless: Array  # (n, K), the classes whose time on the server has no mean
    reached: Array  # (n, K), under priority, the effective load down to each class's level
    U: Array  # (n, m, m), from which a nearby queue can start


def refined(at_level: Callable[[int, Load | None], tuple[Load, Sequence[Job]]]) -> Load:
    """Raise the level of quadrature until two agree. Their difference adds to the error.

    ``at_level`` takes a level and the load at the one before, and gives the load and its jobs.
    """
    load, jobs = at_level(0, None)
    if all(job.is_exact for job in jobs):
        return load
    for level in range(1, _LEVELS):
        rough = load
        load, _ = at_level(level, rough)
        with np.errstate(all="ignore"):
            change = np.where(load.effective < OVERFLOW, abs(np.log(load.effective / rough.effective)), 0)
        if not (change > _AGREEMENT + load.error).any():
            break
    return replace(load, error=load.error + change)


def overflowed(figure: Array, endless: Array) -> Array:
    """(n,): the figure, made infinite where it is too large to report or some class's time has no mean."""
    return np.where(endless.any(axis=1) | (figure > OVERFLOW), np.inf, figure)


def cut_short(jobs: Sequence[Job]) -> Array:
    """(n,): whether the quadrature of any job left out a tail that counts."""
    found = np.zeros(len(jobs[0].endless), bool)
    for job in jobs:
        if job.sizes is not None:
            found |= job.sizes.cut_short
    return found
