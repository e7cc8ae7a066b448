import tracemalloc

import numpy as np
import pytest
from helpers import MODELS, exponential, fixed, marked_queue, poisson_queue, sample, tree_chain
from hypothesis import given
from hypothesis import strategies as st
from ruled import SAME
from scipy.optimize import brentq

import stabilize
from stabilize import StabilizeError, StabilizeWarning


def with_load(load, **keys):
    return poisson_queue((load, exponential(1)), discipline="fcfs", parameters={"x": 0.5}, **keys)


def assert_crossings(table, *expected):
    assert table["stable_side"].tolist() == [side for _, side in expected]
    assert table.iloc[:, 0].tolist() == pytest.approx([value for value, _ in expected], rel=1e-9, abs=0)


def test_he_and_li_example():
    model = sample("repeat-batches")
    (mu,) = stabilize.boundary(model, "mu", 15, 35)["mu"]
    assert mu == pytest.approx(25.2128699, abs=5e-8)
    beside = stabilize.sweep(model, {"mu": [mu * (1 - 1e-9), mu * (1 + 1e-9)]})
    assert beside["verdict"].tolist() == ["unstable", "stable"]


def test_the_command_names_the_side_or_says_there_is_none(cli):
    arguments = "boundary", MODELS / "fixed-jobs.toml", "--vary"
    (row,) = cli(*arguments, "rate=0:2", "--format", "json").rows()
    edge = pytest.approx(np.log(2), rel=1e-9)
    assert row == {"rate": edge, "stable_side": "below", "load": edge, "error": None, "boundary_error": None}
    statement = "no crossing: fixed-jobs is stable at every value of rate tried from 0 to 0.5\n"
    assert cli(*arguments, "rate=0:0.5") == (0, statement, "")
    assert cli(*arguments, "rate=0:0.5", "--format", "json") == (0, "[]\n", statement)


def test_two_crossings_are_both_found():
    """Traffic is split between two sizes of job, and the mixture is stable only in the middle."""
    model = poisson_queue((0.3, fixed("x")), (0.3, fixed("1/x")), parameters={"x": 1})
    x = brentq(lambda x: (np.exp(0.6 * x) + np.exp(0.6 / x)) / 2 - 2, 1, 5, xtol=1e-14)
    assert_crossings(stabilize.boundary(model, "x", 0.1, 10), (1 / x, "above"), (x, "below"))


@given(st.floats(-9, 9), st.integers(1, 50))
def test_any_time_unit(exponent, k):
    unit = 10**exponent
    model = poisson_queue(("x", {"type": "erlang", "stages": k, "mean": unit}), parameters={"x": 1})
    table = stabilize.boundary(model, "x", 0, 1e10, points=20)
    assert_crossings(table, (k * np.expm1(np.log(2) / k) / unit, "below"))


def test_a_rare_class_whose_figure_barely_moves():
    services = {"a": fixed(0.2), "b": fixed("x")}
    model = marked_queue(
        [[0, 1], [1, 0]], {"a": np.eye(2), "b": 1e-10 * np.eye(2)}, services, parameters={"x": 21}
    )
    total = 1 + 1e-10
    x = np.log((2 * total - np.exp(0.2 * total)) / 1e-10) / total
    assert_crossings(stabilize.boundary(model, "x", 21, 25, points=3), (x, "below"))


@pytest.mark.parametrize(
    ("load", "low", "high", "expected"),
    [
        ("x", 0, 2, [(1, "below")]),  # a point of the scan is critical
        ("x", 1, 0, [(1, "below")]),
        ("1 - x", -0.5, 0.7, [(0, "above")]),
        ("1e-9 / x", 0, 1, [(1e-9, "above")]),  # between an invalid end and the first valid point
        ("0.4 * floor(x)", 0, 5.1, [(3, "below")]),
        ("1 + 1e-8 - (x - 1)^2", 0.5, 1.7, [(1 - 1e-4, "below"), (1 + 1e-4, "above")]),  # under one step
        ("1 + sin(x) / 2", 1, 20, [(n * np.pi, ("below", "above")[n % 2]) for n in range(1, 7)]),
    ],
)
def test_awkward_crossings(load, low, high, expected):
    assert_crossings(stabilize.boundary(with_load(load), "x", low, high), *expected)


