"""Interval arithmetic with outward rounding, on whole arrays.

An interval with a NaN end stands for "nothing is known", as at a pole, and fails every comparison. Exact
results stay exact, so that a rate whose range starts at 0 is not taken for a negative one.

mpmath's `iv` does the same for one number at a time, which is far too slow here; it judges the tests.
Call everything under `np.errstate(all="ignore")`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from stabilize.numerics.dense import EPS, Array

TINY, _LARGEST = float(np.finfo(float).tiny), float(np.finfo(float).max)
# Of numpy's elementary functions, whose least accurate versions are good to 4 units in the last place.
_FUNCTION_ERROR = 16 * EPS


@dataclass(frozen=True, eq=False)
class Interval:
    """Bounds on an array of real numbers. In arithmetic, a plain number or array is taken as exact."""

    low: Array
    high: Array

    __array_ufunc__ = None  # so that array * interval comes here

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def greatest(self) -> Array:
        """The greatest absolute value."""
        return np.maximum(abs(self.low), abs(self.high))

    @property
    def least(self) -> Array:
        """The least absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    def each(self, rearrange: Callable[[Array], Array]) -> "Interval":
        """With the same exact, non-decreasing operation done to both ends."""
        return Interval(rearrange(self.low), rearrange(self.high))

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.low[index], self.high[index])

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __add__(self, other: Any) -> "Interval":
        other = exactly(other)
        return Interval(_sum_towards(self.low, other.low, -1), _sum_towards(self.high, other.high, 1))

    def __sub__(self, other: Any) -> "Interval":
        return self + -exactly(other)

    def __rsub__(self, other: Any) -> "Interval":
        return -self + other

    def __mul__(self, other: Any) -> "Interval":
        return _over_corners(_product, self, exactly(other))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Interval":
        other = exactly(other)
        return _over_corners(_quotient, self, other).only_where(other.least > 0)

    def __rtruediv__(self, other: Any) -> "Interval":
        return exactly(other) / self

    def __matmul__(self, other: "Interval") -> "Interval":
        """For matrices with no negative entry."""
        error, positive = (self.shape[-1] + 2) * EPS, (self.high > 0) @ (other.high > 0)
        low = np.maximum((self.low @ other.low) * (1 - error) - TINY, 0)
        return Interval(low, (self.high @ other.high) * (1 + error) + TINY * positive)

    def sum(self, axis: int) -> "Interval":
        error = (self.shape[axis] - 1) * 2 * EPS
        low, high = self.low.sum(axis), self.high.sum(axis)
        return Interval(low - error * abs(self.low).sum(axis), high + error * abs(self.high).sum(axis))

    def at_least(self, floor: float) -> "Interval":
        return self.each(lambda end: np.maximum(end, floor))

    def only_where(self, known: Array) -> "Interval":
        return self.each(lambda end: np.where(known, end, np.nan))

    def meet(self, other: "Interval") -> "Interval":
        """Cut down to other bounds on the same numbers, wherever both are known."""
        low = np.where(other.low > self.low, other.low, self.low)
        return Interval(low, np.where(other.high < self.high, other.high, self.high))

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def exactly(value: Any) -> Interval:
    if isinstance(value, Interval):
        return value
    values = np.asarray(value, float)
    return Interval(values, values)


def typed(value: Any) -> Interval:
    """Around floats that may stand for decimals, such as 0.1, which no float equals."""
    values = np.asarray(value, float)
    is_short = (abs(values) < 2.0**32) & (values * 2.0**20 % 1 == 0)
    return _around(values, is_short)


def stack(parts: Sequence[Interval], axis: int) -> Interval:
    lows, highs = zip(*((part.low, part.high) for part in parts), strict=True)
    return Interval(np.stack(np.broadcast_arrays(*lows), axis), np.stack(np.broadcast_arrays(*highs), axis))


def _around(rounded: Array, is_exact: Array) -> Interval:
    return Interval(*(np.where(is_exact, rounded, np.nextafter(rounded, way)) for way in (-np.inf, np.inf)))


def _sum_towards(a: Array, b: Array, way: int) -> Array:
    """Rounded down or up. Knuth's two-sum gives what rounding to nearest lost."""
    total = a + b
    from_b = total - a
    lost = (a - (total - from_b)) + (b - from_b)
    return np.where(way * lost <= 0, total, np.nextafter(total, way * np.inf))


def _is_short(x: Array) -> Array:
    """Whether it has 24 bits at most, so that the product of two such is exact."""
    return x.astype(np.float32) == x


def _product(a: Array, b: Array) -> Interval:
    return _around(a * b, (a == 0) | (b == 0) | (_is_short(a) & _is_short(b)))


def _quotient(a: Array, b: Array) -> Interval:
    rounded = a / b
    return _around(rounded, (a == 0) | (_is_short(rounded) & _is_short(b) & (rounded * b == a)))


