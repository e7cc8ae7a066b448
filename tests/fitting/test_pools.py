"""`fit` on logs of several servers."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import stabilize
from stabilize.files.logs.log import JobLog
from stabilize.fitting.widths import with_fewer_widths

LOGS = ROOT / "data" / "logs"
SERVED = "--time", "queued_s", "--duration", "finished_s - started_s", "--discipline", "fcfs"


@pytest.fixture
def few_blocks(monkeypatch):
    monkeypatch.setattr("stabilize.fitting.interval.BLOCKS", 4)


def poisson_log(size, jobs=2000, **columns):
    times = np.cumsum(np.random.default_rng(0).exponential(1, jobs))
    return pd.DataFrame({"time_s": times, "size_s": size, **columns})


def fit(log, discipline="fcfs", phases=1, **options):
    """The fit, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as warned:
        found = stabilize.fit(
            log, time="time_s", duration="size_s", discipline=discipline, phases=phases, **options
        )
    assert all(each.category is stabilize.StabilizeWarning for each in warned)
    return found, "\n".join(str(each.message) for each in warned)


def test_a_half_idle_pool_is_stable_once_its_size_is_given(cli, tmp_path):
    command = "fit", LOGS / "eight-workers.csv", *SERVED, "--format", "json"
    assumed, told = cli(*command), cli(*command, "--servers", "8", "-o", tmp_path / "pool.toml")
    assert "shows 8 jobs running at once" in assumed.err and "warning" not in told.err
    (one,), (eight,) = assumed.rows(), told.rows()
    assert list(one)[-1] == "servers" and (one["servers"], eight["servers"]) == (1, 8)
    assert eight["verdict"] == "stable" and round(eight["headroom"], 3) == 1.946
    for column in ("headroom", "headroom_low", "headroom_high", "replay_headroom"):
        assert eight[column] == pytest.approx(8 * one[column])
    model = stabilize.read_model(tmp_path / "pool.toml")
    assert model.parameters == {"traffic": 1, "speed": 1, "servers": 8}
    assert stabilize.headroom(model.with_parameters(servers=4)) == pytest.approx(eight["headroom"] / 2)


def test_more_work_than_one_server_can_do_shows_the_least_pool():
    log = poisson_log(4.5)
    assert "has at least 5 servers" in fit(log)[1]
    assert "`servers`, under priority or fcfs" in fit(log, "lcfs-repeat")[1]
    assert not fit(log, servers=1)[1] and not fit(poisson_log(0.9))[1]


def test_one_server_under_lcfs_has_no_parameter_that_cannot_vary():
    assert fit(poisson_log(0.1, 500), "lcfs-repeat", servers=1)[0].model.parameters.keys() == {
        "traffic",
        "speed",
    }


def test_where_chooses_the_jobs():
    log = poisson_log(np.resize([0.5, 100], 2000), metric=np.resize(["job", "other"], 2000))
    assert fit(log, where="metric=job")[0].to_dict() == pytest.approx(fit(log[::2])[0].to_dict())


@pytest.mark.parametrize(
    ("discipline", "rule"),
    [("lcfs", None), ("foreground-background", None), ("priority", "resume"), ("priority", "never")],
)
def test_a_pool_that_loses_no_work_has_the_headroom_of_its_load(discipline, rule):
    log = poisson_log(3.0, kind=np.resize(["a", "b"], 2000))
    options = {"on_preemption": rule, "priority": rule and {"a": 1, "b": 2}, "class_column": "kind"}
    found, warned = fit(log, discipline, servers=4, **options)
    by_hand = 4 * np.diff(log["time_s"]).mean() / 3
    assert [found.headroom, found.replay_headroom, 1 / found.load] == pytest.approx([by_hand] * 3)
    assert stabilize.headroom(found.model) == pytest.approx(by_hand) and not warned


@pytest.mark.slow
def test_a_log_of_wide_jobs_gives_its_known_model_back(cli):
    (row,) = cli(
        "fit", LOGS / "ci.csv", *SERVED, "--servers", "16", "--slots", "runners", "--format", "json"
    ).rows()
    truth = stabilize.headroom(stabilize.read_model(LOGS / "ci-truth.toml"))
    assert row["headroom_low"] < truth < row["headroom_high"] < 1.4 * row["headroom_low"]
    assert row["headroom"] == pytest.approx(row["replay_headroom"], rel=0.02)
    assert row["headroom"] < 0.98 / row["load"]


