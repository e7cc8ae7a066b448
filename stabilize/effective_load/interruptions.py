"""The rate U of interruptions by customers who are served newest first, and an error bound on it.

U = Σ_J D_J X^(J), where X^(J) is the product of the X of the batch's jobs, from the last to the first, and
each X depends on U. Any solution with stochastic X serves (He and Li, Theorem 2.1). The unknowns are the
logarithms of U's entries, so each is found to a small relative error however stiff the arrivals are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from stabilize.effective_load.rules import JobTotals
from stabilize.errors import ModelError
from stabilize.numerics.busy import solve_busy_period
from stabilize.numerics.dense import EPS, Array, row_sums

MOST_UNKNOWNS = 2500
_TINY = 1e-290
_WARM_UP, _STEPS = 3, 300
_ROUGH = 1e-13  # the residual that will do for a figure with no bound
_LONGEST_STEP = 2.0  # in a logarithm
_NUDGE = 1e-5  # for central differences, which then err by 1e-10
# The magnification past which such a derivative, or an exact one, says nothing.
_TRUSTED, _TRUSTED_IF_EXACT = 1e8, 1e12
_MANY_TRIES = 1e6  # past which the exact derivative loses its digits by cancelling


class Interrupted(Protocol):
    """What is needed of a `Job`."""

    def under(self, U: Array) -> JobTotals: ...

    def sensitivity(self, U: Array) -> Array | None: ...

    def only(self, rows: Array) -> Self: ...


class Interruptions(NamedTuple):
    U: Array  # (n, m, m)
    error: Array  # (n,), relative, of any entry, to first order; NaN if U was not found or not bounded


@dataclass(frozen=True)
class Equation:
    jobs: Sequence[Interrupted]
    batches: Sequence[Sequence[int]]  # the jobs in each; the last takes the server
    D: Array  # (n, B, m, m)

    def only(self, rows: Array) -> "Equation":
        return Equation([job.only(rows) for job in self.jobs], self.batches, self.D[rows])

    def image(self, X: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Σ_J D_J X^(J), and for each class B_k: its rate of arrivals by the phase of their first turn."""
        total, firsts = np.zeros_like(X[0]), [np.zeros_like(each) for each in X]
        for b, batch in enumerate(self.batches):
            pile = self.D[:, b]
            for k in reversed(batch):
                firsts[k] += pile
                pile = pile @ X[k]
            total += pile
        return total, firsts

    def slopes(self, U: Array, active: Array) -> tuple[Array, Array, bool]:
        """The image; its derivative by the logarithm of each entry of the ``active`` rows, of shape
        (n, u, m, m); and whether that is exact.
        """
        count, m, _ = U.shape
        outcomes = [job.under(U) for job in self.jobs]
        each = [_changes(*pair, U, active) for pair in zip(self.jobs, outcomes, strict=True)]
        changes, exact = zip(*each, strict=True)
        total = np.zeros((count, len(active) * m, m, m))
        for b, batch in enumerate(self.batches):
            pile, change = self.D[:, b], None
            for k in reversed(batch):
                own = pile[:, None] @ changes[k]
                change = own if change is None else own + change @ outcomes[k].X[:, None]
                pile = pile @ outcomes[k].X
            total += 0 if change is None else change
        return self.image([outcome.X for outcome in outcomes])[0], total, all(exact)


def _changes(job: Interrupted, outcome: JobTotals, U: Array, active: Array) -> tuple[Array, bool]:
    """(n, u, m, m): the change in X as an entry of U grows at its row's expense; and whether it is exact."""
    count, m, _ = U.shape
    shares = U / np.maximum(row_sums(U), _TINY)[..., None]
    few_tries = (row_sums(outcome.N @ U) < _MANY_TRIES).all()
    if few_tries and (by_entry := job.sensitivity(U)) is not None:
        by_entry = by_entry[:, active]
        mean = np.einsum("nab,nabij->naij", shares[:, active], by_entry)
        return (U[:, active, :, None, None] * (by_entry - mean[:, :, None])).reshape(count, -1, m, m), True
    found = np.empty((count, len(active), m, m, m))
    for place, a in enumerate(active):
        for b in range(m - 1):
            step = np.zeros_like(U)
            step[:, a] = _NUDGE * U[:, a, b, None] * (np.eye(m)[b] - shares[:, a])
            found[:, place, b] = (job.under(U + step).X - job.under(U - step).X) / (2 * _NUDGE)
        found[:, place, -1] = -found[:, place, :-1].sum(axis=1)  # a whole row that grows changes nothing
    return found.reshape(count, -1, m, m), False


