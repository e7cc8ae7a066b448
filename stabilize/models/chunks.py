"""Cutting a stack of models into chunks that bound the memory in use, and a job into tasks for workers."""

import math
from collections.abc import Iterator

import numpy as np

from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.per_model import is_shared

CHUNK_ENTRIES = 2**20
CHUNK_MODELS = 8192
# The verdicts of light models are found so many chunks at a time, as each step's set-up would show otherwise.
_LIGHT_CHUNKS = 8
# So that workers can share it, a job is cut into at least so many tasks, if none is then too small.
_FEWEST_LIGHT_TASKS, _FEWEST_HEAVY_TASKS = 4, 16
_SMALLEST_HEAVY_TASK = 32


def chunk_size(stack: Model) -> int:
    """How many of these models to work on at once. It depends on their shape alone."""
    # A long list that all the models share, such as a law's samples, is held only once.
    entries = sum(array[:1].size for array in stack.arrays() if array.ndim != 2 or not is_shared(array))
    if isinstance(stack, Queue):  # its chain has a block for each symbol and batch
        symbols = len(stack.classes)
        if stack.discipline.follows_phases:  # then for each pair of service phases
            orders = [service.orders(stack.discrete) for service in stack.services]
            symbols = sum(int(order.max(initial=1)) for order in orders if order is not None) ** 2
        entries += symbols * (1 + len(stack.arrivals.batches)) * stack.arrivals.phases**2
    return int(np.clip(CHUNK_ENTRIES // max(entries, 1), 1, CHUNK_MODELS))


def _for_verdicts(chunk: int) -> int:
    """So many light models. The limit keeps a task short under the slower methods."""
    return min(_LIGHT_CHUNKS * chunk, _LIGHT_CHUNKS * CHUNK_MODELS // 2)


def chunks(stack: Model) -> Iterator[slice]:
    """The slices whose verdicts are found together."""
    size = _for_verdicts(chunk_size(stack)) if _is_light(stack) else chunk_size(stack)
    return (slice(start, start + size) for start in range(0, len(stack), size))


def task_size(stack: Model, count: int, chunk: int, *, verdicts_only: bool) -> int:
    """How many models go in each task of a job of ``count``, which can be worked on a ``chunk`` at a time.

    It does not depend on the number of workers, so that no result does.
    """
    if _is_light(stack):
        largest = _for_verdicts(chunk) if verdicts_only else chunk
        smallest, fewest = max(chunk // _FEWEST_LIGHT_TASKS, 1), _FEWEST_LIGHT_TASKS
    else:
        largest = chunk
        smallest, fewest = 1 if _may_be_simulated(stack) else _SMALLEST_HEAVY_TASK, _FEWEST_HEAVY_TASKS
    tasks = max(math.ceil(count / largest), min(count // smallest, fewest), 1)
    if tasks > 1:
        tasks += tasks % 2  # so that two cores finish together
    return max(math.ceil(count / tasks), 1)


def _is_light(stack: Model) -> bool:
    """Whether a model takes only a few passes through kernels: no quadrature, rule or simulation."""
    if not isinstance(stack, Queue):
        return True
    integrated = any(law.by_quadrature for law in stack.services) and not stack.discipline.conserves_work
    return not (integrated or stack.has_rules or _may_be_simulated(stack))


def _may_be_simulated(stack: Model) -> bool:
    """Going by its first models."""
    if not isinstance(stack, Queue):
        return False
    first = stack if len(stack) <= _LIGHT_CHUNKS * CHUNK_MODELS else stack.take(slice(CHUNK_MODELS))
    return bool(first.needs_pool_route().any())
