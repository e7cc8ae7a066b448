"""Pools in the simulator: the scheduling rule step by step, closed forms, and recovery from a backlog."""

import math
import warnings
from collections import Counter

import numpy as np
import pytest
from helpers import exponential, fixed, poisson_queue, sample

import stabilize
from stabilize import StabilizeError, StabilizeWarning
from stabilize.simulation.log import LEAVE, PASS
from stabilize.simulation.restarting import Restarting

SAME, RESUME, NEVER = ({"on_preemption": rule} for rule in ("repeat-identical", "resume", "never"))


def job(level, service, rate=1, **keys):
    return {"priority": level, "service": service, "rate": rate, **keys}


def pool(servers, classes, discipline="priority", **keys):
    return stabilize.from_dict({"discipline": discipline, "servers": servers, "classes": classes, **keys})


def simulated(model, **options):
    with warnings.catch_warnings(action="ignore", category=StabilizeWarning):
        return stabilize.simulate(model, **{"events": 400_000, "confidence": 0.9999} | options)


def check(run, expected, width=0.15):
    for key, exact in expected.items():
        measure, _, name = key.partition(" ")
        _, low, high = run.estimate(measure, name or None)
        assert low - 1e-12 <= exact <= high + 1e-12, key
        assert high - low <= width * exact, key


def departures(model, arrivals, seed=0):
    """When each class leaves, if one job of each comes at these times and nobody else."""
    engine = Restarting(model, np.random.default_rng(seed), ())
    gaps, classes, *_ = engine.supply.refilled()
    gaps[: len(arrivals)] = np.diff([*arrivals.values(), 1e6])
    classes[: len(arrivals)] = [model.classes.index(name) for name in arrivals]
    rows = engine.advance(2 * len(arrivals)).rows
    clock = np.cumsum(np.where(rows["kind"] == PASS, rows["value"], 0))
    left = rows["kind"] == LEAVE
    return {model.classes[k]: time for k, time in zip(rows["class"][left], clock[left], strict=True)}


def low(level=2, **keys):
    return job(level, fixed(10), **SAME | keys)


# Servers, classes, when they come, and when they leave.
SCRIPTS = {
    "the youngest is the victim": (
        2,
        {"a": low(), "b": low(), "top": job(1, fixed(1))},
        {"a": 0, "b": 1, "top": 2},
        {"a": 10, "b": 13, "top": 3},
    ),
    "the lowest level goes first, however old": (
        2,
        {"a": low(3), "b": low(), "top": job(1, fixed(1))},
        {"a": 0, "b": 1, "top": 2},
        {"a": 13, "b": 11, "top": 3},
    ),
    "a victim that is not needed is spared": (
        3,
        {"wide": low(slots=2), "b": low(), "top": job(1, fixed(1), slots=2)},
        {"wide": 0, "b": 1, "top": 2},
        {"wide": 13, "b": 11, "top": 3},
    ),
    "the last chosen is the first spared": (
        4,
        {"wide": low(slots=2), "a": low(), "b": low(), "top": job(1, fixed(1), slots=3)},
        {"wide": 0, "a": 1, "b": 2, "top": 3},
        {"wide": 14, "a": 11, "b": 14, "top": 4},
    ),
    "nobody passes a wide job, from any level": (
        2,
        {"a": job(1, fixed(5)), "wide": job(1, fixed(1), slots=2), "b": low()},
        {"a": 0, "wide": 1, "b": 2},
        {"a": 5, "wide": 6, "b": 16},
    ),
    "nobody is preempted until that is enough": (
        2,
        {"a": low(min_runtime=4), "b": low(), "top": job(1, fixed(1), slots=2)},
        {"a": 0, "b": 1, "top": 2},
        {"a": 15, "b": 15, "top": 5},
    ),
    "a job that is never preempted is passed over": (
        2,
        {"a": low(), "b": low(**NEVER), "top": job(1, fixed(1))},
        {"a": 0, "b": 1, "top": 2},
        {"a": 13, "b": 11, "top": 3},
    ),
    "a victim keeps its place": (
        2,
        {"a": low(slots=2), "b": low(), "top": job(1, fixed(1))},
        {"a": 0, "b": 1, "top": 2},
        {"a": 13, "b": 23, "top": 3},
    ),
    "a victim takes a victim of its own": (
        3,
        {"a": low(), "b": low(3, min_runtime=3), "c": low(3, **NEVER), "top": job(1, fixed(20))},
        {"a": 0, "b": 0.5, "c": 1, "top": 2},
        {"a": 13.5, "b": 21, "c": 11, "top": 22},
    ),
}


