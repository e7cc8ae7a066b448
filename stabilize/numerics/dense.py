"""Small dense linear algebra that never subtracts, for use inside kernels.

An M-matrix is given by the size of its off-diagonal entries and by its row sums, the *leaks*. Its
elimination then needs only sums and products of non-negative numbers, so every entry of a solution
has a small relative error however stiff the matrix is (Grassmann, Taksar and Heyman, 1985; Alfa,
Xue and Ye, 2002).

The helpers serve one model's floats and a tile's numbers alike (see `lanes`).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stabilize.numerics.jit import helper
from stabilize.numerics.lanes import anywhere, times, where

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
_SHORT_ROW = 12


def row_sums(a: Array) -> Array:
    """``a.sum(-1)``, which numpy does slowly when that axis is short."""
    return _along_rows(np.add, a)


def row_minima(a: Array) -> Array:
    """``a.min(-1)``, likewise."""
    return _along_rows(np.minimum, a)


def _along_rows(operation: np.ufunc, a: Array) -> Array:
    if not 1 < a.shape[-1] <= _SHORT_ROW:
        return operation.reduce(a, axis=-1)
    result = np.asarray(operation(a[..., 0], a[..., 1]))
    for column in range(2, a.shape[-1]):
        operation(result, a[..., column], out=result)
    return result


def side_by_side(stacks: Sequence[Array]) -> Array:
    """``np.stack(stacks, axis=1)`` for stacks of floats, each of length 1 or n.

    numpy copies short entries slowly, a number at a time, so each is handed to it as one item.
    """
    count, entry = np.broadcast_shapes(*(stack.shape[:1] for stack in stacks)), stacks[0].shape[1:]
    joined = np.empty((*count, len(stacks), *entry))
    if joined.size:
        item = np.dtype((np.void, joined[0, 0].nbytes))
        columns = joined.reshape(*count, -1).view(item)
        for column, stack in enumerate(stacks):
            columns[:, column] = np.ascontiguousarray(stack, float).reshape(-1).view(item)
    return joined


def diagonal(a: Array) -> Array:
    """A view of the diagonals of a stack of matrices, writable if the stack is."""
    return np.einsum("...ii->...i", a)


def in_pieces(function: Callable[[Array], Array], s: Array, size: int = 4096) -> Array:
    """A function of flat arrays at an array of any shape, given so many points at a time."""
    flat, size = s.ravel(), max(size, 1)
    pieces = [function(flat[start : start + size]) for start in range(0, len(flat), size)]
    return np.concatenate([flat[:0], *pieces]).reshape(s.shape)


@helper
def clear(out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0.0


@helper
def copy(source: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]


@helper
def copy_where(condition: Any, source: Array, out: Array) -> None:
    """For those models of a tile that meet the condition."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = where(condition, source[i, j], out[i, j])


@helper
def add(weight: float, source: Array, out: Array) -> None:
    """out += weight * source"""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += weight * source[i, j]


@helper
def add_product(left: Array, right: Array, out: Array) -> None:
    """out += left @ right"""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            entry = left[i, k]
            if anywhere(entry != 0.0):
                for j in range(right.shape[1]):
                    out[i, j] += times(entry, right[k, j])


@helper
def factor(N: Array, leak: Array) -> Any:
    """Factor in place the M-matrix with off-diagonal entries -N and row sums ``leak``.

    N's diagonal is not read, and gets the pivots. Returns whether the matrix is regular.
    """
    order, regular = N.shape[0], True
    for p in range(order):
        # The pivot is all that leaves state p for good, or for a later state.
        after = np.uint64(p + 1)  # unsigned indices let the compiler vectorise
        pivot = leak[p]
        for j in range(after, np.uint64(order)):
            pivot += N[p, j]
        N[p, p] = pivot
        regular &= pivot > 0.0

        # What went from a later state to p goes on to wherever p leads.
        for i in range(after, np.uint64(order)):
            enters = N[i, p] != 0.0
            if anywhere(enters):
                ratio = where(enters, N[i, p] / pivot, 0.0)
                N[i, p] = ratio
                if anywhere(ratio != 0.0):  # it may have underflowed
                    leak[i] += times(ratio, leak[p])
                    for j in range(after, np.uint64(order)):
                        N[i, j] += times(ratio, N[p, j])
    return regular


@helper
def solve(N: Array, B: Array) -> None:
    """Overwrite B with M⁻¹B, where N holds the factors of M."""
    order, width = B.shape
    # Forwards through the lower factor.
    for i in range(order):
        for p in range(i):
            entry = N[i, p]
            if anywhere(entry != 0.0):
                for j in range(width):
                    B[i, j] += times(entry, B[p, j])
    # Backwards through the upper one.
    for i in range(order - 1, -1, -1):
        for p in range(i + 1, order):
            entry = N[i, p]
            if anywhere(entry != 0.0):
                for j in range(width):
                    B[i, j] += times(entry, B[p, j])
        for j in range(width):
            B[i, j] /= N[i, i]


@helper
def solve_transposed(N: Array, B: Array) -> None:
    """Overwrite B with M⁻ᵀB, where N holds the factors of M."""
    order, width = B.shape
    # Forwards through the transpose of the upper factor.
    for p in range(order):
        for j in range(width):
            B[p, j] /= N[p, p]
        for i in range(p + 1, order):
            entry = N[p, i]
            if anywhere(entry != 0.0):
                for j in range(width):
                    B[i, j] += times(entry, B[p, j])
    # Backwards through that of the lower one.
    for p in range(order - 1, 0, -1):
        for i in range(p):
            entry = N[p, i]
            if anywhere(entry != 0.0):
                for j in range(width):
                    B[i, j] += times(entry, B[p, j])
