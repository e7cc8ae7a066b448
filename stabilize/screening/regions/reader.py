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
from stabilize.files.models.fields import (
    NEARLY_WHOLE,
    Context,
    Field,
    Table,
    as_float,
    is_arithmetic,
    match_name,
)
from stabilize.files.models.schema import Description
from stabilize.models.expression import CONSTANTS, parse
from stabilize.numerics.dense import Array
from stabilize.screening.regions.enclosures import OPERATIONS, Enclosure, concatenate, constant, variable
from stabilize.screening.regions.identities import PRIME, hashed, residue
from stabilize.screening.regions.intervals import Interval, typed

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
        self.shape: list[bytes] = []  # the numbers that `shared` has given
        self._definitions, self._names = context.definitions, names
        self._parameters = {name: variable(low, high, i) for i, name in enumerate(names)}
        self._residues: dict[str, int] = {}
        for name in self._definitions:  # even an idle one must be a finite number
            self._finite(self._parameter(name))

    def require(self, surely: Array, possibly: Array | None = None) -> None:
        """Note where a rule holds throughout a box, and where it may hold in some part of it."""
        self.valid &= surely.reshape(len(surely), -1).all(axis=1)
        if possibly is not None:
            self.hopeless |= ~possibly.reshape(len(possibly), -1).all(axis=1)

    def reject(self) -> None:
        """For a fault that all the valid boxes have, as they share their shape."""
        self.hopeless |= self.valid
        self.valid[:] = False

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
        # Entries that differ only in their numbers, such as 2.5/speed and 4/speed, are bounded together.
        alike: dict[Any, dict[int, list[float]]] = {}
        for position, entry in enumerate(entries):
            numbers: list[float] = []
            alike.setdefault(_without_numbers(_term_of(entry), numbers), {})[position] = numbers
        parts = [self._terms(form, np.array(list(rows.values()))) for form, rows in alike.items()]
        positions = [position for rows in alike.values() for position in rows]
        return self._finite(concatenate(parts)[..., np.argsort(positions)])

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
        self.shape.append(first.tobytes())
        return first

    def non_negative(self, x: Enclosure) -> Enclosure:
        """In a vector or a matrix, round-off below 0 is let through, and is 0."""
        noise = NOISE * x.bounds.least.max(axis=-1, keepdims=True) if len(x.shape) > 1 else 0
        return self.within(x, -noise).at_least(0)

    def probabilities(self, field: Field, *, is_matrix: bool) -> Enclosure:
        """A vector, or the rows of a matrix, scaled to sum to 1."""
        x = self.non_negative(self.matrix(field) if is_matrix else self.vector(field))
        return x / self.totals_of_one(x.sum(axis=-1), [field])[..., None]

    def totals_of_one(self, totals: Enclosure, fields: Sequence[Field]) -> Enclosure:
        """Require these totals, which are the row sums of the fields, to be 1 but for rounding."""
        totals = pinned(totals, self.sum_to(1, totals, fields), 1)
        self.require(*balances(totals, 1.0, are_chances=True))
        return totals

    def sum_to(self, value: int, totals: Enclosure, fields: Sequence[Field]) -> Array:
        """For each of the totals: whether it varies as bounded, while its row of the fields has this sum."""
        varies = ~totals.is_fixed.all(axis=0)
        sums = np.zeros(varies.size, object)
        for field in fields if varies.any() else ():
            residues = np.array(
                [residue(_term_of(each), self._residue) for each in entries_of(field)], object
            )
            sums += residues if len(residues) == 1 else residues.reshape(len(sums), -1).sum(axis=1)
        return varies & (sums % PRIME == value).reshape(varies.shape)

    def entry(self, value: Any) -> Enclosure:
        """One number or expression."""
        return self.term(_term_of(value))

    def term(self, term: Any) -> Enclosure:
        numbers: list[float] = []
        return self._terms(_without_numbers(term, numbers), np.array([numbers]))[..., 0]

    def powers(self, value: Any) -> Powers:
        """Two entries with the same powers are exactly in proportion throughout each box."""
        return self._powers(_term_of(value))

    def _finite(self, x: Enclosure) -> Enclosure:
        self.require(x.bounds.greatest <= limits.MAGNITUDE, ~np.isnan(x.low) | ~x.is_fixed)
        return x

    def _parameter_named(self, word: str) -> str | None:
        """None for pi and e."""
        name = match_name(word, self._definitions)
        return None if word in CONSTANTS and name != word else name

    def _parameter(self, word: str) -> Enclosure:
        if (name := self._parameter_named(word)) is None:
            return constant(typed([CONSTANTS[word]]))
        if name not in self._parameters:
            self._parameters[name] = self.term(self._definition(name))
        return self._parameters[name]

    def _residue(self, word: str) -> int:
        name = self._parameter_named(word)
        if name is None or name in self._names:
            return hashed(name is None, name or word)
        if name not in self._residues:
            self._residues[name] = residue(self._definition(name), self._residue)
        return self._residues[name]

    def _definition(self, name: str) -> Any:
        value = self._definitions[name].value
        return _term_of(value if is_arithmetic(str(value)) else entries_of(self._definitions[name])[0])

    def _terms(self, form: Any, numbers: Array) -> Enclosure:
        """Shape (1 or n, len(numbers)): the term of this form with each row of numbers."""
        each = np.zeros(len(numbers), int)
        # Looked up first, so that the depths of parameters that refer to each other do not add up.
        known = {name: self._parameter(name)[..., None][..., each] for name in names_in(form)}

        def bounded(term: Any) -> Enclosure:
            head, rest = term
            if isinstance(head, str):
                return known[rest] if head == "name" else constant(typed(numbers[None, :, rest]))
            if head not in OPERATIONS:
                raise NoProof(f"the function {head.__name__} cannot be bounded")
            return OPERATIONS[head](*map(bounded, rest))

        return bounded(form)

    def _powers(self, term: Any) -> Powers:
        head, rest = term
        if self.term(term).is_fixed.all():
            return {}
        if head == "name":
            name = str(self._parameter_named(rest))
            return {name: 1} if name in self._names else self._powers(self._definition(name))
        first, last = self._powers(rest[0]), self._powers(rest[-1])
        if head in (np.multiply, np.divide):
            return combined(first, last, 1 if head is np.multiply else -1)
        if head in (np.add, np.subtract, np.negative, np.positive) and first == last:
            return first
        return {term: 1}


