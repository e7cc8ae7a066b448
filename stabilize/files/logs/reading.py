"""Reading a log of jobs."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from stabilize import limits
from stabilize.errors import ModelError, option, quoted, warn
from stabilize.files.logs import columns, conditions, dates, schedulers, ties, units, zones
from stabilize.files.logs.log import JobLog, LeftOut
from stabilize.files.logs.resolution import resolution
from stabilize.files.logs.sizes import Sizes, names_in, read_sizes
from stabilize.files.logs.slots import Slots, read_slots
from stabilize.files.logs.times import TimeReader, Times
from stabilize.files.tables import sheets
from stabilize.files.tables.sheet_formats import read_sheet
from stabilize.files.tables.sheets import Sheet, as_texts
from stabilize.files.tables.text_tables import SPACE
from stabilize.files.text import FileName
from stabilize.numerics.dense import Array

_ONE_CLASS = "job"
_NO_CLASS = "unknown"
# Among so many jobs, a gap that is most of the log is more likely a wrong time than chance.
_JOBS_TO_DOUBT_A_GAP = 50
_SERIAL_DATES = (32_874, 73_051)  # 1990 to 2100, as spreadsheets count days


def read_log(
    log: FileName | pd.DataFrame,
    *,
    time: str | int,
    duration: str | float | None,
    class_column: str | int | None = None,
    time_unit: str | None = None,
    duration_unit: str | None = None,
    date: str | int | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    where: str | Sequence[str] | None = None,
    slots: str | int | None = None,
) -> JobLog:
    """The usable rows of a log, in order of time. A warning counts the others, by reason.

    Parameters
    ----------
    log : str, os.PathLike or pandas.DataFrame
        A table in text, XLSX, Parquet, JSON or the Standard Workload Format, perhaps gzipped. "-" is
        standard input.
    time : str or int
        The column of arrival times: dates, or numbers. In a file with no header, its number from 1.
    duration : str or None
        The column of sizes, or arithmetic on columns such as "tokens * 0.02" or "end - start". None reads
        the times alone.
    class_column : str or int, optional
        The column of classes. Without it there is one, "job".
    time_unit, duration_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        Of numbers. By default that in the header, as in ``time_ms``, or that of a Unix time, or seconds.
    date : str or int, optional
        The column of dates, if `time` holds only the time of day.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Needed if dates such as 01/02/2025 leave it open.
    time_zone : str, optional
        Such as "Europe/Berlin", for dates that name none. It matters across a change of the clocks.
    where : str or list of str, optional
        Conditions that a row must all meet, such as "state=done": a column, one of =, !=, <, <=, >, >= and
        ~ (contains), and a value.
    slots : str or int, optional
        The column of the number of servers that each job holds at once.

    Returns
    -------
    JobLog
        Tied times are left tied.

    Raises
    ------
    ModelError
        If a column is missing or could be read in two ways, or there are too many rows or too few.
    """
    time_unit = units.unit_named(time_unit, "time_unit")
    duration_unit = units.unit_named(duration_unit, "duration_unit")
    if date_order is not None and (date_order := str(date_order).lower()) not in dates.ORDERS:
        raise ModelError(f"{option('date_order')} {quoted(date_order)}: use one of {', '.join(dates.ORDERS)}")
    zone = None if time_zone is None else zones.zone_named(time_zone)
    wanted = conditions.parse(where)
    names = [str(name) for name in (time, date, class_column, slots) if name is not None]
    names += [condition.column for condition in wanted]
    sheet = _open(log, names + ([] if duration is None else names_in(str(duration))))
    rows_in_file = len(sheet.numbers)
    sheet = schedulers.one_row_a_job(sheet)
    for condition in wanted if rows_in_file else ():
        sheet = sheet.only(conditions.rows_that_meet(condition, TimeReader(sheet, date_order, zone)))

    stamps = [columns.require(sheet, str(time), option("time"))]
    if date is not None:
        stamps.insert(0, columns.require(sheet, str(date), option("date")))
    labels = None if class_column is None else columns.require(sheet, str(class_column), _class_option())
    if not len(sheet.numbers):
        raise ModelError(f"{sheet.source}: has a header and no jobs; add a row for each")
    if date is None:
        _refuse_split_time(sheet, stamps[0])
    reader = TimeReader(sheet, date_order, zone)
    clock = reader.read_pair(*stamps) if date is not None else _read_clock(reader, stamps[0], time_unit)
    sizes = None if duration is None else read_sizes(reader, str(duration), duration_unit, clock)
    widths = None if slots is None else read_slots(sheet, str(slots))

    rows = _usable(sheet, clock, stamps, sizes, widths)
    rows = rows[np.argsort(clock.values[rows], kind="stable")]
    times = (clock.values[rows] - clock.values[rows[0]]) * clock.scale
    _check_gaps(sheet, times, rows)
    if sizes is not None:
        _say_units(sheet, clock, sizes, duration_unit)
    classes, class_names = _classes(sheet, labels, rows)
    known = clock.values[np.isfinite(clock.values)] * clock.scale
    step = resolution(known, rounding=2 * float(np.spacing(np.abs(known).max())))
    seconds = None if sizes is None else sizes.seconds[rows]
    starts = None if sizes is None else sizes.starts
    in_use = [*stamps, *([] if sizes is None else sizes.cells), *([] if labels is None else [labels])]
    return JobLog(
        sheet.source,
        times,
        seconds,
        classes,
        class_names,
        step,
        rows_in_file,
        left_out=None if sizes is None else _left_out(clock, sizes, widths, rows),
        slots=None if widths is None else widths.counts[rows].astype(np.int64),
        starts=None if starts is None else starts[rows] - clock.values[rows[0]] * clock.scale,
        tied_by=ties.column_behind(sheet, clock.values, {column.name for column in in_use}),
    )


def _open(log: FileName | pd.DataFrame, names: Sequence[str]) -> Sheet:
    purpose = columns.purpose(names)
    if isinstance(log, str | os.PathLike):
        return read_sheet(Path(log), purpose)
    if not isinstance(log, pd.DataFrame):
        raise ModelError(f"the log is a {type(log).__name__}; give the name of a file, or a pandas DataFrame")
    purpose.check_size("the table", len(log))
    levels = [name for name in log.index.names if name is not None and name not in log.columns]
    return sheets.from_frame(log.reset_index(levels) if levels else log, purpose, "the table")


def _refuse_split_time(sheet: Sheet, column: pd.Series) -> None:
    """Where spaces split the fields, they also split a date from its time of day."""
    if sheet.delimiter != SPACE or sheet.headed or sheet.sample is None:
        return
    place = list(sheet.header).index(column.name)
    first_row = sheet.sample.iloc[0].tolist()
    if place + 1 >= len(first_row):
        return
    day, clock = first_row[place : place + 2]
    if ":" not in day and not day.isdigit() and dates.looks_like_date(day) and re.match(r"\d\d?:\d\d", clock):
        raise ModelError(
            f"{sheet.source}: field {place + 1} has only the date, and the time of day is the next; "
            f"give {option('date')} {place + 1} and {option('time')} {place + 2}"
        )


def _read_clock(reader: TimeReader, column: pd.Series, unit: str | None) -> Times:
    clock = reader.read(column, unit, "time_unit").as_moments(unit)
    steps = np.diff(clock.values[np.isfinite(clock.values)])
    if clock.dated or (steps >= 0).all():
        return clock
    if not clock.plain and np.nanmax(clock.values) < dates.DAY and not (steps <= 0).all():
        if steps.min() < -dates.DAY / 2:
            raise ModelError(
                f"{reader.where(column)}: has times of day that pass midnight; "
                f"name the dates with {option('date')}"
            )
        warn(
            f"{reader.where(column)}: has no dates, so all jobs were put on one day; "
            f"if need be, give {option('date')}"
        )
    elif re.search(r"(?i)inter.?arrival|(?<![a-z])(gaps?|iat|delta)(?![a-z])", clock.label):
        warn(f"{reader.where(column)}: was read as times of arrival; if it holds gaps, add them up first")
    return clock


def _usable(
    sheet: Sheet, clock: Times, stamps: list[pd.Series], sizes: Sizes | None, slots: Slots | None
) -> Array:
    """The rows that have a time and a size. Each of the others is counted once, under its first fault."""
    faults = [("no time that can be read", np.isnan(clock.values), stamps)]
    if sizes is not None:
        faults += [
            ("no size that can be read", np.isnan(sizes.seconds), sizes.cells),
            ("a size of zero", sizes.seconds == 0, sizes.cells),
            ("a negative size", sizes.seconds < 0, sizes.cells),
        ]
    if slots is not None:
        faults += [
            ("no number of slots", np.isnan(slots.counts), [slots.cells]),
            ("no slots", slots.counts == 0, [slots.cells]),
        ]
    usable, reasons = np.ones(len(clock.values), bool), []
    for reason, faulty, cells in faults:
        if len(rows := np.flatnonzero(faulty & usable)):
            shown = [f"{quoted(c.name)} is {quoted(as_texts(c.iloc[rows[:1]]).iloc[0])}" for c in cells]
            example = ", ".join([f"first at {sheet.unit} {sheet.numbers[rows[0]]}", *shown])
            reasons.append(f"{len(rows):,} with {reason} ({example})")
            usable[rows] = False
    report = f"{(~usable).sum():,} of {len(usable):,} rows were left out: {'; '.join(reasons)}"
    if usable.sum() < 2:
        raise ModelError(
            f"{sheet.source}: has fewer than two usable jobs; "
            + (f"check the columns, as {report}" if reasons else "give a longer log")
        )
    if reasons:
        warn(f"{sheet.source}: {report}")
    return np.flatnonzero(usable)


def _left_out(clock: Times, sizes: Sizes, slots: Slots | None, rows: Array) -> LeftOut | None:
    """``rows`` are the usable ones, in order of time."""
    times = (clock.values - clock.values[rows[0]]) * clock.scale
    jobs = np.where(np.isnan(times), sizes.seconds > 0, (times >= 0) & (times <= times[rows[-1]]))
    jobs[rows] = False
    if slots is not None:
        jobs &= slots.counts != 0  # such a job asks nothing of these servers
    return LeftOut(times[jobs], sizes.seconds[jobs] == 0) if jobs.any() else None


def _check_gaps(sheet: Sheet, times: Array, rows: Array) -> None:
    if not 0 < times[-1] < limits.MAGNITUDE:
        problem = "are all the same" if times[-1] == 0 else f"span over {limits.MAGNITUDE:g} seconds"
        raise ModelError(f"{sheet.source}: the times {problem}; check the column that {option('time')} names")
    longest = int(np.diff(times).argmax())
    share = (times[longest + 1] - times[longest]) / times[-1]
    if len(times) >= _JOBS_TO_DOUBT_A_GAP and share > 0.5:
        before, after = sheet.numbers[rows[longest : longest + 2]]
        warn(
            f"{sheet.source}: the gap from {sheet.unit} {before} to {sheet.unit} {after} is {share:.0%} of "
            "the log, which lowers the load; check those two times"
        )


def _say_units(sheet: Sheet, clock: Times, sizes: Sizes, duration_unit: str | None) -> None:
    """Warn of a unit that was assumed, since the load is wrong by whatever factor it is."""
    known = clock.values[np.isfinite(clock.values)]
    # A simulator's clock starts near 0 and has fractions, and its sizes are in its own unit.
    on_one_clock = clock.unit is None and duration_unit is None and len(sizes.unitless) == len(sizes.cells)
    if on_one_clock and (known % 1).any() and known.min() < np.ptp(known):
        return
    assumed = {clock.label: option("time_unit")} if clock.unit is None else {}
    assumed |= {label: option("duration_unit") for label in sizes.unitless if label != clock.label}
    if assumed:
        labels, options = " and ".join(map(quoted, assumed)), " and ".join(dict.fromkeys(assumed.values()))
        serial = clock.unit is None and _SERIAL_DATES[0] < known.min() and known.max() < _SERIAL_DATES[1]
        warn(
            f"{sheet.source}: no unit is given for {labels}, so seconds were assumed; set it with {options}"
            + (
                f". {quoted(clock.label)} looks like a spreadsheet's dates, which count days: give d"
                if serial
                else ""
            )
        )


def _class_option() -> str:
    return option("class_column", "--class")


def _classes(sheet: Sheet, labels: pd.Series | None, rows: Array) -> tuple[Array, tuple[str, ...]]:
    """Each row's class, and the classes' names in order. A job with no class still brings its work."""
    if labels is None:
        return np.zeros(len(rows), np.intp), (_ONE_CLASS,)
    chosen = labels.iloc[rows]
    if chosen.dtype.kind == "f" and (chosen.dropna() % 1 == 0).all():  # whole numbers with gaps among them
        chosen = chosen.map("{:.0f}".format, na_action="ignore")
    text = as_texts(chosen)
    if blank := int((text == "").sum()):
        warn(
            f"{sheet.source}: {quoted(labels.name)} is empty for {blank:,} of the jobs; "
            f"their class is {_NO_CLASS!r}"
        )
    codes, found = pd.factorize(text.mask(text == "", _NO_CLASS))
    if len(found) > limits.CLASSES:
        raise ModelError(
            f"{sheet.source}: {_class_option()} {quoted(labels.name)} has {len(found):,} different values, "
            f"and the limit is {limits.CLASSES} classes; name a column with fewer"
        )
    names = sorted(found, key=lambda name: (len(name) if name.isdigit() else np.inf, name))
    _say_twins(sheet, names)
    return np.array([names.index(name) for name in found], np.intp)[codes], tuple(names)


def _say_twins(sheet: Sheet, names: list[str]) -> None:
    """Warn of two classes that are likely one, written in two ways."""
    first: dict[str, str] = {}
    for name in names:
        twin = first.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)
        if twin != name:
            warn(
                f"{sheet.source}: {quoted(twin)} and {quoted(name)} were kept as two classes; "
                "if they are one, write them alike"
            )
            return
