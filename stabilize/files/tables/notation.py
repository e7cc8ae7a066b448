"""Numbers as people type them: with a decimal point or comma, thousands separators, or a percent sign.

Most cells can mean one thing only. One like 1,234 is read as the table's other cells call for, and
is refused if they do not settle it.
"""

from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from stabilize.errors import ModelError, quoted
from stabilize.files.tables.sheets import Sheet, as_texts

_OTHER = {".": ",", ",": "."}
_AS_ASCII = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **str.maketrans("\N{MINUS SIGN}\u00a0\u202f\u2009’", "-    "),
}
_EITHER = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}%?"
_PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_INT64 = r"[-+]?[0-8]?[0-9]{1,18}"


def _ungrouped(mark: str) -> str:
    return _PLAIN.replace(r"\.", f"[{mark}]") + "%?"


def _grouped(mark: str, separators: str) -> str:
    return rf"[-+]?[1-9][0-9]{{0,2}}(?:[{separators}][0-9]{{3}})+(?:[{mark}][0-9]*)?%?"


def _tidy(column: pd.Series) -> pd.Series:
    text = as_texts(column)
    if text.str.contains("[^ -~]").any():
        text = text.str.translate(_AS_ASCII)
    return text.str.replace("'", " ").str.replace(" %", "%")


def _marks(columns: Iterable[pd.Series]) -> dict[str, bool]:
    """The decimal marks that some cell proves, and for each whether a cell also groups its thousands."""
    found: dict[str, bool] = {}
    for text in map(_tidy, columns):
        text = text[~text.str.fullmatch(_EITHER)]
        for mark, other in _OTHER.items():
            if text.str.fullmatch(_grouped(mark, other)).any():
                found[mark] = True
            elif (text.str.fullmatch(_ungrouped(mark)) & text.str.contains(mark, regex=False)).any():
                found.setdefault(mark, False)
    return found


class Notation:
    """How one table writes its numbers, judged by the columns that must hold numbers."""

    def __init__(self, sheet: Sheet, columns: list[pd.Series]) -> None:
        self.sheet, self._columns = sheet, columns

    @cached_property
    def marks(self) -> dict[str, bool]:
        """Looked for only once a cell is in doubt, since that may take a pass over the whole table."""
        marks = _marks(self._columns)
        if marks or self.sheet.delimiter in (",", ""):
            return marks
        return _marks(column for _, column in self.sheet.cells.items())

    def numbers(self, column: pd.Series, label: str) -> pd.Series:
        """Missing where a cell is no number; whole numbers stay whole. Indexed by the sheet's rows."""
        text = _tidy(column).reset_index(drop=True)
        either = text.str.fullmatch(_EITHER).to_numpy()
        for written in _OTHER:
            rows = either & text.str.contains(written, regex=False).to_numpy()
            if rows.any():
                decimal = self._is_decimal(written)
                if decimal is None:
                    row = int(rows.argmax())
                    cell, place = text.iloc[row].rstrip("%"), self.sheet.place(column.index[row])
                    raise ModelError(
                        f"{place}: in {label} = {quoted(cell)} the {written!r} may mark "
                        f"decimals or thousands; write {cell}0 or {cell.replace(written, '')}"
                    )
                text = text.mask(rows, text.str.replace(written, "." if decimal else "", regex=False))
        if not text.str.fullmatch(_PLAIN).all():
            for mark, other in _OTHER.items():
                # Two matches, as pandas 2.2 does not hold both sides of a bare | to the whole cell.
                marked = text.str.fullmatch(_ungrouped(mark)) | text.str.fullmatch(
                    _grouped(mark, other + " ")
                )
                rows = marked & ~either
                text = text.mask(rows, text.str.replace(f"[{other} ]", "", regex=True).str.replace(mark, "."))
                either = either | rows.to_numpy()
            percent = text.str.fullmatch(_PLAIN + "%")
            text = text.mask(percent, text[percent].map(lambda cell: str(Decimal(cell[:-1]) / 100)))
        if len(text) and text.str.fullmatch(_INT64).all():
            return text.astype(np.int64).set_axis(column.index)
        return text.where(text.str.fullmatch(_PLAIN)).astype(float).set_axis(column.index)

    def _is_decimal(self, written: str) -> bool | None:
        """What the one separator in a cell like 1,234 is."""
        delimiter, other = self.sheet.delimiter, _OTHER[written]
        if set(self.marks) == {other}:
            return False if self.marks[other] or written == delimiter else None
        if not self.marks:
            return True if (written == ",") == (delimiter == ";") else None
        return True if len(self.marks) == 1 else None

    def guess(self, column: pd.Series) -> pd.Series:
        """A column that passes through. It becomes numbers only if nothing is lost, as in 007 or 5%."""
        text = column.replace("", None)
        filled = text.dropna()
        digits = filled.str.count("[0-9]") <= np.where(filled.str.contains("[.,]"), 24, 15)
        if (
            filled.empty
            or not digits.all()
            or filled.str.contains(r"^-?0[0-9]|^\+|[%' ]|^[0-9]+[eE][0-9]").any()
        ):
            return text
        commas = filled[filled.str.contains(",")]
        expected = "," in self.marks or self.sheet.delimiter not in (",", "")
        if not expected and not commas.str.fullmatch(_grouped(".", ",")).all():  # a list, such as 1,2
            return text
        try:
            numbers = self.numbers(filled, "")
        except ModelError:
            return text
        if numbers.isna().any() or numbers.nunique() < filled.nunique():
            return text
        gaps = numbers.dtype.kind == "i" and len(filled) < len(text)
        return (numbers.astype("Int64") if gaps else numbers).reindex(text.index)
