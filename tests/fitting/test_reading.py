"""Logs of jobs, as programs and spreadsheets write them."""

import gzip
import io
import json
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stabilize import ModelError, StabilizeWarning
from stabilize.errors import holding_warnings
from stabilize.files.logs import columns
from stabilize.files.logs.reading import read_log

# Across midnight and the end of a month.
START, TIMES, SIZES = datetime(2025, 1, 31, 23, 59, 30), [0, 45, 43_300], [1.125, 90, 3725]
DATES = [START + timedelta(seconds=second) for second in TIMES]
LOG = pd.DataFrame({"at": DATES, "size_s": SIZES, "kind": ["b", "a", "b"], "tags": [[1], [], [2, 3]]})
BERLIN = ZoneInfo("Europe/Berlin")


def read(at, size=None, **options):
    frame = pd.DataFrame({"at": at, "size_s": 1 if size is None else size})
    return read_log(frame, time="at", duration=None if size is None else "size_s", **options)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "log"

    return save


def workbook(frame):
    frame.astype({"tags": str}).to_excel(stream := io.BytesIO(), index=False, startrow=1)
    return stream.getvalue()


FORMATS = {
    "csv": lambda log: log.to_csv(index=False).encode(),
    "tsv": lambda log: log.to_csv(sep="\t").encode("utf-16"),
    "german": lambda log: log.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S").encode(),
    "parquet": lambda log: log.set_index("at").to_parquet(),
    "xlsx": workbook,
    "jsonl": lambda log: log.to_json(orient="records", lines=True, date_format="iso").encode(),
    "json": lambda log: log.to_json(orient="records", date_format="iso", indent=1).encode(),
}


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_plain_gzipped_or_piped_and_unsorted(form, saved, monkeypatch):
    content = FORMATS[form](LOG.iloc[[2, 0, 1]])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(content))))
    for source in (saved(content), "-"):
        log = read_log(source, time="AT", duration="size_s", class_column="kind")
        assert (log.times.tolist(), log.sizes.tolist(), log.rows) == (TIMES, SIZES, 3)
        assert (log.names, log.classes.tolist()) == (("a", "b"), [1, 0, 1])


@pytest.mark.parametrize("names", [("2", "4", "13"), (2, 4, 13), ("Submit Time", "run_time", "group_id")])
def test_the_standard_workload_format(saved, names):
    jobs = [(0, 5, 10), (7, -1, 2), (9, 3, 2), (20, 4, -1)]
    lines = [f"  1 {at:5} -1 {size} 8 {'-1 ' * 7}{group} {'-1 ' * 5}" for at, size, group in jobs]
    with pytest.warns(StabilizeWarning) as caught:
        path = saved("; Version: 2.2\n;\n" + "\n".join(lines))
        log = read_log(path, time=names[0], duration=names[1], class_column=names[2])
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 9, 20], [5, 3, 4])
    assert [log.names[place] for place in log.classes] == ["10", "2", "unknown"]
    assert log.names == ("2", "10", "unknown")
    assert "1 with no size that can be read (first at line 4" in str(caught[0].message)
    assert "empty for 1 of the jobs" in str(caught[1].message)


def test_a_file_with_no_header_goes_by_numbers(saved):
    path = saved("a,0.5,2\nb,1.5,4\n")
    assert read_log(path, time=2, duration=3).sizes.tolist() == [2, 4]
    assert read_log(path, time=2, duration="column_3 / 2", time_unit="s").sizes.tolist() == [1, 2]
    with pytest.raises(ModelError, match="write column_4"):
        read_log(path, time=2, duration="3 / 2")


def test_a_number_is_a_size_where_there_is_a_header():
    with pytest.warns(StabilizeWarning, match="every job was given the size 2"):
        assert read_log(LOG, time="at", duration=2).sizes.tolist() == [2, 2, 2]


def test_one_column_settles_how_another_writes_thousands(saved):
    path = saved('at,size_s\n1,\n2,"1,200"\n3,7\n')
    with pytest.raises(ModelError, match=r"line 3: .* decimals or thousands"):
        read_log(path, time="at", duration="size_s")
    path = saved('at,size_s\n0.5,"1,200"\n3,7\n')
    assert read_log(path, time="at", duration="size_s", time_unit="s").sizes.tolist() == [1200, 7]


