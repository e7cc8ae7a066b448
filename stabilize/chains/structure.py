"""What a chain can do at all, read from which entries of its blocks are positive.

The theorems assume that every state can be reached and left. Pruning makes that true, or says how
it fails.
"""

from collections.abc import Iterator
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stabilize.chains.chain import Chain, Rule
from stabilize.models.tree import Word
from stabilize.numerics.dense import Array
from stabilize.numerics.markov import reachable
from stabilize.numerics.per_model import equal_rows


class Root(NamedTuple):
    """What an empty stack, in any phase, may push."""

    words: tuple[Word, ...]
    A: Array  # (n, len(words), m, m)


class Trapping(Enum):
    """What follows if the chain can reach a head that it can never pop."""

    NONE = "there is no such head"
    GROWS = "the stack grows for ever"
    BOUNDED = "the stack never empties, and its height is bounded"
    STUCK = "the stack never empties, though it need not grow"
    EMPTY = "nothing is ever pushed"

    @property
    def has_programs(self) -> bool:
        """He's theorem needs every symbol to leave. Where one stays for good, η > 0 need not mean growth."""
        return self in (Trapping.NONE, Trapping.GROWS)


Pruned = tuple[Array, Chain, Trapping]  # with the models' positions first


def prune(chain: Chain, root: Root) -> Iterator[Pruned]:
    """Groups of models with one structure: their positions, their chain, and what traps them.

    Symbols that never reach the top are dropped, and a head that is never reached pops at once.
    """
    m = chain.phases
    pattern = np.concatenate([chain.A > 0, root.A > 0], axis=1)
    for rows in equal_rows(pattern):
        positive = pattern[rows[0]]
        pops, reached, trapping = _analyse(chain.rules, root.words, len(chain.symbols), m, positive.tobytes())
        part = chain.only(rows)
        if trapping is Trapping.EMPTY:
            yield rows, part, trapping
            continue
        kept = np.flatnonzero(reached.any(axis=1))
        number = dict(zip(kept.tolist(), range(len(kept)), strict=True))
        used = [r for r, rule in enumerate(chain.rules) if positive[r][reached[rule.top]].any()]
        # A symbol that is buried for good never shows, so a word can do without it.
        rules = [
            Rule(number[top], tuple(number[s] for s in word if s in number), stays and word[0] in number)
            for top, word, stays in (chain.rules[r] for r in used)
        ]
        A = part.A if len(used) == len(chain.rules) else part.A[:, used]
        idle = ~reached[kept, :, None] * np.eye(m)
        if idle.any():
            A = A * reached[[chain.rules[r].top for r in used], :, None]
            A = np.concatenate([A, np.broadcast_to(idle, (len(rows), *idle.shape))], axis=1)
            rules += [Rule(k, (), False) for k in range(len(kept))]
        support = np.broadcast_to((pops * reached[:, :, None])[kept] | (idle > 0), (len(rows), *idle.shape))
        symbols = tuple(chain.symbols[k] for k in kept)
        yield rows, Chain(symbols, tuple(rules), A, part.error, part.pace[:, kept], support), trapping


@lru_cache(maxsize=64)
def _analyse(
    rules: tuple[Rule, ...], root_words: tuple[Word, ...], symbols: int, m: int, pattern: bytes
) -> tuple[Array, Array, Trapping]:
    """Where G is positive, which heads are reached, and what traps the chain."""
    blocks = np.frombuffer(pattern, bool).reshape(-1, m, m)
    # The root is one more symbol, which nothing pushes.
    every = [*((rule.top, rule.word) for rule in rules), *((symbols, word) for word in root_words)]
    live = [(top, word, block) for (top, word), block in zip(every, blocks, strict=True) if block.any()]
    pops = np.zeros((symbols + 1, m, m), bool)
    known = -1
    while pops.sum() > known:
        known = int(pops.sum())
        for top, word, block in reversed(live):
            if not pops[top].all():
                for symbol in reversed(word):
                    block = _then(block, pops[symbol])
                pops[top] |= block
    calls: Array = np.zeros((symbols + 1, m, symbols + 1, m), bool)
    rises = np.zeros_like(calls)  # the calls that leave something underneath
    for top, word, block in live:
        for depth in reversed(range(len(word))):
            calls[top, :, word[depth]] |= block
            rises[top, :, word[depth]] |= block & (depth > 0)
            block = _then(block, pops[word[depth]])
    heads = (symbols + 1) * m
    calls, rises = calls.reshape(heads, heads), rises.reshape(heads, heads)
    reached = reachable(calls, np.arange(heads) >= symbols * m)
    reached[symbols * m :] = False
    traps = reached & ~pops.any(axis=2).ravel()
    trapping = _trapping(calls, rises, traps) if reached.any() else Trapping.EMPTY
    return pops[:-1], reached.reshape(-1, m)[:-1], trapping


def _then(first: Array, second: Array) -> Array:
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def _trapping(calls: Array, rises: Array, traps: Array) -> Trapping:
    """The chain ends in a class of traps from which no other can be reached."""
    if not traps.any():
        return Trapping.NONE
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(calls, connection="strong")[1]
    for label in np.unique(labels[traps]):
        inside = labels == label
        onward = reachable(calls, inside)
        if not (traps & onward & ~inside).any() and rises[np.ix_(inside, inside)].any():
            return Trapping.GROWS
    repeatable = rises & (labels[:, None] == labels)
    return Trapping.STUCK if repeatable[reachable(calls, traps)].any() else Trapping.BOUNDED
