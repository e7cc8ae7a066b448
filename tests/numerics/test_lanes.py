"""A model gets the same numbers from Python, compiled alone, and in a tile with any neighbours."""

import numpy as np
import platformdirs
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, null_space

import stabilize
from stabilize.numerics import jit, lanes
from stabilize.numerics.dense import row_minima, row_sums, side_by_side
from stabilize.numerics.markov import balanced, stationary, visits
from stabilize.numerics.powers import exponential_sums


def computed(work, way):
    with pytest.MonkeyPatch.context() as patch:
        if way == "python":
            patch.setattr(jit.Kernel, "interprets", lambda *_: True)
        else:
            patch.setattr(jit, "_PATIENCE", 0)
            patch.setattr(lanes, "_LARGE_STEPS", 0 if way == "alone" else np.inf)
        return work()


def assert_same_bits(work, ways=("tiles",)):
    expected = computed(work, "python")
    for way in ways:
        for found, due in zip(computed(work, way), expected, strict=True):
            np.testing.assert_array_equal(found, due, strict=True)
    return expected


def sparse_rates(rng, count, order, decades=6):
    shape = count, order, order
    return 10 ** rng.uniform(-decades, decades, shape) * (rng.random(shape) < 0.5)


@given(st.integers(0, 2**32), st.integers(1, 19), st.integers(1, 5))
def test_stationary_laws_of_chains_with_any_classes(seed, count, order):
    rates = sparse_rates(np.random.default_rng(seed), count, order, decades=1)
    (laws,) = assert_same_bits(lambda: [stationary(rates)])
    for law, Q in zip(laws, balanced(rates), strict=True):
        kernel = null_space(Q.T, rcond=1e-11)
        due = kernel[:, 0] / kernel.sum() if kernel.shape[1] == 1 else np.full(order, np.nan)
        np.testing.assert_allclose(law, due, atol=1e-9)


def test_singular_and_overflowing_neighbours_change_nothing():
    rng = np.random.default_rng(0)
    moves, leak = sparse_rates(rng, 61, 4, decades=200), sparse_rates(rng, 61, 4, decades=200)[:, 0]
    moves[5, 0, 1], leak[9, 2] = np.inf, np.nan
    (found,) = assert_same_bits(lambda: [visits(np.eye(4), moves, leak)], ("tiles", "alone"))
    assert 10 < np.isfinite(found).all(axis=(1, 2)).sum() < 59


def test_sums_of_exponentials_whose_lanes_take_different_paths():
    rng = np.random.default_rng(1)
    leak = 10 ** rng.uniform(-3, 2, (13, 3))
    D0 = balanced(sparse_rates(rng, 13, 3, decades=2)) - leak[:, :, None] * np.eye(3)
    times, weights = np.sort(10 ** rng.uniform(-3, 2, (13, 6))), rng.dirichlet(np.ones(6), 1)
    F, C, _ = assert_same_bits(lambda: exponential_sums(D0, leak, times, weights))
    due = np.einsum("s,nsij->nij", weights[0], expm(D0[:, None] * times[:, :, None, None]))
    np.testing.assert_allclose(F, due, rtol=1e-8, atol=1e-13)
    np.testing.assert_allclose(C @ -D0, np.eye(3) - due, atol=1e-9)


def tables(discipline):
    arrays = stabilize.random_matrices(11, 2, 3, batches=1, load=(0.9, 1.1))
    arrays["T"][0][3] *= 1e-9
    arrays["D"][0][6] *= 1e-7 * (1 - np.eye(3))
    models = stabilize.from_matrices(**arrays, discipline=discipline)
    found = [stabilize.classify_many(models, method, workers=1) for method in ("fast", "pfe")]
    return [table[column].to_numpy(str) for table in found for column in table]


def test_whole_tables():
    assert_same_bits(lambda: tables("lcfs-repeat"))


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["lcfs-repeat", "lcfs-gpr"])
def test_whole_tables_compiled_for_one_model(discipline):
    assert_same_bits(lambda: tables(discipline), ("tiles", "alone"))


@pytest.mark.parametrize("shape", [(5, 1), (5, 2), (2, 3, 4), (3, 40), (0, 2)])
def test_quicker_forms_of_numpys_functions(shape):
    a = np.random.default_rng(2).integers(-9, 9, shape).astype(float)
    np.testing.assert_array_equal(row_sums(a), a.sum(-1), strict=True)
    np.testing.assert_array_equal(row_minima(a), a.min(-1), strict=True)
    stacks = a, np.ones((1, *shape[1:])), a[..., ::-1]
    np.testing.assert_array_equal(
        side_by_side(stacks), np.stack(np.broadcast_arrays(*stacks), 1), strict=True
    )


def no_home():
    raise RuntimeError("Could not determine home directory.")


@pytest.mark.parametrize("users_cache", [no_home, lambda: "~/.cache"])
def test_with_no_home_the_cache_is_in_the_temporary_folder(tmp_path, monkeypatch, users_cache):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(platformdirs, "user_cache_dir", users_cache)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert jit._cache_folder(no_home).parent.name.startswith("stabilize-cache-")
    assert not (tmp_path / "~").exists()
