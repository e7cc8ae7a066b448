"""Opening users' files, however they were saved: in any usual encoding, gzipped, or piped in as ``-``."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from stabilize.errors import ModelError, warn

FileName = str | os.PathLike[str]

_GZIP = b"\x1f\x8b"
_PEEK_BYTES = 4096
_CONTROL_CODES = range(1, 8)
_NO_UTF_8 = re.compile(rb"(?:[^\xc2-\xf4]++|[\xc2-\xf4](?=[^\x80-\xbf]))++")  # no first byte with its second

_guesses = ContextVar("bytes read as Windows-1252", default=0)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    _guesses.set(_guesses.get() + 1)
    # All that cannot be UTF-8 is taken at once, since a call for each byte is slow in a large file.
    more = _NO_UTF_8.match(error.object, error.end)
    end = more.end() if more else error.end
    return bytes(error.object[error.start : end]).decode("cp1252", "replace"), end


codecs.register_error("stabilize-1252", _as_windows_1252)


def is_stdin(path: FileName) -> bool:
    return os.fspath(path) == "-"


def shown(path: FileName) -> str:
    """The file as messages name it."""
    return "standard input" if is_stdin(path) else os.fspath(path)


def _unpacked(path: FileName) -> Path:
    path = Path(path)
    return Path(path.stem) if path.suffix.lower() == ".gz" else path


def content_suffix(path: FileName) -> str:
    """The ending in lower case, looking past ``.gz``."""
    return _unpacked(path).suffix.lower()


def stem(path: FileName) -> str:
    """The name without its folder, its ending or ``.gz``."""
    return "stdin" if is_stdin(path) else _unpacked(path).stem


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn a failure to read this file into a message."""
    name = shown(path)
    try:
        yield
    except OSError as error:
        raise ModelError(f"{name}: cannot be read ({error.strerror or error}); check the path") from None
    except UnicodeError:
        raise ModelError(f"{name}: the text is damaged; save the file again as UTF-8") from None


class _Forward(io.RawIOBase):
    """A pipe or a gzip stream, read once from its start. Closing this leaves that open."""

    def __init__(self, stream: Any, path: Path, ahead: int = _PEEK_BYTES) -> None:
        self._stream, self._path = stream, path
        self.start = self._fetch(stream.read, ahead)
        self._unread = io.BytesIO(self.start)

    def _fetch(self, read: Any, size: int) -> bytes:
        try:
            return bytes(read(size))
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise ModelError(
                f"{shown(self._path)}: is a damaged or incomplete gzip file; copy or pack it again"
            ) from None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread.read(len(buffer)) or self._fetch(self._stream.read1, len(buffer))
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """The bytes, unpacked as they are read, so a limit on what is read holds for a gzipped file too.

    ``peek`` shows the first bytes. Only a plain file on a disk is ``seekable``.
    """
    with readable(path), ExitStack() as stack:
        stream: Any
        if not is_stdin(path):
            stream = stack.enter_context(path.open("rb"))
        elif (stream := getattr(sys.stdin, "buffer", None)) is None:
            raise ModelError("standard input: is not open; name a file instead of -")
        if is_stdin(path) or not stream.seekable():
            stream = io.BufferedReader(_Forward(stream, path))
        if stream.peek(len(_GZIP)).startswith(_GZIP):
            stream = io.BufferedReader(_Forward(stack.enter_context(gzip.open(stream)), path))
        yield stream


def read_ahead(stream: io.BufferedReader, path: Path, size: int) -> tuple[bytes, io.BufferedReader]:
    """The first bytes of a pipe, and a stream that gives them again with the rest."""
    forward = _Forward(stream, path, size)
    return forward.start, io.BufferedReader(forward)


def rewindable(stream: io.BufferedReader, path: Path, limit: int) -> io.BufferedIOBase:
    """For formats that are read out of order. What is piped or gzipped is held in memory, up to a limit."""
    if stream.seekable():
        return stream
    held = io.BytesIO()
    while piece := stream.read(2**20):
        if held.tell() + len(piece) > limit:
            raise ModelError(
                f"{shown(path)}: is over {limit >> 20} MB, the limit when piped or gzipped; name a plain file"
            )
        held.write(piece)
    held.seek(0)
    return held


def _encoding(start: bytes) -> str:
    if start[:4] in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def is_binary(raw: io.BufferedReader) -> bool:
    """Whether it is no text. NULs alone do not show that, as fixed-width exports pad with them."""
    start = raw.peek(_PEEK_BYTES)[:_PEEK_BYTES]
    return _encoding(start) == "utf-8-sig" and 0 in start and any(code in start for code in _CONTROL_CODES)


@contextmanager
def decoded(raw: io.BufferedReader, path: Path) -> Iterator[io.TextIOWrapper]:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or Windows-1252; any line ending."""
    encoding = _encoding(raw.peek(4))
    before = _guesses.get()
    yield io.TextIOWrapper(raw, encoding, errors="stabilize-1252" if encoding == "utf-8-sig" else "strict")
    if _guesses.get() > before:
        warn(
            f"{shown(path)}: is not UTF-8, so it was read as Windows-1252; "
            "if names look wrong, save it as UTF-8"
        )
