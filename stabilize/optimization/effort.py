"""How many designs a search tries, given what one costs.

The cost is estimated from the model, never from a clock, so a seed gives the same design on any machine.
"""

import math
from typing import NamedTuple

import numpy as np

from stabilize.effective_load.curves import with_traffic
from stabilize.effective_load.with_rules import entries
from stabilize.errors import ModelError
from stabilize.models.chunks import CHUNK_ENTRIES, chunk_size
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.optimization.goals import Goals, Kind
from stabilize.screening.noise import may_be_simulated


class Effort(NamedTuple):
    """Populations and rounds are for each parameter."""

    sample: int  # a power of 2
    every_design: int  # if there are no more than this, all are tried
    at_once: int  # the most designs in one call, between which progress shows and Ctrl-C loses nothing
    population: int = 0
    generations: int = 0
    line: int = 0
    clouds: int = 1
    cloud: int = 4
    growth: int = 1  # the most by which the last clouds grow, as they take over the points of the others
    rounds: int = 6
    resolution: float = 1e-4  # the share of a range at which a cloud has closed
    halvings: int = 0  # of the last steps, along each range in turn


# A call of the bulk path costs as much as several hundred designs, so its populations are large and few.
FULL = Effort(
    sample=2048, every_design=16384, at_once=4096, population=64, generations=1, line=256,
    clouds=8, cloud=48, growth=3, rounds=30, resolution=1e-11,
)  # fmt: skip
_SHORT = Effort(
    sample=64, every_design=512, at_once=32, population=8, generations=4, line=8,
    clouds=2, cloud=8, rounds=20, resolution=1e-8,
)  # fmt: skip
_LEAST = Effort(sample=16, every_design=64, at_once=4, halvings=16)
_SIMULATED = Effort(sample=16, every_design=32, at_once=1, halvings=10)

# Work is counted in the entries of a job's largest array, each of which adds some 10 µs to a headroom.
_MOST_WORK = {FULL: 150, _SHORT: 1000, _LEAST: math.inf}
_CHAIN_ENTRIES_PER_UNIT = 6  # an entry of a chain's blocks costs less
_VERDICTS_PER_HEADROOM = 4
_WORK_OF_A_MEASURE = 500


def effort_for(designs: Model, goals: Goals) -> Effort:
    """The greatest effort that designs like these leave time for."""
    if may_be_simulated(designs):
        return _SIMULATED
    work = float(np.mean([_work(design) for design in designs])) if len(designs) else 0
    if not goals.headrooms:
        work /= _VERDICTS_PER_HEADROOM
    if goals.of_kind(Kind.MEASURE):
        work = max(work, _WORK_OF_A_MEASURE)
    return next(effort for effort, most in _MOST_WORK.items() if work <= most)


def _work(design: Model) -> float:
    """Of one design's headroom."""
    if isinstance(design, Queue) and design.has_rules:
        try:
            work = sum(entries(live) for _, live in with_traffic(design))
        except ModelError:  # as each design's verdict will soon say
            return 0
        return (
            work / _VERDICTS_PER_HEADROOM if design.is_pool()[0] else work
        )  # a pool's formula needs no search
    if isinstance(design, Queue) and design.discipline.conserves_work:
        return 0
    return CHUNK_ENTRIES / chunk_size(design) / _CHAIN_ENTRIES_PER_UNIT
