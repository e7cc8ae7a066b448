"""The stacked programs against the same ones solved singly, and a solver that fails."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest
from helpers import sample
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import stabilize
from stabilize import classify
from stabilize.stability.lp import highs
from stabilize.stability.lp.highs import maximise_margin


def programs(seed, count, rows, weights, free):
    """Bounded ones, since the rows of the free columns sum to 0. A third of the others' entries are 0."""
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(count, rows, weights + free))
    M[:, :, :weights] *= rng.random((count, rows, weights)) > 1 / 3
    M[:, :, weights:] -= M[:, :, weights:].mean(axis=1, keepdims=True)
    return M


def primal(M, weights):
    rows, columns = M.shape
    total = [np.arange(columns + 1) < weights]
    bounds = [(0, None)] * weights + [(None, None)] * (columns + 1 - weights)
    cost = -np.eye(columns + 1)[-1]
    return -linprog(cost, np.column_stack([M, np.ones(rows)]), np.zeros(rows), total, [1], bounds).fun


@pytest.mark.parametrize("most_kept", [0, 2**16], ids=["sparse", "dense"])
@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 3), st.integers(0, 3), st.booleans())
def test_the_optimum_point_and_duals_are_the_primal_programs(most_kept, seed, rows, weights, free, alone):
    M = programs(seed, 2, rows, weights, free)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(highs, "_MOST_KEPT", most_kept)
        found = maximise_margin(M, weights, alone)
    for matrix, optimum, x, y in zip(M, *found, strict=True):
        assert optimum == pytest.approx(primal(matrix, weights), abs=1e-9)
        assert -(matrix @ x).max() == pytest.approx(optimum, abs=1e-9)
        assert -(y @ matrix)[:weights].min() == pytest.approx(optimum, abs=1e-9)
        assert (x[:weights].sum(), y.sum()) == pytest.approx((1, 1))
        assert min(*x[:weights], *y) > -1e-10


def test_a_program_with_no_optimum_spoils_no_other():
    M = programs(0, 250, 4, 2, 1)
    clean = maximise_margin(M, 2).optimum
    M[3, :, 2], M[120, 0, 0], M[249, 1, 1] = 1, np.nan, 1e30
    clean[[3, 120, 249]] = np.nan
    np.testing.assert_allclose(maximise_margin(M, 2).optimum, clean, rtol=0, atol=1e-12)


def test_alone_not_even_round_off_depends_on_order_or_threads():
    M = programs(1, 60, 12, 3, 3) * 10 ** np.random.default_rng(1).uniform(-9, 0, (60, 1, 6))
    forward = maximise_margin(M, 3, alone=True).point
    assert (maximise_margin(M[::-1], 3, alone=True).point[::-1] == forward).all()
    with ThreadPoolExecutor(4) as threads:
        apart = threads.map(lambda part: maximise_margin(part, 3, alone=True).point, np.split(M, 12))
    assert (np.vstack(list(apart)) == forward).all()


def test_a_margin_far_below_the_solvers_usual_tolerance_is_found():
    # With exponential service the load decides. The second class is 1e-8 as frequent, and as much slower.
    excess = np.array([-1e-3, -1e-5, 1e-5, 1e-3])
    D = [[[0, 1e-6], [1e-6, 0]], np.diag([0.5, 1.5]), np.diag([3e-8, 1e-8])]
    T = [-rate / (0.5 + 0.5 * excess).reshape(-1, 1, 1) for rate in (1, 2e-8)]
    table = stabilize.classify_many(stabilize.from_matrices(D, [[1], [1]], T), "lp")
    assert list(table.verdict) == ["stable", "stable", "unstable", "unstable"]


def test_a_solver_that_finds_no_optimum_gives_no_verdict(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda _: highspy.HighsStatus.kError)
    result = classify(sample("repeat-batches", mu=30))
    assert (result.verdict, result.decided_by, result.xi_stable) == ("stable", "pfe", None)
    assert classify(sample("scalar-chain"), "lp").verdict == "undecided"


def test_a_solver_that_cannot_load_is_named_once(monkeypatch, request):
    request.addfinalizer(highs.solver_loads.cache_clear)
    highs.solver_loads.cache_clear()
    monkeypatch.setitem(sys.modules, "highspy", None)
    model = sample("repeat-batches", mu=30)
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = [classify(model), classify(model, "lp"), classify(model, depth=1)]
    assert [(r.verdict, r.decided_by) for r in results] == [
        ("stable", "pfe"),
        ("undecided", None),
        ("stable", "pfe"),
    ]
    (message,) = (str(warning.message) for warning in caught)
    assert all(part in message for part in ("import of highspy halted", "ortools", "pip install --upgrade"))
