"""The sizes over which a job's outcome is averaged: so many saves, and then a last stretch of work."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from stabilize.effective_load import thinning
from stabilize.effective_load.densities import NEGLIGIBLE, CutDensity, Points, Setting
from stabilize.errors import ModelError
from stabilize.laws.law import Law
from stabilize.models.restart import TIE, Restart, saves
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import PerModel, equal_rows, is_shared

_LISTED_TO_THE_END = 1e-20  # a lattice whose last value is likelier than this ends there
_WORST_UNLISTED = 1e-8  # a relative error past which the values that a lattice leaves out count
_UNDERFLOW = 650.0  # exp(-x) is then all but too small for a float
_JUST_BELOW = 1 - 1e-9
_SMALL_LAW = 2**12  # numbers, up to which a law's points are remembered


@dataclass(frozen=True, eq=False)
class Sizes(PerModel):
    """Weighted sizes, in ascending order of their saves. Some weights are 0, to fill a model's row."""

    saves: Array  # (n, s)
    log_weights: Array  # (n, s); a far tail counts although its weight would underflow
    rests: Array  # (n, q), the lengths of the last stretches
    place: Array | None  # (n, s), of each size's last stretch among those; None if each has its own
    error: Array  # (n,), relative; what a higher level would not remove
    cut_short: Array  # (n,), whether a tail that still counts was left out

    @property
    def rest(self) -> Array:
        """(n, s): the length of each size's last stretch."""
        return self.rests if self.place is None else np.take_along_axis(self.rests, self.place, axis=1)

    def places(self) -> Array:
        """(n, s): `place`, also where it is None."""
        return np.indices(self.saves.shape)[1] if self.place is None else self.place

    def first(self, count: int) -> "Sizes":
        """So many of the shortest sizes."""
        some = replace(self, saves=self.saves[:, :count], log_weights=self.log_weights[:, :count])
        if self.place is None:
            return replace(some, rests=self.rests[:, :count])
        return replace(some, place=self.place[:, :count])


def are_exact(law: Law) -> bool:
    """Whether the sizes are the same at every level."""
    return law.listed() is not None


def safe_saves(restart: Restart, later: bool) -> Array:
    """(n,): the saves that fit in the protected time of a first attempt, or of a ``later`` one."""
    assert restart.every is not None and restart.save is not None
    if restart.min_runtime is None:
        return np.zeros(len(restart.every))
    setup = restart.cost if later and restart.cost is not None else 0
    return np.maximum(restart.min_runtime * (1 + TIE) - setup, 0) // (restart.every + restart.save)


def sizes(law: Law, restart: Restart, rate: Array, growth: Array, tilt: Array, level: int) -> Sizes:
    """Sizes for a function that bends on no shorter scale than 1/rate and grows like exp(growth · x).

    The tail is followed as far as it counts beside exp(tilt · x), which is taken to level off at the first
    save. An infinite tilt asks for just one size. Each ``level`` has more sizes, unless they are exact.
    """
    if (listed := law.listed()) is not None:
        return _listed(*listed, restart, rate)
    if not law.listable():
        raise ModelError(
            "classes: restart rules cannot average over a long-tailed law on the whole numbers; give that "
            "`service` as `empirical` samples, or as a density"
        )
    # Models share their sizes if they are alike in a unit of time of their own.
    law, unit = law.standardised()
    setting = _setting(law, restart, unit, rate * unit, growth * unit, tilt * unit)
    found = _grouped(law, setting, level)
    if (too_steep := found.cut_short | np.isnan(found.error)).any():  # perhaps only by rounding the tilt up
        found = _grouped(law, setting._replace(tilt=np.where(too_steep, tilt * unit, setting.tilt)), level)
    return replace(found, rests=found.rests * unit[:, None])


def _listed(values: Array, weights: Array, restart: Restart, rate: Array) -> Sizes:
    count = len(rate)
    every = np.full(count, np.inf) if restart.every is None else restart.every
    error = np.zeros(count)
    many = values.shape[1] > thinning.WORTH_IT and is_shared(values) and is_shared(weights)
    if many and restart.min_runtime is None:
        values, weights = thinning.thinned(values[0], weights[0], rate, every)
        error += thinning.ERROR
    made, rests, log_weights = _split(values, weights, every[:, None])
    return Sizes(made, log_weights, rests, None, error, np.zeros(count, bool))


