"""Dates and times of day as logs spell them.

A cell is cut at its time of day. What stands before and after that takes few distinct values, each of which
is read once, so the order of day and month is settled by the whole column and never cell by cell.
`pandas.to_datetime` would not do: it takes the order from the first cell, or guesses anew for each, and
refuses or drops the names of zones.
"""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stabilize.errors import ModelError, option, quoted
from stabilize.numerics.dense import Array

DAY = 86_400
ORDERS = ("dmy", "mdy", "ymd")
COMPACT = r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[Tt _-]?([0-2]\d)([0-5]\d)([0-6]\d)"

_CELL = (
    r"^(?P<before>(?:.*?\D)??)(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?(?P<after>\D.*)?$"
)
_ZONE_NAME = r"etc/gmt[-+]\d\d?|[a-z]+(?:/[a-z_]+(?:-[a-z]+)*)+|[a-z]{1,5}\b"
# Once an offset is given, a name after it adds nothing: -0300 -03, +0100 (CET), +01:00[Europe/Berlin].
_NAME_AFTER_OFFSET = r"\s*(?:[a-z][a-z_/ ]*|[-+]\d+|\([^)]*\))"
_AFTER = re.compile(
    rf"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*[(\[]?(?P<name>{_ZONE_NAME})?"
    rf"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?:{_NAME_AFTER_OFFSET})?)?\)?(?:\[[^\]]*\])?"
    r"(?P<date>(?:[\s,]+\d.*)?)[\]\s]*"
)
_GO_MONOTONIC = r" m=[-+][0-9.]+$"  # Go prints a second clock after the time
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, None)}
_FILLERS = {name[:n] for name in _WEEKDAYS.split() for n in (3, 4, None)}
_FILLERS |= {"t", "at", "of", "st", "nd", "rd", "th", "年", "月", "日"}
_FIRST_SHORT_YEAR = 69  # as POSIX reads years of two digits
_LONGEST_CELL = 100


@dataclass(frozen=True)
class Stamps:
    """A column of times as the clock on the wall showed them. NaN marks what a cell does not say."""

    day: Array  # days from 1970
    second: Array  # of the day
    offset: Array  # seconds east of Greenwich, where the cell gives a number
    zone: pd.Categorical  # the name that the cell gives, in lower case, or ""


