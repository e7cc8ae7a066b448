"""Writing a result table as an XLSX workbook, a row at a time."""

import io
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

from stabilize.errors import StabilizeError, printable, quoted
from stabilize.files.tables.cells import cells, spelt

# Excel's limits. The header takes one of its rows.
_MOST_ROWS = 2**20 - 1
_MOST_COLUMNS = 2**14
_MOST_CHARACTERS = 2**15 - 1
_DIGITS = 15
_REMEDY = "write a .csv or .parquet file"


def check_rows(rows: int) -> None:
    if rows > _MOST_ROWS:
        raise StabilizeError(f"a workbook holds at most {_MOST_ROWS:,} rows, and there are more; {_REMEDY}")


def save_workbook(frames: Iterable[pd.DataFrame], path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("results")
    page.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if value is None or isinstance(value, bool):
            return value
        # openpyxl would round a number to 16 digits, and take text that starts with = for a formula.
        numeric = _is_exact_number(value)
        made = WriteOnlyCell(page, spelt(value) if numeric else _storable(spelt(value)))
        made.data_type = "n" if numeric else "s"
        return made

    rows = 0
    try:
        for number, frame in enumerate(frames):
            check_rows(rows := rows + len(frame))
            if frame.shape[1] > _MOST_COLUMNS:
                raise StabilizeError(f"a workbook holds at most {_MOST_COLUMNS:,} columns; {_REMEDY}")
            if number == 0:
                page.append([cell(str(name)) for name in frame])
            for row in zip(*(cells(column) for _, column in frame.items()), strict=True):
                page.append([cell(value) for value in row])
        page.close()
    except BaseException:
        with suppress(Exception):  # on a full disk, closing the page's own temporary file fails as well
            page.close()
        raise
    packed = io.BytesIO()  # an archive that met a full disk would fail again when it is collected
    book.save(packed)
    path.write_bytes(packed.getbuffer())


def _is_exact_number(value: Any) -> bool:
    """Whether a spreadsheet can hold it as a number, with no digit lost."""
    if isinstance(value, int | Decimal):
        return len(Decimal(value).as_tuple().digits) <= _DIGITS
    return isinstance(value, float) and math.isfinite(value)


def _storable(text: str) -> str:
    """With what XML cannot hold spelt out, and what Excel would take for an escape escaped."""
    text = re.sub(r"[^\t\n]+", lambda line: printable(line[0]), text)
    text = re.sub("[\ufffe\uffff]", lambda found: ascii(found[0])[1:-1], text)
    text = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", text)
    if len(text) > _MOST_CHARACTERS:
        raise StabilizeError(
            f"{quoted(text)} is over the {_MOST_CHARACTERS:,} characters of a workbook's cell; {_REMEDY}"
        )
    return text
