"""`fit` and its result."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from stabilize.display import Grid, Shown, Summary
from stabilize.errors import StabilizeError, located, warn
from stabilize.files.logs.log import JobLog
from stabilize.files.logs.reading import read_log
from stabilize.files.text import FileName, stem
from stabilize.fitting import doubts
from stabilize.fitting.arrivals import Ties, job_gaps, log_likelihood, settled, stream_of
from stabilize.fitting.atoms import binned
from stabilize.fitting.comparison import Comparison
from stabilize.fitting.document import comment, model_of
from stabilize.fitting.estimate import Estimate
from stabilize.fitting.interval import BLOCKS, interval
from stabilize.fitting.left_out import restored
from stabilize.fitting.phases import USUAL_PHASES, fit_branches
from stabilize.fitting.replay import Replay
from stabilize.fitting.request import Request, Server, checked_request
from stabilize.models.model import Model

_FEWEST_ARRIVALS = 4
_MIDDLE_LEVEL = (
    "the verdict is undecided, as no formula covers bursty arrivals when a middle priority level loses "
    "work. The replay's headroom holds for this log, and `simulate` takes the model. For an interval, use "
    "two levels"
)


@dataclass(frozen=True, repr=False)
class Fit(Shown):
    """A model of a log, its headroom and how sure that is, from `fit`.

    Attributes
    ----------
    jobs : int
        The rows that were used.
    phases : int
        Of the arrival process.
    log_likelihood : float
        Of the gaps, in seconds, and the classes.
    load : float
        The work that arrives per unit of time, restarts not counted.
    verdict : {"stable", "unstable", "undecided"}
        Undecided when the interval holds 1.
    headroom, headroom_low, headroom_high : float or None
        The factor on the traffic at which the model turns unstable, and its 95% interval. None if three or
        more priority levels lose work under bursty arrivals.
    replay_headroom : float
        The same factor, from playing the log itself in a loop.
    model : Model
        With the parameters `traffic` and `speed`, both 1. Its unit of time is the second.

    Examples
    --------
    >>> result = stabilize.fit("data/logs/builds.csv", time="queued", duration="seconds", discipline="fcfs")
    >>> result.jobs, result.model.parameters
    (4000, {'traffic': 1.0, 'speed': 1.0})
    """

    jobs: int
    phases: int
    log_likelihood: float
    load: float
    verdict: Literal["stable", "unstable", "undecided"]
    headroom: float | None
    headroom_low: float | None
    headroom_high: float | None
    replay_headroom: float
    model: Model = field(repr=False, compare=False)
    _doubts: tuple[str, ...] = field(repr=False)
    _text: str = field(repr=False)  # the model file
    _comparison: Comparison = field(repr=False, compare=False)

    def _summary(self) -> Summary:
        rows = [
            (name, f"{value:.6g}" if isinstance(value, float) else str(value))
            for name, value in self.to_dict().items()
            if name != "verdict" and value is not None
        ]
        return Summary(f"{self.model.name}: {self.verdict}", self._doubts, [Grid(rows)])

    def to_dict(self) -> dict[str, Any]:
        """The row that `stabilize fit` prints.

        Returns
        -------
        dict
            Each attribute but `model`.

        Examples
        --------
        >>> log = "data/logs/builds.csv"
        >>> result = stabilize.fit(log, time="queued", duration="seconds", discipline="fcfs")
        >>> result.to_dict()["verdict"]
        'stable'
        """
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}


def fit(
    log: FileName | pd.DataFrame,
    *,
    time: str | int,
    duration: str | float,
    discipline: str,
    class_column: str | int | None = None,
    on_preemption: str | None = None,
    priority: Mapping[str, int] | None = None,
    phases: int | None = None,
    ties: str = "spread",
    seed: int = 0,
    time_unit: str | None = None,
    duration_unit: str | None = None,
    date: str | int | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
) -> Fit:
    """Fit a model to a log of jobs, and tell whether one server keeps up, and how sure that is.

    It warns of rows that it leaves out, and of each reason to doubt the answer.

    Parameters
    ----------
    log : str, os.PathLike or pandas.DataFrame
        A job in each row: CSV, TSV, XLSX, Parquet, JSON Lines or SWF, perhaps gzipped.
    time : str or int
        The column of arrival times: dates, or numbers. In a file with no header, its number from 1.
    duration : str or float
        The column of sizes, or arithmetic on columns such as "tokens * 0.02" or "end - start".
    discipline : str
        Any but lcfs-gpr.
    class_column : str or int, optional
        The column of classes. Without it there is one, "job".
    on_preemption : {"repeat-identical", "repeat", "resume"}, optional
        Under lcfs-repeat and priority. By default a preempted job starts again with its own size.
    priority : mapping, optional
        Under priority, the level of each class. 1 is served first.
    phases : int, optional
        Of the arrival process, from 1 to 20. By default as many as the log supports, up to 10.
    ties : {"spread", "batches"}
        Whether jobs with one time stamp came over a step of the clock, or together.
    seed : int
        The same seed gives the same fit.
    time_unit, duration_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        Of numbers. By default that in the header, as in ``time_ms``, or that of a Unix time, or seconds.
    date : str or int, optional
        The column of dates, if `time` holds only the time of day.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Needed if dates such as 01/02/2025 leave it open.
    time_zone : str, optional
        Such as "Europe/Berlin", for dates that name none.

    Returns
    -------
    Fit
        The model, its verdict, and its headroom with a 95% interval.

    Raises
    ------
    StabilizeError
        If an option is not valid, or the log cannot be read or has fewer than four different times.

    Examples
    --------
    >>> log = "data/logs/builds.csv"
    >>> result = stabilize.fit(log, time="queued", duration="seconds", discipline="lcfs-repeat")
    >>> result.verdict, result.headroom_low < result.replay_headroom < result.headroom_high
    ('stable', True)
    """
    request = checked_request(discipline, on_preemption, priority, phases, ties, seed)
    jobs = read_log(
        log,
        time=time,
        duration=duration,
        class_column=class_column,
        time_unit=time_unit,
        duration_unit=duration_unit,
        date=date,
        date_order=date_order,
        time_zone=time_zone,
    )
    return fit_jobs(jobs, "log" if isinstance(log, pd.DataFrame) else stem(log), request)


def steps(request: Request) -> int:
    """How far `fit_jobs` advances a progress bar: the phases, the blocks, the replay and the checks."""
    return (request.phases or USUAL_PHASES) + BLOCKS + 2


def fit_jobs(
    log: JobLog, name: str, request: Request, advance: Callable[[int], None] = lambda _: None
) -> Fit:
    if log.sizes is None:
        raise StabilizeError("duration: name the column of sizes, or give one size for all jobs")
    server, gaps = request.server(log), job_gaps(log, request.ties, request.seed)
    stream = stream_of(log, gaps)
    if len(stream.kinds) < _FEWEST_ARRIVALS:
        raise StabilizeError(
            f"{log.source}: is too short to fit, with {len(stream.kinds)} arrivals; give a few hundred"
        )
    rng = np.random.default_rng(request.seed)
    branches = fit_branches(stream.gaps, int(stream.marks.max()) + 1, request.phases, rng, advance)
    estimate = Estimate(stream, branches, binned(log.sizes, log.classes), log.names, server)
    final, text = settled(branches, stream), estimate.text(name)
    model, replay = model_of(text), Replay(gaps, log.sizes, log.classes, server, request.seed)
    replayed, times = replay.headroom(), np.append(0, np.cumsum(gaps))
    advance(1)

    found, decides = [*_about_ties(log, server, request, replayed)], False
    missed = 0 if log.left_out is None else len(log.left_out.times)
    fuller = min(_replayed(*restored(log, server, request.seed), request), replayed) if missed else replayed
    headroom = low = high = None
    verdict: Literal["stable", "unstable", "undecided"] = "undecided"
    if server.has_formula(branches.phases):
        headroom = estimate.headroom(near=0.5 / model.load()[0])
        low, high = interval(estimate, headroom, advance)
        if not math.isfinite(low + high):
            raise StabilizeError(
                f"{log.source}: the fit's headroom could not be computed; try fewer --phases"
            )
        found += [
            *doubts.about_replay(headroom, low, high, replayed),
            *doubts.about_extremes(estimate, headroom),
        ]
        # The jackknife cannot see what the model leaves out, and the replay can.
        low, high = min(low, replayed), max(high, replayed)
        decides, low = low > 1 >= low * fuller / replayed, low * fuller / replayed
        verdict = "stable" if low > 1 else "unstable" if high < 1 else "undecided"
    else:
        found.append(_MIDDLE_LEVEL)
    found += doubts.about_left_out(missed, replayed, fuller, decides)
    found += [*doubts.about_length(estimate), *doubts.about_trend(times, log.sizes)]
    if (headroom or replayed) > 1:
        found += doubts.about_overload(times, replay.backlog())
    advance(1)
    for doubt in found:
        warn(located(log.source, doubt))

    used = f"{len(times):,} jobs" if log.rows == len(times) else f"{len(times):,} of the {log.rows:,} rows"
    heading = f"Fitted by `stabilize fit` to {used} of {log.source}, with the seed {request.seed}."
    if headroom is not None:
        heading += f" Headroom {headroom:.4g}, with a 95% interval from {low:.4g} to {high:.4g}: {verdict}."
    heading += f" The replay gives {replayed:.4g}. Other commands take this model as exact."
    warned = tuple(f"Warning: {doubt}." for doubt in found)
    text = "".join(map(comment, [heading, *warned])) + text
    row = len(times), branches.phases, log_likelihood(final, stream), float(model.load()[0]), verdict
    comparison = Comparison(times, log.sizes, final, model)
    return Fit(*row, headroom, low, high, replayed, model, warned, text, comparison)


def _replayed(log: JobLog, server: Server, request: Request) -> float:
    assert log.sizes is not None
    gaps = job_gaps(log, request.ties, request.seed)
    return Replay(gaps, log.sizes, log.classes, server, request.seed).headroom()


def _about_ties(log: JobLog, server: Server, request: Request, replayed: float) -> Iterator[str]:
    if tied := float((np.diff(log.times) == 0).mean()):
        replays = dict.fromkeys(Ties, replayed)
        if server.loses_work:
            (other,) = set(Ties) - {request.ties}
            replays[other] = _replayed(log, server, replace(request, ties=other))
        yield from doubts.about_ties(tied, request.ties, replays)
