"""Tables of designs: which columns set a model's parameters and keys, and to what."""

import difflib
import re
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stabilize.disciplines import DISCIPLINES
from stabilize.errors import ModelError, listed, located, quoted, warn
from stabilize.files.models.fields import fold, match_name
from stabilize.files.tables import sheets
from stabilize.files.tables.design_keys import KEYS, key_named, read_key
from stabilize.files.tables.notation import Notation
from stabilize.files.tables.sheet_formats import read_sheet
from stabilize.files.tables.sheets import Purpose, Sheet
from stabilize.files.text import shown
from stabilize.numerics.dense import Array

_PREFIX = "design_"
_AFTER_ERROR = ("intensity_error", "headroom_error")  # the results that follow the column `error`


@dataclass(frozen=True)
class DesignTable:
    frame: pd.DataFrame  # every column; those of parameters hold numbers
    parameters: tuple[str, ...]  # those that the table sets, each in the column of its name
    faults: Array | None = None  # for each row, None or the cell that could not be read
    keys: dict[str, Array] = field(default_factory=dict)  # of the model, as `read_key` gives them

    def __len__(self) -> int:
        return len(self.frame)

    def rows(self, start: int, stop: int) -> "DesignTable":
        faults = None if self.faults is None else self.faults[start:stop]
        # A slice of Arrow text would take the whole column with it to a worker.
        frame = self.frame.take(np.arange(start, min(stop, len(self))))
        keys = {key: values[start:stop] for key, values in self.keys.items()}
        return replace(self, frame=frame, faults=faults, keys=keys)

    def columns_used(self) -> str:
        used = [*self.parameters, *self.keys]
        labels = [str(label) for label in self.frame if label not in self.parameters]
        others = [label for label in labels if key_named(label) not in self.keys and fold(label) != "name"]
        return f"sets {', '.join(used)}" + (f"; passes through {listed(others)}" if others else "")

    def values(self) -> dict[str, Array]:
        return {name: self.frame[name].to_numpy(float, na_value=np.nan) for name in self.parameters}


def label_beside_results(label: Any, results: Collection[Any], others: Collection[Any]) -> Any:
    """A design's column keeps its name, unless a column of results has it."""
    new = label
    while new in results or (new != label and new in others):
        new = _PREFIX + str(new)
    return new


def read_designs(given: Path | pd.DataFrame, parameters: Sequence[str], no_keys: str = "") -> DesignTable:
    """``no_keys`` is the reason, if there is one, why a column cannot set a key of the model."""

    def named(cell: str) -> bool:
        return _parameter(cell.removeprefix(_PREFIX), parameters) is not None or key_named(cell) is not None

    purpose = Purpose("design", named, whole=True)
    if isinstance(given, pd.DataFrame):
        return _from_sheet(sheets.from_frame(given, purpose, "the table"), parameters, no_keys)
    table = _from_sheet(read_sheet(given, purpose), parameters, no_keys)
    if not len(table):
        raise ModelError(f"{shown(given)}: has a header and no designs; add a row for each")
    return table


def _from_sheet(sheet: Sheet, parameters: Sequence[str], no_keys: str) -> DesignTable:
    headers = [str(label) for label in sheet.cells.columns]
    chosen, misses = _columns(sheet.source, headers, parameters)
    cells = {place: sheet.cells.iloc[:, place].reset_index(drop=True) for place in range(len(headers))}
    texts = {place: cells[place] for place in chosen if cells[place].dtype.kind not in "iuf"}
    notation = Notation(sheet, list(texts.values()))
    others = [(header, cells[place]) for place, header in enumerate(headers) if place not in chosen]
    keys, unused = _keys(sheet.source, others, notation, no_keys)
    if not chosen and not keys:
        wanted = [*parameters, *(() if no_keys else KEYS)]
        found, choices = (listed(list(map(quoted, names))) for names in (headers, wanted))
        remedy = [*unused, *misses, f"found {found}; head a column with one of {choices}"][0]
        raise ModelError(f"{sheet.source}: no column names a parameter of the model: {remedy}")
    for remark in misses + unused:
        warn(f"{sheet.source}: {remark}")
    faults = np.full(len(sheet.cells), None)
    columns: dict[Hashable, pd.Series] = {}
    for place, column in cells.items():
        label = first = chosen.get(place, sheet.cells.columns[place])
        if place in chosen:
            given, column = column, notation.numbers(column, label) if place in texts else column
            for row in np.flatnonzero(column.isna()).tolist():
                cell = given.iloc[row]
                problem = "is empty" if pd.isna(cell) is True or cell == "" else f"is {quoted(cell)}"
                faults[row] = faults[row] or located(sheet.place(row), f"{label} {problem}; write a number")
        else:
            if not sheet.typed:
                column = column.replace("", None) if fold(label) == "name" else notation.guess(column)
            copies = 1
            while label in columns or label in chosen.values():
                copies += 1
                label = f"{first}_{copies}"
        columns[label] = column
    return DesignTable(pd.DataFrame(columns), tuple(chosen.values()), faults if faults.any() else None, keys)


