"""Checkpoints with a cap or a protected time, against recursions that go attempt by attempt."""

import math
from functools import cache
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.stats
from helpers import exponential, fixed
from hypothesis import given, settings
from hypothesis import strategies as st
from ruled import SAME, empirical, interrupted, ruled
from scipy.linalg import expm
from scipy.signal import lfilter

import stabilize
from stabilize import ModelError, classify
from stabilize.effective_load import checkpoints
from stabilize.effective_load.densities import _lattice_rule
from stabilize.effective_load.job import prepare
from stabilize.effective_load.with_rules import loads

LOGNORMAL = {"type": "lognormal", "mu": 1.4, "sigma": 0.83}, scipy.stats.lognorm(0.83, scale=math.exp(1.4))
PARETO = {"type": "pareto", "shape": 1.5, "scale": 2}, scipy.stats.pareto(1.5, scale=2)


def rules_of(every, save, cost=None, cap=None, safe=None):
    checkpoint = {"every": every, "cost": save}
    return {"checkpoint": checkpoint, "restart_cost": cost, "max_attempts": cap, "min_runtime": safe}


def load_and_bound(model):
    ((_, load),) = loads(model, bounded=True)
    return load.effective[0], load.error[0]


def mean_time(law, periods, a, every, save, cost, cap, safe):
    """Under Poisson interruptions, over every number of saves. Jobs past so many periods are as the last."""
    step, left = every + save, np.arange(periods)[:, None]
    cuts = np.unique([0, every, *(min(max(safe - setup, 0) % step, every) for setup in (0, cost))])
    roots, weights = np.polynomial.legendre.leggauss(20)
    rest = np.concatenate([low + (high - low) * (roots + 1) / 2 for low, high in pairwise(cuts)])
    widths = np.concatenate([(high - low) * weights / 2 for low, high in pairwise(cuts)])

    def attempt(setup, then):
        """The time from the start of an attempt, where ``then`` is that from the start of the next."""
        end, sure = setup + left * step + rest, int(max(safe - setup, 0) // step)
        alive = np.where(end <= safe, 1, np.exp(-a * end))
        time = np.where(end <= safe, end, safe + (math.exp(-a * safe) - alive) / a)
        at_last = np.where(left <= sure, 1, np.exp(-a * (setup + left * step)))
        time += (at_last - alive) * then[0]
        # It makes its sure saves and is preempted, or makes one more and then a geometric number.
        onward, through = math.exp(-a * (setup + (sure + 1) * step)), math.exp(-a * step)
        midway = lfilter([1 - through], [1, -through], then[1:], axis=0)
        time[sure + 1 :] += (1 - onward) * then[1 : periods - sure]
        time[sure + 2 :] += onward * midway[: periods - sure - 2]
        return time

    time = np.zeros((periods, len(rest)))
    for _ in range(cap - 1):
        time = attempt(cost, time)
    time = attempt(0, time)
    return (law.pdf(left * every + rest) * widths * time).sum() + law.sf(periods * every) * time[-1, -1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "periods", "a", "rules"),
    [
        (LOGNORMAL, 4000, 0.1, (1, 0.05, 0, 1000, 0)),
        (LOGNORMAL, 8000, 0.125, (0.25, 0.0125, 0, 10, 8)),
        (LOGNORMAL, 4000, 0.1, (0.25, 0.0125, 0.3, 20, 2)),
        (PARETO, 400, 1.5, (1, 0.05, 0.2, 700, 0)),  # many jobs are discarded, after nearly equal times
        (PARETO, 700, 1, (0.5, 0, 99.9, 3, 100.2)),  # only the first attempt has safe saves
        (PARETO, 1500, 3, (0.25, 0.01, 0.5, 40, 4)),  # nearly every attempt ends with its protected time
    ],
)
def test_a_density_under_many_attempts_and_safe_saves(size, periods, a, rules):
    found, bound = load_and_bound(interrupted(a, 1, size[0], **rules_of(*rules)))
    assert bound < 1e-9
    assert found == pytest.approx(mean_time(size[1], periods, a, *rules), rel=bound)


def totals_by_recursion(D0, U, size, every, save, cost, cap, safe):
    """X, N and the chance of completion, by the save after which each attempt is preempted."""
    m, saves = len(U), math.ceil(size / every) - 1
    step, rest = every + save, size - saves * every

    @cache
    def run(time, sheltered=False):
        Q = D0 + U if sheltered else D0
        both = expm(np.block([[Q, np.eye(m)], [np.zeros((m, 2 * m))]]) * time)
        return both[:m, :m], both[:m, m:]

    @cache
    def preempted_by(time):
        """Every interruption within the protected time takes effect at its end."""
        if time <= safe:
            return np.zeros((m, m))
        return run(safe, True)[0] - run(safe)[0] + (run(time)[1] - run(safe)[1]) @ U

    @cache
    def start(left, used):
        if used == cap:
            return np.eye(m, 2 * m + 1)
        setup = cost if used else 0
        ends = [setup + step * j for j in range(1, left + 1)] + [setup + step * left + rest]
        done, time = run(ends[-1], ends[-1] <= safe)
        if ends[-1] > safe:
            time = time + run(safe, True)[1] - run(safe)[1]
        outcome = np.column_stack([done, time, done.sum(axis=1)])
        for made, chance in enumerate(np.diff([np.zeros((m, m)), *map(preempted_by, ends)], axis=0)):
            outcome = outcome + chance @ start(left - made, used + 1)
        return outcome

    return start(saves, 0)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_job_under_bursts_against_a_recursion_on_attempts(seed):
    rng = np.random.default_rng(seed)
    m, sizes = rng.integers(2, 4), rng.uniform(0.1, 8, 3)
    U, D0 = rng.random((m, m)) ** 2, rng.random((m, m)) * (1 - np.eye(m))
    D0 -= np.diag((D0 + U).sum(axis=1))
    every, save, cost, safe = rng.uniform([0.4, 0, 0, 0], [1, 0.1, 1, 4]) * [1, 1, *rng.integers(2, size=2)]
    rules = every, save, cost, int(rng.integers(1, 8)), safe
    model = interrupted(1, 1, empirical(*sizes), **rules_of(*rules))
    job = prepare(model.services[1], model.restarts[1], D0[None], U.sum(axis=1)[None], 0, detailed=True)
    found = job.under(U[None])
    due = np.array([totals_by_recursion(D0, U, size, *rules) for size in sizes])
    assert np.column_stack([found.X[0], found.N[0], found.completed[0]]) == pytest.approx(
        due.mean(axis=0), 1e-9
    )
    assert found.useful[0] == pytest.approx(sizes @ due[:, :, -1] / 3, rel=1e-9)


