"""The route to a verdict: for each kind of model and each method, its steps in order.

Every verdict comes from `decide`, whether `classify` asks for it or a search does. The steps themselves are
in `buffers`, `queue_steps`, `pool_steps` and `chain_steps`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from stabilize import disciplines
from stabilize.chains.build import chains, without_transients
from stabilize.chains.repeat import attempts_of
from stabilize.chains.structure import Pruned, Trapping
from stabilize.effective_load.curves import has_effective_load
from stabilize.effective_load.pseudo_load import PseudoLoad, pseudo_loads
from stabilize.effective_load.small_chains import small_chains
from stabilize.errors import ModelError, located
from stabilize.models.chunks import chunks
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.stability import chain_steps, queue_steps
from stabilize.stability.buffers import by_buffer
from stabilize.stability.chain_steps import ChainCase
from stabilize.stability.findings import Findings, Reason, Verdict, decided, gathered, is_sure, undecided
from stabilize.stability.methods import Method, TowardsEdge
from stabilize.stability.pool_steps import by_pool
from stabilize.stability.steps import Step, always, if_open, if_sure, if_unsure, in_order


def decide(models: Model, method: Method) -> Findings:
    """Bad numbers and failed computations become error rows. A chain too large to build raises."""

    def by_kind(valid: Model) -> Findings:
        return _queue(valid, method) if isinstance(valid, Queue) else _by_method(valid, method)

    return in_order(models, always(_invalid), if_open(by_kind))


def findings_of(models: Model, method: Method) -> Findings:
    """As `decide`, a chunk at a time and with no evidence. A model that is too large is an error row."""
    positions = np.arange(len(models))
    return gathered(len(models), ((positions[c], _apart(models.take(c), method)) for c in chunks(models)))


def _apart(models: Model, method: Method) -> Findings:
    try:
        return replace(decide(models, method), evidence=())
    except ModelError as error:
        if len(models) == 1:
            return undecided(1).failing(True, located(models.source, str(error)))
        halves = np.array_split(np.arange(len(models)), 2)
        return gathered(len(models), ((half, _apart(models.take(half), method)) for half in halves))


def _invalid(models: Model) -> Findings:
    return undecided(len(models)).failing(~models.valid(), models.errors)


def _queue(queue: Queue, method: Method) -> Findings:
    """The load or the buffer decides where it can, and a pool has one route, under any method."""

    def in_the_long_run(route: Callable[[Queue, Method], Findings], queue: Queue) -> Findings:
        groups = without_transients(queue)
        return gathered(len(queue), ((rows, route(live, method)) for rows, live in groups))

    if queue.buffer is not None:
        return by_buffer(queue)
    is_pool = queue.needs_pool_route()
    return in_order(
        queue,
        always(queue_steps.by_load),
        Step(partial(in_the_long_run, by_pool), lambda found: found.is_open() & is_pool),
        Step(partial(in_the_long_run, _by_method), lambda found: found.is_open() & ~is_pool),
    )


def _by_method(models: Model, method: Method) -> Findings:
    """For tree chains, or for queues that have traffic, lose work, and have no transient phase."""
    if isinstance(method, TowardsEdge):
        return _towards_edge(models)
    if isinstance(models, Queue):
        return ROUTES[models.discipline](models, method)
    return _tree_chain(models, method)


def _towards_edge(models: Model) -> Findings:
    """For a search: the same verdicts, by steps that also give a figure which passes 1 on the edge."""

    def by(name: str) -> partial[Findings]:
        return partial(_by_method, method=Method(name))

    if not has_effective_load(models):  # the figure is sp(P), and the programs can prove what it leaves
        return in_order(models, always(by("pfe")), if_unsure(by("lp")))
    if models.has_rules:
        return by("fast")(models)
    return in_order(models, always(queue_steps.by_load_curve), if_open(by("fast")))


def chain_route(case: ChainCase, method: Method) -> list[Step]:
    """The steps for any tree chain. One that does not apply to the chain finds nothing."""
    intensity, eta, pfe = chain_steps.intensity, chain_steps.by_eta, chain_steps.by_pfe
    lp_sq_and_usq = partial(chain_steps.by_programs, depth=method.depth)
    one_phase = case.chain.phases == 1
    programs = eta if one_phase and case.is_users_own else lp_sq_and_usq
    # On a stiff chain the programs are cheaper than PFE's further digits, and often surer.
    before_more_digits = [] if one_phase else [if_open(lp_sq_and_usq)]
    return {
        "auto": [always(intensity), always(programs), if_open(pfe)],
        "all": [always(intensity), always(eta), always(lp_sq_and_usq), always(pfe)],
        "fast": [always(chain_steps.by_quick_pfe), *before_more_digits, if_open(pfe)],
        "lp": [always(intensity), always(programs)],
        "pfe": [always(intensity), always(pfe)],
        "fpp": [always(intensity), always(chain_steps.by_fpp)],
        "pti": [always(intensity)],
    }[method.name]


def _each_chain(groups: list[Pruned], load: Array, method: Method, is_users_own: bool = False) -> Findings:
    """``load`` is each model's best guide to which program will succeed."""
    parts = []
    for rows, chain, trapping in groups:
        case = ChainCase(chain, load[rows] > 1, trapping, is_users_own)
        if trapping is Trapping.EMPTY:
            parts.append((rows, decided(np.full(len(rows), Verdict.STABLE), Reason.NO_TRAFFIC)))
        else:
            found = in_order(case, *chain_route(case, method))
            parts.append((rows, replace(found, evidence=(case, *found.evidence))))
    return gathered(len(load), parts)


