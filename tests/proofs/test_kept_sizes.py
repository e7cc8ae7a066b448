"""Proofs for jobs that keep their size, and no proof that leaves a rule out."""

import json
import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import STORED, exponential, fixed, proved, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import stabilize
from stabilize import ModelError, StabilizeError
from stabilize.chains.newton import Linearisation, like
from stabilize.proofs.checker.document import Node
from stabilize.proofs.elimination import Eliminating, drawn_symbols
from stabilize.proofs.statement import statement
from stabilize.proofs.verify import ProofRejected, chain_of
from stabilize.proofs.witnesses import Search

SAME = {"on_preemption": "repeat-identical"}
SIZES = {"type": "empirical", "samples": [2, 0.5, 9, 2], "weights": [1, 6, 0, 1]}
MIXED = {"type": "mixture", "weights": [0.5, 0.5], "components": [SIZES, fixed(0.5)]}


def lcfs(classes, **keys):
    return stabilize.from_dict({"discipline": "lcfs-repeat", "classes": classes, **keys})


def bursty(scale, law=SIZES):
    """Class a keeps its size and b does not. They also come together."""
    batches = [
        {"classes": ["a"], "D": scale * np.array([[1, 0.125], [0, 0.25]])},
        {"classes": ["a", "b", "a"], "D": scale * np.array([[0, 0], [0.0625, 0]])},
    ]
    return lcfs(
        {"a": {"service": law, **SAME}, "b": {"service": exponential(2)}}, arrivals={"batches": batches}
    )


@pytest.mark.parametrize(
    ("law", "chances"),
    [
        (fixed(2), {2: 1}),
        ({"type": "empirical", "samples": [1, 3, 1]}, {1: 2 / 3, 3: 1 / 3}),
        (SIZES, {0.5: 0.75, 2: 0.25}),
        (MIXED, {0.5: 0.875, 2: 0.125}),
    ],
)
def test_a_poisson_queue_flips_where_its_closed_form_does(law, chances):
    """It is stable while E exp(λS) < 2 (Asmussen and Glynn)."""
    rate = brentq(lambda s: sum(p * math.exp(s * x) for x, p in chances.items()) - 2, 0.1, 5, xtol=1e-14)
    for gap, verdict in ((-1e-9, "stable"), (1e-9, "unstable")):
        proof = stabilize.certify(lcfs({"a": {"rate": rate + gap, "service": law, **SAME}}))
        assert (proof["version"], stabilize.verify(proof).verdict) == (2, verdict)
        assert proof["model"]["classes"]["a"]["on_preemption"] == "repeat-identical"


def test_a_class_that_keeps_its_size_beside_one_that_does_not():
    """Each job has exp(λx) - 1 offspring on average, or λ/μ if its size is exponential and fresh."""
    rate = brentq(lambda s: (0.75 * math.exp(s / 2) + 0.25 * math.exp(2 * s) - 1 + s / 2) / 2 - 1, 0.1, 5)
    for factor, verdict in ((0.999999, "stable"), (1.000001, "unstable")):
        each = {"rate": factor * rate / 2}
        # The second class's name is that of a symbol of the first.
        classes = {"a": {"service": SIZES, **SAME, **each}, "a:2": {"service": exponential(2), **each}}
        assert proved(lcfs(classes)) == verdict


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [3, 30])
def test_either_side_of_a_bursty_boundary(sizes):
    law = {"type": "empirical", "samples": np.arange(1, sizes + 1) / sizes}
    scale = stabilize.headroom(bursty(1, law))
    for gap in (1e-3, 1e-8):
        assert proved(bursty(scale * (1 - gap), law)) == "stable"
        assert proved(bursty(scale * (1 + gap), law)) == "unstable"


