"""Write the made-up logs builds.csv and ci.csv, by simulating their models: python data/logs/make.py"""

from pathlib import Path

import numpy as np
import pandas as pd

import stabilize
from stabilize.fitting.synthetic import simulated_log

FOLDER = Path(__file__).parent


def builds() -> pd.DataFrame:
    log = simulated_log(stabilize.read_model(FOLDER / "builds-truth.toml"), jobs=4000, seed=1)
    queued = pd.Timestamp("2025-03-03") + pd.to_timedelta(log["time"].round(), "s")
    return pd.DataFrame({"queued": queued, "kind": log["class"], "seconds": log["size"].round(1)})


def ci() -> pd.DataFrame:
    model = stabilize.read_model(FOLDER / "ci-truth.toml")
    log = simulated_log(model, jobs=4000, seed=1).round()
    runners = log["class"].map(dict(zip(model.classes, model.slots[0], strict=True)))

    # Each job takes the runners that are free first. No later job can pass it, as it reserves them.
    free, started = np.zeros(model.servers[0]), []
    for time, size, width in zip(log["time"], log["size"], runners, strict=True):
        started.append(max(time, free[width - 1]))
        free[:width] = started[-1] + size
        free.sort()
    times = {"queued_s": log["time"], "started_s": started, "finished_s": started + log["size"]}
    return pd.DataFrame({**times, "runners": runners}).astype(int)


for make in (builds, ci):
    make().to_csv(FOLDER / f"{make.__name__}.csv", index=False, lineterminator="\n")
