"""The law of min(S, cap), where S has a density: that density up to the cap, and one atom there.

The density is cut into panels once for all the models that differ only in their cap and their unit of time.
Each model then takes the whole panels below its cap, and a part of the next one.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from stabilize.laws.atoms import attempt_at
from stabilize.laws.distribution import WORST_ERROR
from stabilize.laws.law import FACTORIALS, ORDERS, Attempt, Law
from stabilize.laws.quadrature import TOLERANCE, Panels, gauss, quietly, smooth_panels
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import equal_rows

_NODES = 10  # in a panel
_LEVELS = 6  # each with twice the points of the one before
_AGREEMENT = 1e-11  # between two levels
_NEVER = 1e-40  # a chance whose relative error does not count
_SF_NOISE = 1e-14  # in a mass that is a difference of two tails
_OCTAVES_DOWN = 100  # from a typical size to the end of the first panel
_INSTANT = 2.0**-60  # of a typical size; mass that is misplaced by less does no harm
_AT_ONCE = 256  # models


@dataclass(frozen=True, eq=False)
class Capped(Law):
    """Continuous time only. Make one with `capped`."""

    whole: Law  # of S; it has a density and is no mixture
    cap: Array  # (n,)
    error: Array  # (n,), relative, of the mean

    by_quadrature = True

    def __str__(self) -> str:
        return f"{self.whole} with `max`"

    def mean_error(self) -> Array:
        return self.error

    def decay_rate(self) -> Array:
        return np.full(len(self.mean), np.inf)

    def attempt(self, D0: Array, leak: Array, discrete: bool) -> Attempt:
        """Each model is refined until two levels agree; their difference is its error."""
        F, C, error = np.full(D0.shape, np.nan), np.full(D0.shape, np.nan), np.full(len(D0), np.nan)
        for rows, density, unit in _groups(self.whole, self.cap, np.flatnonzero(np.isfinite(self.mean))):
            for level in range(_LEVELS):
                values, weights = density.points(self.cap[rows] / unit[rows], level)
                finer = attempt_at(values * unit[rows, None], weights, D0[rows], leak[rows], discrete)
                change = np.maximum(_change(F[rows], finer.F, _NEVER), _change(C[rows], finer.C, 0))
                F[rows], C[rows] = finer.F, finer.C
                error[rows] = finer.error + change + self.error[rows]
                rows = rows[~(change <= _AGREEMENT)]
                if not len(rows):
                    break
        return Attempt(F, C, np.where(error < WORST_ERROR, error, np.nan))

    def moments(self) -> tuple[Array, float]:
        density, cap, unit = self._first()
        values, weights = density.points(np.array([cap]), level=1)
        powers = np.cumprod([weights[0], *[values[0] * unit] * ORDERS[-1]], axis=0)
        return powers.sum(axis=1) / FACTORIALS, 3 * float(self.error[0])

    def tail_transform(self, s: Array) -> Array:
        from stabilize.laws.filon import excess_transform

        density, cap, unit = self._first()
        least = unit * min(density.least, cap)
        certain = -np.expm1(-s * least) / s
        if cap <= density.least:
            return certain
        return certain + np.exp(-s * least) * unit * excess_transform(_fit(density, cap), s * unit)

    def transform_error(self) -> float:
        density, cap, _ = self._first()
        return _fit(density, cap).error if cap > density.least else 0.0

    def atoms(self) -> tuple[Array, Array]:
        density, cap, _ = self._first()
        return (self.cap[:1], density.sf(np.array([cap]))) if cap < density.most else super().atoms()

    def densities(self) -> list[tuple[float, Any]]:
        below = _BelowCap(*self._first())
        return [(below.mass, below)] if below.mass > 0 else []

    def standardised(self) -> tuple["Capped", Array]:
        whole, unit = self.whole.standardised()
        return Capped(self.mean / unit, whole, self.cap / unit, self.error), unit

    def as_table(self, discrete: bool) -> dict[str, Any]:
        table = self.whole.as_table(discrete)
        if isinstance(table, Law):  # only a table can have the key
            table = {"type": "mixture", "weights": [1], "components": [table]}
        return table | {"max": self.cap[0]}

    def _first(self) -> tuple["_Density", float, float]:
        """The first model's density and its cap, both in the unit of time that follows them."""
        _, density, unit = next(_groups(self.whole, self.cap, np.zeros(1, int)))
        return density, float(self.cap[0] / unit[0]), float(unit[0])


