"""A density as points, for a function that jumps at every checkpoint or grows exponentially.

The panels are those of `laws.quadrature`, cut wherever the function jumps. A panel that holds very many
checkpoints is summed over a few of them, since both the density and the function are smooth from one to
the next. Weights are kept as logarithms, because near the limit E exp(γS) comes from far out in the tail.
"""

from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from stabilize.laws.quadrature import gauss, quietly, smooth_panels
from stabilize.numerics.dense import Array

_NEGLIGIBLE = 40.0  # a tail ends where it has fallen by exp(-40) from its peak
_OCTAVES = 100  # above the mean, where any tail ends
_FARTHEST_TILT = 1e7  # γx, past which rounding swamps logpdf(x) + γx
_MOST_SAVES = 2.0**44  # past which a job has long forgotten its first phase
_LISTED = 100  # checkpoints in a panel, up to which each is taken
_PROBE = 8  # nodes of the rule that must find a panel's mass
_AGREED = 1e-13  # between the mass by the density and by the distribution function
_GROWTH_PANELS = 6 * np.arange(1, 121)  # the cuts in γx, on to where exp(γx) overflows


class Setting(NamedTuple):
    """See `sizes.sizes`. The jumps are lengths of the last stretch."""

    every: float
    rate: float
    growth: float
    tilt: float
    first_jump: float
    later_jump: float


