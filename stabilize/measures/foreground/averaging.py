"""The mean of a costly function of a job's length, by Gauss rules made for the law itself.

Such a rule knows the atoms, the peaks and the tail of the law, so only the function decides how far
the panels are divided. This is the paper's (8).
"""

from collections.abc import Callable

import numpy as np

from stabilize.measures.foreground.lengths import Lengths
from stabilize.numerics.dense import Array
from stabilize.numerics.gauss import gauss_rules

_EXHAUSTED = 1e-13  # a Lanczos vector this short shows that the law has no more points to tell apart


def integrate(
    law: Lengths,
    function: Callable[[Array], Array],
    edges: Array,
    size: Callable[[Array, Array], Array],
    tolerance: float,
    most: int,
    orders: tuple[int, int] = (8, 12),
) -> tuple[Array, float]:
    """The integral over each panel between the edges, shape (panels, c), and the error of their sum.

    ``function`` maps n ascending lengths to shape (n, c). ``size(errors, total)`` turns each row of
    errors into one number. No panel is divided once ``most`` lengths have been tried. The first of
    the ``orders`` shows the error, and the second gives the value.
    """
    # A panel is its two ends, and the number of the given panel that it is part of.
    new = [(float(edges[n]), float(edges[n + 1]), n) for n in range(len(edges) - 1)]
    panels: list[tuple[float, float, int]] = []
    sums: list[Array] = []
    while True:
        # Apply both rules to the new panels, with one call of the function.
        rules = [rule for low, high, _ in new for rule in _rules(law, low, high, orders)]
        top = edges[:0] if sums else edges[-1:]  # so that the first call has a length, and the longest
        nodes = np.unique(np.concatenate([top, *(x for x, _ in rules)]))
        values = function(nodes)
        found = [weights @ values[np.searchsorted(nodes, x)] for x, weights in rules]
        panels += new
        sums += list(np.reshape(found, (len(new), len(orders), -1)))
        most -= len(nodes)

        rough, fine = np.swapaxes(sums, 0, 1)
        errors = size(abs(fine - rough), fine.sum(axis=0))
        if not errors.sum() > tolerance or most <= 0:
            totals = np.zeros((len(edges) - 1, fine.shape[1]), fine.dtype)
            np.add.at(totals, [origin for *_, origin in panels], fine)
            return totals, float(errors.sum())

        # Keep the best panels, up to half the tolerance. Divide the rest, the worst if not all can be.
        order, affordable = np.argsort(errors), 1 + most // (2 * sum(orders))
        split = order[np.cumsum(errors[order]) > tolerance / 2][-affordable:]
        new = []
        for n in sorted(split, reverse=True):
            low, high, origin = panels.pop(n)
            del sums[n]
            middle = np.sqrt(low) * np.sqrt(high) if low else high / 4
            new += [(low, middle, origin), (middle, high, origin)]


def _rules(law: Lengths, low: float, high: float, orders: tuple[int, int]) -> list[tuple[Array, Array]]:
    """The nodes and weights of a rule of each order. Away from 0 their variable is the logarithm."""
    values, masses = law.points(low, high, np.linspace(low, high, 4))
    if len(values) <= orders[-1] or not masses.sum() > 0:
        return [(values, masses)] * len(orders)
    variable = np.log(values / high) if low else values / high
    centre = masses @ variable / masses.sum()
    rules = []
    for (roots,), (weights,) in gauss_rules(variable[None] - centre, masses[None], orders, _EXHAUSTED):
        nodes = high * (np.exp(roots + centre) if low else roots + centre)
        rules.append((np.clip(nodes, values[0], values[-1]), weights))
    return rules
