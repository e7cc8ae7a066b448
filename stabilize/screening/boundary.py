"""The values of one parameter at which a model passes between stable and not stable."""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.errors import StabilizeError, holding_warnings, warn
from stabilize.files.tables.designs import label_beside_results
from stabilize.models.chunks import chunk_size
from stabilize.models.model import Model, one_model
from stabilize.numerics.dense import Array
from stabilize.screening.axes import Span, check_count, is_whole, number, parameter_named
from stabilize.screening.brackets import TOLERANCE, Brackets, estimate
from stabilize.stability.distance import Reading, gauge
from stabilize.stability.findings import VERDICTS, Verdict

POINTS = 201
_MOST_ADDED_POINTS = 50_000
_BLOCK = 2**17  # points of one scale that are read before the dull ones are dropped
_CONTINUOUS = 1e-6  # a larger excess at an end of the last bracket shows a jump
# Nothing is relative to 0. These shares of the range are as near as a crossing, or the end of the
# valid values, is followed towards it.
_NEAREST_CROSSING, _NEAREST_END = 1e-30, 1e-13


class Stretch(NamedTuple):
    """Neighbouring points with one verdict, as positions in a scan."""

    verdict: int
    first: int
    last: int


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
        Even steps of the first scan. A wide range gets as many on a logarithmic scale too.

    Returns
    -------
    pandas.DataFrame
        The parameter, to 1e-9 relative; `stable_side`, "below" or "above"; the `load` there; and `error`, if
        the verdict changes across values that have none. For a whole number the row holds the stable value
        next to the change. Without a crossing the table is empty, and a warning says why.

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
    table, statement = crossings(one_model(model, "boundary"), parameter, low, high, points)
    if statement:
        warn(statement)
    return table


def crossings(model: Model, name: str, low: float, high: float, points: int) -> tuple[pd.DataFrame, str]:
    """The table, and what to say if it is empty."""
    name = parameter_named(model, name)
    low, high = sorted((number("low", low), number("high", high)))
    if low == high:
        raise StabilizeError(f"{name}: both ends of the range are {low:g}; give two different ones")
    whole = is_whole(model, name)
    x, seen = _scan(model, Span(name, low, high, check_count(name, points, 2)), whole)
    if (seen.verdict == Verdict.ERROR).all():
        raise StabilizeError(f"no {name} from {low:g} to {high:g} has a verdict: {seen.error[0]}")
    rows, before = [], None
    for now in _stretches(model, name, x, seen, whole):
        if before and (before.verdict == Verdict.STABLE) != (now.verdict == Verdict.STABLE):
            rows.append(_crossing(name, x, seen, before, now, whole))
        before = now
    results = {"stable_side": TEXT, "load": "float64", "error": TEXT}
    label = label_beside_results(name, results, ())
    table = pd.DataFrame(rows, columns=[label, *results]).astype(
        {label: "Int64" if whole else float, **results}
    )
    if rows:
        return table, ""
    kinds = " or ".join(VERDICTS[v] for v in np.unique(seen.verdict) if v != Verdict.ERROR)
    values = "valid value" if (seen.verdict == Verdict.ERROR).any() else "value"
    return (
        table,
        f"no crossing: {model.name} is {kinds} at every {values} of {name} tried from {low:g} to {high:g}",
    )


def _first_points(span: Span, whole: bool) -> Iterator[Array]:
    """Ascending, in blocks. Each ends on the first point of the next."""
    low, high = span.whole_ends() if whole else (span.start, span.stop)
    parts = [span.values(whole).astype(float, copy=False), np.zeros(int(low <= 0 <= high))]
    for sign, near, far in ((1, low, high), (-1, -high, -low)):
        if far > 10 * near and far > 0:
            parts.append(
                np.geomspace(sign * (near if near > 0 else far * 1e-6), sign * far, span.count or POINTS)
            )
    for part in parts:
        part.sort()
    cuts = np.unique(np.concatenate([[-np.inf, np.inf], *(part[_BLOCK::_BLOCK] for part in parts)]))
    for start, stop in pairwise(cuts):
        block = np.concatenate(
            [part[part.searchsorted(start) : part.searchsorted(stop, "right")] for part in parts]
        )
        yield np.unique(np.round(block) if whole else block)