@pytest.mark.parametrize("script", SCRIPTS)
def test_the_scheduling_rule(script):
    servers, classes, arrivals, expected = SCRIPTS[script]
    assert departures(pool(servers, classes), arrivals) == expected


def test_a_random_victim_is_any_job_of_the_lowest_level_whatever_its_width():
    classes = {"a": low(3, slots=3), "b": low(3), "c": low(), "top": job(1, fixed(1))}
    model, arrivals = pool(5, classes, victim="random"), {"a": 0, "b": 0.25, "c": 0.5, "top": 2}
    last = Counter(max(times := departures(model, arrivals, seed), key=times.get) for seed in range(100))
    assert set(last) == {"a", "b"}
    assert 35 <= last["a"] <= 65


def erlang_sojourn(servers, rate):
    """Of the M/M/c queue with a mean service of 1."""
    waiting = rate**servers / math.factorial(servers) / (1 - rate / servers)
    return 1 + waiting / (waiting + sum(rate**n / math.factorial(n) for n in range(servers))) / (
        servers - rate
    )


@pytest.mark.parametrize("victim", ["youngest", "random"])
def test_with_fresh_exponential_sizes_the_top_level_and_the_whole_are_both_erlangs(victim):
    classes = {"a": job(1, exponential(1), 1.5), "b": job(2, exponential(1), 1, on_preemption="repeat")}
    run = simulated(pool(4, classes, victim=victim))
    check(run, {"sojourn_mean a": erlang_sojourn(4, 1.5), "sojourn_mean": erlang_sojourn(4, 2.5)})


def test_jobs_that_all_take_half_the_pool_see_two_servers():
    run = simulated(pool(7, {"a": {"rate": 1.2, "service": exponential(1), "slots": 3}}, "fcfs"))
    check(run, {"waiting_mean": erlang_sojourn(2, 1.2) - 1})
    assert "virtual_waiting_mean" not in set(run.table.measure)


def test_a_reclaimed_server_is_a_higher_class_that_does_not_queue():
    """The M/G/1 queue with breakdowns at any time (White and Christie), by a job's completion time T."""
    rate, r, down, down_square = 0.3, 0.5, 0.8, 2 * 0.8**2
    reclaim = {"rate": r, "downtime": {"type": "exponential", "mean": down}}
    run = simulated(pool(1, {"a": {"rate": rate, "service": fixed(1), **RESUME}}, "fcfs", reclaim=reclaim))
    mean = 1 + r * down
    wait = rate * (mean**2 + r * down_square) / (2 * (1 - rate * mean)) + r * down_square / (2 * mean)
    check(run, {"sojourn_mean": wait + mean, "attempts_mean": 1 + r, "wasted_work_share": 0})


@pytest.mark.parametrize("downtime", [0, 2])
def test_reclaims_hit_each_slot_and_heed_no_protection(downtime):
    classes = {"a": job(1, fixed(2), 0.1, slots=3, min_runtime=5, **SAME), "b": job(1, fixed(1), 0.5, **SAME)}
    run = simulated(pool(8, classes, reclaim={"rate": 0.1, "downtime": downtime}))
    # A job of size x that is hit at the rate g takes exp(gx) attempts, and (exp(gx) - 1)/g of time.
    held = 0.1 * 3 * math.expm1(0.6) / 0.3 + 0.5 * math.expm1(0.1) / 0.1
    expected = {"attempts_mean a": math.exp(0.6), "attempts_mean b": math.exp(0.1)}
    check(run, expected | {"wasted_work_share": 1 - (0.1 * 3 * 2 + 0.5) / held})


