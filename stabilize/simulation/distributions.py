"""The distributions of a simulation. Each is found by making the same run again and counting.

The public methods have the docstrings of `reports.distributions`.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stabilize.errors import option
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.reports.arguments import numbers, whole
from stabilize.reports.distributions import Distributions
from stabilize.reports.measures import count_table, greatest_total
from stabilize.reports.pools import pool_text
from stabilize.simulation.engine import String
from stabilize.simulation.histograms import Counts, States, durations, watched
from stabilize.simulation.intervals import SEGMENTS, Estimate, estimate
from stabilize.simulation.log import LEAVE, WAIT
from stabilize.simulation.run import Request, run

_MOST_BINS = 20_000  # that one run counts in


class Counted(Distributions):
    _request: Request
    _steady: bool  # whether the run settled, so that its figures have intervals
    confidence: float

    def length_distribution(
        self, up_to: int | None = None, *, at: str = "any", arriving: str | None = None
    ) -> pd.DataFrame:
        return self._counts(np.zeros(len(self._names), int), ("in_system",), up_to, at, arriving)

    def joint_distribution(
        self, up_to: int | None = None, *, at: str = "any", arriving: str | None = None
    ) -> pd.DataFrame:
        self._check_columns("probability", "low", "high")
        return self._counts(np.arange(len(self._names)), self._names, up_to, at, arriving)

    def string_probability(
        self, waiting: Iterable[str | tuple[str, int]], *, at: str = "any", arriving: str | None = None
    ) -> Estimate:
        queue = self._queue("a queue string")
        if not queue.discipline.keeps_string:
            subject = queue.discipline if queue.reclaim is None else pool_text(queue)
            self._model.refuse(f"{subject} keeps no queue string; use {option('joint_distribution')}")
        string = [(k, 0 if phase is None else phase + 1) for k, phase in self._customers(waiting)]
        found = self._shares(States(watched, 2, self._arriving(at, arriving)), lambda bins: bins, string)
        return Estimate(*(float(column[1]) for column in found))

    def sojourn_distribution(
        self, times: ArrayLike, class_name: str | None = None, *, length: float | None = None
    ) -> pd.DataFrame:
        self._refuse_length(length)
        return self._tails(LEAVE, times, class_name)

    def waiting_distribution(self, times: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        return self._tails(WAIT, times, class_name)

    def sojourn_quantiles(
        self, probabilities: ArrayLike, class_name: str | None = None, *, length: float | None = None
    ) -> pd.DataFrame:
        self._refuse_length(length)
        return self._quantiles(LEAVE, probabilities, class_name)

    def waiting_quantiles(self, probabilities: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        return self._quantiles(WAIT, probabilities, class_name)

    def _refuse_length(self, length: float | None) -> None:
        if length is not None:
            self._model.refuse("length: a simulation does not tell jobs apart by their length; leave it out")

    def _counts(
        self, groups: Array, names: tuple[str, ...], up_to: int | None, at: str, arriving: str | None
    ) -> pd.DataFrame:
        most = greatest_total(len(names), _MOST_BINS)
        labels = Counts(groups, most if up_to is None else whole(up_to, "up_to", 0, most))
        tally = States(labels, len(labels.counts) + 1, self._arriving(at, arriving))
        value, low, high = self._shares(tally, lambda bins: bins)
        totals = labels.counts.sum(axis=1)
        frame = count_table(labels.counts, names, probability=value[:-1], low=low[:-1], high=high[:-1])
        if up_to is None:
            frame = frame.head(np.count_nonzero(totals <= totals[value[:-1] > 0].max(initial=0)))
        frame.attrs["beyond"] = float(value[-1])
        return frame

    def _tails(self, kind: int, times: ArrayLike, class_name: str | None) -> pd.DataFrame:
        queue = self._queue("a customer's time")
        if queue.discipline.preempts and kind == WAIT:
            subject = queue.discipline if queue.reclaim is None else "`reclaim`"
            self._model.refuse(f"{subject} preempts, so there is no waiting time; use the sojourn time")
        points = numbers(times, "times")
        ascending, back = np.unique(points, return_inverse=True)
        marked = self._marked(class_name)
        runs = [
            self._shares(
                durations(kind, marked, part), lambda bins: np.cumsum(bins[:, :0:-1], axis=1)[:, ::-1]
            )
            for part in np.split(ascending, range(_MOST_BINS, len(ascending), _MOST_BINS))
        ]
        tail, low, high = np.hstack(runs)[:, back]
        return pd.DataFrame({"time": points, "cdf": 1 - tail, "tail": tail, "low": low, "high": high})

    def _quantiles(self, kind: int, probabilities: ArrayLike, class_name: str | None) -> pd.DataFrame:
        """Where the tail, and the ends of its interval, first fall to 1 - p on a grid about the mean."""
        levels, discrete = numbers(probabilities, "probabilities"), self._queue("a customer's time").discrete
        if class_name is not None:
            self._position(class_name)  # refuses an unknown class
        mean = self.value("sojourn_mean", class_name)
        grid = np.append(0, np.nan_to_num(mean) * np.geomspace(1e-5, 1e5, 12_000))
        grid = np.unique(np.floor(grid) if discrete else grid)
        tails = self._tails(kind, grid, class_name)
        frame = pd.DataFrame({"probability": levels})
        for column, source in (("time", "tail"), ("low", "low"), ("high", "high")):
            falling = np.fmin.accumulate(tails[source].fillna(np.inf).to_numpy())
            first = np.searchsorted(-falling, levels - 1)
            # The quantile may lie anywhere above the point before.
            times = np.append(0, grid[:-1] + discrete) if column == "low" else grid
            frame[column] = np.append(times, np.nan)[first]
        return frame

    def _shares(
        self, tally: Callable[[Array], Array], parts: Callable[[Array], Array], string: String = ()
    ) -> Array:
        """Rows of value, low and high: the share of all the bins that each of these parts of them holds."""
        segments = run(self._model, self._request, tally, string).segments(SEGMENTS)
        found = np.clip(
            estimate(lambda s: parts(s) / s.sum(axis=1)[:, None], segments, self.confidence), 0, 1
        )
        found[2, found[0] == 0] = np.nan  # a run cannot bound the chance of what it never saw
        if not self._steady:
            found[1:] = np.nan
        return found

    def _arriving(self, at: str, arriving: str | None) -> Array | None:
        if not self._by_arrivals(at, arriving):
            return None
        self._queue("arrivals")
        return self._marked(arriving)

    def _marked(self, name: str | None) -> Array:
        """1 for the class, or for every class, and 0 for the others."""
        return np.ones(len(self._names)) if name is None else np.eye(len(self._names))[self._position(name)]

    def _queue(self, what: str) -> Queue:
        if not isinstance(self._model, Queue):
            self._model.refuse(
                f"a tree chain has no such thing as {what}; use {option('length_distribution')} at any time"
            )
        return self._model
