"""The box program, as it is stated.

A *move* takes the head (k, i) to the word J in phase j, at some rate within mid ± rad. Let X be stochastic
and near the fixed point at the middle rates. The test function joins the papers' to that of PFE's proof:

    f = v[phase] + h(stack)[phase],      h(empty) = 0,      h(stack, k) = w_k + X_k h(stack)

LP-SQ is the case in which w_k is δ_k in every phase. A move changes f by Δ + q·h, where h is that of the
stack below the top, Δ is linear in (w, v), and q = X^(J)[j] - X_k[i]. Since q sums to 0, q·h is at most ½‖q‖₁
times the *spread* of h, its greatest entry less its least. docs/background/regions.md has the whole argument.
"""

from typing import Any, NamedTuple

import numpy as np

from stabilize.numerics.dense import Array


class Terms(NamedTuple):
    """The coefficients of a box program. Its point x is w, symbol by symbol, and then v.

    The first three are the same for all boxes of one structure. In a stack, the others have a leading axis.
    """

    heads: Array  # (heads, moves), 1 where the move is the head's
    buried: Array  # the entries of x that are the w of a symbol that can lie under another
    pairs: Array  # (2, pairs), the entries of x that are w_k[a] and w_k[b], for each such symbol
    mid: Array  # (moves,), scaled to sum to 1 in each head
    rad: Array  # (moves,), in the same unit
    change: Array  # (moves, x), the coefficients of σΔ, where σ is 1 for stable and -1 for unstable
    shift: Array  # (moves,), ½‖q‖₁
    residual: Array  # (heads,), ½‖Σ mid q‖₁, which is 0 at the fixed point
    overlap: Array  # (pairs,), Σ min(X_k[a], X_k[b])

    def of_box(self, n: int) -> "Terms":
        """One of a stack."""
        return Terms(*self[:3], *(each[n] for each in self[3:]))


def box_program(terms: Terms) -> Any:
    """A positive optimum proves the verdict for the whole box, even if the rates wander within it."""
    import cvxpy as cp

    heads, buried, (a, b), mid, rad, change, shift, residual, overlap = terms
    x = cp.Variable(change.shape[1], name="x")
    size = cp.Variable(len(mid), name="size")  # |Δ| of each move
    spread = cp.Variable(name="spread", nonneg=True)
    epsilon = cp.Variable(name="margin")

    at_the_middle = (heads * mid) @ change @ x + residual * spread
    at_worst_more = (heads * rad) @ (size + shift * spread)
    constraints = [at_the_middle + at_worst_more + epsilon <= 0, size >= change @ x, size >= -change @ x]
    if len(a):  # no symbol takes the spread of h past its bound
        constraints.append(x[a] - x[b] <= overlap * spread)
    if len(buried):  # f is bounded below
        constraints.append(x[buried] >= 0)
    normalised = [np.isin(np.arange(x.size), buried) @ x <= 1, epsilon <= 1]
    return cp.Problem(cp.Maximize(epsilon), constraints + normalised)
