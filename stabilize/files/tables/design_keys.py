"""The columns of a table of designs that set a key of the model, such as its discipline."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stabilize import limits
from stabilize.disciplines import DISCIPLINES
from stabilize.errors import ModelError, quoted
from stabilize.files.models.fields import Context, Field, Stacked, fold
from stabilize.files.models.queues import UNLIMITED
from stabilize.files.models.schema import Description
from stabilize.files.tables.notation import Notation
from stabilize.files.tables.sheets import as_texts
from stabilize.numerics.dense import Array

# The keys that are whole numbers, each with its least value.
_LEAST = {"servers": 1, "buffer": 0, "threshold": 1}
KEYS = ("discipline", *_LEAST)
_EMPTY = ("", "-", "n/a", "#n/a", "na", "nan", "null")  # as spreadsheets, R, numpy and databases write it


def key_named(header: str) -> str | None:
    return next((key for key in KEYS if key == fold(header[:200])), None)


def read_key(key: str, column: pd.Series, notation: Notation) -> Array:
    """Numbers, with NaN where the model's own value stays; a discipline is its place in `DISCIPLINES`.

    Raises a ModelError about the first cell that is not valid for the key.
    """
    text = as_texts(column).reset_index(drop=True)
    values = np.full(len(text), np.nan)
    given = ~text.str.lower().isin(_EMPTY).to_numpy(bool)
    if key == "discipline":
        names = list(DISCIPLINES)
        codes, words = pd.factorize(text[given])
        places = [names.index(Field(word, "", Context()).keyword(names)) for word in words]
        values[given] = np.array(places, float)[codes]
        return values
    unlimited = text.str.lower().isin(UNLIMITED if key == "buffer" else ()).to_numpy(bool)
    counted = given & ~unlimited
    values[unlimited] = np.inf
    values[counted] = numbers = notation.numbers(text[counted], key).to_numpy(float)
    valid = (numbers >= _LEAST[key]) & (numbers <= limits.WHOLE_NUMBER) & (numbers == np.floor(numbers))
    if not valid.all():
        raise ModelError(
            f"{quoted(text[counted].iloc[valid.argmin()])} is no whole number from {_LEAST[key]}"
        )
    return values


def variants(
    description: Description, discipline: str, keys: Mapping[str, Array]
) -> Iterator[tuple[Array, Description]]:
    """The rows that can be built as one stack, with their description. ``discipline`` is the model's own."""
    # What differs in more than a number: the discipline, and whether a key is left out or unlimited.
    kinds = [
        np.where(np.isnan(values), -1, values if key == "discipline" else np.isinf(values))
        for key, values in keys.items()
    ]
    groups = np.unique(np.column_stack(kinds), axis=0, return_inverse=True)[1].ravel()
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        given = {key: values[rows] for key, values in keys.items() if not np.isnan(values[rows[0]])}
        chosen = list(DISCIPLINES)[int(given.pop("discipline")[0])] if "discipline" in given else discipline
        document: dict[str, Any] = {
            k: v for k, v in description.document.items() if fold(str(k)) not in given
        }
        for key, values in given.items():
            document[key] = UNLIMITED[0] if np.isinf(values[0]) else Stacked(values)
        labels = {**description.labels, **{key: f"the table's `{key}`" for key in given}}
        yield rows, replace(description, document=document, discipline=chosen, labels=labels)
