"""A service law in the exact form that a proof states."""

from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from stabilize import limits
from stabilize.files.models.fields import Field
from stabilize.laws.law import Law
from stabilize.numerics.dense import Array
from stabilize.proofs.exact import Exact

Stated = dict[str, Any]

_KINDS = "exponential erlang hyperexponential geometric phase-type deterministic empirical pmf mixture"
_KEYS = "type stages rate mean probabilities rates p alpha T value samples weights components"


class NoProof(Exception):
    """Why no proof is offered."""


def written(service: Law) -> Stated:
    """The `service` table of a law that has no description."""
    if (table := service.written()) is None:
        law = next((part for _, part in service.parts() if part.written() is None), "of a component")
        covered = "phase-type, deterministic, empirical and pmf laws and their mixtures"
        raise NoProof(f"a service time follows the law {law}, and proofs cover {covered}")
    return table


def exact_law(read: Exact, field: Field, service: Law, discrete: bool) -> Stated:
    """``service`` is what the field was read as in floating point."""
    table_of_floats = written(service)
    if not isinstance(field.value, Mapping):  # a law of scipy's
        field = Field(table_of_floats, field.path, field.context)
    table = field.table(*_KEYS.split())
    match kind := table["type"].keyword(_KINDS.split()):
        case "exponential" | "erlang":
            stages = read.whole(table.get("stages", 1))
            rate = read.number(table["rate"]) if "rate" in table else stages / read.number(table["mean"])
            return {"type": kind, **({"stages": stages} if kind == "erlang" else {}), "rate": rate}
        case "hyperexponential":
            alpha = read.probabilities(table["probabilities"], read.vector(table["probabilities"]))
            return {"type": "phase-type", "alpha": alpha, "T": np.diag(-read.vector(table["rates"]))}
        case "geometric":
            return {"type": "phase-type", "alpha": np.ones(1, object), "T": 1 - read.matrix(table["p"])}
        case "phase-type":
            alpha = read.probabilities(table["alpha"], read.vector(table["alpha"]))
            return {"type": kind, "alpha": alpha, "T": _subgenerator(read, table["T"], discrete)}
        case "deterministic":
            return {"type": kind, "value": (read.whole if discrete else read.number)(table["value"])}
        case "empirical":
            samples = read.vector(table["samples"])
            if discrete:
                samples = np.array([read.whole(Field(x, field.path, field.context)) for x in samples], object)
            weighted = {"weights": read.vector(table["weights"])} if "weights" in table else {}
            return {"type": kind, "samples": samples, **weighted}
        case "pmf":
            weights = read.probabilities(table["probabilities"], read.vector(table["probabilities"]))
            return {"type": kind, "probabilities": weights}
    items = table["components"].items(limits.SAMPLES)
    services = getattr(service, "components", [service] * len(items))
    return {
        "type": kind,
        "weights": read.probabilities(table["weights"], read.vector(table["weights"])),
        "components": [exact_law(read, *pair, discrete) for pair in zip(items, services, strict=True)],
    }


def _subgenerator(read: Exact, field: Field, discrete: bool) -> Array:
    T = read.non_negative(field, read.matrix(field), generator=not discrete)
    if discrete:
        return read.balanced(field, T, np.maximum(T.sum(axis=1, keepdims=True), 1))
    excess = np.maximum(T.sum(axis=1), 0)
    read.mended(field, excess, T.max(), "had their diagonal reset")
    return T - np.diag(excess)


def as_phase_type(law: Stated) -> tuple[Array, Array]:
    """α and T, with the phases that `on_preemption` refers to (see `Law.phase_type`)."""
    match law["type"]:
        case "phase-type":
            return law["alpha"], law["T"]
        case "mixture":
            starts, matrices = zip(*map(as_phase_type, law["components"]), strict=True)
            alpha = np.concatenate([w * start for w, start in zip(law["weights"], starts, strict=True)])
            return alpha, block_diag(*matrices)
        case "exponential" | "erlang":
            order = law.get("stages", 1)
            T = law["rate"] * (np.eye(order, k=1, dtype=object) - np.eye(order, dtype=object))
        case _:
            left = np.cumsum(_masses(law)[::-1])[::-1]
            T = np.diag(np.array([Fraction(b) / (a or 1) for a, b in pairwise(left)], object), 1)
    return np.eye(1, len(T), dtype=object)[0], T


def _masses(law: Stated) -> Array:
    """The weights of 1, 2, ... slots, which need not sum to 1."""
    if law["type"] == "pmf":
        return law["probabilities"]
    slots = np.array(law.get("samples", [law.get("value")]), int)
    masses = np.zeros(slots.max(), object)
    np.add.at(masses, slots - 1, law.get("weights", 1))
    return masses
