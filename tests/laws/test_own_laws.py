"""Users' own laws, histograms, lattices and scipy's new style: right within their bound, or refused."""

import math
import pickle

import numpy as np
import pytest
import scipy.stats as stats
from helpers import exponential, marked_queue
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import zeta

import stabilize
from stabilize.simulation.draws import sampler

INF = np.inf


def method(formula):
    return lambda self, x: formula(x)


def own(a=0, b=INF, name="own", **formulas):
    methods = {f"_{key}": method(f) for key, f in formulas.items()}
    base = stats.rv_discrete if "pmf" in formulas else stats.rv_continuous
    return type("Own", (base,), methods)(a=a, b=b, name=name)()


def mixed(share, far, *methods):
    """Mostly exponential."""
    near = stats.expon()
    return own(
        **{m: lambda x, m=m: (1 - share) * getattr(near, m)(x) + share * getattr(far, m)(x) for m in methods}
    )


def queue(service, rate=1, discipline="fcfs", **more):
    return stabilize.from_dict(
        {"discipline": discipline, "classes": {"a": {"rate": rate, "service": service}}, **more}
    )


def new(family, **shapes):
    return stats.make_distribution(family)(**shapes)


# Each with its first moments, and the decay rate that can be known.
LAWS = {
    "density only": (own(pdf=lambda x: np.exp(-x)), [1, 2, 6], np.nan),
    "logarithm only": (own(logpdf=lambda x: -x), [1, 2, 6], np.nan),
    "cdf only": (own(cdf=lambda x: 1 - np.exp(-1e8 * x)), [1e-8, 2e-16, 6e-24], np.nan),
    "cdf only, heavy": (own(cdf=lambda x: 1 - (1 + x) ** -1.5), [2, INF, INF], 0),
    "a borrowed name": (own(name="pareto", pdf=lambda x: np.exp(-x)), [1, 2, 6], np.nan),
    "two speeds": (mixed(1e-4, stats.expon(scale=2e4), "pdf", "cdf"), [2.9999, 80001.9998], np.nan),
    "a far needle": (mixed(1e-12, stats.norm(1e12, 1e7), "pdf", "cdf"), [2 - 1e-12], np.nan),
    "a far peak": (mixed(1e-12, stats.norm(1e12, 1e8), "pdf"), [2 - 1e-12], np.nan),
    "a faint heavy tail": (mixed(1e-30, stats.lomax(0.9), "pdf"), [INF], 0),
    "barely a mean": (own(pdf=lambda x: 1.001 * (1 + x) ** -2.001), [1000, INF, INF], 0),
    "barely none": (own(pdf=lambda x: (1 + x) ** -2.0, cdf=lambda x: x / (1 + x)), [INF], 0),
    "a power that ends": (own(1, pdf=lambda x: (x < 1e8) * x**-1.5 / 1.9998), [1e4], np.nan),
    "a box": (own(pdf=lambda x: ((x > 2) & (x < 2.7)) / 0.7), [2.35, 5.53 + 0.1 / 3], np.nan),
    "narrow": (own(pdf=stats.norm(1000).pdf), [1000, 1000001], np.nan),
    "cancelling near 0": (own(pdf=lambda x: 2 * (np.exp(-x) - np.exp(-2 * x))), [1.5, 3.5, 11.25], np.nan),
    "histogram": (stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=True)(1, 2), [5, 85 / 3, 169], INF),
    "geometric": (own(1, pmf=lambda k: 1e-6 * (1 - 1e-6) ** (k - 1)), [1e6, 2e12 - 1e6], np.nan),
    "zeta": (own(1, pmf=lambda k: k**-2.1 / zeta(2.1)), [zeta(1.1) / zeta(2.1), INF], 0),
    "harmonic": (own(1, pmf=lambda k: 1 / k / (k + 1)), [INF], 0),
    "a spike": (own(1, pmf=lambda k: 0.999 * 0.5**k + 0.001 * (k == 5000)), [6.998], np.nan),
    "scipy's geometric": (stats.geom(1e-9), [1e9], -np.log1p(-1e-9)),
    "below 0 by rounding": (stats.truncnorm(-0.7 / 0.3, 0.7 / 0.3, 0.7, 0.3), [0.7], INF),
    "new uniform": (stats.Uniform(a=1, b=3), [2, 13 / 3, 10], INF),
    "new reflected": (3 - stats.Uniform(a=0, b=1), [2.5, 19 / 3], INF),
    "new shifted": (2 * new(stats.gamma, a=0.1) + 1, [1.2, 1.84], 0.5),
    "new truncated": (stats.truncate(2 * stats.Normal(), lb=0), [math.sqrt(8 / math.pi), 4], INF),
    "new truncated tail": (stats.truncate(2 * new(stats.expon), lb=1), [3, 13, 79], 0.5),
    "new folded": (abs(stats.Normal(mu=-30, sigma=2)), [30, 904], INF),
    "new lognormal": (stats.exp(stats.Normal(mu=1, sigma=0.5)), np.exp([1.125, 2.5]), 0),
    "new squared": (stats.Normal() ** 2, [1, 3, 15], np.nan),
    "new reciprocal": (1 / stats.Uniform(a=0, b=1), [INF], 0),
    "new mixture": (
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=4, b=6)], weights=[0.25, 0.75]),
        [3.875, 229 / 12],
        INF,
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_moments_and_tails(name):
    service, expected, decay = LAWS[name]
    law = queue(service).services[0]
    series, error = law.moments()
    assert law.mean[0] == pytest.approx(expected[0], rel=np.max(law.mean_error()) + 1e-15, abs=0)
    assert (series * [1, 1, 2, 6])[1 : len(expected) + 1] == pytest.approx(expected, rel=error + 1e-15, abs=0)
    assert np.max(law.mean_error()) < (1e-6 if "cdf only" in name else 1e-9)
    np.testing.assert_equal(law.decay_rate()[0], decay)


