"""The searches on pools, whose verdicts may be simulated."""

import matplotlib
import numpy as np
import pytest
from helpers import MODELS, exponential, fixed, sample
from pytest import approx
from ruled import SAME

import stabilize
from stabilize import StabilizeWarning
from stabilize.screening import scan
from stabilize.screening.noise import may_be_simulated, to_its_error
from stabilize.stability.distance import Reading
from stabilize.stability.findings import Verdict, by_sign

matplotlib.use("agg")
EDGE = 1.5691201  # of `gangs`, from its saturated Markov chain


def gangs(**parameters):
    """Jobs of 1, 4 and 8 slots on 8 servers. `x` multiplies their rates, and `size` their sizes."""
    kinds = {"a": (0.7, 1, 1), "b": (0.2, 2, 4), "c": (0.1, 2, 8)}
    classes = {
        name: {"rate": f"{rate} * x", "service": exponential(f"1 / ({mean} * size)"), "slots": slots}
        for name, (rate, mean, slots) in kinds.items()
    }
    parameters = {"x": 1, "size": 1} | parameters
    return stabilize.from_dict(
        {"discipline": "fcfs", "servers": 8, "parameters": parameters, "classes": classes}
    )


def reclaimed():
    """One level under reclaims, which has a formula."""
    job = {"rate": "rate", "service": fixed(3), "on_preemption": SAME, "restart_cost": 0.25}
    keys = {"discipline": "fcfs", "servers": 4, "reclaim": {"rate": 0.2, "downtime": 0.5}}
    return stabilize.from_dict(keys | {"parameters": {"rate": 0.5}, "classes": {"job": job}})


def test_a_pool_with_a_formula_is_searched_exactly():
    model, edge = reclaimed(), 4 / (1.1 * np.exp(0.05) * np.expm1(0.6) / 0.2)
    assert not may_be_simulated(model)
    row = stabilize.headroom([model]).iloc[0]
    assert row["headroom"] == approx(edge / 0.5, rel=1e-9) and np.isnan(row["headroom_error"])
    assert stabilize.boundary(model, "rate", 0.1, 2)["rate"].item() == approx(edge, rel=1e-9)
    assert stabilize.elasticities(model)["elasticity"].item() == -1
    best = stabilize.optimize(model, {"rate": (0.1, 2)}, maximize="rate", subject_to="headroom >= 2")
    assert best.objective == approx(edge / 2, rel=1e-8) and best.headroom_error is None


def test_a_sweep_gives_each_headroom_its_error():
    table = stabilize.sweep(gangs(), {"x": [1, 1.8]}, headroom=True)
    assert table["verdict"].tolist() == ["stable", "unstable"]
    assert (abs(table["headroom"] - EDGE / table["x"]) < 2 * table["headroom_error"]).all()
    assert (table["headroom_error"] < 0.02).all() and (table["headroom"] == table["headroom"].round(5)).all()


def test_a_stack_may_mix_one_server_with_pools():
    table = stabilize.headroom(sample("runners").with_parameters(runners=[1, 8]))
    assert table["headroom"][0] == stabilize.headroom(sample("runners", runners=1))
    assert table["headroom_error"].isna().tolist() == [True, False]
    assert table["headroom"][1] == approx(1.279, abs=0.02)


def test_a_simulated_boundary_holds_the_true_one():
    row = stabilize.boundary(gangs(), "x", 0.5, 3).iloc[0]
    assert row["stable_side"] == "below" and abs(row["x"] - EDGE) <= row["boundary_error"] < 0.1


@pytest.mark.slow
def test_the_least_number_of_servers(cli):
    assert stabilize.boundary(sample("runners"), "runners", 1, 20)["runners"].tolist() == [7]
    asked = "--vary", "runners=1:20", "--minimize", "runners", "--subject-to", "headroom >= 1.2"
    result = cli("optimize", MODELS / "runners.toml", *asked, "--format", "json")
    (row,) = result.rows()
    assert row["runners"] == 8 and abs(row["headroom"] - 1.279) < 2 * row["headroom_error"]
    assert "simulated" in result.err


def test_a_constraint_must_hold_through_the_noise():
    """At 8 runners the headroom is met only by its own estimate."""
    model = sample("runners")
    bound = f"headroom >= {stabilize.headroom(model)}"
    best = stabilize.optimize(model, {"runners": [7, 8, 9]}, minimize="runners", subject_to=bound)
    assert best.parameters == {"runners": 9} and "to tell, and was left out: runners = 8" in str(best)


@pytest.mark.slow
def test_a_continuous_search_is_short_and_ends_on_the_safe_side():
    best = stabilize.optimize(gangs(), {"x": (0.1, 3)}, maximize="x", subject_to="headroom >= 1.2")
    assert 0.97 * EDGE / 1.2 < best.objective <= 1.003 * EDGE / 1.2
    assert best.objective == round(best.objective, 2) and int(best.notes[0].split()[6]) < 50


def test_simulated_elasticities():
    table = stabilize.elasticities(gangs())
    assert (abs(table["elasticity"] + 1) < 2 * table["elasticity_error"]).all()
    assert (table["elasticity_error"] < 0.1).all()


def test_the_command_says_that_it_simulated(cli):
    result = cli("headroom", MODELS / "runners.toml", "--class", "build")
    assert "headroom_error" in result.out and "This was simulated" in result.err


@pytest.fixture
def noisy_edge(monkeypatch):
    """Puts in place of the simulator a figure that crosses 1 at x = 1.5, with this slope and 1% of noise."""

    def install(slope):
        generator, read = np.random.default_rng(0), []

        def gauge(models):
            x = models.arrivals.rates[:, 0] / 0.7
            excess = slope * (x - 1.5) + generator.normal(0, 0.005, len(x))
            read.extend(x)
            verdict = by_sign(excess, 0.02, within=Verdict.UNDECIDED)
            return Reading(verdict, excess, x, np.full(len(x), None), np.full(len(x), 0.01))

        monkeypatch.setattr(scan, "gauge", gauge)
        return read

    return install


@pytest.mark.parametrize("slope", [5, 1, 0.1])
def test_a_boundary_does_not_chase_noise(noisy_edge, slope):
    read = noisy_edge(slope)
    (row,) = stabilize.boundary(gangs(), "x", 1, 2).itertuples()
    assert abs(row.x - 1.5) <= row.boundary_error < 0.05 / slope and len(read) < 45


def test_values_that_stay_undecided_are_no_side(noisy_edge):
    noisy_edge(0.1)
    with pytest.warns(StabilizeWarning) as caught:
        assert stabilize.boundary(gangs(), "x", 1, 1.55).empty
    assert "is undecided for x from" in str(caught[-2].message)
    assert "undecided or stable at every value" in str(caught[-1].message)


@pytest.mark.slow
def test_a_simulated_map_follows_the_true_edge():
    ax = stabilize.plot_sweep(gangs(), {"x": "0.5:3:5", "size": "0.6:2:5"})
    (line,) = (each for each in ax.lines if each.get_label() == "boundary, simulated")
    assert np.prod(line.get_xydata(), axis=1) == approx(EDGE, rel=0.03)
    assert "undecided" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_digits_follow_the_error():
    assert to_its_error(1.2791234, 0.0063456) == (1.2791, 0.0063)
    assert to_its_error(1234.5, 123.4) == (1230, 120)
