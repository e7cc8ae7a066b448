"""The step of the clock that stamped a log."""

import numpy as np

from stabilize.numerics.dense import Array

_DECIMAL_STEPS = tuple(10.0**-digits for digits in range(10))
_CALENDAR_STEPS = (86_400.0, 3600.0, 60.0)
_AGREEING = 0.99  # the share of the gaps that must be whole steps
_FEWEST_GAPS = 10
# A tick is believed only if this share of the jobs are tied, and most gaps are at most so many ticks.
_TIED = 0.1
_MOST_TICKS = 10
_JITTER = 0.02  # of a tick
_DIGITS_IN_TICK = 8  # with fewer, any gap is within a last digit of some number of ticks


def resolution(times: Array, rounding: float) -> float:
    """The step in seconds, or 0 if none shows. ``rounding`` bounds the floating-point error of a time.

    It is the last digit in use, unless ties show that the clock ticks more slowly than it prints. Without
    ties, evenly spaced times are a timetable and say nothing of the clock.
    """
    gaps = np.diff(np.sort(times))
    tied = float(np.mean(gaps == 0))
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return 0.0
    for step in (_CALENDAR_STEPS if tied else ()) + _DECIMAL_STEPS:
        if step > 50 * rounding and _are_multiples(gaps, step, 2 * rounding):
            return _tick(gaps, step) or step if tied >= _TIED else step
    return _tick(gaps, 0.0) if tied >= _TIED else 0.0


def _are_multiples(gaps: Array, step: float, tolerance: float) -> bool:
    nearest = np.maximum(np.round(gaps / step), 1) * step
    return bool(np.mean(np.abs(gaps - nearest) <= tolerance) >= _AGREEING)


def _tick(gaps: Array, digit: float) -> float:
    """A step that need be no round number and may jitter, such as 3 s or 15.6 ms; or 0."""
    shortest = np.quantile(gaps, 1 - _AGREEING, method="lower")
    tick = float(gaps[(gaps >= shortest) & (gaps < 1.5 * shortest)].mean())
    short = gaps[gaps < (_MOST_TICKS + 0.5) * tick]
    if len(short) < max(_FEWEST_GAPS, len(gaps) / 2):
        return 0.0
    tick = float(short.sum() / np.maximum(np.round(short / tick), 1).sum())
    tolerance = max(_JITTER * tick, 1.1 * digit if tick >= _DIGITS_IN_TICK * digit else 0)
    return float(f"{tick:.4g}") if _are_multiples(short, tick, tolerance) else 0.0
