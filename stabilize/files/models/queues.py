"""The keys of a model whose `kind` is `queue`."""

from typing import Any

import numpy as np

from stabilize import limits
from stabilize.disciplines import DISCIPLINES, FCFS, FCFS_RECLAIMED, Discipline
from stabilize.errors import listed, option
from stabilize.files.models.arrivals import read_arrivals
from stabilize.files.models.balance import probabilities
from stabilize.files.models.caps import find_max
from stabilize.files.models.fields import Field, Table, fold
from stabilize.files.models.pools import check_pool_setting, read_pool
from stabilize.files.models.restarts import check_setting, names_a_rule, read_restarts
from stabilize.files.models.services import read_service
from stabilize.laws.law import Law
from stabilize.models.queue import Preemption, PriorityIndex
from stabilize.models.restart import Restart
from stabilize.numerics.dense import Array

# The keys that not every discipline has.
_OWN_KEYS = tuple(dict.fromkeys(key for each in DISCIPLINES.values() for key, _ in each.keys))
_OWN_CLASS_KEYS = tuple(dict.fromkeys(key for each in DISCIPLINES.values() for key, _ in each.class_keys))
KEYS = ("discipline", "arrivals", "classes", *_OWN_KEYS, "buffer", "servers")
CLASS_KEYS = ("rate", "service", *_OWN_CLASS_KEYS)
UNLIMITED = ("unlimited", "inf", "infinite", "infinity", "∞")  # of a buffer


def read_queue(model: Table, discrete: bool, override: str | None) -> dict[str, Any]:
    """The fields of a Queue. ``override`` replaces the model's own discipline."""
    if override is None and "discipline" not in model:
        choices = ", ".join(DISCIPLINES)
        model.owner.refuse(f"`discipline` is missing; add it or pass {option('discipline')}: {choices}")
    chosen = model["discipline"] if override is None else model.owner.child("discipline", override)
    discipline = DISCIPLINES[chosen.keyword(list(DISCIPLINES))]
    if discipline is FCFS and "reclaim" in model:
        discipline = FCFS_RECLAIMED
    entries = model["classes"].entries()
    if not 1 <= len(entries) <= limits.CLASSES:
        model["classes"].refuse(f"has {len(entries):,} classes; give from 1 to {limits.CLASSES}")
    classes = {n: f.table(*CLASS_KEYS) for n, f in entries.items()}
    _set_aside_foreign_keys([model, *classes.values()], discipline, overridden=override is not None)
    arrivals = read_arrivals(model, classes, discrete)
    services = tuple(read_service(table["service"], discrete) for table in classes.values())
    each = list(zip(classes.values(), services, strict=True))
    buffer = _buffer(model.get("buffer", "unlimited"))
    check_pool_setting(model, list(classes.values()), discrete, buffer is not None)
    pool = read_pool(model, list(classes.values()), discipline)
    restarts: tuple[Restart, ...] = ()
    if discipline.restarts:
        if override is not None and not discipline.has_levels:
            _set_aside_phase_rules(model, list(classes.values()), discipline)
            if not discrete and buffer is None:  # otherwise a fresh size is the only rule
                _warn_of_unstated_rules(model, each, discipline)
        restarts = read_restarts(list(classes.values()), discipline, reclaimed="reclaim" in model)
        if not all(restart.is_plain for restart in restarts):
            check_setting(model, discipline, discrete, buffer is not None)
    return {
        "restarts": restarts,
        "discipline": discipline,
        "classes": tuple(classes),
        "arrivals": arrivals,
        "services": services,
        "preemptions": tuple(_preemption(t, s, discrete) for t, s in each if discipline.follows_phases),
        "priority_indices": tuple(_index(t, s) for t, s in each if discipline.uses("priority_index")),
        **pool,
        "threshold": model["threshold"].whole(1) if discipline.uses("threshold") else None,
        "buffer": buffer,
    }


def _set_aside_foreign_keys(tables: list[Table], discipline: Discipline, overridden: bool) -> None:
    """Other disciplines' keys are an error, or else one warning if the model's own was ``overridden``."""
    foreign = [
        (key, table.entries.pop(key))
        for table in tables
        for key in (*_OWN_KEYS, *_OWN_CLASS_KEYS)
        if key in table and not discipline.uses(key)
    ]
    if not foreign:
        return
    (key, first), *others = foreign
    owner = " or ".join(name for name, other in DISCIPLINES.items() if other.uses(key))
    if discipline is FCFS and FCFS_RECLAIMED.uses(key):
        owner += f", or {FCFS} with `reclaim`,"
    if not overridden:
        first.refuse(f"only {owner} uses this; remove it, or change `discipline`")
    likewise = f"; likewise {listed([field.path for _, field in others])}" if others else ""
    first.note(f"only {owner} uses this, so it has no effect under {discipline}{likewise}")


