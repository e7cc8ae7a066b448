"""`stabilize fit`."""

from pathlib import Path
from typing import Annotated

import typer

from stabilize.cli import log_options, options
from stabilize.cli.console import progress
from stabilize.cli.requests import described
from stabilize.errors import StabilizeError, quoted


def fit(
    log: log_options.LogFile,
    time: log_options.Time,
    duration: log_options.Duration,
    discipline: Annotated[
        str, described("--discipline", "NAME", "Who is served: lcfs-repeat, priority, fcfs, ...")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the model to a .toml file.")
    ] = None,
    class_column: log_options.ClassColumn = None,
    servers: Annotated[int | None, described("--servers", "N", "The size of the pool.  [default: 1]")] = None,
    slots: log_options.Slots = None,
    where: log_options.Where = None,
    on_preemption: Annotated[
        str | None,
        described(
            "--on-preemption",
            "RULE",
            "repeat-identical: the same job again. repeat: a fresh size. resume: no work is lost. "
            "never: priority without preemption.  [default: repeat-identical]",
        ),
    ] = None,
    priority: Annotated[
        list[str] | None, described("--priority", "CLASS=LEVEL", "One for each class. 1 is served first.")
    ] = None,
    phases: Annotated[
        int | None, described("--phases", "N", "Of the arrivals.  [default: as the log supports, up to 10]")
    ] = None,
    ties: Annotated[
        str, described("--ties", "HOW", "Jobs with one time: spread over the clock's step, or batches.")
    ] = "spread",
    seed: Annotated[int, described("--seed", "S", "The same seed gives the same fit.")] = 0,
    plot: Annotated[
        Path | None, described("--plot", "FILE", "Draw the fit beside the log: .png, .svg, .pdf.")
    ] = None,
    time_unit: log_options.TimeUnit = None,
    duration_unit: log_options.DurationUnit = None,
    date: log_options.Date = None,
    date_order: log_options.DateOrder = None,
    time_zone: log_options.TimeZone = None,
    form: options.FormatChoice = None,
) -> None:
    """Fit a model to a log of jobs, and tell whether it is stable.

    Gives the headroom with a 95% interval, and that of replaying the log itself.

    \b
    Example:
      stabilize fit jobs.csv --time queued --duration "finished - started" \\
          --discipline fcfs --servers 8 -o model.toml --plot fit.png
    """
    import pandas as pd

    from stabilize.cli.output import Output, check_destination
    from stabilize.files.logs.reading import read_log
    from stabilize.files.replacing import replacing
    from stabilize.files.text import stem
    from stabilize.fitting.fit import fit_jobs, steps
    from stabilize.fitting.request import checked_request

    request = checked_request(
        discipline, on_preemption, _levels(priority), phases, ties, seed, servers, slots is not None
    )
    destination = Output(None, form, [log])
    if output is not None:
        check_destination(output, [log])
        if output.suffix.lower() != ".toml":
            raise StabilizeError(f"{output}: is to hold the model, so end its name in .toml")
    if plot is not None:
        from stabilize.plots import fit as plots
        from stabilize.plots import style

        ax = destination.axes(plot)
    with progress("fitting", lambda: 1 + steps(request)) as advance:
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
        advance(1)
        result = fit_jobs(jobs, stem(log), request, advance)
    if output is not None:
        with replacing(output) as draft:
            draft.write_text(result._text, "utf-8")
    if plot is not None:
        style.save(plots.plot_fit(result, figure=plots.emptied(ax)).axes[0], plot)
    destination.emit(pd.DataFrame([result.to_dict()]))


def _levels(pairs: list[str] | None) -> dict[str, int]:
    """A class is the log's own text, so it may hold an equals sign."""
    levels: dict[str, int] = {}
    for pair in pairs or []:
        name, _, level = (part.strip() for part in pair.rpartition("="))
        if not (name and level.isdecimal() and len(level) < 20):
            raise StabilizeError(f"--priority {quoted(pair)}: write CLASS=LEVEL, with a whole number from 1")
        if name in levels:
            raise StabilizeError(f"--priority: {quoted(name)} is given twice; keep one")
        levels[name] = int(level)
    return levels


COMMANDS = (fit,)
