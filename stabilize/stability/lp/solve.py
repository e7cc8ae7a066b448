"""From the programs in `statement` to checked verdicts, for many models at once.

LP-SQ and LP-USQ reach the solver in three steps, none of which changes a positive optimum.

1. Σδ ≤ 1 becomes Σδ = 1, and ε may be negative. The origin, where every row is tight, is then no longer
   a vertex. The paper's optimum is the greater of this one and 0.
2. The variable v is changed. Only its differences matter, so its last entry is pinned at 0. The other
   columns of V are factored as QR, and Rv takes the place of v. Phases that switch slowly need an enormous
   v against tiny coefficients, which the solver would drop; in the basis Q both are of ordinary size.
3. What is left is the margin program of [±d | Q]. `margin` takes its dual, and `highs` solves that.

The solver only proposes a point. A verdict rests on that point's being put back into the paper's own
inequalities, with a bound on rounding: `Drift.margin`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel
from stabilize.stability.findings import Verdict
from stabilize.stability.lp.drift import Drift
from stabilize.stability.lp.highs import maximise_margin

_SOLVER_ACCURACY = 1e-7
_DEPENDENT = 1e-28  # the share of a column's squared length that only rounding leaves


class Solution(NamedTuple):
    optimum: Array  # (n,), NaN if the solver failed
    verdicts: Array  # (n,)
    delta: Array  # (n, K)
    v: Array  # (n, m), with the last entry 0


def solve_programs(drift: Drift, signs: Array, alone: bool = False) -> Solution:
    """LP-SQ for the models whose sign is 1, and LP-USQ for those whose sign is -1."""
    count, rows, symbols = drift.gains.shape
    m = drift.moves.shape[2]

    # Steps 1 and 2: M = [±d | Q].
    M, R = np.empty((count, rows, symbols + m - 1)), np.zeros((count, m, m))
    M[:, :, :symbols] = signs[:, None, None] * drift.net()
    _orthonormal_phases(count * rows * m * m, drift.moves, symbols, M, R)

    # Step 3, and back from Rv to v.
    proposed = maximise_margin(M, symbols, alone)
    delta, Rv, v = (
        np.maximum(proposed.point[:, :symbols], 0),
        proposed.point[:, symbols:],
        np.zeros((count, m)),
    )
    for j in reversed(range(m - 1)):
        v[:, j] = (Rv[:, j] - (R[:, j] * v).sum(axis=1)) / R[:, j, j]

    # The check. If the point fails it, the optimum is NaN, or 0 where it was within the solver's noise.
    margin, proved = drift.margin(signs, delta, v)
    optimum = np.select([proved, proposed.optimum <= _SOLVER_ACCURACY], [margin, 0], np.nan)
    verdicts = np.where(proved, np.where(signs > 0, Verdict.STABLE, Verdict.UNSTABLE), Verdict.UNDECIDED)
    solution = Solution(optimum, verdicts, delta, v)

    # Round-off depends on which programs were solved together. So that no verdict does, a program whose
    # optimum is near 0, or was not confirmed, is solved again alone.
    confirmed = abs(margin - proposed.optimum) <= _SOLVER_ACCURACY
    delicate = np.flatnonzero(~confirmed | (abs(proposed.optimum) <= 10 * _SOLVER_ACCURACY))
    if len(delicate) and not alone:
        by_itself = solve_programs(drift.take(delicate), signs[delicate], alone=True)
        for whole, part in zip(solution, by_itself, strict=True):
            whole[delicate] = part
    return solution


def solve_eta(drift: Drift, pace: Array) -> Solution:
    """The η program, in the model's own time. With ε = -x it is the margin program of He's matrix Λ - M."""
    count, symbols, _ = drift.gains.shape
    Lambda_minus_M = drift.net() * pace
    scale = abs(Lambda_minus_M).max(axis=(1, 2))
    scale[scale == 0] = 1
    proposed = maximise_margin(Lambda_minus_M / scale[:, None, None], symbols)

    # The minimiser b proves η < 0. A y ≥ 0 with y(Λ - M) > 0, which the dual gives, proves η > 0.
    b, no_v = np.maximum(proposed.point, 0), np.zeros((count, 1))
    y = np.maximum(proposed.duals, 0) * pace[:, :, 0]
    _, stable = drift.margin(np.ones(count), b, no_v)
    _, unstable = replace(drift, gains=drift.gains.mT).margin(-np.ones(count), y, no_v)
    verdicts = np.select([stable, unstable], [Verdict.STABLE, Verdict.UNSTABLE], Verdict.UNDECIDED)
    return Solution(0.0 - proposed.optimum * scale, verdicts, b, no_v)


@Kernel
def _orthonormal_phases(moves: Array, first: int, M: Array, R: Array) -> None:
    """Gram-Schmidt on all but the last column of V. Q goes into M from the column ``first`` on."""
    count, rows, m = moves.shape
    for n in range(count):
        for j in range(m - 1):
            # Column j of V.
            column, before = first + j, 0.0
            for row in range(rows):
                entry = moves[n, row, j]
                if row % m == j:
                    for other in range(m):
                        entry -= moves[n, row, other]
                M[n, row, column] = entry
                before += entry * entry
            # Take out its parts along the earlier columns.
            for i in range(j):
                for row in range(rows):
                    R[n, i, j] += M[n, row, first + i] * M[n, row, column]
                for row in range(rows):
                    M[n, row, column] -= R[n, i, j] * M[n, row, first + i]
            # Normalise what is left. If that is only rounding, the column becomes 0.
            after = 0.0
            for row in range(rows):
                after += M[n, row, column] * M[n, row, column]
            independent = after > _DEPENDENT * before
            R[n, j, j] = np.sqrt(after) if independent else np.inf
            for row in range(rows):
                M[n, row, column] /= R[n, j, j]
            if not independent:
                R[n, j, j] = 1.0
