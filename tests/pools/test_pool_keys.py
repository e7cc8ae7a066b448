"""Reading and writing the keys of pools, and priority without preemption."""

import numpy as np
import pytest
from helpers import sample
from pool_models import SAME, job, listed, mean_of, pool, spot, three_widths

import stabilize
from stabilize import ModelError, StabilizeWarning

ONE, RECLAIM = listed(1), {"rate": 0.1, "downtime": 1}


def test_the_load_counts_every_slot():
    assert sample("gpu-cluster").load()[0] == pytest.approx(0.575)
    assert three_widths().load()[0] == pytest.approx(0.4875)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pool(4, job(1, ONE, slots=5)), r"a\.slots: is 5 but `servers` is 4"),
        (lambda: pool(4, job(1, ONE, slots=1.5)), r"a\.slots: .* whole number"),
        (lambda: pool(4, job(1, ONE, slots=2), buffer=3), r"a\.slots: .* unlimited buffer"),
        (lambda: pool(4, job(0.1, ONE, slots=2), time="discrete"), r"a\.slots: .* continuous time"),
        (lambda: pool(4, job(1, ONE), reclaim=RECLAIM), "`on_preemption` is missing, and `reclaim` preempts"),
        (lambda: pool(4, job(1, ONE, 1), reclaim=RECLAIM), "`on_preemption` is missing, and `reclaim`"),
        (lambda: pool(4, job(1, ONE, 1, "never"), reclaim=RECLAIM), "this one too; .* `min_runtime`"),
        (lambda: pool(4, job(1, ONE, None, SAME), reclaim=RECLAIM, buffer=2), "reclaim: .* unlimited buffer"),
        (lambda: pool(4, job(1, ONE, None, SAME), reclaim=0.1), "reclaim: write a table"),
        (lambda: pool(4, job(1, ONE, None, SAME)), "or fcfs with `reclaim`, uses this"),
        (lambda: spot(reclaims=-1), "reclaim.rate: .* cannot be negative"),
        (lambda: spot(downtime=-1), "reclaim.downtime: .* cannot be negative"),
        (lambda: spot(downtime={"type": "pareto", "shape": 1, "scale": 1}), "downtime: has no mean"),
        (lambda: spot(min_runtime=1), "min_runtime: only priority uses this"),
        (lambda: pool(4, job(1, ONE, 1), victim="oldest"), "victim: .* youngest, random"),
        (lambda: pool(4, job(1, ONE), discipline="lcfs-repeat"), "one server. Several go with lcfs-resume"),
        (lambda: pool(4, job(1, ONE, slots=2), discipline="lcfs"), "only priority or fcfs uses this"),
        (
            lambda: pool(1, job(1, ONE, None, False), discipline="lcfs-repeat"),
            "needs the discipline priority",
        ),
        (lambda: pool(1, job(1, ONE, 1), job(1, ONE, 2, True)), "true does not say what a preemption does"),
        (lambda: pool(1, job(1, ONE, 1), job(1, ONE, 2, "never", restart_cost=1)), "has one attempt"),
    ],
)
def test_bad_keys_are_refused_with_their_remedy(make, message):
    with pytest.raises(ModelError, match=message):
        make()


@pytest.mark.parametrize(
    "model",
    [
        sample("gpu-cluster"),
        three_widths(),
        spot(downtime=mean_of(2, "gamma", cv=0.5), checkpoint={"every": 1, "cost": 0.1}),
        spot(downtime=0),
        pool(3, job(1, ONE, 1), job(1, ONE, 2, False, slots=2), job(1, ONE, 3, SAME), victim="random"),
    ],
)
def test_a_pool_comes_back_from_a_file_and_from_a_stack(model, tmp_path):
    stabilize.write_model(model, tmp_path / "pool.toml")
    member = model.join([model, model])[1]
    for again in (stabilize.read_model(tmp_path / "pool.toml"), stabilize.from_dict(member.to_dict())):
        assert again.shape() == model.shape()
        for ours, theirs in zip(model.arrays(), again.arrays(), strict=True):
            assert ours.dtype == object or np.allclose(ours, theirs, rtol=1e-14, atol=0)


def test_a_downtime_from_scipy_is_written_as_a_table():
    from scipy.stats import expon

    assert spot(downtime=expon(scale=2)).to_dict()["reclaim"]["downtime"]["type"] == "exponential"


def test_the_summary_shows_the_keys():
    text = " ".join(str(sample("gpu-cluster")).split())
    assert "servers 16 victim youngest reclaim rate 0.01, mean downtime 0.5" in text
    assert "large 2 repeat-identical 0.2 8" in text


@pytest.mark.parametrize("word", [False, "never", "FALSE"])
def test_priority_without_preemption_is_decided_by_its_load(word):
    result = stabilize.classify(pool(1, job(0.2, mean_of(1), 1), job(0.6, mean_of(1), 2, word)))
    assert (result.verdict, result.intensity) == ("stable", pytest.approx(0.8))


def test_a_rule_on_the_top_level_gets_a_warning_unless_it_can_apply():
    with pytest.warns(StabilizeWarning, match=r"b\.on_preemption: nothing preempts this class.* has 100"):
        pool(1, job(0.1, ONE, 1000, SAME), job(0.002, ONE, 100, SAME))
    with stabilize.errors.holding_warnings() as held:
        pool(1, job(0.1, ONE, 2, SAME), job(0.1, ONE, 1, SAME), reclaim=RECLAIM)
        pool(1, job(0.1, ONE, 2, SAME), job(0.1, ONE, "p", SAME), parameters={"p": 1})
        pool(1, job(0.1, ONE, 2, "never"), job(0.1, ONE, 1, "never"))
    assert not held
