"""From a model to its chains."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from stabilize import disciplines
from stabilize.chains.chain import Rule, Symbol, make_chain
from stabilize.chains.gpr import gpr_chain
from stabilize.chains.repeat import attempts_of
from stabilize.chains.size import check_size
from stabilize.chains.structure import Pruned, Root, prune
from stabilize.disciplines import Discipline
from stabilize.models.arrivals import Arrivals
from stabilize.models.model import Model
from stabilize.models.queue import Preemption, Queue
from stabilize.models.tree import TreeChain
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.per_model import equal_rows

# For each discipline under which the queue is a tree chain.
BUILDERS: dict[Discipline, Callable[[Queue], Iterator[Pruned]]] = {
    disciplines.LCFS_REPEAT: lambda queue: attempts_of(queue).chains(),
    disciplines.LCFS_GPR: lambda queue: prune(*gpr_chain(queue)),
    disciplines.LCFS_RESUME: lambda queue: prune(*gpr_chain(resuming(queue))),
}


def chains(model: Model) -> Iterator[Pruned]:
    """The pruned chains of a stack, in groups of one structure. A queue must be `without_transients`."""
    if isinstance(model, Queue):
        return BUILDERS[model.discipline](model)
    assert isinstance(model, TreeChain)
    check_size(len(model.symbols), len(model.tops), model.A.shape[-1])
    rules = tuple(Rule(k, word, word[:1] == (k,)) for k, word in zip(model.tops, model.words, strict=True))
    symbols, error = tuple(map(Symbol, model.symbols)), EPS * (model.A.shape[-1] + 8)
    chain = make_chain(symbols, rules, model.A, error, rates=not model.discrete)
    return prune(chain, Root(model.root_words, model.root_A))


def resuming(queue: Queue) -> Queue:
    """Preemptive resume, as a case of GPR."""
    return replace(queue, preemptions=(Preemption("resume"),) * len(queue.classes))


def without_transients(queue: Queue) -> Iterator[tuple[Array, Queue]]:
    """The queues without what the long run never sees: transient phases, and classes of rate 0.

    Yields positions and queues, in groups of one shape. Every model must have some arrivals.
    """
    arrivals = queue.arrivals
    if arrivals.theta.all() and arrivals.rates.all():
        yield np.arange(len(queue)), queue
        return
    for rows in equal_rows(np.hstack([arrivals.theta > 0, arrivals.rates > 0])):
        part = queue.take(rows)
        old = part.arrivals
        phases, classes = np.flatnonzero(old.theta[0]), np.flatnonzero(old.rates[0]).tolist()
        kept = [b for b, batch in enumerate(old.batches) if set(batch) <= set(classes)]
        new = Arrivals(
            old.D0[:, phases][:, :, phases],
            old.D[:, kept][:, :, phases][:, :, :, phases],
            tuple(tuple(classes.index(k) for k in old.batches[b]) for b in kept),
            old.theta[:, phases],
            old.rates[:, classes],
        )
        per_class = {
            name: tuple(item for k, item in enumerate(getattr(part, name)) if k in classes)
            for name in ("classes", "services", "preemptions", "restarts", "priority_indices")
        }
        yield rows, replace(part, arrivals=new, slots=part.slots[:, classes], **per_class)  # type: ignore[arg-type]
