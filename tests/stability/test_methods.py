"""The methods against each other and against identities, on random models."""

import numpy as np
import pytest
from helpers import marked_queue, sample
from hypothesis import given, settings
from hypothesis import strategies as st

import stabilize
from experiments.benchmark.textbook import optima, with_linprog
from stabilize import classify, classify_many, from_matrices, random_matrices, random_models
from stabilize.chains import newton
from stabilize.effective_load import fresh as returns
from stabilize.stability.fixed_point import pfe
from stabilize.stability.lp import highs
from stabilize.stability.lp import solve as programs

seeds, sizes = st.integers(0, 2**32), st.integers(1, 4)


def side(figure):
    return list(np.where(figure < 1, "stable", "unstable"))


@given(seeds, sizes, sizes, st.integers(0, 2))
def test_no_method_contradicts_another(seed, classes, phases, batches):
    models = random_models(40, classes, phases, batches=batches, seed=seed)
    table = classify_many(models, "all")
    assert list(table.verdict) == side(table.spectral_radius)
    assert (table.spectral_radius[table.xi_stable > 0] < 1).all()
    assert (table.spectral_radius[table.xi_unstable > 0] > 1).all()
    for method in ("auto", "fast", "pfe"):
        assert list(classify_many(models, method).verdict) == list(table.verdict)
    assert list(classify_many(models[:4], "fpp").verdict) == list(table.verdict[:4])


@settings(max_examples=10)
@given(seeds, sizes, sizes)
def test_optima_are_those_of_the_papers_programs(seed, classes, phases):
    arrays = random_matrices(5, classes, phases, seed=seed)
    table = classify_many(from_matrices(**arrays), "lp")
    expected = np.array([optima(arrays, row, with_linprog) for row in range(5)])
    np.testing.assert_allclose(table[["xi_stable", "xi_unstable"]], expected, atol=1e-7)
    assert (expected.min(axis=1) < 1e-9).all()


@given(seeds, sizes)
def test_property_4_1_and_corollary_5_4(seed, classes):
    table = classify_many(random_models(30, classes, 1, batches=1, seed=seed), "all")
    assert ((table.spectral_radius - 1) / (table.pseudo_load - 1)).between(0, 1, "neither").all()
    np.testing.assert_allclose(table.intensity, table.pseudo_load)
    assert list(table.decided_by) == list(np.where(table.pseudo_load < 1, "lp-sq", "lp-usq"))


@given(seeds, sizes, sizes)
def test_property_4_2(seed, classes, phases):
    table = classify_many(random_models(30, classes, phases, service_phases=1, batches=1, seed=seed))
    np.testing.assert_allclose(table.pseudo_load, table.load, rtol=1e-12)
    assert list(table.verdict) == side(table.load)


@given(seeds, sizes)
def test_with_one_class_the_programs_miss_nothing(seed, phases):
    table = classify_many(random_models(30, 1, phases, seed=seed), "lp")
    assert list(table.verdict) == side(table.pseudo_load)


@given(seeds, st.integers(-9, 9))
def test_time_unit_and_labels_change_nothing(seed, power):
    arrays = random_matrices(20, 3, 3, seed=seed)
    D0, *marked = (D[:, ::-1, ::-1] * 10.0**power for D in arrays["D"])
    other = from_matrices(
        [D0, *marked[::-1]], arrays["alpha"][::-1], [T * 10.0**power for T in arrays["T"][::-1]]
    )
    before, after = classify_many(from_matrices(**arrays), "all"), classify_many(other, "all")
    assert list(before.verdict) == list(after.verdict)
    figures = ["load", "pseudo_load", "spectral_radius", "xi_stable", "xi_unstable"]
    np.testing.assert_allclose(before[figures], after[figures], atol=1e-7)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@settings(max_examples=10)
@given(seeds)
def test_gpr_contains_repeat_and_resume(time, seed):
    arrays = random_matrices(25, 2, 2, batches=1, load=(0.8, 1.2), seed=seed)
    if time == "discrete":
        slot = 1 / max(abs(matrix).max() for matrix in [arrays["D"][0], *arrays["T"]])
        arrays["D"] = [np.eye(2) * (k == 0) + slot * D for k, D in enumerate(arrays["D"])]
        arrays["T"] = [np.eye(2) + slot * T for T in arrays["T"]]
    for choice in ("repeat", "resume"):
        general = from_matrices(**arrays, time=time, discipline="lcfs-gpr", on_preemption=[choice] * 2)
        special = from_matrices(**arrays, time=time, discipline=f"lcfs-{choice}")
        for method in ("auto", "fast"):
            assert list(classify_many(general, method).verdict) == list(classify_many(special).verdict)


