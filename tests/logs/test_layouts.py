"""Tables of fixed widths, fields split by spaces, and records that JSON wraps."""

import json

import pytest

from stabilize import ModelError

FIXED = """\
[me@login ~]$ sacct -o jobid,jobname,partition,submit,elapsed,state
       JobID    JobName  Partition              Submit    Elapsed           State
------------ ---------- ---------- ------------------- ---------- ---------------
4100001      two, words        gpu 2025-03-03T09:00:00   00:01:00 CANCELLED by 12
4100001.bat+      batch            2025-03-03T09:00:05   00:01:00       CANCELLED
4100002                        cpu 2025-03-03T09:01:00 10-00:00:+       COMPLETED

       JobID    JobName  Partition              Submit    Elapsed           State
------------ ---------- ---------- ------------------- ---------- ---------------
4100003      größe        cpu 2025-03-03T09:02:00   00:00:30       COMPLETED
"""


def test_fixed_widths(read):
    log = read(FIXED, "Submit", "Elapsed", class_column="Partition")
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 60, 120], [60, 864_000, 30])
    assert [log.names[place] for place in log.classes] == ["gpu", "cpu", "cpu"]
    with pytest.raises(ModelError, match="line 4: does not keep to the columns"):
        read(FIXED.replace("two, words", "three long words"), "Submit", "Elapsed")


def access(
    request='"GET /a?b=1,2 HTTP/1.1"', agent='"Mozilla/5.0 (X11; Linux) (KHTML, like Gecko)"', size="{}"
):
    line = "::1 - - [03/Mar/2025:09:00:0{} +0100] " + f'{request} 200 12 "-" {agent} {size}\n'
    return "".join(line.format(second, f"{second}.250") for second in (1, 3, 4))


@pytest.mark.parametrize(
    "text",
    [
        access(),
        access(request=r'"GET /\"a b\" [ HTTP/1.1"'),
        access(agent='""'),
        access(agent='agent="a b"', size="rt={}"),
        access(size='rt="{}"'),
        "Requests of the day\n# a comment\n" + access().replace(" - - ", "  -   - "),
    ],
)
def test_quotes_and_brackets_hold_a_field_together(read, text):
    log = read(text, 4, 10)
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 2, 3], [1.25, 3.25, 4.25])


def test_a_line_whose_fields_have_moved_is_never_read(read):
    with pytest.raises(ModelError, match="line 1: has 11 fields between spaces, where 10 are due"):
        read(access().replace("- - ", "- Jo Doe ", 1), 4, 10)
    assert read("at=1 took=2\nat=2 took=3\nbytes=900 at=5\n", 1, 2).sizes.tolist() == [2, 3]
    assert "1 of 3 rows were left out" in read.said


def test_a_header_over_fields_split_by_spaces(read):
    text = "#Version: 1.0\n#Fields: date time cs(User-Agent) time-taken\n"
    text += "2025-03-03 09:00:00 a;b,c 15\n" + text + "2025-03-04 09:00:01 - 20\n"
    log = read(text, "time", "time-taken", date="date", duration_unit="ms")
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 86_401], [0.015, 0.02])
    with pytest.raises(ModelError, match="line 2: has 3 fields between spaces, where 2 are due"):
        read("at size_s\n2025-03-03 09:00 5\n")


def test_a_space_also_splits_a_date_from_its_time(read):
    text = "2025-03-03 09:00:00,250 INFO 5\n2025-03-03 09:00:01,750 INFO 6\n"
    assert read(text, 2, 4, date=1).times.tolist() == [0, 1.5]
    with pytest.raises(ModelError, match="give `date` 1 and `time` 2"):
        read(text, 1, 2)


def test_spaces_do_not_split_a_table_with_a_separator_or_a_lone_column(read):
    assert read("2025-03-03 09:00:00,250\n2025-03-03 09:00:01,750\n", 1, 2).sizes.tolist() == [250, 750]
    assert read("2025-03-03 09:00:00\n2025-03-03 09:00:01\n", 1, None).times.tolist() == [0, 1]
    with pytest.raises(ModelError, match="no column 'time'"):
        read("id,start time,run time\n1,2,3\n", "time", None)


RUNS = [{"at": at, "size_s": at + 1, "steps": [{"at": 99, "size_s": 99}]} for at in (0, 1, 2)]
PAGES = [{"count": 3, "runs": runs} for runs in (RUNS[:2], RUNS[2:], [])]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"count": 3, "runs": RUNS}),
        json.dumps({"at": "today", "errors": [{"code": 1}] * 9, "data": {"runs": RUNS}}, indent=2),
        "".join(map(json.dumps, PAGES)),
        "\n".join(map(json.dumps, PAGES)),
        "\n".join(json.dumps(page, indent=1) for page in PAGES),
        json.dumps(PAGES),
        "\n".join(json.dumps(run, indent=2) for run in RUNS),
        "\n".join(map(json.dumps, RUNS)),
        "// runs\n" + json.dumps(RUNS, indent=0),
    ],
)
def test_records_however_they_are_wrapped(read, text):
    assert (read(text, time_unit="s").sizes.tolist(), read.said) == ([1, 2, 3], "")


def test_a_second_list_of_jobs_is_pointed_out(read):
    assert len(read(json.dumps({"failed": RUNS[:2], "done": RUNS})).times) == 3
    assert "'done' was read, and 'failed' was not" in read.said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"runs": [{"start": 1}]}), "no column 'at'; the columns are 'start'"),
        (json.dumps(PAGES[0]) + '{"message": "rate limit"}', "object 2 has no list 'runs'"),
        ('{\n "runs": [\n  {"at": 1},\n  {"at": ', "line 4: is not a whole JSON record"),
        ('{"at": \n{"at": 2}', "line 1: is not a whole JSON record"),
        ('{"a":' * 100_000, "line 1: is not a whole JSON record"),
    ],
    ids=range(5),
)
def test_bad_json(read, text, message):
    with pytest.raises(ModelError, match=message):
        read(text)


def test_dashes_under_a_title_are_no_rule(read):
    assert read("Our jobs\n--- ----\nat,size_s\n0,1\n1,2\n").sizes.tolist() == [1, 2]
