"""Arrivals and service times, drawn many at a time for the kernels to use up."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stabilize.laws.atoms import Atoms
from stabilize.laws.capped import Capped
from stabilize.laws.distribution import Distribution
from stabilize.laws.erlang import Erlang
from stabilize.laws.law import Law
from stabilize.laws.mixture import Mixture
from stabilize.laws.phase_type import PhaseType
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.simulation.moves import Walk, edges, moves, off_diagonal, service_edges

_POOL = 2**13
_TABLE = 2**18  # values of a law on the whole numbers
_UNDRAWN = 1e-8  # the probability that a faster sampler may misplace

Draws = tuple[Array, Array, Array, Array]  # see `Supply`
Sampler = Callable[[int], Array]


class Supply:
    """What a kernel draws on. It must return when it has used the last of anything.

    The next customer has the class ``classes[used[-1]]``, and the one after it comes ``gaps[used[-1]]``
    later, which is 0 inside a batch. The next service of class k takes ``lengths[k, used[k]]``.
    If servers are reclaimed, one more row of ``lengths`` holds their downtimes.
    """

    def __init__(self, queue: Queue, rng: np.random.Generator) -> None:
        # With a stream each, runs that share a seed share their arrivals, whatever the discipline.
        downtimes = [] if queue.reclaim is None else [queue.reclaim.downtime]
        laws = [*queue.services, *downtimes]
        first, *others = rng.spawn(len(laws) + 1)
        self._arrivals = _arrivals(queue, first)
        self._samplers = [
            sampler(law, queue.discrete, stream) for law, stream in zip(laws, others, strict=True)
        ]
        drawn = (queue.arrivals.rates[0] > 0) & (not queue.discipline.follows_phases)
        self._gaps, self._classes = next(self._arrivals)
        self._lengths = np.empty((len(laws), _POOL))
        self._used = np.array([*drawn * _POOL, *[_POOL] * len(downtimes), 0])

    def start_with(self, backlog: int) -> None:
        """Let the first so many customers all come at once. Call it before anything is used."""
        pieces = [(self._gaps, self._classes)]
        while sum(len(gaps) for gaps, _ in pieces) < backlog:
            pieces.append(next(self._arrivals))
        self._gaps, self._classes = map(np.concatenate, zip(*pieces, strict=True))
        self._gaps[: backlog - 1] = 0

    def refilled(self) -> Draws:
        """The arrays gaps, classes, lengths and used, none of them exhausted."""
        if self._used[-1] == len(self._gaps):
            self._gaps, self._classes = next(self._arrivals)
            self._used[-1] = 0
        for k in (self._used[:-1] == _POOL).nonzero()[0]:
            self._lengths[k], self._used[k] = self._samplers[k](_POOL), 0
        return self._gaps, self._classes, self._lengths, self._used


def _arrivals(queue: Queue, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    arrivals = queue.arrivals
    parts = [edges(off_diagonal(arrivals.D0[0])), *(edges(D, b) for b, D in enumerate(arrivals.D[0]))]
    phase = int(rng.choice(arrivals.phases, p=arrivals.theta[0]))
    walk = Walk(moves(parts, arrivals.phases, queue.discrete), phase, queue.discrete, rng)
    sizes = np.array([len(batch) for batch in arrivals.batches])
    members, ends = np.concatenate(arrivals.batches), np.cumsum(sizes)
    marks = walk(1)[1]
    while True:
        times, following = walk(max(2 * _POOL // sizes.max(), 256))
        batches, marks = np.concatenate([marks[-1:], following[:-1]]), following
        if sizes.max() == 1:
            yield times, members[batches]
        else:
            last = np.cumsum(sizes[batches])
            gaps = np.zeros(last[-1])
            gaps[last - 1] = times
            yield gaps, members[np.repeat(ends[batches] - last, sizes[batches]) + np.arange(last[-1])]


def sampler(law: Law, discrete: bool, rng: np.random.Generator) -> Sampler:
    """A function that draws so many service times."""
    return SAMPLERS[type(law)](law, discrete, rng)


def _erlang(law: Erlang, discrete: bool, rng: np.random.Generator) -> Sampler:
    return lambda count: rng.standard_gamma(law.stages[0], count) / law.rate[0]


def _atoms(law: Atoms, discrete: bool, rng: np.random.Generator) -> Sampler:
    choose = _chooser(law.weights[0], rng)
    return lambda count: law.values[0][choose(count)]


def _phase_type(law: PhaseType, discrete: bool, rng: np.random.Generator) -> Sampler:
    table = moves(service_edges(law, 0), law.alpha.shape[1] + 1, discrete)
    table.scales[0] = -1
    walk = Walk(table, 0, discrete, rng)
    return lambda count: walk(count)[0]


def _chooser(weights: Array, rng: np.random.Generator) -> Sampler:
    cumulative = np.cumsum(weights)
    cumulative /= cumulative[-1]
    return lambda count: np.searchsorted(cumulative, rng.random(count), side="right")


def _mixture(law: Mixture, discrete: bool, rng: np.random.Generator) -> Sampler:
    choose, parts = _chooser(law.weights[0], rng), [sampler(part, discrete, rng) for part in law.components]

    def draw(count: int) -> Array:
        chosen, lengths = choose(count), np.empty(count)
        for c in np.unique(chosen):
            where = np.flatnonzero(chosen == c)
            lengths[where] = parts[c](len(where))
        return lengths

    return draw


def _capped(law: Capped, discrete: bool, rng: np.random.Generator) -> Sampler:
    draw = sampler(law.whole, discrete, rng)
    return lambda count: np.minimum(draw(count), law.cap[0])


def _from_scipy(law: Distribution, discrete: bool, rng: np.random.Generator) -> Sampler:
    from scipy.stats import rv_continuous, rv_discrete

    family, shapes = law.family, law.shapes[0]
    generic = rv_discrete if law.lattice else rv_continuous
    standard = None
    # A family that defines neither method finds a root for every draw, which takes milliseconds.
    if all(getattr(type(family), name) is getattr(generic, name) for name in ("_rvs", "_ppf")):
        with warnings.catch_warnings(action="ignore"):
            standard = (_by_table if law.lattice else _by_inversion)(family(*shapes), rng)

    def draw(count: int) -> Array:
        with np.errstate(all="ignore"):  # a very heavy tail overflows, and such a service never ends
            found = standard(count) if standard else family.rvs(*shapes, size=count, random_state=rng)
            return np.maximum(law.loc[0] + law.scale[0] * found, 0)

    return draw


def _by_table(frozen: Any, rng: np.random.Generator) -> Sampler | None:
    values = frozen.support()[0] + np.arange(_TABLE, dtype=float)
    weights = np.nan_to_num(frozen.pmf(values))
    choose = _chooser(weights, rng)
    return (lambda count: values[choose(count)]) if weights.sum() > 1 - _UNDRAWN else None


def _by_inversion(frozen: Any, rng: np.random.Generator) -> Sampler | None:
    """None if that fails, or leaves mass out, as it does beyond a gap."""
    from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

    try:
        inverse = NumericalInversePolynomial(frozen, center=frozen.median(), random_state=rng)
    except UNURANError:
        return None
    levels = np.array([0.01, 0.5, 0.99])
    return inverse.rvs if abs(frozen.cdf(inverse.ppf(levels)) - levels).max() < _UNDRAWN else None


# Not methods of the laws, so that the simulator stays an independent check on them.
SAMPLERS: dict[type[Law], Callable[..., Sampler]] = {
    Erlang: _erlang,
    Atoms: _atoms,
    PhaseType: _phase_type,
    Mixture: _mixture,
    Distribution: _from_scipy,
    Capped: _capped,
}
