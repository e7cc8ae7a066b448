"""`stabilize sweep`, `stabilize boundary` and `stabilize headroom`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stabilize.cli import options
from stabilize.cli.console import say
from stabilize.errors import StabilizeError, printable, quoted, warn
from stabilize.stability.methods import Method

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    model_file: options.ModelFile,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES",
            help="mu=15:35:201 (low:high:count), mu=1:100:41:log or mu=15,20,30. Repeat it for a grid.",
        ),
    ] = None,
    table: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A design in each row: CSV, TSV, XLSX or Parquet, perhaps gzipped; - for a pipe. "
            "Its columns set parameters, discipline, servers, buffer or threshold.",
        ),
    ] = None,
    sample: Annotated[
        int | None,
        typer.Option(metavar="N", help="Draw N designs from the --vary ranges, in place of a grid."),
    ] = None,
    sampler: Annotated[str, typer.Option(metavar="NAME", help="sobol or latin-hypercube.")] = "sobol",
    seed: Annotated[int, typer.Option(metavar="S", help="The seed of the sample.")] = 0,
    with_headroom: Annotated[bool, typer.Option("--headroom", help="Add each design's headroom.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw one or two parameters to a .png, .svg or .pdf file."),
    ] = None,
    method: options.MethodName = "auto",
    depth: options.Depth = 0,
    settings: options.Settings = None,
    discipline: options.Discipline = None,
    form: options.FormatChoice = None,
    output: options.OutputFile = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = False,
) -> None:
    """Tell which of many designs are stable.

    The designs are a grid, a sample of ranges, or the rows of a table.

    \b
    Examples:
      stabilize sweep model.toml --vary rate=0.1:2:40 --plot map.png
      stabilize sweep model.toml --table designs.xlsx -o verdicts.xlsx
    """
    from stabilize.cli.output import Output
    from stabilize.files.tables.workbook_writing import check_rows
    from stabilize.files.text import is_stdin, shown
    from stabilize.screening.designs import ONE_MODEL_IN_A_PLOT, Grid, make_designs
    from stabilize.screening.sweep import check_sweep, sweep_tasks

    if bool(vary) == (table is not None):
        raise StabilizeError("give either --vary NAME=LOW:HIGH:COUNT or --table FILE")
    if table is not None and is_stdin(table) and is_stdin(model_file):
        raise StabilizeError("the model and the table cannot both come from standard input; name a file")
    inputs = [model_file, *([table] if table else [])]
    chosen, destination = Method(method, depth), Output(output, form, inputs)
    model, varied = options.load(model_file, settings, discipline), options.assignments(vary, "--vary")
    designs = make_designs(model, table or varied, sample, seed, sampler, with_keys=True)
    keys = [] if isinstance(designs, Grid) else list(designs.keys)
    options.refuse_if_set(model, designs.axes if isinstance(designs, Grid) else designs.parameters, settings)
    check_sweep(model, chosen, with_headroom)
    if destination.form == "xlsx":
        check_rows(len(designs))
    if table is not None and not isinstance(designs, Grid):
        say(f"{shown(table)}: {designs.columns_used()}")
    if discipline is not None and "discipline" in keys:
        warn("--discipline holds only for the rows in which the table's `discipline` is empty")
    if plot is not None:
        if keys:
            warn(f"{plot}: {ONE_MODEL_IN_A_PLOT}, not the table's")
        from stabilize.plots import style
        from stabilize.plots.screening import draw

        style.save(draw(model, designs, depth, workers, destination.axes(plot)), plot)
    identity = {
        "command": "sweep",
        "method": asdict(chosen),
        "vary": list(varied.items()),
        "sample": [sample, sampler, seed],
        "headroom": with_headroom,
        "set": options.assignments(settings),
        "discipline": discipline,
    }
    if keys:  # an earlier release passed these columns through, so its rows are of no use
        identity["keys"] = keys
    tasks = partial(sweep_tasks, model, designs, chosen, with_headroom)
    destination.stream(tasks, lambda: len(designs), identity, workers, scheduler, resume)


def boundary(
    model_file: options.ModelFile,
    vary: Annotated[
        list[str],
        typer.Option(metavar="NAME=LOW:HIGH", help="The range to search. Add :COUNT to scan it more finely."),
    ],
    settings: options.Settings = None,
    discipline: options.Discipline = None,
    form: options.FormatChoice = None,
    output: options.OutputFile = None,
) -> None:
    """Find where along a parameter the verdict changes.

    A row gives each value at which stability is gained or lost.

    \b
    Example:
      stabilize boundary model.toml --vary rate=0.1:2
    """
    from stabilize.cli.output import Output
    from stabilize.screening.axes import Span, read_axis
    from stabilize.screening.boundary import POINTS, crossings

    destination, model = Output(output, form, [model_file]), options.load(model_file, settings, discipline)
    (name, text), *others = options.assignments(vary, "--vary").items()
    if others:
        raise StabilizeError("a boundary is found along one parameter; for two, use `sweep --plot FILE`")
    if not isinstance(span := read_axis(name, text), Span):
        raise StabilizeError(
            f"--vary {quoted(vary[0])}: a boundary is searched for in a range; write LOW:HIGH"
        )
    options.refuse_if_set(model, [name], settings)
    table, statement, simulated = crossings(model, name, span.start, span.stop, span.count or POINTS)
    if statement and destination.for_reading:
        print(printable(statement))
    else:
        destination.emit(table)
        if statement:
            say(statement)
    if table["boundary_error"].notna().any():
        say("This was simulated; each side's verdict was found for sure within `boundary_error`.")
    elif simulated:
        say("This was simulated.")
    raise typer.Exit(int(table["error"].notna().any()))


def headroom(
    models: options.ModelFiles,
    classes: Annotated[
        list[str] | None,
        typer.Option(
            "--class", metavar="NAME", help="Multiply the arrivals of this class alone. May be repeated."
        ),
    ] = None,
    elasticities: Annotated[
        bool,
        typer.Option("--elasticities", help="Rank one model's parameters by their effect on the headroom."),
    ] = False,
    settings: options.Settings = None,
    discipline: options.Discipline = None,
    form: options.FormatChoice = None,
    output: options.OutputFile = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = False,
) -> None:
    """Tell how much more traffic a queue can take.

    The headroom is the factor on all arrival rates at which the verdict first flips. If a class stands
    for failures, name the others with --class, so that failures do not grow with the traffic.

    \b
    Example:
      stabilize headroom model.toml --set rate=0.5
    """
    import numpy as np

    from stabilize.cli.inputs import Inputs
    from stabilize.cli.output import Output
    from stabilize.screening import headroom as screening
    from stabilize.screening.scaling import check_scalable

    destination, inputs = Output(output, form, models), Inputs(models, settings, discipline)
    model = inputs.single()
    if model is None and elasticities:
        raise StabilizeError("--elasticities takes one model; name a file that holds just one")
    names = classes or None
    if model is None:
        tasks = partial(inputs.tasks, partial(screening.headroom_table, classes=names))
        identity = {"command": "headroom", **inputs.options, **({"classes": names} if names else {})}
        destination.stream(tasks, inputs.count, identity, workers, scheduler, resume)
        return
    check_scalable(model, names)
    if elasticities:
        destination.emit(table := screening.elasticities(model, classes=names))
        _say_if_simulated(table, "elasticity_error")
    else:
        destination.emit(table := screening.headroom_table([(np.arange(1), model)], names))
        _say_if_simulated(table, "headroom_error")
        raise typer.Exit(int(table["error"].notna().any()))


def _say_if_simulated(table: "pd.DataFrame", column: str) -> None:
    if table[column].notna().any():
        say(f"This was simulated; `{column}` is a 95% half-width.")


COMMANDS = (sweep, boundary, headroom)
