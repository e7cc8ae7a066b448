"""The `service` table of a class."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.files.models.balance import (
    NOT_NEGATIVE,
    ROUNDING,
    check_totals,
    decimal_slack,
    non_negative,
    probabilities,
)
from stabilize.files.models.caps import cut_off
from stabilize.files.models.fields import Field, Table, fold
from stabilize.laws.atoms import Atoms
from stabilize.laws.distribution import Distribution
from stabilize.laws.erlang import Erlang
from stabilize.laws.law import Law
from stabilize.laws.mixture import Mixture
from stabilize.laws.phase_type import PhaseType
from stabilize.numerics.dense import EPS, Array, diagonal, row_sums
from stabilize.numerics.markov import visits

_EITHER_TIME = ("deterministic", "phase-type", "empirical", "mixture")
_DISCRETE_ONLY = ("geometric", "pmf")
_LEAST_CV, _GREATEST_CV = 1e-6, 1e6
# Fitters of matrix-exponential laws write an α and a T too, which differ only in their signs.
_NO_SIGNS = (
    f"{NOT_NEGATIVE}. Matrix-exponential laws, in which it can, are not supported; "
    "if this is one, convert it to a phase-type law with more phases"
)


def read_service(field: Field, discrete: bool, depth: int = 0) -> Law:
    if hasattr(field.value, "ppf") or hasattr(field.value, "icdf"):
        return _from_scipy(field, discrete)
    if not isinstance(field.value, Mapping):
        field.refuse('write a table such as { type = "exponential", rate = 2 }')
    if depth > limits.NESTING // 2:
        field.refuse("mixtures are nested too deeply; list their components in one mixture")
    every_key = dict.fromkeys(key for keys, _ in _TYPES.values() for key in keys)
    kind_field = field.peek("type") or field.table("type", *every_key, "max")["type"]
    kind = kind_field.keyword(list(_TYPES))
    if kind not in _EITHER_TIME and (kind in _DISCRETE_ONLY) != discrete:
        allowed = [k for k in _TYPES if k in _EITHER_TIME or (k in _DISCRETE_ONLY) == discrete]
        time = "discrete" if discrete else "continuous"
        kind_field.refuse(f"{kind} is not a law in {time} time; change `time`, or use {', '.join(allowed)}")
    keys, reader = _TYPES[kind]
    table = field.table("type", *keys, "max")
    law = _mixture(table, discrete, depth) if reader is _mixture else reader(table, discrete)
    return cut_off(law, table["max"], discrete) if "max" in table else law


def _erlang(table: Table, discrete: bool) -> Erlang:
    single = fold(table["type"].value) == "exponential"
    stages = np.ones(1, np.int64) if single else table["stages"].whole(1, limits.ERLANG_STAGES)
    given = table.one_of("rate", "mean")
    value = table[given].positive()
    mean, rate = (stages / value, value) if given == "rate" else (value, stages / value)
    return Erlang(mean, stages, rate)


def _matching(table: Table, key: str, count: int, other: str, limit: int = limits.PHASES) -> Array:
    values = table[key].vector(limit)
    if values.shape[1] != count:
        table[key].refuse(f"has {values.shape[1]} entries but `{other}` calls for {count}; make them agree")
    return values


def _hyperexponential(table: Table, discrete: bool) -> PhaseType:
    rates = table["rates"].vector()
    table["rates"].expect(rates, rates >= 1 / limits.MAGNITUDE, "it must be greater than 0")
    alpha = probabilities(table["probabilities"], _matching(table, "probabilities", rates.shape[1], "rates"))
    return PhaseType(row_sums(alpha / rates), alpha, -rates[:, :, None] * np.eye(rates.shape[1]), rates)


def _geometric(table: Table, discrete: bool) -> PhaseType:
    p = table["p"].positive()
    table["p"].expect(p, p <= 1, "a probability cannot exceed 1")
    return PhaseType(1 / p, np.ones((1, 1)), 1 - p[:, None, None], p[:, None])


def _start(table: Table, order: int) -> Array:
    field = table["alpha"]
    alpha = non_negative(field, _matching(table, "alpha", order, "T"), rule=_NO_SIGNS)
    total = row_sums(alpha)
    if (1 - total > ROUNDING).any():
        field.require(
            (1 - total <= np.maximum(ROUNDING, decimal_slack(alpha))) | (total == 0),
            lambda row, _: (
                f"the entries sum to {total[row]:.10g}, not 1, and a mass at zero is not supported; "
                "if the rest are jobs of no length, leave them out of the arrivals "
                f"and divide alpha by {total[row]:.10g}"
            ),
        )
    return probabilities(field, alpha)


def _phase_type(table: Table, discrete: bool) -> PhaseType:
    field = table["T"]
    T = non_negative(field, field.matrix(), off_diagonal=not discrete, rule=_NO_SIGNS).copy()
    alpha, slack = _start(table, T.shape[1]), decimal_slack(T) if discrete else 0.0
    if discrete:
        moves, total = row_sums(T), np.ones(T.shape[:2])
        subject, mending = "row {row} sums to {found}, more than 1", "each entry was divided by {found}"
        T /= np.maximum(moves, 1)[:, :, None]
    else:
        total = -diagonal(T)
        diagonal(T)[:] = 0
        moves = row_sums(T)
        subject = "row {row} has rates of {found} off the diagonal, more than minus its diagonal, {wanted}"
        mending = "the diagonal was set to -{found}"
        diagonal(T)[:] = -np.maximum(moves, total)
    check_totals(field, np.maximum(moves, total), total, subject, mending, slack)
    exits = total - moves
    exits[exits <= 2 * EPS * total] = 0  # what is left of -0.3 + 0.1 + 0.2
    mean = row_sums(visits(alpha[:, None], T, exits)[:, 0])
    field.require(
        np.isfinite(mean),
        "from some phase the service never ends; let every phase lead to one whose row sums to less than "
        + ("1" if discrete else "0"),
    )
    return PhaseType(mean, alpha, T, exits)


def _atoms(field: Field, values: Array, weights: Array | None, discrete: bool) -> Atoms:
    shown = values[:, 0] if values.shape[1] == 1 else values
    if discrete:
        ok = field.are_whole(shown) & (shown > 0.5) & (shown <= limits.WHOLE_NUMBER)
        field.expect(shown, ok, "in discrete time a service takes a whole number of slots, 1 or more")
        values = np.where(ok, np.round(shown), 1).reshape(values.shape)
    else:
        field.expect(shown, shown >= 1 / limits.MAGNITUDE, "a service time must be greater than 0")
    if weights is None:
        values, weights = np.sort(values), np.full((1, values.shape[1]), 1 / values.shape[1])
    elif (np.diff(values) < 0).any():
        order = np.argsort(values, kind="stable")
        values, weights = np.take_along_axis(values, order, 1), np.take_along_axis(weights, order, 1)
    return Atoms(row_sums(values * weights), values, weights)


def _deterministic(table: Table, discrete: bool) -> Atoms:
    return _atoms(table["value"], table["value"].number()[:, None], None, discrete)


def _empirical(table: Table, discrete: bool) -> Atoms:
    samples = table["samples"].vector(limits.SAMPLES)
    if "weights" not in table:
        return _atoms(table["samples"], samples, None, discrete)
    field = table["weights"]
    weights = _matching(table, "weights", samples.shape[1], "samples", limits.SAMPLES)
    totals = row_sums(field.expect(weights, weights >= 0, "a weight cannot be negative"))
    field.require(totals > 0, "all the weights are 0; give some sample a positive one")
    return _atoms(table["samples"], samples, weights / totals[:, None], discrete)


def _pmf(table: Table, discrete: bool) -> Atoms:
    field = table["probabilities"]
    weights = probabilities(field, field.vector(limits.SAMPLES))
    return _atoms(field, np.arange(1.0, weights.shape[1] + 1)[None], weights, discrete)


def _mixture(table: Table, discrete: bool, depth: int = 0) -> Mixture:
    parts = tuple(
        read_service(item, discrete, depth + 1) for item in table["components"].items(limits.PHASES)
    )
    weights = probabilities(table["weights"], _matching(table, "weights", len(parts), "components"))
    means = np.stack(np.broadcast_arrays(*(part.mean for part in parts)), axis=1)
    return Mixture(row_sums(weights * np.where(weights > 0, means, 0)), weights, parts)


def _family(name: str, shape: Array | None, scale: Array, mean: Array, loc: Any = 0.0) -> Law:
    import scipy.stats

    from stabilize.laws.families import CLOSED_FORM_ERROR, DECAY_RATES

    shapes = np.empty((1, 0)) if shape is None else shape[:, None]
    decay = np.array(np.inf if shape is None else DECAY_RATES[name](shape), float, ndmin=1)
    family, error = getattr(scipy.stats, name), np.array([CLOSED_FORM_ERROR])
    return Distribution(mean, family, shapes, np.atleast_1d(loc), scale, decay, error)


def _uniform(table: Table, discrete: bool) -> Law:
    low, high = np.broadcast_arrays(table["low"].number(), table["high"].number())
    table["low"].expect(low, low >= 0, "a service time cannot be negative")
    table["high"].expect(high, high > low, "it must be greater than `low`")
    return _family("uniform", None, high - low, (low + high) / 2, loc=low)


def _mean_and_cv(table: Table, *own: str) -> tuple[Array, Array] | None:
    """The mean and the coefficient of variation, if they stand in place of the law's ``own`` keys."""
    short, long = ([key for key in keys if key in table] for keys in (("mean", "cv"), own))
    forms = f"give either `{own[0]}` and `{own[1]}`, or `mean` and `cv`"
    if short and long:
        table.owner.refuse(f"`{short[0]}` does not go with `{long[0]}`; {forms}")
    if not short and not long:
        table.owner.refuse(forms)
    if long:
        return None
    mean, cv = table["mean"].positive(), table["cv"].number()
    rule = "it is the standard deviation over the mean, and must be"
    table["cv"].expect(cv, cv >= _LEAST_CV, f"{rule} {_LEAST_CV:g} or more (for 0, use a deterministic law)")
    return mean, table["cv"].expect(cv, cv <= _GREATEST_CV, f"{rule} {_GREATEST_CV:g} or less")


