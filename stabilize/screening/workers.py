"""Running tasks in order: here, on this machine's cores, or on any executor."""

import multiprocessing
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from numbers import Integral
from operator import methodcaller
from typing import Any, TypeVar

from stabilize.errors import StabilizeError, holding_warnings, quoted, warn

Result = TypeVar("Result")

# Starting workers takes about as long as this, so a job is large once it has outlasted it.
_LARGE_AFTER_SECONDS = 1.5


def run(
    tasks: Iterable[Callable[[], Result]],
    workers: int | None = None,
    executor: Any = None,
    threads: bool = False,
) -> Iterator[Result]:
    """Each task's result, in order, with only a few tasks held at a time.

    Tasks must be picklable. What a task computes must not depend on ``workers``, and then no result does.
    ``threads`` suits tasks that are mostly compiled loops, and cheaper to do than to send to a process.
    """
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise StabilizeError(f"workers is {quoted(workers)}; give 1 or more, or leave it out for all cores")
    if executor is not None and not hasattr(executor, "submit"):
        raise StabilizeError("executor must be a concurrent.futures executor or a Dask client")
    for result, notes in _outcomes(iter(tasks), workers, executor, threads):
        for note in notes:
            warn(note)
        yield result


def _outcomes(
    tasks: Iterator[Any], workers: int | None, executor: Any, threads: bool
) -> Iterator[tuple[Any, list[str]]]:
    if hasattr(executor, "get_executor"):  # a Dask client
        from stabilize.screening.cluster import Cluster

        cluster = Cluster(executor)
        width = workers or max(cluster.threads, 2)
        yield from _submitted(tasks, executor.get_executor(pure=False), width, cluster.result)
        return
    if executor is not None:
        yield from _submitted(tasks, executor, workers or getattr(executor, "_max_workers", 16))
        return
    if multiprocessing.current_process().daemon:  # a pool's worker may not start processes
        workers = 1
    started = time.perf_counter()
    while workers in (None, 1) and (task := next(tasks, None)) is not None:
        yield _perform(task)
        if workers is None and time.perf_counter() - started > _LARGE_AFTER_SECONDS:
            import loky

            workers = loky.cpu_count()
    first = list(islice(tasks, 2))
    if len(first) < 2 or workers is None:
        yield from map(_perform, first)
        return
    if threads:
        with ThreadPoolExecutor(workers) as shared:
            yield from _submitted(chain(first, tasks), shared, workers)
        return
    from stabilize.screening.processes import processes

    with processes(workers) as pool:
        # On a failure the whole pool is killed, which loky cannot do once a task has been cancelled.
        yield from _submitted(chain(first, tasks), pool, workers, cancel=False)


def _submitted(
    tasks: Iterator[Any],
    executor: Any,
    width: int,
    result: Callable[[Any], Any] = methodcaller("result"),
    cancel: bool = True,
) -> Iterator[tuple[Any, list[str]]]:
    pending: deque[Future[Any]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(_perform, task))
            if len(pending) > 3 * width:
                yield result(pending.popleft())
        while pending:
            yield result(pending.popleft())
    except BrokenExecutor:
        raise StabilizeError("a worker died, perhaps for want of memory; try fewer workers") from None
    finally:
        for future in pending if cancel else ():
            future.cancel()


def _perform(task: Callable[[], Result]) -> tuple[Result, list[str]]:
    with holding_warnings() as notes, _one_blas_thread():
        return task(), notes


_lock = threading.Lock()
_inside: list[Any] = []


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 (it has its own BLAS, and only those that are loaded can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first thread in sets it and the last one out lifts it."""
    with _lock:
        _inside.append(_inside[0] if _inside else _thread_pools().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _inside.pop()
            if not _inside:
                limit.restore_original_limits()