def test_a_cap_that_no_job_reaches_changes_nothing():
    times = [
        classify(interrupted(0.01, 1, LOGNORMAL[0], **rules_of(0.5, 0.05, 0.2, cap, 1.7))).intensity
        for cap in (None, 500)
    ]
    assert times[0] == pytest.approx(times[1], rel=1e-11)


def test_last_stretches_may_be_taken_a_few_at_a_time(monkeypatch):
    model = interrupted(0.5, 1, LOGNORMAL[0], **rules_of(0.5, 0.05, 0.2, 4, 1.7))
    at_once = classify(model).intensity
    monkeypatch.setattr(checkpoints, "_ENTRIES", 200)
    assert classify(model).intensity == pytest.approx(at_once, rel=1e-13)


@pytest.mark.parametrize("rules", [(1, 0, 0, 10_001), (0.01, 0, 0, 12, 3.005), (0.001, 0, 0, None, 2)])
def test_too_many_states_are_refused(rules):
    with pytest.raises(ModelError, match="too many states"):
        classify(interrupted(0.1, 0.1, fixed(5), **rules_of(*rules)))


@pytest.mark.parametrize("checkpoint", [None, {"every": 0.4, "cost": 0}])
def test_a_set_up_that_never_comes_costs_nothing(checkpoint):
    """The job is done within its protected time, however hopeless a second attempt would be."""
    result = classify(interrupted(1, 0.1, fixed(1), min_runtime=2, restart_cost=1e4, checkpoint=checkpoint))
    assert (result.verdict, result.intensity) == ("stable", pytest.approx(0.1))


@pytest.mark.parametrize("shape", [0.04, 0.2])
def test_an_edge_just_short_of_where_the_tail_is_outrun(shape):
    """E exp(λS) = 2 at λ = (1 - 2^(-1/shape))/scale."""
    model = ruled(
        "lcfs-repeat", (0.1, {"type": "gamma", "shape": shape, "scale": 2}, {"on_preemption": SAME})
    )
    assert stabilize.headroom(model) == pytest.approx(5 * (1 - 2 ** (-1 / shape)), rel=1e-9)


@pytest.mark.parametrize(("a", "most"), [(1, 30), (0.5, 1000), (2.5, 30), (2.1, 200)])
def test_a_law_that_is_cut_off_keeps_the_weight_of_its_atom(a, most):
    """E exp(a min(S, most)) = (2 - a exp((a - 2) most))/(2 - a) for an exponential S of rate 2."""
    due = ((2 - a * math.exp((a - 2) * most)) / (2 - a) - 1) / a
    assert classify(interrupted(a, 1, exponential(2) | {"max": most})).intensity == pytest.approx(
        due, rel=1e-9
    )


def test_an_atom_that_underflows_but_counts_gets_no_guess():
    """Its weight is exp(-800), and it takes exp(840) tries."""
    assert classify(interrupted(2.1, 1e-3, exponential(2) | {"max": 400})).verdict in ("unstable", "error")


def test_a_law_that_is_cut_off_has_checkpoints_like_any_other():
    rules = 0.5, 0.05, 0.2, 6, 1.2
    below = SimpleNamespace(pdf=LOGNORMAL[1].pdf, sf=lambda x: 0)
    atom = classify(interrupted(0.7, 1, fixed(10), **rules_of(*rules))).intensity
    due = mean_time(below, 20, 0.7, *rules) + LOGNORMAL[1].sf(10) * atom
    found = classify(interrupted(0.7, 1, LOGNORMAL[0] | {"max": 10}, **rules_of(*rules))).intensity
    assert found == pytest.approx(due, rel=1e-9)


@pytest.mark.parametrize("order", [16, 20, 24, 28])
def test_the_periods_that_stand_for_a_panel_have_positive_weights(order):
    for count in range(2 * order, 300):
        nodes, weights = _lattice_rule(count, order)
        assert weights.min() > 0
        assert weights @ (nodes / count) ** 5 == pytest.approx(((np.arange(count) / count) ** 5).sum())


@pytest.mark.parametrize("arrivals", [None, {"D0": [[0, 0.3], [0.1, 0]]}])
def test_a_class_that_is_never_preempted_has_the_load_of_one_that_resumes(arrivals):
    def load(rule):
        rate = 0.2 if arrivals is None else [0.5, 0.05]
        top = rate, exponential(2), {"priority": 1}
        saving = 0.1, LOGNORMAL[0], {"priority": 2, "on_preemption": SAME, **rules_of(1, 0.05, 0.2, 5)}
        other = 0.05, fixed(2), {"priority": 2, "on_preemption": rule}
        return classify(ruled("priority", top, saving, other, arrivals=arrivals)).intensity

    assert load("never") == pytest.approx(load("resume"), rel=1e-12)
