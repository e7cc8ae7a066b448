"""A distribution of scipy.stats, given in place of a `service` table."""

from typing import Any

import numpy as np

from stabilize.errors import ModelError
from stabilize.files.models.fields import Field
from stabilize.laws.distribution import WORST_ERROR, Distribution
from stabilize.laws.integrals import decay_rate, raw_moments
from stabilize.laws.new_style import Placed, classic, shape_names
from stabilize.laws.quadrature import NotIntegrable, quietly
from stabilize.laws.variate import Variate, original
from stabilize.numerics.dense import EPS

_ARRAYS = "the distribution has array parameters; give each a single number"
_INVALID = "scipy does not allow these parameters for the distribution; correct them"


def read_scipy_law(field: Field, discrete: bool) -> Distribution:
    with quietly():
        placed = _new_style(field) if hasattr(field.value, "icdf") else _classic(field)
    # Freezing copies the family. With the original, models that share it are classified together.
    variate = Variate(original(placed.variate.family) or placed.variate.family, placed.variate.shapes)
    try:
        with quietly():
            placed = _on_positive_numbers(field, placed._replace(variate=variate), discrete)
        (_, mean, *_), (_, error, *_) = raw_moments(placed)
        decay = decay_rate(variate)
    except ModelError:
        raise
    except NotIntegrable as reason:
        field.refuse(f"the distribution cannot be integrated: {reason}")
    except (ArithmeticError, RuntimeError, TypeError, ValueError) as reason:
        field.refuse(
            f"the distribution failed with {type(reason).__name__}: {reason}; "
            "give it a pdf, pmf or cdf that takes arrays of any values in its support"
        )
    if np.isnan(mean):
        field.refuse(
            "the tail of the distribution does not show whether its mean is finite; "
            "give it a pdf that holds far out, or an upper end"
        )
    if not error < WORST_ERROR:
        field.refuse(
            f"the mean of the distribution, about {mean:.3g}, cannot be bounded to six digits; give it both "
            "a pdf and a cdf, which agree and hold far out, or give samples of it as an `empirical` law"
        )
    per_model = (
        np.array([value], float) for value in (variate.shapes, placed.loc, placed.scale, decay, error)
    )
    return Distribution(np.array([mean]), variate.family, *per_model)


def _classic(field: Field) -> Placed:
    law: Any = field.value
    family = getattr(law, "dist", law)
    if family is law and getattr(law, "shapes", None):
        field.refuse("the distribution is not frozen; call it with its parameters, as in gamma(2)")
    names = shape_names(family)
    given = dict(zip([*names, "loc", "scale"], getattr(law, "args", ()), strict=False))
    given |= getattr(law, "kwds", {})
    if any(np.ndim(value) for value in given.values()):
        field.refuse(_ARRAYS)
    variate = Variate(family, tuple(float(given[name]) for name in names))
    return Placed(variate, float(given.get("loc", 0)), float(given.get("scale", 1)))


def _new_style(field: Field) -> Placed:
    least = field.value.support()[0]
    if np.ndim(least):
        field.refuse(_ARRAYS)
    if np.isnan(least):
        field.refuse(_INVALID)
    return classic(field.value)


def _on_positive_numbers(field: Field, law: Placed, discrete: bool) -> Placed:
    """A law that starts below 0 by rounding alone, as a truncated normal may, is moved to start at 0."""
    variate, loc, scale = law
    if np.isnan(variate.least) or not (0 < scale < np.inf and np.isfinite(loc)):
        field.refuse(_INVALID)
    least = loc + scale * variate.least
    if least < -4 * EPS * abs(loc) or (variate.lattice and least <= 0 and variate.pdf(np.array(-loc)) > 0):
        field.refuse(f"the distribution starts at {least:g}; use one on the positive numbers (see `loc`)")
    if discrete and not (variate.lattice and least.is_integer()):
        field.refuse("in discrete time a service takes whole slots; use a distribution on 1, 2, ...")
    return law._replace(loc=-scale * variate.least) if least < 0 else law
