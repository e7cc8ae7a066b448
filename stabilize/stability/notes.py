"""What else a person should know of a verdict, in sentences."""

import numpy as np

from stabilize.disciplines import LCFS_REPEAT
from stabilize.effective_load.load import Load
from stabilize.effective_load.priority import can_be_preempted, levels_of
from stabilize.errors import quoted
from stabilize.laws.law import Law
from stabilize.models.queue import Queue
from stabilize.stability import same_size
from stabilize.stability.findings import VERDICTS, Verdict

_FRESH = "A restart draws a fresh service time here."
_KEPT = 'If a job kept its size (on_preemption = "repeat-identical")'
_MEND = "A `checkpoint` or `max_attempts` would mend that."
_AT_THE_LIMIT = (
    "Interruptions come at all but the rate at which a size's tail thins, where its mean time becomes "
    "infinite. So the figure below is only a lower bound."
)


def notes_on(queue: Queue, verdict: Verdict, load: Load | None) -> list[str]:
    """For one queue. ``load`` is its effective load under restart rules, if a step found it."""
    notes = []
    if load is not None and verdict == Verdict.UNSTABLE:
        notes += [_who_starves(queue, load)] if queue.discipline.has_levels else []
        notes += [_endless(queue.classes[k], queue.services[k]) for k in np.flatnonzero(load.endless[0])]
    if load is not None and verdict == Verdict.CRITICAL and load.cut_short[0]:
        notes.append(_AT_THE_LIMIT)
    return notes + _on_fresh_sizes(queue, verdict)


def _who_starves(queue: Queue, load: Load) -> str:
    levels, names = levels_of(queue)[0], np.array([quoted(name) for name in queue.classes])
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
    fresh = [
        k for k, each in enumerate(queue.restarts) if each.draws_afresh and can_be_preempted(queue)[0, k]
    ]
    if not fresh:
        return []
    if all(_is_fixed(queue.services[k]) for k in fresh):
        return [f"{_FRESH} As sizes are fixed, that is the same as keeping them."]
    if queue.discrete or queue.buffer is not None:  # which have no rule but the fresh one
        return [_FRESH]
    too_large = queue.arrivals.phases > same_size.MOST_PHASES
    other = Verdict.ERROR if too_large else same_size.verdict_with_sizes_kept(queue, fresh)
    if other == verdict:
        return [_FRESH]
    if other == Verdict.ERROR:
        return [f"{_FRESH} {_KEPT}, the verdict might differ."]
    at_any_load = " at any load" if same_size.has_heavy_tail(queue, fresh) else ""
    return [f"{_FRESH} {_KEPT}, the queue would be {VERDICTS[other]}{at_any_load}."]


def _is_fixed(law: Law) -> bool:
    listed = law.listed()
    return listed is not None and listed[0].min() == listed[0].max()
