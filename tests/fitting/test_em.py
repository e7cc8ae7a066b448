"""The hidden chain's likelihood, its EM, and the arrival process that it becomes."""

from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm, null_space

from stabilize.files.logs.log import JobLog
from stabilize.fitting.arrivals import Ties, job_gaps, log_likelihood, process, settled, stream_of
from stabilize.fitting.em import Branches, Gaps, expect, step
from stabilize.fitting.phases import fit_branches

seeds = st.integers(0, 2**32)


def random_branches(rng, marks=2):
    moves = rng.random((marks, 3, 3))
    return Branches(
        np.array([1, 3, 2]),
        rng.uniform(0.5, 4, 3),
        moves / moves.sum(axis=(0, 2))[:, None],
        np.full(3, 1 / 3),
    )


def log_at(times, classes=None, resolution=0.0):
    classes = np.zeros(len(times), int) if classes is None else classes
    names = tuple(map(str, range(classes.max() + 1)))
    return JobLog("log", np.array(times, float), np.ones(len(times)), classes, names, resolution, len(times))


def fitted(lengths, phases=None):
    gaps = Gaps(lengths, np.zeros(len(lengths), int))
    return fit_branches(gaps, 1, phases, np.random.default_rng(0), lambda _: None)


@given(seeds)
def test_the_e_step_agrees_with_a_sum_over_all_paths(seed):
    rng = np.random.default_rng(seed)
    chain, gaps = random_branches(rng), Gaps(rng.exponential(1, 4), rng.integers(2, size=4))
    density = stats.gamma.pdf(gaps.lengths[:, None], chain.stages, scale=1 / chain.rates)
    total, counts, times, first = 0, np.zeros((2, 3, 3)), np.zeros(3), np.zeros(3)
    for path in product(range(3), repeat=5):
        moves = list(zip(gaps.marks, path, path[1:], strict=False))
        chance = np.prod([density[t, move[1]] * chain.moves[move] for t, move in enumerate(moves)]) / 3
        total, first[path[0]] = total + chance, first[path[0]] + chance
        np.add.at(times, list(path[:4]), chance * gaps.lengths)
        np.add.at(counts, tuple(np.transpose(moves[:3])), chance)
    found = expect(chain, gaps)
    assert found.log_likelihood == pytest.approx(np.log(total), abs=1e-12)
    for ours, theirs in ((found.counts, counts), (found.times, times), (found.first, first)):
        assert ours == pytest.approx(theirs / total, abs=1e-12)


@given(seeds)
def test_no_step_lowers_the_likelihood(seed):
    rng = np.random.default_rng(seed)
    chain, gaps, heights = random_branches(rng), Gaps(rng.lognormal(0, 3, 40), rng.integers(2, size=40)), []
    for _ in range(8):
        chain, height = step(chain, gaps)
        heights.append(height)
    assert all(b >= a - 1e-8 for a, b in pairwise(heights)) and heights[-1] > heights[0]


@given(seeds, st.sampled_from(Ties))
def test_the_matrices_have_the_logs_rates_and_the_stated_likelihood(seed, ties):
    rng = np.random.default_rng(seed)
    log = log_at(np.cumsum(rng.exponential(2, 40)).round(), rng.permutation(40) % 8, resolution=1)
    stream = stream_of(log, job_gaps(log, ties, seed))
    final = settled(step(random_branches(rng, stream.marks.max() + 1), stream.gaps)[0], stream)
    D0, D = process(final, stream)
    D1 = sum(D.values())
    D0 = D0 - np.diag((D0 + D1).sum(axis=1))
    theta = null_space((D0 + D1).T)[:, 0]
    theta /= theta.sum()
    for kind, word in enumerate(stream.words):
        seen = (stream.kinds == kind).mean() / stream.lengths.mean()
        assert theta @ D[word].sum(axis=1) == pytest.approx(seen, rel=1e-3)
    row = theta @ D1 / (theta @ D1).sum()
    for gap, kind in zip(stream.lengths, stream.kinds[1:], strict=True):
        # Off the triangular path, on which scipy divides by differences of nearly equal diagonal entries.
        row = row @ expm(D0 * gap + 1e-100) @ D[stream.words[kind]]
    assert log_likelihood(final, stream) == pytest.approx(np.log(row.sum()), abs=1e-8)


def test_a_regime_that_never_returns_still_counts_in_the_long_run():
    rng = np.random.default_rng(0)
    log = log_at(np.cumsum([*rng.exponential(0.01, 300), *rng.exponential(1, 300)]))
    stream = stream_of(log, np.diff(log.times))
    assert settled(fitted(stream.lengths, 2), stream).start == pytest.approx([0.5, 0.5], abs=0.01)


def test_the_number_of_phases_follows_the_data():
    rng = np.random.default_rng(0)
    assert fitted(rng.exponential(1, 2000)).stages.tolist() == [1]
    assert fitted(rng.gamma(4, 1, 2000)).stages.tolist() == [4]
    assert fitted(rng.exponential(1, 200), phases=5).phases == 5


def test_a_known_chain_is_recovered_from_a_log_that_is_searched_in_part():
    rng = np.random.default_rng(0)
    slow = np.cumsum(rng.random(40_000) < 0.05) % 2 == 1
    found = fitted(np.where(slow, rng.gamma(2, 1, len(slow)), rng.exponential(0.1, len(slow))), 3)
    order = np.argsort(found.stages)
    assert found.stages[order].tolist() == [1, 2]
    assert found.rates[order] == pytest.approx([10, 1], rel=0.03)
    assert np.diag(found.moves[0]) == pytest.approx(0.95, abs=0.005)


@given(seeds, st.sampled_from([0.0, 1.0, 5.0]))
def test_spread_ties_stay_in_order_and_within_a_step_of_the_clock(seed, resolution):
    log = log_at(np.sort([0, 1, *np.random.default_rng(seed).integers(20, size=50)]), resolution=resolution)
    gaps = job_gaps(log, Ties.SPREAD, seed)
    assert (gaps > 0).all()
    assert np.ptp(np.append(0, np.cumsum(gaps)) - log.times) < (resolution or 1)
