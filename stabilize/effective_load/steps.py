"""The algebra of attempts. Every restart rule is a recursion on one kind of step.

An *outcome* W has a row for each phase in which a job gets the server. Its columns are X, the law of the
phase in which the next job may have the server; then the chance that the job completes and its useful work;
then N, its time on the server in each phase, and its number of preemptions. A step has the outcome

    W = gain + done · (W of what comes next) + fail · (W of the next attempt).

Arrays have axes for models and sizes first, and nothing is subtracted.
"""

from typing import NamedTuple

import numpy as np

from stabilize.effective_load.stretches import Stretches, stretches
from stabilize.models.restart import TIE
from stabilize.numerics.dense import Array, add_product, clear, copy, row_sums
from stabilize.numerics.jit import Kernel
from stabilize.numerics.markov import balanced, visits

_MOST_BITS = 400  # by which a count of tries is raised; it is then past any figure that is reported


class Columns(NamedTuple):
    """The layout of an outcome. Unless it is ``detailed``, it has only X and N."""

    m: int
    detailed: bool

    @property
    def width(self) -> int:
        return 2 * self.m + 3 * self.detailed

    @property
    def completed(self) -> int:
        return self.m

    @property
    def useful(self) -> int:
        return self.m + 1

    @property
    def time(self) -> slice:
        """N."""
        return slice(self.counted.start, self.counted.start + self.m)

    @property
    def preemptions(self) -> int:
        return self.width - 1

    @property
    def counted(self) -> slice:
        """N and the preemptions, which add up over the attempts."""
        return slice(self.m + 2 * self.detailed, self.width)

    def gone(self, size: Array | None = None) -> Array:
        """The outcome of a job that is over: completed if it has a ``size``, and else discarded."""
        outcome = np.eye(self.m, self.width)
        if size is not None and self.detailed:
            outcome = np.tile(outcome, (*size.shape, 1, 1))
            outcome[..., self.completed] = 1
            outcome[..., self.useful] = size[..., None]
        return outcome


class Step(NamedTuple):
    """One attempt at a stretch of work. Rows are for the phase in which it begins."""

    done: Array  # (n, s, m, m), the chance of success, times 2^shift; see `Stretches`
    fail: Array  # (n, s, m, m), that of preemption, by the phase in which the job gets the server back
    time: Array  # (n, s, m, m), spent on the server in each phase
    shift: Array  # (n, s)

    def gain(self, columns: Columns, then: Array) -> Array:
        """The outcome without that of the next attempt. ``then`` is the outcome that follows success."""
        gain = self.done @ then
        gain[..., columns.time] += self.time
        if columns.detailed:
            gain[..., columns.preemptions] += row_sums(self.fail)
        return gain

    def at(self, place: Array | slice) -> "Step":
        """Some of the sizes: the same slice for all models, or places of shape (n, s)."""
        models = slice(None) if isinstance(place, slice) else np.arange(len(place))[:, None]
        return Step(*(part[models, place] for part in self))

    def for_ever(self, gain: Array) -> Array:
        """(I - fail)⁻¹ gain: the outcome if the step is tried until it succeeds, before `raised`."""
        return visits(np.eye(self.fail.shape[-1]), self.fail, row_sums(self.done)) @ gain

    def raised(self, columns: Columns, outcome: Array) -> Array:
        """The outcome of `for_ever`, with its counts multiplied in place by 2^shift."""
        if self.shift.any():
            outcome[..., columns.counted] *= 2 ** np.minimum(self.shift, _MOST_BITS)[..., None, None]
        return outcome


def exposed(stretch: Stretches, U: Array) -> Step:
    """A stretch that any interruption ends. U has shape (n, m, m)."""
    count, _, m, _ = stretch.C.shape
    fail = (stretch.C.reshape(count, -1, m) @ U).reshape(stretch.C.shape)
    return Step(stretch.F, fail, stretch.C, stretch.shift)


def protected(D0: Array, leak: Array, U: Array, lengths: Array, min_runtime: Array) -> Step:
    """A stretch of x whose first t cannot be interrupted.

    The order of work does not change the phase in which it is all done, so what came during t may as well
    have been served at once. If x ≤ t the job then runs as under resume. Otherwise it fails by
    exp((D0 + U)t) - F(t) + F(t)C(x - t)U, where the difference is a block of the exponential of
    [[D0, U], [0, D0 + U]].
    """
    m, t = U.shape[-1], min_runtime[:, None]
    outlasts = lengths * (1 - TIE) > t

    # The protected part, with a second copy of the phases for when some interruption is being held back.
    both = np.block([[D0, U], [0 * U, balanced(D0 + U)]])
    start = stretches(both, np.zeros(both.shape[:2]), np.where(outlasts, t, lengths))
    none_came, held_back = start.F[..., :m, :m], start.F[..., :m, m:]
    time_protected = start.C[..., :m, :m] + start.C[..., :m, m:]

    # A stretch that outlasts it goes on only if nothing is held back.
    time_exposed = none_came @ stretches(D0, leak, np.where(outlasts, lengths - t, 0)).C
    unhindered, is_long = stretches(D0, leak, lengths), outlasts[..., None, None]
    done = np.where(is_long, unhindered.F, none_came + held_back)
    fail = np.where(is_long, held_back, 0) + time_exposed @ U[:, None]
    return Step(done, fail, time_protected + time_exposed, unhindered.shift * outlasts)


def repeated(fail: Array, gain: Array, times: Array, outcome: Array) -> Array:
    """Apply W ↦ gain + fail · W to the outcome so many ``times``, of shape (n,), by squaring."""
    m, width = gain.shape[-2:]
    found = np.array(np.broadcast_to(outcome, gain.shape), order="C")
    steps = np.log2(2 + times.max(initial=0)) * fail.size * (m + 2 * width)
    _repeated(steps, fail, gain, times.astype(np.int64), found)
    return found


@Kernel
def _repeated(fail: Array, gain: Array, times: Array, found: Array) -> None:
    m, width = gain.shape[-2:]
    own_fail, own_gain = np.empty((m, m)), np.empty((m, width))  # of 1, 2, 4, ... attempts together
    square, total = np.empty((m, m)), np.empty((m, width))
    for n in range(len(found)):
        for s in range(found.shape[1]):
            copy(fail[n, s], own_fail)
            copy(gain[n, s], own_gain)
            left = times[n]
            while left > 0:
                if left % 2:
                    copy(own_gain, total)
                    add_product(own_fail, found[n, s], total)
                    copy(total, found[n, s])
                left //= 2
                if left == 0:
                    break
                clear(square)
                add_product(own_fail, own_fail, square)
                copy(own_gain, total)
                add_product(own_fail, own_gain, total)
                # The chances of failure and success sum to 1. Rounding in that would double each time.
                for i in range(m):
                    chance = 0.0
                    for j in range(m):
                        chance += square[i, j] + total[i, j]
                    for j in range(m):
                        own_fail[i, j] = square[i, j] / chance
                        total[i, j] /= chance
                copy(total, own_gain)
