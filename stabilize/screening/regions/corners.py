"""Proof by the worst corner, for restart rules and priorities on one server.

If no job draws a fresh size, is discarded or is protected, more arrivals and longer jobs help no job. So one
queue that is heavier than every design of a box proves them all stable, and one that is lighter proves
them unstable. docs/background/regions.md has the argument, and what breaks it.

Phase changes and the work between checkpoints are not monotone. They may vary only together, as by a change
of the unit of time. Every design is put in the unit in which they have their values at the box's centre.
"""

from typing import Any

import numpy as np

from stabilize.errors import holding_warnings
from stabilize.files.models.fields import Field, Stacked
from stabilize.files.models.schema import Description
from stabilize.models.queue import Queue
from stabilize.models.restart import OnPreemption
from stabilize.numerics.dense import Array
from stabilize.screening.regions.bounds import ClassBounds, QueueBounds
from stabilize.screening.regions.enclosures import Enclosure, constant, stack
from stabilize.screening.regions.intervals import exactly
from stabilize.screening.regions.laws import Part, service_table
from stabilize.screening.regions.reader import NoProof, Powers, Reader, combined, entries_of

# How a law's size depends on each key, in distribution: it is a time, or the size rises or falls with it.
# Keys that are missing here must not vary. Chances are dealt with apart.
_TIMES = ("mean", "scale", "samples", "low", "high")
_SHAPES = {"gamma": 1, "pareto": -1}
_CHANCES = ("weights", "alpha")


