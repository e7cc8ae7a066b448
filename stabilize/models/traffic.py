"""A queue with more traffic, or less: of all its classes, or of some.

With all classes the whole arrival process speeds up, its changes of phase included. With some, the others
must go on arriving exactly as they did, which can be done in two ways.

- If the chosen classes' arrivals leave the phase as it is, their rate in each phase is multiplied, and the
  phases keep their pace.
- If they move the phase, as those of a fitted model do, the phases speed up with them. That leaves the
  other classes alone only if those are Poisson.

Either way θ stays, and λ_k is multiplied for each chosen class. `obstacles` names what fits neither.
"""

from dataclasses import replace

import numpy as np

from stabilize.errors import listed, quoted
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array, diagonal, row_sums

# The names of the classes whose arrivals are multiplied. None stands for all.
Classes = tuple[str, ...] | None

_ROUNDING = 1e-15


def scaled(queue: Queue, factor: Array, classes: Classes = None) -> Queue:
    """The queues with the arrivals of these classes multiplied, each by its factor."""
    old, factor = queue.arrivals, factor[:, None]
    pace = np.where(phases_speed_up(queue, classes)[:, None], factor, 1)
    D0 = old.D0 * pace[..., None]
    D = old.D * np.where(_chosen_batches(queue, classes), factor, 1)[..., None, None]
    rates = old.rates * np.where(is_chosen(queue, classes), factor, 1)
    if queue.discrete or classes is not None:
        growing, steady = _event_rates(queue, classes)
        events = factor * growing + steady
        quiet = np.where(1 - events > _ROUNDING, 1 - events, 0)  # the chance that nothing happens in a slot
        diagonal(D0)[:] = quiet if queue.discrete else -events
    return replace(queue, arrivals=replace(old, D0=D0, D=D, rates=rates))


def without(queue: Queue, classes: tuple[str, ...]) -> Queue:
    """The queues with no arrivals of these classes. The changes of phase that came with them remain."""
    old, chosen = queue.arrivals, _chosen_batches(queue, classes)
    D0 = old.D0 + old.D[:, chosen].sum(axis=1)
    D, rates = old.D * ~chosen[:, None, None], old.rates * ~is_chosen(queue, classes)
    return replace(queue, arrivals=replace(old, D0=D0, D=D, rates=rates))


def factor_by_load(queue: Queue, classes: Classes = None) -> Array:
    """(n,): the factor at which the load is 1. It is 0 if the other classes fill the servers."""
    own, spare = queue.load(), np.ones(len(queue))
    if classes is not None:
        others = tuple(name for name in queue.classes if name not in classes)
        own, spare = without(queue, others).load(), 1 - without(queue, classes).load()
    with np.errstate(all="ignore"):
        return np.where(spare <= 0, 0, spare / own)


def greatest_factor(queue: Queue, classes: Classes = None) -> Array:
    """(n,): the factor at which the chances fill a slot. It is infinite in continuous time."""
    if not queue.discrete:
        return np.full(len(queue), np.inf)
    growing, steady = _event_rates(queue, classes)
    limits = (growing > 0) & (queue.arrivals.theta > 0)
    by_phase = np.divide(1 - steady, growing, out=np.full(growing.shape, np.inf), where=limits)
    return np.maximum(by_phase.min(axis=1), 1)


def is_chosen(queue: Queue, classes: Classes) -> Array:
    """(K,): whether each class's arrivals are multiplied."""
    return np.array([classes is None or name in classes for name in queue.classes])


def phases_speed_up(queue: Queue, classes: Classes) -> Array:
    """(n,): whether the changes of phase are multiplied along with the arrivals."""
    if classes is None:
        return np.ones(len(queue), bool)
    return np.any(_moves_phase(queue)[:, _chosen_batches(queue, classes)], axis=1)


def obstacles(queue: Queue, classes: Classes) -> Array:
    """(n,): None, or why these classes' arrivals cannot be multiplied alone."""
    found = np.full(len(queue), None)
    if classes is None:
        return found
    arrivals, chosen = queue.arrivals, is_chosen(queue, classes)
    names = listed([quoted(name) for name in classes])
    by_phase = row_sums(arrivals.D)
    is_poisson = ~_moves_phase(queue) & (by_phase == by_phase[..., :1]).all(axis=2)
    sped_up = phases_speed_up(queue, classes)
    for b, batch in enumerate(arrivals.batches):
        if not (others := [k for k in batch if not chosen[k]]):
            continue
        other = quoted(queue.classes[others[0]])
        if len(others) < len(batch):
            tied, tie = by_phase[:, b].any(axis=1), f"come in batches with those of {other}"
        else:
            tied, tie = sped_up & ~is_poisson[:, b], f"move the phase on which those of {other} depend"
        found[tied] = (
            f"the arrivals of {names} {tie}, so they cannot be multiplied alone; name {other} as well"
        )
    return found


def _chosen_batches(queue: Queue, classes: Classes) -> Array:
    """(B,): whether each batch holds only chosen classes."""
    chosen = is_chosen(queue, classes)
    return np.array([chosen[list(batch)].all() for batch in queue.arrivals.batches])


def _moves_phase(queue: Queue) -> Array:
    """(n, B): whether the arrival of each batch can change the phase."""
    arrivals = queue.arrivals
    return np.any(arrivals.D * (1 - np.eye(arrivals.phases)), axis=(2, 3))


def _event_rates(queue: Queue, classes: Classes) -> tuple[Array, Array]:
    """Each (n, m): the rate of the arrivals and changes of phase that are multiplied, and of the others."""
    arrivals, chosen = queue.arrivals, _chosen_batches(queue, classes)
    changes = row_sums(arrivals.D0 * (1 - np.eye(arrivals.phases)))
    sped_up = phases_speed_up(queue, classes)[:, None]
    by_batch = row_sums(arrivals.D)
    growing = by_batch[:, chosen].sum(axis=1) + np.where(sped_up, changes, 0)
    steady = by_batch[:, ~chosen].sum(axis=1) + np.where(sped_up, 0, changes)
    return growing, steady
