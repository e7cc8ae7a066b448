"""Reading a table from JSON: a record on each line, a list of records, or objects that wrap such a list."""

import io
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from stabilize import limits
from stabilize.errors import ModelError, quoted, warn
from stabilize.files.tables import sheets
from stabilize.files.tables.sheets import Purpose, Sheet

Numbered = Iterator[tuple[int, Any]]

_COMMENTS = ("#", "//", "```")
_KEYS_WITHIN = 1000
_MOST_OBJECTS = 5_000_000  # in one piece of JSON, which is held whole
_SPACE = re.compile(r"\s*")
_DECODER = json.JSONDecoder()


def looks_like_json(top: list[str]) -> bool:
    text = "".join(line for line in top if not line.startswith(_COMMENTS))
    return re.match(r'\s*(?:\{\s*"|\[\s*\{)', text) is not None


def read_json(lines: Iterator[str], top: list[str], source: str, purpose: Purpose) -> Sheet:
    """``top`` holds the first of the lines."""
    lines = ("\n" if line.startswith(_COMMENTS) else line for line in lines)
    first, *second = islice((line for line in top if line.strip() and not line.startswith(_COMMENTS)), 2)
    by_line = first.lstrip().startswith("{") and all(line.startswith("{") for line in second)
    values: Numbered
    if by_line:
        values = (
            (number, value) for number, line in enumerate(lines, 1) for value in _values(line, source, number)
        )
    else:
        values = enumerate(_items(_values(_whole(lines, source), source, 1)), 1)

    opening = list(islice(values, 2))
    values = chain(opening, values)
    key = _key_of_records(opening[0][1], len(opening) == 1, source, purpose)
    if key is None:
        return _from_records(values, source, purpose, "line" if by_line else "record")
    return _from_records(enumerate(_unwrapped(values, key, source), 1), source, purpose, "record")


def _whole(lines: Iterator[str], source: str) -> str:
    text = io.StringIO()
    for line in lines:
        if text.tell() + text.write(line) > limits.FILE_BYTES:
            raise ModelError(f"{source}: is over {limits.FILE_BYTES >> 20} MB; put one record on each line")
    return text.getvalue()


def _values(text: str, source: str, line: int) -> Iterator[Any]:
    """One after another, as the pages of an API are saved. ``line`` is where the text starts."""
    if len(text) > _MOST_OBJECTS and text.count("{") + text.count("[") > _MOST_OBJECTS:
        raise ModelError(f"{source}: has over {_MOST_OBJECTS:,} objects in one; put one record on each line")
    end = 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        try:
            value, end = _DECODER.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            line += text[: getattr(error, "pos", start)].rstrip().count("\n")
            raise ModelError(
                f"{source}, line {line}: is not a whole JSON record; correct or remove it"
            ) from None
        yield value


def _items(values: Iterator[Any]) -> Iterator[Any]:
    for value in values:
        yield from value if isinstance(value, list) else [value]


def _key_of_records(first: Any, alone: bool, source: str, purpose: Purpose) -> str | None:
    """The field of the first value that lists the records, or None if that value is a record itself."""
    fields = _flat(first)
    lists = {key: value for key, value in fields.items() if isinstance(value, list) and value}
    lists = {key: value for key, value in lists.items() if isinstance(value[0], dict)}

    def names(records: list[Any]) -> int:
        return sum(map(purpose.named, {key for record in records[:_KEYS_WITHIN] for key in _flat(record)}))

    found = {key: names(records) for key, records in lists.items()}
    ranked = sorted(lists, key=lambda key: (found[key], len(lists[key])), reverse=True)
    if not ranked:
        return None
    # A job may list its own steps. It is a wrapper only if it has none of the columns, or is all there is.
    best, own = found[ranked[0]], names([first])
    if not (best >= own if alone else best > own == 0):
        return None
    if len(ranked) > 1 and 0 < best == found[ranked[1]]:
        warn(
            f"{source}: {quoted(ranked[0])} was read, and {quoted(ranked[1])} was not; keep the one you want"
        )
    return ranked[0]


def _unwrapped(pages: Numbered, key: str, source: str) -> Iterator[Any]:
    for place, (_, page) in enumerate(pages, 1):
        if not isinstance(records := _flat(page).get(key), list):
            raise ModelError(
                f"{source}: object {place} has no list {quoted(key)}, as the first has; remove it"
            )
        yield from records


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


def _from_records(records: Numbered, source: str, purpose: Purpose, unit: str) -> Sheet:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value.encode(errors="backslashreplace").decode()  # JSON can spell half a character
        return json.dumps(value) if isinstance(value, list | bool) else sheets.as_text(value)

    flat = ((number, _flat(record)) for number, record in records)
    top = list(flat if purpose.whole else islice(flat, _KEYS_WITHIN))
    header = list(dict.fromkeys(key for _, record in top for key in record))
    keys = [header[place] for place in purpose.places(header)]
    # The other fields follow those that are kept, in the few rows that are sampled.
    every = list(dict.fromkeys([*keys, *header[: sheets.SAMPLE_COLUMNS]]))
    rows = (
        (number, [cell(record.get(key)) for key in (every if place < sheets.SAMPLE_ROWS else keys)])
        for place, (number, record) in enumerate(chain(top, flat))
    )
    sheet = sheets.gather(source, rows if keys else iter(()), list(map(cell, every)), purpose, unit)
    return replace(sheet, header=header)