@pytest.mark.parametrize(
    "discipline",
    [
        "fcfs",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("lcfs-resume", "foreground-background")),
    ],
)
def test_a_backlog_drains_at_the_spare_capacity_and_leaves_the_measures_alone(discipline):
    run = simulated(poisson_queue((1, exponential(1)), discipline=discipline, servers=2), backlog=20_000)
    assert run.recovery_time == run.value("recovery_time") == pytest.approx(20_000, rel=0.05)
    assert run.path.in_system[0] == 20_000
    assert run.events == 400_000
    check(run, {"sojourn_mean": 4 / 3})
    assert run.length_distribution(0).probability[0] == pytest.approx(1 / 3, abs=0.02)


def test_the_queue_has_recovered_when_the_last_waiting_job_starts():
    model = pool(6, {"a": {"rate": 1e-9, "service": fixed(2), "slots": 2}}, "fcfs")
    assert [simulated(model, backlog=n, events=1000).recovery_time for n in (3, 4, 10)] == [0, 2, 6]
    assert simulated(model, events=1000).recovery_time is None


@pytest.mark.parametrize(
    ("rate", "backlog", "message"),
    [
        (1.5, 100, "did not recover from the backlog of 100, and is drifting upward"),
        (0.5, 50_000, "did not recover from the backlog of 50,000 .* draining by 0.[45]"),
        (0.5, 5_000, "recovered only in the second half"),
    ],
)
def test_a_run_that_is_mostly_backlog_says_so_and_has_no_intervals(rate, backlog, message):
    model = poisson_queue((rate, exponential(1)), discipline="fcfs")
    with pytest.warns(StabilizeWarning, match=message):
        run = stabilize.simulate(model, events=20_000, backlog=backlog)
    assert math.isnan(run.recovery_time) == ("did not" in message)
    assert math.isnan(run.estimate("sojourn_mean").low)


def test_an_empty_start_looks_settled_far_beyond_the_edge_and_is_not_taken_for_a_verdict():
    """With random victims this pool keeps up with a backlog at 0.736 of these rates, and no more."""
    sizes = {"type": "empirical", "samples": [0.5, 1, 2, 4]}
    classes = {"a": job(1, exponential(1), 0.8 * 32), "b": job(2, sizes, 0.8 * 10.24, **SAME)}
    model = pool(64, classes, victim="random")
    with pytest.warns(StabilizeWarning, match="began empty.*`classify`.*`backlog`"):
        run = stabilize.simulate(model, events=200_000)
    assert run.drift.low < 0 < run.drift.high
    with pytest.warns(StabilizeWarning, match="did not recover.*drifting upward"):
        stabilize.simulate(model, events=200_000, backlog=2000)


def test_a_tail_is_judged_by_the_pools_own_rate_of_preemption():
    """On one server, preemptions at the rate 2 would make the mean time of these jobs infinite."""
    classes = {"a": job(1, fixed(0.1), 2), "b": job(2, exponential(1), 1, **SAME)}
    with warnings.catch_warnings(action="error"):
        stabilize.simulate(pool(16, classes), events=100_000, backlog=10)
    classes["b"]["service"] = {"type": "lognormal", "mean": 1, "cv": 1}
    with pytest.warns(StabilizeWarning, match="infinite mean"):
        stabilize.simulate(pool(16, classes), events=100_000, backlog=10)


@pytest.mark.parametrize(
    ("make", "backlog", "message"),
    [
        (lambda: sample("runners"), 0, "backlog: 0 is not a whole number from 1 to 500,000"),
        (lambda: sample("scalar-chain"), 5, "tree chain .* leave out `backlog`"),
        (lambda: poisson_queue((1, fixed(1)), buffer=3), 5, "hold 4 jobs"),
        (lambda: sample("gpu-cluster", failures=1e9), None, "reclaim.rate: .* too often to simulate"),
    ],
)
def test_refusals(make, backlog, message):
    with pytest.raises(StabilizeError, match=message):
        stabilize.simulate(make(), backlog=backlog)


def test_a_generator_gives_a_seed_that_repeats_the_run():
    model = sample("gpu-cluster")
    run = simulated(model, events=5000, seed=np.random.default_rng(1))
    assert run.table.equals(simulated(model, events=5000, seed=run.seed).table)
    assert run.seed != simulated(model, events=5000, seed=np.random.default_rng(2)).seed
