"""Stationary laws and numbers of visits of stacks of finite Markov chains."""

import numpy as np

from stabilize.numerics.dense import EPS, Array, diagonal, factor, solve_transposed
from stabilize.numerics.lanes import TiledKernel, put, take, where, zeros

_SQUARINGS = 60


def stationary(rates: Array) -> Array:
    """The stationary laws, shape (n, m), of chains with these rates or probabilities, shape (n, m, m).

    Diagonals are not read. Transient states get exactly 0, and a chain with more than one closed
    class gets NaN.
    """
    order = rates.shape[1]
    laws, closing = _eliminated(rates)
    # The elimination needs a recurrent state to come last. Where it met one earlier, rotate the states.
    if len(rows := np.flatnonzero(closing < order - 1)):
        states = (closing[rows, None] + 1 + np.arange(order)) % order
        rotated, closing = _eliminated(rates[rows[:, None, None], states[:, :, None], states[:, None, :]])
        rotated[closing < order - 1] = np.nan  # a second closed class
        laws[rows[:, None], states] = rotated
    return laws


def _eliminated(rates: Array) -> tuple[Array, Array]:
    """The laws, and the first state that completes a closed class. A law holds only if that is the last."""
    count, order, _ = rates.shape
    laws, closing = np.empty((count, order)), np.empty(count, np.int32)
    _stationary.run(order**3, count, (rates,), laws, closing)
    return laws, closing


def visits(start: Array, moves: Array, leak: Array) -> Array:
    """start·(I - moves)⁻¹, where ``leak`` is (I - moves)e, with a small relative error in every entry.

    The shapes are (..., r, m), (..., m, m) and (..., m). The diagonal of ``moves`` is not read, so for
    rates this is start·(-moves)⁻¹. It is NaN for a chain in which some state never leaks.
    """
    stack, (rows, order) = np.broadcast_shapes(start.shape[:-2], leak.shape[:-1]), start.shape[-2:]

    def flat(array: Array, *entry: int) -> Array:
        return np.broadcast_to(array, (*stack, *entry)).reshape(-1, *entry)

    given = flat(start.mT, order, rows), flat(moves, order, order), flat(leak, order)
    transposed = np.empty(given[0].shape)
    _visits.run(order**2 * (rows + order / 3), len(transposed), given, transposed)
    return transposed.reshape(*stack, order, rows).mT


def geometric_sum(R: Array) -> Array | None:
    """I + R + R² + ..., doubling the number of terms at each step. None if it does not converge."""
    total = np.eye(len(R))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(60):
            more = R @ total
            if not np.isfinite(more).all():
                break
            if (more <= EPS * total).all():
                return total
            total, R = total + more, R @ R
    return None


def occupation(rates: Array, leak: Array) -> Array:
    """The mean time spent in each state of one chain before leaking away. The diagonal is not read."""
    # The transpose needs no pivoting, so small entries keep their sign and their digits.
    return np.linalg.inv(np.diag(leak) - balanced(rates).T).T


def balanced(rates: Array) -> Array:
    """Generators with these entries off the diagonal."""
    result = rates.copy()
    diagonal(result)[:] = 0
    diagonal(result)[:] = -result.sum(axis=-1)
    return result


def reachable(edges: Array, start: Array) -> Array:
    """The states that the ``start`` states lead to, themselves included. Both may be stacks."""
    seen = front = start
    while front.any():
        front = (front[..., None, :] @ edges)[..., 0, :] & ~seen
        seen = seen | front
    return seen


def dominant_decay(alpha: Array, T: Array, exits: Array) -> Array:
    """(n,): the rate at which the chance of no absorption falls, from the states where ``alpha`` is positive.

    It is 1/sp(N), for N = (-T)⁻¹ within each class of phases that lead to each other and are reached.
    An eigenvalue solver errs by a share of the fastest rate, or by a root of that if T is nearly defective.
    Gelfand's formula, sp(N) = lim ‖Nᵏ‖^(1/k), subtracts nothing.
    """
    order, reached = alpha.shape[1], reachable(T > 0, alpha > 0)
    leads = (T > 0) | np.eye(order, dtype=bool)
    for _ in range(order.bit_length()):
        leads = leads.astype(np.float32) @ leads.astype(np.float32) > 0
    together = leads & leads.mT & reached[:, None]
    cyclic = together.sum(axis=2) > 1
    rates = np.where(reached & ~cyclic, -diagonal(T), np.inf).min(axis=1)
    if len(rows := np.flatnonzero(cyclic.any(axis=1))):
        N = visits(np.eye(order), T[rows], exits[rows]) * together[rows] * cyclic[rows, None]
        radius = np.ones(len(rows))
        for k in range(_SQUARINGS):
            size = N.max(axis=(1, 2), keepdims=True)
            radius, N = radius * size.ravel() ** 0.5**k, (N / size) @ (N / size)
        rates[rows] = np.minimum(rates[rows], 1 / radius)
    return rates


@TiledKernel
def _stationary(tiles: Array, given: tuple[Array], laws: Array, closing: Array) -> None:
    """The elimination of Grassmann, Taksar and Heyman."""
    order = laws.shape[1]
    leak, weights = zeros(tiles, order), zeros(tiles, order)
    for n in tiles:
        N = take(given[0], n)
        for i in range(order):
            leak[i] = 0.0
        factor(N, leak)

        # Back substitution, from a weight of 1 on the last state.
        weights[order - 1] = 1.0
        total, first_closing = 1.0, order - 1.0
        for j in range(order - 2, -1, -1):
            weights[j] = 0.0
            for i in range(j + 1, order):
                weights[j] += weights[i] * N[i, j]
            total += weights[j]
            first_closing = where(N[j, j] > 0.0, first_closing, j)  # with no pivot, j leads to no later state
        for i in range(order):
            weights[i] /= total
        put(laws, n, weights)
        put(closing, n, first_closing)


@TiledKernel
def _visits(tiles: Array, given: tuple[Array, ...], found: Array) -> None:
    """The starts and the results are transposed."""
    starts, moves, leaks = given
    for n in tiles:
        N, visited = take(moves, n), take(starts, n)
        regular = factor(N, take(leaks, n))
        solve_transposed(N, visited)
        for i in range(visited.shape[0]):
            for j in range(visited.shape[1]):
                visited[i, j] = where(regular, visited[i, j], np.nan)
        put(found, n, visited)
