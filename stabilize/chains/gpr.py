"""The chain of the LCFS queue with general preemptive resume (He and Alfa, (3.1.2) to (3.1.5)).

A symbol is a class with the phase in which its service goes on. A customer who arrives inside a
batch and waits has a *fresh* symbol, which draws its phase on reaching the top; that keeps the
number of rules linear in the length of a batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stabilize.chains.chain import Chain, Rule, Symbol, make_chain
from stabilize.chains.size import check_size
from stabilize.chains.structure import Root
from stabilize.laws.law import PhaseForm
from stabilize.models.queue import Queue
from stabilize.models.tree import Word
from stabilize.numerics.dense import EPS, Array

# Each block is a weight times a matrix for the arrival phase. In order: the identity, D0, and each batch's D.
_STILL, _NO_ARRIVAL, _FIRST_BATCH = range(3)


class _Push(NamedTuple):
    """A batch arrives, and its last customer starts in one phase of service."""

    word: Word
    weight: Array  # (n,)
    matrix: int


class _Block(NamedTuple):
    rule: Rule
    weight: Array  # (n,)
    matrix: int


def gpr_chain(queue: Queue) -> tuple[Chain, Root]:
    """The chain before pruning, and what an empty queue pushes. Raises ModelError if it is too large."""
    arrivals, discrete = queue.arrivals, queue.discrete
    laws = [service.phase_type(discrete) for service in queue.services]

    # The symbols: each class's phases, from first[k] on, and then the fresh ones.
    symbols: list[Symbol] = []
    first = []
    for name, law in zip(queue.classes, laws, strict=True):
        first.append(len(symbols))
        symbols += [Symbol(name, j + 1) for j in range(law.alpha.shape[1])]
    service_phases = len(symbols)
    waiting = sorted({k for batch in arrivals.batches for k in batch[:-1]})
    fresh = {k: service_phases + i for i, k in enumerate(waiting)}
    symbols += [Symbol(queue.classes[k], "fresh") for k in waiting]

    pushes = []
    for b, (*others, last) in enumerate(arrivals.batches):
        alpha, below = laws[last].alpha, tuple(fresh[k] for k in others)
        pushes += [_Push((*below, first[last] + j), alpha[:, j], _FIRST_BATCH + b) for j in _used(alpha)]

    # The phase in which a preempted service goes on. In slots it first takes its own step.
    resumes = [choice.matrix(law) for choice, law in zip(queue.preemptions, laws, strict=True)]
    if discrete:
        resumes = [law.T @ Q for law, Q in zip(laws, resumes, strict=True)]

    # Estimate the number of rules before listing them.
    interruptions = sum(int(Q.any(axis=0).sum()) for Q in resumes) + (service_phases if discrete else 0)
    check_size(len(symbols), interruptions * len(pushes) + 3 * len(symbols), arrivals.phases)

    blocks: list[_Block] = []
    for k, (law, resume) in enumerate(zip(laws, resumes, strict=True)):
        for j in range(law.alpha.shape[1]):
            blocks += _in_service(law, resume, first[k], j, pushes, discrete)
        if k in fresh:  # it draws its first phase
            for j in _used(law.alpha):
                blocks.append(_Block(Rule(fresh[k], (first[k] + j,), stays=False), law.alpha[:, j], _STILL))
    check_size(len(symbols), len(blocks), arrivals.phases)

    identity = np.broadcast_to(np.eye(arrivals.phases), arrivals.D0.shape)
    no_arrival = arrivals.D0 if discrete else arrivals.D0 * (1 - identity)
    matrices = np.concatenate([identity[:, None], no_arrival[:, None], arrivals.D], axis=1)

    def stacked(items: Sequence[_Block | _Push]) -> Array:
        weights = np.stack([item.weight for item in items], axis=1)
        return weights[:, :, None, None] * matrices[:, [item.matrix for item in items]]

    error = EPS * (service_phases + arrivals.phases + 8)
    rules = tuple(block.rule for block in blocks)
    chain = make_chain(tuple(symbols), rules, stacked(blocks), error, rates=not discrete)
    return chain, Root(tuple(push.word for push in pushes), stacked(pushes))


def _in_service(
    law: PhaseForm, resume: Array, first: int, j: int, pushes: list[_Push], discrete: bool
) -> list[_Block]:
    """The blocks of phase j of a class whose symbols start at ``first``."""
    top, exits = first + j, law.exits[:, j]

    # The service ends, or changes phase. In slots the arrival phase moves too.
    meanwhile = _NO_ARRIVAL if discrete else _STILL
    blocks = [_Block(Rule(top, (), stays=False), exits, meanwhile)]
    for i in _used(law.T[:, j]):
        blocks.append(_Block(Rule(top, (first + i,), stays=i == j), law.T[:, j, i], meanwhile))

    if discrete:  # a batch comes as the service ends
        for word, weight, matrix in pushes:
            blocks.append(_Block(Rule(top, word, stays=False), exits * weight, matrix))
    else:  # the arrival phase moves by itself
        blocks.append(_Block(Rule(top, (top,), stays=True), np.ones(len(exits)), _NO_ARRIVAL))

    # A batch preempts the service, which will go on in phase i.
    for i in _used(resume[:, j]):
        for word, weight, matrix in pushes:
            rule = Rule(top, (first + i, *word), stays=i == j)
            blocks.append(_Block(rule, resume[:, j, i] * weight, matrix))
    return blocks


def _used(vectors: Array) -> list[int]:
    """The positions at which any model's vector is positive."""
    return np.flatnonzero((vectors > 0).any(axis=0)).tolist()
