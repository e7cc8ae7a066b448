"""Which rows of a log are jobs, how many servers each holds, and how many ran at once."""

import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stabilize import ModelError
from stabilize.errors import holding_warnings, naming_flags
from stabilize.files.logs.reading import read_log

JOBS = """at,size_s,state,code,took,ok
2025-03-01T10:00:00Z,1,done,200,0:00:30,true
2025-03-02T10:00:00Z,2,Done,200.0,0:02:00,false
2025-03-03T10:00:00Z,3,CANCELLED by 7,404,1-00:00:00,true
2025-03-04T10:00:00Z,4,,1000,0:00:59,true
2025-03-05T10:00:00Z,5,a=b,,0:01:00,false
2025-03-06T10:00:00Z,6,a=b,99,,false
"""


@pytest.mark.parametrize(
    ("where", "sizes"),
    [
        ("state=done", [1, 2]),
        (" State == 'done' ", [1, 2]),
        ("state=a=b", [5, 6]),
        ("state!=done", [3, 4, 5, 6]),
        ("state!=", [1, 2, 3, 5, 6]),
        ("state~n", [1, 2, 3]),
        ("code=200", [1, 2]),
        ("code<404", [1, 2, 6]),
        ("code>=404", [3, 4]),
        ("took>1min", [2, 3]),
        ("took<=0:01:00", [1, 4, 5]),
        ("at>=2025-03-05", [5, 6]),
        ("at<2025-03-03T11:00+01:00", [1, 2]),
        (["ok=True", "size_s>1"], [3, 4]),
    ],
)
def test_conditions(read, where, sizes):
    log = read(JOBS, where=where)
    assert (log.sizes.tolist(), log.rows, read.said) == (sizes, 6, "")


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("state", "write a column, one of =, !="),
        ("code=>5", "write a column"),
        (5, "write a column"),
        ("stat=done", "`where`: there is no column 'stat'"),
        ("state=ok", "no row meets `where` 'state=ok'; 'state' holds 'a=b', "),
        ("state~.*", "no row meets"),
        ("code>1+1", "compare 'code' with a number"),
        ("took>60", "compare 'took' with a length of time"),
        ("at>soon", "compare 'at' with a date"),
        ("state>b", "'state' is 'done', which is no number"),
    ],
)
def test_bad_conditions(read, where, message):
    with pytest.raises(ModelError, match=message):
        read(JOBS, where=where)


def test_the_command_names_flags_and_a_mistyped_value_is_pointed_out(read):
    with naming_flags():
        read(JOBS, where="state!=cancelled")
    assert "--where 'state!=cancelled' leaves out no row" in read.said


def test_a_unix_time_is_compared_with_a_date_and_lines_keep_their_numbers(read):
    log = "at,size_s\n1740787100000,1\n1740787200000,2\n1740787300000,\n1740787400000,4\n"
    assert read(log, where="at>=2025-03-01").sizes.tolist() == [2, 4]
    assert "first at line 4" in read.said


@given(
    st.lists(st.integers(-3, 3), max_size=12),
    st.sampled_from([("=", "eq"), ("!=", "ne"), ("<", "lt"), ("<=", "le"), (">", "gt"), (">=", "ge")]),
    st.integers(-3, 3),
    st.sampled_from([int, float, str]),
)
def test_a_condition_agrees_with_pythons_comparison(values, comparison, bound, kind):
    values = [*values, -9, -9, 9, 9, bound, bound]
    frame = pd.DataFrame({"at_s": range(len(values)), "n": list(map(kind, values))})
    with holding_warnings():
        log = read_log(frame, time="at_s", duration="at_s + 1", where=f"n{comparison[0]}{bound}")
    meets = getattr(operator, comparison[1])
    assert log.sizes.tolist() == [row + 1 for row, value in enumerate(values) if meets(value, bound)]


def test_slots(read):
    log = read("at,size_s,n\n9,1,4\n1,2,2.0\n2,3,0\n3,4,\n4,5,-1\n", slots="n")
    assert (log.slots.tolist(), log.sizes.tolist()) == ([2, 4], [2, 1])
    assert log.left_out.times.tolist() == [2, 3]
    assert "2 with no number of slots (first at line 5, 'n' is ''); 1 with no slots" in read.said
    assert read("at,size_s\n0,1\n1,2\n").slots is None
    for cell in ("0.5", "2K", "1e30"):
        with pytest.raises(ModelError, match=f"line 3: 'n' is '{cell}'; `slots` needs .* whole numbers"):
            read(f"at,size_s,n\n0,1,1\n1,2,{cell}\n", slots="n")


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9), st.integers(1, 4)), min_size=2, max_size=9))
def test_the_most_at_once_agrees_with_counting_at_each_moment(jobs):
    waits, sizes, slots = np.array(jobs).T
    starts = np.arange(len(jobs)) + waits
    tenths = {"at_s": np.arange(len(jobs)), "start_s": starts, "end_s": starts + sizes}
    frame = (pd.DataFrame(tenths) / 10 + 1000.3).assign(n=slots)
    log = read_log(frame, time="at_s", duration="end_s - start_s", slots="n")
    assert log.starts == pytest.approx(starts / 10)
    assert log.most_at_once() == max(slots[(starts <= t) & (t < starts + sizes)].sum() for t in range(30))


