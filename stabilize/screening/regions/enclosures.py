"""Bounds on functions of the parameters over a box, which see what cancels.

Plain intervals take p and 1 - p for unrelated, and so could show that they sum to 1 only in a tiny box. An
enclosure also keeps the mean value form (Moore; Krawczyk and Neumaier's slopes): with each parameter scaled
to some u_i from -1 to 1, the function lies in centre + Σ slopes[i]·u_i.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.screening.regions import intervals
from stabilize.screening.regions.intervals import Interval, exactly, exp, log, power, rising, wave


@dataclass(frozen=True, eq=False)
class Enclosure:
    """The boxes run along the first axis, of length 1 or n. Index and sum it from the last axis only."""

    bounds: Interval
    centre: Interval
    slopes: Interval  # has one more axis in front, for the parameters

    __array_ufunc__ = None

    @property
    def low(self) -> Array:
        return self.bounds.low

    @property
    def high(self) -> Array:
        return self.bounds.high

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bounds.shape

    @property
    def is_fixed(self) -> Array:
        """Where it is the same throughout the box."""
        return (self.slopes.greatest == 0).all(axis=0)

    def __getitem__(self, index: Any) -> "Enclosure":
        return Enclosure(self.bounds[index], self.centre[index], self.slopes[index])

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.bounds, -self.centre, -self.slopes)

    def __add__(self, other: Any) -> "Enclosure":
        y = self.like(other)
        return _narrowed(self.bounds + y.bounds, self.centre + y.centre, self.slopes + y.slopes)

    def __sub__(self, other: Any) -> "Enclosure":
        return self + -self.like(other)

    def __rsub__(self, other: Any) -> "Enclosure":
        return -self + other

    def __mul__(self, other: Any) -> "Enclosure":
        y = self.like(other)
        slopes = _chained(y.bounds, self.slopes) + _chained(self.centre, y.slopes)
        return _narrowed(self.bounds * y.bounds, self.centre * y.centre, slopes)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Enclosure":
        y = self.like(other)
        centre = self.centre / y.centre
        slopes = _chained(1 / y.bounds, self.slopes - _chained(centre, y.slopes))
        return _narrowed(self.bounds / y.bounds, centre, slopes)

    def __rtruediv__(self, other: Any) -> "Enclosure":
        return self.like(other) / self

    def __pow__(self, other: Any) -> "Enclosure":
        y = self.like(other)
        bounds = power(self.bounds, y.bounds)
        by_base = _chained(y.bounds * power(self.bounds, y.bounds - 1), self.slopes)
        by_exponent = _chained(bounds * log(self.bounds), y.slopes)
        return _narrowed(bounds, power(self.centre, y.centre), by_base + by_exponent)

    def sum(self, axis: int) -> "Enclosure":
        return _narrowed(self.bounds.sum(axis), self.centre.sum(axis), self.slopes.sum(axis))

    def at_least(self, floor: float) -> "Enclosure":
        cut_off = exactly(np.where(self.low >= floor, 1.0, 0.0)).hull(exactly(1.0))  # the derivative
        return Enclosure(self.bounds.at_least(floor), self.centre.at_least(floor), self.slopes * cut_off)

    def like(self, other: Any) -> "Enclosure":
        """A plain number or array as an exact constant, with as many axes as this."""
        if isinstance(other, Enclosure):
            return other
        return constant(exactly(np.array(other, float, ndmin=len(self.shape))))


def constant(bounds: Interval) -> Enclosure:
    return Enclosure(bounds, bounds, exactly(np.zeros((1, *bounds.shape))))


def variable(low: Array, high: Array, which: int) -> Enclosure:
    """One parameter of the boxes from ``low`` to ``high``, which have shape (n, parameters)."""
    bounds = Interval(low[:, which], high[:, which])
    slopes = np.zeros(low.T.shape)
    slopes[which] = (bounds - bounds.middle).greatest
    return Enclosure(bounds, exactly(bounds.middle), exactly(slopes))


def stack(parts: Sequence[Enclosure], axis: int = -1) -> Enclosure:
    fields = zip(*((part.bounds, part.centre, part.slopes) for part in parts), strict=True)
    return Enclosure(*(intervals.stack(each, axis) for each in fields))


def concatenate(parts: Sequence[Enclosure]) -> Enclosure:
    """Along the last axis."""

    def joined(ends: Sequence[Array]) -> Array:
        leading = np.broadcast_shapes(*(end.shape[:-1] for end in ends))
        return np.concatenate([np.broadcast_to(end, (*leading, end.shape[-1])) for end in ends], axis=-1)

    fields = zip(*((part.bounds, part.centre, part.slopes) for part in parts), strict=True)
    return Enclosure(*(Interval(joined([x.low for x in xs]), joined([x.high for x in xs])) for xs in fields))


def _narrowed(bounds: Interval, centre: Interval, slopes: Interval) -> Enclosure:
    """The bounds, cut down to the mean value form wherever both are known."""
    reach = exactly(slopes.greatest).sum(axis=0).high
    return Enclosure(bounds.meet(centre + Interval(-reach, reach)), centre, slopes)


def _chained(derivative: Interval, slopes: Interval) -> Interval:
    """The chain rule. What does not move passes on no slope, even where the derivative is not known."""
    still = slopes.greatest == 0
    return (derivative * slopes).each(lambda end: np.where(still, 0.0, end))


def _smooth(
    function: Callable[[Interval], Interval], derivative: Callable[[Interval], Interval], x: Enclosure
) -> Enclosure:
    return _narrowed(function(x.bounds), function(x.centre), _chained(derivative(x.bounds), x.slopes))


def _increasing(function: np.ufunc, derivative: Callable[[Interval], Interval]) -> Callable[..., Enclosure]:
    return partial(_smooth, partial(rising, function), derivative)


def _stepped(function: np.ufunc, x: Enclosure) -> Enclosure:
    bounds = x.bounds.each(function)
    derivative = exactly(0.0).only_where(bounds.low == bounds.high)
    return Enclosure(bounds, x.centre.each(function), _chained(derivative, x.slopes))


def _extreme(function: np.ufunc, x: Enclosure, y: Enclosure) -> Enclosure:
    def of(a: Interval, b: Interval) -> Interval:
        return Interval(function(a.low, b.low), function(a.high, b.high))

    return Enclosure(of(x.bounds, y.bounds), of(x.centre, y.centre), x.slopes.hull(y.slopes))


# For each operation of `models.expression`. One that is missing here means that there is no proof.
OPERATIONS: dict[np.ufunc, Callable[..., Enclosure]] = {
    np.add: Enclosure.__add__,
    np.subtract: Enclosure.__sub__,
    np.multiply: Enclosure.__mul__,
    np.divide: Enclosure.__truediv__,
    np.power: Enclosure.__pow__,
    np.negative: Enclosure.__neg__,
    np.positive: lambda x: x,
    np.exp: partial(_smooth, exp, exp),
    np.expm1: _increasing(np.expm1, exp),
    np.log: _increasing(np.log, lambda x: 1 / x),
    np.log1p: _increasing(np.log1p, lambda x: 1 / (x + 1)),
    np.log2: _increasing(np.log2, lambda x: 1 / (x * log(exactly(2)))),
    np.log10: _increasing(np.log10, lambda x: 1 / (x * log(exactly(10)))),
    np.sqrt: _increasing(np.sqrt, lambda x: 0.5 / rising(np.sqrt, x)),
    np.tanh: _increasing(np.tanh, lambda x: 1 - power(rising(np.tanh, x), exactly(2))),
    np.sin: partial(_smooth, partial(wave, np.sin), partial(wave, np.cos)),
    np.cos: partial(_smooth, partial(wave, np.cos), lambda x: -wave(np.sin, x)),
    np.absolute: partial(_smooth, lambda x: Interval(x.least, x.greatest), lambda x: x.each(np.sign)),
    np.floor: partial(_stepped, np.floor),
    np.ceil: partial(_stepped, np.ceil),
    np.minimum: partial(_extreme, np.minimum),
    np.maximum: partial(_extreme, np.maximum),
}
