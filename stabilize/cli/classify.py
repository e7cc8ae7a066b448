"""`stabilize classify` and `stabilize template`."""

from dataclasses import asdict
from functools import partial
from typing import Annotated

import typer

from stabilize.cli import options
from stabilize.cli.console import say
from stabilize.files.models import templates
from stabilize.stability.methods import Method


def classify(
    models: options.ModelFiles,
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
    """Tell whether each model is stable, and what proves it.

    Example: stabilize classify model.toml --set rate=0.5
    """
    from stabilize.cli.inputs import Inputs
    from stabilize.cli.output import Output
    from stabilize.screening.bulk import classify_stacks
    from stabilize.stability.result import classify_one

    chosen, destination = Method(method, depth), Output(output, form, models)
    inputs = Inputs(models, settings, discipline)
    chosen.warn_if_heuristic()
    if (model := inputs.single()) is not None:
        result, findings = classify_one(model, chosen)
        if destination.for_reading:
            print(result)
        else:
            destination.emit(findings.frame(model.names))
            for note in result.notes:
                say(f"note: {note}")
        raise typer.Exit(int(result.verdict == "error"))
    tasks = partial(inputs.tasks, partial(classify_stacks, method=chosen))
    identity = {"command": "classify", "method": asdict(chosen), **inputs.options}
    destination.stream(tasks, inputs.count, identity, workers, scheduler, resume)


def template(
    name: Annotated[
        str,
        typer.Argument(metavar="[NAME]", help=f"A sample, or one of {', '.join(templates.TEMPLATES)}."),
    ] = "lcfs-repeat",
    listed: Annotated[bool, typer.Option("--list", help="List the templates and the samples.")] = False,
) -> None:
    """Print a commented model to start from, or a sample.

    Example: stabilize template priority > model.toml
    """
    print(templates.listing().text() + "\n" if listed else templates.template(name), end="")


COMMANDS = (classify, template)
