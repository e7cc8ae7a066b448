"""A job that keeps its size and saves its work: so many stretches that end in a save, and then a last one.

Until the last stretch all sizes fare alike. So `progress` follows the job's state once from save to save, and
each size is finished from the state at its own number of saves.

Let L = every + save, let c be the set-up, and let k be the saves that fit in the protected time of a later
attempt. After r saves the job is in one of k + 1 states, each with its phase:

    0        in mid-attempt, so that the next stretch of L is open to preemption;
    j ≥ 1    in a later attempt that began j saves ago. It is followed from its start, as one step.

State j < k becomes j + 1. State 0 takes a step of L, and state k one of c + (k + 1)L. Success leads to state
0. A preemption leads to state 1, since the next attempt is sure to make this save. If k is 0 it is not sure
to, and attempts of c + L follow until one succeeds.
"""

from typing import NamedTuple

import numpy as np

from stabilize.effective_load.progress import Stops, progress
from stabilize.effective_load.rules import SameSizeJob, weights_of
from stabilize.effective_load.sizes import Sizes, safe_saves
from stabilize.effective_load.steps import Step
from stabilize.errors import ModelError
from stabilize.models.restart import Restart
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.per_model import equal_rows

MOST_ATTEMPTS = 10_000
MOST_TERMS = 1_000_000  # of the transition: the attempts, times the square of the states
_ENTRIES = 2**21  # in the states that one model has at the start of its last stretches, in one pass


class Saving(NamedTuple):
    """The steps that end in a save which may be lost. Each is for one length."""

    first: Step  # from the start of the job
    running: Step  # from a save, in mid-attempt
    later: Step  # from the start of a later attempt


