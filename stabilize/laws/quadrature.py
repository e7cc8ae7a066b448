"""A density as finitely many points.

The density is cut into panels on which it is smooth. Each panel has its mass from elsewhere, which the
density only spreads over Gauss nodes. So an infinite density does no harm.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import numpy as np

from stabilize.numerics.dense import Array

TOLERANCE = 1e-12  # on the error of a panel
_MOST_PANELS = 20_000
_MOST_HALVINGS = 80
_LOBATTO_NODES = 17
warning_filters_lock = threading.RLock()  # warning filters are shared by all threads
legendre = cache(np.polynomial.legendre.leggauss)


@contextmanager
def quietly() -> Iterator[None]:
    """Without scipy's remarks on far tails."""
    with warning_filters_lock, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


class NotIntegrable(Exception):
    """Why a law's integrals have no error bound, and what to do about it."""


@dataclass(frozen=True)
class Panels:
    pdf: Callable[[Array], Array]
    edges: Array
    masses: Array  # between each two edges

    def points(self, edges: Array, nodes: int) -> tuple[Array, Array]:
        """Values and weights, a row for each panel between ``edges``, which subdivide a run of our own."""
        values, weights = gauss(self.pdf, edges[:-1], edges[1:], nodes)
        panel = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        # Each panel gets its own mass, which is spread evenly if the density vanishes at all its nodes.
        is_seen = np.bincount(panel, weights.sum(axis=1)) > 0
        weights = np.where(is_seen[panel, None], weights, 1)
        factor = self.masses[panel] / np.bincount(panel, weights.sum(axis=1))[panel]
        return values, weights * factor[:, None]


def gauss(pdf: Callable[[Array], Array], left: Array, right: Array, nodes: int) -> tuple[Array, Array]:
    """Gauss nodes, and their weights times the density, with a row for each panel."""
    (roots, weights), half = legendre(nodes), (right - left)[:, None] / 2
    values = left[:, None] + half * (roots + 1)
    return values, np.nan_to_num(pdf(values), posinf=0) * half * weights


def lobatto(pdf: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """Each panel's mass by a finer rule. It has nodes at the ends and the middle, where jumps elude Gauss."""
    (roots, weights), half = _lobatto(), (right - left)[:, None] / 2
    inside = np.nextafter(left, right)[:, None], np.nextafter(right, left)[:, None]
    values = np.clip(left[:, None] + half * (roots + 1), *inside)
    return (np.nan_to_num(pdf(values), posinf=0) * half) @ weights


@cache
def _lobatto() -> tuple[Array, Array]:
    from scipy.special import eval_legendre, roots_jacobi

    n = _LOBATTO_NODES
    roots = np.concatenate([[-1], roots_jacobi(n - 2, 1, 1)[0], [1]])
    return roots, 2 / (n * (n - 1) * eval_legendre(n - 1, roots) ** 2)


def smooth_panels(
    pdf: Callable[[Array], Array],
    mass: Callable[[Array, Array], Array],
    edges: Array,
    importance: Callable[[Array, Array], Array],
    nodes: int,
    most: int = _MOST_PANELS,
) -> tuple[Panels, Array]:
    """Halve panels until a Gauss rule of so many ``nodes`` finds the mass of each. Also gives their errors.

    ``mass`` and ``importance`` take the panels' two ends. An error is the misplaced mass times the latter,
    and is NaN if the halving did not end. It stops at ``most`` panels.
    """
    left, right = edges[:-1], edges[1:]
    done = np.zeros((4, 0))  # a column for each finished panel: its ends, its mass and its error
    for _ in range(_MOST_HALVINGS):
        exact, by_gauss = mass(left, right), gauss(pdf, left, right, nodes)[1].sum(axis=1)
        errors = abs(by_gauss - exact) * importance(left, right)
        middle = (left + right) / 2
        rough = (errors > TOLERANCE) & (left < middle) & (middle < right)
        rough &= done.shape[1] + len(left) + rough.sum() <= most
        done = np.hstack([done, np.array([left, right, exact, errors])[:, ~rough]])
        left, right = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])
        if not len(left):
            break
    else:
        done = np.hstack([done, [left, right, mass(left, right), np.nan * left]])
    left, right, masses, errors = done[:, np.argsort(done[0])]
    return Panels(pdf, np.append(left, right[-1]), masses), errors
