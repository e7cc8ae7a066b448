"""Cutting lines of text into cells: at a separator, under a rule of dashes, or at spaces.

The separator is the one that gives the best header, judged by the columns that are looked for. `csv.Sniffer`
and pandas, which uses it, know nothing of those, and are misled by titles, decimal commas and single columns.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise

from stabilize import limits
from stabilize.errors import ModelError
from stabilize.files.tables import sheets
from stabilize.files.tables.sheets import HEADER_WITHIN, Purpose, Row, Sheet

SPACE = " "  # the delimiter of a sheet whose cells were cut at spaces or by their widths

_SEPARATORS = ",;\t|"
_COMMENTS = ("#", "```")
_MOST_COLUMNS = 1_000_000
_SPACE_AFTER_QUOTE = re.compile(r'(?<=[^\s",;|])" +(?=[,;|\t]|$)')
_RULE = re.compile(r" *-{2,}(?: +-+)+\s*")
_HELD = r'"(?:[^"\\]|\\.)*+"|\[[^\[\]]*+\]'  # quotes and brackets hold a field together
_FIELD = re.compile(rf'(?:{_HELD}|[^\s"\[\\]++|\\\S|\S)++')
# What may hold a separator in a line that is split by spaces: a held field, or a time such as 14:05:09,123.
_NO_SEPARATOR = re.compile(rf"{_HELD}|\\.|:\d\d,\d{{3}}(?= )")
_KEY = re.compile(r"[A-Za-z_][\w.]*=")
_W3C_HEADER = "#Fields:"


def read_text_table(lines: Iterator[str], top: list[str], source: str, purpose: Purpose) -> Sheet:
    """``top`` holds the first of the lines."""

    def fit(delimiter: str) -> sheets.Fit:
        return sheets.find_header(_split(top, delimiter, source, strict=False), purpose)[0]

    usual_limit = csv.field_size_limit(limits.FILE_BYTES)  # a log may hold whole prompts or stack traces
    try:
        delimiter = max(_SEPARATORS, key=fit)
        separated = fit(delimiter)
        above_rule = next((i for i, line in enumerate(top[1:HEADER_WITHIN]) if _RULE.fullmatch(line)), None)
        # Dashes may also underline the title of a table that has a separator.
        if above_rule is not None and not (separated.names and _most_lines_have(top, delimiter)):
            rows = _under_rule(lines, above_rule, top[above_rule + 1], source)
            return sheets.from_rows(source, rows, purpose, "line", SPACE)
        if width := _width_at_spaces(top, separated, purpose):
            return sheets.from_rows(source, _at_spaces(lines, width, source), purpose, "line", SPACE)
        if separated.cells == 1:  # in a single column, a comma is part of a number
            ends = {line.rstrip("\n")[-1:] for line in top}
            delimiter = ";" if ";" in ends else "," if "," in ends else "\t"
        rows = _split(lines, delimiter, source, strict=True)
        return sheets.from_rows(source, rows, purpose, "line", delimiter)
    finally:
        csv.field_size_limit(usual_limit)


def _split(lines: Iterable[str], delimiter: str, source: str, strict: bool) -> Iterator[Row]:
    def tidy(line: str) -> str:
        if len(line) > _MOST_COLUMNS and line.count(delimiter) > _MOST_COLUMNS:
            raise ModelError(
                f"{source}: has a line of over {_MOST_COLUMNS:,} cells; end each row with a line"
            )
        return _SPACE_AFTER_QUOTE.sub('"', line) if '" ' in line else line

    reader = csv.reader(map(tidy, lines), delimiter=delimiter, skipinitialspace=True, strict=strict)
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


def _most_lines_have(top: list[str], delimiter: str) -> bool:
    return 2 * sum(delimiter in line for line in top) > len(top)


def _under_rule(lines: Iterator[str], header: int, rule: str, source: str) -> Iterator[Row]:
    """A table of fixed widths, as sacct prints it. Its header is the line at this place, above the rule."""
    starts = [dashes.start() for dashes in re.finditer("-+", rule)][1:]
    spans = list(pairwise([0, *starts, None]))
    for number, line in islice(enumerate(lines, 1), header, None):
        if _RULE.fullmatch(line) or (line.startswith(_COMMENTS) and number > header + 1):
            continue
        if not "".join(line[start - 1 : start] for start in starts).strip():
            cells = [line[start:end] for start, end in spans]
        elif len(cells := line.split()) != len(spans):
            raise ModelError(
                f"{source}, line {number}: does not keep to the columns that the dashes mark; correct or "
                "remove the line, or export with a separator, as `sacct --parsable2` does"
            )
        yield from sheets.filled(number, cells)


def _fields(line: str) -> list[str]:
    line = line.removeprefix(_W3C_HEADER)
    return [] if line.startswith(_COMMENTS) else _FIELD.findall(line)


def _width_at_spaces(top: list[str], separated: sheets.Fit, purpose: Purpose) -> int:
    """The number of fields in a line, if this is a log whose fields are split by spaces; or else 0.

    ``separated`` is the best header that a separator gives.
    """
    if purpose.whole:
        return 0
    lines = list(islice(filter(_fields, (line[:_MOST_COLUMNS] for line in top)), HEADER_WITHIN))
    if purpose.by_position:
        # A lone column of dates has spaces too.
        likely = any(purpose.named(sheets.position_label(place)) for place in range(1, 1000))
    else:
        fit, header = sheets.find_header(enumerate(map(_fields, lines)), purpose)
        likely, lines = fit.names > separated.names, lines[header : header + 1]
    with_separator = sum(not set(_SEPARATORS).isdisjoint(_NO_SEPARATOR.sub("", line)) for line in lines)
    if not likely or 2 * with_separator >= len(lines):
        return 0
    return Counter(len(_fields(line)) for line in lines).most_common(1)[0][0]


def _at_spaces(lines: Iterator[str], width: int, source: str) -> Iterator[Row]:
    """A line with more fields or fewer is refused, as its values may stand in the wrong columns."""
    keys: list[str] = []
    for number, line in enumerate(lines, 1):
        fields = _fields(line[:_MOST_COLUMNS])
        is_title = not keys and len(fields) != width and not re.search("[0-9]", line)
        if not fields or is_title:
            continue
        if len(fields) != width or len(line) > _MOST_COLUMNS:
            raise ModelError(
                f"{source}, line {number}: has {len(fields)} fields between spaces, where {width} are due; "
                "put a field with spaces in quotes and write - for an empty one, or remove the line"
            )
        # In rt=0.25 the value is 0.25, if the first line has the same key in that place.
        keys = keys or [key[0] if (key := _KEY.match(field)) else "" for field in fields]
        values = map(str.removeprefix, fields, keys)
        yield number, [value[1:-1] if value[:1] + value[-1:] in ('""', "[]") else value for value in values]
