"""The model as a proof states it: a model file with no parameters, whose numbers are exact and balance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.errors import quoted
from stabilize.files.models.balance import ROUNDING
from stabilize.files.models.caps import find_max
from stabilize.files.models.fields import Context, Field, Table, as_float
from stabilize.files.models.queues import CLASS_KEYS
from stabilize.files.models.schema import Description
from stabilize.models.document import restart_keys
from stabilize.models.queue import Queue
from stabilize.models.restart import OnPreemption
from stabilize.models.tree import TreeChain
from stabilize.numerics.dense import Array, diagonal
from stabilize.proofs.agreement import require_agreement
from stabilize.proofs.exact import Exact
from stabilize.proofs.stated_laws import NoProof, as_phase_type, exact_law
from stabilize.reports.pools import pool_text

# More than this cannot fit in a proof.
_MOST_NUMBERS = 400_000
# Of classes that keep their size: beyond these, a search takes minutes. A head is a size and a phase.
_MOST_SIZES, _MOST_HEADS = 1000, 5000


def statement(model: Queue | TreeChain) -> tuple[dict[str, Any], list[str]]:
    """The model, and notes on what was rounded or balanced."""
    if sum(array.size for array in model.arrays()) > _MOST_NUMBERS:
        raise NoProof(f"the model has over {_MOST_NUMBERS:,} numbers")
    description = model.template if isinstance(model.template, Description) else Description(model._keys())
    table, kind = description.outline(Context(labels=description.labels))
    read = Exact()
    time = "discrete" if model.discrete else "continuous"
    keys = _queue(read, table, model) if isinstance(model, Queue) else _tree(read, table, model)
    stated = {"name": model.name, "kind": kind, "time": time, **keys}
    require_agreement(model, _with_numbers_as(as_float, stated))
    return _with_numbers_as(str, stated), list(read.notes)


def require_covered(queue: Queue) -> None:
    """Refuse a queue with anything that a proof could not state."""
    instead = "`classify` gives the verdict"
    if queue.is_pool()[0]:
        raise NoProof(f"proofs do not cover {pool_text(queue)}; {instead}")
    if queue.buffer is not None:
        raise NoProof("the buffer is finite, which settles the verdict; see `classify`")
    if queue.discipline.conserves_work:
        raise NoProof(f"{queue.discipline} loses no work, so the load settles the verdict; see `classify`")
    if not queue.discipline.is_tree_chain:
        raise NoProof(f"proofs cover lcfs-repeat and lcfs-gpr, but not {queue.discipline}; {instead}")
    for name, service, restart in zip(queue.classes, queue.services, queue.restarts, strict=False):
        subject = f"class {quoted(name)}"
        for key in restart_keys(restart):
            raise NoProof(f"{subject} has `{key}`, which proofs do not cover; {instead}")
        if restart.on_preemption not in (OnPreemption.FRESH, OnPreemption.IDENTICAL):
            raise NoProof(
                f'{subject} has on_preemption = "{restart.on_preemption.value}", which proofs cover '
                f"under lcfs-gpr only; {instead}"
            )
        if restart.keeps_size and service.densities():
            raise NoProof(
                f"{subject} keeps its size, and proofs cover that for finitely many sizes: deterministic "
                f"and empirical laws and their mixtures; {instead}"
            )
    kept = [law for law, each in zip(queue.services, queue.restarts, strict=False) if each.keeps_size]
    sizes = sum(len(np.unique(law.atoms()[0])) for law in kept)
    most = min(_MOST_SIZES, _MOST_HEADS // queue.arrivals.phases)
    if sizes > most:
        raise NoProof(
            f"jobs keep {sizes:,} different sizes, and the limit for these arrivals is {most:,}. Longer jobs "
            "never help, so round the sizes up to prove stable, or down to prove unstable"
        )


def _with_numbers_as(convert: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_numbers_as(convert, item) for key, item in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_with_numbers_as(convert, item) for item in value]
    return value if isinstance(value, str) else convert(value)


def _blocks(read: Exact, field: Field, *keys: str) -> Array:
    """The matrices under the last of these keys, in a list of tables."""
    return np.stack([read.matrix(item.table(*keys)[keys[-1]]) for item in field.items(limits.RULES)])


def _queue(read: Exact, table: Table, queue: Queue) -> dict[str, Any]:
    entries = [entry.table(*CLASS_KEYS) for entry in table["classes"].entries().values()]
    D0, D = _arrivals(read, table, entries, queue.discrete)
    classes: dict[str, Any] = {}
    for k, (name, entry) in enumerate(zip(queue.classes, entries, strict=True)):
        if cap := find_max(entry["service"]):
            raise NoProof(
                f"`{cap.path}` cuts a law off, which proofs do not cover; `classify` gives the verdict. "
                "If the sizes are listed, list them as cut off, without `max`"
            )
        law = exact_law(read, entry["service"], queue.services[k], queue.discrete)
        classes[name] = {"service": law}
        if queue.has_rules:
            classes[name]["on_preemption"] = queue.restarts[k].on_preemption.value
        if queue.preemptions:
            (alpha, T), choice = as_phase_type(law), queue.preemptions[k].kind
            classes[name] = {
                "service": {"type": "phase-type", "alpha": alpha, "T": T},
                "on_preemption": choice,
            }
            if choice == "matrix":
                field = entry["on_preemption"]
                classes[name]["on_preemption"] = read.probabilities(field, read.matrix(field))
    words = [[queue.classes[k] for k in batch] for batch in queue.arrivals.batches]
    batches = [{"classes": word, "D": matrix} for word, matrix in zip(words, D, strict=True)]
    return {
        "discipline": queue.discipline.name,
        "arrivals": {"D0": D0, "batches": batches},
        "classes": classes,
    }


def _arrivals(read: Exact, model: Table, classes: list[Table], discrete: bool) -> tuple[Array, Array]:
    if "arrivals" not in model:
        field, D = model["classes"], _rates(read, classes, 1)
        D0 = np.maximum(int(discrete) - D.sum(axis=0), 0)
    else:
        field, table = model["arrivals"], model["arrivals"].table("D0", "batches")
        if "batches" in table:
            D = read.non_negative(table["batches"], _blocks(read, table["batches"], "classes", "D"))
            D0 = read.matrix(table["D0"]) if "D0" in table else 0 * D[0]
        else:
            D0 = read.matrix(table["D0"])
            D = _rates(read, classes, len(D0))
            if not discrete and (abs(D0.sum(axis=1)) <= ROUNDING * abs(diagonal(D0))).all():
                diagonal(D0)[:] = 0  # it is the phase's own generator, which leaves out the arrivals
        D0 = read.non_negative(table.get("D0", None), D0, generator=not discrete)
    totals = (D0 + D.sum(axis=0)).sum(axis=1)
    if discrete:
        return read.balanced(field, D0, totals[:, None]), D / totals[:, None]
    if diagonal(D0).any():  # all zeros: left out
        read.mended(field, totals, -D0.min(), "had the diagonal of D0 reset")
    return D0 - np.diag(totals), D


def _rates(read: Exact, classes: list[Table], phases: int) -> Array:
    """The matrix of each class, from its one rate or its rate in each phase."""
    rates = [read.non_negative(entry["rate"], read.vector(entry["rate"])) for entry in classes]
    return np.stack([np.diag(np.broadcast_to(rate, phases)) for rate in rates])


def _tree(read: Exact, table: Table, tree: TreeChain) -> dict[str, Any]:
    names, A = tree.symbols, _blocks(read, table["rules"], "top", "becomes", "A")
    for k in range(len(names)):
        own = [r for r, top in enumerate(tree.tops) if top == k]
        A[own] = _balanced(read, table["rules"], A[own], [tree.words[r] == (k,) for r in own], tree.discrete)
    rules = zip(tree.tops, tree.words, A, strict=True)
    keys = {"rules": [{"top": names[k], "becomes": [names[s] for s in w], "A": a} for k, w, a in rules]}
    if "root" in table:
        A, idle = _blocks(read, table["root"], "becomes", "A"), [not word for word in tree.root_words]
        A = _balanced(read, table["root"], A, idle, tree.discrete, least=1)
        keys["root"] = [
            {"becomes": [names[s] for s in w], "A": a} for w, a in zip(tree.root_words, A, strict=True)
        ]
    return keys


def _balanced(read: Exact, field: Field, A: Array, idle: list[bool], discrete: bool, least: int = 0) -> Array:
    """The blocks of one top. In continuous time, the ``idle`` rules lose their diagonals."""
    if discrete:
        A = read.non_negative(field, A)
        return read.balanced(field, A, np.maximum(A.sum(axis=(0, 2)), least)[:, None])
    given = np.minimum(diagonal(A)[idle], 0).sum(axis=0)
    diagonal(A)[idle] = 0
    A = read.non_negative(field, A)
    read.mended(
        field, np.where(given < 0, given + A.sum(axis=(0, 2)), 0), A.max(), "had their diagonal reset"
    )
    return A
