"""A classification in plain words."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stabilize.display import Grid, Summary, figure_text
from stabilize.effective_load.priority import can_be_preempted
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.stability.findings import Reason

_DIGITS = 8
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


def explain(row: Mapping[str, Any], reason: Reason, notes: Sequence[str], model: Model) -> Summary:
    """``row`` has the columns of a classification, with None for what is missing."""
    verdict = row["verdict"]
    headline = f"{row['name']}: {verdict}"
    if verdict == "error":
        return Summary(headline, [row["error"]])
    is_pool = isinstance(model, Queue) and bool(model.needs_pool_route()[0])
    has_rules = isinstance(model, Queue) and model.has_rules
    lines = [_MEANINGS[verdict], _reason(row, reason), _on_the_load(row, reason, model), *notes]
    if is_pool and verdict == "undecided":
        lines[0] = "No formula gives the verdict, and a simulation could not settle it."

    labels = dict(_LABELS)
    if is_pool:
        labels["intensity"] = "intensity" if reason in (Reason.SATURATION, Reason.NONE) else "effective load"
    elif has_rules:
        labels["intensity"] = "effective load" if reason is Reason.LEVELS else "reproduction number"
    figures = {key: figure_text(row[key], _DIGITS) for key in labels if row[key] is not None}
    if row["intensity_error"] is not None:
        figures["intensity"] = _simulated(row["intensity"], row["intensity_error"])
    grid = Grid([(labels[key], text) for key, text in figures.items()])
    return Summary(headline, [line for line in lines if line], [grid])


def _on_the_load(row: Mapping[str, Any], reason: Reason, model: Model) -> str:
    """Why the load is on the other side of 1 than the verdict, if it is."""
    verdict, load = row["verdict"], row["load"]
    if not isinstance(model, Queue) or reason in (Reason.LOAD, Reason.BUFFER, Reason.PTI):
        return ""
    if verdict == "stable" and load >= 1:
        how = "jobs are cut short or discarded" if model.has_rules else "restarts cut long services short"
    elif verdict in ("unstable", "critical") and load < _CLEARLY_BELOW_ONE:
        how = f"{_wasters(model) if model.is_pool()[0] else 'restarts'} waste the spare capacity"
    else:
        return ""
    return f"The load of {figure_text(load, _DIGITS)} would have misled: {how}."


def _wasters(pool: Queue) -> str:
    """What keeps the servers of one pool from useful work."""
    loses_work = [k for k, each in enumerate(pool.restarts) if np.any(each.loses_work())]
    restarts = bool(loses_work) and can_be_preempted(pool)[0, loses_work].any()
    causes = {
        "restarts": restarts,
        "checkpoints": not restarts and any(each.every is not None for each in pool.restarts),
        "downtimes": pool.reclaim is not None and pool.reclaim.availability()[0] < 1,
        "servers kept idle for wide jobs": (pool.slots > 1).any(),
    }
    *others, last = [cause for cause, holds in causes.items() if holds] or ["restarts"]
    return f"{', '.join(others)} and {last}" if others else last


def _simulated(value: float, error: float) -> str:
    """To the second digit of its error."""
    if math.isinf(error):
        return f"{value:.3g} or more, by simulation"
    places = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{places}f} ± {error:.{places}f} (95%, by simulation)"


def _reason(row: Mapping[str, Any], reason: Reason) -> str:
    stable = row["verdict"] == "stable"
    side = {"stable": "below 1", "unstable": "above 1"}.get(row["verdict"], "1, to within its error")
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
        Reason.EFFECTIVE_LOAD: f"Decided by the effective load, restarts included{after}: it is {side}."
        + ("" if row["intensity"] is None else " So is the reproduction number."),
        Reason.POOL_LOAD: f"Decided by the effective load on the servers that jobs can use: it is {side}.",
        Reason.WORK_BOUND: "Decided by the work that arrives, which is more than the servers can do.",
        Reason.SATURATION: "Decided by simulation: given an endless backlog, "
        + ("every level serves its jobs faster" if stable else "a level serves its jobs more slowly")
        + " than they arrive.",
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
