"""Lengths of time, dates and zones, as other programs spell them."""

import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from stabilize import ModelError
from stabilize.errors import holding_warnings
from stabilize.files.logs.reading import read_log
from stabilize.files.logs.units import read_spans


def spans(cells, unit=None):
    return read_spans(pd.Series(cells, dtype="string"), unit, "here", "duration_unit").tolist()


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("2-04:00", 187_200),
        ("1 day, 2:05", 93_900),
        ("10-04:05:+", 878_700),
        ("100-04:05+", 8_654_700),
        ("-1 days +23:59:59", -1),
        ("-1 day, 23:59:59.5", -0.5),
        ("1.02:03:04", 93_784),
        ("-1.02:03:04.5000000", -93_784.5),
        ("1+02:03:04", 93_784),
        ("1d 02:03:04", 93_784),
        ("PT1M", 60),
        ("P0Y0M1DT0H1M0.5S", 86_460.5),
    ],
)
def test_a_length_is_the_same_in_any_company(cell, seconds):
    assert [spans([cell], unit)[0] for unit in (None, "min", "h")] == [seconds] * 3
    assert spans([cell, "01:57.25"]) == [seconds, 117.25]


@given(st.timedeltas(timedelta(days=-500), timedelta(days=500)))
def test_lengths_as_python_and_pandas_print_them(length):
    cells = [str(length), str(pd.Timedelta(length)), pd.Timedelta(abs(length)).isoformat()]
    seconds = length.total_seconds()
    assert spans(cells) == pytest.approx([seconds, seconds, abs(seconds)], abs=1e-7, rel=0)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        *((cell, "counts weeks, months or years") for cell in ("P1M", "P1Y2D", "P2W", "1 mon 2 days")),
        *((cell, "cannot be read as a length") for cell in ("1,250 ms", "1:02:03:04", "1900-01-01 06:00:00")),
    ],
)
def test_a_long_job_is_never_left_out_for_its_spelling(cell, message):
    with pytest.raises(ModelError, match=f"'{cell}' {message}"):
        spans(["0:01:30", "N/A", cell])


def test_a_length_among_plain_numbers_is_refused(read):
    with pytest.raises(ModelError, match="line 4: 'size_s' is '1m30s', among plain numbers"):
        read("at,size_s\n0,45\n1,50\n2,1m30s\n")


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("shown", ["h:mm:ss", "[h]:mm:ss", "d h:mm", "mm:ss"])
def test_a_workbook_holds_lengths_of_many_days(read, epoch, shown):
    book, days = openpyxl.Workbook(), [0.25, 1, 1.5, 70.125]
    book.epoch = epoch
    book.active.append(["at", "size_s"])
    for row, length in enumerate(days, 2):
        book.active.append([datetime(2025, 1, row), length])
        book.active.cell(row, 1).number_format = "h:mm"
        book.active.cell(row, 2).number_format = shown
    book.save(saved := io.BytesIO())
    log = read(saved.getvalue())
    assert ((log.times / 86_400).tolist(), (log.sizes / 86_400).tolist()) == ([0, 1, 2, 3], days)


def test_years_of_two_digits(read):
    def days(cells, **options):
        return (
            read(pd.DataFrame({"at": [f"{c} 9:00" for c in cells]}), duration=None, **options).times[1]
            / 86_400
        )

    assert days(["25-Mar-31", "25-Apr-02"], date_order="ymd") == days(["31-Mar-25", "02-Apr-25"]) == 2
    assert days(["250331", "250402"], date_order="ymd") == days(["310325", "020425"], date_order="dmy") == 2
    for cells in (["25-Mar-31", "25-Apr-02"], ["250301", "250402"]):
        with pytest.raises(ModelError, match="give `date_order` dmy or ymd"):
            days(cells)


def test_serial_dates_are_pointed_out(read):
    log = "at,size_s\n45712.25,5\n45712.75,6\n"
    read(log)
    assert "`time_unit`. 'at' looks like a spreadsheet's dates, which count days" in read.said
    assert (read(log, time_unit="d").times[1], read.said) == (43_200, "")


