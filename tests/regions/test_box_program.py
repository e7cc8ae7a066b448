"""The box program as it is stated, as it is solved in bulk, and as it is checked."""

import numpy as np
import pytest
from helpers import sample
from hypothesis import given, settings
from hypothesis import strategies as st

from stabilize.chains.build import chains
from stabilize.stability.lp import highs
from stabilize.stability.lp.box import solve
from stabilize.stability.lp.box.solve import holds, margin_form, proves
from stabilize.stability.lp.box.statement import box_program
from stabilize.stability.lp.box.terms import Blocks, Box, terms_of


def walk(up, down):
    """One symbol and one phase. Each rate is a pair of bounds."""
    low, high = np.array([up, down], float).T.reshape(2, 1, 2, 1, 1)
    once = np.ones((1, 1, 1, 1))
    return Box(1, Blocks((0, 0), ((0, 0), ()), low, high), Blocks((0,), ((0,),), once, once), once[0, 0] > 0)


def papers_example(mu, offs):
    """With each entry of each block off by these fractions, on its own."""
    ((_, chain, _),) = chains(sample("repeat-batches", mu=mu))
    tops, words, _ = zip(*chain.rules, strict=True)
    offs = np.array(offs)[:, None, None, None]
    once = np.ones((len(offs), 1, 2, 2))
    rules = Blocks(tops, words, chain.A * (1 - offs), chain.A * (1 + offs))
    return Box(2, rules, Blocks((0,), ((0,),), once, once), once[:, 0, 0] > 0)


@pytest.mark.parametrize(
    ("up", "down", "stable", "unstable"),
    [
        ((1, 2), (2.001, 9), True, False),
        ((1, 2), (2, 9), False, False),
        ((2.001, 9), (1, 2), False, True),
        ((2, 9), (0, 2), False, False),
        ((0, 1), (0, 0), False, False),
    ],
)
def test_a_random_walk_is_proved_just_when_its_rates_cannot_meet(up, down, stable, unstable):
    assert [proves(walk(up, down), np.array([sign]))[0] for sign in (1, -1)] == [stable, unstable]


@pytest.mark.parametrize(("mu", "sign"), [(40, 1), (26, 1), (22, -1)])
@pytest.mark.slow
def test_the_statement_and_the_margin_form_prove_the_same_boxes(mu, sign, monkeypatch):
    offs = [0, 0.002, 0.01, 0.04, 0.08, 0.3]
    box, signs = papers_example(mu, offs), np.full(len(offs), sign)
    terms = terms_of(box, signs, np.ones((2, 2), bool))
    stated = [box_program(terms.of_box(n)).solve(solver="HIGHS") > 1e-9 for n in range(len(offs))]
    in_bulk = highs.maximise_margin(*margin_form(terms)[:2]).optimum > 1e-9
    assert stated == in_bulk.tolist() == proves(box, signs).tolist()
    assert stated[1] and not stated[-1]
    assert not proves(box, -signs).any()
    monkeypatch.setattr(solve, "_MOST_DENSE", 0)  # as for a large program
    assert proves(box, signs).tolist() == stated


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([0.01, 0.1, 0.4]))
def test_both_forms_agree_on_random_chains(seed, m, width):
    rng = np.random.default_rng(seed)
    words = tuple(tuple(rng.integers(2, size=length).tolist()) for length in (0, 1, 2, 3) * 2)
    mid = rng.random((1, 8, m, m)) * np.tile([rng.uniform(1, 6), 1, 1, 0.5], 2)[:, None, None]
    rad, once = mid * width * rng.random(mid.shape), np.ones((1, 1, m, m))
    rules, root = (
        Blocks((0,) * 4 + (1,) * 4, words, mid - rad, mid + rad),
        Blocks((0,), ((0, 1),), once, once),
    )
    for sign in (1, -1):
        terms = terms_of(Box(2, rules, root, once[:, 0, 0] > 0), np.array([sign]), np.ones((2, m), bool))
        M, weights, columns = margin_form(terms)
        stated = box_program(terms.of_box(0)).solve(solver="HIGHS") > 1e-9
        assert holds(terms, highs.maximise_margin(M, weights).point[:, columns], 3)[0] == stated


def test_no_point_passes_the_check_for_the_wrong_verdict():
    points = np.random.default_rng(0).normal(size=(300, 6)) * [1, 1, 1, 1, 5, 5]
    box = papers_example(26, [0] * len(points))
    terms = terms_of(box, np.full(len(points), -1), np.ones((2, 2), bool))
    assert not holds(terms, np.vstack([points[2:], np.zeros(6), np.full(6, np.nan)]), 3).any()


def test_a_margin_within_rounding_is_no_proof():
    terms = terms_of(walk((1, 1), (1 + 1e-15, 1 + 1e-15)), np.ones(1), np.ones((1, 1), bool))
    assert not holds(terms, np.array([[1.0, 0.0]]), 2)[0]


def test_a_poor_fixed_point_proves_less_and_nothing_false(monkeypatch):
    monkeypatch.setattr("stabilize.stability.lp.box.terms._SWEEPS", 0)
    assert not proves(papers_example(26, [0]), np.array([-1]))[0]
    assert not proves(papers_example(22, [0]), np.array([1]))[0]
    assert proves(papers_example(40, [0]), np.array([1]))[0]
