"""f*(D0) for every service law, against closed forms and high-precision integration."""

import mpmath
import numpy as np
import pytest
import scipy.stats
from helpers import exponential, fixed, marked_queue
from mpmath import mp
from reference import generator

import stabilize
from stabilize.chains.repeat import attempts_of

ARRIVALS = {
    "defective": ([[0, 3, 0], [0, 0, 3], [0, 0, 0]], [[0, 0, 0], [0, 0, 0], [3, 0, 0]]),
    "stiff": ([[0, 1e6], [1e-3, 0]], [[1e3, 0], [0, 1e-4]]),
    "fast switching": ([[0, 1e9], [2e9, 0]], [[1, 0], [0, 0.3]]),
    "cyclic": ([[0, 20, 0], [0, 0, 20], [20, 0, 0]], np.diag([1, 0.1, 0.5])),
}
SAMPLES = np.random.default_rng(1).lognormal(size=100_000)


class Ramp(scipy.stats.rv_continuous):
    """A user's own law, known only by its density."""

    def _pdf(self, x):
        return 2 * x


def uniform(low, high):
    return lambda s: (mpmath.exp(-s * low) - mpmath.exp(-s * high)) / (s * (high - low))


# Each law with its Laplace transform.
LAWS = {
    "exponential": (exponential(2), lambda s: 2 / (2 + s)),
    "erlang": ({"type": "erlang", "stages": 5000, "mean": 2}, lambda s: (1 + s / 2500) ** -5000),
    "deterministic": (fixed(1.5), lambda s: mpmath.exp(-1.5 * s)),
    "uniform": ({"type": "uniform", "low": 0.5, "high": 2}, uniform(0.5, 2)),
    "infinite density": (
        {"type": "gamma", "shape": 0.05, "scale": 3},
        lambda s: (1 + 3 * s) ** -mp.mpf(0.05),
    ),
    "narrow gamma": (
        {"type": "gamma", "shape": 2**14, "scale": 2**-14},
        lambda s: (1 + s / 2**14) ** -(2**14),
    ),
    "weibull": (
        {"type": "weibull", "shape": 0.5, "scale": 1},
        lambda s: (
            mpmath.sqrt(mp.pi / s) / 2 * mpmath.exp(1 / (4 * s)) * mpmath.erfc(1 / (2 * mpmath.sqrt(s)))
        ),
    ),
    "no mean": (
        {"type": "pareto", "shape": 0.5, "scale": 0.25},
        lambda s: mpmath.sqrt(s / 4) * mpmath.gammainc(-0.5, s / 4) / 2,
    ),
    "mixture": (
        {"type": "mixture", "weights": [0.25, 0.75], "components": [fixed(1), exponential(3)]},
        lambda s: mpmath.exp(-s) / 4 + 2.25 / (3 + s),
    ),
    "levy": (scipy.stats.levy(scale=0.5), lambda s: mpmath.exp(-mpmath.sqrt(s))),
    "arcsine": (
        scipy.stats.beta(0.5, 0.5, loc=0.25),
        lambda s: mpmath.exp(-0.75 * s) * mpmath.besseli(0, s / 2),
    ),
    "triangular": (scipy.stats.triang(0.5, scale=3), lambda s: uniform(0, 1.5)(s) ** 2),
    "histogram": (
        scipy.stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=True),
        lambda s: (uniform(0, 1)(s) + 3 * uniform(2, 3)(s)) / 4,
    ),
    "density only": (Ramp(a=0, b=1)(), lambda s: 2 * (1 - mpmath.exp(-s) * (1 + s)) / s**2),
    "lattice": (scipy.stats.poisson(2, loc=1), lambda s: mpmath.exp(-s + 2 * mpmath.expm1(-s))),
}


def matrix_transform(transform, moves, D):
    """F and C through the eigenvalues, which many digits let us split if they coincide."""
    with mp.workdps(80):
        D0 = mp.matrix(generator(moves, [D]).tolist())
        D0 -= mp.diag([mp.mpf(10) ** -25 * i for i in range(len(D))])
        values, V = mpmath.eig(D0)
        F = V * mp.diag([transform(-value) for value in values]) * V**-1
        return [np.array(M.tolist(), complex).real for M in (F, (mp.eye(len(D)) - F) * (-D0) ** -1)]


def computed(service, moves, D):
    found = attempts_of(marked_queue(moves, {"a": D}, {"a": service}))
    return found.F[0, 0], found.C[0, 0], found.error[0]


