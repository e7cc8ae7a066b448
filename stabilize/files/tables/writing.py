"""Writing result tables, a piece at a time."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from stabilize.errors import printable, quoted, warn
from stabilize.files.tables.cells import as_json, cells, spelt, spelt_column
from stabilize.files.tables.workbook_writing import save_workbook

SUFFIXES = {".csv": "csv", ".json": "json", ".jsonl": "jsonl", ".parquet": "parquet", ".xlsx": "xlsx"}

# What a spreadsheet would run as a formula; a plain signed number is harmless.
_FORMULA = re.compile(r"\s*(?:[=@]|[-+](?![0-9.]+(?:[eE][-+]?[0-9]+)?$))")
# All text that `_inert` could change, as a pattern that Arrow can look for in a whole column at once.
_SUSPECT = r"^ *[-+=@]|[^ -~]"


def save(frames: Iterable[pd.DataFrame], path: Path, form: str) -> None:
    if form == "parquet":
        _save_parquet(frames, path)
    elif form == "xlsx":
        save_workbook(frames, path)
    else:
        with path.open("w", encoding="utf-8", newline="") as stream:
            write(frames, stream, form)


def _save_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow.parquet

    from stabilize.files.tables.arrow import to_arrow

    tables = map(to_arrow, frames)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def write(frames: Iterable[pd.DataFrame], stream: TextIO, form: str) -> None:
    """``form`` is "table", "csv", "json" or "jsonl"."""
    if form == "table":
        _write_aligned(iter(frames), stream)
    elif form == "csv":
        for number, frame in enumerate(frames):
            _inert(frame).to_csv(stream, index=False, header=number == 0, lineterminator="\n")
    elif form == "jsonl":
        for frame in _noting_infinity(frames):
            stream.writelines(record + "\n" for record in _json_records(frame))
    else:
        opening = "[\n"
        for frame in _noting_infinity(frames):
            if len(frame):
                stream.write(opening + ",\n".join(_json_records(frame)))
                opening = ",\n"
        stream.write("[]\n" if opening == "[\n" else "\n]\n")


def _inert(frame: pd.DataFrame) -> pd.DataFrame:
    """Text that neither a spreadsheet nor a terminal will act on."""

    def safe(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = value if value.isprintable() else "\n".join(map(printable, value.split("\n")))
        return "'" + text if _FORMULA.match(text) else text

    frame = frame.copy(deep=False)
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.ArrowDtype):
            frame[name] = spelt_column(frame[name])
    for name in frame.select_dtypes(include=["object", "string", "category"]):
        if isinstance(frame[name].dtype, pd.StringDtype) and not frame[name].str.contains(_SUSPECT).any():
            continue
        changes = {value: safe(value) for value in frame[name].unique().tolist()}
        if any(old is not new and old != new for old, new in changes.items()):
            frame[name] = frame[name].map(changes)
    return frame.rename(columns=safe)


def _json_records(frame: pd.DataFrame) -> list[str]:
    columns = []
    for name, column in frame.items():
        key = json.dumps(str(name)) + ": "
        columns.append([key + as_json(value) for value in cells(column)])
    return ["{" + ", ".join(fields) + "}" for fields in zip(*columns, strict=True)]


def _noting_infinity(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    noted = False
    for frame in frames:
        for name, column in frame.items():
            if not noted and column.dtype.kind == "f" and column.abs().eq(math.inf).any():
                noted = True
                warn(
                    f"{quoted(name)} has an infinite value, which is written as 1e999; Python's json and "
                    "JavaScript read that, but for orjson, pyarrow or polars write CSV or Parquet"
                )
        yield frame


def _write_aligned(frames: Iterator[pd.DataFrame], stream: TextIO) -> None:
    """A table that comes in one piece leaves out its empty columns."""

    def show(value: Any) -> str:
        return (
            "-" if value is None else f"{value:.10g}" if isinstance(value, float) else printable(spelt(value))
        )

    first = list(islice(frames, 2))
    if len(first) == 1 and len(first[0]):
        first = [first[0].dropna(axis=1, how="all")]
    widths: list[int] = []
    for frame in chain(first, frames):
        header = [] if widths else [[printable(str(name)) for name in frame]]
        rows = [
            *header,
            *zip(*([show(v) for v in cells(column)] for _, column in frame.items()), strict=True),
        ]
        widths = widths or [min(max(map(len, texts)), 40) for texts in zip(*rows, strict=True)]
        for row in rows:
            stream.write("  ".join(map(str.ljust, row, widths)).rstrip() + "\n")
