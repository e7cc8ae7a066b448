"""The effective load and the reproduction number, against reference values and closed forms."""

import math
from functools import cache

import numpy as np
import pytest
import scipy.stats
from helpers import exponential, fixed, sample
from hypothesis import given
from hypothesis import strategies as st
from ruled import SAME, batch_and_interactive, empirical, interrupted, random_queue, ruled
from scipy.integrate import quad

import stabilize
from stabilize import classify
from stabilize.effective_load import thinning
from stabilize.effective_load.with_rules import edge_factor

SAVING = {"on_preemption": SAME, "restart_cost": 0.2, "checkpoint": {"every": 0.75, "cost": 0.05}}
# The rules of `batch`; under priority the effective load and headroom; under LCFS the like.
REFERENCE = [
    ({"on_preemption": "resume"}, (0.25625, 3.9024390), (0.3749575, 3.1949661)),
    ({"on_preemption": "repeat"}, (0.2799801, 3.2384136), (0.3987789, 2.7223238)),
    ({"on_preemption": "repeat", "restart_cost": 0.2}, (0.2940419, 2.9593542), (0.4173156, 2.4863635)),
    ({"on_preemption": SAME}, (0.3636263, 2.1030070), (0.5000422, 1.7076988)),
    ({"on_preemption": SAME, "restart_cost": 0.2}, (0.3757972, 2.0171018), (0.5189281, 1.6325844)),
    (SAVING, (0.3068721, 2.8094373), (0.4315195, 2.3588391)),
    (SAVING | {"max_attempts": 3}, (0.2647361, 4.3445081), (0.3685131, 3.4664819)),
    ({"on_preemption": SAME, "min_runtime": 2}, (0.3719559, 1.9861539), None),
    ({"on_preemption": SAME, "min_runtime": 4}, (0.25625, 3.9024390), None),
]


def intensity(model):
    return classify(model, "fast").intensity


@pytest.mark.parametrize(("rules", "ranked", "newest"), REFERENCE)
def test_reference_values(rules, ranked, newest):
    for discipline, due in (("priority", ranked), ("lcfs-repeat", newest)):
        if due:
            model = batch_and_interactive(discipline, **rules)
            assert (classify(model).intensity, stabilize.headroom(model)) == pytest.approx(due, abs=1e-7)
            assert edge_factor(model) == pytest.approx(due[1], rel=1e-6)


def test_the_headroom_is_a_sawtooth_in_the_checkpoint_interval():
    table = stabilize.sweep(sample("batch-and-interactive"), {"every": [0.499, 0.5, 1 / 3]}, headroom=True)
    assert table["headroom"].tolist() == pytest.approx([2.844756, 2.895488, 2.916213], abs=1e-6)
    assert set(table["decided_by"]) == {"drift"}


@pytest.mark.parametrize(
    ("load", "verdict"),
    [(0.5 - 1e-8, "stable"), (0.5, "critical"), (0.5 + 1e-8, "unstable"), (1, "unstable"), (2, "unstable")],
)
def test_the_mm1_queue_is_critical_at_half_load(load, verdict):
    result = classify(ruled("lcfs-repeat", (load * 1e-6, exponential(1e-6), {"on_preemption": SAME})))
    assert result.verdict == verdict
    assert result.intensity == pytest.approx(load / (1 - load) if load < 1 else math.inf, rel=1e-10)


def gamma(shape, scale):
    return {"type": "gamma", "shape": shape, "scale": scale}


