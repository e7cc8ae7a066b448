"""The fields of a description, enclosed over boxes of parameters.

The ordinary reader has accepted the description's structure. What is left is to bound its numbers, and to
show that every design in a box would be accepted too, by the rules of `files.models.balance`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.errors import fold
from stabilize.files.matlab.typed import is_matrix_text, parse_matrix
from stabilize.files.models.balance import NOISE, ROUNDING
from stabilize.files.models.fields import NEARLY_WHOLE, Context, Field, Table, is_arithmetic, match_name
from stabilize.files.models.schema import Description
from stabilize.models.expression import CONSTANTS, parse
from stabilize.numerics.dense import Array
from stabilize.screening.regions.enclosures import OPERATIONS, Enclosure, constant, stack, variable
from stabilize.screening.regions.intervals import typed

# A product of powers: the exponent of each factor that varies. A factor is a term of an expression.
Powers = dict[Any, float]


class NoProof(Exception):
    """Why no box of this model can be proved."""


class Mixed(Exception):
    """The boxes differ in a number that sets the model's shape, so each group must be read apart."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels


class Reader:
    """For n boxes at once. ``low`` and ``high`` have a column for each of the ``names``."""

    def __init__(self, description: Description, names: Sequence[str], low: Array, high: Array) -> None:
        context = Context()
        self.table, _ = description.outline(context)
        self.valid = np.ones(len(low), bool)  # every design in the box is
        self.hopeless = np.zeros(len(low), bool)  # no design in it is
        self._definitions, self._names = context.definitions, names
        self._parameters = {name: variable(low, high, i) for i, name in enumerate(names)}
        for name in self._definitions:  # even an idle one must be a finite number
            self._finite(self.term(("name", name)))

    def require(self, surely: Array, possibly: Array | None = None) -> None:
        """Note where a rule holds throughout a box, and where it may hold in some part of it."""
        self.valid &= surely.reshape(len(surely), -1).all(axis=1)
        if possibly is not None:
            self.hopeless |= ~possibly.reshape(len(possibly), -1).all(axis=1)

    def within(self, x: Enclosure, least: Array | float = -np.inf, most: float = np.inf) -> Enclosure:
        """Require these limits. A constant that lies on one was judged by the ordinary reader."""
        possibly = ~((x.high < least) | (x.low > most))
        surely = (x.low >= least) & (x.high <= most)
        self.require(surely | (x.is_fixed & (x.high >= least) & (x.low <= most)), possibly)
        return x

    def number(self, field: Field) -> Enclosure:
        if isinstance(field.value, str) and is_arithmetic(field.value):
            return self._finite(self.entry(field.value))
        return self.vector(field)[..., 0]

    def positive(self, field: Field) -> Enclosure:
        return self.within(self.number(field), 1 / limits.MAGNITUDE)

    def time(self, field: Field) -> Enclosure:
        return self.non_negative(self.number(field))

    def vector(self, field: Field) -> Enclosure:
        entries = entries_of(field)
        if all(isinstance(each, Real) for each in entries):
            return constant(typed([entries]))
        return self._finite(stack([self.entry(each) for each in entries]))

    def matrix(self, field: Field) -> Enclosure:
        flat = self.vector(field)
        order = math.isqrt(flat.shape[-1])
        return flat[..., np.arange(order**2).reshape(order, order)]

    def whole(self, x: Enclosure, least: int = 1, most: int = limits.WHOLE_NUMBER) -> Array:
        """The one whole number that it is throughout each box."""
        nearest = np.round(x.centre.middle)
        is_whole = (x.low >= nearest - NEARLY_WHOLE) & (x.high <= nearest + NEARLY_WHOLE)
        ok = is_whole & (least <= nearest) & (nearest <= most)
        self.require(ok, ok | ~is_whole)
        return np.where(ok, nearest, least).astype(np.int64)

    def shared(self, values: Array) -> Array:
        """The one row of whole numbers that all the valid boxes have. Raises Mixed."""
        values = np.broadcast_to(values, (len(self.valid), *values.shape[1:]))
        first = values[self.valid.argmax()]
        if (values[self.valid] != first).any():
            raise Mixed(np.unique(values, axis=0, return_inverse=True)[1].ravel())
        return first

    def non_negative(self, x: Enclosure) -> Enclosure:
        """In a vector or a matrix, round-off below 0 is let through, and is 0."""
        noise = NOISE * x.bounds.least.max(axis=-1, keepdims=True) if len(x.shape) > 1 else 0
        return self.within(x, -noise).at_least(0)

    def probabilities(self, x: Enclosure) -> Enclosure:
        """A vector, or the rows of a matrix, scaled to sum to 1."""
        x = self.non_negative(x)
        totals = x.sum(axis=-1)
        self.require(*balances(totals, 1.0))
        return x / totals[..., None]

    def entry(self, value: Any) -> Enclosure:
        """One number or expression."""
        if not isinstance(value, str):
            return constant(typed([value]))
        expression = parse(value)
        for name in expression.names:  # first, so that the depths of parameters do not add up
            self.term(("name", name))
        return self.term(expression.term)

    def powers(self, value: Any) -> Powers:
        """Two entries with the same powers are exactly in proportion throughout each box."""
        return self._powers(parse(value).term) if isinstance(value, str) else {}

    def _finite(self, x: Enclosure) -> Enclosure:
        self.require(x.bounds.greatest <= limits.MAGNITUDE, ~np.isnan(x.low) | ~x.is_fixed)
        return x

    def _parameter_named(self, word: str) -> str | None:
        """None for pi and e."""
        name = match_name(word, self._definitions)
        return None if word in CONSTANTS and name != word else name

    def term(self, term: Any) -> Enclosure:
        head, rest = term
        if head == "number":
            return constant(typed([float(rest)]))
        if head == "name":
            if (name := self._parameter_named(rest)) is None:
                return constant(typed([CONSTANTS[rest]]))
            if name not in self._parameters:
                self._parameters[name] = self.number(self._definitions[name])
            return self._parameters[name]
        if head not in OPERATIONS:
            raise NoProof(f"the function {head.__name__} cannot be bounded")
        return OPERATIONS[head](*map(self.term, rest))

    def _powers(self, term: Any) -> Powers:
        head, rest = term
        if self.term(term).is_fixed.all():
            return {}
        if head == "name":
            name = str(self._parameter_named(rest))
            if name in self._names:
                return {name: 1}
            (definition,) = entries_of(self._definitions[name])
            return self.powers(definition)
        first, last = self._powers(rest[0]), self._powers(rest[-1])
        if head in (np.multiply, np.divide):
            return combined(first, last, 1 if head is np.multiply else -1)
        if head in (np.add, np.subtract, np.negative, np.positive) and first == last:
            return first
        return {term: 1}


