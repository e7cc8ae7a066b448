"""Reading a table from a file. Its format is told by its content, since a pipe has no name."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TextIO

from stabilize import limits
from stabilize.errors import ModelError
from stabilize.files import text
from stabilize.files.tables import sheets
from stabilize.files.tables.json_records import looks_like_json, read_json
from stabilize.files.tables.sheets import HEADER_WITHIN, Purpose, Sheet
from stabilize.files.tables.swf import looks_like_swf, read_swf
from stabilize.files.tables.text_tables import read_text_table
from stabilize.files.tables.workbooks import read_workbook

_SAMPLE_CHARACTERS = 2**20
_MOST_HELD_BYTES = 2**29


def read_sheet(path: Path, purpose: Purpose) -> Sheet:
    """A table in text, XLSX, Parquet, JSON records or the Standard Workload Format; gzipped or piped too."""
    source, suffix = text.shown(path), text.content_suffix(path)
    with text.open_bytes(path) as raw:
        start = raw.peek(4)[:4]
        if start == b"\xd0\xcf\x11\xe0" or suffix in (".ods", ".numbers", ".xlsb"):
            raise ModelError(
                f"{source}: this kind of workbook cannot be read; save it as .xlsx or .csv, unlocked"
            )
        if start == b"PAR1":
            return _read_parquet(text.rewindable(raw, path, _MOST_HELD_BYTES), source, purpose)
        if start == b"PK\x03\x04":
            return read_workbook(text.rewindable(raw, path, _MOST_HELD_BYTES), source, purpose)
        if start.startswith((b"\xfd7zX", b"\x28\xb5\x2f\xfd")) or re.match(rb"BZh[1-9]", start):
            raise ModelError(f"{source}: is packed, and not with gzip; unpack it first")
        if suffix == ".toml":
            raise ModelError(f"{source}: is a model, not a table; `classify` takes it as it is")
        if text.is_binary(raw):
            raise ModelError(f"{source}: is not text, XLSX or Parquet; save the table as one of those")
        with text.decoded(_within_limits(raw, path, purpose), path) as stream:
            return _read_text(_lines(stream, source), source, purpose, suffix)


def _within_limits(raw: io.BufferedReader, path: Path, purpose: Purpose) -> io.BufferedReader:
    """The same bytes, once a quick pass has found them not too many. Of a pipe, it sees only the start."""
    if text.is_stdin(path) or not path.is_file():
        start, raw = text.read_ahead(raw, path, limits.FILE_BYTES + 1)
        _check_size([start], text.shown(path), purpose)
    else:
        with text.open_bytes(path) as again:
            _check_size(iter(partial(again.read, 2**20), b""), text.shown(path), purpose)
    return raw


def _check_size(pieces: Iterable[bytes], source: str, purpose: Purpose) -> None:
    size = lines = open_line = 0
    for piece in pieces:
        size += len(piece)
        if purpose.whole and size > limits.FILE_BYTES:
            raise _too_long(f"{source}: is")
        ends = max(piece.count(b"\n"), piece.count(b"\r"))
        open_line = 0 if ends else open_line + len(piece)
        if open_line > limits.FILE_BYTES:
            raise _too_long(f"{source}: has a line of")
        lines += ends
        purpose.check_size(source, lines - HEADER_WITHIN)


def _too_long(subject: str) -> ModelError:
    return ModelError(f"{subject} over {limits.FILE_BYTES >> 20} MB, the limit for text; use Parquet")


def _lines(stream: TextIO, source: str) -> Iterator[str]:
    for line in iter(partial(stream.readline, limits.FILE_BYTES + 1), ""):
        if len(line) > limits.FILE_BYTES:
            raise _too_long(f"{source}: has a line of")
        yield line.lstrip("\ufeff").rstrip("\x1a\0")


def _read_text(lines: Iterator[str], source: str, purpose: Purpose, suffix: str) -> Sheet:
    top, size = [], 0
    while size < _SAMPLE_CHARACTERS and (line := next(lines, None)) is not None:
        top.append(line)
        size += len(line) + 1
    lines = chain(top, lines)
    if looks_like_json(top):
        return read_json(lines, top, source, purpose)
    if suffix == ".swf" or looks_like_swf(top):
        return read_swf(lines, source, purpose)
    return read_text_table(lines, top, source, purpose)


def _read_parquet(stream: io.BufferedIOBase, source: str, purpose: Purpose) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet

    from stabilize.files.tables.arrow import exact_frame

    try:
        with pyarrow.parquet.ParquetFile(stream) as file:
            header = file.schema_arrow.names
            kept = [header[place] for place in purpose.places(header)]
            purpose.check_size(source, file.metadata.num_rows, len(kept))
            frame = exact_frame(file.read(None if purpose.whole else kept))
            first = file.iter_batches(sheets.SAMPLE_ROWS, columns=header[: sheets.SAMPLE_COLUMNS])
            top = None if purpose.whole else next(first, None)
            sample = None if top is None else sheets.sample_of(exact_frame(pa.Table.from_batches([top])))
    except (pa.ArrowException, OSError):
        raise ModelError(f"{source}: is a damaged Parquet file; write it again") from None
    sheet = sheets.from_frame(frame, purpose, source)
    return sheet if purpose.whole else replace(sheet, header=header, sample=sample)
