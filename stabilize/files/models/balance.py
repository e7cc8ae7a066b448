"""Rows that must balance: mended if they were only rounded, and refused otherwise."""

import numpy as np

from stabilize.files.models.fields import Field
from stabilize.numerics.dense import Array, row_sums

# As a share of the row's total. Rounding to three significant digits moves a total by no more.
ROUNDING = 5e-3
# Floating-point noise, mended without a word.
NOISE = 1e-12
# Probabilities rounded to two or three decimals may miss by more, but are never let off more than this.
_MOST_SLACK = 0.05
NOT_NEGATIVE = "a rate or probability cannot be negative"


def non_negative(field: Field, values: Array, off_diagonal: bool = False, rule: str = NOT_NEGATIVE) -> Array:
    """The numbers, vectors or matrices of a stack, with round-off just below 0 set to 0."""
    negative = ~(values >= 0)
    if off_diagonal:
        for i in range(values.shape[-1]):
            negative[..., i, i] = False
    if not negative.any():
        return values
    if values.ndim > 1:
        in_row = abs(values).max(axis=-1, keepdims=True)
        in_matrix = in_row.max(axis=1, keepdims=True)
        noise = negative & (-values <= NOISE * in_matrix)
        # In a stiff model, what is tiny beside another row may yet be a real rate with the wrong sign.
        if len(doubtful := np.argwhere(noise & (-values > NOISE * in_row))):
            model, row, column = doubtful[0].tolist()
            entry = f"row {row + 1}, column {column + 1} is {values[model, row, column]:.3g}"
            field.note(f"{entry}, which was taken for round-off and set to 0", model)
        values, negative = np.where(noise, 0.0, values), negative & ~noise
    return field.expect(values, ~negative, rule)


def decimal_slack(*parts: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """How far rounding can have moved a sum of probabilities that have only two or three decimals.

    The sum is of all the parts, along ``axis``. Each entry but a 0 counts for half of its last place.
    """
    count = sum(np.count_nonzero(part, axis=axis) for part in parts)
    slack = np.zeros(np.shape(count))
    for place in (1e-3, 1e-2):
        longer = sum((abs(part - place * np.rint(part / place)) > NOISE).sum(axis=axis) for part in parts)
        slack = np.where(longer == 0, count * place / 2, slack)
    return np.minimum(slack, _MOST_SLACK) + NOISE


def check_totals(
    field: Field, found: Array, wanted: Array | float, subject: str, mending: str, slack: Array | float = 0.0
) -> None:
    """Compare totals of shape (n, rows) with what they should be.

    ``subject`` and ``mending`` are format strings that may use {row}, {found} and {wanted}. A gap of up to
    ``slack`` counts as rounding, whatever its share of the total.
    """
    found, due = np.broadcast_arrays(found, wanted)
    gap = abs(found - due)
    if (gap <= NOISE * abs(due)).all():  # as is usual, and quickly seen
        return
    size = np.maximum(abs(found), abs(due))
    moved = gap > NOISE * size
    if not moved.any():
        return

    def words(text: str, model: int, row: int) -> str:
        return text.format(row=row + 1, found=f"{found[model, row]:.10g}", wanted=f"{due[model, row]:.10g}")

    far = gap > np.maximum(ROUNDING * size, slack)
    remedy = "; that is more than rounding explains, so correct the entries"
    field.require(~far, lambda model, where: words(subject, model, where[0]) + remedy)
    models = np.flatnonzero(moved.any(axis=1) & ~far.any(axis=1))
    if len(models):
        rows = np.flatnonzero(moved[models[0]])
        text = "; ".join(words(f"{subject}, so {mending}", models[0], row) for row in rows[:5])
        text += f"; likewise {len(rows) - 5} more rows" if len(rows) > 5 else ""
        text += f" (and rows of {len(models) - 1:,} more models)" if len(models) > 1 else ""
        field.note(text, int(models[0]))


def probabilities(field: Field, values: Array) -> Array:
    """A vector, or the rows of a matrix, scaled to sum to 1."""
    values = non_negative(field, values)
    totals = row_sums(values)
    subject = "the entries sum to {found}, not 1" if values.ndim == 2 else "row {row} sums to {found}, not 1"
    if (abs(totals - 1) > NOISE).any():
        found, slack = (each.reshape(len(values), -1) for each in (totals, decimal_slack(values)))
        check_totals(field, found, 1.0, subject, "each entry was divided by {found}", slack)
    return values / totals[..., None]