def _set_aside_phase_rules(model: Table, classes: list[Table], discipline: Discipline) -> None:
    """Where lcfs-repeat overrides a model for lcfs-gpr, every class repeats, so that the two compare."""
    ruled = [table for table in classes if "on_preemption" in table]
    own = _written_discipline(model)
    is_for_gpr = own is not None and own.follows_phases
    if is_for_gpr or not all(names_a_rule(table["on_preemption"]) for table in ruled):
        for table in ruled:
            table.entries.pop("on_preemption").note(
                f"is a rule of lcfs-gpr, so it has no effect under {discipline}"
            )


def _warn_of_unstated_rules(model: Table, classes: list[tuple[Table, Law]], discipline: Discipline) -> None:
    """A model written for another discipline has not chosen fresh sizes, which can flatter it."""
    own = _written_discipline(model)
    if own is None or own is discipline or own.follows_phases:
        return
    for table, service in classes:
        if "on_preemption" not in table and not service.is_fixed():
            table.owner.note(
                f"has no `on_preemption`, so under {discipline} a restart draws a fresh size. "
                'If a job keeps its size, as real ones do, add on_preemption = "repeat-identical"'
            )


def _written_discipline(model: Table) -> Discipline | None:
    written = fold(str(model.get("discipline", "").value))
    return next((own for name, own in DISCIPLINES.items() if fold(name) == written), None)


def _buffer(field: Field) -> Array | None:
    return None if fold(str(field.value)) in UNLIMITED else field.whole(0)


def _preemption(table: Table, service: Law, discrete: bool) -> Preemption:
    if cap := find_max(table["service"]):
        cap.refuse(
            "lcfs-gpr needs a phase-type service, which a law that is cut off is not; remove this, or use "
            "lcfs-repeat or lcfs-resume"
        )
    orders = service.orders(discrete)
    if orders is None:
        table["service"].refuse(
            "lcfs-gpr needs a phase-type service; use one, or the discipline lcfs-repeat or lcfs-resume"
        )
    rule = f"as a phase-type law it may have {limits.PHASES:,} phases at most; use a shorter one"
    table["service"].require(orders <= limits.PHASES, rule)
    field = table.get("on_preemption", "resume")
    if names_a_rule(field):
        return Preemption(field.keyword(("resume", "repeat")))
    Q = probabilities(field, field.matrix())
    field.require(
        orders == Q.shape[1],
        lambda row, _: f"has {Q.shape[1]} rows but the service has {orders[row]} phases; make them agree",
    )
    return Preemption("matrix", Q)


def _index(table: Table, service: Law) -> PriorityIndex:
    field = table.get("priority_index", "x")
    if not isinstance(field.value, str):
        field.refuse('write an increasing expression in x, in quotes, such as "2 * x"')
    expression = field.expression(field.value)
    names = tuple(name for name in expression.names if name != "x")
    typical = np.where(np.isfinite(service.mean), service.mean, 1.0)
    typical, *columns = np.broadcast_arrays(typical, *(field.parameter(name) for name in names))
    index = PriorityIndex(expression, names, np.array(columns).reshape(len(names), len(typical)).T)
    x = typical[:, None] * np.concatenate([[0], np.geomspace(1e-3, 1e3, 121)])
    values = index(x, slice(None))
    field.require(values[:, 0] == 0, lambda row, _: f"is {values[row, 0]:g} at x = 0; it must start at 0")
    # An index that has slowed down towards a limit, or overflowed, repeats its value in floating point.
    gains = np.diff(values) / values[:, 1:]
    slowed = np.logical_or.accumulate((gains > 0) & (gains < 1e-6), axis=1)
    level = (values[:, 1:] == values[:, :-1]) & (slowed | (x[:, 1:] > 10 * typical[:, None]))
    field.require(
        (values[:, 1:] > values[:, :-1]) | level,
        lambda row, where: f"does not increase near x = {x[row, where[0] + 1]:.3g}; use an index that does",
    )
    return index
