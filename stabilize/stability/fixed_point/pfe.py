"""The Perron-Frobenius test (He and Li, Theorem 2.1), made safe against an inexact fixed point.

For any stochastic X and any w > 0, give a stack the value h, where each symbol k, from the bottom
up, turns h into w_k + X_k h. Its drift is (P(X) - I)w + (Φ(X) - X)h. The rows of Φ(X) - X sum to 0,
and the spread of h is at most that of the w_k over 1 - τ, with τ the largest Dobrushin coefficient of
the X_k. So if (P - I)w has one sign by more than that remainder, the verdict is proved, whether or not
the iteration has settled. What this cannot prove goes on to `effective_load.fresh`, if the chain has an
effective load, and last to `refine`.
"""

from typing import NamedTuple

import numpy as np

from stabilize.chains.chain import Chain, RuleTable
from stabilize.chains.fixed_point import iterate, linearise, start
from stabilize.chains.newton import NotConverged
from stabilize.chains.repeat import Attempts, RepeatChain
from stabilize.effective_load.fresh import FreshInterruptions
from stabilize.numerics.dense import EPS, Array, factor, solve
from stabilize.numerics.jit import Kernel, helper
from stabilize.stability.findings import Verdict
from stabilize.stability.fixed_point.refine import refine

_STABLE, _UNSTABLE = int(Verdict.STABLE), int(Verdict.UNSTABLE)
_SETTLED = 1e-13  # the relative gap between the two bounds on a spectral radius
_SWEEPS = 2000
_EARLY_SWEEPS = (6, 6, 12, 24, 48)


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
    tops, _, starts, _ = chain.table()
    terms = int(np.bincount(tops).max() + np.diff(starts).max() * chain.phases)
    error, w = 2 * chain.error + EPS * (terms + chain.order + 4), np.ones((count, chain.order))

    def test(rows: Array) -> None:
        steps = len(rows) * (chain.steps() + 2 * chain.order**3 + 20 * chain.order**2)
        _test(steps, chain.A, chain.table(), error, rows, figures, w, found)

    def sweep(rows: Array, rounds: tuple[int, ...]) -> None:
        for sweeps in rounds:
            if len(rows):
                settled = iterate(chain, found.X, rows, sweeps)
                test(rows)
                found.radius[rows[~settled]] = np.nan
                rows = rows[~settled & _unfinished(found, figures)[rows]]

    early, late = ((sum(_EARLY_SWEEPS),), (_SWEEPS,)) if figures else (_EARLY_SWEEPS, (200, _SWEEPS))
    if not isinstance(chain, RepeatChain):
        sweep(np.arange(count), late if figures else early + late)
        return found
    sweep(np.arange(count), early)
    if len(rows := np.flatnonzero(_unfinished(found, figures))):
        rows = _by_effective_load(chain.attempts.only(rows), found, rows)
        if figures and len(rows):
            test(rows)
            # The radius may be nearer 1 than its own rounding.
            stable, radius = found.verdicts[rows] == _STABLE, found.radius[rows]
            found.radius[rows] = np.where(stable, np.minimum(radius, 1), np.maximum(radius, 1))
        sweep(np.flatnonzero(_unfinished(found, figures)), late)
    return found


def _unfinished(found: Perron, figures: bool) -> Array:
    return (found.verdicts == Verdict.UNDECIDED) | (figures & np.isnan(found.radius))


def _by_effective_load(attempts: Attempts, found: Perron, rows: Array) -> Array:
    """Fill in the verdict and X where the load is clear of 1 by more than its error. Returns those rows."""
    solver = FreshInterruptions(attempts)
    solver.settle()
    load, bound, X = solver.bounded()
    verdicts, proved = np.where(load < 1, _STABLE, _UNSTABLE), found.verdicts[rows]
    clear = (abs(load - 1) > bound) & ((proved == Verdict.UNDECIDED) | (proved == verdicts))
    rows = rows[clear]
    found.by_load[rows] = proved[clear] == Verdict.UNDECIDED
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
def _proves(w: Array, image: Array, residual: Array, m: int, tau: float, error: float) -> int:
    """The verdict that w proves, given its image Pw and half the size of each row of Φ(X) - X."""
    spread = 0.0
    for first in range(0, len(w), m):
        high, low = w[first], w[first]
        for i in range(first, first + m):
            high, low = max(high, w[i]), min(low, w[i])
        spread = max(spread, high - low)
    if spread > 0.0:
        spread /= max(1.0 - tau - error, 0.0)
    falls = rises = True
    for i in range(len(w)):
        doubt = error * (image[i] + w[i]) + (residual[i] + error) * spread
        falls = falls and image[i] - w[i] < -doubt
        rises = rises and image[i] - w[i] > doubt
    return _STABLE if falls else _UNSTABLE if rises else 0


@Kernel
def _test(
    A: Array, table: RuleTable, errors: Array, rows: Array, figures: bool, vectors: Array, found: Perron
) -> None:
    """Look for w by power steps and then Noda's inverse iteration, which keeps it positive."""
    verdicts, radius, X, _ = found
    _, symbols, m, _ = X.shape
    order = symbols * m
    P, N, y = np.empty((order, order)), np.empty((order, order)), np.empty((order, 1))
    value, scratch = np.empty((symbols, m, m)), np.empty((2, m, m))
    residual, image, leak = np.empty(order), np.empty(order), np.empty(order)
    for n in rows:
        linearise(A[n], table, X[n], value, P, scratch)
        for i in range(order):
            residual[i] = 0.0
            for j in range(m):
                residual[i] += abs(value[i // m, i % m, j] - X[n, i // m, i % m, j]) / 2.0
        tau, w, powers = _dobrushin(X[n]), vectors[n], order // 3
        for step in range(powers + 40):
            high, low = 0.0, np.inf
            for i in range(order):
                total = 0.0
                for j in range(order):
                    total += P[i, j] * w[j]
                image[i] = total
                high, low = max(high, total / w[i]), min(low, total / w[i])
            if verdicts[n] == 0:
                verdicts[n] = _proves(w, image, residual, m, tau, errors[n])
            if high - low <= _SETTLED * high:
                radius[n] = (high + low) / 2.0 if figures else np.nan
                break
            if not figures and (verdicts[n] != 0 or high - low < 0.2 * abs(high - 1.0)):
                break
            if step < powers:
                for i in range(order):
                    y[i, 0] = image[i] / w[i] + 0.1 * high
            else:
                for i in range(order):
                    y[i, 0], leak[i] = 1.0, high * (1.0 + 4.0 * EPS) - image[i] / w[i]
                    for j in range(order):
                        N[i, j] = P[i, j] * w[j] / w[i]
                factor(N, leak)
                solve(N, y)
            largest, smallest = 0.0, np.inf
            for i in range(order):
                largest, smallest = max(largest, w[i] * y[i, 0]), min(smallest, w[i] * y[i, 0])
            if not smallest > 1e-200 * largest:  # P is reducible
                break
            for i in range(order):
                w[i] *= y[i, 0] / largest
