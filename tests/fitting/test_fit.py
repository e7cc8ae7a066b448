"""`fit`, from a log to a model, a verdict and its warnings."""

import math
import re
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.optimize import brentq

import stabilize
from experiments.benchmark.fit import BURSTS, FIXED, known_model, trials
from stabilize.disciplines import DISCIPLINES
from stabilize.fitting.atoms import binned
from stabilize.fitting.synthetic import simulated_log
from stabilize.plots.fit import plot_fit

LOGS = ROOT / "data" / "logs"
BUILDS = ("fit", LOGS / "builds.csv", "--time", "queued", "--duration", "seconds")


@pytest.fixture(autouse=True)
def shorter_replays(monkeypatch):
    monkeypatch.setattr("stabilize.fitting.replay._JOBS_FOR_FRESH", 60_000)


@pytest.fixture
def few_blocks(monkeypatch):
    """Refits take most of the time, so tests that do not judge the interval's width make fewer."""
    monkeypatch.setattr("stabilize.fitting.interval.BLOCKS", 4)


def poisson_log(jobs=1000, size=0.3, seed=0, gap=1.0, **columns):
    times = np.cumsum(np.random.default_rng(seed).exponential(gap, jobs))
    return pd.DataFrame({"time_s": times, "size_s": size, **columns})


