"""The equation of `fresh` at a given U: its residual, its derivative, and the effective load."""

from typing import NamedTuple

import numpy as np

from stabilize.chains.repeat import Attempts
from stabilize.numerics.dense import Array, add, add_product, clear, copy, factor, solve
from stabilize.numerics.jit import Kernel, helper

_NEGLIGIBLE = 1e-20  # a share of a row of U that is lost in the rounding of a step
_SPLIT = 2.0**27 + 1  # cuts a float into halves; see `_halves`


class Terms(NamedTuple):
    """At a given U, for n models. The derivative of Σ_J D_J X^(J) takes H to Σ_t L_t H M_t.

    The rows of a change H sum to 0, so its last column is left out throughout.
    """

    load: Array  # (n,), θRe
    longest: Array  # (n,), at least any entry of any N_k e
    gradient: Array  # (n, 1, m, m - 1), of the load
    residual: Array  # (n, 1, m, m - 1)
    noise: Array  # (n, m, m), what the errors of R and D may add to each entry of the whole residual
    L: Array  # (n, T, m, m), a term for each customer in each batch; they sum to R
    M: Array  # (n, T, m - 1, m - 1)
    X: Array  # (n, K, m, m)


class Equation:
    """The arrays as the kernel takes them. The batches are one list of classes, and where each starts."""

    def __init__(self, attempts: Attempts) -> None:
        arrivals = attempts.arrivals
        given = attempts.F, attempts.C, arrivals.D0, arrivals.D, arrivals.theta, attempts.error
        self._given = tuple(np.require(array, requirements=["C", "W"]) for array in given)
        self._starts = np.cumsum([0, *map(len, arrivals.batches)], dtype=np.int64)
        self._letters = np.array([k for batch in arrivals.batches for k in batch], np.int64)

    def terms(self, U: Array, rows: Array, sweeps: int) -> Terms:
        """For these rows of U, which are first improved in place by so many ``sweeps`` of substitution."""
        count, T, (_, K, m, _) = len(rows), len(self._letters), self._given[0].shape
        shapes = (), (), (1, m, m - 1), (1, m, m - 1), (m, m), (T, m, m), (T, m - 1, m - 1), (K, m, m)
        at = Terms(*(np.empty((count, *shape)) for shape in shapes))
        steps = count * m**3 * ((1 + sweeps) * (4 * K + 3 * T) + 20)
        _linearise(steps, self._given, (self._starts, self._letters), rows, sweeps, U, at)
        return at


@helper
def _sum(high: float, low: float, term: float) -> tuple[float, float]:
    """Add a term to the double-double number high + low (Knuth's two-sum)."""
    total = high + term
    taken = total - high
    return total, low + ((high - (total - taken)) + (term - taken))


@helper
def _halves(x: float) -> tuple[float, float]:
    """x as two numbers of 26 bits, whose products are exact (Dekker, 1971)."""
    high = _SPLIT * x - (_SPLIT * x - x)
    return high, x - high


@helper
def _residual(D0: Array, D: Array, U: Array, R: Array, Q: Array, out: Array) -> None:
    """D - U + RQ in double-double, where each diagonal is such that its rows sum to exactly 0.

    Q, of shape (2, m, m), is filled with the high and low parts of D0 + U.
    """
    m = len(U)
    for i in range(m):
        Q[0, i, i] = Q[1, i, i] = 0.0
        for j in range(m):
            if j != i:
                Q[0, i, j], Q[1, i, j] = _sum(D0[i, j], 0.0, U[i, j])
                Q[0, i, i], Q[1, i, i] = _sum(Q[0, i, i], Q[1, i, i] - Q[1, i, j], -Q[0, i, j])
    for i in range(m):
        for j in range(m - 1):
            high, low = (0.0, 0.0) if j == i else _sum(D[i, j], 0.0, -U[i, j])
            for k in range(m):
                if j == i and k != i:
                    high, low = _sum(high, low, U[i, k])
                    high, low = _sum(high, low, -D[i, k])
                (a, b), (c, d), product = _halves(R[i, k]), _halves(Q[0, k, j]), R[i, k] * Q[0, k, j]
                lost = ((a * c - product) + a * d + b * c) + b * d
                high, low = _sum(high, low + (lost + R[i, k] * Q[1, k, j]), product)
            out[i, j] = high + low


