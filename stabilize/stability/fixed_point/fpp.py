"""The first-passage test (He and Li, Section 4.2): is the minimal solution G stochastic?

A computed G cannot show that by itself, so it is raised to a U with Φ(U) ≤ U, which bounds the true
G from above. A row of U that sums to less than 1 then proves transience, and a w > 0 with P(U)w < w
proves positive recurrence (compare Winkler and Katoen, arXiv:2304.09997).
"""

from contextlib import suppress

import numpy as np

from stabilize.chains.chain import Chain
from stabilize.chains.newton import Linearisation, NotConverged, minimal_solution, solve_dense
from stabilize.numerics.dense import EPS
from stabilize.stability.findings import Verdict

_RAISES = (4, 100)  # how far above G the bound U is sought, in multiples of the rounding error


def first_passage(chain: Chain) -> Verdict:
    """For one chain. Undecided within about 1e-6 of the boundary, where G has too few digits."""
    with suppress(NotConverged), np.errstate(all="ignore"):
        return _by_upper_bound(chain)
    return Verdict.UNDECIDED


def _by_upper_bound(chain: Chain) -> Verdict:
    A, rules, support = chain.A[0], chain.rules, chain.support[0]
    longest_word = max(len(rule.word) for rule in rules)
    # The factor by which the blocks' error and rounding may have shrunk an entry of Φ or of Pw.
    slack = 1 + chain.error[0] + EPS * (len(rules) + chain.order * (1 + longest_word))

    # Along this direction, X - Φ(X) rises equally in every entry.
    at_G = minimal_solution(rules, A, support)
    direction = at_G.solve(support.astype(float)) * support

    for multiple in _RAISES:
        U = at_G.X * support + (slack - 1) * multiple * direction
        at_U = Linearisation(rules, A, U)
        bounds_G = (U >= 0).all() and (at_U.value * slack <= U).all()
        if not bounds_G:
            continue
        if (U.sum(axis=2) * slack < 1).any():
            return Verdict.UNSTABLE
        w = solve_dense(np.eye(chain.order) - at_U.P, np.ones(chain.order))
        if (w > 0).all() and (at_U.P @ w * slack < w).all():
            return Verdict.STABLE
    return Verdict.UNDECIDED
