"""The form in which the papers' programs are solved, and its dual as cvxpy compiles it.

The *margin program* of a matrix M = [M_w | M_f] is

    maximise ε   subject to   M_w·weights + M_f·free + εe ≤ 0,   Σ weights = 1,   weights ≥ 0.

HiGHS is given its dual, whose basis is smaller since M has more rows than columns. The prices of the dual's
constraints are the weights and the free variables.

Compiling a cvxpy problem takes far longer than solving one of these. So the dual is compiled once for each
shape, with a serial number in place of each entry of M. Wherever a serial number turns up in the standard
form, that entry belongs, and `StandardForm.entries` refills it for each model.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stabilize.numerics.dense import Array

# Serial numbers start here, to tell them from the dual's own coefficients, which are ±1.
_FIRST_SERIAL = 2


class UnexpectedForm(ValueError):
    """cvxpy's standard form is not as this module assumes."""


def dual_of_margin(M: Any, weights: int) -> Any:
    """As a cvxpy problem in z = (y, ε), where y has a price for each row of M."""
    import cvxpy as cp

    z = cp.Variable(M.shape[0] + 1, name="z")
    y, epsilon = z[:-1], z[-1]
    M_w, M_f = M[:, :weights], M[:, weights:]
    constraints = [M_w.T @ y + epsilon >= 0, cp.sum(y) == 1, y >= 0]
    if M_f.shape[1]:
        constraints.append(M_f.T @ y == 0)
    return cp.Problem(cp.Minimize(epsilon), constraints)


class StandardForm(NamedTuple):
    """Minimise cost·z subject to z ≥ floor and lower ≤ Az ≤ upper, where A is stored by rows."""

    cost: Array
    floor: Array
    lower: Array
    upper: Array
    starts: Array  # of each row of A
    indices: Array  # of each entry of A, its column
    signs: Array  # of each entry of A
    sources: Array  # of each entry of A, its place in M.flat, or -1 if it is just its sign
    price_rows: Array  # for each column of M, the row of A that it became
    price_signs: Array

    def entries(self, M: Array) -> Array:
        """The entries of A for each M[n]."""
        taken = M.reshape(len(M), -1).take(self.sources, axis=1)
        return np.where(self.sources < 0, 1, taken) * self.signs


@lru_cache(maxsize=64)
def dense_form(rows: int, columns: int, weights: int) -> StandardForm:
    return standard_form(np.ones((rows, columns), bool), weights)


def standard_form(pattern: Array, weights: int) -> StandardForm:
    """For any M that is 0 outside the pattern, whose first row must be full. Raises UnexpectedForm."""
    import cvxpy as cp
    from scipy.sparse import csc_array, csr_array, vstack

    # Compile for scipy's linprog, which is always installed: minimise c·z with Az = b and Gz ≤ h.
    serials = csc_array((np.flatnonzero(pattern) + float(_FIRST_SERIAL), np.nonzero(pattern)), pattern.shape)
    data = dual_of_margin(serials, weights).get_problem_data(cp.SCIPY)[0]
    if any(data.get(key) is None for key in "cAbGh"):
        raise UnexpectedForm("cvxpy's standard form lacks one of c, A, b, G and h")
    A, upper = csr_array(vstack([data["A"], data["G"]])), np.concatenate([data["b"], data["h"]])
    lower = np.concatenate([data["b"], np.full(len(data["h"]), -np.inf)])

    # The rows that say -y_i ≤ 0 become bounds on the variables, which cost the solver nothing.
    first = A.indptr[:-1]
    is_bound = (np.diff(A.indptr) == 1) & (A.data[first] == -1) & (lower < upper)
    floor = np.full(A.shape[1], -np.inf)
    floor[A.indices[first[is_bound]]] = -upper[is_bound]
    A, lower, upper = A[np.flatnonzero(~is_bound)], lower[~is_bound], upper[~is_bound]

    # Read the serial numbers. The entry M[i, j] must stand once, unscaled, in the column of y_i.
    signs, sources = np.sign(A.data), abs(A.data).astype(np.intp) - _FIRST_SERIAL
    rows, columns = pattern.shape
    from_M = np.flatnonzero(sources >= 0)
    from_M = from_M[np.argsort(sources[from_M])]
    as_assumed = (
        np.array_equal(abs(A.data[from_M]) - _FIRST_SERIAL, np.flatnonzero(pattern))
        and np.array_equal(A.indices[from_M], sources[from_M] // columns)
        and np.array_equal(data["c"], np.arange(rows + 1) == rows)
        and np.array_equal(floor, np.append(np.zeros(rows), -np.inf))
    )
    if not as_assumed:
        raise UnexpectedForm("cvxpy has scaled or reordered the program")

    # The first row of M shows which constraint each column became, and with which sign.
    top = from_M[:columns]
    price_rows = np.searchsorted(A.indptr, top, side="right") - 1
    by_rows = A.indptr[:-1], A.indices, signs, sources
    return StandardForm(data["c"], floor, lower, upper, *by_rows, price_rows, signs[top])
