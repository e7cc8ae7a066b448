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
_DOUBLINGS = 128
MOST_TIMES = 2.0 ** (_DOUBLINGS - 1)  # that a step can be repeated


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
        """What adds up over the tries."""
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
    done: Array  # (n, s, m, m), raised by 2^shift
    fail: Array  # (n, s, m, m), by the phase in which the job gets the server back
    time: Array  # (n, s, m, m)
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
    over = lengths * (1 - TIE) > t
    both = np.block([[D0, U], [0 * U, balanced(D0 + U)]])
    start = stretches(both, np.zeros(both.shape[:2]), np.where(over, t, lengths))
    calm, held, spent = (
        start.F[..., :m, :m],
        start.F[..., :m, m:],
        start.C[..., :m, :m] + start.C[..., :m, m:],
    )
    later = calm @ stretches(D0, leak, np.where(over, lengths - t, 0)).C
    whole, long = stretches(D0, leak, lengths), over[..., None, None]
    done = np.where(long, whole.F, calm + held)
    return Step(done, long * held + later @ U[:, None], spent + later, whole.shift * over)


def repeated(K: Array, gain: Array, times: Array, outcome: Array, m: int) -> Array:
    """Apply W ↦ gain + K W so many ``times``, shape (n, s), by squaring.

    K and the gain may be shared by a model's sizes. The rows of K and of the gain's first m columns sum to 1.
    """
    order, width = gain.shape[-2:]
    shape = np.broadcast_shapes(times.shape, K.shape[:2], outcome.shape[:-2])
    found = np.array(np.broadcast_to(outcome, (*shape, order, width)), order="C")
    steps = np.log2(2 + times.max(initial=0)) * (found.size * order + K.size * (order + width))
    _repeated(steps, K, gain, np.broadcast_to(times, shape).astype(float), m, found)
    return found


@Kernel
def _repeated(K: Array, gain: Array, times: Array, m: int, found: Array) -> None:
    order, width = gain.shape[-2:]
    levels = min(int(np.log2(2.0 + times.max())) + 1, _DOUBLINGS)
    long_K, long_gain = np.empty((levels, order, order)), np.empty((levels, order, width))
    scratch, known = np.empty((order, width)), 0
    for n in range(len(found)):
        for s in range(found.shape[1]):
            if s < K.shape[1]:
                copy(K[n, s], long_K[0])
                copy(gain[n, s], long_gain[0])
                known = 1
            left, level, outcome = min(times[n, s], 2.0**levels - 1.0), 0, found[n, s]
            while left > 0.0 and level < levels:
                if level == known:
                    new_K, new_gain = long_K[level], long_gain[level]
                    clear(new_K)
                    add_product(long_K[level - 1], long_K[level - 1], new_K)
                    copy(long_gain[level - 1], new_gain)
                    add_product(long_K[level - 1], long_gain[level - 1], new_gain)
                    for i in range(order):  # rounding in a row's sum would double with each squaring
                        total = 0.0
                        for j in range(order):
                            total += new_K[i, j] + (new_gain[i, j] if j < m else 0.0)
                        for j in range(order):
                            new_K[i, j] /= total
                        for j in range(m):
                            new_gain[i, j] /= total
                    known += 1
                half = np.floor(left / 2.0)
                if left > 2.0 * half:
                    copy(long_gain[level], scratch)
                    add_product(long_K[level], outcome, scratch)
                    copy(scratch, outcome)
                left, level = half, level + 1
