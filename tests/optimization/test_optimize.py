"""The best stable design, against closed forms and brute force."""

import csv
import io
import json
from fractions import Fraction
from math import e, exp, log

import numpy as np
import pytest
from helpers import MODELS, exponential, fixed, poisson_queue, sample, tree_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.special import lambertw

import stabilize
from stabilize import StabilizeError, StabilizeWarning, optimize
from stabilize.optimization.space import read_space
from stabilize.optimization.trials import Trials

FIXED_JOBS = MODELS / "fixed-jobs.toml"  # stable below the rate ln 2


def mm1(**parameters):
    parameters = {"rate": 1, "mu": 2} | parameters
    return poisson_queue(("rate", exponential("mu")), discipline="fcfs", parameters=parameters)


def test_the_best_checkpoint_interval_is_on_a_tooth():
    best = optimize(sample("batch-and-interactive"), {"every": (0.1, 4)}, maximize="headroom")
    assert 1 / 3 <= best.parameters["every"] == approx(1 / 3, rel=1e-8)
    assert best.objective == best.headroom == approx(2.916213, abs=5e-7)
    assert best.model.parameters["every"] == best.parameters["every"]
    assert best.notes[0].startswith("This is the best found") and "cut short" not in best.notes[0]


def test_the_least_mu_for_a_given_headroom():
    model = sample("repeat-batches")
    edge = stabilize.boundary(model, "mu", 15, 35)["mu"].item()
    assert optimize(model, {"mu": "15:35"}, minimize="mu").objective == approx(edge, rel=1e-6)
    best = optimize(model, {"mu": "1:1000:log"}, minimize="mu", subject_to="headroom >= 1.2")
    assert stabilize.headroom(best.model) == best.headroom >= 1.2
    assert stabilize.headroom(model.with_parameters(mu=best.objective * (1 - 1e-7))) < 1.2


