"""What the solver of a discipline supplies. `Analysis` turns it into what users call.

A solver sees a stable queue with no transient phase and no class of rate 0, and with one server unless it
is Erlang's. It records its means in its constructor and overrides the hooks for which it has a method.
Their arguments are checked:

- ``seen``, shape (m,), weighs the arrival phases. The answer is Σ_i P(state, phase i)·seen[i], so it is
  all ones for an arbitrary time, and D_k e / λ_k for what an arrival of class k finds.
- ``mix``, shape (K,), weighs the classes. It is 1 for one class, or λ_k/λ for an arbitrary customer.
"""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.errors import quoted
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.numerics.inversion import TimeLaw
from stabilize.reports.measures import Customer, Measures

_FIRST = (
    "idle_probability",
    "mean_in_system",
    "mean_in_queue",
    "mean_busy_period",
    "mean_idle_period",
    "mean_busy_cycle",
    "served_per_busy_period",
    "loss_probability",
)
_PROBABILITIES = ("idle_probability", "loss_probability", "completion_probability")
_ROUNDING = 1e-9  # by which a measure may leave its range, as a share of the terms that it is formed from


def no_method(model: Model, what: str) -> NoReturn:
    """Refuse, as in ``no_method(queue, "fcfs with a finite buffer")``."""
    model.refuse(f"there is no exact method for {what}; estimate it with `simulate`")


