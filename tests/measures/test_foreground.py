"""Foreground-background queues against closed forms, identities and the simulator."""

from functools import cache
from math import exp, factorial

import numpy as np
import pytest
import scipy.stats
from helpers import MODELS, exponential, fixed, poisson_queue, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import stabilize
from stabilize import ModelError, StabilizeError, StabilizeWarning
from stabilize.disciplines import DISCIPLINES
from stabilize.numerics.inversion import invert

FB = "foreground-background"
TWO_PHASES = {"a": [[3, 1], [0, 1]], "b": [[0, 0], [2, 0]]}


def marked(services, indices, batches=TWO_PHASES, moves=None, discipline=FB, **keys):
    arrivals = {"batches": [{"classes": list(word), "D": D} for word, D in batches.items()]}
    if moves is not None:
        arrivals["D0"] = (moves - np.diag(np.sum([moves, *batches.values()], axis=(0, 2)))).tolist()
    classes = {
        name: {"service": service} | ({"priority_index": index} if index else {})
        for name, service, index in zip("abc", services, indices, strict=False)
    }
    return stabilize.from_dict({"discipline": discipline, "arrivals": arrivals, "classes": classes, **keys})


def alone(rate, service):
    return stabilize.analyze(poisson_queue((rate, service), discipline=FB))


def pareto(shape, mean):
    return {"type": "pareto", "shape": shape, "scale": mean * (shape - 1) / shape}


@cache
def example():
    return stabilize.analyze(sample(FB))


def moments(analysis, name=None):
    return analysis.value("sojourn_mean", name), analysis.value("sojourn_variance", name)


def schrage(rate, x, m1, m2, m3):
    """The M/G/1 mean and variance at length x, from the moments of min(S, x)."""
    spare = 1 - rate * m1
    variance = rate * (x * m2 + m3 / 3) / spare**3 + 0.75 * (rate * m2) ** 2 / spare**4
    return x / spare + rate * m2 / (2 * spare**2), variance


def schrage_overall(rate, law, top):
    def slopes(u, y):
        x = np.exp(u)
        mean, variance = schrage(rate, x, *y[:3])
        tail, mass = law.sf(x), x * law.pdf(x)
        return [x * tail, 2 * x**2 * tail, 3 * x**3 * tail, mean * mass, (variance + mean**2) * mass]

    x = max(law.support()[0], 1e-12)
    y = solve_ivp(slopes, np.log([x, top]), [x, x**2, x**3, 0, 0], "DOP853", rtol=1e-10, atol=1e-14).y[:, -1]
    return y[3], y[4] - y[3] ** 2


def test_reference_values():
    """Those with a standard error come from long simulations by other code."""
    erlang = {"type": "erlang", "stages": 2, "mean": 1}
    assert alone(0.8, erlang).value("sojourn_mean") == pytest.approx(5.542411, abs=5e-7)
    level = stabilize.analyze(sample(FB, weight=1))
    joint = example().joint_distribution(2).set_index(["a", "b"])["probability"]
    found = [
        *moments(example(), "a"),
        *moments(example(), "b"),
        moments(level, "a")[0],
        moments(level, "b")[0],
    ]
    found += [joint[1, 0], joint[0, 1], joint[1, 1]]
    simulated = [0.4062, 0.3709, 1.1499, 2.502, 0.5275, 0.9191, 0.13392, 0.08809, 0.06899]
    errors = [0.0002, 0.0008, 0.0009, 0.008, 0.0003, 0.0006, 5e-5, 5e-5, 5e-5]
    assert_allclose((np.array(found) - simulated) / errors, 0, atol=2)


@pytest.mark.parametrize(
    ("law", "load", "top"),
    [
        (scipy.stats.gamma(0.1), 0.8, 100),
        (scipy.stats.weibull_min(0.3), 0.9, 1e7),
        (scipy.stats.lognorm(2), 0.7, 1e12),
        (scipy.stats.uniform(1, 1), 0.999, 2),
        (scipy.stats.pareto(2.2), 0.8, 1e60),
    ],
)
def test_poisson_arrivals_give_the_classic_formulas(law, load, top):
    rate = load / law.mean()
    assert_allclose(moments(alone(rate, law)), schrage_overall(rate, law, top), rtol=1e-7)


def test_an_infinite_variance_of_service_leaves_the_mean_finite():
    law = scipy.stats.pareto(1.2)
    mean, variance = moments(alone(0.1, law))
    assert mean == pytest.approx(schrage_overall(0.1, law, 1e60)[0], rel=1e-7)
    assert variance == np.inf


