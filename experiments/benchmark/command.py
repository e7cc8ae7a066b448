"""The command from end to end: start-up, large files on one core and two, and one large model."""

import json
import tempfile
from pathlib import Path

import pandas as pd

import stabilize
from experiments.benchmark.bulk import seconds, textbook_loop
from experiments.benchmark.processes import python

_EXAMPLE = Path(__file__).parents[2] / "data" / "models" / "repeat-batches.toml"


def write_models(path: Path, count: int, classes: int = 2, phases: int = 2) -> Path:
    """Random models as JSON Lines."""
    with path.open("w") as file:
        for seed, start in enumerate(range(0, count, 10_000)):
            arrays = stabilize.random_matrices(
                min(10_000, count - start), classes, phases, load=(0.5, 1.5), seed=seed
            )
            D, alpha, T = ([array.tolist() for array in arrays[key]] for key in ("D", "alpha", "T"))
            for n in range(len(D[0])):
                batches = [{"classes": [f"c{k}"], "D": D[k + 1][n]} for k in range(classes)]
                laws = [{"type": "phase-type", "alpha": alpha[k][n], "T": T[k][n]} for k in range(classes)]
                model = {
                    "discipline": "lcfs-repeat",
                    "arrivals": {"D0": D[0][n], "batches": batches},
                    "classes": {f"c{k}": {"service": law} for k, law in enumerate(laws)},
                }
                file.write(json.dumps(model) + "\n")
    return path


def run(quick: bool) -> pd.DataFrame:
    command, repeats = ("-m", "stabilize", "classify"), 1 if quick else 7
    pairs = [(python("-c", "import cvxpy, pandas"), python(*command, _EXAMPLE)) for _ in range(repeats)]
    imports, one = map(min, zip(*pairs, strict=True))
    rows = [
        (
            "one small model",
            *one,
            one.seconds / imports.seconds,
            "time over that of importing cvxpy and pandas",
        )
    ]
    loops = 3 if quick else 100
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "models.jsonl"), Path(folder, "table.csv")
        python(*command, write_models(source, 5000), "-o", output)  # so that compiling is not timed
        for count in (5_000,) if quick else (100_000, 1_000_000):
            write_models(source, count)
            textbook = seconds({"loop": textbook_loop(2, 2, loops)})["loop"] / loops
            alone = python(*command, source, "-o", output, "--workers", 1)
            both = python(*command, source, "-o", output)
            rows += [
                (
                    f"{count:,} models, 1 worker",
                    *alone,
                    textbook * count / alone.seconds,
                    "speed over the cvxpy loop",
                ),
                (f"{count:,} models, all cores", *both, alone.seconds / both.seconds, "speed over 1 worker"),
            ]
        phases = 20 if quick else 200
        write_models(source, 1, 5, phases)
        large = min(python(*command, source, "--method", "all") for _ in range(2))  # the first may compile
        rows.append((f"5 classes, {phases} phases, every figure", *large, float("nan"), ""))
    return pd.DataFrame(rows, columns=["job", "seconds", "peak MB", "ratio", "ratio of"])
