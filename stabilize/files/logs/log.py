"""A log of jobs, once it has been read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stabilize.numerics.dense import Array

_ROUNDING = 1e-6  # seconds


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
    slots: Array | None = None  # (n,), the servers that each job holds, from 1; None if no column was named
    starts: Array | None = None  # (n,), when each job began, on the clock of `times`; None if not logged
    tied_by: str | None = None  # the column that explains the ties, which a warning has then named

    def most_at_once(self) -> int | None:
        """The most servers that were busy together, counting each job's slots; None without `starts`."""
        if self.starts is None or self.sizes is None:
            return None
        # A job that begins as another ends, to within rounding, does not run beside it.
        ends = self.starts + self.sizes - max(self.resolution / 2, _ROUNDING)
        ran = ends > self.starts
        held = (np.ones(len(ran), int) if self.slots is None else self.slots)[ran]
        order = np.argsort(np.append(ends[ran], self.starts[ran]), kind="stable")
        return int(np.append(-held, held)[order].cumsum().max(initial=1))
