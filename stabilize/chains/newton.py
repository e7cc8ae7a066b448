"""Newton's method on the fixed-point equation X = Φ(X) of one chain.

Arrays may hold floats or Decimals; the same code serves both.
"""

from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from stabilize.chains.chain import Rule
from stabilize.models.tree import Word
from stabilize.numerics.dense import EPS, Array

Terms = list[tuple[int, int, Array, Array]]

# How a step is solved, by its number of unknowns. Up to the first limit it is in the arrays' own precision,
# up to the second in floats by elimination, and beyond that by GMRES.
_PRECISE, _DENSE = 40, 1500
_PRECISE_ON_SUPPORT = 100  # the first limit where G itself is sought, as for a proof
_DENSE_AT_NEED = 6000  # the second where GMRES stalls, as it does on stiff chains
_GMRES_TOLERANCE = 1e-8  # relative, on one step
_STEPS = 200

# For a stochastic solution. The *shift* is added to the diagonal of a step's matrix, and shortens the step.
_FIRST_SHIFT, _LEAST_FLOAT_SHIFT = 1e-3, 1e-14
_SHIFT_GROWTH, _SLOWEST_SHIFT_DECAY = (
    8,
    0.25,
)  # its factor after a step that is refused, and one that is taken
_LONGEST_STEP = 0.25
_DEEPEST_FALL = 1000  # the most by which one step may divide an entry
_SETTLED_FLOAT, _SETTLED_DECIMAL = 1e-13, 1e-45  # a step so short ends the search
_NEARLY_SETTLED, _ONLY_ROUNDING = 1e-5, 100  # and so does this one, if the residual is within so many units


class NotConverged(ArithmeticError):
    """The fixed point was not found."""


class Linearisation:
    """Φ(X), P(X), and the derivative Φ′(X)H, whose block k is a sum of terms L H_j R."""

    def __init__(self, rules: Sequence[Rule], A: Array, X: Array) -> None:
        symbols, m, _ = X.shape
        self.X = X
        self._products: dict[Word, Array] = {(): np.eye(m, dtype=int).astype(X.dtype)}
        self.value = np.zeros_like(X)
        P = np.zeros((symbols, m, symbols, m), X.dtype)
        # The L of each term, by k, j and the symbols below j, whose product is its R.
        self.terms: dict[tuple[int, int, Word], Array] = {}
        for (top, word, _), left in zip(rules, A, strict=True):
            for position in reversed(range(len(word))):
                key = top, word[position], word[:position]
                self.terms[key] = self.terms.get(key, 0) + left
                P[top, :, word[position]] += left
                left = left @ X[word[position]]
            self.value[top] += left
        self.P = P.reshape(symbols * m, symbols * m)

    def product(self, word: Word) -> Array:
        """X^(J): the matrices of the word's symbols, from the top down."""
        for length in range(1, len(word) + 1):
            if word[:length] not in self._products:
                self._products[word[:length]] = self.X[word[length - 1]] @ self._products[word[: length - 1]]
        return self._products[word]

    def solve(
        self,
        right: Array,
        shift: Any = 0,
        *,
        stochastic: bool = False,
        transposed: bool = False,
        support: Array | None = None,
    ) -> Array:
        """H with ((1 + shift)I - Φ′(X))H = right, or the same for the transposed map.

        If ``stochastic``, the rows of H sum to 0, and both it and ``right`` leave out the last column.
        With a ``support``, H is 0 outside it, where the map may be singular.
        """
        unknowns = np.arange(right.size) if support is None else np.flatnonzero(support)
        precise = _PRECISE if support is None else _PRECISE_ON_SUPPORT
        dtype = self.X.dtype if len(unknowns) <= precise else np.dtype(float)

        # The map, as terms that each add left·H_j·after to block k.
        terms = []
        for (k, j, word), left in self.terms.items():
            after = self.product(word)
            if stochastic:  # the last column of H is minus the sum of the others
                after = after[:-1, :-1] - after[-1:, :-1]
            left, after = left.astype(dtype), after.astype(dtype)
            terms.append((j, k, left.T, after.T) if transposed else (k, j, left, after))
        diagonal = 1 + shift if dtype.hasobject else 1 + float(shift)

        solution = None
        if right.size > _DENSE:
            solution = _solve_iteratively(terms, diagonal, right.astype(float))
        if solution is None:
            solution = _solve_directly(terms, diagonal, right.astype(dtype), unknowns)
        H = solution.reshape(right.shape)
        return like(self.X, H if support is None else H * support)


def like(example: Array, values: Any) -> Any:
    """The values in the example's arithmetic."""
    return np.frompyfunc(Decimal, 1, 1)(values) if example.dtype.hasobject else values


def solve_dense(matrix: Array, right: Array) -> Array:
    """In the matrix's arithmetic. Raises NotConverged if it is singular."""
    if not matrix.dtype.hasobject:
        try:
            solution = np.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:
            raise NotConverged from None
        if not np.isfinite(solution).all():
            raise NotConverged
        return solution

    # numpy has no solver for Decimals: Gaussian elimination with partial pivoting, then back substitution.
    rows = like(matrix, np.column_stack([matrix, right]))
    for p in range(len(rows)):
        best = p + int(np.argmax(abs(rows[p:, p])))
        rows[[p, best]] = rows[[best, p]]
        if not rows[p, p]:
            raise NotConverged
        rows[p, p:] /= rows[p, p]
        below = p + 1 + np.flatnonzero(rows[p + 1 :, p])
        rows[below, p:] -= np.outer(rows[below, p], rows[p, p:])
    for p in reversed(range(len(rows))):
        rows[:p, -1] -= rows[:p, p] * rows[p, -1]
    return rows[:, -1]


