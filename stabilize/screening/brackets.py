"""The one bracket search, by which `headroom`, `boundary` and the maps close in on a change of verdict.

Only verdicts move the ends of a bracket. The excess behind a verdict serves to choose where to look next,
and to place the change within the last bracket.
"""

from collections.abc import Callable

import numpy as np

from stabilize.numerics.dense import Array

# A bracket is closed once it is this narrow, in its own unit.
TOLERANCE = 2e-10
# Over a bracket this short, with a slope between these, neither the bend of the excess nor its rounding
# moves the chord's zero by the tolerance. Verdicts any nearer the edge can need many more digits.
_SHORT, _LEAST_SLOPE, _MOST_SLOPE = 1e-6, 2e-3, 100
_POINTS_AT_ONCE = 256  # in all the walks together

# From searches, which may repeat, and a point for each, to the verdicts and the excesses there.
Reader = Callable[[Array, Array], tuple[Array, Array]]


class Brackets:
    """For each of n searches, a near end (0) that has the search's verdict, and a far end (1) that has not.

    ``x`` and ``excess`` have shape (2, n). Until a walk finds a far end, it is the same as the near one.
    """

    def __init__(self, read: Reader, verdict: Array, x: Array, excess: Array) -> None:
        self._read, self.verdict = read, verdict
        self.x, self.excess = np.array(x, float), np.array(excess, float)
        self.far_verdict = np.array(verdict)

    def flipped(self) -> Array:
        """(n,): whether a point with another verdict has been visited."""
        return self.far_verdict != self.verdict

    def crossing(self) -> Array:
        """(n,): where the chord through the two excesses meets 0, or else the middle."""
        return estimate(*self.x, *self.excess)

    def walk(self, rows: Array, away: Array, ladder: Array, ceiling: Array, at_once: int) -> None:
        """Try the points away·ladder, up to so many at once, until the verdict flips or they run out.

        ``away`` is 1 or -1 for each of the n searches, and none goes above its ``ceiling``.
        """
        while len(rows) and len(ladder):
            width = int(np.clip(_POINTS_AT_ONCE // len(rows), 1, at_once))
            rungs, ladder = ladder[:width], ladder[width:]
            self._visit(rows, np.minimum(away[rows, None] * rungs, ceiling[rows, None]))
            rows = rows[~self.flipped()[rows] & (self.x[0, rows] < ceiling[rows])]

    def close(self, rows: Array, tolerance: Array | float, unit: Array | float, trust_chord: bool) -> None:
        """Narrow these brackets to the tolerance. ``unit`` is the scale on which their excess is smooth.

        With ``trust_chord``, a short and steep bracket is also closed once its chord's zero stops moving.
        """
        count = len(self.verdict)
        tolerance, unit = np.broadcast_to(tolerance, count), np.broadcast_to(unit, count)
        earlier_widths, last_crossing = np.full((3, count), np.inf), np.full(count, np.inf)
        while True:
            (a, b), (at_a, at_b) = self.x[:, rows], self.excess[:, rows]
            width, crossing, rise = abs(b - a), estimate(a, b, at_a, at_b), abs(at_a) + abs(at_b)
            steep = trust_chord & (rise > _LEAST_SLOPE * width) & (rise < _MOST_SLOPE * width)
            steep &= (at_a != 0) & (at_b != 0)
            settled = steep & (width <= _SHORT) & (abs(crossing - last_crossing[rows]) <= TOLERANCE / 4)

            # Aim at the crossing, pushed towards the middle as in Oliveira and Takahashi's ITP method. The
            # push makes both ends close in, and keeps clear of the edge, where a verdict is slow to reach.
            middle, clearance = (a + b) / 2, steep * np.minimum(width, _SHORT) / 5
            push = np.maximum(0.1 * width**2 / unit[rows], np.maximum(clearance, 0.4 * tolerance[rows]))
            aimed = crossing + np.clip(middle - crossing, -push, push)
            too_slow = width > earlier_widths[0, rows] / 2  # three steps have not halved it
            points = np.where(too_slow, middle, aimed)

            earlier_widths[:, rows] = *earlier_widths[1:, rows], width
            last_crossing[rows] = crossing
            is_open = (width > tolerance[rows]) & ~settled
            if not len(rows := rows[is_open]):
                return
            self._visit(rows, points[is_open, None])

    def _visit(self, rows: Array, points: Array) -> None:
        """Move the ends along each search's row of points, up to the first with another verdict."""
        width = points.shape[1]
        verdicts, excess = (
            each.reshape(-1, width) for each in self._read(rows.repeat(width), points.ravel())
        )
        same = np.logical_and.accumulate(verdicts == self.verdict[rows, None], axis=1).sum(axis=1)
        for end, column in enumerate((same - 1, same)):
            moved = np.flatnonzero((column >= 0) & (column < width))
            place = moved, column[moved]
            self.x[end, rows[moved]], self.excess[end, rows[moved]] = points[place], excess[place]
        self.far_verdict[rows[moved]] = verdicts[place]


def estimate(a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """Where the chord through the excesses at a and b meets 0, or else the middle."""
    with np.errstate(all="ignore"):
        share = np.where(np.isfinite(at_a - at_b), at_a / (at_a - at_b), np.nan)
    return a + (b - a) * np.where((share >= 0) & (share <= 1), share, 0.5)
