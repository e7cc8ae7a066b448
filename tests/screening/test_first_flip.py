"""The headroom is the first flip, of all classes or of some, as `boundary` finds it along a parameter."""

import numpy as np
import pytest
from helpers import MODELS, exponential, fixed, marked_queue, poisson_queue, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from ruled import SAME, empirical, random_rules, ruled

import stabilize
from stabilize import StabilizeError
from stabilize.errors import holding_warnings
from stabilize.models.one_flip import has_one_flip
from stabilize.models.traffic import scaled

SOME = "some", ("a",)


def close(value):
    return pytest.approx(value, rel=2e-9, abs=0)


def window(cost=100):
    """A job that waits in its batch pays no set-up, so more traffic can help."""
    same = {"service": fixed(1), "on_preemption": SAME}
    batches = [{"classes": ["a", "b"], "D": [["f", 0], [0, 0]]}]
    return stabilize.from_dict(
        {
            "discipline": "lcfs-repeat",
            "parameters": {"f": 0.02},
            "arrivals": {"D0": [[0, "f/100"], ["f/2500", 0]], "batches": batches},
            "classes": {"a": same | {"restart_cost": cost}, "b": same},
        }
    )


def test_an_unstable_window_is_not_jumped_over():
    edges = stabilize.boundary(window(), "f", 0.02, 20)["f"]
    assert len(edges) == 3
    assert stabilize.headroom(window()) == close(edges[0] / 0.02)
    assert stabilize.headroom(window()) == pytest.approx(43.0912, abs=5e-5)


@pytest.mark.filterwarnings("ignore:.*digits of the headroom")
def test_a_window_between_two_steps_is_found():
    model, starts = window(82.339), np.array([0.5, 1.3, 1.46])
    beside = stabilize.classify_many(model.with_parameters(f=[1.4743, 1.4744, 1.5]), "fast")
    assert beside["verdict"].tolist() == ["stable", "unstable", "stable"]
    steps = np.outer(starts, 1.05 ** np.arange(30))
    assert not ((steps > 1.4743) & (steps < 1.5)).any()
    edges = stabilize.headroom(model.with_parameters(f=starts))["headroom"] * starts
    assert edges.between(1.4743, 1.4744).all()


def random_model(seed, discipline, phases):
    """`every` multiplies all the arrivals and changes of phase, and `some` the arrivals of class a."""
    rng, ranked = np.random.default_rng(seed), discipline == "priority"
    classes = {}
    for name, level in zip("abc", rng.permutation([1, 2, 2 + (phases == 1)]).tolist(), strict=True):
        rules = {} if ranked and level == 1 else random_rules(rng, ranked)
        sizes = empirical(*rng.lognormal(-1, 1, 2))
        classes[name] = {"service": sizes, **rules, "priority": level if ranked else None}

    def rates(factor, shape):
        return [[f"{factor} * {x}" for x in row] for row in shape * 10 ** rng.uniform(-2, 0, shape.shape)]

    batches = [
        {"classes": list(word), "D": rates("every * some" if "a" in word else "every", np.eye(phases))}
        for word in ("a", "b", "c", *(["aa", "cb"] if seed % 2 else []))
    ]
    arrivals = {"D0": rates("every", 1 - np.eye(phases)), "batches": batches}
    document = {"discipline": discipline, "arrivals": arrivals, "classes": classes}
    return stabilize.from_dict(document | {"parameters": {"every": 1, "some": 1}})


def check_against_boundary(model, parameter, classes):
    factor = stabilize.headroom(model, classes=classes)
    with holding_warnings():
        edges = stabilize.boundary(model, parameter, 1e-2, 1e2, points=40)[parameter].to_numpy()
    assert len(edges) <= 1 or not has_one_flip(model, classes)[0]
    ahead = edges[edges > 1] if stabilize.classify(model, "fast").stable else edges[edges < 1][::-1]
    if len(ahead):
        assert factor == pytest.approx(ahead[0], rel=1e-7)
    else:
        assert not 1e-2 < factor < 1e2


SHAPES = st.integers(0, 10**6), st.sampled_from(["lcfs-repeat", "priority"]), st.integers(1, 2), st.booleans()


@settings(max_examples=4)
@given(*SHAPES)
def test_the_headroom_is_the_nearest_crossing_of_boundary(seed, discipline, phases, of_all):
    check_against_boundary(random_model(seed, discipline, phases), *(("every", None) if of_all else SOME))


@pytest.mark.slow
@settings(max_examples=60)
@given(*SHAPES)
def test_the_same_on_many_models(seed, discipline, phases, of_all):
    check_against_boundary(random_model(seed, discipline, phases), *(("every", None) if of_all else SOME))


def outages():
    job = {"priority": 2, "on_preemption": SAME, "checkpoint": {"every": 0.5, "cost": 0.1}}
    return ruled("priority", (2, fixed(0.01), {"priority": 1}), (0.001, fixed(1), job))


