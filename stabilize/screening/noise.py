"""What the searches share where verdicts are simulated."""

import math

from stabilize.models.model import Model
from stabilize.models.queue import Queue


def may_be_simulated(models: Model) -> bool:
    """Whether any of these models lacks an exact verdict, so that a search must be short and allow noise."""
    return isinstance(models, Queue) and bool((models.needs_pool_route() & models.valid()).any())


def to_its_error(value: float, half_width: float) -> tuple[float, float]:
    """A simulated figure and its half-width, rounded where the second digit of the half-width stands."""
    if not 0 < half_width < math.inf:
        return value, half_width
    places = 1 - math.floor(math.log10(half_width))
    return round(value, places), round(half_width, places)
