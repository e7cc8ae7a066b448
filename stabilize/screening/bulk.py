"""Classifying many models: grouping them by shape, and cutting them into chunks."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stabilize.errors import StabilizeError
from stabilize.files.models.reading import build_records
from stabilize.files.models.records import Record
from stabilize.models.chunks import CHUNK_ENTRIES, CHUNK_MODELS, chunk_size, task_size
from stabilize.models.model import Model, in_place_of_a_model
from stabilize.numerics.dense import Array
from stabilize.screening.workers import run
from stabilize.stability.findings import gathered
from stabilize.stability.methods import Method, MethodName
from stabilize.stability.routes import findings_of

Task = Callable[[], pd.DataFrame]
Stacks = list[tuple[Array, Model]]  # each with its positions in a table

# The most that a task holds: of a file's records, and of the numbers of models that were given one by one.
_TASK_RECORDS, _TASK_CHARACTERS = 4096, 2**22
_TASK_ENTRIES = 4 * CHUNK_ENTRIES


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
        Cores to use. By default a large job uses all. The result is the same either way.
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
    tasks = model_tasks(models, partial(classify_stacks, method=chosen), verdicts_only=True)
    frames = list(run(tasks, workers, executor))
    return pd.concat(frames, ignore_index=True) if frames else classify_stacks([], chosen)


def classify_stacks(stacks: Stacks, method: Method) -> pd.DataFrame:
    """One table for stacks whose positions together make up its rows."""
    count = sum(len(stack) for _, stack in stacks)
    found = gathered(count, ((positions, findings_of(stack, method)) for positions, stack in stacks))
    return found.frame(_names(stacks, count))


def _names(stacks: Stacks, count: int) -> Array:
    """In the order of the rows. A stack without names has numbers, which the table spells more quickly."""
    names = np.empty(count, object)
    for positions, stack in stacks:
        if np.array_equal(positions, np.arange(count)):
            return stack.names
        names[positions] = stack.names if stack.names.dtype == object else stack.names.astype(str)
    return names


def by_shape(members: Iterable[tuple[Sequence[int], Model]]) -> Stacks:
    """The models, each given with its positions, joined into a stack for each shape."""
    groups: dict[Hashable, tuple[list[int], list[Model]]] = {}
    for positions, model in members:
        places, models = groups.setdefault((model.shape(), model.names.dtype), ([], []))
        places += positions
        models.append(model)
    return [(np.array(places), Model.join(models)) for places, models in groups.values()]


def model_tasks(
    models: Model | Iterable[Model], work: Callable[[Stacks], pd.DataFrame], verdicts_only: bool = False
) -> Iterator[Task]:
    """Tasks that apply ``work`` to consecutive runs of the models.

    A stack is cut into tasks, and single models are collected into them. Work that finds ``verdicts_only``
    needs less memory than a search, and gets larger tasks.
    """
    is_one_item = isinstance(models, Model | str) or not np.iterable(models)
    items: Iterable[Any] = [models] if is_one_item else models  # type: ignore[assignment]
    singles: list[Model] = []
    entries = 0
    for position, model in enumerate(items):
        if not isinstance(model, Model):
            raise StabilizeError(f"item {position} is not a model, but {in_place_of_a_model(model)}")
        is_full = len(singles) == CHUNK_MODELS or entries > _TASK_ENTRIES
        if singles and (is_full or len(model) > 1):
            yield from _tasks_of_singles(singles, work, verdicts_only)
            singles, entries = [], 0
        if len(model) == 1:
            singles.append(model)
            entries += sum(array.size for array in model.arrays())
        elif len(model) > 1:
            size = task_size(model, len(model), chunk_size(model), verdicts_only=verdicts_only)
            for start in range(0, len(model), size):
                part = model[start : start + size]
                yield partial(work, [(np.arange(len(part)), part)])
    if singles:
        yield from _tasks_of_singles(singles, work, verdicts_only)


def _tasks_of_singles(
    singles: list[Model], work: Callable[[Stacks], pd.DataFrame], verdicts_only: bool
) -> Iterator[Task]:
    """The first model is taken to be typical of their cost."""
    size = task_size(singles[0], len(singles), CHUNK_MODELS, verdicts_only=verdicts_only)
    for start in range(0, len(singles), size):
        yield partial(
            work, by_shape(([row], model) for row, model in enumerate(singles[start : start + size]))
        )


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
    built = build_records(found, settings, discipline)
    return work(by_shape((positions, stack) for positions, stack, _ in built))
