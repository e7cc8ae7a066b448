"""`certify` finds proofs, about the model as it was written."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.stats
from helpers import MODELS, exponential, fixed, marked_queue, poisson_queue, proved, sample, tree_chain

import stabilize
from experiments.benchmark.proofs import models
from stabilize import StabilizeError, StabilizeWarning

SLOTTED = {
    "type": "mixture",
    "weights": [0.25, 0.25, 0.25, 0.25],
    "components": [
        fixed(2),
        {"type": "pmf", "probabilities": [0.5, 0, 0.5, 0]},
        {"type": "geometric", "p": 0.5},
        {"type": "empirical", "samples": [1, 4, 1]},
    ],
}


@pytest.mark.parametrize(
    ("name", "parameters", "verdict", "witness"),
    [
        ("repeat-batches", {}, "unstable", "bound"),
        ("repeat-batches", {"mu": 26}, "stable", "bound"),
        ("repeat-batches", {"mu": 15}, "unstable", "linear"),
        ("repeat-batches", {"mu": 30}, "stable", "linear"),
        ("fixed-jobs", {}, "unstable", "linear"),
        ("fixed-jobs", {"rate": 0}, "stable", "linear"),
        ("mostly-short-jobs", {}, "stable", "linear"),
        ("scalar-chain", {}, "stable", "linear"),
        ("slotted-gpr", {}, "stable", "linear"),
    ],
)
def test_the_papers_models(name, parameters, verdict, witness):
    proof = stabilize.certify(sample(name, **parameters))
    result = stabilize.verify(proof)
    assert (result.name, result.verdict, proof["witness"]["type"]) == (name, verdict, witness)
    assert result.notes == ()
    assert len(json.dumps(proof)) < 2000
    assert stabilize.classify(stabilize.from_dict(result.model)).verdict == verdict


@pytest.mark.parametrize("keys", [{}, {"discipline": "lcfs-gpr", "on_preemption": ["repeat", "resume"]}])
def test_random_models_that_no_linear_function_decides(keys):
    queues = stabilize.from_matrices(**stabilize.random_matrices(600, 2, 3, batches=1, seed=8), **keys)
    table = stabilize.classify_many(queues)
    rows = np.flatnonzero(table.decided_by == "pfe")[:6]
    assert len(rows) >= 2 and list(map(proved, queues[rows])) == list(table.verdict[rows])


@pytest.mark.slow
def test_a_sample_of_the_seeded_random_models():
    for _, model in list(models(192))[::7]:
        proof, result = stabilize.certify(model), stabilize.classify(model)
        assert stabilize.verify(proof).verdict == result.verdict
        assert proof["witness"]["type"] == "linear" or result.decided_by == "pfe"


@pytest.mark.parametrize("gap", [1e-9, 1e-11])
def test_either_side_of_the_boundary(gap):
    mu = 25.21286988004
    assert proved(sample("repeat-batches", mu=mu - gap)) == "unstable"
    assert proved(sample("repeat-batches", mu=mu + gap)) == "stable"
    assert proved(sample("fixed-jobs", rate=math.log(2) - gap)) == "stable"
    assert proved(sample("fixed-jobs", rate=math.log(2) + gap)) == "unstable"


@pytest.mark.parametrize(
    ("service", "transform"),
    [
        (
            {"type": "empirical", "samples": [0.5, 2.5, 0.5]},
            lambda s: 2 / 3 / np.exp(s / 2) + 1 / 3 / np.exp(2.5 * s),
        ),
        ({"type": "erlang", "stages": 1000, "mean": 1}, lambda s: (1 + s / 1000) ** -1000),
    ],
)
def test_a_poisson_queue_flips_where_its_closed_form_does(service, transform):
    """One class is stable while the chance of an undisturbed service exceeds a half."""
    from scipy.optimize import brentq

    rate = brentq(lambda s: transform(s) - 0.5, 0.1, 5, xtol=1e-14)
    assert proved(poisson_queue((rate - 1e-9, service))) == "stable"
    assert proved(poisson_queue((rate + 1e-9, service))) == "unstable"


@pytest.mark.parametrize(("rate", "verdict"), [("0.4999999999", "stable"), ("0.5000000001", "unstable")])
def test_resumed_slots_flip_at_load_one(rate, verdict):
    assert proved(poisson_queue((rate, SLOTTED), discipline="lcfs-gpr", time="discrete")) == verdict


def test_gpr_and_repeat_agree_on_restarted_slots():
    def queue(rate, **keys):
        entry = {"rate": rate, "service": SLOTTED, **keys}
        discipline = "lcfs-gpr" if keys else "lcfs-repeat"
        return stabilize.from_dict({"discipline": discipline, "time": "discrete", "classes": {"a": entry}})

    low, high = 0.1, 0.9
    for _ in range(27):
        rate = (low + high) / 2
        low, high = (rate, high) if proved(queue(rate)) == "stable" else (low, rate)
    assert proved(queue(low, on_preemption="repeat")) == "stable"
    assert proved(queue(high, on_preemption="repeat")) == "unstable"


@pytest.mark.parametrize(
    ("classes", "verdict"),
    [
        ([(1, fixed(0.2)), (1e-10, fixed(21))], "stable"),
        ([(1, fixed(0.2)), (1e-10, fixed(25))], "unstable"),
        ([(1, fixed(0.2)), (1e-29, fixed(70))], "unstable"),
        ([(6e8, fixed(1e-9)), (0, fixed(1))], "stable"),
        ([(7e-10, fixed(1e9))], "unstable"),
        ([(1e20, fixed(1e50))], "unstable"),
    ],
)
def test_hard_numbers(classes, verdict):
    assert proved(poisson_queue(*classes)) == verdict


def test_what_is_never_reached_does_not_count():
    slow = {"a": exponential(2), "b": fixed(50)}
    transient = marked_queue([[0, 1], [0, 0]], {"a": [[0, 0], [0, 1]], "b": [[9, 0], [0, 0]]}, slow)
    assert proved(transient) == "stable"
    rules = {"a>": 0.6, "a>aa": 0.4, "b>": 0.1, "b>bb": 0.9}
    assert proved(tree_chain(rules, root=[{"becomes": ["a"], "A": 1}])) == "stable"
    assert proved(tree_chain(rules)) == "unstable"


def test_reducible_and_trapped_chains():
    assert proved(tree_chain({"a>": 2, "a>baa": 3, "b>": 2, "b>bb": 2}, "continuous")) == "unstable"
    assert proved(poisson_queue((1, fixed(2)), time="discrete", discipline="lcfs-gpr")) == "unstable"


def test_numbers_are_exact():
    document = {
        "discipline": "lcfs-repeat",
        "parameters": {"p": "1/3", "Lambda": 0.1},
        "arrivals": {"batches": [{"classes": ["a"], "D": "[lambda*3 p^2; 1e-3 0.30000000000000000001*1]"}]},
        "classes": {"a": {"service": {"type": "Erlang", "stages": 2, "mean": "0.7"}}},
    }
    proof = stabilize.certify(stabilize.from_dict(document, parameters={"p": "2/3"}))
    D = [["3/10", "4/9"], ["1/1000", "30000000000000000001/100000000000000000000"]]
    assert proof["model"]["arrivals"]["batches"] == [{"classes": ["a"], "D": D}]
    assert proof["model"]["arrivals"]["D0"][0] == ["-67/90", "0"]
    assert proof["model"]["classes"]["a"]["service"] == {"type": "erlang", "stages": "2", "rate": "20/7"}
    assert proof["notes"] == []


@pytest.mark.parametrize("rate", ["exp(-1)", "1/e", "2^-0.9", 1 / 3, "0.5 + 1e-999999999"])
def test_rounding_is_stated(rate):
    result = stabilize.verify(stabilize.certify(sample("fixed-jobs", rate=rate)))
    assert "about the rounded model" in str(result)
    stated = Fraction(result.model["arrivals"]["batches"][0]["D"][0][0])
    assert float(stated) == pytest.approx(sample("fixed-jobs", rate=rate).parameters["rate"], rel=1e-15)


def test_balancing_is_stated():
    with pytest.warns(StabilizeWarning):
        chain = tree_chain({"a>": 0.666, "a>aa": 0.333})
    with pytest.warns(StabilizeWarning):
        queue = marked_queue([[-1.001]], {"a": [[1]]}, {"a": exponential(2)})
    assert [rule["A"] for rule in stabilize.certify(chain)["model"]["rules"]] == [[["2/3"]], [["1/3"]]]
    for model in (chain, queue):
        (note,) = stabilize.certify(model)["notes"]
        assert "0.001" in note and "about the balanced model" in note


def test_models_with_no_description():
    assert list(map(proved, sample("repeat-batches").with_parameters(mu=[25, 26]))) == ["unstable", "stable"]
    chains = tree_chain({"a>": 1, "a>aa": "r"}, "continuous", parameters={"r": 2}).with_parameters(r=[0.5, 2])
    assert list(map(proved, chains)) == ["stable", "unstable"]
    law = scipy.stats.rv_discrete(values=([1, 3], [0.25, 0.75]))
    assert proved(poisson_queue((0.1, law), time="discrete")) == "stable"


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: poisson_queue((1, exponential(1))), "critical"),
        (lambda: sample("fixed-jobs", rate="log(2)"), "critical"),
        (lambda: poisson_queue((0.1, {"type": "gamma", "shape": 2.5, "scale": 1})), "the law gamma"),
        (lambda: sample("threshold"), "loses no work"),
        (lambda: poisson_queue((1, fixed(1)), buffer=3), "buffer is finite"),
        (lambda: poisson_queue((0.1, {"type": "empirical", "samples": np.ones(300_000)})), "over 400,000"),
    ],
)
def test_no_proof_is_offered(model, reason):
    with pytest.raises(StabilizeError, match=f"no proof is offered: .*{reason}"):
        stabilize.certify(model())


def test_the_commands(cli, tmp_path):
    path, model = tmp_path / "proof.json", MODELS / "repeat-batches.toml"
    assert cli("certify", model, "--set", "mu=26", "-o", path).status == 0
    assert json.loads(path.read_text()) == cli("certify", model, "--set", "mu=26").rows()
    status, out, _ = cli("verify", path)
    assert status == 0 and "repeat-batches: proved stable" in out and "[2, -26]" in out
    path.write_text(path.read_text().replace('"-26"', '"-25"'))
    status, out, err = cli("verify", path)
    assert (status, out) == (1, "") and "Φ(U) ≤ U fails with 'a' on top" in err
    path.unlink()
    status, _, err = cli("certify", MODELS / "threshold.toml", "-o", path)
    assert status == 2 and "no proof is offered" in err and not path.exists()
    assert cli("verify", path).status == cli("verify", model).status == 2