@pytest.mark.parametrize("seed", range(2))
def test_long_jobs_save_at_the_lambert_w_interval(seed):
    """The time for a unit of work, (exp(λ(τ + c)) - 1)/(λτ), is least at λτ = 1 + W(-exp(-λc - 1))."""
    job = {"rate": 0.002, "priority": 2, "service": fixed(200), "on_preemption": "repeat-identical"}
    classes = {
        "fault": {"rate": 0.2, "priority": 1, "service": exponential(10)},
        "job": job | {"checkpoint": {"every": "every", "cost": 0.1}},
    }
    model = stabilize.from_dict({"discipline": "priority", "parameters": {"every": 1}, "classes": classes})
    best = optimize(model, {"every": (0.2, 5)}, maximize="headroom", seed=seed)
    rate, every = 0.2 * best.headroom, best.parameters["every"]
    ideal = (1 + lambertw(-exp(-rate * 0.1 - 1)).real) / rate
    assert 200 / every == approx(200 / ideal, abs=1)  # the nearest interval that divides the job
    assert 200 / every == approx(round(200 / every), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_whole_and_continuous_parameters_against_brute_force(seed):
    """With Erlang service the queue is stable while (1 + λ/n)^n < 2."""
    service = {"type": "erlang", "stages": "n", "mean": 1}
    model = poisson_queue(("rate", service), parameters={"rate": 0.1, "n": 2})
    rates = {n: n * (2 ** (1 / n) - 1) / 1.25 for n in range(1, 13)}
    stages = max(rates, key=lambda n: rates[n] - 0.9 / n**1.5 - 0.002 * n)
    objective, ranges = "rate - 0.9 / n^1.5 - 0.002 * n", {"n": "1:12", "rate": (0.01, 2)}
    best = optimize(model, ranges, maximize=objective, subject_to=["headroom >= 1.25"], seed=seed)
    assert 1 < stages < 12 and type(best.parameters["n"]) is int
    assert best.parameters == {"n": stages, "rate": approx(rates[stages], rel=1e-8)}


@settings(max_examples=2)
@given(st.lists(st.floats(0.5, 3), min_size=4, max_size=4), st.integers(0, 99))
def test_four_parameters_on_a_curved_constraint(prices, seed):
    """The least Σ c·mu with Σ 1/mu ≤ 0.8 is (Σ √c)²/0.8."""
    names = ["w", "x", "y", "z"]
    classes = [(1, exponential(name)) for name in names]
    model = poisson_queue(*classes, discipline="fcfs", parameters=dict.fromkeys(names, 9))
    cost = " + ".join(f"{price} * {name}" for price, name in zip(prices, names, strict=True))
    best = optimize(model, dict.fromkeys(names, (1, 30)), minimize=cost, subject_to="load <= 0.8", seed=seed)
    assert best.objective == approx(np.sqrt(prices).sum() ** 2 / 0.8, rel=1e-8)
    assert stabilize.classify(best.model).load <= 0.8


def test_the_best_of_thousands_of_local_optima():
    model = mm1(mu="2 + 0 * (w + x + y + z)", w=0, x=0, y=0, z=0)
    ripples = " + ".join(f"({name} - 17.3)^2 / 20 - 3 * cos(2 * ({name} - 17.3))" for name in "wxyz")
    assert optimize(model, dict.fromkeys("wxyz", (1, 30)), minimize=ripples).objective == approx(-12)


def test_a_cloud_that_lags_does_not_prolong_the_search(monkeypatch):
    """Each population has a fixed cost, so their number sets the time."""
    populations, judge = [], Trials.judge
    monkeypatch.setattr(
        Trials, "judge", lambda *given, **keys: populations.append(1) or judge(*given, **keys)
    )
    ranges = {"requests": "0.1:12", "report_time": "0.1:6", "reports": "0.01:0.5", "stages": "1:6"}
    income = "requests**0.5 + 10 * (reports * report_time)**0.5 + 3 * reports + 0.1 * stages"
    best = optimize(sample("shared-worker"), ranges, maximize=income)
    assert len(populations) < 45
    # One stage is exponential, so the load decides: 0.1 requests + 0.5 report_time < 1.
    assert best.objective == approx(110**0.5 + 1.6, rel=1e-6)


@given(st.integers(-40, 40), st.sampled_from([-1, 1e-9]), st.integers(0, 99))
def test_the_values_that_are_tried_print_exactly(power, low, seed):
    ends = float(f"{low * 10.0**power:.0e}"), float(f"1e{power}")
    values = read_space(mm1(), {"mu": ends})["mu"].at(shares := np.random.default_rng(seed).random(50))
    assert values.tolist() == [float(f"{value:.10g}") for value in values]
    assert values == approx(ends[0] * (1 - shares) + ends[1] * shares, rel=1e-9, abs=0)


def test_a_long_range_of_whole_numbers():
    model = poisson_queue((76543.21, exponential(1)), discipline="fcfs", servers="c", parameters={"c": 1})
    assert optimize(model, {"c": "1:100000"}, minimize="c").parameters == {"c": 76544}


def test_measures_in_the_objective_and_in_a_constraint():
    """The M/M/1 sojourn is 1/(mu - 1)."""
    best = optimize(mm1(), {"mu": (0.5, 9)}, minimize="mu + 4 * sojourn_mean")
    assert (best.objective, best.parameters["mu"]) == (approx(5, rel=1e-9), approx(3, rel=1e-4))
    classes = {
        "a <b>": {"rate": 0.5, "service": exponential("mu")},
        "c": {"rate": 0.5, "service": exponential(1)},
    }
    model = stabilize.from_dict({"discipline": "lcfs-resume", "parameters": {"mu": 2}, "classes": classes})
    best = optimize(model, {"mu": (0.5, 9)}, minimize="mu", subject_to="sojourn_mean[a <b>] <= 0.8")
    assert best.objective == approx(3.5, rel=1e-6)  # that class stays for 2/(mu - 1)
    assert stabilize.analyze(best.model).value("sojourn_mean", "a <b>") <= 0.8


def test_the_best_restart_rule():
    """A job's second phase is the shorter, so a preemption had best move it there. Rows must sum to 1."""
    service = {"type": "phase-type", "alpha": [1, 0], "T": [[-1, 1], [0, -4]]}
    job = {"rate": 0.5, "service": service, "on_preemption": [["1 - p", "p"], ["q", "1 - q"]]}
    model = stabilize.from_dict(
        {"discipline": "lcfs-gpr", "parameters": {"p": 0.5, "q": 0.5}, "classes": {"job": job}}
    )
    best = optimize(model, {"p": "0:1:5", "q": "-0.5,0,0.5,1"}, maximize="headroom")
    assert best.parameters == {"p": 1, "q": 0}
    assert best.headroom == approx(17**0.5 - 1, rel=1e-8)  # where λ(1/(1 + λ) + 1/4) = 1
    assert "5 designs could not be judged" in best.notes[-1] and "on_preemption" in best.notes[-1]


def test_ends_of_ranges_are_reached_exactly_and_remarked_on():
    best = optimize(mm1(), {"mu": "2:10/3:log", "rate": (1, 0.1)}, maximize="headroom")
    assert best.parameters == {"mu": 10 / 3, "rate": 0.1}
    assert "mu is at the upper end" in str(best) and "rate is at the lower end" in repr(best)
    assert "3.3333333333333335" in str(best)


def test_stability_alone_bounds_the_design():
    best = optimize(sample("fixed-jobs"), {"rate": (0.1, 5)}, maximize="rate")
    assert log(2) > best.objective == approx(log(2), rel=1e-7)
    assert "barely stable" in best.notes[-1]


def test_a_stable_region_that_the_sample_misses_is_found():
    service = exponential("1.0001 / (1 + (x - 0.3)^2 + (y - 0.6)^2)")
    model = poisson_queue((1, service), discipline="fcfs", parameters={"x": 0, "y": 0})
    best = optimize(model, {"x": (-9, 9), "y": (-9, 9)}, minimize="x")
    assert best.objective == approx(0.29, rel=1e-5)


@pytest.mark.parametrize(
    ("constraint", "rate"),
    [
        ("3 * rate <= 0.6", 0.2),
        ("3 * rate < 2.1", 0.6),
        ("0.9 <= 3 * rate <= 0.9", 0.3),
        ("load <= 0.32", 0.8),
        ("headroom >= 3.125", 0.8),
        ("headroom > 3.125", 0.7),
    ],
)
def test_rounding_does_not_decide_whether_a_listed_design_is_on_its_bound(constraint, rate):
    best = optimize(mm1(mu=2.5), {"rate": "0.1:0.9:9"}, maximize="rate", subject_to=constraint)
    assert best.parameters == {"rate": rate} and best.headroom >= 3.125


def test_a_parameter_that_follows_a_varied_one():
    model = mm1(mu="2 * speed", speed=1)
    best = optimize(model, {"speed": (0.1, 5)}, minimize="MU / e", subject_to="0.1 < load <= 0.25")
    assert (best.parameters, best.objective) == ({"speed": 2}, approx(4 / e))


def test_a_parameter_with_the_name_of_a_figure():
    model = poisson_queue(("headroom", exponential(1)), discipline="fcfs", parameters={"headroom": 0.5})
    with pytest.warns(StabilizeWarning, match="write `design_headroom`"):
        best = optimize(
            model, {"headroom": "0.1:0.9:9"}, maximize="design_headroom", subject_to="headroom > 2"
        )
    row = {"design_headroom": 0.4, "objective": 0.4, "headroom": 2.5, "verdict": "stable"}
    assert best.to_dict() == row | {"headroom_error": None}


def test_a_tree_chain_has_a_verdict_and_no_headroom():
    model = tree_chain({"a>": [["1 - p"]], "a>aa": [["p"]]}, parameters={"p": 0.1})
    best = optimize(model, {"p": "0:1:11"}, maximize="p")
    assert (best.objective, best.headroom) == (0.4, None)
    with pytest.raises(StabilizeError, match="no headroom"):
        optimize(model, {"p": (0, 1)}, maximize="headroom")


def test_a_seed_gives_one_design():
    runs = [optimize(mm1(), {"mu": (1, 9)}, minimize="mu + pi / mu", seed=seed) for seed in (1, 1, 2)]
    assert str(runs[0]) == str(runs[1]) != str(runs[2])


@pytest.mark.parametrize(
    ("ranges", "keys", "message"),
    [
        ("0.2:0.5", {}, "nearest miss, mu = 0.5, is unstable, with a headroom of 0.5;"),
        ("0.2,0.7,0.5", {}, "nearest miss, mu = 0.7, is unstable"),
        (
            "0.2:2",
            {"subject_to": "headroom >= 3"},
            r"mu = 2, is stable but fails headroom >= 3 \(2 against 3",
        ),
        ("-2:-1", {}, "no design could be judged.*greater than 0"),
        ("2:3", {"minimize": "log(-mu)"}, "no design could be judged.*has no value"),
        ("2:3", {"minimize": "sojurn_mean"}, "did you mean 'sojourn_mean'"),
        ("0.2:0.5", {"minimize": "hedroom"}, "taken for a measure.*did you mean 'headroom'"),
        ("2:3", {"minimize": "sojourn_mean[z]"}, "no class 'z'"),
        ("2,3", {"minimize": "idle_probability[a]"}, "not given for 'a'"),
        ("2:3", {"minimize": "sojourn_mean[a] $"}, r"objective: 'sojourn_mean\[a\] \$' is not"),
        ("2:3", {"minimize": len}, "write it as text"),
        ("2:3", {"maximize": "mu"}, "either `minimize` or `maximize`"),
        ("2:3", {"subject_to": "headroom"}, "write a comparison"),
        ("2:3", {"subject_to": [True]}, "write a comparison"),
        ("2:3", {"subject_to": "mu == 2"}, "to tie two parameters"),
        ("2:3", {"seed": -1}, "seed: -1 is not a whole number"),
        ((2, np.inf), {}, "mu: .*finite"),
    ],
)
def test_what_has_no_answer_says_why(ranges, keys, message):
    with pytest.raises(StabilizeError, match=message):
        optimize(mm1(), {"mu": ranges}, **{"minimize": "mu"} | keys)


READERS = {
    "table": lambda out: dict(zip(*map(str.split, out.splitlines()), strict=True)),
    "csv": lambda out: next(csv.DictReader(io.StringIO(out))),
    "json": lambda out: json.loads(out)[0],
}


@pytest.mark.parametrize("form", READERS)
@pytest.mark.parametrize(
    ("values", "bound"), [("0.01:1", "1.2"), ("0.01:1", "13/11"), ("1/7,1/3,2/3", "1.2")]
)
def test_the_printed_design_meets_its_constraint_when_typed_back_in(cli, form, values, bound):
    asked = "--vary", f"rate={values}", "--maximize", "rate", "--subject-to", f"headroom > {bound}"
    status, out, err = cli("optimize", FIXED_JOBS, *asked, "--format", form)
    row = READERS[form](out)
    assert (status, list(row)[:4]) == (0, ["rate", "objective", "headroom", "verdict"]) and "the best" in err
    again = READERS[form](cli("headroom", FIXED_JOBS, "--set", f"rate={row['rate']}", "--format", form).out)
    assert (again["headroom"], again["verdict"]) == (row["headroom"], "stable")
    assert float(row["headroom"]) > Fraction(bound)
    assert float(row["rate"]) == (1 / 3 if "," in values else approx(log(2) / Fraction(bound), rel=1e-8))


def test_the_commands_shared_options(cli, tmp_path):
    asked = "optimize", FIXED_JOBS, "--vary", "rate=0.5,0.9,1.1", "--maximize", "rate"
    file = tmp_path / "best.json"
    assert cli(*asked, "--discipline", "fcfs", "-o", file).status == 0
    assert json.loads(written := file.read_text())[0]["rate"] == 0.9
    failed = cli(*asked, "--subject-to", "load < 0.1", "-o", file)
    assert (failed.status, file.read_text()) == (2, written) and "nearest miss, rate = 0.5" in failed.err
    assert "also fixed by --set" in cli(*asked, "--set", "rate=1").err
