"""The result of `analyze`: a table of means, and distributions on request.

A discipline subclasses `Analysis` and overrides the hooks of `Solver`, not the methods here. Those
with no docstring have that of `reports.distributions`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stabilize.errors import StabilizeError, quoted
from stabilize.measures.solver import Solver
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array, in_pieces
from stabilize.numerics.inversion import TimeLaw
from stabilize.reports.arguments import numbers, whole
from stabilize.reports.distributions import Distributions
from stabilize.reports.measures import count_table, greatest_total

_MOST_ROWS = 1_000_000
_USUAL_ROWS = 2**16  # unless the user says where to stop
_TOLERANCE = 1e-6  # on a probability found by inversion
_JOINT_BEYOND = 1e-6  # the mass that a joint distribution leaves out by default


class Analysis(Solver, Distributions):
    """Exact steady-state measures, from `analyze`.

    Attributes
    ----------
    table : pandas.DataFrame
        Columns `measure`, `class` and `value`: the means and variances. `value` reads one.

    Examples
    --------
    >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
    >>> result = stabilize.analyze(model)
    >>> round(result.value("mean_in_system"), 6)
    1.0
    """

    def length_distribution(
        self, up_to: int | None = None, *, at: str = "any", arriving: str | None = None
    ) -> pd.DataFrame:
        seen = self._seen(at, arriving)
        if up_to is None:
            found = self._most_lengths(seen, _USUAL_ROWS, self._negligible)
        else:
            found = self._lengths(whole(up_to, "up_to", 0, _MOST_ROWS), seen)
        found = self._masses(found)
        return _with_mass(pd.DataFrame({"in_system": np.arange(len(found)), "probability": found}))

    def joint_distribution(
        self, up_to: int | None = None, *, at: str = "any", arriving: str | None = None
    ) -> pd.DataFrame:
        seen, classes = self._seen(at, arriving), self._queue.classes
        self._check_columns("probability")
        if up_to is None:
            most = greatest_total(len(classes), _USUAL_ROWS)
            up_to = len(self._most_lengths(seen, most, _JOINT_BEYOND)) - 1
        counts, found = self._joint(whole(up_to, "up_to", 0, greatest_total(len(classes), _MOST_ROWS)), seen)
        frame = count_table(counts, classes, probability=self._masses(found))
        return _with_mass(frame.reindex(columns=[*self._names, "probability"], fill_value=0))

    def string_probability(
        self, waiting: Iterable[str | tuple[str, int]], *, at: str = "any", arriving: str | None = None
    ) -> float:
        seen = self._seen(at, arriving)
        customers = [(self._index(self._names[k]), phase) for k, phase in self._customers(waiting)]
        present = [(k, phase) for k, phase in customers if k is not None]
        if len(present) < len(customers):
            return 0.0
        return float(self._probabilities(self._string(present, seen)))

    def sojourn_distribution(
        self, times: ArrayLike, class_name: str | None = None, *, length: float | None = None
    ) -> pd.DataFrame:
        return self._distribution(self._sojourn_law(class_name, length), times)

    def waiting_distribution(self, times: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        return self._distribution(self._waiting(self._mix(class_name)), times)

    def sojourn_quantiles(
        self, probabilities: ArrayLike, class_name: str | None = None, *, length: float | None = None
    ) -> pd.DataFrame:
        return self._quantiles(self._sojourn_law(class_name, length), probabilities)

    def waiting_quantiles(self, probabilities: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        return self._quantiles(self._waiting(self._mix(class_name)), probabilities)

    def sojourn_transform(
        self, s: ArrayLike, class_name: str | None = None, *, length: float | None = None
    ) -> Any:
        """E exp(-s · sojourn).

        Parameters
        ----------
        s : complex, or array_like of shape (t,)
            With a real part that is not negative.
        class_name : str, optional
            By default an arbitrary customer.
        length : float, optional
            For a job that needs so much service.

        Returns
        -------
        float, complex or ndarray
            Of the shape of ``s``, and real if that is.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the discipline has no exact method for this.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> round(result.sojourn_transform(1), 6)
        0.5
        """
        law, points = self._sojourn_law(class_name, length), numbers(s, "s")
        found, moving = np.ones(len(points), complex), points != 0
        found[moving] = in_pieces(law.transform, points[moving] + 0j) * np.exp(-law.least * points[moving])
        values = found if np.iscomplexobj(points) else self._probabilities(found.real, what="the transform")
        return values if np.ndim(s) else values.item()

    def sojourn_by_length(self, lengths: ArrayLike, class_name: str | None = None) -> pd.DataFrame:
        """The sojourn of a job by the service that it needs.

        Parameters
        ----------
        lengths : array_like of shape (t,)
            Positive.
        class_name : str, optional
            By default every class.

        Returns
        -------
        pandas.DataFrame
            Columns `class`, `length`, `sojourn_mean`, `sojourn_variance` and `slowdown` (mean over length).

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the discipline has no exact method for this.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> result.sojourn_by_length([2]).sojourn_mean.round(6).tolist()
        [2.5]
        """
        x, frames = numbers(lengths, "lengths"), []
        for k in np.flatnonzero(self._mix(class_name)).tolist():
            mean, variance = self._sojourn_moments_given(k, x)
            mean = self._possible("a mean sojourn", mean, np.inf, 0)
            variance = self._possible("the variance of a sojourn", variance, np.inf, _TOLERANCE * mean**2)
            columns = {"length": x, "sojourn_mean": mean, "sojourn_variance": variance, "slowdown": mean / x}
            frames.append(pd.DataFrame({"class": self._queue.classes[k], **columns}))
        return pd.concat(frames, ignore_index=True)

    def busy_period_from(
        self, serving: str | tuple[str, int], waiting: Iterable[str] = (), *, arrival_phase: int | None = None
    ) -> pd.DataFrame:
        """The time until the system is empty, from given customers, under fcfs, lcfs and fcfs-lcfs.

        Parameters
        ----------
        serving : str or (str, int)
            The class whose service has just begun; or that and the phase, from 1, which it has reached.
        waiting : iterable of str, optional
            The classes of those who wait. Their order makes no difference.
        arrival_phase : int, optional
            From 1. By default there is a row for each one that is not transient.

        Returns
        -------
        pandas.DataFrame
            Columns `arrival_phase`, `busy_period_mean` and `busy_period_variance`.

        Raises
        ------
        StabilizeError
            If an argument is not valid, or the queue has no exact method for this.

        Examples
        --------
        >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]], discipline="fcfs")
        >>> result = stabilize.analyze(model)
        >>> result.busy_period_from("1", ["1", "1"]).round(6)
           arrival_phase  busy_period_mean  busy_period_variance
        0              1               3.0                   9.0
        """
        assert isinstance(self._model, Queue)
        lasting = self._model.arrivals.theta[0] > 0
        phases, rows = np.flatnonzero(lasting) + 1, np.ones(lasting.sum(), bool)
        if arrival_phase is not None:
            rows = phases == whole(arrival_phase, "arrival_phase", 1, len(lasting))
            if not rows.any():
                self._model.refuse(f"arrival_phase: {arrival_phase} is transient; give one that recurs")
        behind = [self._present(self._names[k]) for k, _ in self._customers(waiting)]
        mean, variance = self._busy_period(*self._in_service(serving), behind)[:, rows]
        mean = self._possible("a mean busy period", mean, np.inf, 0)
        variance = self._possible("the variance of a busy period", variance, np.inf, _TOLERANCE * mean**2)
        return pd.DataFrame(
            {"arrival_phase": phases[rows], "busy_period_mean": mean, "busy_period_variance": variance}
        )

    def _in_service(self, customer: Any) -> tuple[int, int | None]:
        """Its class, and its phase if one was named. Both from 0."""
        has_phase = isinstance(customer, tuple | list) and len(customer) == 2
        name, phase = customer if has_phase else (customer, None)
        k = self._present(name)
        if phase is None:
            return k, None
        if (orders := self._queue.services[k].orders(self._queue.discrete)) is None:
            self._model.refuse(f"the service of {quoted(name)} has no phases; name just the class")
        return k, whole(phase, f"the service phase of {quoted(name)}", 1, int(orders[0])) - 1

    def _seen(self, at: str, arriving: str | None) -> Array:
        arrivals = self._queue.arrivals
        if not self._by_arrivals(at, arriving):
            return np.ones(arrivals.phases)
        weights = self._mix(arriving) / self._rates
        return np.array([weights[list(batch)].sum() for batch in arrivals.batches]) @ arrivals.D[0].sum(-1)

    def _probabilities(self, found: Any, errors: Array | float = 0.0, what: str = "a probability") -> Array:
        if np.isnan(found).any():
            self._impossible(what, np.nan)
        return self._possible(what, found, 1, _TOLERANCE + errors)

    def _masses(self, found: Array) -> Array:
        """The probabilities of events that exclude each other."""
        found = self._probabilities(found)
        self._probabilities(found.sum(), what="the sum of the probabilities")
        return found

    def _most_lengths(self, seen: Array, most: int, negligible: float) -> Array:
        up_to = min(32, most)
        while 1 - (found := self._lengths(up_to, seen)).sum() > negligible and up_to < most:
            up_to = min(2 * up_to, most)
        return found[: np.count_nonzero(1 - np.cumsum(found) > negligible) + 1]

    def _sojourn_law(self, class_name: str | None, length: float | None) -> TimeLaw:
        mix = self._mix(class_name)
        if length is None:
            return self._sojourn(mix)
        if np.ndim(length) or np.count_nonzero(mix) > 1:
            raise StabilizeError("length: give one number, and name the job's class as well")
        return self._sojourn_given(int(mix.argmax()), float(numbers(length, "lengths")[0]))

    def _distribution(self, law: TimeLaw, times: ArrayLike) -> pd.DataFrame:
        points = numbers(times, "times")
        tail, errors = law.tail(points)
        tail = self._probabilities(tail, errors)
        self._doubt(errors, _TOLERANCE, points)
        return pd.DataFrame({"time": points, "cdf": 1 - tail, "tail": tail})

    def _quantiles(self, law: TimeLaw, probabilities: ArrayLike) -> pd.DataFrame:
        levels = numbers(probabilities, "probabilities")
        times, errors = law.quantiles(levels)
        if np.isnan(times).any():
            self._impossible("a quantile", np.nan)
        times = self._possible("a quantile", times, np.inf, _TOLERANCE * law.scale)
        self._doubt(errors, np.minimum(_TOLERANCE, np.minimum(levels, 1 - levels) / 100), times)
        return pd.DataFrame({"probability": levels, "time": times})

    def _doubt(self, errors: Array, allowed: Array | float, times: Array) -> None:
        if not (errors <= allowed).all():
            worst = np.argmax(errors - allowed)
            problem = f"the probability at time {times[worst]:.6g} may be off by {errors[worst]:.1g}"
            self._queue.remark(f"{problem}, as inverting the transform could do no better")


def _with_mass(frame: pd.DataFrame) -> pd.DataFrame:
    frame.attrs["beyond"] = max(0.0, 1 - float(frame["probability"].sum()))
    return frame