@pytest.mark.parametrize("name", ["density only", "geometric", "a spike", *(n for n in LAWS if "new" in n)])
def test_the_simulator_draws_from_the_same_law(name):
    law = queue(own(1, pmf=stats.geom(1e-3).pmf) if name == "geometric" else LAWS[name][0]).services[0]
    rate = np.array([[1 / min(law.mean[0], 1e3)]])
    chances = np.exp(-rate[0] * sampler(law, False, np.random.default_rng(1))(10_000))
    expected = law.attempt(-rate[None], rate, False).F.item()
    assert chances.mean() == pytest.approx(expected, abs=4 * chances.std() / 100)


@pytest.mark.parametrize(
    ("service", "words"),
    [
        (own(pdf=lambda x: 2 * np.exp(-x)), "adds up to 2"),
        (own(1, pmf=lambda k: 0.999 * 0.5**k + 0.001 * (k == 5_000_001)), "adds up to 0.999"),
        (own(pdf=lambda x: np.exp(-x), cdf=lambda x: 1 - np.exp(-1.0001 * x)), "cannot be bounded"),
        (own(1, pdf=lambda x: np.log(x) / x**2), "does not show whether its mean is finite"),
        (own(b=1, pdf=lambda x: 4 * x - 1), "negative"),
        (own(pdf=lambda x: math.exp(-x)), "TypeError.* takes arrays"),
        (stats.lognorm(40), "finite but too large"),
        (stats.gamma(-1), "service: scipy does not allow"),
        (stats.Normal(), "service: the distribution starts at -inf"),
        (stats.Uniform(a=[0, 1], b=2), "array parameters"),
        (stats.Mixture, "call it"),
    ],
)
def test_refusals(service, words):
    with pytest.raises(stabilize.ModelError, match=words):
        queue(service)


def test_a_worker_is_sent_the_same_normal_law():
    model = queue(stats.truncate(stats.Normal(mu=1, sigma=2), lb=0))
    ((_, density),) = pickle.loads(pickle.dumps(model)).services[0].densities()
    assert density.pdf(2.0) == pytest.approx(stats.truncnorm(-0.5, INF, 1, 2).pdf(2), rel=1e-12)


def test_the_bound_on_the_mean_reaches_the_verdict():
    law = LAWS["cdf only, heavy"][0]
    verdicts = [stabilize.classify(queue(law, load / 2)).verdict for load in (1 - 1e-5, 1 + 1e-9, 1 + 1e-5)]
    assert verdicts == ["stable", "critical", "unstable"]


def test_a_moment_that_cannot_be_told_stops_the_measures_but_not_the_verdict():
    model = queue(own(1, pdf=lambda x: 4 * np.log(x) / x**3), 0.1)
    assert stabilize.classify(model).load == pytest.approx(0.4, rel=1e-10)
    with pytest.raises(stabilize.StabilizeError, match=r"classes.a.service: .* neither bounded nor"):
        stabilize.analyze(model)


def test_a_slotted_queue_that_scipys_mean_called_stable():
    result = stabilize.classify(queue(own(1, pmf=lambda k: 1e-3 * 0.999 ** (k - 1)), 1.2e-3, time="discrete"))
    assert (result.verdict, result.load) == ("unstable", pytest.approx(1.2, rel=1e-11))


