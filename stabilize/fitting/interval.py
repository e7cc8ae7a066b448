"""How far the true headroom may lie from a fit's, at 95%, by a jackknife over long blocks of the log.

Each block is left out in turn, and arrivals and sizes are fitted again. Whatever depends on what within a
block, sizes on gaps included, is thus allowed for. All is on the logarithmic scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from stabilize.fitting.estimate import Estimate
from stabilize.numerics.dense import Array

BLOCKS = 20
_QUANTILE = 0.975
_ROUNDING = 1e-6  # of a headroom, which is all the doubt that a log of clockwork leaves
# A jackknife knows only the jobs that came. So the low end also allows for the longest job being longer
# by so many times the mean excess of the longest few. Under an exponential tail, another log of the same
# length goes further than that about one time in twenty.
_LONGEST, _BEYOND = 10, 3.0
# A gap is outlying if it is so many times as long as any other, and longer than a block's share of the log.
_OUTLYING = 3.0


class Margins(NamedTuple):
    """The sampling error of a headroom."""

    below: float  # how far the true logarithm may lie below the estimate's
    above: float
    ceiling: float  # the high end of the interval for 1 / load, or infinite if the load is no bound

    def around(self, lowest: float, highest: float) -> tuple[float, float]:
        """The interval for estimates that range between these two."""
        return lowest * math.exp(-self.below), min(highest * math.exp(self.above), self.ceiling)


def margins(estimate: Estimate, headroom: float, advance: Callable[[int], None]) -> Margins:
    """``headroom`` is the estimate's own. ``advance`` is told of each block, up to `BLOCKS`."""
    arrivals = len(estimate.stream.kinds)
    count = min(BLOCKS, arrivals)
    blocks = np.arange(arrivals) * count // arrivals
    headrooms, load_headrooms, longest_gaps = np.empty((3, count))
    for block in range(count):
        rest = estimate.only(blocks != block)
        headrooms[block] = rest.headroom(near=headroom)
        load_headrooms[block] = rest.load_headroom()
        longest_gaps[block] = rest.stream.lengths.max()
        advance(1)
    advance(BLOCKS - count)

    stretched = estimate.with_sizes(_stretched(estimate)).headroom(near=headroom)
    unseen = max(math.log(headroom / stretched), 0)
    changes = np.log(headrooms / headroom)
    below = _reach(-changes) + unseen

    # An outlying gap is an outage or a hole in the log, which can only flatter the server. Leaving it out
    # tells how much lower the headroom may be, and nothing of how much higher.
    lacks_it = longest_gaps < _outlying_gap(estimate.stream.lengths)
    above = _reach(_averaged(changes, lacks_it))
    ceiling = math.inf
    if not estimate.server.draws_afresh:  # fresh sizes favour short jobs, and can pass a load of 1
        load_changes = np.log(load_headrooms / estimate.load_headroom())
        ceiling = estimate.load_headroom() * math.exp(_reach(_averaged(load_changes, lacks_it)))
    return Margins(below, above, ceiling)


def _outlying_gap(lengths: Array) -> float:
    """Its length, or 0 if there is none."""
    second, longest = np.partition(lengths, -2)[-2:]
    return float(longest) if longest > max(_OUTLYING * second, lengths.sum() / BLOCKS) else 0.0


def _reach(changes: Array) -> float:
    """How far the truth may lie in the direction in which these changes, one for each block, are positive.

    Where one block outweighs the rest, a symmetric interval goes twice as far as leaving it out does. But
    the truth is no further off than if such a block never came, give or take the spread of the others.
    """
    is_extreme = np.arange(len(changes)) == changes.argmax()
    without_it = max(changes.max(), 0) + _half_width(_averaged(changes, is_extreme))
    return min(_half_width(changes), without_it)


def _averaged(changes: Array, chosen: Array) -> Array:
    """With the chosen blocks made like the mean of the others."""
    return np.where(chosen, changes[~chosen].mean(), changes)


def _half_width(changes: Array) -> float:
    pseudovalues = (len(changes) - 1) * (changes.mean() - changes)
    width = _student(pseudovalues) + _ROUNDING
    if len(changes) == BLOCKS:  # blocks twice as long catch a memory that outlasts one
        width = max(width, _student(pseudovalues.reshape(-1, 2).mean(axis=1)))
    return width


def _student(values: Array) -> float:
    return float(stdtrit(len(values) - 1, _QUANTILE) * values.std(ddof=1) / math.sqrt(len(values)))


def _stretched(estimate: Estimate) -> Array:
    """The sizes, with the longest job of each priority level made longer.

    Where no work is lost, a job weighs by the servers that it holds too, so length is counted in work.
    """
    server, classes = estimate.server, estimate.jobs.classes
    weights = 1 if server.loses_work else server.slots_of(classes)
    lengths, levels = estimate.jobs.sizes * weights, server.ranks_of(classes)
    for level in np.unique(levels):
        jobs = np.flatnonzero(levels == level)
        longest = jobs[np.argsort(lengths[jobs])[-_LONGEST - 1 :]]
        if len(longest) > 1:
            lengths[longest[-1]] += _BEYOND * (lengths[longest[1:]].mean() - lengths[longest[0]])
    return lengths / weights
