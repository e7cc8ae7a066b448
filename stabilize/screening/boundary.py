"""The values of one parameter at which a model passes between stable and not stable."""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.errors import StabilizeError, warn
from stabilize.files.tables.designs import label_beside_results
from stabilize.models.model import Model, one_model
from stabilize.screening.axes import Span, check_count, is_whole, number, parameter_named
from stabilize.screening.brackets import estimate
from stabilize.screening.noise import may_be_simulated, probes, to_its_error
from stabilize.screening.scan import Scan
from stabilize.stability.findings import VERDICTS, Verdict

POINTS = 201
_SIMULATED_POINTS = 21  # in place of those, where each is a simulation
_CONTINUOUS = 1e-6  # a larger excess at an end of the last bracket shows a jump
_RAGGED = 3  # undecided values within so many of a crossing's `boundary_error` are part of its noise
_RESULTS = {"stable_side": TEXT, "load": "float64", "error": TEXT, "boundary_error": "float64"}


class Stretch(NamedTuple):
    """Neighbouring points with one verdict, as positions in a scan."""

    verdict: int
    first: int
    last: int


class Boundary(NamedTuple):
    table: pd.DataFrame
    statement: str  # what to say if the table is empty
    simulated: bool


class Crossing(NamedTuple):
    """A row of the table."""

    value: float | None
    stable_side: str
    load: float
    error: str | None = None
    boundary_error: float = np.nan


def boundary(model: Model, parameter: str, low: float, high: float, *, points: int = POINTS) -> pd.DataFrame:
    """A row for each value of a parameter at which stability is gained or lost.

    The scan looks closer wherever the queue nears the edge, yet a very narrow window can escape it.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    parameter : str
        Its name.
    low, high : float
        The range to search.
    points : int
        Even steps of the first scan. A wide range gets as many on a logarithmic scale too. Where
        verdicts are simulated, the default is cut to 21.

    Returns
    -------
    pandas.DataFrame
        The parameter, to 1e-9 relative; `stable_side`, "below" or "above"; the `load` there; and `error`, if
        the verdict changes across values that have none. For a whole number the row holds the stable value
        next to the change. Without a crossing the table is empty, and a warning says why. Where verdicts are
        simulated, `boundary_error` is how far from the value both verdicts were found for sure.

    Raises
    ------
    StabilizeError
        If there is no such parameter, or no value in the range has a verdict.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.boundary(model, "rate", 0.1, 1)["rate"].round(6).tolist()  # ln 2
    [0.693147]
    """
    table, statement, _ = crossings(one_model(model, "boundary"), parameter, low, high, points)
    if statement:
        warn(statement)
    return table


def crossings(model: Model, name: str, low: float, high: float, points: int) -> Boundary:
    name = parameter_named(model, name)
    low, high = sorted((number("low", low), number("high", high)))
    if low == high:
        raise StabilizeError(f"{name}: both ends of the range are {low:g}; give two different ones")
    whole, points = is_whole(model, name), check_count(name, points, 2)
    simulated = may_be_simulated(probes(model, {name: Span(name, low, high, 5).values(whole)}))
    if simulated and points == POINTS:
        points = _SIMULATED_POINTS

    scan = Scan(model, Span(name, low, high, points), whole)
    if simulated:
        scan.refine_within_noise()
    else:
        scan.refine()
    if (scan.seen.verdict == Verdict.ERROR).all():
        raise StabilizeError(f"no {name} from {low:g} to {high:g} has a verdict: {scan.seen.error[0]}")

    stretches = _stretches(scan)
    sides = [stretch for stretch in stretches if _is_a_side(scan, stretch)]
    rows = [
        _crossing(scan, below, above, simulated)
        for below, above in pairwise(sides)
        if (below.verdict == Verdict.STABLE) != (above.verdict == Verdict.STABLE)
    ]
    for stretch in stretches:
        _remark_on(scan, stretch, rows)
    label = label_beside_results(name, _RESULTS, ())
    table = pd.DataFrame(map(tuple, rows), columns=[label, *_RESULTS])
    table = table.astype({label: "Int64" if whole else float, **_RESULTS})
    met_noise = bool((scan.seen.noise > 0).any())
    return Boundary(table, "" if rows else _no_crossing(scan, low, high), met_noise)