class CheckpointedJob(SameSizeJob):
    """`repeat-identical` with `checkpoint`. A job is *long* if it has a save that can be lost."""

    @property
    def entries(self) -> int:
        attempts, states = checked_shape(self.restart, self.columns.m)
        at_last_stretches = attempts * states * self.columns.m * self.sizes.rests.shape[1]
        return int(np.max(attempts * states**2 + at_last_stretches)) + self.sizes.saves.shape[1]

    def _outcome(self, U: Array) -> tuple[Array, Array | float]:
        shapes = np.column_stack(checked_shape(self.restart, self.columns.m))
        outcome, error = np.empty((len(U), self.columns.m, self.columns.width)), np.empty(len(U))
        for rows in equal_rows(shapes):
            outcome[rows], error[rows] = self.only(rows)._of_one_shape(U[rows])
        return outcome, error

    def _of_one_shape(self, U: Array) -> tuple[Array, Array | float]:
        """For models that agree in their cap and in k."""
        sizes, columns = self.sizes, self.columns
        exposed = self._exposed(U)
        sure_saves = safe_saves(self.restart, later=False)[:, None]
        is_short = sizes.saves <= sure_saves
        outcome = self._short_jobs(U, exposed, np.where(is_short, sizes.log_weights, -np.inf))

        log_weights = np.where(is_short, -np.inf, sizes.log_weights)
        largest = log_weights.max(axis=1, keepdims=True)
        if np.isneginf(largest).all():
            return outcome, 0.0
        # Weights are taken relative to the largest, since a tiny one can be made up for by very many tries.
        weights = np.exp(log_weights - np.where(np.isneginf(largest), 0, largest))
        stops = Stops(sizes.saves - (sure_saves + 1), sizes.places(), weights)
        saving = self._saving(U, exposed)
        long_jobs, error = self._long_jobs(U, exposed, saving, stops)
        if columns.detailed:
            by_size, _ = self._long_jobs(
                U, exposed, saving, stops._replace(weights=weights * self._work(sizes))
            )
            long_jobs[..., columns.useful] = by_size[..., columns.completed]

        long_jobs[..., : columns.counted.start] *= weights_of(largest)[..., None]
        long_jobs[..., columns.counted] *= weights_of(largest, self._shift(saving))[..., None]
        return outcome + long_jobs, error

    def _work(self, sizes: Sizes) -> Array:
        """(n, s): the whole of each size."""
        assert self.restart.every is not None
        return sizes.rest + sizes.saves * self.restart.every[:, None]

    def _stretch(self) -> Array:
        """(n, 1): L."""
        assert self.restart.every is not None and self.restart.save is not None
        return (self.restart.every + self.restart.save)[:, None]

    def _safe_saves(self) -> int:
        """k."""
        return int(safe_saves(self.restart, later=True)[0])

    def _shift(self, saving: Saving) -> Array:
        """(n, 1): long jobs are counted in units of 2^shift, which is 1 unless a save is all but hopeless."""
        is_tried_for_ever = self.restart.max_attempts is None and self._safe_saves() == 0
        return saving.later.shift * is_tried_for_ever

    def _short_jobs(self, U: Array, exposed: tuple[Step, Step], log_weights: Array) -> Array:
        """Those that make all their saves, if any, within the protected time of their first attempt."""
        some = slice(np.flatnonzero((log_weights > -np.inf).any(axis=0)).max(initial=0) + 1)
        sizes = self.sizes.first(some.stop)
        if self.restart.min_runtime is None:
            place = some if sizes.place is None else sizes.place
            first = exposed[0].at(place)
            later = first if self.restart.cost is None else exposed[1].at(place)
        else:
            first = self._protected(U, sizes.saves * self._stretch() + sizes.rest)
            later = self._protected(U, self._setup_time() + sizes.rest)
        return self._in_one_piece(first, later, self._work(sizes), log_weights[:, some])

    def _saving(self, U: Array, exposed: tuple[Step, Step]) -> Saving:
        running, later = (step.at(slice(-1, None)) for step in exposed)
        if self.restart.min_runtime is None:
            return Saving(running, running, later)
        first_length = (safe_saves(self.restart, later=False)[:, None] + 1) * self._stretch()
        later_length = self._setup_time() + (self._safe_saves() + 1) * self._stretch()
        return Saving(self._protected(U, first_length), running, self._protected(U, later_length))

    def _long_jobs(
        self, U: Array, exposed: tuple[Step, Step], saving: Saving, stops: Stops
    ) -> tuple[Array, Array]:
        """The weighted sum of their outcomes, but for the useful work; and the error of its rounding."""
        columns, m, k = self.columns, self.columns.m, self._safe_saves()
        cap = None if self.restart.max_attempts is None else int(self.restart.max_attempts[0])
        start, transition = _next_state(saving.first, saving.later, k, cap), _transition(saving, k, cap)
        outcome, products = np.zeros((len(U), m, columns.width)), np.zeros(len(U))

        rests, at_once = self.sizes.rests.shape[1], max(_ENTRIES // start[0].size, 1)
        for low in range(0, rests, at_once):
            high = min(low + at_once, rests)
            some = stops if rests <= at_once else stops.ending_in(low, high)
            made = progress(start, transition, some, high - low, cap is not None)
            products = np.maximum(products, made.products)

            # The way to the last stretch, on which a job may be discarded.
            outcome[..., columns.time] += made.time.sum(axis=1)
            if columns.detailed:
                outcome[..., columns.preemptions] += made.preemptions.sum(axis=(1, 3))
            if cap is not None:
                outcome[..., :m] += made.preemptions[:, -1]

            last, retry = self._last_stretches(U, exposed, slice(low, high))
            outcome += self._finished(made.reached, last, retry, self._shift(saving))
        return outcome, EPS * (m + 1) * (products + (cap or 0))

    def _last_stretches(self, U: Array, exposed: tuple[Step, Step], some: slice) -> tuple[Step, Step]:
        """The step to the end of the job from each state, with a row for each; and a later attempt at it."""
        running, retry = (step.at(some) for step in exposed)
        if self.restart.min_runtime is None:
            return running, retry
        rests, k = self._setup_time() + self.sizes.rests[:, some], self._safe_saves()
        lengths = rests[:, :, None] + np.arange(k + 1) * self._stretch()[:, :, None]
        begun = self._protected(U, lengths.reshape(len(U), -1))
        retry = begun.at(slice(None, None, k + 1))

        # State j ≥ 1 makes j saves and then the last stretch. State 0 is in mid-attempt, with no protection.
        done, fail, time = (np.array(part).reshape(*rests.shape, -1, self.columns.m) for part in begun[:3])
        for part, own in zip((done, fail, time), running, strict=False):
            part[:, :, : self.columns.m] = own
        return Step(done, fail, time, running.shift), retry

    def _finished(self, reached: Array, last: Step, retry: Step, shift: Array) -> Array:
        """The outcome from the states ``reached``, of shape (n, q, A, m, d), summed over the q stretches."""
        columns, (count, rests, attempts, m, _) = self.columns, reached.shape
        completed = columns.gone(np.zeros((count, rests)))
        outcome = (reached.sum(axis=2) @ last.gain(columns, completed)).sum(axis=1)

        # A job that is preempted here for the (a + 1)th time has A - 1 - a attempts left.
        gain = retry.gain(columns, completed)
        if self.restart.max_attempts is None:
            retries = retry.for_ever(gain)[:, :, None]
            retries[..., columns.counted] *= 2 ** (retry.shift - shift)[..., None, None, None]
        else:
            retries = _iterates(retry.fail, gain, columns.gone(), attempts)[:, :, ::-1]
        preempted = (reached.reshape(count, rests, attempts * m, -1) @ last.fail).reshape(count, -1, m, m)
        by_first_phase = preempted.swapaxes(1, 2).reshape(count, m, -1)
        return outcome + by_first_phase @ retries.reshape(count, -1, columns.width)


def checked_shape(restart: Restart, m: int) -> tuple[Array, Array]:
    """(n,) each: A, the attempts that are told apart, and d, the states with their phases."""
    states = m * (safe_saves(restart, later=True) + 1)
    attempts = np.ones(len(states)) if restart.max_attempts is None else restart.max_attempts
    if (attempts > MOST_ATTEMPTS).any() or (attempts * states**2 > MOST_TERMS).any():
        raise ModelError(
            "checkpoint: with so many attempts, phases, or saves within `min_runtime`, the job has too many "
            "states to solve; lower `max_attempts` or leave it out, raise `every`, or use `simulate`"
        )
    return attempts, states


def _transition(saving: Saving, k: int, cap: int | None) -> Array:
    """(n, A, d, d + 2m): from the state after r saves to that after r + 1, as `progress` takes it."""
    from_running = _next_state(saving.running, saving.later, k, cap)
    if k == 0:
        return from_running
    count, attempts, m, width = from_running.shape
    transition = np.zeros((count, attempts, (k + 1) * m, width))
    transition[:, :, :m] = from_running
    transition[:, 0, m : k * m, 2 * m : (k + 1) * m] = np.eye((k - 1) * m)
    transition[:, :, k * m :] = _next_state(saving.later, saving.later, k, cap)
    return transition


def _next_state(step: Step, later: Step, k: int, cap: int | None) -> Array:
    """(n, A, m, d + 2m): the rows of the transition for a state that takes this step."""
    count, _, m, _ = step.done.shape
    rows = np.zeros((count, cap or 1, m, (k + 3) * m))
    rows[:, :1, :, :m] = step.done
    rows[:, :1, :, -2 * m : -m] = step.fail
    rows[:, :1, :, -m:] = step.time
    if k > 0:
        after_a_preemption = rows[:, 1:2] if cap else rows
        after_a_preemption[..., m : 2 * m] = step.fail
        return rows

    one_try = np.concatenate([later.done, later.fail, later.time], axis=-1)
    if cap is None:
        rows += step.fail @ later.for_ever(one_try)
    elif cap > 1:
        rows[:, 1:] = step.fail @ _iterates(later.fail, 0 * one_try, one_try, cap - 1)[:, 0]
    return rows


def _iterates(K: Array, gain: Array, start: Array, count: int) -> Array:
    """The first so many of W₀ = start, W₁ = gain + K W₀, ..., along a new third axis, by doubling."""
    found = np.broadcast_to(start, gain.shape)[:, :, None]
    while (known := found.shape[2]) < count:
        further = gain[:, :, None] + K[:, :, None] @ found[:, :, : count - known]
        found = np.concatenate([found, further], axis=2)
        K, gain = K @ K, gain + K @ gain
    return found
