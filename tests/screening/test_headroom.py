import numpy as np
import pytest
from helpers import MODELS, exponential, fixed, marked_queue, poisson_queue, sample
from hypothesis import given
from hypothesis import strategies as st
from ruled import SAME, batch_and_interactive, empirical, ruled
from scipy.optimize import brentq

import stabilize
from stabilize import StabilizeError, StabilizeWarning
from stabilize.laws.atoms import Atoms
from stabilize.models.one_flip import has_one_flip
from stabilize.models.traffic import scaled


def close(value):
    return pytest.approx(value, rel=1e-9, abs=0)


def test_he_and_li_example():
    model = sample("repeat-batches")
    assert stabilize.headroom(model) == pytest.approx(0.9679693, abs=5e-8)
    table = stabilize.headroom(model.with_parameters(mu=[24.2, -1, 30]))
    assert table["verdict"].tolist() == ["unstable", "error", "stable"]
    assert table["headroom"].tolist() == pytest.approx([0.9679693, np.nan, 1.1405447], abs=5e-8, nan_ok=True)
    assert table["load_headroom"][0] == pytest.approx(1 / 4.8761485)


@pytest.mark.parametrize(
    ("service", "rate"),
    [
        (fixed(1), np.log(2)),
        (fixed(1e-9), 1e9 * np.log(2)),
        (fixed(1e9), 1e-9 * np.log(2)),
        ({"type": "gamma", "shape": 0.05, "scale": 1}, 2**20 - 1),
    ],
)
def test_one_class_flips_where_half_the_attempts_finish(service, rate):
    assert stabilize.headroom(poisson_queue((0.8, service))) == close(rate / 0.8)


@given(st.integers(0, 10**6), st.floats(-6, 6))
def test_the_verdict_flips_at_the_factor(seed, exponent):
    """Checked on models that are built afresh from scaled matrices."""
    random = np.random.default_rng(seed)
    D0, a, ab = random.uniform(0.05, 1, (3, 2, 2)) * 10**exponent
    services = {"a": fixed("x"), "b": {"type": "erlang", "stages": 3, "mean": random.uniform(0.1, 2)}}

    def queue(factor):
        moves = factor * D0 * (1 - np.eye(2))
        return marked_queue(moves, {"a": factor * a, "ab": factor * ab}, services, parameters={"x": 0.3})

    factor = stabilize.headroom(queue(1))
    beside = stabilize.classify_many([queue(factor * (1 - 1e-9)), queue(factor * (1 + 1e-9))], "fast")
    assert beside["verdict"].tolist() == ["stable", "unstable"]


def test_the_first_of_several_flips():
    """A job of class a turns slow after two stages, unless a preemption sends it to a quick ending."""
    T = [[-1, 1, 0, 0], [0, -1, 1, 0], [0, 0, -0.02, 0], [0, 0, 0, -50]]
    slow = {"type": "phase-type", "alpha": [1, 0, 0, 0], "T": T}
    classes = {
        "a": {"rate": "0.1 * x", "service": slow, "on_preemption": np.eye(4)[[3, 3, 2, 3]]},
        "b": {"rate": "0.9 * x", "service": exponential(50)},
    }
    model = stabilize.from_dict({"discipline": "lcfs-gpr", "parameters": {"x": 1}, "classes": classes})

    def excess_work(x):
        through = 1 / (1 + x) ** 2
        return 0.1 * ((1 - through) * (1 + x / 50) + x * through / 0.02) + 0.9 * x / 50 - 1

    edges = [brentq(excess_work, *ends, xtol=1e-14) for ends in ((0.1, 1), (1, 10), (10, 100))]
    rates = np.array([0.05, 0.6, 2, 5, 90])
    factors = stabilize.headroom(model.with_parameters(x=rates))["headroom"]
    assert (factors * rates).tolist() == close([edges[0], edges[0], edges[0], edges[2], edges[2]])
    assert stabilize.boundary(model, "x", 0.05, 90)["x"].tolist() == close(edges)


def test_queues_that_need_no_search():
    heavy = {"type": "pareto", "shape": 0.5, "scale": 1}
    expected = [
        (poisson_queue((3, fixed(1)), discipline="fcfs", servers=4), 4 / 3),
        (poisson_queue((1, exponential(1))), 1),
        (poisson_queue((0, fixed(1))), np.inf),
        (poisson_queue((9, fixed(1)), buffer=2), np.inf),
        (poisson_queue((1, heavy), discipline="lcfs"), 0),
        (poisson_queue((1, heavy), discipline="lcfs", buffer=2), 0),
    ]
    assert stabilize.headroom(q for q, _ in expected)["headroom"].tolist() == close([h for _, h in expected])
    assert stabilize.headroom([]).empty