def _tree_chain(tree: Model, method: Method) -> Findings:
    return _each_chain(list(chains(tree)), np.zeros(len(tree)), method, is_users_own=True)


def _lcfs_gpr(queue: Queue, method: Method) -> Findings:
    return _each_chain(list(chains(queue)), queue.load(), method)


def _lcfs_repeat(queue: Queue, method: Method) -> Findings:
    return _restart_rules(queue, method) if queue.has_rules else _fresh_sizes(queue, method)


def _fresh_sizes(queue: Queue, method: Method) -> Findings:
    """He and Li's queue, which has the pseudo-load and a closed-form point beside its chain."""

    def by_chain(pseudo: PseudoLoad) -> Findings:
        found = _each_chain(list(pseudo.attempts.chains()), pseudo.value, method)
        if "intensity" not in found.figures:
            return found
        # With one phase the intensity is ρ₂ again, and overflows with it.
        intensity = found.figure("intensity") + np.where(np.isinf(pseudo.value), np.inf, 0)
        return replace(found, figures={**found.figures, "intensity": intensity})

    steps = {
        "pti": [if_open(queue_steps.by_pseudo_load)],
        "fast": [if_open(queue_steps.by_closed_form_point), if_open(by_chain)],
    }.get(method.name, [if_open(by_chain)])
    return in_order(pseudo_loads(attempts_of(queue)), always(queue_steps.pseudo_load), *steps)


def _restart_rules(queue: Queue, method: Method) -> Findings:
    """LCFS with restart rules has an effective load, and also a chain if its jobs have few states."""

    def by_chain(queue: Queue, name: str) -> Findings:
        groups = [group for group in small_chains(queue) if group[2] is Trapping.NONE]
        return _each_chain(groups, queue.load(), Method(name, method.depth if name in ("all", "lp") else 0))

    def near_the_edge(queue: Queue) -> Findings:
        verdicts = by_chain(queue, "pfe").verdict
        return decided(np.where(is_sure(verdicts), verdicts, Verdict.UNDECIDED), Reason.PFE)

    load = queue_steps.by_effective_load
    by_load = [always(load), if_unsure(near_the_edge), if_open(queue_steps.too_inaccurate)]
    steps = {
        "auto": [always(partial(by_chain, name="lp")), *by_load],
        "all": [always(partial(by_chain, name="all")), *by_load],
        "fast": by_load,
        "pfe": by_load,
        "lp": [always(partial(by_chain, name="lp")), if_sure(load)],
        "fpp": [always(partial(by_chain, name="fpp")), if_sure(load)],
        "pti": [],  # there is no pseudo-load
    }[method.name]
    return in_order(queue, *steps)


def _priority(queue: Queue, method: Method) -> Findings:
    """There is one route, whatever the method."""
    return in_order(queue, always(queue_steps.by_effective_load), if_open(queue_steps.too_inaccurate))


# For each discipline that does not conserve work.
ROUTES = {
    disciplines.LCFS_REPEAT: _lcfs_repeat,
    disciplines.LCFS_GPR: _lcfs_gpr,
    disciplines.PRIORITY: _priority,
}
