"""Solving many margin programs by HiGHS.

Starting the solver costs more than one of these programs does. So they are solved together, as the diagonal
blocks of one larger program: a *stack*.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stabilize.errors import warn
from stabilize.numerics.dense import Array
from stabilize.stability.lp.margin import StandardForm, UnexpectedForm, dense_form, standard_form

# A larger stack takes longer per pivot, and a smaller one pays the solver's set-up too often.
_STACK_ROWS = 400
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
# Scaling finds many more of those margins, but how one block is scaled depends on the rest of its stack.
_ALONE = {"simplex_scale_strategy": 2}


class Solutions(NamedTuple):
    """NaN for a program that the solver failed on."""

    optimum: Array  # (n,)
    point: Array  # (n, columns)
    duals: Array  # (n, rows)


def maximise_margin(M: Array, weights: int, alone: bool = False) -> Solutions:
    """The margin program (see `margin`) of each M[n], whose first ``weights`` columns are W.

    With ``alone`` no two programs share a stack, so not even round-off depends on the others.
    """
    count, rows, columns = M.shape
    z, point = np.full((count, rows + 1), np.nan), np.full((count, columns), np.nan)
    usable = np.flatnonzero(np.isfinite(M).all(axis=(1, 2)))
    if len(usable) and solver_loads():
        if rows * columns <= _MOST_KEPT:
            z[usable], point[usable] = _in_stacks(dense_form(rows, columns, weights), M[usable], alone)
        else:
            for n in usable:
                pattern = M[n] != 0
                pattern[0] = True
                z[[n]], point[[n]] = _in_stacks(standard_form(pattern, weights), M[[n]], alone)
    return Solutions(z[:, -1], point, z[:, :-1])


def _in_stacks(form: StandardForm, M: Array, alone: bool) -> tuple[Array, Array]:
    """For each M[n], the dual's z and the margin program's point."""
    count, rows, _ = M.shape
    size = 1 if alone else int(np.clip(_STACK_ROWS // rows, 1, count))
    entries, solve_stack = form.entries(M), _stack_solver(form, size, _ALONE if alone else {})
    z, prices = np.full((count, len(form.cost)), np.nan), np.full((count, len(form.lower)), np.nan)
    pending = [(start, min(start + size, count)) for start in range(0, count, size)]
    while pending:
        start, stop = pending.pop()
        if (solution := solve_stack(entries[start:stop])) is not None:
            z[start:stop].ravel()[:] = solution.col_value
            prices[start:stop].ravel()[:] = solution.row_dual
        elif stop - start > 1:  # halve the stack, to find the model that spoilt it
            middle = (start + stop) // 2
            pending += [(start, middle), (middle, stop)]
    return z, prices[:, form.price_rows] * form.price_signs + 0.0  # which turns -0.0 into 0.0


def _stack_solver(form: StandardForm, most: int, options: dict[str, Any]) -> Callable[[Array], Any]:
    """From the entries of A in up to ``most`` programs to HiGHS's solution of them all, or None."""
    import highspy

    solver, none = highspy.Highs(), np.zeros(0, np.int32)
    options = {"output_flag": False, **_OPTIONS, **_FINEST, **options}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    cost, floor, lower, upper = (np.tile(part, most) for part in form[:4])
    ceiling, blocks = np.full(len(cost), np.inf), np.arange(most)[:, None]
    starts = (form.starts + blocks * len(form.indices)).astype(np.int32).ravel()
    indices = (form.indices + blocks * len(form.cost)).astype(np.int32).ravel()

    def solve_stack(entries: Array) -> Any:
        columns, rows = len(entries) * len(form.cost), len(entries) * len(form.lower)
        solver.clearModel()
        solver.addCols(columns, cost, floor, ceiling, 0, none, none, ceiling[:0])
        status = solver.addRows(rows, lower, upper, entries.size, starts, indices, entries.ravel())
        if status == highspy.HighsStatus.kError:
            return None
        solver.run()
        return solver.getSolution() if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal else None

    return solve_stack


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
