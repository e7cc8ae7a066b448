"""The numbers of a model's description as exact fractions, with a note wherever one is rounded."""

import math
import operator
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np

from stabilize.errors import quoted
from stabilize.files.matlab.typed import is_matrix_text, parse_matrix
from stabilize.files.models.balance import NOISE
from stabilize.files.models.fields import Field, match_name
from stabilize.models.expression import CONSTANTS
from stabilize.numerics.dense import Array, diagonal

# A number whose numerator or denominator would be longer is rounded.
_MOST_BITS = 1000
_RATIONAL: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.absolute: abs,
    np.floor: math.floor,
    np.ceil: math.ceil,
    np.minimum: min,
    np.maximum: max,
}


class Exact:
    """Reads fields that have been validated already, into object arrays of Fractions."""

    def __init__(self) -> None:
        self.notes: dict[str, None] = {}
        self._parameters: dict[str, Fraction] = {}

    def number(self, field: Field) -> Fraction:
        return self.vector(field)[0]

    def whole(self, field: Field) -> int:
        value = self.number(field)
        if value.denominator > 1:
            self.notes[field.message("was rounded to a whole number")] = None
        return round(value)

    def vector(self, field: Field) -> Array:
        return np.array(self._flat(field, field.value), object)

    def matrix(self, field: Field) -> Array:
        entries = self.vector(field)
        return entries.reshape(math.isqrt(len(entries)), -1)

    def non_negative(self, field: Field, values: Array, generator: bool = False) -> Array:
        """The model is valid, so whatever is negative is round-off, except on a generator's diagonal."""
        negative = values < 0
        if generator:
            diagonal(negative)[:] = False
        if negative.any():
            note = f"round-off as low as {float(values[negative].min()):.2g} was set to 0"
            self.notes[field.message(f"{note}, so the proof is about the mended model")] = None
        return np.where(negative, 0 * values, values)

    def balanced(self, field: Field, values: Array, totals: Array) -> Array:
        """The values divided by totals that should have been 1."""
        self.mended(field, totals - 1, 1, "were scaled to sum to 1")
        return values / totals

    def probabilities(self, field: Field, values: Array) -> Array:
        values = self.non_negative(field, values)
        return self.balanced(field, values, values.sum(axis=-1, keepdims=True))

    def mended(self, field: Field, gaps: Array, size: Any, how: str) -> None:
        """Note that rows of about this size were off by these amounts."""
        if gap := np.max(abs(gaps)):
            note = field.message(f"rows that were off by up to {float(gap):.2g} {how}")
            if gap <= NOISE * size:
                note = "rows that were off in their last digits were balanced"
            self.notes[f"{note}, so the proof is about the balanced model"] = None

    def _flat(self, field: Field, value: Any) -> list[Fraction]:
        if isinstance(value, str):
            if is_matrix_text(value):
                return self._flat(field, parse_matrix(value, field.refuse))
            expression = field.expression(value)
            try:
                for name in expression.names:  # first, so that the depths of parameters do not add up
                    self._term(field, value, ("name", name))
                return [self._term(field, value, expression.term)]
            except (ArithmeticError, ValueError):
                field.refuse(f"{quoted(value)} has no finite value in exact arithmetic; simplify it")
        if isinstance(value, list | tuple):
            return [number for item in value for number in self._flat(field, item)]
        if hasattr(value, "shape"):
            return self._flat(
                field, (value.toarray() if hasattr(value, "toarray") else np.asarray(value)).tolist()
            )
        if isinstance(value, Rational):
            return [Fraction(value)]
        decimal = Decimal(repr(float(value)))
        if len(decimal.normalize().as_tuple().digits) > 15:
            note = "floating-point numbers of over 15 digits were rounded to their shortest decimals"
            self.notes[f"{note}, so the proof is about the rounded model"] = None
        return [Fraction(decimal)]

    def _term(self, field: Field, text: str, term: Any) -> Fraction:
        head, rest = term
        if head == "name":
            definitions = field.context.definitions
            name = match_name(rest, definitions)
            if name is None or (rest in CONSTANTS and name != rest):
                return self._rounded(field, text, CONSTANTS[rest])
            if name not in self._parameters:
                self._parameters[name] = self.number(definitions[name])
            return self._parameters[name]
        if head == "number":
            if abs(Decimal(rest).adjusted()) > _MOST_BITS:
                return self._rounded(field, text, rest)
            value = Fraction(rest)
        else:
            arguments = [self._term(field, text, argument) for argument in rest]
            x, y = arguments[0], arguments[-1]
            if head in _RATIONAL:
                value = Fraction(_RATIONAL[head](*arguments))
            elif head is np.power and y.denominator == 1 and abs(y) <= _MOST_BITS:
                value = x**y.numerator
            else:
                with np.errstate(all="ignore"):
                    return self._rounded(field, text, head(*map(float, arguments)))
        short = max(value.numerator.bit_length(), value.denominator.bit_length()) <= _MOST_BITS
        return value if short else self._rounded(field, text, value)

    def _rounded(self, field: Field, text: str, value: Any) -> Fraction:
        note = f"{quoted(text)} was rounded to about 16 digits, so the proof is about the rounded model"
        self.notes[field.message(note)] = None
        return Fraction(repr(float(value)))
