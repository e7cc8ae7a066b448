"""A law of very many samples as a few hundred points, at a cost that hardly grows with their number.

Between two multiples of `every`, a job's X and N are analytic in its size x: X′ = X(D0 + UX), and
N′ = X(I + UN). With r the fastest rate they stay bounded within 0.35/r of the real axis, so a Gauss rule of
six points, made for the samples in a span of 1/(8r), errs by less than `ERROR`. Such rules are made once, for
blocks of 8, 16, 32, ... samples. Each model then takes the largest blocks that it can.
"""

from functools import lru_cache

import numpy as np

from stabilize.models.restart import TIE
from stabilize.numerics.dense import Array
from stabilize.numerics.gauss import gauss_rules
from stabilize.numerics.jit import Kernel

WORTH_IT = 512  # samples
ERROR = 1e-11
_POINTS, _LEAF, _SPAN = 6, 8, 1 / 8
_EXHAUSTED = 1e-7  # of a block's width: a Lanczos vector this short means that it has no more points


def thinned(values: Array, weights: Array, rate: Array, every: Array) -> tuple[Array, Array]:
    """One law as values and weights of shape (n, s), padded with weights of 0."""
    tree = _rules(values.tobytes(), weights.tobytes())
    counts = np.zeros(len(rate), np.int64)
    found = np.zeros((2, len(rate), 0))
    for _ in range(2):  # count, and then fill
        _cover(len(rate) * 5000, tree, _SPAN / rate, every, found, counts)
        if not found.size:
            found = np.zeros((2, len(rate), counts.max()))
            found[0] = values[0]
    return found[0], found[1]


@lru_cache(maxsize=4)
def _rules(value_bytes: bytes, weight_bytes: bytes) -> tuple[Array, ...]:
    """The distinct values, their weights, where each size of block starts, and the blocks' rules."""
    given = np.frombuffer(weight_bytes)
    values, place = np.unique(np.frombuffer(value_bytes)[given > 0], return_inverse=True)
    weights = np.bincount(place, given[given > 0])
    points: tuple[Array, Array] = values, weights
    levels: list[tuple[Array, Array]] = [(np.zeros((0, _POINTS)), np.zeros((0, _POINTS)))]
    width = _LEAF
    while (blocks := points[0].size // width) > 0:
        points = _gauss(*(side.ravel()[: blocks * width].reshape(blocks, width) for side in points))
        levels.append(points)
        width = 2 * _POINTS
    nodes, masses = (np.concatenate(side) for side in zip(*levels, strict=True))
    return values, weights, np.cumsum([len(level[0]) for level in levels]), nodes, masses


def _gauss(values: Array, weights: Array) -> tuple[Array, Array]:
    """The Gauss rule of each row's points."""
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    ((nodes, masses),) = gauss_rules((values - low) / (high - low), weights, (_POINTS,), _EXHAUSTED)
    return np.clip(low + (high - low) * nodes, low, high), masses


@Kernel
def _cover(tree: tuple[Array, ...], spans: Array, every: Array, found: Array, counts: Array) -> None:
    values, weights, starts, nodes, masses = tree
    for n in range(len(spans)):
        first = count = 0
        while first < len(values):
            stretch = max(np.ceil(values[first] / every[n] * (1 - TIE)), 1.0)
            level, size = -1, _LEAF
            while first % size == 0 and first + size <= len(values):
                last = values[first + size - 1]
                if last - values[first] > spans[n] or last / every[n] * (1 - TIE) > stretch:
                    break
                level, size = level + 1, 2 * size
            taken, points = (1, 1) if level < 0 else (size // 2, _POINTS)
            if found.size and level < 0:
                found[0, n, count], found[1, n, count] = values[first], weights[first]
            elif found.size:
                block = starts[level] + first // taken
                found[0, n, count : count + points] = nodes[block]
                found[1, n, count : count + points] = masses[block]
            first, count = first + taken, count + points
        counts[n] = count
