"""The box program, which proves one verdict for every tree chain whose rates lie between two bounds.

A *move* takes the head (k, i) to the word J in phase j, at some rate within mid ± rad. Let X be stochastic
and near the fixed point at the middle rates. The test function joins the papers' to that of PFE's proof:

    f = v[phase] + h(stack)[phase],      h(empty) = 0,      h(stack, k) = w_k + X_k h(stack)

LP-SQ is the case in which w_k is δ_k in every phase. A move changes f by Δ + q·h, where h is that of the
stack below the top, Δ is linear in (w, v), and q = X^(J)[j] - X_k[i]. Since q sums to 0, q·h is at most ½‖q‖₁
times the spread of h. docs/background/regions.md has the whole argument.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stabilize.chains.chain import Rule, Symbol, make_chain
from stabilize.chains.fixed_point import iterate, start
from stabilize.models.tree import Word
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.markov import reachable
from stabilize.numerics.per_model import equal_rows
from stabilize.stability.lp import highs

MOST_HEADS = 400
_SWEEPS = 500
# X is rounded to multiples of the first, so that its rows sum to 1 exactly. No entry is below the second.
_GRAIN, _LEAST_ENTRY = 2.0**-44, 2.0**-24
_MOST_DENSE = 2**16  # entries of a margin program. A larger program goes to HiGHS as it is stated.
_MOST_ENTRIES = 2**22  # in the coefficients of the boxes that are held at once
_UNDERFLOW = 1e-300


class Terms(NamedTuple):
    """The coefficients of a box program. x is w, symbol by symbol, and then v. Stacks have a leading axis."""

    heads: Array  # (heads, moves), 1 where the move is the head's
    mid: Array  # (moves,), scaled to sum to 1 in each head
    rad: Array
    change: Array  # (moves, x), the coefficients of σΔ, where σ is 1 for stable and -1 for unstable
    shift: Array  # (moves,), ½‖q‖₁
    residual: Array  # (heads,), ½‖Σ mid q‖₁, which is 0 at the fixed point
    buried: Array  # the entries of x that are the w of a symbol that can lie under another
    pairs: Array  # (2, pairs), the entries of x that are w_k[a] and w_k[b], for each such symbol
    overlap: Array  # (pairs,), Σ min(X_k[a], X_k[b])


def box_program(terms: Terms) -> Any:
    """For one box, in cvxpy. A positive optimum proves the verdict, even if the rates wander in the box."""
    import cvxpy as cp

    heads, mid, rad, change, shift, residual, buried, (a, b), overlap = terms
    x = cp.Variable(change.shape[1], name="x")
    spread = cp.Variable(name="spread", nonneg=True)
    epsilon = cp.Variable(name="margin")

    at_the_middle = (heads * mid) @ change @ x + residual * spread
    at_worst = (heads * rad) @ (cp.abs(change @ x) + shift * spread)
    drifts = at_the_middle + at_worst + epsilon <= 0
    spread_holds = [x[a] - x[b] <= overlap * spread] if len(a) else []
    bounded_below = [x[buried] >= 0] if len(buried) else []
    normalised = [cp.sum(x[buried]) <= 1] if len(buried) else []
    return cp.Problem(
        cp.Maximize(epsilon), [drifts, *spread_holds, *bounded_below, *normalised, epsilon <= 1]
    )


@dataclass(frozen=True)
class Blocks:
    """Rule r replaces tops[r] by words[r], at rates from low[n, r] to high[n, r] between the phases."""

    tops: tuple[int, ...]
    words: tuple[Word, ...]
    low: Array
    high: Array


@dataclass(frozen=True)
class Box:
    """For n boxes of chains of one structure."""

    symbols: int
    rules: Blocks
    root: Blocks  # what an empty stack pushes
    starts: Array  # (n, m), the phases of an empty stack that surely count towards the verdict

    def take(self, rows: Array) -> "Box":
        rules, root = (
            replace(each, low=each.low[rows], high=each.high[rows]) for each in (self.rules, self.root)
        )
        return Box(self.symbols, rules, root, self.starts[rows])


def proves(box: Box, signs: Array) -> Array:
    """(n,): whether each box is proved stable (sign 1) or unstable (sign -1)."""
    proved = np.zeros(len(signs), bool)
    possible = np.concatenate([box.rules.high > 0, box.root.high > 0], axis=1)
    sure = np.concatenate([box.rules.low > 0, (box.root.low > 0) & box.starts[:, None, :, None]], axis=1)
    structure = box.symbols, box.rules.tops, box.rules.words, box.root.words, possible.shape[-1]
    for rows in equal_rows(possible):
        reached, _ = _reach(*structure, possible[rows[0]].tobytes())
        # An upward drift shows nothing unless stacks of every height are reached, in every design.
        rows = rows[[signs[n] > 0 or _reach(*structure, sure[n].tobytes())[1] for n in rows]]
        if not reached.any():  # nothing is ever pushed
            proved[rows] = True
            continue
        entries = int(possible[rows[:1]].sum() + 1) * (box.symbols + 1) * possible.shape[-1]
        for part in np.array_split(rows, 1 + len(rows) * entries // _MOST_ENTRIES):
            if len(part):
                terms = terms_of(box.take(part), signs[part], reached)
                proved[part] = holds(terms, _proposals(terms), max(map(len, box.rules.words)))
    return proved


def terms_of(box: Box, signs: Array, reached: Array) -> Terms:
    """For boxes in which the same moves are possible. ``reached``, of shape (K, m), marks the heads."""
    blocks, (count, _, m, _) = box.rules, box.rules.high.shape
    tops = np.array(blocks.tops)
    wanted = (blocks.high[0] > 0) & reached[tops][:, :, None]
    for r, word in enumerate(blocks.words):
        if word == (tops[r],):  # a move that changes nothing
            wanted[r] &= ~np.eye(m, dtype=bool)
    X = _fixed_point(box, np.where(wanted, (blocks.low + blocks.high) / 2, 0))

    # What a word adds to h in each phase, as coefficients of x, and its product X^(J), from the top down.
    rule, before, after = np.nonzero(wanted)
    change, q = np.zeros((count, len(rule), box.symbols + 1, m)), np.zeros((count, len(rule), m))
    for r in np.unique(rule):
        own = np.flatnonzero(rule == r)
        product = np.broadcast_to(np.eye(m)[after[own]], (count, len(own), m))
        for symbol in reversed(blocks.words[r]):
            change[:, own, symbol] += product
            product = product @ X[:, symbol]
        q[:, own] = product - X[:, tops[r], before[own]]
    moves = np.arange(len(rule))
    change[:, moves, tops[rule], before] -= 1
    change[:, moves, -1, after] += 1
    change[:, moves, -1, before] -= 1
    change = signs[:, None, None] * change.reshape(count, len(rule), -1)

    heads = (np.flatnonzero(reached)[:, None] == tops[rule] * m + before).astype(float)
    low, high = blocks.low[:, wanted], blocks.high[:, wanted]
    totals = (low + high) @ heads.T @ heads
    mid, rad = (high + low) / totals, (high - low) / totals
    residual = abs(heads @ (mid[..., None] * q)).sum(axis=2) / 2

    pushed = [blocks.words[r] for r in np.unique(rule)] + list(box.root.words)
    below = np.array(sorted({symbol for word in pushed for symbol in word[:-1]}), int)
    a, b = np.nonzero(~np.eye(m, dtype=bool))
    overlap = np.minimum(X[:, below][:, :, a], X[:, below][:, :, b]).sum(axis=3).reshape(count, -1)
    buried, *pairs = ((below[:, None] * m + phases).ravel() for phases in (np.arange(m), a, b))
    return Terms(heads, mid, rad, change, abs(q).sum(axis=2) / 2, residual, buried, np.array(pairs), overlap)


def _fixed_point(box: Box, rates: Array) -> Array:
    """(n, K, m, m): any exactly stochastic X is sound, and one near the fixed point proves the most."""
    count, _, m, _ = rates.shape
    own = np.equal.outer(np.arange(box.symbols), box.rules.tops)
    idle = own @ rates.sum(axis=3) == 0  # such a head is given a move that pops it
    rules = [Rule(top, word, False) for top, word in zip(box.rules.tops, box.rules.words, strict=True)]
    rules += [Rule(k, (), False) for k in range(box.symbols)]
    blocks = np.concatenate([rates, idle[..., None] * np.eye(m)], axis=1)
    chain = make_chain((Symbol(""),) * box.symbols, tuple(rules), blocks, 0.0, rates=True)
    X = start(chain)
    iterate(chain, X, np.arange(count), _SWEEPS)

    X = np.clip(np.nan_to_num(X), _LEAST_ENTRY, 1)
    X = np.floor(X / X.sum(axis=3, keepdims=True) / _GRAIN) * _GRAIN
    largest = np.arange(m) == X.argmax(axis=3)[..., None]
    return X + largest * (1 - X.sum(axis=3, keepdims=True))


def _proposals(terms: Terms) -> Array:
    """(n, x): HiGHS's point for each box, or NaN."""
    count, _, columns = terms.change.shape
    uncertain = int((terms.rad > 0).any(axis=0).sum())
    if (len(terms.heads) + uncertain + terms.pairs.shape[1]) * (columns + 1 + uncertain) <= _MOST_DENSE:
        M, weights, place = margin_form(terms)
        return highs.maximise_margin(M, weights).point[:, place]
    points = np.full((count, columns), np.nan)
    for n in range(count):
        problem = box_program(one_box(terms, n))
        if highs.solver_loads() and highs.solve(problem):
            points[n] = problem.var_dict["x"].value
    return points


