"""`max` in a service law, against integrals of the uncut law in high precision, and against simulation."""

import mpmath
import numpy as np
import pytest
import scipy.stats
from helpers import exponential, fixed, marked_queue, poisson_queue
from hypothesis import given, settings
from hypothesis import strategies as st
from mpmath import exp, mp

import stabilize


def mixed(*components):
    weights = [1 / len(components)] * len(components)
    return {"type": "mixture", "weights": weights, "components": list(components)}


LOGNORMAL = {"type": "lognormal", "mu": 0, "sigma": 1.5}
# Each law with its tail P(S > x), and the points at which that bends.
LAWS = {
    "exponential": (exponential(2), lambda x: exp(-2 * x), []),
    "erlang": ({"type": "erlang", "stages": 2, "rate": 3}, lambda x: (1 + 3 * x) * exp(-3 * x), []),
    "hyperexponential": (
        {"type": "hyperexponential", "probabilities": [0.75, 0.25], "rates": [100, 0.125]},
        lambda x: 0.75 * exp(-100 * x) + 0.25 * exp(-x / 8),
        [],
    ),
    "phase-type": (
        {"type": "phase-type", "alpha": [1, 0], "T": [[-1, 1], [0, -2]]},
        lambda x: 2 * exp(-x) - exp(-2 * x),
        [],
    ),
    "uniform": (
        {"type": "uniform", "low": 0.5, "high": 2},
        lambda x: max(min((2 - x) / 1.5, 1), 0),
        [0.5, 2],
    ),
    "infinite density": (
        {"type": "weibull", "shape": 0.25, "scale": 2},
        lambda x: exp(-((x / 2) ** 0.25)),
        [],
    ),
    "lognormal": (LOGNORMAL, lambda x: mpmath.ncdf(-mpmath.log(x) / 1.5), []),
    "no mean": ({"type": "pareto", "shape": 0.5, "scale": 0.5}, lambda x: min((2 * x) ** -0.5, 1), [0.5]),
    "empirical": ({"type": "empirical", "samples": [1, 4]}, lambda x: ((x < 1) + (x < 4)) / 2, [1, 4]),
    "mixture": (
        mixed(fixed(1), exponential(1) | {"max": 2}),
        lambda x: ((x < 1) + (x < 2) * exp(-x)) / 2,
        [1, 2],
    ),
    "scipy": (mixed(scipy.stats.lomax(1.5)), lambda x: (1 + x) ** -1.5, []),
}
QUICK = ("exponential", "uniform", "no mean", "mixture")


def law_of(service):
    return poisson_queue((0.01, service)).services[0]


def integral(weight, tail, bends, cap):
    """∫ weight(x) P(S > x) dx up to the cap."""
    cuts = sorted({0, cap, *(x for x in (*bends, 0.01, 1, 10) if x < cap)})
    with mp.workdps(18):
        return complex(mpmath.quad(lambda x: weight(x) * tail(x), cuts))


@pytest.mark.parametrize("cap", [1.7, *(pytest.param(x, marks=pytest.mark.slow) for x in (0.3, 60))])
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in LAWS]
)
def test_moments_transforms_and_attempts_are_those_of_the_smaller_of_size_and_max(name, cap):
    service, *tail = LAWS[name]
    law = law_of(service | {"max": cap})
    mean, cube = integral(lambda x: 1, *tail, cap).real, integral(lambda x: x * x / 2, *tail, cap).real
    assert np.max(law.mean_error()) < 1e-10
    assert law.mean[0] == pytest.approx(mean, rel=np.max(law.mean_error()))
    assert law.moments()[0][[0, 1, 3]] == pytest.approx([1, mean, cube], rel=1e-10)
    s = 1 + 2j
    assert law.tail_transform(np.array([s]))[0] == pytest.approx(
        integral(lambda x: exp(-s * x), *tail, cap), rel=1e-9
    )
    F, C, error = law.attempt(np.array([[[-0.7]]]), np.array([[0.7]]), False)
    time = integral(lambda x: exp(-0.7 * x), *tail, cap).real
    assert error[0] < 1e-9
    assert [F.item(), C.item()] == pytest.approx([1 - 0.7 * time, time], rel=error[0] + 1e-14)
    # The atoms and the densities together are the whole law.
    values, weights = law.atoms()
    x = np.array([0.9 * cap])
    beyond = weights[values > x].sum() + sum(share * part.sf(x)[0] for share, part in law.densities())
    assert beyond == pytest.approx(float(tail[0](mp.mpf(x[0]))), rel=1e-9, abs=1e-15)
    assert weights.sum() + sum(share for share, _ in law.densities()) == pytest.approx(1, rel=1e-12)
    assert law.decay_rate()[0] == np.inf


