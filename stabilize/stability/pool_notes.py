"""How a pool's verdict was reached, in sentences."""

import numpy as np

from stabilize.display import figure_text
from stabilize.errors import quoted
from stabilize.models.queue import Queue
from stabilize.pools.doubts import level_text, why_undecided
from stabilize.pools.judge import Judgement
from stabilize.pools.saturated import ranks_of
from stabilize.pools.sequential import WRONG_VERDICT
from stabilize.pools.tails import preemption_rate
from stabilize.pools.work import Work
from stabilize.stability.pool_steps import PoolEvidence

_MEND = "A `max` on its sizes, a `checkpoint` or `max_attempts` would mend that."
_ABSURD = 1_000  # mean sizes


def pool_notes(evidence: PoolEvidence) -> list[str]:
    """For one queue."""
    queue, work, judged = evidence
    if judged:
        return _of_judgement(queue, judged[0])
    if work.endless.any():
        return [_endless(queue, k) for k in np.flatnonzero(work.endless[0]).tolist()]
    if not work.is_overloaded[0]:
        return []
    if work.decides[0]:
        return _who_starves(queue, _first_overloaded(queue, work))
    times = figure_text(float(work.effective_load[0]), 4)
    return [f"The jobs need at least {times} times the servers that they can have, so nothing was simulated."]


def _first_overloaded(queue: Queue, work: Work) -> int:
    return int(ranks_of(queue)[work.reached[0] > 1].min())


def _of_judgement(queue: Queue, judgement: Judgement) -> list[str]:
    if judgement.outrun >= 0:
        return [_endless(queue, judgement.outrun)]
    level = judgement.worst
    estimate, notes = judgement.levels[level], []
    if judgement.is_stable or judgement.is_unstable:
        notes.append(f"The chance that this verdict is wrong is below 1 in {1 / WRONG_VERDICT:,.0f}.")
    else:
        notes.append(why_undecided(queue, judgement))
    if np.isinf(estimate.error) and not np.isnan(estimate.pace):
        notes.append("The runs could not follow the longest jobs, so the true intensity may be far greater.")
    if judgement.is_unstable:
        notes += _who_starves(queue, level)
    elif (last := judgement.levels[-1]).discarded > 0:
        names = level_text(queue, len(judgement.levels) - 1)
        notes.append(f"With a backlog, {100 * last.discarded:.3g}% of the jobs of {names} are discarded.")
    return notes


def _who_starves(queue: Queue, level: int) -> list[str]:
    last = ranks_of(queue).max()
    below = ", and so does all below" if level < last else ""
    return [f"The backlog of {level_text(queue, level)} grows{below}."] if last > 0 else []


def _endless(queue: Queue, k: int) -> str:
    """Why a class's time on the servers has no mean."""
    name, law = quoted(queue.classes[k]), queue.services[k]
    if np.isinf(law.mean[0]):
        return f"The size of {name} has no mean, so the pool is unstable at any load. Give it a `max`."
    if law.decay_rate()[0] > 0:
        return f"Long jobs of {name} are preempted faster than their tail thins, so some never end. {_MEND}"
    sentence = f"The size of {name} has a heavy tail, so restarting the same job is unstable at any load."
    rate = preemption_rate(queue, int(ranks_of(queue)[k]))
    if rate * law.mean[0] < 1 / _ABSURD:
        times = f"{1 / (rate * law.mean[0]):.0e}" if rate > 0 else "1e+09"
        sentence += f" But only jobs of over {times} times the mean size get stuck, if any is so long."
    elif np.isnan(rate):
        sentence += " In a large pool, the jobs that get stuck may be longer than any real one."
    return f"{sentence} {_MEND}"
