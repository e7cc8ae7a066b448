"""The outlines of the regions on a stability map.

Marching squares on a grid of verdicts puts each vertex on a grid edge whose ends differ. Bisection
along that edge then moves the vertex on to the true boundary, so a coarse grid gives an exact curve.
"""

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
from stabilize.numerics.dense import Array
from stabilize.screening.axes import Span, is_whole
from stabilize.screening.brackets import Brackets
from stabilize.screening.designs import Designs, Grid
from stabilize.screening.workers import run
from stabilize.stability.findings import Findings, Verdict, gathered
from stabilize.stability.methods import Method
from stabilize.stability.routes import findings_of

# The least and the most points along each axis, for a plot of one parameter and of two.
_POINTS = {1: (201, 1001), 2: (41, 101)}
_FINEST_SHARE = 2**-8  # of a grid edge, to which a vertex is placed

Test = Callable[[Findings], Array]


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
        marks = np.log(self.values) if self.log else self.values
        padded = np.pad(marks, 1, mode="reflect", reflect_type="odd")
        edges = (padded[:-1] + padded[1:]) / 2
        return self.values.repeat(2), (np.exp(edges) if self.log else edges).repeat(2)[1:-1]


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
    axes = []
    for name, values in varied.items():
        (low, middle, high), whole = np.quantile(values, [0, 0.5, 1]), is_whole(model, name)
        # Logarithmic if the median value is nearer the middle on that scale.
        log = bool(
            low > 0
            and high >= 10 * low
            and abs(np.log(middle / low) / np.log(high / low) - 0.5)
            < abs((middle - low) / (high - low) - 0.5)
        )
        least, most = _POINTS[len(varied)]
        count = most if whole else int(np.clip(len(values), least, most))
        axes.append(Axis(name, Span(name, low, high, count, log).values(whole).astype(float), log, whole))
    if any(len(axis.values) < 2 for axis in axes):
        raise StabilizeError("a plot needs two or more valid values of each parameter; widen the range")
    return axes, {name: float(values[0]) for name, values in taken.items() if len(values) == 1}


def _found(model: Model, values: dict[str, Array], method: Method) -> Findings:
    with holding_warnings():  # each round of bisection would repeat them, with other numbers
        return findings_of(model.with_parameters(**values), method)


def _has_no_programs(model: Model) -> bool:
    """Whether only the effective load can decide, so that there is no undecided band to draw."""
    if not (has_effective_load(model) and model.has_rules):
        return False
    ranked = model.discipline.has_levels
    return ranked or not any(next(small_chains(live), None) for _, live in with_traffic(model))


class Survey:
    """A model over one or two axes. One axis is drawn as a strip from y = 0 to y = 1."""

    def __init__(self, model: Model, axes: list[Axis], fixed: dict[str, float], workers: int | None) -> None:
        self.model, self.axes, self.fixed, self.workers = model, axes, fixed, workers
        self._nodes = [axis.nodes() for axis in axes] + [(np.zeros(2), np.arange(2.0))] * (2 - len(axes))
        self._one_route = _has_no_programs(model)
        # A region and its edge ask for the same points.
        self._known: dict[tuple[Method, bytes], Findings] = {}

    def at(self, points: Array, method: Method) -> Findings:
        """What is found at points of shape (n, 2), with each distinct one computed once."""
        distinct, inverse = np.unique(points[:, : len(self.axes)], axis=0, return_inverse=True)
        method = Method("fast") if self._one_route else method
        if (key := (method, distinct.tobytes())) not in self._known:
            self._known[key] = self._compute(distinct, method)
        once, places = self._known[key], inverse.ravel()
        figures = {name: figure[places] for name, figure in once.figures.items()}
        return Findings(once.verdict[places], once.reason[places], figures)

    def _compute(self, points: Array, method: Method) -> Findings:
        parts = np.array_split(np.arange(len(points)), -(-len(points) // chunk_size(self.model)))
        names = [axis.name for axis in self.axes]
        values = ({**self.fixed, **dict(zip(names, points[part].T, strict=True))} for part in parts)
        tasks = (partial(_found, self.model, each, method) for each in values)
        return gathered(len(points), zip(parts, list(run(tasks, self.workers)), strict=True))

    def grid(self, method: Method) -> Findings:
        """At each node, with x running fastest."""
        x, y = np.meshgrid(self._nodes[0][0], self._nodes[1][0])
        return self.at(np.column_stack([x.ravel(), y.ravel()]), method)

    def outline(self, grid: Findings, test: Test, method: Method, filled: bool = True) -> Outline | None:
        """The region where the test holds; or only its edge, which stops short of invalid designs."""
        shape = len(self._nodes[1][0]), len(self._nodes[0][0])
        inside = test(grid).reshape(shape)
        hidden = (grid.verdict == Verdict.ERROR).reshape(shape) & (not filled)
        tracer = contour_generator(
            z=np.ma.array(inside, float, mask=hidden),
            corner_mask=False,
            line_type="ChunkCombinedCode",
            fill_type="ChunkCombinedCode",
        )
        traced: Any = tracer.filled(0.5, 2) if filled else tracer.lines(0.5)
        (points,), (codes,) = traced
        if points is None:
            return None
        corners = np.array([np.floor(points + 0.25), np.ceil(points - 0.25)], int)  # each vertex's grid edge
        first_inside = inside[corners[0, :, 1], corners[0, :, 0]]
        values, places = (
            np.stack([node[which][corners[..., i]] for i, node in enumerate(self._nodes)], axis=-1)
            for which in (0, 1)
        )

        def read(vertices: Array, shares: Array) -> tuple[Array, Array]:
            first, second = values[:, vertices]
            return test(self.at(first + shares[:, None] * (second - first), method)), np.nan * shares

        ends = np.tile([[0], [1]], len(points))
        brackets = Brackets(read, first_inside, ends, np.nan * ends)
        moving = np.flatnonzero((places[0] != places[1]).any(axis=1))
        brackets.close(moving, _FINEST_SHARE, unit=1, trust_chord=False)
        return Outline(places[0] + brackets.crossing()[:, None] * (places[1] - places[0]), codes)