def _setting(law: Law, restart: Restart, unit: Array, rate: Array, growth: Array, tilt: Array) -> Setting:
    """With an array for each field. Rates are rounded up, so that few models or traffics differ in them."""
    count = len(unit)
    every = np.full(count, np.inf)
    safe, cap = [np.zeros(count)] * 2, [np.ones(count)] * 2
    if restart.every is not None:
        every = restart.every / unit
        safe = [safe_saves(restart, later=False), safe_saves(restart, later=True)]
        if restart.max_attempts is not None:
            cap = [restart.max_attempts, _saves_before_discards(restart, growth / unit)]

    # Near the tail's own decay rate it is the distance from that which matters, and it is rounded down.
    limit = law.decay_rate()
    with np.errstate(all="ignore"):
        near_limit = limit - 2 ** np.floor(np.log2(np.maximum(limit - tilt, 0)))
    steeper = np.where((tilt > limit / 2) & (tilt < limit), near_limit, _rounded_up(tilt, every))
    # Growth needs no resolving where an exponential tail undoes it.
    growth = np.where(np.isfinite(limit) & np.isinf(every) & (tilt > 0), 0, growth)
    rates = _rounded_up(rate, every), _rounded_up(growth, every), steeper
    return Setting(every, *rates, *_jumps(restart, count) / unit, *safe, *cap)


def _rounded_up(rate: Array, every: Array) -> Array:
    """To a power of 2. Positive rates that change little between two saves all count as the same."""
    with np.errstate(divide="ignore"):
        return np.where(rate > 0, 2 ** np.ceil(np.log2(np.maximum(rate, 1 / every))), rate)


def _saves_before_discards(restart: Restart, rate: Array) -> Array:
    """(n,): saves that use half the attempts at most, on average, under interruptions of this rate."""
    assert restart.every is not None and restart.save is not None and restart.max_attempts is not None
    longest = restart.every + restart.save + (0 if restart.cost is None else restart.cost)
    with np.errstate(all="ignore"):
        preemptions_per_save = np.expm1(rate * longest)
        return 2 ** np.floor(np.log2(restart.max_attempts / 2 / preemptions_per_save))


def _jumps(restart: Restart, count: int) -> Array:
    """(2, n): the last stretches with which a first attempt, and a later one, just fit `min_runtime`."""
    if restart.min_runtime is None:
        return np.zeros((2, count))
    setup = 0 if restart.cost is None else restart.cost
    room = np.maximum([restart.min_runtime, restart.min_runtime - setup], 0)
    if restart.every is None or restart.save is None:
        return room
    return room % (restart.every + restart.save)


def _grouped(law: Law, setting: Setting, level: int) -> Sizes:
    """The sizes are found once for each group of models that agree in their law and their setting."""
    settings = np.column_stack(setting)
    count = len(settings)
    own = [array.reshape(count, -1) for array in law.arrays() if not (array is law.mean or is_shared(array))]
    groups, parts = [], []
    for same_law in equal_rows(np.hstack([np.zeros((count, 1)), *own])):
        key = _Key.of(law.take(same_law[:1]))
        for rows in equal_rows(settings[same_law]):
            groups.append(same_law[rows])
            parts.append(key.quadrature(Setting(*settings[same_law[rows[0]]])).at(level))

    def stacked(name: str, filler: float) -> Array:
        each = [getattr(part, name) for part in parts]
        found = np.full((count, max(part.shape[1] for part in each)), filler, each[0].dtype)
        for rows, part in zip(groups, each, strict=True):
            found[rows, : part.shape[1]] = part
        return found

    errors, cut_short = np.zeros(count), np.zeros(count, bool)
    for rows, part in zip(groups, parts, strict=True):
        errors[rows], cut_short[rows] = part.error, part.cut_short
    place = None if parts[0].place is None else stacked("place", 0)
    return Sizes(
        stacked("saves", 0), stacked("log_weights", -np.inf), stacked("rests", 0), place, errors, cut_short
    )