def _scan(model: Model, span: Span, whole: bool) -> tuple[Array, Reading]:
    """Ascending values and their verdicts, with neighbours that differ brought to within the tolerance."""

    def read(values: Array) -> Reading:
        parts = np.array_split(values, -(-len(values) // chunk_size(model)))
        readings = (gauge(model.with_parameters(**{span.name: part})) for part in parts)
        return Reading(*map(np.concatenate, zip(*readings, strict=True)))

    def joined(x: Array, seen: Reading, new: Array, more: Reading) -> tuple[Array, Reading]:
        x, order = np.unique(np.concatenate([x, new]), return_index=True)
        return x, Reading(*(np.concatenate(pair)[order] for pair in zip(seen, more, strict=True)))

    too_often = StabilizeError(f"{span.name}: the verdict changes too often to follow; narrow the range")
    blocks = _first_points(span, whole)
    seen = read(x := next(blocks))
    for block in blocks:
        x, seen = _telling(x, seen)
        if len(x) > _MOST_ADDED_POINTS:
            raise too_often
        x, seen = joined(x, seen, block, read(block))
    most = len(x) + _MOST_ADDED_POINTS

    def visit(_: Array, points: Array) -> tuple[Array, Array]:
        """Every point that is read joins the scan, where it may show a further change."""
        nonlocal x, seen
        points = np.floor(points + 0.5) if whole else points
        if len(x) + len(points) > most:
            raise too_often
        with holding_warnings():  # the first points have shown what there is to say
            more = read(points)
        x, seen = joined(x, seen, points, more)
        return more.verdict, more.excess

    while True:
        ends, excess = np.array([x[:-1], x[1:]]), np.array([seen.excess[:-1], seen.excess[1:]])
        size, dips = abs(ends).max(axis=0), _dips(x, seen)
        wide = np.diff(x) > _tolerances(x, seen, whole)
        changes = np.flatnonzero(wide & (seen.verdict[:-1] != seen.verdict[1:]))
        beside_dips = np.flatnonzero(wide & (dips[:-1] | dips[1:]))
        if not len(changes) and not len(beside_dips):
            return x, seen
        brackets = Brackets(visit, seen.verdict[:-1], ends, excess)
        brackets.close(changes, 1 if whole else TOLERANCE * size, size, trust_chord=False)
        if len(beside_dips):
            visit(beside_dips, ends.mean(axis=0)[beside_dips])


def _telling(x: Array, seen: Reading) -> tuple[Array, Reading]:
    """Only the points around the ends, the changes of verdict and the dips, so that memory stays flat."""
    marked = _dips(x, seen) | np.append(True, seen.verdict[1:] != seen.verdict[:-1])
    marked[-1] = True
    kept = np.convolve(marked, np.ones(5, bool))[2:-2]
    return x[kept], Reading(*(column[kept] for column in seen))


def _dips(x: Array, seen: Reading) -> Array:
    """A point nearer the edge than its neighbours may hide two crossings, if their slope would reach it."""
    excess, dips = seen.excess, np.zeros(len(x), bool)
    with np.errstate(all="ignore"):
        rise, steps = np.diff(abs(excess)), np.diff(x)
        reach = np.maximum(-rise[:-1] / steps[:-1] * steps[1:], rise[1:] / steps[1:] * steps[:-1])
        dip = (rise[:-1] < 0) & (rise[1:] >= 0) & (reach > abs(excess[1:-1]))
    alike = (seen.verdict[:-2] == seen.verdict[1:-1]) & (seen.verdict[2:] == seen.verdict[1:-1])
    dips[1:-1] = dip & alike & (excess[1:-1] != 0)
    return dips


def _tolerances(x: Array, seen: Reading, whole: bool) -> Array:
    """How near each pair of neighbours must come."""
    if whole:
        return np.ones(len(x) - 1)
    a, b, failed = x[:-1], x[1:], seen.verdict == Verdict.ERROR
    at_zero = np.where(failed[:-1] | failed[1:], _NEAREST_END, _NEAREST_CROSSING) * (x[-1] - x[0])
    return np.where((a == 0) | (b == 0), at_zero, TOLERANCE * np.maximum(abs(a), abs(b)))


def _stretches(model: Model, name: str, x: Array, seen: Reading, whole: bool) -> list[Stretch]:
    """Those that count as a side. A single critical value, or any without a verdict, only lies between."""
    found, first = [], 0
    for verdict, group in groupby(seen.verdict.tolist()):
        last = first + len(list(group)) - 1
        where = f"for {name} from {x[first]:.10g} to {x[last]:.10g}"
        where = where if last > first else f"for {name} = {x[first]:.10g}"
        narrow = not whole and _close(x, first, last)
        if verdict == Verdict.ERROR:
            if not narrow:
                warn(f"no verdict {where}: {seen.error[(first + last) // 2]}")
        elif verdict != Verdict.CRITICAL or not narrow or first == 0 or last == len(x) - 1:
            found.append(Stretch(verdict, first, last))
            if verdict == Verdict.CRITICAL and not narrow and last > first:
                warn(f"{model.name} is critical {where}; a crossing there is the end of the stable values")
        first = last + 1
    return found


def _close(x: Array, i: int, j: int) -> bool:
    """Whether two points are the same value, to the accuracy promised."""
    near_zero = _NEAREST_END * (x[-1] - x[0]) if x[i] <= 0 <= x[j] else 0
    return bool(x[j] - x[i] <= max(4 * near_zero, 4 * TOLERANCE * abs(x[j])))


def _crossing(name: str, x: Array, seen: Reading, below: Stretch, above: Stretch, whole: bool) -> tuple:
    i, j = below.last, above.first
    side, stable = ("below", i) if below.verdict == Verdict.STABLE else ("above", j)
    reasons = [reason for reason in seen.error[i:j] if reason]
    if reasons and (whole or not _close(x, i + 1, j - 1)):
        gap = f"the verdict changes between {name} = {x[i]:.10g} and {x[j]:.10g}, where there is none"
        return None, side, np.nan, f"{gap}: {reasons[len(reasons) // 2]}"
    if whole:
        return x[stable], side, seen.load[stable], None
    ends, excess = x[[i, j]], seen.excess[[i, j]]
    if reasons or not (abs(excess) < _CONTINUOUS).all():  # a parameter inside floor() makes figures jump
        return _roundest(*ends), side, seen.load[stable], None
    value = estimate(*ends, *excess) if excess.all() and not ends[0] <= 0 <= ends[1] else _roundest(*ends)
    return float(f"{value:.13g}"), side, float(f"{np.interp(value, ends, seen.load[[i, j]]):.13g}"), None


def _roundest(low: float, high: float) -> float:
    """The number of fewest digits in this range."""
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(value for value in (0.0, *rounded) if low <= value <= high)
