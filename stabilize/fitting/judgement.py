"""From a fitted model and the replay of its log to an interval, a verdict, and the reasons to doubt them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stabilize.errors import StabilizeError, option
from stabilize.files.logs.log import JobLog
from stabilize.fitting import doubts
from stabilize.fitting.arrivals import Ties, job_gaps
from stabilize.fitting.estimate import Estimate
from stabilize.fitting.interval import margins
from stabilize.fitting.left_out import restored
from stabilize.fitting.pool_replay import PoolReplay
from stabilize.fitting.replay import Replay
from stabilize.fitting.request import Request
from stabilize.fitting.server import Server
from stabilize.models.queue import Queue
from stabilize.pools.headroom import edge_factors

Verdict = Literal["stable", "unstable", "undecided"]


@dataclass(frozen=True)
class Judgement:
    headroom: float | None  # the model's; None if its simulation gave no figure
    low: float
    high: float
    replayed: float
    doubts: tuple[str, ...]

    @property
    def verdict(self) -> Verdict:
        return "stable" if self.low > 1 else "unstable" if self.high < 1 else "undecided"


def judge(
    log: JobLog,
    server: Server,
    request: Request,
    estimate: Estimate,
    model: Queue,
    advance: Callable[[int], None],
) -> Judgement:
    """``log`` and ``server`` have a class for each width. ``advance`` is told of `BLOCKS` and two steps."""
    assert log.sizes is not None
    replay = _replay(log, server, request)
    replayed = replay.headroom()
    found = [*doubts.about_servers(log, server, estimate), *_about_ties(log, server, request, replayed)]

    # The jackknife follows a formula if there is one. If not, it follows the replay, and the model's own
    # headroom is simulated just once.
    followed = estimate.headroom(near=0.5 / model.load()[0] if estimate.has_formula else replayed)
    headroom, noise, failure = (followed, 0.0, "") if estimate.has_formula else _simulated(model)
    advance(1)
    sampling = margins(estimate, followed, advance)
    if not math.isfinite(followed + sampling.below + sampling.above):
        raise StabilizeError(
            f"{log.source}: the fit's headroom could not be computed; try fewer {option('phases')}"
        )

    # The jackknife cannot see what the model leaves out, and the replay can.
    if headroom is None:
        # Where work is lost, a job that no run sees through could decide, so no replay stands for the model.
        least = 0.0
        if not server.loses_work:
            least = _replay(_shuffled(log, request.seed), server, request).headroom()
        low, high = sampling.around(min(least, replayed), max(least, replayed))
        found += doubts.about_no_headroom(failure, least)
    else:
        least, most = max(headroom - noise, 0), headroom + noise
        low, high = sampling.around(least, most)
        found += doubts.about_replay(headroom, low, high, replayed, bool(server.slots))
        if not estimate.has_formula:  # the margins are the replay's own
            low, high = sampling.around(min(least, replayed), max(most, replayed))
    low, high = min(low, replayed), max(high, replayed)
    found += doubts.about_extremes(estimate, followed)

    if log.left_out is not None and (missed := len(log.left_out.times)):
        fuller = min(_replay(*restored(log, server, request.seed), request).headroom(), replayed)
        lowered = low * fuller / replayed
        found += doubts.about_left_out(missed, replayed, fuller, decides=low > 1 >= lowered)
        low = lowered

    times = np.append(0, np.cumsum(job_gaps(log, request.ties, request.seed)))
    found += doubts.about_length(estimate)
    found += doubts.about_trend(times, log.sizes * server.slots_of(log.classes))
    if (replayed if headroom is None else headroom) > 1:
        found += doubts.about_overload(times, replay.backlog())
    advance(1)
    return Judgement(headroom, low, high, replayed, tuple(found))


def _simulated(model: Queue) -> tuple[float | None, float, str]:
    """The headroom and its 95% half-width, or the reason that there is none."""
    (factor,), (half_width,), (problem,) = edge_factors(model)
    return (None, 0.0, problem) if problem else (float(factor), float(np.nan_to_num(half_width)), "")


def _shuffled(log: JobLog, seed: int) -> JobLog:
    """With the jobs in a random order, as a model with no memory would bring them."""
    assert log.sizes is not None
    order = np.random.default_rng(seed).permutation(len(log.sizes))
    return replace(log, sizes=log.sizes[order], classes=log.classes[order], slots=None, starts=None)


def _replay(log: JobLog, server: Server, request: Request) -> Replay | PoolReplay:
    assert log.sizes is not None
    kind = Replay if server.count == 1 else PoolReplay
    return kind(job_gaps(log, request.ties, request.seed), log.sizes, log.classes, server, request.seed)


def _about_ties(log: JobLog, server: Server, request: Request, replayed: float) -> Iterator[str]:
    if log.tied_by is not None:  # the reader has named the true cause
        return
    if tied := float((np.diff(log.times) == 0).mean()):
        replays = dict.fromkeys(Ties, replayed)
        if server.loses_work:
            (other,) = set(Ties) - {request.ties}
            replays[other] = _replay(log, server, replace(request, ties=other)).headroom()
        yield from doubts.about_ties(tied, request.ties, replays)
