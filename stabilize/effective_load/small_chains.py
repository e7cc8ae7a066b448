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


class _State(NamedTuple):
    """Of a job that restarts."""

    size: int  # which of the law's values it has
    saves_left: int
    preemptions: int  # so far; they are counted only under a cap
    needs_setup: bool


def small_chains(queue: Queue) -> Iterator[Pruned]:
    """The pruned chains, in groups of one structure, of those queues that have such a chain."""
    shapes = [_shape(law, restart) for law, restart in zip(queue.services, queue.restarts, strict=True)]
    states = np.sum(np.broadcast_arrays(*(count for count, _ in shapes)), axis=0)
    small = np.flatnonzero(states * queue.arrivals.phases <= MOST_HEADS)
    if not len(small):
        return
    for rows in equal_rows(np.hstack([key[small] for _, key in shapes])):
        alike = queue.only(small[rows])
        root = Root(alike.arrivals.batches, alike.arrivals.D)
        for group, chain, trapping in prune(_chain(alike), root):  # a size or a phase may have the chance 0
            yield small[rows][group], chain, trapping


def _shape(law: Law, restart: Restart) -> tuple[Array, Array]:
    """The most states that a job has in each model, and a key that is equal where the states are."""
    ones = np.ones(len(law.mean))
    attempts = ones if restart.max_attempts is None else restart.max_attempts
    if restart.draws_afresh:
        return 1 + attempts, attempts[:, None]

    too_many = np.inf * ones, ones[:, None]
    per_stage = attempts * (1 if restart.cost is None else 2)  # with a set-up due, or not
    if restart.resumes:
        orders = law.orders(False)
        return too_many if orders is None else (1 + per_stage * orders, orders[:, None])
    if (listed := law.listed()) is None or listed[0].shape[1] > MOST_HEADS:
        return too_many
    every = np.inf * ones if restart.every is None else restart.every
    made = saves(listed[0], every[:, None])
    return 1 + per_stage * (made + 1).sum(axis=1), np.column_stack([attempts, made])


def _chain(queue: Queue) -> Chain:
    """A symbol for each state of each class, and a rule for each move and each batch that can cause it."""
    arrivals, m = queue.arrivals, queue.arrivals.phases
    D0, leak = np.ascontiguousarray(arrivals.D0), arrivals.batch_rates()
    symbols = [Symbol(name) for name in queue.classes]
    rules, blocks, errors = [], [], []
    for k, (law, restart) in enumerate(zip(queue.services, queue.restarts, strict=True)):
        moves_of = _resuming if restart.resumes else _restarting
        moves, error = moves_of(law, restart, D0, leak)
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
    """The moves between a job's `_State`s, and their error."""
    cap = None if restart.max_attempts is None else int(restart.max_attempts[0])
    setup = None if restart.cost is None else _stretch(D0, leak, restart.cost)
    saving = None if restart.every is None else _stretch(D0, leak, restart.every + restart.save)
    if restart.draws_afresh:
        F, C, error = law.attempt(D0, leak, False)
        last_stretches = [(lowered(F, np.zeros(1)), C, error)]
        made, weights = [0], np.ones((len(D0), 1))
    else:
        listed = law.listed()
        assert listed is not None
        values, weights = listed
        every = np.full(len(D0), np.inf) if restart.every is None else restart.every
        made = saves(values[0], every[0]).astype(int).tolist()
        rests = [size - count * every if count else size for size, count in zip(values.T, made, strict=True)]
        last_stretches = [_stretch(D0, leak, rest) for rest in rests]

    def moves_from(state: _State, source: Hashable, weight: Array | float) -> list[Move]:
        F, C, _ = saving if state.saves_left and saving else last_stretches[state.size]
        if state.needs_setup and setup:
            setup_F, setup_C, _ = setup
            F, C = lowered(setup_F @ F, np.zeros(1)), setup_C + setup_F @ C
        onward = state._replace(saves_left=state.saves_left - 1, needs_setup=False)
        again = state._replace(preemptions=state.preemptions + 1 if cap else 0, needs_setup=setup is not None)
        return [
            Move(source, onward if state.saves_left else _GONE, weight * F, False),
            Move(source, _GONE if again.preemptions == cap else again, weight * C, True),
        ]

    moves = []
    for size, count in enumerate(made):
        moves += moves_from(_State(size, count, 0, False), _NEW, weights[:, size, None, None])
    seen = set()
    for move in moves:  # which grows as states are found
        if isinstance(move.target, _State) and move.target not in seen:
            seen.add(move.target)
            moves += moves_from(move.target, move.target, 1.0)
    errors = [stretch[2] for stretch in (*last_stretches, setup, saving) if stretch]
    return moves, 2 * np.max(errors, axis=0)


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
