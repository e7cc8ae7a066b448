"""A value in a model's description, with the place it came from, read as what the schema expects.

Numbers are read into arrays with a leading axis of length 1 or n, so one pass builds and checks a
whole stack of models. A fault of structure is raised; a fault in the numbers is noted against the
models that have it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from stabilize import limits
from stabilize.errors import ModelError, fold, located, quoted, suggestion
from stabilize.files.matlab.typed import is_matrix_text, parse_matrix
from stabilize.models.expression import CONSTANTS, Expression, parse
from stabilize.numerics.dense import Array
from stabilize.vocabulary import SYNONYMS

NEARLY_WHOLE = 1e-9

# Given the model and the position of the entry at fault, the problem and its remedy.
Complaint = Callable[[int, tuple[int, ...]], str]


@dataclass(frozen=True)
class Stacked:
    """In a description, stands for a value that differs from model to model, along its first axis."""

    values: Array


def match_name(name: str, names: Iterable[str]) -> str | None:
    """The user's own name that is meant: itself, or the only one that differs in letter case."""
    names = list(names)
    if name in names:
        return name
    alike = [other for other in names if other.strip().lower() == name.strip().lower()]
    return alike[0] if len(alike) == 1 else None


@dataclass
class Context:
    """What all the fields of one description share."""

    count: int = 1
    labels: Mapping[str, str] = field(default_factory=dict)  # other names for fields, in messages
    definitions: dict[str, "Field"] = field(default_factory=dict)  # of the parameters
    values: dict[str, Array | None] = field(default_factory=dict)  # None while being worked out
    faults: dict[int, str] = field(default_factory=dict)
    fractional: bool = False  # whether some value that must be whole is not
    notes: list[tuple[int, str]] = field(default_factory=list)  # warnings, and the first model of each


