"""The `stabilize` command. Each subcommand imports what it needs when it runs, so help is quick."""

import os
import sys
import warnings
from typing import Annotated, Any

import typer

from stabilize.cli import analyze, classify, fit, optimize, prove, regions, screen, simulate
from stabilize.cli.console import say, working
from stabilize.cli.options import Command
from stabilize.errors import StabilizeError, StabilizeWarning, naming_flags
from stabilize.process import collect_rarely

_MOST_WARNINGS = 20

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _module in (classify, fit, screen, regions, optimize, analyze, simulate, prove):
    for _command in _module.COMMANDS:
        app.command(cls=Command)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        import stabilize

        print(f"stabilize {stabilize.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Tell whether a multi-class queue is stable, also when preempted work restarts.

    Exit status: 0 done, whatever the verdict; 1 some rows failed, or a proof was rejected; 2 bad input.
    """


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        collect_rarely()
    shown: set[str] = set()

    def show(message: Any, *_: Any) -> None:
        if str(message) not in shown and len(shown) <= _MOST_WARNINGS:
            shown.add(str(message))
            say(
                f"warning: {message}"
                if len(shown) <= _MOST_WARNINGS
                else "warning: further ones are not shown"
            )

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    with warnings.catch_warnings(), naming_flags():
        warnings.simplefilter("always", StabilizeWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            try:
                with working(typed="-" in (sys.argv if arguments is None else arguments)):
                    app(arguments, prog_name="stabilize")
            finally:
                sys.stdout.flush()
        except StabilizeError as error:
            say(f"error: {error}")
            sys.exit(2)
        except MemoryError:
            say("error: out of memory; use a smaller model or fewer workers")
            sys.exit(2)
        except OSError as error:  # files report their own failures, which leaves standard output
            if not isinstance(error, BrokenPipeError):
                say(f"error: the results cannot be written ({error.strerror})")
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(2)
