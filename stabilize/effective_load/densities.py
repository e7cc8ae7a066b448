"""A density as points, for a function that jumps at every checkpoint or grows exponentially.

The density is cut into panels on which it is smooth, as in `laws.quadrature`. Checkpoints cut those into
*periods*, each with Gauss nodes for its last stretch. Panels end at checkpoints where they can, so nearly all
periods have the same nodes, and a job needs only a few last stretches. Where a panel holds many periods a few
stand for all, since both the density and the function are smooth from one to the next.

Weights are kept as logarithms, because near the limit E exp(γS) comes from far out in the tail.
"""

from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from stabilize.laws.quadrature import Panels, gauss, legendre, quietly, smooth_panels
from stabilize.numerics.dense import Array

NEGLIGIBLE = 40.0  # a tail ends where it has fallen by exp(-40) from its peak
_OCTAVES = 100  # above the mean, where any tail ends
_FARTHEST_TILT = 1e11  # γx, past which rounding swamps logpdf(x) + γx
_SAVE_OCTAVES = 44  # past 2^44 saves a job has long forgotten its first phase
_PROBE = 8  # nodes of the rule that must find a panel's mass
_AGREED = 1e-13  # between the mass by the density and by the distribution function
_GROWTH_CUTS = 6 * np.arange(1, 121)  # in γx, on to where exp(γx) overflows
_SPREADS = 4  # a panel spans at most so many standard deviations of the saves at which a job is discarded
_LISTED_KINKS = (8, 16, 64, 128)  # in a panel whose periods are all taken, at each level


class Setting(NamedTuple):
    """What the points must resolve, in one model or in each of many. See also `sizes.sizes`."""

    every: Any  # infinite without checkpoints
    rate: Any
    growth: Any
    tilt: Any
    first_jump: Any  # the last stretch with which a first attempt just fits its protected time
    later_jump: Any  # the same for a later attempt
    first_saves: Any  # those within the protected time of a first attempt
    later_saves: Any
    attempts: Any  # the cap of a job with checkpoints, or else 1
    discards_from: Any  # a number of saves below which hardly any job reaches that cap


class Points(NamedTuple):
    saves: Array
    rests: Array  # the last stretch of each
    log_weights: Array
    error: float  # relative


class CutDensity:
    """A density in the panels that a setting calls for. They serve every level of quadrature."""

    def __init__(self, density: Any, scale: float, mean: float | None, setting: Setting) -> None:
        """``scale`` is about the mean. If the ``mean`` is given, one point keeps what the far tail adds."""
        self._density, self._scale, self._mean, self._setting = density, scale, mean, setting
        with quietly():
            edges, self.cut_short = _edges(
                density, scale if np.isfinite(scale) else _median(density), setting
            )
            self._panels, self._error = _smooth(density, edges)
            self._beyond = float(density.sf(edges[-1]))

    def points(self, level: int) -> Points:
        setting, panels = self._setting, self._panels
        with quietly():
            panel, made, rests, widths = _nodes(panels.edges, setting, level)
            x = rests + np.where(made > 0, made * setting.every, 0)
            log_weights = _log_weights(self._density, panels, panel, x, widths)
        used = log_weights > -np.inf
        found = np.array([made, rests, log_weights])[:, used]
        if self._beyond > 0 and (setting.every < np.inf or not setting.tilt):
            found = np.column_stack([found, self._far_point(np.exp(log_weights[used]) @ x[used])])
        without_nodes = np.delete(panels.masses, panel).sum()  # as they are narrower than rounding
        return Points(found[0], found[1], found[2], self._error + without_nodes)

    def _far_point(self, mean_so_far: float) -> list[float]:
        """The mass beyond the panels, at the size that makes the mean right."""
        size = self._panels.edges[-1]
        missing = 0 if self._mean is None or self._mean == np.inf else self._mean - mean_so_far
        if missing > _AGREED * self._scale:
            size = max(size, missing / self._beyond)
        made, rest = divmod(size, self._setting.every)
        return [made, rest or self._setting.every, np.log(self._beyond)]


def _median(density: Any) -> float:
    """Its distance from the least value, to within a factor of 2."""
    steps = 2.0 ** np.arange(-330, 330)
    return float(steps[np.argmax(density.sf(density.support()[0] + steps) <= 0.5)])


