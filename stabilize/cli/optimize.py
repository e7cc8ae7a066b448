"""`stabilize optimize`."""

from typing import Annotated

import typer

from stabilize.cli import options
from stabilize.cli.console import progress, say

_INTERRUPTED = 130  # the status that shells give to a command stopped by Ctrl-C


def optimize(
    model_file: options.ModelFile,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=VALUES",
            help="mu=15:35 (low:high), mu=1:100:log, mu=15,20,30 or mu=15:35:21 (a count). May be repeated.",
        ),
    ],
    minimize: Annotated[
        str | None,
        typer.Option(
            metavar="EXPRESSION",
            help="Arithmetic on the parameters, headroom, load and the measures of `analyze`, such as "
            "sojourn_mean. Write sojourn_mean[CLASS] or headroom[CLASS] for one class.",
        ),
    ] = None,
    maximize: Annotated[
        str | None, typer.Option(metavar="EXPRESSION", help="In place of --minimize.")
    ] = None,
    subject_to: Annotated[
        list[str] | None,
        typer.Option(metavar="COMPARISON", help='Such as "headroom >= 1.2", in quotes. May be repeated.'),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="S", help="The seed of the search.")] = 0,
    settings: options.Settings = None,
    discipline: options.Discipline = None,
    form: options.FormatChoice = None,
    output: options.OutputFile = None,
) -> None:
    """Find the best stable design, under constraints.

    Ctrl-C gives the best design so far.

    \b
    Example:
      stabilize optimize model.toml --vary mu=15:35 --minimize mu \\
          --subject-to "headroom >= 1.2"
    """
    import pandas as pd

    from stabilize.cli.output import Output
    from stabilize.optimization.optimize import find_best
    from stabilize.optimization.search import Ending

    destination, model = Output(output, form, [model_file]), options.load(model_file, settings, discipline)
    ranges = options.assignments(vary, "--vary")
    options.refuse_if_set(model, ranges, settings)
    best, ending = find_best(
        model, ranges, minimize, maximize, subject_to, seed, lambda total: progress("designs", lambda: total)
    )
    if destination.form == "table":
        destination.emit(pd.DataFrame([best._cells()]))
    else:
        destination.emit(pd.DataFrame([best.to_dict()]).astype({"headroom": float, "headroom_error": float}))
    for note in best.notes:
        say(note)
    if ending is Ending.INTERRUPTED:
        raise typer.Exit(_INTERRUPTED)


COMMANDS = (optimize,)
