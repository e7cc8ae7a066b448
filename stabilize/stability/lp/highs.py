"""Solving many margin programs by HiGHS.

Starting the solver costs more than one of these programs does. So they are solved together, as the diagonal
blocks of one larger program: a *bundle*. Where many programs turn out to have one optimal basis, `bases`
tries it on the rest first.
"""

from collections import Counter
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stabilize.errors import warn
from stabilize.numerics.dense import Array
from stabilize.stability.lp.bases import reuse
from stabilize.stability.lp.margin import StandardForm, UnexpectedForm, dense_form, standard_form

# A larger bundle takes longer per pivot, and a smaller one pays the solver's set-up too often.
_BUNDLE_ROWS = 400
# HiGHS first solves so many programs, spread over the rest, and so many times more in each further round.
_FIRST_SAMPLE, _SAMPLE_GROWTH = 6, 2
# Trying a basis costs about this share of a solve, so one that is rarer in the sample is not tried.
_RAREST_BASIS = 0.02
# Fewer programs take HiGHS less time than loading the compiled check would.
_FEWEST_FOR_REUSE = 100
_LARGEST_ENTRY = 1e15  # that HiGHS takes. A program past it, or with a NaN, has no solution here.
# A program with more coefficients is compiled for its own pattern of zeros, and not kept.
_MOST_KEPT = 2**16
# The blocks come scaled and take a few pivots each, so the plainest dual simplex is the quickest.
_OPTIONS = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 0}
# The least values that HiGHS allows. A stiff model's margin is far below the usual ones.
_FINEST = {
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}
# Scaling finds many more of those margins, but how one block is scaled depends on the rest of its bundle.
_ALONE = {"simplex_scale_strategy": 2}


class Solutions(NamedTuple):
    """NaN for a program that the solver failed on."""

    optimum: Array  # (n,)
    point: Array  # (n, columns)
    duals: Array  # (n, rows)


