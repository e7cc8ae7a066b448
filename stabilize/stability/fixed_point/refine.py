"""PFE for the models that floating point cannot settle: stiff, reducible, or all but critical.

The fixed point and the eigenvalue are found in as many decimal digits as the blocks' range calls for,
so what remains is the error of the blocks themselves. Its effect on sp(P) is bounded to first order,
entry by entry, for changes that keep the chain stochastic. That bound shrinks with slow rates just as
sp(P) - 1 does, which no fixed band around 1 could.
"""

import decimal
from contextlib import suppress
from typing import Any

import numpy as np

from stabilize.chains.chain import Chain
from stabilize.chains.newton import (
    Linearisation,
    NotConverged,
    least_shift,
    like,
    solve_dense,
    stochastic_solution,
)
from stabilize.numerics.dense import EPS, Array
from stabilize.stability.findings import Verdict, by_sign

# A chain with more heads stays in floating point, and its bound includes the rounding.
_MOST_HEADS = 64


def refine(chain: Chain, X: Array) -> tuple[Verdict, float, Array]:
    """The verdict, sp(P(X)) and X of one chain, from a stochastic start. Raises NotConverged."""
    from scipy.sparse.csgraph import connected_components

    A, tops = chain.A[0], chain.table().tops
    if not (np.isfinite(A).all() and np.isfinite(X).all()):
        raise NotConverged
    chances = A.sum(axis=2)
    digits = 70 + min(int(-2 * np.log10(chances[chances > 0].min())), 600)
    with decimal.localcontext(decimal.Context(digits)), np.errstate(all="ignore"):
        unit: Any = EPS * chain.order
        if chain.order <= _MOST_HEADS:
            exact = np.empty(0, object)
            A, X, unit = like(exact, A), like(exact, X), decimal.Decimal(10) ** (5 - digits)
        totals = np.zeros(X.shape[:2], A.dtype)
        np.add.at(totals, tops, A.sum(axis=2))
        A, X = A / totals[tops, :, None], X / X.sum(axis=2, keepdims=True)
        at = stochastic_solution(chain.rules, A, X, chain.support[0], unit)
        labels = connected_components((at.P > 0).astype(bool), connection="strong")[1]
        verdicts, radius = set(), 0.0
        for label in np.unique(labels):
            heads = np.flatnonzero(labels == label)
            u, w = np.zeros((2, chain.order), A.dtype)
            part = at.P[np.ix_(heads, heads)]
            (low, high, w[heads]), (_, _, u[heads]) = _perron_vector(part, unit), _perron_vector(part.T, unit)
            error = (high - low) / 2
            if high > 0.5:
                error += 2 * _sensitivity(chain, A, at, u / (u @ w), w, unit)
            verdicts.add(int(by_sign(np.array((high + low) / 2 - 1, float), float(error))))
            radius = max(radius, float((high + low) / 2))
    worst = next(v for v in (Verdict.UNSTABLE, Verdict.CRITICAL, Verdict.STABLE) if v in verdicts)
    return worst, radius, at.X.astype(float)


def _perron_vector(P: Array, unit: Any) -> tuple[Any, Any, Array]:
    """Bounds on the radius of an irreducible P, and its right vector, by Noda's iteration."""
    w = like(P, np.ones(len(P)))
    if P.dtype.hasobject:
        with suppress(NotConverged):  # floats go most of the way far more cheaply
            w = like(P, np.maximum(_perron_vector(P.astype(float), EPS * len(P))[2], 1e-300))
    for _ in range(300):
        ratios = P @ w / w
        low, high = ratios.min(), ratios.max()
        if high - low <= max(abs(high - 1) / 10**13, 10 * unit * high):
            return low, high, w
        scaled = np.diag(like(P, np.ones(len(P))) * high * (1 + unit)) - P * w / w[:, None]
        w = w * abs(solve_dense(scaled, like(P, np.ones(len(P)))))
        w = w / w.max()
    raise NotConverged


def _sensitivity(chain: Chain, A: Array, at: Linearisation, u: Array, w: Array, unit: Any) -> Any:
    """How far uPw can move when each entry of A errs as it may, and X follows."""
    X = at.X
    u, w = u.reshape(X.shape[:2]), w.reshape(X.shape[:2])
    by_X, by_A = np.zeros_like(X), np.zeros_like(A)
    for r, (top, word, _) in enumerate(chain.rules):
        values = [np.zeros_like(w[0])]  # of the word's lower parts, as in the test function of `pfe`
        for symbol in word:
            values.append(w[symbol] + X[symbol] @ values[-1])
        by_A[r] = np.outer(u[top], values.pop())
        left = u[top] @ A[r]
        for symbol in reversed(word):
            by_X[symbol] += np.outer(left, values.pop())
            left = left @ X[symbol]
    adjoint = np.zeros_like(X)
    if X.shape[1] > 1:
        right = by_X[:, :, :-1] - by_X[:, :, -1:]
        adjoint[:, :, :-1] = at.solve(right, least_shift(X, unit), stochastic=True, transposed=True)
    # Chance that an entry gains is taken from doing nothing, so each counts against a self-loop.
    idle = u * w + (adjoint * X).sum(axis=2)
    blocks = sum(
        (A[r] * abs(by_A[r] + adjoint[top] @ at.product(word).T - idle[top][:, None])).sum()
        for r, (top, word, _) in enumerate(chain.rules)
    )
    solving = (abs(adjoint) * (abs(at.value - X) + unit * X)).sum()
    return like(X, float(chain.error[0])) * blocks + solving + 20 * unit