@pytest.mark.parametrize(
    ("service", "generating"),
    [
        (fixed(300), math.exp(300 * 0.5)),
        ({"type": "uniform", "low": 1, "high": 90}, (math.exp(45) - math.exp(0.5)) / 44.5),
        ({"type": "erlang", "stages": 5, "rate": 0.6}, 6.0**5),
        (gamma(0.2, 1.9998), 1e-4**-0.2),
        (
            {"type": "weibull", "shape": 2, "scale": 2},
            1 + math.sqrt(math.pi) / 2 * math.exp(0.25) * (1 + math.erf(0.5)),
        ),
        (
            {"type": "hyperexponential", "probabilities": [1 - 1e-9, 1e-9], "rates": [5, 0.50001]},
            (1 - 1e-9) / 0.9 + 5.0001e-5,
        ),
        ({"type": "phase-type", "alpha": [1, 0], "T": [[-0.51, 0.51], [0, -0.51]]}, 51.0**2),
        (
            {"type": "mixture", "weights": [0.5, 0.5], "components": [fixed(2), exponential(1)]},
            math.e / 2 + 1,
        ),
    ],
)
def test_the_same_job_again_takes_its_generating_function(service, generating):
    """N = (E exp(aS) - 1)/a, also where that integral lives far out in the tail."""
    assert intensity(interrupted(0.5, 1, service)) == pytest.approx(2 * (generating - 1), rel=1e-9)
    newest = ruled("lcfs-repeat", (0.5, service, {"on_preemption": SAME}))
    assert intensity(newest) == pytest.approx(generating - 1, rel=1e-9)


def test_a_time_that_overflows_is_infinite_and_unstable():
    for rules in ({}, {"checkpoint": {"every": 2000, "cost": 1}}, {"min_runtime": 1}, {"restart_cost": 1e4}):
        result = classify(interrupted(1, 1e-9, fixed(1e4), **rules))
        assert (result.verdict, result.intensity) == ("unstable", math.inf)


def time_by_recursion(size, a, every=math.inf, save=0.0, cost=0.0, cap=None, safe=0.0):
    """The mean time on the server under Poisson interruptions, by where each attempt is cut."""
    saves = max(math.ceil(size / every - 1e-9) - 1, 0)
    step, rest = (every + save, size - saves * every) if saves else (0, size)

    @cache
    def start(left, used, setup):
        ends = [setup + step * j for j in range(1, left + 1)] + [setup + step * left + rest]
        if ends[-1] <= safe + 1e-9:
            return ends[-1]
        alive = [1, *(1 if end <= safe + 1e-9 else math.exp(-a * end) for end in ends)]
        time, again = safe + (math.exp(-a * safe) - alive[-1]) / a, 0
        for j, chance in enumerate(-np.diff(alive)):
            state = left - j, used + 1 if cap else 0, cost
            if state == (left, used, setup):
                again = chance
            elif chance and used + 1 != cap:
                time += chance * start(*state)
        return time / (1 - again)

    return start(saves, 0, 0.0)


tenths = st.integers(1, 30).map(lambda n: n / 10)


@given(
    st.lists(tenths, min_size=1, max_size=3),
    st.none() | st.tuples(tenths.map(lambda x: x / 4), st.sampled_from([0, 0.05])),
    st.none() | st.sampled_from([0, 0.1, 0.45]),
    st.none() | st.integers(1, 4),
    st.none() | tenths.map(lambda x: x / 2),
)
def test_any_mix_of_rules_against_a_recursion_on_attempts(sizes, saving, cost, cap, safe):
    checkpoint = saving and dict(zip(("every", "cost"), saving, strict=True))
    rules = {"checkpoint": checkpoint, "restart_cost": cost, "max_attempts": cap, "min_runtime": safe}
    due = np.mean(
        [time_by_recursion(x, 0.8, *(saving or (math.inf, 0)), cost or 0, cap, safe or 0) for x in sizes]
    )
    assert intensity(interrupted(0.8, 1, empirical(*sizes), **rules)) == pytest.approx(due, rel=1e-11)


