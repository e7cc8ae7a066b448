"""The first-passage test (He and Li, Section 4.2): is the minimal solution G stochastic?

A computed G cannot show that by itself, so it is raised to a U with Φ(U) ≤ U, which bounds the true
G from above. A row of U that sums to less than 1 then proves transience, and a w > 0 with P(U)w < w
proves positive recurrence (compare Winkler and Katoen, arXiv:2304.09997).
"""

import numpy as np

from stabilize.chains.chain import Chain
from stabilize.chains.newton import Linearisation, NotConverged, minimal_solution, solve_dense
from stabilize.numerics.dense import EPS
from stabilize.stability.findings import Verdict


def first_passage(chain: Chain) -> Verdict:
    """For one chain. Undecided within about 1e-6 of the boundary, where G has too few digits."""
    A, rules = chain.A[0], chain.rules
    slack = 1 + chain.error[0] + EPS * (len(rules) + chain.order * (1 + max(len(r.word) for r in rules)))
    try:
        with np.errstate(all="ignore"):
            at = minimal_solution(rules, A, chain.support[0])
            direction = at.solve(chain.support[0].astype(float)) * chain.support[0]
            for t in (slack - 1) * np.array([4, 100]):
                U = at.X * chain.support[0] + t * direction
                above = Linearisation(rules, A, U)
                if (U >= 0).all() and (above.value * slack <= U).all():
                    if (U.sum(axis=2) * slack < 1).any():
                        return Verdict.UNSTABLE
                    w = solve_dense(np.eye(chain.order) - above.P, np.ones(chain.order))
                    if (w > 0).all() and (above.P @ w * slack < w).all():
                        return Verdict.STABLE
    except NotConverged:
        pass
    return Verdict.UNDECIDED