def test_nested_json_fields(saved):
    path = saved("# jobs\n" + "\n".join(json.dumps({"job": {"at": at, "n": 2}}) for at in (0.5, 2)))
    log = read_log(path, time="job.at", duration="job_n * 3", time_unit="s")
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 1.5], [6, 6])


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.0000000",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y/%m/%d %H:%M:%S UTC",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "[%d/%b/%Y:%H:%M:%S +0100]",
        "%a %b %d %H:%M:%S PST %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%B %d, %Y @ %H:%M:%S.000",
        "%Y-%m-%d %H:%M:%S +0530 IST",
        "%Y年%m月%d日 %H:%M:%S",
    ],
)
def test_dates_in_the_usual_spellings(spelling):
    assert read([date.strftime(spelling) for date in DATES]).times.tolist() == TIMES


@given(
    st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), min_size=2, max_size=6, unique=True),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%m/%d/%Y %I:%M:%S.%f %p %Z"]),
)
def test_dates_with_zones_agree_with_the_standard_library(dates, spelling):
    cells = [date.replace(tzinfo=UTC).astimezone(BERLIN).strftime(spelling) for date in dates]
    expected = sorted((date - min(dates)).total_seconds() for date in dates)
    assert read(cells, date_order="mdy").times == pytest.approx(expected, abs=1e-6, rel=0)


def test_day_and_month_are_never_guessed():
    cells = ["01/02/2025 10:00", "01/03/2025 10:00"]
    with pytest.raises(
        ModelError, match="'01/02/2025' the day and month could be swapped; give `date_order`"
    ):
        read(cells)
    assert [read(cells, date_order=order).times[1] / 86_400 for order in ("mdy", "dmy")] == [1, 28]
    with pytest.raises(ModelError, match="in another order"):
        read(["13/02/2025 10:00", "02/14/2025 10:00"])


@pytest.mark.parametrize("start", [datetime(2025, 3, 30, tzinfo=UTC), datetime(2025, 10, 25, 23, tzinfo=UTC)])
@pytest.mark.parametrize("direction", [1, -1])
def test_across_a_change_of_the_clocks(start, direction):
    seconds = list(range(0, 4 * 3600, 200))
    dates = [(start + timedelta(seconds=second)).astimezone(BERLIN) for second in seconds][::direction]
    wall = [f"{date:%F %T}" for date in dates]
    assert read(dates).times.tolist() == seconds
    assert read(wall, time_zone="Europe/Berlin").times.tolist() == seconds
    with pytest.warns(StabilizeWarning, match="as if the clocks were changed"):
        read(wall)


def test_times_that_the_zone_leaves_open_or_skips_are_reported():
    with pytest.warns(StabilizeWarning, match="1 of its times fall in the hour that the clocks ran twice"):
        read(["2025-10-26 01:00", "2025-10-26 02:30"], time_zone="Europe/Berlin")
    with pytest.warns(StabilizeWarning, match="1 with no time"):
        log = read(["2025-03-30 01:00", "2025-03-30 02:30", "2025-03-30 03:00"], time_zone="Europe/Berlin")
    assert log.times.tolist() == [0, 3600]


def test_date_and_time_in_two_columns():
    clocks = [date.time() for date in DATES]
    for days in ([f"{date:%d.%m.%Y}" for date in DATES], pd.DatetimeIndex(DATES).normalize()):
        frame = pd.DataFrame({"day": days, "clock": clocks})
        assert read_log(frame, time="clock", date="day", duration=None).times.tolist() == TIMES
    frame["end"] = ["23:59:40", "00:01:00", "12:02:10"]
    assert read_log(frame, time="clock", date="day", duration="end - clock").sizes.tolist() == [10, 45, 60]
    with pytest.raises(ModelError, match="pass midnight"):
        read(clocks)


@pytest.mark.parametrize(
    ("header", "start", "step", "unit"),
    [
        ("time_ms", 0, 1000, None),
        ("arrivalMicros", 0, 10**6, None),
        ("Time (min)", 0, 1 / 60, None),
        ("t", 0, 1000, "milliseconds"),
        ("time_ms", 0, 1, "s"),
        ("t", 1_700_000_000, 1, None),
        ("t_us", 1_700_000_000, 10**6, None),
        ("t", 1_700_000_000_000, 1000, None),
        ("t", 1_700_000_000_000_000_001, 10**9, None),
    ],
)
def test_numbers_with_a_unit(saved, header, start, step, unit):
    frame = pd.DataFrame({header: [start + step * second for second in TIMES], "size_ms": 250})
    log = read_log(saved(frame.to_csv()), time=header, duration="size_ms", time_unit=unit)
    assert (log.times, log.sizes) == (pytest.approx(TIMES, rel=1e-14), pytest.approx([0.25] * 3))


