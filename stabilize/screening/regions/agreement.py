"""Making sure that the bounds are about the model that was asked about.

Should `bounds` read a key otherwise than the ordinary reader does, its proofs would be sound, but about
another system. So a box of one design is read both ways.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stabilize.files.models.fields import Context, Field
from stabilize.files.models.services import read_service
from stabilize.laws.law import Law
from stabilize.numerics.dense import Array
from stabilize.screening.regions.bounds import QueueBounds, TreeBounds
from stabilize.screening.regions.intervals import Interval
from stabilize.screening.regions.laws import Part, service_table
from stabilize.screening.regions.reader import NoProof

# Of each number. It leaves room for a user's expression that loses half its digits in floating point.
_TOLERANCE = 1e-7


def require_agreement(bounds: QueueBounds | TreeBounds) -> None:
    """For the bounds of one design, whose ``model`` is the ordinary reader's at that design."""
    pairs = _of_queue(bounds) if isinstance(bounds, QueueBounds) else _of_tree(bounds)
    for subject, ours, theirs in pairs:
        low, high = (ours.low, ours.high) if isinstance(ours, Interval) else (ours, ours)
        slack = _TOLERANCE * np.nan_to_num(abs(theirs), posinf=0)
        if ((low > theirs + slack) | (high < theirs - slack)).any():
            raise NoProof(
                f"read with bounds, the model differs in its {subject}; write that in plain numbers"
            )


def _of_tree(bounds: TreeBounds) -> Iterator[tuple[str, Any, Array]]:
    tree = bounds.model
    yield from (("`rules`", *pair) for pair in zip(bounds.A, tree.A[0], strict=True))
    yield from (("`root`", *pair) for pair in zip(bounds.root_A, tree.root_A[0], strict=True))


def _of_queue(bounds: QueueBounds) -> Iterator[tuple[str, Any, Array]]:
    queue, arrivals = bounds.model, bounds.model.arrivals
    yield "`servers`", bounds.servers, queue.servers
    yield "`slots` or `reclaim`", 0, queue.is_pool().astype(int)
    yield "`arrivals`", bounds.D0.bounds, np.maximum(arrivals.D0, 0)
    yield from (("`arrivals`", ours.bounds, D) for ours, D in zip(bounds.D, arrivals.D[0], strict=True))
    for k, own in enumerate(bounds.classes):
        subject = f"class {queue.classes[k]}"
        restated = _law(own.parts, queue.discrete)
        yield subject, _figures(restated, queue.discrete), _figures(queue.services[k], queue.discrete)
        for part in own.parts:
            if part.mean is not None:
                yield subject, part.mean, _law([part], queue.discrete).mean
        if own.Q is not None:
            yield subject, own.Q.bounds, np.asarray(queue.preemptions[k].Q)
        for restart in queue.restarts[k : k + 1]:
            costs = [each.bounds for each in (own.restart_cost, own.every, own.save) if each is not None]
            numbers = costs + ([] if own.priority is None else [own.priority])
            yield from ((subject, *pair) for pair in zip(numbers, restart.arrays(), strict=True))


def _law(parts: list[Part], discrete: bool) -> Law:
    """As the ordinary reader takes the middles of these bounds."""
    weights = [part.weight.bounds.middle[0] for part in parts]
    table = service_table(parts, lambda part, key: part.numbers[key].bounds.middle[0], weights)
    return read_service(Field(table, "", Context()), discrete)


def _figures(law: Law, discrete: bool) -> Array:
    """Its moments; or in discrete time, where a law gives none but the mean, its transform too."""
    if not discrete:
        return law.moments()[0]
    leak = 1 / (1 + law.mean[:, None])
    return np.append(law.mean, law.attempt(1 - leak[None], leak, discrete).C)
