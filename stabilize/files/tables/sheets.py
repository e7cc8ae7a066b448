"""Finding the header and the cells among a table's rows, whatever the format that they came in."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.errors import ModelError, quoted, warn
from stabilize.numerics.dense import Array

Row = tuple[int, list[str]]  # its number in the file, and its cells without the empty ones at the end

HEADER_WITHIN = 50
SAMPLE_ROWS, SAMPLE_COLUMNS = 5_000, 50
_SAMPLED_CHARACTERS = 100  # of a cell
_MOST_CELLS = 50_000_000
_ROWS_AT_ONCE = 20_000
_TOTALS = ("total", "totals", "grand total", "sum")


@dataclass(frozen=True)
class Purpose:
    """What a table is read for."""

    item: str  # what a row is, in messages
    named: Callable[[str], bool]  # whether a header names a column that is looked for
    whole: bool  # whether the other columns are kept too
    most_rows: int = _MOST_CELLS
    by_position: bool = False  # whether the columns are asked for by number, so that there may be no header
    useful: Callable[[str], bool] = lambda _: False  # whether a column is kept though it is not looked for

    def places(self, labels: Sequence[str]) -> list[int]:
        """Of the columns to keep."""
        return [i for i, label in enumerate(labels) if self.whole or self.named(label) or self.useful(label)]

    def check_size(self, source: str, rows: int, columns: int = 1) -> None:
        if rows * columns > _MOST_CELLS:
            raise ModelError(f"{source}: has over {_MOST_CELLS:,} cells, the limit; split the table")
        if rows > self.most_rows:
            raise ModelError(f"{source}: has over {self.most_rows:,} rows, the limit; take a part of it")


class Fit(NamedTuple):
    """What speaks for a row's being the header, the weightiest first."""

    names_any: bool
    holds_no_number: bool
    names: int
    cells: int


@dataclass(frozen=True)
class Sheet:
    source: str
    cells: pd.DataFrame  # the columns that were kept
    unit: str  # "line" or "row"
    numbers: Array  # of each row in the file
    header: Sequence[str]  # of all the columns
    delimiter: str = ""
    typed: bool = False  # whether the columns came with types, rather than as text
    headed: bool = True  # whether the file itself names its columns
    sample: pd.DataFrame | None = None  # the first rows by their numbers, with the columns that were not kept

    def place(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.numbers[row]}"

    def only(self, kept: Array) -> "Sheet":
        """With the rows at which ``kept`` is true."""
        return replace(self, cells=self.cells[kept].reset_index(drop=True), numbers=self.numbers[kept])


def position_label(place: int) -> str:
    """The name of a column that has none."""
    return f"column_{place + 1}"


def as_text(value: Any) -> str:
    """A typed cell as text. A number gets a form that cannot be taken for thousands, as 1.125 could."""
    text = "" if value is None else str(value)
    return text + "0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text


def as_texts(column: pd.Series) -> pd.Series:
    """A column of any type as trimmed text, which is empty where a cell is missing."""
    if not isinstance(column.dtype, pd.StringDtype):
        cells = column.to_numpy(object, na_value=None)
        column = pd.Series([as_text(cell) for cell in cells], column.index, TEXT)
    return column.fillna("").str.strip()


def filled(number: int, cells: Iterable[str]) -> Iterator[Row]:
    """The row, unless it is empty or a comment."""
    row = list(map(str.strip, cells))
    while row and not row[-1]:
        row.pop()
    if row and not (len(row) == 1 and row[0].startswith(("#", "```"))):
        yield number, row


def find_header(rows: Iterable[Row], purpose: Purpose) -> tuple[Fit, int]:
    """The first of the top rows that look most like a header, and its position."""
    fits = []
    for _, cells in islice(rows, HEADER_WITHIN):
        matches = 0 if purpose.by_position else sum(map(purpose.named, cells[:2000]))
        wordy = not any(re.fullmatch(r"[-+]?[0-9][0-9.,]*", cell) for cell in cells)
        width = len(cells) if purpose.by_position else sum(map(bool, cells))
        fits.append(Fit(matches > 0, matches > 0 and wordy, matches, width))
    best = max(fits, default=Fit(False, False, 0, 0))
    return best, fits.index(best) if fits else 0


