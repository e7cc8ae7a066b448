"""`simulate` and its result."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from stabilize.display import Summary
from stabilize.errors import StabilizeError, option, quoted
from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.numerics.seeds import seed_from
from stabilize.reports.arguments import whole
from stabilize.simulation.checks import (
    check_effort,
    heavy_tailed,
    may_hide_a_backlog,
    unrepresentative,
    unsettled,
)
from stabilize.simulation.distributions import Counted
from stabilize.simulation.intervals import SEGMENTS, Estimate, estimate
from stabilize.simulation.log import CROWD, Tally
from stabilize.simulation.run import Pieces, Request, run
from stabilize.simulation.table import class_names, elapsed, measures

_MOST_BACKLOG = CROWD // 2


class Simulation(Counted):
    """Simulated measures, from `simulate`. Each method for a distribution takes as long as a run.

    Attributes
    ----------
    table : pandas.DataFrame
        The rows of `analyze`, with an interval from `low` to `high`.
    drift : Estimate
        The growth of the number in the system per unit of time.
    recovery_time : float or None
        With a `backlog`, the first time at which no job waited, or NaN if that never came.
    path : pandas.DataFrame
        The number in the system at a few hundred times.
    events, seed : int
        How many events were simulated, and what repeats the run.
    confidence : float
        The level of the intervals.

    Examples
    --------
    >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
    >>> result = stabilize.simulate(model)
    >>> result.drift.low < 0 < result.drift.high
    True
    """

    def __init__(self, model: Model, pieces: Pieces, request: Request, confidence: float) -> None:
        self._model, self._names, self._request = model, class_names(model), request
        self.events, self.seed, self.confidence = pieces.events, request.seed, confidence
        self.recovery_time = pieces.recovery_time if request.backlog else None
        times, present = elapsed(pieces.sums), np.array([request.backlog, *pieces.present])
        self.path = pd.DataFrame({"time": np.cumsum([0, *times]), "in_system": present})
        steps = pieces.segments(SEGMENTS, np.column_stack([np.diff(present), times]))
        self.drift = Estimate(*map(float, estimate(lambda s: s[:, 0] / s[:, 1], steps, confidence, False)))
        # Judged at a level of its own, so that the choice of a confidence does not change the warnings.
        self._trend = Estimate(*map(float, estimate(lambda s: s[:, 0] / s[:, 1], steps, 0.95, False)))
        self._rising = bool(self._trend.low > 0 or pieces.present[-1] >= CROWD)
        self._steady = pieces.leaves_backlog_behind and not self._rising
        self.table = measures(model, pieces, confidence)
        if not self._steady:
            self.table[["low", "high"]] = np.nan
        rows = [["drift", None, *self.drift]]
        if request.backlog:
            rows.append(["recovery_time", None, self.recovery_time, np.nan, np.nan])
        last = pd.DataFrame(rows, columns=self.table.columns)
        self.table = pd.concat([self.table, last.astype(self.table.dtypes)], ignore_index=True)

    def estimate(self, measure: str, class_name: str | None = None) -> Estimate:
        """One measure with its interval.

        Parameters
        ----------
        measure : str
            As in `table`.
        class_name : str, optional
            By default the whole system.

        Returns
        -------
        Estimate
            Its `value`, `low` and `high`.

        Raises
        ------
        StabilizeError
            If the table has no such row.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.simulate(model)
        >>> [round(x, 1) for x in result.estimate("idle_probability")]
        [0.5, 0.5, 0.5]
        """
        return Estimate(*map(float, self._row(measure, class_name)[["value", "low", "high"]]))

    def _summary(self) -> Summary:
        notes = [f"{self.events:,} events, seed {self.seed}; {100 * self.confidence:.6g}% intervals."]
        if not self._steady:
            cause = "The queue grew during the run" if self._rising else "The backlog lasted most of the run"
            notes.append(f"{cause}, so these are no steady-state figures.")
        return Summary(f"{self._model.name}: simulated measures", notes, [self._grid()])


def simulate(
    model: Model,
    *,
    events: float = 1_000_000,
    seed: int | np.random.Generator | None = 0,
    confidence: float = 0.95,
    backlog: int | None = None,
) -> Simulation:
    """Estimate the measures of a queue or a tree chain from one run.

    It warns if the queue drifts upward, or if the run is too short for the intervals to be trusted.
    A run that looks settled is no verdict: `classify` gives that.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    events : float
        Arrivals and departures, or steps of a tree chain. From 1,000.
    seed : int, numpy.random.Generator or None
        From a Generator, or for None, a whole number is drawn and kept in the result.
    confidence : float
        The level of the intervals.
    backlog : int, optional
        Start from so many waiting jobs, up to 500,000, and give `recovery_time`. The other measures are then
        of the run after the recovery. By default the run starts empty.

    Returns
    -------
    Simulation
        The rows of `analyze`, with intervals.

    Raises
    ------
    StabilizeError
        If an option is not valid, or the run could not end.

    Examples
    --------
    >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
    >>> result = stabilize.simulate(model)
    >>> round(result.value("mean_in_system"), 1)
    1.0
    >>> 800 < stabilize.simulate(model, backlog=1000).recovery_time < 1200
    True
    """
    model = one_model(model, "simulate")
    events = whole(_as_int(events), "events", 1000, 10**13)
    drawn = np.random.default_rng().integers(2**63) if seed is None else seed_from(seed)
    waiting = 0 if backlog is None else _backlog(model, _as_int(backlog))
    request = Request(events, whole(drawn, "seed", 0, 2**64 - 1), waiting)
    if not isinstance(confidence, Real) or not 0.5 <= confidence < 1:
        raise StabilizeError(f"confidence: {quoted(confidence)} is not at least 0.5 and below 1; try 0.95")
    if isinstance(model, Queue):
        check_effort(model, events)
    pieces = run(model, request, Tally(len(class_names(model))))
    result = Simulation(model, pieces, request, float(confidence))
    with np.errstate(all="ignore"):
        for doubt in _doubts(model, pieces, result):
            model.remark(doubt)
    return result


def _as_int(number: Any) -> Any:
    """So that 1e6 may stand for a whole number."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def _backlog(model: Model, backlog: int) -> int:
    backlog = whole(backlog, "backlog", 1, _MOST_BACKLOG)
    if not isinstance(model, Queue):
        model.refuse(f"a tree chain has no arrivals to make a backlog of; leave out {option('backlog')}")
    if model.buffer is not None and backlog > (room := model.servers[0] + model.buffer[0]):
        model.refuse(
            f"the servers and the buffer hold {room:,} jobs; give {option('backlog')} no more than that"
        )
    return backlog