@pytest.mark.parametrize(
    ("duration", "unit"), [("took_ms", None), ("took", "ms"), ("took * 0.001", None), ("900", "ms")]
)
def test_a_bare_clock_goes_unremarked_only_beside_bare_sizes(duration, unit):
    frame = pd.DataFrame({"at": [0.5, 1000.25, 2000.75], "took": 900, "took_ms": 900})
    assert read_log(frame, time="at", duration="took").sizes.tolist() == [900] * 3
    with pytest.warns(StabilizeWarning, match="no unit is given for 'at'"):
        read_log(frame, time="at", duration=duration, duration_unit=unit)


def test_an_assumed_unit_is_said():
    frame = pd.DataFrame({"at": [0, 3000], "day": DATES[:2], "tokens_per_ms": [5, 6], "took_ms": [10, 20]})
    with pytest.warns(StabilizeWarning, match="no unit is given for 'at', so seconds were assumed"):
        read_log(frame, time="at", duration="tokens_per_ms * 0.02")
    with pytest.warns(StabilizeWarning, match="for 'tokens_per_ms', so seconds .* `duration_unit`"):
        read_log(frame, time="day", duration="tokens_per_ms")
    with pytest.warns(StabilizeWarning, match="'took_ms' is in ms"):
        assert read_log(frame, time="day", duration="took_ms / 1000").sizes.tolist() == [0.01, 0.02]
    assert read_log(frame, time="day", duration="took_ms * 2", duration_unit="ms").sizes[0] == 0.02


@pytest.mark.parametrize(
    "cells",
    [
        ["0:00:01.5", "0:01:30", "25:00:00"],
        ["00:01.5", "01:30.0", "1-01:00:00"],
        ["0 days 00:00:01.500", "0:01:30", "1 day, 1:00:00"],
        ["1500ms", "1m30s", "1 d 1 h"],
        ["PT1.5S", "PT1M30S", "P1DT1H"],
        pd.to_timedelta([1.5, 90, 90_000], unit="s"),
    ],
)
def test_lengths_of_time(cells):
    assert read(DATES, cells).sizes.tolist() == [1.5, 90, 90_000]


def test_two_fields_may_be_hours_or_minutes():
    frame = pd.DataFrame({"at": DATES[:2], "took": ["1:30", "0:45"]})
    with pytest.raises(ModelError, match="hours and minutes, or minutes and seconds"):
        read_log(frame, time="at", duration="took")
    sizes = [read_log(frame, time="at", duration="took", duration_unit=u).sizes[0] for u in ("h", "min")]
    assert sizes == [5400, 90]


@pytest.mark.parametrize(
    ("write", "unit", "written"),
    [
        (lambda seconds: [str(START + timedelta(seconds=second)) for second in seconds], None, None),
        (lambda seconds: [1_700_000_000 * 10**9 + round(second * 10**9) for second in seconds], None, "ns"),
        (lambda seconds: [second * 1000 for second in seconds], "ms", "ms"),
    ],
)
@pytest.mark.parametrize("time", ["submitted", "Start time"])
def test_an_end_less_a_start(write, unit, written, time):
    frame = pd.DataFrame({"submitted": write(TIMES), "Start time": write(TIMES)})
    frame["end"] = write(np.add(TIMES, SIZES).tolist())
    log = read_log(frame, time=time, duration="end - start_time", time_unit=unit)
    assert (log.times, log.sizes) == (pytest.approx(TIMES), pytest.approx(SIZES, abs=1e-9))
    halved = {"duration": "(end - start_time) / 2", "duration_unit": written}
    faster = read_log(frame, time=time, time_unit=unit, **halved)
    assert faster.sizes == pytest.approx(np.divide(SIZES, 2))


def test_unusable_rows_are_counted_by_reason(saved):
    rows = ["2025-01-13,1", "soon,1", "1970-01-01,1", "2025-01-14,", "2025-01-14,NA", "2025-01-14,0"]
    path = saved("\n".join(["at,size_s", *rows, "2025-01-14,-1", "2025-01-15,2"]))
    with pytest.warns(StabilizeWarning) as caught:
        log = read_log(path, time="at", duration="size_s")
    assert (log.times.tolist(), log.sizes.tolist(), log.rows) == ([0, 2 * 86_400], [1, 2], 8)
    assert str(caught[0].message).endswith(
        "6 of 8 rows were left out: 2 with no time that can be read (first at line 3, 'at' is 'soon'); "
        "2 with no size that can be read (first at line 5, 'size_s' is ''); "
        "1 with a size of zero (first at line 7, 'size_s' is '0'); "
        "1 with a negative size (first at line 8, 'size_s' is '-1')"
    )


