"""`stabilize simulate`. Its options for distributions are read as those of `analyze` are."""

from pathlib import Path
from typing import Annotated

import typer

from stabilize.cli import options, requests
from stabilize.cli.requests import described, read_request


def simulate(
    context: typer.Context,
    model_file: options.ModelFile,
    events: Annotated[
        float, described("--events", "N", "Arrivals and departures, or steps of a tree chain, such as 1e8.")
    ] = 1_000_000,
    seed: Annotated[int, described("--seed", "S", "The same seed gives the same run.")] = 0,
    confidence: Annotated[float, described("--confidence", "P", "The level of the intervals.")] = 0.95,
    backlog: Annotated[
        int | None, described("--backlog", "N", "Start from N waiting jobs, and give the time to recover.")
    ] = None,
    plot: Annotated[
        Path | None, described("--plot", "FILE", "Draw the queue's path: .png, .svg, .pdf.")
    ] = None,
    length_distribution: requests.Lengths = False,
    joint_distribution: requests.Joint = False,
    string_probability: requests.Strings = None,
    sojourn_distribution: requests.SojournTimes = None,
    sojourn_quantiles: requests.SojournLevels = None,
    waiting_distribution: requests.WaitingTimes = None,
    waiting_quantiles: requests.WaitingLevels = None,
    class_name: requests.ClassName = None,
    at: requests.At = None,
    arriving: requests.Arriving = None,
    up_to: requests.UpTo = None,
    settings: options.Settings = None,
    discipline: options.Discipline = None,
    form: options.FormatChoice = None,
    output: options.OutputFile = None,
) -> None:
    """Estimate a model's measures by simulation.

    It prints the means and the drift with confidence intervals, unless one option asks for a distribution.

    Example: stabilize simulate model.toml --events 1e7 --seed 1
    """
    import stabilize
    from stabilize.cli.output import Output

    requested, _ = read_request(context)
    destination, model = Output(output, form, [model_file]), options.load(model_file, settings, discipline)
    if plot is not None:
        from stabilize.plots import style

        ax = destination.axes(plot)
    result = stabilize.simulate(model, events=events, seed=seed, confidence=confidence, backlog=backlog)
    frame = requested(result)
    if plot is not None:
        style.save(stabilize.plot_path(result, ax=ax), plot)
    destination.emit(frame)
    requests.say_what_is_left_out(frame, 0)


COMMANDS = (simulate,)
