"""A queue or a tree chain over boxes of parameters.

The ordinary reader's model supplies what no parameter changes: the classes, the words and the named rules.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stabilize import disciplines, limits
from stabilize.files.models.balance import NOISE
from stabilize.files.models.fields import Field, Table
from stabilize.models.queue import Queue
from stabilize.models.tree import TreeChain
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.markov import reachable
from stabilize.screening.regions.enclosures import Enclosure, constant, stack
from stabilize.screening.regions.intervals import Interval, exactly
from stabilize.screening.regions.laws import Part, read_law
from stabilize.screening.regions.reader import NoProof, Reader, balances, known_table, names_in, total

# All that is known here. Anything else means that there is no proof.
_DISCIPLINES = (
    *(disciplines.LCFS_REPEAT, disciplines.LCFS_GPR, disciplines.PRIORITY, disciplines.LCFS_RESUME),
    *(disciplines.LCFS, disciplines.FCFS, disciplines.FCFS_LCFS, disciplines.FOREGROUND_BACKGROUND),
)
_MODEL_KEYS = ("name", "kind", "time", "parameters")
_QUEUE_KEYS = ("discipline", "arrivals", "classes", "servers", "threshold", "buffer")
_CLASS_KEYS = ("rate", "service", "on_preemption", "priority", "priority_index", "restart_cost", "checkpoint")


@dataclass(frozen=True)
class ClassBounds:
    """None stands for a key that the class does not have."""

    parts: list[Part]
    table: Table
    Q: Enclosure | None = None  # under lcfs-gpr
    priority: int | None = None
    restart_cost: Enclosure | None = None
    every: Enclosure | None = None
    save: Enclosure | None = None


@dataclass(frozen=True)
class QueueBounds:
    model: Queue
    D0: Enclosure  # (n, m, m); in continuous time its diagonal is 0
    D: list[Enclosure]  # (n, m, m) for each batch
    matrices: list[Field]  # those of D0 and D that were written out
    recurrent: Array  # (n, m), the phases that are surely not transient
    classes: list[ClassBounds]
    servers: Array  # (n,)


@dataclass(frozen=True)
class TreeBounds:
    model: TreeChain
    A: list[Interval]  # (n, m, m) for each rule
    root_A: list[Interval]


def queue_bounds(read: Reader, queue: Queue) -> QueueBounds:
    table = known_table(read.table.owner, *_MODEL_KEYS, *_QUEUE_KEYS)
    if queue.discipline not in _DISCIPLINES:
        raise NoProof(f"proofs for ranges do not cover {queue.discipline}")
    tables = [known_table(entry, *_CLASS_KEYS) for entry in table["classes"].entries().values()]
    servers = read.whole(read.number(table.get("servers", 1)))
    if queue.discipline.has_levels and read.shared(servers) > 1:
        raise NoProof(table["servers"].message("proofs for ranges cover priorities on one server only"))
    if not queue.discipline.conserves_work:
        read.require(servers == 1)
    if queue.threshold is not None:
        read.whole(read.number(table["threshold"]))
    if queue.buffer is not None:
        read.whole(read.number(table["buffer"]), least=0)

    D0, D, matrices = _arrivals(read, table, tables, queue.discrete)
    # The phases have one stationary law if some phase can be reached from all.
    leads_to = total([D0, *D]).low > 0
    each_phase = np.broadcast_to(np.eye(D0.shape[-1], dtype=bool), leads_to.shape)
    recurrent: Any = reachable(leads_to[:, None], each_phase).all(axis=1)
    read.require(recurrent.any(axis=1))

    classes = [_class(read, each, queue, k) for k, each in enumerate(tables)]
    levels = [each.priority for each in classes if each.priority is not None]
    for level, each in zip(levels, tables, strict=False):
        if level > min(levels) and "on_preemption" not in each:
            read.reject()
    return QueueBounds(queue, D0, D, matrices, recurrent, classes, servers)


def _arrivals(
    read: Reader, model: Table, classes: list[Table], discrete: bool
) -> tuple[Enclosure, list[Enclosure], list[Field]]:
    """D0 and D, balanced, and the fields that hold matrices."""
    if "arrivals" not in model:
        D = _rates(read, classes, 1)
        if not discrete:
            return constant(exactly([[[0.0]]])), D, []
        totals = total(D).sum(axis=-1).at_least(1)
        read.require(*balances(totals, 1.0, are_chances=True))
        # The ordinary reader takes a chance of no arrival within round-off of 0 for none.
        round_off = constant(Interval(np.full((1, 1, 1), -4 * EPS), np.zeros((1, 1, 1))))
        return (1 - total(D) + round_off).at_least(0), [each / totals[..., None] for each in D], []

    table = known_table(model["arrivals"], "D0", "batches")
    listed = table["batches"].items(limits.RULES) if "batches" in table else []
    fields = [known_table(item, "classes", "D")["D"] for item in listed]
    D = [read.non_negative(read.matrix(field)) for field in fields]
    given = read.matrix(table["D0"]) if "D0" in table else constant(exactly(np.zeros((1, *D[0].shape[1:]))))
    fields += [table["D0"]] if "D0" in table else []
    phases = np.arange(given.shape[-1])
    D = D or _rates(read, classes, len(phases))
    written = fields if listed else [*fields, *(each["rate"] for each in classes)]

    if discrete:
        D0 = read.non_negative(given)
        if not listed:  # a row of D0 that sums to 1 leaves no room for the classes' rates
            has_room = (1 - D0.sum(axis=-1)).bounds.least > 2 * NOISE
            read.require(has_room | (total(D).high.sum(axis=-1) <= 2 * NOISE))
        totals = read.totals_of_one(stack([D0, *D]).sum(axis=-1).sum(axis=-1), written)[..., None]
        return D0 / totals, [each / totals for each in D], fields

    # A diagonal is derived. If it is written too, it must balance its row, or that of the phase's generator.
    D0, diagonal = read.non_negative(given * (1 - np.eye(len(phases)))), given[..., phases, phases]
    surely, possibly = (diagonal.bounds.greatest == 0).all(axis=1), (diagonal.bounds.least == 0).all(axis=1)
    for rates, own in [(total([D0, *D]), written)] + [(D0, fields)] * (not listed):
        due = rates.sum(axis=-1)
        throughout, somewhere = balances(-diagonal, due, are_chances=False)
        surely = surely | (throughout | read.sum_to(0, due, own)).all(axis=1)
        possibly = possibly | somewhere.all(axis=1)
    read.require(surely, possibly)
    return D0, D, fields


def _rates(read: Reader, classes: list[Table], phases: int) -> list[Enclosure]:
    """The matrix of each class, from its one rate or its rate in each phase."""
    rates = [read.within(read.vector(table["rate"]), 0).at_least(0) for table in classes]
    return [rate[..., None] * np.eye(phases) for rate in rates]


def _class(read: Reader, table: Table, queue: Queue, k: int) -> ClassBounds:
    parts = read_law(read, table["service"], queue.discrete)
    keys: dict[str, Any] = {}
    if queue.preemptions and queue.preemptions[k].Q is not None:
        keys["Q"] = read.probabilities(table["on_preemption"], is_matrix=True)
    if queue.priority_indices:
        _check_index(read, table, queue.priority_indices[k].expression.term, parts)
    if queue.restarts:
        restart = queue.restarts[k]
        if restart.priority is not None:
            keys["priority"] = int(read.shared(read.whole(read.number(table["priority"]))))
        if restart.cost is not None:
            keys["restart_cost"] = read.time(table["restart_cost"])
        if restart.every is not None:
            checkpoint = known_table(table["checkpoint"], "every", "cost")
            keys |= {"every": read.positive(checkpoint["every"]), "save": read.time(checkpoint["cost"])}
    return ClassBounds(parts, table, **keys)


def _check_index(read: Reader, table: Table, term: Any, parts: list[Part]) -> None:
    """A priority index must increase over its class's sizes. Constant factors and powers keep it so."""
    while term[0] in (np.multiply, np.divide, np.power):
        first, second = term[1][:: -1 if term[0] is np.multiply and "x" in names_in(term[1][1]) else 1]
        if "x" in names_in(second):
            break
        read.require(read.term(second).bounds.least > 0)  # so it has the sign that it has at the centre
        term = first
    numbers = [read.entry(name) for name in names_in(term) - {"x"}]
    numbers += [each for part in parts for each in (part.weight, *part.numbers.values())]
    if term != ("name", "x") and not all(each.is_fixed.all() for each in numbers):
        raise NoProof(table["priority_index"].message("it cannot be shown to increase in every design"))


