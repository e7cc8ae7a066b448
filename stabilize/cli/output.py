"""Sending a command's table to standard output or to a file."""

import shutil
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import typer

from stabilize.cli.console import progress, say
from stabilize.cli.terminal import fitted_lines
from stabilize.errors import StabilizeError
from stabilize.files.replacing import replacing
from stabilize.files.tables.journal import Journal, digest
from stabilize.files.tables.writing import SUFFIXES, save, write
from stabilize.screening.bulk import Task
from stabilize.screening.cluster import dask_client
from stabilize.screening.workers import run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COUNTED = ("stable", "unstable", "critical", "undecided", "error")


def check_destination(path: Path, inputs: Sequence[Path]) -> None:
    """Refuse, before any work, a file that cannot be written or is an input."""
    if not path.parent.is_dir():
        raise StabilizeError(f"{path}: the folder {path.parent} does not exist; create it first")
    if path.is_dir():
        raise StabilizeError(f"{path}: is a folder; name a file")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise StabilizeError(f"{path}: is an input; write the results to another file")


@dataclass
class Output:
    """Where a table goes. Making one checks the choice, so make it before the work starts."""

    path: Path | None
    chosen: str | None
    inputs: Sequence[Path]

    def __post_init__(self) -> None:
        self.form = self.chosen or "table"
        if self.path is not None:
            check_destination(self.path, self.inputs)
            named = SUFFIXES.get(self.path.suffix.lower())
            if named is None and self.chosen is None:
                raise StabilizeError(f"{self.path}: end the name in {', '.join(SUFFIXES)}, or give --format")
            if named and self.chosen and not named.startswith(self.chosen):
                raise StabilizeError(
                    f"{self.path}: its ending disagrees with --format {self.chosen}; drop one"
                )
            self.form = named or self.form

    @property
    def for_reading(self) -> bool:
        """Whether a person, rather than a program, gets the result."""
        return self.path is None and self.form == "table"

    def axes(self, plot: Path) -> "Axes":
        """Axes for the command's figure, once its file is known to be one that can be written."""
        from stabilize.plots.style import blank_axes

        check_destination(plot, self.inputs)
        return blank_axes(plot)

    def emit(self, frames: pd.DataFrame | Iterable[pd.DataFrame], drafts: Path | None = None) -> None:
        frames = [frames] if isinstance(frames, pd.DataFrame) else frames
        if self.for_reading and sys.stdout.isatty():
            for line in fitted_lines(frames, shutil.get_terminal_size().columns):
                print(line)
        elif self.path is None:
            write(frames, sys.stdout, self.form)
        else:
            with replacing(self.path, drafts) as draft:
                save(frames, draft, self.form)

    def stream(
        self,
        tasks: Callable[[int], Iterable[Task]],
        total: Callable[[], int | None],
        options: Mapping[str, Any],
        workers: int | None,
        scheduler: str | None,
        resume: bool,
    ) -> None:
        """Run a job of any size, and exit with status 1 if any row has an `error`.

        ``tasks(n)`` makes the tasks for all but the first n rows. ``options`` are whatever, beside the
        input files, the table depends on.
        """
        if resume and self.path is None:
            raise StabilizeError("--resume continues a run that was writing a file; give the same -o FILE")
        rows = failed = 0
        verdicts: Counter[str] = Counter()

        def counted(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            nonlocal rows, failed
            for frame in frames:
                rows, failed = rows + len(frame), failed + int(frame["error"].notna().sum())
                if self.for_reading:
                    verdicts.update(frame["verdict"].value_counts().to_dict())
                yield frame

        def computed(done: int) -> Any:
            shown = self.path is not None or not sys.stdout.isatty()
            with dask_client(scheduler) as client, progress("rows", total, done, shown) as advance:
                for frame in run(tasks(done), workers, client):
                    advance(len(frame))
                    yield frame

        if self.path is None or (self.path.exists() and not self.path.is_file()):
            with closing(computed(0)) as frames:
                self.emit(counted(frames))
        else:
            identity = digest(self.inputs, options)
            with closing(Journal(self.path, identity, resume)) as journal:
                try:
                    with closing(computed(journal.rows)) as frames:
                        self.emit(counted(journal.continued(frames)), journal.folder)
                except BaseException:
                    if journal.rows:
                        advice = (
                            "add --resume to continue" if identity else "a run on a pipe cannot be resumed"
                        )
                        say(f"{journal.rows:,} rows are kept in {journal.folder}; {advice}.")
                    else:
                        journal.discard()
                    raise
                journal.discard()
        if verdicts.total() > 1:
            sys.stdout.flush()  # so that the count follows the table where both go to one file
            say(
                "Verdicts: "
                + ", ".join(f"{verdicts[name]:,} {name}" for name in _COUNTED if verdicts[name])
                + "."
            )
        if failed:
            say(f"{failed:,} of {rows:,} rows failed; the `error` column says why.")
            raise typer.Exit(1)
