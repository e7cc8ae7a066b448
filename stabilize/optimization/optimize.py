"""The best stable design: the search, and then its winner checked as a user would check it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from stabilize.errors import holding_warnings, printable, quoted, suggestion, warn
from stabilize.files.tables.designs import label_beside_results
from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.optimization.goals import FIGURES, HEADROOM, Goals, Kind
from stabilize.optimization.search import search, tidied
from stabilize.optimization.space import DIGITS, exact, read_space, rounded
from stabilize.optimization.trials import FAILED, MISSES, NOT_STABLE, Trials
from stabilize.reports.arguments import whole
from stabilize.screening.scaling import flip_factors
from stabilize.stability.findings import VERDICTS, VerdictName
from stabilize.stability.result import classify

_COLUMNS = ("objective", "headroom", "verdict")
_BARELY_STABLE = 1.001  # a headroom below this gets a remark


@dataclass(frozen=True, repr=False)
class Optimum:
    """The best design that `optimize` found.

    Attributes
    ----------
    parameters : dict
        The value of each varied parameter.
    objective : float
        The value of the expression that was minimised or maximised.
    headroom : float or None
        As `headroom` gives it. None if the model has none, as a tree chain has not.
    verdict : str
        As `classify` gives it, which is always "stable".
    model : Model
        With those parameters.
    notes : tuple of str
        How many designs were tried, which values lie at an end of their range, and what was left out.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> print(stabilize.optimize(model, {"rate": "0.4,0.6,0.8"}, maximize="rate"))
    rate       0.6
    objective  0.6
    headroom   1.1552453...
    verdict    stable
    This is the best of all 3 designs.
    """

    parameters: dict[str, float]
    objective: float
    headroom: float | None
    verdict: VerdictName
    model: Model
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The row that the command prints.

        Returns
        -------
        dict
            The varied parameters, `objective`, `headroom` and `verdict`. A parameter with one of those
            names gets the prefix `design_`.

        Examples
        --------
        >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
        >>> list(stabilize.optimize(model, {"rate": "0.4,0.6,0.8"}, maximize="rate").to_dict())
        ['rate', 'objective', 'headroom', 'verdict']
        """
        own = {label_beside_results(n, _COLUMNS, self.parameters): v for n, v in self.parameters.items()}
        return own | {name: getattr(self, name) for name in _COLUMNS}

    def _cells(self) -> dict[str, str]:
        """The row as text. A parameter keeps all the digits that it needs to be typed back in."""
        return {
            name: exact(value) if name not in _COLUMNS else value if name == "verdict" else _short(value)
            for name, value in self.to_dict().items()
            if value is not None
        }

    def __repr__(self) -> str:
        width = max(map(len, cells := self._cells()))
        lines = [f"{name:{width}}  {text}" for name, text in cells.items()]
        return "\n".join(map(printable, [*lines, *self.notes]))