def test_one_stray_time_is_pointed_out():
    with pytest.warns(StabilizeWarning, match="from row 60 to row 61 is 99% of the log"):
        read([*range(60), 6000])


def test_ties_stay_tied_and_in_order():
    log = read([2.5, 0.5, 0.5, 0.5], [4, 3, 1, 2], time_unit="s")
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 0, 0, 2], [3, 1, 2, 4])


def test_the_step_of_the_clock():
    random = np.random.default_rng(1)
    times = np.cumsum(random.exponential(0.5, 2000))
    jitter = random.integers(-1, 2, 2000) / 1000
    ticks = (times // 3).astype(int)
    logs = [
        (0, times),
        (1e-6, times.round(6)),
        (1e-3, (times + 1.7e9).round(3)),
        (1, times.round()),
        (60, times // 60 * 60),
        (3, ticks * 3 + jitter[ticks]),
        (pytest.approx(1 / 64, rel=1e-3), (times * 4 // 1 / 64).round(3)),
        (1, np.arange(100) * 300),  # a timetable
    ]
    assert [read(times).resolution for _, times in logs] == [step for step, _ in logs]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"time": "when"},
            "`time`: there is no column 'when'; the columns are 'at', 'size_s', 'kind', 'tags'",
        ),
        ({"time": "when", "duration": "took"}, "no column 'when'; the columns are 'at', 'size_s'"),
        ({"duration": "size_s * speed"}, "no column 'speed'; the columns are"),
        ({"duration": "size_s *"}, "Nor is it arithmetic"),
        ({"duration": "at"}, "is a date, not a length of time"),
        ({"duration": "kind"}, "line 2: 'kind' is 'b', which is no number"),
        ({"duration": "-size_s"}, "fewer than two usable jobs.*3 with a negative size"),
        ({"class_column": "sort"}, "`class_column`: there is no column"),
        ({"time_unit": "weeks"}, "use one of d, h, min"),
        ({"time_zone": "Mars/Olympus"}, "is not known"),
        ({"date_order": "first"}, "use one of dmy"),
    ],
)
def test_bad_requests(saved, options, message):
    with pytest.raises(ModelError, match=message):
        read_log(saved(LOG.to_csv(index=False)), **{"time": "at", "duration": "size_s"} | options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("at\n", "no jobs"),
        ("at\n5\n5\n", "all the same"),
        ("at\n2025-01-01 10:00Z\n2025-01-01 11:00\n", "some times have a zone"),
        ("at\n2025-01-01 10:00 XST\n2025-01-01 11:00 XDT\n", "the zone 'XST' is not known"),
        ("at\nJan 5 10:00:00\nJan 5 10:00:01\n", "date with a year"),
        ('{"at": 1}\n{"at": ', "line 2: is not a whole JSON record"),
    ],
)
def test_bad_logs(saved, content, message):
    with pytest.raises(ModelError, match=message):
        read_log(saved(content), time="at", duration=None)


def test_the_limit_on_rows_comes_before_parsing(saved, monkeypatch):
    path = saved(gzip.compress(b'at\n"unmatched\n' + b"1\n" * (columns.MOST_ROWS + 100), 1))
    with pytest.raises(ModelError, match="over 2,000,000 rows"):
        read_log(path, time="at", duration=None)
    monkeypatch.setattr(columns, "MOST_ROWS", 2)
    for content in (None, LOG.to_parquet(), LOG.to_csv()):
        with pytest.raises(ModelError, match="over 2 rows"):
            read_log(saved(content) if content else LOG, time="at", duration=None)


PIECES = [*"0123456789-+:/., TZe\n²", "2025-01-13", "12:30:05", "pm", "ms", "Jan", "9" * 20, "0001-01-01"]


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=5).map("".join), min_size=2, max_size=5))
def test_any_cells_give_a_log_or_our_error(cells):
    for more in ([], ["2025-01-13 12:30", "2025-01-14 12:30"] * 3, ["0:01:05", "2ms"] * 3, ["1", "2"] * 3):
        with suppress(ModelError), holding_warnings():
            log = read(cells + more, ["1"] * len(cells + more), time_zone="Europe/Berlin")
            assert np.isfinite(log.times).all()
            assert (np.diff(log.times) >= 0).all()


@pytest.mark.parametrize("names", [["Check", "check"], ["cafe\u0301", "caf\u00e9"]])
def test_classes_that_differ_only_in_spelling_are_pointed_out(names):
    log = pd.DataFrame({"time_s": [0, 5], "size_s": [1, 2], "kind": names})
    with pytest.warns(StabilizeWarning, match="kept as two classes"):
        read_log(log, time="time_s", duration="size_s", class_column="kind")
