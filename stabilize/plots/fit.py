"""A fit beside its log: gaps, burstiness over time scales, sizes, and the rate over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stabilize.errors import StabilizeError
from stabilize.fitting.comparison import Comparison
from stabilize.fitting.fit import Fit
from stabilize.numerics.dense import Array
from stabilize.plots.style import BLUE, VERMILION, axes, literal

_SIZE = (9.6, 6.8)
_POINTS = 300  # on a curve
_FEWEST_WINDOWS = 10  # for a variance
_RATE_WINDOWS, _JOBS_IN_ONE = 120, 10
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def emptied(ax: Axes) -> Figure:
    """The figure of a command's blank axes, with room for four."""
    figure = ax.get_figure(root=True)
    assert figure is not None
    ax.remove()
    figure.set_size_inches(_SIZE)
    return figure


def plot_fit(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """A fit beside its log: gaps, burstiness over time scales, sizes, and the rate over time.

    Parameters
    ----------
    fit : Fit
        What `fit` gave.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on. By default a new one.

    Returns
    -------
    matplotlib.figure.Figure
        With four axes.

    Raises
    ------
    StabilizeError
        If given anything else.

    Examples
    --------
    >>> result = stabilize.fit("data/logs/builds.csv", time="queued", duration="seconds", discipline="fcfs")
    >>> [ax.get_title() for ax in stabilize.plot_fit(result).axes]
    ['Gaps', 'Burstiness', 'Sizes', 'Rate over time']
    """
    if not isinstance(fit, Fit):
        raise StabilizeError(f"plot_fit takes the result of fit, not a {type(fit).__name__}")
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=_SIZE, layout="constrained")
    elif not isinstance(figure, Figure):
        raise StabilizeError(f"a fit is drawn on a whole matplotlib Figure, not on {type(figure).__name__}")
    panels = (_gaps, "lower left"), (_burstiness, "best"), (_sizes, "lower left"), (_rate, "upper left")
    for (draw, corner), ax in zip(panels, figure.subplots(2, 2).flat, strict=True):
        draw(fit._comparison, axes(ax))
        ax.legend(loc=corner, frameon=False)
    phases = f"{fit.phases} phase{'s' * (fit.phases > 1)}"
    servers = f"{fit.servers:,} server{'s' * (fit.servers > 1)}"
    figure.suptitle(literal(f"{fit.model.name}: {fit.jobs:,} jobs, {phases}, {servers}"))
    return figure


def _tail(values: Array, ax: Axes) -> Array:
    """Draw the share of the values that are at least so large. Each of the largest is a point."""
    ranks = np.unique(np.geomspace(1, len(values), _POINTS).round().astype(int))
    points = np.sort(values)[-ranks]
    ax.loglog(points, ranks / len(values), ".", color=BLUE, markersize=4, label="log")
    ax.set_ylim(0.3 / len(values), 1.5)
    return points


def _gaps(both: Comparison, ax: Axes) -> None:
    gaps = np.diff(both.times)
    points = _tail(gaps[gaps > 0], ax)
    lengths = np.geomspace(np.median(gaps[gaps > 0]) / 100, 1.5 * points[0], _POINTS)
    ax.plot(lengths, both.gap_tail(lengths), color=VERMILION, label="fit")
    ax.set(title="Gaps", xlabel="seconds between arrivals", ylabel="share at least so long")
    ax.set_xlim(lengths[0], lengths[-1])


def _burstiness(both: Comparison, ax: Axes) -> None:
    span = both.times[-1]
    widths = np.geomspace(span / len(both.times) / 30, span / _FEWEST_WINDOWS, 30)
    ax.loglog(widths, [both.seen_dispersion(w) for w in widths], ".", color=BLUE, markersize=6, label="log")
    ax.plot(widths, [both.dispersion(w) for w in widths], color=VERMILION, label="fit")
    ax.axhline(1, color="grey", linestyle=":", label="Poisson")
    ax.set(title="Burstiness", xlabel="window, seconds", ylabel="variance / mean of the jobs in it")


def _sizes(both: Comparison, ax: Axes) -> None:
    _tail(both.sizes, ax)
    sizes, chances = both.size_law()
    order = np.argsort(sizes)
    ax.step(sizes[order], np.cumsum(chances[order][::-1])[::-1], color=VERMILION, label="fit")
    ax.set(title="Sizes", xlabel="seconds of work", ylabel="share at least so long")


def _rate(both: Comparison, ax: Axes) -> None:
    span, jobs = both.times[-1], len(both.times)
    unit, seconds = next((each for each in _UNITS if span >= 3 * each[1]), _UNITS[-1])
    counts, edges = np.histogram(both.times, int(np.clip(jobs // _JOBS_IN_ONE, 2, _RATE_WINDOWS)))
    width, mean = edges[1] - edges[0], counts.mean()
    deviation = np.sqrt(both.dispersion(width) * mean)
    ax.stairs(counts / width, edges / seconds, baseline=None, color=BLUE, label="log")
    ax.axhline(mean / width, color=VERMILION, label="fit, ± 2 standard deviations")
    low, high = max(mean - 2 * deviation, 0) / width, (mean + 2 * deviation) / width
    ax.axhspan(low, high, color=VERMILION, alpha=0.12, linewidth=0)
    ax.set(title="Rate over time", xlabel=f"{unit} into the log", ylabel="jobs per second")
    ax.set(xlim=(0, span / seconds), ylim=(0, 1.35 * max(high, counts.max() / width)))
