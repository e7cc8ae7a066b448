"""From the clock on the wall to elapsed time, across zones and changes of the clocks."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from stabilize.errors import ModelError, quoted, warn
from stabilize.files.logs.dates import DAY, Stamps
from stabilize.numerics.dense import Array

_HOUR = 3600
# A change of the clocks shows as a step of an hour, give or take this, among steps that are all shorter.
_USUAL_STEP = 600
_NEIGHBOURS = 10
_MONTHS_OF_CHANGES = (3, 4, 9, 10, 11)


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise ModelError(
            f"--time-zone {quoted(name)}: is not known; give a name such as Europe/Berlin"
        ) from None


def offsets(stamps: Stamps, zone: ZoneInfo | None, where: str) -> Array:
    """Each row's seconds east of Greenwich; NaN for a time that the zone's clocks skipped."""
    wall = stamps.day * DAY + np.floor(stamps.second)
    local = np.isfinite(wall) & np.isnan(stamps.offset)
    found = stamps.offset.copy()
    if not local.any():
        return found
    if zone is not None:
        found[local] = _in_zone(wall[local], zone, where)
    elif (np.isfinite(wall) & ~local).any():
        raise ModelError(f"{where}: some times have a zone and some have none; give theirs with --time-zone")
    else:
        _point_out_change(wall[local], where)
        found[local] = 0
    return found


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
    for row, date in zip(rows[likely], dates[likely], strict=True):
        near = steps[max(row - _NEIGHBOURS, 0) : row + _NEIGHBOURS + 1]
        if len(near) > _NEIGHBOURS and (near >= _USUAL_STEP).sum() == 1:
            warn(
                f"{where}: jumps by an hour at {date}, as if the clocks were changed; "
                "give --time-zone, such as Europe/Berlin, or UTC if they were not"
            )
            return
