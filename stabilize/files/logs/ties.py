"""Finding the column that explains why rows of a log share their times.

A load tester writes a row for each metric of a request, all with one time. Two values of the column `metric`
then stand equally often at nearly every time, which neither chance nor a coarse clock brings about.
"""

from collections.abc import Hashable, Set

import numpy as np
import pandas as pd

from stabilize.errors import listed, option, quoted, warn
from stabilize.files.tables.sheets import Sheet, as_texts
from stabilize.numerics.dense import Array

_TIED = 0.1  # with a smaller share of ties, no column is looked for
_MOST_VALUES = 30  # the commonest of a column are compared
_AGREEING = 0.95  # of the times at which either of two values stands
_FEWEST_ROWS, _FEWEST_TIMES = 20, 3  # that must show the agreement


def column_behind(sheet: Sheet, times: Array, in_use: Set[Hashable]) -> str | None:
    """The column, of those not in use, that goes with the ties; if there is one, a warning names it."""
    if sheet.sample is None:
        return None
    sampled = np.isin(sheet.numbers, sheet.sample.index) & np.isfinite(times)
    distinct, moments = np.unique(times[sampled], return_inverse=True)
    if len(distinct) >= (1 - _TIED) * len(moments):
        return None
    found = [
        (*_values_in_step(as_texts(column), moments), str(label))
        for label, column in sheet.sample.loc[sheet.numbers[sampled]].items()
        if label not in in_use and label != ""
    ]
    rows, values, label = max(found, key=lambda each: each[0], default=(0, [], ""))
    if rows < _TIED * len(moments):
        return None
    warn(
        f"{sheet.source}: rows that share a time differ in {quoted(label)}, with as many for each of "
        f"{listed(list(map(quoted, values)))}. If one of those is the job, choose it with {option('where')} "
        f"{quoted(label + '=VALUE')}, as every row counts as a job; if all are, give {option('ties')} batches"
    )
    return label


def _values_in_step(column: pd.Series, moments: Array) -> tuple[int, list[str]]:
    """How many rows have a value in step with another, and those values. ``moments`` number the times."""
    common = column.value_counts(sort=False).nlargest(_MOST_VALUES)
    common = common[(common >= _FEWEST_ROWS) & (common.index != "")]
    counts = np.zeros((len(common), moments.max() + 1), int)
    for place, value in enumerate(common.index):
        np.add.at(counts[place], moments[(column == value).to_numpy(bool)], 1)
    either = ((counts[:, None] + counts) > 0).sum(axis=2)
    equal = ((counts[:, None] == counts) & (counts > 0)).sum(axis=2)
    in_step = (equal >= _AGREEING * either) & (equal >= _FEWEST_TIMES)
    np.fill_diagonal(in_step, False)
    paired = common[in_step.any(axis=1)]
    return int(paired.sum()), list(paired.index)
