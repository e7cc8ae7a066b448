"""Reasons not to take a fit at its word. Each function yields a warning, or nothing."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from stabilize.errors import option
from stabilize.files.logs.log import JobLog
from stabilize.fitting.arrivals import Ties
from stabilize.fitting.estimate import Estimate
from stabilize.fitting.server import POOLED, Server, takes_several
from stabilize.numerics.dense import Array

Doubts = Iterator[str]

# Relative differences between headrooms: one worth a word outside the interval, one that makes the choice for
# ties matter, and one worth a word anywhere.
_SLIGHT, _NOTABLE, _LARGE = 0.02, 0.05, 0.1
_ROUNDING = 1e-9  # of a load
_MANY_TIES = 0.25  # of the jobs
_FEW = 5  # longest jobs or gaps
_SHORT = 500  # arrivals
_MEMORIES = 50  # a log should be so many times as long as the memory of its arrivals
# A trend is judged over so many equal times, by a two-sided test, and must change the rate by this share.
_WINDOWS, _SIGNIFICANCE, _TREND = 10, 0.01, 0.2
# An overload lasts so many seconds, and piles up so many jobs.
_HOUR, _PILE = 3600, 50


def about_servers(log: JobLog, server: Server, estimate: Estimate) -> Doubts:
    """If one server was assumed, and the log shows more."""
    if server.stated is not None:
        return
    by_work, at_once = math.ceil((1 - _ROUNDING) / estimate.load_headroom()), log.most_at_once() or 1
    if at_once > 1:
        evidence = f"the log shows {at_once:,} jobs running at once"
        other = "If the durations include waiting, give the time in service alone"
    elif by_work > 1:
        evidence = f"the log holds {1 / estimate.load_headroom():.3g} times the work that one could have done"
        other = f"If there is just one, say so with {option('servers')}"
    else:
        return
    least = at_once if at_once > 1 else by_work
    discipline = "" if takes_several(server.discipline) else f", under {POOLED}"
    yield (
        f"one server was assumed, but {evidence}. If it comes from a pool, that has at least {least:,} "
        f"servers; give their number as {option('servers')}{discipline}. {other}"
    )


def about_ties(tied: float, ties: Ties, replays: dict[Ties, float]) -> Doubts:
    """``tied`` is the share of the jobs that have the time of the one before."""
    spread, batches = replays[Ties.SPREAD], replays[Ties.BATCHES]
    matters = _apart(spread, batches) > _NOTABLE or (spread > 1) != (batches > 1)
    if matters or tied > _MANY_TIES:
        effect = (
            f"the replay's headroom is {spread:.4g} with them spread over the clock's step, and "
            f"{batches:.4g} with them as batches"
            if matters
            else "the headroom hardly depends on whether they came together, but waiting times do"
        )
        yield (
            f"ties matter, as {tied:.0%} of the jobs have the time of the one before: {effect}. "
            f"This fit has {option('ties')} {ties.value}; choose the one that is true, or log with a "
            "finer clock"
        )


def about_left_out(rows: int, replay: float, fuller: float, decides: bool) -> Doubts:
    """``fuller`` is the replay's headroom with these rows put back. ``decides``: if the verdict changes."""
    if decides or replay / fuller - 1 > _NOTABLE:
        yield (
            f"the rows that were left out matter: if {rows:,} of them were jobs like the others, or took the "
            f"server for an instant where the size is 0, the replay's headroom is {fuller:.4g}, not "
            f"{replay:.4g}. The interval allows for that, and the model does not; fill in their sizes and "
            "times, or delete those that never reached the server"
        )


def about_replay(headroom: float, low: float, high: float, replay: float, has_widths: bool) -> Doubts:
    if _apart(headroom, replay) > (_LARGE if low <= replay <= high else _SLIGHT):
        cause = (
            "How well jobs pack depends on the order of their widths and sizes, which the model keeps in part"
            if has_widths
            else "Sizes may depend on the time of arrival, or arrivals be too regular for the model"
        )
        yield (
            f"the fit and the replay disagree, with headrooms of {headroom:.4g} and {replay:.4g}; the "
            f"interval holds both. {cause}; trust the replay for this log, and try "
            f"{option('class_column', '--class')} or more {option('phases')}"
        )


