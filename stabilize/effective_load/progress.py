"""The state of a job after each number of saves, for all its sizes in one pass.

The state is a matrix of chances. It has a row for each phase in which the job began, and a column for each
of its d states. One more save multiplies it by a *transition*, which has d rows and d + 2m columns: the
chances of the next state, then the preemptions by the phase of return, and then the time in each phase.

Under a cap of A attempts every entry is a polynomial, whose coefficient of zᵃ belongs to a preemptions so
far. Terms of degree A or more are dropped, as those jobs have been discarded. Without a cap A is 1, and
preemptions add no degree.

The sizes are visited in ascending order, and the gap between two is crossed by powers of the transition,
which come from squaring. Only the band of degrees that hold any chance is worked on. Nothing is subtracted.
"""

import math
from typing import NamedTuple

import numpy as np

from stabilize.numerics.dense import Array, copy
from stabilize.numerics.jit import Kernel, helper

_NEGLIGIBLE = 1e-45  # a chance that does not count even for the rarest class; see limits.RARITY
_MOST_LEVELS = 128  # of squaring; `job` gives no verdict for more saves than they reach
_USUAL_BAND = 200  # degrees, for an estimate of the work


class Stops(NamedTuple):
    """The sizes of a job. Each array has shape (n, s)."""

    saves: Array  # still to make from the start; ascending, leaving aside sizes of weight 0
    last: Array  # which of the last stretches then follows
    weights: Array

    def ending_in(self, low: int, high: int) -> "Stops":
        """Only the sizes whose last stretch is in this range, which is then counted from its start."""
        is_taken = (low <= self.last) & (self.last < high)
        return Stops(self.saves, self.last - low, self.weights * is_taken)


class Progress(NamedTuple):
    """Weighted sums over the sizes."""

    reached: Array  # (n, q, A, m, d), the state in which each of the q last stretches is begun
    preemptions: Array  # (n, A, m, m), until then
    time: Array  # (n, A, m, m)
    products: Array  # (n,), how many were formed, each with its rounding


def progress(start: Array, transition: Array, stops: Stops, last_stretches: int, capped: bool) -> Progress:
    """``start`` has shape (n, A, m, d + 2m), and ``transition`` (n, A, d, d + 2m)."""
    count, attempts, m, width = start.shape
    d = width - 2 * m
    reached = np.zeros((count, last_stretches, d, attempts * m))
    spent, products = np.zeros((count, 2 * m, attempts * m)), np.zeros(count)

    # The kernel wants a column's coefficients side by side, so that its inner loop runs over them.
    by_column = tuple(np.moveaxis(each, 3, 1).reshape(count, width, -1) for each in (start, transition))
    levels = int(min(_MOST_LEVELS, np.log2(2 + stops.saves.max(initial=0)) + 1))
    steps = (
        attempts * d * (8 * m * stops.saves.size + count * levels * d * width * min(attempts, _USUAL_BAND))
    )
    _walk(steps, by_column, tuple(stops), capped, levels, (reached, spent, products))

    spent = np.moveaxis(spent.reshape(count, 2 * m, attempts, m), 1, 3)
    reached = np.moveaxis(reached.reshape(count, last_stretches, d, attempts, m), 2, 4)
    return Progress(reached, spent[..., :m], spent[..., m:], products)


@helper
def _list_terms(power: Array, degrees: int, d: int, places: Array, values: Array) -> int:
    """Write down the column, degree and row of each term that is not 0, and its value. Returns how many."""
    count = 0
    for j in range(len(power)):
        for degree in range(degrees):
            for i in range(d):
                if power[j, degree * d + i] != 0.0:
                    places[count, 0], places[count, 1], places[count, 2] = j, degree, i
                    values[count] = power[j, degree * d + i]
                    count += 1
    return count


@helper
def _multiply(
    left: Array, rows: int, low: int, high: int, end: int, places: Array, values: Array, out: Array
) -> None:
    """out = left · (the listed terms), from the left's degrees low ≤ a < high, and for low ≤ a < end.

    A matrix is held by columns: the coefficient of zᵃ in row i and column j is at [j, a · rows + i].
    """
    first = np.uint64(low * rows)  # unsigned indices let the compiler vectorise
    for j in range(len(out)):
        for x in range(first, np.uint64(end * rows)):
            out[j, x] = 0.0
    for term in range(len(values)):
        j, degree, i, value = places[term, 0], int(places[term, 1]), places[term, 2], values[term]
        if low + degree < end:
            offset = np.uint64(degree * rows)
            for x in range(first, np.uint64(min(high, end - degree) * rows)):
                out[j, x + offset] += value * left[i, x]


@helper
def _counts(matrix: Array, degree: int, rows: int, columns: int) -> bool:
    """Whether any chance of this degree, in so many first columns, is more than negligible."""
    for j in range(columns):
        for x in range(degree * rows, (degree + 1) * rows):
            if not matrix[j, x] < _NEGLIGIBLE:
                return True
    return False


