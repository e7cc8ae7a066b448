"""Pools: wrong verdicts and coverage on edges that are known exactly, and the command's time and memory.

A trial is a model whose traffic is within one part in 100,000 of its edge. Each has other numbers, and so
another seed. Any `stable` or `unstable` counts as wrong, whichever side the model is on. Formulas are set
aside, so that all of them are simulated.
"""

import resource
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stabilize
from experiments.benchmark.processes import python
from stabilize.effective_load.with_rules import edge_factor
from stabilize.models.queue import Queue
from stabilize.models.traffic import scaled
from stabilize.pools.headroom import edge_factors
from stabilize.pools.saturated import SaturatedLevel, ranks_of, tables_of
from stabilize.pools.sequential import Effort, estimate_pace

_MODELS = Path(__file__).parents[2] / "data" / "models"
_SAME = "repeat-identical"
_TRIAL = Effort(events=2**18, resolution=0, precision=1, polish=0)  # one or two looks, and no early stop
_APART = 1e-8  # the traffic of one trial from that of the last
_THREE_WIDTHS = 1.5691201  # the headroom of that pool, from its saturated Markov chain
# One long run, of so many segments' worth of time.
_RUN = (
    "import stabilize, sys; from stabilize.pools.saturated import *; q = stabilize.read_model(sys.argv[1]);"
    "SaturatedLevel(q, 1, tables_of(q)).run(float(sys.argv[2]), 2**40)"
)


def _law(kind: str, mean: float, **keys: float) -> dict[str, Any]:
    return {"type": kind, "mean": mean, **keys}


def _pool(discipline: str, servers: int, *classes: dict[str, Any], **keys: Any) -> Queue:
    named = dict(zip("abc", classes, strict=False))
    model = stabilize.from_dict({"discipline": discipline, "servers": servers, "classes": named, **keys})
    assert isinstance(model, Queue)
    return model


def _half_taken(servers: int, top_rate: Any = None, **keys: Any) -> Queue:
    """Exponential jobs take half of the servers from jobs of four sizes, which start again."""
    top = {"priority": 1, "rate": top_rate or servers / 2, "service": _law("exponential", 1)}
    sizes = {"type": "empirical", "samples": [0.5, 1, 2, 4]}
    low = {"priority": 2, "rate": 0.16 * servers, "service": sizes, "on_preemption": _SAME}
    return _pool("priority", servers, top, low, **keys)


def _known_edges() -> dict[str, tuple[Queue, float]]:
    spot = {"rate": 1, "service": _law("gamma", 3, cv=0.5), "on_preemption": _SAME, "restart_cost": 0.25}
    saving = spot | {"service": _law("lognormal", 3, cv=2), "checkpoint": {"every": 1, "cost": 0.05}}
    reclaim = {"rate": 0.2, "downtime": _law("exponential", 0.5)}
    widths = [
        {"rate": rate, "service": _law("exponential", mean), "slots": slots}
        for rate, mean, slots in ((0.7, 1, 1), (0.2, 2, 4), (0.1, 2, 8))
    ]
    by_formula = {
        "4 spot servers": _pool("fcfs", 4, spot, reclaim=reclaim),
        "64 spot servers, lognormal, checkpoints": _pool("fcfs", 64, saving, reclaim=reclaim),
    }
    on_one_server = {
        "two levels": _half_taken(1),
        "two levels, bursts": _half_taken(1, [1.2, 0.15], arrivals={"D0": [[0, 0.2], [0.1, 0]]}),
    }
    return {
        **{name: (model, edge_factors(model).factor[0]) for name, model in by_formula.items()},
        **{name: (model, edge_factor(model)[0]) for name, model in on_one_server.items()},
        "three widths": (_pool("fcfs", 8, *widths), _THREE_WIDTHS),
    }


def _trials(model: Queue, edge: float, count: int) -> tuple[int, float]:
    """The wrong verdicts, and the share of the intensities' intervals that hold 1."""
    tables, wrong, held = tables_of(model), 0, 0
    for trial in range(count):
        near = scaled(model, np.array([edge * (1 + _APART * (trial - count / 2))]))
        estimate, _ = estimate_pace(SaturatedLevel(near, ranks_of(model).max(), tables), _TRIAL, 1)
        wrong += bool(estimate.is_sure)
        held += bool(abs(estimate.pace - 1) <= estimate.error)
    return wrong, held / count


def _headroom_coverage(model: Queue, edge: float, count: int) -> float:
    traffic = np.linspace(0.8, 1.2, count)
    factor, half_width, _ = edge_factors(scaled(model.take(np.zeros(count, int)), traffic))
    return float(np.mean(abs(factor - edge / traffic) <= half_width))


def _accuracy(quick: bool) -> list[tuple[str, str, float]]:
    trials, searches = (3, 2) if quick else (500, 40)
    rows = []
    for name, (model, edge) in _known_edges().items():
        wrong, held = _trials(model, edge, trials)
        rows += [(name, f"wrong verdicts of {trials}", wrong), (name, "intensity: coverage", held)]
        if "spot" not in name:
            rows.append(
                (name, f"headroom: coverage of {searches}", _headroom_coverage(model, edge, searches))
            )
    return rows


def _processor_time(*arguments: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    python(*arguments)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _costs(quick: bool) -> list[tuple[str, str, float]]:
    command, repeats = ("-m", "stabilize"), 1 if quick else 3
    with tempfile.TemporaryDirectory() as folder:
        files = {name: _MODELS / f"{name}.toml" for name in (() if quick else ("runners", "gpu-cluster"))}
        for servers in (8,) if quick else (8, 64, 1000):
            files[f"{servers:,} servers"] = Path(folder, f"{servers}.toml")
            stabilize.write_model(_half_taken(servers), files[f"{servers:,} servers"])
        jobs = {
            (name, task): (task, file) for name, file in files.items() for task in ("classify", "headroom")
        }
        jobs["", ""] = "classify", _MODELS / "repeat-batches.toml"
        # In turns, so that a busy spell of the machine spoils no one job's best time.
        rounds = [{key: _processor_time(*command, *job) for key, job in jobs.items()} for _ in range(repeats)]
        best = {key: min(each[key] for each in rounds) for key in jobs}
        one_server = best.pop(("", ""))
        rows = [
            (name, f"{task}: time over one server's", time / one_server)
            for (name, task), time in best.items()
        ]
        if not quick:
            short, long = (python("-c", _RUN, files["8 servers"], length).megabytes for length in (1e3, 1e5))
            rows.append(("8 servers", "memory of a run 100 times as long", long / short))
    return rows


def run(quick: bool) -> pd.DataFrame:
    return pd.DataFrame([*_accuracy(quick), *_costs(quick)], columns=["pool", "figure", "value"])