def _doubts(model: Model, pieces: Pieces, result: Simulation) -> Iterator[str]:
    queue = model if isinstance(model, Queue) else None
    if not result._steady:
        cause = _why_unsteady(queue, pieces, result)
        yield f"{cause}. The figures describe this run only, and have no intervals"
        return
    if reason := unsettled(pieces) or (queue and unrepresentative(queue, pieces)):
        yield f"the run is too short: {reason}. The intervals may be too narrow; simulate more events"
    if queue and (doubt := heavy_tailed(queue)):
        yield doubt
    if queue and not result._request.backlog and may_hide_a_backlog(queue):
        yield (
            "this run began empty, and a pool that loses work can look settled at a load from which it would "
            f"never recover. `classify` gives the verdict, and {option('backlog')} tries a recovery"
        )


def _why_unsteady(queue: Queue | None, pieces: Pieces, result: Simulation) -> str:
    backlog, drift = result._request.backlog, result.drift.value
    unrecovered = f"did not recover from the backlog of {backlog:,}"
    if result._rising:
        start = f"{unrecovered}, and " if backlog and np.isnan(pieces.recovery_time) else ""
        ending = f", and the run was ended on reaching {CROWD:,}" if pieces.present[-1] >= CROWD else ""
        bounded = queue is not None and queue.buffer is not None
        advice = (
            "The buffer was still filling" if bounded else "It may be unstable, which `classify` can tell"
        )
        return f"the queue {start}is drifting upward by {drift:.3g} per unit of time{ending}. {advice}"
    if not np.isnan(pieces.recovery_time):
        return "the queue recovered only in the second half of the run; simulate more events"
    ending = f"{unrecovered} by the time {result.path['time'].iloc[-1]:.6g}, when the run ended"
    if result._trend.high < 0:
        return f"the queue {ending}. It was draining by {-drift:.3g} per unit of time; simulate more events"
    return f"the queue {ending}. It showed no clear drift; `classify` can tell whether it is stable"
