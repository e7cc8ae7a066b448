"""Any law as a table of narrow cells, within each of which it is taken to be uniform.

One table serves both to draw sizes inside the compiled loop and to weigh the sizes that a run has missed.
The open simulator draws by other means, so each checks the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stabilize.laws.erlang import Erlang
from stabilize.laws.law import Law
from stabilize.laws.phase_type import PhaseType
from stabilize.numerics.dense import Array

Survival = Callable[[Array], Array]

_OCTAVES = 60  # on either side of the mean
_ALL_OCTAVES = 340  # on either side of 1, where there is no mean; they reach past `limits.MAGNITUDE`
# A cell is halved until it holds no more than this chance and, above a small share of the mean, is no wider
# than this share of its sizes. The table's mean is then within about 1e-4 of the law's.
_HEAVIEST, _WIDEST, _SMALL = 1 / 512, 1 / 64, 1e-3
_HALVINGS = 20
_LOST = 1e-3  # a greater share of the mean that the cells miss is put in one more cell


class Cells(NamedTuple):
    """In ascending order of `high`. An atom is a cell with no width."""

    low: Array
    high: Array
    chance: Array

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def mean(self) -> float:
        return float(self.chance @ self.middle)

    def top(self, share: float) -> Array:
        """The part of each cell's chance that lies among this share of the largest sizes."""
        above = np.append(np.cumsum(self.chance[::-1])[-2::-1], 0)
        return np.clip(share - above, 0, self.chance)


def cells_of(law: Law) -> Cells:
    """The table of the first model's law."""
    parts = [(weight, _of_part(part)) for weight, part in law.parts()]
    low = np.concatenate([cells.low for _, cells in parts])
    high = np.concatenate([cells.high for _, cells in parts])
    chance = np.concatenate([weight * cells.chance for weight, cells in parts])
    kept = np.flatnonzero(chance > 0)
    kept = kept[np.argsort(high[kept], kind="stable")]
    return Cells(low[kept], high[kept], chance[kept] / chance[kept].sum())


def _of_part(law: Law) -> Cells:
    """For a law that is no mixture."""
    mean = float(law.mean[0])
    values, weights = law.atoms()
    pieces = [Cells(values, values, weights)]
    for weight, survival in _survivals(law):
        low, high, chance = _of_density(survival, mean)
        pieces.append(Cells(low, high, weight * chance))
    cells = Cells(*map(np.concatenate, zip(*pieces, strict=True)))

    # A very heavy tail has part of its mean beyond any table. No run draws that part, but it must be weighed.
    lost = mean - cells.mean
    if np.isfinite(mean) and lost > _LOST * mean:
        far = np.array([mean * 2.0**_OCTAVES])
        return Cells(*map(np.append, cells, (far, far, lost / far)))
    return cells


def _survivals(law: Law) -> list[tuple[float, Survival]]:
    """The tails of the law's densities. The common laws are spared the slow import of scipy.stats."""
    if isinstance(law, Erlang):
        from scipy.special import gammaincc

        return [(1.0, lambda x: gammaincc(law.stages[0], law.rate[0] * x))]
    if isinstance(law, PhaseType) and np.count_nonzero(law.T[0]) == law.alpha.shape[1]:
        return [(1.0, lambda x: np.exp(-np.outer(x, law.exits[0])) @ law.alpha[0])]
    return [(weight, density.sf) for weight, density in law.densities()]


def _of_density(survival: Survival, mean: float) -> Cells:
    scale, octaves = (mean, _OCTAVES) if np.isfinite(mean) else (1.0, _ALL_OCTAVES)
    small = _SMALL * mean if np.isfinite(mean) else 0.0

    def tail_at(sizes: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num(survival(sizes)), 0, 1)

    edges = scale * 2.0 ** np.arange(-octaves, octaves + 1)
    tails = tail_at(edges)
    for _ in range(_HALVINGS):
        chance, width = -np.diff(tails), np.diff(edges)
        too_wide = (chance > 0) & (edges[1:] > small) & (width > _WIDEST * edges[1:])
        halved = np.flatnonzero(too_wide | (chance > _HEAVIEST))
        if not len(halved):
            break
        middles = edges[halved] + width[halved] / 2
        edges, tails = np.insert(edges, halved + 1, middles), np.insert(tails, halved + 1, tail_at(middles))

    # The first cell starts at 0, and the last is an atom that holds whatever lies beyond it.
    tails = np.minimum.accumulate(tails)
    return Cells(np.append(0, edges), np.append(edges, edges[-1]), -np.diff([1, *tails, 0]))
