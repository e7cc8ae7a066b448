"""Splitting a model file into records, one for each model, without holding a large file in memory."""

import json
import re
import tomllib
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from stabilize import limits
from stabilize.errors import ModelError, located, quoted
from stabilize.files.matlab.butools import holds_variables, read_variables
from stabilize.files.models.schema import Description
from stabilize.files.text import content_suffix, decoded, is_binary, open_bytes, shown
from stabilize.models.model import is_proof

_LOOK_BYTES = 4096
_OPENS_JSON = re.compile(r"\s*(\[\s*(\{|$)|\{ *$)", re.MULTILINE)
_TWO_OBJECTS = re.compile(r"\s*\{.*\}[ \t]*\n\s*\{")
# TOML's four kinds of string, each up to its end or to where it fails to have one, and its comments.
_QUOTED_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^"\\]++|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:\\.|[^"\\\n]++)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_DOTTED = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){2,}+")  # no number has two points
_MOST_DOTS = 200_000
# The first bytes of a workbook, old or new, and of Parquet.
_BINARY_TABLES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")
_BY_LINE = (".jsonl", ".ndjson")
_TABLE_SUFFIXES = (".csv", ".tsv", ".swf")
_A_TABLE = (
    "is a table, not a model; if its rows are designs, give it to `sweep` as its table, "
    "and if it is a log of jobs, give it to `fit`"
)
_MOST_BLANK_LINES = 100_000
_PIECES_SKIPPED = 6  # of a line that is too long, each of the size of the limit


class Record(NamedTuple):
    """One model of a file, not yet checked."""

    file: str
    unit: str  # "line" or "model" in a file of many, and "" in a file of one
    number: int
    content: str | Description | ModelError  # an unparsed line, a description, or why there is none

    @property
    def source(self) -> str:
        return f"{self.file}, {self.unit} {self.number}" if self.unit else self.file


def records(path: Path) -> Iterator[Record]:
    """A file that cannot be parsed is a record of its error."""
    file = shown(path)
    with open_bytes(path) as raw:
        start = raw.peek(_LOOK_BYTES)
        try:
            if holds_variables(path, start):
                yield Record(file, "", 1, read_variables(path, raw))
                return
            if start.startswith(_BINARY_TABLES):
                raise ModelError(f"{file}: {_A_TABLE}")
            # A damaged line of JSON Lines is an error of that row alone.
            if is_binary(raw) and content_suffix(path) not in _BY_LINE and not start.startswith(b"{"):
                raise ModelError(f"{file}: is not text; give a model as TOML, JSON or a MATLAB .mat file")
        except ModelError as error:
            yield Record(file, "", 1, error)
            return
        with decoded(raw, path) as stream:
            yield from _text_records(file, content_suffix(path), stream)


def _text_records(file: str, suffix: str, stream: TextIO) -> Iterator[Record]:
    text = _opening(stream)
    by_line = suffix in _BY_LINE
    # Ordinary JSON is sometimes saved under those endings too, and JSON Lines under others.
    whole = _OPENS_JSON.match(text) if by_line else suffix == ".toml" or not _TWO_OBJECTS.match(text)
    if not whole:
        yield from _lines(file, text, stream)
        return
    text += stream.read(max(limits.FILE_BYTES + 1 - len(text), 0))
    try:
        document = _parse_whole(suffix, text)
    except ModelError as error:
        if by_line:
            yield from _lines(file, text, stream)
        else:
            problem = _A_TABLE if _is_table(suffix, text) else str(error)
            yield Record(file, "", 1, ModelError(located(file, problem)))
        return
    if is_proof(document):
        yield Record(file, "", 1, ModelError(f"{file}: is a proof, not a model; check it with `verify`"))
    elif isinstance(document, list):
        yield from (Record(file, "model", i + 1, Description(item)) for i, item in enumerate(document))
    else:
        yield Record(file, "", 1, Description(document))


def _opening(stream: TextIO) -> str:
    """As far as the second line that is not blank."""
    lines: list[str] = []
    filled, room = 0, limits.FILE_BYTES + 1
    while filled < 2 and len(lines) < _MOST_BLANK_LINES and (line := stream.readline(room)):
        lines.append(line)
        filled, room = filled + (not line.isspace()), room - len(line)
    return "".join(lines)