def from_frame(frame: pd.DataFrame, purpose: Purpose, source: str) -> Sheet:
    header = [str(label) for label in frame.columns]
    cells = frame.iloc[:, purpose.places(header)]
    sample = None if purpose.whole else sample_of(frame)
    return Sheet(source, cells, "row", np.arange(1, len(frame) + 1), header, typed=True, sample=sample)


def sample_of(frame: pd.DataFrame) -> pd.DataFrame:
    top = frame.iloc[:SAMPLE_ROWS, :SAMPLE_COLUMNS]
    return top.set_axis(range(1, len(top) + 1))


def from_rows(source: str, rows: Iterator[Row], purpose: Purpose, unit: str, delimiter: str = "") -> Sheet:
    """If no column is one that is looked for, the sheet has its header alone."""
    top = list(islice(rows, HEADER_WITHIN))
    if not top:
        raise ModelError(f"{source}: is empty; write a header, then a row for each {purpose.item}")
    fit, start = find_header(top, purpose)
    header = top[start][1]
    if purpose.by_position and any(re.match(r"[-+.]?[0-9]", cell) for cell in header):
        labels = [position_label(place) for place in range(len(header))]
        return replace(gather(source, chain(top, rows), labels, purpose, unit, delimiter), headed=False)

    def body() -> Iterator[Row]:
        last = None
        for row in chain(top[start + 1 :], rows):
            number, cells = row
            if len(cells) > len(header) and delimiter:
                raise ModelError(
                    f"{source}, {unit} {number}: has {len(cells)} cells under a header of {len(header)}; "
                    "name every column, and quote a decimal comma or text with the separator in it"
                )
            if cells != header:
                if last:
                    yield last
                last = row
        if last and last[1][0].lower().rstrip(":") in _TOTALS:
            warn(f"{source}, {unit} {last[0]}: left out, since {quoted(last[1][0])} is not a {purpose.item}")
        elif last:
            yield last

    return gather(source, body() if fit.names else iter(()), header, purpose, unit, delimiter)


def gather(
    source: str, rows: Iterator[Row], header: list[str], purpose: Purpose, unit: str, delimiter: str = ""
) -> Sheet:
    """The columns to keep, as text. Only a few rows at a time are Python objects."""
    places, count = purpose.places(header), 0
    pieces: list[pd.DataFrame] = []
    numbers = []
    sampled: dict[int, list[str]] = {}

    def sampling(rows: Iterator[Row]) -> Iterator[Row]:
        for number, row in islice(rows, SAMPLE_ROWS):
            sampled[number] = [cell[:_SAMPLED_CHARACTERS] for cell in row[:SAMPLE_COLUMNS]]
            yield number, row

    if not purpose.whole:
        rows = chain(sampling(rows), rows)
        rows = ((number, [row[i] if i < len(row) else "" for i in places]) for number, row in rows)
    width = len(places)
    while (piece := list(islice(rows, _ROWS_AT_ONCE))) or not pieces:
        count += len(piece)
        width = max(width, max((len(row) for _, row in piece), default=0))
        purpose.check_size(source, count, width)
        numbers.append(np.array([number for number, _ in piece], int))
        columns = {i: [row[i] if i < len(row) else "" for _, row in piece] for i in range(width)}
        pieces.append(pd.DataFrame(columns, dtype=TEXT))
    frame = pd.concat(pieces, ignore_index=True).fillna("")
    labels = [header[place] for place in places] + [""] * (width - len(places))
    kept = [i for i in range(width) if labels[i] or (frame[i] != "").any()]
    cells = frame[kept].set_axis([labels[i] or position_label(i) for i in kept], axis=1)
    sampled_columns = dict(enumerate(zip_longest(*sampled.values(), fillvalue="")))
    sample = pd.DataFrame(sampled_columns, list(sampled), dtype=TEXT).rename(columns=dict(enumerate(header)))
    named = [label for label in header if label]
    return Sheet(source, cells, unit, np.concatenate(numbers), named, delimiter, sample=sample)
