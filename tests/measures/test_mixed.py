"""fcfs-lcfs and lcfs with phase-type service, and the comparison over thresholds."""

import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, exponential, fixed, marked_queue, poisson_queue, sample
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from pytest import approx
from scipy.integrate import quad
from scipy.special import ive
from string_chain import StringChain

import stabilize
from stabilize import StabilizeError, StabilizeWarning, analyze

REFERENCE = pd.read_csv(ROOT / "data" / "fcfs-lcfs-reference.csv")


def example(number, N):
    return sample("threshold" if number == 1 else f"threshold-{number}", N=N)


def matrices(seed, classes, phases, load, service_phases=2):
    drawn = stabilize.random_matrices(
        1, classes, phases, service_phases=service_phases, load=(load, load), seed=seed
    )
    return [[array[0] for array in drawn[key]] for key in ("D", "alpha", "T")]


def queue(D, alpha, T, threshold, unit=1):
    """FCFS if the threshold is infinite."""
    batches = {name: unit * matrix for name, matrix in zip("abc", D[1:], strict=False)}
    laws = [{"type": "phase-type", "alpha": a, "T": unit * t} for a, t in zip(alpha, T, strict=True)]
    keys = (
        {"discipline": "fcfs-lcfs", "threshold": threshold} if threshold < np.inf else {"discipline": "fcfs"}
    )
    return marked_queue(unit * D[0], batches, dict(zip("abc", laws, strict=False)), **keys)


def switching(rate, busy, discipline, **keys):
    """A phase with the load ``busy`` and one with 0.5, which change places at this rate."""
    batches = {"a": [[busy, 0], [0, 0]], "b": [[0, 0], [0, 0.25]]}
    services = {"a": exponential(1), "b": exponential(0.5)}
    return marked_queue([[0, rate], [rate, 0]], batches, services, discipline, **keys)


def waiting_work(found, names):
    """Σ ρ_k E W_k, which no order of service can change."""
    serving = [found.value("mean_in_system", k) - found.value("mean_in_queue", k) for k in names]
    return np.dot(serving, [found.value("waiting_mean", k) for k in names])


@pytest.mark.parametrize(
    "row", list(REFERENCE.itertuples()), ids=lambda row: f"{row.example}-{row.threshold}"
)
def test_reference_values(row):
    value = analyze(example(row.example, row.threshold)).value
    found = [value("idle_probability")]
    for moment in ("mean", "variance"):
        found += [
            value(f"virtual_waiting_{moment}"),
            *(value(f"waiting_{moment}", k) for k in ("a", "b", None)),
        ]
    assert [float(f"{x:.6g}") for x in found] == list(row[3:])


def test_table_6():
    table = stabilize.compare_thresholds(example(4, 1), [1, 2, 3, 4, 5, 50]).query("`class`.isna()")
    virtual = [13.51111, 12.35437, 11.02342, 9.70285, 8.49716, 3.55555]
    assert table["virtual_waiting_variance"].tolist() == approx(virtual, abs=1e-5)
    assert table["waiting_variance"].tolist() == approx([14.22222, *virtual[:4], 3.55555], abs=1e-5)
    assert table[["waiting_mean", "virtual_waiting_mean"]].to_numpy() == approx(4 / 3, rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [1, 3, np.inf])
def test_against_a_chain_built_state_by_state(threshold):
    D, alpha, T = matrices(3, 2, 2, 0.03)
    chain, found = StringChain(D, alpha, T, threshold, longest=8), analyze(queue(D, alpha, T, threshold))
    for k, name in ((None, None), (1, "b")):
        strings, counts = Counter(), Counter()
        for (line, _, serving, _), probability in chain.seen_by(k):
            strings[line] += probability
            counts[tuple((*line, serving).count(c) for c in (0, 1))] += probability
        for line in [(), (1,), (0, 1), (1, 0), (0, 0, 1), (1, 0, 0, 1, 1)]:
            names = ["ab"[c] for c in line]
            assert found.string_probability(names, arriving=name) == approx(strings[line], rel=1e-5, abs=0)
        joint = found.joint_distribution(5, arriving=name)
        expected = [counts[pair] for pair in zip(joint["a"], joint["b"], strict=True)]
        assert len(joint) == 21 and joint["probability"].tolist() == approx(expected, rel=1e-5, abs=0)
        lengths = joint.groupby(joint["a"] + joint["b"])["probability"].sum()
        assert found.length_distribution(5, arriving=name)["probability"].tolist() == approx(list(lengths))
    times = found.value("sojourn_mean") * np.array([0.5, 4])
    mean, variance, tail = chain.waiting(1, times)
    assert (found.value("waiting_mean", "b"), found.value("waiting_variance", "b")) == approx(
        (mean, variance)
    )
    assert found.waiting_distribution(times, "b")["tail"].tolist() == approx(tail, abs=1e-8)