def _edges(density: Any, scale: float, setting: Setting) -> tuple[Array, bool]:
    """Panels that double in length, out to where the tilted tail no longer counts; and if they stop short."""
    least, most = density.support()
    saving = setting.every < np.inf
    x = least + scale * 2.0 ** np.arange(-2, _OCTAVES)
    if saving and setting.tilt:  # the tilted tail may fall, and rise again up to the first save
        x = np.union1d(x, least + setting.every * np.array([1, 2, 4]))
    is_tilted = bool(setting.tilt) and not saving
    farthest = _FARTHEST_TILT / setting.tilt if is_tilted else 2.0**_SAVE_OCTAVES * setting.every
    x = x[: np.count_nonzero(x < min(farthest, most)) + 1]

    cut_short = False
    if x[-1] < most:
        # What lies about x adds x·pdf(x) to the mass, and x times that to the mean.
        log_share = np.nan_to_num(density.logpdf(x), nan=-np.inf) + 2 * np.log(x)
        log_share += setting.tilt * np.minimum(x, setting.every)
        counts = (log_share >= log_share.max() - NEGLIGIBLE) | (density.sf(x) > _AGREED)
        x = x[: np.flatnonzero(counts).max(initial=0) + 2]
        cut_short = is_tilted and bool(counts[-1])

    if saving:
        cuts = setting.every * _checkpoint_cuts(setting)
        movable = (2 * least + setting.every < x) & (x < cuts[-1])
        x[movable] = cuts[np.searchsorted(cuts, x[movable])]
    else:
        cuts = _stretch_cuts(setting, x[-1])
    x = np.minimum(x, most)
    cuts = np.append(cuts, getattr(density, "breaks", []))
    return np.union1d([least, *x], cuts[(cuts > least) & (cuts < x[-1])]), cut_short


def _checkpoint_cuts(setting: Setting) -> Array:
    """The numbers of saves at which panels end: the powers of 2, and more where a high cap sets in.

    The saves that A attempts make can have a standard deviation as small as 1/√A of their mean.
    """
    octaves = 2.0 ** np.arange(_SAVE_OCTAVES + 2)
    pieces = 2 ** max(np.ceil(np.log2(np.sqrt(setting.attempts) / _SPREADS)), 0)
    finer = np.outer(octaves[octaves >= setting.discards_from], 1 + np.arange(pieces) / pieces)
    cuts = np.union1d(octaves, np.floor(finer))
    # Preemptions begin only after the first attempt's safe saves, so the count starts again there.
    return np.union1d(cuts[cuts < setting.first_saves], setting.first_saves + np.append(0, cuts))


def _stretch_cuts(setting: Setting, end: float) -> Array:
    """Where to cut a last stretch of any length up to ``end``, both ends included."""
    graded = 2.0 ** np.arange(1, 2 * _OCTAVES) / setting.rate
    cuts = np.concatenate([graded, _GROWTH_CUTS / setting.growth, [setting.first_jump, setting.later_jump]])
    return np.union1d([0, end], cuts[cuts < end])


def _smooth(density: Any, edges: Array) -> tuple[Panels, float]:
    """The panels between these edges, halved until the density is smooth on each; and their error."""

    def mass(left: Array, right: Array) -> Array:
        """The density has more digits in a small mass, so it is believed where the tails agree with it."""
        above_left, above_right = density.sf(np.array([left, right]))
        by_tails = above_left - above_right
        by_density = gauss(density.pdf, left, right, 2 * _PROBE)[1].sum(axis=1)
        return np.where(abs(by_density - by_tails) > _AGREED, np.maximum(by_tails, 0), by_density)

    def narrowness(left: Array, right: Array) -> Array:
        """Mass that is misplaced within a panel matters in proportion to the panel's width."""
        return (right - left) / (right + edges[1])

    panels, errors = smooth_panels(density.pdf, mass, edges, narrowness, _PROBE)
    return panels, float(errors.sum())


