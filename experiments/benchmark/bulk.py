"""Throughput of `classify_many` on one core over the textbook loop, and where its time goes."""

import cProfile
import pstats
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

import stabilize
from experiments.benchmark.textbook import Solver, optima, with_cvxpy, with_linprog

# Classes, phases, and the models given to `auto`. `fast` gets ten times as many.
SIZES = ((2, 2, 130_000), (3, 4, 40_000), (5, 10, 6_000))

# The stages of a run, by the function that each is spent in. HiGHS is taken out of the programs' share.
_STAGES = {
    "validation": ("from_matrices",),
    "blocks": ("attempts_of", "chain", "drift"),
    "pseudo-load": ("pseudo_loads", "closed_form_verdicts"),
    "programs": ("maximise_margin",),
    "highs": ("<built-in method highspy._core.run>",),
    "pfe": ("in_floats", "refine"),
    "table": ("frame",),
}


def seconds(works: dict[str, Callable[[], Any]], rounds: int = 3) -> dict[str, float]:
    """The least time of each after a warm-up. They take turns, since a machine's speed drifts."""
    times: dict[str, list[float]] = {name: [] for name in works}
    with threadpool_limits(1):
        for _ in range(rounds + 1):
            for name, work in works.items():
                start = time.perf_counter()
                work()
                times[name].append(time.perf_counter() - start)
    return {name: min(found[1:]) for name, found in times.items()}


def textbook_loop(classes: int, phases: int, count: int, solver: Solver = with_cvxpy) -> Callable[[], Any]:
    arrays = stabilize.random_matrices(count, classes, phases)
    return lambda: [optima(arrays, row, solver) for row in range(count)]


def classify_arrays(arrays: dict[str, Any], method: Any, workers: int | None = 1) -> pd.DataFrame:
    return stabilize.classify_many(
        stabilize.from_matrices(**arrays, workers=workers), method, workers=workers
    )


def shares(work: Callable[[], Any]) -> dict[str, float]:
    profile = cProfile.Profile()
    profile.runcall(work)
    report: Any = pstats.Stats(profile)
    found = {
        stage: sum(entry[3] for key, entry in report.stats.items() if key[2] in names) / report.total_tt
        for stage, names in _STAGES.items()
    }
    found["programs"] -= found["highs"]
    return found | {"rest": 1 - sum(found.values())}


def run(quick: bool) -> pd.DataFrame:
    rows = []
    for classes, phases, count in SIZES:
        loops, count = (3, count // 200) if quick else (100, count)
        few, many = (stabilize.random_matrices(n, classes, phases) for n in (count, 10 * count))
        routes: dict[str, tuple[int, Callable[[], Any]]] = {
            "cvxpy loop": (loops, textbook_loop(classes, phases, loops)),
            "linprog loop": (loops, textbook_loop(classes, phases, loops, with_linprog)),
            "auto": (count, partial(classify_arrays, few, "auto")),
            "fast": (10 * count, partial(classify_arrays, many, "fast")),
        }
        times = seconds({route: work for route, (_, work) in routes.items()})
        for route, (models, work) in routes.items():
            each, stages = times[route] / models, shares(work) if route in ("auto", "fast") else {}
            row = {"classes": classes, "phases": phases, "route": route, "µs": 1e6 * each}
            row["ratio"] = times["cvxpy loop"] / loops / each
            rows.append(row | {f"{stage} %": round(100 * share) for stage, share in stages.items()})
    return pd.DataFrame(rows)
