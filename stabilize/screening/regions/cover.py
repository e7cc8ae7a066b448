"""Splitting ranges of parameters into boxes that are proved stable or unstable."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.errors import StabilizeError, located, option, quoted, warn
from stabilize.models.model import Model, one_model
from stabilize.screening.axes import Span, is_whole, number, parameter_named, read_axis
from stabilize.screening.regions.partition import OPEN, Partition, value_count
from stabilize.screening.regions.prover import Prover
from stabilize.stability.findings import VERDICTS, Verdict, is_sure

BUDGET = 20_000  # boxes
_MOST_WHOLE_VALUES = 100_000
_ROUNDING = 1e-12  # of a sum of shares


def regions(
    model: Model, ranges: Mapping[str, Any], *, coverage: float = 0.99, budget: int = BUDGET
) -> pd.DataFrame:
    """Split ranges of parameters into boxes in which every design is proved stable, or proved unstable.

    The largest open box is proved or halved, until enough is proved. An interruption (Ctrl-C) ends the
    work with a warning, and what was proved is returned.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    ranges : dict
        For each parameter a pair (low, high), or text such as "0:12" or "0.1:100:log". A parameter that
        must be whole takes each whole value in its range.
    coverage : float
        The share of the volume to prove. Boxes that hold only invalid designs count towards it.
    budget : int
        The most boxes to examine. A warning says if that is too few.

    Returns
    -------
    pandas.DataFrame
        A row for each box: `NAME_low` and `NAME_high` for each range; `verdict`, which is "stable",
        "unstable" or "undecided"; `decided_by`; and `share`, its part of the whole volume. In `attrs`,
        "examined" counts the boxes examined, and "programs" the linear programs or corners solved.

    Raises
    ------
    StabilizeError
        If a range cannot be read, or no proof covers this model and these parameters.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/shared-worker.toml")
    >>> stabilize.regions(model, {"requests": (1, 2), "report_time": (0.8, 1.2)}).verdict.tolist()
    ['stable']
    """
    return cover(one_model(model, "regions"), ranges, coverage, budget, lambda _: None).table


@dataclass(frozen=True)
class Result:
    table: pd.DataFrame
    conclusion: str  # for a reader
    interrupted: bool


def cover(
    model: Model, ranges: Mapping[str, Any], coverage: float, budget: int, show: Callable[[float], None]
) -> Result:
    """``show`` is told the share that is settled, as it grows."""
    if not (isinstance(coverage, Real) and 0 < coverage <= 1):
        raise StabilizeError(
            f"{option('coverage')} is {quoted(coverage)}; give a share above 0, and 1 at most"
        )
    check_budget(budget)
    spans = _spans(model, ranges)
    whole = [is_whole(model, span.name) for span in spans]
    spans = [replace(span, log=False) if own else span for span, own in zip(spans, whole, strict=True)]
    if (
        math.prod(value_count(span) for span, own in zip(spans, whole, strict=True) if own)
        > _MOST_WHOLE_VALUES
    ):
        raise StabilizeError(f"the ranges hold over {_MOST_WHOLE_VALUES:,} sets of whole values; narrow them")
    partition = Partition(Prover(model, [span.name for span in spans]), spans, whole)

    interrupted, met = False, set()
    try:
        while len(rows := _next_boxes(partition, coverage)) and partition.examined < budget:
            met |= set(partition.examine(rows[: budget - partition.examined])[1].tolist())
            show(1 - partition.boxes.volumes()[partition.boxes.verdict == OPEN].sum())
    except KeyboardInterrupt:
        interrupted = True

    refusal = partition.prover.refusal
    if refusal and not is_sure(partition.boxes.verdict).any() and not interrupted:
        raise StabilizeError(
            located(model.source, f"there is no proof. {refusal}. `sweep` judges single designs")
        )
    if interrupted:
        warn("interrupted; the boxes that were not proved yet are undecided")
    elif len(rows):
        warn(f"the {option('budget')} of {budget:,} boxes ran out; a larger one may prove more")
    if refusal:
        model.remark(f"some boxes have no proof. {refusal}")
    elif Verdict.ERROR in met:
        model.remark(
            "the ranges hold invalid designs, which stay undecided; `sweep` says what is wrong with them"
        )
    table = _table(partition)
    return Result(table, _conclusion(table), interrupted)


def check_budget(budget: Any) -> None:
    if not (isinstance(budget, int | np.integer) and budget >= 1):
        raise StabilizeError(
            f"{option('budget')} is {quoted(budget)}; give a whole number of boxes, 1 or more"
        )


def _spans(model: Model, ranges: Mapping[str, Any]) -> list[Span]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise StabilizeError('give a range for each parameter that varies, as in {"rate": (0.1, 2)}')
    spans: dict[str, Span] = {}
    for given, ends in ranges.items():
        name = parameter_named(model, given)
        if name in spans:
            raise StabilizeError(f"{quoted(name)} is given twice; keep one")
        span = read_axis(name, ends) if isinstance(ends, str) else None
        if isinstance(ends, tuple | list | np.ndarray) and np.shape(ends) == (2,):
            span = Span(name, number(name, ends[0]), number(name, ends[1]))
        if not isinstance(span, Span) or span.count is not None or span.start == span.stop:
            raise StabilizeError(f"{name}: found {quoted(ends)}; give the two ends of a range, as LOW:HIGH")
        low, high = sorted((span.start, span.stop))
        spans[name] = replace(span, start=low, stop=high)
    return list(spans.values())


def _next_boxes(partition: Partition, coverage: float) -> np.ndarray:
    """The largest open boxes, and no more of them than it could take to reach the coverage."""
    volumes, rows = partition.boxes.volumes(), np.flatnonzero(partition.boxes.verdict == OPEN)
    wanted = volumes[rows].sum() - (1 - coverage)
    rows = rows[np.argsort(-volumes[rows], kind="stable")][: partition.prover.most_at_once]
    if coverage == 1:
        return rows
    return rows[: np.searchsorted(np.cumsum(volumes[rows]), wanted) + 1 if wanted > _ROUNDING else 0]


def _table(partition: Partition) -> pd.DataFrame:
    boxes = partition.boxes
    low, high = partition.ends(boxes.start, boxes.stop)
    order = np.lexsort(low.T[::-1])
    verdicts = np.where(boxes.verdict == OPEN, Verdict.UNDECIDED, boxes.verdict)[order]
    columns: dict[str, Any] = {}
    for i, span in enumerate(partition.spans):
        kind = np.int64 if partition.whole[i] else float
        columns |= {
            f"{span.name}_low": low[order, i].astype(kind),
            f"{span.name}_high": high[order, i].astype(kind),
        }
    columns["verdict"] = pd.array(np.array(VERDICTS)[verdicts], dtype=TEXT)
    columns["decided_by"] = pd.array(
        [partition.prover.route if sure else None for sure in is_sure(verdicts)], dtype=TEXT
    )
    table = pd.DataFrame(columns | {"share": boxes.volumes()[order]})
    logarithmic = [span.name for span in partition.spans if span.log]
    table.attrs = {"examined": partition.examined, "programs": partition.prover.attempts, "log": logarithmic}
    return table


def _conclusion(table: pd.DataFrame) -> str:
    shares = table.groupby("verdict")["share"].sum()
    if len(shares) == 1 and shares.index[0] != "undecided":
        return f"Proved {shares.index[0]} throughout the ranges."
    stable, unstable, rest = (_percent(shares.get(each, 0)) for each in ("stable", "unstable", "undecided"))
    return f"Of the ranges, {stable} is proved stable, {unstable} proved unstable, and {rest} undecided."


def _percent(share: float) -> str:
    """Never rounded to all or nothing."""
    if share == 0 or share >= 1:
        return f"{share:.0%}"
    return "under 0.01%" if share < 1e-4 else "over 99.99%" if share > 1 - 1e-4 else f"{share:.2%}"
