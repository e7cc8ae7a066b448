"""A `service` table over boxes of parameters, as a mixture of parts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.files.models.fields import Field, Table
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.markov import reachable
from stabilize.screening.regions import intervals
from stabilize.screening.regions.enclosures import OPERATIONS, Enclosure, constant
from stabilize.screening.regions.intervals import Interval, exactly
from stabilize.screening.regions.reader import NoProof, Reader, balances, known_table, pinned

_MOST_SIZES = 20_000  # in one listed law
_LEAST_CV, _GREATEST_CV = 1e-6, 1e6  # as `files.models.services` has them


@dataclass(frozen=True)
class Part:
    """A law that is no mixture, in one of the forms of a model file, and the chance that a job follows it."""

    type: str
    numbers: dict[str, Enclosure]  # by their keys in that form
    mean: Interval | None  # None for the general phase-type law, whose phases stand for it
    table: Table  # as it was written
    weight: Enclosure
    exits: Interval | None = None  # of the general phase-type law


def read_law(read: Reader, field: Field, discrete: bool) -> list[Part]:
    """In the order of the law's phases."""
    if not isinstance(field.value, Mapping):
        raise NoProof(field.message("proofs for ranges do not cover a law of scipy's"))
    written = field.peek("type")
    assert written is not None
    try:
        kind = written.keyword(list(_TYPES))
    except ValueError:
        raise NoProof(written.message("proofs for ranges do not cover this type")) from None
    keys, reader = _TYPES[kind]
    return reader(read, known_table(field, "type", *keys), discrete)


def service_table(parts: list[Part], value: Callable[[Part, str], Any], weights: Any) -> dict[str, Any]:
    """The `service` of a model file, with these weights for the parts, and this value for each key."""
    tables = [{"type": part.type} | {key: value(part, key) for key in part.numbers} for part in parts]
    return tables[0] if len(parts) == 1 else {"type": "mixture", "weights": weights, "components": tables}


def _one(kind: str, table: Table, own_mean: Interval | None, /, **numbers: Enclosure) -> list[Part]:
    return [Part(kind, numbers, own_mean, table, constant(exactly([1.0])))]


def _mixture(read: Reader, table: Table, discrete: bool) -> list[Part]:
    weights = read.probabilities(table["weights"], is_matrix=False)
    return [
        replace(part, weight=weights[..., c] * part.weight)
        for c, item in enumerate(table["components"].items(limits.PHASES))
        for part in read_law(read, item, discrete)
    ]


def _stages(table: Table, stages: Array, mean: Enclosure) -> list[Part]:
    return _one("erlang", table, mean.bounds, stages=constant(exactly(stages)), mean=mean)


def _erlang(read: Reader, table: Table, discrete: bool) -> list[Part]:
    stages = read.whole(read.number(table.get("stages", 1)), most=limits.ERLANG_STAGES)
    mean = read.positive(table["mean"]) if "mean" in table else stages / read.positive(table["rate"])
    return _stages(table, stages, mean)


def _hyperexponential(read: Reader, table: Table, discrete: bool) -> list[Part]:
    means = 1 / read.within(read.vector(table["rates"]), 1 / limits.MAGNITUDE)
    weights = read.probabilities(table["probabilities"], is_matrix=False)
    return [
        replace(*_stages(table, np.ones(1), means[..., c]), weight=weights[..., c])
        for c in range(means.shape[-1])
    ]


def _geometric(read: Reader, table: Table, discrete: bool) -> list[Part]:
    p = read.within(read.positive(table["p"]), most=1)[..., None]
    alpha, T = constant(exactly([[1.0]])), (1 - p[..., None]).at_least(0)
    return [replace(*_one("phase-type", table, None, alpha=alpha, T=T), exits=p.bounds)]


def _phase_type(read: Reader, table: Table, discrete: bool) -> list[Part]:
    alpha, T = read.probabilities(table["alpha"], is_matrix=False), read.matrix(table["T"])
    phases = np.arange(T.shape[-1])
    identity = np.eye(len(phases))[None]
    moves = read.non_negative(T if discrete else T * (1 - identity))
    onward = moves.sum(axis=-1)
    leaving = onward.like(1.0) if discrete else -T[..., phases, phases]
    never_ends_here = read.sum_to(int(discrete), onward, [table["T"]])
    left_over = pinned(leaving - onward, never_ends_here, 0).bounds

    # The moves may exceed the rate of leaving by rounding only, and then the row is balanced.
    surely, possibly = balances(onward, leaving, are_chances=discrete)
    read.require(surely | (left_over.low >= 0), possibly | ~(left_over.high < 0))
    if discrete:
        T = moves / onward.at_least(1)[..., None]
    # The ordinary reader takes an exit within round-off of 0 for none.
    exits = Interval(left_over.low - 4 * EPS * leaving.high, left_over.high).at_least(0)
    towards_exit = (moves.low > 0).swapaxes(1, 2)
    can_end = np.broadcast_to(exits.low > 0, (max(len(exits.low), len(towards_exit)), len(phases)))
    read.require(reachable(towards_exit, can_end))
    return [replace(*_one("phase-type", table, None, alpha=alpha, T=T), exits=exits)]


