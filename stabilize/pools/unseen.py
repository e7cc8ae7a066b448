"""What a run may have missed: long jobs, large batches, phases and backlogs that are too rare for it.

The spread of a run's segments says nothing of these. So the server time that they may take is worked out from
the model, generously, and widens the interval.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stabilize import limits
from stabilize.laws.law import Law
from stabilize.numerics.dense import Array
from stabilize.numerics.markov import balanced, dominant_decay
from stabilize.pools.loop import Row
from stabilize.pools.saturated import Run, SaturatedLevel
from stabilize.pools.sizes import Cells

_PROBED_SEGMENTS, _FEWEST_PROBED = 8, 4  # by all the probes together, and by each
_PROBE_MARGIN = 6  # over the root of a probe's number of long attempts: about four standard errors
_SAFETY = 2  # on the time of the jobs that were missed
_MOST_AT_ONCE = 0.5  # missed jobs in service on average; more would compete to be the oldest, which is safest
_VISITS = 10  # to a phase in each segment, below which it counts as missed
_UNDERFLOW = 600  # minus the logarithm of a chance that a table of sizes surely still holds
_FAR_POINTS = 200  # at which the tail beyond that table is weighed


class Hazard(NamedTuple):
    """How a very long job of some class fares."""

    rate: float  # an upper bound on γ, the rate at which an old attempt is preempted once it is unprotected
    stretch: float = 1.0  # its time on the servers over the unprotected part of that


class Missed(NamedTuple):
    """Each is a share of the server time that the saturated level had in the run, or else of the time."""

    by_class: Array  # (K + 1,): what the missed jobs, and last the missed downtimes, may take
    wipeouts: float  # what rare events that preempt every job may take; also the grain of the counts
    slow_phases: float  # the share of the time that belongs to phases that were missed
    backlogs: float  # the share of the time for which a higher level may be caught in a backlog


def hazards(level: SaturatedLevel, segment: float, most_events: int) -> tuple[list[Hazard], int]:
    """One for each class, and the events spent on them.

    Reclaims have a known rate. What higher classes add is measured by a probe. Its attempts of lengths A give
    2 ΣA / ΣA², which is at least γ if an attempt gets no less safe as it ages.
    """
    rules = level.rules[:-1]
    found = [Hazard(level.reclaim_rate * slots) for slots in rules["slots"]]
    loses_work = ~rules["resumes"] | (rules["cost"] > 0)
    alike: dict[tuple[float, ...], list[int]] = {}
    for k in np.flatnonzero((level.own | level.higher) & (rules["level"] > 0) & loses_work).tolist():
        alike.setdefault(rules[k][["level", "slots", "min_runtime"]].item(), []).append(k)

    spent = 0
    for classes in alike.values():
        segments = max(_PROBED_SEGMENTS // len(alike), _FEWEST_PROBED)
        (length, unprotected, squares), events = level.probe(
            classes[0], segment, segments, most_events - spent
        )
        spent += events
        most, regularity = _from_arrivals(level, rules["level"] < rules[classes[0]]["level"])
        hazard = Hazard(most)
        if squares > 0:
            rate = 2 * unprotected / squares
            measured = regularity * (rate + _PROBE_MARGIN * np.sqrt(rate / unprotected))
            hazard = Hazard(min(measured, most), length / unprotected)
        for k in classes:
            found[k] = hazard
    return found, spent


def _from_arrivals(level: SaturatedLevel, higher: Array) -> tuple[float, float]:
    """A bound on γ that needs no run, and by how much regular arrivals can make old attempts less safe.

    A job is safe for as long as no higher job arrives and no server is reclaimed.
    """
    arrivals = level.queue.arrivals
    outranks = np.array([higher[list(batch)].any() for batch in arrivals.batches])
    leak = arrivals.D[0, outranks].sum(axis=(0, 2))
    quiet = balanced(arrivals.D0[0] + arrivals.D[0, ~outranks].sum(axis=0)) - np.diag(leak)
    decay = float(dominant_decay(arrivals.theta, quiet[None], leak[None])[0])
    return decay + level.reclaim_rate * level.servers, max(decay / float(arrivals.theta[0] @ leak), 1.0)


def missed(level: SaturatedLevel, run: Run, risks: list[Hazard] | None, count: float) -> Missed:
    """Allowing for so many of the longest jobs of each class, and of each other kind of rare event.

    With no ``risks`` the jobs are not weighed, as when they can only bear out that the level is unstable.
    """
    own, tallies, rules = np.append(level.own, False), run.tallies, level.rules
    lengths = tallies["lengths"][:, own].sum(axis=0)
    held = float(lengths @ rules["slots"][own])
    # The copy of the arrivals that feeds the saturated level runs at the speed at which that level is served.
    copied = float(tallies["jobs"][:, own].sum()) / level.arrival_rate
    spans = np.where(own, copied, run.duration)
    slow = _hitting_times(level) * _VISITS > run.segment * min(copied / run.duration, 1)
    bunched = np.append(_in_rare_batches(level, spans[:-1], slow, count), 0)

    involved = np.append(level.own | level.higher, level.rates[-1] > 0)
    widest = rules["slots"][involved].max()
    taken = np.zeros(len(rules))
    for k in np.flatnonzero(involved).tolist():
        if risks is None:
            break
        jobs, table = level.rates[k] * spans[k], level.tables[k]
        is_downtime = k == len(risks)
        times = table.high if is_downtime else _times(level, k, risks[k])
        longest = table.top(count / max(jobs, count))
        time = jobs * _mean(longest, times)
        if not is_downtime and _needs_to_be_oldest(level, k) and time > _MOST_AT_ONCE * run.duration:
            time = np.inf
        if bunched[k] > 0:
            time += bunched[k] * _mean(table.chance, times)
        # While it stays, it may also idle the servers that are too few for the widest job.
        taken[k] = _SAFETY * time * min(rules[k]["slots"] + widest - 1, level.servers)

    mean_age = float(tallies["squares"][:, own].sum() / (2 * lengths.sum())) if held else 0.0
    with np.errstate(all="ignore"):
        shares = np.where(taken > 0, taken / held, 0)
    slow_share = float(level.queue.arrivals.theta[0] @ slow)
    return Missed(shares, count * mean_age / run.duration, slow_share, count * level.recovery / run.duration)


def _mean(chances: Array, values: Array) -> float:
    """In which a value that cannot occur counts for nothing, even if it is infinite."""
    with np.errstate(over="ignore"):
        return float(chances[chances > 0] @ values[chances > 0])


def _keeps_trying(rule: Row) -> bool:
    """Whether a job needs one attempt as long as its whole size, however many it takes."""
    return not (rule["fresh"] or rule["resumes"]) and rule["every"] == 0 and rule["max_attempts"] == np.inf


def _needs_to_be_oldest(level: SaturatedLevel, k: int) -> bool:
    return level.queue.victim == "youngest" and level.rules[k]["level"] > 0 and _keeps_trying(level.rules[k])


def _times(level: SaturatedLevel, k: int, hazard: Hazard) -> Array:
    """For each cell of class k's law, a generous figure for such a job's time on the servers."""
    from scipy.special import exprel

    rule, table, law = level.rules[k], level.tables[k], level.queue.services[k]
    sizes, cost, reclaims = table.high, rule["cost"], level.reclaim_rate * rule["slots"]
    if _keeps_trying(rule) and hazard.rate > 0 and not hazard.rate < law.decay_rate()[0]:
        return np.full(len(sizes), np.inf)

    def exponent(length: Array) -> Array:
        """Minus the logarithm of the chance that an attempt lasts so long."""
        protected = np.minimum(length, rule["min_runtime"])
        return reclaims * protected + hazard.rate * (length - protected)

    if _may_hide_beyond_the_table(rule, law, table, exponent, hazard.rate):
        return np.full(len(sizes), np.inf)

    def in_one_piece(length: Array) -> Array:
        """(exp(γx) - 1)/γ, and the protected starts of the attempts that fail."""
        failed = np.minimum(length, rule["min_runtime"]) * np.expm1(np.minimum(exponent(length), 700))
        return length * exprel(exponent(length)) + failed

    with np.errstate(all="ignore"):
        if rule["resumes"]:
            return sizes * (1 + hazard.rate * in_one_piece(cost)) if cost > 0 else sizes
        saves = sizes / rule["every"] * rule["save"] if rule["every"] > 0 else 0
        attempt = np.minimum(sizes + saves + cost, 1 / np.float64(reclaims))
        if rule["fresh"]:
            times = _with_fresh_sizes(
                table, attempt, np.exp(-exponent(sizes + cost)), in_one_piece(sizes + cost)
            )
        elif rule["every"] > 0:
            stretch = np.minimum(sizes, rule["every"] + rule["save"]) + cost
            times = np.ceil(sizes / rule["every"]) * in_one_piece(stretch)
        else:
            times = in_one_piece(sizes + cost)
        return np.fmin(hazard.stretch * times, rule["max_attempts"] * attempt)


def _may_hide_beyond_the_table(
    rule: Row, law: Law, table: Cells, exponent: Callable[[Array], Array], rate: float
) -> bool:
    """Whether sizes whose chance underflows take so many attempts that they count all the same."""
    if rule["fresh"] or rule["resumes"] or rule["max_attempts"] < np.inf:
        return False
    longest_piece = rule["every"] + rule["save"] if rule["every"] > 0 else np.inf
    if rate == 0 or rate < law.decay_rate()[0] < np.inf or rate * longest_piece < _UNDERFLOW:
        return False
    last = table.high[-1]
    for _, density in law.densities():
        end = min(density.support()[1], longest_piece, limits.MAGNITUDE)
        sizes = np.geomspace(min(last, end), end, _FAR_POINTS)
        with np.errstate(all="ignore"):
            counts = density.logpdf(sizes) + np.log(sizes) + exponent(sizes) > 0
        if end > last and counts.any():
            return True
    return False


def _with_fresh_sizes(table: Cells, attempt: Array, lasts: Array, alone: Array) -> Array:
    """A job's mean time, and an attempt at this size for each of the draws that it makes.

    ``lasts`` is the chance that an attempt at each size ends, and ``alone`` the time if it kept that size.
    """
    draws = 1 / np.float64(table.chance @ lasts)
    typical_attempt = table.chance @ np.fmin(alone * np.where(lasts > 0, lasts, np.nan), attempt)
    return draws * (typical_attempt + attempt)


def _hitting_times(level: SaturatedLevel) -> Array:
    """(m,): the mean time to reach each phase from the stationary law, from the deviation matrix."""
    arrivals = level.queue.arrivals
    if arrivals.phases == 1:
        return np.zeros(1)
    theta, generator = arrivals.theta[0], balanced(arrivals.D0[0] + arrivals.D[0].sum(axis=0))
    fastest = abs(generator).max()
    try:
        deviation = np.linalg.inv(fastest * theta - generator) - theta / fastest
    except np.linalg.LinAlgError:  # the slowest changes of phase are lost in rounding
        return np.full(len(theta), np.inf)
    return abs(deviation.diagonal()) / theta


def _in_rare_batches(level: SaturatedLevel, spans: Array, slow: Array, count: float) -> Array:
    """(K,): the jobs that come in these times in ``slow`` phases, and in so many of the largest batches."""
    arrivals = level.queue.arrivals
    members = np.array([np.bincount(batch, minlength=len(spans)) for batch in arrivals.batches])
    rates = arrivals.D[0].sum(axis=2) * arrivals.theta[0]  # by batch and phase
    others = np.maximum(members - 1, 0)  # one job of each batch is allowed for as a long job
    in_large = (others * np.minimum(np.outer(rates.sum(axis=1), spans), count)).sum(axis=0)
    return np.minimum(in_large, count * others.max(axis=0)) + spans * (rates @ slow @ members)
