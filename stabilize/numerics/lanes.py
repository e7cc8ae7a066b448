"""Kernels that work on several models at once, one in each *lane* of the processor's vector registers.

The matrices of most models are too small for a loop along a row to fill those registers. So a `TiledKernel`
takes its models a *tile* at a time. Its body reads as if a tile were one model:

    for n in tiles:
        rates = take(all_rates, n)
        ...
        put(results, n, total)

When it is compiled, each number that comes from `take` or `zeros` holds a value for each model of the tile,
and so does whatever is computed from it (see `vector_types`). When it is interpreted, or the models are
large, a tile is one model and its numbers are floats. The functions here are written for that case.

Each lane goes through the operations that its model would go through alone, so no result depends on its
neighbours. For that, a body never branches on a model's numbers. It chooses with `where`, combines
conditions with `&`, `|` and `negated`, and asks `anywhere` only to skip work that would change nothing.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stabilize.numerics.jit import Kernel, prepared

LANES = 8
# A model that takes this many steps has rows long enough to fill the registers by itself. Such models
# share a tile only if there are enough of them to make up for the lanes that stay empty.
_LARGE_STEPS = 5e5


class TiledKernel(Kernel):
    """A kernel whose body takes the tiles, the stacks that it only reads, and then its other arguments."""

    def run(
        self,
        steps: float,
        rows: NDArray[Any] | int,
        given: tuple[NDArray[Any], ...],
        *others: Any,
        passes: int = 1,
    ) -> None:
        """Work on the models at these rows, or on the first so many.

        ``steps`` estimates the inner steps of one pass over one model. A stack in ``given`` may have one
        entry for all the models.
        """
        tiles = np.arange(rows) if isinstance(rows, int) else rows
        count = len(tiles)
        if not count:
            return
        as_python = self.interprets(count * steps * passes)
        if not as_python and steps <= _LARGE_STEPS * min(count, LANES):
            # The last model fills the spare lanes, and gets the same result in each.
            spare = np.full(-count % LANES, tiles[-1])
            tiles = np.concatenate([tiles, spare]).reshape(-1, LANES)
        self._run(as_python, (prepared(tiles), tuple(map(_read_only, given)), *prepared(others)))


def _read_only(stack: NDArray[Any]) -> NDArray[Any]:
    """Contiguous and of one type for the compiler, with a shared entry held once. Seldom a copy."""
    view = np.ascontiguousarray(stack[:1] if stack.strides[0] == 0 else stack).view()
    view.flags.writeable = False
    return view


def take(stack: NDArray[Any], n: Any) -> Any:
    """A copy of the tile's entry of a stack, which is a number or an array.

    The next turn of the loop may overwrite it. Like `zeros`, this is for a kernel's body, not its helpers.
    """
    return stack[n if len(stack) > 1 else 0].copy()


def put(stack: NDArray[Any], n: Any, entry: Any) -> None:
    """Set the tile's entry of a stack. An array must be contiguous, and of the entry's shape."""
    stack[n] = entry


def zeros(tiles: NDArray[Any], shape: int | tuple[int, ...]) -> NDArray[Any]:
    """Working space for one of these tiles."""
    return np.zeros(shape)


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return chosen if condition else otherwise


def negated(condition: Any) -> Any:
    return not condition


def anywhere(condition: Any) -> bool:
    """Whether it holds for some model of the tile."""
    return bool(condition)


def times(weight: Any, value: Any) -> Any:
    """The product, in a loop that is skipped unless `anywhere(weight != 0)`.

    In a lane whose weight is 0 it is 0, even if the value is infinite, as if that lane had skipped the loop.
    """
    return weight * value


def exp(x: Any) -> Any:
    return math.exp(x)  # numpy's own may round otherwise than the compiled one


def floor(x: Any) -> Any:
    return np.floor(x)
