"""The arguments and options that commands share."""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from stabilize.errors import StabilizeError, quoted
from stabilize.stability.methods import METHODS

if TYPE_CHECKING:
    from stabilize.models.model import Model


class Command(TyperCommand):
    """Lists an argument by its name alone, where Typer would add a Python type such as <list[Path]>."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for kind in ("argument", "option"):
            records = [
                (each.metavar or record[0], record[1]) if kind == "argument" else record
                for each in self.get_params(ctx)
                if each.param_type_name == kind and (record := each.get_help_record(ctx))
            ]
            if records:
                with formatter.section(f"{kind.title()}s"):
                    formatter.write_dl(records)


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


ModelFile = Annotated[
    Path,
    typer.Argument(
        metavar="MODEL", help="A model file: .toml, .json, .mat or .npz, perhaps gzipped; - for a pipe."
    ),
]
ModelFiles = Annotated[
    list[Path],
    typer.Argument(
        metavar="MODEL",
        help="Model files: .toml, .json, .jsonl, .mat or .npz, perhaps gzipped; - for a pipe.",
    ),
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter. May be repeated.")
]
Discipline = Annotated[
    str | None,
    typer.Option("--discipline", metavar="NAME", help="Use this discipline in place of the model's."),
]
MethodName = Annotated[
    str,
    typer.Option(
        "--method",
        autocompletion=lambda: METHODS,
        metavar="NAME",
        help="auto: the linear programs, then PFE. all: the same, with every figure. fast: the same verdict "
        "by the cheapest route. lp, pfe, fpp: that method alone. pti: a heuristic.",
    ),
]
Depth = Annotated[
    int,
    typer.Option(
        "--depth",
        metavar="D",
        help="Depth of the linear programs. Deeper ones decide more; 0 is the paper's.",
    ),
]
FormatChoice = Annotated[
    Format | None, typer.Option("--format", case_sensitive=False, help="How to print.  [default: table]")
]
OutputFile = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="FILE", help="Write to a .csv, .json, .jsonl, .parquet or .xlsx file."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Cores to use.  [default: all cores on a large job]"),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Continue the interrupted run that was writing --output.")
]


def assignments(pairs: list[str] | None, option: str = "--set") -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in pairs or []:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise StabilizeError(f"{option} {quoted(pair)}: write NAME=VALUE")
        if name in found:
            raise StabilizeError(f"{option}: {quoted(name)} is given twice; keep one")
        found[name] = value
    return found


def load(path: Path, settings: list[str] | None, discipline: str | None = None) -> "Model":
    from stabilize.files.models.reading import read_model

    return read_model(path, parameters=assignments(settings), discipline=discipline)


def refuse_if_set(model: "Model", varied: Iterable[str], settings: list[str] | None) -> None:
    from stabilize.screening.axes import parameter_named

    fixed = {parameter_named(model, name) for name in assignments(settings)}
    if both := [name for name in varied if parameter_named(model, name) in fixed]:
        raise StabilizeError(f"{quoted(both[0])} is varied, and also fixed by --set; keep one")
