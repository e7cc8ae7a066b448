"""The keys of a pool: its servers, how many of them a job holds, and how they are taken away."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stabilize.disciplines import DISCIPLINES, Discipline
from stabilize.files.models.fields import Field, Table
from stabilize.files.models.restarts import read_time
from stabilize.files.models.services import read_service
from stabilize.laws.atoms import Atoms
from stabilize.laws.law import Law
from stabilize.models.queue import VICTIMS, Reclaim
from stabilize.numerics.dense import Array

_POOLED = " or ".join(name for name, each in DISCIPLINES.items() if each.uses("slots"))


def read_pool(model: Table, classes: list[Table], discipline: Discipline) -> dict[str, Any]:
    """The fields `servers`, `slots`, `victim` and `reclaim` of a Queue."""
    servers = model.get("servers", 1).whole(1)
    if not (discipline.conserves_work or discipline.uses("slots")):
        rule = (
            f"{discipline} has one server. Several go with lcfs-resume, which loses no work, and with "
            f"{_POOLED}, where jobs may restart"
        )
        model.get("servers", 1).expect(servers, servers == 1, rule)
    slots = [_slots(table.get("slots", 1), servers) for table in classes]
    return {
        "servers": servers,
        "slots": np.column_stack(np.broadcast_arrays(*slots)),
        "victim": model.get("victim", VICTIMS[0]).keyword(VICTIMS),
        "reclaim": _reclaim(model["reclaim"]) if "reclaim" in model else None,
    }


def check_pool_setting(model: Table, classes: list[Table], discrete: bool, buffered: bool) -> None:
    """Reclaims and jobs of several slots need continuous time and an unlimited buffer."""
    if not (discrete or buffered):
        return
    need = "continuous time; change `time`" if discrete else "an unlimited buffer; remove `buffer`"
    if "reclaim" in model:
        model["reclaim"].refuse(f"this needs {need}, or remove this")
    for field in (table["slots"] for table in classes if "slots" in table):
        slots = field.whole(1)
        field.expect(slots, slots == 1, f"a job of several slots needs {need}")


def _slots(field: Field, servers: Array) -> Array:
    slots = field.whole(1)
    wanted, available = np.broadcast_arrays(slots, servers)
    field.require(
        wanted <= available,
        lambda row, _: (
            f"is {wanted[row]:,} but `servers` is {available[row]:,}, so such a job could never start; "
            "give more servers or fewer slots"
        ),
    )
    return slots


def _reclaim(field: Field) -> Reclaim:
    if not isinstance(field.value, Mapping):
        field.refuse("write a table such as { rate = 0.01, downtime = 5 }")
    table = field.table("rate", "downtime")
    rate = table["rate"].number()
    table["rate"].expect(rate, rate >= 0, "a rate cannot be negative")
    return Reclaim(rate, _downtime(table["downtime"]))


def _downtime(field: Field) -> Law:
    """A law as for a service, or a number, which may be 0."""
    is_law = isinstance(field.value, Mapping) or hasattr(field.value, "ppf") or hasattr(field.value, "icdf")
    if not is_law:
        time = read_time(field)
        return Atoms(time, time[:, None], np.ones((1, 1)))
    law = read_service(field, discrete=False)
    field.require(np.isfinite(law.mean), "has no mean, so in the long run no server is up; give it a `max`")
    return law
