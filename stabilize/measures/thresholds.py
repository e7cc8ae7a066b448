"""The waiting times of the mixed queue side by side, for choosing its threshold."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from stabilize import disciplines, limits
from stabilize.dtypes import TEXT
from stabilize.errors import StabilizeError, quoted
from stabilize.measures.analyze import analyze, require_stable, solvable
from stabilize.measures.mixed import check_threshold
from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.reports.arguments import MOST_THRESHOLDS, numbers, whole
from stabilize.reports.pools import pool_text

_MEASURES = ("waiting_mean", "waiting_variance", "sojourn_mean", "sojourn_variance", "mean_in_queue")
_VIRTUAL = ("virtual_waiting_mean", "virtual_waiting_variance")


def compare_thresholds(
    model: Model, thresholds: Iterable[int], *, quantile: float | None = None
) -> pd.DataFrame:
    """The queue under `fcfs-lcfs` with each of these thresholds in place of its own.

    Parameters
    ----------
    model : Model
        One queue under `fcfs-lcfs`, `fcfs` or `lcfs`.
    thresholds : iterable of int
        Each 1 or more.
    quantile : float, optional
        With 0.99, `waiting_quantile` is the time within which 99% start service.

    Returns
    -------
    pandas.DataFrame
        A row for each `threshold` and `class`, the class being missing for an arbitrary customer. It has the
        mean and variance of the waiting, sojourn and virtual waiting times, and `mean_in_queue`.

    Raises
    ------
    StabilizeError
        If the queue is not stable, or too large to solve with some threshold.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/threshold.toml")
    >>> stabilize.compare_thresholds(model, [1, 2]).threshold.unique().tolist()
    [1, 2]
    """
    model = one_model(model, "compare_thresholds")
    if isinstance(model, Queue) and model.is_pool()[0]:
        model.refuse(f"{pool_text(model)} has no threshold, which is for fcfs-lcfs; see `simulate`")
    if not isinstance(model, Queue) or model.discipline.preempts:
        problem = "only fcfs-lcfs has a threshold to compare; use that, or its ends lcfs or fcfs"
        model.refuse("discipline", problem)
    values = _checked(thresholds)
    if quantile is not None and numbers(quantile, "probabilities").shape != (1,):
        raise StabilizeError("quantile: give one probability, such as 0.99")
    mixed = replace(model, discipline=disciplines.FCFS_LCFS, threshold=np.array([max(values)]))
    require_stable(mixed)
    served = solvable(mixed, "compare_thresholds")
    check_threshold(served, max(values))

    rows = []
    for threshold in values:
        found = analyze(replace(mixed, threshold=np.array([threshold])))
        for name in (None, *model.classes):
            row = {"threshold": threshold, "class": name} | {m: found.value(m, name) for m in _MEASURES}
            row |= {measure: found.value(measure) for measure in _VIRTUAL if name is None}
            if quantile is not None and name in (None, *served.classes):
                row["waiting_quantile"] = found.waiting_quantiles(quantile, name)["time"].item()
            rows.append(row)
    return pd.DataFrame(rows).astype({"class": TEXT})


def _checked(thresholds: Iterable[float]) -> list[int]:
    if isinstance(thresholds, str) or not np.iterable(thresholds):
        raise StabilizeError(f"thresholds: {quoted(thresholds)} is not a list, such as [1, 2, 5]")
    given = list(islice(thresholds, MOST_THRESHOLDS + 1))
    if not 1 <= len(given) <= MOST_THRESHOLDS:
        raise StabilizeError(f"thresholds: give from 1 to {MOST_THRESHOLDS:,} of them")
    # A grid from numpy.linspace holds whole numbers as floats.
    exact = [int(n) if isinstance(n, float) and n.is_integer() else n for n in given]
    return [whole(n, "thresholds", 1, limits.WHOLE_NUMBER) for n in exact]
