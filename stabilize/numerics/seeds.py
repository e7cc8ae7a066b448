"""The `seed` argument of the public functions."""

from typing import Any

import numpy as np

_SEEDS = 2**31  # few enough digits to be typed again


def seed_from(seed: Any) -> Any:
    """A numpy Generator gives a whole number, which a result can report. Any other value is passed on."""
    return int(seed.integers(_SEEDS)) if isinstance(seed, np.random.Generator) else seed