@dataclass(frozen=True)
class Field:
    value: Any
    path: str
    context: Context

    def message(self, problem: str) -> str:
        return located(self.context.labels.get(self.path, self.path), problem)

    def refuse(self, problem: str) -> NoReturn:
        raise ModelError(self.message(problem))

    def child(self, key: str | int, value: Any) -> "Field":
        step = f"[{key}]" if isinstance(key, int) else f".{key}" if self.path else key
        return Field(value, self.path + step, self.context)

    def require(self, ok: Array, complaint: Complaint | str) -> None:
        """Note a fault against each model for which ``ok`` is false anywhere."""
        if ok.all():
            return
        faults, count = self.context.faults, self.context.count
        for row in np.flatnonzero(~ok.reshape(len(ok), -1).all(axis=1)).tolist():
            if row not in faults or len(ok) < count:
                where = tuple(np.argwhere(~ok[row : row + 1])[0, 1:].tolist())
                text = self.message(complaint if isinstance(complaint, str) else complaint(row, where))
                for each in [row] if len(ok) == count else range(count):
                    faults.setdefault(each, text)

    def expect(self, values: Array, ok: Array, rule: str) -> Array:
        """Require each entry to be as the rule says. Returns the values."""

        def complaint(row: int, where: tuple[int, ...]) -> str:
            labels = ["entry"] if len(where) == 1 else ["row", "column"]
            place = ", ".join(f"{label} {i + 1}" for label, i in zip(labels, where, strict=False))
            return f"{place or 'the value'} is {values[row][where]:.12g}; {rule}"

        self.require(ok, complaint)
        return values

    def note(self, problem: str, row: int = 0) -> None:
        self.context.notes.append((row, self.message(problem)))

    def entries(self) -> dict[str, "Field"]:
        """A table whose keys are the user's own names."""
        if not isinstance(self.value, Mapping):
            self.refuse(f"found {quoted(self.value)}; write a table of keys and values here")
        return {str(key): self.child(str(key), value) for key, value in self.value.items()}

    def table(self, *keys: str) -> "Table":
        """A table with these keys at most, in any letter case, with or without underscores."""
        known = {fold(key): key for key in keys}
        found: dict[str, Field] = {}
        for key, entry in self.entries().items():
            if fold(key) not in known:
                self.refuse(f"unknown key {quoted(key)}; {suggestion(key, keys)}")
            if known[fold(key)] in found:
                self.refuse(f"the key {quoted(key)} is given twice; keep one")
            if entry.value is not None:
                found[known[fold(key)]] = entry
        return Table(self, found)

    def peek(self, key: str) -> "Field | None":
        """The entry that says which other keys a table may have."""
        return next((f for k, f in self.entries().items() if fold(k) == key and f.value is not None), None)

    def items(self, limit: int) -> list["Field"]:
        """A list; one table or word stands for a list of one."""
        value = [self.value] if isinstance(self.value, Mapping | str) else self.value
        if not isinstance(value, Sequence | np.ndarray):
            self.refuse(f"found {quoted(value)}; write a list here")
        if len(value) > limit:
            self.refuse(f"has {len(value):,} entries and the limit is {limit:,}; use fewer")
        return [self.child(i, item) for i, item in enumerate(value)]

    def text(self) -> str:
        if isinstance(self.value, bool) or not isinstance(self.value, str | int | np.integer):
            self.refuse(f"found {quoted(self.value)}; write a name in quotes here")
        return str(self.value)

    def keyword(self, choices: Sequence[str]) -> str:
        """The choice that is meant, by our word for it or by another tool's."""
        typed = fold(self.value) if isinstance(self.value, str) else ""
        for choice in choices:
            if fold(choice) == typed or choice == SYNONYMS.get(typed):
                return choice
        self.refuse(f"{quoted(self.value)} is not known here; {suggestion(str(self.value), choices)}")

    def word(self, names: Sequence[str], kind: str) -> tuple[int, ...]:
        """A list of the user's class or symbol names, as positions."""
        positions = []
        for item in self.items(limits.BATCH_LENGTH):
            name = match_name(item.text(), names)
            if name is None:
                self.refuse(f"unknown {kind} {quoted(item.value)}; {suggestion(item.text(), names)}")
            positions.append(names.index(name))
        return tuple(positions)

    def expression(self, text: str) -> Expression:
        try:
            return parse(text)
        except ModelError as error:
            self.refuse(str(error))

    def parameter(self, name: str) -> Array:
        context = self.context
        known = match_name(name, context.definitions)
        if name in CONSTANTS and known != name:
            return np.array([CONSTANTS[name]])
        if known is None:
            if name.lower() in ("nan", "inf", "infinity"):
                self.refuse(f"the value is {name}; give a finite number")
            hint = suggestion(name, context.definitions)
            self.refuse(f"unknown parameter {quoted(name)} (define it under `parameters`); {hint}")
        if known not in context.values:
            if sum(value is None for value in context.values.values()) > limits.NESTING:
                self.refuse(f"parameters refer to each other over {limits.NESTING} deep; simplify them")
            context.values[known] = None
            context.values[known] = context.definitions[known].number()
        value = context.values[known]
        if value is None:
            self.refuse(f"the parameter {quoted(known)} depends on itself; give it a number")
        return value

    def number(self) -> Array:
        """Shape (1 or n,)."""
        if isinstance(self.value, str) and is_arithmetic(self.value):  # however it is laid out
            return self._finite(self._evaluated(self.value))
        values = self._numbers(self.value, 0)
        if values.size != len(values):
            self.refuse("found a list; write one number here")
        return self._finite(values.reshape(-1))

    def positive(self) -> Array:
        values = self.number()
        return self.expect(values, values >= 1 / limits.MAGNITUDE, "it must be greater than 0")

    def whole(self, least: int, most: int = limits.WHOLE_NUMBER) -> Array:
        values = self.number()
        nearest = np.round(values)
        ok = self.are_whole(values) & (least <= nearest) & (nearest <= most)
        self.expect(values, ok, f"it must be a whole number from {least} to {most:,}")
        return np.where(ok, nearest, least).astype(np.int64)

    def are_whole(self, values: Array) -> Array:
        """For values that must be."""
        whole = abs(values - np.round(values)) <= NEARLY_WHOLE
        self.context.fractional |= bool((~whole & np.isfinite(values)).any())
        return whole

    def vector(self, limit: int = limits.PHASES) -> Array:
        """Shape (1 or n, length), from a number, a list, or a matrix of one row or column."""
        values = self._numbers(self.value, 0)
        if sum(size != 1 for size in values.shape[1:]) > 1 or 0 in values.shape[1:]:
            self.refuse("write a list of one or more numbers here")
        length = max(values.shape[1:], default=1)
        if length > limit:
            self.refuse(f"has {length:,} entries and the limit is {limit:,}; use fewer")
        return self._finite(values.reshape(-1, length))

    def matrix(self, order: int | None = None, like: str = "") -> Array:
        """Shape (1 or n, order, order). A number is a matrix of order 1."""
        values = self._numbers(self.value, 0)
        shape = (1, 1) if values.shape[1:] in ((), (1,)) else values.shape[1:]
        size = "×".join(map(str, shape))
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            self.refuse(f"has shape {size}; write a square matrix, as a list of rows")
        if shape[0] > limits.PHASES:
            self.refuse(f"has {shape[0]:,} phases and the limit is {limits.PHASES:,}; use fewer")
        if order is not None and shape[0] != order:
            self.refuse(f"is {size} but must be {order}×{order}, to match {like}; make the sizes agree")
        return self._finite(values.reshape(-1, *shape))

    def _finite(self, values: Array) -> Array:
        rule = f"give a finite number, at most {limits.MAGNITUDE:g} in size"
        return self.expect(values, abs(values) <= limits.MAGNITUDE, rule)

    def _evaluated(self, text: str) -> Array:
        return np.atleast_1d(self.expression(text).evaluate(self.parameter))

    def _numbers(self, value: Any, depth: int) -> Array:
        if isinstance(value, Stacked):
            return value.values
        if isinstance(value, str):
            if is_matrix_text(value):
                if depth > 1:
                    self.refuse(
                        f"the entry {quoted(value)} is not one number; write a list of rows of numbers"
                    )
                return self._numbers(parse_matrix(value, self.refuse, self.note), depth + 1)
            return self._evaluated(value)
        if isinstance(value, Real) and not isinstance(value, bool):
            return np.array([as_float(value)])
        if hasattr(value, "shape") and (hasattr(value, "__array__") or hasattr(value, "toarray")):
            if np.prod(value.shape, dtype=float) > limits.ENTRIES:
                self.refuse(f"has over {limits.ENTRIES:,} entries, which is the limit; use fewer phases")
            array = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
            if np.ma.is_masked(value) or array.dtype.kind in "mM":
                self.refuse("holds masked entries, dates or durations; give plain numbers, in one time unit")
            if array.dtype.kind in "fiu":
                return array.astype(float)[None]
            return self._numbers(array.tolist(), depth + 1)
        if not isinstance(value, list | tuple) or depth > 3:
            self.refuse(f"found {quoted(value)}; write a number, or arithmetic in quotes")
        if all(type(item) is float or type(item) is int for item in value):
            return np.array([[as_float(item) for item in value]])
        parts = [self._numbers(item, depth + 1) for item in value]
        if len({part.shape[1:] for part in parts}) > 1:
            self.refuse("its rows differ in length; give every row the same number of entries")
        return np.stack(np.broadcast_arrays(*parts), axis=1)


def is_arithmetic(text: str) -> bool:
    try:
        parse(text)
    except ModelError:
        return False
    return True


def as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf


@dataclass(frozen=True)
class Table:
    """A table's entries under their proper keys."""

    owner: Field
    entries: dict[str, Field]

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def __getitem__(self, key: str) -> Field:
        if key not in self.entries:
            self.owner.refuse(f"`{key}` is missing; add it")
        return self.entries[key]

    def get(self, key: str, default: Any) -> Field:
        return self.entries.get(key) or self.owner.child(key, default)

    def one_of(self, first: str, second: str) -> str:
        if (first in self) == (second in self):
            self.owner.refuse(f"give exactly one of `{first}` and `{second}`")
        return first if first in self else second
