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
# The digits used: so many, and two more for each decade of the least chance, up to a limit.
_BASE_DIGITS, _MOST_FURTHER_DIGITS = 70, 600
_GUARD_DIGITS = 5  # of those, the ones that are not trusted
_FAR_BELOW_ONE = 0.5  # a radius so small needs no bound on its sensitivity
_NODA_STEPS = 300
_RADIUS_DIGITS = 13  # to which its distance from 1 is found
_LEAST_START = 1e-300  # of an entry of w, which must be positive


def refine(chain: Chain, X: Array) -> tuple[Verdict, float, Array]:
    """The verdict, sp(P(X)) and X of one chain, from a stochastic start. Raises NotConverged."""
    from scipy.sparse.csgraph import connected_components

    A, tops = chain.A[0], chain.table().tops
    if not (np.isfinite(A).all() and np.isfinite(X).all()):
        raise NotConverged
    chances = A.sum(axis=2)
    decades = -np.log10(chances[chances > 0].min())
    digits = _BASE_DIGITS + min(int(2 * decades), _MOST_FURTHER_DIGITS)
    with decimal.localcontext(decimal.Context(digits)), np.errstate(all="ignore"):
        unit: Any = EPS * chain.order
        if chain.order <= _MOST_HEADS:
            decimals = np.empty(0, object)
            A, X = like(decimals, A), like(decimals, X)
            unit = decimal.Decimal(10) ** (_GUARD_DIGITS - digits)

        # Make the chain and the start stochastic in this arithmetic, and find the fixed point.
        totals = np.zeros(X.shape[:2], A.dtype)
        np.add.at(totals, tops, A.sum(axis=2))
        A, X = A / totals[tops, :, None], X / X.sum(axis=2, keepdims=True)
        at = stochastic_solution(chain.rules, A, X, chain.support[0], unit)

        # P may be reducible. Each communicating class of heads has its own radius, and the worst decides.
        labels = connected_components((at.P > 0).astype(bool), connection="strong")[1]
        classes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        verdicts, radii = zip(*(_of_class(chain, A, at, heads, unit) for heads in classes), strict=True)
    worst = next(v for v in (Verdict.UNSTABLE, Verdict.CRITICAL, Verdict.STABLE) if v in verdicts)
    return worst, max(radii), at.X.astype(float)


def _of_class(chain: Chain, A: Array, at: Linearisation, heads: Array, unit: Any) -> tuple[int, float]:
    """The verdict and the radius of one communicating class of P."""
    part = at.P[np.ix_(heads, heads)]
    u, w = np.zeros((2, chain.order), A.dtype)  # its left and right Perron vectors
    low, high, w[heads] = _perron_vector(part, unit)
    _, _, u[heads] = _perron_vector(part.T, unit)
    radius, error = (high + low) / 2, (high - low) / 2
    if high > _FAR_BELOW_ONE:
        error += 2 * _sensitivity(chain, A, at, u / (u @ w), w, unit)
    return int(by_sign(np.array(radius - 1, float), float(error))), float(radius)


def _perron_vector(P: Array, unit: Any) -> tuple[Any, Any, Array]:
    """Bounds on the radius of an irreducible P, and its right vector, by Noda's iteration."""
    w = ones = like(P, np.ones(len(P)))
    if P.dtype.hasobject:
        with suppress(NotConverged):  # floats go most of the way far more cheaply
            _, _, rough = _perron_vector(P.astype(float), EPS * len(P))
            w = like(P, np.maximum(rough, _LEAST_START))
    for _ in range(_NODA_STEPS):
        ratios = P @ w / w
        low, high = ratios.min(), ratios.max()
        if high - low <= max(abs(high - 1) / 10**_RADIUS_DIGITS, 10 * unit * high):
            return low, high, w
        # A step of inverse iteration just above the upper bound, on P scaled so that w becomes e.
        shifted = np.diag(ones * high * (1 + unit)) - P * w / w[:, None]
        w = w * abs(solve_dense(shifted, ones))
        w = w / w.max()
    raise NotConverged


def _sensitivity(chain: Chain, A: Array, at: Linearisation, u: Array, w: Array, unit: Any) -> Any:
    """How far uPw can move when each entry of A errs as it may, and X follows."""
    X = at.X
    u, w = u.reshape(X.shape[:2]), w.reshape(X.shape[:2])

    # The derivatives of uPw by each entry of X and of A.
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

    # X follows A. The adjoint turns a change in Φ into the change in uPw that comes by way of X.
    adjoint = np.zeros_like(X)
    if X.shape[1] > 1:
        right = by_X[:, :, :-1] - by_X[:, :, -1:]
        adjoint[:, :, :-1] = at.solve(right, least_shift(X, unit), stochastic=True, transposed=True)

    # The chain stays stochastic if what an entry of A gains is taken from a step that changes nothing.
    # So each entry's derivative counts only by how it differs from that of such a step.
    idle = u * w + (adjoint * X).sum(axis=2)
    from_blocks = 0
    for r, (top, word, _) in enumerate(chain.rules):
        derivative = by_A[r] + adjoint[top] @ at.product(word).T
        from_blocks += (A[r] * abs(derivative - idle[top][:, None])).sum()
    from_residual = (abs(adjoint) * (abs(at.value - X) + unit * X)).sum()
    return like(X, float(chain.error[0])) * from_blocks + from_residual + 20 * unit
