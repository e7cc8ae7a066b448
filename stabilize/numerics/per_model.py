"""Selecting from, grouping and joining the arrays of many models.

A `PerModel` is a frozen dataclass in which every array, however deeply held in tuples and in others,
has a leading axis with an entry per model. Everything else in it is its *shape*, shared by all.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from stabilize.numerics.dense import Array

Rows = Array | slice


class PerModel:
    # Fields that describe where a holder came from rather than what it is.
    _provenance: ClassVar[tuple[str, ...]] = ()

    def map(self, function: Callable[[Array], Array]) -> Self:
        """A copy with the function applied to each array."""
        return _combine([self], lambda arrays: function(arrays[0]))

    def take(self, rows: Rows) -> Self:
        """The models at these positions."""
        return self.map(lambda array: _take(array, rows))

    def only(self, rows: Array) -> Self:
        """As `take`, for positions that ascend. If they are all there are, nothing is copied."""
        return self if len(rows) == len(next(self.arrays())) else self.take(rows)

    def arrays(self) -> Iterator[Array]:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                yield value
            elif isinstance(value, PerModel):
                yield from value.arrays()
            elif _nested(value):
                for item in value:
                    yield from item.arrays()

    def shape(self) -> Hashable:
        """Equal for holders that can be joined."""
        return tuple(leaf.shape[1:] if isinstance(leaf, np.ndarray) else leaf for leaf in _leaves(self))

    @classmethod
    def join(cls, holders: Sequence[Self]) -> Self:
        return holders[0] if len(holders) == 1 else _combine(holders, np.concatenate)


def is_shared(array: Array) -> bool:
    """Whether all the models have the same entry, held once."""
    return len(array) == 1 or array.strides[0] == 0


def equal_rows(keys: Array) -> Iterator[Array]:
    """The positions of each set of equal rows."""
    flat = np.ascontiguousarray(keys).reshape(len(keys), -1)
    if (flat == flat[:1]).all():
        yield np.arange(len(keys))
        return
    if flat.dtype == bool:
        flat = np.packbits(flat, axis=1)
    _, labels = np.unique(flat.view(f"V{flat[0].nbytes}").ravel(), return_inverse=True)
    order = np.argsort(labels, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _take(array: Array, rows: Rows) -> Array:
    if isinstance(rows, slice):
        return array[rows]
    if len(array) > 1 and array.strides[0] == 0:
        return np.broadcast_to(array[:1], (len(rows), *array.shape[1:]))
    return array.take(rows, axis=0)


def _nested(value: Any) -> bool:
    return type(value) is tuple and bool(value) and isinstance(value[0], PerModel)


def _leaves(holder: PerModel) -> list[Any]:
    found: list[Any] = [type(holder)]
    for name, value in vars(holder).items():
        if isinstance(value, PerModel):
            found += _leaves(value)
        elif _nested(value):
            found.append(len(value))
            for item in value:
                found += _leaves(item)
        elif name not in holder._provenance:
            found.append(value)
    return found


def _combine(holders: Sequence[Any], function: Callable[[list[Array]], Array]) -> Any:
    result = object.__new__(type(holders[0]))
    for name, first in vars(holders[0]).items():
        value = first
        if isinstance(first, np.ndarray):
            value = function([getattr(holder, name) for holder in holders])
        elif isinstance(first, PerModel):
            value = _combine([getattr(holder, name) for holder in holders], function)
        elif _nested(first):
            value = tuple(
                _combine(p, function) for p in zip(*(getattr(b, name) for b in holders), strict=True)
            )
        elif name in result._provenance and len(holders) > 1:
            value = None
        vars(result)[name] = value
    return result
