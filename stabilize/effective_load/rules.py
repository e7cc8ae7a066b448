"""What becomes of one job under interruptions, for each answer to a preemption.

D0 holds the phase changes that do not interrupt the job. U[i, j] is the rate at which it is interrupted in
phase i and gets the server back in phase j. The job turns them into X, the phase in which the next job may
have the server, and N, its own mean time on the server in each phase. A stretch of length x that must be
done in one piece has X = (I - CU)⁻¹F and N = (I - CU)⁻¹C.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stabilize.effective_load.sizes import Sizes, are_exact
from stabilize.effective_load.steps import Columns, Step, exposed, protected, repeated
from stabilize.effective_load.stretches import Stretches, lowered
from stabilize.laws.law import Law
from stabilize.models.restart import Restart
from stabilize.numerics.dense import Array, row_sums
from stabilize.numerics.markov import balanced, stationary
from stabilize.numerics.per_model import PerModel

_LARGEST_LOG_WEIGHT = 400.0  # a time with this weight is past any figure that is reported
_MISSED = 1e-12  # the share of a mean that quadrature may lose without its being added back


class JobTotals(NamedTuple):
    X: Array  # (n, m, m)
    N: Array  # (n, m, m); finite even where `Job.endless` says that the true one is not
    error: Array  # (n,), relative; NaN if they could not be computed
    # Only from a detailed job, each of shape (n, m): by the phase in which it first gets the server.
    completed: Array | None = None
    useful: Array | None = None  # the mean size of the job, counted if it completes
    preemptions: Array | None = None


@dataclass(frozen=True, eq=False)
class Job(PerModel, ABC):
    """All that does not depend on U. Get one from `job.prepare`."""

    law: Law
    restart: Restart
    D0: Array  # (n, m, m)
    leak: Array  # (n, m), the row sums of U
    columns: Columns
    endless: Array  # (n,), whether the law's tail makes N infinite
    error: Array  # (n,), relative
    sizes: Sizes | None  # None where the law's own transforms serve
    # Unprotected attempts at each of `sizes.rests`, and then at a stretch that ends in a save, if any.
    first: Stretches | None
    later: Stretches | None  # begins with the set-up; None if there is none

    @property
    def is_exact(self) -> bool:
        """Whether a higher level of quadrature would change nothing."""
        return self.sizes is None or are_exact(self.law)

    @property
    def entries(self) -> int:
        """About how many numbers the largest array takes for one model."""
        return self.columns.m**2 * (2 if self.sizes is None else 1 + self.sizes.rests.shape[1])

    def under(self, U: Array) -> JobTotals:
        """The job's totals when it is interrupted at the rates U, of shape (n, m, m)."""
        columns = self.columns
        outcome, error = self._outcome(U)
        X, N = outcome[..., : columns.m], outcome[..., columns.time]
        further = (columns.completed, columns.useful, columns.preemptions) if columns.detailed else ()
        details = (outcome[..., column] for column in further)
        return JobTotals(X / row_sums(X)[..., None], N, self.error + error, *details)

    def sensitivity(self, U: Array) -> Array | None:
        """(n, m, m, m, m): dX[i, j]/dU[a, b] at [a, b, i, j], for changes that keep U's row sums.

        None if the rule has no formula for it.
        """
        return None

    @abstractmethod
    def _outcome(self, U: Array) -> tuple[Array, Array | float]:
        """The outcome, as in `steps`, averaged over the sizes; and what finding it adds to the error."""


class ResumingJob(Job):
    """`resume`: X = E exp((D0 + U)S), and N is its integral. A set-up follows each interruption."""

    def _outcome(self, U: Array) -> tuple[Array, Array | float]:
        columns, m = self.columns, self.columns.m
        back_at_work = U
        if self.later is not None:
            step = exposed(self.later, U)
            one_setup = step.raised(columns, step.for_ever(step.gain(columns, columns.gone())))
            setups = U @ one_setup[:, 0]  # per unit of time at work
            back_at_work = setups[..., :m]

        Q = balanced(self.D0 + back_at_work)
        mean = np.where(self.endless, 0, self.law.mean)
        if m == 1:
            X, N, error = np.ones_like(Q), mean[:, None, None], self.law.mean_error()
        else:
            X, N, error = self.law.attempt(Q, np.zeros_like(self.leak), False)
        if self.law.by_quadrature and m > 1:
            # Quadrature cuts a heavy tail short. What it misses comes long after the phase has mixed.
            missed = mean[:, None] - row_sums(N)
            missed = np.where(missed > _MISSED * mean[:, None], missed, 0)
            N = N + missed[..., None] * stationary(Q)[:, None]

        whole = Step(X[:, None], (N @ U)[:, None], N[:, None], np.zeros((len(U), 1)))
        outcome = whole.gain(columns, columns.gone(mean[:, None]))[:, 0]
        if self.later is not None:
            outcome[..., columns.counted] += N @ setups[..., columns.counted]
        return outcome, error


