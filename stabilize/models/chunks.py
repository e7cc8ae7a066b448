"""Cutting a stack of models into chunks whose blocks stay near the size of a processor cache."""

from collections.abc import Iterator

import numpy as np

from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.per_model import is_shared

CHUNK_ENTRIES = 2**20
CHUNK_MODELS = 8192


def chunk_size(stack: Model) -> int:
    """How many of these models to work on at once. It depends on their shape alone."""
    entries = sum(array[:1].size for array in stack.arrays() if array.ndim != 2 or not is_shared(array))
    if isinstance(stack, Queue):
        symbols = len(stack.classes)
        if stack.discipline.follows_phases:
            orders = [service.orders(stack.discrete) for service in stack.services]
            symbols = sum(int(order.max(initial=1)) for order in orders if order is not None) ** 2
        entries += symbols * (1 + len(stack.arrivals.batches)) * stack.arrivals.phases**2
    return int(np.clip(CHUNK_ENTRIES // max(entries, 1), 1, CHUNK_MODELS))


def chunks(stack: Model) -> Iterator[slice]:
    size = chunk_size(stack)
    return (slice(start, start + size) for start in range(0, len(stack), size))
