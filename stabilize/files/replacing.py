"""Writing a file whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stabilize.errors import StabilizeError


@contextmanager
def writable(path: Path) -> Iterator[None]:
    """Turn a failure to write this file into a message."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise StabilizeError(
            f"{path}: cannot be written ({reason}); check the folder and its free space"
        ) from None


@contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[Path]:
    """A temporary file that becomes ``path`` only once it is whole and on the disk.

    It lies beside the file, or in a ``folder`` that does.
    """
    target = path.resolve()  # write through a link, not over it
    home = target.parent if folder is None or path.is_symlink() else folder
    draft = home / f".{target.name}.{os.getpid()}.tmp"
    with writable(path):
        if target.exists() and not target.is_file():  # a device or a pipe holds no earlier result
            yield path
            return
        try:
            _create(draft, target)
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            with suppress(OSError):  # there was no earlier file, or this file system has no permissions
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _create(draft: Path, target: Path) -> None:
    """The draft of an existing file is private while it is written. It gets that file's group, if it may."""
    if target.exists():
        draft.touch(0o600)
        with suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(draft, -1, target.stat().st_gid)
