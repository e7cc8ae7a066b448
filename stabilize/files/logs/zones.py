"""From the clock on the wall to elapsed time, across zones and changes of the clocks."""

from collections.abc import Set
from datetime import date, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from stabilize.errors import ModelError, option, quoted, warn
from stabilize.files.logs.dates import DAY, Stamps
from stabilize.numerics.dense import Array

KNOWN = "+"  # the clock of a time whose offset is known

_HOUR = 3600
# Hours east of Greenwich.
_HOURS = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0.0),
    **{"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3, "sast": 2},
    **{"hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "nzst": 12, "nzdt": 13},
    **{"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "akdt": -8, "hst": -10},
}
# China has a CST too, and the Philippines a PST. Beside its summer time, each is the American one.
_SUMMER_TIMES = {"cst": "cdt", "pst": "pdt"}
_SHARED = {*_SUMMER_TIMES, *_SUMMER_TIMES.values()}
_MOST_NAMES = 1000  # in one column; the rows with any further name have no time that can be read
# A change of the clocks shows as a step of an hour, give or take this, among steps that are all shorter.
_USUAL_STEP = 600
_NEIGHBOURS = 10
_MONTHS_OF_CHANGES = (3, 4, 9, 10, 11)


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise ModelError(
            f"{option('time_zone')} {quoted(name)}: is not known; give a name such as Europe/Berlin"
        ) from None


def offsets(stamps: Stamps, zone: ZoneInfo | None, where: str) -> tuple[Array, frozenset[str]]:
    """Each row's seconds east of Greenwich, and the clocks that the rows are on, for `require_one_clock`.

    The offset is NaN for a time that the zone's clocks skipped. A clock is KNOWN, or a name that does not
    settle the offset, or "" for no name.
    """
    wall = stamps.day * DAY + np.floor(stamps.second)
    found = stamps.offset.copy()
    without_offset = np.isfinite(wall) & np.isnan(found)
    clocks = {KNOWN} if (np.isfinite(wall) & ~without_offset).any() else set()
    own = {} if zone is None else _abbreviations(zone, wall[without_offset])
    # The database calls many zones just -03 or +07, though logs have letters for them.
    nameless = bool(own) and not any(map(str.isalpha, own))
    for name in stamps.zone[without_offset].unique()[:_MOST_NAMES]:
        rows = without_offset & (stamps.zone == name)
        clock = KNOWN
        if len(own.get(name, ())) == 1:
            (found[rows],) = own[name]
        elif "/" in name and name in _places():
            found[rows] = _in_zone(wall[rows], ZoneInfo(_places()[name]), where)
        elif zone is not None and (not name or name in own or (nameless and name not in _HOURS)):
            found[rows] = _in_zone(wall[rows], zone, where)
        else:
            found[rows] = _HOURS.get(name, 0) * _HOUR
            clock = KNOWN if name in _HOURS and name not in _SHARED else name
        clocks.add(clock)
    require_one_clock(clocks, where)
    if clocks == {""}:
        _point_out_change(wall[without_offset], where)
    return found, frozenset(clocks)


def require_one_clock(clocks: Set[str], where: str) -> None:
    """Times may be subtracted if all their offsets are known, or if all are in one zone, known or not."""
    american = {winter for winter, summer in _SUMMER_TIMES.items() if summer in clocks}
    clocks = {KNOWN if clock in american or clock in _SUMMER_TIMES.values() else clock for clock in clocks}
    if len(clocks) < 2:
        return
    name = max(clocks - {KNOWN})
    if not name:
        raise ModelError(
            f"{where}: some times have a zone and some have none; give theirs with {option('time_zone')}"
        )
    problem = "is the name of several zones" if name in _SHARED else "is not known"
    raise ModelError(
        f"{where}: the zone {quoted(name.upper())} {problem}, and not all the times are in it; give the "
        f"place that uses it with {option('time_zone')}, as in Europe/Berlin, or write offsets such as +01:00"
    )


@cache
def _places() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def _abbreviations(zone: ZoneInfo, wall: Array) -> dict[str, set[float]]:
    """The offsets for which the zone used each of its names, in the years of these times."""
    used: dict[str, set[float]] = {}
    for year in np.unique(wall.astype(np.int64).astype("datetime64[s]").astype("datetime64[Y]")).tolist():
        for month in range(1, 13) if isinstance(year, date) else ():
            noon = datetime(year.year, month, 15, 12, tzinfo=zone)
            used.setdefault(str(noon.tzname()).lower(), set()).add(
                (noon.utcoffset() or timedelta()).total_seconds()
            )
    return used


def _as_dates(wall: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(wall.astype(np.int64).astype("datetime64[s]"))


def _in_zone(wall: Array, zone: ZoneInfo, where: str) -> Array:
    """A time in the hour that the clocks ran twice is placed by the order of the rows."""
    dates = _as_dates(wall)

    def offset(summer: bool) -> Array:
        placed = dates.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        return np.asarray((dates - placed.tz_convert(None)).total_seconds())

    summer, winter = offset(True), offset(False)
    first, second = np.maximum(summer, winter), np.minimum(summer, winter)
    twice = np.flatnonzero(first > second)
    if wall[0] > wall[-1]:  # newest first
        twice = twice[::-1]
    nights, unsure = wall[twice] // DAY, 0
    for night in np.unique(nights):
        rows = twice[nights == night]
        steps = np.diff(wall[rows])
        back = np.flatnonzero(steps < 0)
        if len(back) > 1:
            back = np.flatnonzero(steps < -_USUAL_STEP)
        if len(back) == 1:
            later = rows[back[0] + 1 :]
            first[later] = second[later]
        else:
            unsure += len(rows)
    if unsure:
        warn(
            f"{where}: {unsure:,} of its times fall in the hour that the clocks ran twice, and the order "
            "of the rows does not tell in which run; they were put in the first"
        )
    return first


def _point_out_change(wall: Array, where: str) -> None:
    """Warn of a lone step of about an hour, early on a Sunday in spring or autumn."""
    steps = np.abs(np.diff(wall))
    rows = np.flatnonzero(np.abs(steps - _HOUR) < _USUAL_STEP)
    dates = _as_dates(wall[rows])
    likely = (dates.day_name() == "Sunday") & (dates.hour <= 3) & dates.month.isin(_MONTHS_OF_CHANGES)
    for row, moment in zip(rows[likely], dates[likely], strict=True):
        near = steps[max(row - _NEIGHBOURS, 0) : row + _NEIGHBOURS + 1]
        if len(near) > _NEIGHBOURS and (near >= _USUAL_STEP).sum() == 1:
            warn(
                f"{where}: jumps by an hour at {moment}, as if the clocks were changed; "
                f"give {option('time_zone')}, such as Europe/Berlin, or UTC if they were not"
            )
            return