def _listed(read: Reader, table: Table, sizes: Enclosure, weights: Enclosure, discrete: bool) -> list[Part]:
    if sizes.shape[-1] > _MOST_SIZES:
        raise NoProof(table.owner.message(f"proofs for ranges take {_MOST_SIZES:,} listed sizes at most"))
    sizes = constant(exactly(read.whole(sizes))) if discrete else read.within(sizes, 1 / limits.MAGNITUDE)
    return _one("empirical", table, (sizes * weights).sum(axis=-1).bounds, samples=sizes, weights=weights)


def _deterministic(read: Reader, table: Table, discrete: bool) -> list[Part]:
    return _listed(read, table, read.number(table["value"])[..., None], constant(exactly([[1.0]])), discrete)


def _empirical(read: Reader, table: Table, discrete: bool) -> list[Part]:
    sizes = read.vector(table["samples"])
    counts = read.within(read.vector(table.get("weights", [1] * sizes.shape[-1])), 0).at_least(0)
    totals = counts.sum(axis=-1)
    read.require(totals.low > 0)
    return _listed(read, table, sizes, counts / totals[..., None], discrete)


def _pmf(read: Reader, table: Table, discrete: bool) -> list[Part]:
    weights = read.probabilities(table["probabilities"], is_matrix=False)
    return _listed(read, table, constant(exactly([np.arange(weights.shape[-1]) + 1])), weights, discrete)


def _uniform(read: Reader, table: Table, discrete: bool) -> list[Part]:
    low, high = read.time(table["low"]), read.number(table["high"])
    width = high - low
    read.require(width.low > 0, ~(width.high <= 0))
    return _one("uniform", table, ((low + high) / 2).bounds, low=low, high=high)


def _mean_and_cv(read: Reader, table: Table) -> tuple[Enclosure, Enclosure]:
    return read.positive(table["mean"]), read.within(read.number(table["cv"]), _LEAST_CV, _GREATEST_CV)


def _gamma(read: Reader, table: Table, discrete: bool) -> list[Part]:
    if "cv" in table:
        mean, cv = _mean_and_cv(read, table)
        return _one("gamma", table, mean.bounds, shape=cv**-2, scale=mean * cv**2)
    shape, scale = read.positive(table["shape"]), read.positive(table["scale"])
    return _one("gamma", table, (shape * scale).bounds, shape=shape, scale=scale)


def _weibull(read: Reader, table: Table, discrete: bool) -> list[Part]:
    if "cv" in table:
        mean, cv = _mean_and_cv(read, table)
        return _one("weibull", table, mean.bounds, mean=mean, cv=cv)
    shape, scale = read.positive(table["shape"]), read.positive(table["scale"])
    own_mean = scale.bounds * intervals.gamma(1 / shape.bounds + 1)
    read.require(own_mean.high <= limits.MAGNITUDE**2)
    return _one("weibull", table, own_mean, shape=shape, scale=scale)


def _lognormal(read: Reader, table: Table, discrete: bool) -> list[Part]:
    if "cv" in table:
        mean, cv = _mean_and_cv(read, table)
        return _one("lognormal", table, mean.bounds, mean=mean, cv=cv)
    mu, sigma = read.within(read.number(table["mu"]), -230, 230), read.positive(table["sigma"])
    mean = read.within(OPERATIONS[np.exp](mu + sigma**2 / 2), most=limits.MAGNITUDE**2)
    cv = OPERATIONS[np.sqrt](OPERATIONS[np.expm1](sigma**2))
    return _one("lognormal", table, mean.bounds, mean=mean, cv=cv)


def _pareto(read: Reader, table: Table, discrete: bool) -> list[Part]:
    shape, scale = read.positive(table["shape"]), read.positive(table["scale"])
    pace = ((1 - 1 / shape) / scale).bounds.at_least(0)  # 1/mean, which is 0 where there is no mean
    mean = Interval((1 - 2 * EPS) / pace.high, (1 + 2 * EPS) / pace.low)
    return _one("pareto", table, mean, shape=shape, scale=scale)


# The laws and keys that are known here. Any other means that there is no proof.
_TYPES: dict[str, tuple[tuple[str, ...], Callable[[Reader, Table, bool], list[Part]]]] = {
    "exponential": (("rate", "mean"), _erlang),
    "erlang": (("stages", "rate", "mean"), _erlang),
    "hyperexponential": (("probabilities", "rates"), _hyperexponential),
    "phase-type": (("alpha", "T"), _phase_type),
    "geometric": (("p",), _geometric),
    "deterministic": (("value",), _deterministic),
    "empirical": (("samples", "weights"), _empirical),
    "pmf": (("probabilities",), _pmf),
    "uniform": (("low", "high"), _uniform),
    "gamma": (("shape", "scale", "mean", "cv"), _gamma),
    "weibull": (("shape", "scale", "mean", "cv"), _weibull),
    "lognormal": (("mu", "sigma", "mean", "cv"), _lognormal),
    "pareto": (("shape", "scale"), _pareto),
    "mixture": (("weights", "components"), _mixture),
}
