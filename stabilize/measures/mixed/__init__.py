"""Measures of the disciplines without preemption: fcfs-lcfs, and its two ends lcfs and fcfs."""

import math

from stabilize.measures.analysis import Analysis
from stabilize.measures.mixed.blocks import service_phases
from stabilize.measures.mixed.fcfs import FirstCome
from stabilize.measures.mixed.poisson import PoissonFirstCome, PoissonLastCome
from stabilize.measures.mixed.size import check_size
from stabilize.measures.mixed.threshold import Threshold
from stabilize.measures.solver import no_method
from stabilize.models.queue import Queue

_FEW_PHASES = 200  # beyond which Poisson arrivals are better served by the formulas for any law


def analyze_mixed(queue: Queue) -> Analysis:
    _check_setting(queue)
    phases = service_phases(queue)
    general = queue.arrivals.phases == 1 and _singly(queue) and (phases is None or phases > _FEW_PHASES)
    if (limit := queue.fcfs_limit()) == math.inf:
        return PoissonFirstCome(queue) if general else FirstCome(queue)
    threshold = int(limit)
    if general and queue.threshold is None:
        return PoissonLastCome(queue)
    check_threshold(queue, threshold)
    return Threshold(queue, threshold)


def check_threshold(queue: Queue, threshold: int) -> None:
    """Refuse unless the mixed queue can be solved with this threshold."""
    _check_setting(queue)
    if not _singly(queue):
        no_method(queue, f"{queue.discipline} with arrivals in batches")
    if (phases := service_phases(queue)) is None:
        no_method(queue, f"{queue.discipline} with a service law that is not phase-type")
    check_size(queue, threshold, phases)


def _check_setting(queue: Queue) -> None:
    if queue.servers[0] > 1:
        no_method(queue, f"{queue.discipline} with several servers")
    if queue.discrete:
        no_method(queue, f"{queue.discipline} in discrete time")
    if queue.buffer is not None:
        no_method(queue, f"{queue.discipline} with a finite buffer")


def _singly(queue: Queue) -> bool:
    return all(len(batch) == 1 for batch in queue.arrivals.batches)
