"""`optimize` against a `fast` sweep of 100,000 designs with the same columns: time, and the best design.

A last row sets the whole command, on a model whose designs are slow, against one `stabilize classify`.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import stabilize
from experiments.benchmark.processes import python

MODELS = Path(__file__).parents[2] / "data" / "models"


class Problem(NamedTuple):
    """The expressions are ones that pandas reads too."""

    model: str
    ranges: dict[str, str]
    maximize: str
    subject_to: str | None = None
    discipline: str | None = None


_WORKER = {"requests": "0.1:12", "report_time": "0.1:6", "reports": "0.01:0.5", "stages": "1:6"}
_INCOME = "requests**0.5 + 10 * (reports * report_time)**0.5 + 3 * reports + 0.1 * stages"
PROBLEMS = {
    "most traffic": Problem("shared-worker", {"requests": "0.1:12"}, "requests", "headroom >= 1.2"),
    "two, stable": Problem("shared-worker", dict(list(_WORKER.items())[:2]), "requests * report_time**0.5"),
    "one phase": Problem("fixed-jobs", {"rate": "0.1:1"}, "rate"),
    "checkpoint": Problem("batch-and-interactive", {"every": "0.1:4"}, "headroom"),
    "four, stable": Problem("shared-worker", _WORKER, _INCOME),
    "four, load alone": Problem("shared-worker", _WORKER, _INCOME, None, "fcfs"),
    "four, headroom": Problem("shared-worker", _WORKER, _INCOME, "headroom >= 1.2"),
    "four, fcfs": Problem("shared-worker", _WORKER, _INCOME, "headroom >= 1.2", "fcfs"),
}


_SPOT = """
discipline = "priority"
parameters.every = 1
classes.reclaim = { priority = 1, rate = 0.1, service = { type = "exponential", mean = 0.25 } }

[classes.training]
priority = 2
rate = 0.1
service = { type = "lognormal", mean = 6, cv = 1 }
on_preemption = "repeat-identical"
checkpoint = { every = "every", cost = 0.05 }
restart_cost = 0.2
"""


def _slow_designs() -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "spot.toml").write_text(_SPOT)
        classify = "-m", "stabilize", "classify", file
        search = "-m", "stabilize", "optimize", file, "--vary", "every=0.1:5", "--maximize", "headroom"
        python(*classify), python(*search)  # these compile
        verdict, best = python(*classify), python(*search)
    return {
        "problem": "lognormal with checkpoints",
        "seconds": best.seconds,
        "over_classify": best.seconds / verdict.seconds,
        "megabytes": best.megabytes,
    }


def _compare(name: str, problem: Problem, designs: int) -> dict[str, object]:
    model = stabilize.read_model(MODELS / f"{problem.model}.toml", discipline=problem.discipline)
    with_headroom = "headroom" in f"{problem.maximize} {problem.subject_to}"

    def swept(count: int) -> pd.DataFrame:
        return stabilize.sweep(model, problem.ranges, "fast", headroom=with_headroom, sample=count, workers=1)

    def optimized() -> Any:
        return stabilize.optimize(
            model, problem.ranges, maximize=problem.maximize, subject_to=problem.subject_to
        )

    optimized(), swept(100)  # these load and compile
    (seconds, best), (sweep_seconds, table) = _timed(optimized), _timed(lambda: swept(designs))
    feasible = table[table["verdict"] == "stable"]
    feasible = feasible.query(problem.subject_to) if problem.subject_to else feasible
    return {
        "problem": name,
        "swept_designs": designs,
        "seconds": seconds,
        "sweep_over_optimize": sweep_seconds / seconds,
        "objective": best.objective,
        "gain_over_sweep": best.objective / feasible.eval(problem.maximize).max() - 1,
    }


def _timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = job()
    return time.process_time() - start, result


def run(quick: bool) -> pd.DataFrame:
    chosen = list(PROBLEMS.items())[: 1 if quick else None]
    rows = [_compare(name, problem, 1000 if quick else 100_000) for name, problem in chosen]
    return pd.DataFrame(rows if quick else [*rows, _slow_designs()])
