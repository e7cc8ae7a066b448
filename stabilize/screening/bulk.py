"""Classifying many models: grouping them by shape, and cutting them into chunks."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stabilize.errors import StabilizeError
from stabilize.files.models.reading import build_records
from stabilize.files.models.records import Record
from stabilize.models.chunks import CHUNK_ENTRIES, CHUNK_MODELS, chunks
from stabilize.models.model import Model
from stabilize.numerics.dense import Array
from stabilize.screening.workers import run
from stabilize.stability.findings import gathered
from stabilize.stability.methods import Method, MethodName
from stabilize.stability.routes import findings_of

Task = Callable[[], pd.DataFrame]
Stacks = list[tuple[Array, Model]]  # each with its positions in a table

_TASK_RECORDS = 4096
_TASK_CHARACTERS = 2**22


def classify_many(
    models: Model | Iterable[Model],
    method: MethodName = "auto",
    *,
    depth: int = 0,
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """A row for each model, in order, with the fields of `Classification` as columns.

    Parameters
    ----------
    models : Model or iterable of Model
        A stack, or any models and stacks.
    method : {"auto", "all", "fast", "lp", "pfe", "fpp", "pti"}
        "auto" solves the linear programs, and then PFE if they cannot say. "all" does the same and gives
        every figure. "fast" reaches the same verdict by the cheapest route. The others use that method
        alone.
    depth : int
        A greater depth makes the linear programs larger, and leaves them undecided less often.
    workers : int, optional
        Processes to use. By default a large job uses all cores. The result is the same either way.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run instead.

    Returns
    -------
    pandas.DataFrame
        A bad model gets the verdict "error", and spoils no other row.

    Raises
    ------
    StabilizeError
        If an item is no model, an option is not valid, or a worker dies.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.classify_many(model.with_parameters(rate=[0.5, 0.8])).verdict.tolist()
    ['stable', 'unstable']
    """
    chosen = Method(method, depth)
    chosen.warn_if_heuristic()
    tasks = model_tasks(models, partial(classify_stacks, method=chosen))
    frames = list(run(tasks, workers, executor, threads=chosen.name == "fast"))
    return pd.concat(frames, ignore_index=True) if frames else classify_stacks([], chosen)


def classify_stacks(stacks: Stacks, method: Method) -> pd.DataFrame:
    """One table for stacks whose positions together make up its rows."""
    count = sum(len(stack) for _, stack in stacks)
    found = gathered(count, ((positions, findings_of(stack, method)) for positions, stack in stacks))
    if len(stacks) == 1 and (np.diff(stacks[0][0]) == 1).all():
        return found.frame(stacks[0][1].names)
    names = np.empty(count, object)
    for positions, stack in stacks:
        names[positions] = stack.names if stack.names.dtype == object else stack.names.astype(str)
    return found.frame(names)


def by_shape(members: Iterable[tuple[Sequence[int], Model]]) -> Stacks:
    groups: dict[Hashable, tuple[list[int], list[Model]]] = {}
    for positions, model in members:
        places, models = groups.setdefault((model.shape(), model.names.dtype), ([], []))
        places += positions
        models.append(model)
    return [(np.array(places), Model.join(models)) for places, models in groups.values()]


def model_tasks(models: Model | Iterable[Model], work: Callable[[Stacks], pd.DataFrame]) -> Iterator[Task]:
    """Tasks that apply ``work`` to consecutive runs of the models."""
    loose: list[tuple[Sequence[int], Model]] = []
    entries = 0
    for position, model in enumerate(
        [models] if isinstance(models, Model | str) or not np.iterable(models) else models
    ):
        if not isinstance(model, Model):
            raise StabilizeError(
                f"item {position} is a {type(model).__name__}, not a model; "
                "make models with read_models, from_dict or from_matrices"
            )
        if loose and (len(model) > 1 or len(loose) == CHUNK_MODELS or entries > 4 * CHUNK_ENTRIES):
            yield partial(work, by_shape(loose))
            loose, entries = [], 0
        if len(model) == 1:
            loose.append(([len(loose)], model))
            entries += sum(array.size for array in model.arrays())
        else:
            for part in chunks(model):
                yield partial(work, [(np.arange(len(chunk := model[part])), chunk)])
    if loose:
        yield partial(work, by_shape(loose))


def record_tasks(
    found: Iterable[Record],
    settings: Mapping[str, Any],
    discipline: str | None,
    work: Callable[[Stacks], pd.DataFrame],
) -> Iterator[Task]:
    """Tasks that parse consecutive runs of records and apply ``work`` to the models."""
    held: list[Record] = []
    size = 0
    for record in found:
        held.append(record)
        size += len(record.content) if isinstance(record.content, str) else 0
        if len(held) == _TASK_RECORDS or size >= _TASK_CHARACTERS:
            yield partial(_on_records, held, settings, discipline, work)
            held, size = [], 0
    if held:
        yield partial(_on_records, held, settings, discipline, work)


def _on_records(
    found: list[Record],
    settings: Mapping[str, Any],
    discipline: str | None,
    work: Callable[[Stacks], pd.DataFrame],
) -> pd.DataFrame:
    return work(
        by_shape((positions, stack) for positions, stack, _ in build_records(found, settings, discipline))
    )
