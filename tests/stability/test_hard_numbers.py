"""Stiff rates, odd structure, and the boundary itself."""

from unittest.mock import Mock

import numpy as np
import pytest
from helpers import exponential, fixed, marked_queue, poisson_queue, sample, tree_chain
from mpmath import mp
from reference import exact, generator, reference_verdict, solve, transform

import stabilize
from experiments.benchmark import stiff
from stabilize.chains.repeat import attempts_of
from stabilize.effective_load.fresh import FreshInterruptions
from stabilize.numerics.stein import solve_stein

COMPLETE = ("auto", "all", "fast", "pfe")


def verdicts(model):
    return {stabilize.classify(model, method).verdict for method in COMPLETE}


def switching(swap, stage_rate, unit=1.0):
    service = {"type": "erlang", "stages": 2, "rate": stage_rate * unit}
    return marked_queue(
        np.array([[0, swap], [swap, 0]]) * unit, {"a": np.diag([2, 0.2]) * unit}, {"a": service}
    )


def test_slow_switching_reference_values():
    result = stabilize.classify(switching(1e-6, 2.9), "all")
    assert (result.verdict, result.decided_by) == ("stable", "lp-sq")
    assert result.xi_stable == pytest.approx(0.0598, abs=5e-5)
    assert result.spectral_radius - 1 == pytest.approx(-1.6e-7, abs=5e-9)


