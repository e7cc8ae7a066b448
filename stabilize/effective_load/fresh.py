"""The fixed point of LCFS repeat in continuous time as one m × m matrix, and its effective load.

U[i, j] is the rate at which a job is interrupted in phase i and gets the server back in phase j. With
X_k = (I - C_k U)⁻¹F_k it solves U = Σ_J D_J X^(J). A job spends N_k = (I - C_k U)⁻¹C_k on the server, and
R = Σ B_k N_k, where B_k holds the rates of arrivals of class k by the phase in which they are first served.

Since N_k Q = X_k - I for the generator Q = D0 + U, the equation is also

    (I - R)Q = D0 + Σ_J D_J.

So θ(I - R) is a multiple of Q's stationary law, and sp(R) - 1 and sp(P) - 1 have the sign of θRe - 1.
Slow switching pins both radii near 1, but not θRe, the *effective load*. The second form also shields the
slow modes, on which Q is small, from errors in R. So floats serve for all but the product RQ.

`interruptions` solves the same equation for any restart rule. This solver stands beside it because it is
3.6 to 23 times as quick on the papers' rule.
"""

import math

import numpy as np

from stabilize.chains.repeat import Attempts
from stabilize.effective_load.fresh_terms import Equation, Terms
from stabilize.numerics.dense import EPS, Array, diagonal, row_sums
from stabilize.numerics.jit import Kernel
from stabilize.numerics.markov import balanced, stationary
from stabilize.numerics.stein import solve_stein

_STEPS = 40
_STALLS = 8  # so many steps that are no shorter than an earlier one show that only rounding drives them
_ENTRIES = 2**18  # in the terms of the models that are worked on together
# A step's *size* is its largest change as a share of a row of U, and its *stretch* as a share of an entry.
_LONGEST_STEP = 0.5  # the greatest size that is taken
_SETTLED, _SETTLED_STRETCH = 1e-11, 1e-6  # the size and stretch of a last step
_ROUGH, _ROUGH_STRETCH = 0.1, 0.5  # the same for a load that only steers a search
_OVERSHOOT = 0.1  # how far below 0 an entry may be sent, as a share of the step's size
_DEEPEST_FALL = 1e-3  # the least share of an entry that a step leaves
# The continuations to try, each more cautious: a first pull, and the factor on it in each step.
_PATHS = ((10.0, 0.1), (100.0, 0.5), (1000.0, 0.8))
# A first-order bound is used only while the terms that it leaves out are this much smaller.
_LINEAR = 1e-2


