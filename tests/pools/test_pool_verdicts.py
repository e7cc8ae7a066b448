"""Verdicts on pools: the exact ones, the reference values of two other simulators, and one server."""

import math

import numpy as np
import pytest
from helpers import sample
from hypothesis import given, settings
from hypothesis import strategies as st
from pool_models import SAME, half_taken, job, listed, mean_of, pool, spot, three_widths
from ruled import random_queue

import stabilize
from stabilize.effective_load.with_rules import edge_factor
from stabilize.models.traffic import scaled
from stabilize.pools.headroom import edge_factors
from stabilize.pools.saturated import SaturatedLevel, ranks_of, tables_of
from stabilize.pools.sequential import Effort, estimate_pace
from stabilize.pools.sizes import cells_of
from stabilize.pools.work import has_formula
from stabilize.stability.distance import gauge
from stabilize.stability.findings import Verdict
from stabilize.stability.pool_steps import pool_headroom

slow = pytest.mark.slow


def pace(model, precision=0.01):
    """Of the last level, by simulation even where a formula exists."""
    level = SaturatedLevel(model, ranks_of(model).max(), tables_of(model))
    return estimate_pace(level, Effort(2**25, np.inf, precision, 2**25), 1)[0]


def agree(value, error, reference, its_error=0.0):
    """Errors are 95% half-widths, so this is four standard errors."""
    return abs(value - reference) <= 2 * math.hypot(error, its_error)


def test_the_load_decides_where_no_work_is_lost():
    model = pool(
        8, job(3, mean_of(1), 1), job(2, listed(1, 2), 2, "resume"), job(1, mean_of(1.9), 3, "never")
    )
    result = stabilize.classify(model)
    assert (result.verdict, result.decided_by, result.intensity_error) == ("stable", "load", None)
    assert edge_factors(model).factor[0] == pytest.approx(8 / 7.9, rel=1e-12)
    assert edge_factors(model, ("c",)).factor[0] == pytest.approx(2 / 1.9, rel=1e-12)


def test_jobs_of_one_width_cannot_use_the_servers_left_over():
    result = stabilize.classify(pool(8, job(2.1, mean_of(1), slots=3)))
    assert (result.verdict, result.intensity) == ("unstable", pytest.approx(1.05))
    assert "servers kept idle for wide jobs" in str(result)
    assert stabilize.classify(pool(8, job(2, mean_of(1), slots=3))).verdict == "critical"


def test_one_level_with_reclaims_has_a_formula_and_the_simulator_agrees():
    model = spot(restart_cost=0.25)
    # A first attempt of 3, and if that fails, attempts of 3.25 until one lasts.
    time = -math.expm1(-0.6) / 0.2 * (1 + math.expm1(0.65))
    assert 4 / (1.1 * 0.5 * time) == pytest.approx(1.6829763)
    found, simulated = pool_headroom(model), pace(model)
    assert found.factor[0] == pytest.approx(1.6829763) and np.isnan(found.half_width[0])
    assert has_formula(model)[0] and agree(simulated.pace, simulated.error, 1.6829763)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.sampled_from([1, 3, 40]),
    st.sampled_from([listed(0.5, 2), mean_of(1, "gamma", cv=0.5), mean_of(1, "lognormal", cv=2, max=5)]),
    st.sampled_from([0, 0.7, mean_of(1)]),
    st.sampled_from([{}, {"checkpoint": {"every": 0.4, "cost": 0.05}}, {"max_attempts": 2}]),
    st.sampled_from([None, 0.3]),
)
def test_the_simulator_agrees_with_the_formula_for_reclaims(servers, service, downtime, rules, cost):
    model = spot(servers, 0.5, 0.3, service, downtime, restart_cost=cost, **rules)
    simulated = pace(model)
    assert agree(simulated.pace, simulated.error, edge_factors(model).factor[0])