def _no_crossing(scan: Scan, low: float, high: float) -> str:
    met = np.unique(scan.seen.verdict)
    kinds = " or ".join(VERDICTS[verdict] for verdict in met if verdict != Verdict.ERROR)
    values = "valid value" if Verdict.ERROR in met else "value"
    tried = f"every {values} of {scan.name} tried from {low:g} to {high:g}"
    return f"no crossing: {scan.model.name} is {kinds} at {tried}"


def _stretches(scan: Scan) -> list[Stretch]:
    found, first = [], 0
    for verdict, group in groupby(scan.seen.verdict.tolist()):
        found.append(Stretch(verdict, first, first + len(list(group)) - 1))
        first = found[-1].last + 1
    return found


def _is_one_value(scan: Scan, stretch: Stretch) -> bool:
    return not scan.whole and scan.are_close(stretch.first, stretch.last)


def _is_a_side(scan: Scan, stretch: Stretch) -> bool:
    """Values without a verdict only lie between two sides. So does one critical value inside the range."""
    if stretch.verdict in (Verdict.ERROR, Verdict.UNDECIDED):
        return False
    is_inside = stretch.first > 0 and stretch.last < len(scan.x) - 1
    return not (stretch.verdict == Verdict.CRITICAL and is_inside and _is_one_value(scan, stretch))


def _remark_on(scan: Scan, stretch: Stretch, rows: list[Crossing]) -> None:
    """Warn of a stretch that is neither stable nor unstable, unless it is just a part of a crossing."""
    (verdict, first, last), name = stretch, scan.name
    start, stop = scan.x[first], scan.x[last]
    where = f"for {name} from {start:.10g} to {stop:.10g}" if last > first else f"for {name} = {start:.10g}"
    if verdict == Verdict.UNDECIDED:
        reaches = [(row.value, _RAGGED * row.boundary_error) for row in rows if row.value is not None]
        if not any(value - reach <= start and stop <= value + reach for value, reach in reaches):
            warn(
                f"{scan.model.name} is undecided {where}, so it may be stable there; `classify` tries harder"
            )
    elif _is_one_value(scan, stretch):
        return
    elif verdict == Verdict.ERROR:
        warn(f"no verdict {where}: {scan.seen.error[(first + last) // 2]}")
    elif verdict == Verdict.CRITICAL and last > first:
        warn(f"{scan.model.name} is critical {where}; a crossing there is the end of the stable values")


def _crossing(scan: Scan, below: Stretch, above: Stretch, simulated: bool) -> Crossing:
    """Between the last point of one side and the first of the next."""
    x, seen, i, j = scan.x, scan.seen, below.last, above.first
    side, stable = ("below", i) if below.verdict == Verdict.STABLE else ("above", j)
    reasons = [reason for reason in seen.error[i:j] if reason]
    if reasons and (scan.whole or not scan.are_close(i + 1, j - 1)):
        gap = f"the verdict changes between {scan.name} = {x[i]:.10g} and {x[j]:.10g}, where there is none"
        return Crossing(None, side, np.nan, f"{gap}: {reasons[len(reasons) // 2]}")
    if scan.whole:
        return Crossing(x[stable], side, seen.load[stable])

    ends, excess, loads = x[[i, j]], seen.excess[[i, j]], seen.load[[i, j]]
    if simulated:
        value = float(estimate(*ends, *excess))
        value, reach = to_its_error(value, float(abs(ends - value).max()))
        return Crossing(value, side, float(f"{np.interp(value, ends, loads):.4g}"), None, reach)
    if reasons or not (abs(excess) < _CONTINUOUS).all():  # a parameter inside floor() makes figures jump
        return Crossing(_roundest(*ends), side, seen.load[stable])
    # An end that is exactly on the edge, or a bracket around 0, is best told by a round number.
    has_round_value = not excess.all() or ends[0] <= 0 <= ends[1]
    value = _roundest(*ends) if has_round_value else float(estimate(*ends, *excess))
    return Crossing(float(f"{value:.13g}"), side, float(f"{np.interp(value, ends, loads):.13g}"))


def _roundest(low: float, high: float) -> float:
    """The number of fewest digits in this range."""
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(value for value in (0.0, *rounded) if low <= value <= high)
