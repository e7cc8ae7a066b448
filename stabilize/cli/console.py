"""What goes to standard error: remarks and progress."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, TextIO

from stabilize.errors import printable

# The spinner comes once a command has written nothing for this long.
_QUIET_SECONDS = 2.0
_FRAME_SECONDS = 0.125


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextmanager
def progress(
    label: str, total: Callable[[], int | None], done: int = 0, shown: bool = True
) -> Iterator[Callable[[int], None]]:
    """A bar, on a terminal only. Yields the function that advances it."""
    if not (shown and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = label, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    console = Console(stderr=True, soft_wrap=True)
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("", total=total(), completed=done)
    with spinner.aside() if (spinner := _spinner.get()) else nullcontext(), bar:
        yield lambda rows: bar.advance(task, rows)


@contextmanager
def working(typed: bool) -> Iterator[None]:
    """On a terminal, a spinner and the time so far, whenever the command has long been silent.

    ``typed`` says that the command reads standard input. There is no spinner if that is the keyboard.
    """
    if not (sys.stderr and sys.stdout and sys.stderr.isatty()) or (typed and os.isatty(0)):
        yield
        return
    spinner = _Spinner(sys.stderr)
    token = _spinner.set(spinner)
    stdout: Any = _Stream(sys.stdout, spinner)
    stderr: Any = _Stream(sys.stderr, spinner)
    spinner.start()
    try:
        with redirect_stdout(stdout), redirect_stderr(stderr):
            yield
    finally:
        _spinner.reset(token)
        spinner.finish()


class _Spinner(threading.Thread):
    def __init__(self, terminal: TextIO) -> None:
        super().__init__(daemon=True)
        self._terminal = terminal
        self._began = self._last_output = time.monotonic()
        self._guard = threading.RLock()
        self._finished = threading.Event()
        self._writers = 0
        self._live: Any = None
        self.mid_line = False

    def run(self) -> None:
        while not self._finished.wait(_FRAME_SECONDS):
            if not self._due():
                continue
            from rich.console import Console
            from rich.live import Live
            from rich.spinner import Spinner

            with self._guard:
                if not self._due():
                    continue
                if self._live is None:
                    wheel = Spinner("line")
                    untouched: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
                    console = Console(file=self._terminal)
                    self._live = Live(wheel, console=console, auto_refresh=False, transient=True, **untouched)
                    self._live.start()
                wheel.update(text=f"working, {timedelta(seconds=int(time.monotonic() - self._began))}")
                self._live.refresh()

    def _due(self) -> bool:
        busy = self._writers or self.mid_line or self._finished.is_set()
        return not busy and time.monotonic() - self._last_output >= _QUIET_SECONDS and self._in_foreground()

    def _in_foreground(self) -> bool:
        try:
            return os.tcgetpgrp(self._terminal.fileno()) == os.getpgrp()
        except (AttributeError, OSError):  # there is no job control
            return True

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Leave the terminal, with the spinner wiped off it, to something else."""
        try:
            with self._guard:
                self._writers += 1
                live, self._live, self.mid_line = self._live, None, False
                if live is not None:
                    live.stop()
            yield
        finally:
            with self._guard:
                self._writers -= 1
                self._last_output, self.mid_line = time.monotonic(), False

    def finish(self) -> None:
        with self.aside():
            self._finished.set()
        self.join()


_spinner: ContextVar[_Spinner | None] = ContextVar("spinner", default=None)


class _Stream:
    """Standard output or error, passed on unchanged once the spinner is out of the way."""

    def __init__(self, stream: TextIO, spinner: _Spinner) -> None:
        self._stream, self._spinner, self._on_screen = stream, spinner, stream.isatty()

    def write(self, text: str) -> int:
        with self._spinner.aside():
            written = self._stream.write(text)
        self._spinner.mid_line = self._on_screen and text[-1:] not in ("", "\n")
        return written

    def writelines(self, lines: Iterable[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