def fit(log, discipline="lcfs-repeat", **options):
    """The fit, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as warned:
        found = stabilize.fit(log, time="time_s", duration="size_s", discipline=discipline, **options)
    assert all(each.category is stabilize.StabilizeWarning for each in warned)
    return found, "\n".join(str(each.message) for each in warned)


def test_the_example_log_gives_its_known_model_back(cli, tmp_path):
    path, figure = tmp_path / "builds.toml", tmp_path / "fit.svg"
    options = "--class", "kind", "--discipline", "lcfs-repeat", "--format", "json"
    outcome = cli(*BUILDS, *options, "-o", path, "--plot", figure)
    (row,), model = outcome.rows(), stabilize.read_model(path)
    assert "warning" not in outcome.err and "Burstiness" in figure.read_text()
    assert (row["jobs"], row["phases"], row["verdict"]) == (4000, 2, "stable")
    truth = stabilize.headroom(stabilize.read_model(LOGS / "builds-truth.toml"))
    assert row["headroom_low"] < truth < row["headroom_high"] < 1.3 * row["headroom_low"]
    assert row["replay_headroom"] == pytest.approx(row["headroom"], rel=0.02)
    assert stabilize.headroom(model) == pytest.approx(row["headroom"], rel=1e-6)
    assert stabilize.headroom(model.with_parameters(traffic=2, speed=3)) == pytest.approx(
        1.5 * row["headroom"]
    )
    same = stabilize.fit(
        BUILDS[1], time="queued", duration="seconds", class_column="kind", discipline="lcfs-repeat"
    )
    assert same.to_dict() == row and same.model.to_dict() == model.to_dict()


def test_one_phase_gives_the_closed_form_and_the_logs_load(few_blocks):
    log = poisson_log(size=np.random.default_rng(1).uniform(0, 0.8, 1000))
    found, warned = fit(log, phases=1)
    rate = 999 / np.ptp(log["time_s"])
    edge = brentq(lambda x: np.exp(x * rate * log["size_s"]).mean() - 2, 0.1, 10)
    assert found.headroom == pytest.approx(edge, rel=1e-4) and not warned
    assert found.load == pytest.approx(rate * log["size_s"].mean(), rel=1e-7)
    assert found.log_likelihood == pytest.approx(999 * (math.log(rate) - 1))


@pytest.mark.parametrize(("size", "verdict"), [(0.5, "stable"), (0.69, "undecided"), (0.9, "unstable")])
def test_the_verdict_is_undecided_when_the_interval_holds_one(size, verdict):
    found, _ = fit(poisson_log(size=size))
    assert found.verdict == verdict and found.headroom_low < math.log(2) / size < found.headroom_high


def test_clockwork_gets_no_verdict_from_rounding_or_from_too_few_phases(few_blocks):
    log = pd.DataFrame({"time_s": 0.1 * np.arange(600), "size_s": 0.1})
    assert fit(log, "fcfs", phases=1)[0].verdict == "undecided"
    found, warned = fit(log.assign(size_s=0.09), phases=3)  # no job is ever preempted
    assert (
        found.headroom < 1 < found.replay_headroom and found.verdict == "undecided" and "disagree" in warned
    )


@pytest.mark.slow
def test_the_interval_covers_the_truth_on_bursty_logs_with_heavy_sizes(monkeypatch):
    monkeypatch.setattr("stabilize.fitting.phases.USUAL_PHASES", 1)  # under fcfs, no headroom depends on them
    found = trials("bursts, lognormal, fcfs", range(20))
    assert ((found["headroom_low"] < 1) & (found["headroom_high"] > 1)).mean() >= 0.9
    # It is not wide for the sake of it: a 95% interval spans about four standard deviations.
    assert (
        np.log(found["headroom_high"] / found["headroom_low"]).median() < 6 * np.log(found["headroom"]).std()
    )


def test_the_interval_is_wider_when_gaps_depend_on_each_other():
    log = simulated_log(known_model(BURSTS, FIXED, "fcfs", None), 3000, 0).add_suffix("_s")
    shuffled = log.assign(
        time_s=np.cumsum(np.random.default_rng(0).permutation(np.diff(log["time_s"], prepend=-1)))
    )
    wide, narrow = (
        math.log(f.headroom_high / f.headroom_low) for f, _ in (fit(log, phases=2), fit(shuffled, phases=2))
    )
    assert wide > 1.5 * narrow


@pytest.mark.parametrize("name", [name for name, each in DISCIPLINES.items() if each.conserves_work])
def test_a_discipline_that_loses_no_work_has_the_headroom_of_its_load(name):
    found, _ = fit(poisson_log(), name, phases=2)
    assert [found.headroom, found.replay_headroom, stabilize.headroom(found.model)] == pytest.approx(
        [1 / found.load] * 3
    )


@pytest.mark.parametrize("rule", ["repeat", "resume", "repeat-identical"])
@pytest.mark.parametrize("ties", ["spread", "batches"])
def test_the_fit_and_the_replay_agree_under_each_rule_and_discipline(rule, ties, few_blocks):
    rng = np.random.default_rng(0)
    log = poisson_log(3000, rng.choice([1.0, 4.0], 3000), gap=10, kind=rng.choice(["a", "b"], 3000))
    log["time_s"] = log["time_s"].round(1).where(rng.random(3000) < 0.8).ffill().bfill()
    for levels in (None, {"a": 1, "b": 2}):
        options = {"class_column": "kind", "on_preemption": rule, "ties": ties, "priority": levels}
        found, _ = fit(log, "priority" if levels else "lcfs-repeat", phases=1 + (ties == "spread"), **options)
        assert found.headroom == pytest.approx(found.replay_headroom, rel=0.03)


def test_one_long_gap_widens_the_interval_downwards_only():
    rng = np.random.default_rng(0)
    plain = poisson_log(600, rng.exponential(10, 600))
    holed = plain.assign(time_s=plain["time_s"] + 3500 * (plain.index >= 300))
    for discipline in ("fcfs", "lcfs-repeat"):
        found, usual = (fit(log, discipline, phases=2)[0] for log in (holed, plain))
        assert found.verdict == "unstable" and found.headroom_low < usual.headroom
        assert found.headroom < found.headroom_high < 1.2 * found.headroom


def test_a_log_with_a_hole_is_unstable_at_sixteen_times_what_the_server_can_do():
    log = LOGS / "one-long-gap.csv"
    found, _ = fit(log)
    assert found.verdict == "unstable" and found.replay_headroom == pytest.approx(0.056, abs=5e-4)
    assert found.headroom_high < 1 / found.load


def test_the_load_bounds_the_interval_unless_sizes_are_fresh():
    log = poisson_log(size=np.random.default_rng(1).choice([0.1, 0.1, 0.1, 10], 1000))
    fresh, by_load = fit(log, on_preemption="repeat", phases=1)[0], fit(log, "fcfs", phases=1)[0]
    assert (fresh.verdict, by_load.verdict) == ("stable", "unstable")

    # With kept sizes the headroom rests on one job, whose block alone would stretch the interval far up.
    log = poisson_log(size=np.where(np.arange(1000) == 700, 30, 0.5))
    kept, by_load = fit(log, phases=1)[0], fit(log, "fcfs", phases=1)[0]
    assert math.log(2) / 0.5 < kept.headroom_high < by_load.headroom_high


def test_one_huge_job_stretches_the_interval_no_further_than_the_log_without_it():
    log = poisson_log(size=np.where(np.arange(1000) == 700, 5000, 0.1))
    assert 10 < fit(log, "fcfs", phases=1)[0].headroom_high < 12


def test_a_generator_is_a_seed_and_python_errors_name_arguments():
    log = poisson_log(300).round()[["time_s"]].assign(size_s=0.3)
    first, again, other = (fit(log, "fcfs", phases=1, seed=np.random.default_rng(n))[0] for n in (1, 1, 2))
    assert first._text == again._text and first.load != other.load
    assert fit(log, "fcfs", phases=1, seed=int(re.search(r"seed\W+(\d+)", first._text)[1]))[0] == first
    for options in ({"phases": 0}, {"ties": "no"}, {"seed": -1}, {"priority": {"a": 1}}, {"servers": 2}):
        with pytest.raises(stabilize.StabilizeError, match=f"^`{next(iter(options))}`") as caught:
            fit(log, **options)
        assert "--" not in str(caught.value)


def test_ties_are_spread_unless_they_are_said_to_be_batches(few_blocks):
    log = poisson_log(3000, size=0.1, gap=0.3)
    truth, log["time_s"] = math.log(2) * 3, log["time_s"] // 3 * 3
    (spread, warned), (batches, _) = fit(log), fit(log, ties="batches", phases=4)
    assert "ties matter, as 90%" in warned and f"{batches.replay_headroom:.4g} with them as batches" in warned
    assert spread.headroom == pytest.approx(truth, rel=0.05) and batches.headroom > 1.15 * truth
    assert batches.load == pytest.approx(spread.load, rel=0.01)


def test_a_clock_of_whole_seconds_leaves_poisson_arrivals_poisson(few_blocks):
    exact = poisson_log(4000, size=1.0, gap=2.0)
    found, truth = fit(exact.assign(time_s=exact["time_s"] // 1))[0], fit(exact, phases=1)[0]
    assert found.phases == 1 and found.headroom == pytest.approx(truth.headroom, rel=1e-3)


@pytest.mark.parametrize(("column", "blank"), [("size_s", np.nan), ("size_s", -1), ("time_s", np.nan)])
def test_jobs_that_were_left_out_cannot_make_an_overloaded_queue_stable(column, blank):
    log = poisson_log(size=1.2)
    load = 1.2 * 999 / np.ptp(log["time_s"])
    log.loc[log.index % 5 % 2 == 1, column] = blank
    found, warned = fit(log, "fcfs", phases=1)
    assert found.headroom_low < 1 / load < 1 < found.headroom and found.verdict == "undecided"
    assert "if 400 of them were jobs" in warned and f"headroom is {1 / load:.4g}, not" in warned
    assert "600 of the 1,000 rows" in found._text


def test_jobs_of_size_zero_count_only_where_they_preempt():
    log = poisson_log(4000, size=np.random.default_rng(1).choice([0, 1.2], 4000))
    found, warned = fit(log, phases=1)
    edge = math.log(3) / 1.2  # where E exp(λS) = 2
    assert found.headroom_low < edge < 1 < found.headroom and found.verdict == "undecided"
    assert float(re.search(r"headroom is ([\d.]+), not", warned)[1]) == pytest.approx(edge, rel=0.04)
    # Were zeros among the fresh sizes, no traffic would be too much. With one size, the rule is of no matter.
    fresh = fit(log, phases=1, on_preemption="repeat")[0]
    assert fresh.headroom_low == pytest.approx(found.headroom_low, rel=0.01)
    found, warned = fit(log, "fcfs", phases=1)
    assert found.verdict == "stable" and "left out matter" not in warned


def test_the_summary_has_the_row_and_the_doubts_and_keeps_a_name_as_text(tmp_path):
    poisson_log(100).to_csv(path := tmp_path / "a&amp;b.csv", index=False)
    found, _ = fit(path, "fcfs", phases=1)
    assert str(found).startswith("a&amp;b: stable\nWarning: the log is too short")
    assert re.search(rf"headroom_low +{found.headroom_low:.6g}\n", str(found))
    assert "a&amp;amp;b: stable" in found._repr_html_() and "too short" in found._repr_html_()


def doubtful_logs():
    rng, plain = np.random.default_rng(0), poisson_log()
    gaps = np.diff(plain["time_s"], append=plain["time_s"].iloc[-1] + 1)
    yield "disagree", plain.assign(size_s=0.5 * gaps + 0.001)
    yield "few longest jobs", plain.assign(size_s=0.1 * rng.lognormal(0, 1.5, 1000))
    yield "few longest gaps", plain.assign(time_s=plain["time_s"] + 300 * (plain.index > 500))
    yield "too short to trust", plain[:100]
    yield "trending: .* arrivals rises", plain.assign(time_s=40 * np.sqrt(plain["time_s"]))
    yield "trending: .* load falls", plain.assign(size_s=np.linspace(0.5, 0.1, 1000))
    days = poisson_log(2000, 60.0, gap=np.resize(np.repeat([30, 600], [400, 100]), 2000))
    yield r"overloaded for \d\.\d hours", days
    yield "slowest swings", days


@pytest.mark.parametrize(
    ("words", "log"), list(doubtful_logs()), ids=lambda value: value if type(value) is str else ""
)
def test_each_doubt_is_told_and_kept_in_the_file(words, log, few_blocks):
    found, warned = fit(log, phases=2)
    assert re.search(words, warned)
    assert found._text.count("# Warning: ") == len(warned.splitlines())
    assert found.headroom_low <= min(found.headroom, found.replay_headroom)
    assert found.headroom_high >= max(found.headroom, found.replay_headroom)


def test_class_names_stay_text_and_a_class_may_have_one_job(few_blocks):
    names = ['a"b\\', "x]\n[y", "# é.1", "traffic", "Traffic", "a=b", "\x1b[0m"]
    log = poisson_log(600, kind=[names[0], *np.resize(names[1:], 599)])
    found, _ = fit(log, class_column="kind", phases=1)
    assert sorted(tomllib.loads(found._text)["classes"]) == sorted(found.model.classes) == sorted(names)
    assert found.headroom == pytest.approx(found.replay_headroom, rel=0.1)


def test_the_unit_of_time_changes_nothing(few_blocks):
    log = simulated_log(known_model(BURSTS, FIXED, "fcfs", None), 600, 0)[["time", "size"]].add_suffix("_s")
    usual = fit(log, phases=2)[0]
    for unit in (1e-9, 1e9):
        found = fit(log * unit, phases=2)[0]
        assert [found.headroom, found.headroom_low] == pytest.approx(
            [usual.headroom, usual.headroom_low], 1e-4
        )


@given(st.integers(0, 2**32), st.integers(1, 3000), st.integers(1, 30))
def test_short_laws_keep_each_mean_and_the_longest_sizes(seed, jobs, count):
    rng = np.random.default_rng(seed)
    sizes, classes = rng.lognormal(0, 3, jobs), rng.integers(count, size=jobs)
    laws = binned(sizes, classes).laws()
    assert sorted(laws) == sorted(set(classes)) and sum(len(each[0]) for each in laws.values()) <= 400
    for k, (values, weights) in laws.items():
        own = np.sort(sizes[classes == k])
        assert weights.sum() == len(own) and values @ weights == pytest.approx(own.sum(), rel=1e-12)
        assert values[-2:].tolist() == own[-2:].tolist()


def test_a_short_law_keeps_what_restarts_depend_on():
    sizes = np.random.default_rng(0).lognormal(0, 1.5, 30_000)
    values, weights = binned(sizes, np.zeros(len(sizes), int)).laws()[0]
    for rate in (10 / sizes.max(), -1, -10):  # the same size again; a fresh one
        assert np.average(np.exp(rate * values), weights=weights) == pytest.approx(
            np.exp(rate * sizes).mean(), 0.01
        )


def test_the_figure_shows_the_model_on_the_log():
    log = simulated_log(known_model(BURSTS, FIXED, "fcfs", None), 20_000, 0).add_suffix("_s")
    log = pd.concat([log, log.sample(frac=0.5, random_state=0)])
    figure = plot_fit(fit(log, "fcfs", ties="batches", phases=2)[0], figure=Figure())
    (seen, model), (dispersion, predicted, _) = (ax.lines for ax in figure.axes[:2])
    common = seen.get_ydata() > 0.05
    assert np.interp(seen.get_xdata(), *model.get_data())[common] == pytest.approx(
        seen.get_ydata()[common], 0.05
    )
    assert predicted.get_ydata()[:18] == pytest.approx(dispersion.get_ydata()[:18], rel=0.12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--discipline lcfs-repat", "did you mean 'lcfs-repeat'"),
        ("--discipline lcfs-gpr", "needs phase-type sizes"),
        ("--discipline fcfs --on-preemption repeat", "fcfs loses no work"),
        ("--discipline lcfs-repeat --on-preemption again", "--on-preemption: 'again'"),
        ("--discipline fcfs --priority check=1", "fcfs has no levels"),
        ("--discipline priority --priority check=1", "name their column with --class"),
        ("--discipline priority --class kind --priority check=1", "no level for 'release'"),
        ("--discipline priority --class kind --priority chek=1", "did you mean 'check'"),
        ("--discipline priority --priority check=high", "write CLASS=LEVEL"),
        ("--discipline priority --priority a=1 --priority a=2", "given twice"),
        ("--discipline priority --priority a=0", "whole number from 1"),
        ("--discipline fcfs --phases 21", "from 1 to 20"),
        ("--discipline fcfs --ties both", "use one of spread, batches"),
        ("--discipline fcfs --seed -1", "--seed: -1"),
        ("--discipline lcfs-repeat --servers 2", "for a pool use priority or fcfs"),
        ("--discipline lcfs --servers 2 --slots seconds", "--slots: under lcfs a job holds one server"),
        ("--discipline fcfs --servers 0", "--servers: 0 is not a whole number"),
        ("--discipline lcfs-repeat --on-preemption never", "use lcfs or priority"),
        ("--discipline fcfs -o row.csv", "end its name in .toml"),
        ("--discipline fcfs -o nowhere/model.toml", "does not exist"),
        ("--discipline fcfs --plot fit.doc", "end a figure's name"),
    ],
)
def test_a_bad_option_is_refused_with_its_remedy(cli, options, words):
    status, out, err = cli(*BUILDS, *options.split())
    assert (status, out) == (2, "") and words in err


def test_logs_that_cannot_be_fitted_are_refused():
    with pytest.raises(stabilize.StabilizeError, match="too short to fit, with 3 arrivals"):
        fit(poisson_log(3))
    with pytest.raises(stabilize.StabilizeError, match="1,001 jobs share one time"):
        fit(pd.DataFrame({"time_s": [0] * 1001 + [1, 2, 3], "size_s": 1}), ties="batches")
