"""Phase-type laws: the time until a finite Markov chain is absorbed."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.errors import ModelError
from stabilize.laws.law import ORDERS, Attempt, Law
from stabilize.numerics.dense import EPS, Array, clear, factor, in_pieces, solve_transposed
from stabilize.numerics.lanes import TiledKernel, put, take, zeros
from stabilize.numerics.markov import dominant_decay, occupation
from stabilize.numerics.per_model import is_shared

_ENTRIES = 2**20  # in the matrices of all the points of one pass of a transform
_FAINT = -150.0  # the logarithm of a density that is near where `propagated` gives up


@dataclass(frozen=True, eq=False)
class PhaseType(Law):
    """Also hyperexponential and geometric."""

    alpha: Array  # (n, p)
    T: Array  # (n, p, p)
    exits: Array  # (n, p), -Te in continuous time and e - Te in discrete time

    def mean_error(self) -> float:
        return EPS * (4 * self.alpha.shape[1] + 4)

    def decay_rate(self) -> Array:
        arrays = self.alpha, self.T, self.exits
        if all(map(is_shared, arrays)):
            return np.full(len(self.mean), dominant_decay(*(array[:1] for array in arrays))[0])
        return dominant_decay(*arrays)

    def attempt(self, D0: Array, leak: Array, discrete: bool) -> Attempt:
        count, phases, _ = D0.shape
        order = phases * self.alpha.shape[1]
        if order > limits.SYSTEM_ORDER:
            raise ModelError(
                f"classes: arrival phases times service phases is {order:,} and the limit is "
                f"{limits.SYSTEM_ORDER:,}; use fewer phases"
            )
        F, C = np.empty(D0.shape), np.empty(D0.shape)
        steps = order**2 * (order / 3 + phases + 4)
        _kronecker.run(steps, count, (self.alpha, self.T, self.exits, D0, leak), discrete, F, C)
        return Attempt(F, C, np.full(count, EPS * (4 * order + 8)))

    def moments(self) -> tuple[Array, float]:
        """E[Sʲ/j!] = α(-T)⁻ʲe."""
        time = occupation(self.T[0], self.exits[0])
        series = [(self.alpha[0] @ np.linalg.matrix_power(time, j)).sum() for j in ORDERS]
        return np.array(series), 3 * self.mean_error()

    def tail_transform(self, s: Array) -> Array:
        """α(sI - T)⁻¹e."""
        T, alpha, identity = self.T[0], self.alpha[0], np.eye(self.alpha.shape[1])
        ones, size = identity.sum(axis=1), _ENTRIES // T.size
        return in_pieces(lambda z: np.linalg.solve(z[:, None, None] * identity - T, ones) @ alpha, s, size)

    def densities(self) -> list[tuple[float, Any]]:
        from scipy.stats import expon

        if np.count_nonzero(self.T[0]) > self.alpha.shape[1]:
            return [(1.0, _Density(self))]
        branches = zip(self.alpha[0], self.exits[0], strict=True)
        return [(share, expon(scale=1 / rate)) for share, rate in branches if share > 0]

    def as_table(self, discrete: bool) -> dict[str, Any]:
        p = self.exits[0, 0]  # T = 1 - p holds few digits of a small p
        geometric = discrete and self.alpha.shape[1] == 1 and self.T[0, 0, 0] == 1 - p
        return {"type": "geometric", "p": p} if geometric else self.written()

    def written(self) -> dict[str, Any]:
        return {"type": "phase-type", "alpha": self.alpha[0], "T": self.T[0]}

    def orders(self, discrete: bool) -> Array:
        return np.full(len(self.mean), self.alpha.shape[1])

    def phase_type(self, discrete: bool) -> "PhaseType":
        return self


def in_series(mean: Array, stay: Array, advance: Array, exits: Array) -> PhaseType:
    """Phases that are passed in order, from the first. The last three broadcast to shape (n, p)."""
    count, order = exits.shape
    phase = np.arange(order)
    T = np.zeros((count, order, order))
    T[:, phase, phase] = stay
    T[:, phase[:-1], phase[1:]] = advance[:, :-1]
    return PhaseType(mean, np.tile(phase == 0, (count, 1)).astype(float), T, exits)


class _Density:
    """The first model's law, with the methods of a frozen scipy.stats distribution that are needed."""

    def __init__(self, law: PhaseType) -> None:
        self.alpha, self.T, self.exits = law.alpha[0], law.T[0], law.exits[0]

    def _phases(self, times: Array) -> Array:
        from stabilize.numerics.exponentials import propagated

        return propagated(self.alpha, self.T, times)

    def pdf(self, times: Array) -> Array:
        return self._phases(times) @ self.exits

    def logpdf(self, times: Array) -> Array:
        times = np.asarray(times, float)
        with np.errstate(divide="ignore"):
            logs = np.array(np.log(self.pdf(times)))
            if (far := (logs < _FAINT) & (times > 0)).any():
                logs[far] = self._far_logpdf(times[far])
        return logs

    def _far_logpdf(self, times: Array) -> Array:
        """By repeated squaring with every entry held as its logarithm, so that none underflows."""
        from stabilize.numerics.exponentials import exponential

        rate = -self.T.diagonal().min()
        steps, rest = np.divmod(rate * times, 1)
        rows = np.log(self._phases(rest / rate))
        square = np.log(np.maximum(exponential(self.T[None], np.array([1 / rate]), rate, len(self.T))[0], 0))
        while steps.any():
            steps, odd = np.divmod(steps, 2)
            rows[odd > 0], square = _log_product(rows[odd > 0], square), _log_product(square, square)
        return _log_product(rows, np.log(self.exits)[:, None])[:, 0]

    def sf(self, times: Array) -> Array:
        return self._phases(times).sum(axis=-1)

    def support(self) -> tuple[float, float]:
        return 0.0, np.inf


