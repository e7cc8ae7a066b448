"""From a model to the solver of its discipline, by way of the verdict."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from stabilize import disciplines
from stabilize.chains.build import resuming, without_transients
from stabilize.disciplines import Discipline
from stabilize.measures.analysis import Analysis
from stabilize.measures.erlang import analyze_several_servers
from stabilize.measures.mixed import analyze_mixed
from stabilize.measures.preemptive.gpr import GprAnalysis, gpr_stack
from stabilize.measures.preemptive.repeat import RepeatAnalysis, repeat_stack
from stabilize.measures.restarting.lcfs import analyze_lcfs
from stabilize.measures.restarting.priority import analyze_priority
from stabilize.measures.solver import Solver
from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.reports.pools import pool_text
from stabilize.stability.result import classify

Solved = TypeVar("Solved", bound=Solver)

_ELSEWHERE = "`classify` gives its verdict, and `simulate` estimates its measures"


def analyze(model: Model) -> Analysis:
    """The exact steady-state measures of one stable queue.

    Parameters
    ----------
    model : Model
        One model, not a stack.

    Returns
    -------
    Analysis
        The means in its `table`, and distributions on request.

    Raises
    ------
    StabilizeError
        If the queue is not stable, giving the verdict; or if it has no exact method, pointing to `simulate`.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml", discipline="fcfs")
    >>> round(stabilize.analyze(model).value("waiting_mean"), 6)
    2.0
    """
    model = one_model(model, "analyze")
    queue = solvable(model, "analyze")
    require_stable(model)
    if queue.servers[0] > 1:
        return with_all_classes(analyze_several_servers(queue), model)
    if queue.buffer is not None:  # being stable, it admits no job that has no mean
        queue = with_stand_ins(queue)
    return with_all_classes(SOLVERS[queue.discipline](queue), model)


def with_all_classes(solution: Solved, model: Model) -> Solved:
    """Let it answer for the classes of rate 0 too."""
    assert isinstance(model, Queue)
    solution._model, solution._names = model, model.classes
    return solution


def require_stable(model: Model) -> None:
    found = classify(model, "fast")
    if found.verdict == "error":
        model.refuse(f"there is no verdict, so no measures: {found.error}")
    if found.verdict == "undecided":
        model.refuse("the verdict is undecided, so there may be no steady state to measure; try `simulate`")
    if found.verdict != "stable":
        problem = f"the verdict is {found.verdict}, so there is no steady state to measure"
        remedy = (
            "`headroom` tells how much load must go" if found.verdict == "unstable" else "`classify` says why"
        )
        model.refuse(f"{problem}; {remedy}")


def solvable(model: Model, purpose: str) -> Queue:
    """The queue as solvers see it, without transient phases and classes of rate 0. It is no pool."""
    if not isinstance(model, Queue):
        model.refuse(f"there is no exact method for the measures of a tree chain; {_ELSEWHERE}")
    if model.is_pool()[0]:
        model.refuse(f"there is no exact method for the measures of {pool_text(model)}; {_ELSEWHERE}")
    if not model.arrivals.rates.any():
        problem = f"no customer ever arrives, so {purpose} has nothing to measure; give a positive rate"
        model.refuse("arrivals", problem)
    return next(without_transients(model))[1]


def with_stand_ins(queue: Queue) -> Queue:
    """With another class's service for each that has no mean, which changes nothing if those never get in."""
    finite = [law for law in queue.services if np.isfinite(law.mean[0])]
    services = tuple(law if np.isfinite(law.mean[0]) else finite[0] for law in queue.services)
    return replace(queue, services=services)


def _lcfs_repeat(queue: Queue) -> Analysis:
    return analyze_lcfs(queue) if queue.has_rules else RepeatAnalysis(repeat_stack(queue))


def _foreground(queue: Queue) -> Analysis:
    from stabilize.measures.foreground.answers import analyze_foreground  # slow to import

    return analyze_foreground(queue)


SOLVERS: dict[Discipline, Callable[[Queue], Analysis]] = {
    disciplines.LCFS_REPEAT: _lcfs_repeat,
    disciplines.PRIORITY: analyze_priority,
    disciplines.LCFS_GPR: lambda queue: GprAnalysis(gpr_stack(queue)),
    disciplines.LCFS_RESUME: lambda queue: GprAnalysis(gpr_stack(resuming(queue))),
    disciplines.LCFS: analyze_mixed,
    disciplines.FCFS: analyze_mixed,
    disciplines.FCFS_LCFS: analyze_mixed,
    disciplines.FOREGROUND_BACKGROUND: _foreground,
}
