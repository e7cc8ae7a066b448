"""Choosing the rows of a log by conditions such as ``state=done``. Nothing in a condition is evaluated."""

import operator
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from stabilize.errors import ModelError, listed, option, printable, quoted, warn
from stabilize.files.logs import columns
from stabilize.files.logs.dates import lower_case
from stabilize.files.logs.times import TimeReader, Times
from stabilize.files.tables.sheets import as_texts
from stabilize.numerics.dense import Array

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"([^=!<>~]+)(==|!=|<=|>=|[=<>~])(?![=<>~])(.*)", re.DOTALL)
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"
_VALUES_SHOWN = 8


class Condition(NamedTuple):
    column: str
    comparison: str
    value: str

    def __str__(self) -> str:
        return f"{option('where')} {quoted(self.column + self.comparison + self.value)}"


def parse(where: str | Iterable[str] | None) -> list[Condition]:
    if where is None:
        return []
    several = isinstance(where, list | tuple)
    return [_parse_one(text) for text in (where if several else [where])]


def _parse_one(text: object) -> Condition:
    found = _CONDITION.fullmatch(printable(text.strip())) if isinstance(text, str) else None
    if found is None:
        raise ModelError(
            f"{option('where')} {quoted(text)}: write a column, one of =, !=, <, <=, >, >= and ~ (contains), "
            "and a value, as in 'state=done'"
        )
    column, comparison, value = (part.strip() for part in found.groups())
    if in_quotes := re.fullmatch(r"""(["'])([^"']*)\1""", value):
        value = in_quotes[2]
    return Condition(column, "=" if comparison == "==" else comparison, value)


def rows_that_meet(condition: Condition, reader: TimeReader) -> Array:
    """Whether each row of the reader's sheet does. At least one must."""
    sheet = reader.sheet
    column = columns.require(sheet, condition.column, option("where"))
    text = as_texts(column)
    value = lower_case(pd.Series([condition.value]))[0].as_py()
    if condition.comparison in _ORDERINGS:
        met = _in_order(column, condition, reader)
    elif condition.comparison == "~":
        met = np.asarray(pc.match_substring(lower_case(text), value))
    else:
        met = _equal(text, value) == (condition.comparison == "=")

    needless = condition.comparison == "!=" and condition.value != "" and met.all()
    if needless or not met.any():
        commonest = text.value_counts().index
        values = listed([quoted(value) for value in commonest[:_VALUES_SHOWN]])
        held = f"{quoted(column.name)} holds {values}{', ...' if len(commonest) > _VALUES_SHOWN else ''}"
        if not needless:
            raise ModelError(f"{sheet.source}: no row meets {condition}; {held}")
        warn(f"{sheet.source}: {condition} leaves out no row; {held}")
    return met


def _equal(text: pd.Series, value: str) -> Array:
    """As text in any letter case, but 2 is also 2.0. ``value`` is in lower case."""
    equal = np.asarray(pc.equal(lower_case(text), value))
    if re.fullmatch(_NUMBER, value):
        decimal = text.str.replace(",", ".", regex=False) if "." in value else text
        numbers = decimal.where(decimal.str.fullmatch(_NUMBER)).astype(float)
        if abs(float(value)) < 2**53:  # a longer number is a name, and would be rounded
            equal = equal | (numbers.to_numpy() == float(value))
    return equal


def _in_order(column: pd.Series, condition: Condition, reader: TimeReader) -> Array:
    """Compare numbers, dates or lengths of time. A cell that cannot be read meets no such condition."""
    cells = reader.read(column, None, "duration_unit")
    if cells.plain and re.fullmatch(_NUMBER, condition.value):
        values, bound = cells.values, float(condition.value) - cells.origin
    else:
        given = _bound(condition, reader)
        if given is not None and given.dated:
            cells = cells.as_moments(None)
        if given is None or given.plain or cells.unit is None or given.dated != cells.dated:
            kind = "a number" if cells.plain else "a date" if cells.dated else "a length of time, such as 90s"
            raise ModelError(f"{reader.sheet.source}: {condition}: compare {quoted(column.name)} with {kind}")
        values, bound = cells.values * cells.scale, given.seconds_on(cells)[0]
    return np.asarray(_ORDERINGS[condition.comparison](values, bound))


def _bound(condition: Condition, reader: TimeReader) -> Times | None:
    try:
        given = reader.read(pd.Series([condition.value], name=condition.value), None, "")
    except ModelError:
        return None
    return given if np.isfinite(given.values[0]) else None
