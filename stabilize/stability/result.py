"""Classifying one model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from stabilize.chains.build import chains, without_transients
from stabilize.chains.newton import Linearisation
from stabilize.chains.structure import Trapping
from stabilize.display import Shown, Summary
from stabilize.effective_load.load import Load
from stabilize.errors import ModelError, located
from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.stability.chain_steps import ChainCase
from stabilize.stability.explain import explain
from stabilize.stability.findings import (
    DECIDED_BY,
    FIGURES,
    VERDICTS,
    Decider,
    Findings,
    Reason,
    Verdict,
    VerdictName,
)
from stabilize.stability.fixed_point.pfe import perron
from stabilize.stability.lp.solve import Solution
from stabilize.stability.methods import Method, MethodName
from stabilize.stability.notes import notes_on
from stabilize.stability.pool_notes import pool_notes
from stabilize.stability.pool_steps import PoolEvidence
from stabilize.stability.routes import decide

Evidence = TypeVar("Evidence")


@dataclass(frozen=True, repr=False)
class Classification(Shown):
    """The verdict on one model. Its fields are the columns of `classify_many`, with None for missing.

    ``print(result)`` says it in plain words.

    Attributes
    ----------
    name, verdict, decided_by, error : str
        The model, the verdict, what reached it, and why there is none.
    load, pseudo_load, spectral_radius, intensity : float
        ρ, ρ₂, sp(P), and a figure that is below 1 exactly when the queue is stable.
    intensity_error : float
        The 95% half-width of an `intensity` that was simulated.
    stable : bool
        Whether the verdict is "stable". It is False for "critical", "undecided" and "error" too.
    xi_stable, xi_unstable, eta : float
        The optima of LP-SQ, LP-USQ and the η program.
    borderline : bool
        If undecided, whether ρ₂ is close to 1.
    delta, v, X, P : ndarray
        The evidence, of shapes (K,), (m,), (K, m, m) and (Km, Km), for the K `symbols`.
    notes : tuple of str
        Sentences on who preempts whom, the share of jobs that is discarded, the class that starves, or what
        keeping a job's size would change.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.classify(model).decided_by
    'lp-usq'
    """

    name: str
    verdict: VerdictName
    decided_by: Decider | None
    load: float | None
    pseudo_load: float | None
    xi_stable: float | None
    xi_unstable: float | None
    eta: float | None
    spectral_radius: float | None
    intensity: float | None
    borderline: bool | None
    error: str | None
    intensity_error: float | None
    _model: Model = field(compare=False)
    _found: Findings = field(compare=False)

    @property
    def stable(self) -> bool:
        """Whether the verdict is "stable"."""
        return self.verdict == "stable"

    @property
    def delta(self) -> Array | None:
        """The weight of each of `symbols` in the test function, if a solved program decided.

        At depth d there is a weight for each window of d + 1 symbols, and `v` has shape (K^d, m).
        """
        return None if self._solution is None else self._solution.delta[0]

    @property
    def v(self) -> Array | None:
        """The test function's value for each phase that is not transient; the last is 0."""
        return None if self._solution is None else self._solution.v[0]

    @property
    def symbols(self) -> tuple[str, ...]:
        """What `delta`, `X` and `P` are indexed by: the classes or symbols that ever reach the top."""
        return () if self._case is None else tuple(map(str, self._case.chain.symbols))

    @cached_property
    def X(self) -> Array | None:
        """The stochastic fixed point, shape (K, m, m), computed on first use. None if there is none."""
        if self._case is None or self._case.trapping is not Trapping.NONE:
            return None
        found = perron(self._case.chain)
        return None if np.isnan(found.radius[0]) else found.X[0]

    @cached_property
    def P(self) -> Array | None:
        """P(X), of order K·m, with the phase running fastest."""
        if self._case is None or self.X is None:
            return None
        return Linearisation(self._case.chain.rules, self._case.chain.A[0], self.X).P

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What else there is to know, such as the class that starves. Worked out on first use."""
        if self._live is None:
            return ()
        of_pool = [note for evidence in self._evidence(PoolEvidence) for note in pool_notes(evidence)]
        verdict, load = Verdict(self._found.verdict[0]), next(self._evidence(Load), None)
        return (*of_pool, *notes_on(self._live, verdict, load))

    def _evidence(self, kind: type[Evidence]) -> Iterator[Evidence]:
        return (each for each in self._found.evidence if isinstance(each, kind))

    @property
    def _solution(self) -> Solution | None:
        """Of the program that decided."""
        return next(
            (each for each in self._evidence(Solution) if each.verdicts[0] != Verdict.UNDECIDED), None
        )

    @cached_property
    def _live(self) -> Queue | None:
        """The queue that the steps saw. None for a tree chain, for no traffic, or for no verdict."""
        if not isinstance(self._model, Queue) or not self.load or self.verdict == "error":
            return None
        return next(without_transients(self._model))[1]

    @cached_property
    def _case(self) -> ChainCase | None:
        """The chain that a step used. If a step before the chain decided, it is built now."""
        case = next(self._evidence(ChainCase), None)
        if case is None and self.pseudo_load is not None and self._live is not None:
            _, chain, trapping = next(chains(self._live))
            return ChainCase(chain, np.zeros(1, bool), trapping, is_users_own=False)
        return case

    def to_dict(self) -> dict[str, Any]:
        """The row that `classify_many` would give.

        Returns
        -------
        dict
            By column, with None for missing.

        Examples
        --------
        >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
        >>> stabilize.classify(model).to_dict()["verdict"]
        'unstable'
        """
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}

    def _summary(self) -> Summary:
        return explain(self.to_dict(), Reason(self._found.reason[0]), self.notes, self._model)


def classify(model: Model, method: MethodName = "auto", *, depth: int = 0) -> Classification:
    """Tell whether one queue or tree chain is stable.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    method : {"auto", "all", "fast", "lp", "pfe", "fpp", "pti"}
        "auto" solves the linear programs, and then PFE if they cannot say. "all" does the same and gives
        every figure. "fast" reaches the same verdict by the cheapest route. The others use that method
        alone where a chain decides; other queues have one route.
    depth : int
        A greater depth makes the linear programs larger, and leaves them undecided less often.

    Returns
    -------
    Classification
        A computation that fails gives the verdict "error".

    Raises
    ------
    ModelError
        If the input is bad. The message names the field and the remedy.
    StabilizeError
        If the method or the depth is not valid.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> result = stabilize.classify(model)
    >>> result.verdict, result.load
    ('unstable', 0.8)
    """
    model, chosen = one_model(model, "classify"), Method(method, depth)
    chosen.warn_if_heuristic()
    return classify_one(model, chosen)[0]


def classify_one(model: Model, method: Method) -> tuple[Classification, Findings]:
    try:
        found = decide(model, method)
    except ModelError as error:
        raise ModelError(located(model.source, str(error))) from None
    values = {name: float(found.figure(name)[0]) for name in (*FIGURES, "intensity_error")}
    figures = {name: None if np.isnan(value) else value for name, value in values.items()}
    close, missing = found.borderline()
    return Classification(
        model.name,
        VERDICTS[found.verdict[0]],
        DECIDED_BY[found.reason[0]],
        **figures,
        borderline=None if missing[0] else bool(close[0]),
        error=found.errors.get(0),
        _model=model,
        _found=found,
    ), found