def _gamma(table: Table, discrete: bool) -> Law:
    if short := _mean_and_cv(table, "shape", "scale"):
        mean, cv = short
        return _family("gamma", cv**-2, mean * cv**2, mean)
    shape, scale = table["shape"].positive(), table["scale"].positive()
    return _family("gamma", shape, scale, shape * scale)


def _weibull(table: Table, discrete: bool) -> Law:
    from scipy.special import gamma

    if short := _mean_and_cv(table, "shape", "scale"):
        mean, shape = short[0], _weibull_shape(short[1])
        scale = mean / gamma(1 + 1 / shape)
    else:
        shape, scale = table["shape"].positive(), table["scale"].positive()
        mean = _bounded(table["shape"], scale * gamma(1 + 1 / shape))
    return _family("weibull_min", shape, scale, mean)


def _weibull_shape(cv: Array) -> Array:
    """The k with Γ(1 + 2/k) / Γ(1 + 1/k)² = 1 + cv². The tail changes kind at cv = 1, so that is exact."""
    from scipy.optimize.elementwise import find_root
    from scipy.special import gammaln, zeta

    n = np.arange(2, 20)
    series = (-1.0) ** n * zeta(n) * (2.0**n - 2) / n  # in 1/k, for where the logarithms would cancel

    def gap(u: Array, wanted: Array) -> Array:
        near = u**2 * np.polynomial.polynomial.polyval(u, series)
        return np.where(u < 0.05, near, gammaln(1 + 2 * u) - 2 * gammaln(1 + u)) / wanted - 1

    wanted = np.log1p(cv**2)
    shape = 1 / find_root(gap, (np.sqrt(wanted) / 2, np.sqrt(wanted) + 2 * wanted), args=(wanted,)).x
    return np.select([cv < 1, cv > 1], [np.maximum(shape, 1 + EPS), np.minimum(shape, 1 - EPS)], 1)