@settings(max_examples=10)
@given(seeds)
def test_a_matrix_tree_chain_is_the_queue_that_it_describes(seed):
    arrays = random_matrices(1, 1, 3, service_phases=1, load=(0.7, 1.3), seed=seed)
    (D0, D1), mu = (D[0] for D in arrays["D"]), -arrays["T"][0][0, 0, 0]
    blocks = [([], mu * np.eye(3)), (["a"], D0 - mu * np.eye(3)), (["a", "a"], D1)]
    chain = stabilize.from_dict(
        {"kind": "tree-chain", "rules": [{"top": "a", "becomes": w, "A": A} for w, A in blocks]}
    )
    assert classify(chain).verdict == classify(from_matrices(**arrays), "fast").verdict


def test_the_result_exposes_its_evidence():
    model = sample("repeat-batches", mu=30)
    result, D0, D = classify(model), model.arrivals.D0[0], model.arrivals.D[0]
    arriving = np.column_stack([(D[0] + 2 * D[2]).sum(axis=1), (D[1] + 2 * D[3]).sum(axis=1)])
    Xa, Xb = result.X
    returning = D[0] @ Xa + D[1] @ Xb + D[2] @ Xa @ Xa + D[3] @ Xb @ Xb
    drifts = []
    for k, law in enumerate(model.services):
        F = np.diag(
            [
                law.alpha[0] @ np.linalg.solve(-rate * np.eye(2) - law.T[0], law.exits[0])
                for rate in np.diag(D0)
            ]
        )
        C = (np.eye(2) - F) @ np.linalg.inv(-D0)
        drifts += list(
            C @ (arriving @ result.delta + (D0 + D.sum(axis=0)) @ result.v) - result.delta[k] * F.sum(axis=1)
        )
        np.testing.assert_allclose(F + C @ returning @ result.X[k], result.X[k])
    assert max(drifts) == pytest.approx(-result.xi_stable)
    assert max(abs(np.linalg.eigvals(result.P))) == pytest.approx(0.9561191, abs=1e-7)
    np.testing.assert_allclose(classify(model, "fast").P, result.P)


def test_a_solver_that_claims_too_much_is_not_believed(monkeypatch):
    def boast(*arguments):
        found = highs.maximise_margin(*arguments)
        return found._replace(optimum=found.optimum + 0.5)

    monkeypatch.setattr(programs, "maximise_margin", boast)
    assert classify(sample("repeat-batches"), "lp").verdict == "undecided"


def test_a_fixed_point_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(pfe, "_LATE_SWEEPS", (1,))
    monkeypatch.setattr(pfe, "_EARLY_SWEEPS", (1,))
    monkeypatch.setattr(returns, "solve_stein", lambda c, L, M, Y: np.nan * Y)
    monkeypatch.setattr(newton, "_STEPS", 1)
    result = classify(sample("repeat-batches", mu=25.2))
    assert (result.verdict, result.spectral_radius) == ("error", None)
    assert "did not converge" in result.error


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "phases"), [(3, 6), (2, 34)])
def test_larger_models_at_the_boundary(classes, phases):
    # With exponential service the load decides, which sets each side exactly.
    for load, verdict in ((1 - 1e-9, "stable"), (1, "critical"), (1 + 1e-9, "unstable")):
        model = random_models(1, classes, phases, service_phases=1, load=(load, load))
        assert classify(model, "pfe").verdict == verdict


def test_erlang_stages_may_differ_along_a_stack():
    service = {"type": "erlang", "stages": "n", "mean": 0.75}
    for discipline, expected in (("lcfs-repeat", "sssuu"), ("lcfs-gpr", "sssss")):
        model = marked_queue(0, {"a": 1}, {"a": service}, discipline, parameters={"n": 1})
        table = classify_many(model.with_parameters(n=[1, 2, 4, 5, 30]))
        assert "".join(table.verdict.str[0]) == expected
