"""Whether a simulation can be trusted: its intervals, its drift, its warnings and its refusals."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, exponential, fixed, marked_queue, poisson_queue, sample, tree_chain
from matplotlib.figure import Figure

import stabilize
from stabilize import StabilizeError, StabilizeWarning, simulate


def quietly(model, **options):
    with warnings.catch_warnings(action="ignore", category=StabilizeWarning):
        return simulate(model, **options)


@pytest.mark.slow
def test_intervals_cover_as_often_as_they_claim():
    """At 80%, both too narrow and too wide an interval would show in 100 runs."""
    model = poisson_queue((0.5, exponential(1)), discipline="fcfs")
    exact = pd.Series(
        {"idle_probability": 0.5, "mean_in_system": 1, "mean_busy_period": 2, "sojourn_variance": 4}
    )
    held = 0
    for seed in range(100):
        table = quietly(model, events=40_000, seed=seed, confidence=0.8).table
        rows = table[table["class"].isna()].set_index("measure").loc[exact.index]
        held += exact.between(rows["low"], rows["high"])
    assert held.between(70, 90).all(), held


def random_trees(count):
    rng = np.random.default_rng(0)
    for n in range(count):
        rules = {}
        for top in "ab":
            blocks = rng.random((4, 2, 2)) ** 3 * np.array([2, 1, 1, 0.5])[:, None, None]
            blocks /= blocks.sum(axis=(0, 2), keepdims=True)
            rules |= {f"{top}>{word}": A for word, A in zip(["", "b", f"{top}a", "bab"], blocks, strict=True)}
        yield tree_chain(rules, "discrete" if n % 2 else "continuous")


@pytest.mark.parametrize(
    "models",
    [
        lambda: random_trees(14),
        *(
            lambda discipline=discipline: stabilize.random_models(
                12, batches=1, seed=3, discipline=discipline
            )
            for discipline in ("lcfs-repeat", "lcfs-gpr", "fcfs")
        ),
    ],
)
def test_drift_agrees_with_the_verdict(models):
    verdicts = []
    for model in models():
        verdicts.append(stabilize.classify(model, method="fast").verdict)
        run = quietly(model, events=100_000)
        if run.drift.low <= 0 and run.value("idle_probability") < 0.02:  # too near the boundary to tell yet
            run = quietly(model, events=3_000_000)
        assert (run.drift.low > 0) == (verdicts[-1] == "unstable"), model.name
    assert set(verdicts) == {"stable", "unstable"}


@pytest.mark.parametrize("discipline", ["lcfs-repeat", "fcfs", "foreground-background"])
def test_an_unstable_queue_gives_its_drift_and_is_cut_off(discipline):
    with pytest.warns(StabilizeWarning, match="drifting upward .* ended on reaching 1,000,000"):
        run = simulate(
            poisson_queue((10, exponential(1)), discipline=discipline), events=1e12, confidence=0.9999
        )
    assert run.drift.low < 9 < run.drift.high < 9.1
    assert run.events < 1_300_000
    assert run.table.dropna(subset="low")["measure"].tolist() == ["drift"]
    assert run.path["in_system"].iloc[-1] >= 1_000_000


def test_a_stack_that_explodes_is_cut_off():
    with pytest.warns(StabilizeWarning, match="drifting upward"):
        assert simulate(tree_chain({"a>" + "a" * 1000: 1})).drift.value == 999


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda: poisson_queue((0.97, exponential(1))),
            "too short: the number in the system changes too slowly",
        ),
        (
            lambda: poisson_queue((1, fixed(0.2)), (1e-10, fixed(25))),
            "too short: class 'b' arrived at rate 0 ",
        ),
        (
            lambda: marked_queue([[0, 1e-9], [1e-9, 0]], {"a": [[2, 0], [0, 1]]}, {"a": exponential(5)}),
            "too short: class 'a' arrived at rate .* and not 1.5",
        ),
        (lambda: poisson_queue((2, exponential(1)), buffer=100), "too short: .* sojourns go uncounted"),
        (lambda: poisson_queue((2, exponential(1)), buffer=10**6), "drifting upward .* still filling"),
        (lambda: poisson_queue((0.1, exponential(1)), buffer=50), "too short: nobody was lost"),
        (
            lambda: poisson_queue(
                (0.01, {"type": "pareto", "shape": 1.9, "scale": 1}), discipline="lcfs-resume"
            ),
            "class 'a' has an infinite variance",
        ),
    ],
)
def test_warnings(model, message):
    with pytest.warns(StabilizeWarning, match=message):
        simulate(model(), events=50_000)


def test_what_was_never_seen_has_no_upper_end():
    run = quietly(poisson_queue((0.1, exponential(1)), buffer=50), events=10_000)
    value, low, high = run.estimate("loss_probability")
    assert value == low == 0
    assert math.isnan(high)
    assert math.isnan(run.length_distribution(40)["high"].iloc[-1])


def test_a_seed_repeats_a_run():
    model = sample("mostly-short-jobs")
    first = simulate(model, events=50_000, seed=None)
    assert first.events == 50_000
    assert first.table.equals(simulate(model, events=50_000, seed=first.seed).table)
    assert not first.table.equals(simulate(model, events=50_000, seed=None).table)
    lengths = first.length_distribution()
    assert lengths["in_system"] @ lengths["probability"] == pytest.approx(first.value("mean_in_system"))


STIFF = {"type": "phase-type", "alpha": [1, 0], "T": [[-1e9, 1e9], [1e9, -1e9 - 1]]}


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda: "model.toml", {}, "takes a model, not a str"),
        (lambda: stabilize.random_models(2), {}, "takes one model"),
        (lambda: sample("threshold"), {"events": 10}, "events: 10 is not a whole number from 1000"),
        (lambda: sample("threshold"), {"events": math.inf}, "events: inf"),
        (lambda: sample("threshold"), {"seed": -1}, "seed: -1"),
        (lambda: sample("threshold"), {"confidence": 95}, "confidence: 95"),
        (lambda: poisson_queue((0, fixed(1))), {}, "nobody ever arrives"),
        (lambda: poisson_queue((0.1, STIFF)), {}, "classes.a.service: the phase changes 2e.09 times"),
        (
            lambda: marked_queue([[0, 1e5], [1e5, 0]], {"a": [[2, 0], [0, 0]]}, {"a": fixed(0.1)}),
            {},
            "arrivals.D0: the phase changes 1e.05 times .* 20,000 events at most",
        ),
        (lambda: tree_chain({"a>b": 1, "b>b": 0}, "continuous"), {}, "no rule for the top 'b' applies"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(StabilizeError, match=message):
        simulate(model(), **options)


@pytest.mark.parametrize(
    ("name", "ask", "message"),
    [
        ("threshold", lambda run: run.length_distribution(10**9), "up_to"),
        ("threshold", lambda run: run.length_distribution(at="departures"), "at: 'departures'"),
        ("threshold", lambda run: run.sojourn_distribution(1, "c"), "no class 'c'"),
        ("threshold", lambda run: run.sojourn_quantiles(1), "probabilities"),
        ("threshold", lambda run: run.string_probability("ab"), "not a list"),
        ("threshold", lambda run: run.string_probability([None]), "no class"),
        ("threshold", lambda run: run.string_probability([("a", 1)]), "lcfs-gpr only"),
        ("slotted-gpr", lambda run: run.string_probability([("a", 3)]), "the phase of 'a'"),
        ("slotted-gpr", lambda run: run.waiting_quantiles(0.5), "use the sojourn time"),
        ("foreground-background", lambda run: run.string_probability([]), "use `joint_distribution`"),
        ("scalar-chain", lambda run: run.sojourn_quantiles(0.5), "a tree chain has no"),
        ("scalar-chain", lambda run: run.estimate("mean_in_sistem"), "did you mean"),
    ],
)
def test_refusals_of_a_result(name, ask, message):
    with pytest.raises(StabilizeError, match=message):
        ask(quietly(sample(name), events=1000))


@pytest.mark.parametrize(("rate", "label"), [(0.4, "mean"), (0.8, "drift")])
def test_plot_shows_the_path_and_its_mean_or_drift(rate, label):
    run = quietly(sample("fixed-jobs", rate=rate), events=20_000)
    path, guide = stabilize.plot_path(run, ax=Figure().add_subplot()).lines
    assert path.get_ydata().tolist() == run.path["in_system"].tolist()
    assert guide.get_label().startswith(label)


def test_command(cli, tmp_path):
    common = (
        "simulate",
        MODELS / "threshold.toml",
        "--set",
        "N=3",
        "--events",
        "1e5",
        "--seed",
        4,
        "--format",
        "json",
    )
    run = simulate(sample("threshold", N=3), events=100_000, seed=4)
    outcome = cli(*common, "--plot", tmp_path / "path.png")
    assert [row["high"] for row in outcome.rows()] == run.table["high"].tolist()
    assert (tmp_path / "path.png").read_bytes().startswith(b"\x89PNG")
    (row,) = cli(*common, "--string-probability", "a,b", "--at", "arrivals").rows()
    assert tuple(row.values()) == ("a,b", *run.string_probability(["a", "b"], at="arrivals"))
    rows = cli(*common, "--waiting-quantiles", "0.5,0.9", "--class", "b").rows()
    assert rows == run.waiting_quantiles([0.5, 0.9], "b").to_dict("records")
    assert cli(*common, "--events", "1.5").status == 2


def test_an_average_over_a_handful_of_episodes_has_no_interval():
    model = poisson_queue((0.2, exponential(1)), discipline="fcfs-lcfs", threshold=4)
    run = stabilize.simulate(model, events=100_000)
    value, *ends = run.estimate("virtual_waiting_lcfs_mean")
    assert value > 0 and np.isnan(ends).all()
    assert np.isfinite(run.estimate("virtual_waiting_fcfs_mean")).all()
