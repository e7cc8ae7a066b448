"""The mean drift of the test function f = Σ δ(symbol) + v(phase), as a linear form and as a check."""

from dataclasses import dataclass

import numpy as np

from stabilize.chains.chain import Chain, RuleTable
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.jit import Kernel
from stabilize.numerics.per_model import PerModel


@dataclass(frozen=True, eq=False)
class Drift(PerModel):
    """One step from head (k, i), whose row is k·m + i. With one phase, gains and losses are Λ and M."""

    gains: Array  # (n, K·m, K), the mean number of each symbol pushed
    losses: Array  # (n, K·m), the chance that the top goes
    moves: Array  # (n, K·m, m), the chance of each other phase; 0 for the phase itself
    error: Array  # (n,), relative

    def net(self) -> Array:
        """(n, K·m, K): the coefficients of δ, the d(k, j) of He and Li's (5.2)."""
        rows = np.arange(self.losses.shape[1])
        net = self.gains.copy()
        net[:, rows, rows // self.moves.shape[2]] -= self.losses
        return net

    def phase_changes(self) -> Array:
        """(n, K·m, m): the coefficients of v, which are the chances of the next phase less the identity."""
        rows = np.arange(self.losses.shape[1])
        changes = self.moves.copy()
        changes[:, rows, rows % self.moves.shape[2]] = -self.moves.sum(axis=2)
        return changes

    def intensity(self) -> Array:
        """For one phase: sp(M⁻¹Λ), which is infinite if some symbol never goes."""
        with np.errstate(all="ignore"):
            ratio = self.gains / self.losses[:, :, None]
        finite = np.isfinite(ratio).all(axis=(1, 2))
        radius = np.where((self.gains.any(axis=2) | (self.losses > 0)).all(axis=1), np.inf, np.nan)
        radius[finite] = abs(np.linalg.eigvals(ratio[finite])).max(axis=1)
        return radius

    def margin(self, signs: Array, delta: Array, v: Array) -> tuple[Array, Array]:
        """The ε that (δ, v) achieves in LP-SQ (sign 1) or LP-USQ (sign -1), and whether it is a proof.

        It is one if every row's drift is negative by more than the row's own error.
        """
        margin, proved = np.full(len(signs), np.inf), np.ones(len(signs), bool)
        steps = self.gains.size + self.moves.size
        _margin(steps, (self.gains, self.losses, self.moves, self.error), signs, delta, v, margin, proved)
        return margin, proved


def drift(chain: Chain) -> Drift:
    count, symbols, m = len(chain), len(chain.symbols), chain.phases
    gains, moves = np.zeros((count, chain.order, symbols)), np.zeros((count, chain.order, m))
    losses = np.zeros((count, chain.order))
    _gather(2 * chain.A.size, chain.A, chain.table(), gains, losses, moves)
    terms = int(np.bincount(chain.table().tops, np.diff(chain.table().starts) + 1).max())
    return Drift(gains, losses, moves, chain.error + EPS * (terms + symbols + 2 * m + 4))


@Kernel
def _gather(A: Array, table: RuleTable, gains: Array, losses: Array, moves: Array) -> None:
    tops, stays, starts, letters = table
    count, rules, m, _ = A.shape
    for n in range(count):
        for r in range(rules):
            for i in range(m):
                row, chance = tops[r] * m + i, 0.0
                for j in range(m):
                    chance += A[n, r, i, j]
                    if j != i:
                        moves[n, row, j] += A[n, r, i, j]
                if not stays[r]:
                    losses[n, row] += chance
                for position in range(starts[r] + (1 if stays[r] else 0), starts[r + 1]):
                    gains[n, row, letters[position]] += chance


@Kernel
def _margin(
    drift: tuple[Array, ...], signs: Array, delta: Array, v: Array, margin: Array, proved: Array
) -> None:
    gains, losses, moves, errors = drift
    count, rows, symbols = gains.shape
    m = moves.shape[2]
    for n in range(count):
        for row in range(rows):
            gain, loss = 0.0, losses[n, row] * delta[n, row // m]
            for j in range(symbols):
                gain += gains[n, row, j] * delta[n, j]
            change, size = signs[n] * (gain - loss), gain + loss
            for j in range(m):
                term = moves[n, row, j] * (v[n, j] - v[n, row % m])
                change += term
                size += abs(term)
            margin[n] = min(margin[n], -change)
            if not -change > errors[n] * size:
                proved[n] = False
