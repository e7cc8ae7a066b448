"""The outlines of the regions on a stability map.

Marching squares on a grid of verdicts puts each vertex on a grid edge whose ends differ. Bisection
along that edge then moves the vertex on to the true boundary, so a coarse grid gives an exact curve. Where
verdicts are simulated, the vertex is placed by interpolating between the figures at the two ends instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from contourpy import contour_generator

from stabilize.effective_load.curves import has_effective_load, with_traffic
from stabilize.effective_load.small_chains import small_chains
from stabilize.errors import StabilizeError, holding_warnings
from stabilize.models.chunks import chunk_size
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.screening.axes import Span, is_whole
from stabilize.screening.brackets import Brackets
from stabilize.screening.designs import Designs, Grid
from stabilize.screening.noise import may_be_simulated, probes
from stabilize.screening.workers import run
from stabilize.stability.findings import Findings, Verdict, gathered
from stabilize.stability.methods import Method, TowardsEdge
from stabilize.stability.routes import findings_of

# The least and the most points along each axis, for a plot of one parameter and of two.
_POINTS = {1: (201, 1001), 2: (41, 101)}
_SIMULATED_POINTS = {1: (25, 64), 2: (15, 24)}
# The share of a grid edge to which bisection places a vertex.
_FINEST_SHARE, _SIMULATED_SHARE = 2**-8, 2**-2
_SIMULATED_AT_ONCE = 8  # points in a task, so that workers share them


class Region(NamedTuple):
    """Which points are inside it; and, where it can be had, a smooth figure that is 0 on its edge."""

    contains: Callable[[Findings], Array]
    figure: Callable[[Findings], Array] = lambda found: np.full(len(found), np.nan)


@dataclass(frozen=True)
class Axis:
    name: str
    values: Array  # ascending
    log: bool
    whole: bool

    def nodes(self) -> tuple[Array, Array]:
        """The value at each node of the grid, and where it is drawn. A whole value fills a strip."""
        if not self.whole:
            return self.values, self.values
        # The strips meet halfway between neighbouring values, and the outer ones are as wide as the next.
        marks = np.log(self.values) if self.log else self.values
        padded = np.pad(marks, 1, mode="reflect", reflect_type="odd")
        edges = (padded[:-1] + padded[1:]) / 2
        edges = np.exp(edges) if self.log else edges
        return self.values.repeat(2), edges.repeat(2)[1:-1]


class Outline(NamedTuple):
    points: Array  # (n, 2)
    codes: Array  # (n,), as in a matplotlib Path


def map_axes(model: Model, designs: Designs) -> tuple[list[Axis], dict[str, float]]:
    """Axes that span the designs, and the parameters that they hold at one value."""
    columns = designs.axes if isinstance(designs, Grid) else designs.values()
    taken = {name: np.unique(values[np.isfinite(values)]).astype(float) for name, values in columns.items()}
    varied = {name: values for name, values in taken.items() if len(values) > 1}
    if len(varied) not in _POINTS:
        raise StabilizeError(
            f"a plot shows one or two parameters, and {len(varied)} vary here; hold the rest at one value"
        )
    fixed = {name: float(values[0]) for name, values in taken.items() if len(values) == 1}
    simulated = _has_simulated_corner(model, varied, fixed)
    least, most = (_SIMULATED_POINTS if simulated else _POINTS)[len(varied)]
    axes = []
    for name, values in varied.items():
        whole, log = is_whole(model, name), _is_logarithmic(values)
        count = most if whole else int(np.clip(len(values), least, most))
        span = Span(name, values[0], values[-1], count, log)
        axes.append(Axis(name, span.values(whole).astype(float), log, whole))
    if any(len(axis.values) < 2 for axis in axes):
        raise StabilizeError("a plot needs two or more valid values of each parameter; widen the range")
    return axes, fixed


def _is_logarithmic(values: Array) -> bool:
    """Whether they span a factor of ten, and their median is nearer the middle on a logarithmic scale."""
    low, median, high = np.quantile(values, [0, 0.5, 1])
    if low <= 0 or high < 10 * low:
        return False
    logarithmic, linear = np.log(median / low) / np.log(high / low), (median - low) / (high - low)
    return bool(abs(logarithmic - 0.5) < abs(linear - 0.5))


def _has_simulated_corner(model: Model, varied: dict[str, Array], fixed: dict[str, float]) -> bool:
    """Whether a verdict may be simulated at a corner of the plot, or midway between two."""
    corners = np.meshgrid(*(values[[0, len(values) // 2, -1]] for values in varied.values()))
    columns = {name: corner.ravel() for name, corner in zip(varied, corners, strict=True)}
    return may_be_simulated(probes(model, {**fixed, **columns}))


def _found(model: Model, values: dict[str, Array], method: Method) -> Findings:
    with holding_warnings():  # each round of bisection would repeat them, with other numbers
        return findings_of(model.with_parameters(**values), method)


def _has_no_programs(model: Model) -> bool:
    """Whether only the effective load can decide, so that there is no undecided band to draw."""
    if isinstance(model, Queue) and model.needs_pool_route().any():
        return True
    if not (has_effective_load(model) and model.has_rules):
        return False
    if model.discipline.has_levels:
        return True
    return not any(next(small_chains(live), None) for _, live in with_traffic(model))


class Survey:
    """A model over one or two axes. One axis is drawn as a strip from y = 0 to y = 1."""

    def __init__(self, model: Model, axes: list[Axis], fixed: dict[str, float], workers: int | None) -> None:
        self.model, self.axes, self.fixed, self.workers = model, axes, fixed, workers
        self.simulated = _has_simulated_corner(model, {axis.name: axis.values for axis in axes}, fixed)
        strip = np.zeros(2), np.arange(2.0)
        self._nodes = [axes[0].nodes(), axes[1].nodes() if len(axes) == 2 else strip]
        # The method that serves for all, where they make no difference.
        self._only_method: Method | None = None
        if self.simulated or _has_no_programs(model):
            self._only_method = TowardsEdge() if self.simulated else Method("fast")
        # A region and its edge ask for the same points.
        self._known: dict[tuple[Method, bytes], Findings] = {}

    def at(self, points: Array, method: Method) -> Findings:
        """What is found at points of shape (n, 2), with each distinct one computed once."""
        distinct, inverse = np.unique(points[:, : len(self.axes)], axis=0, return_inverse=True)
        method = self._only_method or method
        if (key := (method, distinct.tobytes())) not in self._known:
            self._known[key] = self._compute(distinct, method)
        once, places = self._known[key], inverse.ravel()
        figures = {name: figure[places] for name, figure in once.figures.items()}
        return Findings(once.verdict[places], once.reason[places], figures)

    def _compute(self, points: Array, method: Method) -> Findings:
        size = _SIMULATED_AT_ONCE if self.simulated else chunk_size(self.model)
        parts = np.array_split(np.arange(len(points)), math.ceil(len(points) / size))
        names = [axis.name for axis in self.axes]
        values = ({**self.fixed, **dict(zip(names, points[part].T, strict=True))} for part in parts)
        tasks = (partial(_found, self.model, each, method) for each in values)
        return gathered(len(points), zip(parts, list(run(tasks, self.workers)), strict=True))

    def grid(self, method: Method) -> Findings:
        """At each node, with x running fastest."""
        x, y = np.meshgrid(self._nodes[0][0], self._nodes[1][0])
        return self.at(np.column_stack([x.ravel(), y.ravel()]), method)

    def outline(self, grid: Findings, region: Region, method: Method, filled: bool = True) -> Outline | None:
        """The region; or only its edge, which stops short of invalid designs."""
        shape = len(self._nodes[1][0]), len(self._nodes[0][0])
        inside = region.contains(grid).reshape(shape)
        hidden = (grid.verdict == Verdict.ERROR).reshape(shape) & (not filled)
        if (rough := _marching_squares(inside, hidden, filled)) is None:
            return None

        # A vertex lies on a node or halfway between two. These have shape (2, n), for its first and second.
        nodes = np.array([np.floor(rough.points + 0.25), np.ceil(rough.points - 0.25)], int)
        columns, rows = nodes[..., 0], nodes[..., 1]
        (x_values, x_places), (y_values, y_places) = self._nodes
        values = np.stack([x_values[columns], y_values[rows]], axis=-1)
        places = np.stack([x_places[columns], y_places[rows]], axis=-1)

        def read(vertices: Array, shares: Array) -> tuple[Array, Array]:
            first, second = values[:, vertices]
            found = self.at(first + shares[:, None] * (second - first), method)
            return region.contains(found), np.full(len(shares), np.nan)

        # Each search is for the share of the way from the first node to the second.
        ends = np.tile([[0], [1]], len(rough.points))
        brackets = Brackets(read, inside[rows[0], columns[0]], ends, np.full(ends.shape, np.nan))
        interpolated = np.full(len(rough.points), np.nan)
        if self.simulated:
            interpolated = _chord_zero(*region.figure(grid).reshape(shape)[rows, columns])
        moving = np.flatnonzero((places[0] != places[1]).any(axis=1) & np.isnan(interpolated))
        brackets.close(
            moving, _SIMULATED_SHARE if self.simulated else _FINEST_SHARE, unit=1, trust_chord=False
        )
        shares = np.where(np.isnan(interpolated), brackets.crossing(), interpolated)
        return Outline(places[0] + shares[:, None] * (places[1] - places[0]), rough.codes)


def _marching_squares(inside: Array, hidden: Array, filled: bool) -> Outline | None:
    """An outline whose points are positions in the grid, as (column, row)."""
    tracer = contour_generator(
        z=np.ma.array(inside, float, mask=hidden),
        corner_mask=False,
        line_type="ChunkCombinedCode",
        fill_type="ChunkCombinedCode",
    )
    traced: Any = tracer.filled(0.5, 2) if filled else tracer.lines(0.5)
    (points,), (codes,) = traced
    return None if points is None else Outline(points, codes)


def _chord_zero(first: Array, second: Array) -> Array:
    """The share of the way from one figure to the other at which their chord is 0. NaN if it never is."""
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(first - second) & (first * second < 0), first / (first - second), np.nan)