def density_points(
    density: Any, scale: float, mean: float | None, setting: Setting, level: int
) -> tuple[Array, float, bool]:
    """Rows of saves, rests and the logarithms of the weights; their error; and whether a tail is cut short.

    ``scale`` is about the mean. If the ``mean`` is given, what a heavy tail adds to it is kept, in one point.
    """
    with quietly():
        edges, cut_short = _edges(density, scale if np.isfinite(scale) else _median(density), setting)

        def mass(left: Array, right: Array) -> Array:
            exact = density.sf(left) - density.sf(right)
            spread = gauss(density.pdf, left, right, 2 * _PROBE)[1].sum(axis=1)
            return np.where(abs(spread - exact) > _AGREED, np.maximum(exact, 0), spread)

        panels, errors = smooth_panels(
            density.pdf, mass, edges, lambda a, b: (b - a) / (b + edges[1]), _PROBE
        )
        panel, made, rest, weights = _nodes(panels.edges, setting, level)
        x = rest + np.where(made > 0, made * setting.every, 0)
        logs = np.log(weights) + np.nan_to_num(density.logpdf(x), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        # Where the density is rough, it only spreads the panel's exact mass.
        spread = np.bincount(panel, np.exp(logs), len(panels.masses))
        rough = abs(spread - panels.masses) > _AGREED
        flat = np.log(weights / np.diff(panels.edges)[panel])
        shares = np.where(spread[panel] > 0, logs - np.log(spread)[panel], flat)
        logs = np.where(rough[panel], shares + np.log(panels.masses)[panel], logs)
        points, beyond = np.array([made, rest, logs])[:, logs > -np.inf], float(density.sf(edges[-1]))
        if beyond > 0 and (setting.every < np.inf or not setting.tilt):
            missing = 0 if mean is None or mean == np.inf else mean - np.exp(logs) @ x
            far = max(missing / beyond if missing > _AGREED * scale else 0, edges[-1])
            whole, last = divmod(far, setting.every)
            points = np.column_stack([points, [whole, last or setting.every, np.log(beyond)]])
    return points, float(errors.sum()), cut_short


def _median(density: Any) -> float:
    """Its distance from the least value, to within a factor of 2."""
    steps = 2.0 ** np.arange(-330, 330)
    return float(steps[np.argmax(density.sf(density.support()[0] + steps) <= 0.5)])


def _edges(density: Any, scale: float, setting: Setting) -> tuple[Array, bool]:
    """Panels that double in length, out to where the tilted tail no longer counts, if they get there."""
    least, most = density.support()
    x = least + scale * 2.0 ** np.arange(-2, _OCTAVES)
    saving = setting.every < np.inf
    if saving and setting.tilt:  # the tilted tail may fall, and rise again up to the first save
        x = np.union1d(x, least + setting.every * np.array([1, 2, 4]))
    farthest = _MOST_SAVES * setting.every if saving or not setting.tilt else _FARTHEST_TILT / setting.tilt
    x = x[: np.count_nonzero(x < min(farthest, most)) + 1]
    if x[-1] >= most:
        x, ended = np.append(x[:-1], most), True
    else:
        # What lies about x adds x·pdf(x) to the mass, and x times that to the mean.
        share = np.nan_to_num(density.logpdf(x), nan=-np.inf) + 2 * np.log(x)
        share += setting.tilt * np.minimum(x, setting.every)
        counts = (share >= share.max() - _NEGLIGIBLE) | (density.sf(x) > _AGREED)
        x, ended = x[: np.flatnonzero(counts).max(initial=0) + 2], not counts[-1]
    cuts = setting.every * 2.0 ** np.arange(45) if saving else _cuts(setting, x[-1])
    cuts = np.append(cuts, getattr(density, "breaks", []))
    return np.union1d([least, *x], cuts[(cuts > least) & (cuts < x[-1])]), bool(setting.tilt) and not (
        ended or saving
    )


def _cuts(setting: Setting, end: float) -> Array:
    """Where to cut a last stretch of any length up to ``end``, both ends included."""
    graded = 2.0 ** np.arange(1, 2 * _OCTAVES) / setting.rate
    cuts = np.concatenate([graded, _GROWTH_PANELS / setting.growth, [setting.first_jump, setting.later_jump]])
    return np.union1d([0, end], cuts[cuts < end])


def _nodes(edges: Array, setting: Setting, level: int) -> tuple[Array, ...]:
    """Each node's panel, its saves, its last stretch, and its weight without the density."""
    every, (roots, gauss_weights) = setting.every, leggauss(10 + 4 * level)
    if every == np.inf:
        panel = np.arange(len(edges) - 1)
        made, counts, left, right = 0.0 * panel, np.ones(len(panel)), edges[:-1], edges[1:]
    else:
        listed = [_checkpoints(low // every, high // every, level) for low, high in pairwise(edges)]
        made, counts = np.hstack(listed)
        panel = np.repeat(np.arange(len(listed)), [each.shape[1] for each in listed])
        ends = np.array([edges[panel], edges[panel + 1]]) - made * every
        cuts = np.clip(_cuts(setting, every), ends[0, :, None], ends[1, :, None])
        row, column = np.nonzero(np.diff(cuts.clip(0, every)) > 0)
        panel, made, counts = panel[row], made[row], counts[row]
        left, right = cuts[row, column], cuts[row, column + 1]
    half = (right - left)[:, None] / 2
    rest, weights = left[:, None] + half * (roots + 1), counts[:, None] * half * gauss_weights
    return panel.repeat(len(roots)), made.repeat(len(roots)), rest.ravel(), weights.ravel()


def _checkpoints(first: float, last: float, level: int) -> Array:
    """Rows of the numbers of saves that are taken from first to last, and of how many each stands for."""
    if last - first <= _LISTED * (1 + level):
        return np.array([np.arange(first, last + 1), np.ones(int(last - first) + 1)])
    offsets, counts = _lattice_rule(int(last - first) - 1, 12 + 4 * level)
    return np.array([[first, *(first + 1 + offsets), last], [1, *counts, 1]])


@lru_cache(maxsize=1024)
def _lattice_rule(count: int, order: int) -> tuple[Array, Array]:
    """Whole numbers and weights that sum any polynomial of degree below ``order`` over 0, ..., count - 1.

    They are the Gauss nodes of that sum, from the recurrence of Gram's polynomials, rounded.
    """
    k, middle = np.arange(1.0, order), (count - 1) / 2
    beside = np.sqrt(k**2 * (float(count) ** 2 - k**2) / (4 * (4 * k**2 - 1))) / middle
    roots, vectors = np.linalg.eigh(np.diag(beside, 1) + np.diag(beside, -1))
    nodes = np.round(middle * (1 + roots))
    moments = count * vectors[0] ** 2 @ legvander(roots, order - 1)
    return nodes, np.linalg.solve(legvander(nodes / middle - 1, order - 1).T, moments)
