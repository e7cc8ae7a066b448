"""The number of servers that each job in a log holds at once."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stabilize import limits
from stabilize.errors import ModelError, option, quoted
from stabilize.files.logs import columns
from stabilize.files.tables.notation import Notation
from stabilize.files.tables.sheets import Sheet, as_texts
from stabilize.numerics.dense import Array


class Slots(NamedTuple):
    counts: Array  # whole numbers from 0; NaN where a cell gives none, or is negative for "unknown"
    cells: pd.Series


def read_slots(sheet: Sheet, name: str) -> Slots:
    """A cell such as 0.5 or 2K is refused, since leaving out those jobs would change the load."""
    column = columns.require(sheet, name, option("slots"))
    text = as_texts(column)
    numbers = (
        column if column.dtype.kind in "iuf" else Notation(sheet, [text]).numbers(text, str(column.name))
    )
    counts = numbers.to_numpy(float, na_value=np.nan)
    whole = (counts == np.floor(counts)) & (counts < limits.WHOLE_NUMBER)
    if (odd := ~whole & text.str.contains("[0-9]").to_numpy(bool)).any():
        row = int(odd.argmax())
        raise ModelError(
            f"{sheet.place(row)}: {quoted(column.name)} is {quoted(text.iloc[row])}; "
            f"{option('slots')} needs a column of whole numbers of servers"
        )
    return Slots(np.where(whole & (counts >= 0), counts, np.nan), column)
