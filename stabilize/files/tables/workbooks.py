"""Reading a table from an XLSX workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

from stabilize.errors import ModelError, quoted, warn
from stabilize.files.tables import sheets
from stabilize.files.tables.sheets import Purpose, Row, Sheet

_MOST_UNPACKED_BYTES = 2**30
# It stands in for a formula with no result. No real cell can hold it, since XML cannot.
_UNCALCULATED = "\0"
_LONGEST_SPAN = timedelta(days=3650)


def read_workbook(stream: io.BufferedIOBase, source: str, purpose: Purpose) -> Sheet:
    """The first sheet that has a column that is looked for."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = _Workbook(stream, source)
            pages = sorted(book.results.worksheets, key=lambda page: page.sheet_state != "visible")
            fitting = [page for page in pages if sheets.find_header(book.rows(page), purpose)[0].names]
            page = (fitting or pages)[0]
            sheet = sheets.from_rows(f"{source}, sheet {quoted(page.title)}", book.rows(page), purpose, "row")
    except (ModelError, MemoryError):
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML readers raise
        raise ModelError(f"{source}: is not a whole .xlsx workbook; save it again") from None
    _refuse_uncalculated(sheet)
    if len(fitting) > 1:
        warn(f"{sheet.source}: was read, and {quoted(fitting[1].title)} was not; put the one you want first")
    return sheet


def _refuse_uncalculated(sheet: Sheet) -> None:
    rows, columns = (sheet.cells == _UNCALCULATED).to_numpy(bool).nonzero()
    if _UNCALCULATED in sheet.header:
        where = f"{sheet.source}: the header"
    elif len(rows):
        where = f"{sheet.place(rows[0])}: {quoted(sheet.cells.columns[columns[0]])}"
    else:
        return
    raise ModelError(
        f"{where} holds a formula that was never calculated; open the workbook in a spreadsheet program, "
        "recalculate it and save it, or write values in place of formulas"
    )


class _Workbook:
    """openpyxl shows a cell's formula or its stored result, never both, so the file may be opened twice."""

    def __init__(self, stream: io.BufferedIOBase, source: str) -> None:
        archive = zipfile.ZipFile(stream)
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED_BYTES:
            raise ModelError(f"{source}: unpacks to over 1 GB, the limit; use Parquet")
        self._stream = stream
        self.results = self._open(data_only=True)
        # Some libraries store 0 as every result, and ask for the workbook to be calculated when it is opened.
        settings = b"".join(archive.read(name) for name in archive.namelist() if name == "xl/workbook.xml")
        self._zeros_are_stale = bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', settings))

    def _open(self, data_only: bool) -> Any:
        import openpyxl

        return openpyxl.load_workbook(self._stream, read_only=True, data_only=data_only)

    @cached_property
    def _formulas(self) -> Any:
        return self._open(data_only=False)

    def _written(self, title: str) -> Iterator[tuple[int, Any]]:
        page = self._formulas[title]
        page.reset_dimensions()
        yield from enumerate(page.iter_rows(), 1)

    def _value(self, cell: Any) -> Any:
        """A length of a day or more, shown as h:mm:ss, comes from openpyxl as a date early in 1900."""
        value, epoch = cell.value, self.results.epoch
        if (
            isinstance(value, datetime)
            and value - epoch < _LONGEST_SPAN
            and "y" not in cell.number_format.lower()
        ):
            from openpyxl.utils.datetime import to_excel

            return timedelta(days=to_excel(value, epoch))
        return value

    def rows(self, page: Any) -> Iterator[Row]:
        from openpyxl.cell.read_only import EMPTY_CELL

        page.reset_dimensions()
        written = self._written(page.title)
        no_result = (None, 0) if self._zeros_are_stale else (None,)
        for number, cells in enumerate(page.iter_rows(), 1):
            texts = [sheets.as_text(self._value(cell)) for cell in cells]
            doubtful = [
                place
                for place, cell in enumerate(cells)
                if cell is not EMPTY_CELL and cell.data_type == "n" and cell.value in no_result
            ]
            if doubtful:
                formulas = next(row for other, row in written if other == number)
                for place in doubtful:
                    if formulas[place].data_type == "f":
                        texts[place] = _UNCALCULATED
            yield from sheets.filled(number, texts)