def less_noon(end, start="2025-01-06T12:00:00Z", **options):
    frame = pd.DataFrame({"at": [0, 1], "start": [start] * 2, "end": [end] * 2})
    return read_log(frame, time="at", time_unit="s", duration="end - start", **options).sizes[0]


@pytest.mark.parametrize(
    ("end", "zone"),
    [
        ("2025-01-06T12:01:00Z[UTC]", None),
        ("2025-01-06T13:01+01:00[Europe/Berlin]", None),
        ("2025-01-06T13:01+01:00[GMT+01:00]", None),
        ("2025-01-06T13:01[Europe/Berlin]", None),
        ("2025-01-06 09:01:00 -0300 -03", None),
        ("2025-01-06 17:46:00.000 +0545 +0545 m=+0.014176501", None),
        ("Mon Jan 06 2025 13:01:00 GMT+0100 (Central European Standard Time)", None),
        ("Mon Jan 6 09:01:00 -03 2025", None),
        ("2025-01-06 07:01 America/Port-au-Prince", None),
        ("2025-01-06 09:01 America/Argentina/Buenos_Aires", "Asia/Tokyo"),
        ("2025-01-06 07:01 Etc/GMT+5", None),
        ("2025-01-06 17:01 UTC+5", None),
        ("2025-01-06 21:01 (JST)", "Europe/Berlin"),
        ("2025-01-07 01:01 NZDT", "Pacific/Auckland"),
        ("2025-01-06 06:01 CST", "America/Chicago"),
        ("2025-01-06 20:01 PST", "Asia/Manila"),
        ("2025-01-06 17:31 IST", "Asia/Kolkata"),
        ("2025-01-06 14:01 IST", "Asia/Jerusalem"),
        ("2025-01-06 09:01 BRT", "America/Sao_Paulo"),
    ],
)
def test_a_minute_past_noon_in_greenwich(end, zone):
    assert less_noon(end, time_zone=zone) == 60


@pytest.mark.parametrize("name", ["IST", "PST", "XYZ", "MARS/OLYMPUS"])
def test_an_open_zone_is_subtracted_only_from_itself(name):
    end = f"2025-01-06 12:01 {name}"
    assert less_noon(end, start=f"2025-01-06 12:00 {name}") == 60
    for start in ("2025-01-06 12:00Z", "2025-01-06 12:00", 1_736_164_800):
        with pytest.raises(ModelError, match=f"the zone '{name}'"):
            less_noon(end, start)


def test_summer_time_tells_which_zone_is_meant():
    assert less_noon("2025-03-09 03:00 CDT", start="2025-03-09 01:59 CST") == 60


def test_dates_with_no_zone_are_not_taken_for_greenwich():
    for start in (pd.Timestamp("2025-01-06 12:00Z"), 1_736_164_800):
        with pytest.raises(ModelError, match="some times have a zone"):
            less_noon(pd.Timestamp("2025-01-06 13:01"), start)
        assert less_noon(pd.Timestamp("2025-01-06 13:01"), start, time_zone="Europe/Berlin") == 60


@given(
    st.lists(st.datetimes(datetime(1995, 1, 1), datetime(2035, 1, 1)), min_size=2, max_size=4, unique=True),
    st.sampled_from(["Pacific/Auckland", "Asia/Shanghai", "America/Havana", "Europe/Dublin", "Asia/Dubai"]),
)
def test_a_zones_own_names_agree_with_the_standard_library(starts, place):
    ends = [
        (start.replace(tzinfo=UTC) + timedelta(minutes=1)).astimezone(ZoneInfo(place)) for start in starts
    ]
    frame = pd.DataFrame(
        {"start": [f"{start}Z" for start in starts], "end": [f"{end:%F %T.%f %Z}" for end in ends]}
    )
    with holding_warnings():
        log = read_log(frame, time="start", duration="end - start", time_zone=place)
    assert log.sizes == pytest.approx([60] * len(starts), abs=1e-5)


def test_dates_that_were_saved_as_decimals(read):
    assert read("day,at\n20250331.0,9:00\n20250401.0,9:00\n", duration=None, date="day").times[1] == 86_400
