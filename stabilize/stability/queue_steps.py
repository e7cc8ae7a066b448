"""The steps towards a verdict on a queue that need no chain. `routes` puts them in order."""

import numpy as np

from stabilize.effective_load.curves import curve_of
from stabilize.effective_load.job import grows_exponentially
from stabilize.effective_load.load import Load
from stabilize.effective_load.priority import can_be_preempted
from stabilize.effective_load.pseudo_load import PseudoLoad
from stabilize.effective_load.with_rules import fixed_verdict, loads
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.pools.doubts import UNKNOWN_TAIL
from stabilize.stability.findings import (
    Findings,
    Reason,
    Verdict,
    by_sign,
    decided,
    gathered,
    program_reasons,
    undecided,
)
from stabilize.stability.lp.closed_form import closed_form_verdicts

# An error past this is a computation that failed, and no reason to call a queue critical.
_WORST_ERROR = 1e-5
_NOT_INTEGRATED = "a service law could not be integrated accurately; give it as `empirical` samples"
_INACCURATE = (
    "the effective load could not be found accurately enough, so there is no verdict; try `simulate`"
)


def by_load(queue: Queue) -> Findings:
    """The load decides if no work is lost, or if none arrives."""
    load = queue.load()
    if queue.discipline.conserves_work:
        verdicts = by_sign(load - 1, queue.load_error())
        verdicts[queue.is_pool() & (load > 0)] = Verdict.UNDECIDED
        return decided(verdicts, Reason.LOAD, load=load)
    return decided(np.where(load == 0, Verdict.STABLE, Verdict.UNDECIDED), Reason.NO_TRAFFIC, load=load)


def pseudo_load(pseudo: PseudoLoad) -> Findings:
    """The figure ρ₂, and an error where the attempts under it could not be computed."""
    failed = np.isnan(pseudo.attempts.error)
    found = undecided(len(pseudo), pseudo_load=np.where(failed, np.nan, pseudo.value))
    return found.failing(failed, _NOT_INTEGRATED)


def by_pseudo_load(pseudo: PseudoLoad) -> Findings:
    return decided(by_sign(pseudo.value - 1, 4 * pseudo.attempts.error), Reason.PTI)


def by_closed_form_point(pseudo: PseudoLoad) -> Findings:
    verdicts = closed_form_verdicts(pseudo.attempts, pseudo.h)
    return decided(verdicts, program_reasons(verdicts))


def by_load_curve(queue: Queue) -> Findings:
    """For fresh sizes in continuous time: the effective load, where it is clear of 1 by its error bound."""
    excess, bound = curve_of(queue).bounded(np.arange(len(queue)), np.zeros(len(queue)))
    verdicts = by_sign(excess, bound, within=Verdict.UNDECIDED)
    return decided(verdicts, Reason.EFFECTIVE_LOAD, excess=np.where(np.isnan(bound), np.nan, excess))


def by_effective_load(queue: Queue) -> Findings:
    """For restart rules and priorities. Undecided where the computation was not accurate enough."""
    parts = ((rows, _of_load(queue.only(rows), load)) for rows, load in loads(queue, bounded=True))
    found, preempted = gathered(len(queue), parts), can_be_preempted(queue)
    for k, (law, restart) in enumerate(zip(queue.services, queue.restarts, strict=True)):
        if grows_exponentially(restart):
            unknown_tail = np.isnan(law.decay_rate()) & preempted[:, k]
            found = found.failing(unknown_tail, UNKNOWN_TAIL.format(queue.classes[k]))
    return found


def too_inaccurate(queue: Queue) -> Findings:
    return undecided(len(queue)).failing(True, _INACCURATE)


def _of_load(queue: Queue, load: Load) -> Findings:
    with np.errstate(all="ignore"):
        excess = np.log(load.effective)
    verdicts = by_sign(excess, load.error)
    # A load that was cut short is only a lower bound, and so cannot show stability.
    verdicts[load.cut_short & (verdicts == Verdict.STABLE)] = Verdict.CRITICAL
    accurate = (load.error <= _WORST_ERROR) & (load.effective >= 0)
    verdicts[(verdicts == Verdict.CRITICAL) & ~accurate] = Verdict.UNDECIDED
    verdicts[load.endless.any(axis=1) | np.isinf(load.effective)] = Verdict.UNSTABLE

    # The sizes alone may overload the server. A figure that does not show that is wrong, and is dropped.
    overloaded = _least_load(queue) > 1
    contradicted = overloaded & (verdicts != Verdict.UNSTABLE)
    verdicts[overloaded] = Verdict.UNSTABLE
    intensity = np.where(contradicted | (verdicts == Verdict.UNDECIDED), np.nan, load.intensity)
    intensity[load.cut_short & (verdicts == Verdict.UNSTABLE)] = np.inf

    verdicts[fixed_verdict(queue) > 0] = Verdict.STABLE
    reason = Reason.LEVELS if queue.discipline.has_levels else Reason.EFFECTIVE_LOAD
    excess[load.cut_short | np.isnan(load.error)] = np.nan
    return decided(verdicts, reason, load, intensity=intensity, excess=excess)


def _least_load(queue: Queue) -> Array:
    """(n,): the load of the classes whose jobs all get their whole size, less its error."""
    total = np.zeros(len(queue))
    for k, (law, restart) in enumerate(zip(queue.services, queue.restarts, strict=True)):
        if not restart.draws_afresh and restart.max_attempts is None:
            total += queue.arrivals.rates[:, k] * law.mean
    return total * (1 - queue.load_error())
