"""What a job needs in one attempt of a replay: its own size, or a fresh one from the jobs of its class."""

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.numerics.jit import helper

# Park and Miller's generator draws fresh sizes. Taking them in turn would lock in step with the loop.
_MULTIPLIER, _MODULUS = 48271, 2**31 - 1

# Whether sizes are fresh; the sizes, class after class; where each class starts; and the generator's state.
Draws = tuple[bool, Array, Array, Array]


def draws_of(sizes: Array, classes: Array, fresh: bool, seed: int) -> Draws:
    by_class = sizes[np.argsort(classes, kind="stable")]
    starts = np.append(0, np.cumsum(np.bincount(classes)))
    return fresh, by_class, starts, np.random.default_rng(seed).integers(1, _MODULUS, 1)


def copied(draws: Draws) -> Draws:
    """With a state of its own, so that every play gets the same draws."""
    fresh, by_class, starts, state = draws
    return fresh, by_class, starts, state.copy()


@helper
def attempt(size: float, k: int, draws: Draws) -> float:
    """For a job of this size and class. With fresh sizes, even its first attempt is a draw."""
    fresh, by_class, starts, state = draws
    if not fresh:
        return size
    state[0] = state[0] * _MULTIPLIER % _MODULUS
    return by_class[starts[k] + state[0] * (starts[k + 1] - starts[k]) // _MODULUS]
