"""Pools on which a run looks fine, and hides the truth."""

import numpy as np
import pytest
from pool_models import SAME, half_taken, job, listed, mean_of, pool, spot

import stabilize
from stabilize import limits
from stabilize.pools import judge
from stabilize.pools.headroom import edge_factors
from stabilize.pools.saturated import SaturatedLevel, tables_of
from stabilize.pools.sequential import Effort, estimate_pace
from stabilize.pools.tails import preemption_rate
from stabilize.stability import pool_steps

LOGNORMAL = mean_of(1.875, "lognormal", cv=1)


@pytest.fixture(autouse=True)
def less_effort(monkeypatch):
    """Most of these use up whatever effort they are given."""
    monkeypatch.setattr(pool_steps, "FOR_A_VERDICT", judge.FOR_A_VERDICT._replace(events=2**20))


def looks_stable(model):
    """Whether a plain run of the saturated level serves well over the jobs that arrive."""
    level = SaturatedLevel(model, int(model.levels().max() > 1), tables_of(model))
    run = level.run(2000 / level.servers, 10**7)
    return run.tallies["jobs"][:, :-1][:, level.own].sum() / run.duration > 1.2 * level.arrival_rate


def test_an_empty_start_does_not_deceive():
    """From empty, this queue shows no growth for thousands of mean sizes."""
    result = stabilize.classify(half_taken(64, "random", rate=0.06))
    assert result.verdict == "unstable" and result.load < 0.62


def test_a_heavy_tail_is_decided_from_the_tail():
    model = half_taken(64, sizes=LOGNORMAL)
    result = stabilize.classify(model)
    assert looks_stable(model)
    assert (result.verdict, result.intensity, edge_factors(model).factor[0]) == ("unstable", np.inf, 0)
    assert "only jobs of over 8e+04 times the mean size" in str(result) and "`max`" in str(result)
    assert stabilize.classify(half_taken(64, sizes=LOGNORMAL | {"max": 100})).verdict == "stable"


def test_the_rate_at_which_the_oldest_job_is_preempted():
    assert preemption_rate(half_taken(64), 1) == pytest.approx(7e-6, rel=0.07)
    assert preemption_rate(half_taken(1), 1) == pytest.approx(0.5)
    for victim, births in (("youngest", [1.5, 1.5]), ("random", [1.0, 0.75])):
        generator = np.diag(births, 1) + np.diag([1, 2], -1) - np.diag([1.5, 2.5, 3.5])
        assert preemption_rate(half_taken(3, victim), 1) == pytest.approx(-np.linalg.eigvals(generator).max())


def test_an_exponential_tail_that_thins_too_slowly():
    gamma = preemption_rate(half_taken(8), 1)
    result = stabilize.classify(half_taken(8, sizes=mean_of(1.05 / gamma), rate=1e-6))
    assert (result.verdict, result.intensity) == ("unstable", np.inf)
    assert stabilize.classify(half_taken(8, sizes=mean_of(0.3 / gamma), rate=1e-3)).verdict == "stable"
    assert stabilize.classify(spot(service=mean_of(5.1), rate=1e-6)).verdict == "unstable"


def test_where_that_rate_has_no_formula_such_a_tail_is_never_stable():
    """The higher jobs are exponential in disguise."""
    disguised = {"type": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [1, 1]}
    sizes = mean_of(1.05 / preemption_rate(half_taken(8), 1))
    assert stabilize.classify(pool(8, job(4, disguised, 1), job(1e-4, sizes, 2, SAME))).verdict == "undecided"


def test_a_heavy_tail_that_fits_beside_wide_jobs_is_not_called_unstable():
    """Jobs of two slots leave one of five servers over, and nothing preempts the job that has it."""
    model = pool(5, job(0.5, mean_of(1), 1, slots=2), job(0.1, LOGNORMAL, 2, SAME))
    assert stabilize.classify(model).verdict != "unstable"


def rare_class(victim):
    return pool(
        8, job(4, mean_of(1), 1), job(1, listed(1), 2, SAME), job(1e-6, listed(40), 2, SAME), victim=victim
    )