def _lognormal(table: Table, discrete: bool) -> Law:
    if short := _mean_and_cv(table, "mu", "sigma"):
        mean, cv = short
        return _family("lognorm", np.sqrt(np.log1p(cv**2)), mean / np.hypot(1, cv), mean)
    mu, sigma = table["mu"].number(), table["sigma"].positive()
    table["mu"].expect(mu, abs(mu) <= 230, "it is the mean of the logarithm, and must be within ±230")
    return _family("lognorm", sigma, np.exp(mu), _bounded(table["sigma"], np.exp(mu + sigma**2 / 2)))


def _pareto(table: Table, discrete: bool) -> Law:
    shape, scale = table["shape"].positive(), table["scale"].positive()
    return _family("pareto", shape, scale, np.where(shape > 1, shape * scale / (shape - 1), np.inf))


def _from_scipy(field: Field, discrete: bool) -> Law:
    from stabilize.files.models.scipy_laws import read_scipy_law

    law: Any = field.value
    if isinstance(law, type):
        field.refuse("found a class of distributions; call it with its parameters, as in Uniform(a=0, b=1)")
    if hasattr(law, "components"):
        table = {"type": "mixture", "weights": law.weights, "components": list(law.components)}
        return read_service(replace(field, value=table), discrete)
    family = getattr(law, "dist", law)
    if not hasattr(family, "xk"):
        return read_scipy_law(field, discrete)
    (loc,) = getattr(law, "args", ()) or (getattr(law, "kwds", {}).get("loc", 0),)
    values = family.xk + float(loc)
    return _atoms(field, values[None, family.pk > 0], family.pk[None, family.pk > 0], discrete)


def _bounded(field: Field, mean: Array) -> Array:
    """A mean that overflows would pass for one that does not exist."""
    field.require(mean <= limits.MAGNITUDE**2, "with this value the mean is over 1e200; use a lighter tail")
    return mean


_TYPES: dict[str, tuple[tuple[str, ...], Callable[[Table, bool], Law]]] = {
    "exponential": (("rate", "mean"), _erlang),
    "erlang": (("stages", "rate", "mean"), _erlang),
    "hyperexponential": (("probabilities", "rates"), _hyperexponential),
    "phase-type": (("alpha", "T"), _phase_type),
    "deterministic": (("value",), _deterministic),
    "uniform": (("low", "high"), _uniform),
    "gamma": (("shape", "scale", "mean", "cv"), _gamma),
    "weibull": (("shape", "scale", "mean", "cv"), _weibull),
    "lognormal": (("mu", "sigma", "mean", "cv"), _lognormal),
    "pareto": (("shape", "scale"), _pareto),
    "empirical": (("samples", "weights"), _empirical),
    "mixture": (("weights", "components"), _mixture),
    "geometric": (("p",), _geometric),
    "pmf": (("probabilities",), _pmf),
}
