"""The designs to choose from, as points in the unit cube: a *share* of the way along each range."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stabilize.errors import StabilizeError, quoted
from stabilize.models.model import Model
from stabilize.numerics.dense import Array
from stabilize.screening.axes import Span, is_whole, number, parameter_named, read_axis

DIGITS = 10  # that a table prints, and so that a design has, unless its range is too narrow for that
SIMULATED_DIGITS = 3  # more would only follow the noise
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # those that a float holds exactly
_FEW = 32  # values, up to which neighbours need not be alike


@dataclass(frozen=True)
class Axis:
    """One parameter's range, ascending. ``listed`` holds its values if they are not all those of the span."""

    span: Span
    whole: bool
    listed: Array | None = None
    digits: int = DIGITS  # of a continuous value

    @property
    def count(self) -> float:
        """Of its values; infinite if they are continuous."""
        if self.listed is not None:
            return len(self.listed)
        return self.span.stop - self.span.start + 1 if self.whole else math.inf

    @property
    def is_choice(self) -> bool:
        """Whether its values are so few that a local search keeps to one of them."""
        return self.count <= _FEW

    def at(self, shares: Array) -> Array:
        span = self.span
        if self.listed is not None:
            return self.listed[np.minimum((shares * len(self.listed)).astype(int), len(self.listed) - 1)]
        if self.whole:
            return span.at(shares, whole=True).astype(float)
        narrowness = max(abs(span.start), abs(span.stop)) / (span.stop - span.start)
        values = _shortened(span.at(shares), self.digits + max(int(np.log10(narrowness)), 0))
        inner = values.clip(span.start, span.stop)
        return np.where(shares <= 0, span.start, np.where(shares >= 1, span.stop, inner))

    def all_values(self) -> Array:
        return np.arange(self.span.start, self.span.stop + 1.0) if self.listed is None else self.listed


def rounded(values: Array, digits: int) -> Array:
    """Exactly what printing so many digits and reading them back gives."""
    form = f"%.{digits}g"
    return np.array([float(form % value) for value in values.tolist()])


def _shortened(values: Array, digits: int) -> Array:
    """As `rounded` but for ties, and much sooner: a quotient of two exact floats is correctly rounded."""
    with np.errstate(divide="ignore"):
        places = digits - 1 - np.floor(np.log10(abs(values)))
    quick = (places >= 0) & (places < len(_POWERS_OF_TEN))
    scales = _POWERS_OF_TEN[np.where(quick, places, 0).astype(int)]
    result = np.rint(values * scales) / scales
    result[~quick] = rounded(values[~quick], digits)
    return result


def short(value: float) -> str:
    """As a table prints it."""
    return f"{value:.{DIGITS}g}"


def exact(value: float) -> str:
    """As a table prints it, or longer if that would not read back as the same number."""
    return short(value) if float(short(value)) == value else repr(value)


def read_space(model: Model, ranges: Any) -> dict[str, Axis]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise StabilizeError(f"the ranges are {quoted(ranges)}; give a dict such as {{'mu': '15:35'}}")
    space = {}
    for key, given in ranges.items():
        if (name := parameter_named(model, key)) in space:
            raise StabilizeError(f"{quoted(name)} is given twice; keep one")
        space[name] = _axis(name, given, is_whole(model, name))
    return space


def _axis(name: str, given: Any, whole: bool) -> Axis:
    axis = read_axis(name, given)
    if not isinstance(axis, Span) and not isinstance(given, str | range) and len(set(axis)) == len(axis) == 2:
        axis = Span(name, number(name, axis[0]), number(name, axis[1]))
    if isinstance(axis, Span) and axis.count is None:
        low, high = axis.whole_ends() if whole else sorted((axis.start, axis.stop))
        return Axis(Span(name, low, high, log=axis.log), whole)
    listed = np.unique(axis.values(whole) if isinstance(axis, Span) else axis).astype(float)
    return Axis(Span(name, number(name, listed[0]), number(name, listed[-1])), whole, listed)
