"""Units of time: in an option, in a header, in a cell such as 1m30s or 0:01:30, and of a Unix time."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stabilize.errors import ModelError, option, quoted
from stabilize.files.logs.dates import as_floats, extract, lower_case
from stabilize.numerics.dense import Array

SECONDS = {"d": 86_400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {
    "d": "days?|d",
    "h": "hours?|hrs?|h",
    "min": "minutes?|mins?|m",
    "s": "seconds?|secs?|s",
    "ms": "milli(?:seconds?|secs?|s)?|msecs?|ms",
    "us": "micro(?:seconds?|secs?|s)?|[uµμ]secs?|[uµμ]s",
    "ns": "nano(?:seconds?|secs?|s)?|nsecs?|ns",
}
_NUMBER = r"\d+(?:[.,]\d+)?"
# H:MM:SS or two fields, after any days: 2- in Slurm, 2. in .NET, 2+ in HTCondor, "2 days" in Python
# and pandas. sacct ends a cell that is too wide in +.
_CLOCK = (
    r"^(?P<sign>-?)(?:(?P<days>\d+)(?P<mark>[-+.]| ?d(?:ays?)?,? ?\+?))?"
    r"(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>[0-5]\d))?(?P<fraction>[.,]\d+)?(?P<cut>(?::\d?)?\+)?$"
)
_WORDS = (
    "^(?P<sign>-?)(?:pt?)?"
    + "".join(rf"(?:(?P<{unit}>{_NUMBER}) ?(?:{spelling})[ ,t]*)?" for unit, spelling in _SPELLINGS.items())
    + "$"
)
_CALENDAR = r"^-?p[^t]*\d[wmy]|^\d+ ?(?:w|wks?|weeks?|mos?|mons?|months?|y|yrs?|years?)(?:[^a-z]|$)"
_SOME_SPAN = rf"^p?\d(?:.*\d)?(?::\d\d:\d\d| ?(?:{'|'.join(_SPELLINGS.values())})(?:[^a-z]|$))"
# Unix times from 1990 to 2100, in seconds.
_UNIX_TIMES = (6.3e8, 4.1e9)
_UNIX_SPREAD = 0.1  # some five years


def _unit(word: str) -> str | None:
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word.lower())), None)


def unit_named(word: str | None, argument: str) -> str | None:
    if word is None:
        return None
    if (unit := _unit(str(word).strip())) is None:
        raise ModelError(
            f"{option(argument)} {quoted(word)}: is not a unit of time; use one of {', '.join(SECONDS)}"
        )
    return unit


def unit_in_header(header: str) -> str | None:
    """As in ``time_ms``, ``durationMs`` or ``Run time (min)``. A rate such as ``tokens_per_s`` has none."""
    words = re.findall(r"[^\W\d_]+|/", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header[:200]))
    if not words or {"per", "/"} & {word.lower() for word in words[-2:]}:
        return None
    bracketed = header.rstrip().endswith((")", "]"))
    if not bracketed and words[-1].lower() in ("m", "d", "day", "hour"):  # too often something else
        return None
    return _unit(words[-1]) if len(words) > 1 or len(words[0]) > 1 else None


def unit_of_unix_time(values: Array) -> str | None:
    """The one unit in which these numbers are dates of our time, if any."""
    if not len(values):
        return None
    early, late = np.quantile(values, [0.25, 0.75], method="nearest").tolist()
    if late - early > _UNIX_SPREAD * late:  # a count from 0 that happens to reach that size
        return None
    low, high = _UNIX_TIMES
    return next((unit for unit in ("s", "ms", "us", "ns") if low < late * SECONDS[unit] < high), None)


def looks_like_span(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and any(re.match(form, cell.lower()) for form in (_CLOCK, _WORDS))


def read_spans(text: pd.Series, unit: str | None, where: str, argument: str) -> Array:
    """Seconds, or NaN. ``unit`` is that of the first field in a cell such as 12:30; ``argument`` gives it.

    A length in a spelling that is not known is refused. To leave it out would lose the longest jobs, since
    it is those that are spelt in another way.
    """
    cells = lower_case(text)
    spans = _read_clocks(cells, unit, where, argument)
    if (unread := np.isnan(spans) & (text != "").to_numpy(bool)).any():
        cells = pc.replace_substring_regex(cells, "^p(?:0y)?(?:0m)?", "p")
        if (calendar := _matches(cells, _CALENDAR)).any():
            raise ModelError(
                f"{where}: {quoted(text.iloc[calendar.argmax()])} counts weeks, months or years; "
                "write it in days or less, as in P30D, or PT1M for a minute"
            )
        spans = np.where(unread, _read_words(cells), spans)
        if (lost := np.isnan(spans) & _matches(cells, _SOME_SPAN)).any():
            raise ModelError(
                f"{where}: {quoted(text.iloc[lost.argmax()])} cannot be read as a length of time; "
                "write it as in 1-02:03:04 or 1250ms"
            )
    return spans


def _matches(cells: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))


def _numbers(digits: pa.Array) -> Array:
    return as_floats(pc.replace_substring(digits, ",", "."), "nan")


def _read_clocks(cells: pa.Array, unit: str | None, where: str, argument: str) -> Array:
    parts = extract(cells, _CLOCK)
    days, first, second, third, fraction = (
        _numbers(parts[name]) for name in ("days", "first", "second", "third", "fraction")
    )
    has_days, two_fields = np.isfinite(days), np.isfinite(first) & np.isnan(third)
    valid = (second < 60) & (has_days | ~_matches(parts["cut"], "."))
    valid &= ~(two_fields & has_days & (np.isfinite(fraction) | _matches(parts["mark"], "[.]")))
    valid &= ~two_fields | _matches(parts["second"], "..")

    # Two fields are hours and minutes after days, and minutes and seconds in a column with fractions.
    alone = valid & two_fields & ~has_days
    if alone.any() and unit not in ("h", "min") and not (fraction[alone] >= 0).any():
        raise ModelError(
            f"{where}: {quoted(cells[int(alone.argmax())].as_py())} may be hours and minutes, or minutes and "
            f"seconds; give {option(argument)} h or min"
        )
    last_field = np.where(two_fields & (has_days | (unit == "h")), 60, 1)
    clock = np.where(two_fields, first * 60 + second, first * 3600 + second * 60 + third)
    clock = (clock + np.nan_to_num(fraction)) * last_field

    # Python and pandas count a negative length forward from its days: -1 days +23:59:59 is -1 s.
    sign = np.where(_matches(parts["sign"], "-"), -1, 1)
    clock_sign = np.where(_matches(parts["mark"], "day"), 1, sign)
    return np.where(valid, sign * np.nan_to_num(days) * SECONDS["d"] + clock_sign * clock, np.nan)


def _read_words(cells: pa.Array) -> Array:
    parts = extract(cells, _WORDS)
    amounts = np.array([_numbers(parts[unit]) * seconds for unit, seconds in SECONDS.items()])
    grouped = _matches(cells, r"[1-9][0-9]*,[0-9]{3}(?:[^0-9]|$)")  # 1,250 ms is unclear
    sign = np.where(_matches(parts["sign"], "-"), -1, 1)
    return np.where(np.isfinite(amounts).any(axis=0) & ~grouped, sign * np.nansum(amounts, axis=0), np.nan)