def _over_corners(operation: Callable[[Array, Array], Interval], x: Interval, y: Interval) -> Interval:
    """For an operation that is monotone in each argument while the other is held."""
    ends = [(each.low,) if each.low is each.high else (each.low, each.high) for each in (x, y)]
    return reduce(Interval.hull, (operation(a, b) for a in ends[0] for b in ends[1]))


def _computed(values: Array, is_exact: Array, error: float = _FUNCTION_ERROR) -> Interval:
    """Around the result of a library function."""
    slack = np.where(is_exact | np.isinf(values), 0, error * abs(values) + TINY)
    return Interval(np.minimum(values, _LARGEST) - slack, np.maximum(values, -_LARGEST) + slack)


def rising(function: np.ufunc, x: Interval) -> Interval:
    """Of an increasing elementary function. Each is exact at 0, and NaN outside its domain."""
    at_low, at_high = (_computed(function(end), end == 0) for end in (x.low, x.high))
    return Interval(at_low.low, at_high.high).only_where(np.isfinite(at_low.low))


def exp(x: Interval) -> Interval:
    return rising(np.exp, x).at_least(0)


def log(x: Interval) -> Interval:
    return rising(np.log, x)


def power(x: Interval, y: Interval) -> Interval:
    """A base that may be negative needs an exponent that is one whole number."""
    found = _over_corners(lambda a, b: _computed(a**b, (a == 0) | (abs(a) == 1) | (b == 0)), x, y)
    is_whole = (y.low == y.high) & (y.low % 1 == 0)
    never_negative = (x.low >= 0) | (is_whole & (y.low % 2 == 0))
    low = np.where(x.least == 0, np.minimum(found.low, 0), found.low)
    low = np.where(never_negative, np.maximum(low, 0), low)
    has_pole = (x.least == 0) & (y.low < 0)
    return Interval(low, found.high).only_where(((x.low >= 0) | is_whole) & ~has_pole)


def wave(function: np.ufunc, x: Interval) -> Interval:
    """Of sin or cos."""
    at_ends = _computed(function(x.low), x.low == 0).hull(_computed(function(x.high), x.high == 0))
    turns = x / typed(2 * np.pi) - (0.25 if function is np.sin else 0.0)  # whole at each crest
    has_crest, has_trough = (np.floor(each.high) >= each.low for each in (turns, turns - 0.5))
    low, high = np.where(has_trough, -1, at_ends.low), np.where(has_crest, 1, at_ends.high)
    return Interval(np.maximum(low, -1), np.minimum(high, 1)).only_where(np.isfinite(x.greatest))


def gamma(x: Interval) -> Interval:
    """Euler's Γ, for x ≥ 1. It is convex, and is least between 1.4616 and 1.4617."""
    from scipy import special

    at_low, at_high = (_computed(special.gamma(end), np.array(False), 1e-12) for end in (x.low, x.high))
    at_ends = at_low.hull(at_high)
    return Interval(np.where((x.low < 1.4617) & (x.high > 1.4616), 0.88560319, at_ends.low), at_ends.high)


def matrix_exponential(M: Interval) -> Interval:
    """For matrices with no negative entry off the diagonal, whose exponential rises with every entry.

    It is exp(-c)·exp(M + cI), by Taylor's series and squaring, in which no term is negative.
    """
    identity = np.eye(M.shape[-1])
    shift = np.maximum(-M.low, 0).max(axis=(-2, -1), keepdims=True)
    shifted = (M + shift * identity).at_least(0)
    norms = shifted.high.sum(axis=-1).max(axis=-1)
    usable = norms < 2.0**40
    halvings = int(np.ceil(np.log2(norms[usable].max(initial=0.25)))) + 3
    small = shifted * 0.5**halvings  # of norm 1/8 at most, so that the terms past the 11th sum to under 1e-19

    found = exactly(np.broadcast_to(identity, M.shape))
    for order in range(11, 0, -1):
        term = small @ found
        low, high = identity + term.low / order, identity + term.high / order
        found = Interval(low * (1 - 4 * EPS), high * (1 + 4 * EPS))
    found = Interval(found.low, found.high + 1e-19) * exp(exactly(-shift) * 0.5**halvings)
    found = found.at_least(0)
    for _ in range(halvings):
        found = found @ found
    return found.only_where(usable[..., None, None])


def matrix_power(M: Interval, exponents: Array) -> Interval:
    """For matrices with no negative entry. The whole ``exponents`` go with the last axis before theirs."""
    found = exactly(np.eye(M.shape[-1]))
    for bit in range(max(int(exponents.max()).bit_length(), 1)):
        wanted, longer = (exponents >> bit & 1).astype(bool)[:, None, None], found @ M
        found = Interval(np.where(wanted, longer.low, found.low), np.where(wanted, longer.high, found.high))
        M = M @ M
    return found
