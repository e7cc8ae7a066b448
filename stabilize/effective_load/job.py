"""Making one job ready for interruptions, with any rule and any law. Both disciplines are built on it.

All that does not depend on the rates U is done here, once: the sizes to average over, how each fares
unhindered, and whether the law's tail makes the job's time infinite. `rules` and `checkpoints` do the rest.
"""

from dataclasses import replace

import numpy as np

from stabilize.effective_load.checkpoints import CheckpointedJob, checked_shape
from stabilize.effective_load.rules import FreshJob, Job, ResumingJob, SameSizeJob
from stabilize.effective_load.sizes import Sizes, are_exact, sizes
from stabilize.effective_load.steps import Columns
from stabilize.effective_load.stretches import Stretches, stretch_error, stretches
from stabilize.laws.law import Law
from stabilize.models.restart import Restart
from stabilize.numerics.dense import Array, diagonal
from stabilize.numerics.markov import dominant_decay

_DECAY_ERROR = 1e-10  # relative, of γ and of a law's decay rate
_FAINTEST_DECAY = 1e3  # where tries are few, a chance below exp(-1000) has no digit that counts
_MOST_SAVES = 2.0**127  # past which they are not counted, and there is no verdict
_TINY_RATE = 1e-300  # stands in for 0 as a divisor


def grows_exponentially(restart: Restart) -> bool:
    """Whether N(x) grows like exp(γx), where -γ is D0's dominant eigenvalue."""
    return restart.keeps_size and restart.every is None and restart.max_attempts is None


def never_ends(law: Law, restart: Restart) -> Array:
    """(n,): whether N is infinite however rarely the job is interrupted, so long as it is."""
    if grows_exponentially(restart):
        return law.decay_rate() == 0
    return np.isinf(law.mean) & (not restart.draws_afresh and restart.max_attempts is None)


def outrunning(law: Law, D0: Array, leak: Array, moment: int = 1) -> tuple[Array, Array]:
    """The moment times γ, and whether that is surely more than the law's tail allows. Each is (n,)."""
    growth = moment * _growth(D0, leak)
    return growth, growth > law.decay_rate() * (1 + _DECAY_ERROR)


def prepare(
    law: Law, restart: Restart, D0: Array, leak: Array, level: int, detailed: bool = False, moment: int = 1
) -> Job:
    """The job, with its sizes at this ``level`` of quadrature, made for this ``moment`` of its time.

    ``leak`` is the rate of interruptions in each phase. A ``detailed`` job also gives what measures need.
    """
    count, m, _ = D0.shape
    D0 = np.ascontiguousarray(D0)
    given = law, restart, D0, leak, Columns(m, detailed)
    endless = never_ends(law, restart)
    setup = None if restart.cost is None else stretches(D0, leak, restart.cost[:, None])
    error = stretch_error(D0, leak, np.zeros(count) if restart.cost is None else restart.cost)
    if restart.resumes:
        return ResumingJob(*given, endless, error, None, None, setup)

    if restart.draws_afresh and restart.min_runtime is None and not detailed:
        F, C, law_error = law.attempt(D0, leak, False)
        first = Stretches(F[:, None], C[:, None], np.zeros((count, 1))).lowered()
        later = None if setup is None else setup.lowered().then(first).lowered()
        return FreshJob(*given, endless, error + law_error, None, first, later)

    kind: type[Job] = FreshJob if restart.draws_afresh else SameSizeJob
    if restart.every is not None:
        kind = CheckpointedJob
        checked_shape(restart, m)
    points, outrun = _sizes(law, restart, D0, leak, level, moment)
    error = error + points.error + _error_of_stretches(restart, D0, leak, points)
    if restart.min_runtime is not None and restart.every is None:  # every step depends on U
        return kind(*given, endless | outrun, error, points, None, None)

    lengths = points.rests
    if restart.every is not None:
        lengths = np.column_stack([lengths, restart.every + restart.save])
    first = stretches(D0, leak, lengths)
    return kind(*given, endless | outrun, error, points, first, None if setup is None else setup.then(first))


def _growth(D0: Array, leak: Array) -> Array:
    """(n,): γ, which is 0 for a job that is never interrupted."""
    if leak.shape[1] == 1 or not leak.any():
        return leak[:, 0]
    return dominant_decay(np.ones(leak.shape), D0, leak)


def _sizes(
    law: Law, restart: Restart, D0: Array, leak: Array, level: int, moment: int
) -> tuple[Sizes, Array]:
    """The sizes to average over, and for each model whether the job's time grows too fast for the tail."""
    count = len(leak)
    growth, tilt = leak.max(axis=1), np.zeros(count)
    outrun = unknown_tail = np.zeros(count, bool)
    if grows_exponentially(restart) and not are_exact(law):
        growth, outrun = outrunning(law, D0, leak, moment)
        unknown_tail = np.isnan(law.decay_rate())
        tilt = np.where(never_ends(law, restart) | outrun | unknown_tail, np.inf, growth)
    elif restart.keeps_size and restart.max_attempts is None and not are_exact(law):
        growth = tilt = moment * _growth(D0, leak)  # up to the first save

    fastest = np.maximum(-diagonal(D0).min(axis=1), 1 / np.finfo(float).max)
    found = sizes(law, restart, fastest, growth, tilt, level)
    return replace(found, error=np.where(unknown_tail, np.nan, found.error)), outrun


def _error_of_stretches(restart: Restart, D0: Array, leak: Array, points: Sizes) -> Array:
    """(n,): that of the longest stretch which counts. NaN if there are too many saves to count them."""
    possible = points.log_weights > -np.inf
    most_saves = (points.saves * possible).max(axis=1)
    longest = (points.rests * (possible if points.place is None else 1)).max(axis=1)
    if restart.every is not None:
        longest = np.where(most_saves > 0, restart.every + restart.save, longest)
    if restart.draws_afresh or restart.max_attempts is not None:
        longest = np.minimum(longest, _FAINTEST_DECAY / np.maximum(leak.max(axis=1), _TINY_RATE))
    return np.where(most_saves < _MOST_SAVES, stretch_error(D0, leak, longest), np.nan)