class FreshInterruptions:
    """Newton's method on U for a stack of queues, in which every phase must recur."""

    def __init__(self, attempts: Attempts, U: Array | None = None) -> None:
        """``U``, shape (n, m, m), is a start whose rows may have any scale."""
        arrivals, m = attempts.arrivals, attempts.arrivals.phases
        self.attempts = attempts
        self._leak = np.require(attempts.leak, requirements=["C", "W"])
        # A cold start first substitutes U into the equation, about as often as costs one of Newton's steps.
        self._sweeps = min(2 + m * m // 4, 40) if U is None else 0
        U = np.broadcast_to(arrivals.theta[:, None], attempts.F[:, 0].shape) if U is None else U
        self.U = U * (attempts.leak / np.maximum(row_sums(U), 1e-300))[:, :, None]
        self._equation = Equation(attempts)

    def settle(self, rough: bool = False) -> Array:
        """(n,): the effective loads, or NaN where U was not found. ``rough`` ones only steer a search.

        Newton's method can be drawn to a solution that is not positive, as if an overloaded phase kept up.
        It then starts again with U pulled towards even rows, and follows that solution as the pull weakens.
        """
        loads = np.full(len(self.U), np.nan)
        for rows in self._parts():
            self._newton(rows, loads, rough, 0.0, 0.0)
            for pull, weakening in _PATHS:
                if len(rows := rows[np.isnan(loads[rows])]):
                    self.U[rows] = self._leak[rows, :, None] / self.U.shape[1]
                    self._newton(rows, loads, rough, pull, weakening)
        self._sweeps = 0
        return loads

    def _newton(self, rows: Array, loads: Array, rough: bool, pull: float, weakening: float) -> None:
        """Solve Σ_J D_J X^(J) - U = pull·(U - its start), as ``weakening`` takes the pull to 0."""
        m = self.U.shape[1]
        pulls = np.full(len(rows), pull)
        shortest, stalls = np.full(len(rows), np.inf), np.zeros(len(rows), int)
        steps_to_no_pull = int(np.log(EPS / pull) / np.log(weakening)) if pull else 0
        for step in range(_STEPS + steps_to_no_pull):
            sweeps = self._sweeps if step == 0 and not pull else 0
            at = self._equation.terms(self.U, rows, sweeps)
            if pull:
                to_start = self._leak[rows, :, None] / m - self.U[rows, :, :-1]
                at.residual[:, 0] += pulls[:, None, None] * to_start
            H = solve_stein(1 + pulls, at.L, at.M, at.residual)
            sizes, stretches = np.empty((2, len(rows)))
            _advance(12 * H.size, rows, H, at, self._leak, self.U, sizes, stretches)

            is_short = sizes <= _last_size(at.load, rough)
            done = (pulls == 0) & is_short & (stretches <= (_ROUGH_STRETCH if rough else _SETTLED_STRETCH))
            loads[rows[done]] = at.load[done]
            stalls += ~is_short & (sizes >= shortest)
            shortest = np.where(pulls == 0, np.minimum(shortest, sizes), np.inf)
            if pull:
                pulls = _weakened(pulls, stretches, weakening)

            going = ~done & np.isfinite(sizes) & (stalls < _STALLS)
            rows, pulls, shortest, stalls = (each[going] for each in (rows, pulls, shortest, stalls))
            if not len(rows):
                break

    def bounded(self) -> tuple[Array, Array, Array]:
        """At the present U: the loads, bounds on their errors, and X. A bound is NaN if none can be given."""
        loads, bounds, X = np.empty(len(self.U)), np.empty(len(self.U)), np.empty(self.attempts.F.shape)
        for rows in self._parts():
            at = self._equation.terms(self.U, rows, 0)
            with np.errstate(all="ignore"):
                bounds[rows] = self._bound(rows, at)
            loads[rows], X[rows] = at.load, at.X
        return loads, bounds, X

    def _bound(self, rows: Array, at: Terms) -> Array:
        """To first order, a change E in the residual moves the load by ⟨Λ, E⟩, where Λ is the adjoint."""
        arrivals, U, ones = self.attempts.arrivals, self.U[rows], np.ones(len(rows))
        m, longest_batch = arrivals.phases, max(map(len, arrivals.batches))
        # The response to an irregular right side as large as U estimates the norm of the inverse.
        probe = U[:, None, :, :-1] * np.cos(np.arange(m * (m - 1)) ** 2).reshape(m, m - 1)
        H = solve_stein(ones, at.L, at.M, np.concatenate([at.residual, probe], axis=1))
        adjoint = np.zeros(U.shape)
        adjoint[:, :, :-1] = solve_stein(ones, at.L.mT, at.M.mT, at.gradient)[:, 0]

        # The load errs by the rounding of R, by that of D, and by the step that U has yet to take.
        # Each entry of the inverse of an M-matrix is a ratio of polynomials of degrees m - 1 and m in its
        # leaks and off-diagonal entries, and a term of R has such an inverse for each customer of a batch.
        in_R = 2 * m * longest_batch * (self.attempts.error[rows] + EPS * (m + 4)) + EPS * at.L.shape[1]
        Q, R = balanced(arrivals.D0[rows] + U), at.L.sum(axis=1)
        by_R = in_R * (at.load + np.einsum("nij,nij->n", abs(adjoint @ Q.mT), R))
        per_rate = abs(adjoint - diagonal(adjoint)[:, :, None])  # as a rate grows, its row's diagonal falls
        by_D = EPS * (len(arrivals.batches) + m) * np.einsum("nij,nbij->n", per_rate, arrivals.D[rows])
        by_U = np.einsum("nij,nij->n", abs(at.gradient[:, 0]), abs(H[:, 0]))

        # Entries too small to be checked one by one can hide a solution that is not positive. It would
        # break θ(I - R) = (1 - θRe)π, where π is Q's stationary law.
        theta, idle = arrivals.theta[rows], (1 - at.load)[:, None] * stationary(Q)
        busy = np.einsum("ni,nij->nj", theta, R)
        positive = (abs(theta - busy - idle) <= _LINEAR * abs(idle) + in_R[:, None] * busy).all(axis=1)
        return np.where(positive & self._is_near(rows, at, H), 2 * (by_R + by_D + by_U), np.nan)

    def _is_near(self, rows: Array, at: Terms, H: Array) -> Array:
        """Whether the first order will do. H is Newton's next step, and the response to a probe."""
        leak = np.where(self._leak[rows] > 0, self._leak[rows], np.inf)[:, :, None]
        step = abs(np.concatenate([H[:, 0], row_sums(H[:, 0])[:, :, None]], axis=2))
        # Each entry must move by little of itself, or else by so little that N, which moves by N·dU·N, stays.
        slight = np.minimum(at.noise, _LINEAR / leak.shape[1] / at.longest[:, None, None])
        small = (step <= _LINEAR * self.U[rows] + slight) | np.isinf(leak)
        # Kantorovich's condition, with the probe's growth for the norm of the inverse.
        size, growth = (abs(H) / leak[:, None]).reshape(len(rows), 2, -1).max(axis=2, initial=0).T
        return small.reshape(len(rows), -1).all(axis=1) & ((size + EPS) * growth <= _LINEAR)

    def _parts(self) -> list[Array]:
        """The models, in as many parts as keep the memory flat."""
        entries = self.U.size * sum(map(len, self.attempts.arrivals.batches))
        parts = min(math.ceil(entries / _ENTRIES), len(self.U))
        return np.array_split(np.arange(len(self.U)), parts)


def _last_size(load: Array, rough: bool) -> Array:
    """The size of a step after which no other is needed. The load then errs by about its square."""
    at_rounding = _SETTLED * np.clip(load, 1, 1 / _SETTLED)  # which grows with the load
    if not rough:
        return at_rounding
    # A search needs the error to shrink faster than the load's distance from 1.
    return np.maximum(_ROUGH * np.minimum(abs(load - 1), 1) ** 0.75, at_rounding)


def _weakened(pulls: Array, stretches: Array, weakening: float) -> Array:
    """The pull stays while U is far from its solution, and falls quickly once U hardly feels it."""
    hardly_felt = np.maximum(stretches, pulls) < _LINEAR
    pulls = pulls * np.select([hardly_felt, stretches < 1], [stretches, weakening], 1)
    return np.where(pulls < EPS, 0, pulls)


@Kernel
def _advance(rows: Array, H: Array, at: Terms, leak: Array, U: Array, sizes: Array, stretches: Array) -> None:
    """Take the steps and correct the loads by them. Gives their sizes as shares of a row, and of an entry.

    A step that is long, or clearly makes an entry negative, is not taken, and its size is infinite.
    """
    m = U.shape[1]
    step = np.empty((m, m))
    for place in range(len(rows)):
        n, size, overshoot, stretch, change = rows[place], 0.0, 0.0, 0.0, 0.0
        for i in range(m):
            step[i, m - 1] = 0.0
            for j in range(m - 1):
                step[i, j] = H[place, 0, i, j]
                step[i, m - 1] -= step[i, j]
                change += at.gradient[place, 0, i, j] * step[i, j]
            for j in range(m if leak[n, i] > 0.0 else 0):
                size = max(size, abs(step[i, j]) / leak[n, i])
                overshoot = max(overshoot, -(U[n, i, j] + step[i, j] + at.noise[place, i, j]) / leak[n, i])
                stretch = max(stretch, (abs(step[i, j]) - at.noise[place, i, j]) / U[n, i, j])
        sound = abs(change) < np.inf and size <= _LONGEST_STEP and overshoot <= _OVERSHOOT * size
        sizes[place], stretches[place] = size if sound else np.inf, stretch
        at.load[place] += change
        for i in range(m):
            if sound and leak[n, i] > 0.0:
                total = 0.0
                for j in range(m):
                    U[n, i, j] = max(U[n, i, j] + step[i, j], U[n, i, j] * _DEEPEST_FALL)
                    total += U[n, i, j]
                for j in range(m):
                    U[n, i, j] *= leak[n, i] / total