def interruptions(equation: Equation, bounded: bool, start: Array | None = None) -> Interruptions:
    """Solve the equation, from a ``start`` if one is known. Unless ``bounded``, the error is only a guess."""
    direct = equation.D.sum(axis=1)
    count, m, _ = direct.shape
    leak = row_sums(direct)
    if m == 1:
        return Interruptions(direct, np.zeros(count))
    active = np.flatnonzero(leak.any(axis=0))
    if (unknowns := len(active) * m) > MOST_UNKNOWNS:
        raise ModelError(
            f"arrivals: with restart rules or priorities, the phases with arrivals times all phases may be "
            f"{MOST_UNKNOWNS:,} at most, and are {unknowns:,}; use fewer phases, or `simulate`"
        )
    used = (leak[:, active] > 0).repeat(m, axis=1)
    errors, exact = np.zeros(count), np.zeros(count, bool)

    def logarithms(U: Array) -> Array:
        return np.log(
            np.maximum(U[:, active] / np.maximum(row_sums(U[:, active]), _TINY)[..., None], _TINY)
        ).reshape(len(U), -1)

    def rates(logs: Array, rows: Array) -> Array:
        shares, U = np.exp(logs).reshape(len(logs), -1, m), np.zeros((len(logs), m, m))
        U[:, active] = shares * (leak[rows][:, active] / row_sums(shares))[..., None]
        return U

    def residual(logs: Array, rows: Array) -> tuple[Array, Array]:
        part, U = equation.only(rows), rates(logs, rows)
        outcomes = [job.under(U) for job in part.jobs]
        errors[rows] = np.max([outcome.error for outcome in outcomes], axis=0)
        gaps = np.nan_to_num(
            (logarithms(part.image([each.X for each in outcomes])[0]) - logs) * used[rows], nan=np.nan
        )
        return gaps, abs(gaps).max(axis=1)

    def response(logs: Array, rows: Array) -> Array:
        part, U = equation.only(rows), rates(logs, rows)
        full, slopes, exact[rows] = part.slopes(U, active)
        image = full[:, active].reshape(len(U), 1, -1)
        slopes = slopes[:, :, active].reshape(len(U), unknowns, unknowns)
        jacobian = np.nan_to_num(slopes / np.where(image > _TINY, image, np.inf)).mT
        # A shift by the residual keeps a step along a slow mode short, without holding back the others.
        shift = abs(np.nan_to_num((logarithms(full) - logs) * used[rows])).max(axis=1) / _LONGEST_STEP
        matrix = (1 + shift[:, None, None]) * np.eye(unknowns) - jacobian
        matrix[np.linalg.slogdet(matrix).sign == 0] = EPS * np.eye(unknowns)
        return np.linalg.inv(matrix)

    def moved(logs: Array, _: Array, move: Array) -> Array:
        return logs + move / np.maximum(abs(move).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)

    rows = np.arange(count)
    logs = logarithms(direct @ (np.eye(m) + 1 / m) if start is None else start)
    for _ in range(_WARM_UP if start is None else 0):
        logs += residual(logs, rows)[0]
    tolerance = 4 * EPS * (m + 4) if bounded else _ROUGH
    logs, left = solve_busy_period(logs, residual, response, moved, tolerance, _STEPS)
    U, slack = rates(logs, rows), left + errors * max(map(len, equation.batches))
    if not bounded:
        return Interruptions(U, slack)
    magnified = abs(response(logs, rows)).sum(axis=2).max(axis=1)
    return Interruptions(
        U, np.where(magnified < np.where(exact, _TRUSTED_IF_EXACT, _TRUSTED), 2 * magnified * slack, np.nan)
    )
