"""The factor on a queue's arrivals at which its verdict first flips, for a whole stack at once.

Under LCFS repeat in continuous time there is one flip only. Faster arrivals are the same as longer
services, and if each customer's draws are shared, the stack with the shorter services is always a
subsequence of the other. So the search may stride. Elsewhere it takes small steps: under LCFS-GPR a
preemption can shorten a service, and in slots a change of speed also changes the pattern of arrivals.

Where there is an effective load, the search follows it, and needs verdicts only on the two sides of its zero.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stabilize.effective_load.curves import LoadCurve, curve_of, has_effective_load, with_traffic
from stabilize.effective_load.with_rules import fixed_verdict
from stabilize.errors import ModelError, warn
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.models.traffic import chance_of_event, scaled
from stabilize.numerics.dense import Array
from stabilize.screening.brackets import TOLERANCE, Brackets
from stabilize.stability.distance import Reading, gauge
from stabilize.stability.findings import Verdict, by_sign

NO_ARRIVALS = "a tree chain has no arrival rates to scale, so no headroom; use `boundary` on a parameter"

# The logarithms of the factors that are tried, out to about 1e±60.
_STRIDES = np.cumsum(np.log(2) * 1.25 ** np.arange(18))
_STEPS = np.log(1.05) * np.arange(1, 2832)
_STEPS_AT_ONCE = 16
# The relative error that goes without a warning, the widest bracket that will do, and how many are tried.
_PROMISED, _WIDEST, _TRIES = 1e-9, 1e-4, 6


class Flips(NamedTuple):
    verdict: Array  # at the factor 1
    load: Array
    factor: Array  # NaN where there is an error
    error: Array


def flip_factors(models: Model) -> Flips:
    count = len(models)
    found = Flips(np.zeros(count, np.int8), np.empty(count), np.full(count, np.nan), np.full(count, None))
    doubt = np.zeros(count)  # the error of each factor's logarithm
    if has_effective_load(models):
        for rows, live in with_traffic(models):
            with suppress(ModelError):  # the verdicts will say which model it is
                x, doubt[rows] = _follow(live)
                found.verdict[rows] = np.select([x > 0, x < 0], [Verdict.STABLE, Verdict.UNSTABLE])
                found.load[rows], found.factor[rows] = live.load(), np.exp(x)
    if len(left := np.flatnonzero(found.verdict == Verdict.UNDECIDED)):
        part, doubt[left] = _by_verdicts(models.only(left))
        for column, values in zip(found, part, strict=True):
            column[left] = values
    if len(rough := np.flatnonzero(doubt > _PROMISED)):
        worst = rough[doubt[rough].argmax()]
        digits, others = int(-np.log10(doubt[worst])), "; other rows have fewer than 9 too" * (len(rough) > 1)
        warn(f"{models.names[worst]}: only {digits} digits of the headroom are sure{others}")
    return found


def _follow(queue: Queue) -> tuple[Array, Array]:
    """The logarithms of the factors, from the effective load, and their errors. NaN where that fails.

    Each stands between two ends whose loads are on opposite sides of 1 by more than their error bounds. Ends
    that miss are moved to their chord's zero, and are set further apart if the bounds need it.
    """
    curve, x, doubt = curve_of(queue), np.full(len(queue), np.nan), np.zeros(len(queue))
    fixed = fixed_verdict(queue) if queue.has_rules else np.zeros(len(queue))
    x[fixed != 0] = np.inf * fixed[fixed != 0]
    if not len(rows := np.flatnonzero(fixed == 0)):
        return x, doubt
    aimed = curve.aim(rows, np.zeros(len(rows))) if queue.has_one_flip() else _first_zero(curve, rows)
    half = np.full(len(rows), _PROMISED / 2)
    for _ in range(_TRIES):
        going = (abs(aimed) > half) & (abs(aimed) < _STRIDES[-1]) & (half <= _WIDEST)
        rows, aimed, half = rows[going], aimed[going], half[going]
        if not len(rows):
            break
        below, bound = curve.bounded(rows, aimed - half)
        above, other = curve.bounded(rows, aimed + half)
        with np.errstate(all="ignore"):
            proved, slope = (below < -bound) & (above > other), (above - below) / (2 * half)
            # Where the bounds swamp the rise between the ends, the slope is unknown, and taken to be 1.
            sloped = np.isfinite(slope) & (proved | (above - below > bound + other))
            aimed = np.where(sloped, aimed - half - below / slope, aimed)
            error = np.maximum(bound, other) / np.where(sloped, slope, 1)
        x[rows[proved]], doubt[rows[proved]] = aimed[proved], np.minimum(error, 2 * half)[proved]
        half = np.maximum(np.where(sloped, half, 4 * half), 2 * error)
        rows, aimed, half = rows[~proved], aimed[~proved], half[~proved]
    return x, doubt


def _first_zero(curve: LoadCurve, rows: Array) -> Array:
    """Walk from the factor 1 in small steps, and aim within the first where the excess changes sign."""

    def read(searches: Array, x: Array) -> tuple[Array, Array]:
        excess = curve_of(curve.queue.take(rows[searches])).rough(np.arange(len(x)), x)
        return by_sign(excess, 0), excess

    count = len(rows)
    verdict, excess = read(np.arange(count), np.zeros(count))
    brackets, away = (
        Brackets(read, verdict, np.zeros((2, count)), np.array([excess, excess])),
        -np.sign(excess),
    )
    brackets.walk(np.flatnonzero(abs(away) == 1), away, _STEPS, np.full(count, np.inf), _STEPS_AT_ONCE)
    aimed = np.full(count, np.nan)
    if len(flipped := np.flatnonzero(brackets.flipped())):
        aimed[flipped] = curve.aim(rows[flipped], brackets.crossing()[flipped])
    within_the_step = (brackets.x.min(axis=0) <= aimed) & (aimed <= brackets.x.max(axis=0))
    return np.where(within_the_step, aimed, np.nan)


def _by_verdicts(models: Model) -> tuple[Flips, Array]:
    """With a verdict at every point that is tried. Also gives the errors of the factors' logarithms."""
    now, doubt = gauge(models), np.zeros(len(models))
    found = Flips(now.verdict, now.load, np.full(len(models), np.nan), now.error)
    if not isinstance(models, Queue):
        found.error[models.valid()] = NO_ARRIVALS
        return found, doubt
    rows = np.flatnonzero(now.verdict != Verdict.ERROR)
    load, verdict, most = now.load[rows], now.verdict[rows], _greatest_factor(models.take(rows))
    if models.buffer is not None:
        found.factor[rows] = np.where(verdict == Verdict.STABLE, np.inf, 0)
        return found, doubt
    with np.errstate(divide="ignore"):
        found.factor[rows] = np.where(verdict == Verdict.CRITICAL, 1, 1 / load)
    searched = (load > 0) & (verdict != Verdict.CRITICAL)
    if models.discipline.conserves_work:
        beyond = searched & (found.factor[rows] > most * (1 + TOLERANCE))
        for row, factor in zip(rows[beyond].tolist(), most[beyond], strict=True):
            _fail(found, row, _slots_are_full(factor))
    elif searched.any():
        doubt[rows[searched]] = _search(models, now, rows[searched], found)
    return found, doubt


