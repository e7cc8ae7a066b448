"""What `analyze` refuses, its command, and its agreement with the simulator."""

import numpy as np
import pandas as pd
import pytest
from brute_force import random_gpr, under
from helpers import MODELS, exponential, fixed, poisson_queue, sample
from pytest import approx

import stabilize
from stabilize import StabilizeError

SLOTTED = MODELS / "slotted-gpr.toml"


@pytest.fixture(scope="module")
def slotted():
    return stabilize.analyze(sample("slotted-gpr"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sample("repeat-batches"), "verdict is unstable"),
        (lambda: poisson_queue((1, exponential(1)), discipline="lcfs-resume"), "verdict is critical"),
        (lambda: sample("scalar-chain"), "tree chain.*`simulate`"),
        (lambda: poisson_queue((1, fixed(1)), discipline="fcfs", servers=2), "servers.*`simulate`"),
        (lambda: poisson_queue((0, fixed(1))), "no customer ever arrives"),
        (lambda: stabilize.random_models(2), "takes one model"),
        (lambda: "model.toml", "takes a model"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(StabilizeError, match=message):
        stabilize.analyze(make())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda found: found.length_distribution(-1), "up_to"),
        (lambda found: found.joint_distribution(10**6), "up_to"),
        (lambda found: found.length_distribution(at="departures"), "'any' or 'arrivals'"),
        (lambda found: found.length_distribution(arriving="A"), "did you mean 'a'"),
        (lambda found: found.string_probability("ab"), "not a list"),
        (lambda found: found.string_probability([("a", 3)]), "from 1 to 2"),
        (lambda found: found.sojourn_distribution([1, -1]), "not negative"),
        (lambda found: found.sojourn_distribution("soon"), "not a number"),
        (lambda found: found.sojourn_quantiles(1), "below 1"),
        (lambda found: found.sojourn_transform(-1 + 1j), "real part"),
        (lambda found: found.sojourn_quantiles(0.5, length=2), "name the job's class"),
        (lambda found: found.sojourn_by_length([1]), "use that of its class$"),
        (lambda found: found.waiting_distribution([1]), "use the sojourn time$"),
    ],
)
def test_bad_arguments(slotted, call, message):
    with pytest.raises(StabilizeError, match=message):
        call(slotted)


def test_a_distribution_stops_where_little_is_left(slotted):
    lengths = slotted.length_distribution()
    assert lengths.attrs["beyond"] <= 1e-9 < lengths.attrs["beyond"] + lengths["probability"].iloc[-1]
    found = [
        slotted.length_distribution(4, **how)["probability"]
        for how in ({"arriving": "a"}, {"arriving": "b"}, {"at": "arrivals"})
    ]
    assert np.array([7, 4]) / 11 @ found[:2] == approx(found[2].to_numpy())


def test_the_command_prints_what_python_returns(cli, slotted):
    for arguments, expected in {
        "": slotted.table,
        "--length-distribution --up-to 3 --arriving b": slotted.length_distribution(3, arriving="b"),
        "--joint-distribution --up-to 0 --at arrivals": slotted.joint_distribution(0, at="arrivals"),
        "--sojourn-distribution 0:10:3 --class a": slotted.sojourn_distribution([0, 5, 10], "a"),
        "--sojourn-quantiles 0.5,0.9": slotted.sojourn_quantiles([0.5, 0.9]),
        "--sojourn-transform 1": pd.DataFrame({"s": [1.0], "transform": slotted.sojourn_transform([1])}),
    }.items():
        outcome = cli("analyze", SLOTTED, *arguments.split(), "--format", "json")
        pd.testing.assert_frame_equal(pd.DataFrame(outcome.rows()), expected, check_dtype=False)
        assert ("Longer queues" in outcome.err) == ("--up-to" in arguments)
    rows = cli("analyze", SLOTTED, "--string-probability", "a:2, b", "--format", "json").rows()
    assert rows == [{"waiting": "a:2, b", "probability": slotted.string_probability([("a", 2), "b"])}]
    rows = cli("analyze", SLOTTED, "--loss-target", 0.0054, "--format", "json").rows()
    assert rows == [{"buffer": 10, "loss_probability": approx(0.00537089)}]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--discipline lcfs-resume", "verdict is unstable"),
        ("--length-distribution --sojourn-quantiles 0.5", "once for each"),
        ("--up-to 0", "--up-to goes with"),
        ("--sojourn-quantiles half", "cannot be read"),
        ("--loss-target 0", "loss target"),
        ("--thresholds 1.5,2", "whole numbers"),
        ("--plot figure.png", "--plot draws"),
    ],
)
def test_the_command_refuses(cli, arguments, message):
    status, out, err = cli("analyze", SLOTTED, *arguments.split())
    assert (status, out) == (2, "")
    assert message in err


def general_laws(described):
    laws = [fixed(1.5), {"type": "lognormal", "mu": 0, "sigma": 1}]
    if described["time"] == "discrete":
        laws = [fixed(2), {"type": "pmf", "probabilities": [0.5, 0, 0.3, 0.2]}]
    classes = {name: {"service": law} for name, law in zip("ab", laws, strict=True)}
    return {**described, "discipline": "lcfs-repeat", "classes": classes}


@pytest.mark.parametrize("buffer", ["unlimited", 2])
@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize(
    "variant", [dict, lambda d: under("lcfs-resume", d), general_laws], ids=["gpr", "resume", "repeat"]
)
def test_the_simulator_agrees(variant, time, buffer):
    for seed in range(2):
        model = stabilize.from_dict(
            {**variant(random_gpr(seed, time, ("a", "b", "bab"), busy=0.12)), "buffer": buffer}
        )
        exact = stabilize.analyze(model).table
        both = exact.merge(
            stabilize.simulate(model, seed=seed, events=500_000).table, on=["measure", "class"]
        )
        assert len(both) == len(exact)
        # Each side of a 95% interval is about two standard errors.
        width = both["high"] - both["low"]
        assert (abs(both["value_x"] - both["value_y"]) <= 1.25 * width).all(), both
        assert (width < 0.1 * both["value_x"])[both["measure"] == "mean_in_system"].all()


@pytest.mark.parametrize(
    ("name", "option", "column", "values"),
    [
        ("threshold", "--thresholds=1:2", "threshold", {1, 2}),
        ("foreground-background", "--sojourn-by-length=0.1,0.3", "length", {0.1, 0.3}),
    ],
)
def test_the_command_draws(cli, tmp_path, name, option, column, values):
    figure = tmp_path / "figure.svg"
    outcome = cli("analyze", MODELS / f"{name}.toml", option, "--plot", figure, "--format", "json")
    assert {row[column] for row in outcome.rows()} == values
    assert "</svg>" in figure.read_text("utf-8")
