"""The size of each job in a log, from a column or from arithmetic on columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stabilize.errors import ModelError, option, quoted, warn
from stabilize.files.logs import columns, schedulers, zones
from stabilize.files.logs.times import TimeReader, Times
from stabilize.files.logs.units import SECONDS
from stabilize.models.expression import CONSTANTS, Expression, parse
from stabilize.numerics.dense import Array

# These give a length of time in the unit of their arguments.
_KEEP_UNITS = (np.add, np.subtract, np.negative, np.positive, np.minimum, np.maximum, np.absolute)
_SHIFT = 2.0**20
# If more jobs than this share "start" before they arrive, the column is a length of time and no moment.
_EARLY_STARTS = 0.01


@dataclass(frozen=True)
class Sizes:
    seconds: Array  # NaN where there is none
    cells: list[pd.Series]  # the columns that they come from
    unitless: list[str]  # those that were taken for seconds with nothing to say so
    starts: Array | None  # in seconds on the clock of the arrivals, if the log tells when the jobs began


def names_in(duration: str) -> list[str]:
    """Whatever in it may be the name of a column."""
    try:
        return [duration, *parse(duration).names]
    except ModelError:
        return [duration]


def read_sizes(reader: TimeReader, duration: str, unit: str | None, clock: Times) -> Sizes:
    """``clock`` holds the times of arrival."""
    expression, cells = _resolve(reader, duration)
    read = {
        name: clock if column.name == clock.label else reader.read(column, unit, "duration_unit")
        for name, column in cells.items()
    }
    others = [times for times in read.values() if times is not clock]
    if 0 < len(others) < len(read) and not any(times.plain or times.dated for times in others):
        # The end is a time of day, so the start is one too, without the date that `date` gave it.
        read = {name: reader.read(column, unit, "duration_unit") for name, column in cells.items()}
    in_seconds = bool(read) and _keeps_units(expression.term)
    if in_seconds:
        read, scale = _with_units(read, unit, clock), 1.0
    else:
        read = {name: times.as_moments(None) if len(read) > 1 else times for name, times in read.items()}
        scale = SECONDS[unit or "s"]
        # A difference of columns may be one of moments on the clock of the arrivals.
        involved = [*read.values(), *([clock] if len(read) > 1 and "-" in duration else [])]
        if unit is None and (other := next((times for times in involved if times.scale != 1), None)):
            warn(
                f"{reader.sheet.source}: {quoted(other.label)} is in {other.unit}, and {quoted(duration)} "
                "was worked out from the numbers as they stand and read as seconds; "
                f"give the result's unit with {option('duration_unit')}"
            )
    moments = [times for times in read.values() if times.dated]
    labels = " and ".join(quoted(times.label) for times in moments)
    zones.require_one_clock(
        {c for times in moments for c in times.clocks}, f"{reader.sheet.source}: {labels}"
    )
    first = moments[0] if moments else clock

    def evaluate(shift: float) -> Array:
        def value(name: str) -> Any:
            if name not in read:
                return CONSTANTS[name]
            times = read[name]
            origin = times.origin
            if times.dated:
                origin -= first.origin * (first.scale / times.scale) + shift / times.scale
            return (times.values + origin) * (times.scale if in_seconds else 1)

        return np.broadcast_to(expression.evaluate(value) * scale, clock.values.shape)

    seconds = evaluate(0)
    # A length of time does not depend on when the calendar starts.
    if moments:
        known = np.isfinite(seconds)
        if not np.allclose(evaluate(_SHIFT)[known], seconds[known], rtol=1e-3, atol=1e-3):
            raise ModelError(
                f"{reader.sheet.source}: {option('duration')} {quoted(duration)} is a date, not a length of "
                'time; write an end less a start, as in "finished - started"'
            )
    unitless = [times.label for times in read.values() if in_seconds and times.unit is None]
    seconds = np.where(np.isfinite(seconds), seconds, np.nan)
    starts = _starts(expression.term, read, clock)
    if starts is None and expression.term[0] == "name" and read:
        starts = schedulers.starts(reader, next(iter(read.values())).label, clock)
    return Sizes(seconds, list(cells.values()), unitless, starts)


def _starts(term: Any, read: dict[str, Times], clock: Times) -> Array | None:
    """The second column of a difference, if it holds moments at or after the arrivals."""
    head, terms = term
    if head is not np.subtract or len(read) != 2 or any(kind != "name" for kind, _ in terms):
        return None
    start = read[terms[1][1]]
    if start.dated != clock.dated:
        return None
    starts = start.seconds_on(clock)
    waits = starts - clock.values * clock.scale
    return starts if start.dated or (waits < 0).sum() <= _EARLY_STARTS * (waits >= 0).sum() else None


def _resolve(reader: TimeReader, duration: str) -> tuple[Expression, dict[str, pd.Series]]:
    """The arithmetic, and the column for each name in it."""
    sheet = reader.sheet
    if (column := columns.find(sheet, duration, exactly=True)) is None:
        try:
            expression = parse(duration)
        except ModelError as error:
            failure = ModelError(
                f"{columns.missing(sheet, duration, option('duration'))}. "
                f"Nor is it arithmetic on them: {error}"
            )
        else:
            found = {name: columns.find(sheet, name) for name in expression.names}
            unknown = [name for name, cells in found.items() if cells is None and name not in CONSTANTS]
            if not found and not sheet.headed:
                raise ModelError(
                    f"{sheet.source}: {option('duration')} {quoted(duration)} names no column; give one of "
                    f"the numbers 1 to {len(sheet.header)}, or in arithmetic write column_4 for the fourth"
                )
            if columns.is_position(duration) and 1 <= int(duration) <= len(sheet.header):
                warn(f"{sheet.source}: every job was given the size {duration}; for a column, give its name")
            if not unknown:
                return expression, {name: cells for name, cells in found.items() if cells is not None}
            failure = columns.missing(sheet, unknown[0], option("duration"))
        if set("+*^") & set(duration) or (column := columns.find(sheet, duration)) is None:
            raise failure
    return parse("size"), {"size": column}


def _keeps_units(term: Any) -> bool:
    head, rest = term
    return head == "name" if isinstance(head, str) else head in _KEEP_UNITS and all(map(_keeps_units, rest))


def _with_units(read: dict[str, Times], unit: str | None, clock: Times) -> dict[str, Times]:
    """In a sum or a difference, a column with no unit of its own is on the clock of the arrivals."""
    if len(read) == 1:
        return {name: replace(t, unit=unit or t.unit) if t.plain else t for name, t in read.items()}
    clock_unit = clock.unit if clock.plain else None
    beside_clock = any(times is clock for times in read.values())
    settled = {}
    for name, times in read.items():
        if times is not clock:
            times = times.as_moments(None)
            if times.plain and not times.dated:
                order = (times.unit, clock_unit, unit) if beside_clock else (unit, times.unit, clock_unit)
                times = replace(times, unit=next(filter(None, order), None))
        settled[name] = times
    return settled
