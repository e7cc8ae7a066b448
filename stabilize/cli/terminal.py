"""A result table as a person sees it on a terminal: one row as a list, and many fitted to the width."""

import textwrap
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import pandas as pd

from stabilize.display import figure_text
from stabilize.errors import printable
from stabilize.files.tables.cells import cells, spelt

_GAP = "  "
_DIGITS = 6
_INPUT_DIGITS = 10  # so that neighbouring designs stay apart
_WIDEST_FIGURE = _DIGITS + 5  # as in 0.000123456 or 1.23456e-07
# Where the columns do not fit, these go first, in this order. Then others go, from the right.
_DETAILS = (
    "borderline",
    "eta",
    "xi_unstable",
    "xi_stable",
    "pseudo_load",
    "spectral_radius",
    "load_headroom",
)
_ANSWERS = ("verdict", "headroom", "headroom_error")


def fitted_lines(frames: Iterable[pd.DataFrame], width: int) -> Iterator[str]:
    """The first piece of the table sets the layout of all."""
    frames = iter(frames)
    start = list(islice(frames, 2))
    first, in_one_piece = start[0], len(start) == 1
    if in_one_piece and len(first) == 1:
        yield from _listed(first.dropna(axis=1, how="all"), width)
        return

    widths = _layout(first, width, in_one_piece)
    yield _line([printable(str(name)) for name in widths], widths)
    left_out: dict[str, None] = {}
    for frame in chain(start, frames):
        shown = zip(*(_texts(frame, name) for name in widths), strict=True)
        errors = cells(frame["error"]) if "error" in frame else [None] * len(frame)
        for row, error in zip(shown, errors, strict=True):
            yield _line(row, widths)
            if error is not None:
                yield from _wrapped("  error: ", printable(error), width)
        filled = frame.columns[frame.notna().any()]
        left_out |= {printable(str(name)): None for name in filled if name not in (*widths, "error")}
    if left_out:
        yield from _wrapped("Not shown: ", f"{', '.join(left_out)}. --format csv gives them all.", width)


def _listed(frame: pd.DataFrame, width: int) -> Iterator[str]:
    labels = [printable(str(name)) for name in frame]
    for label, name in zip(labels, frame, strict=True):
        yield from _wrapped(label.ljust(max(map(len, labels))) + _GAP, _texts(frame, name)[0], width)


def _layout(first: pd.DataFrame, width: int, in_one_piece: bool) -> dict[Any, int]:
    """The width of each column that is shown. An error has a line of its own."""
    widths = {}
    for name, column in first.items():
        if name != "error" and (column.notna().any() or first.empty):
            later_figures = _WIDEST_FIGURE if column.dtype.kind == "f" and not in_one_piece else 0
            widths[name] = max(len(printable(str(name))), later_figures, *map(len, _texts(first, name)))

    one_name = "name" in widths and first["name"].nunique() == 1
    others = [name for name in list(widths)[1:] if name not in _ANSWERS]
    for name in [*_DETAILS, *(["name"] if one_name else []), *reversed(others)]:
        if sum(widths.values()) + len(_GAP) * (len(widths) - 1) > width:
            widths.pop(name, None)
    return widths


def _texts(frame: pd.DataFrame, name: Any) -> list[str]:
    """The columns of a design come before its verdict. In another table the first is what was asked for."""
    inputs = list(frame).index("verdict") if "decided_by" in frame else 1
    digits = _INPUT_DIGITS if name in frame.columns[:inputs] else _DIGITS

    def text(value: Any) -> str:
        if value is None:
            return "-"
        return figure_text(value, digits) if isinstance(value, float) else printable(spelt(value))

    return [text(value) for value in cells(frame[name])]


def _line(texts: Iterable[str], widths: dict[Any, int]) -> str:
    return _GAP.join(map(str.ljust, texts, widths.values())).rstrip()


def _wrapped(label: str, text: str, width: int) -> list[str]:
    indents: dict[str, Any] = {"initial_indent": label, "subsequent_indent": " " * len(label)}
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False, **indents) or [label]
