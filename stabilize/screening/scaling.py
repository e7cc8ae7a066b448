"""The factor on a queue's arrivals at which its verdict first flips, for a whole stack at once.

Pools have their own search. Any other model takes the first of these that applies to it: no search, as where
the load decides; following the effective load; and a bracket search with a verdict at every point. A search
strides where `has_one_flip` allows it, and otherwise takes small steps.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stabilize.effective_load.curves import has_effective_load, with_traffic
from stabilize.errors import ModelError, located, quoted, suggestion, warn
from stabilize.files.models.fields import match_name
from stabilize.models.model import Model
from stabilize.models.one_flip import has_one_flip
from stabilize.models.queue import Queue
from stabilize.models.traffic import (
    Classes,
    factor_by_load,
    greatest_factor,
    is_chosen,
    obstacles,
    scaled,
    without,
)
from stabilize.numerics.dense import Array
from stabilize.screening.brackets import TOLERANCE, Brackets
from stabilize.screening.following import PROMISED, STEPS, STRIDES, WIDEST, follow
from stabilize.screening.noise import to_its_error
from stabilize.stability.distance import Reading, gauge
from stabilize.stability.findings import Verdict
from stabilize.stability.pool_steps import pool_headroom

NO_ARRIVALS = "a tree chain has no arrival rates to scale, so no headroom; use `boundary` on a parameter"

# A queue that is unstable even without the chosen classes is searched only down to this factor.
_NEGLIGIBLE = 1e-6


class Flips(NamedTuple):
    """An entry for each model."""

    verdict: Array  # at the factor 1
    load: Array
    factor: Array  # NaN where there is an error
    error: Array  # None, or why there is no factor
    half_width: Array  # of the 95% interval of a factor that was simulated, and otherwise NaN
    doubt: Array  # a bound on the relative error of one that was not

    @staticmethod
    def unknown(count: int) -> "Flips":
        return _exact(np.full(count, Verdict.UNDECIDED), np.full(count, np.nan), np.full(count, np.nan))

    def where(self, rows: Array, part: "Flips") -> "Flips":
        """With these rows taken from ``part``."""
        merged = Flips(*(column.copy() for column in self))
        for column, values in zip(merged, part, strict=True):
            column[rows] = values
        return merged

    def failing(self, rows: Array, reasons: Sequence[str]) -> "Flips":
        """With no factor in these rows, each for its reason."""
        factor, error = self.factor.copy(), self.error.copy()
        factor[rows] = np.nan
        error[rows] = [f"no headroom can be given: {reason}" for reason in reasons]
        return self._replace(factor=factor, error=error)


def chosen_classes(queue: Queue, names: Sequence[str] | None) -> Classes:
    """The classes that a user named, as the model spells them. None if they are all that it has."""
    if names is None:
        return None
    for name in names:
        if match_name(name, queue.classes) is None:
            raise ModelError(f"no class {quoted(name)}; {suggestion(name, queue.classes)}")
    named = {match_name(name, queue.classes) for name in names}
    return None if named == set(queue.classes) else tuple(name for name in queue.classes if name in named)


def check_scalable(model: Model, names: Sequence[str] | None = None) -> None:
    """Refuse, before any work, a model whose arrivals cannot be multiplied in this way."""
    if not isinstance(model, Queue):
        model.refuse(NO_ARRIVALS)
    try:
        reason = obstacles(model, chosen_classes(model, names))[0]
    except ModelError as error:
        reason = str(error)
    if reason is not None:
        model.refuse(reason)


def flip_factors(models: Model, names: Sequence[str] | None = None) -> Flips:
    """``names`` are those of the classes whose arrivals are multiplied. By default all are."""
    if not isinstance(models, Queue):
        return _refused(models, NO_ARRIVALS)
    try:
        classes = chosen_classes(models, names)
    except ModelError as error:
        return _refused(models, str(error))

    found, reasons = Flips.unknown(len(models)), obstacles(models, classes)
    blocked, pooled = np.not_equal(reasons, np.array(None)), models.needs_pool_route()
    if len(rows := np.flatnonzero(blocked)):
        found = found.where(rows, _refused(models.only(rows), reasons[rows]))
    if len(rows := np.flatnonzero(~blocked & pooled)):
        found = found.where(rows, _of_pools(models.only(rows), classes))
    if len(rows := np.flatnonzero(~blocked & ~pooled)):
        found = found.where(rows, _searched(models.only(rows), classes))
    _warn_of_few_digits(models, found.doubt)
    return found


def _exact(verdict: Array, load: Array, factor: Array, doubt: Array | float = 0.0) -> Flips:
    count = len(verdict)
    return Flips(verdict, load, factor, np.full(count, None), np.full(count, np.nan), doubt + np.zeros(count))


def _refused(models: Model, reasons: Array | str) -> Flips:
    """The verdicts alone. A model that is not valid keeps its own error."""
    now = gauge(models)
    found = _exact(now.verdict, now.load, np.full(len(models), np.nan))
    return found._replace(error=np.where(models.valid(), np.array(reasons, object), now.error))


def _warn_of_few_digits(models: Model, doubt: Array) -> None:
    if len(rough := np.flatnonzero(doubt > PROMISED)):
        worst = rough[doubt[rough].argmax()]
        digits = int(-np.log10(doubt[worst]))
        others = "; other rows have fewer than 9 too" if len(rough) > 1 else ""
        warn(located(str(models.names[worst]), f"only {digits} digits of the headroom are sure{others}"))


def _of_pools(queue: Queue, classes: Classes) -> Flips:
    """A simulated factor keeps only the digits that its error leaves any meaning."""
    found = pool_headroom(queue, classes)
    pairs = zip(found.factor.tolist(), found.half_width.tolist(), strict=True)
    factor, half_width = np.transpose([to_its_error(*pair) for pair in pairs])
    return Flips(found.verdict, found.load, factor, found.error, half_width, np.zeros(len(queue)))


def _searched(queue: Queue, classes: Classes) -> Flips:
    """By the effective load where there is one, and by verdicts wherever that gives no answer."""
    found = Flips.unknown(len(queue))
    overloaded = _is_unstable_without(queue, classes)
    followed = np.flatnonzero(~overloaded & _has_arrivals(queue, classes))
    if has_effective_load(queue) and len(followed):
        found = found.where(followed, _by_effective_load(queue.only(followed), classes))
    if len(left := np.flatnonzero(found.verdict == Verdict.UNDECIDED)):
        found = found.where(left, _by_verdicts(queue.only(left), classes, overloaded[left]))
    return found


def _has_arrivals(queue: Queue, classes: Classes) -> Array:
    return np.any(queue.arrivals.rates[:, is_chosen(queue, classes)], axis=1)


def _is_unstable_without(queue: Queue, classes: Classes) -> Array:
    """(n,): whether the other classes are too much by themselves."""
    if classes is None:
        return np.zeros(len(queue), bool)
    return gauge(without(queue, classes)).verdict == Verdict.UNSTABLE


def _by_effective_load(queue: Queue, classes: Classes) -> Flips:
    """The verdict is undecided where this gives no answer."""
    x, doubt = np.full(len(queue), np.nan), np.zeros(len(queue))
    for rows, live in with_traffic(queue):
        with suppress(ModelError):  # the verdicts will say which model it is
            x[rows], doubt[rows] = follow(live, classes)
    verdict = np.select([x > 0, x < 0], [Verdict.STABLE, Verdict.UNSTABLE], Verdict.UNDECIDED)
    return _exact(verdict, queue.load(), np.exp(x), doubt)


def _by_verdicts(queue: Queue, classes: Classes, overloaded: Array) -> Flips:
    """``overloaded`` marks the queues that are unstable without the chosen classes."""
    now = gauge(queue)
    stable, unstable = now.verdict == Verdict.STABLE, now.verdict == Verdict.UNSTABLE
    # These factors stand for a queue that is on the edge, or whose verdict no traffic can change.
    factor = np.select([stable, unstable, now.verdict == Verdict.CRITICAL], [np.inf, 0, 1], np.nan)
    if queue.buffer is not None:
        factor[now.verdict == Verdict.CRITICAL] = 0
    found = _exact(now.verdict, now.load, factor)._replace(error=now.error)

    can_flip = (stable | unstable) & _has_arrivals(queue, classes) & (now.load > 0)
    if queue.buffer is not None or not len(rows := np.flatnonzero(can_flip)):
        return found
    part, start = queue.only(rows), Reading(*(column[rows] for column in now))
    if queue.conserves_work:
        return found.where(rows, _by_load(part, classes, start))
    return found.where(rows, _by_brackets(part, classes, start, overloaded[rows]))


def _by_load(queue: Queue, classes: Classes, now: Reading) -> Flips:
    factor, most = factor_by_load(queue, classes), greatest_factor(queue, classes)
    beyond = np.flatnonzero(factor > most * (1 + TOLERANCE))
    return _exact(now.verdict, now.load, factor).failing(beyond, list(map(_slots_are_full, most[beyond])))


def _slots_are_full(factor: float) -> str:
    return (
        f"the queue is still stable at the factor {factor:.6g}, and a greater one does not fit in a slot; "
        "use `boundary` on a parameter, or shorter slots"
    )


def _by_brackets(queue: Queue, classes: Classes, now: Reading, overloaded: Array) -> Flips:
    """Walk away from the factor 1 until the verdict changes, and close in. x is the factor's logarithm."""

    def gauged(rows: Array, x: Array) -> Reading:
        return gauge(scaled(queue.take(rows), np.exp(x), classes))

    stable = now.verdict == Verdict.STABLE
    away, ceiling = np.where(stable, 1, -1), np.log(greatest_factor(queue, classes))
    start = np.zeros((2, len(queue)))
    brackets = Brackets(lambda rows, x: gauged(rows, x)[:2], now.verdict, start, start + now.excess)

    one_flip, hopeless = has_one_flip(queue, classes), overloaded & ~stable
    brackets.walk(np.flatnonzero(one_flip & ~hopeless), away, STRIDES, ceiling)
    brackets.walk_warily(np.flatnonzero(~one_flip & ~hopeless), away, STEPS, ceiling)
    few_steps = STEPS[: STEPS.searchsorted(-np.log(_NEGLIGIBLE))]
    brackets.walk_warily(np.flatnonzero(~one_flip & hopeless), away, few_steps, ceiling)
    flipped = brackets.flipped()
    brackets.close(np.flatnonzero(flipped), TOLERANCE, unit=1, trust_chord=True)

    factor = np.where(flipped, np.exp(brackets.crossing()), 0)
    found = _exact(now.verdict, now.load, factor, _critical_width(brackets, gauged, away, ceiling))
    near, far = brackets.x
    endless = np.flatnonzero(~flipped & ~hopeless)
    describe = [_slots_are_full if queue.discrete and stable[row] else _still_the_same for row in endless]
    found = found.failing(endless, [say(x) for say, x in zip(describe, np.exp(near[endless]), strict=True)])
    if len(failed := np.flatnonzero(brackets.far_verdict == Verdict.ERROR)):
        errors = zip(np.exp(far[failed]), gauged(failed, far[failed]).error, strict=True)
        found = found.failing(failed, [f"at the factor {factor:.6g}, {error}" for factor, error in errors])
    return found


def _still_the_same(factor: float) -> str:
    return f"the verdict is still the same at the factor {factor:.0e}"


def _critical_width(
    brackets: Brackets, gauged: Callable[[Array, Array], Reading], away: Array, ceiling: Array
) -> Array:
    """(n,): how far past a critical far end the opposite verdict is first met. The flip lies between."""
    widths, width = np.zeros(len(away)), PROMISED / 2
    opposite = np.where(away > 0, Verdict.UNSTABLE, Verdict.STABLE)
    unsure = np.flatnonzero(brackets.far_verdict == Verdict.CRITICAL)
    while len(unsure) and width <= WIDEST:
        beyond = np.minimum(brackets.x[1] + away * width, ceiling)
        met = gauged(unsure, beyond[unsure]).verdict == opposite[unsure]
        widths[unsure[met]] = width
        unsure, width = unsure[~met], 10 * width
    return widths
