"""The `arrivals` table of a queue, or the `rate` of each class that stands in for it."""

import numpy as np

from stabilize import limits
from stabilize.files.models.balance import NOISE, ROUNDING, check_totals, decimal_slack, non_negative
from stabilize.files.models.fields import Field, Table
from stabilize.models.arrivals import Arrivals, batch_rates, class_rates
from stabilize.numerics.dense import EPS, Array, diagonal, row_minima, row_sums, side_by_side
from stabilize.numerics.markov import stationary


def read_arrivals(model: Table, classes: dict[str, Table], discrete: bool) -> Arrivals:
    if "arrivals" not in model:
        return _poisson(model["classes"], classes, discrete)
    table = model["arrivals"].table("D0", "batches")
    rated = [entry["rate"] for entry in classes.values() if "rate" in entry]
    if "batches" not in table:
        if not rated:
            table.owner.refuse("`batches` is missing; add it, or give each class a `rate` for each phase")
        return _modulated(table, classes, discrete)
    if rated:
        rated[0].refuse("`arrivals` is given too, with `batches`; keep the rates or the batches")
    entries = [item.table("classes", "D") for item in table["batches"].items(limits.RULES)]
    if not entries:
        table["batches"].refuse('is empty; add a batch such as { classes = ["a"], D = [[1]] }')
    batches = tuple(entry["classes"].word(list(classes), "class") for entry in entries)
    for entry, batch in zip(entries, batches, strict=True):
        if not batch:
            entry["classes"].refuse("is empty; name a class, or put moves without an arrival in D0")
    for k, entry in enumerate(classes.values()):
        if not any(k in batch for batch in batches):
            entry.owner.note("this class is in no batch, so it never arrives")
    if discrete or "D0" in table:
        D0 = non_negative(table["D0"], table["D0"].matrix(), off_diagonal=not discrete)
        D = read_blocks([entry["D"] for entry in entries], D0.shape[1], "D0")
    else:
        D = read_blocks([entry["D"] for entry in entries])
        D0 = np.zeros((1, *D.shape[2:]))
    return _balanced(table.owner, table.get("D0", None), D0, D, batches, len(classes), discrete)


def read_blocks(fields: list[Field], order: int | None = None, like: str = "", signed: bool = False) -> Array:
    """Matrices of one order, as an array of shape (1 or n, len(fields), order, order)."""
    blocks = []
    for field in fields:
        blocks.append(non_negative(field, field.matrix(order, like), off_diagonal=signed))
        order, like = blocks[0].shape[1], like or field.path
        if len(fields) * order**2 > limits.ENTRIES:
            field.refuse(f"all these matrices have over {limits.ENTRIES:,} entries; use fewer phases")
    return side_by_side(blocks)


def _rates(field: Field, phases: int) -> Array:
    """A class's rate in each phase, of shape (1 or n, phases). One number holds for them all."""
    rates = field.vector()
    if rates.shape[1] == 1:
        return np.repeat(non_negative(field, rates[:, 0])[:, None], phases, axis=1)
    if rates.shape[1] != phases:
        field.refuse(
            f"has {rates.shape[1]} entries for {phases} arrival phase{'s' * (phases > 1)}; "
            "write one number, or one for each row of `arrivals.D0`"
        )
    return non_negative(field, rates)