@pytest.mark.parametrize("swap", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_slow_switching_in_any_time_unit(swap, unit):
    # With one class ρ₂ decides, and as switching slows it crosses 1 at a stage rate of 2.68.
    assert verdicts(switching(swap, 2.9, unit)) == {"stable"}
    assert verdicts(switching(swap, 2.5, unit)) == {"unstable"}


@pytest.mark.parametrize(
    ("rate", "length", "verdict"),
    [(1e-10, 21, "stable"), (1e-10, 25, "unstable"), (1e-12, 27, "stable"), (1e-12, 28, "unstable")],
)
def test_rare_class_with_long_jobs(rate, length, verdict):
    model = poisson_queue((1, fixed(0.2)), (rate, fixed(length)))
    assert verdicts(model) == {verdict}
    total = 1 + rate
    expected = (np.expm1(0.2 * total) + rate * np.expm1(length * total)) / total
    assert stabilize.classify(model).pseudo_load == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("length", [100, 1e3, 1e9])
def test_a_chance_of_finishing_that_underflows(length):
    batches = {"a": [[1, 0], [0, 2]], "b": [[1e-12, 0], [0, 0]]}
    assert verdicts(marked_queue([[0, 1], [1, 0]], batches, {"a": fixed(0.1), "b": fixed(length)})) == {
        "unstable"
    }


@pytest.mark.parametrize("discipline", ["lcfs-repeat", "lcfs-gpr", "fcfs"])
@pytest.mark.parametrize("rate", [1e-9, 0.1, 1, 3, 1e9])
def test_mm1_at_load_one_is_critical(discipline, rate):
    service = {"type": "exponential", "mean": 1 / rate}
    assert verdicts(poisson_queue((rate, service), discipline=discipline)) == {"critical"}
    assert verdicts(poisson_queue((rate * (1 - 1e-12), service), discipline=discipline)) == {"stable"}
    assert verdicts(poisson_queue((rate * (1 + 1e-12), service), discipline=discipline)) == {"unstable"}


@pytest.mark.parametrize("swap", [1, 1e-9])
def test_exponential_service_is_critical_at_load_one_with_any_arrivals(swap):
    def queue(scale):
        batches = {"a": np.diag([1.5, 0.5]), "b": np.diag([0.25, 1.75])}
        return marked_queue(
            [[0, swap], [swap, 0]], batches, {"a": exponential(4), "b": exponential(scale * 4 / 3)}
        )

    assert [verdicts(queue(s)) for s in (1 - 1e-10, 1, 1 + 1e-10)] == [{"unstable"}, {"critical"}, {"stable"}]


def test_either_side_of_the_critical_mu():
    critical = 25.212869880039  # the reference confirms both sides below
    D = {"a": [[4.5, 0.5], [0, 0]], "b": [[2, 0], [0, 0]], "aa": [[2, 0], [1, 0]], "bb": [[1, 0], [0, 0]]}
    for mu, verdict in ((critical - 1e-8, "unstable"), (critical + 1e-8, "stable")):
        assert verdicts(sample("repeat-batches", mu=mu)) == {verdict}
        services = {
            "a": {"type": "phase-type", "alpha": [0.2, 0.8], "T": [[-0.4, 0], [2, -mu]]},
            "b": {"type": "phase-type", "alpha": [0.3, 0.7], "T": [[-20, 0.5], [1, -11]]},
        }
        assert reference_verdict(np.zeros((2, 2)), D, services) == verdict


def stiff_model(seed):
    """The parts of a queue, as a function of a factor on its service times."""
    rng = np.random.default_rng(seed)
    m, unit = rng.integers(2, 4), 10 ** rng.uniform(-9, 9)
    moves = 10 ** rng.uniform(-9, 0, (m, m)) * (1 - np.eye(m)) * unit
    rare = 10 ** rng.uniform(-12, 0)
    words = {"a": 1, "b": rare, rng.choice(["aa", "ab", "ba"]): rare}
    batches = {
        word: size * unit * 10 ** rng.uniform(-1, 0.5, (m, m)) * np.where(np.eye(m), 1, moves / unit)
        for word, size in words.items()
    }
    kinds, spread = rng.integers(3, size=2), 10 ** rng.uniform(0, 3)
    lengths = [1 / unit, (1 - np.log(rare) * rng.uniform(0, 2)) / unit]

    def law(kind, mean):
        return [
            fixed(mean),
            {"type": "erlang", "stages": 12, "rate": 12 / mean},
            {
                "type": "hyperexponential",
                "probabilities": [0.75, 0.25],
                "rates": [spread / mean, 1 / mean / spread],
            },
        ][kind]

    return lambda s: (
        moves,
        batches,
        {c: law(k, s * x) for c, k, x in zip("ab", kinds, lengths, strict=True)},
    )


def check_stiff_model(seed):
    parts = stiff_model(seed)
    low, high = 1e-5, 1e8
    while high / low > 1 + 1e-9:
        middle = np.sqrt(low * high)
        verdict = stabilize.classify(marked_queue(*parts(middle)), "fast").verdict
        if verdict == "critical":  # the reference must then find the boundary within the final margins
            low = high = middle
        else:
            assert verdict in ("stable", "unstable")
            low, high = (middle, high) if verdict == "stable" else (low, middle)
    for factor in (low * (1 - 1e-9), high * (1 + 1e-9)):
        assert verdicts(marked_queue(*parts(factor))) == {reference_verdict(*parts(factor))}
    for factor in (low / 1.3, high * 3):
        assert verdicts(marked_queue(*parts(factor))) == {reference_verdict(*parts(factor))}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_stiff_models_against_high_precision(seed):
    check_stiff_model(seed)


def test_class_of_rate_zero_is_left_out():
    model = poisson_queue((0.5, fixed(1)), (0, fixed(1e6)))
    assert verdicts(model) == {"stable"}
    assert stabilize.classify(model).symbols == ("a",)
    assert verdicts(poisson_queue((0.8, fixed(1)), (0, fixed(1e-3)))) == {"unstable"}
    assert verdicts(poisson_queue((0, fixed(1)))) == {"stable"}


@pytest.mark.parametrize(("rate", "verdict"), [(0.69, "stable"), (0.7, "unstable")])
def test_transient_phase_does_not_count(rate, verdict):
    batches = {"a": [[100, 0], [0, rate]], "b": [[5, 0], [0, 0]]}
    assert verdicts(marked_queue([[0, 1e-6], [0, 0]], batches, {"a": fixed(1), "b": fixed(50)})) == {verdict}


@pytest.mark.parametrize(
    ("slots", "verdict"), [(1, "stable"), (2, "stable"), (3, "critical"), (4, "unstable")]
)
@pytest.mark.parametrize("discipline", ["lcfs-repeat", "lcfs-gpr"])
def test_an_arrival_every_third_slot(slots, verdict, discipline):
    D0, D = [[0, 1, 0], [0, 0, 1], [0, 0, 0]], [[0, 0, 0], [0, 0, 0], [1, 0, 0]]
    model = marked_queue(D0, {"a": D}, {"a": fixed(slots)}, discipline, time="discrete")
    assert verdicts(model) == {verdict}


def test_transient_reducible_chain_whose_eta_is_zero():
    model = tree_chain({"a>": 0.3, "a>aa": 0.7, "b>": 0.9, "b>bb": 0.1})
    assert verdicts(model) | {stabilize.classify(model, "fpp").verdict} == {"unstable"}
    assert stabilize.classify(model).eta == pytest.approx(0, abs=1e-12)


def test_unreachable_symbol_does_not_count():
    rules = {"a>": 0.3, "a>aa": 0.7, "b>": 0.9, "b>bb": 0.1}
    assert verdicts(tree_chain(rules, root={"becomes": ["b"], "A": 1})) == {"stable"}
    assert verdicts(tree_chain(rules, root={"becomes": ["a", "b"], "A": 1})) == {"unstable"}


def test_unreachable_phase_does_not_count():
    # Phase 2 explodes, and only the root's second choice ever enters it.
    rules = {"a>": [[0.9, 0], [0, 0.1]], "a>aa": [[0.1, 0], [0, 0.9]]}
    assert verdicts(tree_chain(rules, root={"becomes": ["a"], "A": [[1, 0], [1, 0]]})) == {"stable"}
    assert verdicts(tree_chain(rules, root={"becomes": ["a"], "A": [[1, 0], [0.5, 0.5]]})) == {"unstable"}


def test_worst_part_of_a_reducible_chain_decides():
    assert verdicts(tree_chain({"a>": 0.5, "a>aa": 0.5, "b>": 0.6, "b>ba": 0.4})) == {"critical"}


def test_symbol_that_never_leaves():
    assert verdicts(tree_chain({"a>ba": 1, "b>": 1})) == {"unstable"}
    assert verdicts(tree_chain({"a>aab": 4, "b>b": 1}, "continuous")) == {"error"}  # stops at height 3
    assert verdicts(tree_chain({"a>a": 1}, "continuous")) == {"error"}
    stuck = stabilize.classify(tree_chain({"a>ab": 1, "b>": 1}))
    assert stuck.verdict == "error"
    assert "can never leave" in stuck.error


@pytest.mark.slow
@pytest.mark.parametrize(("load", "verdict"), [(0.99, "stable"), (1.01, "unstable")])
def test_fast_keeps_up_with_auto_on_a_large_stiff_chain(load, verdict):
    service = {"type": "erlang", "stages": 100, "mean": load / 1.1}
    model = marked_queue([[0, 1e-9], [1e-9, 0]], {"a": np.diag([2, 0.2])}, {"a": service}, "lcfs-gpr")
    assert {stabilize.classify(model, method).verdict for method in ("auto", "fast")} == {verdict}


def test_a_stiff_step_that_gmres_cannot_solve(monkeypatch):
    monkeypatch.setattr("stabilize.chains.newton._DENSE", 0)
    monkeypatch.setattr("stabilize.numerics.stein._MOST_ELIMINATED", 0)
    monkeypatch.setattr("stabilize.numerics.stein._ELIMINATED_AT_NEED", 0)
    monkeypatch.setattr("scipy.sparse.linalg.gmres", lambda _, right, **__: (0 * right, 1))
    rates = np.diag(np.linspace(0.5, 1.5, 5))
    for rate, verdict in ((2.001, "stable"), (1.999, "unstable")):
        services = dict.fromkeys("ab", exponential(rate))
        model = marked_queue(np.roll(np.eye(5), 1, 1) * 1e-9, {"a": rates, "b": rates}, services)
        assert stabilize.classify(model, "pfe").verdict == verdict


def exact_effective_load(moves, batches, services, U):
    """θRe in 60 digits, with U polished on the equation as it is first written, by plain inversion."""
    with mp.workdps(60):
        D0, D = generator(moves, batches.values()), [exact(matrix) for matrix in batches.values()]
        m, identity, leak = len(D0), exact(np.eye(len(D0))), -D0.sum(axis=1)
        F = {name: transform(service, D0) for name, service in services.items()}
        C = {name: (identity - F[name]) @ solve(-D0, identity) for name in F}

        def image(shares):
            shares = np.reshape(shares, (m, m - 1))
            U, total, R = np.column_stack([shares, 1 - shares.sum(axis=1)]) * leak[:, None], 0, 0
            for word, left in zip(batches, D, strict=True):
                for name in reversed(word):
                    left = left @ solve(identity - C[name] @ U, identity)
                    R, left = R + left @ C[name], left @ F[name]
                total = total + left
            return ((total / leak[:, None])[:, :-1] - shares).ravel().tolist(), R

        start = (U / U.sum(axis=1, keepdims=True))[:, :-1].ravel().tolist()
        R = image(list(mp.findroot(lambda *shares: image(shares)[0], start, tol=1e-45)))[1]
        theta = solve(np.vstack([(D0 + sum(D)).T[1:], exact(np.ones((1, m)))]), identity[:, -1:])[:, 0]
        return float(theta @ R.sum(axis=1))


def error_over_bound(seed):
    """At the edge of a stiff model, where it matters."""
    parts = stiff_model(seed)
    factor = stabilize.headroom(marked_queue(*parts(1)))
    returns = FreshInterruptions(attempts_of(marked_queue(*parts(factor))))
    returns.settle()
    (load,), (bound,), _ = returns.bounded()
    assert load == pytest.approx(1, abs=1e-9)
    return abs(load - exact_effective_load(*parts(factor), returns.U[0])) / bound


@pytest.mark.parametrize("seed", range(4, 10))
def test_the_effective_load_is_within_its_bound(seed):
    assert error_over_bound(seed) < 1


@pytest.fixture
def no_decimals(monkeypatch):
    monkeypatch.setattr(
        "stabilize.stability.fixed_point.pfe.refine", lambda *_: pytest.fail("floats should do")
    )


@pytest.mark.usefixtures("no_decimals")
@pytest.mark.parametrize("family", [name for name in stiff.FAMILIES if "gpr" not in name])
def test_stiff_families_with_known_verdicts(family):
    rng = np.random.default_rng(0)
    distance = rng.choice([-1, 1], 300) * stiff.spread(rng, -9, -1, 300)
    models, stable = stiff.FAMILIES[family][1](rng, distance), distance < 0
    for method in ("fast", "pfe"):
        table = stabilize.classify_many(models, method, workers=1)
        assert table["verdict"].tolist() == np.where(stable, "stable", "unstable").tolist()
    assert ((table["spectral_radius"] - 1) * distance >= 0).all()
    np.testing.assert_allclose(
        stabilize.headroom(models, workers=1)["headroom"], 1 / (1 + distance), rtol=1e-9
    )


@pytest.mark.parametrize("swap", [1e-12, 1e-16, 1e-22, 1e-35])
def test_no_bound_is_given_at_the_solution_that_is_not_positive(swap):
    """The first phase is overloaded, yet U = D all but solves the equation, as if each job ended there."""
    batches = {"a": np.diag([3.0, 0.1]), "b": np.diag([1.0, 0.2])}
    model = marked_queue([[0, 9 * swap], [swap, 0]], batches, {"a": fixed(0.4), "b": fixed(0.1)})
    load, bound, _ = FreshInterruptions(attempts_of(model), np.eye(2)[None] + swap).bounded()
    assert np.isfinite(load[0])
    assert np.isnan(bound[0])


@pytest.mark.parametrize("method", COMPLETE)
def test_a_pseudo_load_is_true_or_infinite(method):
    huge, beyond = (stabilize.classify(poisson_queue((1, fixed(x))), method) for x in (500, 1000))
    assert huge.pseudo_load == pytest.approx(np.expm1(500), rel=1e-10)
    assert (beyond.verdict, beyond.pseudo_load) == ("unstable", np.inf)
    assert beyond.intensity == (None if method == "fast" else np.inf)


def test_newton_gives_up_soon_where_rounding_drives_its_steps(monkeypatch):
    """Beside fast phases, the first pair and the second trade places once in 1e13 units of time."""
    moves = np.kron([[0, 0.1], [30, 0]], np.eye(2)) + np.kron(np.eye(2), [[0, 1e-13], [3e-13, 0]])
    batches = {"a": np.diag([0, 0, 0.05, 0.05]), "b": np.diag([0.8, 0.8, 0, 0])}
    returns = FreshInterruptions(attempts_of(marked_queue(moves, batches, {"a": fixed(1), "b": fixed(1.1)})))
    solver = Mock(wraps=solve_stein)
    monkeypatch.setattr("stabilize.effective_load.fresh.solve_stein", solver)
    returns.settle()
    assert solver.call_count < 300


def test_underflow_in_one_phase_leaves_the_pseudo_load_finite():
    model = marked_queue([[0, 1e-9], [1e-9, 0]], {"a": np.diag([1e4, 1])}, {"a": fixed(1)})
    assert stabilize.classify(model).pseudo_load == pytest.approx((1e4 + 1) * np.expm1(1), rel=1e-6)


@pytest.mark.parametrize("discipline", ["lcfs-repeat", "lcfs-gpr"])
@pytest.mark.parametrize("size", [2, 3])
def test_a_bounded_queue_that_never_empties_is_critical(discipline, size):
    def queue(period):
        D0, D = np.eye(period, k=1), np.eye(period, k=1 - period)
        return marked_queue(D0, {"a" * size: D}, {"a": fixed(1)}, discipline, time="discrete")

    assert verdicts(queue(size + 1)) == {"stable"}
    assert verdicts(queue(size)) == {"critical"}
    assert verdicts(queue(size - 1)) == {"unstable"}
    assert "stays bounded" in str(stabilize.classify(queue(size)))