def _keys(
    source: str, columns: list[tuple[str, pd.Series]], notation: Notation, no_keys: str
) -> tuple[dict[str, Array], list[str]]:
    """The keys of the model that these columns set, and a remark on each that only seems to set one."""
    keys: dict[str, Array] = {}
    remarks = []
    class_keys = {fold(key) for discipline in DISCIPLINES.values() for key, _ in discipline.class_keys}
    for header, column in columns:
        passes = f"the column {quoted(header)} only passes through"
        if fold(header[:200]) in class_keys:
            remarks.append(
                f"{passes}, as it names a key of a class; set that in the model, or by a parameter"
            )
        elif (key := key_named(header)) and no_keys:
            remarks.append(f"{passes}: {no_keys}")
        elif key in keys:
            raise ModelError(f"{source}: two columns set `{key}`; rename or remove one")
        elif key:
            try:
                keys[key] = read_key(key, column, notation)
            except ModelError as error:
                remarks.append(f"{passes}, and every design has the model's own `{key}`: {error}")
        elif not no_keys and (key := _near_miss(header, list(KEYS), 0.75)):
            with suppress(ModelError):
                read_key(key, column, notation)
                remarks.append(f"the column {quoted(header)} looks like the key `{key}`; rename it if it is")
    return keys, remarks


def _parameter(header: str, parameters: Sequence[str]) -> str | None:
    """The parameter that a header means, in any letter case and with spaces for underscores."""
    alike = [name for name in parameters if fold(name) == fold(header[:200])]
    return match_name(header.strip(), parameters) or (alike[0] if len(alike) == 1 else None)


def _columns(source: str, headers: list[str], parameters: Sequence[str]) -> tuple[dict[int, str], list[str]]:
    """The parameter in each column that has one, and a remark on each column that nearly names one."""
    candidates = dict(enumerate(headers))
    if {"name", "verdict", "decided_by", "error"} <= set(headers):
        # A sweep's own table, in which `load` is a result and `design_load` may be a parameter.
        results = ["name", *headers[headers.index("verdict") : headers.index("error") + 1], *_AFTER_ERROR]
        candidates = {
            place: header if header in parameters else header.removeprefix(_PREFIX)
            for place, header in candidates.items()
            if header not in results
        }
    places: dict[str, int] = {}
    for place, header in candidates.items():
        if (name := _parameter(header, parameters)) is not None:
            if name in places:
                raise ModelError(
                    f"{source}: the columns {quoted(headers[places[name]])} and {quoted(header)} both set "
                    f"the parameter {quoted(name)}; rename or remove one"
                )
            places[name] = place
    unset = [name for name in parameters if name not in places]
    spare = [header for place, header in candidates.items() if place not in places.values()]
    misses = [
        f"the column {quoted(header)} looks like the parameter {quoted(name)}; rename it if it is"
        for header in spare[:1000]
        if not key_named(header) and (name := _near_miss(header, unset, 0.75 if places else 0.5))
    ]
    return {place: name for name, place in places.items()}, misses


def _near_miss(header: str, names: list[str], likeness: float) -> str | None:
    """A name that the header misspells, or holds beside a unit as in "mu (1/s)"."""
    by_form = {fold(name): name for name in names}
    bare = fold(
        re.split(r"[(\[/,]", header[:200])[0].replace("μ", "mu").replace("µ", "mu").replace("λ", "lambda")
    )
    close = difflib.get_close_matches(bare, by_form, n=1, cutoff=likeness)
    return by_form[close[0]] if close else None