def _modulated(arrivals: Table, classes: dict[str, Table], discrete: bool) -> Arrivals:
    """An MMPP: each class comes singly, at a rate that the phase sets, and leaves the phase as it is."""
    field = arrivals["D0"]
    D0 = non_negative(field, field.matrix(), off_diagonal=not discrete).copy()
    phases = D0.shape[1]
    if len(classes) * phases**2 > limits.ENTRIES:
        field.refuse(f"the classes' matrices would have over {limits.ENTRIES:,} entries; use fewer phases")
    columns = [_rates(table["rate"], phases) for table in classes.values()]
    rates = side_by_side(columns)
    if discrete:
        field.require(
            (abs(row_sums(D0) - 1) > NOISE) | (rates.max(axis=1) <= 2 * NOISE),
            lambda _, where: (
                f"row {where[0] + 1} sums to 1, which leaves no chance of an arrival; D0 holds the slots "
                "without one, so take the classes' rates off its diagonal"
            ),
        )
    else:
        # An MMPP is usually given by the generator of its phase, whose diagonal leaves out the arrivals.
        is_generator = (abs(row_sums(D0)) <= ROUNDING * abs(diagonal(D0))).all(axis=1)
        diagonal(D0)[is_generator] = 0
    batches = tuple((k,) for k in range(len(classes)))
    D = np.zeros((*rates.shape, phases))
    diagonal(D)[:] = rates
    return _balanced(arrivals.owner, field, D0, D, batches, len(classes), discrete)


def _poisson(owner: Field, classes: dict[str, Table], discrete: bool) -> Arrivals:
    for table in classes.values():
        if "rate" not in table:
            table.owner.refuse("`rate` is missing; give every class one, or describe `arrivals`")
    columns = [_rates(table["rate"], 1)[:, 0] for table in classes.values()]
    rates = side_by_side(columns)
    total = row_sums(rates)
    idle = np.zeros_like(total)
    if discrete:
        owner.require(
            total <= 1 + np.maximum(ROUNDING, decimal_slack(rates)),
            lambda row, _: f"the rates sum to {total[row]:.10g}; as chances per slot they must not exceed 1",
        )
        idle = np.where(1 - total > 2 * EPS, 1 - total, 0)
    batches = tuple((k,) for k in range(len(classes)))
    return _balanced(
        owner, owner, idle[:, None, None], rates[..., None, None], batches, len(classes), discrete
    )


def _balanced(
    owner: Field,
    field: Field,
    D0: Array,
    D: Array,
    batches: tuple[tuple[int, ...], ...],
    classes: int,
    discrete: bool,
) -> Arrivals:
    """The arrivals, with rows that balance exactly. ``field`` is blamed for those that are far from it."""
    moves = D0 + D[:, 0]  # of the phase, with or without an arrival
    for b in range(1, len(batches)):
        moves += D[:, b]
    D0 = np.broadcast_to(D0, moves.shape).copy()
    if discrete:
        totals = row_sums(moves)
        subject = "row {row} of D0 and the batches together sums to {found}, not 1"
        slack = decimal_slack(D0[:, None], D, axis=(1, 3))
        check_totals(field, totals, 1.0, subject, "each entry was divided by {found}", slack)
        D0, D, moves = D0 / totals[..., None], D / totals[:, None, :, None], moves / totals[..., None]
    else:
        given = diagonal(D0).copy()
        diagonal(D0)[:] = 0
        due = -row_sums(D0) - batch_rates(D)
        left_out = ~(row_sums(abs(given)) > 0)  # as a diagonal of zeros shows
        stated = np.where(left_out[:, None], due, given) if left_out.any() else given
        subject = "row {row} has the diagonal {found} where its other rates and the batches call for {wanted}"
        check_totals(field, stated, due, subject, "it was set to {wanted}")
        diagonal(D0)[:] = due
    theta = stationary(moves)
    owner.require(
        np.isfinite(theta),
        "the arrival phases fall into groups that never reach each other, so they have no single "
        "stationary law; connect the groups, or make a model of each",
    )
    rates = class_rates(D, batches, theta, classes)
    fastest = np.ones(len(D0)) if discrete else -row_minima(diagonal(D0))
    least = limits.RARITY * fastest
    if not (row_minima(rates) >= least).all():
        problem = f"a class arrives at under {limits.RARITY:g} of the fastest rate, which is the limit"
        owner.require((rates == 0) | (rates >= least[:, None]), f"{problem}; set it to 0")
    return Arrivals(D0, D, batches, theta, rates)