class Solver(Measures):
    # The mass that a distribution of the length may leave out, unless the user says where to stop.
    _negligible = 1e-9

    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self._rates: Array = queue.arrivals.rates[0]
        self._shares: Array = self._rates / self._rates.sum()
        self._model, self._names = queue, queue.classes  # `analyze` puts back those of rate 0
        self._rows: dict[str, tuple[float, Array | None, float]] = {}

    @cached_property
    def _time_unit(self) -> float:
        """The longest mean service; if none is finite, the mean time between arrivals."""
        means = [float(law.mean[0]) for law in self._queue.services]
        return max(filter(np.isfinite, means), default=1 / float(self._rates.sum()))

    def _possible(self, what: str, values: Any, most: float, rounding: Array | float) -> Array:
        """The values, moved into [0, most] if only rounding took them out. More than that is an error."""
        values = np.asarray(values, float)
        if len(wrong := values[(values < -rounding) | (values > most + rounding)]):
            self._impossible(what, wrong[0])
        return np.clip(values, 0, most)

    def _impossible(self, what: str, value: float) -> NoReturn:
        self._model.refuse(
            f"{what} came out as {value:.6g}, which cannot be, so the exact method has lost its accuracy "
            "on this model; estimate it with `simulate`"
        )

    def _record(
        self,
        measure: str,
        whole: float,
        per_class: Array | None = None,
        absent: float = np.nan,
        size: float = 1.0,
    ) -> None:
        """``absent`` is the value for a class that never arrives. Rounding is judged against ``size``."""
        bounds = 1 if measure in _PROBABILITIES else np.inf, _ROUNDING * size
        if per_class is not None:
            per_class = self._possible(measure, per_class, *bounds)
        self._rows[measure] = float(self._possible(measure, whole, *bounds)), per_class, absent

    def _record_count(self, measure: str, per_class: Array) -> None:
        """A measure that adds up over the classes."""
        self._record(measure, per_class.sum(), per_class, 0.0)

    def _record_time(
        self, name: str, means: Array, variances: Array | None = None, mix: Array | None = None
    ) -> None:
        """NAME_mean and NAME_variance, per class and of an arbitrary customer."""
        mix = self._shares if mix is None else mix
        used = mix > 0
        mean = float(mix[used] @ means[used])
        self._record(f"{name}_mean", mean, means, size=self._time_unit)
        if variances is not None:
            spread = mix[used] @ (variances + (means - mean) ** 2)[used] if np.isfinite(mean) else np.inf
            size = np.max(means, where=np.isfinite(means), initial=self._time_unit) ** 2
            self._record(f"{name}_variance", float(spread), variances, size=size)

    def _record_cycle(self, idle_period: float, busy_period: float, served: Array | None = None) -> None:
        """All that follows from the two mean periods. Unless ``served`` says otherwise, nobody is lost."""
        cycle = idle_period + busy_period
        self._record("idle_probability", idle_period / cycle)
        self._record("mean_busy_period", busy_period, size=self._time_unit)
        self._record("mean_idle_period", idle_period, size=self._time_unit)
        self._record("mean_busy_cycle", cycle, size=self._time_unit)
        self._record_count("served_per_busy_period", self._rates * cycle if served is None else served)

    @cached_property
    def table(self) -> pd.DataFrame:  # type: ignore[override]
        rows: list[tuple[str, str | None, float]] = []
        for measure in sorted(self._rows, key=lambda name: (*_FIRST, name).index(name)):
            whole, per_class, absent = self._rows[measure]
            rows.append((measure, None, whole))
            if per_class is not None:
                known = dict(zip(self._queue.classes, per_class.tolist(), strict=True))
                rows += [(measure, name, known.get(name, absent)) for name in self._names]
        return pd.DataFrame(rows, columns=["measure", "class", "value"]).astype({"class": TEXT})

    def _index(self, name: object) -> int | None:
        """The class's position, or None if it never arrives."""
        known = self._names[self._position(name)]
        return self._queue.classes.index(known) if known in self._queue.classes else None

    def _mix(self, name: str | None) -> Array:
        return self._shares if name is None else np.eye(len(self._rates))[self._present(name)]

    def _present(self, name: str) -> int:
        """The position of a class that must arrive."""
        if (k := self._index(name)) is None:
            self._model.refuse(f"class {quoted(name)} never arrives; give it a positive rate")
        return k

    def _refuse(self, what: str) -> NoReturn:
        if self._queue.has_rules and not self._queue.discipline.has_levels:
            no_method(self._queue, f'{what} with restart rules beyond a plain "repeat"')
        buffer = "" if self._queue.buffer is None else " with a finite buffer"
        no_method(self._queue, f"{what} under {self._queue.discipline}{buffer}")

    def _lack(self, what: str, remedy: str) -> NoReturn:
        """Refuse what `simulate` cannot give either."""
        self._model.refuse(f"{what} is not given under {self._queue.discipline}; {remedy}")

    def _lengths(self, up_to: int, seen: Array) -> Array:
        """The probabilities of 0, 1, ..., up_to customers in the system."""
        self._refuse("the distribution of the queue length")

    def _string(self, waiting: list[Customer], seen: Array) -> float:
        """The probability that just these wait, oldest first. If nobody does, the server may be idle."""
        if self._queue.has_rules and self._queue.discipline.keeps_string:
            self._refuse("the probability of a queue string")
        source = ", from `simulate`" if self._queue.has_rules else ""
        self._lack("the probability of a queue string", f"use the joint distribution of the classes{source}")

    def _joint(self, up_to: int, seen: Array) -> tuple[Array, Array]:
        """Numbers of each class with a total of up_to at most, shape (n, K), and their probabilities."""
        self._refuse("the joint distribution of the classes")

    def _sojourn(self, mix: Array) -> TimeLaw:
        self._refuse("the distribution of the sojourn time")

    def _waiting(self, mix: Array) -> TimeLaw:
        self._lack("a waiting time", "that discipline can interrupt a service, so use the sojourn time")

    def _sojourn_given(self, k: int, length: float) -> TimeLaw:
        self._lack("the sojourn time of a job of given length", "use that of its class")

    def _sojourn_moments_given(self, k: int, lengths: Array) -> tuple[Array, Array]:
        """The mean and the variance at each length."""
        self._lack("the sojourn time of a job of given length", "use that of its class")

    def _busy_period(self, serving: int, phase: int | None, waiting: list[int]) -> Array:
        """(2, m): the mean and the variance of the time until the system is empty, by arrival phase."""
        self._lack("the busy period from a given string", "use fcfs, lcfs or fcfs-lcfs")

    def _longest_job(self, k: int, wanted: float) -> float:
        """The length up to which a figure follows class k, unless the user says."""
        return wanted
