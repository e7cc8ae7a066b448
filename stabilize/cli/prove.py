"""`stabilize certify` and `stabilize verify`."""

from pathlib import Path
from typing import Annotated

import typer

from stabilize.cli import options
from stabilize.cli.console import say
from stabilize.errors import printable


def certify(
    model: options.ModelFile,
    settings: options.Settings = None,
    discipline: options.Discipline = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the proof here, instead of printing it."),
    ] = None,
) -> None:
    """Write a proof of a model's verdict.

    `verify` checks it. Proofs cover tree chains, lcfs-gpr, and lcfs-repeat with fresh sizes or with finitely
    many that are kept.

    Example: stabilize certify model.toml -o proof.json
    """
    from stabilize.cli.output import check_destination
    from stabilize.files.replacing import replacing
    from stabilize.proofs.certify import as_json, certify

    if output is not None:
        check_destination(output, [model])
    proof = certify(options.load(model, settings, discipline))
    if output is None:
        print(as_json(proof))
    else:
        with replacing(output) as draft:
            draft.write_text(as_json(proof) + "\n", "utf-8", newline="\n")
        print(printable(f"{proof['model']['name']}: {proof['verdict']}; the proof is in {output}"))
    for note in proof["notes"]:
        say(f"note: {note}")


def verify(
    proof: Annotated[
        Path,
        typer.Argument(metavar="PROOF", help="From `certify`; it may be gzipped, or - for standard input."),
    ],
) -> None:
    """Check a proof in exact arithmetic.

    Exit status 1 if it is rejected.

    Example: stabilize verify proof.json
    """
    from stabilize.proofs.verify import ProofRejected, verify

    try:
        print(verify(proof))
    except ProofRejected as error:
        say(f"rejected: {error}")
        raise typer.Exit(1) from None


COMMANDS = (certify, verify)
