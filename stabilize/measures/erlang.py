"""The M/M/c queue, first come first served (Erlang, 1917).

With the offered load a = λ/μ and ρ = a/c, the chance of n customers is proportional to aⁿ/n! up to c, and
then falls by ρ at each step. A customer waits with the chance C that c or more are present, and then for an
exponential time of rate cμ - λ. Classes may differ in their rates of arrival, but not in their service.
"""

import numpy as np
from scipy.special import gammaln, pdtr, pdtrc, xlogy

from stabilize.measures.analysis import Analysis
from stabilize.measures.solver import no_method
from stabilize.models.queue import Queue
from stabilize.numerics.counting import count_vectors
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.inversion import TimeLaw
from stabilize.reports.measures import Customer


def analyze_several_servers(queue: Queue) -> Analysis:
    """For a queue that is no pool."""
    if reason := _why_not_erlang(queue):
        no_method(queue, f"several servers {reason} (there is one for M/M/c under fcfs)")
    return ErlangDelay(queue)


def _why_not_erlang(queue: Queue) -> str | None:
    arrivals, means = queue.arrivals, [law.mean[0] for law in queue.services]
    if queue.discipline.threshold != np.inf:
        return f"under {queue.discipline}"
    if queue.discrete:
        return "in discrete time"
    if queue.buffer is not None:
        return "with a finite buffer"
    if arrivals.phases > 1 or max(map(len, arrivals.batches)) > 1:
        return "unless arrivals are Poisson and come one at a time"
    phases = [law.orders(False) for law in queue.services]
    if any(each is None or each[0] > 1 for each in phases) or np.ptp(means) > 4 * EPS * max(means):
        return "unless all services are exponential with one mean"
    return None


class ErlangDelay(Analysis):
    def __init__(self, queue: Queue) -> None:
        super().__init__(queue)
        rate, size = self._rates.sum(), float(queue.services[0].mean[0])
        c, a = int(queue.servers[0]), rate * size
        self._servers, self._offered, self._size, self._load = c, a, size, a / c
        # The terms aⁿ/n! are taken times exp(-a), as Poisson's probabilities, so that none overflows.
        fewer = pdtr(c - 1, a)
        all_busy = (pdtrc(c - 1, a) - pdtrc(c, a)) / (1 - self._load)
        self._total = fewer + all_busy
        self._delayed, self._delay = all_busy / self._total, size / (c - a)  # C, and the mean wait given one
        wait = self._delayed * self._delay
        spread = self._delayed * (2 - self._delayed) * self._delay**2
        self._wait = wait, spread

        with np.errstate(divide="ignore", over="ignore"):  # a large system is all but never empty
            busy = pdtrc(0, a) + all_busy - pdtrc(c - 1, a)
            self._record_cycle(1 / rate, busy / np.exp(-a) / rate)
        each = np.ones(len(self._rates))
        self._record_count("mean_in_system", self._rates * (wait + size))
        self._record_count("mean_in_queue", self._rates * wait)
        self._record_time("sojourn", each * (wait + size), each * (spread + size**2))
        self._record_time("waiting", each * wait, each * spread)
        self._record("virtual_waiting_mean", wait)
        self._record("virtual_waiting_variance", spread)

    def _lengths(self, up_to: int, seen: Array) -> Array:
        present = np.arange(up_to + 1)
        serving = np.minimum(present, self._servers)
        poisson = np.exp(xlogy(serving, self._offered) - self._offered - gammaln(serving + 1))
        return poisson * self._load ** (present - serving) / self._total

    def _joint(self, up_to: int, seen: Array) -> tuple[Array, Array]:
        """Given their number, the classes of those present are independent."""
        counts = count_vectors(len(self._shares), up_to)
        totals = counts.sum(axis=1)
        log_chances = gammaln(totals + 1) + (xlogy(counts, self._shares) - gammaln(counts + 1)).sum(axis=1)
        return counts, self._lengths(up_to, seen)[totals] * np.exp(log_chances)

    def _string(self, waiting: list[Customer], seen: Array) -> float:
        if not waiting:
            return float(1 - self._delayed * self._load)
        each = [self._load * self._shares[k] for k, _ in waiting]
        return float(self._delayed * (1 - self._load) * np.prod(each))

    def _waiting_transform(self, s: Array) -> Array:
        return 1 - self._delayed + self._delayed / (1 + s * self._delay)

    def _waiting(self, mix: Array) -> TimeLaw:
        return TimeLaw(self._waiting_transform, self._delay, atom=1 - self._delayed)

    def _sojourn(self, mix: Array) -> TimeLaw:
        return TimeLaw(
            lambda s: self._waiting_transform(s) / (1 + s * self._size), self._wait[0] + self._size
        )

    def _sojourn_given(self, k: int, length: float) -> TimeLaw:
        return TimeLaw(self._waiting_transform, self._delay, least=length, atom=1 - self._delayed)

    def _sojourn_moments_given(self, k: int, lengths: Array) -> tuple[Array, Array]:
        return self._wait[0] + lengths, np.full(len(lengths), self._wait[1])

    def _busy_period(self, serving: int, phase: int | None, waiting: list[int]) -> Array:
        self._model.refuse("the busy period from a given string is for one server; use `mean_busy_period`")
