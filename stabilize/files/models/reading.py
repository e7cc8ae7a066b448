"""Reading model files."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.errors import ModelError, located
from stabilize.files.models.fields import Stacked, as_float
from stabilize.files.models.lookalikes import lookalikes
from stabilize.files.models.records import Record, parse_json, records
from stabilize.files.models.schema import Description
from stabilize.files.text import FileName, shown, stem
from stabilize.models.model import Model, invalid
from stabilize.numerics.dense import Array

# Fewer look-alike records than this are built one by one.
_WORTH_STACKING = 3


def read_model(
    path: FileName, *, parameters: Mapping[str, Any] | None = None, discipline: str | None = None
) -> Model:
    """The one model in a TOML, JSON, .mat or .npz file.

    Parameters
    ----------
    path : str or os.PathLike
        The file, which may be gzipped, or "-" for standard input.
    parameters : mapping, optional
        Values that replace the model's own. A list of n values gives a stack of n models.
    discipline : str, optional
        Replaces the model's own.

    Returns
    -------
    Model
        Checked, and ready to classify.

    Raises
    ------
    ModelError
        If the input is bad. The message names the field and the remedy.

    Examples
    --------
    >>> stabilize.read_model("data/models/fixed-jobs.toml", parameters={"rate": 0.5}).parameters
    {'rate': 0.5}
    """
    first, *others = islice(records(Path(path)), 2)
    if others:
        raise ModelError(
            f"{shown(path)}: holds several models where one is needed; pick one (see read_models)"
        )
    return describe_record(first, {}, discipline).with_parameters(parameters or {})


def read_models(
    path: FileName, *, parameters: Mapping[str, Any] | None = None, discipline: str | None = None
) -> list[Model]:
    """The models in a file of one or many, in order.

    In a file of many, a bad model raises nothing here: `classify_many` gives it an ``error`` row.

    Parameters
    ----------
    path : str or os.PathLike
        JSON Lines, a JSON array, or a file of one model.
    parameters : mapping, optional
        Values that replace each model's own.
    discipline : str, optional
        Replaces the model's own.

    Returns
    -------
    list of Model
        One for each record.

    Raises
    ------
    ModelError
        If the file cannot be read, or holds just one model and that is bad.

    Examples
    --------
    >>> [model.name for model in stabilize.read_models("data/models/fixed-jobs.toml")]
    ['fixed-jobs']
    """
    found = list(records(Path(path)))
    if not found[0].unit:
        return [describe_record(found[0], {}, discipline).with_parameters(parameters or {})]
    models: dict[int, Model] = {}
    for positions, stack, descriptions in build_records(found, parameters or {}, discipline):
        for row, (position, description) in enumerate(zip(positions, descriptions, strict=True)):
            models[position] = replace(stack[row], template=description)
    return [models[position] for position in range(len(found))]


def build_records(
    found: Sequence[Record], settings: Mapping[str, Any], discipline: str | None
) -> Iterator[tuple[list[int], Model, Iterable[Description | None]]]:
    """Stacks of the records that differ only in numbers and names: positions, models, descriptions."""
    describe = partial(describe_record, settings=settings, discipline=discipline)
    left = dict(enumerate(found))
    lines = {position: record.content for position, record in left.items() if isinstance(record.content, str)}
    for positions, numbers, names in lookalikes(lines):
        members = [found[position] for position in positions]
        try:
            first = describe(members[0])
        except ModelError:
            continue
        if _split(first.document) is None:
            continue
        if names is None:
            shared = type(first.document.get("name")) is str
            names = [_name(first)] * len(members) if shared else list(map(_default_name, members))
        if stack := _stacked(first, members, numbers, names):
            yield positions, stack, map(describe, members)
            for position in positions:
                del left[position]
    yield from _build_parsed(left, describe)


def _build_parsed(
    found: Mapping[int, Record], describe: Callable[[Record], Description]
) -> Iterator[tuple[list[int], Model, Iterable[Description | None]]]:
    groups: dict[Hashable, list[tuple[int, Description, list[Any]]]] = {}
    for position, record in found.items():
        try:
            description = describe(record)
        except ModelError as error:
            yield [position], invalid(_default_name(record), str(error)), [None]
            continue
        outline, numbers = (record.unit and _split(description.document)) or (position, [])
        groups.setdefault(outline, []).append((position, description, numbers))
    for group in groups.values():
        positions, descriptions, rows = map(list, zip(*group, strict=True))
        if len(group) >= _WORTH_STACKING:
            members, names = [found[position] for position in positions], list(map(_name, descriptions))
            if stack := _stacked(descriptions[0], members, _table(rows), names):
                yield positions, stack, descriptions
                continue
        for position, description, _ in group:
            try:
                model = description.build(1)
            except ModelError as error:
                model = invalid(_name(description), str(error))
            yield [position], model, [description]


@lru_cache(maxsize=64)
def _stem(file: str) -> str:
    return stem("-" if file == shown("-") else file)


def _default_name(record: Record) -> str:
    return f"{_stem(record.file)}:{record.number}" if record.unit else _stem(record.file)


def describe_record(record: Record, settings: Mapping[str, Any], discipline: str | None) -> Description:
    content = record.content
    if isinstance(content, ModelError):
        raise content
    try:
        document, labels = (
            (parse_json(content), {}) if isinstance(content, str) else (content.document, content.labels)
        )
    except ModelError as error:
        raise ModelError(located(record.source, str(error))) from None
    return Description(document, record.source, _default_name(record), settings, discipline, labels)


def _name(description: Description) -> str:
    name = description.document.get("name") if type(description.document) is dict else None
    return name if type(name) is str else description.name


def _split(document: Any) -> tuple[Hashable, list[Any]] | None:
    """What look-alikes share, and the document's numbers. None if it can be no model."""
    if type(document) is not dict:
        return None
    outline: list[Any] = []
    numbers: list[Any] = []
    nameless = {**document, "name": ""} if type(document.get("name")) is str else document
    return (tuple(outline), numbers) if _flatten(nameless, outline, numbers, 0) else None


