"""The Perron-Frobenius test (He and Li, Theorem 2.1), made safe against an inexact fixed point.

For any stochastic X and any w > 0, give a stack the value h, where each symbol k, from the bottom
up, turns h into w_k + X_k h. Its drift is (P(X) - I)w + (Φ(X) - X)h. The rows of Φ(X) - X sum to 0,
and the spread of h is at most that of the w_k over 1 - τ, with τ the largest Dobrushin coefficient of
the X_k. So if (P - I)w has one sign by more than that remainder, the verdict is proved, whether or not
the iteration has settled. What this cannot prove goes on to `effective_load.fresh`, if the chain has an
effective load, and last to `refine`.
"""

from typing import Any, NamedTuple

import numpy as np

from stabilize.chains.chain import Chain, RuleTable
from stabilize.chains.fixed_point import iterate, linearise, start
from stabilize.chains.newton import NotConverged
from stabilize.chains.repeat import Attempts, RepeatChain
from stabilize.effective_load.fresh import FreshInterruptions
from stabilize.numerics.dense import EPS, Array, factor, solve
from stabilize.numerics.jit import helper
from stabilize.numerics.lanes import TiledKernel, anywhere, negated, put, take, where, zeros
from stabilize.stability.findings import Verdict
from stabilize.stability.fixed_point.refine import refine

_UNDECIDED, _STABLE, _UNSTABLE = int(Verdict.UNDECIDED), int(Verdict.STABLE), int(Verdict.UNSTABLE)
_SETTLED = 1e-13  # the relative gap between the two bounds on a spectral radius
_HOPELESS = 0.2  # a gap that is this share of their distance from 1: a better w would prove no more
_POWER_SHIFT = 0.1  # of the radius, added to P so that power steps do not cycle
_INVERSE_STEPS = 40
_VANISHING = 1e-200  # an entry of w this much below the greatest shows that P is reducible
# The sweeps between tests. The effective load, where there is one, is tried between the two series.
_EARLY_SWEEPS, _LATE_SWEEPS = (6, 6, 12, 24, 48), (200, 2000)


class Perron(NamedTuple):
    verdicts: Array  # (n,); undecided if the fixed point was not found
    radius: Array  # (n,), sp(P(X)), or NaN
    X: Array  # (n, K, m, m), meaningful where the radius is
    by_load: Array  # (n,), whether the effective load gave the verdict, as sp(P) was too near 1


def perron(chain: Chain) -> Perron:
    """The verdicts with their figures."""
    found = in_floats(chain, figures=True)
    for n in np.flatnonzero(_unfinished(found, figures=True)):
        try:
            verdict, found.radius[n], found.X[n] = refine(chain.take(slice(n, n + 1)), found.X[n])
        except NotConverged:
            found.radius[n] = np.nan
        else:
            if found.verdicts[n] == Verdict.UNDECIDED:
                found.verdicts[n] = verdict
    return found


def in_floats(chain: Chain, figures: bool) -> Perron:
    """Unless the ``figures`` are wanted, each model's iteration stops as soon as it has a verdict."""
    count = len(chain)
    found = Perron(np.zeros(count, np.int8), np.full(count, np.nan), start(chain), np.zeros(count, bool))
    w = np.ones((count, chain.order))  # each test goes on from the last one's

    # The relative error of an entry of Pw or Φ(X): that of the blocks, and a rounding for each term.
    table = chain.table()
    most_rules, longest_word = np.bincount(table.tops).max(), np.diff(table.starts).max()
    error = 2 * chain.error + EPS * (int(most_rules + longest_word * chain.phases) + chain.order + 4)

    def test(rows: Array) -> None:
        steps = chain.steps() + 2 * chain.order**3 + 20 * chain.order**2
        _test.run(steps, rows, (chain.A, found.X, error), table, figures, w, found.verdicts, found.radius)

    def sweep_and_test(rows: Array, rounds: tuple[int, ...]) -> None:
        for sweeps in rounds:
            if len(rows):
                settled = iterate(chain, found.X, rows, sweeps)
                test(rows)
                found.radius[rows[~settled]] = np.nan
                rows = rows[~settled & _unfinished(found, figures)[rows]]

    # A figure needs a settled X, so nothing is gained by testing on the way.
    early = (sum(_EARLY_SWEEPS),) if figures else _EARLY_SWEEPS
    late = _LATE_SWEEPS[-1:] if figures else _LATE_SWEEPS
    if not isinstance(chain, RepeatChain):
        sweep_and_test(np.arange(count), late if figures else early + late)
        return found
    sweep_and_test(np.arange(count), early)
    if len(rows := np.flatnonzero(_unfinished(found, figures))):
        rows = _by_effective_load(chain.attempts.only(rows), found, rows)
        if figures and len(rows):
            test(rows)
            # Rounding may have put the radius on the other side of 1 from its verdict.
            stable, radius = found.verdicts[rows] == _STABLE, found.radius[rows]
            found.radius[rows] = np.where(stable, np.minimum(radius, 1), np.maximum(radius, 1))
        sweep_and_test(np.flatnonzero(_unfinished(found, figures)), late)
    return found


def _unfinished(found: Perron, figures: bool) -> Array:
    return (found.verdicts == _UNDECIDED) | (figures & np.isnan(found.radius))


