"""Classifying the designs that one model's parameters span."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.errors import ModelError, StabilizeError
from stabilize.files.models.schema import Description
from stabilize.files.tables.cells import spelt_column
from stabilize.files.tables.design_keys import variants
from stabilize.files.tables.designs import DesignTable, label_beside_results
from stabilize.models.chunks import chunk_size
from stabilize.models.model import Model, invalid, one_model
from stabilize.models.queue import Queue
from stabilize.screening.bulk import Stacks, Task, classify_stacks
from stabilize.screening.designs import Designs, GivenDesigns, make_designs
from stabilize.screening.scaling import NO_ARRIVALS, flip_factors
from stabilize.screening.workers import run
from stabilize.stability.methods import Method, MethodName

# About 7 GB of results.
_MOST_ROWS_IN_MEMORY = 50_000_000


def sweep(
    model: Model,
    designs: GivenDesigns,
    method: MethodName = "auto",
    *,
    depth: int = 0,
    headroom: bool = False,
    sample: int | None = None,
    seed: int = 0,
    sampler: Literal["sobol", "latin-hypercube"] = "sobol",
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """A row for each design: its name and its own columns, then those of `classify_many`.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    designs : dict, pandas.DataFrame or path
        A dict is a grid, with the last parameter running fastest. Each value is a list of numbers, or text
        as for the command: "15:35:201", "1:100:41:log" or "1,2,5". A DataFrame, or a CSV, TSV, XLSX or
        Parquet file, has a design in each row. Its columns set parameters, or the keys `discipline`,
        `servers`, `buffer` and `threshold`. The others pass through, and one that shares a result's name,
        such as `load`, becomes `design_load`.
    method : {"auto", "all", "fast", "lp", "pfe", "fpp", "pti"}
        "auto" solves the linear programs, and then PFE if they cannot say. "all" does the same and gives
        every figure. "fast" reaches the same verdict by the cheapest route. The others use that method
        alone.
    depth : int
        A greater depth makes the linear programs larger, and leaves them undecided less often.
    headroom : bool
        Whether to add that column.
    sample : int, optional
        Draw so many designs in place of a grid. A pair (low, high) is then a range, and a longer list holds
        the values to choose from.
    seed : int
        Of the sample.
    sampler : {"sobol", "latin-hypercube"}
        How it is drawn.
    workers : int, optional
        Processes to use. By default a large job uses all cores. The result is the same either way.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run instead.

    Returns
    -------
    pandas.DataFrame
        An invalid design gets the verdict "error".

    Raises
    ------
    StabilizeError
        If the designs cannot be read, name no parameter, or are too many to hold.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.sweep(model, {"rate": "0.6:0.8:3"}).verdict.tolist()
    ['stable', 'unstable', 'unstable']
    """
    model, chosen = one_model(model, "sweep"), Method(method, depth)
    rows = make_designs(model, designs, sample, seed, sampler, with_keys=True)
    if len(rows) > _MOST_ROWS_IN_MEMORY:
        raise StabilizeError(
            f"{len(rows):,} designs are too many to hold in memory; take a sample, or stream them to a file "
            "with `stabilize sweep -o FILE`"
        )
    check_sweep(model, chosen, headroom)
    table = pd.concat(run(sweep_tasks(model, rows, chosen, headroom), workers, executor), ignore_index=True)
    return table.set_axis(designs.index) if isinstance(designs, pd.DataFrame) else table


def check_sweep(model: Model, method: Method, headroom: bool) -> None:
    if headroom and not isinstance(model, Queue):
        model.refuse(NO_ARRIVALS)
    method.warn_if_heuristic()


def sweep_tasks(
    model: Model, designs: Designs, method: Method, headroom: bool, skip: int = 0
) -> Iterator[Task]:
    """Tasks for all but the first ``skip`` designs. Each builds its own models, as one stack."""
    size = max(chunk_size(model) // (8 if headroom else 1), 1)
    for start in range(skip, max(len(designs), 1), size):
        yield partial(_classified, model, designs.rows(start, start + size), method, headroom)


def _stacks(model: Model, designs: DesignTable) -> Stacks:
    values = designs.values()
    if not len(designs):
        return [(np.arange(0), model[:0])]
    if not designs.keys:
        return [(np.arange(len(designs)), model.with_parameters(**values))]
    assert isinstance(model, Queue) and isinstance(model.template, Description)
    stacks = []
    for rows, variant in variants(model.template, model.discipline.name, designs.keys):
        own = {name: column[rows] for name, column in values.items()}
        try:
            stack = variant.with_parameters(own) if own else variant.build(len(rows))
        except ModelError as error:  # the model lacks what this discipline needs
            stack = invalid(model.name, str(error)).take(np.zeros(len(rows), int))
        stacks.append((rows, stack))
    return stacks


def _classified(model: Model, designs: DesignTable, method: Method, headroom: bool) -> pd.DataFrame:
    stacks = _stacks(model, designs)
    if (faults := designs.faults) is not None:
        stacks = [
            (rows, replace(stack, errors=np.where(pd.isna(faults[rows]), stack.errors, faults[rows])))
            for rows, stack in stacks
        ]
    table = classify_stacks(stacks, method)
    if headroom:
        factors, errors = np.empty(len(table)), np.empty(len(table), object)
        for rows, stack in stacks:
            found = flip_factors(stack)
            factors[rows], errors[rows] = found.factor, found.error
        table.insert(list(table.columns).index("error"), "headroom", factors)
        table["error"] = table["error"].fillna(pd.Series(errors, dtype=TEXT))
    results, own = dict(table.items()), designs.frame.reset_index(drop=True)
    columns = {"name": results.pop("name")}
    for label, column in own.items():
        if str(label).strip().lower() == "name" and label not in designs.parameters:
            columns["name"] = spelt_column(column).fillna(columns["name"])
        else:
            columns[label_beside_results(label, table.columns, own.columns)] = column
    return pd.DataFrame(columns | results, copy=False)
