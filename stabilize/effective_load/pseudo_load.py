"""The pseudo-load of LCFS repeat with fresh sizes (He and Li, Section 4.3).

With h_k = C_k⁻¹F_k e, it is ρ₂ = Σ λ_k/(θh_k). With one class or one phase it decides, and otherwise it is
a heuristic.
"""

from dataclasses import dataclass

import numpy as np

from stabilize.chains.repeat import LEAST_CHANCE, Attempts
from stabilize.numerics.dense import EPS, Array, factor, solve
from stabilize.numerics.lanes import TiledKernel, put, take, where, zeros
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
    count, classes, m, _ = F.shape
    pops, spent = (F @ arrivals.D0[:, None], F + C) if attempts.discrete else (F, C)
    value, h = np.empty(count), np.empty((count, m))
    given = F, pops, spent, arrivals.D0, arrivals.D, attempts.leak, arrivals.theta, arrivals.rates
    _pseudo_loads.run(classes * m**2 * (m + 8), count, given, attempts.discrete, value, h)
    return PseudoLoad(attempts, value, h)


@TiledKernel
def _pseudo_loads(
    tiles: Array, given: tuple[Array, ...], discrete: bool, values: Array, all_h: Array
) -> None:
    """In continuous time an attempt pops its job by F, and spends C. In slots, F·D0 and F + C stand in."""
    all_F, all_pops, all_spent, all_D0, all_D, all_arriving, all_theta, all_rates = given
    _, classes, m, _ = all_F.shape
    leak, y, inflow, h = zeros(tiles, m), zeros(tiles, (m, 1)), zeros(tiles, m), zeros(tiles, m)
    for n in tiles:
        F, spent, D0, D = take(all_F, n), take(all_spent, n), take(all_D0, n), take(all_D, n)
        arriving, theta, rates = take(all_arriving, n), take(all_theta, n), take(all_rates, n)
        pops = take(all_pops, n) if discrete else F

        # θ(-D0), as a sum of positive terms: the rate of arrivals that leave each phase behind.
        all_inflow = 0.0
        for j in range(m):
            inflow[j], h[j] = 0.0, 0.0
            for b in range(len(D)):
                for i in range(m):
                    inflow[j] += theta[i] * D[b, i, j]
            all_inflow += inflow[j]

        value, overflows = 0.0, False
        for k in range(classes):
            # y = (I - F)⁻¹Fe, so that h_k = -D0 y.
            for i in range(m):
                y[i, 0], leak[i] = 0.0, 0.0
                for j in range(m):
                    y[i, 0] += F[k, i, j]
                    leak[i] += spent[k, i, j] * arriving[j]
            N = pops[k]
            factor(N, leak)
            solve(N, y)

            # The class adds λ_k/(θh_k) to ρ₂.
            served = 0.0
            for i in range(m):
                served += inflow[i] * y[i, 0]
            overflows |= served < _OVERFLOW * all_inflow
            share = rates[k] / served
            value += share

            # It adds h_k/(θh_k), with that weight, to h.
            for i in range(m):
                entry = arriving[i] * y[i, 0]
                for j in range(m):
                    entry += D0[i, j] * (y[i, 0] - y[j, 0])
                h[i] += share * (entry / served)

        for i in range(m):
            h[i] /= value
        put(all_h, n, h)
        put(values, n, where(overflows, np.inf, value))
