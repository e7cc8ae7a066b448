"""A job with checkpoints whose stretches are not alike, as under a cap or a protected time.

Let r be the saves still to make, L = every + save, c the set-up, and k the saves that fit in the protected
part of a later attempt. Run(r) is the outcome from the start of a stretch in mid-attempt, and Start(r) that
from the start of a later attempt. With a prime for one attempt fewer, and for r > k,

    Run(r)   = step(L):             then Run(r - 1),      or else Start′(r)
    Start(r) = step(c + (k + 1)L):  then Run(r - k - 1),  or else Start′(r - k).

For r ≤ k all the saves are safe, and only the last stretch can be lost. The recursion is the same for every
r > k, so a window of it is a linear map, which is raised to a power.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stabilize.effective_load.steps import Columns, Step, repeated
from stabilize.errors import ModelError
from stabilize.numerics.dense import Array

_MOST_ORDER = 1200  # of the window's map

Outcomes = list[Array]  # by the number of attempts that are left after this one; just one without a cap


class Plan(NamedTuple):
    """What the models of one group share, and how to make their steps from lengths of shape (n, s)."""

    columns: Columns
    attempts: int  # 0 without a cap
    safe_first: int  # k for the first attempt, which has no set-up
    safe_later: int
    running: Callable[[Array], Step]
    starting: Callable[[Array], Step]


def window_order(attempts: Array | int, safe: Array | int, m: int) -> int:
    order = int(np.max(2 * (safe + 1) * np.maximum(attempts, 1) * m))
    if order > _MOST_ORDER:
        raise ModelError(
            "checkpoint: with so many attempts, phases, or saves within `min_runtime`, the job has too many "
            "states to solve; lower `max_attempts` or leave it out, raise `every`, or use `simulate`"
        )
    return order


def with_checkpoints(
    plan: Plan, saves: Array, rest: Array, size: Array, stretch: Array, cost: Array
) -> Array:
    """The outcome for each size. ``stretch`` is L and ``cost`` is c, each of shape (n, 1)."""
    columns, k, m = plan.columns, plan.safe_later, plan.columns.m
    count, order = max(plan.attempts, 1), window_order(plan.attempts, k, m)
    run, start = plan.running(stretch), plan.starting(cost + (k + 1) * stretch)

    def retried(starts: Outcomes, width: int) -> Outcomes:
        return [columns.gone() @ np.eye(columns.width, width), *starts[:-1]] if plan.attempts else starts

    def taken(step: Step, then: Outcomes, starts: Outcomes | None) -> Outcomes:
        """With no ``starts``, a failure leads to this step again."""
        gains = [step.gain(columns, each) for each in then]
        if starts is not None:
            again = retried(starts, gains[0].shape[-1])
            return [gain + step.fail @ each for gain, each in zip(gains, again, strict=True)]
        if not plan.attempts:
            return [step.raised(columns, step.for_ever(gains[0]))]
        found = retried([gains[0]], gains[0].shape[-1])
        for gain in gains:
            found.append(gain + step.fail @ found[-1])
        return found[1:]

    def advanced(starts: list[Outcomes], runs: list[Outcomes]) -> Outcomes:
        return taken(start, runs[-k - 1], starts[-k] if k else None)

    # The outcomes with few saves left depend on the last stretch. The window is Start(1..k+1), Run(0..k).
    finished = [columns.gone(size)] * count
    last = taken(plan.starting(cost + rest), finished, None)
    starts, runs = [], [taken(plan.running(rest), finished, last)]
    for r in range(1, k + 1):
        starts.append(taken(plan.starting(cost + r * stretch + rest), finished, last))
        runs.append(taken(run, runs[-1], starts[-1]))
    starts.append(advanced(starts, runs))
    window = _stacked(starts + runs)

    # One turn of the recursion, applied to unknowns, gives its map.
    unknowns = np.eye(order, columns.width + order, columns.width).reshape(2, k + 1, count, m, -1)
    starts, runs = ([list(outcomes) for outcomes in half] for half in unknowns)
    runs.append(taken(run, runs[-1], starts[-1]))
    starts.append(advanced(starts, runs))
    turn = _stacked(starts[1:] + runs[1:])
    left = saves - plan.safe_first  # the saves to make once the first attempt's protected time is over
    turns = np.maximum(left - k - 1, 0)
    window = repeated(turn[..., columns.width :], turn[..., : columns.width], turns, window, m)

    place = np.clip(left - 1, 0, k).astype(int)[:, :, None, None, None, None, None]
    halves = np.take_along_axis(window.reshape(*saves.shape, 2, k + 1, count, m, -1), place, axis=3)
    starts_at, runs_at = np.moveaxis(halves[:, :, :, 0], (2, 3), (0, 1))
    within = left <= 0
    first = plan.starting(np.where(within, saves * stretch + rest, (plan.safe_first + 1) * stretch))
    then = np.where(within[..., None, None], finished[0], runs_at[-1])
    again = np.where(
        within[..., None, None], retried(last, columns.width)[-1], retried(list(starts_at), columns.width)[-1]
    )
    return first.gain(columns, then) + first.fail @ again


def _stacked(window: list[Outcomes]) -> Array:
    return np.concatenate(np.broadcast_arrays(*(each for outcomes in window for each in outcomes)), axis=-2)
