"""Finding the headroom by following the effective load, which needs error bounds only beside its zero.

Throughout, x is the logarithm of a factor on the arrivals, and the *excess* that of the effective load.
"""

import numpy as np

from stabilize.effective_load.curves import LoadCurve, curve_of
from stabilize.effective_load.with_rules import fixed_verdict
from stabilize.models.one_flip import has_one_flip
from stabilize.models.queue import Queue
from stabilize.models.traffic import Classes, scaled
from stabilize.numerics.dense import Array
from stabilize.screening.brackets import Brackets
from stabilize.stability.findings import by_sign

# The values of x that a walk tries, out to factors of about 1e±60.
STRIDES = np.cumsum(np.log(2) * 1.25 ** np.arange(18))
STEPS = np.log(1.05) * np.arange(1, 2832)
# The relative error that goes without a warning, and the widest bracket that will do.
PROMISED, WIDEST = 1e-9, 1e-4
_TRIES = 6  # of a bracket


class _CurveOfSome(LoadCurve):
    """The curve along which only some classes' arrivals grow."""

    def __init__(self, queue: Queue, classes: tuple[str, ...]) -> None:
        super().__init__(queue)
        self.classes = classes

    def at(self, rows: Array, x: Array) -> Queue:
        return scaled(self.queue.only(rows), np.exp(x), self.classes)

    def bounded(self, rows: Array, x: Array) -> tuple[Array, Array]:
        return curve_of(self.at(rows, x)).bounded(np.arange(len(x)), np.zeros(len(x)))

    def rough(self, rows: Array, x: Array) -> Array:
        return curve_of(self.at(rows, x)).rough(np.arange(len(x)), np.zeros(len(x)))


def follow(queue: Queue, classes: Classes) -> tuple[Array, Array]:
    """The x of the first flip, which is NaN where this method fails, and a bound on its error.

    The queues must have been through `without_transients`.
    """
    x, doubt = np.full(len(queue), np.nan), np.zeros(len(queue))
    fixed = fixed_verdict(queue) if queue.has_rules else np.zeros(len(queue))
    x[fixed > 0], x[fixed < 0] = np.inf, -np.inf

    curve, one_flip = _curve(queue, classes), has_one_flip(queue, classes)
    aimed = np.full(len(queue), np.nan)
    if len(rows := np.flatnonzero((fixed == 0) & one_flip)):
        aimed[rows] = curve.aim(rows, np.zeros(len(rows)))
    if len(rows := np.flatnonzero((fixed == 0) & ~one_flip)):
        aimed[rows] = _first_zero(curve, rows, classes)

    rows = np.flatnonzero(fixed == 0)
    x[rows], doubt[rows] = _proved_zero(curve, rows, aimed[rows])
    return x, doubt


def _curve(queue: Queue, classes: Classes) -> LoadCurve:
    return curve_of(queue) if classes is None else _CurveOfSome(queue, classes)


def _first_zero(curve: LoadCurve, rows: Array, classes: Classes) -> Array:
    """Walk from the factor 1 in small steps, and aim within the first where the excess changes sign."""

    def read(searches: Array, x: Array) -> tuple[Array, Array]:
        excess = _curve(curve.queue.take(rows[searches]), classes).rough(np.arange(len(x)), x)
        return by_sign(excess, 0), excess

    count = len(rows)
    verdict, excess = read(np.arange(count), np.zeros(count))
    away = -np.sign(excess)
    brackets = Brackets(read, verdict, np.zeros((2, count)), np.array([excess, excess]))
    brackets.walk_warily(np.flatnonzero(abs(away) == 1), away, STEPS, np.full(count, np.inf))

    aimed = np.full(count, np.nan)
    if len(flipped := np.flatnonzero(brackets.flipped())):
        aimed[flipped] = curve.aim(rows[flipped], brackets.crossing()[flipped])
    within_the_step = (brackets.x.min(axis=0) <= aimed) & (aimed <= brackets.x.max(axis=0))
    return np.where(within_the_step, aimed, np.nan)


def _proved_zero(curve: LoadCurve, rows: Array, aimed: Array) -> tuple[Array, Array]:
    """Each zero near the point aimed at, or NaN, and a bound on its error.

    A zero is proved by two ends whose loads are on opposite sides of 1 by more than their error bounds. Ends
    that miss are moved to their chord's zero, and are set further apart if the bounds need it.
    """
    zero, doubt = np.full(len(rows), np.nan), np.zeros(len(rows))
    unproved, half_width = np.arange(len(rows)), np.full(len(rows), PROMISED / 2)
    for _ in range(_TRIES):
        # Ends that enclose the factor 1 would not tell whether the queue is stable as it stands.
        hopeful = (abs(aimed) > half_width) & (abs(aimed) < STRIDES[-1]) & (half_width <= WIDEST)
        unproved, aimed, half_width = unproved[hopeful], aimed[hopeful], half_width[hopeful]
        if not len(unproved):
            break
        below, below_bound = curve.bounded(rows[unproved], aimed - half_width)
        above, above_bound = curve.bounded(rows[unproved], aimed + half_width)
        with np.errstate(all="ignore"):
            proved = (below < -below_bound) & (above > above_bound)
            slope = (above - below) / (2 * half_width)
            # Where the bounds swamp the rise between the ends, the slope is unknown, and taken to be 1.
            has_slope = np.isfinite(slope) & (proved | (above - below > below_bound + above_bound))
            aimed = np.where(has_slope, aimed - half_width - below / slope, aimed)
            error = np.maximum(below_bound, above_bound) / np.where(has_slope, slope, 1)
        zero[unproved[proved]] = aimed[proved]
        doubt[unproved[proved]] = np.minimum(error, 2 * half_width)[proved]

        half_width = np.maximum(np.where(has_slope, half_width, 4 * half_width), 2 * error)
        unproved, aimed, half_width = unproved[~proved], aimed[~proved], half_width[~proved]
    return zero, doubt
