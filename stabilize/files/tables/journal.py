"""The rows of a long run so far, kept beside its output so that the run can be resumed.

For the output ``NAME`` the folder ``NAME.partial`` holds ``run.json``, with the format's version and a
digest of the inputs and options, and an Arrow file ``DIGEST-FIRSTROW.arrow`` for each finished piece.
Files appear there only when whole. Progress is counted in rows, not pieces, so a release that cuts
work differently can still take a run up. A live run holds the system's lock on ``run.lock``, which
ends with its process.
"""

import errno
import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from filelock import FileLock, Timeout

from stabilize.errors import StabilizeError, warn
from stabilize.files.replacing import replacing, writable
from stabilize.files.tables.arrow import from_arrow
from stabilize.files.text import is_stdin, readable

FORMAT = 1
_MANIFEST, _LOCK = "run.json", "run.lock"


def digest(inputs: Iterable[Path], options: Mapping[str, Any]) -> str | None:
    """What a run's table depends on. None if an input is a pipe, which cannot be read twice."""
    total = hashlib.sha256(json.dumps(options, sort_keys=True).encode())
    for path in inputs:
        if is_stdin(path) or not path.is_file():
            return None
        with readable(path), path.open("rb") as stream:
            total.update(json.dumps(path.name).encode() + hashlib.file_digest(stream, "sha256").digest())
    return total.hexdigest()


class Journal:
    """Making one locks the folder, until `close` or `discard`."""

    def __init__(self, output: Path, identity: str | None, resume: bool) -> None:
        self.folder = output.with_name(output.name + ".partial")
        self._identity = identity
        self._pieces: list[Path] = []
        self.rows = 0
        manifest = self.folder / _MANIFEST
        with writable(output):
            self._claim(output)
            try:
                if resume and manifest.exists():
                    self._take_up(manifest)
                else:
                    self._start(manifest, output, resume)
            except BaseException:
                (self.close if manifest.exists() else self.discard)()
                raise

    def _claim(self, output: Path) -> None:
        self.folder.mkdir(exist_ok=True)
        names = {entry.name for entry in self.folder.iterdir() if not entry.name.startswith(f".{_MANIFEST}.")}
        if _MANIFEST not in names and names - {_LOCK}:
            raise StabilizeError(f"{self.folder}: is in the way and is not a run of ours; move it")
        # The fallback is a marker file, which a killed run would leave behind for good.
        self._lock = FileLock(self.folder / _LOCK, fallback_to_soft=False)
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise StabilizeError(
                f"{output}: another run is writing it now; wait for that one, or give another -o FILE"
            ) from None
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS):
                raise
            warn(f"{self.folder}: this file system has no locks, so start no second run with the same -o")
        else:
            if not (self.folder / _LOCK).exists():  # its last holder has just removed it
                self.close()
                self._claim(output)

    def _start(self, manifest: Path, output: Path, resume: bool) -> None:
        if resume:
            warn(f"{output}: no interrupted run to resume, so it starts from the beginning")
        elif manifest.exists():
            warn(f"{self.folder}: the interrupted run is started over; --resume would have continued it")
        self._empty()
        with replacing(manifest) as draft:
            draft.write_text(json.dumps({"format": FORMAT, "digest": self._identity}))

    def _take_up(self, manifest: Path) -> None:
        restart = "leave --resume out to start over"
        try:
            stored = json.loads(manifest.read_text())
            version, identity = int(stored["format"]), stored["digest"]
        except (ValueError, KeyError, TypeError):
            raise StabilizeError(f"{manifest}: is damaged; {restart}") from None
        if version > FORMAT:
            raise StabilizeError(f"{manifest}: is from a later release; upgrade stabilize, or {restart}")
        if identity is None or self._identity is None:
            raise StabilizeError(
                f"{self.folder}: a run that reads a pipe or standard input cannot be resumed; {restart}"
            )
        if identity != self._identity:
            raise StabilizeError(
                f"{self.folder}: the input or options have changed since that run; restore them, or {restart}"
            )
        for draft in self.folder.glob(".*.tmp"):  # left by a kill
            draft.unlink()
        while (piece := self._next_piece()).exists():
            try:
                rows = _read(piece).num_rows
            except (pa.ArrowException, OSError):  # damaged since; it is computed again
                break
            self._pieces.append(piece)
            self.rows += rows

    def _next_piece(self) -> Path:
        return self.folder / f"{str(self._identity)[:12]}-{self.rows:012d}.arrow"

    def append(self, frame: pd.DataFrame) -> None:
        piece, table = self._next_piece(), pa.Table.from_pandas(frame, preserve_index=False)
        with (
            replacing(piece) as draft,
            draft.open("wb") as sink,
            pa.ipc.new_file(sink, table.schema) as writer,
        ):
            writer.write_table(table)
        self.rows += len(frame)

    def continued(self, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """The rows kept so far and then these, each kept before it is passed on."""
        frames = iter(frames)
        first = list(islice(frames, 1))
        for piece in self._pieces:
            kept = from_arrow(_read(piece))
            yield _with_columns(kept, first[0].columns) if first else kept
        for frame in chain(first, frames):
            self.append(frame)
            yield frame

    def close(self) -> None:
        """Leave the rows for a later run."""
        self._lock.release()

    def discard(self) -> None:
        self._empty()
        with suppress(OSError):  # it goes while it is still ours, where the system allows that
            (self.folder / _LOCK).unlink()
        self.close()
        with suppress(OSError):
            self.folder.rmdir()

    def _empty(self) -> None:
        # The manifest goes last, so that a kill on the way leaves a run that is still known as ours.
        for file in [*self.folder.glob("*.arrow"), *self.folder.glob(".*.tmp"), self.folder / _MANIFEST]:
            file.unlink(missing_ok=True)


def _with_columns(kept: pd.DataFrame, columns: pd.Index) -> pd.DataFrame:
    """Rows of an earlier release, whose columns kept their places. Those added since are left empty."""
    return kept.set_axis(columns[: kept.shape[1]], axis="columns").reindex(columns=columns)


def _read(piece: Path) -> pa.Table:
    with piece.open("rb") as source:
        return pa.ipc.open_file(source).read_all()