def _log_weights(density: Any, panels: Panels, panel: Array, x: Array, widths: Array) -> Array:
    """Of the nodes x. Where they miss their panel's mass, the density only says how to spread that."""
    log_density = np.nan_to_num(density.logpdf(x), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    log_weights = np.log(widths) + log_density
    found = np.bincount(panel, np.exp(log_weights), len(panels.masses))
    if len(nodes := np.flatnonzero((abs(found - panels.masses) > _AGREED)[panel])):
        own = panel[nodes]
        evenly = np.log(widths[nodes] / np.diff(panels.edges)[own])
        log_shares = np.where(found[own] > 0, log_weights[nodes] - np.log(found[own]), evenly)
        log_weights[nodes] = log_shares + np.log(panels.masses[own])
    return log_weights


def _nodes(edges: Array, setting: Setting, level: int) -> tuple[Array, Array, Array, Array]:
    """Each node's panel, its saves, its last stretch, and its weight without the density."""
    if setting.every == np.inf:
        panel = np.arange(len(edges) - 1)
        made, stands_for, left, right = np.zeros(len(panel)), np.ones(len(panel)), edges[:-1], edges[1:]
    else:
        panel, made, stands_for, left, right = _pieces(edges, setting, level)
    roots, weights = legendre(10 + 4 * level)
    half = (right - left)[:, None] / 2
    rests, widths = left[:, None] + half * (roots + 1), stands_for[:, None] * half * weights
    return panel.repeat(len(roots)), made.repeat(len(roots)), rests.ravel(), widths.ravel()


def _pieces(edges: Array, setting: Setting, level: int) -> tuple[Array, Array, Array, Array, Array]:
    """The parts of periods on which all is smooth.

    Gives each one's panel, its saves, how many periods it stands for, and the two ends of its last stretch.
    """
    every, periods = setting.every, (edges // setting.every).tolist()
    # A panel of few periods has each taken. So has a longer one under a protected time, which puts a kink in
    # the function once in so many saves.
    order = 16 + 4 * level
    listed = 2 * order + _LISTED_KINKS[level] * setting.later_saves
    taken = [_periods(first, last, listed, order) for first, last in pairwise(periods)]
    made, stands_for = np.hstack(taken)
    panel = np.repeat(np.arange(len(taken)), [each.shape[1] for each in taken])

    # The part of each period within its panel. A whole one gets the very same ends, whatever the rounding.
    start, stop = made * every, (made + 1) * every
    low = np.where(edges[panel] >= stop, every, np.clip(edges[panel] - start, 0, every))
    high = np.where(edges[panel + 1] >= stop, every, np.clip(edges[panel + 1] - start, 0, every))
    cuts = np.clip(_stretch_cuts(setting, every), low[:, None], high[:, None])
    period, piece = np.nonzero(np.diff(cuts) > 0)
    return panel[period], made[period], stands_for[period], cuts[period, piece], cuts[period, piece + 1]


def _periods(first: float, last: float, listed: float, order: int) -> Array:
    """Two rows: the periods that are taken from first to last, and how many each stands for."""
    if last - first <= listed:
        return np.array([np.arange(first, last + 1), np.ones(int(last - first) + 1)])
    # The two at the ends may reach outside the panel, so they stand for themselves.
    offsets, counts = _lattice_rule(int(last - first) - 1, order)
    return np.array([[first, *(first + 1 + offsets), last], [1, *counts, 1]])


@lru_cache(maxsize=1024)
def _lattice_rule(count: int, order: int) -> tuple[Array, Array]:
    """Whole numbers and weights that sum any polynomial of degree below ``order`` over 0, ..., count - 1.

    They are the Gauss nodes of that sum, from the recurrence of Gram's polynomials, rounded.
    """
    k, middle = np.arange(1.0, order), (count - 1) / 2
    off_diagonal = np.sqrt(k**2 * (float(count) ** 2 - k**2) / (4 * (4 * k**2 - 1))) / middle
    roots, vectors = np.linalg.eigh(np.diag(off_diagonal, 1) + np.diag(off_diagonal, -1))
    nodes = np.round(middle * (1 + roots))
    moments = count * vectors[0] ** 2 @ legvander(roots, order - 1)
    return nodes, np.linalg.solve(legvander(nodes / middle - 1, order - 1).T, moments)
