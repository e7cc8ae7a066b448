"""What else a person should know of a verdict, in sentences."""

import numpy as np

from stabilize.disciplines import LCFS_REPEAT
from stabilize.effective_load.load import Load
from stabilize.effective_load.priority import can_be_preempted
from stabilize.errors import listed, quoted
from stabilize.laws.law import Law
from stabilize.models.queue import Queue
from stabilize.stability import same_size
from stabilize.stability.discards import discarded_shares
from stabilize.stability.findings import VERDICTS, Verdict

_FRESH = "A restart draws a fresh service time here."
_KEPT = 'If a job kept its size (on_preemption = "repeat-identical")'
_MEND = "A `checkpoint` or `max_attempts` would mend that."
_LEAST_SHARE = 1e-6  # of discarded jobs that is given as a figure
_AT_THE_LIMIT = (
    "Interruptions come at almost the rate at which a size's tail thins, where its mean time becomes "
    "infinite. So the figure below is only a lower bound."
)


def notes_on(queue: Queue, verdict: Verdict, load: Load | None) -> list[str]:
    """For one queue. ``load`` is its effective load under restart rules, if a step found it."""
    notes = _who_preempts(queue)
    if queue.needs_pool_route()[0]:  # whose own evidence tells of discards and starving
        return notes + _on_fresh_sizes(queue, verdict)
    if verdict == Verdict.STABLE:
        notes += _discarded(queue, load)
    if load is not None and verdict == Verdict.UNSTABLE:
        notes += [_who_starves(queue, load)] if queue.discipline.has_levels else []
        notes += [_endless(queue.classes[k], queue.services[k]) for k in np.flatnonzero(load.endless[0])]
    if load is not None and verdict == Verdict.CRITICAL and load.cut_short[0]:
        notes.append(_AT_THE_LIMIT)
    return notes + _on_fresh_sizes(queue, verdict)


def _who_preempts(queue: Queue) -> list[str]:
    """The order of the levels, since many schedulers number theirs the other way."""
    levels = queue.levels()[0]
    if len(order := np.unique(levels).tolist()) < 2:
        return []

    def named(level: int) -> str:
        names = [quoted(name) for name, own in zip(queue.classes, levels, strict=True) if own == level]
        return f"{listed(names)} (priority {level})"

    sheltered = np.array([restart.never for restart in queue.restarts]) & (levels > order[0])
    if sheltered[levels > order[0]].all():
        return [f"Nothing is preempted, and the next to start is {', then '.join(map(named, order))}."]
    sentence = f"{named(order[0])} preempts {', which preempts '.join(map(named, order[1:]))}"
    if sheltered.any():
        names = listed([quoted(queue.classes[k]) for k in np.flatnonzero(sheltered)])
        sentence += f"; but a job of {names} that has started is left to finish"
    return [f"The smaller number goes first: {sentence}."]


def _discarded(queue: Queue, load: Load | None) -> list[str]:
    """A stable queue may keep up only by throwing its jobs away."""
    capped = [k for k in _preempted(queue) if queue.restarts[k].max_attempts is not None]
    if not capped:
        return []
    shares = None if load is None else discarded_shares(queue, load)
    if shares is None:
        names = listed([quoted(queue.classes[k]) for k in capped])
        return [f"Jobs of {names} are discarded at `max_attempts`; `simulate` tells how many complete."]
    return [
        f"{_percentage(shares[k])} of the jobs of {quoted(queue.classes[k])} are discarded at `max_attempts`."
        for k in capped
    ]


def _percentage(share: float) -> str:
    if share < _LEAST_SHARE:
        return f"Under {100 * _LEAST_SHARE:g}%"
    return "Over 99.9%" if share > 0.999 else f"{100 * share:.3g}%"


def _preempted(queue: Queue) -> list[int]:
    """The classes that have restart rules, and that something can preempt."""
    reclaimed = queue.reclaim is not None
    return [k for k in range(len(queue.restarts)) if reclaimed or can_be_preempted(queue)[0, k]]


def _who_starves(queue: Queue, load: Load) -> str:
    levels, names = queue.levels()[0], np.array([quoted(name) for name in queue.classes])
    overloaded = load.reached[0] >= 1 - load.error[0]
    first = levels[overloaded].min(initial=levels.max())
    starved, below = ", ".join(names[levels == first]), ", ".join(names[levels > first])
    subject = f"The classes {starved} starve" if sum(levels == first) > 1 else f"The class {starved} starves"
    return subject + (f", and so does all below: {below}." if below else ".")


def _endless(name: str, law: Law) -> str:
    """Why a class's time on the server has no mean."""
    if np.isinf(law.mean[0]):
        return f"The size of {quoted(name)} has no mean, so the queue is unstable at any load."
    if law.decay_rate()[0] == 0:
        return (
            f"The size of {quoted(name)} has a heavy tail, so restarting the same job is unstable at any "
            f"load. {_MEND}"
        )
    return (
        f"Long jobs of {quoted(name)} are interrupted faster than their tail thins, so its mean time is "
        f"infinite. {_MEND}"
    )


def _on_fresh_sizes(queue: Queue, verdict: Verdict) -> list[str]:
    """Whether the verdict rests on restarts that draw a fresh size, as those of real jobs do not."""
    if any(each.kind == "repeat" for each in queue.preemptions):
        return [f"{_FRESH} {_KEPT}, which needs {LCFS_REPEAT}, the verdict might differ."]
    fresh = [k for k in _preempted(queue) if queue.restarts[k].draws_afresh]
    if not fresh:
        return []
    if all(queue.services[k].is_fixed() for k in fresh):
        return [f"{_FRESH} As sizes are fixed, that is the same as keeping them."]
    if queue.discrete or queue.buffer is not None:  # which have no rule but the fresh one
        return [_FRESH]
    too_slow = queue.arrivals.phases > same_size.MOST_PHASES or queue.needs_pool_route()[0]
    other = Verdict.ERROR if too_slow else same_size.verdict_with_sizes_kept(queue, fresh)
    if other == verdict:
        return [_FRESH]
    if other == Verdict.ERROR:
        return [f"{_FRESH} {_KEPT}, the verdict might differ."]
    at_any_load = " at any load" if same_size.has_heavy_tail(queue, fresh) else ""
    return [f"{_FRESH} {_KEPT}, the queue would be {VERDICTS[other]}{at_any_load}."]
