"""Showing a model or a result, as text and in a notebook."""

import html
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stabilize.errors import printable

_CELL = 'style="text-align: left; white-space: pre-wrap"'


class Grid(NamedTuple):
    """A table. One with no header is a list of labels and values."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    caption: str = ""


class Summary(NamedTuple):
    """Our own words in it are ASCII. Users' text goes in as it is, and is escaped on the way out."""

    title: str
    sentences: Sequence[str] = ()
    grids: Sequence[Grid] = ()

    def text(self) -> str:
        blocks = [map(_writable, [self.title, *self.sentences])]
        return "\n\n".join(map("\n".join, [*blocks, *(_aligned(grid) for grid in self.grids if grid.rows)]))

    def html(self) -> str:
        parts = [f"<p><strong>{_escaped(self.title)}</strong></p>"]
        if self.sentences:
            parts.append(f"<p>{'<br>'.join(map(_escaped, self.sentences))}</p>")
        for grid in (grid for grid in self.grids if grid.rows):
            if grid.caption:
                parts.append(f"<p>{_escaped(grid.caption)}</p>")
            head = f"<thead>{_row('th', grid.header)}</thead>" if grid.header else ""
            body = "".join(_row("td", row) for row in grid.rows)
            parts.append(f'<table style="margin: 0 0 1em">{head}<tbody>{body}</tbody></table>')
        # The classes keep MathJax, old and new, from reading a name with $ signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Shown(ABC):
    """Gives its summary to `print`, to the prompt and to a notebook."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def figure_text(value: float, digits: int) -> str:
    """To so many digits, or more where those would hide which side of 1 it is on."""
    if 0 < abs(value - 1) < 10 ** (2 - digits):
        digits = min(17, 3 - math.floor(math.log10(abs(value - 1))))
    return f"{value:.{digits}g}"


def _writable(text: str) -> str:
    """With escapes for what would steer a terminal, and for what standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _aligned(grid: Grid) -> Iterator[str]:
    rows = [list(map(_writable, row)) for row in (grid.header, *grid.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if grid.caption:
        yield grid.caption
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag} {_CELL}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"
