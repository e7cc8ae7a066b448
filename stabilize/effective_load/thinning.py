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

WORTH_IT = 512  # samples, past which a law is thinned
ERROR = 1e-11  # relative
_POINTS = 6  # of a block's rule
_LEAF = 8  # samples in the smallest block
_SPAN = 1 / 8  # the widest block, times the fastest rate
_EXHAUSTED = 1e-7  # of a block's width: a Lanczos vector this short means that it has no more points


def thinned(values: Array, weights: Array, rate: Array, every: Array) -> tuple[Array, Array]:
    """One law as values and weights of shape (n, s), padded with weights of 0."""
    tree = _rules(values.tobytes(), weights.tobytes())
    steps, spans, counts = len(rate) * 5000, _SPAN / rate, np.zeros(len(rate), np.int64)
    _cover(steps, tree, spans, every, np.zeros((2, len(rate), 0)), counts)  # with no room, it only counts
    found = np.zeros((2, len(rate), counts.max()))
    found[0] = values[0]
    _cover(steps, tree, spans, every, found, counts)
    return found[0], found[1]


@lru_cache(maxsize=4)
def _rules(value_bytes: bytes, weight_bytes: bytes) -> tuple[Array, ...]:
    """The distinct values, their weights, where each size of block starts, and the blocks' rules."""
    given = np.frombuffer(weight_bytes)
    values, place = np.unique(np.frombuffer(value_bytes)[given > 0], return_inverse=True)
    weights = np.bincount(place, given[given > 0])
    points: tuple[Array, Array] = values, weights
    levels: list[tuple[Array, Array]] = [(np.zeros((0, _POINTS)), np.zeros((0, _POINTS)))]
    # A smallest block's rule is made from its samples, and a larger one's from the rules of its two halves.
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
    """From the least sample up, take the largest block that is narrow enough and holds no checkpoint."""
    values, weights, starts, nodes, masses = tree
    for n in range(len(spans)):
        first = count = 0
        while first < len(values):
            stretches = max(np.ceil(values[first] / every[n] * (1 - TIE)), 1.0)
            level, size = -1, _LEAF  # of the largest block that will do; and the samples in the next
            while first % size == 0 and first + size <= len(values):
                last = values[first + size - 1]
                if last - values[first] > spans[n] or last / every[n] * (1 - TIE) > stretches:
                    break
                level, size = level + 1, 2 * size

            if level < 0:  # the sample stands for itself
                if found.size:
                    found[0, n, count], found[1, n, count] = values[first], weights[first]
                first, count = first + 1, count + 1
            else:
                if found.size:
                    block = starts[level] + first // (size // 2)
                    found[0, n, count : count + _POINTS] = nodes[block]
                    found[1, n, count : count + _POINTS] = masses[block]
                first, count = first + size // 2, count + _POINTS
        counts[n] = count
