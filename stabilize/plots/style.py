"""What every figure shares: colours that the colour-blind can tell apart, axes, and saving."""

import io
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stabilize.errors import StabilizeError, printable
from stabilize.files.replacing import replacing

# From Okabe and Ito's palette. Series also differ in their dashes, so that they survive greyscale.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
_DASHES = ("-", "--", "-.", ":")
_SUFFIXES = (".png", ".svg", ".pdf")

# How each column of a classification is drawn, in every figure.
INDICATORS: dict[str, dict[str, Any]] = {
    "spectral_radius": {"color": BLUE, "linestyle": "-", "marker": "o", "label": "spectral radius sp(P)"},
    "load": {"color": VERMILION, "linestyle": "--", "marker": "s", "label": "load ρ"},
    "pseudo_load": {"color": GREEN, "linestyle": "-.", "marker": "^", "label": "pseudo-load ρ₂"},
    "intensity": {"color": "#332288", "linestyle": (0, (9, 1)), "marker": "x", "label": "intensity"},
    "xi_stable": {"color": ORANGE, "linestyle": ":", "marker": "D", "label": "LP-SQ optimum ξ₁"},
    "xi_unstable": {
        "color": PURPLE,
        "linestyle": (0, (5, 1, 1, 1, 1, 1)),
        "marker": "v",
        "label": "LP-USQ optimum ξ₂",
    },
}


def series(number: int) -> dict[str, str]:
    """The colour and dashes of a figure's n-th line."""
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def indicator(column: str, **changes: Any) -> dict[str, Any]:
    """The look of an indicator's line, without markers."""
    return INDICATORS[column] | {"marker": ""} | changes


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    """A user's text, safe from being read as mathematics."""
    return printable(text).replace("$", r"\$")


def blank_axes(path: Path) -> Axes:
    """Axes for a command to draw on, which need no display. Checks the file's ending first."""
    if path.suffix.lower() not in _SUFFIXES:
        raise StabilizeError(f"{path}: end a figure's name in {', '.join(_SUFFIXES)}")
    return Figure(figsize=(6.4, 4.2), layout="constrained").add_subplot()


def save(ax: Axes, path: Path) -> None:
    figure = ax.get_figure(root=True)
    assert figure is not None
    drawn = io.BytesIO()  # on a full disk, matplotlib's PDF writer would fail again as it tidies up
    figure.savefig(drawn, format=path.suffix.lower()[1:], dpi=200)
    with replacing(path) as draft:
        draft.write_bytes(drawn.getbuffer())