def maximise_margin(M: Array, weights: int, alone: bool = False) -> Solutions:
    """The margin program (see `margin`) of each M[n], whose first ``weights`` columns are M_w.

    With ``alone`` no two programs share a bundle, so not even round-off depends on the others.
    """
    count, rows, columns = M.shape
    z, point = np.full((count, rows + 1), np.nan), np.full((count, columns), np.nan)
    left = np.flatnonzero(np.einsum("nij,nij->n", M, M) < _LARGEST_ENTRY**2)
    if not (len(left) and solver_loads()):
        return Solutions(z[:, -1], point, z[:, :-1])
    if rows * columns > _MOST_KEPT:
        for n in left:
            pattern = M[n] != 0
            pattern[0] = True
            z[[n]], point[[n]], _ = _Bundles(standard_form(pattern, weights), 1, alone).solve(M[[n]])
        return Solutions(z[:, -1], point, z[:, :-1])

    per_bundle = 1 if alone else int(np.clip(_BUNDLE_ROWS // rows, 1, len(left)))
    highs = _Bundles(dense_form(rows, columns, weights), per_bundle, alone)
    size = len(left) if alone or len(left) < _FEWEST_FOR_REUSE else _FIRST_SAMPLE
    while len(left):
        spread = slice(None, None, max(len(left) // size, 1))
        sample, left = left[spread], np.delete(left, spread)
        z[sample], point[sample], bases = highs.solve(M[sample], with_bases=len(left) > 0)
        if len(left) and len(common := _common(bases)):
            left = reuse(common, M, weights, left, z, point)
        size *= _SAMPLE_GROWTH
    return Solutions(z[:, -1], point, z[:, :-1])


def _common(bases: Array) -> Array:
    """The bases that are worth trying, the commonest first."""
    counts = Counter(basis.tobytes() for basis in bases).most_common()
    least = max(2, _RAREST_BASIS * len(bases))
    return np.array([np.frombuffer(basis, bool) for basis, count in counts if count >= least])


class _Bundles:
    """A HiGHS solver, set up for bundles of up to so many programs of one form."""

    def __init__(self, form: StandardForm, per_bundle: int, alone: bool) -> None:
        import highspy

        self.form, self.per_bundle = form, per_bundle
        self.solver: Any = highspy.Highs()
        options: dict[str, Any] = {"output_flag": False, **_OPTIONS, **_FINEST, **(_ALONE if alone else {})}
        for name, value in options.items():
            self.solver.setOptionValue(name, value)
        self.cost, self.floor, self.lower, self.upper = (np.tile(part, per_bundle) for part in form[:4])
        blocks = np.arange(per_bundle)[:, None]
        self.starts = (form.starts + blocks * len(form.indices)).astype(np.int32).ravel()
        self.indices = (form.indices + blocks * len(form.cost)).astype(np.int32).ravel()

    def solve(self, M: Array, with_bases: bool = False) -> tuple[Array, Array, Array]:
        """For each M[n]: the dual's z, the margin program's point, and the basis, for `reuse`."""
        form, count, entries = self.form, len(M), self.form.entries(M)
        z, prices = np.full((count, len(form.cost)), np.nan), np.full((count, len(form.lower)), np.nan)
        basic_z, basic_slacks = np.zeros(z.shape, bool), np.zeros(prices.shape, bool)
        pending = [(start, min(start + self.per_bundle, count)) for start in range(0, count, self.per_bundle)]
        while pending:
            start, stop = pending.pop()
            if self._finds_optimum(entries[start:stop]):
                solution = self.solver.getSolution()
                z[start:stop].ravel()[:] = solution.col_value
                prices[start:stop].ravel()[:] = solution.row_dual
                if with_bases:
                    _, basic = self.solver.getBasicVariables()  # a column j as j, and a row i as -1 - i
                    basic_z[start:stop].ravel()[basic[basic >= 0]] = True
                    basic_slacks[start:stop].ravel()[-1 - basic[basic < 0]] = True
            elif stop - start > 1:  # halve the bundle, to find the model that spoilt it
                middle = (start + stop) // 2
                pending += [(start, middle), (middle, stop)]
        point = prices[:, form.price_rows] * form.price_signs + 0.0  # which turns -0.0 into 0.0
        # A row of M is tight if its y is basic. A column is in use unless its constraint's slack is basic.
        return z, point, np.hstack([basic_z[:, :-1], ~basic_slacks[:, form.price_rows]])

    def _finds_optimum(self, entries: Array) -> bool:
        """``entries`` has those of A for each program of one bundle."""
        from highspy import HighsModelStatus, HighsStatus

        solver, none = self.solver, np.zeros(0, np.int32)
        columns, rows = len(entries) * len(self.form.cost), len(entries) * len(self.form.lower)
        solver.clearModel()
        solver.addCols(columns, self.cost, self.floor, np.full(columns, np.inf), 0, none, none, np.zeros(0))
        matrix = entries.size, self.starts, self.indices, entries.ravel()
        if solver.addRows(rows, self.lower, self.upper, *matrix) == HighsStatus.kError:
            return False
        solver.run()
        return bool(solver.getModelStatus() == HighsModelStatus.kOptimal)


def solve(problem: Any, **options: Any) -> bool:
    """Whether HiGHS found an optimum of this cvxpy problem."""
    import cvxpy as cp

    try:
        problem.solve(solver=cp.HIGHS, **(_OPTIONS | options))
    except (cp.SolverError, ValueError):
        return False
    return bool(problem.status == cp.OPTIMAL)


@cache
def solver_loads() -> bool:
    """Whether HiGHS can be imported, and cvxpy compiles as assumed. If not, a warning says why, once."""
    try:
        import highspy  # noqa: F401 (first, since cvxpy would log its failure)

        standard_form(np.ones((2, 2), bool), weights=1)
    except (ImportError, OSError, UnexpectedForm) as error:
        warn(
            f"the solver cannot be loaded ({error}), so no linear program is solved: the method lp says "
            "undecided, and the others use PFE. Run `pip install --upgrade highspy cvxpy`; "
            "highspy before 1.16 can clash with ortools, which brings its own copy of HiGHS"
        )
        return False
    return True
