"""`tolerance`: the proved margin and the limit, against reference values and closed forms."""

import math

import numpy as np
import pytest
from helpers import MODELS, STORED, exponential, fixed, poisson_queue, sample

import stabilize
from stabilize import StabilizeError, StabilizeWarning
from stabilize.screening.regions import partition
from stabilize.screening.regions.prover import Prover
from stabilize.stability.findings import Verdict

FIVE = ["requests", "burst", "request_time", "reports", "report_time"]
ONE_RUNNER = {
    "discipline": "priority",
    "parameters": {"runners": 8, "hot": 0.1, "builds": 0.25, "size": 20},
    "classes": {
        "hotfix": {"priority": 1, "rate": "hot/runners", "service": {"type": "exponential", "mean": 10}},
        "build": {
            "priority": 2,
            "rate": "builds/runners",
            "service": {"type": "gamma", "mean": "size", "cv": 0.3},
            "on_preemption": "repeat-identical",
        },
    },
}


def row(model, parameters=None, **keys):
    return stabilize.tolerance(model, parameters, **keys).iloc[0]


def test_the_five_parameters_of_the_shared_worker():
    model = sample("shared-worker")
    found = row(model)
    assert list(found.index[:9]) == ["name", "verdict", "tolerance", "tolerance_limit", *FIVE]
    assert found.tolerance_limit == pytest.approx(0.21796, abs=5e-6)
    assert 0.98 * 0.21796 < found.tolerance < found.tolerance_limit
    assert (
        stabilize.classify(model.with_parameters(**found[FIVE])).verdict == found.limit_verdict == "unstable"
    )


def test_one_program_proves_a_fifth_on_them():
    model = sample("shared-worker")
    centre, offs = np.array([model.parameters[name] for name in FIVE]), np.array([[0.203], [0.218]])
    proofs = Prover(model, FIVE).prove(centre * (1 - offs), centre * (1 + offs), np.full(2, Verdict.STABLE))
    assert proofs.proved.tolist() == [True, False]


def test_the_worst_corner_under_priority():
    found = row(stabilize.from_dict(ONE_RUNNER), ["hot", "builds", "size"])
    assert [found.tolerance, found.tolerance_limit] == pytest.approx([0.0827725] * 2, abs=5e-8)
    assert found.tolerance < found.tolerance_limit and found.decided_by == "corner"


@pytest.mark.slow
def test_a_fitted_model_may_lose_in_speed_what_it_gains_in_traffic():
    model = stabilize.read_model(STORED / "models-2" / "fitted.toml")
    headroom = stabilize.headroom(model)
    assert row(model).tolerance == pytest.approx((headroom - 1) / (headroom + 1), rel=1e-6)


def test_an_unstable_model_has_a_tolerance_too():
    found, true = row(sample("fixed-jobs")), 1 - math.log(2) / 0.8
    assert (found.verdict, found.limit_verdict) == ("unstable", "stable")
    assert 0.98 * true < found.tolerance < true and found.tolerance_limit == pytest.approx(true)


@pytest.mark.slow
def test_the_proof_finds_a_spike_that_the_search_missed():
    rate = "0.5 * x + 2 * exp(-((x - 1.2345) / 1e-5)^2)"
    found = row(poisson_queue((rate, exponential(1)), parameters={"x": 1}))
    assert 0.23 < found.tolerance < found.tolerance_limit < 0.2345


def test_an_invalid_design_is_a_limit_and_derived_parameters_follow():
    service = {"type": "hyperexponential", "probabilities": ["p", "q"], "rates": [1, 2]}
    found = row(poisson_queue((0.1, service), parameters={"p": 0.8, "q": "1 - p"}))
    assert "q" not in found and found.limit_verdict == "error"
    assert 0.245 < found.tolerance < 0.25 == pytest.approx(found.tolerance_limit)


def test_with_no_other_verdict_in_reach_there_is_no_limit():
    found = row(poisson_queue(("x", fixed(1)), parameters={"x": 0.1}, discipline="fcfs"))
    assert found.tolerance > 0.99 and math.isnan(found.tolerance_limit)


def test_without_a_proof_only_the_limit_is_given():
    model = poisson_queue(("x", {"type": "gamma", "shape": 0.5, "scale": 1}), parameters={"x": 2})
    with pytest.warns(StabilizeWarning, match="no proof, so the limit is only what a search found"):
        found = row(model)
    assert math.isnan(found.tolerance) and found.tolerance_limit == pytest.approx(0.5)  # (1 + λ)^0.5 = 2


@pytest.mark.slow
def test_a_small_budget_proves_less():
    with pytest.warns(StabilizeWarning, match="`budget` of 2 boxes"):
        assert 0.15 < row(sample("shared-worker"), budget=2).tolerance < 0.21


def test_bad_requests():
    for parameters, message in ((["stages"], "whole number"), (["z"], "no parameter"), ([], "no parameter")):
        with pytest.raises(StabilizeError, match=message):
            stabilize.tolerance(sample("shared-worker"), parameters)


def test_a_critical_model_has_no_margin(cli):
    done = cli("tolerance", MODELS / "fixed-jobs.toml", "--discipline", "fcfs", "--set", "rate=1")
    assert done.status == 0 and "critical, so it has no margin" in done.out


def test_an_interruption_keeps_what_was_proved(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(partition.Partition, "examine", interrupt)
    done = cli("tolerance", MODELS / "shared-worker.toml", "--format", "json")
    assert done.status == 130 and 0.15 < done.rows()[0]["tolerance"] < 0.21


@pytest.mark.slow
def test_a_pool_gets_a_rough_limit_and_no_proof():
    keys = sample("runners").to_dict()
    for job in keys["classes"].values():
        job["rate"] = f"traffic * ({job['rate']})"
    model = stabilize.from_dict(keys | {"parameters": keys["parameters"] | {"traffic": 1}})
    with pytest.warns(StabilizeWarning, match="no proof"):
        found = row(model)
    assert math.isnan(found.tolerance) and found.limit_verdict == "unstable"
    assert 0.275 < found.tolerance_limit < 0.33  # its headroom is 1.279
