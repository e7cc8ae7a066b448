"""Loops that are written once, and run either as Python or compiled by numba.

Loading numba takes longer than classifying a small model, so a kernel runs as Python until the time
spent that way would have paid for loading it. Both ways do the same floating-point operations in
the same order, so results do not depend on which was taken. To keep that true, a body uses no
`**` on floats and none of numpy's transcendental functions.
"""

import hashlib
import inspect
import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_SECONDS_PER_STEP = 4e-7  # as Python
_PATIENCE = 0.5  # the seconds for which all kernels together may run as Python

_helpers: dict[Callable[..., Any], bool] = {}  # whether numba has been told of it
_lock = threading.RLock()
_interpreted = 0.0
_announced = False


def helper(function: Function) -> Function:
    """Mark a plain function as one that kernels may call."""
    _helpers[function] = False
    return function


class Kernel:
    """A loop over arrays. Call it with an estimate of its inner steps, then the body's arguments.

    Arrays that the body writes to must be C-contiguous and writable; others are copied if not.
    """

    def __init__(self, body: Callable[..., Any]) -> None:
        self.body = body
        self._compiled: Any = None

    def __call__(self, steps: float, *arguments: Any) -> Any:
        return self._run(self.interprets(steps), prepared(arguments))

    def interprets(self, steps: float) -> bool:
        """Whether a call of so many steps runs as Python."""
        if self._compiled is None:
            if _interpreted + steps * _SECONDS_PER_STEP < _PATIENCE:
                return True
            with _lock:
                if self._compiled is None:
                    self._compiled = _compile(self.body, _cache_folder(self.body))
        return self._compiled is self.body  # as it is if NUMBA_DISABLE_JIT is set

    def _run(self, as_python: bool, ready: tuple[Any, ...]) -> Any:
        if as_python:
            return self._interpret(ready)
        compiled = self._compiled
        try:
            if compiled.signatures:
                return compiled(*ready)
            with _announcing():
                return compiled(*ready)
        except Exception as error:
            # numba also reads and writes its cache in that call, before the body has changed anything.
            if _types(ready) in compiled.signatures and not isinstance(error, OSError):
                raise
        self._recompile(_types(ready))
        return self._compiled(*ready)

    def _interpret(self, arguments: tuple[Any, ...]) -> Any:
        global _interpreted
        start = time.thread_time()
        with np.errstate(all="ignore"):
            result = self.body(*arguments)
        _interpreted += time.thread_time() - start
        return result

    def _recompile(self, types: tuple[Any, ...]) -> None:
        """Replace a damaged cache, or do without one that cannot be written."""
        with _lock, _announcing():
            if types not in self._compiled.signatures and (folder := _cache_folder(self.body)):
                shutil.rmtree(folder, ignore_errors=True)
                self._compiled = _compile(self.body, _cache_folder(self.body))
                with suppress(Exception):  # a fault of the body's own comes again below
                    self._compiled.compile(types)
            if types not in self._compiled.signatures:
                self._compiled = _compile(self.body, None)
                self._compiled.compile(types)


def _types(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    import numba

    return tuple(map(numba.typeof, arguments))


def prepared(value: Any) -> Any:
    """Arrays of one layout, so that one compilation serves. Named tuples are taken to be so already."""
    if type(value) is tuple:
        return tuple(map(prepared, value))
    if isinstance(value, np.ndarray) and not (value.flags.c_contiguous and value.flags.writeable):
        return value.copy()
    return value


def _compile(body: Callable[..., Any], folder: Path | None) -> Any:
    import numba
    from numba.extending import register_jitable

    import_module("stabilize.numerics.vector_types")  # which teaches numba the functions of `lanes`
    for function, known in list(_helpers.items()):
        if not known:
            register_jitable(error_model="numpy")(function)
            _helpers[function] = True
    options = {"error_model": "numpy", "nogil": True}
    usual = numba.config.CACHE_DIR
    try:
        if folder is not None:
            numba.config.CACHE_DIR = str(folder)
            with suppress(RuntimeError):  # numba can write nowhere
                cached = numba.njit(cache=True, **options)(body)
                # Where it cannot write in the folder, it turns to the install.
                if cached is body or Path(cached.stats.cache_path).is_relative_to(folder):
                    return cached
        return numba.njit(**options)(body)
    finally:
        numba.config.CACHE_DIR = usual


def _digest(body: Callable[..., Any]) -> str:
    """numba watches only the kernel's own file; this also covers the helpers that it calls."""
    files = {str(Path(__file__).with_name(name)) for name in ("lanes.py", "vector_types.py")}
    pending = [body]
    while pending:
        function = pending.pop()
        if (file := inspect.getfile(function)) not in files:
            files.add(file)
            pending += [f for f in function.__globals__.values() if inspect.isfunction(f) and f in _helpers]
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in sorted(files))).hexdigest()[:16]


def _cache_folder(body: Callable[..., Any]) -> Path | None:
    """In the first writable one of numba's own setting, the user's cache and a private temporary folder."""
    import platformdirs

    user = os.getuid() if hasattr(os, "getuid") else 0
    roots = [os.environ.get("NUMBA_CACHE_DIR")]
    # A user with no home has no cache: platformdirs then raises, or leaves the ~ in its answer.
    with suppress(RuntimeError, KeyError, OSError):
        if os.path.isabs(users_cache := platformdirs.user_cache_dir()):
            roots.append(users_cache)
    homes = [Path(root, "stabilize").absolute() for root in roots if root]
    with suppress(OSError):
        homes.append(Path(tempfile.gettempdir(), f"stabilize-cache-{user}"))
    for home in homes:
        with suppress(OSError):
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            if home.lstat().st_uid == user:  # the cache holds code, so it must be ours
                (folder := home / _digest(body)).mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _announcing() -> Any:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _: Any) -> None:
            global _announced
            # A worker's line would land in the middle of its parent's progress bar.
            if not _announced and multiprocessing.parent_process() is None:
                _announced = True
                print("stabilize: compiling its inner loops; later runs reuse them.", file=sys.stderr)

        def on_end(self, _: Any) -> None:
            pass

    return event.install_listener("numba:compile", Announcer())