class RestartingJob(Job):
    """A job that loses its work when it is preempted."""

    def _setup_time(self) -> Array:
        """(n, 1)."""
        return np.zeros((len(self.D0), 1)) if self.restart.cost is None else self.restart.cost[:, None]

    def _exposed(self, U: Array) -> tuple[Step, Step]:
        """A first attempt at each stretch, and a later one, with no protected time."""
        assert self.first is not None
        first = exposed(self.first, U)
        return first, first if self.later is None else exposed(self.later, U)

    def _protected(self, U: Array, lengths: Array) -> Step:
        """Attempts of these lengths, of shape (n, s), that begin with the protected time."""
        assert self.restart.min_runtime is not None
        return protected(self.D0, self.leak, U, lengths, self.restart.min_runtime)

    def _attempts(self, U: Array) -> tuple[Step, Step]:
        """A first attempt at each size, and a later one, for a job with no checkpoints."""
        if self.restart.min_runtime is None:
            return self._exposed(U)
        assert self.sizes is not None
        first = self._protected(U, self.sizes.rests)
        if self.restart.cost is None:
            return first, first
        return first, self._protected(U, self.sizes.rests + self._setup_time())

    def _until_over(self, first: Step, later: Step, first_gain: Array, later_gain: Array) -> Array:
        """Attempts at one stretch, until it is done or the job is discarded. It is not yet `raised`."""
        if (cap := self.restart.max_attempts) is not None:
            retries = repeated(later.fail, later_gain, cap - 1, self.columns.gone())
            return first_gain + first.fail @ retries
        retries = later.for_ever(later_gain)
        return retries if first is later else first_gain + first.fail @ retries

    def _sensitivity(self, first: Step, later: Step, log_weights: Array | float) -> Array:
        """For each size it is N[i, a] X′[b, j], where X′ is that of a later attempt."""
        columns, count, m = self.columns, len(self.D0), self.columns.m
        retries = later.for_ever(later.gain(columns, columns.gone()))
        N = first.time + first.fail @ retries[..., columns.time]
        N *= weights_of(log_weights, later.shift)[..., None, None]
        total = N.reshape(count, -1, m * m).mT @ retries[..., :m].reshape(count, -1, m * m)
        return total.reshape(-1, m, m, m, m).transpose(0, 2, 3, 1, 4)

    def _only_restarts(self) -> bool:
        restart = self.restart
        return restart.every is None and restart.max_attempts is None and restart.min_runtime is None


class FreshJob(RestartingJob):
    """`repeat`: each attempt draws a size, so a step is averaged over the law before it is repeated."""

    def sensitivity(self, U: Array) -> Array | None:
        if not self._only_restarts():
            return None
        (first, _), (later, _) = map(self._averaged, self._attempts(U))
        return self._sensitivity(first, later, 0.0)

    def _outcome(self, U: Array) -> tuple[Array, Array | float]:
        (first, first_gain), (later, later_gain) = map(self._averaged, self._attempts(U))
        return self._until_over(first, later, first_gain, later_gain)[:, 0], 0.0

    def _averaged(self, step: Step) -> tuple[Step, Array]:
        """The step with a fresh size, and its gain."""
        if self.sizes is None:
            return step, step.gain(self.columns, self.columns.gone())
        step = step._replace(done=lowered(step.done, step.shift))
        gain = step.gain(self.columns, self.columns.gone(self.sizes.rests))
        weights = np.exp(self.sizes.log_weights)
        done, fail, time, gain = (
            _summed(weights, part)[:, None] for part in (step.done, step.fail, step.time, gain)
        )
        return Step(done, fail, time, np.zeros(done.shape[:2])), gain


class SameSizeJob(RestartingJob):
    """`repeat-identical`: each size is tried until it is over, and the outcomes are then averaged."""

    sizes: Sizes

    def sensitivity(self, U: Array) -> Array | None:
        if not self._only_restarts():
            return None
        return self._sensitivity(*self._attempts(U), self.sizes.log_weights)

    def _outcome(self, U: Array) -> tuple[Array, Array | float]:
        return self._in_one_piece(*self._attempts(U), self.sizes.rests, self.sizes.log_weights), 0.0

    def _in_one_piece(self, first: Step, later: Step, size: Array, log_weights: Array) -> Array:
        """The weighted sum of the outcomes of sizes that are done when one attempt succeeds."""
        columns = self.columns
        first_gain = first.gain(columns, columns.gone(size))
        later_gain = first_gain if later is first else later.gain(columns, columns.gone(size))
        outcomes = self._until_over(first, later, first_gain, later_gain)
        total = _summed(weights_of(log_weights), outcomes)
        if self.restart.max_attempts is None and later.shift.any():
            # The tries were counted with a raised chance of success. A first attempt that is all protected
            # has none after it.
            shift = np.where(first.fail.any(axis=(2, 3)), later.shift, 0)
            counted = outcomes[..., columns.counted]
            total[..., columns.counted] = _summed(weights_of(log_weights, shift), counted)
        return total


def weights_of(log_weights: Array | float, shift: Array | float = 0.0) -> Array:
    """exp(log_weights) · 2^shift, where either factor alone may be beyond floating point."""
    return np.exp(np.minimum(log_weights + np.log(2) * shift, _LARGEST_LOG_WEIGHT))


def _summed(weights: Array, matrices: Array) -> Array:
    """Over the sizes."""
    return np.einsum("ns,nsij->nij", weights, matrices)
