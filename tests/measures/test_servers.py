"""M/M/c and priority without preemption, and what measures and proofs say of the pools that they lack."""

import warnings

import numpy as np
import pytest
from helpers import exponential, fixed, poisson_queue, sample
from hypothesis import given, settings
from hypothesis import strategies as st

import stabilize
from stabilize import StabilizeError


def erlang(servers, *rates, **keys):
    return poisson_queue(
        *((rate, exponential(1)) for rate in rates), discipline="fcfs", servers=servers, **keys
    )


def levels(*classes, **keys):
    """Each class is its level, rate, service and `on_preemption`, and perhaps more keys."""
    tables = [
        {"priority": level, "rate": rate, "service": law, "on_preemption": rule, **dict(*more)}
        for level, rate, law, rule, *more in classes
    ]
    return stabilize.from_dict(
        {"discipline": "priority", "classes": dict(zip("abcd", tables, strict=False)), **keys}
    )


def assert_simulation_agrees(model):
    exact = stabilize.analyze(model).table
    with warnings.catch_warnings(action="ignore"):
        run = stabilize.simulate(model, events=1e6, confidence=0.9999).table
    both = exact.merge(run, on=["measure", "class"], suffixes=("", "_run"))
    assert len(both) == len(exact)
    assert both.value.between(both.low - 1e-9, both.high + 1e-9).all(), both
    means = both[both.measure == "sojourn_mean"]
    assert (means.high < 1.15 * means.low).all()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(2, 300), st.floats(0.05, 0.95))
def test_erlangs_results_are_those_of_the_birth_and_death_chain(servers, load):
    rate, present = load * servers, np.arange(servers + 1000)
    chances = np.cumprod([1, *(rate / np.minimum(present[1:], servers))])
    chances /= chances.sum()
    found = stabilize.analyze(erlang(servers, rate))
    assert found.length_distribution(servers + 5).probability.to_numpy() == pytest.approx(
        chances[: servers + 6], rel=1e-9, abs=1e-300
    )
    waiting = chances @ np.maximum(present - servers, 0)
    assert found.value("waiting_mean") == pytest.approx(waiting / rate, rel=1e-9, abs=1e-300)
    assert found.value("mean_busy_period") == pytest.approx((1 / chances[0] - 1) / rate, rel=1e-9)
    tail = chances[servers:].sum() * np.exp(rate - servers)
    assert found.waiting_distribution([1])["tail"][0] == pytest.approx(tail, abs=1e-8)


@pytest.mark.slow
def test_erlangs_table_and_distributions_agree_with_simulation():
    model = erlang(3, 0.5, 1.5)
    assert_simulation_agrees(model)
    exact, run = stabilize.analyze(model), stabilize.simulate(model, events=400_000)
    for waiting in ([], ["b", "a"]):
        assert exact.string_probability(waiting) == pytest.approx(
            run.string_probability(waiting).value, rel=0.05
        )
    joint = [each.joint_distribution(3).probability.to_numpy() for each in (exact, run)]
    assert joint[0] == pytest.approx(joint[1], abs=0.005)
    median = [each.sojourn_quantiles([0.5]).time[0] for each in (exact, run)]
    assert median[0] == pytest.approx(median[1], rel=0.02)


def test_a_large_system_is_never_empty_and_still_has_its_wait():
    """Halfin and Whitt's limit of the chance to wait, with one standard deviation of spare servers."""
    found = stabilize.analyze(erlang(10**8 + 10**4, 10**8))
    assert found.value("idle_probability") == 0
    assert found.value("waiting_mean") * 10**4 == pytest.approx(0.223361, rel=1e-3)


def test_optimize_finds_the_fewest_servers_for_a_wait():
    model = erlang("c", 5, parameters={"c": 6})
    best = stabilize.optimize(model, {"c": range(1, 13)}, minimize="c", subject_to=["waiting_mean <= 0.2"])
    assert best.parameters["c"] == 7


def test_cobhams_means():
    found = stabilize.analyze(levels((1, 0.2, exponential(1), "never"), (2, 0.6, exponential(1), False)))
    assert [found.value("sojourn_mean", name) for name in "ab"] == pytest.approx([2, 6])
    found = stabilize.analyze(levels(*((k, 0.1, fixed(k), "never") for k in (1, 2, 3))))
    waits = 0.7 / np.array([0.9, 0.9 * 0.7, 0.7 * 0.4])
    assert [found.value("sojourn_mean", name) for name in "abc"] == pytest.approx(waits + np.array([1, 2, 3]))
    assert (found.value("attempts_mean"), found.value("wasted_work_share")) == pytest.approx((1, 0))


