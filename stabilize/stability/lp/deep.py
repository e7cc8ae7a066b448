"""LP-SQ and LP-USQ at depth d.

The test function is a weight δ ≥ 0 for each *window* of d + 1 neighbouring symbols in the stack, plus
v(the top d symbols, the phase). A step changes it by an amount that depends only on the top window and
the phase, so those pairs are the rows. A window is numbered in base K, with its top as the last digit.

Every window has its rows, whether or not it can occur. That is what makes LP-USQ sound: it shows that
some head may never be popped, and in a pruned chain such a head is one that is reached.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stabilize.chains.chain import Chain
from stabilize.errors import ModelError
from stabilize.numerics.dense import EPS, Array
from stabilize.stability.findings import Verdict
from stabilize.stability.lp.drift import drift
from stabilize.stability.lp.highs import solve, solver_loads
from stabilize.stability.lp.solve import Solution, solve_programs

MOST_ROWS = 5_000
MOST_TERMS = 5_000_000
_SOLVER_ACCURACY = 1e-7
# These programs are so degenerate that the simplex method takes many times longer.
_INTERIOR_POINT = {"solver": "ipm", "run_crossover": "choose"}


class _Step(NamedTuple):
    """One model's step, as sparse matrices with a row for each window and phase."""

    gains: Any  # the mean number of each window that appears
    losses: Any  # the chance that the top window goes
    moves: Any  # the chance of each other entry of v
    here: Array  # each row's own entry of v


def solve_deep(chain: Chain, signs: Array, depth: int) -> Solution:
    """LP-SQ for the models whose sign is 1, and LP-USQ for those whose sign is -1.

    The weights sum to K^d, so that a solution at one depth is one at the next, with the same margin.
    `delta` has shape (n, K^(d+1)), and `v` has shape (n, K^d, m).
    """
    symbols, m = len(chain.symbols), chain.phases
    terms = _check_size(chain, depth)
    contexts = symbols**depth
    # The paper's program is scaled for stiff models, so its answer stands unless it is bettered.
    optimum, verdicts, delta, v = solve_programs(drift(chain), signs)
    delta, v = np.tile(delta, contexts), np.repeat(v[:, None], contexts, axis=1)
    for n in range(len(chain)) if contexts > 1 and solver_loads() else ():
        step = _step(chain, chain.A[n], contexts)
        value, weights, values = _maximise(step, signs[n], contexts)
        margin = _margin(step, signs[n], weights, values, chain.error[n] + EPS * (terms + 4))
        if margin > (optimum[n] if verdicts[n] else 0):
            optimum[n], delta[n], v[n] = margin, weights, values.reshape(contexts, m)
            verdicts[n] = Verdict.STABLE if signs[n] > 0 else Verdict.UNSTABLE
        elif not verdicts[n]:
            optimum[n] = 0 if value <= _SOLVER_ACCURACY else np.nan
        elif np.isnan(value):  # the verdict stands, but its margin is not this program's optimum
            optimum[n] = np.nan
    return Solution(optimum, verdicts, delta, v)


def _check_size(chain: Chain, depth: int) -> int:
    """Returns the most terms that any row has."""
    symbols, m = len(chain.symbols), chain.phases
    tops, _, starts, _ = chain.table()
    terms = np.bincount(tops, np.diff(starts) + m + 1)
    if symbols > 1:
        room = min(MOST_ROWS // (symbols * m), MOST_TERMS // (int(terms.sum()) * m))
        deepest = math.floor(math.log(max(room, 1) + 0.5, symbols))
        if depth > deepest:
            raise ModelError(
                f"at depth {depth} the linear program is too large (the limits are {MOST_ROWS:,} "
                f"constraints and {MOST_TERMS:,} terms); for this model use depth {deepest} at most"
            )
    return int(terms.max()) + m


def _step(chain: Chain, blocks: Array, contexts: int) -> _Step:
    from scipy.sparse import coo_array

    symbols, m = len(chain.symbols), chain.phases
    phase, windows = np.arange(m), contexts * symbols
    here = (np.arange(windows)[:, None] % contexts * m + phase).ravel()
    gains, losses, moves = [], [], []
    for (top, word, _), A in zip(chain.rules, blocks, strict=True):
        below = np.arange(contexts)[:, None]
        rows, chance = (below * symbols + top) * m + phase, A.sum(axis=1)
        stays = word[:1] == (top,)
        losses.append((chance * (not stays), rows, rows // m))
        for position, symbol in enumerate(word):
            gains.append((chance * (position > 0 or not stays), rows, below * symbols + symbol))
            below = (below * symbols + symbol) % contexts
        rows, targets = rows[:, :, None], (below * m + phase)[:, None, :]
        moves.append((A * (targets != here[rows]), rows, targets))

    def gathered(pieces: list[Any], columns: int) -> Any:
        flat = [[array.ravel() for array in np.broadcast_arrays(*piece)] for piece in [(0.0, 0, 0), *pieces]]
        data, row, column = map(np.concatenate, zip(*flat, strict=True))
        return coo_array((data[data > 0], (row[data > 0], column[data > 0])), (windows * m, columns)).tocsr()

    return _Step(gathered(gains, windows), gathered(losses, windows), gathered(moves, contexts * m), here)


def _maximise(step: _Step, sign: float, contexts: int) -> tuple[float, Array, Array]:
    """The solver's optimum, δ and v; all NaN if it fails."""
    import cvxpy as cp
    from scipy.sparse import coo_array

    rows, windows = step.gains.shape
    leaving = coo_array((step.moves.sum(axis=1), (np.arange(rows), step.here)), step.moves.shape)
    phases = (step.moves - leaving).tocsc()[:, :-1]  # v matters only up to a constant
    delta, v, margin = cp.Variable(windows, nonneg=True), cp.Variable(phases.shape[1]), cp.Variable()
    drifts = sign * (step.gains - step.losses) @ delta + phases @ v
    problem = cp.Problem(cp.Maximize(margin), [drifts + margin <= 0, cp.sum(delta) == contexts])
    if not (np.isfinite(phases.data).all() and solve(problem, highs_options=dict(_INTERIOR_POINT))):
        return np.nan, np.full(windows, np.nan), np.full(step.moves.shape[1], np.nan)
    return float(margin.value), np.maximum(delta.value, 0), np.append(v.value, 0)


def _margin(step: _Step, sign: float, delta: Array, v: Array, error: float) -> float:
    """The ε that (δ, v) achieves, if every row's drift is negative by more than its error, or else 0."""
    gain, loss, moves = step.gains @ delta, step.losses @ delta, step.moves.tocoo()
    terms = moves.data * (v[moves.col] - v[step.here[moves.row]])
    change = sign * (gain - loss) + np.bincount(moves.row, terms, len(gain))
    size = gain + loss + np.bincount(moves.row, abs(terms), len(gain))
    return float(-change.max()) if (-change > error * size).all() else 0.0