@given(
    seed=st.integers(0, 10**6),
    classes=st.integers(1, 3),
    phases=st.integers(1, 3),
    threshold=st.integers(1, 5),
    load=st.sampled_from([1e-4, 0.3, 0.8]),
    unit=st.sampled_from([1e-9, 1, 1e9]),
)
def test_conservation_laws(seed, classes, phases, threshold, load, unit):
    arrays, names = matrices(seed, classes, phases, load), "abc"[:classes]
    mixed, fcfs = analyze(queue(*arrays, threshold, unit)), analyze(queue(*arrays, np.inf))
    assert unit * waiting_work(mixed, names) == approx(waiting_work(fcfs, names), rel=1e-11, abs=0)
    assert unit * mixed.value("mean_busy_period") == approx(fcfs.value("mean_busy_period"), rel=1e-12)
    for found in (mixed, fcfs):
        lengths = found.length_distribution(2000)["probability"]
        assert found.value("idle_probability") == approx(1 - load, rel=1e-13)
        assert lengths[1:].sum() == approx(load, rel=1e-12, abs=0)
        assert lengths @ lengths.index == approx(found.value("mean_in_system"), rel=1e-11, abs=0)


@pytest.mark.parametrize("N", [1, 4])
def test_the_transform_has_the_moments_of_the_table(N):
    found, radius = analyze(example(2, N)), 1e-5
    z = np.log(found.sojourn_transform(1j * radius, "b"))
    assert -z.imag / radius == approx(found.value("sojourn_mean", "b"), rel=1e-7)
    assert -2 * z.real / radius**2 == approx(found.value("sojourn_variance", "b"), rel=1e-4)


def test_conditional_virtual_waits_make_up_the_whole():
    found = analyze(example(2, 3))
    short = found.length_distribution(4)["probability"].sum()
    means, variances = (
        np.array([found.value(f"virtual_waiting{part}_{moment}") for part in ("_fcfs", "_lcfs", "")])
        for moment in ("mean", "variance")
    )
    for moment in (means, variances + means**2):
        assert short * moment[0] + (1 - short) * moment[1] == approx(moment[2], rel=1e-12)


@pytest.mark.parametrize("rate", [0.01, 1, 1.499])
def test_one_class_at_a_threshold_of_a_thousand(rate):
    """With little load, the mass of level N underflows, and the waits given it must still be right."""
    found = analyze(poisson_queue((rate, exponential(1.5)), discipline="fcfs-lcfs", threshold=1000))
    rho, gap = rate / 1.5, 1.5 - rate
    assert found.value("waiting_mean") == approx(rho / gap, rel=1e-10)
    assert found.value("mean_fundamental_period") == approx(1 / gap, rel=1e-10)
    assert found.value("virtual_waiting_lcfs_variance") == approx((1.5 + rate) / gap**3, rel=1e-10)
    geometric = (1 - rho) * rho ** np.arange(1501)
    assert found.length_distribution(1500)["probability"].tolist() == approx(geometric, rel=1e-9, abs=1e-300)


def test_example_2_at_a_threshold_of_14_takes_little_memory():
    tracemalloc.start()
    found = analyze(example(2, 14))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert waiting_work(found, "ab") == approx(waiting_work(analyze(example(2, 1)), "ab"), rel=1e-12)


def test_lcfs_is_a_threshold_of_one_and_has_the_bessel_law():
    found = analyze(poisson_queue((1, exponential(1.5)), discipline="lcfs"))
    pd.testing.assert_frame_equal(found.table, analyze(example(4, 1)).table)

    def tail(time):
        """Two arrivals in three wait, and for as long as a busy period."""
        root = 1.5**0.5
        return (
            2
            / 3
            * quad(lambda t: root / t * ive(1, 2 * root * t) * np.exp((2 * root - 2.5) * t), time, 2e3)[0]
        )

    assert found.waiting_distribution([0, 1, 30])["tail"].tolist() == approx(
        [2 / 3, tail(1), tail(30)], abs=1e-8
    )
    none, late = found.waiting_quantiles([0.3, 0.99])["time"]
    assert none == 0 and tail(late) == approx(0.01, abs=1e-8)


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs", "fcfs-lcfs", "lcfs-resume", "lcfs-repeat"])
def test_one_exponential_class_has_the_same_lengths_under_every_discipline(discipline):
    def lengths(discipline, **keys):
        model = marked_queue(
            [[0, 1], [2, 0]], {"a": [[3, 1], [0, 0.5]]}, {"a": exponential(4)}, discipline, **keys
        )
        return analyze(model).length_distribution(40, at="arrivals")["probability"].to_numpy()

    keys = {"threshold": 6} if discipline == "fcfs-lcfs" else {}
    assert lengths(discipline, **keys) == approx(lengths("lcfs-gpr"), rel=1e-10)


