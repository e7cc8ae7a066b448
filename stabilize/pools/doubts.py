"""Why a pool has no verdict, in sentences."""

import numpy as np

from stabilize import limits
from stabilize.effective_load.job import grows_exponentially
from stabilize.errors import listed, quoted
from stabilize.models.queue import Queue
from stabilize.pools.judge import Judgement
from stabilize.pools.saturated import ranks_of, restarts_of
from stabilize.pools.sequential import Doubt

UNKNOWN_TAIL = (
    'classes.{}.service: under "repeat-identical" the far tail decides, and that of this law is not known; '
    "give it as `empirical` samples or a built-in law, or add `max`, `checkpoint` or `max_attempts`"
)


def level_text(queue: Queue, level: int) -> str:
    """The names of its classes."""
    return listed([quoted(queue.classes[k]) for k in np.flatnonzero(ranks_of(queue) == level)])


def why_undecided(queue: Queue, judgement: Judgement) -> str:
    """For one queue `without_transients`."""
    if queue.servers[0] > limits.SIMULATED_SERVERS:
        return (
            f"No formula covers it, and pools of over {limits.SIMULATED_SERVERS:,} servers are not simulated."
        )
    estimate, names = judgement.levels[judgement.worst], level_text(queue, judgement.worst)
    if estimate.doubt is Doubt.RARE_SIZES:
        return _rare_sizes(queue, estimate.culprit)
    return {
        Doubt.NOISE: "It is nearer to the edge than the simulation can resolve.",
        Doubt.LONG_STAYS: f"With a backlog of {names}, some jobs stay for longer than a run can follow them.",
        Doubt.SLOW_PHASES: "The arrivals change phase too slowly for a run to see all their phases.",
        Doubt.EFFORT: f"Even a short run with a backlog of {names} takes more events than the limit allows.",
    }[estimate.doubt]


def _rare_sizes(queue: Queue, k: int) -> str:
    if k == len(queue.classes):
        return (
            "Downtimes that are too rare for a run to meet could decide it. A `max` on them would mend that."
        )
    restarts_whole = grows_exponentially(restarts_of(queue)[k])
    remedy = "A lower `max` on its sizes" + (", a `checkpoint` or `max_attempts`" if restarts_whole else "")
    return (
        f"Long jobs of {quoted(queue.classes[k])} that are too rare for a run to meet could decide it. "
        f"{remedy} would mend that."
    )
