"""From the sums of a run to the table of measures."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.models.tree import TreeChain
from stabilize.numerics.dense import Array
from stabilize.simulation import log
from stabilize.simulation.intervals import SEGMENTS, estimate
from stabilize.simulation.run import Pieces

_CHANCES = ("idle_probability", "loss_probability", "completion_probability")
_SHARES = (*_CHANCES, "wasted_work_share")
_FEWEST_SEGMENTS = 16


def class_names(model: Model) -> tuple[str, ...]:
    assert isinstance(model, Queue | TreeChain)
    return model.classes if isinstance(model, Queue) else model.symbols


def elapsed(sums: Array) -> Array:
    return sums[..., log.IDLE, 0, 0] + sums[..., log.BUSY, 0, 0]


def measures(model: Model, pieces: Pieces, confidence: float) -> pd.DataFrame:
    def statistic(sums: Array) -> Array:
        return np.hstack([values for _, values in _measures(model, sums)])

    segments, names = pieces.segments(SEGMENTS), (None, *class_names(model))
    with np.errstate(all="ignore"):
        labels = [(m, name) for m, values in _measures(model, segments) for name in names[: values.shape[1]]]
        scarce = np.isfinite(statistic(segments)).sum(axis=0) < _FEWEST_SEGMENTS
    table = pd.DataFrame(labels, columns=["measure", "class"]).astype({"class": TEXT})
    most = np.where(table["measure"].isin(_SHARES), 1, np.inf)
    for column, values in zip(
        ("value", "low", "high"), estimate(statistic, segments, confidence), strict=True
    ):
        table[column] = np.where(np.isfinite(values), np.clip(values, 0, most), np.nan)
    # An average over a handful of episodes, as of a rare class or a rare overflow, hides its own error.
    table.loc[scarce, ["low", "high"]] = np.nan
    # A run cannot bound the chance of what it never saw.
    table.loc[table["measure"].isin(_CHANCES) & (table["value"] == 0), "high"] = np.nan
    all_completed = (table["measure"] == "completion_probability") & (table["value"] == 1)
    if all_completed.any():
        assert isinstance(model, Queue)
        capped = [restart.max_attempts is not None for restart in model.restarts]
        may_discard = dict(zip(names, [any(capped), *capped], strict=True))
        table.loc[all_completed & np.array([may_discard[name] for _, name in labels]), "low"] = np.nan
    return table


def _measures(model: Model, sums: Array) -> Iterator[tuple[str, Array]]:
    """Each measure, with a column for the whole system and perhaps one for each class."""
    both = np.concatenate([sums.sum(axis=2, keepdims=True), sums], axis=2)
    each = both[..., 0].swapaxes(0, 1)
    idle, busy, cycles = (each[kind][:, :1] for kind in (log.IDLE, log.BUSY, log.CYCLE))
    queue = model if isinstance(model, Queue) else None
    yield "idle_probability", idle / (idle + busy)
    yield "mean_in_system", each[log.PRESENT] / (idle + busy)
    if queue is not None:
        yield "mean_in_queue", each[log.QUEUED] / (idle + busy)
    yield "mean_busy_period", busy / cycles
    yield "mean_idle_period", idle / cycles
    yield "mean_busy_cycle", (idle + busy) / cycles
    if queue is None:
        return
    pooled = queue.is_pool()[0]
    yield "served_per_busy_period", each[log.LEAVE] / cycles
    if queue.buffer is not None:
        yield "loss_probability", each[log.LOSE] / (each[log.LOSE] + each[log.ENTER])
    yield from _moments("sojourn", both[:, log.LEAVE])
    if queue.discipline.restarts:
        yield "wasted_work_share", both[:, log.WASTE, :, 1] / (_held(queue, sums) if pooled else busy)
        yield "attempts_mean", (both[:, log.COMPLETE, :, 1] + both[:, log.DISCARD, :, 1]) / each[log.LEAVE]
        yield "completion_probability", each[log.COMPLETE] / each[log.LEAVE]
    if not queue.discipline.preempts:
        yield from _moments("waiting", both[:, log.WAIT])
    if not (queue.discipline.preempts or pooled):  # in a pool, an observer's wait would depend on its slots
        first, last = both[:, log.VIRTUAL_FCFS, :1], both[:, log.VIRTUAL_LCFS, :1]
        yield from _moments("virtual_waiting", first + last)
        if queue.fcfs_limit() < np.inf:
            yield from _moments("virtual_waiting_fcfs", first)
            yield from _moments("virtual_waiting_lcfs", last)
            yield "mean_fundamental_period", both[:, log.FUNDAMENTAL, :, 1] / each[log.FUNDAMENTAL]


def _held(queue: Queue, sums: Array) -> Array:
    """The time for which jobs held servers, summed over the servers, as one column."""
    in_service = sums[:, log.PRESENT, :, 0] - sums[:, log.QUEUED, :, 0]
    return in_service @ queue.slots[0, :, None]


def _moments(name: str, powers: Array) -> Iterator[tuple[str, Array]]:
    mean = powers[..., 1] / powers[..., 0]
    yield f"{name}_mean", mean
    yield f"{name}_variance", powers[..., 2] / powers[..., 0] - mean**2
