"""The smallest buffer that meets a loss target."""

from itertools import islice
from numbers import Real

import numpy as np

from stabilize import disciplines
from stabilize.chains.build import resuming
from stabilize.errors import StabilizeError, quoted
from stabilize.measures.analyze import solvable, with_all_classes, with_stand_ins
from stabilize.measures.preemptive.gpr import gpr_stack
from stabilize.measures.preemptive.repeat import repeat_stack
from stabilize.measures.preemptive.totals import MOST_PLACES, Flow, buffered
from stabilize.measures.solver import Solver
from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.reports.pools import pool_text

_LEAST_TARGET = 1e-250
_SAME_LOSS = 1e-9  # relative

# For each discipline with an exact loss.
_STACKS = {
    disciplines.LCFS_REPEAT: repeat_stack,
    disciplines.LCFS_GPR: gpr_stack,
    disciplines.LCFS_RESUME: lambda queue: gpr_stack(resuming(queue)),
}


def smallest_buffer(model: Model, loss_target: float, *, class_name: str | None = None) -> int:
    """The fewest waiting places with which the loss probability is at most the target.

    Parameters
    ----------
    model : Model
        One queue. Its own `buffer` is ignored.
    loss_target : float
        From 1e-250 to below 1.
    class_name : str, optional
        Whose loss. By default that of an arbitrary customer.

    Returns
    -------
    int
        Waiting places, not counting the one in service.

    Raises
    ------
    StabilizeError
        If no buffer will do, giving the least loss there is; or if the discipline has no exact loss.

    Examples
    --------
    >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]])
    >>> stabilize.smallest_buffer(model, 0.01)
    5
    """
    return size_buffer(one_model(model, "smallest_buffer"), loss_target, class_name)[0]


def size_buffer(model: Model, loss_target: float, class_name: str | None) -> tuple[int, float]:
    """The buffer and its loss."""
    if not isinstance(loss_target, Real) or not _LEAST_TARGET <= loss_target < 1:
        raise StabilizeError(
            f"loss target: {quoted(loss_target)} is not a probability from {_LEAST_TARGET:g} to below 1"
        )
    if not isinstance(model, Queue):
        model.refuse("a tree chain has no buffer and loses nobody; give a queue")
    if model.is_pool()[0]:
        model.refuse(f"{pool_text(model)} has an unlimited buffer, so it loses nobody; see `headroom`")
    queue = solvable(model, "smallest_buffer")
    if queue.has_rules:
        queue.refuse(
            "priorities and restart rules need an unlimited buffer, which loses nobody; see `headroom`"
        )
    if queue.discipline not in _STACKS or queue.servers[0] > 1:
        case = "with several servers" if queue.servers[0] > 1 else f"under {queue.discipline}"
        queue.refuse(
            f"there is no exact method for the loss {case}; set `buffer` and estimate it with `simulate`"
        )
    if (most := _most_places(queue)) < 0:
        problem = "a service time has no finite mean, so with any buffer the verdict is critical"
        queue.refuse("classes", problem)
    mix = with_all_classes(Solver(queue), model)._mix(class_name)
    stack = _STACKS[queue.discipline](with_stand_ins(queue))
    # With bursty arrivals more places can mean more loss, so every size is tried in turn.
    least, milestone, last = (np.inf, 0), (0, np.inf), None
    for places, totals in enumerate(islice(buffered(stack), most + 1)):
        lost, started = totals.steady()[1][[Flow.LOST, Flow.STARTED]]
        if (loss := mix @ (lost / (lost + started))) <= loss_target:
            return places, float(loss)
        least = (loss, places) if loss < least[0] * (1 - _SAME_LOSS) else least
        if totals.level is not last:
            last, milestone = totals.level, (places, np.inf)
        elif places > 2 * milestone[0] + len(stack.rest) + 32:
            if abs(loss - milestone[1]) <= _SAME_LOSS * loss:  # the limit of an overloaded queue
                break
            milestone = places, loss
    searched = f"no buffer of up to {MOST_PLACES:,} places" if places == MOST_PLACES else "no buffer"
    if most < MOST_PLACES:
        searched = "no buffer that keeps out the jobs whose service has no finite mean"
    best = f"the least is {least[0]:.6g}, with buffer = {least[1]}; lower the load or raise the target"
    queue.refuse(f"{searched} brings the loss down to {loss_target:g}; {best}")


def _most_places(queue: Queue) -> int:
    """The largest buffer to try. With one more place, a job whose service has no mean would fit in."""
    arrivals = queue.arrivals
    ahead = [
        position
        for batch, D in zip(arrivals.batches, arrivals.D[0], strict=True)
        for position, k in enumerate(batch)
        if D.any() and np.isinf(queue.services[k].mean[0])
    ]
    return min(ahead, default=MOST_PLACES + 1) - 1
