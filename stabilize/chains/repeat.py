"""The chain of the LCFS preemptive-repeat queue, watched at arrivals and completions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stabilize.chains.chain import Chain, Rule, Symbol, make_chain
from stabilize.chains.size import check_size
from stabilize.chains.structure import Pruned, Root, Trapping, prune
from stabilize.models.arrivals import Arrivals
from stabilize.models.queue import Queue
from stabilize.numerics.dense import EPS, Array, add_product, clear, copy, diagonal, side_by_side
from stabilize.numerics.lanes import TiledKernel, put, take, zeros
from stabilize.numerics.per_model import PerModel

# In continuous time a service always has some chance of finishing, even if it underflows.
LEAST_CHANCE = 1e-250


@dataclass(frozen=True, eq=False)
class Attempts(PerModel):
    """F and C of every class (see `laws.law.Attempt`), from which the blocks and ρ₂ both follow."""

    classes: tuple[str, ...]
    discrete: bool
    arrivals: Arrivals
    leak: Array  # (n, m), the rate of batches in each phase
    F: Array  # (n, K, m, m)
    C: Array  # (n, K, m, m)
    error: Array  # (n,)

    def chains(self) -> Iterator[Pruned]:
        if self.discrete:
            yield from prune(self.chain(), Root(self.arrivals.batches, self.arrivals.D))
        else:  # any service may end in any phase, so there is nothing to prune
            yield np.arange(len(self.F)), RepeatChain(**vars(self.chain()), attempts=self), Trapping.NONE

    def chain(self) -> Chain:
        """A(k, ∅) = F_k and A(k, k+J) = C_k D_J (He and Li, (3.3)).

        In slots A(k, ∅) = F_k D0, and a batch may also come as a service ends: A(k, J) = F_k D_J.
        """
        batches = self.arrivals.batches
        count, classes, m, _ = self.F.shape
        rules: list[Rule] = []
        for k in range(classes):
            rules.append(Rule(k, (), stays=False))
            rules += [Rule(k, (k, *batch), stays=True) for batch in batches]
            if self.discrete:
                rules += [Rule(k, batch, stays=False) for batch in batches]
        A = np.empty((count, len(rules), m, m))
        given = self.F, self.C, self.arrivals.D0, self.arrivals.D
        _blocks.run(len(rules) * m**3, count, given, self.discrete, A)
        return make_chain(tuple(map(Symbol, self.classes)), tuple(rules), A, self.error + EPS * (m + 2))


@dataclass(frozen=True, eq=False)
class RepeatChain(Chain):
    """In continuous time the chain keeps its attempts, for a smaller fixed point (`effective_load.fresh`)."""

    attempts: Attempts


def attempts_of(queue: Queue) -> Attempts:
    """How an attempt of each class fares against the queue's arrivals. Raises if the chain is too large."""
    arrivals, classes = queue.arrivals, len(queue.classes)
    rules_per_batch = 2 if queue.discrete else 1
    check_size(classes, classes * (1 + rules_per_batch * len(arrivals.batches)), arrivals.phases)
    D0, leak = np.ascontiguousarray(arrivals.D0), arrivals.batch_rates()
    parts = [service.attempt(D0, leak, queue.discrete) for service in queue.services]
    F = side_by_side([part.F for part in parts])
    C = side_by_side([part.C for part in parts])
    if not queue.discrete and not F.min(initial=1) >= LEAST_CHANCE:
        np.maximum(diagonal(F), LEAST_CHANCE, out=diagonal(F))
    error = np.max([part.error for part in parts], axis=0)
    return Attempts(queue.classes, queue.discrete, arrivals, leak, F, C, error)


@TiledKernel
def _blocks(tiles: Array, given: tuple[Array, ...], discrete: bool, all_A: Array) -> None:
    """In the order of the rules of `Attempts.chain`."""
    all_F, all_C, all_D0, all_D = given
    A = zeros(tiles, all_A.shape[1:])
    for n in tiles:
        F, C, D0, D = take(all_F, n), take(all_C, n), take(all_D0, n), take(all_D, n)
        for r in range(len(A)):
            clear(A[r])
        for k in range(len(F)):
            first = k * (len(A) // len(F))
            if discrete:
                add_product(F[k], D0, A[first])
            else:
                copy(F[k], A[first])
            for b in range(len(D)):
                add_product(C[k], D[b], A[first + 1 + b])
                if discrete:
                    add_product(F[k], D[b], A[first + 1 + len(D) + b])
        put(all_A, n, A)