def combined(first: Powers, second: Powers, exponent: int) -> Powers:
    """The powers of first · second^exponent."""
    sums = {key: first.get(key, 0) + exponent * second.get(key, 0) for key in first | second}
    return {key: total for key, total in sums.items() if total}


def entries_of(field: Field) -> list[Any]:
    """The numbers and expressions of a number, vector or matrix, row by row."""

    def flat(value: Any) -> list[Any]:
        if isinstance(value, str):
            return flat(parse_matrix(value, field.refuse)) if is_matrix_text(value) else [value]
        if isinstance(value, list | tuple):
            return [entry for item in value for entry in flat(item)]
        if hasattr(value, "shape"):
            return flat((value.toarray() if hasattr(value, "toarray") else np.asarray(value)).tolist())
        return [value]

    return flat(field.value)


def balances(found: Enclosure, due: Any, judged: bool = True) -> tuple[Array, Array]:
    """Whether totals are surely, and whether possibly, within rounding of what is due.

    Totals that do not vary were judged by the ordinary reader, which allows short decimals more.
    """
    due = found.like(due)
    gap, fixed = (found - due).bounds, found.is_fixed & due.is_fixed
    surely = fixed | (gap.greatest <= ROUNDING * (1 - NOISE) * np.maximum(found.bounds.least, due.bounds.least))
    return surely, fixed | ~(gap.least > ROUNDING * np.maximum(found.bounds.greatest, due.bounds.greatest))


def total(parts: Sequence[Enclosure]) -> Enclosure:
    return reduce(Enclosure.__add__, parts)


def known_table(field: Field, *keys: str) -> Table:
    """A table of these keys. Any other might change the verdict in a way that is not known here."""
    for key, entry in field.entries().items():
        if entry.value is not None and fold(key) not in map(fold, keys):
            raise NoProof(entry.message("proofs for ranges do not cover this key"))
    return Field({k: v for k, v in field.value.items() if v is not None}, field.path, field.context).table(*keys)
