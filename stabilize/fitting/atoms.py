"""Job sizes as short weighted laws that keep each class's mean and its longest jobs."""

from dataclasses import dataclass

import numpy as np

from stabilize.numerics.dense import Array

# Atoms for all classes together, and for one at least and at most. A verdict's cost grows with them.
_ATOMS, _FEWEST, _MOST = 120, 10, 64
# The share of a class's atoms that are its longest sizes, exactly.
_EXACT = 0.2

Laws = dict[
    int, tuple[Array, Array]
]  # for each class that has jobs: sizes, and how many jobs each stands for


@dataclass(frozen=True)
class Binned:
    """Jobs, each in a bin with others of its class and of about its size."""

    sizes: Array  # (n,)
    bins: Array  # (n,)
    owners: Array  # the class of each bin

    @property
    def classes(self) -> Array:
        return self.owners[self.bins]

    def only(self, kept: Array) -> "Binned":
        return Binned(self.sizes[kept], self.bins[kept], self.owners)

    def laws(self) -> Laws:
        """Each bin becomes an atom at its own mean."""
        counts = np.bincount(self.bins, minlength=len(self.owners))
        means = np.bincount(self.bins, self.sizes, len(self.owners)) / np.maximum(counts, 1)
        chosen = {int(k): (self.owners == k) & (counts > 0) for k in np.unique(self.owners[counts > 0])}
        return {k: (means[atoms], counts[atoms]) for k, atoms in chosen.items()}


def binned(sizes: Array, classes: Array) -> Binned:
    shares = np.sqrt(np.bincount(classes))
    budgets = np.clip(_ATOMS * shares / shares.sum(), _FEWEST, _MOST).astype(int)
    bins, owners = np.empty(len(sizes), int), list[int]()
    for k in np.flatnonzero(shares):
        jobs = np.flatnonzero(classes == k)
        values, places, counts = np.unique(sizes[jobs], return_inverse=True, return_counts=True)
        own = _bins(values, counts, budgets[k])
        bins[jobs] = len(owners) + own[places]
        owners += [int(k)] * (own[-1] + 1)
    return Binned(sizes, bins, np.array(owners))


def _bins(values: Array, counts: Array, budget: int) -> Array:
    """A bin for each of the ascending values.

    Bins are of equal width on a scale that blends three: the size, on which long jobs' restarts depend
    steeply; its logarithm, since fresh draws favour short ones; and the share of the jobs.
    """
    if len(values) <= budget:
        return np.arange(len(values))
    exact = round(_EXACT * budget)
    body, room = values[:-exact], budget - exact
    scales = (body, np.log(body), np.cumsum(counts[:-exact]))
    blend = sum((scale - scale[0]) / (np.ptp(scale) or 1) for scale in scales) / len(scales)
    bins = np.unique(np.minimum(blend * room, room - 1).astype(int), return_inverse=True)[1]
    return np.append(bins, bins[-1] + 1 + np.arange(exact))