@Kernel
def _linearise(
    given: tuple[Array, ...], words: tuple[Array, Array], rows: Array, sweeps: int, U: Array, at: Terms
) -> None:
    """Take plain sweeps U ← Σ_J D_J X^(J), and then fill in the terms."""
    (F, C, D0, D, theta, errors), (starts, letters) = given, words
    loads, longest, gradient, residual, noise, L, M, X = at
    _, classes, m, _ = F.shape
    N, Q, leak, time = np.empty((classes, m, m)), np.empty((2, m, m)), np.empty(m), np.empty((2, m))
    left, product, total, R = np.empty((m, m)), np.empty((m, m)), np.empty((m, m)), np.empty((m, m))
    for place in range(len(rows)):
        n = rows[place]
        for sweep in range(sweeps + 1):  # the last one leaves U as it is, and finds N and L
            # X_k = (I - C_k U)⁻¹F_k, and N_k = (I - C_k U)⁻¹C_k.
            for k in range(classes):
                clear(product)
                add_product(C[n, k], U[n], product)
                for i in range(m):
                    leak[i] = 0.0
                    for j in range(m):
                        leak[i] += F[n, k, i, j]
                        X[place, k, i, j], N[k, i, j] = F[n, k, i, j], C[n, k, i, j]
                factor(product, leak)
                solve(product, X[place, k])
                if sweep == sweeps:
                    solve(product, N[k])
            # Through each batch from its top, `left` is D_J times the X of the jobs served so far.
            # `total` sums Σ_J D_J X^(J), or in the last sweep Σ_J D_J.
            clear(total)
            for b in range(len(starts) - 1):
                copy(D[n, b], left)
                for t in range(starts[b + 1] - 1, starts[b] - 1, -1):
                    if sweep == sweeps:
                        clear(L[place, t])
                        add_product(left, N[letters[t]], L[place, t])
                    if sweep < sweeps or t > starts[b]:
                        clear(product)
                        add_product(left, X[place, letters[t]], product)
                        copy(product, left)
                add(1.0, left if sweep < sweeps else D[n, b], total)
            if sweep < sweeps:
                copy(total, U[n])

        # The load θRe, its gradient, and the right factors M of the derivative.
        clear(R)
        clear(gradient[place, 0])
        loads[place] = longest[place] = 0.0
        for b in range(len(starts) - 1):
            # From the bottom of a batch up, `left` is X^(J) and time[0] the time to serve all so far.
            for t in range(starts[b], starts[b + 1]):
                k = letters[t]
                for i in range(m):
                    time[1, i] = 0.0
                    for j in range(m):
                        for_those_below = X[place, k, i, j] * time[0, j] if t > starts[b] else 0.0
                        time[1, i] += N[k, i, j] + for_those_below
                if t > starts[b]:
                    clear(product)
                    add_product(X[place, k], left, product)
                copy(product if t > starts[b] else X[place, k], left)
                for i in range(m):
                    time[0, i], weight = time[1, i], 0.0
                    for j in range(m):
                        weight += theta[n, j] * L[place, t, j, i]
                        R[i, j] += L[place, t, i, j]
                    loads[place], longest[place] = loads[place] + weight, max(longest[place], time[1, i])
                    for j in range(m - 1):
                        gradient[place, 0, i, j] += weight * (time[1, j] - time[1, m - 1])
                        if i < m - 1:
                            M[place, t, i, j] = left[i, j] - left[m - 1, j]

        # The residual, and the noise in it: the model's error times the size of the terms that it sums.
        _residual(D0[n], total, U[n], R, Q, residual[place, 0])
        for i in range(m):
            leak[i] = 0.0
            for j in range(m):
                leak[i] += U[n, i, j]
            for j in range(m):
                size = leak[i] if j == i else total[i, j]
                for k in range(m):
                    size += R[i, k] * abs(Q[0, k, j])
                noise[place, i, j] = errors[n] * size + _NEGLIGIBLE * leak[i]
