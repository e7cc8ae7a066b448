"""The designs of a sweep: a grid, a sample of a box, or a table. Each hands out a run of rows at a time."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stabilize.errors import StabilizeError, option, quoted, suggestion
from stabilize.files.models.schema import Description
from stabilize.files.tables.designs import DesignTable, read_designs
from stabilize.files.text import FileName
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.numerics.seeds import seed_from
from stabilize.screening.axes import (
    Span,
    check_count,
    is_whole,
    number,
    parameter_named,
    parameters_of,
    read_axis,
)

ONE_MODEL_IN_A_PLOT = "a plot shows the model's own discipline, servers, buffer and threshold"
_SAMPLERS = ("sobol", "latin-hypercube")
_MOST_DESIGNS = 10**12
_MOST_SAMPLED_NUMBERS = 10**8


@dataclass(frozen=True)
class Grid:
    """Every combination of the axes' values, with the last running fastest. Only the axes are held."""

    axes: dict[str, Array]

    def __len__(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def rows(self, start: int, stop: int) -> DesignTable:
        """Each design's number is split into digits, one for each axis."""
        rest, columns = np.arange(start, min(stop, len(self))), {}
        for name, values in reversed(self.axes.items()):
            rest, place = np.divmod(rest, len(values))
            columns[name] = values[place]
        return _table({name: columns[name] for name in self.axes})


Designs = Grid | DesignTable
GivenDesigns: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame | FileName


def make_designs(
    model: Model,
    given: Any,
    sample: int | None = None,
    seed: int | np.random.Generator = 0,
    sampler: str = "sobol",
    *,
    with_keys: bool = False,
) -> Designs:
    """From the arguments of `sweep`. Only ``with_keys`` may a table set keys such as `discipline`."""
    if isinstance(given, list | tuple) and given and all(isinstance(row, Mapping) for row in given):
        given = pd.DataFrame([dict(row) for row in given])
    if isinstance(given, pd.DataFrame | str | os.PathLike):
        if sample is not None:
            raise StabilizeError(
                f"{option('sample')} draws from ranges, not from a table; give one or the other"
            )
        return _read_table(model, given, with_keys)
    if not isinstance(given, Mapping) or not given:
        raise StabilizeError(
            f"the designs are {quoted(given)}; give a dict of each parameter's values, a list with a dict "
            "for each design, a DataFrame or a file"
        )
    axes = _read_axes(model, given, pairs_are_ranges=sample is not None)
    if sample is not None:
        return _sampled(model, axes, check_count("sample", sample), seed_from(seed), sampler)
    grid = Grid({name: _grid_values(model, name, axis) for name, axis in axes.items()})
    if math.prod(map(len, grid.axes.values())) > _MOST_DESIGNS:
        raise StabilizeError(f"the grid has over {_MOST_DESIGNS:.0e} designs; use fewer values, or a sample")
    return grid


def _read_table(model: Model, given: pd.DataFrame | FileName, with_keys: bool) -> DesignTable:
    why_no_keys = "" if with_keys else ONE_MODEL_IN_A_PLOT
    if not (isinstance(model, Queue) and isinstance(model.template, Description)):
        why_no_keys = "this model has no such key"
    # A table that can set no key needs a model with parameters, which `parameters_of` insists on.
    parameters = list(parameters_of(model) if why_no_keys else model.parameters)
    return read_designs(given if isinstance(given, pd.DataFrame) else Path(given), parameters, why_no_keys)


def _read_axes(model: Model, given: Mapping[str, Any], pairs_are_ranges: bool) -> dict[str, Span | Array]:
    axes: dict[str, Span | Array] = {}
    for key, value in given.items():
        if (name := parameter_named(model, key)) in axes:
            raise StabilizeError(f"{quoted(name)} is given twice; keep one")
        axes[name] = read_axis(name, value)
        is_pair = not isinstance(value, str | range) and np.shape(value) == (2,)
        if is_pair and pairs_are_ranges:
            axes[name] = Span(name, number(name, min(value)), number(name, max(value)))
    return axes


def _grid_values(model: Model, name: str, axis: Span | Array) -> Array:
    return axis.values(is_whole(model, name)) if isinstance(axis, Span) else axis


def _table(columns: dict[str, Array]) -> DesignTable:
    return DesignTable(pd.DataFrame(columns, copy=False), tuple(columns))


def _sampled(model: Model, axes: dict[str, Span | Array], count: int, seed: int, sampler: str) -> DesignTable:
    from scipy.stats import qmc

    if sampler not in _SAMPLERS:
        raise StabilizeError(f"unknown sampler {quoted(sampler)}; {suggestion(str(sampler), _SAMPLERS)}")
    if not isinstance(seed, Integral) or seed < 0:
        raise StabilizeError(f"the seed is {quoted(seed)}; give a whole number, 0 or more")
    if count * len(axes) > _MOST_SAMPLED_NUMBERS:
        raise StabilizeError(f"the sample has over {_MOST_SAMPLED_NUMBERS:,} numbers; draw fewer designs")
    generator = np.random.default_rng(seed)
    if sampler == "sobol":
        exponent = (count - 1).bit_length()  # of the next power of 2, as Sobol points are drawn in those
        shares = qmc.Sobol(len(axes), rng=generator).random_base2(exponent)[:count]
    else:
        shares = qmc.LatinHypercube(len(axes), rng=generator).random(count)
    columns = {}
    for (name, axis), share in zip(axes.items(), shares.T, strict=True):
        if not isinstance(axis, Span):
            places = np.minimum((share * len(axis)).astype(int), len(axis) - 1)
            columns[name] = axis[places]
        elif axis.count is None:
            columns[name] = axis.at(share, is_whole(model, name))
        else:
            raise StabilizeError(f"{name}: a sample takes a range without a count; write LOW:HIGH")
    return _table(columns)
