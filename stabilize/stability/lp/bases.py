"""Trying a basis that HiGHS found for one margin program on others.

Neighbouring designs mostly have their optimum at the same vertex: the same rows of M are *tight*, and the
same columns are *used*. With `is_weight` marking the weights among those columns, let

    B = [ M[tight, used]  e ]
        [ is_weight       0 ].

The vertex solves B·(x, ε) = (0, 1), and its prices solve (y, ε)·B = (0, 1). If the point is feasible for the
margin program and the prices for its dual, both with the same ε, then ε is the optimum by weak duality. Both
are checked against the whole of M, so a basis that does not fit, or a B that is all but singular, is only
passed over. There is no pivoting from one basis to the next: that is left to HiGHS.
"""

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel, helper

# By how much a constraint may be missed. It is a hundredth of what HiGHS is allowed.
_FEASIBILITY = 1e-12


def reuse(bases: Array, M: Array, weights: int, programs: Array, z: Array, point: Array) -> Array:
    """Fill in z = (y, ε) and the point of each of these programs that some basis solves. Returns the others.

    A row of ``bases`` has a flag for each row of M that is tight, and then for each column that is in use.
    """
    _, rows, columns = M.shape
    tight, used = bases[:, :rows], bases[:, rows:]
    square = tight.sum(axis=1) == used.sum(axis=1)
    # A stable sort puts the flagged positions first, in order.
    positions = (np.argsort(~flags[square], axis=1, kind="stable") for flags in (tight, used))
    listed, solved = (*positions, used[square].sum(axis=1)), np.zeros(len(programs), bool)
    steps = len(programs) * (columns**3 + 4 * rows * columns + 40)
    _try_bases(steps, M, weights, listed, programs, z, point, solved)
    return programs[~solved]


@Kernel
def _try_bases(
    M: Array, weights: int, bases: tuple[Array, ...], programs: Array, z: Array, point: Array, solved: Array
) -> None:
    tight_rows, used_columns, sizes = bases
    _, rows, columns = M.shape
    B, order = np.empty((columns + 1, columns + 1)), np.empty(columns + 1, np.int64)
    x, y, scratch = np.empty(columns + 1), np.empty(columns + 1), np.empty(columns + 1)
    last_good = 0
    for place in range(len(programs)):
        n = programs[place]
        for turn in range(len(sizes)):
            basis = (last_good + turn) % len(sizes)
            size = sizes[basis]
            for i in range(size):
                for j in range(size):
                    B[i, j] = M[n, tight_rows[basis, i], used_columns[basis, j]]
                B[i, size] = 1.0
                B[size, i] = 1.0 if used_columns[basis, i] < weights else 0.0
            B[size, size] = 0.0
            _factor(B, size + 1, order)

            # The point: weights that are not negative and sum to 1, with Mx + εe ≤ 0.
            _solve_for_point(B, size + 1, order, x)
            epsilon, total, feasible = x[size], 0.0, True
            for j in range(size):
                if used_columns[basis, j] < weights:
                    total += x[j]
                    feasible &= x[j] >= -_FEASIBILITY
            feasible &= abs(total - 1.0) <= _FEASIBILITY
            for i in range(rows if feasible else 0):
                total = epsilon
                for j in range(size):
                    total += M[n, i, used_columns[basis, j]] * x[j]
                feasible &= total <= _FEASIBILITY
            if not feasible:
                continue

            # The prices: not negative and summing to 1, with y·M_w + εe ≥ 0 and y·M_f = 0.
            _solve_for_prices(B, size + 1, order, scratch, y)
            total = 0.0
            for i in range(size):
                total += y[i]
                feasible &= y[i] >= -_FEASIBILITY
            feasible &= abs(total - 1.0) <= _FEASIBILITY
            for j in range(columns if feasible else 0):
                total = 0.0
                for i in range(size):
                    total += y[i] * M[n, tight_rows[basis, i], j]
                feasible &= total + epsilon >= -_FEASIBILITY if j < weights else abs(total) <= _FEASIBILITY
            if not feasible:
                continue

            for i in range(rows):
                z[n, tight_rows[basis, i]] = y[i] if i < size else 0.0
            for j in range(columns):
                point[n, used_columns[basis, j]] = x[j] if j < size else 0.0
            z[n, rows], solved[place], last_good = epsilon, True, basis
            break


@helper
def _factor(B: Array, size: int, order: Array) -> None:
    """B[order] = LU in place, with partial pivoting. A singular B leads to NaN, which fails the checks."""
    for i in range(size):
        order[i] = i
    for p in range(size):
        best = p
        for i in range(p + 1, size):
            if abs(B[i, p]) > abs(B[best, p]):
                best = i
        order[p], order[best] = order[best], order[p]
        for j in range(size):
            B[p, j], B[best, j] = B[best, j], B[p, j]
        for i in range(p + 1, size):
            ratio = B[i, p] / B[p, p]
            B[i, p] = ratio
            for j in range(p + 1, size):
                B[i, j] -= ratio * B[p, j]


@helper
def _solve_for_point(LU: Array, size: int, order: Array, x: Array) -> None:
    """Bx = (0, ..., 0, 1)."""
    for i in range(size):
        total = 1.0 if order[i] == size - 1 else 0.0
        for j in range(i):
            total -= LU[i, j] * x[j]
        x[i] = total
    for i in range(size - 1, -1, -1):
        total = x[i]
        for j in range(i + 1, size):
            total -= LU[i, j] * x[j]
        x[i] = total / LU[i, i]


@helper
def _solve_for_prices(LU: Array, size: int, order: Array, permuted: Array, y: Array) -> None:
    """yB = (0, ..., 0, 1). Only the last entry of yL is not 0."""
    for i in range(size - 1, -1, -1):
        total = 1.0 / LU[i, i] if i == size - 1 else 0.0
        for j in range(i + 1, size):
            total -= permuted[j] * LU[j, i]
        permuted[i] = y[order[i]] = total
