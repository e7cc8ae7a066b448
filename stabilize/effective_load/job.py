"""One job under interruptions, with any rule and any law. Both disciplines are built on it.

D0 holds the phase changes that do not interrupt the job. U[i, j] is the rate at which it is interrupted in
phase i and gets the server back in phase j. The job turns them into X, the phase in which the next job may
have the server, and N, its own mean time on the server in each phase. A stretch of length x that must be
done in one piece has X = (I - CU)⁻¹F and N = (I - CU)⁻¹C.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stabilize.effective_load.checkpoints import Plan, window_order, with_checkpoints
from stabilize.effective_load.sizes import Sizes, are_exact, sizes
from stabilize.effective_load.steps import MOST_TIMES, Columns, Step, exposed, protected, repeated
from stabilize.effective_load.stretches import Stretches, lowered, stretch_error, stretches
from stabilize.laws.law import Law
from stabilize.models.restart import TIE, Restart
from stabilize.numerics.dense import Array, diagonal, row_sums
from stabilize.numerics.markov import balanced, dominant_decay, stationary
from stabilize.numerics.per_model import PerModel, equal_rows

_LARGEST_WEIGHT = 400.0  # its logarithm; a time with this weight is past any figure that is reported
_EIGENVALUE = 1e-10  # the relative error of γ, and of a law's decay rate
_MISSED = 1e-12  # the share of a mean that quadrature may lose unmended
_BOUNDED_DECAY = 1e3  # where tries are few, a chance below exp(-1000) has no digit that counts


class JobTotals(NamedTuple):
    X: Array  # (n, m, m)
    N: Array  # (n, m, m); finite even where `Job.endless` says that the true one is not
    error: Array  # (n,), relative; NaN if they could not be computed
    # Only from a detailed job, each of shape (n, m): by the phase in which it first gets the server.
    completed: Array | None = None
    useful: Array | None = None  # the mean size of the job, counted if it completes
    preemptions: Array | None = None


@dataclass(frozen=True, eq=False)
class Job(PerModel):
    """All that does not depend on U. Get one from `prepare`."""

    law: Law
    restart: Restart
    D0: Array  # (n, m, m)
    leak: Array  # (n, m), the row sums of U
    columns: Columns
    endless: Array  # (n,), whether the law's tail makes N infinite
    error: Array  # (n,)
    sizes: Sizes | None  # None where the law's own transforms serve
    # A column for each size, and then one for a stretch that ends in a save. `later` starts with the set-up.
    first: Stretches | None
    later: Stretches | None

    @property
    def is_exact(self) -> bool:
        """Whether a higher level of quadrature would change nothing."""
        return self.sizes is None or are_exact(self.law)

    @property
    def entries(self) -> int:
        """About how many numbers one model takes at a time."""
        m, restart = self.columns.m, self.restart
        order = m
        if _has_window(restart):
            attempts, _, safe = self._plans().T
            order = window_order(attempts, safe, m)
        return order * (order + m * (1 if self.sizes is None else self.sizes.rest.shape[1]))

    def under(self, U: Array) -> JobTotals:
        m, error = self.columns.m, self.error
        if self.restart.resumes:
            outcome, error = self._resumed(U)
        elif self.restart.draws_afresh:
            outcome = self._fresh(U)[:, 0]
        else:
            outcome = self._identical(U)
        X, counted = outcome[..., :m], outcome[..., self.columns.counted]
        details = (outcome[..., m], outcome[..., m + 1], counted[..., m]) if self.columns.detailed else ()
        return JobTotals(X / row_sums(X)[..., None], counted[..., :m], error, *details)

    def sensitivity(self, U: Array) -> Array | None:
        """(n, m, m, m, m): dX[i, j]/dU[a, b] at [a, b, i, j], for changes that keep U's row sums.

        For each size it is N[i, a] X′[b, j], with X′ that of a later attempt. None for other rules.
        """
        restart, m = self.restart, self.columns.m
        if restart.resumes or any(
            rule is not None for rule in (restart.every, restart.max_attempts, restart.min_runtime)
        ):
            return None
        first, later = self._steps(U)
        if restart.draws_afresh:
            first, later = self._averaged(first)[0], self._averaged(later)[0]
        again = later.for_ever(later.gain(self.columns, self.columns.gone()))
        N = first.time + first.fail @ again[..., self.columns.counted][..., :m]
        N *= self._weights(later.shift)[..., None, None]
        total = N.reshape(len(U), -1, m * m).mT @ again[..., :m].reshape(len(U), -1, m * m)
        return total.reshape(-1, m, m, m, m).transpose(0, 2, 3, 1, 4)

    def _weights(self, shift: Array) -> Array:
        """Those of the sizes, times 2^shift."""
        logs = self.sizes.log_weights if self.sizes and self.restart.keeps_size else 0
        return np.exp(np.minimum(logs + np.log(2) * shift, _LARGEST_WEIGHT))

    def _cost(self) -> Array:
        return np.zeros((len(self.D0), 1)) if self.restart.cost is None else self.restart.cost[:, None]

    def _starting(self, U: Array, lengths: Array) -> Step:
        """The start of an attempt."""
        if self.restart.min_runtime is None:
            return exposed(stretches(self.D0, self.leak, lengths), U)
        return protected(self.D0, self.leak, U, lengths, self.restart.min_runtime)

    def _steps(self, U: Array) -> tuple[Step, Step]:
        """A first attempt at each stretch, and a later one."""
        if self.first is not None:
            first = exposed(self.first, U)
            return first, first if self.later is None else exposed(self.later, U)
        assert self.sizes is not None
        return self._starting(U, self.sizes.rest), self._starting(U, self.sizes.rest + self._cost())

    def _tried(self, first: Step, later: Step, first_gain: Array, later_gain: Array) -> Array:
        """Attempts at one stretch, until it is done or the job is discarded. It is not yet `raised`."""
        if (cap := self.restart.max_attempts) is not None:
            again = repeated(later.fail, later_gain, cap[:, None] - 1, self.columns.gone(), self.columns.m)
            return first_gain + first.fail @ again
        again = later.for_ever(later_gain)
        return again if first is later else first_gain + first.fail @ again

    def _fresh(self, U: Array) -> Array:
        """Average over the law, and then solve."""
        (first, first_gain), (later, later_gain) = map(self._averaged, self._steps(U))
        return self._tried(first, later, first_gain, later_gain)

    def _averaged(self, step: Step) -> tuple[Step, Array]:
        """The step with a fresh size, and its gain."""
        if self.sizes is None:
            return step, step.gain(self.columns, self.columns.gone())
        step, weights = step._replace(done=lowered(step.done, step.shift)), np.exp(self.sizes.log_weights)
        each = *step[:3], step.gain(self.columns, self.columns.gone(self.sizes.rest))
        done, fail, time, gain = (np.einsum("ns,nsij->nij", weights, part)[:, None] for part in each)
        return Step(done, fail, time, np.zeros(done.shape[:2])), gain

    def _identical(self, U: Array) -> Array:
        """Solve for each size, and then average."""
        assert self.sizes is not None
        restart, columns, (saves, rest) = self.restart, self.columns, (self.sizes.saves, self.sizes.rest)
        size = rest if restart.every is None else rest + saves * restart.every[:, None]
        weights = counted_weights = self._weights(0 * rest)
        if _has_window(restart):
            outcome = self._windowed(U, size)
        else:
            first, later = self._steps(U)
            ending = size if restart.every is None else np.hstack([size, 0 * size[:, :1]])
            gain = first.gain(columns, columns.gone(ending))
            later_gain = gain if later is first else later.gain(columns, columns.gone(ending))
            outcome = self._tried(first, later, gain, later_gain)
            shift = later.shift * (restart.max_attempts is None)
            if restart.every is not None:
                # A size's counts are kept in the unit of its hardest stretch, as its weight may be tiny.
                unit = np.where(saves > 0, shift[:, -1:], shift[:, :-1])
                if shift.any():
                    outcome[:, :-1, :, columns.counted] *= 2 ** (shift[:, :-1] - unit)[..., None, None]
                shift = unit
                full, own = outcome[:, -1:], np.arange(columns.width) >= columns.counted.start
                outcome = repeated(full[..., : columns.m], full * own, saves, outcome[:, :-1], columns.m)
            counted_weights = self._weights(shift) if shift.any() else weights
        total = np.einsum("ns,nsij->nij", weights, outcome)
        if counted_weights is not weights:
            total[..., columns.counted] = np.einsum(
                "ns,nsij->nij", counted_weights, outcome[..., columns.counted]
            )
        return total

    def _plans(self) -> Array:
        """(n, 3): the cap, or 0; and the saves that are safe in a first attempt and in a later one."""
        restart, none = self.restart, np.zeros(len(self.D0))
        assert restart.every is not None and restart.save is not None
        time = none if restart.min_runtime is None else restart.min_runtime * (1 + TIE)
        safe = np.maximum([time, time - self._cost()[:, 0]], 0) // (restart.every + restart.save)
        return np.column_stack([none if restart.max_attempts is None else restart.max_attempts, *safe])

    def _windowed(self, U: Array, size: Array) -> Array:
        outcome, plans = np.empty((*size.shape, self.columns.m, self.columns.width)), self._plans()
        for rows in equal_rows(plans):
            part = self.only(rows)
            assert part.sizes and part.restart.every is not None and part.restart.save is not None

            def running(lengths: Array, part: Job = part, U: Array = U[rows]) -> Step:
                return exposed(stretches(part.D0, part.leak, lengths), U)

            attempts, first, later = map(int, plans[rows[0]])
            plan = Plan(self.columns, attempts, first, later, running, partial(part._starting, U[rows]))
            stretch = (part.restart.every + part.restart.save)[:, None]
            outcome[rows] = with_checkpoints(
                plan, part.sizes.saves, part.sizes.rest, size[rows], stretch, part._cost()
            )
        return outcome

    def _resumed(self, U: Array) -> tuple[Array, Array]:
        """X = E exp((D0 + U)S), and N is its integral. A set-up follows each interruption."""
        columns, m, onward = self.columns, self.columns.m, U
        if self.later is not None:
            step = exposed(self.later, U)
            setup = U @ step.raised(columns, step.for_ever(step.gain(columns, columns.gone())))[:, 0]
            onward = setup[..., :m]
        Q = balanced(self.D0 + onward)
        mean = np.where(self.endless, 0, self.law.mean)
        if m == 1:
            X, N, error = np.ones_like(Q), mean[:, None, None], self.law.mean_error() + 0 * mean
        else:
            X, N, error = self.law.attempt(Q, 0 * self.leak, False)
        if self.law.by_quadrature and m > 1:  # it cuts a heavy tail short, long after the phase has mixed
            missed = mean[:, None] - row_sums(N)
            N = N + (missed * (missed > _MISSED * mean[:, None]))[..., None] * stationary(Q)[:, None]
        step = Step(X[:, None], (N @ U)[:, None], N[:, None], 0 * mean[:, None])
        outcome = step.gain(columns, columns.gone(mean[:, None]))[:, 0]
        if self.later is not None:
            outcome[..., columns.counted] += N @ setup[..., columns.counted]
        return outcome, self.error + error


def _has_window(restart: Restart) -> bool:
    return restart.every is not None and (restart.max_attempts is not None or restart.min_runtime is not None)


def grows_exponentially(restart: Restart) -> bool:
    """Whether N(x) grows like exp(γx), where -γ is D0's dominant eigenvalue."""
    return restart.keeps_size and restart.every is None and restart.max_attempts is None