@pytest.mark.parametrize("count", [1, 5, 2000])
def test_jobs_of_equal_length_leave_together(count):
    samples = np.random.default_rng(count).gamma(2, 0.5, count).round(3) + 0.001
    rate, cut = 0.7 / samples.mean(), np.minimum.outer(samples, samples)
    means, variances = schrage(rate, samples, *((cut**n).mean(axis=1) for n in (1, 2, 3)))
    analysis = alone(rate, {"type": "empirical", "samples": samples.tolist()})
    assert_allclose(moments(analysis), [means.mean(), variances.mean() + means.var()], rtol=1e-6)


def test_indices_decide_how_much_of_each_class_is_ahead():
    classes = {
        "a": {"rate": 0.4, "service": exponential(1), "priority_index": "x^2"},
        "b": {"rate": 0.6, "service": exponential(2), "priority_index": "3 * x"},
    }
    analysis = stabilize.analyze(stabilize.from_dict({"discipline": FB, "classes": classes}))
    x = np.array([5, 1e-3, 0.7, 1e9])
    cut = [
        0.4 * factorial(n) * scipy.stats.gamma.cdf(x, n)
        + 0.6 * factorial(n) / 2**n * scipy.stats.gamma.cdf(2 * x**2 / 3, n)
        for n in (1, 2, 3)
    ]
    table = analysis.sojourn_by_length(x, "a")
    assert_allclose(table[["sojourn_mean", "sojourn_variance"]].T, schrage(1, x, *cut), rtol=1e-8)


def test_a_class_with_a_bounded_index_can_stay_ahead_for_ever():
    """Long jobs of b wait for all of a, whose work has a finite mean and an infinite variance."""
    classes = {
        "a": {"rate": 0.3, "service": pareto(2.5, 1), "priority_index": "x / (1 + x)"},
        "b": {"rate": 0.2, "service": fixed(2)},
    }
    analysis = stabilize.analyze(stabilize.from_dict({"discipline": FB, "classes": classes}))
    mean, variance = moments(analysis, "b")
    assert mean == pytest.approx(schrage(1, 2, 0.7, 0.3 * 1.8 + 0.2 * 4, 0)[0], rel=1e-8)
    assert variance == np.inf


ARRIVALS = {
    "bursts": ({"a": [[2.0, 0.3], [0.1, 0.2]]}, None),
    "defective": ({"a": [[0, 0, 0], [0, 0, 0], [3, 0, 0]]}, np.diag([3.0, 3.0], 1)),
    "batches": ({"a": [[1.0, 0.3], [0, 0.1]], "aa": [[0, 0], [0.4, 0]]}, None),
}


@pytest.mark.parametrize("kind", ARRIVALS)
def test_one_exponential_class_has_the_same_length_under_every_discipline(kind):
    def analyzed(discipline):
        keys = {"threshold": 3} if discipline == "fcfs-lcfs" else {}
        return stabilize.analyze(marked([exponential(2)], [""], *ARRIVALS[kind], discipline, **keys))

    ours = analyzed(FB)
    for other in map(analyzed, ["lcfs-resume"] if kind == "batches" else set(DISCIPLINES) - {FB, "priority"}):
        for measure in ("mean_in_system", "mean_in_queue", "mean_busy_period", "mean_idle_period"):
            assert ours.value(measure) == pytest.approx(other.value(measure), rel=1e-7)
        for at in ("any", "arrivals"):
            assert_allclose(*(a.length_distribution(8, at=at) for a in (ours, other)), atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    "model",
    [
        marked([pareto(1.4, 1 / 6), fixed(0.1)], ["x", "3 * x"]),
        marked(
            [fixed(0.1), {"type": "empirical", "samples": np.geomspace(0.01, 1, 2000).tolist()}], ["x", "x"]
        ),
    ],
    ids=["heavy tail", "atoms"],
)
def test_the_numbers_in_the_system_obey_littles_law(model):
    """The counts and the sojourn times come from different equations."""
    analysis = stabilize.analyze(model)
    lengths = analysis.length_distribution(32)
    assert lengths["probability"].sum() == pytest.approx(1, abs=3e-7)
    assert lengths["probability"][0] == pytest.approx(1 - model.load()[0], abs=1e-7)
    mean = lengths["in_system"] @ lengths["probability"]
    assert mean == pytest.approx(analysis.value("mean_in_system"), rel=2e-6)


def test_the_joint_distribution_has_the_means_of_each_class():
    analysis = stabilize.analyze(marked([exponential(12), fixed(0.1)], ["x", "sqrt(x) / 4"]))
    joint = analysis.joint_distribution(18)
    for name in "ab":
        assert joint[name] @ joint["probability"] == pytest.approx(
            analysis.value("mean_in_system", name), 2e-6
        )
    short = analysis.joint_distribution(1)
    assert short.attrs["beyond"] == pytest.approx(joint.query("a + b > 1")["probability"].sum(), abs=1e-6)