@pytest.mark.parametrize(
    "make", [lambda victim: half_taken(8, victim, listed(1, 40, weights=[1, 1e-6]), rate=1 / 8), rare_class]
)
def test_a_rare_long_job(make):
    """With random victims it takes the throughput from 2.46 to about 1e-8. As the oldest it is safer."""
    result = stabilize.classify(make("random"))
    assert looks_stable(make("random")) and result.verdict == "undecided"
    assert "too rare for a run to meet" in str(result) or "longer than a run can follow" in str(result)
    assert stabilize.classify(make("youngest")).verdict == "stable"


def test_a_rare_harmless_size_does_not_make_a_level_unstable():
    """Every size in the run is 1, a little under the mean, so the excess work just counts the jobs."""
    assert stabilize.classify(half_taken(8, sizes=listed(1, 2, weights=[1, 1e-7]))).verdict == "stable"


def test_a_rare_long_job_leaves_no_headroom(monkeypatch):
    monkeypatch.setattr(limits, "POOL_EVENTS", 2**19)
    factor, _, problem = edge_factors(rare_class("random"))
    assert np.isnan(factor[0]) and "Long jobs of 'c' that are too rare" in problem[0]


def test_a_rare_long_job_that_blocks_a_wide_one():
    """Its load is 0.06, but while it runs the jobs of 16 slots hold up all the rest."""
    sizes = listed(1, 1e9, weights=[1, 1e-9])
    model = pool(16, job(0.9, sizes), job(0.3, listed(1), slots=16))
    assert looks_stable(model) and model.load()[0] < 0.5
    assert stabilize.classify(model).verdict == "undecided"


def test_a_rare_long_phase():
    """For a fifth of the time the higher jobs take nearly all the servers, but no run meets that."""
    slow = {"D0": [[0, 1e-9], [4e-9, 0]]}
    model = pool(8, job([0.1, 7], mean_of(1), 1), job(1.4, listed(4), 2, SAME), arrivals=slow)
    result = stabilize.classify(model)
    assert result.verdict == "undecided" and "change phase too slowly" in str(result)


def test_regular_interruptions_are_worse_for_a_long_job_than_their_rate_suggests():
    """Gaps of 20 stages are seldom long, so γ = 20, and sizes that thin at the rate 10 never end."""
    D0, D = 20 * np.eye(20, k=1), np.zeros((20, 20))
    D[-1, 0] = 20
    batches = [{"classes": ["a"], "D": D}, {"classes": ["b"], "D": np.eye(20)}]
    top, low = job(None, listed(0.01), 1, slots=2), job(None, mean_of(0.1), 2, SAME)
    model = pool(2, top, low, arrivals={"D0": D0, "batches": batches})
    assert looks_stable(model) and stabilize.classify(model).verdict != "stable"


def test_jobs_that_get_stuck_are_unstable_with_a_lower_bound():
    result = stabilize.classify(half_taken(8, "random", listed(1, 40), rate=0.01))
    assert (result.verdict, result.intensity_error) == ("unstable", np.inf)
    assert "or more, by simulation" in str(result)


def test_long_busy_periods_above_do_not_make_a_level_unstable():
    """The higher level leaves a thousandth of the servers, and the lower needs half of that."""
    for trial in range(12):
        model = pool(2, job(1.998 - 1e-7 * trial, mean_of(1), 1), job(0.1, listed(0.01), 2, "resume"))
        level = SaturatedLevel(model, 1, tables_of(model))
        assert estimate_pace(level, Effort(2**17, 0.01, 0.01, 2**17), 1)[0].high > 1


@pytest.mark.parametrize("trials", [8, pytest.param(200, marks=pytest.mark.slow)])
def test_looking_again_gives_no_verdict_on_the_edge(trials):
    """Each trial looks until its effort is spent. A 95% interval at every look would often be wrong."""
    edge = 0.5 * edge_factors(spot()).factor[0]
    found = []
    for trial in range(trials):
        model = spot(rate=edge * (1 + 1e-8 * trial))
        found.append(estimate_pace(SaturatedLevel(model, 0, tables_of(model)), Effort(2**19, 0, 1, 0), 1)[0])
    assert not any(each.is_sure for each in found)
    assert np.mean([abs(each.pace - 1) <= each.error for each in found]) >= 0.95 - 0.7 / trials**0.5


