"""The chain of the LCFS preemptive-repeat queue, watched at arrivals and completions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stabilize.chains.chain import Chain, Rule, Symbol, make_chain
from stabilize.chains.size import check_size
from stabilize.chains.structure import Pruned, Root, Trapping, prune
from stabilize.models.arrivals import Arrivals
from stabilize.models.queue import Queue
from stabilize.numerics.dense import EPS, Array, diagonal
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
        batches, D = self.arrivals.batches, self.arrivals.D[:, None]
        count, classes, m, _ = self.F.shape
        rules: list[Rule] = []
        for k in range(classes):
            rules += [Rule(k, (), False), *(Rule(k, (k, *batch), True) for batch in batches)]
            rules += [Rule(k, batch, False) for batch in batches if self.discrete]
        A = np.empty((count, classes, len(rules) // classes, m, m))
        A[:, :, 0] = self.F @ self.arrivals.D0[:, None] if self.discrete else self.F
        A[:, :, 1 : 1 + len(batches)] = self.C[:, :, None] @ D
        if self.discrete:
            A[:, :, 1 + len(batches) :] = self.F[:, :, None] @ D
        return make_chain(
            tuple(map(Symbol, self.classes)),
            tuple(rules),
            A.reshape(count, -1, m, m),
            self.error + EPS * (m + 2),
        )


@dataclass(frozen=True, eq=False)
class RepeatChain(Chain):
    """In continuous time the chain keeps its attempts, for a smaller fixed point (`effective_load.fresh`)."""

    attempts: Attempts


def attempts_of(queue: Queue) -> Attempts:
    arrivals, classes = queue.arrivals, len(queue.classes)
    check_size(classes, classes * (1 + len(arrivals.batches) * (1 + queue.discrete)), arrivals.phases)
    D0, leak = np.ascontiguousarray(arrivals.D0), arrivals.batch_rates()
    parts = [service.attempt(D0, leak, queue.discrete) for service in queue.services]
    F, C = np.stack([part.F for part in parts], axis=1), np.stack([part.C for part in parts], axis=1)
    if not queue.discrete:
        np.maximum(diagonal(F), LEAST_CHANCE, out=diagonal(F))
    return Attempts(
        queue.classes, queue.discrete, arrivals, leak, F, C, np.max([p.error for p in parts], axis=0)
    )
