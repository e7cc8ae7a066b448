"""The parts of a model in a few words, for its summary. For a stack, each number is given as its range."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stabilize.display import Grid
from stabilize.laws.law import Law
from stabilize.models.arrivals import Arrivals
from stabilize.numerics.dense import Array, diagonal

_MOST_ROWS = 30
_MOST_SYMBOLS = 8  # of one word
# What tells laws of one type and one mean apart: keys to count, each with its noun, and keys to show.
_COUNTED = {"alpha": "phase", "samples": "value", "components": "law"}
_SHAPES = ("stages", "shape", "sigma", "low", "high", "max")


def arrivals_text(arrivals: Arrivals, discrete: bool) -> str:
    """The usual name of the narrowest kind of process that it is."""
    longest = max(map(len, arrivals.batches))
    batches = f", in batches of up to {longest}" if longest > 1 else ""
    if arrivals.phases == 1:
        return ("Bernoulli" if discrete else "Poisson") + batches
    keeps_phase = np.count_nonzero(arrivals.D) == np.count_nonzero(diagonal(arrivals.D))
    if keeps_phase and not batches and not discrete:
        kind = "MMPP"
    else:
        kind = "MMAP" if arrivals.rates.shape[1] > 1 else "BMAP" if batches else "MAP"
    return f"{kind} with {arrivals.phases} phases{batches}"


def law_text(law: Law, written: str | None, discrete: bool) -> str:
    """``written`` is the type as the user gave it, which may be a special case of the table's."""
    table = law.as_table(discrete)
    if isinstance(table, Law) or getattr(law, "lattice", False):
        return str(law)
    details = [counted(len(table[key]), noun) for key, noun in _COUNTED.items() if key in table]
    if len(law.mean) == 1:
        details += [f"{key} {table[key]:.6g}" for key in _SHAPES if key in table]
    return (written or table["type"]) + (f" ({', '.join(details)})" if details else "")


def word_text(symbols: Sequence[str]) -> str:
    return "[" + ", ".join([*symbols[:_MOST_SYMBOLS], *["..."] * (len(symbols) > _MOST_SYMBOLS)]) + "]"


def value_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {span(item)}" for key, item in value.items())
    return value if isinstance(value, str) else span(value)


def span(values: Array) -> str:
    """With more digits near 1, where six would hide which side a load is on."""
    ends = (f"{x:.12g}" if abs(x - 1) < 1e-5 else f"{x:.6g}" for x in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def cut_short(grid: Grid) -> Grid:
    if len(grid.rows) <= _MOST_ROWS:
        return grid
    rest = [f"... and {len(grid.rows) - _MOST_ROWS:,} more", *[""] * (len(grid.header) - 1)]
    return Grid([*grid.rows[:_MOST_ROWS], rest], grid.header)
