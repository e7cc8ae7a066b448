"""The verdict on a queue with a finite buffer.

It is stable unless a job whose service has no mean can get in. A full buffer shields that job, which makes
the mean of every cycle infinite, so the queue is then critical.
"""

import numpy as np

from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array, row_sums
from stabilize.numerics.markov import reachable
from stabilize.stability.findings import Findings, Reason, Verdict, decided

_UNKNOWN = (
    "classes: a service has no mean, and with this fixed pattern of slots it is not known whether such a job "
    "ever finds room; see its loss with `simulate`, and leave the class out if it never does"
)


def by_buffer(queue: Queue) -> Findings:
    assert queue.buffer is not None
    arrivals, room = queue.arrivals, queue.buffer + queue.servers
    endless = np.column_stack([np.isinf(law.mean) for law in queue.services])
    may_enter, will_enter = np.zeros((2, len(queue)), bool)  # said of a job whose service has no mean
    for b, batch in enumerate(arrivals.batches if endless.any() else ()):
        fits_if_empty = endless[:, list(batch)] & (np.arange(len(batch)) < room[:, None])
        comes_in_phase = fits_if_empty.any(axis=1)[:, None] & (
            arrivals.theta * row_sums(arrivals.D[:, b]) > 0
        )
        may_enter |= comes_in_phase.any(axis=1)
        will_enter |= (comes_in_phase & _may_be_empty(queue)).any(axis=1)
        # With one phase, the first of a batch gets in as soon as any place is free.
        will_enter |= comes_in_phase[:, 0] & fits_if_empty[:, 0] & (arrivals.phases == 1)
    verdicts = np.select([will_enter, ~may_enter], [Verdict.CRITICAL, Verdict.STABLE], Verdict.UNDECIDED)
    return decided(verdicts, Reason.BUFFER, load=queue.load()).failing(True, _UNKNOWN)


def _may_be_empty(queue: Queue) -> Array:
    """(n, m): the phases that can follow a spell of any length with no arrival."""
    quiet, still_quiet = queue.arrivals.D0 > 0, queue.arrivals.theta > 0
    for _ in range(queue.arrivals.phases if queue.discrete else 0):  # a path this long holds a cycle
        still_quiet = (still_quiet[:, None] @ quiet)[:, 0]
    return reachable(quiet, still_quiet)