def never_ends(law: Law, restart: Restart) -> Array:
    """(n,): whether N is infinite however rarely the job is interrupted, so long as it is."""
    if grows_exponentially(restart):
        return law.decay_rate() == 0
    return np.isinf(law.mean) & (not restart.draws_afresh and restart.max_attempts is None)


def _growth(D0: Array, leak: Array) -> Array:
    """(n,): γ, which is 0 for a job that is never interrupted."""
    return dominant_decay(np.ones(leak.shape), D0, leak) if leak.any() else np.zeros(len(leak))


def outrunning(law: Law, D0: Array, leak: Array, moment: int = 1) -> tuple[Array, Array]:
    """The moment times γ, and whether that is surely more than the law's tail allows. Each is (n,)."""
    growth = moment * _growth(D0, leak)
    return growth, growth > law.decay_rate() * (1 + _EIGENVALUE)


def prepare(
    law: Law, restart: Restart, D0: Array, leak: Array, level: int, detailed: bool = False, moment: int = 1
) -> Job:
    """The job, with its sizes at this ``level`` of quadrature, made for this ``moment`` of its time."""
    count, m, _ = D0.shape
    D0, columns = np.ascontiguousarray(D0), Columns(m, detailed)
    endless, cost = never_ends(law, restart), None if restart.cost is None else restart.cost[:, None]
    setup = None if cost is None else stretches(D0, leak, cost)
    error = stretch_error(D0, leak, np.zeros(count) if cost is None else cost[:, 0])
    if restart.resumes:
        return Job(law, restart, D0, leak, columns, endless, error, None, None, setup)
    if restart.draws_afresh and restart.min_runtime is None and not detailed:
        F, C, more = law.attempt(D0, leak, False)
        first = Stretches(F[:, None], C[:, None], np.zeros((count, 1))).lowered()
        later = setup and _joined(setup.lowered(), first).lowered()
        return Job(law, restart, D0, leak, columns, endless, error + more, None, first, later)

    fastest, growth = -diagonal(D0).min(axis=1), leak.max(axis=1)
    tilt = np.zeros(count)
    if grows_exponentially(restart) and not are_exact(law):
        limit = law.decay_rate()
        growth, outrun = outrunning(law, D0, leak, moment)
        endless = endless | outrun
        error = np.where(np.isnan(limit), np.nan, error)
        tilt = np.where(endless | np.isnan(limit), np.inf, growth)
    elif restart.keeps_size and restart.max_attempts is None and not are_exact(law):
        growth = tilt = moment * _growth(D0, leak)
    found = sizes(law, restart, np.maximum(fastest, 1 / np.finfo(float).max), growth, tilt, level)
    lengths, possible = found.rest, found.log_weights > -np.inf
    longest = (lengths * possible).max(axis=1)
    if restart.every is not None and restart.save is not None:
        lengths = np.column_stack([lengths, restart.every + restart.save])
        most_saves = (found.saves * possible).max(axis=1)
        longest = np.where(most_saves > 0, lengths[:, -1], longest)
        error = np.where(most_saves < MOST_TIMES, error, np.nan)
    if _has_window(restart) and restart.max_attempts is None:  # whose counts are raised only so far
        error = np.where(
            tilt * (longest + (0 if cost is None else cost[:, 0])) < _LARGEST_WEIGHT, error, np.nan
        )
    if restart.draws_afresh or restart.max_attempts is not None:
        longest = np.minimum(longest, _BOUNDED_DECAY / np.maximum(growth, 1e-300))
    error = error + found.error + stretch_error(D0, leak, longest)
    if restart.min_runtime is not None or _has_window(restart):
        return Job(law, restart, D0, leak, columns, endless, error, found, None, None)
    first = stretches(D0, leak, lengths)
    return Job(law, restart, D0, leak, columns, endless, error, found, first, setup and _joined(setup, first))


def _joined(setup: Stretches, work: Stretches) -> Stretches:
    """A product of two raised chances is still far from underflow."""
    return Stretches(setup.F @ work.F, setup.C + setup.F @ work.C, setup.shift + work.shift)
