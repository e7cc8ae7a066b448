"""Beyond the papers: how much of a map can be proved, on He and Li's Example 7.2.

Their programs judge one design at a time, and are silent in a band along the edge. The box program proves a
whole box at once, and reaches into that band. Here μ runs from 15 to 35, and the traffic is 0.8 to 1.2 times
the paper's.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import stabilize
from experiments.studies.parts import COLOURS, GUIDE, Part, Plot, Settings, Table, panels, series
from experiments.studies.sources import document

_RANGES = {"mu": (15, 35), "traffic": (0.8, 1.2)}


def _example() -> stabilize.Model:
    source = document("repeat-batches")
    batches = [
        batch | {"D": [[f"{rate} * traffic" for rate in row] for row in batch["D"]]}
        for batch in source["arrivals"]["batches"]
    ]
    parameters = source["parameters"] | {"traffic": 1}
    return stabilize.from_dict(source | {"parameters": parameters, "arrivals": {"batches": batches}})


def _proved_verdicts(boxes: pd.DataFrame, designs: pd.DataFrame) -> np.ndarray:
    """The verdict of the box in which each design lies."""
    inside = np.ones((len(designs), len(boxes)), bool)
    for name in _RANGES:
        values = designs[name].to_numpy()[:, None]
        inside &= (boxes[f"{name}_low"].to_numpy() <= values) & (values <= boxes[f"{name}_high"].to_numpy())
    return boxes["verdict"].to_numpy()[inside.argmax(axis=1)]


def run(settings: Settings) -> Iterator[Part]:
    model, seed = _example(), int(settings.rng("regions").integers(2**31))
    designs = stabilize.sweep(model, _RANGES, "lp", sample=settings.size(8192, 256), seed=seed, workers=1)
    truth = stabilize.sweep(model, designs[list(_RANGES)], "pfe", workers=1)["verdict"].to_numpy()
    silent = (designs["verdict"] == "undecided").to_numpy()

    rows = []
    for budget in settings.size([4**k for k in range(1, 8)], [8, 32, 128]):
        settings.show(f"examining {budget:,} boxes")
        with warnings.catch_warnings(action="ignore", category=stabilize.StabilizeWarning):  # on the budget
            boxes = stabilize.regions(model, _RANGES, coverage=1, budget=budget)
        verdicts = _proved_verdicts(boxes, designs)
        is_proved = verdicts != "undecided"
        rows.append(
            {
                "programs": boxes.attrs["programs"],
                "undecided": boxes.loc[boxes["verdict"] == "undecided", "share"].sum(),
                "lps_silent": silent.mean(),
                "silent_proved": is_proved[silent].mean(),
                "contradictions": int((is_proved & (verdicts != truth)).sum()),
            }
        )
    table = pd.DataFrame(rows)
    note = (
        f"Shares of the map. `lps_silent` is of {len(designs):,} Sobol designs, and `silent_proved` is the "
        "part of those in a proved box. A contradiction is a design whose verdict by PFE is not its box's."
    )
    yield Table("proved", "The share that is proved, against the number of programs", note, table, digits=4)

    figure, (curve, last_map) = panels(2)
    solved = table[table["programs"] > 0]
    curve.loglog(solved["programs"], solved["undecided"], label="undecided by boxes", **series(0))
    curve.axhline(silent.mean(), linestyle="--", label="the paper's programs are silent", **GUIDE)
    curve.set(xlabel="box programs solved", ylabel="share of the map")
    curve.legend(frameon=False, fontsize="small")
    stabilize.plot_regions(boxes, ax=last_map)
    last_map.plot(*designs.loc[silent, list(_RANGES)].to_numpy().T, ".", color=COLOURS[1], markersize=1.5)
    note = "On the right is the last map. Its dots are the designs on which the paper's programs are silent."
    yield Plot("map", "What is left undecided", note, figure)