@pytest.mark.slow
def test_the_interval_holds_an_order_of_widths_that_the_model_cannot():
    """On two servers, narrow jobs that come in pairs fill the pool, and in a random order they do not."""
    log = poisson_log(1.0, 3000, width=np.resize([1, 1, 2], 3000))
    found, warned = fit(log, servers=2, slots="width")
    assert found.replay_headroom == pytest.approx(1 / found.load, rel=1e-4)
    # A run of n narrow jobs takes ceil(n / 2), which is 6/5 on average, and a wide job ends it.
    assert found.headroom * found.load == pytest.approx(2 / (1 + 6 / 5), rel=0.01)
    assert found.headroom_low < found.headroom < found.replay_headroom < found.headroom_high
    assert "order of their widths" in warned
    assert found.headroom_high <= fit(log.assign(size_s=log["width"]), servers=2)[0].headroom_high * (
        1 + 1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("servers", "levels"),
    [(1, {"a": 1, "b": 2, "c": 3}), (4, {"a": 1, "b": 2, "c": 2})],
)
def test_levels_that_lose_work_with_no_formula_get_a_simulated_verdict(servers, levels, few_blocks):
    log = poisson_log(0.3 * servers, kind=np.random.default_rng(1).choice(["a", "b", "c"], 2000))
    found, _ = fit(log, "priority", 2, class_column="kind", priority=levels, servers=servers)
    assert found.verdict == "stable" and found.headroom == pytest.approx(found.replay_headroom, rel=0.05)
    assert (
        1.5 < found.headroom_low < found.headroom < found.headroom_high and found.headroom < 0.95 / found.load
    )


def test_a_pool_too_large_to_simulate_is_judged_by_its_replays(few_blocks, monkeypatch):
    monkeypatch.setattr("stabilize.limits.SIMULATED_SERVERS", 1)
    found, warned = fit(poisson_log(0.5, 3000, width=np.resize([1, 1, 2], 3000)), servers=2, slots="width")
    shuffled = float(re.search(r"holds ([\d.]+), from replaying", warned)[1])
    assert shuffled * found.load == pytest.approx(2 / (1 + 6 / 5), rel=0.02)
    assert found.headroom is None and 1 < found.headroom_low < shuffled and found.verdict == "stable"


def test_jobs_that_were_left_out_hold_their_servers_in_the_interval(few_blocks):
    log = poisson_log(np.resize([1.2, np.nan], 2000), width=3)
    found, warned = fit(log, servers=4, slots="width")
    assert found.headroom > 1.5 and found.verdict == "undecided" and "left out matter" in warned


@pytest.mark.parametrize(
    ("servers", "words"), [(None, "is not given; .* 16 or more"), (3, "is 3; .* 8 or more")]
)
def test_a_job_wider_than_the_pool_is_refused(servers, words):
    with pytest.raises(stabilize.StabilizeError, match=f"holds 8 servers at once, and `servers` {words}"):
        stabilize.fit(
            LOGS / "ci.csv",
            time="queued_s",
            duration="finished_s - started_s",
            discipline="fcfs",
            slots="runners",
            servers=servers,
        )


@given(st.integers(0, 2**32), st.integers(1, 500), st.integers(1, 50))
def test_fewer_widths_keep_each_jobs_work_and_each_classs_widest(seed, widest, count):
    rng = np.random.default_rng(seed)
    classes, slots = np.arange(400) % count, rng.integers(1, widest + 1, 400)
    names, sizes = tuple(map(str, range(count))), rng.exponential(1, 400)
    fewer = with_fewer_widths(JobLog("log", np.arange(400.0), sizes, classes, names, 0, 400, slots=slots))
    assert fewer.sizes * fewer.slots == pytest.approx(sizes * slots)
    assert all(fewer.slots[classes == k].max() == slots[classes == k].max() for k in range(count))
    assert len(set(zip(classes, fewer.slots, strict=True))) <= max(32, count)
    if len(set(zip(classes, slots, strict=True))) <= 32:
        assert (fewer.slots == slots).all() and (fewer.sizes == sizes).all()