@pytest.mark.parametrize(
    ("service", "law", "every"),
    [
        ({"type": "lognormal", "mu": 0, "sigma": 1}, scipy.stats.lognorm(1), 0.3),
        ({"type": "uniform", "low": 0.5, "high": 70.03}, scipy.stats.uniform(0.5, 69.53), 0.01),
        (gamma(0.5, 3), scipy.stats.gamma(0.5, scale=3), 2),
    ],
)
def test_checkpoints_with_a_density_against_a_sum_over_the_stretches(service, law, every):
    """The saves number Σ P(S > j·every), and the last stretch has its own distribution function."""
    a, marks = 0.7, every * np.arange(20_000)

    def last_exceeds(u):
        return (law.sf(marks + u) - law.sf(marks + every)).sum()

    last = quad(
        lambda v: 2 * v * math.exp(a * v * v) * last_exceeds(v * v), 0, every**0.5, epsabs=0, epsrel=1e-11
    )[0]
    due = law.sf(marks[1:]).sum() * math.expm1(a * (every + 0.1)) / a + last
    assert intensity(interrupted(a, 1, service, checkpoint={"every": every, "cost": 0.1})) == pytest.approx(
        due, rel=1e-9
    )


def test_checkpoints_keep_the_whole_mean_of_a_very_heavy_tail():
    """With interruptions all but absent and free saves, the time is the size."""
    model = interrupted(
        1e-13, 1e-3, {"type": "pareto", "shape": 1.02, "scale": 1}, checkpoint={"every": 0.7, "cost": 0}
    )
    assert intensity(model) == pytest.approx(0.051, rel=1e-9)


def test_a_fresh_size_with_a_protected_time():
    """An exponential job is memoryless, so it takes its mean however its attempts are cut."""
    model = interrupted(3, 1, exponential(2), on_preemption="repeat", min_runtime=0.4)
    assert intensity(model) == pytest.approx(0.5, rel=1e-10)


@pytest.mark.slow
def test_many_samples_are_thinned_without_loss(monkeypatch):
    samples = np.random.default_rng(0).lognormal(0, 0.7, 5000).round(4)
    models = [
        batch_and_interactive(discipline, **rules | {"service": {"type": "empirical", "samples": samples}})
        for discipline, rules in (("priority", SAVING), ("lcfs-repeat", {"on_preemption": SAME}))
    ]
    thin = [intensity(model) for model in models]
    assert thinning.thinned(np.sort(samples), np.ones(5000), np.ones(1), np.array([0.75]))[0].size < 1500
    monkeypatch.setattr(thinning, "WORTH_IT", 10**6)
    assert thin == pytest.approx([intensity(model) for model in models], rel=1e-12)


@given(st.integers(0, 10**6))
def test_the_same_size_again_is_a_class_for_each_size(seed):
    rng = np.random.default_rng(seed)
    D0, D = (
        10 ** rng.uniform(-5, 0) * rng.random((3, 3)) * (1 - np.eye(3)),
        np.diag(10 ** rng.uniform(-1.5, 0, 3)),
    )
    sizes, one = rng.uniform(0.2, 2, 2), [{"classes": ["a"], "D": D}]
    each = [{"classes": [name], "D": D / 2} for name in "ab"]
    same = ruled(
        "lcfs-repeat", (None, empirical(*sizes), {"on_preemption": SAME}), arrivals={"D0": D0, "batches": one}
    )
    apart = ruled("lcfs-repeat", *((None, fixed(x), {}) for x in sizes), arrivals={"D0": D0, "batches": each})
    assert edge_factor(same)[0] == pytest.approx(stabilize.headroom(apart), rel=1e-6)
    assert classify(same).verdict == classify(apart).verdict


@pytest.mark.parametrize("discipline", ["lcfs-repeat", "priority"])
def test_a_stack_gives_what_its_models_give_alone(discipline):
    stack = batch_and_interactive(discipline, **SAVING).template
    batch = stack.document["classes"]["batch"] | {
        "max_attempts": "cap",
        "checkpoint": {"every": "every", "cost": 0.05},
    }
    document = stack.document | {"parameters": {"cap": 1, "every": 1}}
    model = stabilize.from_dict(document | {"classes": document["classes"] | {"batch": batch}})
    table = stabilize.sweep(model, {"cap": "1:3", "every": [0.3, 1, 5]}, "fast")
    alone = [intensity(model.with_parameters(cap=row.cap, every=row.every)) for row in table.itertuples()]
    assert table["intensity"].tolist() == pytest.approx(alone, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("discipline", "phases"), [("lcfs-repeat", 2), ("priority", 1), ("priority", 2)])