@pytest.mark.parametrize(("shape", "measure"), [(1.9, "waiting_mean"), (2.5, "waiting_variance")])
def test_a_diverging_moment_makes_the_wait_infinite(shape, measure):
    assert stabilize.analyze(queue(stats.invweibull(shape), 0.4)).value(measure) == INF


def test_zipf_waits_as_pollaczek_and_khinchine_say():
    rate = 0.7 * zeta(3.05) / zeta(2.05)
    model = marked_queue([[0, rate], [2 * rate, 0]], {"a": rate * np.eye(2)}, {"a": stats.zipf(3.05)}, "fcfs")
    expected = rate * zeta(1.05) / zeta(3.05) / 0.6
    assert stabilize.analyze(model).value("waiting_mean") == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("as_formulas", [False, True])
def test_mass_beyond_a_gap(as_formulas):
    """Only the rare short services ever end."""
    law = stats.rv_histogram(([1e-10, 0, 1 - 1e-10], [0, 0.01, 100, 101]), density=False)
    law = own(b=101, pdf=law.pdf, cdf=law.cdf) if as_formulas else law
    model = marked_queue(0, {"a": 1e-11, "b": 1}, {"a": law, "b": exponential(2)})
    assert stabilize.classify(model).pseudo_load == pytest.approx(0.5 + 1e-3 / -np.expm1(-0.01), rel=1e-9)


def normal_transform(rate, mu, low, high):
    """∫ exp(-rate·x) φ(x - mu) dx from low to high."""
    return np.exp(rate**2 / 2 - rate * mu) * (
        stats.norm.sf(low - mu + rate) - stats.norm.sf(high - mu + rate)
    )


@pytest.mark.parametrize("rate", [0.06, 10])
@pytest.mark.parametrize(
    ("service", "transform"),
    [
        (
            stats.truncnorm(-3, 3, loc=5),
            lambda q: normal_transform(q, 5, 2, 8) / normal_transform(0, 5, 2, 8),
        ),
        (stats.foldnorm(2), lambda q: normal_transform(q, 2, 0, INF) + normal_transform(q, -2, 0, INF)),
        (LAWS["cancelling near 0"][0], lambda q: 2 / (1 + q) / (2 + q)),
        (own(cdf=lambda x: 1 - np.exp(-x)), lambda q: 1 / (1 + q)),
    ],
)
def test_attempts_are_within_their_stated_error(service, transform, rate):
    F, _, error = (
        queue(service).services[0].attempt(np.array([[[-rate]]], float), np.array([[rate]], float), False)
    )
    assert error[0] < 1e-8
    assert F.item() == pytest.approx(transform(rate), rel=error[0], abs=0)


@pytest.mark.slow
def test_a_law_with_no_formula_for_its_tail_has_a_waiting_time():
    found = stabilize.analyze(queue(LAWS["density only"][0], 0.5)).waiting_distribution([1, 10])["tail"]
    np.testing.assert_allclose(found, np.exp([-0.5, -5]) / 2, atol=1e-8)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-6, 6), st.sampled_from([0, 1e-20, 1e-8, 1])), min_size=1, max_size=8))
def test_histograms_with_any_gaps(bins):
    edges = np.cumsum([0, 1, *(10.0**width for width, _ in bins)])
    masses = np.array([1, *(mass for _, mass in bins)])
    law = queue(stats.rv_histogram((masses, edges), density=False)).services[0]
    left, right = edges[:-1], edges[1:]
    expected = np.array([left + right, (left**2 + left * right + right**2) / 3]) @ masses / masses.sum() / 2
    series, error = law.moments()
    assert series[1:3] == pytest.approx(expected, rel=error)
    assert error < 1e-9
    np.testing.assert_array_equal(law.densities()[0][1].breaks, edges)


def test_a_size_that_is_kept_is_never_averaged_over_a_lattice_cut_short():
    """E exp(0.692 S) is 871, mostly from values whose chance is below 1e-30. The effective load is 1.26."""
    high = {"rate": 0.692, "priority": 1, "service": exponential(692)}
    low = {"rate": 1e-3, "priority": 2, "on_preemption": "repeat-identical", "service": stats.geom(0.5)}
    model = stabilize.from_dict({"discipline": "priority", "classes": {"high": high, "low": low}})
    result = stabilize.classify(model)
    assert result.verdict == "error"
    assert "could not be found accurately" in result.error
