"""The sizes over which a job's trapping is averaged: so many saves, and then a last stretch of work."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stabilize.effective_load import thinning
from stabilize.effective_load.densities import Setting, density_points
from stabilize.errors import ModelError
from stabilize.laws.law import Law
from stabilize.models.restart import Restart, saves
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import PerModel, equal_rows, is_shared

_LISTED_TO_THE_END = 1e-20  # a lattice whose last value is likelier than this ends there
_WORST_UNLISTED = 1e-8
_UNDERFLOW = 650.0  # exp(-x) is then all but too small for a float


@dataclass(frozen=True, eq=False)
class Sizes(PerModel):
    saves: Array  # (n, s)
    rest: Array  # (n, s)
    log_weights: Array  # (n, s); a far tail counts although its weight would underflow
    error: Array  # (n,), relative; what a higher level would not remove
    cut_short: Array  # (n,), whether a tail that still counts was left out


def sizes(law: Law, restart: Restart, rate: Array, growth: Array, tilt: Array, level: int) -> Sizes:
    """Points for a function that bends on no shorter scale than 1/rate and grows like exp(growth · x).

    Up to the first save it grows like exp(tilt · x), and an infinite tilt asks for just one point. Each
    ``level`` has more points, unless they are exact.
    """
    count = len(rate)
    every = np.full(count, np.inf) if restart.every is None else restart.every
    if (listed := law.listed()) is not None:
        (values, weights), error = listed, np.zeros(count)
        many = values.shape[1] > thinning.WORTH_IT and is_shared(values) and is_shared(weights)
        if many and restart.min_runtime is None:
            values, weights = thinning.thinned(values[0], weights[0], rate, every)
            error += thinning.ERROR
        return Sizes(*_split(values, weights, every[:, None]), error, np.zeros(count, bool))
    if not law.listable():
        raise ModelError(
            "classes: restart rules cannot average over a long-tailed law on the whole numbers; give that "
            "`service` as `empirical` samples, or as a density"
        )
    # Models are put in few groups by a unit of time of their own, and by rounding up what must be resolved.
    law, unit = law.standardised()
    limit, tilt = law.decay_rate(), tilt * unit
    with np.errstate(all="ignore"):
        near_limit = limit - 2 ** np.floor(np.log2(np.maximum(limit - tilt, 0)))
    steeper = np.where((tilt > limit / 2) & (tilt < limit), near_limit, _octave(tilt))
    growth = np.where(np.isfinite(limit) & np.isinf(every) & (tilt > 0), 0, growth)  # the tail undoes it
    first, last = [every / unit, _octave(rate * unit), _octave(growth * unit)], _jumps(restart, count) / unit
    found = _grouped(law, np.column_stack([*first, steeper, *last]), level)
    if (overdone := found.cut_short | np.isnan(found.error)).any():
        found = _grouped(law, np.column_stack([*first, np.where(overdone, tilt, steeper), *last]), level)
    return replace(found, rest=found.rest * unit[:, None])


def _grouped(law: Law, settings: Array, level: int) -> Sizes:
    """``settings`` has the fields of a `Setting` in each row."""
    count = len(settings)
    own = [array.reshape(count, -1) for array in law.arrays() if not (array is law.mean or is_shared(array))]
    groups = list(equal_rows(np.hstack([settings, *own])))
    parts = [_of_one(law.take(rows[:1]), Setting(*settings[rows[0]]), level) for rows in groups]
    found = np.zeros((3, count, max(points.shape[1] for points, _, _ in parts)))
    found[2] = -np.inf
    errors, cut_short = np.zeros(count), np.zeros(count, bool)
    for rows, (points, error, cut) in zip(groups, parts, strict=True):
        errors[rows], cut_short[rows] = error, cut
        found[:, rows, : points.shape[1]] = points[:, None]
    return Sizes(found[0], found[1], found[2], errors, cut_short)


def are_exact(law: Law) -> bool:
    """Whether the points are the same at every level."""
    return law.listed() is not None


def _of_one(law: Law, setting: Setting, level: int) -> tuple[Array, float, bool]:
    """As `density_points`, for the whole of one model's law."""
    if setting.tilt == np.inf:  # the mean is infinite, so any size will do
        return np.array([[0], [min(1 / setting.rate, 1)], [0]]), 0.0, False
    parts, errors, cut_short = [np.array(_split(*law.atoms(), np.array(setting.every)))], 0.0, False
    for share, part in law.parts():
        errors += _unlisted(part, setting)
        for weight, density in part.densities():
            whole = float(part.mean[0]) if weight == 1 else None
            points, error, cut = density_points(density, float(part.mean[0]), whole, setting, level)
            if _vanishes_too_soon(part, density, setting):
                error = np.nan
            parts.append(points + np.array([0, 0, np.log(share * weight)])[:, None])
            errors, cut_short = errors + error, cut_short or cut
    return np.hstack(parts), errors + float(np.max(law.mean_error())), cut_short


def _vanishes_too_soon(law: Law, density: Any, setting: Setting) -> bool:
    """Whether a density underflows before the first save, though the tries there may make up for that."""
    if (
        setting.every == np.inf
        or setting.tilt * setting.every < _UNDERFLOW
        or law.decay_rate()[0] > setting.tilt
    ):
        return False
    return bool(
        setting.every < density.support()[1] and not density.logpdf(np.array([setting.every])) > -np.inf
    )


def _unlisted(law: Law, setting: Setting) -> float:
    """The error from the far values of a lattice, which are too rare to be listed. NaN if they count."""
    values, weights = law.atoms()
    if not (law.by_quadrature and len(values) and setting.tilt) or weights[-1] > _LISTED_TO_THE_END:
        return 0.0
    shares = np.log(weights) + setting.tilt * np.minimum(values, setting.every)
    error = len(values) * float(np.exp(shares[-1] - shares.max()))
    return error if error < _WORST_UNLISTED else np.nan


def _split(values: Array, weights: Array, every: Array) -> tuple[Array, Array, Array]:
    made = saves(values, every)
    with np.errstate(divide="ignore"):
        return made, values - made * np.where(made > 0, every, 0), np.log(weights)


def _jumps(restart: Restart, count: int) -> Array:
    """(2, n): the last stretches with which a first attempt, and a later one, just fit `min_runtime`."""
    if restart.min_runtime is None:
        return np.zeros((2, count))
    room = np.array(
        [restart.min_runtime, restart.min_runtime - (0 if restart.cost is None else restart.cost)]
    )
    if restart.every is None or restart.save is None:
        return np.maximum(room, 0)
    return np.maximum(room, 0) % (restart.every + restart.save)


def _octave(rate: Array) -> Array:
    with np.errstate(divide="ignore"):
        return 2 ** np.ceil(np.log2(rate))
