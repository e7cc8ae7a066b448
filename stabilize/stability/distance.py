"""A verdict together with a signed distance from the edge, by which a search chooses its next point."""

from typing import NamedTuple

import numpy as np

from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.stability.findings import Verdict
from stabilize.stability.methods import TowardsEdge
from stabilize.stability.routes import findings_of


class Reading(NamedTuple):
    verdict: Array
    excess: Array  # below 0 if stable, above if unstable, and smooth across the edge; NaN if unknown
    load: Array
    error: Array  # None, or why there is no verdict
    noise: Array  # the 95% half-width of a simulated excess; NaN if it is exact


def gauge(models: Model) -> Reading:
    """Each model's verdict, with the logarithm of the figure that is 1 on the edge.

    A pool that is `undecided` has that figure too, if it could be simulated.
    """
    found = findings_of(models, TowardsEdge())
    load, radius = found.figure("load"), found.figure("spectral_radius")
    if (
        isinstance(models, Queue)
        and models.discipline.restarts
        and models.buffer is None
        and not models.discrete
    ):
        figure = found.figure("intensity")
    elif isinstance(models, Queue) and models.buffer is None:
        figure = np.where(np.isnan(radius), load, radius)
    else:
        figure = radius

    # The figure gives only the size. The sign is the verdict's, so rounding cannot set the two at odds.
    sides = [found.verdict == each for each in (Verdict.STABLE, Verdict.UNSTABLE, Verdict.CRITICAL)]
    with np.errstate(all="ignore"):
        size = np.where(np.isnan(found.figure("excess")), np.log(figure), found.figure("excess"))
        excess = np.select(sides, [-1, 1, 0], np.nan) * abs(size)
        noise = found.figure("intensity_error") / found.figure("intensity")
    excess = np.where(found.is_open() & ~np.isnan(noise), size, excess)

    error = np.full(len(models), None)
    error[list(found.errors)] = list(found.errors.values())
    return Reading(found.verdict, excess, load, error, noise)
