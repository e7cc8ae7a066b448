"""The stochastic fixed point X_k = Σ_J A(k, J) X^(J), by iteration, and the matrix P(X)."""

import numpy as np

from stabilize.chains.chain import Chain, RuleTable
from stabilize.numerics.dense import Array, add, add_product, clear, copy, factor, row_sums, solve
from stabilize.numerics.jit import helper
from stabilize.numerics.lanes import TiledKernel, anywhere, negated, put, take, where, zeros
from stabilize.numerics.per_model import is_shared

_SETTLED = 1e-13  # the relative change in every entry
_USUAL_SWEEPS = 100  # most models settle within so many
_MOST_EXPECTED_SWEEPS = 400  # in judging whether the others are worth compiling for


def start(chain: Chain) -> Array:
    """(n, K, m, m): stochastic, and positive only where G may be."""
    support = (chain.support[:1] if is_shared(chain.support) else chain.support).astype(float)
    even_rows = support / row_sums(support)[..., None]
    return np.broadcast_to(even_rows, chain.support.shape).copy()


def iterate(chain: Chain, X: Array, rows: Array, sweeps: int) -> Array:
    """Improve X in place for these models, for so many sweeps at most. Returns which have settled."""
    if chain.phases == 1:  # the only stochastic X is 1
        return np.ones(len(rows), bool)
    table, settled = chain.table(), np.zeros(len(chain), bool)
    by_top = np.argsort(table.tops, kind="stable")
    # In two goes, so that a few slow models can be compiled for, and hold up no tile of quick ones.
    for part in (min(sweeps, _USUAL_SWEEPS), sweeps - _USUAL_SWEEPS):
        if part > 0:
            moving, expected = rows[~settled[rows]], min(part, _MOST_EXPECTED_SWEEPS)
            _iterate.run(chain.steps(), moving, (chain.A,), table, by_top, part, X, settled, passes=expected)
    return settled[rows]


@helper
def linearise(A: Array, table: RuleTable, X: Array, image: Array, P: Array, scratch: Array) -> None:
    """For one model or tile, the right side of the equation and P(X) (He and Li, (2.3) and (2.4))."""
    tops, _, starts, letters = table
    m = X.shape[1]
    clear(P)
    for k in range(len(X)):
        clear(image[k])
    left, product = scratch[0], scratch[1]
    for r in range(len(tops)):
        # Down the rule's word, `left` is the law of the phase in which each symbol reaches the top.
        copy(A[r], left)
        for position in range(starts[r + 1] - 1, starts[r] - 1, -1):
            symbol = letters[position]
            for i in range(m):
                for j in range(m):
                    P[tops[r] * m + i, symbol * m + j] += left[i, j]
            clear(product)
            add_product(left, X[symbol], product)
            left, product = product, left
        add(1.0, left, image[tops[r]])


@TiledKernel
def _iterate(
    tiles: Array,
    given: tuple[Array],
    table: RuleTable,
    by_top: Array,
    sweeps: int,
    all_X: Array,
    settled: Array,
) -> None:
    """X_k ← (I - U)⁻¹B, where U gathers the rules whose word starts with k and B the others."""
    tops, _, starts, letters = table
    m = all_X.shape[2]
    U, B, leak = zeros(tiles, (m, m)), zeros(tiles, (m, m)), zeros(tiles, m)
    left, product = zeros(tiles, (m, m)), zeros(tiles, (m, m))
    for n in tiles:
        A, X = take(given[0], n), take(all_X, n)
        moving = True
        for _ in range(sweeps):
            moved = False
            for place in range(len(by_top)):
                # Add A(k, J)X^(J) to B; or to U, without the word's first symbol, if that is k.
                r = by_top[place]
                k, bottom, end = tops[r], starts[r], starts[r + 1]
                returns_to_k = bottom < end and letters[bottom] == k
                target, lowest = (U, bottom + 1) if returns_to_k else (B, bottom)
                if lowest == end:
                    add(1.0, A[r], target)
                elif lowest + 1 == end:
                    add_product(A[r], X[letters[lowest]], target)
                else:
                    copy(A[r], left)
                    for position in range(end - 1, lowest, -1):
                        clear(product)
                        add_product(left, X[letters[position]], product)
                        copy(product, left)
                    add_product(left, X[letters[lowest]], target)
                if place + 1 < len(by_top) and tops[by_top[place + 1]] == k:
                    continue

                # That was k's last rule. Solve, with Be for the row sums of I - U.
                for i in range(m):
                    leak[i] = 0.0
                    for j in range(m):
                        leak[i] += B[i, j]
                regular = factor(U, leak)
                solve(U, B)

                # Replace X_k, with its rows scaled to sum to 1.
                replaced = moving & regular
                moved |= negated(regular)
                for i in range(m):
                    total = 0.0
                    for j in range(m):
                        total += B[i, j]
                    for j in range(m):
                        entry = B[i, j] / total
                        moved |= negated(abs(entry - X[k, i, j]) <= _SETTLED * entry)
                        X[k, i, j] = where(replaced, entry, X[k, i, j])
                clear(U)
                clear(B)
            moving &= moved
            if not anywhere(moving):
                break
        put(all_X, n, X)
        put(settled, n, where(moving, 0.0, 1.0))
