"""Between Arrow tables and DataFrames, with no value changed."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stabilize.dtypes import TEXT

_TEXTS = dict.fromkeys((pa.string(), pa.large_string()), TEXT)


def to_arrow(frame: pd.DataFrame) -> pa.Table:
    return _readable_by_pandas(pa.Table.from_pandas(frame, preserve_index=False))


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """The frame that the table was made from."""
    return _readable_by_pandas(table).to_pandas(
        types_mapper=lambda kind: pd.ArrowDtype(kind) if _has_arguments(kind) else _TEXTS.get(kind)
    )


def exact_frame(table: pa.Table) -> pd.DataFrame:
    """A user's table. A column keeps Arrow's type where numpy's would lose digits or nulls."""
    frame = _readable_by_pandas(table).to_pandas(
        types_mapper=lambda kind: _TEXTS.get(kind) if _suits_pandas(kind) else pd.ArrowDtype(kind)
    )
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    for place, kind in enumerate(frame.dtypes):
        if isinstance(kind, pd.ArrowDtype) and kind.kind in "iufb":
            values = pa.array(frame.iloc[:, place])
            if not (pc.any(pc.is_nan(values)).as_py() if kind.kind == "f" else values.null_count):
                frame.isetitem(place, values.to_numpy(zero_copy_only=False))
    return frame


def _suits_pandas(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _suits_pandas(kind.value_type)
    tests = (pa.types.is_string, pa.types.is_large_string, pa.types.is_timestamp, pa.types.is_duration)
    return any(test(kind) for test in tests)


def _has_arguments(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return not _suits_pandas(kind)
    tests = (pa.types.is_nested, pa.types.is_decimal, pa.types.is_fixed_size_binary)
    return any(test(kind) for test in tests) or isinstance(kind, pa.BaseExtensionType)


def _readable_by_pandas(table: pa.Table) -> pa.Table:
    """pandas notes each column's dtype by name, and fails on its own name for a list or a decimal."""
    notes = table.schema.pandas_metadata
    if not notes:
        return table
    awkward = {field.name for field in table.schema if _has_arguments(field.type)}
    for column in notes["columns"]:
        if column.get("field_name") in awkward and column["numpy_type"].endswith("[pyarrow]"):
            column["numpy_type"] = "object"
    return table.replace_schema_metadata({**table.schema.metadata, b"pandas": json.dumps(notes)})
