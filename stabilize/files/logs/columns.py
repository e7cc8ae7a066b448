"""Finding the columns of a log that the user named."""

import re
from collections.abc import Sequence

import pandas as pd

from stabilize.errors import ModelError, quoted
from stabilize.files.tables.sheets import Purpose, Sheet, position_label

MOST_ROWS = 2_000_000
_MOST_LISTED = 40
# Columns of sacct's that are read unasked. With no header, a job's id is likely the first.
JOB_IDS, START = ("jobidraw", "jobid", "column1"), "start"


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name[:200]).lower()


def _without_unit(header: str) -> str:
    return _key(re.split(r"[(\[]", header[:200])[0])


def is_position(name: str) -> bool:
    return re.fullmatch(r"[0-9]{1,6}", name.strip()) is not None


def purpose(names: Sequence[str]) -> Purpose:
    """To read just the columns that these names may mean. The first is that of the times."""
    keys = {_key(name) for name in names} | {
        _key(position_label(int(n) - 1)) for n in names if is_position(n)
    }
    keys.discard("")
    by_position = re.fullmatch(r"(column)?[0-9]+", _key(names[0])) is not None

    def named(header: str) -> bool:
        return _key(header) in keys or _without_unit(header) in keys

    def useful(header: str) -> bool:
        return _key(header) in (*JOB_IDS, START)

    return Purpose("job", named, whole=False, most_rows=MOST_ROWS, by_position=by_position, useful=useful)


def first_of(sheet: Sheet, keys: Sequence[str]) -> pd.Series | None:
    """A column that a known format has, whether or not the user named it."""
    labels = [_key(str(label)) for label in sheet.cells.columns]
    place = next((labels.index(key) for key in keys if key in labels), None)
    return None if place is None else sheet.cells.iloc[:, place].reset_index(drop=True)


def find(sheet: Sheet, name: str, exactly: bool = False) -> pd.Series | None:
    """The column, under its own header.

    Unless ``exactly``, letter case, punctuation and a unit in brackets may differ.
    """
    name, labels = name.strip(), [str(label) for label in sheet.cells.columns]
    if not sheet.headed:
        positions = {_key(position_label(place)): label for place, label in enumerate(sheet.header)}
        name = positions.get(_key(position_label(int(name) - 1) if is_position(name) else name), name)
    forms = [(str.strip, name)] + ([] if exactly else [(_key, _key(name)), (_without_unit, _key(name))])
    for form, wanted in forms:
        places = [place for place, label in enumerate(labels) if form(label) == wanted]
        if len(places) > 1:
            both = " and ".join(quoted(labels[place]) for place in places[:2])
            raise ModelError(
                f"{sheet.source}: {quoted(name)} may be either of the columns {both}; rename one"
            )
        if places:
            return sheet.cells.iloc[:, places[0]].rename(labels[places[0]]).reset_index(drop=True)
    return None


def require(sheet: Sheet, name: str, option: str) -> pd.Series:
    if (column := find(sheet, name)) is None:
        raise missing(sheet, name, option)
    return column


def missing(sheet: Sheet, name: str, option: str) -> ModelError:
    listed = [quoted(label) for label in sheet.header[:_MOST_LISTED]]
    if not sheet.headed:
        listed = [f"{number} {label}" for number, label in enumerate(listed, 1)]
    found = ", ".join(listed) + (", ..." if len(sheet.header) > _MOST_LISTED else "")
    numeric = sheet.headed and any(re.match(r"[-+]?[0-9]", label) for label in sheet.header)
    return ModelError(
        f"{sheet.source}: {option}: there is no column {quoted(name)}; the columns are {found or 'none'}"
        + ("; if the file has no header, give the columns' numbers" if numeric else "")
    )
