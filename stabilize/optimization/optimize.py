"""The best stable design: the search, and then its winner checked as a user would check it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from stabilize.errors import holding_warnings, warn
from stabilize.models.model import Model, one_model
from stabilize.numerics.dense import Array
from stabilize.numerics.seeds import seed_from
from stabilize.optimization import remarks
from stabilize.optimization.effort import effort_for
from stabilize.optimization.goals import HEADROOM, Goals, Kind
from stabilize.optimization.result import Optimum
from stabilize.optimization.search import Ending, expected_trials, search, tidied
from stabilize.optimization.space import DIGITS, SIMULATED_DIGITS, read_space, rounded
from stabilize.optimization.trials import MISSES, Judgement, Trials
from stabilize.reports.arguments import whole
from stabilize.screening.noise import may_be_simulated, probes
from stabilize.stability.result import classify

# Given the number of designs to expect, it yields the function that is told of those that were judged.
Progress = Callable[[int], AbstractContextManager[Callable[[int], None]]]

_PROBES, _FINALISTS = 5, 30


def optimize(
    model: Model,
    ranges: Mapping[str, Any],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Iterable[str] | None = None,
    seed: int | np.random.Generator = 0,
) -> Optimum:
    """The best stable design that a global search finds.

    An expression is arithmetic on the parameters, `headroom`, `load` and the measures of `analyze`.
    A measure of one class is written as ``sojourn_mean[batch]``, and the headroom when only some classes
    grow as ``headroom[batch]`` or ``headroom[batch, report]``.

    Fewer designs are tried where each is slow to judge. Ctrl-C gives the best so far, with a warning.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    ranges : dict
        For each parameter to vary, a pair (low, high), a longer list of the values to choose from, or
        text as for the command: "15:35", "1:100:log", "1,2,5" or "15:35:21". A parameter that the model
        needs whole stays whole.
    minimize, maximize : str, optional
        The objective. Give one of them.
    subject_to : str or iterable of str, optional
        Comparisons with <=, >=, < or >, such as "headroom >= 1.2".
    seed : int or numpy.random.Generator
        Of the search. The same seed gives the same design.

    Returns
    -------
    Optimum
        It is stable, and meets every constraint.

    Raises
    ------
    StabilizeError
        If a range or an expression cannot be read, or no design was feasible. The message then gives the
        nearest miss.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> best = stabilize.optimize(model, {"rate": (0.1, 1)}, maximize="rate", subject_to="headroom >= 2")
    >>> round(best.parameters["rate"], 6), best.verdict
    (0.346574, 'stable')
    """
    best, ending = find_best(one_model(model, "optimize"), ranges, minimize, maximize, subject_to, seed)
    if ending is Ending.INTERRUPTED:
        warn(best.notes[0])
    return best


def _no_progress(_: int) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda _: None)


def find_best(
    model: Model,
    ranges: Any,
    minimize: Any,
    maximize: Any,
    subject_to: Any,
    seed: Any,
    progress: Progress = _no_progress,
) -> tuple[Optimum, Ending]:
    """As `optimize`, and how the search ended."""
    space = read_space(model, ranges)
    goals = Goals(model, minimize, maximize, subject_to, all(axis.count < np.inf for axis in space.values()))
    seed = whole(seed_from(seed), "seed", 0, 2**63 - 1)
    typical = probes(model, {name: axis.at(np.linspace(0, 1, _PROBES)) for name, axis in space.items()})
    if may_be_simulated(typical):
        space = {name: replace(axis, digits=SIMULATED_DIGITS) for name, axis in space.items()}
    effort = effort_for(typical, goals)

    with progress(expected_trials(space.values(), effort)) as advance:
        trials = Trials(model, space, goals, effort, advance)
        ending = search(trials, seed)
    for design in _finalists(trials, ending):
        with holding_warnings() as warnings:
            found = _confirmed(trials, design, ending)
        if found:
            with holding_warnings() as usual:  # which the user saw as the model was read
                model.with_parameters()
            for warning in dict.fromkeys(warnings):
                if warning not in usual:
                    warn(warning)
            return found, ending
    remarks.refuse(trials)


def _finalists(trials: Trials, ending: Ending) -> Iterator[Array]:
    """The best design, and then ever worse ones, as those nearest a bound may fail by rounding."""
    designs, merits = trials.ranked()
    if not (feasible := np.count_nonzero(merits < MISSES)):
        return
    if ending is Ending.SPENT:
        yield tidied(trials, designs[0])
    places = np.geomspace(1, feasible, _FINALISTS).round().astype(int)
    yield from designs[np.unique(places) - 1]


def _confirmed(trials: Trials, design: Array, ending: Ending) -> Optimum | None:
    """The design by itself, unless it fails a goal in full precision or with its figures as printed."""
    goals, judged = trials.goals, trials.judge(design[None], with_headroom=True)
    printed = {q: v if q.kind is Kind.PARAMETER else rounded(v, DIGITS) for q, v in judged.known.items()}
    if trials.merit(judged)[0] >= MISSES or not all(each.holds(printed) for each in goals.constraints):
        return None
    model = trials.model_of(design)
    if not classify(model).stable:
        return None

    objective = goals.objective(judged.known).item()
    if not all(replace(each, tie=0).holds(judged.known) for each in goals.constraints):
        # It is on a bound, and the last digits would seem to miss that.
        objective, judged = rounded(np.array([objective]), DIGITS).item(), replace(judged, known=printed)
    headrooms = _headrooms(judged)
    headroom, half_width = (headrooms.pop(HEADROOM.label(suffix), None) for suffix in ("", "_error"))
    notes = tuple(remarks.notes_on(trials, design, judged, ending))
    return Optimum(
        trials.parameters_of(design), objective, headroom, "stable", model, notes, half_width, headrooms
    )


def _headrooms(judged: Judgement) -> dict[str, float]:
    """One design's headrooms and their half-widths, by their columns. Those that are missing are left out."""
    figures = {}
    for headroom, half_width in judged.half_widths.items():
        figures[headroom.label()] = judged.known[headroom].item()
        figures[headroom.label("_error")] = half_width.item()
    return {label: value for label, value in figures.items() if not np.isnan(value)}
