"""The measures of LCFS-GPR and LCFS resume with no buffer."""

import tomllib

import numpy as np
import pytest
from brute_force import random_gpr, under
from helpers import MODELS, exponential, fixed, marked_queue, poisson_queue, sample
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from scipy.integrate import quad
from scipy.special import ive

import stabilize
from stabilize import StabilizeError, StabilizeWarning
from stabilize.measures.preemptive import limit
from stabilize.measures.preemptive.gpr import gpr_stack
from stabilize.measures.preemptive.repeat import repeat_stack

TIMES = st.sampled_from(["continuous", "discrete"])
WORDS = st.sampled_from([("a", "b"), ("a", "b", "ab"), ("aab", "bab", "b")])


@pytest.fixture(scope="module")
def slotted():
    return stabilize.analyze(sample("slotted-gpr"))


def test_the_papers_example(slotted):
    for key, expected in {
        ("idle_probability",): 0.1673647,
        ("mean_busy_cycle",): 13.833998,
        ("mean_idle_period",): 2.315323,
        ("mean_in_system",): 2.817658,
        ("mean_in_queue",): 1.985023,
        ("sojourn_mean", "a"): 6.754837,
        ("sojourn_mean", "b"): 6.180740,
    }.items():
        assert slotted.value(*key) == approx(expected, rel=3e-7)
    assert slotted.string_probability([("a", 2)] * 5) == approx(0.00345854, abs=5e-9)
    assert slotted.string_probability([("a", 1)]) == 0


def test_G_and_R_solve_the_papers_equations(slotted):
    described = tomllib.loads((MODELS / "slotted-gpr.toml").read_text("utf-8"))
    D0, (Da, Db) = np.array(described["arrivals"]["D0"]), (b["D"] for b in described["arrivals"]["batches"])
    a, b = (entry["service"] for entry in described["classes"].values())
    T = np.block([[np.array(a["T"]), np.zeros((2, 2))], [np.zeros((2, 2)), np.array(b["T"])]])
    TQ, t = T @ np.eye(4)[[1, 1, 2, 3]], 1 - T.sum(axis=1)
    pushes = [(np.array(Da), np.array([*a["alpha"], 0, 0])), (np.array(Db), np.array([0, 0, *b["alpha"]]))]
    assert list(slotted.G) == list(slotted.R) == [("a", 1), ("a", 2), ("b", 1), ("b", 2)]
    G, R = np.array(list(slotted.G.values())), np.array(list(slotted.R.values()))
    U = sum(D @ np.tensordot(alpha, G, 1) for D, alpha in pushes)
    image = t[:, None, None] * (D0 + U) + D0 @ np.tensordot(T, G, 1) + U @ np.tensordot(TQ, G, 1)
    assert approx(image, abs=1e-14) == G
    assert G.sum(axis=2) == approx(1)
    level = np.kron(D0, T) + sum(np.kron(D, np.outer(t, alpha)) for D, alpha in pushes)
    level += sum(R[j] @ np.kron(D0, np.outer(t, np.eye(4)[j])) for j in range(4))
    for j in range(4):
        up = sum(np.kron(D, np.outer(TQ[:, j], alpha)) for D, alpha in pushes)
        assert R[j] == approx(up + R[j] @ level, abs=1e-14)
    assert max(abs(np.linalg.eigvals(R.sum(axis=0)))) < 1


def test_G_and_R_of_the_simplest_queue_and_where_there_are_none():
    found = stabilize.analyze(poisson_queue((1, exponential(4)), discipline="lcfs-resume"))
    assert (found.G["a", 1].item(), found.R["a", 1].item()) == approx((1, 1 / 4))
    with pytest.raises(StabilizeError, match="one at a time"):
        _ = stabilize.analyze(stabilize.from_dict(random_gpr(0, "discrete", ("ab",), busy=0.1))).R
    with pytest.raises(StabilizeError, match="from place to place"):
        _ = stabilize.analyze(stabilize.from_dict({**random_gpr(0, "discrete"), "buffer": 2})).G


