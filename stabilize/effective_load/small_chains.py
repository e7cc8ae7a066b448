"""LCFS with restart rules as a tree chain, where the jobs have few enough states.

A symbol is a class with the state of its job, and the class alone stands for a job that has had no turn.
With finitely many sizes a state is the size, the saves to make, the attempts used and whether a set-up is
due. A fresh draw needs no size. A job that resumes must be phase-type, and its state is its phase.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from stabilize.chains.chain import Chain, Rule, Symbol, make_chain
from stabilize.chains.structure import Pruned, Root, prune
from stabilize.effective_load.stretches import lowered, stretch_error, stretches
from stabilize.laws.law import Law
from stabilize.models.queue import Queue
from stabilize.models.restart import Restart, saves
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.per_model import equal_rows

MOST_HEADS = 120  # symbols times phases
_NEW, _GONE = "new", "gone"


class Move(NamedTuple):
    """From a state to another, or to `_GONE`. If ``preempted``, the block is to be multiplied by D_J."""

    source: Hashable
    target: Hashable
    block: Array  # (n, m, m)
    preempted: bool


def small_chains(queue: Queue) -> Iterator[Pruned]:
    """The pruned chains, in groups of one structure, of those queues that have such a chain."""
    each = list(zip(queue.services, queue.restarts, strict=True))
    shapes = [_shape(law, restart) for law, restart in each]
    states = sum(count for count, _ in shapes) + np.zeros(len(queue))
    small = np.flatnonzero(states * queue.arrivals.phases <= MOST_HEADS)
    for rows in equal_rows(np.hstack([key[small] for _, key in shapes])) if len(small) else ():
        alike = queue.only(small[rows])
        root = Root(alike.arrivals.batches, alike.arrivals.D)
        for group, chain, trapping in prune(_chain(alike), root):  # a size or a phase may have the chance 0
            yield small[rows][group], chain, trapping


def _shape(law: Law, restart: Restart) -> tuple[Array, Array]:
    """The most states that a job has in each model, and rows that are equal where they are the same."""
    ones = np.ones(len(law.mean))
    tries = ones if restart.max_attempts is None else restart.max_attempts
    kinds = tries * (1 if restart.cost is None else 2)
    if restart.draws_afresh:
        return 1 + tries, tries[:, None]
    if restart.resumes and (orders := law.orders(False)) is not None:
        return 1 + kinds * orders, orders[:, None]
    if restart.resumes or (listed := law.listed()) is None or listed[0].shape[1] > MOST_HEADS:
        return np.inf * ones, ones[:, None]
    made = saves(listed[0], np.inf * ones[:, None] if restart.every is None else restart.every[:, None])
    return 1 + kinds * (made + 1).sum(axis=1), np.column_stack([tries, made])


def _chain(queue: Queue) -> Chain:
    arrivals, m = queue.arrivals, queue.arrivals.phases
    D0, leak = np.ascontiguousarray(arrivals.D0), arrivals.batch_rates()
    symbols = [Symbol(name) for name in queue.classes]
    rules, blocks, errors = [], [], []
    for k, (law, restart) in enumerate(zip(queue.services, queue.restarts, strict=True)):
        moves, error = (_resuming if restart.resumes else _restarting)(law, restart, D0, leak)
        words: dict[Hashable, tuple[int, ...]] = {_NEW: (k,), _GONE: ()}
        for move in moves:
            if move.source not in words:
                words[move.source] = (len(symbols),)
                symbols.append(Symbol(queue.classes[k], len(words) - 2))
        for source, target, block, preempted in moves:
            for b, batch in enumerate(arrivals.batches if preempted else [()]):
                rules.append(Rule(words[source][0], (*words[target], *batch), source == target))
                blocks.append(block @ arrivals.D[:, b] if preempted else block)
        errors.append(error)
    error = 2 * np.max(errors, axis=0) + EPS * (len(rules) + 2 * m)
    return make_chain(tuple(symbols), tuple(rules), np.stack(blocks, axis=1), error, rates=True)


def _stretch(D0: Array, leak: Array, length: Array) -> tuple[Array, Array, Array]:
    """F, C and their error."""
    found = stretches(D0, leak, length[:, None]).lowered()
    return found.F[:, 0], found.C[:, 0], stretch_error(D0, leak, length)


def _restarting(law: Law, restart: Restart, D0: Array, leak: Array) -> tuple[list[Move], Array]:
    """A state is (size, saves to make, preemptions so far, whether a set-up is due)."""
    cap = None if restart.max_attempts is None else int(restart.max_attempts[0])
    setup = None if restart.cost is None else _stretch(D0, leak, restart.cost)
    if restart.draws_afresh:
        F, C, error = law.attempt(D0, leak, False)
        lasts, made, weights = (
            [(lowered(F, np.zeros(1)), C, error)],
            [0],
            np.ones((len(D0), 1)),
        )
    else:
        listed = law.listed()
        assert listed is not None
        values, weights = listed
        every = np.full(len(D0), np.inf) if restart.every is None else restart.every
        made = saves(values[0], every[0]).astype(int).tolist()
        rests = [x - j * every if j else x for x, j in zip(values.T, made, strict=True)]
        lasts = [_stretch(D0, leak, rest) for rest in rests]
    full = None if restart.every is None else _stretch(D0, leak, restart.every + restart.save)

    def moves_from(state: tuple[int, int, int, bool], source: Hashable, weight: Array | float) -> list[Move]:
        size, left, used, due = state
        F, C, _ = full if left and full else lasts[size]
        if due and setup:
            F, C = lowered(setup[0] @ F, np.zeros(1)), setup[1] + setup[0] @ C
        again = _GONE if used + 1 == cap else (size, left, used + 1 if cap else 0, setup is not None)
        onward = (size, left - 1, used, False) if left else _GONE
        return [Move(source, onward, weight * F, False), Move(source, again, weight * C, True)]

    moves = [
        move
        for s, left in enumerate(made)
        for move in moves_from((s, left, 0, False), _NEW, weights[:, s, None, None])
    ]
    seen: set[Hashable] = {_GONE}
    for move in moves:  # which grows as states are found
        if move.target not in seen:
            seen.add(move.target)
            moves += moves_from(move.target, move.target, 1.0)  # type: ignore[arg-type]
    return moves, 2 * np.max([each[2] for each in (*lasts, setup, full) if each], axis=0)


def _resuming(law: Law, restart: Restart, D0: Array, leak: Array) -> tuple[list[Move], Array]:
    """A state is (service phase, whether a set-up is due). The blocks of a job at work are rates."""
    phased, m = law.phase_type(False), D0.shape[1]
    identity, error = np.broadcast_to(np.eye(m), D0.shape), np.full(len(D0), 4 * EPS)
    moves, setup = [], None if restart.cost is None else _stretch(D0, leak, restart.cost)
    for a in range(phased.alpha.shape[1]):
        working, waiting = (a, False), (a, setup is not None)
        moves.append(Move(_NEW, working, phased.alpha[:, a, None, None] * identity, False))
        moves.append(Move(working, _GONE, phased.exits[:, a, None, None] * identity, False))
        moves += [Move(working, working, D0 * (1 - identity), False), Move(working, waiting, identity, True)]
        for b in np.flatnonzero((phased.T[:, a] > 0).any(axis=0)).tolist():
            moves.append(Move(working, (b, False), phased.T[:, a, b, None, None] * identity, False))
        if setup:
            moves += [Move(waiting, working, setup[0], False), Move(waiting, waiting, setup[1], True)]
    return moves, error + setup[2] if setup else error