@helper
def _band_end(matrix: Array, low: int, high: int, rows: int, columns: int) -> int:
    while high > low and not _counts(matrix, high - 1, rows, columns):
        high -= 1
    return high


@helper
def _square(
    power: Array, degrees: int, places: Array, values: Array, m: int, capped: bool, out: Array
) -> int:
    """Make the transition over twice as many saves. Returns the end of its band."""
    d = len(power) - 2 * m
    attempts = power.shape[1] // d
    end = min(2 * degrees - 1, attempts)
    _multiply(power, d, 0, degrees, end, places, values, out)
    for j in range(d, len(power)):  # what the first half spent
        for x in range(degrees * d):
            out[j, x] += power[j, x]

    # Rounding in a row's sum would double with each squaring. A job either goes on or is discarded.
    for i in range(d):
        total = 0.0
        for j in range(d):
            for a in range(end):
                total += out[j, a * d + i]
        if capped and end == attempts:
            for j in range(d, d + m):
                total += out[j, (attempts - 1) * d + i]
        for j in range(d):
            for a in range(end):
                out[j, a * d + i] /= total
    return _band_end(out, 0, end, d, d + m)


@helper
def _add_spent(weight: float, state: Array, start: int, stop: int, spent: Array) -> None:
    """Add a band of the state's last columns, which hold what its latest product spent."""
    d = len(state) - len(spent)
    for j in range(len(spent)):
        for x in range(np.uint64(start), np.uint64(stop)):
            spent[j, x] += weight * state[d + j, x]


@Kernel
def _walk(
    given: tuple[Array, ...], stops: tuple[Array, ...], capped: bool, levels: int, found: tuple[Array, ...]
) -> None:
    (starts, transitions), (saves, last, weights), (reached, spent, products) = given, stops, found
    m, d, sizes = spent.shape[1] // 2, reached.shape[2], saves.shape[1]
    attempts = spent.shape[2] // m
    state, following = np.empty(starts.shape[1:]), np.empty(starts.shape[1:])
    ahead = np.zeros(sizes + 1)  # the weight of each size and of all longer ones
    # The transitions over 1, 2, 4, ... saves are kept as lists of terms, and the last also as a matrix.
    power, squared = np.empty(transitions.shape[1:]), np.empty(transitions.shape[1:])
    places, values = np.empty((levels, power.size, 3), np.int32), np.empty((levels, power.size))
    terms, degrees = np.empty(levels, np.int64), np.empty(levels, np.int64)
    strides = np.empty(levels)
    for level in range(levels):
        strides[level] = math.ldexp(1.0, level)

    for n in range(len(starts)):
        farthest = 0.0
        for s in range(sizes - 1, -1, -1):
            ahead[s] = ahead[s + 1] + weights[n, s]
            farthest = max(farthest, saves[n, s] if weights[n, s] > 0.0 else 0.0)
        copy(transitions[n], power)
        top, degrees[0] = 0, _band_end(power, 0, attempts, d, d + m)
        terms[0] = _list_terms(power, degrees[0], d, places[0], values[0])
        copy(starts[n], state)
        made, low, high = 0.0, 0, _band_end(state, 0, attempts, m, d + m)
        _add_spent(ahead[0], state, 0, high * m, spent[n])

        for s in range(sizes):
            weight, place = weights[n, s], last[n, s]
            if weight == 0.0:
                continue
            gap, made, level = saves[n, s] - made, saves[n, s], top
            if gap > 0.0:
                # A squaring costs as much as d/m products with the state, and spares half of those to come.
                longest_stride = min(gap, (farthest - made + gap) * m / d)
                while low < high and top + 1 < levels and 2.0 * strides[top] <= longest_stride:
                    listed = places[top, : terms[top]], values[top, : terms[top]]
                    degrees[top + 1] = _square(power, degrees[top], listed[0], listed[1], m, capped, squared)
                    power, squared, top = squared, power, top + 1
                    terms[top] = _list_terms(power, degrees[top], d, places[top], values[top])
                gap, level = min(gap, 2.0 * strides[levels - 1]), top

            while gap > 0.0 and low < high and level >= 0:
                if gap < strides[level]:
                    level -= 1
                    continue
                gap -= strides[level]
                end = min(high + degrees[level] - 1, attempts)
                listed = places[level, : terms[level]], values[level, : terms[level]]
                _multiply(state, m, low, high, end, listed[0], listed[1], following)
                state, following = following, state
                products[n] += 1.0
                _add_spent(ahead[s], state, low * m, end * m, spent[n])
                high = _band_end(state, low, end, m, d)
                while low < high and not _counts(state, low, m, d):
                    low += 1

            for j in range(d):
                for x in range(np.uint64(low * m), np.uint64(high * m)):
                    reached[n, place, j, x] += weight * state[j, x]
        products[n] += top
