"""A grid sweep on one core, against the textbook loop and against `classify_many` on ready-made arrays."""

import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stabilize
from experiments.benchmark.textbook import optima

MODEL = Path(__file__).parents[2] / "data" / "models" / "shared-worker.toml"
_POSITIVE = 1e-6  # an optimum that is not the solver's noise


def _seconds(job: Callable[[], pd.DataFrame]) -> tuple[float, pd.DataFrame]:
    start = time.process_time()
    table = job()
    return time.process_time() - start, table


def _peak_megabytes(job: Callable[[], pd.DataFrame]) -> float:
    """Of numpy's and Python's allocations. The text columns, which Arrow holds, are not in it."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def grid(side: int) -> dict[str, Any]:
    return {"requests": np.linspace(0.1, 12, side), "report_time": np.linspace(0.1, 6, side)}


def _textbook_seconds(stack: Any, verdicts: pd.Series) -> float:
    """For each design. Whatever its programs prove must be the sweep's verdict."""
    laws = [service.phase_type(discrete=False) for service in stack.services]
    arrays = {
        "D": [stack.arrivals.D0, *stack.arrivals.D.swapaxes(0, 1)],
        "alpha": [law.alpha for law in laws],
        "T": [law.T for law in laws],
    }
    optima(arrays, 0)  # loads cvxpy
    start = time.process_time()
    xi_stable, xi_unstable = np.array([optima(arrays, row) for row in range(len(stack))]).T
    elapsed = time.process_time() - start
    assert (verdicts[xi_stable > _POSITIVE] == "stable").all()
    assert (verdicts[xi_unstable > _POSITIVE] == "unstable").all()
    return elapsed / len(stack)


def _compare(method: Any, side: int, loops: int) -> dict[str, object]:
    model, axes = stabilize.read_model(MODEL), grid(side)
    columns = dict(zip(axes, (c.ravel() for c in np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    stack = model.with_parameters(**columns)
    stabilize.classify_many(stack[:: max(side**2 // 3000, 1)], method, workers=1)  # loads and compiles

    def swept() -> pd.DataFrame:
        return stabilize.sweep(model, axes, method, workers=1)

    on_arrays, expected = _seconds(lambda: stabilize.classify_many(stack, method, workers=1))
    as_sweep, table = _seconds(swept)
    assert table["verdict"].equals(expected["verdict"])
    some = np.random.default_rng(0).choice(side**2, loops, replace=False)
    by_textbook = _textbook_seconds(stack[some], table["verdict"].iloc[some])
    return {
        "method": method,
        "designs": side**2,
        "sweep_us_per_design": 1e6 * as_sweep / side**2,
        "speed_over_cvxpy_loop": by_textbook * side**2 / as_sweep,
        "classify_many_us_per_design": 1e6 * on_arrays / side**2,
        "sweep_over_classify_many": as_sweep / on_arrays,
        "sweep_peak_mb": _peak_megabytes(swept),
        "result_mb": table.memory_usage(deep=True).sum() / 1e6,
    }


def run(quick: bool) -> pd.DataFrame:
    sides = {"fast": 100, "auto": 30} if quick else {"fast": 1000, "auto": 500}
    return pd.DataFrame([_compare(method, side, 3 if quick else 100) for method, side in sides.items()])