def _solve_directly(terms: Terms, diagonal: Any, right: Array, unknowns: Array) -> Array:
    """With the map's matrix written out. All but the ``unknowns`` are 0."""
    if right.size > _DENSE_AT_NEED:
        raise NotConverged
    blocks, entries = len(right), right[0].size
    matrix = np.zeros((blocks, entries, blocks, entries), right.dtype)
    for k, j, left, after in terms:
        matrix[k, :, j] -= np.kron(left, after.T)
    matrix = matrix.reshape(right.size, right.size)
    matrix[np.diag_indices(right.size)] += diagonal
    if len(unknowns) < right.size:
        matrix = matrix[np.ix_(unknowns, unknowns)]
    solution = np.zeros(right.size, right.dtype)
    solution[unknowns] = solve_dense(matrix, right.ravel()[unknowns])
    return solution


def _solve_iteratively(terms: Terms, diagonal: float, right: Array) -> Array | None:
    """By GMRES, or None if that stalls. It gives up sooner where a direct solve can take over."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def apply(vector: Array) -> Array:
        H = vector.reshape(right.shape)
        image = diagonal * H
        for k, j, left, after in terms:
            image[k] -= left @ H[j] @ after
        return image.ravel()

    operator = LinearOperator((right.size, right.size), apply, dtype=float)
    cycles = 2 if right.size <= _DENSE_AT_NEED else 20
    solution, failed = gmres(operator, right.ravel(), rtol=_GMRES_TOLERANCE, restart=100, maxiter=cycles)
    return None if failed else solution


def minimal_solution(rules: Sequence[Rule], A: Array, support: Array, unit: Any = EPS) -> Linearisation:
    """At G, the least non-negative solution. From 0, Newton's iterates rise to it.

    They gain at least a bit a step even at the boundary, where half the digits are all there is to
    gain. G is positive on ``support`` at most, and ``unit`` is the rounding unit of A's arithmetic.
    """
    return rise(Linearisation, rules, A, np.zeros(support.shape), support, unit)


def rise(
    kind: type[Linearisation], rules: Sequence[Rule], A: Array, start: Array, support: Array, unit: Any
) -> Linearisation:
    """Newton's method from a start in floats that lies below G, with the steps that ``kind`` solves."""
    at = kind(rules, A, like(A, start))
    digits, phases = -Decimal(unit).adjusted(), A.shape[1]
    for _ in range(2 * (_STEPS + digits)):  # at the boundary, half the digits take two steps each
        residual = at.value - at.X
        rounding = 4 * (phases + 2) * unit * at.value.max(axis=2, keepdims=True)
        if (abs(residual) <= rounding).all():
            return at
        X = np.maximum(at.X + at.solve(residual, support=support), 0)
        if not X.max() < 2:  # far past any matrix of chances, or NaN
            break
        at = kind(rules, A, X)
    raise NotConverged


def least_shift(X: Array, unit: Any) -> Any:
    """What keeps a step solvable when the stochastic solution is not isolated."""
    steps_are_in_decimals = X.dtype.hasobject and X[:, :, 1:].size <= _PRECISE
    return unit.sqrt() if steps_are_in_decimals else like(X, _LEAST_FLOAT_SHIFT)


def stochastic_solution(
    rules: Sequence[Rule], A: Array, X: Array, support: Array, unit: Any
) -> Linearisation:
    """At a stochastic solution, found from the stochastic start X.

    Each step is an implicit one along dX/dt = Φ(X) - X, a flow that stays stochastic. Steps lengthen
    until they are Newton's, so modes as slow as the slowest phase change are reached too.
    """
    floor, shift = least_shift(X, unit), like(X, _FIRST_SHIFT)
    if X.dtype.hasobject and X.shape[1] > 1:
        with suppress(NotConverged):  # floats go most of the way far more cheaply
            rough = stochastic_solution(rules, A.astype(float), X.astype(float), support, EPS * X[:, 0].size)
            X, shift = like(X, rough.X), like(X, _LEAST_FLOAT_SHIFT)
            X /= X.sum(axis=2, keepdims=True)
    close = like(X, _SETTLED_DECIMAL if X.dtype.hasobject else _SETTLED_FLOAT)
    at = Linearisation(rules, A, X)
    if X.shape[1] == 1:
        return at
    for _ in range(_STEPS):
        residual = at.value - at.X
        step = at.solve(residual[:, :, :-1], shift, stochastic=True)
        step = np.concatenate([step, -step.sum(axis=2, keepdims=True)], axis=2) * support
        size = abs(step).max()

        # A step that is long, or clearly makes an entry negative, is tried again with a greater shift.
        overshoots = (at.X + step).min() < -size / 10 - close
        if size > _LONGEST_STEP or overshoots:
            shift *= _SHIFT_GROWTH
            continue
        only_rounding_left = size < _NEARLY_SETTLED and abs(residual).max() <= _ONLY_ROUNDING * unit
        if shift == floor and (size <= close or only_rounding_left):
            return at

        # Take it. The shift falls with the steps' length, so that they converge as Newton's do.
        X = np.maximum(at.X + step, at.X / _DEEPEST_FALL)
        at = Linearisation(rules, A, X / X.sum(axis=2, keepdims=True))
        shift = max(floor, shift * min(10 * size, like(X, _SLOWEST_SHIFT_DECAY)))
    raise NotConverged