def about_no_headroom(failure: str, shuffled: float) -> Doubts:
    """``shuffled`` is the replay's headroom with the jobs in a random order, or 0 if that is no guide."""
    instead = f"holds {shuffled:.4g}, from replaying the jobs in a random order" if shuffled else "reaches 0"
    yield f"the interval {instead}, since for the model {failure.removesuffix('.')}"


def about_extremes(estimate: Estimate, headroom: float) -> Doubts:
    sizes, gaps = estimate.jobs.sizes, estimate.stream.lengths
    if len(gaps) <= 2 * _FEW:
        return
    if _apart(other := estimate.with_sizes(_capped(sizes)).headroom(headroom), headroom) > _LARGE:
        yield (
            f"the answer rests on the few longest jobs: with {_FEW} of them cut to the size of the next, the "
            f"headroom is {other:.4g}, not {headroom:.4g}. Unless something limits the size, a longer log "
            "will hold longer jobs and show less headroom"
        )
    if _apart(other := estimate.with_gaps(_capped(gaps)).headroom(headroom), headroom) > _LARGE:
        yield (
            f"the answer rests on the few longest gaps: with {_FEW} of them cut to the length of the next, "
            f"the headroom is {other:.4g}, not {headroom:.4g}. The longest is {_span(gaps.max())}; if it is "
            "an outage or a hole in the log, fit the parts on either side"
        )


def about_length(estimate: Estimate) -> Doubts:
    arrivals = len(estimate.stream.kinds)
    # The hidden chain forgets its branch in 1 / (1 - λ) arrivals, where λ is its second eigenvalue.
    second = np.sort(np.append(0, np.linalg.eigvals(estimate.branches.moves.sum(axis=0)).real))[-2]
    if arrivals < _SHORT:
        yield f"the log is too short to trust the interval, with {arrivals:,} arrivals; use {_SHORT} or more"
    elif arrivals * (1 - second) < _MEMORIES:
        yield (
            "the log is too short for its slowest swings, of which it shows only a few, so the interval "
            "may be too narrow; use a longer log"
        )


def about_trend(times: Array, work: Array) -> Doubts:
    """By the slope of a line through the totals of equal windows."""
    places = np.linspace(-0.5, 0.5, 2 * _WINDOWS + 1)[1::2]
    for subject, weights in (("rate of arrivals", None), ("load", work)):
        totals = np.histogram(times, _WINDOWS, weights=weights)[0]
        levels = totals / totals.mean() - 1
        slope = places @ levels / (places @ places)
        error = np.linalg.norm(levels - slope * places) / math.sqrt((_WINDOWS - 2) * (places @ places))
        error = max(error, math.sqrt(12 / len(times)))  # that of Poisson arrivals, lest it be small by chance
        if abs(slope) > max(_TREND, stdtrit(_WINDOWS - 2, 1 - _SIGNIFICANCE / 2) * error):
            change = f"{'rises' if slope > 0 else 'falls'} by {abs(slope):.0%} of its mean"
            yield (
                f"the log is trending: from its start to its end the {subject} {change}. The verdict is for "
                "the average; fit the latest part alone"
            )
            return


def about_overload(times: Array, backlog: Array) -> Doubts:
    """For a queue that is stable. An overload runs from an empty queue to the peak before the next."""
    starts = np.flatnonzero(backlog == 0)
    ends = np.append(starts[1:], len(backlog))
    piled = np.maximum.reduceat(backlog, starts) >= _PILE
    rises = [(a, a + backlog[a:b].argmax()) for a, b in zip(starts[piled], ends[piled], strict=True)]
    start, peak = max(rises, key=lambda rise: times[rise[1]] - times[rise[0]], default=(0, 0))
    if (length := times[peak] - times[start]) >= _HOUR:
        yield (
            f"the queue keeps up in the long run, but is overloaded for {_span(length)} at a time: in the "
            f"replay the backlog climbs to {backlog[peak]:,} jobs, starting {_span(times[start])} into the "
            "log. If that delay matters, fit the busy hours alone"
        )


def _apart(a: float, b: float) -> float:
    return max(a / b, b / a) - 1


def _capped(values: Array) -> Array:
    return np.minimum(values, np.partition(values, -_FEW - 1)[-_FEW - 1])


def _span(seconds: float) -> str:
    return f"{seconds / _HOUR:,.1f} hours" if seconds >= _HOUR else f"{seconds:.4g} seconds"