def tree_bounds(read: Reader, tree: TreeChain) -> TreeBounds:
    table = known_table(read.table.owner, *_MODEL_KEYS, "rules", "root")
    fields = [known_table(item, "top", "becomes", "A")["A"] for item in table["rules"].items(limits.RULES)]
    A: dict[int, Interval] = {}
    for k in range(len(tree.symbols)):
        own = [r for r, top in enumerate(tree.tops) if top == k]
        blocks = _blocks(
            read, [fields[r] for r in own], [tree.words[r] == (k,) for r in own], tree.discrete, 0
        )
        A |= dict(zip(own, blocks, strict=True))
    if "root" in table:
        fields = [known_table(item, "becomes", "A")["A"] for item in table["root"].items(limits.RULES)]
        root_A = _blocks(read, fields, [not word for word in tree.root_words], tree.discrete, 1)
    else:
        root_A = [exactly(block[None]) for block in tree.root_A[0]]
    return TreeBounds(tree, [A[r] for r in sorted(A)], root_A)


def _blocks(
    read: Reader, fields: list[Field], idle: list[bool], discrete: bool, least: int
) -> list[Interval]:
    """The rules of one top. The ``idle`` ones leave the stack as it is. Totals count as ``least`` or more."""
    given = [read.matrix(field) for field in fields]
    phases = np.arange(given[0].shape[-1])
    blocks = [
        read.non_negative(block * (1 - np.eye(len(phases))) if is_idle and not discrete else block)
        for block, is_idle in zip(given, idle, strict=True)
    ]
    totals = stack(blocks).sum(axis=-1).sum(axis=-1)
    if discrete:
        totals = read.totals_of_one(totals.at_least(least), fields)
        return [(block / totals[..., None]).bounds for block in blocks]
    if any(idle):  # a negative diagonal must balance its row
        diagonals = (
            block[..., phases, phases] for block, is_idle in zip(given, idle, strict=True) if is_idle
        )
        leaving = total([(-diagonal).at_least(0) for diagonal in diagonals])
        surely, possibly = balances(leaving, totals, are_chances=False)
        surely = surely | (read.sum_to(0, totals, fields) & (sum(idle) == 1))
        read.require(surely | (leaving.high == 0), possibly | (leaving.low == 0))
    return [block.bounds for block in blocks]
