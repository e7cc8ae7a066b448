"""Handing a model's linear program to the user."""

from typing import TYPE_CHECKING, Literal, get_args

from stabilize.chains.build import chains, without_transients
from stabilize.chains.chain import Chain
from stabilize.effective_load.small_chains import MOST_HEADS, small_chains
from stabilize.errors import StabilizeError, fold, quoted, suggestion
from stabilize.models.model import Model, one_model
from stabilize.models.queue import Queue
from stabilize.stability.lp.drift import drift

if TYPE_CHECKING:
    import cvxpy

ProgramName = Literal["lp-sq", "lp-usq", "eta"]
_NAMES = get_args(ProgramName)


def linear_program(model: Model, name: ProgramName) -> "cvxpy.Problem":
    """One of the papers' linear programs for this model, as a cvxpy problem that has not been solved.

    You can inspect it, add constraints, use any solver, or write it to a file. Its optimum is the figure
    `xi_stable`, `xi_unstable` or `eta` of `classify`, which also checks the solver's point against rounding.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    name : {"lp-sq", "lp-usq", "eta"}
        He and Li's (5.11) or (5.12), or He's (3.11), which is for one phase.

    Returns
    -------
    cvxpy.Problem
        Its `var_dict` has ``delta``, ``v`` and ``margin``, the paper's ε; or ``b`` and ``x`` for "eta".
        ``delta`` and ``b`` have an entry for each of `Classification.symbols`, and ``v`` for each phase
        that is not transient. The first constraint has a row for each symbol and phase, the phase fastest.

    Raises
    ------
    StabilizeError
        If the model has no such program. The message says why.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/repeat-batches.toml", parameters={"mu": 30})
    >>> problem = stabilize.linear_program(model, "lp-sq")
    >>> sorted(problem.var_dict)
    ['delta', 'margin', 'v']
    >>> bool(problem.solve(solver="HIGHS") > 0)
    True
    """
    from stabilize.stability.lp import statement

    model = one_model(model, "linear_program")
    chosen = next((each for each in _NAMES if fold(each) == fold(str(name))), None)
    if chosen is None:
        raise StabilizeError(f"unknown program {quoted(name)}; {suggestion(str(name), _NAMES)}")
    chain = _chain_of(model)
    drifts = drift(chain)
    d, V = drifts.net()[0], drifts.phase_changes()[0]
    if chosen != "eta":
        return statement.lp_sq(d, V) if chosen == "lp-sq" else statement.lp_usq(d, V)
    if chain.phases > 1:
        model.refuse(
            f'the eta program is for one phase, and this has {chain.phases}; use "lp-sq" or "lp-usq"'
        )
    return statement.eta(d * chain.pace[0])


def _chain_of(model: Model) -> Chain:
    def none(reason: str) -> StabilizeError:
        return StabilizeError(f"{model.source}: has no linear program, since {reason}; use `classify`")

    if isinstance(model, Queue):
        if model.buffer is not None:
            raise none("its finite buffer decides")
        if model.is_pool()[0]:
            raise none("the programs are for one server that is always there")
        if model.conserves_work or not model.discipline.is_tree_chain:
            raise none(f"the programs are for newest-first queues that lose work, not for {model.discipline}")
        if not model.load()[0]:
            raise none("no work arrives")
        _, model = next(without_transients(model))
    pruned = next(
        small_chains(model) if isinstance(model, Queue) and model.has_rules else chains(model), None
    )
    if pruned is None:
        raise none(
            f"its restart rules give a job too many states (the limit is {MOST_HEADS}, with the phases)"
        )
    _, chain, trapping = pruned
    if not trapping.has_programs:
        raise none(trapping.value)
    return chain
