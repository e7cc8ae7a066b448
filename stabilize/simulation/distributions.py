"""The distributions of a simulation. Each is found by making the same run again and counting."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.reports.arguments import numbers, whole
from stabilize.reports.measures import Measures, count_table, greatest_total
from stabilize.simulation.engine import String
from stabilize.simulation.histograms import Counts, States, durations, watched
from stabilize.simulation.intervals import SEGMENTS, Estimate, estimate
from stabilize.simulation.log import LEAVE, WAIT
from stabilize.simulation.run import Request, run

_MOST_BINS = 20_000  # that one run counts in


class Distributions(Measures):
    _request: Request
    _steady: bool  # whether the run settled, so that its figures have intervals
    confidence: float

    def length_distribution(
        self, up_to: int | None = None, *, at: str = "any", arriving: str | None = None
    ) -> pd.DataFrame:
        """The distribution of the number in the system.

        Parameters
        ----------
        up_to : int, optional
            The most customers in all. By default, until little mass is left.
        at : {"any", "arrivals"}
            Read the queue at any time, or as arrivals find it.
        arriving : str, optional
            As arrivals of this class find it.

        Returns
        -------
        pandas.DataFrame
            Columns `in_system` and `probability`, with an interval from `low` to `high`. ``attrs["beyond"]``
            is the mass that is left out.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the model has no such thing.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.simulate(model)
        >>> result.length_distribution(0).probability.round(1).tolist()
        [0.5]
        """
        return self._counts(np.zeros(len(self._names), int), ("in_system",), up_to, at, arriving)

    def joint_distribution(
        self, up_to: int | None = None, *, at: str = "any", arriving: str | None = None
    ) -> pd.DataFrame:
        """The joint distribution of the numbers of each class.

        Parameters
        ----------
        up_to : int, optional
            The most customers in all. By default, until little mass is left.
        at : {"any", "arrivals"}
            Read the queue at any time, or as arrivals find it.
        arriving : str, optional
            As arrivals of this class find it.

        Returns
        -------
        pandas.DataFrame
            A column for each class, and `probability`, with an interval from `low` to `high`.
            ``attrs["beyond"]`` is the mass that is left out.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the model has no such thing.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.simulate(model)
        >>> result.joint_distribution(2)["1"].tolist()
        [0, 1, 2]
        """
        self._check_columns("probability", "low", "high")
        return self._counts(np.arange(len(self._names)), self._names, up_to, at, arriving)

    def string_probability(
        self, waiting: Iterable[str | tuple[str, int]], *, at: str = "any", arriving: str | None = None
    ) -> Estimate:
        """The probability that just these customers wait, whoever is in service.

        Parameters
        ----------
        waiting : iterable
            Oldest first. Each is a class name, or under GPR a pair of it and the phase, from 1, in which it
            will go on.
        at : {"any", "arrivals"}
            Read the queue at any time, or as arrivals find it.
        arriving : str, optional
            As arrivals of this class find it.

        Returns
        -------
        Estimate
            Its `value`, `low` and `high`.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the model has no such thing.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.simulate(model)
        >>> round(result.string_probability(["1"]).value, 1)
        0.1
        """
        queue = self._queue("a queue string")
        if not queue.discipline.keeps_string:
            self._model.refuse(f"{queue.discipline} keeps no queue string; use joint_distribution")
        string = [(k, 0 if phase is None else phase + 1) for k, phase in self._customers(waiting)]
        found = self._shares(States(watched, 2, self._arriving(at, arriving)), lambda bins: bins, string)
        return Estimate(*(float(column[1]) for column in found))

    def sojourn_distribution(self, times: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        """The distribution of the time in the system.

        Parameters
        ----------
        times : array_like of shape (t,)
            Not negative.
        class_name : str, optional
            By default an arbitrary customer.

        Returns
        -------
        pandas.DataFrame
            Columns `time`, `cdf` and `tail`, with an interval from `low` to `high`.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the model has no such thing.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.simulate(model)
        >>> result.sojourn_distribution([1])["tail"].round(1).tolist()
        [0.4]
        """
        return self._tails(LEAVE, times, class_name)

    def waiting_distribution(self, times: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        """The distribution of the time until service starts.

        Parameters
        ----------
        times : array_like of shape (t,)
            Not negative.
        class_name : str, optional
            By default an arbitrary customer.

        Returns
        -------
        pandas.DataFrame
            Columns `time`, `cdf` and `tail`, with an interval from `low` to `high`.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the model has no such thing.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.simulate(model)
        >>> result.waiting_distribution([1])["tail"].round(1).tolist()
        [0.2]
        """
        return self._tails(WAIT, times, class_name)

    def sojourn_quantiles(self, probabilities: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        """Quantiles of the time in the system.

        Parameters
        ----------
        probabilities : array_like of shape (q,)
            At least 0 and below 1.
        class_name : str, optional
            By default an arbitrary customer.

        Returns
        -------
        pandas.DataFrame
            Columns `probability` and `time`, with an interval from `low` to `high`. A time is rounded up by
            0.2% at most.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the model has no such thing.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.simulate(model)
        >>> result.sojourn_quantiles([0.5]).time.round(1).tolist()
        [0.7]
        """
        return self._quantiles(LEAVE, probabilities, class_name)

    def waiting_quantiles(self, probabilities: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        """Quantiles of the time until service starts.

        Parameters
        ----------
        probabilities : array_like of shape (q,)
            At least 0 and below 1.
        class_name : str, optional
            By default an arbitrary customer.

        Returns
        -------
        pandas.DataFrame
            Columns `probability` and `time`, with an interval from `low` to `high`. A time is rounded up by
            0.2% at most.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the model has no such thing.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.simulate(model)
        >>> result.waiting_quantiles([0.75]).time.round(1).tolist()
        [0.7]
        """
        return self._quantiles(WAIT, probabilities, class_name)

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
        if (discipline := self._queue("a customer's time").discipline).preempts and kind == WAIT:
            self._model.refuse(f"{discipline} preempts, so there is no waiting time; use the sojourn time")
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
                f"a tree chain has no such thing as {what}; use length_distribution at any time"
            )
        return self._model
