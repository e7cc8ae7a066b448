"""A sweep as a figure: the indicators along one parameter, or a map of two."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.plots import style
from stabilize.pools.judge import FOR_A_SEARCH
from stabilize.screening.contours import Outline, Region, Survey, map_axes
from stabilize.screening.designs import Designs, GivenDesigns, Grid, make_designs
from stabilize.stability.findings import Findings, Verdict
from stabilize.stability.methods import Method

_FAST = Method("fast")
_STABLE: dict[str, Any] = {"facecolor": "#BFE0F5"}
_UNSTABLE: dict[str, Any] = {"facecolor": "white"}
_INVALID: dict[str, Any] = {"facecolor": "#BBBBBB"}
_UNDECIDED: dict[str, Any] = {"hatch": "////", "edgecolor": "#8C8C8C", "hatch_linewidth": 0.5}
_HIGHEST_SHOWN = 2.5
_MOST_DOTS = 2000
_MOST_MARKED = 40


def _logarithm(found: Findings, figure: str) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(found.figure(figure))


# A simulation leaves undecided the intensities that are within its resolution of 1.
_IS_STABLE = Region(
    lambda found: found.verdict == Verdict.STABLE,
    lambda found: _logarithm(found, "intensity") + FOR_A_SEARCH.resolution,
)
_MAY_BE_STABLE = Region(
    lambda found: (found.verdict == Verdict.STABLE) | found.is_open(),
    lambda found: _logarithm(found, "intensity") - FOR_A_SEARCH.resolution,
)
_SEEMS_STABLE = Region(
    lambda found: (found.verdict == Verdict.STABLE) | (found.is_open() & (found.figure("intensity") < 1)),
    lambda found: _logarithm(found, "intensity"),
)
_LOAD_BELOW_ONE = Region(lambda found: found.figure("load") < 1, lambda found: _logarithm(found, "load"))
_IS_INVALID = Region(lambda found: found.verdict == Verdict.ERROR)


def plot_sweep(
    model: Model, designs: GivenDesigns, *, depth: int = 0, workers: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the range that the designs span.

    One parameter gives the indicators, with the stable range shaded. Two give a map of the stable region,
    with its boundary and the line ρ = 1. Edges are found by bisection, so they are exact also on a coarse
    grid. A bar along the top marks where an indicator is infinite. Where verdicts are simulated,
    edges are interpolated on a coarse grid, and hatching marks what the simulation leaves undecided.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    designs : dict, list of dict, pandas.DataFrame or path
        As for `sweep`.
    depth : int
        Hatching marks what the linear programs of this depth leave undecided, where they apply.
    workers : int, optional
        Cores to use. By default a large job uses all. The result is the same either way.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        What was drawn on.

    Raises
    ------
    StabilizeError
        Unless just one or two parameters vary.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.plot_sweep(model, {"rate": "0.1:1"}).get_xlabel()
    'rate'
    """
    model = one_model(model, "plot_sweep")
    return draw(model, make_designs(model, designs), depth, workers, ax)


def draw(model: Model, designs: Designs, depth: int, workers: int | None, ax: Axes | None) -> Axes:
    programs, survey = Method("lp", depth), Survey(model, *map_axes(model, designs), workers)
    ax, is_map = style.axes(ax), len(survey.axes) == 2
    method = _FAST if is_map else Method("all", depth)
    grid = survey.grid(method)
    key = _regions(ax, survey, grid, programs)
    if survey.simulated:
        key += _line(ax, survey, grid, _SEEMS_STABLE, "boundary, simulated", color="black")
    else:
        key += _line(ax, survey, grid, _IS_STABLE, "boundary", color="black")
    if is_map:
        look = style.indicator("load", label="load ρ = 1")
        key += _line(ax, survey, grid, _LOAD_BELOW_ONE, **look)
    else:
        key += _indicators(ax, survey, grid)
    if is_map and not isinstance(designs, Grid) and len(designs) <= _MOST_DOTS:
        x, y = (designs.values()[axis.name] for axis in survey.axes)
        key += ax.plot(x, y, ".", color="#333333", markersize=3, clip_on=False, label="designs")
    for axis, letter in zip(survey.axes, "xy", strict=False):
        places = axis.nodes()[1]
        scale, label = "log" if axis.log else "linear", style.literal(axis.name)
        ax.set(**{f"{letter}scale": scale, f"{letter}lim": places[[0, -1]], f"{letter}label": label})
        if axis.whole and not axis.log:
            getattr(ax, f"{letter}axis").set_major_locator(MaxNLocator(integer=True))
    ax.spines[["top", "right"]].set_visible(is_map)
    ax.legend(
        handles=key,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
        borderaxespad=0.3,
        borderpad=0,
        columnspacing=1.2,
        handletextpad=0.5,
    )
    return ax


class _Proofs(Survey):
    """For the programs. Where none applies, as to a job of many states, the true verdict stands in."""

    def at(self, points: Array, method: Method) -> Findings:
        found = super().at(points, method)
        if (skipped := ~_has_programs(found)).any():
            found.verdict[skipped] = super().at(points[skipped], _FAST).verdict
        return found


def _has_programs(found: Findings) -> Any:
    return ~np.isnan([found.figure(name) for name in ("xi_stable", "xi_unstable", "eta")]).all(axis=0)


