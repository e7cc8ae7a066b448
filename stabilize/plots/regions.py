"""Proved boxes as a figure: a strip for one parameter, or a map of two."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from stabilize.errors import StabilizeError
from stabilize.plots import style

# The fills are those of the maps of `plot_sweep`. What is undecided is a thin band, so it is solid.
_LOOKS: dict[str, dict[str, Any]] = {
    "stable": {"facecolor": "#BFE0F5", "edgecolor": "#7FB2D6", "label": "proved stable"},
    "unstable": {"facecolor": "white", "edgecolor": "#BBBBBB", "label": "proved unstable"},
    "undecided": {"facecolor": "#555555", "edgecolor": "#555555", "label": "undecided"},
}


def plot_regions(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the boxes that `regions` gave for one or two parameters.

    Parameters
    ----------
    table : pandas.DataFrame
        From `regions`, or read back from its file.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.

    Raises
    ------
    StabilizeError
        If it is no such table, or has more than two ranges.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.plot_regions(stabilize.regions(model, {"rate": (0.1, 1)})).get_xlabel()
    'rate'
    """
    columns = [str(column) for column in table.columns] if isinstance(table, pd.DataFrame) else []
    names = [
        column[:-4] for column in columns if column.endswith("_low") and f"{column[:-4]}_high" in columns
    ]
    if not names or "verdict" not in columns or table.empty:
        raise StabilizeError("plot_regions takes the table that `regions` returns")
    check_dimensions(len(names))
    ax, is_map = style.axes(ax), len(names) == 2

    sides = [np.tile([[0.0], [1.0]], len(table))] * 2
    for i, (name, letter) in enumerate(zip(names, "xy", strict=False)):
        ends = table[[f"{name}_low", f"{name}_high"]].to_numpy(float).T
        if (ends[0] == ends[1]).all():  # whole numbers
            ends = ends + np.array([[-0.5], [0.5]])
            getattr(ax, f"{letter}axis").set_major_locator(MaxNLocator(integer=True))
        elif name in table.attrs.get("log", ()):
            ax.set(**{f"{letter}scale": "log"})
        ax.set(**{f"{letter}lim": (ends.min(), ends.max()), f"{letter}label": style.literal(name)})
        sides[i] = ends
    corners = np.stack([sides[0][[0, 1, 1, 0]].T, sides[1][[0, 0, 1, 1]].T], axis=-1)

    key = []
    for verdict, look in _LOOKS.items():
        if (own := (table["verdict"] == verdict).to_numpy()).any():
            ax.add_collection(PolyCollection(list(corners[own]), linewidth=0.4, gid=verdict, **look))
            key.append(Patch(linewidth=0.6, **look))
    if not is_map:
        ax.set(ylim=(0, 1), yticks=[], box_aspect=0.15)
    ax.spines[["top", "right"]].set_visible(True)
    above: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0.3,
        "borderpad": 0,
    }
    ax.legend(handles=key, ncols=3, frameon=False, fontsize="small", **above)
    return ax


def check_dimensions(count: int) -> None:
    if count > 2:
        raise StabilizeError(f"a plot shows one or two parameters, and {count} vary; fix the others")
