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


class CallGraph(NamedTuple):
    """What can follow what. The root counts as one more symbol, the last, which nothing pushes."""

    pops: Array  # (K + 1, m, m), where G is positive: a head can be popped, and leave that phase
    calls: Array  # (heads, heads), a rule of the first pushes a symbol that can come to the top as the second
    rises: Array  # those of the calls that leave something underneath
    reached: Array  # (heads,), from the root, whose own heads are not counted


def prune(chain: Chain, root: Root) -> Iterator[Pruned]:
    """Groups of models with one structure: their positions, their chain, and what traps them.

    Symbols that never reach the top are dropped, and a head that is never reached pops at once.
    """
    pattern = np.concatenate([chain.A > 0, root.A > 0], axis=1)
    for rows in equal_rows(pattern):
        positive, part = pattern[rows[0]], chain.only(rows)
        shape = chain.rules, root.words, len(chain.symbols), chain.phases
        pops, reached, trapping = _analyse(*shape, positive.tobytes())
        if trapping is not Trapping.EMPTY:
            part = _reached_part(part, positive, pops, reached)
        yield rows, part, trapping


def _reached_part(chain: Chain, positive: Array, pops: Array, reached: Array) -> Chain:
    """``positive`` is the pattern of each rule's block, and ``reached``, shape (K, m), flags the heads."""
    # Keep the symbols that reach the top, and the rules that a reached head can use.
    kept = np.flatnonzero(reached.any(axis=1))
    used = [r for r, rule in enumerate(chain.rules) if positive[r][reached[rule.top]].any()]
    A = chain.A if len(used) == len(chain.rules) else chain.A[:, used]

    # Renumber the symbols. One that is buried for good never shows, so a word can do without it.
    number = {old: new for new, old in enumerate(kept.tolist())}
    rules = []
    for r in used:
        top, word, stays = chain.rules[r]
        shown = tuple(number[symbol] for symbol in word if symbol in number)
        rules.append(Rule(number[top], shown, stays and word[0] in number))

    # A kept symbol's other heads lose their rules, and get one that pops them in the same phase.
    pop_at_once = ~reached[kept, :, None] * np.eye(chain.phases)
    stack_shape = len(chain), *pop_at_once.shape
    if pop_at_once.any():
        tops = [chain.rules[r].top for r in used]
        A = np.concatenate([A * reached[tops, :, None], np.broadcast_to(pop_at_once, stack_shape)], axis=1)
        rules += [Rule(k, (), stays=False) for k in range(len(kept))]

    support = (pops & reached[:, :, None])[kept] | (pop_at_once > 0)
    symbols = tuple(chain.symbols[k] for k in kept)
    return Chain(
        symbols, tuple(rules), A, chain.error, chain.pace[:, kept], np.broadcast_to(support, stack_shape)
    )


@lru_cache(maxsize=64)
def _analyse(
    rules: tuple[Rule, ...], root_words: tuple[Word, ...], symbols: int, m: int, pattern: bytes
) -> tuple[Array, Array, Trapping]:
    """Where G is positive, which heads are reached, and what traps the chain."""
    pops, calls, rises, reached = call_graph(rules, root_words, symbols, m, pattern)
    traps = reached & ~pops.any(axis=2).ravel()
    trapping = _trapping(calls, rises, traps) if reached.any() else Trapping.EMPTY
    return pops[:-1], reached.reshape(-1, m)[:-1], trapping


def call_graph(
    rules: tuple[Rule, ...], root_words: tuple[Word, ...], symbols: int, m: int, pattern: bytes
) -> CallGraph:
    """``pattern`` flags the positive entries of the block of each rule, and then of each word of the root."""
    blocks = np.frombuffer(pattern, bool).reshape(-1, m, m)
    every = [(rule.top, rule.word) for rule in rules] + [(symbols, word) for word in root_words]
    live = [(top, word, block) for (top, word), block in zip(every, blocks, strict=True) if block.any()]

    # The least fixed point of G's equation, in truth values: sweep until no entry is added.
    pops = np.zeros((symbols + 1, m, m), bool)
    known = -1
    while pops.sum() > known:
        known = int(pops.sum())
        for top, word, block in reversed(live):
            if not pops[top].all():
                for symbol in reversed(word):
                    block = _then(block, pops[symbol])
                pops[top] |= block

    # A symbol of a word comes to the top in any phase that popping those above it can leave.
    calls: Array = np.zeros((symbols + 1, m, symbols + 1, m), bool)
    rises = np.zeros_like(calls)
    for top, word, block in live:
        for depth in reversed(range(len(word))):
            calls[top, :, word[depth]] |= block
            if depth > 0:
                rises[top, :, word[depth]] |= block
            block = _then(block, pops[word[depth]])
    heads = (symbols + 1) * m
    calls, rises = calls.reshape(heads, heads), rises.reshape(heads, heads)

    is_root = np.arange(heads) >= symbols * m
    return CallGraph(pops, calls, rises, reachable(calls, is_root) & ~is_root)


def _then(first: Array, second: Array) -> Array:
    """The product of two matrices of truth values, in floats since BLAS is far quicker."""
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def _trapping(calls: Array, rises: Array, traps: Array) -> Trapping:
    """``traps`` are the heads that are reached and can never be popped."""
    if not traps.any():
        return Trapping.NONE
    from scipy.sparse.csgraph import connected_components

    # The chain ends in a communicating class of traps that leads to no other. It grows if that class rises.
    labels = connected_components(calls, connection="strong")[1]
    for label in np.unique(labels[traps]):
        inside = labels == label
        leads_to_other_traps = (traps & reachable(calls, inside) & ~inside).any()
        if not leads_to_other_traps and rises[np.ix_(inside, inside)].any():
            return Trapping.GROWS

    # Otherwise the height is bounded, unless a trap leads to a rise that can be repeated.
    repeatable = rises & (labels[:, None] == labels)
    return Trapping.STUCK if repeatable[reachable(calls, traps)].any() else Trapping.BOUNDED