def _by_effective_load(attempts: Attempts, found: Perron, rows: Array) -> Array:
    """Fill in the verdict and X where the load is clear of 1 by more than its error. Returns those rows."""
    solver = FreshInterruptions(attempts)
    solver.settle()
    load, bound, X = solver.bounded()
    verdicts = np.where(load < 1, _STABLE, _UNSTABLE)
    was_open = found.verdicts[rows] == _UNDECIDED
    agrees = found.verdicts[rows] == verdicts
    clear = (abs(load - 1) > bound) & (was_open | agrees)
    rows = rows[clear]
    found.by_load[rows] = was_open[clear]
    found.verdicts[rows], found.X[rows] = verdicts[clear], X[clear]
    return rows


@helper
def _dobrushin(X: Array) -> float:
    """The greatest half distance between two rows of any X_k."""
    symbols, m, _ = X.shape
    greatest = 0.0
    for k in range(symbols):
        for a in range(m):
            for b in range(a):
                distance = 0.0
                for j in range(m):
                    distance += abs(X[k, a, j] - X[k, b, j])
                greatest = max(greatest, distance / 2.0)
    return greatest


@helper
def _proves(w: Array, image: Array, residual: Array, m: int, tau: float, error: float) -> Any:
    """The verdict that w proves, given its image Pw and half the size of each row of Φ(X) - X."""
    # The spread of h over the phases is at most that of any w_k, over 1 - τ.
    spread = 0.0
    for first in range(0, len(w), m):
        high, low = w[first], w[first]
        for i in range(first, first + m):
            high, low = max(high, w[i]), min(low, w[i])
        spread = max(spread, high - low)
    mixing = 1.0 - tau - error
    spread = where(spread > 0.0, where(mixing > 0.0, spread / mixing, np.inf), 0.0)

    # The drift at every head must have one sign, by more than rounding and the remainder could undo.
    falls = rises = True
    for i in range(len(w)):
        doubt = error * (image[i] + w[i]) + (residual[i] + error) * spread
        falls &= image[i] - w[i] < -doubt
        rises &= image[i] - w[i] > doubt
    return where(falls, _STABLE, where(rises, _UNSTABLE, _UNDECIDED))


@TiledKernel
def _test(
    tiles: Array,
    given: tuple[Array, ...],
    table: RuleTable,
    figures: bool,
    vectors: Array,
    verdicts: Array,
    radii: Array,
) -> None:
    """Look for w by power steps and then Noda's inverse iteration, which keeps it positive."""
    all_A, all_X, errors = given
    _, symbols, m, _ = all_X.shape
    order = symbols * m
    power_steps = order // 3  # which together cost as much as an inverse step
    P, N, stretch = zeros(tiles, (order, order)), zeros(tiles, (order, order)), zeros(tiles, (order, 1))
    value, scratch = zeros(tiles, (symbols, m, m)), zeros(tiles, (2, m, m))
    residual, image, leak = zeros(tiles, order), zeros(tiles, order), zeros(tiles, order)
    for n in tiles:
        X, w, error = take(all_X, n), take(vectors, n), take(errors, n)
        verdict, radius = take(verdicts, n), take(radii, n)

        # P(X), and how far X is from being a fixed point.
        linearise(take(all_A, n), table, X, value, P, scratch)
        for k in range(symbols):
            for i in range(m):
                residual[k * m + i] = 0.0
                for j in range(m):
                    residual[k * m + i] += abs(value[k, i, j] - X[k, i, j]) / 2.0
        tau = _dobrushin(X)

        searching = True
        for step in range(power_steps + _INVERSE_STEPS):
            # The ratios of Pw to w bound the radius on both sides (Collatz and Wielandt).
            high, low = 0.0, np.inf
            for i in range(order):
                total = 0.0
                for j in range(order):
                    total += P[i, j] * w[j]
                image[i] = total
                high, low = max(high, total / w[i]), min(low, total / w[i])

            # Stop when they meet, or, if only a verdict is wanted, when there is one or no hope of one.
            is_open = searching & (verdict == _UNDECIDED)
            if anywhere(is_open):
                verdict = where(is_open, _proves(w, image, residual, m, tau, error), verdict)
            met = searching & (high - low <= _SETTLED * high)
            radius = where(met, where(figures, (high + low) / 2.0, np.nan), radius)
            searching &= negated(met)
            if not figures:
                searching &= (verdict == _UNDECIDED) & negated(high - low < _HOPELESS * abs(high - 1.0))
            if not anywhere(searching):
                break

            # The factor by which the next step stretches each entry of w.
            if step < power_steps:
                for i in range(order):
                    stretch[i, 0] = image[i] / w[i] + _POWER_SHIFT * high
            else:  # solve with high·I - P, which scaling by w makes an M-matrix with known leaks
                for i in range(order):
                    stretch[i, 0] = 1.0
                    leak[i] = high * (1.0 + 4.0 * EPS) - image[i] / w[i]
                    for j in range(order):
                        N[i, j] = P[i, j] * w[j] / w[i]
                factor(N, leak)
                solve(N, stretch)

            # Take the step, and scale w to a greatest entry of 1.
            largest, smallest = 0.0, np.inf
            for i in range(order):
                largest, smallest = max(largest, w[i] * stretch[i, 0]), min(smallest, w[i] * stretch[i, 0])
            searching &= smallest > _VANISHING * largest
            for i in range(order):
                w[i] = where(searching, w[i] * (stretch[i, 0] / largest), w[i])
        put(vectors, n, w)
        put(verdicts, n, verdict)
        put(radii, n, radius)
