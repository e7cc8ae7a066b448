"""The search for the nearest design with another verdict. It proves nothing.

A design is given by its *offsets*: the fraction by which each parameter is off. Its distance is the largest.
"""

from collections.abc import Callable

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.screening.brackets import Brackets
from stabilize.stability.distance import Reading
from stabilize.stability.findings import Verdict

FARTHEST = 0.999  # at 1 a parameter would vanish
_FIRST_STEP = 0.05
_ROUNDS = 6
# Exact verdicts are cheap and sharp. A simulated one takes up to seconds, and is undecided near the edge.
_PRECISION = {True: 1e-8, False: 0.02}  # of the distance, by whether the verdicts are exact
_LADDERS = {True: np.geomspace(1e-3, FARTHEST, 40), False: np.array([0.05, 0.1, 0.2, 0.4, 0.7, FARTHEST])}
_RANDOM_DESIGNS = 64  # among the corners, and as many inside


class Search:
    """``read`` gives the verdicts of designs from their offsets, of shape (n, parameters)."""

    def __init__(self, read: Callable[[Array], Reading], at_centre: Reading, count: int, exact: bool) -> None:
        self._read, self._centre, self._exact = read, at_centre, exact
        self.offsets = np.full(count, np.nan)  # of the nearest design found
        self.verdict = Verdict.UNDECIDED  # which it has

    @property
    def distance(self) -> float:
        """NaN while no design has been found."""
        return float(abs(self.offsets).max())

    def run(self) -> None:
        """Go towards the corner that looks worst, and from there to any neighbour that is worse."""
        count = len(self.offsets)
        steps = _FIRST_STEP * np.vstack([-np.eye(count), np.eye(count)])
        down, up = self._towards_edge(self._read(steps)).reshape(2, count)
        direction = np.where(down > up, -1.0, 1.0)
        for _ in range(_ROUNDS):
            self.follow(direction)
            reach = np.nan_to_num(self.distance, nan=FARTHEST) * (1 - 4 * _PRECISION[self._exact])
            directions = self._others(direction)
            found = self._read(reach * directions)
            if not (differs := self._differs(found.verdict)).any():
                return
            direction = directions[np.where(differs, self._towards_edge(found), -np.inf).argmax()]
            self.follow(reach * direction, differs=True)

    def follow(self, offsets: Array, differs: bool = False) -> None:
        """Look along the ray through this design, which may be known to differ, for a nearer one."""
        length = abs(offsets).max()
        direction, farthest = offsets / length, min(length, np.nan_to_num(self.distance, nan=FARTHEST))
        ladder = _LADDERS[self._exact]
        ladder = np.append(ladder[ladder < farthest], length if differs else farthest)

        def read(_: Array, distances: Array) -> tuple[Array, Array]:
            found = self._read(distances[:, None] * direction)
            return np.where(self._differs(found.verdict), found.verdict, self._centre.verdict), found.excess

        one, excess = np.zeros(1, int), self._centre.excess
        bracket = Brackets(read, self._centre.verdict, np.zeros((2, 1)), np.stack([excess, excess]))
        walk = bracket.walk_warily if self._exact else bracket.walk
        walk(one, np.ones(1), ladder, np.ones(1))
        if not bracket.flipped()[0]:
            return
        scale = float(bracket.x[1, 0])
        bracket.close(one, _PRECISION[self._exact] * scale, scale, trust_chord=False)
        if not bracket.x[1, 0] >= self.distance:
            self.offsets, self.verdict = bracket.x[1, 0] * direction, Verdict(bracket.far_verdict[0])

    def _differs(self, verdicts: Array) -> Array:
        """`undecided` is no other verdict, but only a simulation that cannot tell."""
        return (verdicts != self._centre.verdict) & (verdicts != Verdict.UNDECIDED)

    def _towards_edge(self, found: Reading) -> Array:
        """Greater for a design that is nearer to the other verdict, or further into it."""
        sign = 1 if self._centre.verdict[0] == Verdict.STABLE else -1
        return np.nan_to_num(sign * found.excess, nan=0.0)

    def _others(self, direction: Array) -> Array:
        """The direction with one parameter reversed; and if verdicts are cheap, held, and random ones."""
        single = np.eye(len(direction), dtype=bool)
        others = [np.where(single, -direction, direction)]
        if self._exact:
            inside = np.random.default_rng(0).uniform(-1, 1, (2 * _RANDOM_DESIGNS, len(direction)))
            others += [
                np.where(single, 0, direction),
                inside[:_RANDOM_DESIGNS],
                np.sign(inside[_RANDOM_DESIGNS:]),
            ]
        return np.unique(np.vstack(others), axis=0)