def test_a_difference_of_lengths_shows_no_starts(read):
    log = "at_s,total_s,wait_s\n0,9,1\n50,9,1\n90,9,1\n"
    assert read(log, "at_s", "total_s - wait_s").most_at_once() is None
    assert read(log, "at_s", "total_s").most_at_once() is None


def sacct(ids, header="JobID|Submit|Start|Elapsed|\n"):
    rows = (
        f"{job}|2025-03-03T09:0{row}:00|2025-03-03T10:00:00|00:0{row}:30|\n" for row, job in enumerate(ids)
    )
    return header + "".join(rows)


def test_steps_are_not_jobs(read):
    ids = ["7", "7.batch", "7.0", "8_1", "8_1.extern", "9+0", "9+0.0", "6.batch"]
    log = read(sacct(ids), "Submit", "Elapsed")
    assert (log.sizes.tolist(), log.most_at_once()) == ([30, 210, 330], 3)
    assert "5 rows are steps within jobs, such as '7.batch' at line 3" in read.said
    assert read(sacct(ids, header=""), 2, 4).sizes.tolist() == [30, 210, 330]
    with pytest.raises(ModelError, match=r"line 3: the id '12345678_10\+' is cut short"):
        read(sacct(["12345678_10", "12345678_10+"]), "Submit", "Elapsed")


@pytest.mark.parametrize("ids", [["7.0", "7.1", "8.0"], ["7.server", "8.server", "9.server"]])
def test_the_ids_of_other_schedulers_are_jobs(read, ids):
    assert (len(read(sacct(ids), "Submit", "Elapsed").times), read.said) == (3, "")


def swf(*jobs):
    return "".join(
        f"{n} {at} {wait} {size} 2 {'-1 ' * 5}{status}{' -1' * 7}\n" for n, at, wait, size, status in jobs
    )


def test_the_parts_of_a_job_count_once(read):
    whole_and_parts = [(1, 0, 0, 10, 1), (1, 0, 0, 4, 2), (1, -1, 3, 6, 3)]
    only_parts = [(2, 5, 0, 1000, 2), (2, -1, 1, 2, 2), (3, 6, 0, 7, 0), (2, -1, 1, 3, 4)]
    text = swf(*whole_and_parts, *only_parts)
    log = read(text, 2, 4)
    assert (log.times.tolist(), log.sizes.tolist(), log.most_at_once()) == ([0, 5, 6], [10, 1005, 7], 1)
    assert "2 were left out, as another line gives the whole job, and 3 were added up" in read.said
    assert read(text, 2, 4, where="status=0").sizes.tolist() == [1005, 7]


def test_waits_show_who_ran_side_by_side(read):
    assert read(swf((1, 0, 0, 10, 1), (2, 5, 5, 9, 1)), 2, 4, slots=5).most_at_once() == 2
    assert read(swf((1, 0, 0, 10, 1), (2, 5, 4, 9, 1)), 2, 4, slots=5).most_at_once() == 4
    assert read(swf((1, 0, -1, 10, 1), (2, 5, -1, 9, 1)), 2, 4).most_at_once() is None


@pytest.mark.parametrize("save", [lambda frame: frame, pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_column_is_named_even_on_a_coarse_clock(read, save):
    seconds = np.sort(np.random.default_rng(0).integers(0, 20, 200)).repeat(3)
    frame = pd.DataFrame({"at": seconds, "size_s": 1, "name": ["reqs", "duration", "waiting"] * 200})
    assert read(save(frame)).tied_by == "name"
    assert read(save(frame), where="name!=reqs").tied_by == "name"
    assert read(save(frame), where="name=duration").tied_by is None
    assert read(save(frame), class_column="name").tied_by is None


@pytest.mark.parametrize("rate", [0.5, 3, 30])
def test_no_column_is_blamed_for_a_coarse_clock(read, rate):
    random, rows = np.random.default_rng(1), np.arange(1000)
    others = {f"chance{n}": random.integers(0, n, 1000) for n in (2, 5, 40)}
    others |= {f"turns{n}": rows % n for n in (2, 8)} | {"id": rows, "same": "x"}
    frame = pd.DataFrame({"at": random.exponential(1 / rate, 1000).cumsum() // 1, "size_s": 1, **others})
    assert read(frame).tied_by is None


def test_a_condition_finds_accents_however_they_are_encoded(read):
    log = "at,size_s,place\n0,1,caf\u00e9\n1,2,Cafe\u0301\n2,3,cafe\n"
    for where in ("place=caf\u00e9", "place~fe\u0301"):
        assert read(log, where=where).sizes.tolist() == [1, 2]
