"""The pseudo-load of LCFS repeat with fresh sizes (He and Li, Section 4.3).

With h_k = C_k⁻¹F_k e, it is ρ₂ = Σ λ_k/(θh_k). With one class or one phase it decides, and otherwise it is
a heuristic.
"""

from dataclasses import dataclass

import numpy as np

from stabilize.chains.repeat import LEAST_CHANCE, Attempts
from stabilize.numerics.dense import EPS, Array, factor, row_sums, solve
from stabilize.numerics.jit import Kernel
from stabilize.numerics.per_model import PerModel

# With a smaller chance that an attempt finishes, ρ₂ would show the floor under F, and is called infinite.
_OVERFLOW = LEAST_CHANCE / EPS


@dataclass(frozen=True, eq=False)
class PseudoLoad(PerModel):
    attempts: Attempts
    value: Array  # (n,), ρ₂
    h: Array  # (n, m), the mean of the h_k/(θh_k), weighted by the classes' shares of ρ₂

    def __len__(self) -> int:
        return len(self.value)


def pseudo_loads(attempts: Attempts) -> PseudoLoad:
    arrivals, F, C = attempts.arrivals, attempts.F, attempts.C
    count, _, m, _ = F.shape
    pops, spent = (F @ arrivals.D0[:, None], F + C) if attempts.discrete else (F, C)
    value, h = np.zeros(count), np.zeros((count, m))
    given = arrivals.D0, arrivals.D, attempts.leak, arrivals.theta, arrivals.rates
    _pseudo_loads(F.size * (m + 8), (pops, row_sums(F), spent), given, value, h)
    return PseudoLoad(attempts, value, h)


@Kernel
def _pseudo_loads(attempts: tuple[Array, ...], arrivals: tuple[Array, ...], value: Array, h: Array) -> None:
    (F, ends, C), (D0, D, leaks, theta, rates) = attempts, arrivals
    count, classes, m, _ = F.shape
    N, leak, y, inflow = np.empty((m, m)), np.empty(m), np.empty((m, 1)), np.empty(m)
    for n in range(count):
        overflows = False
        for j in range(m):
            inflow[j] = 0.0  # θ(-D0), as a sum of positive terms
            for b in range(D.shape[1]):
                for i in range(m):
                    inflow[j] += theta[n, i] * D[n, b, i, j]
        for k in range(classes):
            # y = (I - F)⁻¹Fe, so that h_k = -D0 y.
            for i in range(m):
                y[i, 0], leak[i] = ends[n, k, i], 0.0
                for j in range(m):
                    N[i, j] = F[n, k, i, j]
                    leak[i] += C[n, k, i, j] * leaks[n, j]
            factor(N, leak)
            solve(N, y)

            # The class adds λ_k/(θh_k) to ρ₂.
            served, begun = 0.0, 0.0
            for i in range(m):
                served, begun = served + inflow[i] * y[i, 0], begun + inflow[i]
            overflows = overflows or served < _OVERFLOW * begun
            share = rates[n, k] / served
            value[n] += share
            for i in range(m):
                entry = leaks[n, i] * y[i, 0]
                for j in range(m):
                    entry += D0[n, i, j] * (y[i, 0] - y[j, 0])
                h[n, i] += share * (entry / served)
        for i in range(m):
            h[n, i] /= value[n]
        if overflows:
            value[n] = np.inf