def test_in_slots_the_chances_are_scaled():
    # A job of two slots needs one without an arrival, and so holds the server for 1 + 1/(1 - p) slots.
    model = poisson_queue((0.1, fixed(2)), time="discrete")
    assert stabilize.headroom(model) == close((3 - np.sqrt(5)) / 2 / 0.1)
    D0, D = np.array([[0.8, 0.1], [0.2, 0.5]]), np.array([[0.1, 0], [0.1, 0.2]])

    def queue(c):
        return marked_queue(np.eye(2) + c * (D0 - np.eye(2)), {"a": c * D}, {"a": fixed(3)}, time="discrete")

    factor = stabilize.headroom(queue(1))
    beside = stabilize.classify_many([queue(factor * (1 - 1e-9)), queue(factor * (1 + 1e-9))], "fast")
    assert beside["verdict"].tolist() == ["stable", "unstable"]


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs-repeat"])
def test_slots_may_fill_before_the_verdict_flips(discipline):
    D0, D = [[0.2, 0.7], [0.7, 0.2]], 0.1 * np.eye(2)
    with pytest.raises(StabilizeError, match=r"still stable at the factor 1\.25"):
        stabilize.headroom(marked_queue(D0, {"a": D}, {"a": fixed(2)}, discipline, time="discrete"))


def test_the_command_sets_headroom_beside_the_load(cli):
    result = cli("headroom", MODELS / "fixed-jobs.toml", MODELS / "scalar-chain.toml", "--format", "json")
    queue, chain = result.rows()
    assert (queue["headroom"], queue["load_headroom"]) == (close(np.log(2) / 0.8), 1.25)
    assert (result.status, chain["headroom"]) == (1, None)
    assert "no arrival rates" in chain["error"]


def test_elasticities_agree_with_the_closed_form():
    def factor(k):
        return k * (2 ** (1 / k) - 1)

    parameters = {"k": 3, "root": -0.5, "mean": 2, "shift": 0}
    erlang = {"type": "erlang", "stages": "k", "mean": "mean + shift"}
    table = stabilize.elasticities(poisson_queue(("root^2", erlang), parameters=parameters))
    assert table["parameter"].tolist() == ["root", "mean", "k", "shift"]
    between = np.log(factor(4) / factor(2)) / np.log(2)
    assert table["elasticity"].tolist() == pytest.approx([-2, -1, between, 0], abs=1e-6)


def test_the_elasticities_to_all_times_sum_to_minus_one():
    slopes = stabilize.elasticities(sample("shared-worker")).set_index("parameter")["elasticity"]
    assert slopes["request_time"] + slopes["report_time"] == pytest.approx(-1, abs=2e-6)


def test_elasticity_at_the_end_of_a_range_and_at_a_kink():
    mixed = {"type": "hyperexponential", "probabilities": ["p", "1 - p"], "rates": [1, 4]}
    model = poisson_queue(("min(x, 0.5)", mixed), discipline="fcfs", parameters={"p": 1, "x": 0.5})
    with pytest.warns(StabilizeWarning, match="no slope at x = 0.5"):
        slopes = stabilize.elasticities(model)["elasticity"]
    assert slopes.tolist() == pytest.approx([-0.75, np.nan], abs=1e-6, nan_ok=True)


def test_infinite_headroom_has_no_elasticity():
    with pytest.raises(StabilizeError, match="no elasticity"):
        stabilize.elasticities(poisson_queue(("x", fixed(1)), buffer=2, parameters={"x": 1}))


@pytest.fixture
def no_bisection(monkeypatch):
    monkeypatch.setattr("stabilize.screening.scaling.gauge", lambda _: pytest.fail("the figure should do"))


def fitted(branches, services, traffic=1):
    """Arrivals as a fit gives them: Erlang branches of very different speeds, some all but never in a row."""
    rng, first = np.random.default_rng(len(branches)), np.cumsum([0, *branches])
    count, m = len(branches), first[-1]
    follows = 10 ** rng.uniform(-40, 0, (count, count)) + np.eye(count) + 1e-6 * np.roll(np.eye(count), 1, 1)
    rates = traffic * np.repeat(10 ** rng.uniform(-2, 2, count), branches)
    D0, D = np.eye(m, k=1), np.zeros((m, m))
    D0[first[1:] - 1], D[np.ix_(first[1:] - 1, first[:-1])] = 0, follows / follows.sum(axis=1, keepdims=True)
    share = rng.uniform(0.1, 0.9, (m, 1))
    batches = {"a": rates[:, None] * share * D, "b": rates[:, None] * (1 - share) * D}
    return marked_queue(rates[:, None] * D0, batches, services)


