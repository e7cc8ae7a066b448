"""The cells of a result table as plain values, for the formats that have few types."""

import json
import math
from decimal import Decimal
from typing import Any

import pandas as pd

from stabilize.dtypes import TEXT


def cells(column: pd.Series) -> list[Any]:
    """None where a cell is missing."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow as pa

        return list(pa.array(column).to_pylist())
    return column.to_numpy(object, na_value=None).tolist()


def as_json(value: Any) -> str:
    """JSON has no infinity, so a number too large for floating point stands for it."""
    if isinstance(value, float):
        if math.isfinite(value):
            return float.__repr__(value)
        return "null" if math.isnan(value) else "1e999" if value > 0 else "-1e999"
    if value is None or isinstance(value, str | int):
        return json.dumps(value)
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_json, value)) + "]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(str(k))}: {as_json(v)}" for k, v in value.items()) + "}"
    return json.dumps(spelt(value))


def spelt(value: Any) -> str:
    """As text from which the value can be had back: binary in hexadecimal, and lists in JSON."""
    if isinstance(value, bytes):
        return "0x" + value.hex()
    return as_json(value) if isinstance(value, list | tuple | dict | Decimal) else str(value)


def spelt_column(column: pd.Series) -> pd.Series:
    texts = [None if value is None else spelt(value) for value in cells(column)]
    return pd.Series(texts, column.index, TEXT)