@pytest.mark.parametrize("seed", [1, 4, 6, 10, 13])
def test_the_simulator_drains_inside_the_boundary_and_grows_outside(discipline, phases, seed):
    model = random_queue(seed, discipline, phases)
    edge = edge_factor(model)[0]
    inside, outside = (model.with_parameters(traffic=edge * factor) for factor in (0.97, 1.03))
    assert (classify(inside, "fast").verdict, classify(outside, "fast").verdict) == ("stable", "unstable")
    with pytest.warns(stabilize.StabilizeWarning, match="drifting upward"):
        grown = stabilize.simulate(outside, events=3e5, seed=seed).path["in_system"]
    with stabilize.errors.holding_warnings():  # so near the edge the run is too short for intervals
        drained = stabilize.simulate(inside, events=3e5, seed=seed).path["in_system"]
    assert grown[len(grown) // 2 :].min() > 500
    assert drained[len(drained) // 2 :].min() < 5


@pytest.mark.parametrize(("a", "every"), [(1.02, 200), (0.99, 200), (1.001, 2000), (0.5, 1e9)])
def test_rare_checkpoints_leave_the_far_tail_its_weight(a, every):
    due = math.expm1((a - 1) * every) / ((a - 1) * -math.expm1(-every))
    model = interrupted(a, 1, exponential(1), checkpoint={"every": every, "cost": 0})
    assert intensity(model) == pytest.approx(due, rel=1e-8)


@pytest.mark.parametrize("every", [500, 1e9, 1e40])
def test_a_heavy_tail_is_not_mended_by_checkpoints_that_never_come(every):
    rules = {"on_preemption": SAME, "checkpoint": {"every": every, "cost": 0}}
    assert (
        classify(ruled("lcfs-repeat", (0.2, {"type": "lognormal", "mu": 0, "sigma": 0.5}, rules))).verdict
        == "unstable"
    )


def test_a_tail_just_lighter_than_exponential():
    law = scipy.stats.weibull_min(1.01, scale=1.2)
    due = quad(lambda x: math.exp(0.55 * x + law.logsf(x)), 0, 300, epsrel=1e-12)[0]
    result = classify(interrupted(0.55, 0.01, {"type": "weibull", "shape": 1.01, "scale": 1.2}))
    assert (result.verdict, result.intensity) == ("stable", pytest.approx(0.01 * due, rel=1e-9))


def test_a_size_of_weight_0_does_not_count():
    service = empirical(1, 1e15) | {"weights": [1, 0]}
    result = classify(ruled("lcfs-repeat", (0.3, service, {"on_preemption": SAME})))
    assert (result.verdict, result.intensity) == ("stable", pytest.approx(math.expm1(0.3)))


def test_what_cannot_be_counted_gets_no_guess():
    saving = {"on_preemption": SAME, "checkpoint": {"every": 1e-40, "cost": 1e-40}}
    assert classify(ruled("lcfs-repeat", (0.7, fixed(1), saving))).verdict == "error"
    assert classify(interrupted(3, 1e-17, scipy.stats.binom(200, 0.01, loc=1))).verdict == "error"
    due = 1 / (2 * math.exp(-0.1) - 1) - 1
    assert intensity(interrupted(0.1, 0.1, scipy.stats.geom(0.5))) == pytest.approx(due)


def test_work_that_must_be_done_settles_a_deep_overload():
    arrivals = {"D0": [[0, 2], [0, 0]], "batches": [{"classes": ["a"], "D": [[0, 0], [2, 0]]}]}
    model = ruled("lcfs-repeat", (None, fixed(20), {"on_preemption": "resume"}), arrivals=arrivals)
    assert classify(model).verdict == "unstable"