class _Quadrature:
    """The atoms and the densities of one model's law together, for one setting."""

    def __init__(self, law: Law, setting: Setting) -> None:
        self._saving = setting.every < np.inf
        self._densities: list[tuple[float, CutDensity]] = []
        self._levels: dict[int, Sizes] = {}
        if setting.tilt == np.inf:  # the mean time is infinite, so any size will do
            self._atoms = Points(np.zeros(1), np.array([min(1 / setting.rate, 1)]), np.zeros(1), 0.0)
            return

        error = float(np.max(law.mean_error()))
        for share, part in law.parts():
            mean, densities = float(part.mean[0]), part.densities()
            error += _lost_atom(part, densities[0][1], setting) if densities else _unlisted(part, setting)
            for weight, density in densities:
                cut = CutDensity(density, mean, mean if weight == 1 else None, setting)
                self._densities.append((share * weight, cut))
                error += np.nan if _vanishes_too_soon(part, density, setting) else 0
        self._atoms = Points(*_split(*law.atoms(), np.array(setting.every)), error)

    def at(self, level: int) -> Sizes:
        if level not in self._levels:
            self._levels[level] = self._sizes(level)
        return self._levels[level]

    def _sizes(self, level: int) -> Sizes:
        parts = [self._atoms]
        for weight, density in self._densities:
            points = density.points(level)
            parts.append(points._replace(log_weights=points.log_weights + np.log(weight)))
        *arrays, errors = zip(*parts, strict=True)
        together = np.array([np.concatenate(each) for each in arrays])
        made, rests, log_weights = together[:, np.argsort(together[0], kind="stable")]
        rests, place = np.unique(rests, return_inverse=True) if self._saving else (rests, None)
        cut_short = any(density.cut_short for _, density in self._densities)
        found = Sizes(made, log_weights, rests, place, np.array(sum(errors)), np.array(cut_short))
        return found.map(lambda array: array[None])


@dataclass(frozen=True)
class _Key:
    """One model's law, in a form that a cache can hold."""

    law: Law = field(compare=False)
    numbers: Hashable | None  # None if it has too many to be kept

    @classmethod
    def of(cls, law: Law) -> "_Key":
        if sum(array.size for array in law.arrays()) > _SMALL_LAW:
            return cls(law, None)
        return cls(law, (law.shape(), *(array.tobytes() for array in law.arrays())))

    def quadrature(self, setting: Setting) -> _Quadrature:
        """The last few are kept, since a search asks for the same ones at one traffic after another."""
        return _Quadrature(self.law, setting) if self.numbers is None else _kept(self, setting)


@lru_cache(maxsize=128)
def _kept(key: _Key, setting: Setting) -> _Quadrature:
    return _Quadrature(key.law, setting)


def _vanishes_too_soon(law: Law, density: Any, setting: Setting) -> bool:
    """Whether a density underflows before the first save, though the tries there may make up for that."""
    if setting.every == np.inf or setting.every >= density.support()[1]:
        return False
    if setting.tilt * setting.every < _UNDERFLOW or law.decay_rate()[0] > setting.tilt:
        return False
    return not density.logpdf(np.array([setting.every]))[0] > -np.inf


def _lost_atom(law: Law, density: Any, setting: Setting) -> float:
    """The error from the atom of a law cut off at `max`: NaN if it underflows, though its tries count."""
    values, weights = law.atoms()
    if not len(values) or weights[0] > np.exp(-_UNDERFLOW):
        return 0.0
    log_weight = density.logpdf(values * _JUST_BELOW)[0]
    log_tries = setting.tilt * min(values[0], setting.every)
    if log_weight == -np.inf:  # so that only a bound on the weight is known
        log_weight = -_UNDERFLOW
    return np.nan if log_weight + log_tries > -NEGLIGIBLE else 0.0


def _unlisted(law: Law, setting: Setting) -> float:
    """The error from the far values of a lattice, which are too rare to be listed. NaN if they count."""
    values, weights = law.atoms()
    if not (law.by_quadrature and len(values) and setting.tilt) or weights[-1] > _LISTED_TO_THE_END:
        return 0.0
    log_shares = np.log(weights) + setting.tilt * np.minimum(values, setting.every)
    error = len(values) * float(np.exp(log_shares[-1] - log_shares.max()))
    return error if error < _WORST_UNLISTED else np.nan


def _split(values: Array, weights: Array, every: Array) -> tuple[Array, Array, Array]:
    """The saves, the last stretch and the logarithm of the weight of each value."""
    made = saves(values, every)
    with np.errstate(divide="ignore"):
        return made, values - made * np.where(made > 0, every, 0), np.log(weights)
