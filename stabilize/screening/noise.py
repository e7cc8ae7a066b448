"""What the searches share where verdicts are simulated."""

import math
from collections.abc import Mapping

import numpy as np

from stabilize.errors import holding_warnings
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.pools.work import has_formula


def probes(model: Model, values: Mapping[str, Array | float]) -> Model:
    """The valid ones of a few designs across a search's ranges, to tell what the others are like."""
    with holding_warnings():  # the search itself will give them
        designs = model.with_parameters(**values)
    return designs.take(np.flatnonzero(designs.valid()))


def may_be_simulated(models: Model) -> bool:
    """Whether any of these models lacks an exact verdict, so that a search must be short and allow noise."""
    if not isinstance(models, Queue):
        return False
    pools = np.flatnonzero(models.needs_pool_route() & models.valid())
    return bool(len(pools)) and not has_formula(models.only(pools)).all()


def to_its_error(value: float, half_width: float) -> tuple[float, float]:
    """A simulated figure and its half-width, rounded where the second digit of the half-width stands."""
    if not 0 < half_width < math.inf:
        return value, half_width
    places = 1 - math.floor(math.log10(half_width))
    return round(value, places), round(half_width, places)
