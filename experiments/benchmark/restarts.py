"""The cost of work on models with restart rules, over that of the like work on a simpler model."""

import itertools
import tomllib
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stabilize
from experiments.benchmark.bulk import seconds

_MODELS = Path(__file__).parents[2] / "data" / "models"
_LOGNORMAL = {"type": "lognormal", "mu": 1.4, "sigma": 0.83}
_PARETO = {"type": "pareto", "scale": 2, "shape": 1.5}
_runs = itertools.count()

Work = Callable[[], Any]


def _with_samples(samples: Any) -> stabilize.Model:
    document = tomllib.loads((_MODELS / "batch-and-interactive.toml").read_text("utf-8"))
    document["classes"]["batch"]["service"]["samples"] = samples
    return stabilize.from_dict(document)


def _sweep(model: stabilize.Model, count: int, **ranges: tuple[float, float]) -> Work:
    rng = np.random.default_rng(0)
    designs = pd.DataFrame({name: rng.uniform(*ends, count) for name, ends in ranges.items()})
    return lambda: stabilize.sweep(model, designs, "fast", workers=1)


def _spot(service: dict[str, Any], every: float = 0.25, **rules: Any) -> stabilize.Model:
    """A job with checkpoints under Poisson preemptions. Each law differs, so no quadrature is reused."""
    shape = "sigma" if "sigma" in service else "shape"
    service = service | {shape: service[shape] + 1e-9 * next(_runs)}
    job = {"rate": 0.05, "service": service, "on_preemption": "repeat-identical", "priority": 2}
    classes = {
        "reclaim": {"rate": 0.1, "service": {"type": "exponential", "mean": 0.25}, "priority": 1},
        "job": job | {"checkpoint": {"every": "every", "cost": "every / 20"}} | rules,
    }
    return stabilize.from_dict({"discipline": "priority", "parameters": {"every": every}, "classes": classes})


def _verdict(service: dict[str, Any] = _LOGNORMAL, **rules: Any) -> Work:
    return lambda: stabilize.classify(_spot(service, **rules))


def _gamma_headroom(shape: float) -> Work:
    """The smaller the shape, the nearer the edge is to the traffic at which a job's mean time is infinite."""

    def work() -> float:
        service = {"type": "gamma", "shape": shape + 1e-9 * next(_runs), "scale": 2}
        job = {"rate": 0.1, "service": service, "on_preemption": "repeat-identical"}
        return stabilize.headroom(stabilize.from_dict({"discipline": "lcfs-repeat", "classes": {"job": job}}))

    return work


def _megabytes(work: Work) -> float:
    """The peak, less the table that is returned, if any."""
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return float(peak - (result.memory_usage().sum() if isinstance(result, pd.DataFrame) else 0)) / 1e6


def _sweeps(count: int) -> dict[str, tuple[Work, Work]]:
    """`fast` sweeps of so many designs, whose sizes are listed."""
    plain = stabilize.read_model(_MODELS / "shared-worker.toml")
    ruled = stabilize.read_model(_MODELS / "batch-and-interactive.toml")
    usual = {"every": (0.25, 2), "save": (0.01, 0.1)}
    samples = np.random.default_rng(0).uniform(0.5, 4, 100_000)

    def checkpoints(number: int) -> Work:
        return _sweep(_with_samples([4]), count, every=(3.6 / number, 4 / number), save=(0, 0.1 / number))

    return {
        "sweep: batch-and-interactive / shared-worker": (
            _sweep(ruled, count, **usual),
            _sweep(plain, count, requests=(0.5, 3), report_time=(0.2, 2)),
        ),
        "sweep: 100,000 samples / 100": (
            _sweep(_with_samples(samples), count // 10, **usual),
            _sweep(_with_samples(samples[:100]), count // 10, **usual),
        ),
        "sweep: 10,000 checkpoints / 100": (checkpoints(10_000), checkpoints(100)),
    }


def _densities(designs: int) -> dict[str, tuple[Work, Work]]:
    """Jobs whose size has a density. It is lognormal unless another is named."""
    intervals = {"every": np.linspace(0.1, 5, designs)}
    return {
        "classify: a cap of 1,000 / 10": (_verdict(max_attempts=1000), _verdict(max_attempts=10)),
        "classify: a cap of 20 and 7 protected saves / neither": (
            _verdict(max_attempts=20, min_runtime=2),
            _verdict(),
        ),
        "classify: 30 protected saves / 3, with a cap of 10": (
            _verdict(max_attempts=10, min_runtime=8),
            _verdict(max_attempts=10, min_runtime=0.8),
        ),
        "classify: saves 100 times as frequent, with a cap of 100": (
            _verdict(every=0.0025, max_attempts=100),
            _verdict(max_attempts=100),
        ),
        "classify: Pareto / lognormal, with 7 protected saves": (
            _verdict(_PARETO, min_runtime=2),
            _verdict(min_runtime=2),
        ),
        "headroom: gamma with cv 5 / cv 1": (_gamma_headroom(0.04), _gamma_headroom(1)),
        "sweep: headrooms / verdicts": (
            lambda: stabilize.sweep(_spot(_LOGNORMAL), intervals, headroom=True, workers=1),
            lambda: stabilize.sweep(_spot(_LOGNORMAL), intervals, workers=1),
        ),
    }


def run(quick: bool) -> pd.DataFrame:
    rows = []
    for pairs, rounds in ((_sweeps(200 if quick else 100_000), 1), (_densities(2 if quick else 50), 5)):
        for name, (work, simpler) in pairs.items():
            times = seconds({"work": work, "simpler": simpler}, rounds=1 if quick else rounds)
            figures = {"seconds": times["work"], "ratio": times["work"] / times["simpler"]}
            rows.append({"work": name, **figures, "MB": _megabytes(work)})
    return pd.DataFrame(rows)
