"""For LCFS repeat in continuous time: a feasible point of LP-SQ or LP-USQ that needs no solver.

Take any vector h and δ_k = max_i (C_k h)_i/(F_k e)_i. If Σ λ_k δ_k < θh, the Poisson equation of the arrival
phase gives a v that makes (δ, v) strictly feasible for LP-SQ. With min for max and the inequality reversed,
the same holds for LP-USQ. The h tried is that of `effective_load.pseudo_load`.
"""

import numpy as np

from stabilize.chains.repeat import Attempts
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.lanes import TiledKernel, put, take, where
from stabilize.stability.findings import Verdict

_UNDECIDED, _STABLE, _UNSTABLE = int(Verdict.UNDECIDED), int(Verdict.STABLE), int(Verdict.UNSTABLE)


def closed_form_verdicts(attempts: Attempts, h: Array) -> Array:
    """(n,): what the point proves. Nothing in discrete time, where some heads may never be reached."""
    arrivals, (count, classes, m, _) = attempts.arrivals, attempts.F.shape
    verdicts = np.zeros(count, np.int8)
    if not attempts.discrete:
        error = 2 * attempts.error + EPS * (8 * m + classes + len(arrivals.batches) + 8)
        given = attempts.F, attempts.C, arrivals.theta, arrivals.rates, h, error
        _check_point.run(5 * classes * m**2, count, given, verdicts)
    return verdicts


@TiledKernel
def _check_point(tiles: Array, given: tuple[Array, ...], verdicts: Array) -> None:
    all_F, all_C, all_theta, all_rates, all_h, errors = given
    _, classes, m, _ = all_C.shape
    for n in tiles:
        F, C, h, error = take(all_F, n), take(all_C, n), take(all_h, n), take(errors, n)
        theta, rates = take(all_theta, n), take(all_rates, n)

        # The supply θh, and the size that bounds its rounding.
        supply, size = 0.0, 0.0
        for i in range(m):
            supply += theta[i] * h[i]
            size += theta[i] * abs(h[i])

        # The demand Σ λ_k δ_k: at most `most` with LP-SQ's δ, and at least `least` with LP-USQ's.
        most, least, non_negative = 0.0, 0.0, True
        for k in range(classes):
            high, low = 0.0, np.inf
            for i in range(m):
                total, bound, finishes = 0.0, 0.0, 0.0
                for j in range(m):
                    total += C[k, i, j] * h[j]
                    bound += C[k, i, j] * abs(h[j])
                    finishes += F[k, i, j]
                high = max(high, (total + error * bound) / finishes)
                low = min(low, (total - error * bound) / finishes)
            most += rates[k] * high
            least += rates[k] * low
            non_negative &= low >= 0.0

        stable = most * (1.0 + error) < supply - error * size
        unstable = non_negative & (least * (1.0 - error) > supply + error * size)
        put(verdicts, n, where(stable, _STABLE, where(unstable, _UNSTABLE, _UNDECIDED)))