def _term_of(entry: Any) -> Any:
    return parse(entry).term if isinstance(entry, str) else ("number", entry)


def _without_numbers(term: Any, numbers: list[float]) -> Any:
    """The term with each number moved to the list, and its position there in its place."""
    head, rest = term
    if head == "number":
        numbers.append(as_float(rest))
        return head, len(numbers) - 1
    return term if head == "name" else (head, tuple(_without_numbers(each, numbers) for each in rest))


def names_in(term: Any) -> set[str]:
    head, rest = term
    if isinstance(head, str):
        return {rest} if head == "name" else set()
    return set().union(*map(names_in, rest))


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


def balances(found: Enclosure, due: Any, *, are_chances: bool) -> tuple[Array, Array]:
    """Whether totals are surely, and whether possibly, within rounding of what is due.

    Chances that do not vary were judged by the ordinary reader, which allows short decimals more.
    """
    due = found.like(due)
    gap, judged = (found - due).bounds, are_chances & found.is_fixed & due.is_fixed
    least = np.maximum(found.bounds.least, due.bounds.least)
    greatest = np.maximum(found.bounds.greatest, due.bounds.greatest)
    return judged | (gap.greatest <= ROUNDING * (1 - NOISE) * least), judged | ~(
        gap.least > ROUNDING * greatest
    )


def pinned(x: Enclosure, where: Array, value: float) -> Enclosure:
    """With the entries that are known to equal the value, but for round-off that was set to 0."""

    def put(ends: Interval, low: float, high: float) -> Interval:
        return Interval(np.where(where, low, ends.low), np.where(where, high, ends.high))

    bounds, centre = (put(each, value, value * (1 + limits.PHASES * NOISE)) for each in (x.bounds, x.centre))
    return Enclosure(bounds, centre, put(x.slopes, 0, 0))


def total(parts: Sequence[Enclosure]) -> Enclosure:
    return reduce(Enclosure.__add__, parts)


def known_table(field: Field, *keys: str) -> Table:
    """A table of these keys. Any other might change the verdict in a way that is not known here."""
    for key, entry in field.entries().items():
        if entry.value is not None and fold(key) not in map(fold, keys):
            raise NoProof(entry.message("proofs for ranges do not cover this key"))
    return Field({k: v for k, v in field.value.items() if v is not None}, field.path, field.context).table(
        *keys
    )
