"""From bounds on the rates of a tree chain to the coefficients of its box program."""

from dataclasses import dataclass, replace

import numpy as np

from stabilize.chains.chain import Rule, Symbol, make_chain
from stabilize.chains.fixed_point import iterate, start
from stabilize.models.tree import Word
from stabilize.numerics.dense import Array
from stabilize.stability.lp.box.statement import Terms

_SWEEPS = 500
# X is rounded to multiples of this, so that its rows sum to 1 exactly.
_GRAIN = 2.0**-44
# No entry of X is less, so any two of its rows overlap, and the spread of h is finite.
_LEAST_ENTRY = 2.0**-24


@dataclass(frozen=True)
class Blocks:
    """Rule r replaces tops[r] by words[r], at rates from low[n, r] to high[n, r] between the phases."""

    tops: tuple[int, ...]
    words: tuple[Word, ...]
    low: Array
    high: Array

    def take(self, rows: Array) -> "Blocks":
        return replace(self, low=self.low[rows], high=self.high[rows])

    def as_rules(self) -> tuple[Rule, ...]:
        return tuple(Rule(top, word, stays=False) for top, word in zip(self.tops, self.words, strict=True))


@dataclass(frozen=True)
class Box:
    """For n boxes of chains of one structure."""

    symbols: int
    rules: Blocks
    root: Blocks  # what an empty stack pushes; its tops mean nothing
    starts: Array  # (n, m), the phases of an empty stack that surely count towards the verdict

    def take(self, rows: Array) -> "Box":
        return Box(self.symbols, self.rules.take(rows), self.root.take(rows), self.starts[rows])


def terms_of(box: Box, signs: Array, reached: Array) -> Terms:
    """For boxes in which the same moves are possible. ``reached``, of shape (K, m), marks the heads."""
    blocks, m = box.rules, reached.shape[1]
    tops = np.array(blocks.tops)

    # The moves are the entries of the blocks that may be positive, from a head that is reached.
    leaves_stack = np.array([word == (top,) for top, word in zip(blocks.tops, blocks.words, strict=True)])
    changes_nothing = leaves_stack[:, None, None] & np.eye(m, dtype=bool)
    is_move = (blocks.high[0] > 0) & reached[tops][:, :, None] & ~changes_nothing
    rule, phase_before, _ = np.nonzero(is_move)
    heads = (np.flatnonzero(reached)[:, None] == tops[rule] * m + phase_before).astype(float)

    # Only the jump chain matters, so each head's rates may have a unit of their own.
    low, high = blocks.low[:, is_move], blocks.high[:, is_move]
    unit = (low + high) @ heads.T @ heads
    mid, rad = (high + low) / unit, (high - low) / unit

    # What each move does to f.
    X = _fixed_point(box, np.where(is_move, blocks.low + blocks.high, 0))
    change, q = _changes(blocks, is_move, X)
    shift = abs(q).sum(axis=2) / 2
    residual = abs(heads @ (mid[..., None] * q)).sum(axis=2) / 2

    # The h that a move meets is made of the symbols that can lie under another.
    words = [blocks.words[r] for r in np.unique(rule)] + list(box.root.words)
    below = np.array(sorted({symbol for word in words for symbol in word[:-1]}), int)
    a, b = np.nonzero(~np.eye(m, dtype=bool))
    buried, first, second = ((below[:, None] * m + phases).ravel() for phases in (np.arange(m), a, b))
    overlap = np.minimum(X[:, below][:, :, a], X[:, below][:, :, b]).sum(axis=3).reshape(len(X), -1)

    pairs, signed = np.array([first, second]), signs[:, None, None] * change
    return Terms(heads, buried, pairs, mid, rad, signed, shift, residual, overlap)


def _changes(blocks: Blocks, is_move: Array, X: Array) -> tuple[Array, Array]:
    """For each move, the coefficients of Δ, of shape (n, moves, x), and q, of shape (n, moves, m)."""
    count, symbols, m, _ = X.shape
    rule, before, after = np.nonzero(is_move)
    moves, tops = np.arange(len(rule)), np.array(blocks.tops)[rule]
    of_w, of_v = np.zeros((count, len(moves), symbols, m)), np.zeros((count, len(moves), m))
    q = np.zeros((count, len(moves), m))

    # The word comes: from its top down, each symbol adds its w, seen through the X of those above it.
    for r in np.unique(rule):
        own = np.flatnonzero(rule == r)
        seen_through = np.broadcast_to(np.eye(m)[after[own]], (count, len(own), m))
        for symbol in reversed(blocks.words[r]):
            of_w[:, own, symbol] += seen_through
            seen_through = seen_through @ X[:, symbol]
        q[:, own] = seen_through
    of_v[:, moves, after] += 1

    # The old top goes.
    of_w[:, moves, tops, before] -= 1
    of_v[:, moves, before] -= 1
    q -= X[:, tops, before]
    return np.concatenate([of_w.reshape(count, len(moves), symbols * m), of_v], axis=2), q


def _fixed_point(box: Box, rates: Array) -> Array:
    """(n, K, m, m): any exactly stochastic X is sound, and one near the fixed point proves the most."""
    count, _, m, _ = rates.shape

    # A head with no move is given one that pops it, which makes this a chain.
    of_symbol = np.equal.outer(np.arange(box.symbols), box.rules.tops)
    is_idle = of_symbol @ rates.sum(axis=3) == 0
    rules = box.rules.as_rules() + tuple(Rule(k, (), stays=False) for k in range(box.symbols))
    blocks = np.concatenate([rates, is_idle[..., None] * np.eye(m)], axis=1)
    chain = make_chain((Symbol(""),) * box.symbols, rules, blocks, error=0.0, rates=True)
    X = start(chain)
    iterate(chain, X, np.arange(count), _SWEEPS)

    # Round down to the grain, and give what is left of each row to its largest entry.
    X = np.clip(np.nan_to_num(X), _LEAST_ENTRY, 1)
    X = np.floor(X / X.sum(axis=3, keepdims=True) / _GRAIN) * _GRAIN
    is_largest = np.arange(m) == X.argmax(axis=3)[..., None]
    return X + is_largest * (1 - X.sum(axis=3, keepdims=True))
