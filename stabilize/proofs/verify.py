"""Checking a proof, with the standard library alone: no solver, and no floating point."""

import gzip
import html
import io
import json
import os
import re
import sys
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from stabilize.errors import ModelError, StabilizeError, located, printable, quoted
from stabilize.proofs.checker.arithmetic import Bounds
from stabilize.proofs.checker.blocks import build
from stabilize.proofs.checker.document import Node, ProofRejected
from stabilize.proofs.checker.inequalities import CHECKS
from stabilize.proofs.checker.reach import Chain, Reach

__all__ = ["ProofRejected", "Verification", "verify"]

FORMAT, VERSIONS = "stabilize-proof", (1, 2)
MOST_BYTES = 4 * 2**20
MOST_DIGITS = 400
_SHOWN_LINES, _SHOWN_WIDTH = 40, 108  # of the model, when a result is printed

_GZIP = b"\x1f\x8b"
_IN_ASCII = str.maketrans({"Φ": "Phi", "Σ": "sum", "δ": "delta", "≤": "<="})

_CLAIMS = {
    "stable": "From empty, in any {phase}, it empties again in finite mean time.",
    "unstable": "From empty, in some {phase}, it can grow without bound and never empty again.",
}


@dataclass(frozen=True, repr=False)
class Verification:
    """What a proof established. ``print(result)`` says it in plain words.

    Attributes
    ----------
    name, verdict : str
        The model, and what was proved of it.
    model : dict
        As the proof states it. `from_dict` reads it.
    notes : tuple of str
        The proof's own remarks on where its model came from. They are not checked.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.verify(stabilize.certify(model)).verdict
    'unstable'
    """

    name: str
    verdict: str
    model: dict[str, Any]  # as in the proof; `from_dict` reads it
    notes: tuple[str, ...]  # the proof's own remarks on where its model came from; not checked
    _witness: str

    def __repr__(self) -> str:
        """Without `stabilize.display`, so that a referee has no more code to trust."""
        described = list(_lines({key: value for key, value in self.model.items() if key != "name"}, ""))
        phase = "recurrent arrival phase" if self.model["kind"] == "queue" else "phase"
        lines = [
            f"{self.name}: proved {self.verdict}",
            _CLAIMS[self.verdict].format(phase=phase),
            f"Checked exactly: {self._witness.translate(_IN_ASCII)}.",
            *(f"Note (not checked): {note}" for note in self.notes),
            "",
            "The model:",
        ]
        for line in described[:_SHOWN_LINES]:
            lines.append(f"  {line}" if len(line) <= _SHOWN_WIDTH else f"  {line[: _SHOWN_WIDTH - 4]} ...")
        if len(described) > _SHOWN_LINES:
            lines.append("  ... and more, in the proof")
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # which may lack a letter of a name
        return "\n".join(map(printable, lines)).encode(encoding, "backslashreplace").decode(encoding)

    def _repr_html_(self) -> str:
        headline, _, rest = html.escape(repr(self)).partition("\n")
        return f"<pre><strong>{headline}</strong>\n{rest}</pre>"


def verify(proof: Mapping[str, Any] | str | os.PathLike[str]) -> Verification:
    """Check a proof in exact rational arithmetic.

    Parameters
    ----------
    proof : mapping, str or os.PathLike
        What `certify` gave, or a file that holds it, which may be gzipped. ``"-"`` is standard input.

    Returns
    -------
    Verification
        Only if the proof holds.

    Raises
    ------
    ProofRejected
        With the inequality that fails.
    ModelError
        If the proof is malformed or too large.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.verify(stabilize.certify(model)).verdict
    'unstable'
    """
    if not isinstance(proof, Mapping | str | os.PathLike):
        raise StabilizeError(f"verify takes a proof from certify or a path, not a {type(proof).__name__}")
    source = "the proof" if isinstance(proof, Mapping) else os.fspath(proof)
    source = "standard input" if source == "-" else source
    try:
        return _check(_parse(proof))
    except StabilizeError as error:
        raise type(error)(located(source, str(error))) from None
    except RecursionError:
        raise ModelError(f"{source}: is nested too deeply to be a proof") from None


