"""Worker processes on this machine. They are our own, as loky's shared ones may be in the caller's use."""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from loky import ProcessPoolExecutor
from loky.backend.context import LokyContext
from loky.backend.process import LokyProcess

from stabilize.process import collect_rarely

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_IDLE_SECONDS = 60

# Pools that no job is using, by their owner's id (a fork inherits this) and their size.
_idle: dict[tuple[int, int], Executor] = {}


class _Worker(LokyProcess):
    def kill(self) -> None:
        """loky calls this where it has neither psutil nor pgrep, but its own processes lack it."""
        self.terminate()


class _Context(LokyContext):
    Process = _Worker


@contextmanager
def processes(workers: int) -> Iterator[Executor]:
    """A pool for one job. It is kept for the next job if this one ends well, and killed if not."""
    # Workers start no processes, so it does not matter that loky could not look for any.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"loky\.backend\.utils")
    key = os.getpid(), workers
    pool = _reused(key) or ProcessPoolExecutor(
        workers,
        timeout=_IDLE_SECONDS,
        context=_Context(),
        initializer=_serve,
        initargs=(os.getpid(),),
        env=dict.fromkeys(_THREAD_SETTINGS, "1"),
    )
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)  # type: ignore[call-arg]
        raise
    # A child of multiprocessing cannot end while it has idle workers.
    if multiprocessing.parent_process() is not None or _idle.setdefault(key, pool) is not pool:
        pool.shutdown()


def _reused(key: tuple[int, int]) -> Executor | None:
    """The idle pool with this key, if it still works. This process's other idle pools are let go."""
    pool = _idle.pop(key, None)
    for other in list(_idle):
        if other[0] == key[0] and (spare := _idle.pop(other, None)):
            spare.shutdown(wait=False)
    try:
        if pool is not None:
            pool.submit(int).result()
    except RuntimeError:  # a worker was killed while it was idle
        return None
    return pool


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    collect_rarely()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        while os.name != "posix" or os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
