"""Walking a Markov chain: the phases of arrivals and of services, and the heads of a tree chain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stabilize.laws.law import PhaseForm
from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel, helper
from stabilize.simulation.log import ALWAYS

SILENT = -1
# The states that moves leave, those they reach, their marks, and their rates or chances.
Edges = tuple[Array, Array, Array, Array]


class Moves(NamedTuple):
    """The moves out of state s are those from starts[s] up to starts[s + 1]."""

    scales: Array  # a stay is this times a unit exponential, rounded up in discrete time
    starts: Array
    cumulative: Array
    targets: Array
    marks: Array


def edges(matrix: Array, mark: int = SILENT, sources: int = 0, targets: int = 0) -> Edges:
    """The positive entries of a matrix, whose rows and columns are numbered from these states."""
    i, j = np.nonzero(matrix > 0)
    return i + sources, j + targets, np.full(len(i), mark), matrix[i, j]


def off_diagonal(matrix: Array) -> Array:
    return matrix * (1 - np.eye(len(matrix)))


def moves(parts: Sequence[Edges], states: int, discrete: bool) -> Moves:
    """In discrete time a state stays as it is with whatever chance its moves leave over."""
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    sources, targets, marks, weights = (column[order] for column in columns)
    starts = np.searchsorted(sources, np.arange(states + 1))
    totals = np.bincount(sources, weights, states)
    cumulative = np.concatenate([np.cumsum(own) for own in np.split(weights / totals[sources], starts[1:-1])])
    with np.errstate(divide="ignore", over="ignore"):
        scales = 1 / (abs(np.log1p(-np.minimum(totals, 1))) if discrete else totals)
    return Moves(scales, starts, cumulative, targets, marks)


def service_edges(law: PhaseForm, first: int) -> list[Edges]:
    """State ``first`` draws a start phase, the phases follow it, and a service's end is marked."""
    return [
        edges(law.alpha, sources=first, targets=first + 1),
        edges(off_diagonal(law.T[0]), sources=first + 1, targets=first + 1),
        edges(law.exits.T, 0, sources=first + 1, targets=first),
    ]


@helper
def stay(scale: float, discrete: bool, exponential: float) -> float:
    return np.floor(scale * exponential) + 1 if discrete else scale * exponential


@helper
def pick(starts: Array, cumulative: Array, state: int, rng: np.random.Generator) -> int:
    """One of the moves out of a state."""
    first, count = starts[state], starts[state + 1] - starts[state]
    return first if count == 1 else _search(cumulative, first, count, rng.random())


@helper
def _search(cumulative: Array, first: int, count: int, u: float) -> int:
    """Bisection with no branch on u, which a processor could not predict."""
    while count > 1:
        half = count >> 1
        first += half * (u >= cumulative[first + half - 1])
        count -= half
    return first


class Walk:
    """The marked moves of a chain, and the time that leads up to each."""

    def __init__(self, table: Moves, state: int, discrete: bool, rng: np.random.Generator) -> None:
        self._table, self._state, self._discrete, self._rng = table, state, discrete, rng

    def __call__(self, count: int) -> tuple[Array, Array]:
        times, marks, done = np.zeros(count), np.empty(count, np.int64), 0
        while done < count:
            done, self._state = _walk(
                ALWAYS, self._table, self._state, self._discrete, self._rng, times, marks, done
            )
        return times, marks


@Kernel
def _walk(
    table: Moves,
    state: int,
    discrete: bool,
    rng: np.random.Generator,
    times: Array,
    found: Array,
    done: int,
) -> tuple[int, int]:
    scales, starts, cumulative, targets, marks = table
    for _ in range(2**22):  # returning now and then lets Ctrl-C through
        if scales[state] >= 0:  # a negative scale marks a state that takes no time
            times[done] += stay(scales[state], discrete, rng.standard_exponential())
        move, count = starts[state], starts[state + 1] - starts[state]
        if count > 1:  # `pick` spelt out, since handing on the generator takes as long as the rest
            move = _search(cumulative, move, count, rng.random())
        state = targets[move]
        if marks[move] != SILENT:
            found[done] = marks[move]
            done += 1
            if done == len(times):
                break
    return done, state