def _greatest_factor(queue: Queue) -> Array:
    if not queue.discrete or not len(queue):
        return np.full(len(queue), np.inf)
    with np.errstate(divide="ignore"):
        return np.maximum(1 / (chance_of_event(queue) * (queue.arrivals.theta > 0)).max(axis=1), 1)


def _slots_are_full(factor: float) -> str:
    return (
        f"the queue is still stable at the factor {factor:.6g}, and a greater one does not fit in a slot; "
        "use `boundary` on a parameter, or shorter slots"
    )


def _fail(found: Flips, row: int, reason: str) -> None:
    found.factor[row], found.error[row] = np.nan, f"no headroom can be given: {reason}"


def _search(queue: Queue, now: Reading, rows: Array, found: Flips) -> Array:
    """Fill in the factors of these queues. Returns the errors of their logarithms."""

    def gauged(searches: Array, x: Array) -> Reading:
        return gauge(scaled(queue.take(searches), np.exp(x)))

    stable, ceiling = now.verdict == Verdict.STABLE, np.log(_greatest_factor(queue))
    away, start = np.where(stable, 1, -1), np.zeros((2, len(queue)))
    brackets = Brackets(lambda *at: gauged(*at)[:2], now.verdict, start, start + now.excess)
    ladder, at_once = (_STRIDES, 1) if queue.has_one_flip() else (_STEPS, _STEPS_AT_ONCE)
    brackets.walk(rows, away, ladder, ceiling, at_once)
    flipped, (near, far) = brackets.flipped(), brackets.x
    brackets.close(rows[flipped[rows]], TOLERANCE, unit=1, trust_chord=True)
    found.factor[rows] = np.exp(brackets.crossing()[rows])

    for row in rows[~flipped[rows]]:
        last = np.exp(near[row])
        still = f"the verdict is still the same at the factor {last:.0e}"
        _fail(found, row, _slots_are_full(last) if queue.discrete and stable[row] else still)
    if len(failed := rows[brackets.far_verdict[rows] == Verdict.ERROR]):
        for row, error in zip(failed, gauged(failed, far[failed]).error, strict=True):
            _fail(found, row, f"at the factor {np.exp(far[row]):.6g}, {error}")

    # Where the far end is critical, the flip is only known to lie before the first opposite verdict.
    doubt, width = np.zeros(len(queue)), _PROMISED / 2
    unsure = rows[brackets.far_verdict[rows] == Verdict.CRITICAL]
    while len(unsure) and width <= _WIDEST:
        beyond = gauged(unsure, np.minimum(far + away * width, ceiling)[unsure]).verdict
        opposite = beyond == np.where(stable[unsure], Verdict.UNSTABLE, Verdict.STABLE)
        doubt[unsure[opposite]] = width
        unsure, width = unsure[~opposite], 10 * width
    return doubt[rows]
