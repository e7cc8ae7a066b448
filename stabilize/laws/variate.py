"""A family of scipy.stats with its shapes fixed, at loc 0 and scale 1."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.stats

from stabilize.laws.families import BY_LOGARITHM, CLOSED_MOMENTS, DIFFERENCED
from stabilize.laws.law import NOWHERE
from stabilize.numerics.dense import Array

_STEP = 1e-3  # of a difference quotient, as a share of the distance to an end of the support
_OFFSETS, _STENCIL = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12


def original(family: Any) -> Any:
    """The family of scipy's own that this is a copy of, or None. A user's law may have any name."""
    found: Any = getattr(scipy.stats, str(family.name), None)
    return found if type(found) is type(family) and (found.a, found.b) == (family.a, family.b) else None


@dataclass(frozen=True)
class Variate:
    """A cache can hold it. Call its methods within `quadrature.quietly`."""

    family: Any
    shapes: tuple[float, ...]

    @cached_property
    def support(self) -> tuple[float, float]:
        least, most = self.family.support(*self.shapes)
        return float(least), float(most)

    @property
    def least(self) -> float:
        return self.support[0]

    @property
    def most(self) -> float:
        return self.support[1]

    @property
    def lattice(self) -> bool:
        return isinstance(self.family, scipy.stats.rv_discrete)

    @cached_property
    def name(self) -> str | None:
        """In scipy, if it is one of scipy's own. None of those has a gap, or a second peak far away."""
        return self.family.name if original(self.family) else None

    @property
    def closed_form(self) -> bool:
        return self.name in CLOSED_MOMENTS

    @property
    def breaks(self) -> Array:
        """Where the density is known to jump."""
        return np.asarray(getattr(self.family, "_hbins", NOWHERE), float)

    def defines(self, *methods: str) -> bool:
        """Whether it has a formula for any of these. In place of one scipy integrates, or subtracts."""
        generic = scipy.stats.rv_discrete if self.lattice else scipy.stats.rv_continuous
        return any(getattr(type(self.family), f"_{m}") is not getattr(generic, f"_{m}") for m in methods)

    @cached_property
    def has_density(self) -> bool:
        return self.lattice or (self.defines("pdf", "logpdf") and self.name not in DIFFERENCED)

    def pdf(self, x: Array) -> Array:
        """On a lattice, the pmf."""
        if self.name in BY_LOGARITHM:
            return np.exp(self.family.logpmf(x, *self.shapes))
        if self.lattice:
            return self.family.pmf(x, *self.shapes)
        if self.closed_form:
            return self._within_support("pdf", x, 0.0)
        if self.has_density:
            return self.family.pdf(x, *self.shapes) if self.defines("pdf") else np.exp(self.logpdf(x))
        step = _STEP * np.minimum(x - self.least, self.most - x)
        slope = self.cdf(x[..., None] + step[..., None] * _OFFSETS) @ _STENCIL / step
        return np.where(step > 0, np.maximum(slope, 0), 0)

    def logpdf(self, x: Array) -> Array:
        if self.closed_form:
            return self._within_support("logpdf", x, -np.inf)
        return self.family.logpdf(x, *self.shapes) if self.has_density else np.log(self.pdf(x))

    def cdf(self, x: Array) -> Array:
        return self._side("cdf", x)

    def sf(self, x: Array) -> Array:
        return self._side("sf", x)

    def _side(self, method: str, x: Array) -> Array:
        if self.closed_form:
            return self._unchecked(method, x)
        return getattr(self.family, method)(x, *self.shapes)

    def _within_support(self, method: str, x: Array, outside: float) -> Array:
        return np.where((x < self.least) | (x > self.most), outside, self._unchecked(method, x))

    def _unchecked(self, method: str, x: Array) -> Array:
        """scipy's formula alone. Its checks of the arguments would be most of the time of a sweep."""
        return getattr(self.family, f"_{method}")(np.clip(x, *self.support), *self.shapes)