def from_typed(column: pd.Series) -> Stamps:
    times = pd.DatetimeIndex(column)
    offset = np.full(len(times), np.nan if times.tz is None else 0.0)
    times = times if times.tz is None else times.tz_convert(None)
    midnight = times.normalize()
    day = (midnight.to_numpy("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    no_names = pd.Categorical.from_codes(np.zeros(len(times), np.int8), pd.Index([""]))
    return Stamps(day, (times - midnight).to_numpy() / np.timedelta64(1, "s"), offset, no_names)


def extract(text: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """The pattern's named groups, which are null where it does not match."""
    found = pc.extract_regex(text, pattern)
    return dict(zip((field.name for field in found.type), found.flatten(), strict=True))


def as_floats(digits: pa.Array, empty: str = "0") -> Array:
    filled = pc.if_else(pc.equal(digits, ""), pa.scalar(empty, digits.type), digits)
    return np.asarray(pc.cast(filled, pa.float64()).to_numpy(zero_copy_only=False))


def lower_case(text: pd.Series) -> pa.Array:
    cells = pa.array(text).cast(pa.string())
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return pc.utf8_lower(pc.utf8_normalize(cells, "NFKC") if text.str.contains("[^ -~]").any() else cells)


def looks_like_date(cell: str) -> bool:
    before, _, after = (re.sub(r"(?<!\d)\d\d?:\d\d[\d:.,]*", "\n", cell.lower(), count=1)).partition("\n")
    day = before + " " + _read_after(after)[3]
    return bool(re.match(COMPACT, cell)) or any(_day(day, order) is not None for order in ORDERS)


def from_text(text: pd.Series, where: str, order: str | None) -> Stamps:
    """``where`` names the column in messages. A date alone is its midnight."""
    cells = pc.replace_substring_regex(lower_case(text), "^" + COMPACT, r"\1 \2:\3:\4")
    cells = pc.replace_substring_regex(cells, _GO_MONOTONIC, "")
    parts = extract(cells, _CELL)
    timed = pc.is_valid(parts["hour"]).to_numpy(zero_copy_only=False)
    hour, minute, second = (as_floats(parts[name]) for name in ("hour", "minute", "second"))
    fraction = as_floats(pc.utf8_replace_slice(parts["fraction"], 0, 0, "0."))
    around = pc.binary_join_element_wise(parts["before"], parts["after"], "\n")
    distinct = pc.coalesce(around, cells).dictionary_encode()
    codes = distinct.indices.to_numpy()
    befores, _, afters = zip(*(cell.partition("\n") for cell in distinct.dictionary.to_pylist()), strict=True)
    halves, names, offsets, rests = zip(*map(_read_after, afters), strict=True)
    days = _days([f"{before} {rest}" for before, rest in zip(befores, rests, strict=True)], where, order)
    half = np.array(halves)[codes]
    valid = (minute < 60) & (second <= 60) & np.where(np.isnan(half), hour <= 24, hour <= 12)
    valid &= np.array([rest != "?" for rest in rests])[codes]
    hour = np.where(np.isnan(half), hour, hour % 12 + half)
    clock = np.where(valid, hour * 3600 + minute * 60 + second + fraction, np.nan)
    day = days[codes]
    second = np.where(timed | np.isnan(day), clock, 0)
    return Stamps(day, second, np.array(offsets)[codes], pd.Categorical(names)[codes])


def _read_after(text: str) -> tuple[float, str, float, str]:
    """What follows a time of day: hours for AM or PM, a zone's name, its offset, and more of the date.

    The last is "?" if the text makes no sense.
    """
    found = _AFTER.fullmatch(text) if len(text) < _LONGEST_CELL else None
    if found is None:
        return np.nan, "", np.nan, "?"
    name, offset = found["name"] or "", np.nan
    if found["sign"]:
        offset = int(found["sign"] + "1") * (int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60)
    return {"a": 0, "p": 12}.get(found["half"], np.nan), name, offset, found["date"]


def _day(text: str, order: str) -> int | None:
    """Days from 1970. The order counts only where the text leaves it open."""
    if len(text) > _LONGEST_CELL:
        return None
    words = [word for word in re.findall(r"[0-9]+|[^\W0-9_]+", text) if word not in _FILLERS]
    if len(words) == 1 and len(words[0]) == 8:
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    elif len(words) == 1 and len(words[0]) == 6:
        words = [words[0][:2], words[0][2:4], words[0][4:]]
    if len(words) != 3:
        return None
    if len(words[0]) == 4 and words[0].isdigit():
        order = "ymd"
    elif words[0] in _MONTH_NUMBERS:
        order = "mdy"
    elif words[1] in _MONTH_NUMBERS and (order != "ymd" or len(words[0]) == 1 or len(words[2]) == 4):
        order = "dmy"
    year, month, day = (words[order.index(letter)] for letter in "ymd")
    try:
        century = {2: 1900 if int(year) >= _FIRST_SHORT_YEAR else 2000, 4: 0}[len(year)]
        return (
            date(century + int(year), _MONTH_NUMBERS.get(month) or int(month), int(day)) - date(1970, 1, 1)
        ).days
    except (ValueError, KeyError, OverflowError):
        return None


def _has_named_months(texts: list[str]) -> bool:
    return any(word in _MONTH_NUMBERS for text in texts for word in re.findall("[a-z]+", text))


def _days(texts: list[str], where: str, order: str | None) -> Array:
    """By the one order that reads every date that any order reads."""
    orders = [order] if order else ORDERS
    readings = np.array([[_day(text, each) for text in texts] for each in orders], float)
    readable = ~np.isnan(readings)
    complete = [i for i in range(len(orders)) if (readable[i] == readable.any(axis=0)).all()]
    if not complete:
        first = readable.sum(axis=1).argmax()
        odd = texts[(readable.any(axis=0) & ~readable[first]).argmax()].strip()
        raise ModelError(
            f"{where}: {quoted(odd)} has its day and month in another order than other dates; correct it"
        )
    if len(complete) == len(ORDERS) and _has_named_months(texts):
        # 25-Mar-31 has its day first by custom, unless the dates lie closer together with the year first.
        day_first, _, year_first = (np.ptp(days) if len(days) else 0 for days in readings[:, readable[0]])
        complete = [0, 2] if year_first < day_first else [0]
    for other in complete[1:]:
        if (differs := readable[other] & (readings[other] != readings[complete[0]])).any():
            example, choices = texts[differs.argmax()].strip(), [orders[i] for i in complete]
            swapped = "day, month and year" if "ymd" in choices else "day and month"
            raise ModelError(
                f"{where}: in {quoted(example)} the {swapped} could be swapped; "
                f"give {option('date_order')} {' or '.join(choices)}"
            )
    return np.asarray(readings[complete[0]])
