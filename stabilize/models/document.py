"""Values as a model file holds them."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from stabilize.errors import StabilizeError, located
from stabilize.laws.law import Law
from stabilize.models.restart import Restart

Document = dict[str, Any]

_EXACT_WHOLE = 2**53  # beyond this, not every reader of TOML or JSON keeps a whole number


def restart_keys(restart: Restart) -> Document:
    """The keys of a class that hold numbers, each with an array of shape (n,)."""
    keys = {
        "priority": restart.priority,
        "restart_cost": restart.cost,
        "checkpoint": None if restart.every is None else {"every": restart.every, "cost": restart.save},
        "max_attempts": restart.max_attempts,
        "min_runtime": restart.min_runtime,
    }
    return {key: value for key, value in keys.items() if value is not None}


def plain(value: Any, source: str, path: str = "") -> Any:
    """A copy in the types that both TOML and JSON have. ``source`` and ``path`` locate it in a message."""
    if isinstance(value, Law):
        problem = (
            f"no type of a model file states this {value} distribution exactly; keep the model in Python, "
            'or give draws from it as { type = "empirical", samples = [...] }'
        )
        raise StabilizeError(located(source, path, problem))
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, Real):
        return _number(value)
    if hasattr(value, "toarray"):  # first, as one kind of sparse matrix is a mapping too
        value = value.toarray()
    if isinstance(value, Mapping):
        given = {str(key): item for key, item in value.items() if item is not None}
        return {key: plain(item, source, f"{path}.{key}" if path else key) for key, item in given.items()}
    if isinstance(value, Sequence):
        return [
            item if type(item) is float else plain(item, source, f"{path}[{i}]")
            for i, item in enumerate(value)
        ]
    return plain(np.asarray(value).tolist(), source, path)


def _number(value: Any) -> int | float | str:
    """What a file has no number for becomes text that is read as the same."""
    if isinstance(value, Integral):
        return int(value) if abs(int(value)) <= _EXACT_WHOLE else str(value)
    if isinstance(value, Fraction) and max(abs(value.numerator), value.denominator) <= _EXACT_WHOLE:
        return str(value)  # a proof reads it exactly
    return "unlimited" if value == math.inf else float(value)


def of_first_model(keys: Document) -> Document:
    return {
        key: of_first_model(value) if isinstance(value, dict) else value[0] for key, value in keys.items()
    }