def _flatten(value: Any, outline: list[Any], numbers: list[Any], depth: int) -> bool:
    """Split a document into its numbers and everything else. False if it is too deep to be a model."""
    if type(value) is dict:
        outline.append(tuple(value))
        value = value.values()
    elif type(value) is list:
        outline.append(len(value))
    else:
        outline.append(value if type(value) is str else (None, value))
        return True
    for item in value:
        if _is_stackable(item):
            numbers.append(item)
            outline.append(None)
        elif depth > limits.NESTING or not _flatten(item, outline, numbers, depth + 1):
            return False
    return True


def _is_stackable(value: Any) -> bool:
    """Infinity is not, as an infinite buffer is no buffer at all."""
    return (type(value) is float and value != np.inf) or type(value) is int


def _table(rows: list[list[Any]]) -> Array:
    try:
        return np.array(rows, float)
    except OverflowError:
        return np.array([[as_float(number) for number in row] for row in rows])


def _refilled(value: Any, columns: Iterator[Array]) -> Any:
    """With the next column for each number. As a closure this would be a cycle, and keep the table alive."""
    if type(value) is dict:
        return {key: _refilled(item, columns) for key, item in value.items()}
    if type(value) is list:
        return [_refilled(item, columns) for item in value]
    if _is_stackable(value):
        column = next(columns)
        return value if (column == column[0]).all() else Stacked(column)
    return value


def _stacked(first: Description, members: list[Record], table: Array, names: list[str]) -> Model | None:
    """Records like the first, built in one pass from a row of numbers for each.

    None if their structure is at fault, so that each needs its own message.
    """
    try:
        stack = replace(first, document=_refilled(first.document, iter(table.T))).build(
            len(members), lambda i: members[i].source
        )
    except ModelError:
        return None
    if stack.name != _name(first):  # named by a number, or under a key in other letter case
        return stack
    return replace(stack, names=np.array(names, object))