def one_box(terms: Terms, n: int) -> Terms:
    stacked = ("mid", "rad", "change", "shift", "residual", "overlap")
    return terms._replace(**{name: getattr(terms, name)[n] for name in stacked})


def margin_form(terms: Terms) -> tuple[Array, int, Array]:
    """The box programs as margin programs (see `margin`), which are compiled once for each shape.

    Returns M, the number of its weights, and the column of each entry of x. There are two changes, and
    neither moves the sign of the optimum. |Δ| becomes 2t - Δ, with a weight t ≥ Δ for each uncertain move.
    And the margin is asked of every row, while t and the spread share in the normalisation.
    """
    heads, mid, rad, change, shift, residual, buried, (a, b), overlap = terms
    count, _, columns = change.shape
    uncertain = np.flatnonzero((rad > _UNDERFLOW).any(axis=0))
    # t is kept in the unit in which it enters its head's row, so that its own margin costs that row little.
    scale = 2 * rad[:, uncertain, None] * heads.sum(axis=1).max()

    drifts = [
        np.broadcast_to(heads[:, uncertain] / heads.sum(axis=1).max(), (count, len(heads), len(uncertain))),
        (residual + (rad * shift) @ heads.T)[..., None],
        heads @ ((mid - rad)[..., None] * change),
    ]
    t_holds = [
        np.broadcast_to(-np.eye(len(uncertain)), (count, len(uncertain), len(uncertain))),
        np.zeros((count, len(uncertain), 1)),
        scale * change[:, uncertain],
    ]
    spread_holds = [
        np.zeros((count, len(a), len(uncertain))),
        -np.ones((count, len(a), 1)),
        (np.eye(columns)[a] - np.eye(columns)[b]) / overlap[..., None],
    ]
    M = np.block([drifts, t_holds, spread_holds])

    first = len(uncertain) + 1
    order = np.concatenate([buried, np.setdiff1d(np.arange(columns), buried)])
    M[:, :, first:] = M[:, :, first + order]
    return M, first + len(buried), first + np.argsort(order)