def kept(service, rate, **keys):
    job = {"rate": rate, "service": service, "on_preemption": "repeat-identical", **keys}
    return stabilize.from_dict({"discipline": "lcfs-repeat", "classes": {"a": job}})


@pytest.mark.parametrize(
    ("name", "cap"), [("lognormal", 12), ("no mean", 5), ("exponential", 15), ("uniform", 0.3)]
)
def test_a_job_that_keeps_its_size_has_the_edge_of_the_closed_form(name, cap):
    """The effective load is E exp(λS) - 1, which is finite for any tail once that is cut off."""
    service, *tail = LAWS[name]
    edge = 0.1 * stabilize.headroom(kept(service | {"max": cap}, 0.1))
    assert edge * integral(lambda x: exp(edge * x), *tail, cap).real == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs-repeat", "foreground-background"])
def test_measures_agree_with_simulation(discipline):
    services = {"a": LOGNORMAL | {"max": 2}, "b": exponential(1) | {"max": 0.5}}
    batches = {"a": [[0.2]], "b": [[0.3]]}
    model = marked_queue([[0]], batches, services, discipline)
    _, low, high = stabilize.simulate(model, events=300_000, confidence=0.999).estimate("sojourn_mean")
    assert low < stabilize.analyze(model).value("sojourn_mean") < high < 1.1 * low


@pytest.mark.slow
def test_the_law_of_the_sojourn_agrees_with_simulation():
    model = poisson_queue((0.4, LOGNORMAL | {"max": 2}), discipline="fcfs")
    times = [1, 1.99, 2.01, 5]
    exact, run = (
        stabilize.analyze(model).sojourn_distribution(times),
        stabilize.simulate(model).sojourn_distribution(times),
    )
    assert exact.cdf.to_numpy() == pytest.approx(run.cdf.to_numpy(), abs=0.004)


@pytest.mark.parametrize("name", [name for name in LAWS if name != "scipy"])
def test_to_dict_keeps_it(name):
    model = poisson_queue((0.1, LAWS[name][0] | {"max": 1.5}))
    rebuilt = stabilize.from_dict(model._keys())
    for again in (stabilize.from_dict(model.to_dict()), rebuilt):
        assert again.services[0].moments()[0] == pytest.approx(model.services[0].moments()[0], rel=1e-12)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-3, 1e3), min_size=2, max_size=3, unique=True), st.floats(0.01, 100))
def test_a_stack_has_each_models_own_mean(caps, mean):
    document = {
        "discipline": "fcfs",
        "parameters": {"cap": 1, "mean": 1},
        "classes": {"a": {"rate": 1, "service": {"type": "exponential", "mean": "mean", "max": "2 * cap"}}},
    }
    table = stabilize.sweep(stabilize.from_dict(document), {"cap": [*caps, -1], "mean": [mean, 1]})
    good, bad = table[table.cap > 0], table[table.cap < 0]
    expected = -good["mean"] * np.expm1(-2 * good.cap / good["mean"])
    assert good.load.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-12)
    assert bad.error.str.contains("service.max").all()


def test_in_discrete_time_it_is_a_whole_number_of_slots():
    def load(cap):
        service = {"type": "geometric", "p": 0.25, "max": cap}
        return stabilize.classify(poisson_queue((0.1, service), discipline="fcfs", time="discrete")).load

    assert load(3) == pytest.approx(0.1 * (1 + 0.75 + 0.75**2))
    with pytest.raises(stabilize.ModelError, match=r"service.max: .* whole number"):
        load(2.5)


@pytest.mark.parametrize("service", [fixed(3) | {"max": 1}, mixed(exponential(1) | {"max": 1}, fixed(1))])
def test_no_proof_is_offered_of_the_law_as_it_was(service):
    with pytest.raises(stabilize.StabilizeError, match="max` cuts a law off"):
        stabilize.certify(poisson_queue((0.3, service)))


def test_a_scipy_law_on_the_whole_numbers_is_refused():
    with pytest.raises(stabilize.ModelError, match=r"service.max: cannot cut off"):
        law_of(mixed(scipy.stats.poisson(2, loc=1)) | {"max": 3})
