"""Refusing a run that could not end, and noticing one whose figures should not be trusted."""

from collections.abc import Iterator

import numpy as np

from stabilize.errors import quoted
from stabilize.laws.capped import Capped
from stabilize.laws.law import Law
from stabilize.laws.phase_type import PhaseType
from stabilize.models.queue import Queue, Reclaim
from stabilize.simulation import log
from stabilize.simulation.intervals import SEGMENTS, estimate
from stabilize.simulation.moves import off_diagonal
from stabilize.simulation.run import Pieces
from stabilize.simulation.table import elapsed

_MOST_MOVES = 2e9
# Between neighbouring quarters of a segment. At this value a segment spans about six correlation times.
_MOST_CORRELATION = 0.4
_WIDEST = 0.15
# The share of the customers' time in the system that the sojourns seen may fail to account for.
_MOST_UNACCOUNTED = 0.02


def check_effort(queue: Queue, events: int) -> None:
    """Changes of phase are not events, but each takes a step."""
    arrivals = queue.arrivals
    if not arrivals.rates.any():
        queue.refuse("nobody ever arrives; give a class a positive rate")
    hidden = arrivals.theta[0] @ off_diagonal(arrivals.D0[0]).sum(axis=1)
    moves = [("arrivals.D0", hidden / (arrivals.theta[0] @ arrivals.batch_rates()[0]))]
    laws = [(f"classes.{queue.classes[k]}.service", 1.0, part) for k, part in _laws(queue)]
    if queue.reclaim is not None:
        reclaims = _reclaims_per_customer(queue, queue.reclaim, events)
        laws += [("reclaim.downtime", reclaims, part) for _, part in queue.reclaim.downtime.parts()]
    moves += [
        (field, draws * _moves(law))
        for field, draws, part in laws
        if isinstance(law := part.whole if isinstance(part, Capped) else part, PhaseType)
    ]
    for field, count in moves:
        if count > 1000 and count * max(events, 10_000) > _MOST_MOVES:
            most = int(_MOST_MOVES / count)
            fewer = f", or simulate {most:,} events at most" if most >= 10_000 else ""
            problem = f"the phase changes {count:.3g} times per customer, too often to simulate"
            queue.refuse(field, f"{problem}; merge the phases that swap fast{fewer}")


def _reclaims_per_customer(queue: Queue, reclaim: Reclaim, events: int) -> float:
    """Reclaims are not events either. Too many of them are refused."""
    if queue.servers[0] > log.CROWD:
        queue.refuse("servers", f"with `reclaim`, {log.CROWD:,} at most can be simulated; use fewer")
    count = float(reclaim.rate[0] * queue.servers[0] / queue.arrivals.rates[0].sum())
    if count > 1000 and count * events > _MOST_MOVES:
        most = int(_MOST_MOVES / count)
        remedy = (
            f"simulate {most:,} events at most" if most >= 1000 else "check that both rates have one unit"
        )
        problem = f"servers are reclaimed {count:.3g} times per customer, too often to simulate"
        queue.refuse("reclaim.rate", f"{problem}; {remedy}")
    return count


def may_hide_a_backlog(queue: Queue) -> bool:
    """Whether the pool serves less with a backlog than without, by so much that an empty start can deceive.

    A backlog keeps every server busy, so each arrival of a higher level costs some job its work.
    """
    if queue.servers[0] == 1 or not queue.discipline.has_levels:
        return False
    levels, arrives = queue.levels()[0], queue.arrivals.rates[0] > 0
    loses_work = np.array([np.any(restart.loses_work()) for restart in queue.restarts])
    return bool((arrives & loses_work & (levels > levels[arrives].min())).any())


def unsettled(pieces: Pieces) -> str | None:
    """Why the run is too short for the intervals, if it is."""
    parts = pieces.segments(4 * SEGMENTS)
    area = parts[:, log.PRESENT, :, 0].sum(axis=1)
    swings = area - elapsed(parts) * area.sum() / elapsed(parts).sum()
    swings /= area.sum()
    if swings[1:] @ swings[:-1] > _MOST_CORRELATION * (swings @ swings) > 1e-20:
        return "the number in the system changes too slowly"
    # Short runs that happen to miss the long queues pass that test, and theirs are the worst intervals.
    mean, low, high = estimate(
        lambda s: s[:, log.PRESENT, :, 0].sum(axis=1) / elapsed(s), pieces.segments(SEGMENTS), 0.95
    )
    if (high - low) / 2 > _WIDEST * mean:
        return f"the mean number in the system is known only to within {(high - low) / 2 / mean:.0%}"
    return None


