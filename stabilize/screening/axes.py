"""The values that one parameter is to take, from numbers or from text such as ``15:35:201``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.errors import ModelError, StabilizeError, quoted, suggestion
from stabilize.files.models.fields import Context, Field, match_name
from stabilize.models.model import Model
from stabilize.numerics.dense import Array

MOST_VALUES = 10**7
_USUAL_COUNT = 101
_ROUNDING = 1e-15  # relative to the ends of a range
# Values are cut to 14 digits, unless they are too many to go through text, or so close that they need more.
_MOST_TIDIED, _NARROW = 10**5, 1e-6
_FORMS = "write LOW:HIGH:COUNT, LOW:HIGH:COUNT:log or a list such as 1,2,5"


def parameters_of(model: Model) -> dict[str, float]:
    if not (parameters := model.parameters):
        raise ModelError(f"{model.source}: has no parameters to vary; name some numbers under `parameters`")
    return parameters


def parameter_named(model: Model, name: Any) -> str:
    parameters = parameters_of(model)
    if (known := match_name(str(name), parameters)) is None:
        hint = suggestion(str(name), parameters)
        if name == "servers":
            hint = 'to vary them, add `servers` to [parameters] and write servers = "servers" in the model'
        raise ModelError(f"{model.source}: no parameter {quoted(name)}; {hint}")
    return known


def is_whole(model: Model, name: str) -> bool:
    """Whether the model takes only whole numbers for this parameter, as for stages or servers."""
    return model.template is not None and model.template.takes_whole(name)


@dataclass(frozen=True)
class Span:
    """A parameter's range, with its ends in the order given."""

    name: str
    start: float
    stop: float
    count: int | None = None
    log: bool = False

    def at(self, shares: Array, whole: bool = False) -> Array:
        """The values these shares of the way along. If they must be whole, each gets a fair stretch."""
        start, stop = self.start, self.stop
        if whole:
            least, greatest = self.whole_ends()
            # The number k stands for the stretch from k to k + 1.
            values = Span(self.name, least, greatest + 1, log=self.log).at(shares)
            return np.clip(np.floor(values), least, greatest).astype(np.int64)
        return start * (stop / start) ** shares if self.log else start * (1 - shares) + stop * shares

    def whole_ends(self) -> tuple[int, int]:
        low, high = sorted((self.start, self.stop))
        if np.ceil(low) > np.floor(high) or max(-low, high) > limits.WHOLE_NUMBER:
            raise StabilizeError(
                f"{self.name} is a whole number, and {low:g} to {high:g} holds none or goes past "
                f"{limits.WHOLE_NUMBER:.0e}; change the range"
            )
        return int(np.ceil(low)), int(np.floor(high))

    def values(self, whole: bool, most: int = MOST_VALUES) -> Array:
        """Evenly spaced, ends included. Whole values are rounded, and then not repeated."""
        return self._whole_values(most) if whole else self._real_values()

    def _whole_values(self, most: int) -> Array:
        least, greatest = self.whole_ends()
        usual = _USUAL_COUNT if self.log else greatest - least + 1
        count = check_count(self.name, self.count or usual, most=most)
        spaced = Span(self.name, least, greatest, log=self.log).at(np.linspace(0, 1, count))
        ascending = np.unique(np.round(spaced).astype(np.int64))
        return ascending if self.start <= self.stop else ascending[::-1]

    def _real_values(self) -> Array:
        """Cleared of rounding, so that -0.3:0.6:4 has 0 and 0.3, and not 5e-17 and 0.29999999999999993."""
        values = self.at(np.linspace(0, 1, self.count or _USUAL_COUNT))
        if not self.log:
            values[abs(values) < _ROUNDING * min(abs(self.start), abs(self.stop))] = 0
        is_narrow = abs(self.stop - self.start) <= _NARROW * abs(self.stop)
        if len(values) <= _MOST_TIDIED and not is_narrow:
            values = np.array([float(f"{value:.14g}") for value in values])
        values[-1], values[0] = self.stop, self.start
        return values


def check_count(name: str, count: Any, least: int = 1, most: int = MOST_VALUES) -> int:
    is_number = isinstance(count, int | float | np.integer)
    if not (is_number and least <= count <= most and count % 1 == 0):
        raise StabilizeError(f"{name}: {quoted(count)} points were asked for; give from {least} to {most:,}")
    return int(count)


def number(name: str, value: Any) -> float:
    """A finite number, which may be written as arithmetic."""
    context = Context()
    found = Field(value, name, context).number()
    if context.faults:
        raise ModelError(context.faults[0])
    return float(found[0])


def read_axis(name: str, given: Any, most: int = MOST_VALUES) -> Span | Array:
    """A range of at most so many values, or those that were listed."""
    if not isinstance(given, str):
        if isinstance(given, range):
            check_count(name, len(given[: most + 1]), most=most)  # a huge range has no `len` of its own
        try:
            values = np.atleast_1d(np.asarray(given))
            values = values.astype(float) if values.dtype.kind in "OU" else values
        except (TypeError, ValueError, OverflowError):
            values = np.empty(0)
        if values.ndim != 1 or not len(values) or values.dtype.kind not in "iuf":
            raise StabilizeError(f"{name}: found {quoted(given)}; give a flat list of one or more numbers")
        return values
    try:
        return _from_text(name, given, most)
    except ModelError:
        raise StabilizeError(
            f"{name}: {quoted(given)} cannot be read; {_FORMS}, with decimal points"
        ) from None


def _from_text(name: str, text: str, most: int) -> Span | Array:
    """Text that cannot be read raises ModelError, which `read_axis` puts into words."""
    if ":" not in text:
        return np.array([number(name, part) for part in text.split(",")])
    parts = [part.strip().lower() for part in text.split(":")]
    log = "log" in parts[2:]
    if log:
        parts.remove("log")
    if len(parts) not in (2, 3):
        raise ModelError
    start, stop, *rest = (number(name, part) for part in parts)
    if log and not (start > 0 and stop > 0):
        raise StabilizeError(f"{name}: a logarithmic range cannot reach 0; give two ends above it")
    if rest and rest[0] % 1:
        raise StabilizeError(f"{name}: the third number in {quoted(text)} is a count, not a step; {_FORMS}")
    if start == stop:
        raise StabilizeError(f"{name}: both ends of {quoted(text)} are the same; give a range, or one value")
    count = check_count(name, int(rest[0]), 2, most) if rest else None
    return Span(name, start, stop, count, log)