def test_failures_are_not_multiplied_with_the_jobs():
    """A stretch of length x takes (exp(2x) - 1)/2 on the server."""
    time = (np.expm1(2 * 0.6) + np.expm1(2 * 0.5)) / 2
    assert stabilize.headroom(outages(), classes="b") == close(0.98 / (0.001 * time))
    assert stabilize.headroom(outages(), classes=["B", "a"]) == stabilize.headroom(outages())


def test_some_classes_where_the_load_decides():
    def queue(a, b, **keys):
        return poisson_queue((a, fixed(1)), (b, fixed(2)), discipline="fcfs", **keys)

    models = [queue(0.1, 0.2), queue(0.8, 0.2), queue(0.1, 0.6), queue(0, 0.2), queue(0, 0.6)]
    table = stabilize.headroom([*models, queue(0.1, 0.2, time="discrete")], classes="a")
    assert table["headroom"].tolist() == close([6, 0.75, 0, np.inf, 0, 6])
    assert table["load_headroom"].tolist() == close(table["headroom"].tolist())


@pytest.mark.parametrize("rule", ["repeat", SAME])
def test_a_queue_that_the_other_classes_overload_has_none(rule):
    keys = {"on_preemption": rule}
    model = ruled("lcfs-repeat", (0.1, fixed(1), keys), (0.8, fixed(1), keys))
    assert stabilize.headroom(model, classes="a") == 0


def test_one_class_in_slots():
    model = poisson_queue(("0.1 * x", fixed(2)), (0.05, fixed(3)), time="discrete", parameters={"x": 1})
    assert stabilize.headroom(model, classes="a") == close(stabilize.boundary(model, "x", 1, 9)["x"].item())


def test_phases_keep_their_pace_when_one_class_grows():
    model = sample("shared-worker")
    edge = stabilize.boundary(model, "requests", 1, 10)["requests"].item()
    assert stabilize.headroom(model, classes="request") == close(edge / 2)
    slopes = stabilize.elasticities(model, classes="request").set_index("parameter")["elasticity"]
    assert slopes["requests"] == pytest.approx(-1, abs=2e-6)


def erlang_arrivals(others):
    """Class a comes at the end of two stages, as in a fitted model."""
    batches = {"a": [[0, 0], ["x", 0]], "b": others}
    return marked_queue([[0, "x"], [0, 0]], batches, {"a": fixed(1), "b": fixed(0.1)}, parameters={"x": 0.3})


def test_arrivals_that_move_the_phase_speed_up_whole_beside_poisson_ones():
    model = erlang_arrivals(0.2 * np.eye(2))
    edge = stabilize.boundary(model, "x", 0.3, 9)["x"].item()
    assert stabilize.headroom(model, classes="a") == close(edge / 0.3)
    faster = scaled(model, np.array([3.0]), ("a",)).arrivals
    for ours, built in zip(faster.arrays(), model.with_parameters(x=0.9).arrivals.arrays(), strict=True):
        assert ours == pytest.approx(built)


@pytest.mark.parametrize(
    ("model", "classes", "message"),
    [
        (erlang_arrivals(np.diag([0.2, 0.1])), "a", "'a' move the phase on which those of 'b' depend"),
        (window(), "a", "'a' come in batches with those of 'b'.*name 'b' as well"),
        (window(), "c", "no class 'c'; use one of a, b"),
        (window(), [], "`classes` is \\[\\]"),
        (window(), [1], "give the name of a class"),
    ],
)
def test_classes_that_cannot_grow_alone_are_refused(model, classes, message):
    with pytest.raises(StabilizeError, match=message):
        stabilize.headroom(model, classes=classes)


def test_an_invalid_model_spoils_no_other_row():
    model = poisson_queue(
        (1, exponential(4)), (1, fixed(1)), discipline="fcfs", servers="c", parameters={"c": 2}
    )
    table = stabilize.headroom(model.with_parameters(c=[0, 2]), classes="a")
    assert table["headroom"].tolist() == pytest.approx([np.nan, 4], nan_ok=True)
    assert "servers" in table["error"][0] and np.isnan(table["load_headroom"][0])


def test_the_command_takes_classes(cli):
    files = MODELS / "shared-worker.toml", MODELS / "fixed-jobs.toml"
    worker, other = cli("headroom", *files, "--class", "report", "--format", "json").rows()
    assert worker["headroom"] == close(stabilize.headroom(sample("shared-worker"), classes="report"))
    assert worker["load_headroom"] == close(0.8 / 0.12) and list(worker)[-2:] == ["error", "headroom_error"]
    assert other["verdict"] == "unstable" and "no class 'report'" in other["error"]
    refused = cli("headroom", files[0], "--class", "reprot")
    assert refused.status == 2 and "did you mean 'report'" in refused.err
