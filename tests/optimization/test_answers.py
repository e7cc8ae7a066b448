"""What `optimize` says beside its answer, how much it tries, and the headroom of some classes."""

from unittest import mock

import numpy as np
import pytest
from helpers import MODELS, exponential, fixed, poisson_queue, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from ruled import SAME

import stabilize
from stabilize import StabilizeError, StabilizeWarning, optimize
from stabilize.optimization.trials import Trials


def interrupted(top, job, **parameters):
    classes = {"failure": top | {"priority": 1}, "job": job | {"priority": 2, "on_preemption": SAME}}
    return stabilize.from_dict({"discipline": "priority", "parameters": parameters, "classes": classes})


def spot():
    job = {"rate": 0.1, "service": {"type": "lognormal", "mean": 6, "cv": 1}, "restart_cost": 0.2}
    job["checkpoint"] = {"every": "every", "cost": 0.05}
    return interrupted({"rate": 0.1, "service": exponential(4)}, job, every=1)


def test_the_best_checkpoint_interval_when_only_the_jobs_grow():
    """With n stretches of x, a job takes exp(a·r)((n - 1)(exp(a(x + c)) - 1) + exp(a·x) - 1)/a."""
    job = {"rate": 0.0005, "service": fixed(100), "restart_cost": 0.1}
    job["checkpoint"] = {"every": "every", "cost": 0.1}
    model, a = interrupted({"rate": 1 / 0.75, "service": fixed(0.001)}, job, every=1), 1 / 0.75
    n = np.arange(34, 2000)
    times = np.exp(0.1 * a) * ((n - 1) * np.expm1(a * (100 / n + 0.1)) + np.expm1(a * 100 / n)) / a
    best = optimize(model, {"every": (0.05, 3)}, maximize="headroom[job]")
    assert best.parameters["every"] == approx(100 / n[times.argmin()], rel=1e-4) == approx(0.3236, abs=5e-5)
    assert best.objective == approx((1 - 0.001 * a) / (0.0005 * times.min()), rel=1e-6)
    assert best.to_dict()["headroom[job]"] == best.objective == approx(9.945, abs=5e-4)
    assert best.headroom == stabilize.headroom(best.model) < 5


def test_a_headroom_of_several_classes():
    classes = [(0.1, fixed(1)), (0.2, fixed(1)), ("x", fixed(1))]
    model = poisson_queue(*classes, discipline="fcfs", parameters={"x": 0.1})
    best = optimize(model, {"x": "0:1:11"}, maximize="x", subject_to="headroom[a, b] >= 2")
    assert best.parameters == {"x": 0.4} and best.class_headrooms == {"headroom[a, b]": approx(2)}
    for goal, message in (("headroom[a, z]", "no class ' z'"), ("load[a]", "remove the brackets")):
        with pytest.raises(StabilizeError, match=message):
            optimize(model, {"x": "0:1:11"}, maximize=goal)


def test_the_worst_of_the_unstable_designs_is_named():
    model = poisson_queue(("x", fixed("y")), parameters={"x": 0.6, "y": 1})
    best = optimize(model, {"x": (0.55, 0.7), "y": (0.9, 1.1)}, minimize="headroom")
    assert f"such as x = 0.7, y = 1.1, with a headroom of {np.log(2) / 0.77:.3g}." in str(best)
    assert "unstable" not in str(optimize(model, {"x": "0.1,0.2,0.3"}, maximize="x"))


def test_stable_designs_that_cannot_be_judged_come_first():
    model = poisson_queue((5, fixed(1)), discipline="lcfs-resume", servers="c", parameters={"c": 6})
    with pytest.raises(
        StabilizeError, match=r"^model: 7 stable designs could not be judged. At c = 6"
    ) as error:
        optimize(model, {"c": "1:12"}, minimize="c", subject_to="sojourn_mean <= 2")
    assert "widen" not in str(error.value)


def test_wider_ranges_are_not_advised_where_no_traffic_is_stable():
    job = {"rate": "x", "service": {"type": "lognormal", "mean": 1, "cv": 1}}
    model = interrupted({"rate": 0.1, "service": fixed(1)}, job, x=0.1)
    with pytest.raises(StabilizeError, match="unstable at any traffic"):
        optimize(model, {"x": "0.1,0.2,0.3"}, maximize="x")


def test_slow_designs_get_a_short_search_that_still_finds_the_best():
    best = optimize(spot(), {"every": (0.1, 5)}, maximize="headroom")
    assert "cut short" in best.notes[0] and int(best.notes[0].split()[6]) < 400
    beside = spot().with_parameters(every=best.parameters["every"] * np.array([0.5, 0.98, 1.02, 2]))
    assert (stabilize.headroom(beside)["headroom"] < best.headroom).all()


@pytest.fixture
def interrupt_third_population(monkeypatch):
    calls, judge = [], Trials.judge

    def judged(*given, **keys):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return judge(*given, **keys)

    monkeypatch.setattr(Trials, "judge", judged)


@pytest.mark.usefixtures("interrupt_third_population")
def test_ctrl_c_gives_the_best_so_far():
    with pytest.warns(StabilizeWarning, match="interrupted"):
        best = optimize(sample("fixed-jobs"), {"rate": (0.1, 1)}, maximize="rate")
    assert 0.69 < best.objective < np.log(2) - 1e-7


@pytest.mark.usefixtures("interrupt_third_population")
def test_the_command_then_prints_it_and_exits_as_interrupted(cli):
    result = cli("optimize", MODELS / "fixed-jobs.toml", "--vary", "rate=0.1:1", "--maximize", "rate")
    assert result.status == 130 and "0.69" in result.out and "was interrupted" in result.err


def test_an_optimum_shows_in_a_notebook():
    model = poisson_queue(("x", fixed(1)), name="<b>", parameters={"x": 0.1})
    html = optimize(model, {"x": "0.1,0.2,0.3"}, maximize="x")._repr_html_()
    assert "&lt;b&gt;" in html and ">0.3</td>" in html and "best of all 3 designs" in html


def test_a_generator_may_be_the_seed():
    def found(seed):
        return str(optimize(sample("fixed-jobs"), {"rate": (0.1, 0.6)}, minimize="(rate - 1/3)^2", seed=seed))

    assert (
        found(np.random.default_rng(1)) == found(np.random.default_rng(1)) != found(np.random.default_rng(2))
    )


@settings(max_examples=10)
@given(st.floats(1, 2900), st.integers(0, 99))
def test_the_shortest_search_still_ends_on_the_least_whole_number(rate, seed):
    model = poisson_queue((rate, fixed(1)), discipline="fcfs", servers="c", parameters={"c": 1})
    with mock.patch("stabilize.optimization.effort.may_be_simulated", return_value=True):
        best = optimize(model, {"c": (1, 3000)}, minimize="c", seed=seed)
    assert best.parameters == {"c": int(rate) + 1} and "cut short" in best.notes[0]
