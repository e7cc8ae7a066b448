"""Running tasks in order: here, on this machine's cores, or on any executor.

On this machine a job starts on threads, which need no start-up and share their data. If they leave cores
idle, the tasks are spending their time in Python, and the rest of the job moves to processes.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing, contextmanager
from functools import cache
from itertools import chain, islice
from operator import methodcaller
from typing import Any, TypeVar

from stabilize.errors import StabilizeError, holding_warnings, option, warn
from stabilize.laws.quadrature import warning_filters_lock
from stabilize.numerics.threads import Threads, check_workers, cores

Result = TypeVar("Result")
Task = Callable[[], Any]
Outcome = tuple[Any, list[str]]  # a task's result, and its warnings

_TASKS_AHEAD = 3  # handed out for each worker, so that none waits for the results to be taken in order
_UNKNOWN_WIDTH = 16  # the workers that an executor is taken to have if it does not say
# Processes take about half of this to start, import and warm up, and then save half of the time at best.
# So they are not worth starting for a job that has yet to run for so long.
_TRIAL_SECONDS = 6
_BUSY_ENOUGH = 0.8  # the share of the cores that they must keep busy
_WORTH_SENDING = 0.05  # the seconds that a task must take to repay its copying to a process


def run(
    tasks: Iterable[Callable[[], Result]], workers: int | None = None, executor: Any = None
) -> Iterator[Result]:
    """Each task's result, in order, with only a few tasks held at a time.

    Tasks must be picklable, and change nothing that they share. What a task computes must not depend on
    ``workers``, and then no result does.
    """
    check_workers(workers)
    if executor is not None and not hasattr(executor, "submit"):
        raise StabilizeError("executor must be a concurrent.futures executor or a Dask client")
    rest = iter(tasks)
    outcomes = _on_this_machine(rest, workers) if executor is None else _on_executor(rest, workers, executor)
    with closing(outcomes):
        for result, notes in outcomes:
            for note in notes:
                with warning_filters_lock:  # whose holder silences the warnings of every thread
                    warn(note)
            yield result


def _on_executor(tasks: Iterator[Task], workers: int | None, executor: Any) -> Generator[Outcome, None, None]:
    if hasattr(executor, "get_executor"):  # a Dask client
        from stabilize.screening.cluster import Cluster

        cluster = Cluster(executor)
        width = workers or max(cluster.threads, 2)
        yield from _submitted(tasks, executor.get_executor(pure=False), width, cluster.result)
    else:
        yield from _submitted(tasks, executor, workers or getattr(executor, "_max_workers", _UNKNOWN_WIDTH))


def _on_this_machine(tasks: Iterator[Task], workers: int | None) -> Generator[Outcome, None, None]:
    first = list(islice(tasks, 1 if workers == 1 else 2))
    width = cores(workers) if len(first) > 1 else 1
    tasks = chain(_handed_over(first), tasks)
    if width == 1:
        yield from map(_perform, tasks)
        return
    not_started = yield from _on_threads(tasks, width)
    if not_started:
        from stabilize.screening.processes import processes

        with processes(width) as pool:
            # On a failure the whole pool is killed, which loky cannot do once a task has been cancelled.
            yield from _submitted(chain(_handed_over(not_started), tasks), pool, width, cancel=False)


def _handed_over(tasks: list[Task]) -> Iterator[Task]:
    """The list's tasks, which it then no longer keeps in memory."""
    while tasks:
        yield tasks.pop(0)


def _on_threads(tasks: Iterator[Task], width: int) -> Generator[Outcome, None, list[Task]]:
    """Outcomes for as long as threads serve. Returns the tasks that were taken and not started."""
    pending: deque[tuple[Task, Future[Outcome]]] = deque()
    not_started: list[Task] = []
    trial = _Trial(width)
    with Threads(width) as pool:
        while True:
            if not not_started:
                more = islice(tasks, _TASKS_AHEAD * width - len(pending))
                pending.extend((task, pool.submit(_perform, task)) for task in more)
            if not pending:
                return not_started
            yield _outcome_of(*pending.popleft())
            # Only with a full queue is it known that enough of the job is left to repay the processes.
            if len(pending) + 1 == _TASKS_AHEAD * width and trial.has_failed():
                while pending and pending[-1][1].cancel():
                    not_started.insert(0, pending.pop()[0])


def _outcome_of(task: Task, future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except (ImportError, RuntimeError) as error:
        # Two threads that enter one package by different modules can trip each other's imports.
        if isinstance(error, ImportError) or type(error).__name__ == "_DeadlockError":
            return _perform(task)
        raise


class _Trial:
    """Watches whether threads keep the cores busy."""

    def __init__(self, width: int) -> None:
        self._cores = min(width, cores())
        self._warming_up = width  # the first tasks, which import and compile, are not judged
        self._restart()

    def _restart(self) -> None:
        self._clock, self._processor, self._tasks = time.perf_counter(), time.process_time(), 0

    def has_failed(self) -> bool:
        """To be asked after each task."""
        self._tasks += 1
        if self._warming_up:
            self._warming_up -= 1
            self._restart()
            return False
        elapsed, worked = time.perf_counter() - self._clock, time.process_time() - self._processor
        if elapsed < _TRIAL_SECONDS:
            return False
        failed = worked < _BUSY_ENOUGH * self._cores * elapsed and worked >= _WORTH_SENDING * self._tasks
        self._restart()
        return failed


def _submitted(
    tasks: Iterator[Task],
    executor: Any,
    width: int,
    result: Callable[[Any], Outcome] = methodcaller("result"),
    cancel: bool = True,
) -> Iterator[Outcome]:
    pending: deque[Future[Outcome]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(_perform, task))
            if len(pending) > _TASKS_AHEAD * width:
                yield result(pending.popleft())
        while pending:
            yield result(pending.popleft())
    except BrokenExecutor:
        remedy = f"try a smaller {option('workers')}"
        raise StabilizeError(f"a worker died, perhaps for want of memory; {remedy}") from None
    finally:
        if cancel:
            for future in pending:
                future.cancel()


def _perform(task: Callable[[], Result]) -> tuple[Result, list[str]]:
    with holding_warnings() as notes, _one_blas_thread():
        return task(), notes


_lock = threading.Lock()
_limits: list[Any] = []  # an entry for each task that is running, all of them the same limit


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401 (it has its own BLAS, and only those that are loaded can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first thread in sets it and the last one out lifts it."""
    with _lock:
        limit = _limits[0] if _limits else _blas_libraries().limit(limits=1)
        _limits.append(limit)
    try:
        yield
    finally:
        with _lock:
            _limits.pop()
            if not _limits:
                limit.restore_original_limits()