def test_a_tree_chain():
    model = tree_chain({"a>": "1 - p", "a>aaa": "p"}, parameters={"p": 0.1})
    assert_crossings(stabilize.boundary(model, "p", 0.01, 0.9), (1 / 3, "below"))


def test_a_whole_number_gives_its_last_stable_value():
    model = poisson_queue((1234, exponential(1)), discipline="fcfs", servers="c", parameters={"c": 1})
    assert stabilize.boundary(model, "c", 1, 1e5).iloc[0, :2].tolist() == [1235, "above"]


def test_a_critical_stretch_is_reported():
    with pytest.warns(StabilizeWarning, match="critical for x from 1 to 2"):
        assert_crossings(stabilize.boundary(with_load("min(x, 1) + max(x - 2, 0)"), "x", 0, 3), (1, "below"))


def test_a_change_across_invalid_values_gets_no_number():
    with pytest.warns(StabilizeWarning, match="no verdict for x from 0.9"):
        table = stabilize.boundary(with_load("x + 0 * sqrt(abs(x - 1) - 0.1)"), "x", 0, 3)
    assert table["x"].isna().tolist() == [True]
    assert "changes between" in table["error"][0]


def test_no_crossing():
    with pytest.warns(StabilizeWarning, match="stable at every value of x"):
        assert stabilize.boundary(with_load("x", buffer=3), "x", 1, 10).empty


def test_endless_crossings_are_refused():
    with pytest.raises(StabilizeError, match="too often"):
        stabilize.boundary(with_load("1 + sin(1e9 * x) / 2"), "x", 1, 100)


@pytest.mark.parametrize("block", [3, 16, 100])
def test_a_scan_in_blocks_finds_the_same(monkeypatch, block):
    monkeypatch.setattr("stabilize.screening.scan._BLOCK", block)
    table = stabilize.boundary(with_load("1 + 1e-8 - (x - 1)^2"), "x", 0.5, 1.7)
    assert_crossings(table, (1 - 1e-4, "below"), (1 + 1e-4, "above"))
    table = stabilize.boundary(with_load("1 + sin(x) / 2"), "x", -7, 7, points=60)
    assert_crossings(table, *((n * np.pi, ("below", "above")[n % 2]) for n in range(-2, 3)))


def test_a_long_scan_holds_little_but_its_values():
    points, model = 10**6, with_load("x")
    tracemalloc.start()
    table = stabilize.boundary(model, "x", 0.5, 2, points=points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_crossings(table, (1, "below"))
    assert peak < 40 * points


def test_the_teeth_of_checkpoints():
    """Under Poisson interruptions at rate 1, a stretch of length x takes exp(x) - 1."""
    rules = {"on_preemption": SAME, "checkpoint": {"every": "x", "cost": 0.3}}
    classes = {
        "top": {"rate": 1, "service": fixed(1e-30), "priority": 1},
        "job": {"rate": 0.226, "service": fixed(2), "priority": 2, **rules},
    }
    model = stabilize.from_dict({"discipline": "priority", "parameters": {"x": 1}, "classes": classes})

    def excess(x, saves):
        return 0.226 * (saves * np.expm1(x + 0.3) + np.expm1(2 - saves * x)) - 1

    grid = np.linspace(0.3, 1.9, 20001)
    stable = excess(grid, np.ceil(2 / grid - 1e-9) - 1) < 0
    changes = np.flatnonzero(np.diff(stable))
    table = stabilize.boundary(model, "x", 0.3, 1.9)
    assert len(changes) > 3
    assert table["x"].tolist() == pytest.approx(grid[changes], abs=1e-4)
    assert table["stable_side"].tolist() == np.where(stable[changes], "below", "above").tolist()
