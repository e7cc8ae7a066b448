"""The marked Markovian arrival process, MMAP[K], with ordered batches."""

from dataclasses import dataclass

import numpy as np

from stabilize.numerics.dense import Array, row_sums
from stabilize.numerics.per_model import PerModel


@dataclass(frozen=True, eq=False)
class Arrivals(PerModel):
    """Rates in continuous time, probabilities per slot in discrete time. Rows balance."""

    D0: Array  # (n, m, m)
    D: Array  # (n, B, m, m), a matrix for each batch
    batches: tuple[tuple[int, ...], ...]  # the classes in each batch; the last takes the server
    theta: Array  # (n, m), the stationary law of the phase; exactly 0 in a transient phase
    rates: Array  # (n, K), λ_k

    @property
    def phases(self) -> int:
        return self.D0.shape[-1]

    def batch_rates(self) -> Array:
        """(n, m): the rate at which batches arrive in each phase, which is what leaks from D0."""
        return batch_rates(self.D)


def batch_rates(D: Array) -> Array:
    """Σ_J D_J e."""
    return row_sums(row_sums(D).mT)


def class_rates(D: Array, batches: tuple[tuple[int, ...], ...], theta: Array, classes: int) -> Array:
    """λ_k = θ Σ_J N(J, k) D_J e."""
    per_batch = row_sums(row_sums(D) * theta[:, None, :])
    rates = np.zeros((len(theta), classes))
    for b, batch in enumerate(batches):
        for k in sorted(set(batch)):
            rates[:, k] += batch.count(k) * per_batch[:, b]
    return rates