def _is_table(suffix: str, text: str) -> bool:
    """For text that is no model: whether it is delimited, or a workload log, whose comments start with ;."""
    lines = [line for line in text[:_LOOK_BYTES].splitlines() if line.strip() and not line.startswith("#")]
    if suffix in _TABLE_SUFFIXES or not lines:
        return suffix in _TABLE_SUFFIXES
    delimited = len(lines) > 1 and all(re.fullmatch(r"[^={\[]*[,;\t|][^={]*", line) for line in lines[:2])
    return delimited or lines[0].startswith(";")


def _lines(file: str, start: str, stream: TextIO) -> Iterator[Record]:
    """``start`` is what has been read of the stream already."""
    empty, rest = True, iter(partial(stream.readline, limits.FILE_BYTES + 1), "")
    if not start.endswith("\n"):
        start += next(rest, "")
    lines = chain((found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", start)), rest)
    blank = 0
    for number, line in enumerate(lines, 1):
        blank = blank + 1 if line.isspace() else 0
        if blank > _MOST_BLANK_LINES:
            problem = (
                f"has over {_MOST_BLANK_LINES:,} blank lines in a row, and was read no further; remove them"
            )
            yield Record(file, "line", number, ModelError(f"{file}: {problem}"))
            return
        if len(line) > limits.FILE_BYTES:
            # Look for the end of the line, but not without limit.
            pieces = chain([line], islice(lines, _PIECES_SKIPPED))
            ended = any(piece.endswith("\n") for piece in pieces) or not next(lines, "")
            problem = f"is over {limits.FILE_BYTES >> 20} MB" + ("" if ended else ", and was read no further")
            yield Record(
                file, "line", number, ModelError(f"{file}, line {number}: {problem}; put one model on a line")
            )
            if not ended:
                return
        elif blank:
            continue
        else:
            yield Record(file, "line", number, line)
        empty = False
    if empty:
        yield Record(file, "", 1, ModelError(f"{file}: holds no model; write one model on each line"))


def _parse_whole(suffix: str, text: str) -> Any:
    if len(text) > limits.FILE_BYTES:
        raise ModelError(f"is over {limits.FILE_BYTES >> 20} MB, the limit; put many models in a .jsonl file")
    if not text.strip():
        raise ModelError("is empty; `stabilize template` prints a model to start from")
    if suffix == ".json" or (suffix != ".toml" and re.match(r"\s*(\[\s*)?\{", text)):
        document = parse_json(text)
        if document == []:
            raise ModelError("holds no model; add one to the list")
        return document
    _check_dotted_keys(text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        if "\N{NO-BREAK SPACE}" in text:  # as pasted from a web page
            return _parse_whole(suffix, text.replace("\N{NO-BREAK SPACE}", " "))
        raise ModelError(f"is not valid TOML: {error}; correct that, and put words in quotes") from None


def _check_dotted_keys(text: str) -> None:
    """The TOML parser needs time and memory that grow with the square of a key's dots."""
    in_all = 0
    for key in _DOTTED.finditer(_QUOTED_OR_COMMENT.sub("_", text)):
        if (dots := key[0].count(".")) > limits.NESTING:
            raise _too_deep()
        if (in_all := in_all + dots) > _MOST_DOTS:
            raise ModelError("has too many dotted keys to read; write its tables under [headers]")


def _too_deep() -> ModelError:
    return ModelError(f"is nested over {limits.NESTING} deep, the limit; flatten it")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise ModelError(f"the key {quoted(key)} is given twice; keep one")
            seen.add(key)
    return table


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def parse_json(text: str) -> Any:
    try:
        return _DECODER.decode(text.lstrip("\ufeff").rstrip("\r\n"))
    except RecursionError:
        raise _too_deep() from None
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if "\n" in text.strip() else ""
        remedy = "for one model a line, name the file .jsonl" if error.msg == "Extra data" else "correct that"
        raise ModelError(f"is not valid JSON: {error.msg} at {line}column {error.colno}; {remedy}") from None
    except ModelError:
        raise
    except ValueError:
        raise ModelError("holds a number with thousands of digits; shorten it") from None
