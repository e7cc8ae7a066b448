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
_POINTS_AT_ONCE, _RUNGS_AT_ONCE = 256, 16  # in all the walks together, and in one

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

    def walk(self, rows: Array, away: Array, ladder: Array, ceiling: Array) -> None:
        """Try the points away·ladder one by one, from 0, until the verdict flips or they run out.

        ``away`` is 1 or -1 for each of the n searches, and none goes above its ``ceiling``.
        """
        for rung in ladder:
            if not len(rows):
                return
            self._visit(rows, np.minimum(away[rows] * rung, ceiling[rows])[:, None])
            rows = self._still_walking(rows, ceiling)

    def walk_warily(self, rows: Array, away: Array, ladder: Array, ceiling: Array) -> None:
        """As `walk`, where the verdict may flip and flip back between two rungs. It looks into each dip."""
        # The last two points of each search, by their distance from 0. The start has none behind it yet.
        trail = np.zeros((len(self.verdict), 2))
        trail_excess = np.column_stack([np.full(len(trail), np.nan), self.excess[0]])
        while len(rows) and len(ladder):
            width = int(np.clip(_POINTS_AT_ONCE // len(rows), 1, _RUNGS_AT_ONCE))
            rungs, ladder = ladder[:width], ladder[width:]
            points = np.minimum(away[rows, None] * rungs, ceiling[rows, None])
            passed = self._visit(rows, points)
            distances = np.hstack([trail[rows], abs(points)])
            excess = np.hstack([trail_excess[rows], passed])

            # Behind the start stands the mirror image of the first rung, so that the start can be a dip too.
            starting = distances[:, 1] == 0
            distances[starting, 0], excess[starting, 0] = -distances[starting, 2], excess[starting, 2]
            which, first = np.nonzero(dips(distances, excess))
            triples = which[:, None], first[:, None] + np.arange(3)
            self._look_into(rows[which], away, distances[triples], excess[triples])

            trail[rows], trail_excess[rows] = distances[:, -2:], excess[:, -2:]
            rows = self._still_walking(rows, ceiling)

    def _still_walking(self, rows: Array, ceiling: Array) -> Array:
        return rows[~self.flipped()[rows] & (self.x[0, rows] < ceiling[rows])]

    def _look_into(self, rows: Array, away: Array, distances: Array, excess: Array) -> None:
        """Halve both sides of each dip, given by three points, until it flattens or shows another verdict."""
        while len(rows):
            middles = (distances[:, :-1] + distances[:, 1:]) / 2
            verdicts, found = self._read_rows(rows, away[rows, None] * abs(middles))
            differs = verdicts != self.verdict[rows, None]
            for dip, side in zip(*np.nonzero(differs & (middles > 0)), strict=True):
                row, far = rows[dip], middles[dip, side]
                if not self.flipped()[row] or far < abs(self.x[1, row]):
                    self.x[:, row] = away[row] * distances[dip, side], away[row] * far
                    self.excess[:, row] = excess[dip, side], found[dip, side]
                    self.far_verdict[row] = verdicts[dip, side]

            distances = np.insert(distances, [1, 2], middles, axis=1)
            excess = np.insert(excess, [1, 2], found, axis=1)
            unsettled = ~differs.any(axis=1) & (distances[:, -1] - distances[:, 0] > TOLERANCE)
            ahead = distances[:, 1:-1] >= 0
            which, first = np.nonzero(dips(distances, excess) & unsettled[:, None] & ahead)
            triples = which[:, None], first[:, None] + np.arange(3)
            rows, distances, excess = rows[which], distances[triples], excess[triples]

    def close(self, rows: Array, tolerance: Array | float, unit: Array | float, trust_chord: bool) -> None:
        """Narrow these brackets to the tolerance. ``unit`` is the scale on which their excess is smooth.

        With ``trust_chord``, a short and steep bracket is also closed once its chord's zero stops moving.
        """
        count = len(self.verdict)
        tolerance, unit = np.broadcast_to(tolerance, count), np.broadcast_to(unit, count)
        earlier_widths, last_crossing = np.full((3, count), np.inf), np.full(count, np.inf)
        while True:
            (a, b), (at_a, at_b) = self.x[:, rows], self.excess[:, rows]
            width, crossing = abs(b - a), estimate(a, b, at_a, at_b)

            # Is the chord good enough to stop on?
            rise = abs(at_a) + abs(at_b)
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

            earlier_widths[:, rows] = np.vstack([earlier_widths[1:, rows], width])
            last_crossing[rows] = crossing
            is_open = (width > tolerance[rows]) & ~settled
            if not len(rows := rows[is_open]):
                return
            self._visit(rows, points[is_open, None])

    def _read_rows(self, rows: Array, points: Array) -> tuple[Array, Array]:
        """The verdicts and the excesses at a row of points for each of these searches."""
        verdicts, excess = self._read(rows.repeat(points.shape[1]), points.ravel())
        return verdicts.reshape(points.shape), excess.reshape(points.shape)

    def _visit(self, rows: Array, points: Array) -> Array:
        """Move the ends along each search's row of points, up to the first with another verdict.

        Returns the excesses at the points that were passed, and NaN from that first one on.
        """
        verdicts, excess = self._read_rows(rows, points)
        is_passed = np.logical_and.accumulate(verdicts == self.verdict[rows, None], axis=1)
        passed = is_passed.sum(axis=1)

        advanced = np.flatnonzero(passed > 0)
        last_alike = advanced, passed[advanced] - 1
        self.x[0, rows[advanced]], self.excess[0, rows[advanced]] = points[last_alike], excess[last_alike]

        stopped = np.flatnonzero(passed < points.shape[1])
        first_other = stopped, passed[stopped]
        self.x[1, rows[stopped]], self.excess[1, rows[stopped]] = points[first_other], excess[first_other]
        self.far_verdict[rows[stopped]] = verdicts[first_other]
        return np.where(is_passed, excess, np.nan)


def dips(x: Array, excess: Array) -> Array:
    """Whether each point but the first and the last may have two changes of verdict hidden beside it.

    That is so if it is nearer the edge than both neighbours, and the slope from one of them, carried on to
    the other, would reach the edge. Points ascend along the last axis.
    """
    gap, steps = abs(excess), np.diff(x)
    with np.errstate(all="ignore"):
        slopes = np.diff(gap) / steps
        falling, rising = -slopes[..., :-1], slopes[..., 1:]
        reach = np.maximum(falling * steps[..., 1:], rising * steps[..., :-1])
    middle = gap[..., 1:-1]
    return (falling > 0) & (rising >= 0) & (reach > middle) & (middle > 0)


def estimate(a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """Where the chord through the excesses at a and b meets 0, or else the middle."""
    with np.errstate(all="ignore"):
        share = np.where(np.isfinite(at_a - at_b), at_a / (at_a - at_b), np.nan)
    return a + (b - a) * np.where((share >= 0) & (share <= 1), share, 0.5)