def _log_product(A: Array, B: Array) -> Array:
    """log(exp(A) @ exp(B))."""
    return reduce(np.logaddexp, (column[:, None] + row for column, row in zip(A.T, B, strict=True)))


@TiledKernel
def _kronecker(tiles: Array, given: tuple[Array, ...], discrete: bool, all_F: Array, all_C: Array) -> None:
    """With Z = (α⊗I)(-(T⊕D0))⁻¹, F = Z(t⊗I) and C = Z(e⊗I). In slots, I - T⊗D0 and Te stand in."""
    all_alpha, all_T, all_exits, all_D0, all_leaks = given
    p, m = all_alpha.shape[1], all_D0.shape[1]
    N, leak, Z_transposed = zeros(tiles, (p * m, p * m)), zeros(tiles, p * m), zeros(tiles, (p * m, m))
    F, C, goes_on = zeros(tiles, (m, m)), zeros(tiles, (m, m)), zeros(tiles, p)
    for n in tiles:
        alpha, T, exits = take(all_alpha, n), take(all_T, n), take(all_exits, n)
        D0, arriving = take(all_D0, n), take(all_leaks, n)

        # The chain of the service's phase a and the arrivals' phase i, which an exit or an arrival ends.
        clear(N)
        clear(Z_transposed)
        for a in range(p):
            goes_on[a] = 0.0 if discrete else 1.0
            for b in range(p if discrete else 0):
                goes_on[a] += T[a, b]
            for i in range(m):
                row = a * m + i
                leak[row] = exits[a] + goes_on[a] * arriving[i]
                Z_transposed[row, i] = alpha[a]
                if discrete:  # both phases move in each slot
                    for b in range(p):
                        for j in range(m):
                            N[row, b * m + j] = T[a, b] * D0[i, j]
                else:  # they move one at a time
                    for b in range(p):
                        N[row, b * m + i] = T[a, b]
                    for j in range(m):
                        N[row, a * m + j] = D0[i, j]

        # The time that it spends in each of its states.
        factor(N, leak)
        solve_transposed(N, Z_transposed)

        # Sum over the service's phases.
        for i in range(m):
            for j in range(m):
                finished, spent = 0.0, 0.0
                for a in range(p):
                    finished += Z_transposed[a * m + j, i] * exits[a]
                    spent += Z_transposed[a * m + j, i] * goes_on[a]
                F[i, j], C[i, j] = finished, spent
        put(all_F, n, F)
        put(all_C, n, C)
