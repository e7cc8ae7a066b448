"""The zeros of many rising functions at once, in few evaluations and with no bracket to start from.

scipy's `find_root` needs a bracket first, and so takes more evaluations, each of which is a fixed point.
"""

from collections.abc import Callable

import numpy as np

from stabilize.numerics.dense import Array

_STEPS, _LONGEST_STRIDE = 60, 6.0


def rising_root(function: Callable[[Array, Array], Array], x: Array, tolerance: float) -> Array:
    """(n,): estimates of the zeros, or NaN. The slopes should be of order 1, as between two logarithms.

    ``function`` takes ascending positions and a point for each. Steps are by inverse quadratic interpolation,
    with bisection where that strays. An estimate is returned untried once its error looks small enough.
    """
    count = len(x)
    rows, found = np.arange(count), np.full(count, np.nan)
    low, high, x1, y1, y2, slope1 = np.array([-np.inf, np.inf, *[np.nan] * 4])[:, None].repeat(count, axis=1)
    for _ in range(_STEPS):
        y = function(rows, x)
        low, high = np.where(y < 0, x, low), np.where(y >= 0, x, high)
        with np.errstate(all="ignore"):
            slope = (x - x1) / (y - y1)  # of x against y
            usable = (slope > 0) & np.isfinite(slope)
            secant = -y * np.where(usable, slope, 1)
            bend = y * y1 * (slope - slope1) / (y - y2)
            bent = usable & (abs(bend) <= abs(secant) / 2)
            aimed = x + np.clip(secant + np.where(bent, bend, 0), -_LONGEST_STRIDE, _LONGEST_STRIDE)
            # The next term of the interpolation is about the last one times y2.
            close = bent & (abs(secant * y1 * y2) <= tolerance) & (abs(bend * y2) <= tolerance)
            close |= abs(y) <= tolerance / 1000
            sound = (low <= aimed) & (aimed <= high) & (close | ~(abs(y) > abs(y2) / 2))
            aimed = np.where(sound | np.isinf(high - low), aimed, (low + high) / 2)
        close = (close & sound) | (high - low <= tolerance)
        found[rows[close]], going = aimed[close], ~close & ~np.isnan(y)
        state = rows, low, high, aimed, x, y, y1, slope
        rows, low, high, x, x1, y1, y2, slope1 = (each[going] for each in state)
        if not len(rows):
            break
    return found