@given(st.integers(0, 10**6), TIMES, WORDS, st.sampled_from(["matrix", "resume", "repeat"]))
def test_littles_law_and_flow_balance(seed, time, words, rule):
    model = stabilize.from_dict(random_gpr(seed, time, words, rule, busy=0.05))
    found, rates = stabilize.analyze(model), model.arrivals.rates[0]
    joint = found.joint_distribution(25)
    for name, rate in zip("ab", rates, strict=True):
        present = found.value("mean_in_system", name)
        assert present == approx(rate * found.value("sojourn_mean", name), rel=1e-11)
        assert joint[name] @ joint["probability"] == approx(present, abs=1e-12 + 100 * joint.attrs["beyond"])
        served = found.value("served_per_busy_period", name)
        assert served == approx(rate * found.value("mean_busy_cycle"), rel=1e-11)
    if rule == "resume":
        assert found.value("idle_probability") == approx(1 - model.load()[0], rel=1e-11)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_large_buffer_is_no_buffer(time):
    described = random_gpr(3, time, ("a", "bab"), busy=0.1)
    free, held = (stabilize.analyze(stabilize.from_dict({**described, "buffer": c})) for c in ("inf", 400))
    both = free.table.merge(held.table, on=["measure", "class"])
    assert len(both) == 16
    assert both["value_x"].tolist() == approx(both["value_y"].tolist(), rel=1e-11)
    waiting = ["b", ("a", 2), ("b", 1)]
    assert free.string_probability(waiting, arriving="b") == approx(
        held.string_probability(waiting, arriving="b")
    )


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("load", [0.3, 0.999])
def test_the_sojourn_with_exponential_service_is_a_busy_period(load, unit):
    found = stabilize.analyze(poisson_queue((load / unit, exponential(1 / unit)), discipline="lcfs-resume"))
    assert found.value("sojourn_mean") == approx(unit / (1 - load), rel=1e-11)
    assert found.value("sojourn_variance") == approx(unit**2 * (1 + load) / (1 - load) ** 3, rel=1e-11)

    def density(t):
        return ive(1, 2 * t * load**0.5) * np.exp(-t * (1 - load**0.5) ** 2) / (t * load**0.5)

    def cdf(t):
        return quad(density, 0, t, points=[t / 1000, t / 30], epsabs=1e-12, limit=200)[0]

    times = np.array([0.01, 1, 30, 2000])
    assert found.sojourn_distribution(times * unit)["cdf"].tolist() == approx(list(map(cdf, times)), abs=1e-8)
    assert cdf(found.sojourn_quantiles(0.99)["time"].item() / unit) == approx(0.99, abs=1e-8)
    assert found.length_distribution(5)["probability"].tolist() == approx((1 - load) * load ** np.arange(6))


def test_nearly_fixed_services_make_ripples():
    """The density of the M/G/1 busy period, by Takács's formula."""
    service, served = {"type": "erlang", "stages": 64, "mean": 1}, np.arange(1, 60)

    def density(t):
        return stats.poisson.pmf(served - 1, 0.9 * t) / served @ stats.gamma.pdf(t, 64 * served, scale=1 / 64)

    found = stabilize.analyze(poisson_queue((0.9, service), discipline="lcfs-resume"))
    expected = quad(density, 0, 25.25, points=range(1, 25), epsabs=1e-11)[0]
    assert found.sojourn_distribution(25.25)["cdf"].item() == approx(expected, abs=1e-8)


def test_the_distribution_in_slots_has_the_moments(slotted):
    slots = np.arange(2000)
    tail = slotted.sojourn_distribution(slots, "b")["tail"].to_numpy()
    mean = slotted.value("sojourn_mean", "b")
    assert tail.sum() == approx(mean, rel=1e-5)
    assert (2 * slots + 1) @ tail - mean**2 == approx(slotted.value("sojourn_variance", "b"), rel=1e-3)
    assert tail[:2] == approx([1, 1 - (0.4 * 0.6 + 0.6 * 0.5)])  # one slot, whatever arrives as it ends
    levels = [0.5, 0.9, 0.999]
    assert (
        slotted.sojourn_quantiles(levels, "b")["time"].tolist() == np.searchsorted(1 - tail, levels).tolist()
    )


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_transform_has_the_moments(time):
    found = stabilize.analyze(stabilize.from_dict(random_gpr(5, time, ("a", "bab"), busy=0.1)))
    for name in ("a", "b", None):
        cumulants = np.log(found.sojourn_transform(1e-5j, name))
        assert -cumulants.imag / 1e-5 == approx(found.value("sojourn_mean", name), rel=1e-6)
        assert -2 * cumulants.real / 1e-10 == approx(found.value("sojourn_variance", name), rel=1e-4)


def test_many_arrival_phases_that_make_no_difference():
    """Past some number of them, derivatives are applied and never formed."""
    shift, service = np.roll(np.eye(14), 1, axis=1), {"type": "erlang", "stages": 2, "mean": 0.7}
    arrivals = (shift - 2 * np.eye(14)).tolist(), {"a": (shift @ shift).tolist()}
    many = stabilize.analyze(marked_queue(*arrivals, {"a": service}, "lcfs-resume"))
    one = stabilize.analyze(poisson_queue((1, service), discipline="lcfs-resume"))
    assert many.table["value"].tolist() == approx(one.table["value"].tolist(), rel=1e-9)
    assert many.sojourn_transform([0.01, 1j]) == approx(one.sojourn_transform([0.01, 1j]), abs=1e-12)


