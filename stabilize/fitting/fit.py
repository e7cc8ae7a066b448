"""`fit` and its result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
import pandas as pd

from stabilize.display import Grid, Shown, Summary
from stabilize.errors import StabilizeError, located, option, warn
from stabilize.files.logs.log import JobLog
from stabilize.files.logs.reading import read_log
from stabilize.files.text import FileName, stem
from stabilize.fitting.arrivals import job_gaps, log_likelihood, settled, stream_of
from stabilize.fitting.atoms import binned
from stabilize.fitting.comparison import Comparison
from stabilize.fitting.document import comment, model_of
from stabilize.fitting.estimate import Estimate
from stabilize.fitting.interval import BLOCKS
from stabilize.fitting.judgement import Judgement, judge
from stabilize.fitting.phases import USUAL_PHASES, fit_branches
from stabilize.fitting.request import Request, checked_request
from stabilize.fitting.server import Server
from stabilize.fitting.widths import by_width, with_fewer_widths
from stabilize.models.model import Model

_FEWEST_ARRIVALS = 4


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
        The work that arrives per unit of time and per server, restarts not counted.
    verdict : {"stable", "unstable", "undecided"}
        Undecided when the interval holds 1.
    headroom : float or None
        The factor on the traffic at which the model turns unstable. None, with a warning, if the model
        has no formula and cannot be simulated.
    headroom_low, headroom_high : float
        A 95% interval for the headroom of the system that made the log.
    replay_headroom : float
        The same factor, from playing the log itself in a loop.
    servers : int
        How many the answer is for: 1, unless `fit` was told otherwise.
    model : Model
        With the parameters `traffic` and `speed`, both 1, and `servers` if that was given and the discipline
        takes several. Its unit of time is the second.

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
    headroom_low: float
    headroom_high: float
    replay_headroom: float
    servers: int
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
    seed: int | np.random.Generator = 0,
    time_unit: str | None = None,
    duration_unit: str | None = None,
    date: str | int | None = None,
    date_order: str | None = None,
    time_zone: str | None = None,
    servers: int | None = None,
    slots: str | int | None = None,
    where: str | Sequence[str] | None = None,
) -> Fit:
    """Fit a model to a log of jobs, and tell whether the servers keep up, and how sure that is.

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
    on_preemption : {"repeat-identical", "repeat", "resume", "never"}, optional
        Under lcfs-repeat and priority. By default a preempted job starts again with its own size. "never"
        is priority without preemption.
    priority : mapping, optional
        Under priority, the level of each class. 1 is served first.
    phases : int, optional
        Of the arrival process, from 1 to 20. By default as many as the log supports, up to 10.
    ties : {"spread", "batches"}
        Whether jobs with one time stamp came over a step of the clock, or together.
    seed : int or numpy.random.Generator
        The same seed gives the same fit.
    time_unit, duration_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        Of numbers. By default that in the header, as in ``time_ms``, or that of a Unix time, or seconds.
    date : str or int, optional
        The column of dates, if `time` holds only the time of day.
    date_order : {"dmy", "mdy", "ymd"}, optional
        Needed if dates such as 01/02/2025 leave it open.
    time_zone : str, optional
        Such as "Europe/Berlin", for dates that name none.
    servers : int, optional
        The size of the pool, under any discipline but lcfs-repeat. By default 1, with a warning if the log
        shows more.
    slots : str or int, optional
        Under fcfs and priority, the column of how many servers each job holds at once.
    where : str or sequence of str, optional
        Conditions that a row must meet to be a job, such as "status=done".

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
    request = checked_request(
        discipline, on_preemption, priority, phases, ties, seed, servers, slots is not None
    )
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
        slots=slots,
        where=where,
    )
    return fit_jobs(jobs, "log" if isinstance(log, pd.DataFrame) else stem(log), request)


def steps(request: Request) -> int:
    """How far `fit_jobs` advances a progress bar: the phases, the blocks, the replay and the checks."""
    return (request.phases or USUAL_PHASES) + BLOCKS + 2


def fit_jobs(
    log: JobLog, name: str, request: Request, advance: Callable[[int], None] = lambda _: None
) -> Fit:
    """`fit`, for a log that has been read. ``advance`` is told of each of the `steps`."""
    if log.sizes is None:
        raise StabilizeError(f"{option('duration')}: name the column of sizes, or give one size for all jobs")
    server = request.server(log)
    estimate = _estimate(*by_width(with_fewer_widths(log), server), request, advance)
    text = estimate.text(name)
    model = model_of(text)
    found = judge(*by_width(log, server), request, estimate, model, advance)
    for doubt in found.doubts:
        warn(located(log.source, doubt))

    warned = tuple(f"Warning: {doubt}." for doubt in found.doubts)
    branches = settled(estimate.branches, estimate.stream)
    times = np.append(0, np.cumsum(estimate.stream.job_gaps))
    return Fit(
        jobs=len(times),
        phases=branches.phases,
        log_likelihood=log_likelihood(branches, estimate.stream),
        load=float(model.load()[0]),
        verdict=found.verdict,
        headroom=found.headroom,
        headroom_low=found.low,
        headroom_high=found.high,
        replay_headroom=found.replayed,
        servers=server.count,
        model=model,
        _doubts=warned,
        _text="".join(map(comment, [_heading(log, server, request.seed, found), *warned])) + text,
        _comparison=Comparison(times, estimate.jobs.sizes, branches, model),
    )


def _estimate(log: JobLog, server: Server, request: Request, advance: Callable[[int], None]) -> Estimate:
    assert log.sizes is not None
    stream = stream_of(log, job_gaps(log, request.ties, request.seed))
    if len(stream.kinds) < _FEWEST_ARRIVALS:
        raise StabilizeError(
            f"{log.source}: is too short to fit, with {len(stream.kinds)} arrivals; give a few hundred"
        )
    rng = np.random.default_rng(request.seed)
    branches = fit_branches(stream.gaps, int(stream.marks.max()) + 1, request.phases, rng, advance)
    return Estimate(stream, branches, binned(log.sizes, log.classes), log.names, server, request.seed)


def _heading(log: JobLog, server: Server, seed: int, found: Judgement) -> str:
    """The comment at the head of the model file."""
    jobs = len(log.times)
    used = f"{jobs:,} jobs" if log.rows == jobs else f"{jobs:,} of the {log.rows:,} rows"
    servers = "one server" if server.count == 1 else f"{server.count:,} servers"
    headroom = "unknown" if found.headroom is None else f"{found.headroom:.4g}"
    return (
        f"Fitted by `stabilize fit` to {used} of {log.source}, for {servers}, with the seed {seed}. "
        f"Headroom {headroom}, with a 95% interval from {found.low:.4g} to {found.high:.4g}: "
        f"{found.verdict}. The replay gives {found.replayed:.4g}. Other commands take this model as exact."
    )
