"""What proved regions cost in warm `stabilize classify` commands, and whether any design contradicts one."""

import resource
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stabilize
from experiments.benchmark.processes import python
from experiments.benchmark.random_ranges import KINDS, RANGES, designs_in, random_model
from experiments.studies.sources import DATA

_MODEL = DATA / "models" / "shared-worker.toml"
_MAP = ("--vary", "requests=0:12", "--vary", "report_time=0.1:4")
# Models, and designs for each: a million in all. A verdict under restart rules takes far longer than others.
_SIZES = dict.fromkeys(KINDS, (4, 31_000)) | {"restart rules": (2, 2_000), "priority": (4, 1_000)}


def _command(*arguments: object) -> float:
    """The processor time of a whole process."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    python("-m", "stabilize", *arguments)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def speeds(turns: int) -> Iterator[dict[str, Any]]:
    """The least of so many turns, of which the first also warms the caches."""
    with tempfile.TemporaryDirectory() as folder:
        written = Path(folder) / "result.csv"
        base = min(_command("classify", _MODEL) for _ in range(turns))
        yield {"job": "classify shared-worker", "seconds": base, "ratio": 1.0}
        seconds = min(_command("regions", _MODEL, *_MAP, "-o", written) for _ in range(turns))
        proved = pd.read_csv(written).query("verdict != 'undecided'")["share"].sum()
        yield {"job": "its map", "seconds": seconds, "ratio": seconds / base, "proved": proved}
        seconds = min(_command("tolerance", _MODEL, "-o", written) for _ in range(turns))
        proved = pd.read_csv(written).eval("tolerance / tolerance_limit")[0]
        yield {"job": "its tolerance", "seconds": seconds, "ratio": seconds / base, "proved": proved}


def contradictions(kind: str, models: int, designs: int, budget: int) -> dict[str, Any]:
    rng, start = np.random.default_rng(0), time.process_time()
    shares, tried, contradicted = [], 0, 0
    for seed in range(models):
        with warnings.catch_warnings(action="ignore", category=stabilize.StabilizeWarning):
            model = random_model(kind, seed)
            boxes = stabilize.regions(model, RANGES, budget=budget)
            shares.append(boxes.loc[boxes["verdict"] != "undecided", "share"].sum())
            if shares[-1]:
                found = stabilize.sweep(model, designs_in(boxes, designs, rng), "fast", workers=1)
                tried += len(found)
                contradicted += int((found["verdict"] != found["proved"]).sum())
    figures = {"proved": np.mean(shares), "designs": str(tried), "contradictions": str(contradicted)}
    return {"job": f"random models: {kind}", "seconds": time.process_time() - start, **figures}


def run(quick: bool) -> pd.DataFrame:
    if quick:
        return pd.DataFrame([contradictions(kind, 1, 200, 20) for kind in ("lcfs-gpr", "priority")])
    checks = [contradictions(kind, models, designs, 300) for kind, (models, designs) in _SIZES.items()]
    return pd.DataFrame([*speeds(turns=2), *checks])
