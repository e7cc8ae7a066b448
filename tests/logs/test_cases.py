"""Made-up logs in the forms that tools export, each with its known number of jobs and headroom."""

from pathlib import Path

import pytest

from stabilize import ModelError

CASES = Path(__file__).parents[2] / "data" / "logs" / "cases"
SACCT = {"time": "Submit", "duration": "Elapsed"}
K6 = {"time": "data.time", "duration": "data.value", "duration_unit": "ms"}
ZONED = {"time": "start", "duration": "end - start"}


@pytest.mark.parametrize(
    ("name", "options", "jobs", "headroom"),
    [
        ("sacct-steps.txt", SACCT, 40, 2.242),
        ("sacct-fixed.txt", SACCT, 40, 2.242),
        ("k6-metrics.json", K6 | {"where": "metric=http_req_duration"}, 40, 2.242),
        ("partial.swf", {"time": 2, "duration": 4}, 60, 5.664),
        ("wrapped.json", {"time": "created_at", "duration": "updated_at - run_started_at"}, 40, 2.242),
        (
            "yymmdd.tsv",
            {"date": "date", "time": "entry", "duration": "seconds", "date_order": "ymd"},
            40,
            2.242,
        ),
        ("access.log", {"time": 4, "duration": 10}, 40, 2.242),
        ("zone-ok.csv", ZONED, 60, 5.819),
        ("zone-jst.csv", ZONED, 60, 5.819),
        ("zone-iana.csv", ZONED, 60, 5.819),
        ("zone-cst.csv", ZONED | {"time_zone": "Asia/Shanghai"}, 60, 5.819),
        ("zone-naive.csv", ZONED | {"time_zone": "Europe/Berlin"}, 60, 5.819),
    ],
)
def test_the_jobs_and_their_load(read, name, options, jobs, headroom):
    log = read(CASES / name, **options)
    mean_gap = log.times[-1] / (jobs - 1)
    assert (len(log.times), round(mean_gap / log.sizes.mean(), 3)) == (jobs, headroom)
    assert log.tied_by is None


@pytest.mark.parametrize(
    ("name", "zone", "message"),
    [
        ("zone-cst.csv", None, "'end' and 'start': the zone 'CST' is the name of several zones"),
        ("zone-cst.csv", "UTC", "the zone 'CST'"),
        ("zone-naive.csv", None, "some times have a zone and some have none; give theirs with `time_zone`"),
    ],
)
def test_a_zone_that_is_open_is_refused(read, name, zone, message):
    with pytest.raises(ModelError, match=message):
        read(CASES / name, **ZONED, time_zone=zone)


def test_other_metrics_are_pointed_out(read):
    assert read(CASES / "k6-metrics.json", **K6).tied_by == "metric"
    assert "differ in 'metric'" in read.said
    assert "'http_req_duration'" in read.said


def test_a_workbook_with_jobs_of_over_a_day(read):
    assert (read(CASES / "over-a-day.xlsx", "t", "d").sizes / 3600).tolist() == [1, 2, 30, 3, 50, 4]
