"""Building a large stack of models a piece at a time, which saves memory and uses every core."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stabilize.errors import holding_warnings
from stabilize.files.models.fields import Stacked
from stabilize.files.models.schema import Description
from stabilize.models.model import Model
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import is_shared
from stabilize.numerics.threads import Threads, cores

_PIECE_ENTRIES = 2**21


def build_stack(
    description: Description, count: int, source: Callable[[int], str], workers: int | None
) -> Model:
    """The same as `Description.build`, for a document of dicts and lists."""
    entries = sum(values.size for values in _stacked_values(description.document))
    if entries <= _PIECE_ENTRIES or count <= 2:
        return description.build(count, source)
    pieces = 2 * math.ceil(entries / _PIECE_ENTRIES / 2)  # even, so that two cores finish together
    size = math.ceil(count / pieces)

    def piece(start: int, stop: int) -> Model | None:
        """None if it has a warning, since a warning speaks of the whole stack."""
        part = replace(description, document=_sliced(description.document, slice(start, stop)))
        with holding_warnings() as notes:
            built = part.build(stop - start, lambda row: source(start + row))
        return None if notes else built

    # Two models show which arrays differ from model to model, and so need room for them all.
    if (sample := piece(0, 2)) is None:
        return description.build(count, source)
    stack = sample.map(lambda array: _widened(array, count))
    errors: dict[int, Array] = {}

    def fill_in(start: int) -> bool:
        """Whether the piece fits the stack."""
        built = piece(start, min(start + size, count))
        if built is None or built.shape() != sample.shape():
            return False
        if not built.valid().all():
            errors[start] = built.errors
        for whole, part in zip(stack.arrays(), built.arrays(), strict=True):
            if whole.flags.writeable:
                whole[start : start + size] = part
            elif not (is_shared(part) or part is built.errors):
                return False
        return True

    starts, width = range(0, count, size), cores(workers)
    with Threads(width) as pool:
        filled = all(pool.map(fill_in, starts) if width > 1 else map(fill_in, starts))
    if not filled:
        return description.build(count, source)
    if errors:
        stack = replace(stack, errors=np.full(count, None))
        for start, messages in errors.items():
            stack.errors[start : start + size] = messages
    return stack.map(lambda array: np.broadcast_to(array, array.shape))  # which makes it read-only


def _widened(array: Array, count: int) -> Array:
    """A shared entry for so many models, read-only; or else room for an entry each."""
    shape = count, *array.shape[1:]
    return np.broadcast_to(array[:1], shape) if is_shared(array) else np.empty(shape, array.dtype)


def _stacked_values(value: Any) -> Iterator[Array]:
    if isinstance(value, Stacked):
        yield value.values
    elif type(value) in (dict, list):
        for item in value.values() if type(value) is dict else value:
            yield from _stacked_values(item)


def _sliced(value: Any, rows: slice) -> Any:
    if isinstance(value, Stacked):
        return Stacked(value.values[rows])
    if type(value) is dict:
        return {key: _sliced(item, rows) for key, item in value.items()}
    return [_sliced(item, rows) for item in value] if type(value) is list else value