def test_phases_that_seldom_change_make_a_mixture_of_two_queues():
    for discipline, keys, squares in (("fcfs", {}, (40, 16)), ("lcfs", {}, (200, 32))):
        found = analyze(switching(1e-13, 0.8, discipline, **keys))
        for name, mean, square in zip("ab", (4, 2), squares, strict=True):
            assert found.value("waiting_mean", name) == approx(mean, rel=1e-9)
            assert found.value("waiting_variance", name) == approx(square - mean**2, rel=1e-9)


@pytest.mark.parametrize("busy", [1, 1.4])
def test_a_long_phase_at_or_over_capacity(busy):
    mixed, fcfs = (
        analyze(switching(1e-6, busy, "fcfs-lcfs", threshold=4)),
        analyze(switching(1e-6, busy, "fcfs")),
    )
    assert waiting_work(mixed, "ab") == approx(waiting_work(fcfs, "ab"), rel=1e-8)


def test_lost_digits_are_reported():
    with pytest.warns(StabilizeWarning, match="waiting times may be off"):
        analyze(switching(1e-12, 1.4, "lcfs"))


@pytest.mark.parametrize(("seed", "threshold"), [(1, 1), (2, 2), (3, 4), (4, np.inf)])
def test_agrees_with_the_simulator(seed, threshold):
    model = queue(*matrices(seed, 2 + seed % 2, 2, 0.6), threshold)
    run = stabilize.simulate(model, events=1_000_000, seed=seed, confidence=0.9999).table
    both = analyze(model).table.merge(run, "left", ["measure", "class"], suffixes=("", "_simulated"))
    assert both["value"].between(both["low"], both["high"]).all(), both.to_string()
    assert ((both["high"] - both["low"]) / both["value"]).median() < 0.15


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: example(2, 30), r"threshold: 30 would take about 1.7e10 states and 860 GB; .* 20 at most"),
        (lambda: example(2, 10**15), "threshold: .* would take about"),
        (lambda: example(4, 10**6), "allows 10,000 at most"),
        (
            lambda: poisson_queue((1, fixed(0.5)), discipline="fcfs-lcfs", threshold=2),
            "not phase-type.*simulate",
        ),
        (lambda: poisson_queue((1, exponential(2)), discipline="fcfs", buffer=3), "finite buffer.*simulate"),
        (
            lambda: poisson_queue((0.1, fixed(2)), discipline="lcfs", time="discrete"),
            "discrete time.*simulate",
        ),
        (lambda: marked_queue([[0]], {"aa": [[1]]}, {"a": exponential(3)}, "lcfs"), "batches.*simulate"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(StabilizeError, match=message):
        analyze(model())


def test_comparison_and_its_plot():
    model = poisson_queue((1, exponential(3)), (0, fixed(1)), (0.5, exponential(2)), discipline="fcfs")
    table = stabilize.compare_thresholds(model, np.array([3.0, 1.0]), quantile=0.9)
    assert table["threshold"].tolist() == [3] * 4 + [1] * 4
    lcfs = analyze(poisson_queue((1, exponential(3)), (0.5, exponential(2)), discipline="lcfs"))
    assert table["sojourn_variance"].iloc[-1] == approx(lcfs.value("sojourn_variance", "b"))
    assert table["waiting_quantile"].iloc[-1] == approx(lcfs.waiting_quantiles(0.9)["time"].item())
    assert table.query("`class` == 'b'")["waiting_quantile"].isna().all()

    ax = stabilize.plot_thresholds(table, ax=Figure().add_subplot())
    assert [text.get_text() for text in ax.get_legend().get_texts()][3:] == ["all classes", "a", "c"]
    assert ax.lines[1].get_xydata() == approx(
        np.column_stack([[1, 3], table["waiting_variance"][[4, 0]] ** 0.5])
    )
    with pytest.raises(StabilizeError, match="compare_thresholds"):
        stabilize.plot_thresholds(lcfs.table)


@pytest.mark.parametrize("thresholds", [[], [0], [1.5], "12", 3, [True], [1, 40], range(1, 10**12)], ids=repr)
def test_bad_thresholds(thresholds):
    with pytest.raises(StabilizeError, match="threshold"):
        stabilize.compare_thresholds(example(1, 1), thresholds)


def test_only_the_mixed_queue_has_thresholds():
    with pytest.raises(StabilizeError, match="discipline: only fcfs-lcfs"):
        stabilize.compare_thresholds(sample("mostly-short-jobs"), [1])
