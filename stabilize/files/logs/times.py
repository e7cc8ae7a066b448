"""What a column of a log holds: dates, lengths of time, or plain numbers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from stabilize.errors import ModelError, quoted
from stabilize.files.logs import dates, units, zones
from stabilize.files.logs.dates import DAY, Stamps
from stabilize.files.tables.notation import Notation
from stabilize.files.tables.sheets import Sheet, as_texts
from stabilize.files.tables.swf import is_swf
from stabilize.numerics.dense import Array

_SAMPLE = 200
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?")
_DOTTED_DATE = re.compile(r"\d+\.\d\d?\.\d+")
# Programs write 1970, year 1 or year 9999 for "never". Among dates of our time, these are no dates.
_REAL_DATES = (2 * DAY, 200 * 365 * DAY)


@dataclass(frozen=True)
class Times:
    """A column as numbers. Each is ``origin + value``, held apart so that long Unix times lose no digits."""

    label: str
    values: Array  # NaN where a cell cannot be read
    origin: float = 0.0
    unit: str | None = None  # None for numbers of which nothing says what they count
    plain: bool = False  # whether the cells were numbers, so that an option may give their unit
    dated: bool = False  # whether they are moments in the calendar
    clocks: frozenset[str] = frozenset({zones.KNOWN})  # of such moments; see `zones.offsets`

    @property
    def scale(self) -> float:
        """Seconds in the unit."""
        return units.SECONDS[self.unit or "s"]

    def seconds_on(self, clock: "Times") -> Array:
        """The values in seconds from the origin of another column."""
        return self.values * self.scale + (self.origin * self.scale - clock.origin * clock.scale)

    def as_moments(self, unit: str | None) -> "Times":
        """With numbers read as Unix times if they have that size. ``unit`` overrules the header's."""
        if not self.plain:
            return self
        unit, known = unit or self.unit, self.values[np.isfinite(self.values)]
        unix = units.unit_of_unix_time(self.origin + known)
        if unix is None or unit not in (None, unix):
            return replace(self, unit=unit)
        return replace(self, unit=unix, dated=True).without_placeholders()

    def without_placeholders(self) -> "Times":
        seconds = (self.origin + self.values) * self.scale
        real = (seconds > _REAL_DATES[0]) & (seconds < _REAL_DATES[1])
        if not (seconds[real] > 10 * 365 * DAY).any():  # a log may count from 1970 to hide its dates
            return self
        return replace(self, values=np.where(real, self.values, np.nan))


class TimeReader:
    """Reads the columns of one log."""

    def __init__(self, sheet: Sheet, date_order: str | None, zone: ZoneInfo | None) -> None:
        self.sheet, self.date_order, self.zone = sheet, date_order, zone

    def where(self, column: pd.Series) -> str:
        return f"{self.sheet.source}: {quoted(column.name)}"

    def read(self, column: pd.Series, unit: str | None, argument: str) -> Times:
        """``unit`` is what ``argument`` gave."""
        label = str(column.name)
        if column.dtype.kind == "M":
            return self._dated(column, dates.from_typed(column))
        if column.dtype.kind == "m":
            return Times(label, pd.TimedeltaIndex(column).to_numpy() / np.timedelta64(1, "s"), unit="s")
        if column.dtype.kind in "iuf":
            numbers = column.dropna()
            if unit or not _all_compact(as_texts(_sample(numbers))):
                return self._plain(column, numbers)
        text = as_texts(column)
        filled = text[text != ""]
        sample = _sample(filled)
        if not unit and _all_compact(sample):
            return self._dated(column, self._stamps(text))
        tests: list[Callable[[str], bool]] = [
            _looks_like_number,
            units.looks_like_span,
            dates.looks_like_date,
        ]
        numeric, spans, dated = (sum(test(cell[:200]) for cell in sample) for test in tests)
        if len(sample) and not numeric + spans + dated:
            raise ModelError(
                f"{self.sheet.place(sample.index[0])}: {quoted(label)} is {quoted(sample.iloc[0])}, which "
                "is no number, date with a year, or length of time; name another column, or write it as "
                "in 12.5, 2025-03-31 14:05:09 or 0:01:30"
            )
        if numeric >= max(spans, dated):
            others = [_sample(cells) for _, cells in self.sheet.cells.items() if not self.sheet.typed]
            numbers = Notation(self.sheet, [filled, *others]).numbers(filled, label)
            self._refuse_spans(filled[numbers.isna()])
            return self._plain(column, numbers)
        if spans > dated:
            unit = unit or units.unit_in_header(label)
            return Times(label, units.read_spans(text, unit, self.where(column), argument), unit="s")
        return self._dated(column, self._stamps(text))

    def _refuse_spans(self, no_numbers: pd.Series) -> None:
        """Among numbers, a cell such as 1m30s is likely one of the longest, and must not be left out."""
        for row, cell in no_numbers.drop_duplicates().iloc[:_SAMPLE].items():
            if units.looks_like_span(cell[:200]):
                raise ModelError(
                    f"{self.sheet.place(row)}: {quoted(no_numbers.name)} is {quoted(cell)}, among plain "
                    "numbers; give every cell its unit, or none"
                )

    def read_pair(self, days: pd.Series, clocks: pd.Series) -> Times:
        """From a column of dates and one of times of day."""
        if days.dtype.kind == "M":
            day = dates.from_typed(days)
        else:  # a column of 20250331 with a gap in it is often saved as 20250331.0
            day = self._stamps(as_texts(days).str.replace(r"^([0-9]{6,8})\.0$", r"\1", regex=True))
        if clocks.dtype.kind == "m":
            clock = replace(day, second=self.read(clocks, None, "").values)
        else:
            clock = self._stamps(as_texts(clocks))
        return self._dated(clocks, replace(clock, day=day.day))

    def _stamps(self, text: pd.Series) -> Stamps:
        return dates.from_text(text, self.where(text), self.date_order)

    def _dated(self, column: pd.Series, stamps: Stamps) -> Times:
        known = stamps.day[np.isfinite(stamps.day)]
        middle = float(np.floor(np.median(known))) if len(known) else 0.0
        offsets, clocks = zones.offsets(stamps, self.zone, self.where(column))
        values = (stamps.day - middle) * DAY - offsets + stamps.second
        return Times(
            str(column.name), values, middle * DAY, "s", dated=True, clocks=clocks
        ).without_placeholders()

    def _plain(self, column: pd.Series, numbers: pd.Series) -> Times:
        values, origin = np.full(len(column), np.nan), 0
        if numbers.dtype.kind == "i" and len(numbers) and numbers.min() >= 0 and numbers.max() > 2**53:
            origin = int(float(numbers.max()))
            numbers = numbers - origin
        values[numbers.index] = numbers.to_numpy(float, na_value=np.nan)
        values[np.isinf(values)] = np.nan
        unit = "s" if is_swf(self.sheet) else units.unit_in_header(str(column.name))
        return Times(str(column.name), values, float(origin), unit, plain=True)


def _sample(cells: pd.Series) -> pd.Series:
    return cells.iloc[:: len(cells) // _SAMPLE + 1]


def _looks_like_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and not _DOTTED_DATE.fullmatch(cell)


def _all_compact(sample: pd.Series) -> bool:
    """Whether the cells are dates such as 20250331140509, which would pass for numbers."""
    return len(sample) > 0 and all(re.fullmatch(dates.COMPACT + r"(?:\.\d+)?", cell) for cell in sample)