def unrepresentative(queue: Queue, pieces: Pieces) -> str | None:
    """What the run has failed to see, judged by what must hold in the long run."""
    segments = pieces.segments(SEGMENTS)
    total, rates = segments.sum(axis=0), queue.arrivals.rates[0]
    seen, low, high = estimate(
        lambda s: (s[:, log.ENTER, :, 0] + s[:, log.LOSE, :, 0]) / elapsed(s)[:, None], segments, 1 - 1e-6
    )
    for k in np.flatnonzero(((rates < low) | (rates > high)) & (abs(seen - rates) > 0.01 * rates)):
        return f"class {quoted(queue.classes[k])} arrived at rate {seen[k]:.3g} and not {rates[k]:.3g}"
    if abs(total[log.LEAVE, :, 1].sum() / total[log.PRESENT, :, 0].sum() - 1) > _MOST_UNACCOUNTED:
        return "some customers stay for much of it, and their sojourns go uncounted"
    if queue.buffer is not None and not total[log.LOSE].any():
        return "nobody was lost, so it cannot tell how small the loss probability is"
    return None


def heavy_tailed(queue: Queue) -> str | None:
    """Why some class's time on the server has an infinite mean or variance, if it has.

    Preemptions cut a tail off if the size is then drawn afresh, or the job discarded. If the job starts over
    with its own size S, they lengthen it: the j-th moment is finite only if E exp(jγS) is.
    """
    doubts = []
    for k, law in _laws(queue):
        name, gamma = quoted(queue.classes[k]), _quiet_decay(queue, k)
        if gamma > 0:
            restart = queue.restarts[k]
            if restart.draws_afresh or restart.max_attempts is not None:
                continue
            if restart.keeps_size and restart.every is None:
                cause = f"the long jobs of class {name} restart so often that its time on the server has"
                decay = law.decay_rate()[0]
                if decay <= gamma:
                    return (
                        f"{cause} an infinite mean, so the queue is unstable however settled it looks here. "
                        "A checkpoint or max_attempts would make that time finite"
                    )
                if decay <= 2 * gamma:
                    doubts.append(cause)
        if law.by_quadrature and np.isinf(law.moments()[0][2]):
            doubts.append(f"the service of class {name} has")
    if not doubts:
        return None
    return (
        f"{doubts[0]} an infinite variance, so some measures are infinite however finite they look here, "
        "and the intervals do not hold"
    )


def _quiet_decay(queue: Queue, k: int) -> float:
    """γ, where the chance that nothing restarts a job of class k in a long time t falls as exp(-γt)."""
    if not queue.discipline.restarts or queue.buffer is not None:  # a full buffer keeps arrivals out
        return 0.0
    if queue.restarts[k].never:
        return 0.0
    if queue.is_pool()[0]:
        return _least_decay_in_pool(queue, k)
    arrivals, own = queue.arrivals, queue.restarts[k].priority
    outranks = np.array([own is None or bool(each.priority < own) for each in queue.restarts])
    if not arrivals.rates[0, outranks].any():
        return 0.0
    harmless = [not outranks[list(batch)].any() for batch in arrivals.batches]
    quiet = arrivals.D0[0] + arrivals.D[0, harmless].sum(axis=0)
    visited = arrivals.theta[0] > 0
    dominant = np.linalg.eigvals(quiet[np.ix_(visited, visited)]).real.max()
    # In discrete time it is a chance per slot. Rounding must not hide preemptions that are merely rare.
    return max(float(queue.discrete - dominant), np.finfo(float).tiny)


def _least_decay_in_pool(queue: Queue, k: int) -> float:
    """A lower bound on γ: the rate of reclaims, or next to nothing if only higher levels can preempt."""
    slots, levels = queue.slots[0], queue.levels()[0]
    higher = (levels < levels[k]) & (queue.arrivals.rates[0] > 0)
    # Jobs of one higher class may fill the pool but for a remainder, in which a narrow job is safe.
    displaced = (slots[k] > queue.servers[0] % slots[higher]).any()
    reclaims = 0.0 if queue.reclaim is None else float(queue.reclaim.rate[0] * slots[k])
    return max(reclaims, np.finfo(float).tiny if displaced else 0.0)


def _laws(queue: Queue) -> Iterator[tuple[int, Law]]:
    """Every law that is drawn from, with its class. Mixtures are taken apart."""
    for k in np.flatnonzero(queue.arrivals.rates[0]):
        yield from ((int(k), part) for _, part in queue.services[k].parts())


def _moves(law: PhaseType) -> float:
    """The mean number of phases that a service visits."""
    jumps = off_diagonal(law.T[0])
    jumps /= (jumps.sum(axis=1) + law.exits[0])[:, None]
    # Ending each step with a tiny chance keeps the system regular, and caps the answer.
    return float(
        law.alpha[0] @ np.linalg.solve((1 + 1e-12) * np.eye(len(jumps)) - jumps, np.ones(len(jumps)))
    )
