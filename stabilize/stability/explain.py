"""A classification in plain words."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from stabilize.display import Grid, Summary
from stabilize.stability.findings import Reason

_CLEARLY_BELOW_ONE = 1 - 1e-9
_MEANINGS = {
    "stable": "It keeps returning to empty, in finite mean time.",
    "unstable": "It grows without bound.",
    "critical": "It is on the boundary, or nearer to it than the computation's own error.",
    "undecided": "This method cannot say; the method auto can.",
}
_LABELS = {
    "load": "load",
    "pseudo_load": "pseudo-load",
    "xi_stable": "LP-SQ optimum",
    "xi_unstable": "LP-USQ optimum",
    "eta": "optimum eta",
    "spectral_radius": "spectral radius sp(P)",
    "intensity": "intensity",
}


def explain(row: Mapping[str, Any], reason: Reason, notes: Sequence[str], has_rules: bool) -> Summary:
    """``row`` has the columns of a classification, with None for what is missing."""
    verdict, load = row["verdict"], row["load"]
    headline = f"{row['name']}: {verdict}"
    if verdict == "error":
        return Summary(headline, [row["error"]])
    lines = [_MEANINGS[verdict], _reason(row, reason)]
    if load is not None and reason not in (Reason.LOAD, Reason.BUFFER, Reason.PTI):
        if verdict == "stable" and load >= 1:
            how = "jobs are cut short or discarded" if has_rules else "restarts cut long services short"
            lines.append(f"The load of {_number(load)} would have misled: {how}.")
        elif verdict in ("unstable", "critical") and load < _CLEARLY_BELOW_ONE:
            lines.append(f"The load of {_number(load)} would have misled: restarts waste the spare capacity.")
    lines += notes
    name = "effective load" if reason is Reason.LEVELS else "reproduction number"
    labels = _LABELS | {"intensity": name} if has_rules else _LABELS
    figures = [(label, _number(row[key])) for key, label in labels.items() if row[key] is not None]
    return Summary(headline, [line for line in lines if line], [Grid(figures)])


def _reason(row: Mapping[str, Any], reason: Reason) -> str:
    stable = row["verdict"] == "stable"
    side = {"stable": "below 1", "unstable": "above 1"}.get(row["verdict"], "1")
    after = ", as the linear programs cannot say" if row["xi_stable"] == row["xi_unstable"] == 0 else ""
    trapped = {
        "unstable": "Decided by the chain's structure: it reaches a state in which the top job never leaves.",
        "critical": "The queue stays bounded, but its server never gets a free slot.",
    }.get(row["verdict"], "")
    return {
        Reason.LP_SQ: "Proved by LP-SQ: a linear test function drifts down in every state.",
        Reason.LP_USQ: "Proved by LP-USQ: a linear test function drifts up in every state.",
        Reason.ETA: f"Proved by the eta program: its optimum is {'below' if stable else 'above'} 0.",
        Reason.PFE: f"Decided by the Perron-Frobenius fixed point (PFE){after}: sp(P) is {side}.",
        Reason.FPP: "Proved by the first-passage matrices G (FPP): a return to empty is "
        + ("certain." if stable else "not certain."),
        Reason.PTI: f"A heuristic, not a proof: the pseudo-load (PTI) is {side}.",
        Reason.LOAD: f"Decided by the load, which is {side}: no work is lost.",
        Reason.BUFFER: "Decided by the buffer, which is finite"
        + ("." if stable else ", but a service time has no finite mean."),
        Reason.LEVELS: f"Decided by the drift of each level: the effective load is {side}.",
        Reason.EFFECTIVE_LOAD: f"Decided by the effective load, restarts included{after}: it is {side}.",
        Reason.NO_TRAFFIC: "No work ever arrives.",
        Reason.TRAP_PFE: trapped,
        Reason.TRAP_FPP: trapped,
        Reason.NONE: _on_borderline(row),
    }[reason]


def _on_borderline(row: Mapping[str, Any]) -> str:
    if row["borderline"] is False:
        return "The pseudo-load is not close to 1, so the queue need not be borderline."
    if row["borderline"] and row["xi_stable"] == 0:
        return "Both optima are 0 and the pseudo-load is close to 1: the queue is borderline."
    return ""


def _number(value: float) -> str:
    """Eight digits, and more where those would hide which side of 1 it is on."""
    if 0 < abs(value - 1) < 1e-6:
        return f"{value:.{min(17, 3 - math.floor(math.log10(abs(value - 1))))}g}"
    return f"{value:.8g}"