def test_fixed_lengths_give_the_borel_jumps_exactly():
    """With an empty start, n jobs in a busy period take n lengths, and fill the stretch before evenly."""
    analysis, load = alone(0.7, fixed(1)), 0.7
    jumps = [(1 - load) * exp(-load * n) * (load * n) ** (n - 1) / factorial(n) for n in (1, 2, 3)]
    cdf = analysis.sojourn_distribution([0.99, 1, 1.5, 2, 3 - 1e-9, 3])["cdf"].to_numpy()
    rise = load * jumps[0]
    assert_allclose(cdf[:4], [0, jumps[0], jumps[0] + rise / 2, jumps[0] + rise + jumps[1]], atol=1e-6)
    assert cdf[5] - cdf[4] == pytest.approx(jumps[2], abs=1e-6)
    times = analysis.sojourn_quantiles([0.1, jumps[0] + rise / 4, cdf[5] - 0.01])["time"]
    assert_allclose(times, [1, 1.25, 3], rtol=1e-5)
    assert times[2] == 3


def test_the_distribution_agrees_with_a_plain_inversion_of_the_transform():
    """A kink in one law, close to 0, makes the part that is taken out before inversion a rough one."""
    classes = {"a": {"rate": 3, "service": pareto(3, 0.05)}, "b": {"rate": 1, "service": exponential(4)}}
    analysis = stabilize.analyze(stabilize.from_dict({"discipline": FB, "classes": classes}))
    times = np.array([2.0])
    tail, _ = invert(lambda s: (1 - analysis.sojourn_transform(s, "b")) / s, times, noise=1e-12, most=32)
    assert_allclose(analysis.sojourn_distribution(times, "b")["tail"], tail, atol=2e-7)


def test_the_transform_has_the_moments_and_no_seam():
    mean, variance = moments(example(), "b")
    s = 1e-4j
    expected = 1 - s * mean + s**2 * (variance + mean**2) / 2
    assert example().sojourn_transform(s, "b") == pytest.approx(expected, abs=1e-10)
    # The work that a job finds is computed in one way on each side of this line.
    sides = example().sojourn_transform([2 + 1.9999999999j, 2 + 2.0000000001j], "a", length=0.3)
    assert sides[0] == pytest.approx(sides[1], abs=1e-9)
    assert alone(0.5, exponential(1)).sojourn_distribution([1e9])["tail"][0] < 1e-7


