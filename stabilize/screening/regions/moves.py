"""Bounds on a model as bounds on the moves of a tree chain.

Only the jump chain matters, so chances and rates may stand side by side. Symbol k is a job of class k that
has yet to draw its service. One move later it is a symbol of its own for a service phase or for listed sizes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stabilize import limits
from stabilize.models.tree import Word
from stabilize.numerics.dense import EPS, Array
from stabilize.screening.regions import intervals
from stabilize.screening.regions.bounds import ClassBounds, QueueBounds, TreeBounds
from stabilize.screening.regions.intervals import Interval, exactly
from stabilize.screening.regions.laws import Part
from stabilize.screening.regions.reader import NoProof, Reader, total
from stabilize.stability.lp.box.terms import Blocks, Box

_MOST_HEADS = 400
_TOO_LARGE = f"proofs for ranges take {_MOST_HEADS:,} pairs of a service phase and an arrival phase at most"

Move = tuple[int, Word, Interval]  # the top, what replaces it, and the rates from phase to phase


class Phases(NamedTuple):
    """A phase-type law. In continuous time, the diagonal of its moves means nothing."""

    alpha: Interval  # (n, p)
    moves: Interval  # (n, p, p)
    exits: Interval  # (n, p)


def tree_box(read: Reader, bounds: TreeBounds) -> Box:
    tree = bounds.model
    moves = list(zip(tree.tops, tree.words, bounds.A, strict=True))
    pushes = [(0, word, A) for word, A in zip(tree.root_words, bounds.root_A, strict=True)]
    return _box(read, len(tree.symbols), moves, pushes, np.ones((1, tree.A.shape[-1]), bool))


def restarting_box(read: Reader, bounds: QueueBounds) -> Box:
    """Under lcfs-gpr, or lcfs-repeat with fresh sizes."""
    queue, symbols = bounds.model, len(bounds.classes)
    moves: list[Move] = []
    for k, own in enumerate(bounds.classes):
        rule = queue.preemptions[k].kind if queue.preemptions else "repeat"
        listed = [part for part in own.parts if part.type == "empirical" and not queue.preemptions]
        for part in listed:
            moves += _attempt_moves(read, bounds, k, symbols, part)
            symbols += 1
        others = [part for part in own.parts if not any(part is each for each in listed)]
        laws = [(part.weight.bounds, _phases(read, part)) for part in others]
        order = sum(law.exits.shape[-1] for _, law in laws)
        if (own.Q is not None and own.Q.shape[-1] != order) or (queue.preemptions and order > limits.PHASES):
            read.reject()
            rule = "resume"  # no design here is valid, so any moves will do
        moves += _phase_moves(bounds, k, symbols, laws, rule, own, queue.discrete)
        symbols += order
    return _queue_box(read, bounds, symbols, moves)


def conserving_box(read: Reader, bounds: QueueBounds) -> Box:
    """Where the load decides, any queue with that load will do.

    This one is LCFS with resume in continuous time, on one server as fast as all of them. A law that is not
    given by its phases becomes exponential.
    """
    symbols = len(bounds.classes)
    moves: list[Move] = []
    for k, own in enumerate(bounds.classes):
        laws = []
        for part in own.parts:
            law = _phases(read, part) if part.mean is None else _exponential(part.mean)
            faster = Phases(
                law.alpha, law.moves * bounds.servers[:, None, None], law.exits * bounds.servers[:, None]
            )
            laws.append((part.weight.bounds, faster))
        moves += _phase_moves(bounds, k, symbols, laws, "resume", own, discrete=False)
        symbols += sum(law.exits.shape[-1] for _, law in laws)
    return _queue_box(read, bounds, symbols, moves)


def _exponential(mean: Interval) -> Phases:
    rate = Interval((1 - 2 * EPS) / mean.high, (1 + 2 * EPS) / mean.low)  # which is 0 for an infinite mean
    return Phases(exactly([[1.0]]), exactly([[[0.0]]]), rate[:, None])


def _phases(read: Reader, part: Part) -> Phases:
    numbers = {key: each.bounds for key, each in part.numbers.items()}
    if part.exits is not None:
        return Phases(numbers["alpha"], numbers["T"].at_least(0), part.exits)
    if part.type == "erlang":
        order = _checked_order(read.shared(numbers["stages"].low))
        rate, last = (order / numbers["mean"])[:, None], np.eye(1, order, order - 1)
        return Phases(exactly(np.eye(1, order)), rate[:, None] * np.eye(order, k=1), rate * last)
    if part.type != "empirical":
        covered = "with fresh sizes, proofs for ranges cover phase-type, fixed and listed ones"
        raise NoProof(part.table.owner.message(covered))

    # In discrete time, phase j is the j-th slot of the service.
    sizes = read.shared(numbers["samples"].low)
    slots = np.arange(1, _checked_order(sizes.max()) + 1)[:, None]
    ends, goes_on = (
        (numbers["weights"][:, None] * chosen).sum(axis=-1) for chosen in (sizes == slots, sizes > slots)
    )
    exits = _hazard(ends, goes_on)
    onward = (1 - exits).at_least(0)
    return Phases(exactly(np.eye(1, len(slots))), onward[..., None] * np.eye(len(slots), k=1), exits)


def _hazard(ends: Interval, goes_on: Interval) -> Interval:
    """ends/(ends + goes_on), which is monotone in both. It is 1 wherever no job goes on."""
    least = exactly(ends.low) / (exactly(ends.low) + goes_on.high)
    most = exactly(ends.high) / (exactly(ends.high) + goes_on.low)
    return Interval(np.where(goes_on.high == 0, 1, least.low), np.where(goes_on.low == 0, 1, most.high))


def _checked_order(order: Array) -> int:
    if order > _MOST_HEADS:
        raise NoProof(_TOO_LARGE)
    return int(order)


def _phase_moves(
    bounds: QueueBounds,
    k: int,
    first: int,
    laws: list[tuple[Interval, Phases]],
    rule: str,
    own: ClassBounds,
    discrete: bool,
) -> Iterator[Move]:
    """Of class k, whose phases are the symbols from ``first`` on (He and Alfa, (3.1.2) to (3.1.5))."""
    D0, stay = bounds.D0.bounds, exactly(np.eye(bounds.D0.shape[-1])[None])
    batches = [(word, D.bounds) for word, D in zip(bounds.model.arrivals.batches, bounds.D, strict=True)]
    meanwhile = D0 if discrete else stay  # what the arrival phase does as a service moves on

    def times(weight: Interval, matrix: Interval) -> Interval:
        return weight[:, None, None] * matrix

    def buried(phases: list[tuple[int, Interval]]) -> list[tuple[int, Interval]]:
        """From the chances of the phases at a preemption, those of the symbols that then wait."""
        if rule == "resume":
            return phases
        chances = intervals.stack([chance for _, chance in phases], axis=-1)
        if own.Q is None:
            return [(k, chances.sum(axis=-1))]
        after = (chances[:, None] @ own.Q.bounds[:, [symbol - first for symbol, _ in phases]])[:, 0]
        return [(first + i, after[:, i]) for i in _possible(after)]

    start = first
    for weight, law in laws:
        order = law.exits.shape[-1]
        yield from ((k, (start + j,), times(weight * law.alpha[:, j], stay)) for j in _possible(law.alpha))
        for j in range(order):
            top, exit = start + j, law.exits[:, j]
            onward = [(start + i, law.moves[:, j, i]) for i in _possible(law.moves[:, j])]
            yield top, (), times(exit, meanwhile)
            yield from ((top, (symbol,), times(rate, meanwhile)) for symbol, rate in onward)
            if discrete:
                yield from ((top, word, times(exit, D)) for word, D in batches)
            else:
                yield top, (top,), D0
            interrupted = onward if discrete else [(top, exactly([1.0]))]
            for symbol, chance in buried(interrupted) if interrupted else ():
                yield from ((top, (symbol, *word), times(chance, D)) for word, D in batches)
        start += order


def _possible(vectors: Interval) -> list[int]:
    return np.flatnonzero((vectors.high > 0).any(axis=0)).tolist()


def _attempt_moves(read: Reader, bounds: QueueBounds, k: int, top: int, part: Part) -> Iterator[Move]:
    """A whole attempt at a listed size, by F and C as in `chains.repeat` (He and Li, (3.3))."""
    D0, m = bounds.D0.bounds, bounds.D0.shape[-1]
    sizes, weights = part.numbers["samples"].bounds, part.numbers["weights"].bounds
    identity, zeros = exactly(np.eye(m)[None]), exactly(np.zeros((1, m, m)))

    def joined(upper_left: Interval, lower_right: Interval) -> Interval:
        """[[upper left, I], [0, lower right]], whose power or exponential has F and C along its top."""
        rows = [intervals.stack(row, axis=2) for row in ((upper_left, identity), (zeros, lower_right))]
        return intervals.stack(rows, axis=1).each(lambda end: end.reshape(-1, 1, 2 * m, 2 * m))

    if bounds.model.discrete:
        both = intervals.matrix_power(joined(D0, identity), read.shared(sizes.low).astype(np.int64) - 1)
    else:
        leaving = intervals.stack([D0, *(D.bounds for D in bounds.D)], axis=-1).sum(axis=-1).sum(axis=-1)
        both = intervals.matrix_exponential(
            joined(D0 - leaving[..., None] * identity, zeros) * sizes[..., None, None]
        )
    F, C = both[..., :m, :m], both[..., :m, m:]
    F = Interval(F.low, np.minimum(F.high, 1))
    C = Interval(C.low, np.minimum(C.high, sizes.high[..., None, None]))
    F, C = ((weights[..., None, None] * each).sum(axis=1).at_least(0) for each in (F, C))

    yield k, (top,), part.weight.bounds[:, None, None] * identity
    yield top, (), F @ D0 if bounds.model.discrete else F
    for word, D, cut_short in zip(
        bounds.model.arrivals.batches, bounds.D, _interruptions(bounds, F, C), strict=True
    ):
        yield top, (k, *word), cut_short
        if bounds.model.discrete:
            yield top, word, F @ D.bounds


def _interruptions(bounds: QueueBounds, F: Interval, C: Interval) -> Iterator[Interval]:
    """C·D for each batch. More arrivals raise D and lower C, which the product of their bounds misses.

    So it is also bounded as the chance of an interruption in each phase, times the batch's share there. Those
    chances are what the rest of their row, and F, leave of 1.
    """
    rates = total(bounds.D).sum(axis=-1)
    chances = C * rates.bounds[:, None]
    elsewhere = (chances[:, :, None] * (1 - np.eye(F.shape[-1]))).sum(axis=-1)
    chances = chances.meet(1 - F.sum(axis=-1)[..., None] - elsewhere).at_least(0)
    for D in bounds.D:
        shares = exactly(0.0).hull(exactly(1.0)).meet((D / rates[..., None]).bounds)
        yield (C @ D.bounds).meet(chances @ shares)


def _queue_box(read: Reader, bounds: QueueBounds, symbols: int, moves: list[Move]) -> Box:
    pushes = [(0, word, D.bounds) for word, D in zip(bounds.model.arrivals.batches, bounds.D, strict=True)]
    return _box(read, symbols, moves, pushes, bounds.recurrent)


def _box(read: Reader, symbols: int, moves: list[Move], pushes: list[Move], starts: Array) -> Box:
    count, phases = len(read.valid), starts.shape[1]
    if symbols * phases > _MOST_HEADS:
        raise NoProof(_TOO_LARGE)

    def blocks(listed: list[Move]) -> Blocks:
        tops, words, rates = zip(*listed, strict=True)
        both = intervals.stack(rates, axis=1).at_least(0)
        read.require(np.isfinite(both.high) & np.isfinite(both.low))
        both = both.each(lambda end: np.broadcast_to(end, (count, *end.shape[1:])))
        return Blocks(tops, words, both.low, both.high)

    return Box(symbols, blocks(moves), blocks(pushes), np.broadcast_to(starts, (count, phases)))