def _proved(survey: Survey, grid: Findings, programs: Method) -> tuple[Outline | None, Outline | None]:
    """Where the programs prove stability, and where they do not rule it out. Neither if none applies."""
    model = survey.model
    if isinstance(model, Queue) and not model.discipline.is_tree_chain:
        return None, None
    if len(survey.axes) == 1 and not _has_programs(grid).any():  # that grid is of all methods
        return None, None
    found = survey.grid(programs)
    if not (applies := _has_programs(found)).any():
        return None, None
    found = replace(found, verdict=np.where(applies, found.verdict, grid.verdict))
    proofs = _Proofs(model, survey.axes, survey.fixed, survey.workers)
    possible = proofs.outline(found, _MAY_BE_STABLE, programs)
    return proofs.outline(found, _IS_STABLE, programs), possible


def _plane(ax: Axes, survey: Survey) -> Any:
    return ax.transData if len(survey.axes) == 2 else ax.get_xaxis_transform()


def _regions(ax: Axes, survey: Survey, grid: Findings, programs: Method) -> list[Artist]:
    """Painted one over another, so that an undecided band thinner than the grid still shows whole."""
    transform = _plane(ax, survey)

    def paint(outline: Outline | None, label: str, **look: Any) -> None:
        if outline is not None:
            patch = PathPatch(Path(*outline), linewidth=0, transform=transform, zorder=0.5, gid=label, **look)
            ax.add_artist(patch)

    def swatch(label: str, look: dict[str, Any]) -> Patch:
        return Patch(**{"edgecolor": "#9A9A9A", **look}, linewidth=0.6, label=label)

    key: list[Artist] = [swatch("stable", _STABLE), swatch("not stable", _UNSTABLE)]
    stable = survey.outline(grid, _IS_STABLE, _FAST)
    sure, possible = _proved(survey, grid, programs)
    if survey.simulated:
        paint(survey.outline(grid, _MAY_BE_STABLE, _FAST), "undecided", **_UNSTABLE, **_UNDECIDED)
        paint(stable, "stable", **_STABLE)
        key.append(swatch("undecided", _UNSTABLE | _UNDECIDED))
    # Where the programs miss nothing, as with one arrival phase, the two outlines are one.
    elif possible is not None and (sure is None or not np.array_equal(sure.points, possible.points)):
        paint(possible, "undecided", **_UNSTABLE, **_UNDECIDED)
        paint(stable, "stable", **_STABLE, **_UNDECIDED)
        paint(sure, "proved stable", **_STABLE)
        depth = f", depth {programs.depth}" if programs.depth else ""
        key.append(swatch(f"LPs undecided{depth}", _UNSTABLE | _UNDECIDED))
    else:
        paint(stable, "stable", **_STABLE)
    if invalid := survey.outline(grid, _IS_INVALID, _FAST):
        paint(invalid, "invalid", **_INVALID)
        key.append(swatch("no verdict", _INVALID))
    return key


def _line(ax: Axes, survey: Survey, grid: Findings, region: Region, label: str, **look: Any) -> list[Line2D]:
    if (outline := survey.outline(grid, region, _FAST, filled=False)) is None:
        return []
    x, y = np.insert(outline.points, np.flatnonzero(outline.codes == Path.MOVETO)[1:], np.nan, axis=0).T
    return ax.plot(x, y, label=label, linewidth=1.5, transform=_plane(ax, survey), **look)


def _label(survey: Survey, column: str) -> str:
    model = survey.model
    if column == "intensity" and survey.simulated:
        return "intensity, simulated"
    if column == "intensity" and isinstance(model, Queue) and model.has_rules:
        return "reproduction number" if model.discipline.is_tree_chain else "effective load"
    return str(style.INDICATORS[column]["label"])


def _indicators(ax: Axes, survey: Survey, grid: Findings) -> list[Artist]:
    axis = survey.axes[0]
    rows = slice(0, 2 * len(axis.values), 2) if axis.whole else slice(len(axis.values))
    figures = {name: grid.figure(name)[rows] for name in style.INDICATORS}
    if not np.isnan(figures["pseudo_load"]).all():  # with one phase the intensity is ρ₂ again
        del figures["intensity"]
    key: list[Artist] = []
    top, bars, places = 1.2, 0, axis.nodes()[1]
    for name, values in figures.items():
        label, finite = _label(survey, name), values[np.isfinite(values)]
        if len(finite) and finite.min() > _HIGHEST_SHOWN:
            key.append(Line2D([], [], linestyle="", label=f"{label} > {_HIGHEST_SHOWN}, off scale"))
        elif len(finite):
            top = max(top, min(1.08 * finite.max(), _HIGHEST_SHOWN))
            marked = axis.whole and len(values) <= _MOST_MARKED
            marker = style.INDICATORS[name]["marker"] if marked else ""
            look = style.indicator(name, label=label, marker=marker)
            key += ax.plot(axis.values, values, markersize=4, **look)
            if name == "intensity" and survey.simulated:
                noise = grid.figure("intensity_error")[rows]
                ax.fill_between(
                    axis.values, values - noise, values + noise, color=look["color"], alpha=0.2, lw=0
                )
        if (infinite := np.isposinf(grid.figure(name)[: len(places)])).any():
            look = style.indicator(name, label=f"{label} = ∞", linestyle="-", linewidth=4)
            height = np.where(infinite, 0.99 - 0.02 * bars, np.nan)
            # Each point is doubled, so that a lone one is still a segment.
            key += ax.plot(places.repeat(2), height.repeat(2), transform=ax.get_xaxis_transform(), **look)
            bars += 1
    ax.axhline(1, color="black", linewidth=0.7, zorder=1)
    ax.set(ylim=(-0.02 * top, top), ylabel="indicator")
    return key
