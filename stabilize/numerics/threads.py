"""Threads for work that is mostly in kernels, HiGHS and numpy, all of which let go of Python's lock."""

import contextvars
import ctypes
import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from numbers import Integral
from typing import Any

from stabilize.errors import StabilizeError, option, quoted


def check_workers(workers: int | None) -> None:
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise StabilizeError(
            f"{option('workers')} is {quoted(workers)}; give 1 or more, or leave it out for all cores"
        )


def cores(workers: int | None = None) -> int:
    """How many to use: as many as were asked for, or else all that this process may."""
    if multiprocessing.current_process().daemon:  # a worker of someone's pool, which has its one core
        return 1
    if workers is not None:
        return int(workers)
    import loky

    return int(loky.cpu_count())


class Threads(ThreadPoolExecutor):
    """A pool whose tasks see the caller's context variables, and stop when its `with` block ends.

    Python gives Ctrl-C to the main thread alone. Left to itself, the pool would then finish its tasks.
    """

    def __init__(self, workers: int) -> None:
        super().__init__(workers, thread_name_prefix="stabilize")
        self._busy: set[int] = set()
        self._ending = False
        self._guard = threading.Lock()

    def submit(self, task: Callable[..., Any], /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        return super().submit(contextvars.copy_context().run, self._interruptibly, task, *arguments)

    def _interruptibly(self, task: Callable[..., Any], *arguments: Any) -> Any:
        with self._guard:
            if self._ending:
                return None
            self._busy.add(threading.get_ident())
        try:
            return task(*arguments)
        finally:
            with self._guard:
                self._busy.discard(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._guard:
            self._ending = True
            for thread in self._busy:
                # As in the main thread, it is raised as soon as the thread is back in Python.
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
                )
        self.shutdown(cancel_futures=True)
