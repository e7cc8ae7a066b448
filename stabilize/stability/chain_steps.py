"""The steps towards a verdict on a tree chain. `routes.chain_route` puts them in order."""

from dataclasses import dataclass, replace

import numpy as np

from stabilize.chains.chain import Chain
from stabilize.chains.structure import Trapping
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import PerModel
from stabilize.stability.findings import Findings, Reason, Verdict, decided, program_reasons, undecided
from stabilize.stability.fixed_point.fpp import first_passage
from stabilize.stability.fixed_point.pfe import Perron, in_floats, perron
from stabilize.stability.lp.deep import solve_deep
from stabilize.stability.lp.drift import drift
from stabilize.stability.lp.solve import solve_eta, solve_programs

_NOT_CONVERGED = "the fixed point did not converge, so there is no verdict"
_NO_WAY_OUT = (
    "rules: some symbol can never leave, yet nothing need pile up on it, which the theory does not cover; "
    "give it a way to leave"
)
_NO_FREE_SLOT = (
    "arrivals: the server never gets a free slot, so the queue is not stable, but the theory does not say "
    "whether it grows; see `simulate`"
)


@dataclass(frozen=True, eq=False)
class ChainCase(PerModel):
    """Pruned chains of one structure, with what the steps need to know of their models."""

    chain: Chain
    looks_unstable: Array  # (n,), by the load or the pseudo-load
    trapping: Trapping
    is_users_own: bool  # a model of the kind tree-chain, rather than the chain of a queue

    def __len__(self) -> int:
        return len(self.chain)


def intensity(case: ChainCase) -> Findings:
    """For one phase: the figure sp(M⁻¹Λ). It has no error bound, so it gives no verdict."""
    if case.chain.phases > 1 or not case.trapping.has_programs:
        return undecided(len(case))
    return undecided(len(case), intensity=drift(case.chain).intensity())


def by_eta(case: ChainCase) -> Findings:
    """For one phase: He's η program. For a queue it is only a figure, and LP-SQ or LP-USQ decides."""
    if case.chain.phases > 1 or not case.trapping.has_programs:
        return undecided(len(case))
    solution = solve_eta(drift(case.chain), case.chain.pace)
    if not case.is_users_own:
        return undecided(len(case), eta=solution.optimum)
    return decided(solution.verdicts, Reason.ETA, solution, eta=solution.optimum)


def by_programs(case: ChainCase, depth: int) -> Findings:
    """The likelier of LP-SQ and LP-USQ, and then the other if that proved nothing."""
    if not case.trapping.has_programs:
        return undecided(len(case))
    optima = np.full((2, len(case)), np.nan)  # ξ₁ and ξ₂
    found, rows = undecided(len(case)), np.arange(len(case))
    for is_usq in (case.looks_unstable, ~case.looks_unstable):
        chain, signs = case.chain.only(rows), np.where(is_usq[rows], -1.0, 1.0)
        solution = solve_deep(chain, signs, depth) if depth else solve_programs(drift(chain), signs)
        found = found.followed_by(
            rows, decided(solution.verdicts, program_reasons(solution.verdicts), solution)
        )
        # If one optimum is positive, the other is 0 (He and Li, Property 5.5).
        optima[:, rows[solution.verdicts != Verdict.UNDECIDED]] = 0
        optima[is_usq[rows].astype(int), rows] = solution.optimum
        if not len(rows := np.flatnonzero(found.is_open())):
            break
    return replace(found, figures={"xi_stable": optima[0], "xi_unstable": optima[1]})


def by_pfe(case: ChainCase) -> Findings:
    """The Perron-Frobenius test, with sp(P), in as many digits as it takes."""
    if case.trapping is not Trapping.NONE:
        return _by_trap(case, Reason.TRAP_PFE)
    return _of_perron(perron(case.chain)).failing(True, _NOT_CONVERGED)


def by_quick_pfe(case: ChainCase) -> Findings:
    """The same in floating point only, stopped as soon as it has a proof."""
    if case.trapping is not Trapping.NONE:
        return _by_trap(case, Reason.TRAP_PFE)
    return _of_perron(in_floats(case.chain, figures=False))


def _of_perron(found: Perron) -> Findings:
    reasons = np.where(found.by_load, Reason.EFFECTIVE_LOAD, Reason.PFE)
    return decided(found.verdicts, reasons, spectral_radius=found.radius)


def by_fpp(case: ChainCase) -> Findings:
    """The first-passage test."""
    if case.trapping is not Trapping.NONE:
        return _by_trap(case, Reason.TRAP_FPP)
    verdicts = [first_passage(case.chain.take(slice(n, n + 1))) for n in range(len(case))]
    return decided(np.array(verdicts), Reason.FPP)


def _by_trap(case: ChainCase, reason: Reason) -> Findings:
    """Some head can never be popped. Its row of G is 0, so no fixed point is needed."""
    if case.trapping is Trapping.GROWS:
        return decided(np.full(len(case), Verdict.UNSTABLE), reason)
    if case.trapping is Trapping.BOUNDED and not case.is_users_own:  # like regular arrivals at load 1
        return decided(np.full(len(case), Verdict.CRITICAL), reason)
    return undecided(len(case)).failing(True, _NO_WAY_OUT if case.is_users_own else _NO_FREE_SLOT)
