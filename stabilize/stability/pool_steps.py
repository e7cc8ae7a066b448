"""The step to a verdict on a pool, and its headroom beside that verdict. `stabilize.pools` does the work."""

from typing import NamedTuple

import numpy as np

from stabilize.chains.build import without_transients
from stabilize.models.queue import Queue
from stabilize.models.traffic import Classes
from stabilize.numerics.dense import Array
from stabilize.pools.doubts import UNKNOWN_TAIL
from stabilize.pools.headroom import edges_of
from stabilize.pools.judge import FOR_A_SEARCH, FOR_A_VERDICT, Judgement, judge
from stabilize.pools.saturated import tables_of
from stabilize.pools.sequential import Effort
from stabilize.pools.work import Work, work_of
from stabilize.stability.findings import Findings, Reason, Verdict, by_sign, decided
from stabilize.stability.methods import Method, TowardsEdge

_SAME = 1e-12  # an effective load this near to the load shows that no work is lost


class PoolEvidence(NamedTuple):
    """What a verdict on a stack of queues `without_transients` rests on."""

    queue: Queue
    work: Work
    judged: dict[int, Judgement]  # the rows that the work leaves open


class PoolHeadroom(NamedTuple):
    """Each has shape (n,)."""

    verdict: Array  # at the factor 1
    load: Array
    factor: Array  # NaN where there is an error
    half_width: Array  # 95%; NaN if the factor is exact
    error: Array  # None, or why there is no factor


def by_pool(queue: Queue, method: Method) -> Findings:
    """By the work where that decides, and else by saturation. The queues must be `without_transients`."""
    return _findings(_examined(queue, FOR_A_SEARCH if isinstance(method, TowardsEdge) else FOR_A_VERDICT))


def pool_headroom(queue: Queue, classes: Classes = None) -> PoolHeadroom:
    """For queues that need the pool route: `classify`'s verdict, and the factor on these classes."""
    count, valid = len(queue), queue.valid()
    with np.errstate(all="ignore"):
        load = np.where(valid, queue.load(), np.nan)
    verdict = np.where(valid, Verdict.STABLE, Verdict.ERROR).astype(np.int8)
    found = PoolHeadroom(
        verdict, load, np.where(valid, np.inf, np.nan), np.full(count, np.nan), queue.errors.copy()
    )
    busy = np.flatnonzero(load > 0)
    for group, live in without_transients(queue.only(busy)) if len(busy) else ():
        rows, evidence = busy[group], _examined(live, FOR_A_VERDICT)
        found.verdict[rows] = _findings(evidence).verdict
        found.factor[rows], found.half_width[rows], found.error[rows] = edges_of(*evidence, classes)
    return found


def _examined(queue: Queue, effort: Effort) -> PoolEvidence:
    work = work_of(queue)
    is_open = ~work.decides & ~work.is_overloaded & ~work.unknown_tail.any(axis=1)
    judged = {}
    for row in np.flatnonzero(is_open).tolist():
        one = queue.take(slice(row, row + 1))
        judged[row] = judge(one, work.take(slice(row, row + 1)), tables_of(one), effort)
    return PoolEvidence(queue, work, judged)


def _findings(evidence: PoolEvidence) -> Findings:
    queue, work, judged = evidence
    load = work.effective_load
    with np.errstate(divide="ignore"):
        excess = np.log(load)
    is_settled = work.decides | work.is_overloaded
    verdicts = np.where(is_settled, by_sign(load - 1, work.error), Verdict.UNDECIDED)
    loses_nothing = np.isclose(load, queue.load(), rtol=_SAME, atol=0)
    reasons = np.select([~work.decides, loses_nothing], [Reason.WORK_BOUND, Reason.LOAD], Reason.POOL_LOAD)
    intensity, error = np.where(work.decides | np.isinf(load), load, np.nan), np.full(len(queue), np.nan)
    excess[~is_settled] = np.nan

    for row, judgement in judged.items():
        if judgement.is_stable or judgement.is_unstable:
            verdicts[row] = Verdict.STABLE if judgement.is_stable else Verdict.UNSTABLE
        reasons[row] = Reason.SATURATION if judgement.outrun < 0 else Reason.WORK_BOUND
        intensity[row], error[row] = judgement.intensity()
        excess[row] = np.log(intensity[row])

    found = decided(verdicts, reasons, evidence, intensity=intensity, intensity_error=error, excess=excess)
    for k, name in enumerate(queue.classes):
        found = found.failing(work.unknown_tail[:, k], UNKNOWN_TAIL.format(name))
    return found
