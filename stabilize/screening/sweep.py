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
from stabilize.models.chunks import chunk_size, task_size
from stabilize.models.model import Model, invalid, one_model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.screening.bulk import Stacks, Task, classify_stacks
from stabilize.screening.designs import Designs, GivenDesigns, make_designs
from stabilize.screening.noise import may_be_simulated
from stabilize.screening.scaling import Flips, check_scalable, flip_factors
from stabilize.screening.workers import run
from stabilize.stability.methods import Method, MethodName

# About 7 GB of results.
_MOST_ROWS_IN_MEMORY = 50_000_000
# An old table's columns of these names would pass for results, even where this sweep gives none such.
_HEADROOMS = ("headroom", "load_headroom", "headroom_error")
_VERDICTS_PER_HEADROOM = 8  # about, in time
_SIMULATED_AT_ONCE = 8  # designs in a task, so that progress shows


def sweep(
    model: Model,
    designs: GivenDesigns,
    method: MethodName = "auto",
    *,
    depth: int = 0,
    headroom: bool = False,
    sample: int | None = None,
    seed: int | np.random.Generator = 0,
    sampler: Literal["sobol", "latin-hypercube"] = "sobol",
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """A row for each design: its name and its own columns, then those of `classify_many`.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    designs : dict, list of dict, pandas.DataFrame or path
        A dict is a grid, with the last parameter running fastest. Each value is a list of numbers, or text
        as for the command: "15:35:201", "1:100:41:log" or "1,2,5". A list of dicts, a DataFrame, or a CSV,
        TSV, XLSX or Parquet file, has a design in each row. Its columns set parameters, or the keys
        `discipline`, `servers`, `buffer` and `threshold`. The others pass through, and one that shares a
        result's name, such as `load` or `headroom`, gets the prefix `design_`.
    method : {"auto", "all", "fast", "lp", "pfe", "fpp", "pti"}
        "auto" solves the linear programs, and then PFE if they cannot say. "all" does the same and gives
        every figure. "fast" reaches the same verdict by the cheapest route. The others use that method
        alone.
    depth : int
        A greater depth makes the linear programs larger, and leaves them undecided less often.
    headroom : bool
        Whether to add that column, and `headroom_error` for those that were simulated.
    sample : int, optional
        Draw so many designs in place of a grid. A pair (low, high) is then a range, and a longer list holds
        the values to choose from.
    seed : int or numpy.random.Generator
        Of the sample.
    sampler : {"sobol", "latin-hypercube"}
        How it is drawn.
    workers : int, optional
        Cores to use. By default a large job uses all. The result is the same either way.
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
    if headroom:
        check_scalable(model)
    method.warn_if_heuristic()


def sweep_tasks(
    model: Model, designs: Designs, method: Method, headroom: bool, skip: int = 0
) -> Iterator[Task]:
    """Tasks for all but the first ``skip`` designs. Each builds its own models, as one stack."""
    chunk = max(chunk_size(model) // (_VERDICTS_PER_HEADROOM if headroom else 1), 1)
    if may_be_simulated(model):
        chunk = _SIMULATED_AT_ONCE
    size = task_size(model, len(designs), chunk, verdicts_only=not headroom)
    for start in range(skip, max(len(designs), 1), size):
        yield partial(_classified, model, designs.rows(start, start + size), method, headroom)


def _stacks(model: Model, designs: DesignTable) -> Stacks:
    """The designs as models: one stack, or one for each set of keys that the table gives."""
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
    if designs.faults is not None:
        stacks = [(rows, _with_faults(stack, designs.faults[rows])) for rows, stack in stacks]
    results = classify_stacks(stacks, method)
    return _beside_designs(_with_headroom(results, stacks) if headroom else results, designs)


def _with_faults(stack: Model, faults: Array) -> Model:
    """A cell that could not be read is a better reason than whatever the model made of it."""
    return replace(stack, errors=np.where(pd.isna(faults), stack.errors, faults))


def _with_headroom(results: pd.DataFrame, stacks: Stacks) -> pd.DataFrame:
    found = Flips.unknown(len(results))
    for rows, stack in stacks:
        found = found.where(rows, flip_factors(stack))
    errors = results["error"].fillna(pd.Series(found.error, dtype=TEXT))
    table = results.assign(error=errors, headroom_error=found.half_width)
    table.insert(list(table.columns).index("error"), "headroom", found.factor)
    return table


def _beside_designs(results: pd.DataFrame, designs: DesignTable) -> pd.DataFrame:
    """The name, then the designs' own columns, then the other results."""
    own, columns = designs.frame.reset_index(drop=True), {"name": results["name"]}
    for label, column in own.items():
        if label in designs.parameters:
            columns[label_beside_results(label, results.columns, own.columns)] = column
        elif str(label).strip().lower() == "name":
            columns["name"] = spelt_column(column).fillna(results["name"])
        else:
            columns[label_beside_results(label, [*results.columns, *_HEADROOMS], own.columns)] = column
    return pd.DataFrame(columns | {label: results[label] for label in results if label != "name"}, copy=False)