@pytest.mark.parametrize("switch", [1e-3, 1e-6])
def test_slow_phases_of_which_one_overloads_the_server(switch):
    D0, D = [[-2 - switch, switch], [switch, -0.2 - switch]], [[2, 0], [0, 0.2]]
    found = stabilize.analyze(marked_queue(D0, {"a": D}, {"a": exponential(1.5)}, "lcfs-resume"))
    assert found.value("idle_probability") == approx(1 - 1.1 / 1.5, rel=1e-8)
    # Nearly a fluid, which rises at 0.5 and falls at 1.3.
    fluid = (0.5 + 0.5 * 0.5 / 1.3) / (switch * (1 / 0.5 - 1 / 1.3))
    assert found.value("mean_in_system") == approx(fluid, rel=50 * switch)


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["lcfs-resume", "lcfs-repeat"])
def test_a_slow_phase_that_is_just_critical(discipline):
    """Here the places of a buffer become alike too slowly for sweeps to find G."""
    D0, D = [[-1 - 1e-5, 1e-5], [1e-5, -0.2 - 1e-5]], {"a": [[1, 0], [0, 0.2]]}
    free, held = (
        stabilize.analyze(marked_queue(D0, D, {"a": exponential(1)}, discipline, buffer=buffer))
        for buffer in ("unlimited", 10_000)
    )
    assert free.value("idle_probability") == approx(0.4, rel=1e-9)
    assert free.value("mean_in_system") == approx(held.value("mean_in_system"), rel=1e-9)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_all_routes_to_G_agree(time):
    described = random_gpr(2, time, ("a", "bab", "b"), busy=0.1)
    restarting = stabilize.from_dict(under("lcfs-repeat", described))
    for stack in (gpr_stack(stabilize.from_dict(described)), repeat_stack(restarting)):
        (by_newton, error), (by_sweeps, _) = limit.limiting_levels(stack)
        assert 0 < error < 1e-13
        assert_allclose(by_newton.U, by_sweeps.U, rtol=1e-13)
        assert_allclose(limit._by_chain(stack).U, by_sweeps.U, rtol=1e-11)


@given(st.integers(0, 99), TIMES, WORDS)
def test_the_slope_of_the_busy_period_equation(seed, time, words):
    stack = gpr_stack(stabilize.from_dict(random_gpr(seed, time, words)))
    U, change = stack.D.sum(axis=0), np.array([[[1, -1], [-2, 2]]]) * stack.D.sum(axis=0).min() * 1e-4
    up, down = (stack.rates(limit._piles(stack, limit._periods(stack, U + d))) for d in (*change, *-change))
    assert_allclose(limit._with_slopes(stack, U, change)[1][0], (up - down) / 2, rtol=1e-6, atol=1e-14)


def test_many_service_phases_and_slow_arrivals_need_no_chain(monkeypatch):
    """Thirty phases that all end at the rate 1 are an exponential law, so the order does not matter."""
    monkeypatch.delattr(limit, "_by_chain")
    T = 3 * np.roll(np.eye(30), 1, axis=1) - 4 * np.eye(30)
    D0, D = [[0, 1e-3, 1e-9], [2e-3, 0, 0.5], [1e-3, 1e-3, 0]], {"a": np.diag([0.2, 0.5, 1.05])}
    long = marked_queue(D0, D, {"a": {"type": "phase-type", "alpha": np.eye(30)[0], "T": T}}, "lcfs-resume")
    expected = stabilize.analyze(marked_queue(D0, D, {"a": exponential(1)}, "fcfs")).value("mean_in_system")
    assert stabilize.analyze(long).value("mean_in_system") == approx(expected, rel=1e-10)


def test_near_critical_it_warns_and_then_refuses():
    def analyze(gap):
        return stabilize.analyze(poisson_queue((1 - gap, exponential(1)), discipline="lcfs-resume"))

    assert analyze(2**-26).value("mean_in_system") == approx(2**26 - 1, rel=1e-7)
    with pytest.warns(StabilizeWarning, match="relative error"):
        analyze(1e-11)
    with pytest.raises(StabilizeError, match="too close to critical"):
        analyze(2e-14)


def test_resume_is_a_case_of_gpr():
    described = random_gpr(1, "discrete", rule="resume")
    tables = [
        stabilize.analyze(stabilize.from_dict(d)).table for d in (described, under("lcfs-resume", described))
    ]
    assert tables[0].equals(tables[1])
    with pytest.raises(StabilizeError, match=r"phase-type.*`simulate`"):
        stabilize.analyze(poisson_queue((0.5, fixed(1)), discipline="lcfs-resume"))


def test_a_periodic_queue_with_states_that_it_never_reaches():
    """Started in another phase a job would never finish. Every five slots, a takes three and b one."""
    step = np.roll(np.eye(5), 1, axis=1)
    a, b = (step * (np.arange(5) == i)[:, None] for i in (0, 3))
    model = marked_queue(
        (step - a - b).tolist(),
        {"a": a.tolist(), "b": b.tolist()},
        {"a": fixed(3), "b": fixed(1)},
        time="discrete",
    )
    found = stabilize.analyze(model)
    assert found.value("idle_probability") == approx(0.2)
    assert found.value("sojourn_variance", "a") == approx(0, abs=1e-12)
    assert found.sojourn_distribution([2, 3], "a")["cdf"].tolist() == approx([0, 1], abs=1e-10)