def capped(whole: Law, cap: Array, valid: Array) -> Capped:
    """All have an entry for each model. Models that are not ``valid`` get the mean NaN."""
    mean, error = np.full(len(cap), np.nan), np.full(len(cap), np.nan)
    for rows, density, unit in _groups(whole, cap, np.flatnonzero(valid)):
        caps = cap[rows] / unit[rows]
        # Two routes to E min(S, cap), by the tail and by the density, give its error.
        by_tail = density.area_under_tail(caps)
        values, weights = density.points(caps, level=0)
        by_density = np.cumsum(values * weights, axis=1)[:, -1]  # in order, so that padding changes nothing
        mean[rows] = by_tail * unit[rows]
        error[rows] = TOLERANCE + 4 * abs(by_density / by_tail - 1)
    return Capped(mean, whole, cap, error)


def _groups(whole: Law, cap: Array, rows: Array) -> Iterator[tuple[Array, "_Density", Array]]:
    """Those ``rows`` that share a density, a few at a time; that density; and every model's unit of time."""
    if not len(rows):
        return
    standard, unit = whole.standardised()
    octaves = np.ceil(np.log2(cap[rows] / unit[rows]) / 8) * 8  # rounded up, so that few are distinct
    numbers = [each[rows].reshape(len(rows), -1) for each in standard.arrays() if each is not standard.mean]
    keys = np.column_stack([octaves, *numbers])
    for alike in equal_rows(keys):
        law, key = standard.take(rows[alike[:1]]), (standard.shape(), keys[alike[0]].tobytes())
        density = _density(_Keyed(law, key), 2.0 ** octaves[alike[0]])
        for some in np.array_split(rows[alike], -(-len(alike) // _AT_ONCE)):
            yield some, density, unit


@dataclass(frozen=True)
class _Keyed:
    """A law that a cache can hold."""

    law: Law = field(compare=False)
    key: Hashable


class _Density:
    """That of one model's S, in panels that double in length from its least value up to ``end``."""

    def __init__(self, law: Law, end: float) -> None:
        self._parts = law.densities()
        supports = np.array([part.support() for _, part in self._parts], float)
        self.least, self.most = supports.min(), supports.max()
        self.breaks = np.hstack([getattr(part, "breaks", []) for _, part in self._parts])
        typical = 2.0 ** np.floor(np.log2(min(law.mean[0] - self.least, end, 1)))
        steps = 2.0 ** np.arange(np.log2(typical) - _OCTAVES_DOWN, np.log2(end) + 1)
        edges = np.unique(np.minimum([self.least, *(self.least + steps), *self.breaks], self.most))
        if len(edges) == 1:  # the end is lost in rounding beside the least value
            edges = np.append(edges, np.nextafter(edges, np.inf))

        def importance(left: Array, right: Array) -> Array:
            return (right - left) / (right + _INSTANT * typical)

        with quietly():
            self._panels, _ = smooth_panels(self.pdf, self._mass, edges, importance, _NODES)

    def pdf(self, x: Array) -> Array:
        with quietly():
            return np.sum([weight * part.pdf(x) for weight, part in self._parts], axis=0)

    def logpdf(self, x: Array) -> Array:
        with quietly():
            return np.logaddexp.reduce([np.log(weight) + part.logpdf(x) for weight, part in self._parts])

    def sf(self, x: Array) -> Array:
        with quietly():
            return np.sum([weight * part.sf(x) for weight, part in self._parts], axis=0)

    def cdf(self, x: Array) -> Array:
        """From the panels, so that a small chance keeps its digits."""
        panel, _, weights = self._part_of_panel(self._panels, np.ravel(x))
        before = np.append(0, np.cumsum(self._panels.masses))[panel]
        return (before + weights.sum(axis=1)).reshape(np.shape(x))

    def area_under_tail(self, caps: Array) -> Array:
        """E min(S, cap), as the integral of P(S > x) up to each cap."""
        edges = self._panels.edges
        panel, ends = _panel_of(edges, caps)
        areas = gauss(self.sf, edges[:-1], edges[1:], 2 * _NODES)[1].sum(axis=1)
        last = gauss(self.sf, edges[panel], ends, 2 * _NODES)[1].sum(axis=1)
        return np.minimum(self.least, caps) + np.append(0, np.cumsum(areas))[panel] + last

    def points(self, caps: Array, level: int) -> tuple[Array, Array]:
        """Ascending values and weights for min(S, cap), a row for each cap. Some weights are 0."""
        coarse, shares = self._panels.edges, np.arange(2**level) / 2**level
        edges = np.unique(np.append(coarse[:-1, None] + np.diff(coarse)[:, None] * shares, coarse[-1]))
        values, weights = self._panels.points(edges, _NODES)
        panel, last_values, last_weights = self._part_of_panel(
            Panels(self.pdf, edges, weights.sum(axis=1)), caps
        )
        is_below = np.arange(len(values)).repeat(_NODES) < panel[:, None]
        values = np.column_stack([np.minimum(values.ravel(), edges[panel, None]), last_values, caps])
        weights = np.column_stack([weights.ravel() * is_below, last_weights, self.sf(caps)])
        return np.minimum(values, np.minimum(caps, self.most)[:, None]), weights

    def _part_of_panel(self, panels: Panels, ends: Array) -> tuple[Array, Array, Array]:
        """The panel that holds each end, and values and weights for its part below that end."""
        panel, ends = _panel_of(panels.edges, ends)
        left, right = panels.edges[panel], panels.edges[panel + 1]
        values, weights = gauss(self.pdf, left, ends, _NODES)
        total = weights.sum(axis=1) + gauss(self.pdf, ends, right, _NODES)[1].sum(axis=1)
        return panel, values, weights * (panels.masses[panel] / np.where(total > 0, total, 1))[:, None]

    def _mass(self, left: Array, right: Array) -> Array:
        """The density has more digits in a small mass, so it is believed where the tails agree with it."""
        by_tails = np.maximum(self.sf(left) - self.sf(right), 0)
        by_density = gauss(self.pdf, left, right, 2 * _NODES)[1].sum(axis=1)
        return np.where(abs(by_density - by_tails) > _SF_NOISE, by_tails, by_density)


class _BelowCap:
    """S given that it is below the cap, with those methods of a frozen scipy.stats law that are needed."""

    def __init__(self, density: _Density, cap: float, unit: float) -> None:
        self._density, self._cap, self._unit = density, cap, unit
        self._above = float(density.sf(np.array([cap]))[0])
        self.mass = 1 - self._above if self._above < 0.5 else float(density.cdf(np.array([cap]))[0])
        self.breaks = unit * density.breaks[density.breaks < cap]

    def pdf(self, times: Array) -> Array:
        x = np.asarray(times, float) / self._unit
        return np.where(x <= self._cap, self._density.pdf(x), 0) / (self.mass * self._unit)

    def logpdf(self, times: Array) -> Array:
        x = np.asarray(times, float) / self._unit
        return np.where(x <= self._cap, self._density.logpdf(x), -np.inf) - np.log(self.mass * self._unit)

    def sf(self, times: Array) -> Array:
        """From whichever side of the cap has the less mass, and so loses the fewer digits."""
        x = np.minimum(np.asarray(times, float) / self._unit, self._cap)
        between = self._density.sf(x) - self._above if self._above < 0.5 else self.mass - self._density.cdf(x)
        return np.where(np.asarray(times) < self.support()[1], np.maximum(between, 0) / self.mass, 0)

    def support(self) -> tuple[float, float]:
        return self._unit * self._density.least, self._unit * min(self._density.most, self._cap)


@lru_cache(maxsize=256)
def _density(keyed: _Keyed, end: float) -> _Density:
    return _Density(keyed.law, end)


@lru_cache(maxsize=256)
def _fit(density: _Density, cap: float) -> Any:
    from stabilize.laws.filon import fit_survival

    spread = float(density.area_under_tail(np.array([cap]))[0]) - density.least
    return fit_survival(density.sf, density.least, min(density.most, cap), spread)


def _panel_of(edges: Array, x: Array) -> tuple[Array, Array]:
    """The panel that holds each x, and x itself, moved onto the panels if it lies outside them."""
    x = np.clip(x, edges[0], edges[-1])
    return np.minimum(np.searchsorted(edges, x, side="right"), len(edges) - 1) - 1, x


def _change(old: Array, new: Array, least: float) -> Array:
    """The greatest relative change of an entry. Entries that are nothing beside their row do not count."""
    floor = 1e-20 * new.sum(axis=2, keepdims=True) + least
    return (abs(new - old) / (new + floor)).max(axis=(1, 2))