def test_a_middle_level_near_its_edge_may_be_caught_in_a_backlog():
    """The last level is judged with an allowance for that, which the same run has not without it."""
    model = pool(8, job(2, mean_of(1), 1), job(1, listed(2), 2, SAME), job(1, listed(1), 3, "resume"))
    effort, tables = Effort(2**17, np.inf, np.inf, 0), tables_of(model)
    plain, wary = (estimate_pace(SaturatedLevel(model, 2, tables, time), effort, 1)[0] for time in (0, 1e4))
    assert plain.pace == wary.pace and plain.low > 1 > wary.low


def test_past_the_limits_it_is_undecided_at_once():
    result = stabilize.classify(half_taken(limits.SIMULATED_SERVERS + 1))
    assert result.verdict == "undecided" and "over 10,000 servers are not simulated" in str(result)
    assert stabilize.classify(spot(10**9)).verdict == "stable"
    stiff = pool(2, job(1e9, mean_of(1e-10), 1), job(1e-3, listed(100), 2, "resume", restart_cost=1e-12))
    assert stabilize.classify(stiff).verdict == "undecided"


def probes_and_builds(probes, probe_size, builds, build_size, attempts):
    """The more often a build is preempted, the sooner it is discarded."""
    return pool(
        2,
        job(probes, mean_of(probe_size), 1),
        job(builds, listed(build_size), 2, SAME, max_attempts=attempts),
        victim="random",
    )


@pytest.mark.parametrize(
    ("keys", "other_side"), [((1, 0.01, 0.6, 1, 20), (1.2, 100)), ((1.8, 1, 0.3, 10, 1), (1e-6,))]
)
def test_the_headroom_of_a_class_is_the_nearest_of_several_flips(keys, other_side):
    def verdict(factor):
        return stabilize.classify(probes_and_builds(keys[0] * factor, *keys[1:])).verdict

    model = probes_and_builds(*keys)
    factor = stabilize.headroom(model, classes=model.classes[0])
    assert (verdict(0.9 * factor), verdict(1.1 * factor)) == ("stable", "unstable")
    assert 0.9 < factor < 5
    assert {verdict(each) for each in other_side} == {verdict(1)}


def test_sizes_whose_chance_underflows_are_still_weighed():
    """P(S > 1e6) is about exp(-9,600), and such a job makes about exp(500,000) attempts."""
    sizes = mean_of(1, "lognormal", cv=0.1, max=1e6)
    reclaimed = pool(2, job(0.1, sizes, None, SAME), reclaim={"rate": 0.5, "downtime": 0})
    assert stabilize.classify(reclaimed).verdict == "unstable"
    urgent = job(0.5, mean_of(0.2), 1, slots=2)
    assert stabilize.classify(pool(2, urgent, job(0.1, sizes, 2, SAME))).verdict != "stable"
    rare_saves = job(0.1, mean_of(1, "lognormal", cv=0.1), 2, SAME, checkpoint={"every": 1e6, "cost": 0})
    assert stabilize.classify(pool(2, urgent, rare_saves)).verdict != "stable"
    assert stabilize.classify(pool(2, urgent, job(0.1, sizes | {"max": 100}, 2, SAME))).verdict == "stable"


def test_phases_keep_their_pace_when_the_only_other_class_is_absent():
    def bursts(factor):
        narrow, wide = job([0.04 * factor, 0], mean_of(1)), job([0, 0.01 * factor], mean_of(1), slots=4)
        return pool(4, narrow, wide, job(0, mean_of(1)), arrivals={"D0": [[0, 0.05], [0.05, 0]]})

    factor = stabilize.headroom(bursts(1), classes=["a", "b"])
    assert factor > 1.1 * stabilize.headroom(bursts(1))
    verdicts = [stabilize.classify(bursts(share * factor)).verdict for share in (0.95, 1.05)]
    assert verdicts == ["stable", "unstable"]
