"""Solving box programs by HiGHS, and checking its points. Only that check makes a proof."""

from functools import lru_cache

import numpy as np

from stabilize.chains.chain import Rule
from stabilize.chains.structure import call_graph
from stabilize.models.tree import Word
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.per_model import equal_rows
from stabilize.stability.lp import highs
from stabilize.stability.lp.box.statement import Terms, box_program
from stabilize.stability.lp.box.terms import Box, terms_of

_MOST_DENSE = 2**16  # entries of a margin program. A larger program goes to HiGHS as it is stated.
_MOST_ENTRIES = 2**22  # in the coefficients of the boxes that are held at once
_UNDERFLOW = 1e-300


def proves(box: Box, signs: Array) -> Array:
    """(n,): whether each box is proved stable (sign 1) or unstable (sign -1)."""
    m, longest_word = box.starts.shape[1], max(map(len, box.rules.words))
    structure = box.rules.as_rules(), box.root.words, box.symbols, m
    possible = np.concatenate([box.rules.high > 0, box.root.high > 0], axis=1)
    sure = np.concatenate([box.rules.low > 0, (box.root.low > 0) & box.starts[:, None, :, None]], axis=1)

    # An upward drift shows nothing unless stacks of every height are reached, in every design.
    worth_trying = [
        sign > 0 or _reach(*structure, moves.tobytes())[1] for sign, moves in zip(signs, sure, strict=True)
    ]

    proved = np.zeros(len(signs), bool)
    for alike in equal_rows(possible):
        rows = alike[np.array(worth_trying)[alike]]
        reached, _ = _reach(*structure, possible[alike[0]].tobytes())
        if not reached.any():  # nothing is ever pushed
            proved[rows] = True
            continue
        entries = int(possible[alike[0]].sum()) * (box.symbols + 1) * m
        at_once = max(_MOST_ENTRIES // entries, 1)
        for first in range(0, len(rows), at_once):
            part = rows[first : first + at_once]
            terms = terms_of(box.take(part), signs[part], reached)
            proved[part] = holds(terms, _proposals(terms), longest_word)
    return proved


def holds(terms: Terms, x: Array, longest_word: int) -> Array:
    """(n,): whether these points prove their boxes, by more than all the rounding in the terms and here."""
    heads, buried, (a, b), mid, rad, change, shift, residual, overlap = terms

    # Meet the other constraints by construction. The overlaps are exact.
    x = x.copy()
    x[:, buried] = np.maximum(x[:, buried], 0)
    spread = ((x[:, a] - x[:, b]) / overlap).max(axis=1, initial=0, keepdims=True)

    delta = (change @ x[..., None])[..., 0]
    worst_drift = (mid * delta + rad * (abs(delta) + shift * spread)) @ heads.T + residual * spread

    # No move changes f by more than the largest step, and in each head mid + rad sums to 2 at most.
    largest_step = (longest_word + 3) * abs(x).max(axis=1, keepdims=True) + spread
    operations = heads.sum(axis=1) + (longest_word + 2) * x.shape[1] + 16
    rounding = 4 * EPS * operations * largest_step + _UNDERFLOW
    return (worst_drift + rounding < 0).all(axis=1)


def _proposals(terms: Terms) -> Array:
    """(n, x): HiGHS's point for each box, or NaN."""
    count, _, columns = terms.change.shape
    uncertain = int((terms.rad > 0).any(axis=0).sum())
    rows = len(terms.heads) + uncertain + terms.pairs.shape[1]
    if rows * (uncertain + 1 + columns) <= _MOST_DENSE:
        M, weights, columns_of_x = margin_form(terms)
        return highs.maximise_margin(M, weights).point[:, columns_of_x]
    points = np.full((count, columns), np.nan)
    for n in range(count):
        problem = box_program(terms.of_box(n))
        if highs.solver_loads() and highs.solve(problem):
            points[n] = problem.var_dict["x"].value
    return points


def margin_form(terms: Terms) -> tuple[Array, int, Array]:
    """The box programs as margin programs (see `lp.margin`), which are compiled once for each shape.

    Returns M, the number of its weights, and the column of each entry of x. Neither of the two changes moves
    the sign of the optimum:

    1. rad·|Δ| is 2·rad·max(Δ, 0) - rad·Δ. A weight t for each uncertain move stands above the first term.
    2. The margin is asked of every row, and t and the spread share in the normalisation.
    """
    heads, buried, (a, b), mid, rad, change, shift, residual, overlap = terms
    count, _, columns = change.shape
    uncertain = np.flatnonzero((rad > 0).any(axis=0))
    # Each t carries a margin of its own. In this unit, those of one head add up to one margin at most.
    unit = 1 / max(heads.sum(axis=1).max(), 1)

    def row_block(of_t: Array, of_spread: Array | float, of_x: Array) -> list[Array]:
        rows = of_x.shape[1]
        spread_column = np.broadcast_to(of_spread, (count, rows))[..., None]
        return [np.broadcast_to(of_t, (count, rows, len(uncertain))), spread_column, of_x]

    drifts = row_block(
        of_t=unit * heads[:, uncertain],
        of_spread=residual + (rad * shift) @ heads.T,
        of_x=heads @ ((mid - rad)[..., None] * change),
    )
    t_holds = row_block(-np.eye(len(uncertain)), 0.0, 2 / unit * (rad[..., None] * change)[:, uncertain])
    differences = np.eye(columns)[a] - np.eye(columns)[b]
    spread_holds = row_block(np.zeros(1), -1.0, differences / overlap[..., None])
    M = np.block([drifts, t_holds, spread_holds])

    # The weights come first, and the w of the buried symbols are among them.
    first = len(uncertain) + 1
    order = np.concatenate([buried, np.setdiff1d(np.arange(columns), buried)])
    M[:, :, first:] = M[:, :, first + order]
    return M, first + len(buried), first + np.argsort(order)


@lru_cache(maxsize=64)
def _reach(
    rules: tuple[Rule, ...], pushes: tuple[Word, ...], symbols: int, m: int, pattern: bytes
) -> tuple[Array, bool]:
    """The heads that these moves reach from the empty stack, and whether stacks of every height are."""
    from scipy.sparse.csgraph import connected_components

    _, calls, rises, reached = call_graph(rules, pushes, symbols, m, pattern)

    # The stack can grow for ever where a head that is reached can come back, with more underneath.
    labels = connected_components(calls, connection="strong")[1]
    rises_again = rises & (labels[:, None] == labels)
    return reached.reshape(-1, m)[:-1], bool(rises_again[reached].any())