@pytest.mark.parametrize("arrivals", ARRIVALS)
@pytest.mark.parametrize("law", LAWS)
def test_every_entry_is_within_its_stated_error(law, arrivals):
    service, transform = LAWS[law]
    F, C, error = computed(service, *ARRIVALS[arrivals])
    assert error < 1e-9
    for found, expected in zip((F, C), matrix_transform(transform, *ARRIVALS[arrivals]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=error, atol=1e-24)


@pytest.mark.parametrize(("sigma", "rate"), [(0.01, 25), (1, 1), (5, 1e-6)])
def test_lognormal(sigma, rate):
    expected = mpmath.quad(
        lambda z: 1e12 * mpmath.exp(-rate * mpmath.exp(0.1 + sigma * z)) * mpmath.npdf(z),
        np.arange(-12, 12.1, 0.5),
    )
    F, _, _ = computed({"type": "lognormal", "mu": 0.1, "sigma": sigma}, [[0]], [[rate]])
    assert F[0, 0] * 1e12 == pytest.approx(float(expected), rel=1e-11)


def test_a_hundred_thousand_samples():
    F, _, error = computed({"type": "empirical", "samples": SAMPLES}, *ARRIVALS["defective"])
    first_row = [np.mean(np.exp(-3 * SAMPLES) * (3 * SAMPLES) ** n) / max(n, 1) for n in range(3)]
    np.testing.assert_allclose(F[0], first_row, rtol=1e-12)
    assert error < 1e-9


def test_infinite_load_can_be_stable():
    result = stabilize.classify(marked_queue([[0]], {"a": [[0.3]]}, {"a": LAWS["no mean"][0]}))
    chance = float(LAWS["no mean"][1](0.3))
    assert (result.verdict, result.load) == ("stable", np.inf)
    assert result.pseudo_load == pytest.approx((1 - chance) / chance, rel=1e-11)


@pytest.mark.parametrize(
    ("service", "pmf"),
    [
        ({"type": "geometric", "p": 0.3}, scipy.stats.geom(0.3).pmf),
        (scipy.stats.geom(0.3), scipy.stats.geom(0.3).pmf),
        (scipy.stats.zipf(1.5), scipy.stats.zipf(1.5).pmf),
        (scipy.stats.rv_discrete(values=([2, 5], [0.5, 0.5])), lambda n: 0.5 * (n in (2, 5))),
        ({"type": "pmf", "probabilities": [0.5, 0, 0.5]}, lambda n: 0.5 * (n in (1, 3))),
        ({"type": "empirical", "samples": [7, 1, 7, 7]}, lambda n: {1: 0.25, 7: 0.75}.get(n, 0)),
        ({"type": "phase-type", "alpha": [1, 0], "T": [[0.5, 0.5], [0, 0.5]]}, lambda n: (n - 1) / 2**n),
    ],
)
def test_slotted_laws_against_their_series(service, pmf):
    D0, D = np.array([[0.4, 0.15], [0.3, 0.3]]), [[0.15, 0.3], [0.4, 0]]
    found = attempts_of(marked_queue(D0, {"a": D}, {"a": service}, time="discrete"))
    mass = np.array([pmf(n) for n in range(1, 100)])
    powers = np.array([np.linalg.matrix_power(D0, n) for n in range(99)])
    np.testing.assert_allclose(found.F[0, 0], np.tensordot(mass, powers, 1), rtol=1e-12)
    np.testing.assert_allclose(found.C[0, 0], np.tensordot(1 - mass.cumsum(), powers, 1), rtol=1e-12)


@pytest.mark.parametrize(
    ("law", "rate", "generating"),
    [
        (scipy.stats.geom(1e-5), 1e-6, lambda z: 1e-5 * z / (1 - z + 1e-5 * z)),
        (scipy.stats.zipf(2.5), 1e-5, lambda z: mpmath.polylog(2.5, z).real / mpmath.zeta(2.5)),
        (scipy.stats.randint(1, 10**6 + 1), 1e-7, lambda z: z * (1 - z**10**6) / (1 - z) / 10**6),
    ],
)
def test_slotted_laws_that_reach_far(law, rate, generating):
    found = attempts_of(marked_queue(1 - rate, {"a": rate}, {"a": law}, time="discrete"))
    with mp.workdps(30):
        z = 1 - mp.mpf(rate)
        F = generating(z) / z
        assert (found.F.item(), found.C.item()) == pytest.approx((float(F), float((1 - F) / rate)), rel=1e-9)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (scipy.stats.invweibull(0.4), np.inf),
        (scipy.stats.gengamma(0.5, -0.5), np.inf),
        (scipy.stats.invweibull(2), np.sqrt(np.pi)),
        (scipy.stats.pareto(1.001), 1001),
        (scipy.stats.lognorm(10), np.exp(50)),
    ],
)
def test_a_mean_that_diverges_is_infinite_whatever_scipy_says(law, mean):
    assert stabilize.classify(marked_queue(0, {"a": 1}, {"a": law}, "fcfs")).load == pytest.approx(mean)


@pytest.mark.parametrize("shape", [1e-3, 1e-12])
@pytest.mark.parametrize("family", ["gamma", "gengamma"])
def test_a_law_with_nearly_all_its_mass_at_next_to_nothing(family, shape):
    """The rare long services are the whole of the mean."""
    law = scipy.stats.gamma(shape) if family == "gamma" else scipy.stats.gengamma(shape, 1)
    _, C, _ = computed(law, [[0]], [[3.0]])
    assert C.item() == pytest.approx(-np.expm1(-shape * np.log(4)) / 3, rel=1e-9, abs=0)
