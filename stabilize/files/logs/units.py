"""Units of time: in an option, in a header, in a cell such as 1m30s or 0:01:30, and of a Unix time."""

import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from stabilize.errors import ModelError, quoted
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
# H:MM:SS after any days, as Slurm, Python and pandas write them; or two fields alone.
_CLOCK = (
    r"^(?P<sign>-?)(?:(?P<days>\d+)(?:-| days?,? \+?))?(?:(?P<hours>\d+):)?"
    r"(?P<minutes>\d+):(?P<seconds>[0-5]\d(?:[.,]\d+)?)$"
)
_WORDS = (
    "^(?P<sign>-?)(?:pt?)?"
    + "".join(rf"(?:(?P<{unit}>{_NUMBER}) ?(?:{spelling})[ ,t]*)?" for unit, spelling in _SPELLINGS.items())
    + "$"
)
# Unix times from 1990 to 2100, in seconds.
_UNIX_TIMES = (6.3e8, 4.1e9)
_UNIX_SPREAD = 0.1  # some five years


def _unit(word: str) -> str | None:
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word.lower())), None)


def unit_named(word: str | None, option: str) -> str | None:
    if word is None:
        return None
    if (unit := _unit(str(word).strip())) is None:
        raise ModelError(f"{option} {quoted(word)}: is not a unit of time; use one of {', '.join(SECONDS)}")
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


def read_spans(text: pd.Series, unit: str | None, where: str, option: str) -> Array:
    """Seconds, or NaN. ``unit`` is that of the first field in a cell such as 12:30."""
    cells = lower_case(text)

    def fields(pattern: str) -> tuple[Array, dict[str, Array]]:
        parts = extract(cells, pattern)
        minus = pc.equal(parts.pop("sign"), "-").fill_null(False).to_numpy(zero_copy_only=False)
        values = {
            name: as_floats(pc.replace_substring(part, ",", "."), "nan") for name, part in parts.items()
        }
        return np.where(minus, -1, 1), values

    sign, clock = fields(_CLOCK)
    days, hours = np.nan_to_num(clock["days"]), np.nan_to_num(clock["hours"])
    rest = clock["minutes"] * 60 + clock["seconds"]
    short = np.isnan(clock["hours"]) & np.isfinite(rest)
    if short.any() and unit == "h":
        rest = np.where(short, rest * 60, rest)
    elif short.any() and unit != "min" and not (clock["seconds"][short] % 1).any():
        raise ModelError(
            f"{where}: {quoted(text.iloc[short.argmax()])} may be hours and minutes, or minutes and seconds; "
            f"give {option} h or min"
        )
    spans = sign * (days * SECONDS["d"] + hours * SECONDS["h"] + rest)
    if (np.isnan(spans) & (text != "").to_numpy(bool)).any():
        sign, words = fields(_WORDS)
        total = sum(np.nan_to_num(value) * SECONDS[name] for name, value in words.items())
        any_given = np.logical_or.reduce([np.isfinite(value) for value in words.values()])
        grouped = text.str.contains(r"[1-9][0-9]*,[0-9]{3}(?:[^0-9]|$)").to_numpy(bool)  # 1,250 ms is unclear
        spans = np.where(any_given & ~grouped, sign * total, spans)
    return np.asarray(spans)
