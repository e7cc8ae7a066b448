"""How stretches of given lengths fare against the arrivals, each on its own.

For a length x, F = exp(D0 x) is the chance of getting through with no interruption, and C = ∫₀ˣ exp(D0 t) dt
the time spent in each phase on the way. They are built as in `numerics.powers`, without subtraction.
"""

import math
from dataclasses import dataclass

import numpy as np

from stabilize.chains.repeat import LEAST_CHANCE
from stabilize.numerics.dense import EPS, Array, add_product, clear, copy, diagonal
from stabilize.numerics.jit import Kernel, helper
from stabilize.numerics.per_model import PerModel
from stabilize.numerics.powers import LEVELS, TERMS, add_poisson, join, series

# A chance is kept from falling below 2^-300 by raising it to about 2^-200.
_LEAST, _RAISED_TO = 2.0**-300, -200


@dataclass(frozen=True, eq=False)
class Stretches(PerModel):
    """The true F is this F times 2^-shift.

    A chance of 2^-200 is as good as none, except that the number of tries is its reciprocal. So a caller
    works with the raised F, and multiplies what is counted over all tries by 2^shift.
    """

    F: Array  # (n, s, m, m)
    C: Array  # (n, s, m, m)
    shift: Array  # (n, s)

    def lowered(self) -> "Stretches":
        """With the true F, and no shift."""
        return Stretches(lowered(self.F, self.shift), self.C, 0 * self.shift)

    def then(self, other: "Stretches") -> "Stretches":
        """These stretches, followed by the other. A product of two raised chances is far from underflow."""
        return Stretches(self.F @ other.F, self.C + self.F @ other.C, self.shift + other.shift)


def lowered(F: Array, shift: Array) -> Array:
    """The true chance, except that a stretch always has some chance of ending, even if that underflows."""
    return F * 2 ** -shift[..., None, None] + LEAST_CHANCE * np.eye(F.shape[-1])


def stretches(D0: Array, leak: Array, lengths: Array) -> Stretches:
    """``D0`` has shape (n, m, m), ``leak`` is -D0 e, and ``lengths`` has shape (n, s)."""
    m = D0.shape[1]
    fastest = -diagonal(D0).min(axis=1)
    rate = np.where(fastest > 0, fastest, 1.0)
    found = np.empty((*lengths.shape, m, m)), np.empty((*lengths.shape, m, m)), np.zeros(lengths.shape)
    terms = TERMS + min(m, TERMS)
    steps = (len(D0) * terms + 4 * lengths.size) * (m**3 + 8) + 2 * lengths.size * terms * m**2
    uniformised = D0 / rate[:, None, None] + np.eye(m)
    _stretches(steps, (uniformised, rate, leak, lengths), terms, found)
    return Stretches(*found)


def stretch_error(D0: Array, leak: Array, longest: Array) -> Array:
    """(n,): the relative error of F and C up to this length. It grows with the decay of F."""
    doublings = np.log2(2 - longest * diagonal(D0).min(axis=1))
    return EPS * (D0.shape[1] + 4) * (2 * doublings + 4 * (2 + longest * leak.max(axis=1)))


@helper
def _raise(F: Array) -> float:
    """Raise F if it is about to underflow. Returns by how many bits."""
    largest = 0.0
    for i in range(len(F)):
        for j in range(len(F)):
            largest = max(largest, F[i, j])
    if largest >= _LEAST or largest == 0.0:
        return 0.0
    bits = _RAISED_TO - math.frexp(largest)[1]
    F *= math.ldexp(1.0, bits)
    return float(bits)


@Kernel
def _stretches(given: tuple[Array, ...], terms: int, found: tuple[Array, ...]) -> None:
    """A length is cut into cells of 1/rate. The part of a cell that is left over comes from uniformisation.

    Whole cells are joined to that in runs of 1, 2, 4, ..., by the binary digits of their number.
    """
    (uniformised, rates, leaks, lengths), (F, C, shifts) = given, found
    m = uniformised.shape[1]
    powers, poisson, scratch = np.zeros((terms, m, m)), np.zeros(terms), np.empty((m, m))
    run_F, run_C, run_shift = np.empty((LEVELS, m, m)), np.empty((LEVELS, m, m)), np.zeros(LEVELS)
    for i in range(m):
        powers[0, i, i] = 1.0
    for n in range(len(uniformised)):
        for j in range(1, terms):
            clear(powers[j])
            add_product(powers[j - 1], uniformised[n], powers[j])
        add_poisson(1.0, 1.0, poisson)
        series(poisson, powers, rates[n], run_F[0], run_C[0])
        known, leak = 1, leaks[n]
        for s in range(lengths.shape[1]):
            cells = min(lengths[n, s] * rates[n], 2.0 ** (LEVELS - 1))
            whole, level, own_F, own_C = np.floor(cells), 0, F[n, s], C[n, s]
            add_poisson(cells - whole, 1.0, poisson)
            series(poisson, powers, rates[n], own_F, own_C)
            while whole > 0.0:
                if level == known:
                    copy(run_F[level - 1], run_F[level])
                    copy(run_C[level - 1], run_C[level])
                    join(run_F[level], run_C[level], run_F[level - 1], run_C[level - 1], leak, scratch)
                    run_shift[level] = 2.0 * run_shift[level - 1] + _raise(run_F[level])
                    known += 1
                half = np.floor(whole / 2.0)
                if whole > 2.0 * half:
                    join(own_F, own_C, run_F[level], run_C[level], leak, scratch)
                    shifts[n, s] += run_shift[level] + _raise(own_F)
                whole, level = half, level + 1
