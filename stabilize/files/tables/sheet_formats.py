"""Reading a table from a file. Its format is told by its content, since a pipe has no name."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from stabilize import limits
from stabilize.errors import ModelError
from stabilize.files.tables import sheets
from stabilize.files.tables.sheets import HEADER_WITHIN, Purpose, Row, Sheet
from stabilize.files.tables.workbooks import read_workbook
from stabilize.files.text import content_suffix, decoded, is_binary, is_stdin, open_bytes, rewindable, shown

# The fields of the Standard Workload Format 2.2 (Chapin et al. 1999; Feitelson's Parallel Workloads Archive).
SWF_FIELDS = (
    "job_number",
    "submit_time",
    "wait_time",
    "run_time",
    "number_of_allocated_processors",
    "average_cpu_time_used",
    "used_memory",
    "requested_number_of_processors",
    "requested_time",
    "requested_memory",
    "status",
    "user_id",
    "group_id",
    "executable_number",
    "queue_number",
    "partition_number",
    "preceding_job_number",
    "think_time_from_preceding_job",
)
SWF_DELIMITER = " "
_SWF_LINE = re.compile(rf"\s*(?:-?[0-9.]+\s+){{{len(SWF_FIELDS) - 1}}}-?[0-9.]+\s*")

_SAMPLE_CHARACTERS = 2**20
_COMMENTS = ("#", "//", "```")  # around JSON
_KEYS_WITHIN = 1000
_MOST_HELD_BYTES = 2**29
_SPACE_AFTER_QUOTE = re.compile(r'(?<=[^\s",;|])" +(?=[,;|\t]|$)')


def read_sheet(path: Path, purpose: Purpose) -> Sheet:
    """CSV and its kin, XLSX, Parquet, JSON records or the Standard Workload Format; gzipped or piped too."""
    source = shown(path)
    with open_bytes(path) as raw:
        start = raw.peek(4)[:4]
        if start == b"\xd0\xcf\x11\xe0" or content_suffix(path) in (".ods", ".numbers", ".xlsb"):
            raise ModelError(
                f"{source}: this kind of workbook cannot be read; save it as .xlsx or .csv, unlocked"
            )
        if start == b"PAR1":
            return _read_parquet(rewindable(raw, path, _MOST_HELD_BYTES), source, purpose)
        if start == b"PK\x03\x04":
            return read_workbook(rewindable(raw, path, _MOST_HELD_BYTES), source, purpose)
        if start.startswith((b"\xfd7zX", b"\x28\xb5\x2f\xfd")) or re.match(rb"BZh[1-9]", start):
            raise ModelError(f"{source}: is packed, and not with gzip; unpack it first")
        if content_suffix(path) == ".toml":
            raise ModelError(f"{source}: is a model, not a table; `stabilize classify` takes it as it is")
        if is_binary(raw):
            raise ModelError(f"{source}: is not text, XLSX or Parquet; save the table as one of those")
        if not purpose.whole and not is_stdin(path) and path.is_file():
            _count_lines(path, purpose)
        with decoded(raw, path) as stream:
            return _read_text(_lines(stream, source, purpose), source, purpose, content_suffix(path))


def _count_lines(path: Path, purpose: Purpose) -> None:
    """Refuse a file that is too long before parsing any of it."""
    lines = 0
    with open_bytes(path) as stream:
        while piece := stream.read(2**20):
            lines += piece.count(b"\n")
            purpose.check_size(shown(path), lines - HEADER_WITHIN)


def _lines(stream: TextIO, source: str, purpose: Purpose) -> Iterator[str]:
    size, megabytes = 0, limits.FILE_BYTES >> 20
    for line in iter(partial(stream.readline, limits.FILE_BYTES + 1), ""):
        size = size + len(line) if purpose.whole else len(line)
        if size > limits.FILE_BYTES:
            subject = "is" if purpose.whole else "has a line of"
            raise ModelError(f"{source}: {subject} over {megabytes} MB, the limit for text; use Parquet")
        yield line.lstrip("\ufeff").rstrip("\x1a\0")


def _read_text(lines: Iterator[str], source: str, purpose: Purpose, suffix: str) -> Sheet:
    top, size = [], 0
    while size < _SAMPLE_CHARACTERS and (line := next(lines, None)) is not None:
        top.append(line)
        size += len(line) + 1
    sample, lines = "".join(line for line in top if not line.startswith(_COMMENTS)), chain(top, lines)
    if re.match(r'\s*\{\s*"', sample):
        return _from_records(_json_lines(lines, source), source, purpose, "line")
    if re.match(r"\s*\[\s*\{", sample):
        return _from_records(_json_array(lines, source), source, purpose, "record")
    first = next((line for line in top if line.strip() and not line.lstrip().startswith(";")), "")
    if suffix == ".swf" or ("\t" not in first and _SWF_LINE.fullmatch(first)):
        return _read_swf(lines, source, purpose)
    return _read_delimited(lines, top, source, purpose)


def _read_delimited(lines: Iterator[str], top: list[str], source: str, purpose: Purpose) -> Sheet:
    def fit(delimiter: str) -> sheets.Fit:
        return sheets.find_header(_split(top, delimiter, source, strict=False), purpose)[0]

    usual_limit = csv.field_size_limit(limits.FILE_BYTES)  # a log may hold whole prompts or stack traces
    try:
        delimiter = max(",;\t|", key=fit)
        if fit(delimiter).cells == 1:  # in a single column, a comma is part of a number
            ends = {line.rstrip("\n")[-1:] for line in top}
            delimiter = ";" if ";" in ends else "," if "," in ends else "\t"
        rows = _split(lines, delimiter, source, strict=True)
        return sheets.from_rows(source, rows, purpose, "line", delimiter)
    finally:
        csv.field_size_limit(usual_limit)


def _split(lines: Iterable[str], delimiter: str, source: str, strict: bool) -> Iterator[Row]:
    tidy = (_SPACE_AFTER_QUOTE.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield from sheets.filled(number, cells)
            number = reader.line_num + 1
    except csv.Error:
        if strict:
            raise ModelError(
                f"{source}, line {number}: a quotation mark is not matched; correct it"
            ) from None


def _read_swf(lines: Iterator[str], source: str, purpose: Purpose) -> Sheet:
    def rows() -> Iterator[Row]:
        for number, line in enumerate(lines, 1):
            if cells := line.partition(";")[0].split():
                if len(cells) != len(SWF_FIELDS):
                    raise ModelError(
                        f"{source}, line {number}: has {len(cells)} fields, where the Standard Workload "
                        f"Format has {len(SWF_FIELDS)}; correct or remove the line"
                    )
                yield number, cells

    wanted = {name for i, name in enumerate(SWF_FIELDS) if purpose.named(sheets.position_label(i))}
    either = replace(purpose, named=lambda label: label in wanted or purpose.named(label))
    cells, numbers = sheets.gather(source, rows(), list(SWF_FIELDS), either)
    cells = cells.mask(cells.isin(["-1", "-1.0", "-1.00"]), "")
    return Sheet(source, cells, "line", numbers, SWF_FIELDS, SWF_DELIMITER, headed=False)


def _json_lines(lines: Iterator[str], source: str) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.startswith(_COMMENTS):
            try:
                yield number, json.loads(line)
            except (ValueError, RecursionError):
                raise ModelError(
                    f"{source}, line {number}: is not a whole JSON record; correct or remove the line"
                ) from None


def _json_array(lines: Iterator[str], source: str) -> Iterator[tuple[int, Any]]:
    text = io.StringIO()
    for line in lines:
        if text.tell() + text.write(line) > limits.FILE_BYTES:
            raise ModelError(f"{source}: is over {limits.FILE_BYTES >> 20} MB; put one record on each line")
    try:
        return enumerate(json.loads(text.getvalue()), 1)
    except (ValueError, RecursionError):
        raise ModelError(f"{source}: is not a whole JSON array; write it again") from None


def _flat(record: Any, prefix: str = "", depth: int = 0) -> dict[str, Any]:
    """With a field of a field named as in ``request.start``."""
    if not isinstance(record, dict):
        return {}
    if not prefix and dict not in map(type, record.values()):
        return record
    fields: dict[str, Any] = {}
    for key, value in record.items():
        nested = isinstance(value, dict) and depth < limits.NESTING
        fields.update(_flat(value, f"{prefix}{key}.", depth + 1) if nested else {prefix + key: value})
    return fields


def _from_records(records: Iterator[tuple[int, Any]], source: str, purpose: Purpose, unit: str) -> Sheet:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value.encode(errors="backslashreplace").decode()  # JSON can spell half a character
        return json.dumps(value) if isinstance(value, list | bool) else sheets.as_text(value)

    flat = ((number, _flat(record)) for number, record in records)
    top = list(flat if purpose.whole else islice(flat, _KEYS_WITHIN))
    header = list(dict.fromkeys(key for _, record in top for key in record))
    keys = [header[place] for place in purpose.places(header)]
    rows = ((number, [cell(record.get(key)) for key in keys]) for number, record in chain(top, flat))
    cells, numbers = sheets.gather(source, rows if keys else iter(()), list(map(cell, keys)), purpose)
    return Sheet(source, cells, unit, numbers, header)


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
    except (pa.ArrowException, OSError):
        raise ModelError(f"{source}: is a damaged Parquet file; write it again") from None
    sheet = sheets.from_frame(frame, purpose, source)
    return sheet if purpose.whole else replace(sheet, header=header)