def holds(terms: Terms, x: Array, longest_word: int) -> Array:
    """(n,): whether these points prove their boxes, by more than all the rounding in the terms and here."""
    heads, mid, rad, change, shift, residual, buried, (a, b), overlap = terms
    x = x.copy()
    x[:, buried] = np.maximum(x[:, buried], 0)
    spread = ((x[:, a] - x[:, b]) / overlap).max(axis=1, initial=0, keepdims=True)  # the overlaps are exact

    delta = (change @ x[..., None])[..., 0]
    drift = (mid * delta + rad * (abs(delta) + shift * spread)) @ heads.T + residual * spread
    # No move changes f by more than `size`, and in each head mid + rad sums to 2 at most.
    size = (longest_word + 3) * abs(x).max(axis=1, keepdims=True) + spread
    operations = heads.sum(axis=1) + (longest_word + 2) * x.shape[1] + 16
    return (drift + 4 * EPS * operations * size + _UNDERFLOW < 0).all(axis=1)


@lru_cache(maxsize=64)
def _reach(
    symbols: int,
    tops: tuple[int, ...],
    words: tuple[Word, ...],
    pushes: tuple[Word, ...],
    m: int,
    pattern: bytes,
) -> tuple[Array, bool]:
    """The heads that these moves reach from the empty stack, and whether stacks of every height are."""
    from scipy.sparse.csgraph import connected_components

    blocks = np.frombuffer(pattern, bool).reshape(-1, m, m)
    rules = list(zip(tops + (symbols,) * len(pushes), words + pushes, blocks, strict=True))

    # A head *calls* each head that a symbol of its word shows on reaching the top. A call *rises* if it
    # leaves something underneath. Both grow with what is known of the phases in which each symbol can go.
    pops = np.zeros((symbols + 1, m, m), bool)
    calls, rises = np.zeros((2, symbols + 1, m, symbols + 1, m), bool)
    known = -1
    while pops.sum() > known:
        known = int(pops.sum())
        for top, word, block in reversed(rules):
            for depth in reversed(range(len(word))):
                calls[top, :, word[depth]] |= block
                rises[top, :, word[depth]] |= block & (depth > 0)
                block = block @ pops[word[depth]]
            pops[top] |= block

    calls, rises = (each.reshape((symbols + 1) * m, -1) for each in (calls, rises))
    reached = reachable(calls, np.arange(len(calls)) >= symbols * m)
    labels = connected_components(calls, connection="strong")[1]
    rises_again = rises & (labels[:, None] == labels)
    return reached.reshape(-1, m)[:-1], bool(rises_again[reached].any())
