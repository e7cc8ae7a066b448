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
_TINY = 1e-290  # stands in for 0, in a logarithm or a divisor
_WARM_UP = 3  # substitutions that improve a cold start
_STEPS = 300
_ROUGH = 1e-13  # the residual that will do for a figure with no bound
_LONGEST_STEP = 2.0  # in a logarithm
_NUDGE = 1e-5  # for central differences, which then err by 1e-10
# The norm of (I - Φ′)⁻¹ past which it cannot be trusted, if Φ′ is by differences and if it is exact.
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
    """U = Φ(U), where Φ(U) = Σ_J D_J X^(J)."""

    jobs: Sequence[Interrupted]
    batches: Sequence[Sequence[int]]  # the jobs in each; the last takes the server
    D: Array  # (n, B, m, m)

    def only(self, rows: Array) -> "Equation":
        return Equation([job.only(rows) for job in self.jobs], self.batches, self.D[rows])

    def image(self, X: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Σ_J D_J X^(J), and for each class B_k: its rate of arrivals by the phase of their first turn."""
        total, B = np.zeros_like(X[0]), [np.zeros_like(each) for each in X]
        for b, batch in enumerate(self.batches):
            rates = self.D[:, b]  # of this batch, by the phase in which its next job gets the server
            for k in reversed(batch):
                B[k] += rates
                rates = rates @ X[k]
            total += rates
        return total, B

    def slopes(self, U: Array, active: Array) -> tuple[Array, Array, bool]:
        """Φ(U), its derivatives, and whether they are exact.

        They have shape (n, u, m, m), by the logarithm of each of the u entries of the ``active`` rows.
        """
        count, m, _ = U.shape
        totals = [job.under(U) for job in self.jobs]
        X = [each.X for each in totals]
        derivatives = [_derivatives(job, own, U, active) for job, own in zip(self.jobs, totals, strict=True)]
        dX, are_exact = zip(*derivatives, strict=True)

        slopes = np.zeros((count, len(active) * m, m, m))
        for b, batch in enumerate(self.batches):
            rates, slope = self.D[:, b], None
            for k in reversed(batch):  # the product rule
                by_this_job = rates[:, None] @ dX[k]
                slope = by_this_job if slope is None else by_this_job + slope @ X[k][:, None]
                rates = rates @ X[k]
            if slope is not None:
                slopes += slope
        return self.image(X)[0], slopes, all(are_exact)


def _derivatives(job: Interrupted, totals: JobTotals, U: Array, active: Array) -> tuple[Array, bool]:
    """(n, u, m, m): the change in X as an entry of U grows at its row's expense; and whether it is exact."""
    count, m, _ = U.shape
    shares = _shares(U)
    few_tries = (row_sums(totals.N @ U) < _MANY_TRIES).all()
    if few_tries and (by_entry := job.sensitivity(U)) is not None:
        by_entry = by_entry[:, active]
        by_row = np.einsum("nab,nabij->naij", shares[:, active], by_entry)
        found = U[:, active, :, None, None] * (by_entry - by_row[:, :, None])
        return found.reshape(count, -1, m, m), True

    found = np.empty((count, len(active), m, m, m))
    for place, a in enumerate(active):
        for b in range(m - 1):
            step = np.zeros_like(U)
            step[:, a] = _NUDGE * U[:, a, b, None] * (np.eye(m)[b] - shares[:, a])
            found[:, place, b] = (job.under(U + step).X - job.under(U - step).X) / (2 * _NUDGE)
        found[:, place, -1] = -found[:, place, :-1].sum(axis=1)  # a whole row that grows changes nothing
    return found.reshape(count, -1, m, m), False


def _shares(U: Array) -> Array:
    """Each entry's share of its row."""
    return U / np.maximum(row_sums(U), _TINY)[..., None]


def interruptions(equation: Equation, bounded: bool, start: Array | None = None) -> Interruptions:
    """Solve the equation, from a ``start`` if one is known. Unless ``bounded``, the error is only a guess."""
    D = equation.D.sum(axis=1)
    count, m, _ = D.shape
    if m == 1:
        return Interruptions(D, np.zeros(count))

    in_logs, rows = _InLogarithms(equation), np.arange(count)
    if start is None:
        logs = in_logs.logarithms(D @ (np.eye(m) + 1 / m))  # as if a job left the phase alone, or mixed it
        for _ in range(_WARM_UP):
            logs += in_logs.residual(logs, rows)[0]
    else:
        logs = in_logs.logarithms(start)
    tolerance = 4 * EPS * (m + 4) if bounded else _ROUGH
    logs, residual = solve_busy_period(logs, in_logs.residual, in_logs.response, _moved, tolerance, _STEPS)

    U = in_logs.rates(logs, rows)
    error_of_equation = residual + in_logs.job_errors * max(map(len, equation.batches))
    if not bounded:
        return Interruptions(U, error_of_equation)
    magnification = abs(in_logs.response(logs, rows)).sum(axis=2).max(axis=1)
    is_trusted = magnification < np.where(in_logs.has_exact_slopes, _TRUSTED_IF_EXACT, _TRUSTED)
    return Interruptions(U, np.where(is_trusted, 2 * magnification * error_of_equation, np.nan))


class _InLogarithms:
    """The equation as `solve_busy_period` takes it. Methods are given the unknowns of some ``rows``.

    The unknowns are the logarithms of the entries' shares of their row, in the rows of phases with arrivals.
    """

    def __init__(self, equation: Equation) -> None:
        self._equation, self._leak = equation, row_sums(equation.D.sum(axis=1))
        count, self._m = self._leak.shape
        self._active = np.flatnonzero(self._leak.any(axis=0))
        if (unknowns := len(self._active) * self._m) > MOST_UNKNOWNS:
            raise ModelError(
                "arrivals: with restart rules or priorities, the phases with arrivals times all phases may "
                f"be {MOST_UNKNOWNS:,} at most, and are {unknowns:,}; use fewer phases, or `simulate`"
            )
        self._is_used = (self._leak[:, self._active] > 0).repeat(self._m, axis=1)
        # What the latest evaluation showed, for each model.
        self.job_errors, self.has_exact_slopes = np.zeros(count), np.zeros(count, bool)

    def logarithms(self, U: Array) -> Array:
        return np.log(np.maximum(_shares(U[:, self._active]), _TINY)).reshape(len(U), -1)

    def rates(self, logs: Array, rows: Array) -> Array:
        """U."""
        shares = np.exp(logs).reshape(len(logs), -1, self._m)
        U = np.zeros((len(logs), self._m, self._m))
        U[:, self._active] = shares * (self._leak[rows][:, self._active] / row_sums(shares))[..., None]
        return U

    def residual(self, logs: Array, rows: Array) -> tuple[Array, Array]:
        """log Φ(U) - log U, and its largest entry."""
        equation, U = self._equation.only(rows), self.rates(logs, rows)
        totals = [job.under(U) for job in equation.jobs]
        self.job_errors[rows] = np.max([each.error for each in totals], axis=0)
        image, _ = equation.image([each.X for each in totals])
        gaps = np.nan_to_num(self._gaps(image, logs, rows), nan=np.nan)
        return gaps, abs(gaps).max(axis=1)

    def response(self, logs: Array, rows: Array) -> Array:
        """(I - Φ′)⁻¹, damped far from the solution."""
        count, unknowns = logs.shape
        equation, U = self._equation.only(rows), self.rates(logs, rows)
        image, slopes, self.has_exact_slopes[rows] = equation.slopes(U, self._active)
        entries = image[:, self._active].reshape(count, 1, unknowns)
        slopes = slopes[:, :, self._active].reshape(count, unknowns, unknowns)
        jacobian = np.nan_to_num(slopes / np.where(entries > _TINY, entries, np.inf)).mT

        # Damping by the residual keeps a step along a slow mode short, without holding back the others.
        damping = abs(np.nan_to_num(self._gaps(image, logs, rows))).max(axis=1) / _LONGEST_STEP
        matrix = (1 + damping[:, None, None]) * np.eye(unknowns) - jacobian
        is_singular = np.linalg.slogdet(matrix).sign == 0
        matrix[is_singular] = EPS * np.eye(unknowns)  # whose inverse is too large to be trusted
        return np.linalg.inv(matrix)

    def _gaps(self, image: Array, logs: Array, rows: Array) -> Array:
        return (self.logarithms(image) - logs) * self._is_used[rows]


def _moved(logs: Array, _: Array, step: Array) -> Array:
    """The unknowns after a step, which is shortened if it is too long."""
    too_long_by = np.maximum(abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
    return logs + step / too_long_by
