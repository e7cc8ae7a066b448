"""The programs as the papers state them: against the papers' own formulas, and against the tuned path."""

import subprocess
import sys

import cvxpy as cp
import highspy
import numpy as np
import pytest
from helpers import MODELS, exponential, fixed, poisson_queue, sample, tree_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from ruled import SAME, empirical, ruled

import stabilize
from experiments.benchmark.textbook import optima, with_linprog
from stabilize import StabilizeError, StabilizeWarning, classify, linear_program
from stabilize.stability.lp import highs, margin

COLUMNS = {"lp-sq": "xi_stable", "lp-usq": "xi_unstable", "eta": "eta"}


def optimum(model, name):
    return linear_program(model, name).solve(solver=cp.HIGHS)


@settings(max_examples=20)
@given(
    st.integers(0, 2**32),
    st.integers(1, 3),
    st.integers(1, 4),
    st.integers(0, 2),
    st.sampled_from(["lcfs-repeat", "lcfs-gpr"]),
)
def test_the_tuned_path_has_the_optima_of_the_statement(seed, classes, phases, batches, discipline):
    models = stabilize.random_models(3, classes, phases, batches=batches, seed=seed, discipline=discipline)
    table = stabilize.classify_many(models, "all")
    for name in list(COLUMNS)[: 3 if phases == 1 else 2]:
        assert [optimum(model, name) for model in models] == pytest.approx(table[COLUMNS[name]], abs=1e-7)


def test_the_statement_has_the_optima_of_he_and_lis_formulas():
    arrays = stabilize.random_matrices(4, 3, 2)
    for row, model in enumerate(stabilize.from_matrices(**arrays)):
        found = optimum(model, "lp-sq"), optimum(model, "lp-usq")
        assert found == pytest.approx(optima(arrays, row, with_linprog), abs=1e-9)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (sample("scalar-chain"), "eta"),
        (sample("slotted-gpr"), "lp-sq"),
        (ruled("lcfs-repeat", (0.1, empirical(1, 2), {"on_preemption": SAME})), "lp-sq"),
    ],
)
def test_every_kind_of_chain_has_its_program(model, name):
    due = getattr(classify(model, "all"), COLUMNS[name])
    assert due != 0 and optimum(model, name) == pytest.approx(due, abs=1e-9)


def test_a_user_can_constrain_it_solve_it_otherwise_and_write_it(tmp_path):
    model = sample("repeat-batches", mu=40)
    problem, best = linear_program(model, "LP-SQ"), classify(model).xi_stable
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(best, abs=1e-6)
    delta = problem.var_dict["delta"]
    assert cp.Problem(problem.objective, [*problem.constraints, delta[0] == delta[1]]).solve() < best / 2

    linear_program(model, "lp-sq").solve(solver=cp.HIGHS, write_model_file=str(tmp_path / "sq.mps"))
    solver = highspy.Highs()
    solver.readModel(str(tmp_path / "sq.mps"))
    solver.run()
    assert abs(solver.getObjectiveValue()) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "name", "why"),
    [
        (poisson_queue((1, fixed(1)), discipline="fcfs"), "lp-sq", "that lose work, not for fcfs"),
        (sample("shared-priority"), "lp-sq", "not for priority"),
        (poisson_queue((1, fixed(1)), buffer=3), "lp-sq", "finite buffer"),
        (poisson_queue((0, fixed(1))), "lp-usq", "no work arrives"),
        (ruled("lcfs-repeat", (0.1, exponential(1), {"on_preemption": SAME})), "lp-sq", "too many states"),
        (tree_chain({"a>a": [[1]]}), "eta", "never empties"),
        (sample("repeat-batches"), "eta", "for one phase"),
        (sample("repeat-batches"), "pfe", "lp-sq, lp-usq, eta"),
    ],
)
def test_a_model_with_no_such_program_says_why(model, name, why):
    with pytest.raises(StabilizeError, match=why):
        linear_program(model, name)


def test_the_programs_need_no_scs():
    script = "import sys; sys.modules['scs'] = None; from stabilize.cli import main; main(sys.argv[1:])"
    command = [sys.executable, "-c", script, "classify", MODELS / "fixed-jobs.toml"]
    assert "Proved by LP-USQ" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_standard_form_that_is_not_as_assumed_is_not_used(monkeypatch, request):
    request.addfinalizer(highs.solver_loads.cache_clear)
    highs.solver_loads.cache_clear()
    dual = margin.dual_of_margin
    monkeypatch.setattr(margin, "dual_of_margin", lambda M, weights: dual(2 * M, weights))
    with pytest.warns(StabilizeWarning, match="scaled or reordered"):
        result = classify(sample("repeat-batches", mu=30))
    assert (result.verdict, result.decided_by) == ("stable", "pfe")


@pytest.mark.parametrize(
    ("model", "decided_by", "sentence"),
    [
        (
            ruled("lcfs-repeat", (0.1, exponential(1), {"on_preemption": SAME})),
            "pfe",
            "by the effective load",
        ),
        (sample("repeat-batches", mu=25.2), "pfe", "(PFE), as the linear programs cannot say"),
        (poisson_queue((0, fixed(1))), "load", "No work ever arrives"),
    ],
)
def test_the_sentence_names_what_decided(model, decided_by, sentence):
    result = classify(model)
    assert result.decided_by == decided_by and sentence in str(result)
    assert ("PFE" in str(result)) == np.isfinite(result.spectral_radius or np.nan)