def test_a_proof_for_fresh_sizes_is_none_for_kept_ones():
    classes = {"a": {"rate": 0.8, "service": SIZES}}
    fresh, kept = stabilize.certify(lcfs(classes)), stabilize.certify(lcfs({"a": classes["a"] | SAME}))
    assert (fresh["verdict"], kept["verdict"]) == ("stable", "unstable")
    for deltas in ([1, 1, 1], [4, 1, 12], [3, 1, 8]):
        witness = fresh["witness"] | {"delta": dict(zip(["a:fresh", "a:1/2", "a:2"], deltas, strict=True))}
        with pytest.raises(ProofRejected, match="fails with"):
            stabilize.verify(kept | {"verdict": "stable", "witness": witness})
    kept["model"]["classes"]["a"]["on_preemption"] = "repeat"
    with pytest.raises(StabilizeError):
        stabilize.verify(kept)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.booleans())
def test_elimination_takes_newtons_step(seed, precise):
    search = Search(*chain_of(Node(statement(bursty(1))[0]), 30), 30)
    assert [search.symbols[k] for k in sorted(drawn_symbols(search.rules))] == ["a:1/2", "a:2"]
    A = search.A if precise else search.A.astype(float)
    X, right = like(A, np.random.default_rng(seed).random((2, *search.support.shape)) / 4)
    steps = [
        kind(search.rules, A, X).solve(right, support=search.support) for kind in (Linearisation, Eliminating)
    ]
    assert abs(steps[0] - steps[1]).max() < (1e-25 if precise else 1e-13)


def test_versions():
    def version(law, **keys):
        return stabilize.certify(lcfs({"a": {"rate": 0.1, "service": law, **keys}}))["version"]

    assert version(fixed(1), on_preemption="repeat") == 1
    assert version(fixed(1), **SAME) == version(SIZES) == version(MIXED) == 2
    for path in STORED.glob("proof-2-*.json"):
        with pytest.raises(ModelError, match="version: found 1 where a proof has 2"):
            stabilize.verify(json.loads(path.read_text()) | {"version": 1})


@pytest.mark.parametrize(
    ("change", "failure"),
    [
        ({"on_preemption": "resume"}, "but not 'resume'"),
        ({"max_attempts": "3"}, "the key 'max_attempts'"),
        ({"service": {"type": "exponential", "rate": "1"}}, "but not 'exponential'"),
        ({"service": SIZES | {"samples": ["1"] * 4, "weights": ["0"] * 4}}, "weights > 0 fails"),
        ({"service": SIZES | {"samples": ["1"] * 4, "weights": ["2", "-1", "0", "0"]}}, "≥ 0 fails"),
    ],
)
def test_the_checker_takes_no_other_rule(change, failure):
    proof = stabilize.certify(bursty(0.25))
    proof["model"]["classes"]["a"] |= change
    with pytest.raises(ProofRejected, match=failure):
        stabilize.verify(proof)


def test_a_model_from_a_stack_keeps_its_rule():
    stack = lcfs({"a": {"rate": "r", "service": SIZES, **SAME}}, parameters={"r": 1}).with_parameters(
        r=[0.5, 0.8]
    )
    assert list(map(proved, stack)) == ["stable", "unstable"]
    assert Fraction(stabilize.certify(stack[1])["model"]["arrivals"]["D0"][0][0]) == Fraction(-4, 5)


@pytest.mark.parametrize(
    ("rules", "reason"),
    [
        ({"restart_cost": 0.1}, "has `restart_cost`"),
        ({"max_attempts": 3}, "has `max_attempts`"),
        (SAME | {"checkpoint": {"every": 1, "cost": 0}}, "has `checkpoint`"),
        ({"on_preemption": "resume"}, '"resume"'),
        (SAME | {"service": exponential(1)}, "finitely many sizes"),
        (SAME | {"service": MIXED | {"components": [SIZES, exponential(1)]}}, "finitely many sizes"),
        (SAME | {"service": {"type": "empirical", "samples": np.arange(1, 5001) / 5000}}, "5,000 different"),
    ],
)
def test_no_proof_is_offered_for_other_rules(rules, reason):
    with pytest.raises(StabilizeError, match=f"no proof is offered: .*{reason}"):
        stabilize.certify(lcfs({"a": {"rate": 0.1, "service": fixed(1), **rules}}))


def test_no_proof_is_offered_for_priorities():
    with pytest.raises(StabilizeError, match=r"no proof is offered: .* not priority"):
        stabilize.certify(sample("batch-and-interactive"))
