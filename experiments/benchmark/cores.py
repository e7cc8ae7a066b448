"""Jobs of about a second with the default workers, against one worker. It needs an idle machine."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import stabilize
from experiments.benchmark.bulk import classify_arrays, seconds
from experiments.benchmark.sweep import MODEL, grid

Job = Callable[..., Any]  # takes `workers`


def jobs(scale: float) -> dict[str, Callable[[], Job]]:
    """Each builds its input. Those of arrays include their validation."""
    model = stabilize.read_model(MODEL)

    def arrays(method: str, count: int, classes: int, phases: int) -> Job:
        return partial(
            classify_arrays, stabilize.random_matrices(int(scale * count), classes, phases), method
        )

    def swept(method: Any, side: int) -> Job:
        return partial(stabilize.sweep, model, grid(int(scale**0.5 * side)), method)

    return {
        "fast, 2 classes, 2 phases": partial(arrays, "fast", 1_000_000, 2, 2),
        "fast, 3 and 4": partial(arrays, "fast", 300_000, 3, 4),
        "fast, 5 and 10": partial(arrays, "fast", 30_000, 5, 10),
        "auto, 2 and 2": partial(arrays, "auto", 400_000, 2, 2),
        "auto, 3 and 4": partial(arrays, "auto", 20_000, 3, 4),
        "fast sweep": partial(swept, "fast", 800),
        "auto sweep": partial(swept, "auto", 600),
        "headroom": lambda: partial(stabilize.headroom, stabilize.random_models(int(scale * 30_000))),
    }


def run(quick: bool) -> pd.DataFrame:
    rows = []
    for name, build in jobs(0.002 if quick else 1).items():
        job = build()
        works: dict[str, Job] = {"one": partial(job, workers=1), "default": partial(job, workers=None)}
        times = seconds(works, rounds=1 if quick else 3)
        clock, processor = time.perf_counter(), time.process_time()
        works["default"]()
        busy = (time.process_time() - processor) / (time.perf_counter() - clock)
        rows.append((name, times["one"], times["default"], times["one"] / times["default"], busy))
    return pd.DataFrame(rows, columns=["job", "1 worker, s", "default, s", "ratio", "busy threads"])