def test_the_distribution_given_a_length_has_its_mean():
    times = np.linspace(0, 8, 4001)
    tail = example().sojourn_distribution(0.001 + times[:-1], "a", length=0.06)["tail"]
    mean = example().sojourn_by_length([0.06], "a")["sojourn_mean"][0]
    assert tail.sum() * 0.002 == pytest.approx(mean, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_models_agree_with_the_simulator(seed):
    random = np.random.default_rng(seed)
    m = 1 + seed
    batches = {word: random.random((m, m)) / m for word in ("a", "b", "ba")}
    batches = {word: D.tolist() for word, D in batches.items()}
    low, high = random.uniform(0.15, 0.3, 2)
    laws = [
        {"type": "gamma", "shape": 0.5, "scale": 2 * low},
        {"type": "mixture", "weights": [0.5, 0.5], "components": [fixed(high), exponential(1 / low)]},
        {"type": "phase-type", "alpha": [0.6, 0.4], "T": [[-2 / low, 1 / low], [0.5 / low, -1 / low]]},
        {"type": "uniform", "low": 0, "high": 2 * high},
    ]
    indices = ["x", f"{random.uniform(1.5, 4)} * x", "x^2 + x / 4", "log1p(5 * x)"]
    model = marked(laws[seed : seed + 2], indices[seed : seed + 2], batches, random.random((m, m)))
    exact, run = (
        stabilize.analyze(model),
        stabilize.simulate(model, events=200_000, seed=seed, confidence=0.9999),
    )
    both = exact.table.merge(run.table, on=["measure", "class"])
    assert len(both) == len(exact.table)
    assert both.query("not low <= value_x <= high").empty
    if seed < 2:
        joint = [result.joint_distribution(2, arriving="b") for result in (exact, run)]
        both = joint[0].merge(joint[1], on=["a", "b"])
        assert len(both) == 6 and both.query("not low <= probability_x <= high").empty
    if seed == 0:
        tails = [result.sojourn_distribution([1.5, 1.7], "a") for result in (exact, run)]
        assert tails[0]["tail"].between(tails[1]["low"], tails[1]["high"]).all()


@settings(max_examples=6)
@given(st.floats(-9, 9), st.floats(0.01, 0.99), st.floats(0.2, 5))
def test_exponential_classes_share_a_fixed_total_in_any_unit(digits, load, weight):
    """With equal exponential services no order changes the total, which is that of M/M/1."""
    rate = 10**digits
    classes = {
        "a": {"rate": rate * load / 4, "service": exponential(rate), "priority_index": f"{weight} * x"},
        "b": {"rate": rate * load * 3 / 4, "service": exponential(rate)},
        "c": {"rate": 0, "service": fixed(1)},
    }
    analysis = stabilize.analyze(stabilize.from_dict({"discipline": FB, "classes": classes}))
    assert analysis.value("mean_in_system") == pytest.approx(load / (1 - load), rel=1e-7)
    assert analysis.value("idle_probability") == pytest.approx(1 - load, rel=1e-12)


@pytest.mark.parametrize("index", ["min(x, 5)", "x + 1", "x * (1 - x / 5000)", "-x"])
def test_an_index_must_start_at_zero_and_increase_wherever_jobs_go(index):
    with pytest.raises(
        ModelError, match=r"classes\.a\.priority_index: .*(must start at 0|does not increase)"
    ):
        stabilize.analyze(marked([pareto(3, 0.1), fixed(0.1)], [index, "x"]))


def test_an_index_is_checked_as_far_as_the_lengths_asked_for():
    analysis = stabilize.analyze(marked([fixed(0.1), fixed(0.1)], ["min(x, 5)", "x"]))
    with pytest.raises(ModelError, match="does not increase near x = 5"):
        analysis.sojourn_by_length([9], "a")


def test_indices_may_level_off_in_floating_point_unless_two_do_so_together():
    services = [exponential(6), exponential(4)]
    plain, squashed = (stabilize.analyze(marked(services, [index] * 2)) for index in ("x", "tanh(5 * x)"))
    assert_allclose(moments(plain, "b"), moments(squashed, "b"), rtol=1e-12)
    with pytest.raises(ModelError, match="in floating point"):
        stabilize.analyze(marked(services, ["tanh(10 * x)", "tanh(7 * x)"]))


def test_a_missed_tolerance_is_reported():
    with pytest.warns(StabilizeWarning, match="a mean sojourn time may be off"):
        alone(0.5, pareto(1.01, 1))
    spiky = {
        "type": "mixture",
        "weights": [0.5, 0.5],
        "components": [fixed(1), scipy.stats.beta(0.2, 1, 0, 0.05)],
    }
    with pytest.warns(StabilizeWarning, match="at time 2 may be off"):
        alone(0.5, spiky).sojourn_distribution([2], length=1)


@pytest.mark.parametrize(
    ("service", "keys"),
    [(fixed(1), {"buffer": 3}), (fixed(1), {"time": "discrete"}), (scipy.stats.zipf(3.5), {})],
)
def test_what_has_no_method_points_to_the_simulator(service, keys):
    with pytest.raises(StabilizeError, match="simulate"):
        stabilize.analyze(poisson_queue((0.2, service), discipline=FB, **keys))


def test_what_the_simulator_lacks_too_is_not_sent_there():
    with pytest.raises(StabilizeError, match=r"use the joint distribution of the classes$"):
        example().string_probability(["a"])


def test_a_plot_ends_with_the_jobs_if_their_index_does():
    classes = {
        "a": {"rate": 0.2, "service": fixed(1), "priority_index": "min(x, 15)"},
        "b": {"rate": 0.2, "service": fixed(1)},
    }
    analysis = stabilize.analyze(stabilize.from_dict({"discipline": FB, "classes": classes}))
    ax = stabilize.plot_slowdown(analysis, ax=Figure().add_subplot())
    assert_allclose([max(line.get_xdata()) for line in ax.lines[:2]], [1, 100])


def test_requests_that_are_too_large_are_refused_at_once():
    with pytest.raises(StabilizeError, match="at most"):
        example().joint_distribution(1000)
    with pytest.raises(StabilizeError, match="within a factor"):
        example().sojourn_by_length([1e300])
    with pytest.raises(StabilizeError, match="oscillates"):
        example().sojourn_transform(1e12j)


def test_the_plot_shows_the_slowdowns(cli, tmp_path):
    ax = stabilize.plot_slowdown(example(), [1, 0.1], ax=Figure().add_subplot())
    slowdowns = example().sojourn_by_length([0.1, 1])["slowdown"]
    assert_allclose([line.get_ydata() for line in ax.lines], [slowdowns[:2], slowdowns[2:], [3, 3]])
    assert cli("analyze", MODELS / f"{FB}.toml", "--plot", tmp_path / "slowdown.svg").status == 0
    assert (tmp_path / "slowdown.svg").stat().st_size > 0
    with pytest.raises(StabilizeError, match="what analyze gives"):
        stabilize.plot_slowdown(sample(FB))
