"""What a headroom costs in verdicts, and exact means in solves of a simpler queue."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import stabilize

_TURNS = 3


def _slow_phases(phases: int) -> stabilize.Model:
    """One model whose phases switch at rates from 1e-7 to 1e-4."""
    rng = np.random.default_rng(0)
    D0 = 10 ** rng.uniform(-7, -4, (phases, phases))
    np.fill_diagonal(D0, 0)
    laws = {"a": {"type": "deterministic", "value": 0.2}, "b": {"type": "erlang", "stages": 3, "mean": 0.5}}
    batches = [{"classes": [name], "D": np.diag(10 ** rng.uniform(-1, 0.5, phases))} for name in laws]
    description = {
        "discipline": "lcfs-repeat",
        "arrivals": {"D0": D0, "batches": batches},
        "classes": {name: {"service": law} for name, law in laws.items()},
    }
    return stabilize.from_dict(description)


def _long_service(order: int, discipline: str) -> stabilize.Model:
    """A queue with a long chain of service stages of mean 1."""
    switching = [
        [0, 1e-3, 1e-3, 2e-3, 5e-3],
        [0.1, 0, 5, 1, 0.2],
        [3e-3, 0.4, 0, 1, 0.02],
        [3e-3, 0.03, 0.04, 0, 3e-3],
        [1e-9, 2e-3, 2e-3, 6e-3, 0],
    ]
    rates = np.geomspace(14, 200, order)
    alpha = np.exp(-((4 * np.arange(order) / order - 1.4) ** 2))
    alpha /= alpha.sum()
    mean = np.cumsum(alpha) @ (1 / rates)
    T = mean * (np.diag(rates[:-1], 1) - np.diag(rates))
    D = [switching, np.diag([0.2, 0.5, 0.6, 0.7, 1.2])]
    return stabilize.from_matrices(D, [alpha], [T], discipline=discipline)


def _row(job: str, work: Callable[[], Any], baseline: str, base: Callable[[], Any]) -> dict[str, Any]:
    seconds, base_seconds = (min(timeit.repeat(each, number=1, repeat=_TURNS)) for each in (work, base))
    return {"job": job, "seconds": seconds, "baseline": baseline, "ratio": seconds / base_seconds}


def run(quick: bool) -> pd.DataFrame:
    rows = []
    stacks = {f"one model of {m} slow phases": _slow_phases(m) for m in ((2,) if quick else (20, 40))}
    stacks["random models, 3 classes and 4 phases"] = stabilize.random_models(2 if quick else 5000, 3, 4)
    for name, models in stacks.items():
        headroom = partial(stabilize.headroom, models, workers=1)
        verdicts = partial(stabilize.classify_many, models, "pfe", workers=1)
        rows.append(_row(f"headroom of {name}", headroom, "its verdict by pfe", verdicts))
    order = 2 if quick else 100
    resume, fcfs = (
        partial(stabilize.analyze, _long_service(order, name)) for name in ("lcfs-resume", "fcfs")
    )
    rows.append(
        _row(f"analyze under lcfs-resume, {order} service phases", resume, "the same under fcfs", fcfs)
    )
    return pd.DataFrame(rows)
