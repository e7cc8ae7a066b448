"""Taking the steps of a route in order, each on the models that need it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.stability.findings import Findings, is_sure, undecided

# From a stack of models, or of what has been derived from them, to its findings.
Work = Callable[[Any], Findings]


class Step(NamedTuple):
    work: Work
    wanted: Callable[[Findings], Array]  # for which models, given what has been found so far


def always(work: Work) -> Step:
    return Step(work, lambda found: np.ones(len(found), bool))


def if_open(work: Work) -> Step:
    """For the models that have no verdict yet."""
    return Step(work, Findings.is_open)


def if_unsure(work: Work) -> Step:
    """For those, and for the ones that are critical or failed."""
    return Step(work, lambda found: ~is_sure(found.verdict))


def if_sure(work: Work) -> Step:
    return Step(work, lambda found: is_sure(found.verdict))


def in_order(stack: Any, *steps: Step) -> Findings:
    found = undecided(len(stack))
    for work, wanted in steps:
        if len(rows := np.flatnonzero(wanted(found))):
            found = found.followed_by(rows, work(stack.only(rows)))
    return found
