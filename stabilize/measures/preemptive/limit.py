"""A place far below the end of a buffer, where all are alike. It is any place of a stack with no buffer.

Its U solves the busy-period equation U = Φ(U) = Σ_J D_J G^(J), where a class's G depends on U alone. So
there are m² unknowns, however many phases the services have. In a stable queue the least solution has
stochastic G, and no other solution has, so any that is found among stochastic matrices is the right one.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise
from typing import NoReturn

import numpy as np

from stabilize import limits
from stabilize.chains.build import chains
from stabilize.chains.chain import Symbol
from stabilize.errors import StabilizeError
from stabilize.measures.preemptive.places import JobStack, Level
from stabilize.numerics.busy import respond, solve_busy_period
from stabilize.numerics.dense import EPS, Array
from stabilize.stability.fixed_point.pfe import perron

_SWEEPS = 300  # from one place to the next, before the verdict's chain is asked
_NEWTON_AFTER = (6, 60)  # so many sweeps, which also settle which entries of U are positive
_MOST_PHASES = 48  # for Newton's method, whose work grows as their sixth power
_RESIDUAL, _STEPS = 8 * EPS, 60
_SETTLED = 1e-12  # the relative change in U that one more sweep may make


def limiting_levels(stack: JobStack) -> Iterator[tuple[Level, float]]:
    """The place by ever dearer routes, each with the relative error that it adds to U. The last adds 0."""
    affordable = stack.m <= _MOST_PHASES and len(stack.rest) * stack.m**4 <= limits.ENTRIES
    with suppress(StabilizeError):
        levels = islice(stack.descending(shielded=False), _SWEEPS)
        for sweep, (above, level) in enumerate(pairwise(levels)):
            if level is above:
                yield level, 0.0
                return
            if affordable and sweep in _NEWTON_AFTER and (found := _by_newton(stack, level.U)):
                affordable = False
                yield found
    yield _by_chain(stack), 0.0


def too_close(stack: JobStack) -> NoReturn:
    problem = "the queue is stable, but too close to critical for its measures to be computed; lower the load"
    stack.queue.refuse(problem)


def _by_newton(stack: JobStack, start: Array) -> tuple[Level, float] | None:
    """The unknowns are the logarithms of U's positive entries, so that tiny ones get their digits too."""
    i, j = np.nonzero(start)
    leak = start.sum(axis=1)

    def rates(logs: Array) -> Array:
        U = np.zeros_like(start)
        U[i, j] = start[i, j] * np.exp(logs[0])
        U[i, j] *= leak[i] / U.sum(axis=1)[i]
        return U

    def residual(logs: Array, _: Array) -> tuple[Array, Array]:
        image = stack.rates(_piles(stack, _periods(stack, rates(logs))))
        gap = np.log(image[i, j] / start[i, j]) - logs
        return gap, abs(gap).max(axis=1)

    def response(logs: Array, _: Array) -> Array:
        U, each = rates(logs), np.arange(len(i))
        # What each unknown does to U, whose rows keep their sums.
        changes = np.zeros((len(i), *U.shape))
        changes[each, i] = -U[i] * (U[i, j] / leak[i])[:, None]
        changes[each, i, j] += U[i, j]
        image, slopes = _with_slopes(stack, U, changes)
        return np.linalg.inv(np.eye(len(i)) - (slopes[:, i, j] / image[i, j]).T)[None]

    def moved(logs: Array, _: Array, move: Array) -> Array:
        return logs + move / max(1, abs(move).max())

    with suppress(StabilizeError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        logs, _ = solve_busy_period(np.zeros((1, len(i))), residual, response, moved, _RESIDUAL, _STEPS)
        # A small residual can hide a large error. An exact step mends that, down to magnified rounding.
        only = np.arange(1)
        inverse, (gap, size) = response(logs, only), residual(logs, only)
        U = rates(logs + respond(inverse, gap))
        level = stack.level(_piles(stack, _periods(stack, U)))
        if (abs(level.U - U) <= _SETTLED * U).all():
            return level, float(abs(inverse).sum(axis=2).max() * max(size[0], _RESIDUAL))
    return None


def _periods(stack: JobStack, U: Array) -> list[Array]:
    """Each class's G. In slots, the place is not free until a batch that came as the job left has gone."""
    after = stack.D0 + U if stack.queue.discrete else np.eye(stack.m)
    return [job.stay(U).H @ after for job in stack.jobs]


def _piles(stack: JobStack, G: list[Array]) -> Array:
    """G^(J) for each word J."""
    piles = [np.eye(stack.m)]
    for k, rest in zip(stack.bottom[1:], stack.rest[1:], strict=True):
        piles.append(piles[rest] @ G[k])
    return np.array(piles)


def _with_slopes(stack: JobStack, U: Array, changes: Array) -> tuple[Array, Array]:
    """Φ(U), and its derivative along each of a stack of changes dU.

    A job's H changes by Σ_d E_d dU X_d. Here E_d is its time open to a preemption after which it would
    go on from the entry d, and X_d is the law of the phase as it leaves, from that entry.
    """
    m, G, dG = stack.m, [], []
    for job in stack.jobs:
        tries = job.tries(np.eye(len(job.blocks.C)), U)[0]
        E, X = (job.start @ tries @ job.blocks.C).reshape(m, -1, m), tries @ job.blocks.F
        H, dH = job.start @ X, np.tensordot(changes, np.einsum("ida,dbj->abij", E, X.reshape(-1, m, m)), 2)
        G.append(H @ (stack.D0 + U) if stack.queue.discrete else H)
        dG.append(dH @ (stack.D0 + U) + H @ changes if stack.queue.discrete else dH)
    piles, slopes = _piles(stack, G), [np.zeros_like(changes)]
    for k, rest in zip(stack.bottom[1:], stack.rest[1:], strict=True):
        slopes.append(slopes[rest] @ G[k] + piles[rest] @ dG[k])
    landed = [D @ slopes[word] for D, word in zip(stack.D, stack.batches, strict=True)]
    return stack.rates(piles), np.sum(landed, axis=0)


def _by_chain(stack: JobStack) -> Level:
    """The verdict's X is G. This is slow with many service phases, but it can work in more digits."""
    queue = stack.queue
    _, chain, _ = next(chains(queue))
    found = perron(chain)
    if np.isnan(found.radius[0]):
        too_close(stack)
    X = dict(zip(chain.symbols, found.X[0], strict=True))
    G = []
    for name, job in zip(queue.classes, stack.jobs, strict=True):
        if Symbol(name) in X:
            G.append(X[Symbol(name)])
        else:  # the chain has a symbol for each service phase
            starts = enumerate(job.first @ job.entries, 1)
            G.append(sum(chance * X[Symbol(name, phase)] for phase, chance in starts if chance))
    return stack.level(_piles(stack, G))
