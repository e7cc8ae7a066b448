"""JSON lines that differ only in their numbers and names, read together.

One line of each kind is parsed as JSON, and made into a pattern. A line that fits the pattern has the same
structure character for character. Cut at their commas, such lines are a table, in each column of which a
number stands at a known distance from both ends.
"""

import re
from collections.abc import Generator, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from stabilize.numerics.dense import Array

# Fewer lines than this, or longer ones, are parsed sooner than a pattern is compiled.
_WORTH_A_PATTERN = 64
_LONGEST_LINE = 20_000

_TOKEN = re.compile(r'("(?:[^"\\]|\\.)*+")|(NaN|-?Infinity|[-0-9][-+.0-9eE]*)|([\[{])|([\]}])')
_NUMBER = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?"
_PLAIN_TEXT = r'[^",\\\x00-\x1f]*'
_NAME = re.compile(rf'"name"[ \t]*:[ \t]*"({_PLAIN_TEXT})"')
_NUMERALS = b"0123456789+-.eE"
_BLANKS = " \t\n"


class Lookalikes(NamedTuple):
    positions: list[int]
    numbers: Array  # a row for each line, in the order written
    names: list[str] | None  # None unless each line has one of its own, with no comma or escape in it


def lookalikes(lines: Mapping[int, str]) -> Iterator[Lookalikes]:
    """The large groups among these lines, by position. The caller checks that each one's first is JSON."""
    left = [position for position, line in lines.items() if len(line) <= _LONGEST_LINE]
    # Usually all are of one kind, and sorting them is not needed.
    left = yield from _groups(left, lines)
    kinds: dict[bytes, list[int]] = {}
    for position in left:
        kind = _NAME.sub("", lines[position]).encode().translate(None, _NUMERALS)
        kinds.setdefault(kind, []).append(position)
    for positions in kinds.values():
        yield from _groups(positions, lines)


def _groups(left: list[int], lines: Mapping[int, str]) -> Generator[Lookalikes, None, list[int]]:
    """Groups, for as long as the first line left has enough like it. Returns the positions then left."""
    while len(left) >= _WORTH_A_PATTERN and (group := _like_the_first(left, [lines[at] for at in left])):
        yield group
        left = sorted(set(left).difference(group.positions))
    return left


def _like_the_first(positions: list[int], lines: list[str]) -> Lookalikes | None:
    import pyarrow as pa
    import pyarrow.compute as pc

    first = lines[0].rstrip(_BLANKS)
    numbers, name = _places(first)
    table = pc.ascii_rtrim(pa.array(lines, pa.large_string()), _BLANKS)
    fits = pc.match_substring_regex(table, _pattern(first, numbers, name))
    rows = np.flatnonzero(fits.to_numpy(zero_copy_only=False))
    if len(rows) < _WORTH_A_PATTERN or not numbers:
        return None
    cells = pc.split_pattern(table.filter(fits).cast(pa.large_binary()), ",")

    def column(start: int, end: int) -> Any:
        before, after = first[:start].rpartition(",")[2].encode(), first[end:].partition(",")[0].encode()
        whole = pc.list_element(cells, first.count(",", 0, start))
        return pc.binary_slice(whole, len(before), -len(after) or _LONGEST_LINE).cast(pa.large_string())

    # Arrow rounds as Python does. They differ on the integer -0, and on integers too long for a float.
    values = np.stack([column(*place).cast(pa.float64()).to_numpy() for place in numbers], axis=1)
    plain = (np.isfinite(values) & ~((values == 0) & np.signbit(values))).all(axis=1)
    if plain.sum() < _WORTH_A_PATTERN:
        return None
    names = column(*name).filter(plain).to_pylist() if name else None
    return Lookalikes(np.array(positions)[rows[plain]].tolist(), values[plain], names)


def _places(line: str) -> tuple[list[tuple[int, int]], tuple[int, int] | None]:
    """Where the numbers start and end, and where the model's name does."""
    numbers, name, depth = [], None, 0
    for token in _TOKEN.finditer(line):
        text, number, opening, closing = token.groups()
        depth += bool(opening) - bool(closing)
        if number:
            numbers.append(token.span())
        elif text and depth == 1 and (found := _NAME.match(line, token.start())):
            name = found.span(1)
    return numbers, name


def _pattern(line: str, numbers: list[tuple[int, int]], name: tuple[int, int] | None) -> str:
    pieces, done = [], 0
    for start, end in sorted([*numbers, name] if name else numbers):
        pieces += [_literal(line[done:start]), _PLAIN_TEXT if (start, end) == name else _NUMBER]
        done = end
    return rf"\A{''.join(pieces)}{_literal(line[done:])}\z"


def _literal(text: str) -> str:
    """In the syntax of RE2, which Arrow uses."""
    return "".join(f"\\x{{{ord(character):x}}}" for character in text)
