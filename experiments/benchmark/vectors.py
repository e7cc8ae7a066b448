"""Which instructions the tiled kernels compile to, and their speed over that of a model at a time."""

import re
import time
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import stabilize
from stabilize.numerics import jit, lanes

# Additions, subtractions, multiplications and divisions of doubles, on x86 and on ARM.
_PACKED = re.compile(r"\bv?(?:add|sub|mul|div)pd\b|\bf(?:add|sub|mul|div)(?:\.2d\b|\s+[vz]\d)")
_SINGLE = re.compile(r"\bv?(?:add|sub|mul|div)sd\b|\bf(?:add|sub|mul|div)\s+d\d")
_REGISTERS = {"zmm": 512, "ymm": 256}


def _calls(count: int) -> dict[lanes.TiledKernel, tuple[Any, ...]]:
    """Each tiled kernel's first call, in classifying random models and a sweep with an Erlang law."""
    calls: dict[lanes.TiledKernel, tuple[Any, ...]] = {}
    run = lanes.TiledKernel.run

    def noting(kernel: lanes.TiledKernel, *arguments: Any, **options: Any) -> None:
        calls.setdefault(kernel, _copied(arguments))
        run(kernel, *arguments, **options)

    with patch.object(lanes.TiledKernel, "run", noting):
        stabilize.classify_many(stabilize.random_models(count, 3, 4, load=(0.98, 1.02)), "fast", workers=1)
        job = {"rate": 1, "service": {"type": "erlang", "stages": 4, "mean": "size"}}
        keys = {"discipline": "lcfs-repeat", "parameters": {"size": 1}, "classes": {"job": job}}
        stabilize.sweep(stabilize.from_dict(keys), {"size": np.linspace(0.1, 1, count)}, "fast", workers=1)
    return calls


def _copied(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(each.copy() if isinstance(each, np.ndarray) else each for each in arguments)


def _seconds(kernel: lanes.TiledKernel, arguments: tuple[Any, ...]) -> float:
    times = []
    for _ in range(5):
        fresh, start = _copied(arguments), time.process_time()
        kernel.run(*fresh)
        times.append(time.process_time() - start)
    return min(times)


def run(quick: bool) -> pd.DataFrame:
    rows = []
    calls = list(_calls(8 if quick else 4000).items())
    # numba shows no assembly for what it loads from its cache, so each kernel is compiled afresh.
    with patch.object(jit, "_PATIENCE", 0), patch.object(jit, "_cache_folder", lambda _: None):
        for cached, arguments in calls[:1] if quick else calls:
            kernel = lanes.TiledKernel(cached.body)
            timed = partial(_seconds, kernel, arguments)
            in_tiles = timed()
            (assembly,) = kernel._compiled.inspect_asm().values()
            with patch.object(lanes, "_LARGE_STEPS", 0):
                alone = np.nan if quick else timed()
            rows.append(
                {
                    "kernel": kernel.body.__name__,
                    "vector instructions": len(_PACKED.findall(assembly)),
                    "scalar instructions": len(_SINGLE.findall(assembly)),
                    "bits": next((bits for name, bits in _REGISTERS.items() if name in assembly), 128),
                    "speed over one at a time": alone / in_tiles,
                }
            )
    return pd.DataFrame(rows)