@pytest.mark.usefixtures("no_bisection")
@pytest.mark.parametrize("branches", [(1, 3, 2, 2), (1, 2, 5, 4, 2, 1, 1, 4)])
def test_fitted_arrivals(branches):
    model = fitted(branches, {"a": exponential(3), "b": exponential(0.5)})
    assert stabilize.headroom(model) == close(1 / model.load()[0])
    sizes = np.random.default_rng(0).lognormal(size=150)
    services = {"a": empirical(*sizes), "b": fixed(0.1)}
    factor = stabilize.headroom(fitted(branches, services))
    beside = [fitted(branches, services, factor * (1 + side * 1e-8)) for side in (-1, 1)]
    assert stabilize.classify_many(beside, "pfe")["verdict"].tolist() == ["stable", "unstable"]


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_warning_says_how_many_digits_hold(monkeypatch, time):
    exact, attempt = (
        {"continuous": np.log(2) / 2, "discrete": (3 - np.sqrt(5)) / 2}[time] / 0.1,
        Atoms.attempt,
    )
    monkeypatch.setattr(
        Atoms, "attempt", lambda *given: attempt(*given)._replace(error=np.full(len(given[1]), 2e-6))
    )
    with pytest.warns(StabilizeWarning, match="only [45] digits"):
        assert stabilize.headroom(poisson_queue((0.1, fixed(2)), time=time)) == pytest.approx(exact, rel=1e-4)


@pytest.mark.usefixtures("no_bisection")
def test_restart_rules_in_closed_form():
    """The same size needs E exp(λS) < 2, and a cap of 2 needs q + q² < 1, with q = 1 - exp(-λx)."""
    same, once = {"on_preemption": SAME}, {"max_attempts": 1}
    heavy = {"type": "lognormal", "mean": 1, "cv": 0.1}
    expected = [
        (ruled("lcfs-repeat", (0.1, exponential(1), same)), 5),
        (ruled("lcfs-repeat", (3, empirical(1, 2), same)), np.log((np.sqrt(17) - 1) / 2) / 3),
        (ruled("lcfs-repeat", (0.1, fixed(1), {"max_attempts": 2})), -10 * np.log((3 - np.sqrt(5)) / 2)),
        (ruled("lcfs-repeat", (1e-6, heavy, same)), 0),
        (ruled("lcfs-repeat", (1e6, heavy, same | once)), np.inf),
        (ruled("lcfs-repeat", (1, fixed(1), once), (0, fixed(1), same)), np.inf),
    ]
    assert stabilize.headroom(q for q, _ in expected)["headroom"].tolist() == close([h for _, h in expected])


@pytest.mark.usefixtures("no_bisection")
@pytest.mark.parametrize("size", [1, 30])
def test_a_cap_under_bursts_is_walked_to_from_either_side(size):
    def queue(size):
        return batch_and_interactive("priority", service=fixed(size), on_preemption=SAME, max_attempts=9)

    assert not has_one_flip(queue(size))[0]
    factor = stabilize.headroom(queue(size))
    beside = scaled(
        queue(size).take(np.zeros(3, int)), np.array([factor * (1 - 1e-9), factor * (1 + 1e-9), 1])
    )
    due = ["stable", "unstable", "stable" if size == 1 else "unstable"]
    assert stabilize.classify_many(beside)["verdict"].tolist() == due


def test_elasticities_with_checkpoints():
    """At a multiple of `every` a job saves once less, so the headroom jumps."""
    model = sample("batch-and-interactive")
    ends = stabilize.headroom(model.with_parameters(save=0.05 * np.exp([-1e-3, 1e-3])))["headroom"]
    slopes = stabilize.elasticities(model).set_index("parameter")["elasticity"]
    assert slopes["save"] == pytest.approx(np.log(ends[1] / ends[0]) / 2e-3, abs=1e-6)
    with pytest.warns(StabilizeWarning, match="no slope at every = 0.5"):
        stabilize.elasticities(model.with_parameters(every=0.5))