def test_too_much_work_needs_no_simulation():
    result = stabilize.classify(sample("runners", runners=5))
    assert (result.verdict, result.decided_by, result.intensity) == ("unstable", "drift", None)
    assert "at least 1.2 times the servers" in str(result)


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(n, marks=slow) for n in range(4, 40))])
def test_on_one_server_the_simulator_finds_the_exact_edge(seed):
    """With every rule, levels of several classes, batches and Markovian arrivals."""
    model = random_queue(seed, "priority", phases=1 + seed // 2 % 2)
    simulated = pace(scaled(model, edge_factor(model)), 0.02)
    assert agree(simulated.pace, simulated.error, 1) and simulated.error < 0.05


@pytest.mark.parametrize(
    ("rules", "throughput", "error"),
    [
        ({}, 1.3458, 0.0015),
        ({"checkpoint": {"every": 0.75, "cost": 0.05}, "restart_cost": 0.2}, 1.4661, 0.0008),
        ({"min_runtime": 1, "max_attempts": 3}, 1.813, 0.003),
    ],
)
def test_saturated_throughputs(rules, throughput, error):
    simulated = pace(half_taken(8, **rules), 0.005)
    assert agree(1.28 * simulated.pace, 1.28 * simulated.error, throughput, error)


@pytest.mark.parametrize(
    ("model", "headroom", "error"),
    [
        (half_taken(2), 0.899, 0.002),
        (half_taken(8), 1.015, 0.002),
        (half_taken(64), 1.195, 0.002),
        pytest.param(half_taken(2, "random"), 0.810533, 0, marks=slow),
        (half_taken(8, "random"), 0.748639, 0),
        pytest.param(half_taken(64, "random"), 0.735747, 0, marks=slow),
        (sample("runners", runners=7), 1.114, 0.002),
        (sample("runners"), 1.279, 0.002),
        (sample("runners", runners=9), 1.445, 0.002),
        (three_widths(), 1.5691201, 0),
    ],
)
def test_reference_headrooms(model, headroom, error):
    found = pool_headroom(model)
    assert found.verdict[0] == (Verdict.STABLE if headroom > 1 else Verdict.UNSTABLE)
    assert agree(found.factor[0], found.half_width[0], headroom, error)
    assert found.half_width[0] <= 0.01 * found.factor[0]


@pytest.mark.parametrize("victim", ["youngest", "random"])
def test_one_server_is_exact(victim):
    assert stabilize.headroom(half_taken(1, victim)) == pytest.approx(0.8789644, abs=1e-7)
    assert stabilize.classify(half_taken(1, victim)).decided_by == "drift"


def plain_gpu_cluster(traffic, duration, seed):
    """The saturated throughput of the sample with no failures, with lists and no cleverness."""
    rng = np.random.default_rng(seed)
    running, waiting, notebooks, now, done = [], [], 0, 0.0, 0  # jobs are [number, slots, set-up, end]
    while now < duration:
        while running and sum(each[1] for each in running) + notebooks > 16:
            waiting = sorted([*waiting, [*running.pop()[:2], 0.2, None]])
        while True:
            waiting = waiting or [[done + len(running) + now, 2 if rng.random() < 0.75 else 8, 0, None]]
            if sum(each[1] for each in running) + notebooks + waiting[0][1] > 16:
                break
            running.append(first := waiting.pop(0))
            first[3] = now + (4 if first[1] == 2 else 6) + first[2]
        rate = 2 * traffic + min(notebooks, 16)
        change, end = now + rng.exponential(1 / rate), min((each[3] for each in running), default=math.inf)
        now = min(change, end)
        if end < change:
            done += sum(each[3] == end for each in running)
            running = [each for each in running if each[3] > end]
        else:
            notebooks += 1 if rng.random() * rate < 2 * traffic else -1
    return done / duration


@slow
def test_the_gpu_cluster_against_a_plain_simulator():
    paces = [plain_gpu_cluster(1.31, 30_000, seed) / (0.4 * 1.31) for seed in range(12)]
    simulated = pace(scaled(sample("gpu-cluster", failures=0), np.array([1.31])), 0.004)
    assert agree(simulated.pace, simulated.error, np.mean(paces), 2.2 * np.std(paces, ddof=1) / 12**0.5)


@slow
@pytest.mark.parametrize(("failures", "headroom"), [(0.01, 1.090), (0, 1.310)])
def test_the_gpu_cluster_against_a_simulator_that_breaks_ties_otherwise(failures, headroom):
    """Its jobs often start in the same instant, and which of them is preempted moves θ by up to 8%."""
    assert pool_headroom(sample("gpu-cluster", failures=failures)).factor[0] == pytest.approx(
        headroom, rel=0.02
    )


def test_the_verdict_says_that_it_was_simulated():
    result = stabilize.classify(sample("runners"))
    assert (result.verdict, result.decided_by) == ("stable", "saturation")
    assert "Decided by simulation" in str(result) and "(95%, by simulation)" in str(result)
    assert 0 < result.intensity_error < 0.01 * result.intensity


def test_on_the_edge_it_is_undecided_with_its_figure():
    result = stabilize.classify(sample("runners").join([scaled(sample("runners"), np.array([1.279]))]))
    assert (result.verdict, result.decided_by) == ("undecided", None)
    assert agree(result.intensity, result.intensity_error, 1, 0.002)
    assert "nearer to the edge than the simulation can resolve" in str(result)


def test_a_model_has_one_result_alone_and_in_a_stack_of_any_kinds():
    stack = sample("runners").with_parameters(runners=[9, 1, 0, 8, 3])
    table = stabilize.classify_many(stack)
    assert list(table["verdict"]) == ["stable", "unstable", "error", "stable", "unstable"]
    alone = stabilize.classify(sample("runners"))
    assert (table["intensity"][3], table["intensity_error"][3]) == (alone.intensity, alone.intensity_error)
    reading = gauge(stack)
    assert list(np.sign(reading.excess[[0, 1, 3, 4]])) == [-1, 1, -1, 1]
    assert list(np.isnan(reading.noise)) == [False, True, True, False, True]


def test_a_middle_level_that_loses_work_under_bursts():
    """With next to nothing below it, the edge is that of two levels, which has a formula."""
    bursts = {"D0": [[0, 0.5], [0.25, 0]]}
    top, middle = job([0.9, 0.1], mean_of(0.5), 1), job(0.3, listed(0.5, 2), 2, SAME)
    edge = edge_factor(pool(1, top, middle, arrivals=bursts))
    model = pool(1, top, middle, job(0.01, listed(0.1), 3, "resume"), arrivals=bursts)
    results = [stabilize.classify(scaled(model, edge * factor)) for factor in (0.95, 1.05)]
    assert [(each.verdict, each.decided_by) for each in results] == [
        ("stable", "saturation"),
        ("unstable", "saturation"),
    ]
    assert "The backlog of 'b' grows, and so does all below." in results[1].notes


def test_a_higher_level_that_cannot_pack_its_jobs_is_the_one_that_starves():
    widths = [
        job(1.7 * rate, mean_of(mean), 1, slots=s)
        for rate, mean, s in ((0.7, 1, 1), (0.2, 2, 4), (0.1, 2, 8))
    ]
    result = stabilize.classify(pool(8, *widths, job(0.01, listed(1), 2, "resume")))
    assert result.verdict == "unstable" and agree(result.intensity, result.intensity_error, 1.7 / 1.5691201)


def test_the_headroom_of_some_classes():
    """More of the last level leaves its saturated throughput as it is."""
    factor, error, _ = edge_factors(half_taken(8), ("b",))
    assert agree(factor[0], error[0], 1.3458 / 1.28, 0.0012)
    assert edge_factors(three_widths(2.4), ("a",)).factor[0] == 0


def test_a_class_that_never_comes_changes_nothing():
    model = pool(8, job(0, listed(1), slots=8), job(7, mean_of(1)))
    assert (stabilize.classify(model).verdict, edge_factors(model).factor[0]) == (
        "stable",
        pytest.approx(8 / 7),
    )


@pytest.mark.parametrize(
    "service",
    [
        mean_of(2),
        mean_of(2, "erlang", stages=5000),
        mean_of(2, "lognormal", cv=3),
        mean_of(2, "gamma", cv=4),
        mean_of(2, "weibull", cv=2, max=7),
        {"type": "pareto", "shape": 1.5, "scale": 1},
        {"type": "uniform", "low": 1, "high": 1.01},
        {"type": "hyperexponential", "probabilities": [0.999, 0.001], "rates": [1, 0.001]},
        {"type": "phase-type", "alpha": [1, 0], "T": [[-2, 1], [0.1, -0.5]]},
        {"type": "mixture", "weights": [0.3, 0.7], "components": [listed(1, 9), mean_of(1)]},
    ],
)
def test_a_laws_table_has_its_mean(service):
    law = pool(1, job(1, service)).services[0]
    assert cells_of(law).mean == pytest.approx(law.mean[0], rel=1e-4)
