"""`stabilize regions` and `stabilize tolerance`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stabilize.cli import options
from stabilize.cli.console import progress, say

if TYPE_CHECKING:
    from stabilize.cli.output import Output
    from stabilize.screening.regions.cover import Result

_INTERRUPTED = 130  # the status that shells give to Ctrl-C


def regions(
    model_file: options.ModelFile,
    vary: Annotated[
        list[str],
        typer.Option(metavar="NAME=LOW:HIGH", help="A range, or LOW:HIGH:log. Repeat it for each parameter."),
    ],
    coverage: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of the volume to prove.")
    ] = 0.99,
    budget: Annotated[int, typer.Option(metavar="N", help="The most boxes to examine.")] = 20_000,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw one or two parameters to a .png, .svg or .pdf file."),
    ] = None,
    settings: options.Settings = None,
    discipline: options.Discipline = None,
    form: options.FormatChoice = None,
    output: options.OutputFile = None,
) -> None:
    """Prove whole ranges of designs stable or unstable.

    A row gives each box of the ranges, with the verdict that is proved for every design in it.

    \b
    Example:
      stabilize regions model.toml --vary rate=0:2 --vary size=1:5 --plot map.png -o boxes.csv
    """
    from stabilize.cli.output import Output
    from stabilize.screening.regions.cover import cover

    destination, model = Output(output, form, [model_file]), options.load(model_file, settings, discipline)
    ranges = options.assignments(vary, "--vary")
    options.refuse_if_set(model, ranges, settings)
    if plot is not None:
        from stabilize.plots import style
        from stabilize.plots.regions import check_dimensions, plot_regions

        check_dimensions(len(ranges))
        ax = destination.axes(plot)
    with _bar("thousandths of the volume", round(1000 * coverage) if 0 < coverage <= 1 else None) as show:
        result = cover(model, ranges, coverage, budget, lambda share: show(int(1000 * min(share, coverage))))
    try:
        _report(result, destination)
    finally:
        if plot is not None:
            style.save(plot_regions(result.table, ax=ax), plot)


def tolerance(
    model_file: options.ModelFile,
    parameters: Annotated[
        list[str] | None,
        typer.Option(
            "--parameter",
            metavar="NAME",
            help="One that may be off. May be repeated.  [default: all that need not be whole]",
        ),
    ] = None,
    budget: Annotated[int, typer.Option(metavar="N", help="The most boxes to examine.")] = 2_000,
    settings: options.Settings = None,
    discipline: options.Discipline = None,
    form: options.FormatChoice = None,
    output: options.OutputFile = None,
) -> None:
    """Tell how wrong the parameters may be without changing the verdict.

    Each may be off by the fraction `tolerance`, all at once and either way, and the verdict is proved to
    hold. Off by `tolerance_limit`, the design that is shown has another verdict.

    \b
    Example:
      stabilize tolerance model.toml --parameter rate --parameter size
    """
    from stabilize.cli.output import Output
    from stabilize.screening.regions.tolerance import find

    destination, model = Output(output, form, [model_file]), options.load(model_file, settings, discipline)
    with _bar("boxes of the budget", budget) as show:
        result = find(model, parameters or None, budget, show)
    _report(result, destination)


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yields the function that is told how much is done in all."""
    shown = 0

    def show(done: int) -> None:
        nonlocal shown
        advance(done - shown)
        shown = done

    with progress(label, lambda: total) as advance:
        yield show


def _report(result: "Result", destination: "Output") -> None:
    destination.emit(result.table)
    (print if destination.for_reading else say)(result.conclusion)
    if result.interrupted:
        raise typer.Exit(_INTERRUPTED)


COMMANDS = (regions, tolerance)
