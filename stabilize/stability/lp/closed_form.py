"""For LCFS repeat in continuous time: a feasible point of LP-SQ or LP-USQ that needs no solver.

Take any vector h and δ_k = max_i (C_k h)_i/(F_k e)_i. If Σ λ_k δ_k < θh, the Poisson equation of the arrival
phase gives a v that makes (δ, v) strictly feasible for LP-SQ. With min for max and the inequality reversed,
the same holds for LP-USQ. The h tried is that of `effective_load.pseudo_load`.
"""

import numpy as np

from stabilize.chains.repeat import Attempts
from stabilize.numerics.dense import EPS, Array, row_sums
from stabilize.numerics.jit import Kernel
from stabilize.stability.findings import Verdict

_STABLE, _UNSTABLE = int(Verdict.STABLE), int(Verdict.UNSTABLE)


def closed_form_verdicts(attempts: Attempts, h: Array) -> Array:
    """(n,): what the point proves. Nothing in discrete time, where some heads may never be reached."""
    arrivals, (count, classes, m, _) = attempts.arrivals, attempts.F.shape
    verdicts = np.zeros(count, np.int8)
    if not attempts.discrete:
        error = 2 * attempts.error + EPS * (8 * m + classes + len(arrivals.batches) + 8)
        given = row_sums(attempts.F), attempts.C, arrivals.theta, arrivals.rates, error
        _check_point(4 * attempts.C.size, given, h, verdicts)
    return verdicts


@Kernel
def _check_point(given: tuple[Array, ...], h: Array, verdicts: Array) -> None:
    ends, C, theta, rates, errors = given
    count, classes, m, _ = C.shape
    for n in range(count):
        # The supply θh, and the size that bounds its rounding.
        error, supply, size = errors[n], 0.0, 0.0
        for i in range(m):
            supply += theta[n, i] * h[n, i]
            size += theta[n, i] * abs(h[n, i])

        # The demand Σ λ_k δ_k: at most `most` with LP-SQ's δ, and at least `least` with LP-USQ's.
        most, least, non_negative = 0.0, 0.0, True
        for k in range(classes):
            high, low = 0.0, np.inf
            for i in range(m):
                total, bound = 0.0, 0.0
                for j in range(m):
                    total += C[n, k, i, j] * h[n, j]
                    bound += C[n, k, i, j] * abs(h[n, j])
                high = max(high, (total + error * bound) / ends[n, k, i])
                low = min(low, (total - error * bound) / ends[n, k, i])
            most += rates[n, k] * high
            least += rates[n, k] * low
            non_negative = non_negative and low >= 0.0

        if most * (1.0 + error) < supply - error * size:
            verdicts[n] = _STABLE
        elif non_negative and least * (1.0 - error) > supply + error * size:
            verdicts[n] = _UNSTABLE