def optimize(
    model: Model,
    ranges: Mapping[str, Any],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Iterable[str] | None = None,
    seed: int = 0,
) -> Optimum:
    """The best stable design that a global search finds.

    An expression is arithmetic on the parameters, `headroom`, `load` and the measures of `analyze`.
    A measure of one class is written as ``sojourn_mean[batch]``.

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
    seed : int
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
    model = one_model(model, "optimize")
    space = read_space(model, ranges)
    discrete = all(axis.count < np.inf for axis in space.values())
    trials = Trials(model, space, Goals(model, minimize, maximize, subject_to, discrete))
    complete = search(trials, whole(seed, "seed", 0, 2**63 - 1))
    for design in _finalists(trials):
        with holding_warnings() as warnings:
            found = _confirmed(trials, design, complete)
        if found:
            with holding_warnings() as usual:  # which the user saw as the model was read
                model.with_parameters()
            for warning in dict.fromkeys(warnings):
                if warning not in usual:
                    warn(warning)
            return found
    _refuse(trials)


def _finalists(trials: Trials) -> Iterator[Array]:
    """The best design, and then ever worse ones, as those nearest a bound may fail by rounding."""
    designs, merits = trials.ranked()
    if feasible := np.count_nonzero(merits < MISSES):
        yield tidied(trials, designs[0])
        yield from designs[np.unique(np.geomspace(1, feasible, 30).round().astype(int)) - 1]


def _confirmed(trials: Trials, design: Array, complete: bool) -> Optimum | None:
    """The design by itself, unless it fails a goal in full precision or with its figures as printed."""
    goals, judged = trials.goals, trials.judge(design[None])
    printed = {q: v if q.kind is Kind.PARAMETER else rounded(v, DIGITS) for q, v in judged.known.items()}
    if trials.merit(judged)[0] >= MISSES or not all(each.holds(printed) for each in goals.constraints):
        return None
    parameters = _parameters(trials, design)
    model = trials.model.with_parameters(**parameters)
    if (verdict := classify(model).verdict) != "stable":
        return None
    headroom = flip_factors(model).factor[0] if isinstance(model, Queue) else np.nan
    objective = goals.objective(judged.known).item()
    if not all(replace(each, tie=0).holds(judged.known) for each in goals.constraints):
        # It is on a bound, and the last digits would seem to miss that.
        objective, headroom = rounded(np.array([objective, headroom]), DIGITS).tolist()
    notes = tuple(_notes(trials, parameters, headroom, complete))
    return Optimum(
        parameters, objective, None if np.isnan(headroom) else float(headroom), verdict, model, notes
    )


def _parameters(trials: Trials, design: Array) -> dict[str, float]:
    pairs = zip(trials.space.items(), design.tolist(), strict=True)
    return {name: int(value) if axis.whole and value % 1 == 0 else value for (name, axis), value in pairs}


def _notes(trials: Trials, parameters: dict[str, float], headroom: float, complete: bool) -> Iterator[str]:
    if complete:
        yield (
            f"This is the best of all {len(trials):,} designs."
            if len(trials) > 1
            else "It is the only design."
        )
    else:
        yield f"This is the best found among {len(trials):,} designs; a better one may exist."
    for name, value in parameters.items():
        span = trials.space[name].span
        if span.start < span.stop and value in (span.start, span.stop):
            end = "lower" if value == span.start else "upper"
            yield f"{name} is at the {end} end of its range; a wider range may do better."
    if headroom < _BARELY_STABLE:
        yield "It is barely stable; for a margin, add a constraint such as 'headroom >= 1.2'."
    if trials.failures:
        yield _failures(trials)


def _failures(trials: Trials) -> str:
    if trials.failures == 1:
        return f"One design could not be judged: {trials.first_failure}"
    return f"{trials.failures:,} designs could not be judged. The first: {trials.first_failure}"


def _refuse(trials: Trials) -> NoReturn:
    """Say that nothing is feasible, and what the nearest miss lacks."""
    model, design = trials.model, trials.ranked()[0][0]
    with holding_warnings():
        judged = trials.judge(design[None])
    merit, known = trials.merit(judged)[0], judged.known
    nearest = ", ".join(f"{name} = {exact(value)}" for name, value in _parameters(trials, design).items())
    if merit >= FAILED:
        problem = f"no design could be judged, so none is feasible. At {nearest}: {judged.errors[0]}"
    elif merit >= NOT_STABLE:
        headroom = known[HEADROOM][0]
        problem = (
            f"no feasible design was found. The nearest miss, {nearest}, is {VERDICTS[judged.verdict[0]]}"
            + ("" if np.isnan(headroom) else f", with a headroom of {_short(headroom)}")
            + "; widen the ranges"
        )
        if trials.failures:
            problem += f". {_failures(trials)}"
    else:
        missed = [
            f"{each} ({_short(each.left(known).item())} against {_short(each.right(known).item())})"
            for each in trials.goals.constraints
            if not each.holds(known)
        ]
        problem = (
            f"no feasible design was found. The nearest miss, {nearest}, is stable but fails "
            f"{' and '.join(missed) or 'by rounding'}; widen the ranges or loosen a constraint"
        )
    for name in trials.unconfirmed()[:1]:
        hint = suggestion(name, [*model.parameters, *FIGURES])
        problem += f". {quoted(name)} was taken for a measure of `analyze`; if it is none, {hint}"
    model.refuse(problem)


def _short(value: float) -> str:
    return f"{value:.{DIGITS}g}"
