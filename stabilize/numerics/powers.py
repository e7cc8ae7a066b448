"""Weighted sums of e^{D0 x}, or of matrix powers, to a small relative error in every entry.

The unit of work is a pair (E, C): the chance of getting through a stretch of time with no arrival,
and the time spent in each phase on the way. Two stretches join as (E₁E₂, C₁ + E₁C₂). Nothing is
subtracted and nothing diagonalised, so a stiff or defective D0 needs no special care.
"""

from typing import Any

import numpy as np

from stabilize.numerics.dense import (
    EPS,
    Array,
    add,
    add_product,
    clear,
    copy,
    copy_where,
    diagonal,
    row_minima,
    row_sums,
)
from stabilize.numerics.jit import helper
from stabilize.numerics.lanes import TiledKernel, anywhere, exp, floor, negated, put, take, where, zeros

LEVELS = 128  # doublings of the first stretch
TERMS = 20  # of the Poisson series for a mean of at most 1, beyond the longest path between phases
_NEGLIGIBLE = 1e-280  # a chance so near underflow that it is taken for 0
_LEAST_SURVIVAL = 1e-50  # the error bound stops growing once the chance of no arrival is below this


def exponential_sums(D0: Array, leak: Array, times: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Σ w e^{D0 x}, Σ w ∫₀ˣ e^{D0 u} du, and their relative error.

    ``leak`` is -D0 e. ``times``, ascending, and ``weights`` have a row per model, or one for all.
    """
    rate = -row_minima(diagonal(D0))
    step = D0 / rate[:, None, None] + np.eye(D0.shape[1])
    return _run(step, np.zeros_like(step), rate, leak, times, weights, TERMS + min(D0.shape[1], TERMS))


def power_sums(E: Array, C: Array, leak: Array, powers: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Σ w Eⁿ, Σ w (I + E + ... + Eⁿ⁻¹)C, and their relative error, where (I - E)e = C·leak."""
    return _run(E, C, np.ones(len(E)), leak, powers.astype(float), weights, 1)


def _run(
    E: Array, C: Array, rate: Array, leak: Array, times: Array, weights: Array, terms: int
) -> tuple[Array, Array, Array]:
    """Time is cut into *cells* of length 1/rate. With one term (E, C) is a cell; else E is one jump."""
    count, phases, _ = E.shape
    F, total, products = np.empty(E.shape), np.empty(E.shape), np.empty(count)
    most_cells = np.fmin(times.max(axis=1, initial=0) * rate, 2.0 ** (LEVELS - 1)).max(initial=1)
    levels = int(most_cells).bit_length()
    steps = times.shape[1] * terms * (1 + phases**2) + (terms + 20) * (phases**3 + 8)
    _sums.run(steps, count, (E, C, rate, leak, times, weights), terms, levels, F, total, products)
    # Once most of the mass has gone, a relative error grows as the rest decays.
    decay = -np.log(np.maximum(row_minima(row_sums(F)), _LEAST_SURVIVAL))
    return F, total, EPS * (phases + 4) * (products + 4 * (1 + decay))


@helper
def join(E: Array, C: Array, next_E: Array, next_C: Array, leak: Array, scratch: Array) -> Any:
    """Append a stretch to (E, C). Returns whether any chance of getting through is left."""
    add_product(E, next_C, C)
    clear(scratch)
    add_product(E, next_E, scratch)
    alive = False
    for i in range(len(leak)):
        gone, left = 0.0, 0.0
        for j in range(len(leak)):
            gone += C[i, j] * leak[j]
            left += scratch[i, j]
        # Rounding in a row's sum would double with each squaring; what has gone is known better.
        scale = where(gone < 0.5, (1.0 - gone) / left, 1.0)
        for j in range(len(leak)):
            E[i, j] = scratch[i, j] * scale
        alive |= left > _NEGLIGIBLE
    return alive


@helper
def add_poisson(mean: float, weight: float, poisson: Array) -> None:
    """Add the weighted chances of 0, 1, 2, ... events."""
    term = weight * exp(-mean)
    for j in range(len(poisson)):
        poisson[j] += term
        term *= mean / (j + 1)
        term = where(term < _NEGLIGIBLE, 0.0, term)
        if not anywhere(term != 0.0):
            break


@helper
def series(poisson: Array, powers: Array, rate: float, E: Array, C: Array) -> None:
    """Uniformisation: (E, C) of a mixture of short stretches, from their summed Poisson weights."""
    clear(E)
    clear(C)
    beyond = 0.0
    for j in range(len(poisson) - 1, -1, -1):
        add(poisson[j], powers[j], E)
        add(beyond / rate, powers[j], C)
        beyond += poisson[j]
        poisson[j] = 0.0


@TiledKernel
def _sums(
    tiles: Array,
    given: tuple[Array, ...],
    terms: int,
    levels: int,
    all_F: Array,
    totals: Array,
    counts: Array,
) -> None:
    """Walk through the times in order. Those in one cell share a Poisson series.

    ``counts`` gets the number of matrix products behind each result, from which its error follows.
    """
    base_E, base_C, rates, leaks, all_times, all_weights = given
    m, nodes = base_E.shape[1], all_times.shape[1]
    square = m, m
    powers, poisson, closing = zeros(tiles, (terms, m, m)), zeros(tiles, terms), zeros(tiles, terms)
    long_E, long_C = zeros(tiles, (levels, m, m)), zeros(tiles, (levels, m, m))  # stretches of 2^level cells
    E, C = zeros(tiles, square), zeros(tiles, square)  # the stretch before the current cell
    F, total = zeros(tiles, square), zeros(tiles, square)
    new_E, new_C, scratch = zeros(tiles, square), zeros(tiles, square), zeros(tiles, square)
    for i in range(m):
        powers[0, i, i] = 1.0
    for n in tiles:
        step, rate, leak = take(base_E, n), take(rates, n), take(leaks, n)
        x, w = take(all_times, n), take(all_weights, n)

        # The stretch of one cell.
        for j in range(1, terms):
            clear(powers[j])
            add_product(powers[j - 1], step, powers[j])
        if terms > 1:
            add_poisson(1.0, 1.0, poisson)
            series(poisson, powers, rate, long_E[0], long_C[0])
        else:
            copy(step, long_E[0])
            copy(take(base_C, n), long_C[0])

        copy(powers[0], E)
        clear(C)
        clear(F)
        clear(total)
        cell, mass, products, doublings, levels_built = 0.0, 0.0, 0.0, 0.0, 1
        alive = opens_cell = True
        for node in range(nodes):
            # Move (E, C) on to this time's cell, by a long stretch for each binary digit of the gap.
            target = where(opens_cell, floor(min(x[node] * rate, 2.0 ** (LEVELS - 1))), cell)
            gap, cell = target - cell, target
            for level in range(levels):
                moving = alive & (gap > 0.0)
                if not anywhere(moving):
                    break
                if level == levels_built:
                    copy(long_E[level - 1], long_E[level])
                    copy(long_C[level - 1], long_C[level])
                    join(long_E[level], long_C[level], long_E[level - 1], long_C[level - 1], leak, scratch)
                    levels_built += 1
                doublings = max(doublings, where(moving, level, 0.0))
                half = floor(gap / 2.0)
                odd, gap = moving & (gap > 2.0 * half), half
                if anywhere(odd):
                    copy(E, new_E)
                    copy(C, new_C)
                    survives = join(new_E, new_C, long_E[level], long_C[level], leak, scratch)
                    copy_where(odd, new_E, E)
                    copy_where(odd, new_C, C)
                    alive &= survives | negated(odd)
                    products += where(odd, 1.0, 0.0)

            # Add this time to its cell. An addition errs by an eighth of a product at most.
            add_poisson(min(x[node] * rate - cell, 1.0), where(alive, w[node], 0.0), poisson)
            mass += w[node]
            products += where(opens_cell, 0.0, 1 / 8)

            # If it is the cell's last, add the cell to the sums. Once nothing is alive, all share one cell.
            opens_cell = True
            if node + 1 < nodes:
                opens_cell = alive & negated(x[node + 1] * rate - cell < 1.0)
            if anywhere(opens_cell):
                for j in range(terms):
                    closing[j] = where(opens_cell, poisson[j], 0.0)
                    poisson[j] = where(opens_cell, 0.0, poisson[j])
                series(closing, powers, rate, new_E, new_C)
                add_product(E, new_E, F)
                add_product(E, new_C, total)
                add(where(opens_cell, mass, 0.0), C, total)
                mass = where(opens_cell, 0.0, mass)
        put(all_F, n, F)
        put(totals, n, total)
        put(counts, n, products + doublings)
