"""A log of jobs, once it has been read."""

from dataclasses import dataclass
from typing import NamedTuple

from stabilize.numerics.dense import Array


class LeftOut(NamedTuple):
    """Rows that could not be used, but tell of a job that came while the others did."""

    times: Array  # on the clock of the log; NaN where there is only a size
    instant: Array  # whether the size is 0


@dataclass(frozen=True)
class JobLog:
    """The usable rows in order of time. Tied times are left tied, and in the order of the file."""

    source: str  # the file, or "the table", for messages
    times: Array  # (n,), in seconds from the first; ascending
    sizes: Array | None  # (n,), in seconds, positive; None if the log was read for its times alone
    classes: Array  # (n,), positions in `names`
    names: tuple[str, ...]
    resolution: float  # the step of the log's clock in seconds, or 0 if none shows
    rows: int  # in the file, the unusable ones included
    left_out: LeftOut | None = None
