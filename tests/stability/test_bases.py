"""Reused bases: each program keeps its own optimum, whatever its neighbours."""

import numpy as np
import pytest
from helpers import sample
from hypothesis import given, settings
from hypothesis import strategies as st

import stabilize
from stabilize.stability.lp import highs
from stabilize.stability.lp.bases import reuse


@pytest.fixture
def asked(monkeypatch):
    """How many programs each call has put to HiGHS."""
    counts, solve = [], highs._Bundles.solve

    def counting(self, M, **options):
        counts.append(len(M))
        return solve(self, M, **options)

    monkeypatch.setattr(highs._Bundles, "solve", counting)
    return counts


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(2, 7), st.integers(1, 3), st.integers(0, 3), st.booleans())
def test_programs_along_a_line_have_the_optima_that_highs_finds_alone(seed, rows, weights, free, degenerate):
    ends = np.random.default_rng(seed).normal(size=(2, rows, weights + free))
    ends = ends.round() if degenerate else ends
    ends[:, :, weights:] -= ends[:, :, weights:].mean(axis=1, keepdims=True)  # so that it is bounded
    M = ends[0] + np.linspace(0, 1, 120)[:, None, None] * (ends[1] - ends[0])
    found = highs.maximise_margin(M, weights)
    np.testing.assert_allclose(
        found.optimum, highs.maximise_margin(M, weights, alone=True).optimum, atol=1e-9
    )
    np.testing.assert_allclose(-np.einsum("nij,nj->ni", M, found.point).max(axis=1), found.optimum, atol=1e-9)
    priced = np.einsum("ni,nij->nj", found.duals, M)
    np.testing.assert_allclose(-priced[:, :weights].min(axis=1), found.optimum, atol=1e-9)


@pytest.mark.parametrize(
    ("basis", "is_optimal"),
    [
        ([1, 1, 1, 1], True),
        ([0, 1, 1, 0], False),  # a feasible point, whose prices are not
        ([1, 0, 1, 0], False),  # feasible prices, whose point is not
        ([1, 1, 1, 0], False),  # not square
    ],
)
def test_a_basis_counts_only_if_its_point_and_its_prices_check(basis, is_optimal):
    M, z, point = np.array([[[-2.0, 1], [1, -2]]]), np.zeros((1, 3)), np.zeros((1, 2))
    left = reuse(np.array([basis], bool), M, 2, np.arange(1), z, point)
    assert len(left) == (not is_optimal)
    assert [*z[0], *point[0]] == pytest.approx([0.5 * is_optimal] * 5)


def test_a_singular_basis_is_passed_over():
    left = reuse(
        np.ones((1, 4), bool), np.ones((1, 2, 2)), 2, np.arange(1), np.zeros((1, 3)), np.zeros((1, 2))
    )
    assert len(left) == 1


def test_a_sweep_seldom_asks_highs_and_its_order_changes_no_verdict(asked, monkeypatch):
    model, mu = sample("repeat-batches"), np.linspace(15, 45, 2000)
    table = stabilize.sweep(model, {"mu": mu}, "lp", workers=1)
    assert sum(asked) < 200
    order = np.random.default_rng(0).permutation(len(mu))
    shuffled = stabilize.sweep(model, {"mu": mu[order]}, "lp", workers=1).set_axis(order).sort_index()
    monkeypatch.setattr(highs, "_FEWEST_FOR_REUSE", np.inf)
    for other in (shuffled, stabilize.sweep(model, {"mu": mu}, "lp", workers=1)):
        assert other.verdict.tolist() == table.verdict.tolist()
        np.testing.assert_allclose(
            other[["xi_stable", "xi_unstable"]], table[["xi_stable", "xi_unstable"]], atol=1e-10
        )
