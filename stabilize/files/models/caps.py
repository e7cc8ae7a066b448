"""The key `max` of a service law: a longer job is cut off at this size."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from stabilize import limits
from stabilize.files.models.fields import Field
from stabilize.laws.atoms import Atoms
from stabilize.laws.capped import Capped, capped
from stabilize.laws.distribution import WORST_ERROR, Distribution
from stabilize.laws.law import Law
from stabilize.laws.mixture import Mixture
from stabilize.laws.phase_type import PhaseType
from stabilize.numerics.dense import Array, row_sums

_MOST_SLOTS = 10_000  # that a phase-type law in discrete time is listed for

Kind = TypeVar("Kind", bound=Law)


def cut_off(law: Law, field: Field, discrete: bool) -> Law:
    """The law of min(S, max), where ``field`` is `max`."""
    return _cut_off(law, field.whole(1) if discrete else field.positive(), field, discrete)


def find_max(service: Field) -> Field | None:
    """The first `max` of a `service` that has been read without fault, in it or in a component."""
    if not isinstance(service.value, Mapping):
        return None
    components = service.peek("components")
    inner = map(find_max, components.items(limits.PHASES) if components else [])
    return service.peek("max") or next(filter(None, inner), None)


def _cut_off(law: Law, cap: Array, field: Field, discrete: bool) -> Law:
    match law:
        case Atoms():
            values = np.minimum(law.values, cap[:, None])
            return Atoms(row_sums(values * law.weights), values, law.weights)
        case Mixture():
            parts = tuple(_cut_off(part, cap, field, discrete) for part in law.components)
            means = np.stack(np.broadcast_arrays(*(part.mean for part in parts)), axis=1)
            return Mixture(row_sums(law.weights * means), law.weights, parts)
        case Capped():
            return _cut_off(law.whole, np.minimum(law.cap, cap), field, discrete)
        case Distribution(lattice=True):
            field.refuse("cannot cut off a law of scipy's on the whole numbers; list that law as `empirical`")
        case PhaseType() if discrete:
            field.expect(cap, cap <= _MOST_SLOTS, f"this law can be cut off at {_MOST_SLOTS:,} slots at most")
            return _cut_off(_listed(law, int(min(cap.max(), _MOST_SLOTS))), cap, field, discrete)
    return _with_density(law, cap, field)


def _with_density(law: Law, cap: Array, field: Field) -> Capped:
    count, faults = max(len(array) for array in (cap, *law.arrays())), field.context.faults
    if count == field.context.count:
        valid = ~np.isin(np.arange(count), list(faults))
    else:  # all the models share this law, so a fault in it is a fault in all
        valid = np.array([len(faults) < field.context.count])
    found = capped(_for_each(law, count), np.broadcast_to(cap, count), valid)
    field.require(
        ~valid | (found.error < WORST_ERROR),
        "the mean of the law, cut off here, cannot be found to six digits; give samples of it as `empirical`",
    )
    return found


def _listed(law: PhaseType, slots: int) -> Atoms:
    """A law in discrete time, slot by slot. The last slot stands for all that follow."""
    law = _for_each(law, max(map(len, law.arrays())))
    weights, phases = np.empty((len(law.mean), slots)), law.alpha
    for slot in range(slots - 1):
        weights[:, slot] = row_sums(phases * law.exits)
        phases = (phases[:, None] @ law.T)[:, 0]
    weights[:, -1] = row_sums(phases)
    values = np.arange(1.0, slots + 1)[None]
    return Atoms(row_sums(values * weights), values, weights)


def _for_each(law: Kind, count: int) -> Kind:
    """While a model is read, an array that all its models share has one row."""
    return law.map(lambda array: np.broadcast_to(array, (count, *array.shape[1:])))