class Corners:
    """The heaviest or the lightest queue of each box."""

    def __init__(self, read: Reader, bounds: QueueBounds, heaviest: Array) -> None:
        self._read, self._bounds, self._heaviest = read, bounds, heaviest
        levels = [own.priority for own in bounds.classes]
        self._preempted = [level is None or level > min(filter(None, levels)) for level in levels]
        self._check_rules()
        self._pace = self._common_factor(self._rigid())

    def models(self) -> Queue:
        bounds, queue = self._bounds, self._bounds.model
        classes, factors = zip(*map(self._class, range(len(bounds.classes))), strict=True)
        in_phase = np.eye(bounds.D0.shape[-1], dtype=bool)
        batches = []
        for word, D in zip(queue.arrivals.batches, bounds.D, strict=True):
            for k in word:
                if factors[k] is not None and (len(word) > 1 or (D.high[:, ~in_phase] > 0).any()):
                    need = "may vary only if its jobs come singly and leave the phase as it is"
                    raise NoProof(bounds.classes[k].table["service"].message(f"its chances {need}"))
            rates = D / self._pace[..., None, None]
            rates = rates if factors[word[0]] is None else rates * factors[word[0]][:, None, None]
            matrix = np.where(in_phase, self._end(rates), D.centre.middle)
            batches.append({"classes": [queue.classes[k] for k in word], "D": Stacked(matrix)})
        document = {
            "discipline": queue.discipline.name,
            "arrivals": {"D0": self._stacked(bounds.D0.centre.middle), "batches": batches},
            "classes": dict(zip(queue.classes, classes, strict=True)),
        }
        with holding_warnings():
            corners = Description(document).build(len(self._heaviest))
        assert isinstance(corners, Queue)
        return corners

    def _check_rules(self) -> None:
        classes, bursty = self._bounds.classes, self._bounds.D0.shape[-1] > 1
        each = zip(classes, self._bounds.model.restarts, self._preempted, strict=True)
        for own, restart, preempted in each:
            if preempted and restart.on_preemption not in (OnPreemption.IDENTICAL, OnPreemption.RESUME):
                covered = 'beside other rules or levels, proofs for ranges cover no fresh size and no "never"'
                raise NoProof(own.table.get("on_preemption", None).message(covered))
            if preempted and bursty and own.restart_cost is not None and (own.restart_cost.high > 0).any():
                cause = "with several arrival phases it can make more traffic help, so no corner is the worst"
                raise NoProof(own.table["restart_cost"].message(cause))
            is_middle = preempted and any((other.priority or 0) > (own.priority or 0) for other in classes)
            if is_middle and bursty and not restart.resumes:
                cause = "a middle level that loses work under Markovian arrivals has no exact verdict"
                raise NoProof(own.table.owner.message(cause))

    def _rigid(self) -> list[tuple[Field, Any, int]]:
        """The entries that are not monotone, each with its field, and 1 for a rate or -1 for a time."""
        changes = ~np.eye(self._bounds.D0.shape[-1], dtype=bool).ravel()
        rigid = [
            (field, entry, 1)
            for field in self._bounds.matrices
            for entry, changes_phase in zip(entries_of(field), changes, strict=True)
            if changes_phase
        ]
        for own in self._bounds.classes:
            if own.every is not None:
                field = own.table["checkpoint"].table("every", "cost")["every"]
                rigid += [(field, entry, -1) for entry in entries_of(field)]
        return rigid

    def _common_factor(self, entries: list[tuple[Field, Any, int]]) -> Enclosure:
        """By which all these rates, and the reciprocals of these times, exceed their values at the centre."""
        factor = constant(exactly([1.0]))
        common: Powers | None = None
        for field, entry, exponent in entries:
            value = self._read.entry(entry)
            if (value.bounds.greatest == 0).all():
                continue
            powers = combined({}, self._read.powers(entry), exponent)
            if common is None:
                common = powers
                factor = (value / constant(value.centre)) if powers else factor
                factor = factor if exponent > 0 else 1 / factor
            if powers != common:
                raise NoProof(field.message(_NOT_MONOTONE))
        self._read.require(factor.low > 0)
        return factor

    def _end(self, x: Enclosure, heavier: int = 1) -> Array:
        """The end of each box's bounds that its corner takes. ``heavier`` is -1 if less makes more work."""
        takes_high = self._heaviest == (heavier > 0)
        return np.where(takes_high.reshape(-1, *[1] * (len(x.shape) - 1)), x.high, x.low)

    def _stacked(self, values: Array) -> Stacked:
        return Stacked(np.broadcast_to(values, (len(self._heaviest), *values.shape[1:])))

    def _time(self, x: Enclosure) -> Stacked:
        return Stacked(self._end(x * self._pace[(..., *[None] * (len(x.shape) - 1))]))

    def _class(self, k: int) -> tuple[dict[str, Any], Array | None]:
        """Its keys, and the factor on its arrivals that makes up for chances that vary, if any do.

        Each size or start phase is then a class of its own, whose rate goes to its own end.
        """
        own = self._bounds.classes[k]
        shares = stack([part.weight for part in own.parts])
        inner = [
            next((part.numbers[key] for key in _CHANCES if key in part.numbers), None) for part in own.parts
        ]
        totals = [np.ones(len(self._heaviest)) if x is None else self._end(x).sum(axis=1) for x in inner]
        weights = self._end(shares) * np.column_stack(totals)
        factor = weights.sum(axis=1)
        are_fixed = all(x is None or x.is_fixed.all() for x in (shares, *inner))
        service = service_table(own.parts, self._number, Stacked(weights / factor[:, None]))
        return {"service": service} | self._rules(own, k), None if are_fixed else factor

    def _rules(self, own: ClassBounds, k: int) -> dict[str, Any]:
        keys: dict[str, Any] = {"on_preemption": self._bounds.model.restarts[k].on_preemption.value}
        if own.priority is not None:
            keys["priority"] = own.priority
        if own.restart_cost is not None:
            keys["restart_cost"] = self._time(own.restart_cost)
        if own.every is not None and own.save is not None:
            keys["checkpoint"] = {
                "every": self._stacked(own.every.centre.middle),
                "cost": self._time(own.save),
            }
        return keys

    def _number(self, part: Part, key: str) -> Stacked:
        x = part.numbers[key]
        if key in _TIMES:
            return self._time(x)
        if key in _CHANCES:
            return Stacked(self._end(x) / self._end(x).sum(axis=1, keepdims=True))
        if key == "T":
            faster = self._common_factor(
                [(part.table[key], entry, 1) for entry in entries_of(part.table[key])]
            )
            return Stacked(x.centre.middle * self._end(faster / self._pace, -1)[:, None, None])
        if key == "shape" and part.type in _SHAPES:
            return Stacked(self._end(x, _SHAPES[part.type]))
        if not x.is_fixed.all():
            raise NoProof(part.table.owner.message("its shape varies, and no corner has the longest jobs"))
        return self._stacked(x.centre.middle)


_NOT_MONOTONE = (
    "under restart rules or priorities, changes of phase and `every` may vary only all in proportion, since "
    "otherwise no corner is the worst"
)