def chain_of(model: Node, digits: int) -> tuple[Chain, Reach]:
    """The model's chain, with its blocks rounded up to so many places, and where it can go."""
    bounds = Bounds(digits, longest=max(map(len, re.findall("[0-9]+", repr(model.value))), default=0))
    chain = build(model, bounds)
    return chain, Reach(chain, bounds)


def version_of(model: dict[str, Any]) -> int:
    """The first version that has all the keys of a well-formed model.

    Version 2 added `on_preemption` under lcfs-repeat, and the `weights` of an empirical law.
    """
    if model.get("discipline") != "lcfs-repeat":
        return 1
    classes = model["classes"].values()
    return 2 if any("on_preemption" in each or _is_weighted(each["service"]) for each in classes) else 1


def _is_weighted(law: dict[str, Any]) -> bool:
    return any(map(_is_weighted, law["components"])) if law["type"] == "mixture" else "weights" in law


def _check(proof: Node) -> Verification:
    if proof["format"].value != FORMAT:
        proof["format"].malformed(repr(FORMAT))
    if proof["version"].number() not in VERSIONS:
        proof["version"].malformed("1 or 2; a later version needs a newer stabilize")
    model, witness = proof["model"], proof["witness"]
    name, verdict = model["name"].text(), proof["verdict"].choice(*_CLAIMS)
    notes = tuple(note.text() for note in proof["notes"].items(least=0))
    check = CHECKS[witness["type"].choice(*CHECKS)]
    digits = int(witness["digits"].positive(whole=True))
    if digits > MOST_DIGITS:
        witness["digits"].malformed(f"at most {MOST_DIGITS}")
    held = check(*chain_of(model, digits), verdict == "stable", witness)
    if proof["version"].number() < version_of(model.value):
        proof["version"].malformed(f"{version_of(model.value)}, for the keys of this model")
    return Verification(name, verdict, model.value, notes, held)


def _parse(proof: Mapping[str, Any] | str | os.PathLike[str]) -> Node:
    """A mapping goes through JSON too, so that it is checked just as its file would be."""
    try:
        data = json.dumps(dict(proof)).encode() if isinstance(proof, Mapping) else _read(proof)
        if len(data) > MOST_BYTES:
            raise ModelError(f"is over {MOST_BYTES >> 20} MB, the limit for a proof")
        return Node(json.loads(data, parse_float=str, parse_constant=str, object_pairs_hook=_table))
    except OSError as error:
        raise ModelError(f"cannot be read ({error.strerror}); check the path") from None
    except ModelError:
        raise
    except (TypeError, ValueError) as error:
        raise ModelError(f"is not valid JSON ({error}); `certify` writes a proof") from None


def _read(path: str | os.PathLike[str]) -> bytes:
    """Unpacked, and cut off just beyond the limit."""
    if os.fspath(path) != "-":
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
    elif hasattr(sys.stdin, "buffer"):
        data = sys.stdin.buffer.read(MOST_BYTES + 1)
    else:
        raise ModelError("is not open; name a file instead of -")
    if len(data) > MOST_BYTES or not data.startswith(_GZIP):
        return data
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise ModelError("is a damaged or incomplete gzip file; copy or pack it again") from None


def _table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f"the key {quoted(key)} is given twice; keep one")
        table[key] = value
    return table


def _lines(value: Any, path: str) -> Iterator[str]:
    if isinstance(value, dict) and "type" not in value:
        for key, item in value.items():
            yield from _lines(item, f"{path}.{key}" if path else key)
    else:
        for item in value if isinstance(value, list) and isinstance(value[0], dict) else [value]:
            yield f"{path}: " + json.dumps(item, ensure_ascii=False).replace('"', "")
