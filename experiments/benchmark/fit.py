"""Fitting a log: time and memory against its length, and how often the 95% interval holds the truth.

The logs come from the simulator's own draws, which are not part of the public interface.
"""

import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import stabilize
from experiments.benchmark.processes import python
from stabilize.fitting.synthetic import simulated_log

_EXAMPLE = Path(__file__).parents[2] / "data" / "models" / "repeat-batches.toml"
_SHORT_LOG = 2_000
_LOGS, _SLOW_LOGS = 60, 9  # for each model with a formula, and for each that is simulated

POISSON = {"batches": [{"classes": ["job"], "D": [[1]]}]}
BURSTS = {"D0": [[0, 0.1], [0.02, 0]], "batches": [{"classes": ["job"], "D": [[4, 0], [0, 0.4]]}]}
SWINGS = {"D0": [[0, 0.02], [0.02, 0]], "batches": [{"classes": ["job"], "D": [[1.6, 0], [0, 0.4]]}]}
TWO_CLASSES: dict[str, Any] = {
    "D0": [[0, 0.1], [0.05, 0]],
    "batches": [
        {"classes": ["high"], "D": [[1.2, 0], [0, 0.15]]},
        {"classes": ["job"], "D": [[0.05, 0], [0, 0.1]]},
    ],
}
THREE_CLASSES = {
    **TWO_CLASSES,
    "batches": [*TWO_CLASSES["batches"], {"classes": ["low"], "D": [[0.1, 0], [0, 0.05]]}],
}
LEVELS = {"high": 1, "job": 2, "low": 3}
# Twelve rates over three orders of magnitude, so that the fit tries every number of phases.
MANY_SCALES = {
    "D0": np.outer(np.geomspace(0.1, 100, 12), np.full(12, 0.004)) * (1 - np.eye(12)),
    "batches": [{"classes": ["job"], "D": np.diag(np.geomspace(0.1, 100, 12))}],
}
FIXED = {"type": "deterministic", "value": 0.5}
EXPONENTIAL = {"type": "exponential", "mean": 0.5}
MIXED = {"type": "hyperexponential", "probabilities": [0.9, 0.1], "rates": [5, 0.5]}
LOGNORMAL = {"type": "lognormal", "mean": 0.5, "cv": 3}


class Case(NamedTuple):
    arrivals: dict[str, Any]
    service: dict[str, Any]
    discipline: str
    rule: str | None  # what a preemption does
    servers: int = 1
    slots: tuple[int, ...] = (1, 1, 1)  # of each class


CASES = {
    "Poisson, exponential, same size": Case(POISSON, EXPONENTIAL, "lcfs-repeat", "repeat-identical"),
    "bursts, hyperexponential, same size": Case(BURSTS, MIXED, "lcfs-repeat", "repeat-identical"),
    "slow swings, fixed, same size": Case(SWINGS, FIXED, "lcfs-repeat", "repeat-identical"),
    "bursts, lognormal, fresh size": Case(BURSTS, LOGNORMAL, "lcfs-repeat", "repeat"),
    "bursts, lognormal, fcfs": Case(BURSTS, LOGNORMAL, "fcfs", None),
    "two priorities, exponential, same size": Case(TWO_CLASSES, EXPONENTIAL, "priority", "repeat-identical"),
    "three priorities, exponential, same size": Case(
        THREE_CLASSES, EXPONENTIAL, "priority", "repeat-identical"
    ),
    "pool, two priorities, same size": Case(TWO_CLASSES, EXPONENTIAL, "priority", "repeat-identical", 8),
    "pool, three widths, fcfs": Case(THREE_CLASSES, MIXED, "fcfs", None, 8, (1, 4, 8)),
}


def known_model(*fields: Any) -> Any:
    """From the fields of a `Case`."""
    case, classes = Case(*fields), {}
    for batch, slots in zip(case.arrivals["batches"], case.slots, strict=False):
        (name,) = batch["classes"]
        level = LEVELS[name] if case.discipline == "priority" else None
        classes[name] = {
            "service": case.service,
            "on_preemption": None if level == 1 else case.rule,
            "priority": level,
            "slots": slots if slots > 1 else None,
        }
    model = {"discipline": case.discipline, "servers": case.servers, "arrivals": case.arrivals}
    return stabilize.from_dict({**model, "classes": classes})


def trials(name: str, seeds: range) -> pd.DataFrame:
    """A fit for each seed, with its headrooms over the true one."""
    case, rows = CASES[name], []
    model = known_model(*case)
    for seed in seeds:
        log = simulated_log(model, _SHORT_LOG, seed)
        log["slots"] = log["class"].map(dict(zip(model.classes, model.slots[0], strict=True)))
        with warnings.catch_warnings(action="ignore", category=stabilize.StabilizeWarning):
            found = stabilize.fit(
                log,
                time="time",
                duration="size",
                class_column="class",
                discipline=case.discipline,
                on_preemption=case.rule,
                priority={k: LEVELS[k] for k in model.classes} if case.discipline == "priority" else None,
                servers=case.servers,
                slots="slots" if max(case.slots) > 1 else None,
            )
        rows.append(found.to_dict())
    return pd.DataFrame(rows).filter(like="headroom") / stabilize.headroom(model)


def _coverage(quick: bool) -> list[dict[str, Any]]:
    rows = []
    for case in list(CASES)[:2] if quick else CASES:
        logs = _SLOW_LOGS if known_model(*CASES[case]).needs_pool_route().any() else _LOGS
        found = trials(case, range(100, 100 + (2 if quick else logs)))
        low, high = found["headroom_low"], found["headroom_high"]
        figures = {
            "coverage": ((low <= 1) & (high >= 1)).mean(),
            "truth below": (low > 1).mean(),
            "high / low": (high / low).median(),
        }
        rows.append({"log": case, "rows": _SHORT_LOG, "runs": len(found), **figures})
    return rows


def _costs(quick: bool) -> list[dict[str, Any]]:
    model, rows = known_model(MANY_SCALES, EXPONENTIAL, "lcfs-repeat", "repeat-identical"), []
    classify = min(python("-m", "stabilize", "classify", _EXAMPLE).seconds for _ in range(1 if quick else 5))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for count in (1_000,) if quick else (30_000, 100_000, 1_000_000):
            simulated_log(model, count, 0).to_csv(path, index=False)
            options = "--time", "time", "--duration", "size", "--discipline", "lcfs-repeat"
            cost = python("-m", "stabilize", "fit", path, *options, "-o", path.with_suffix(".toml"))
            figures = {
                "seconds": cost.seconds,
                "over classify": cost.seconds / classify,
                "peak MB": cost.megabytes,
            }
            rows.append({"log": "many time scales", "rows": count, "runs": 1, **figures})
    return rows


def run(quick: bool) -> pd.DataFrame:
    return pd.DataFrame([*_coverage(quick), *_costs(quick)])  # in this order, so that compiling is not timed
