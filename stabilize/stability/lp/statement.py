"""The three linear programs, as the papers state them.

Each looks for a test function f = Σ δ(symbol) + v(phase) whose mean change in a step has one sign in every
state. That change depends only on the *head*: the top symbol k and the phase i. So the matrices have a row
for each head, with the phase running fastest.

    d   (K·m, K)   block (k, j) is He and Li's d(k, j) of (5.2): the mean change in the number of symbols j
    V   (K·m, m)   block k is their (I - f*_k(D0))(-D0⁻¹)D: the chance of each next phase, less the identity

With their blocks (3.3), that block of V equals Σ_J A(k, J) - I. `drift.Drift` computes d and V from the
blocks, and so for any tree chain. `solve` says how `classify` gets the same optima in bulk.
"""

import cvxpy as cp

from stabilize.numerics.dense import Array


def lp_sq(d: Array, V: Array) -> cp.Problem:
    """He and Li's (5.11). A positive optimum ξ₁ proves the queue stable (their Theorem 5.3)."""
    delta = cp.Variable(d.shape[1], name="delta", nonneg=True)
    v = cp.Variable(V.shape[1], name="v")
    epsilon = cp.Variable(name="margin", nonneg=True)  # in an LP file, no name may start with an e

    drifts_down = d @ delta + V @ v + epsilon <= 0
    normalised = cp.sum(delta) <= 1
    return cp.Problem(cp.Maximize(epsilon), [drifts_down, normalised])


def lp_usq(d: Array, V: Array) -> cp.Problem:
    """He and Li's (5.12): LP-SQ with -d for d. A positive optimum ξ₂ proves the queue unstable."""
    return lp_sq(-d, V)


def eta(Lambda_minus_M: Array) -> cp.Problem:
    """He's (3.11), for one phase. The chain is stable, critical or unstable as η is below, at or above 0."""
    b = cp.Variable(len(Lambda_minus_M), name="b", nonneg=True)
    x = cp.Variable(name="x")
    return cp.Problem(cp.Minimize(x), [Lambda_minus_M @ b <= x, cp.sum(b) == 1])
