"""How far off a model's parameters may be, all at once, without changing its verdict."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.errors import StabilizeError, option, quoted, warn
from stabilize.files.models.fields import Context, match_name
from stabilize.files.models.schema import Description
from stabilize.files.tables.designs import label_beside_results
from stabilize.models.expression import parse
from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import EPS, Array
from stabilize.screening.axes import Span, is_whole, parameter_named, parameters_of
from stabilize.screening.regions.cover import Result, check_budget
from stabilize.screening.regions.nearest import FARTHEST, Search
from stabilize.screening.regions.partition import OPEN, Partition
from stabilize.screening.regions.prover import Prover
from stabilize.screening.regions.reader import entries_of
from stabilize.stability.distance import gauge
from stabilize.stability.findings import VERDICTS, Verdict, is_sure

BUDGET = 2_000  # boxes
_AIM = 0.99  # of the limit, which is close enough
# The shares of the limit that one box is tried for. The first is all but the limit, as a corner can prove.
_SINGLE_BOXES = np.array([1 - 1e-7, 0.999, _AIM, 0.97, 0.94, 0.9, 0.8, 0.7, 0.5, 0.3, 0.1, 1e-2, 1e-3, 1e-5])
_RESULTS = ("name", "verdict", "tolerance", "tolerance_limit", "limit_verdict", "decided_by")


def tolerance(model: Model, parameters: Sequence[str] | None = None, *, budget: int = BUDGET) -> pd.DataFrame:
    """The fraction by which the parameters may be off, all at once and either way, with the verdict proved.

    The true margin lies between `tolerance`, which is proved, and `tolerance_limit`, which a search found.
    The work stops when they are within 1%. An interruption (Ctrl-C) ends it with a warning, and what was
    proved is returned.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    parameters : list of str, optional
        Those that may be off. By default, all that need not be whole and are not defined by others.
        One that is 0 stays so.
    budget : int
        The most boxes to examine.

    Returns
    -------
    pandas.DataFrame
        One row: `name`, `verdict`, `tolerance`, `tolerance_limit`, the parameters of the design found at
        that limit, its `limit_verdict`, and `decided_by`. Where no proof covers the model, a warning says
        why and `tolerance` is missing. The limit is missing if none was found below 1.

    Raises
    ------
    StabilizeError
        If a parameter is unknown or must be whole, none can vary, or the model has no verdict.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml").with_parameters(rate=0.5)
    >>> round(float(stabilize.tolerance(model).tolerance_limit[0]), 6)  # the edge is at log(2)
    0.386294
    """
    return find(one_model(model, "tolerance"), parameters, budget, lambda _: None).table


def find(model: Model, parameters: Sequence[str] | None, budget: int, show: Callable[[int], None]) -> Result:
    """``show`` is told the number of boxes examined, as it grows."""
    check_budget(budget)
    prover = Prover(model, _varied(model, parameters))
    centre = np.array([model.parameters[name] for name in prover.names])
    at_centre = gauge(model)
    if at_centre.verdict[0] == Verdict.ERROR:
        raise StabilizeError(at_centre.error[0])
    exact = not (isinstance(model, Queue) and model.needs_pool_route().any())
    search = Search(
        lambda offsets: gauge(prover.designs(centre * (1 + offsets))), at_centre, len(centre), exact
    )
    proof = _Proof(prover, centre, Verdict(at_centre.verdict[0]), search)

    interrupted = False
    try:
        if is_sure(at_centre.verdict)[0]:
            search.run()
            proof.by_one_box()
            proof.by_many_boxes(budget, show)
    except KeyboardInterrupt:
        interrupted = True
        warn("interrupted; the tolerance is what was proved so far")
    if prover.refusal and not proof.radius:
        model.remark(f"there is no proof, so the limit is only what a search found. {prover.refusal}")
    elif proof.ran_out:
        warn(f"the {option('budget')} of {budget:,} boxes ran out; a larger one may prove more")
    return Result(_table(model, proof, search), _conclusion(proof, search), interrupted)


def _varied(model: Model, parameters: Sequence[str] | None) -> list[str]:
    values = parameters_of(model)
    if parameters is None:
        names = [name for name in values if not is_whole(model, name) and not _is_derived(model, name)]
    else:
        given = [parameters] if isinstance(parameters, str) else parameters
        names = list(dict.fromkeys(parameter_named(model, name) for name in given))
        for name in names:
            if is_whole(model, name):
                model.refuse(f"{quoted(name)} is a whole number, so it is off by no fraction; use `regions`")
    if not (names := [name for name in names if values[name]]):
        model.refuse(
            "no parameter can be off by a fraction; name a number that is not 0 and need not be whole"
        )
    return names


def _is_derived(model: Model, name: str) -> bool:
    assert isinstance(model.template, Description)
    context = Context()
    model.template.outline(context)
    (definition,) = entries_of(context.definitions[name])
    used = parse(definition).names if isinstance(definition, str) else ()
    return any(match_name(word, context.definitions) for word in used)


class _Proof:
    """The verdict holds for every design within ``radius`` of the centre, which only grows."""

    def __init__(self, prover: Prover, centre: Array, verdict: Verdict, search: Search) -> None:
        self.prover, self.centre, self.verdict, self._search = prover, centre, verdict, search
        self.radius, self.ran_out = 0.0, False

    def _limit(self) -> float:
        return float(np.nan_to_num(self._search.distance, nan=FARTHEST))

    def _ends(self, radii: Array) -> Array:
        """(2, n, parameters): a little beyond these radii, so that rounding leaves nothing out."""
        reach = (radii[:, None] + 4 * EPS) * abs(self.centre)
        return np.stack([self.centre - reach, self.centre + reach])

    def by_one_box(self) -> None:
        radii = self._limit() * _SINGLE_BOXES
        for tried in np.array_split(radii, -(-len(radii) // self.prover.most_at_once)):
            low, high = self._ends(tried)
            if (proved := self.prover.prove(low, high, np.full(len(tried), self.verdict)).proved).any():
                self.radius = float(tried[proved].max())
                return

    def by_many_boxes(self, budget: int, show: Callable[[int], None]) -> None:
        """Branch and bound, with the box that is nearest the centre first."""
        if self.prover.refusal and not self.radius:
            return
        outer = _AIM * self._limit()
        ends = zip(self.prover.names, *self._ends(np.array([outer]))[:, 0], strict=True)
        partition = Partition(self.prover, [Span(*each) for each in ends], [False] * len(self.centre))
        while self.radius < _AIM * self._limit():
            start, stop, verdict = partition.boxes
            nearest = outer * np.maximum(2 * start - 1, 1 - 2 * stop).max(axis=1).clip(min=0)
            farthest = outer * np.maximum(2 * stop - 1, 1 - 2 * start).max(axis=1)
            unproved = (verdict != self.verdict) & (farthest > self.radius)
            self.radius = max(self.radius, nearest[unproved].min(initial=outer) * (1 - 4 * EPS))

            # Nothing beyond the limit is worth proving, nor beyond a box that is lost for good.
            worth = min(_AIM * self._limit(), nearest[unproved & (verdict != OPEN)].min(initial=outer))
            rows = np.flatnonzero(unproved & (verdict == OPEN) & (nearest < worth))
            self.ran_out = len(rows) > 0 and partition.examined >= budget
            if self.ran_out or not len(rows):
                return
            rows = rows[np.argsort(nearest[rows], kind="stable")]
            points, verdicts = partition.examine(
                rows[: min(self.prover.most_at_once, budget - partition.examined)]
            )
            self._note(points[(verdicts != self.verdict) & (verdicts != Verdict.UNDECIDED)])
            show(partition.examined)

    def _note(self, others: Array) -> None:
        """These designs have another verdict, and one of them may be nearer than the search had found."""
        offsets = (others - self.centre) / np.where(self.centre == 0, 1, self.centre)
        distances = abs(offsets).max(axis=1)
        if len(others) and distances.min() < self._limit():
            self._search.follow(offsets[distances.argmin()], differs=True)


def _table(model: Model, proof: _Proof, search: Search) -> pd.DataFrame:
    def text(value: str | None) -> object:
        return pd.array([value], dtype=TEXT)

    names, is_proved = proof.prover.names, proof.radius > 0
    design = zip(names, proof.centre * (1 + search.offsets), strict=True)
    return pd.DataFrame(
        {
            "name": text(model.name),
            "verdict": text(VERDICTS[proof.verdict]),
            "tolerance": proof.radius if is_proved else np.nan,
            "tolerance_limit": search.distance,
            **{label_beside_results(name, _RESULTS, names): value for name, value in design},
            "limit_verdict": text(None if np.isnan(search.distance) else VERDICTS[search.verdict]),
            "decided_by": text(proof.prover.route if is_proved else None),
        }
    )


def _conclusion(proof: _Proof, search: Search) -> str:
    verdict = VERDICTS[proof.verdict]
    if not is_sure(np.array(proof.verdict)):
        return f"The model itself is {verdict}, so it has no margin of error."
    proved = f"Proved {verdict} with each parameter off by up to {_percent(proof.radius, np.floor)}."
    other = "invalid" if search.verdict == Verdict.ERROR else VERDICTS[search.verdict]
    found = f"Off by {_percent(search.distance, np.ceil)}, a design is {other}."
    if np.isnan(search.distance):
        found = "No design with another verdict was found."
    return (
        f"{proved} {found}" if proof.radius else f"Not proved: a nearer design may have been missed. {found}"
    )


def _percent(fraction: float, rounded: np.ufunc) -> str:
    """To three digits, rounded the safe way."""
    if not fraction > 0:
        return "0%"
    unit = 10 ** (np.floor(np.log10(fraction)) - 2)
    return f"{100 * unit * rounded(fraction / unit):.3g}%"
