"""∫ e^{-sy} P(Y > y) dy for a law with a density, at any s, however fast e^{-sy} turns.

The tail is fitted once by a Legendre series on each of some panels. Against an exponential, those
series can be integrated exactly, which is Filon's idea.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.special import factorial

from stabilize.laws.continuous import survival
from stabilize.laws.integrals import raw_moments
from stabilize.laws.new_style import Placed
from stabilize.laws.quadrature import quietly
from stabilize.laws.variate import Variate
from stabilize.numerics.dense import Array, in_pieces

_TERMS = 16
_NODES, _WEIGHTS = legendre.leggauss(2 * _TERMS)
_PROJECTION = legendre.legvander(_NODES, _TERMS - 1) * _WEIGHTS[:, None] * (np.arange(_TERMS) + 0.5)
# To the Taylor coefficients in z of ∫ e^{-zu} f(u) du, enough for |z| < 1.
_TAYLOR = polynomial.polyvander(-_NODES, 18) * _WEIGHTS[:, None] / factorial(np.arange(19))
_TOLERANCE = 1e-13
_MOST_PANELS = 2_000
_ENTRIES = 2**16  # in a table of points by panels


class Fit(NamedTuple):
    least: float
    starts: Array  # (panels,), counted from the least value
    halves: Array  # half of each width
    tails: Array  # (panels, nodes)
    error: float  # of the tail


@lru_cache(maxsize=256)
def fit_tail(variate: Variate) -> Fit:
    least, most = variate.support
    spread = raw_moments(Placed(variate, -least))[0][1]
    return fit_survival(partial(survival, variate), least, most, spread)


def fit_survival(sf: Callable[[Array], Array], least: float, most: float, spread: float) -> Fit:
    """The fit of ``sf`` from ``least`` to ``most``. ``spread`` is its integral there."""
    with quietly():
        edges = np.unique(np.minimum(np.append(0, spread * 2.0 ** np.arange(350)), most - least))
        alive = np.logical_and.accumulate(sf(least + edges[:-1]) * edges[1:] > 1e-18 * spread)
        starts, halves = edges[:-1][alive], np.diff(edges)[alive] / 2
        done: list[tuple[Array, ...]] = []
        while len(starts):
            tails = np.nan_to_num(sf(least + starts[:, None] + np.outer(halves, 1 + _NODES)))
            # A misfit counts against the mean, and in full unless it is confined to a sliver.
            misfit = abs(tails @ _PROJECTION[:, -2:]).sum(axis=1) * np.minimum(halves / spread * 1e4, 1)
            rough = misfit * np.maximum(halves / spread, 1) > _TOLERANCE
            rough &= sum(len(part[0]) for part in done) + len(starts) + rough.sum() <= _MOST_PANELS
            done.append((starts[~rough], halves[~rough], tails[~rough], misfit[~rough]))
            starts = np.append(starts[rough], (starts + halves)[rough])
            halves = np.tile(halves[rough] / 2, 2)
    starts, halves, tails, misfit = map(np.concatenate, zip(*done, strict=True))
    return Fit(least, starts, halves, tails, float(misfit.max()))


def excess_transform(fit: Fit, s: Array) -> Array:
    """∫ e^{-sy} P(Y - least > y) dy."""
    return in_pieces(partial(_by_panels, fit), s, _ENTRIES // len(fit.starts))


def _by_panels(fit: Fit, s: Array) -> Array:
    decay, z = np.outer(s, fit.starts), np.outer(s, fit.halves)
    integrals, size = np.zeros(z.shape, complex), np.where(decay.real < 50, abs(z), np.nan)
    point, panel = np.nonzero(size < 1)  # most are, and a series is far cheaper than the exponentials
    small, series = z[point, panel], (fit.tails @ _TAYLOR).T[:, panel]
    integrals[point, panel] = np.exp(-small) * polynomial.polyval(small, series, tensor=False)
    point, panel = np.nonzero((size >= 1) & (size < _TERMS))
    integrals[point, panel] = (np.exp(-np.outer(z[point, panel], 1 + _NODES)) * fit.tails[panel]) @ _WEIGHTS
    point, panel = np.nonzero(size >= _TERMS)
    integrals[point, panel] = _exactly(z[point, panel], (fit.tails @ _PROJECTION)[panel])
    return (np.exp(-decay) * integrals) @ fit.halves


def _exactly(z: Array, series: Array) -> Array:
    """Σ c_n ∫ e^{-z(1 + u)} P_n(u) du over [-1, 1], by a recurrence that is stable while n < |z|."""
    far = np.exp(-2 * z)
    before, now, total = -(1 + far) / z, (1 - far) / z, np.zeros(len(z), complex)
    for n, coefficient in enumerate(series.T):
        total += coefficient * now
        before, now = now, before + (2 * n + 1) / z * now
    return total
