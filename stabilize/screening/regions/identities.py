"""Whether entries sum to a constant in every design, as in a row that was written to balance.

Bounds show that only in small boxes, unless the entries are linear. So the sum is worked out exactly at one
pseudo-random design, modulo a prime, with a hash in place of any function that is not rational. Two different
rational functions agree there with a chance of their degree in 2¹²⁷ (Schwartz; Zippel).
"""

import hashlib
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

PRIME = 2**127 - 1
_MOST_POWER = 1000  # that is taken for a repeated product
_RATIONAL: dict[np.ufunc, Callable[..., int]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.divide: lambda x, y: x * pow(y, PRIME - 2, PRIME),
}


def residue(term: Any, of_name: Callable[[str], int]) -> int:
    """The value of an expression's term at that design."""
    head, rest = term
    if head == "name":
        return of_name(rest)
    if head == "number":
        number = Fraction(repr(float(np.nan_to_num(float(rest)))))  # the shortest decimal of its float
        return number.numerator * pow(number.denominator, -1, PRIME) % PRIME
    arguments = [residue(each, of_name) for each in rest]
    if head in _RATIONAL:
        return _RATIONAL[head](*arguments) % PRIME
    if head is np.power and arguments[1] <= _MOST_POWER:
        return pow(arguments[0], arguments[1], PRIME)
    return hashed(head.__name__, *arguments)


def hashed(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()) % PRIME