TOP = (1, 0.25, exponential(2), "never")
MIXED = {
    "below": [
        TOP,
        (2, 0.15, fixed(1), "repeat-identical", {"restart_cost": 0.3}),
        (3, 0.08, fixed(3), "never"),
    ],
    "between": [TOP, (2, 0.1, fixed(2), "never"), (3, 0.15, exponential(1), "repeat", {"max_attempts": 2})],
    "beside": [TOP, (2, 0.1, fixed(2), "never"), (2, 0.1, fixed(1), "resume"), (3, 0.1, fixed(2), "never")],
}


@pytest.mark.parametrize("place", MIXED)
def test_classes_that_are_never_preempted_mix_with_those_that_are(place):
    assert_simulation_agrees(levels(*MIXED[place]))


def test_a_lower_class_with_no_variance_makes_every_higher_wait_infinite():
    heavy = {"type": "pareto", "shape": 1.5, "scale": 0.1}
    assert stabilize.analyze(levels(TOP, (2, 0.1, heavy, "never"))).value("sojourn_mean", "a") == np.inf


def one_class(servers=1, reclaim=None, **keys):
    classes = {"a": {"rate": 0.1, "service": exponential(1), **keys}}
    return stabilize.from_dict(
        {"discipline": "fcfs", "servers": servers, "reclaim": reclaim, "classes": classes}
    )


POOLS = {
    "`reclaim`": lambda: one_class(reclaim={"rate": 0.1, "downtime": 1}, on_preemption="repeat"),
    "`slots`": lambda: one_class(4, slots=2),
    "several servers": lambda: levels(TOP, (2, 0.1, fixed(1), "never"), servers=2),
}
WORK = {
    "analyze": stabilize.analyze,
    "certify": stabilize.certify,
    "smallest_buffer": lambda model: stabilize.smallest_buffer(model, 0.01),
    "compare_thresholds": lambda model: stabilize.compare_thresholds(model, [1, 2]),
}


@pytest.mark.parametrize("work", WORK)
@pytest.mark.parametrize("key", POOLS)
def test_nothing_answers_for_a_pool_as_if_it_were_one_server(key, work):
    with pytest.raises(StabilizeError, match=f"a pool .*{key}"):
        WORK[work](POOLS[key]())


@pytest.mark.parametrize("work", ["smallest_buffer", "compare_thresholds"])
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs"])
def test_nor_for_several_servers(discipline, work):
    with pytest.raises(StabilizeError, match="several servers"):
        WORK[work](poisson_queue((1, exponential(1)), discipline=discipline, servers=2))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: erlang(2, 1, buffer=3), "finite buffer"),
        (
            lambda: poisson_queue((0.5, exponential(1)), (0.5, exponential(2)), discipline="fcfs", servers=2),
            "one mean",
        ),
        (
            lambda: poisson_queue((1, exponential(1) | {"max": 2}), discipline="fcfs", servers=2),
            "exponential",
        ),
        (lambda: poisson_queue((1, exponential(1)), discipline="lcfs-resume", servers=2), "lcfs-resume"),
    ],
)
def test_what_is_not_erlangs_queue_is_told_why(make, reason):
    with pytest.raises(StabilizeError, match=f"several servers .*{reason}.*`simulate`"):
        stabilize.analyze(make())


def test_an_unstable_tree_chain_is_pointed_to_what_takes_one():
    rules = [{"top": "x", "becomes": word, "A": 0.5} for word in ([], ["x"] * 3)]
    chain = stabilize.from_dict({"kind": "tree-chain", "time": "discrete", "rules": rules})
    with pytest.raises(StabilizeError, match=r"tree chain; `classify` .* `simulate` estimates its measures$"):
        stabilize.analyze(chain)
    with pytest.raises(StabilizeError, match="no buffer"):
        stabilize.smallest_buffer(sample("scalar-chain"), 0.01)


def test_no_proof_is_offered_for_priority_without_preemption():
    with pytest.raises(StabilizeError, match="but not priority; `classify`"):
        stabilize.certify(levels(TOP, (2, 0.1, fixed(1), "never")))


@pytest.mark.parametrize(
    ("where", "key", "value"),
    [
        ("model", "servers", "2"),
        ("model", "reclaim", {"rate": "1", "downtime": "1"}),
        ("class", "slots", "2"),
        ("class", "on_preemption", "never"),
        ("service", "max", "1/2"),
    ],
)
def test_the_checker_accepts_no_proof_whose_model_has_a_key_that_it_would_ignore(where, key, value):
    proof = stabilize.certify(poisson_queue((0.8, fixed(1))))
    job = proof["model"]["classes"]["a"]
    {"model": proof["model"], "class": job, "service": job["service"]}[where][key] = value
    with pytest.raises(StabilizeError, match=key):
        stabilize.verify(proof)
