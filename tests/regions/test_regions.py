"""`regions`: proved boxes against closed forms and against `classify`."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, STORED, exponential, fixed, poisson_queue, sample, tree_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import stabilize
from experiments.benchmark.random_ranges import KINDS, RANGES, designs_in, random_model
from stabilize import StabilizeError, StabilizeWarning
from stabilize.screening.regions import bounds, partition
from stabilize.screening.regions.enclosures import Enclosure

quietly = pytest.mark.filterwarnings("ignore::stabilize.StabilizeWarning")


def one_class(rate="x", service=None, x=0.5, **keys):
    return poisson_queue((rate, service or exponential(1)), parameters={"x": x}, **keys)


def verdicts_at(boxes, x):
    return set(boxes.verdict[(boxes.x_low <= x) & (x <= boxes.x_high)])


def assert_edge(boxes, edge, coverage=0.99):
    """Stable below the edge, and unstable above it."""
    assert (
        boxes.x_high[boxes.verdict == "stable"].max() < edge < boxes.x_low[boxes.verdict == "unstable"].min()
    )
    assert boxes.share[boxes.verdict != "undecided"].sum() >= coverage
    assert boxes.share.sum() == pytest.approx(1)


def assert_classify_agrees(kind, seed, budget, designs):
    model = random_model(kind, seed)
    boxes = stabilize.regions(model, RANGES, budget=budget)
    if (boxes.verdict != "undecided").any():
        found = stabilize.sweep(model, designs_in(boxes, designs, np.random.default_rng(seed)), "fast")
        assert found.verdict.tolist() == found.proved.tolist()
    return set(boxes.verdict)


@quietly
@pytest.mark.parametrize("kind", ["lcfs-gpr", "fcfs"])
def test_classify_agrees_in_the_boxes_of_a_random_model(kind):
    assert assert_classify_agrees(kind, 0, 40, 200) == {"stable", "unstable", "undecided"}


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_classify_never_disagrees_with_a_proved_box(kind, seed):
    assert_classify_agrees(kind, seed, 100, 400)


@pytest.mark.parametrize(
    ("keys", "edge", "route"),
    [
        ({"service": fixed(1)}, math.log(2), "lp-box"),  # E exp(-λS) = 1/2
        ({"service": {"type": "erlang", "stages": 2, "mean": 1}}, 2 * (math.sqrt(2) - 1), "lp-box"),
        ({"discipline": "lcfs-gpr"}, 1, "lp-box"),
        ({"discipline": "fcfs", "service": {"type": "weibull", "shape": 0.5, "scale": 1.1}}, 1 / 2.2, "load"),
        ({"discipline": "lcfs", "servers": 3, "service": fixed(4)}, 0.75, "load"),
        ({"service": fixed(2), "time": "discrete"}, (3 - math.sqrt(5)) / 2, "lp-box"),  # 2p + (1 - p)p = 1
    ],
)
def test_the_edge_of_a_closed_form_is_in_no_proved_box(keys, edge, route):
    boxes = stabilize.regions(one_class(**keys), {"x": (0, 1 if "time" in keys else 1.3)}, coverage=0.97)
    assert_edge(boxes, edge, 0.97)
    assert set(boxes.decided_by.dropna()) == {route}


def test_a_tree_chain_that_grows_only_by_uncovered_symbols():
    model = tree_chain({"a>bc": 1, "c>": 1, "b>aa": "x", "b>": "1 - x"}, parameters={"x": 0.2})
    assert_edge(stabilize.regions(model, {"x": (0.05, 0.9)}, coverage=0.95), 0.5, 0.95)


def test_proofs_reach_into_the_band_where_the_papers_programs_are_silent():
    for mu, verdict in ((26, "stable"), (22, "unstable")):
        assert stabilize.classify(sample("repeat-batches", mu=mu), "lp").verdict == "undecided"
        assert stabilize.regions(sample("repeat-batches"), {"mu": (mu - 0.2, mu + 0.2)}).verdict.tolist() == [
            verdict
        ]


@pytest.mark.slow
def test_the_map_of_the_shared_worker():
    boxes = stabilize.regions(sample("shared-worker"), {"requests": (0, 12), "report_time": (0.1, 4)})
    shares = boxes.groupby("verdict").share.sum()
    assert shares["undecided"] <= 0.01
    assert shares["stable"] < 0.2485 < 1 - shares["unstable"]


def test_a_spike_that_sweeps_miss_is_in_no_stable_box():
    peak = 3.14159
    model = one_class(f"0.5 + exp(-((x - {peak}) / 5e-5)^2)")
    assert stabilize.classify(model.with_parameters(x=peak)).verdict == "unstable"
    assert set(stabilize.sweep(model, {"x": "0:10:1001"}, "fast").verdict) == {"stable"}
    with pytest.warns(StabilizeWarning):
        assert stabilize.boundary(model, "x", 0, 10).empty
    assert verdicts_at(stabilize.regions(model, {"x": (0, 10)}), peak) == {"undecided"}
    assert verdicts_at(stabilize.regions(model, {"x": (0, 10)}, coverage=1 - 2e-6), peak) == {"unstable"}


@quietly
@pytest.mark.parametrize(
    ("keys", "bad"),
    [
        ({"rate": "0.2 + abs(1e-9 / (x - 0.3))"}, 0.3),
        ({"rate": "0.2 + 0 * sqrt(abs(x - 0.3) - 1e-7)"}, 0.3),
        ({"rate": "abs(x - 0.3) - 1e-7"}, 0.3),
        ({"rate": "0.2 + 5 * floor(1.0000001 - abs(x - 0.3))"}, 0.3),
        ({"rate": 0.1, "service": exponential("1 / abs(x - 0.3)")}, 0.3),
        (
            {
                "rate": 0.1,
                "service": {"type": "erlang", "stages": "2 + max(0, 0.5 - 1e6*abs(x - 0.3))", "mean": 1},
            },
            0.3,
        ),
        (
            {
                "rate": 0.1,
                "service": {
                    "type": "hyperexponential",
                    "rates": [1, 2],
                    "probabilities": [0.5, "0.5 + exp(-1e12*(x - 0.3)^2)"],
                },
            },
            0.3,
        ),
        ({"rate": 0.1, "arrivals": {"D0": [[0, "abs(x - 0.3)"], ["abs(x - 0.3)", 0]]}}, 0.3),
        ({"rate": "x/2", "arrivals": {"D0": [[-1.25, 1], [1, -1.25]]}}, 0.3),
        (
            {
                "rate": 0.1,
                "discipline": "fcfs",
                "buffer": 3,
                "service": {"type": "pareto", "shape": "1 + abs(x - 0.3)", "scale": 1},
            },
            0.3,
        ),
    ],
)
@pytest.mark.slow
def test_a_design_that_is_not_stable_is_in_no_stable_box(keys, bad):
    model = one_class(**keys)
    assert stabilize.sweep(model, {"x": [bad]}, "fast").verdict[0] != "stable"
    boxes = stabilize.regions(model, {"x": (0.1, 0.9)}, budget=40)
    assert "stable" not in verdicts_at(boxes, bad)


def test_no_box_is_unstable_where_traffic_may_stop():
    """Jobs with no mean overload the server at any rate but 0."""
    model = one_class("abs(x - 0.3)", {"type": "pareto", "shape": 0.5, "scale": 1}, discipline="fcfs")
    boxes = stabilize.regions(model, {"x": (0, 1)}, coverage=0.9)
    assert verdicts_at(boxes, 0.3) == {"undecided"} and verdicts_at(boxes, 0.8) == {"unstable"}


def test_a_chain_that_is_entered_only_at_a_rate_that_may_be_zero():
    rules = {"a>": 1, "a>b": "abs(x - 0.3)", "b>bb": 2, "b>": 1}
    model = tree_chain(rules, "continuous", parameters={"x": 1}, root=[{"becomes": ["a"], "A": 1}])
    assert stabilize.classify(model.with_parameters(x=0.3)).verdict == "stable"
    boxes = stabilize.regions(model, {"x": (0, 1)}, coverage=0.9)
    assert verdicts_at(boxes, 0.3) == {"undecided"} and verdicts_at(boxes, 0.8) == {"unstable"}


def test_invalid_designs_are_left_alone_and_reported():
    with pytest.warns(StabilizeWarning, match="invalid designs"):
        boxes = stabilize.regions(one_class(), {"x": (-1, 0.7)})
    assert verdicts_at(boxes, -0.5) == {"undecided"} and boxes.attrs["examined"] < 40


def test_rows_that_are_written_to_balance_need_no_small_boxes():
    T = [["-1/x", "sin(x)^2 / x"], [0, "-2/x"]]
    service = {"type": "phase-type", "alpha": ["x / (1 + x)", "1 / (1 + x)"], "T": T}
    arrivals = {"D0": [["-exp(x) - 0.1", "exp(x)"], [1, -1.1]]}
    assert len(stabilize.regions(one_class(0.1, service, arrivals=arrivals), {"x": (0.4, 0.6)})) == 1


def test_whole_numbers_take_each_whole_value():
    model = one_class(2.5, discipline="fcfs", servers="x", x=1)
    boxes = stabilize.regions(model, {"x": "0.5:4"})
    assert boxes.x_low.tolist() == boxes.x_high.tolist() == [1, 2, 3, 4]
    assert boxes.verdict.tolist() == ["unstable", "unstable", "stable", "stable"]
    stages = stabilize.regions(sample("shared-worker", requests=5), {"stages": (1, 4)})
    assert (
        stages.verdict.tolist()
        == stabilize.sweep(sample("shared-worker", requests=5), {"stages": "1:4"}).verdict.tolist()
    )


def test_a_logarithmic_range_is_shared_by_its_logarithm():
    boxes = stabilize.regions(one_class(), {"x": "0.001:10:log"}, coverage=0.95)
    assert (boxes.x_low.min(), boxes.x_high.max()) == (0.001, 10)
    assert 0.7 < boxes.share[boxes.verdict == "stable"].sum() < 0.75
    assert stabilize.plot_regions(boxes, ax=Figure().add_subplot()).get_xscale() == "log"


def test_a_finite_buffer_and_a_priority_index():
    assert stabilize.regions(one_class(buffer=3), {"x": (0, 9)}).decided_by.tolist() == ["buffer"]
    with pytest.warns(StabilizeWarning, match="invalid designs"):
        boxes = stabilize.regions(
            sample("foreground-background"), {"weight": (-1, 4)}, budget=1000, coverage=0.7
        )
    assert boxes.weight_low[boxes.verdict == "stable"].min() > 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"service": {"type": "gamma", "mean": 1, "cv": 2}}, "phase-type, fixed and listed"),
        ({"service": exponential(1) | {"max": 2}}, "service.max"),
        ({"discipline": "fcfs", "victim": "random"}, "victim"),
        ({"service": {"type": "erlang", "stages": 900, "mean": 1}}, "at most"),
    ],
)
def test_what_no_proof_covers_is_refused(keys, cause):
    with pytest.raises(StabilizeError, match=f"no proof.*{cause}.*`sweep`"):
        stabilize.regions(one_class(**keys), {"x": (0.1, 0.2)})


def test_jobs_of_several_slots_are_not_judged_by_their_load():
    job = {"rate": "x", "service": exponential(1), "slots": 2}
    model = stabilize.from_dict(
        {"discipline": "fcfs", "servers": 3, "parameters": {"x": 1}, "classes": {"a": job}}
    )
    with pytest.raises(StabilizeError, match=r"no proof.*slots"):
        stabilize.regions(model, {"x": (1.1, 1.2)})


def test_a_misreading_is_caught_by_the_ordinary_reader(monkeypatch):
    rates = bounds._rates
    monkeypatch.setattr(bounds, "_rates", lambda *given: [Enclosure.__mul__(D, 0.999) for D in rates(*given)])
    with pytest.raises(StabilizeError, match="differs in its `arrivals`"):
        stabilize.regions(one_class(), {"x": (0.1, 0.2)})


@pytest.mark.parametrize(
    ("ranges", "keys", "message"),
    [
        ({}, {}, "give a range"),
        ({"z": (0, 1)}, {}, "no parameter"),
        ({"x": "0:1:5"}, {}, "two ends"),
        ({"x": (1, 1)}, {}, "two ends"),
        ({"x": [1, 2, 3]}, {}, "two ends"),
        ({"x": (0, math.inf)}, {}, "finite"),
        ({"x": (0, 1), "X": (0, 1)}, {}, "twice"),
        ({"x": (0, 1)}, {"coverage": 99}, "`coverage`"),
        ({"x": (0, 1)}, {"budget": 0}, "`budget`"),
    ],
)
def test_bad_requests(ranges, keys, message):
    with pytest.raises(StabilizeError, match=message):
        stabilize.regions(one_class(), ranges, **keys)


def test_the_budget_is_kept_to():
    with pytest.warns(StabilizeWarning, match="`budget` of 9 boxes"):
        assert stabilize.regions(one_class(), {"x": (0, 3)}, coverage=1, budget=9).attrs["examined"] == 9


def test_the_command_closes_with_one_sentence(cli, tmp_path):
    model = MODELS / "fixed-jobs.toml"
    for ends, sentence in (("0.1:0.3", "Proved stable throughout"), ("1:1.2", "Proved unstable throughout")):
        assert sentence in cli("regions", model, "--vary", f"rate={ends}").out.splitlines()[-1]
    done = cli("regions", model, "--vary", "rate=0:1", "-o", tmp_path / "a.csv", "--plot", tmp_path / "a.svg")
    boxes = pd.read_csv(tmp_path / "a.csv")
    assert f"{boxes.share[boxes.verdict == 'stable'].sum():.2%} is proved stable" in done.err
    assert list(boxes) == ["rate_low", "rate_high", "verdict", "decided_by", "share"]
    assert 'id="unstable"' in (tmp_path / "a.svg").read_text()


def test_an_interruption_keeps_what_was_proved(cli, monkeypatch, tmp_path):
    examine = partition.Partition.examine

    def interrupted(self, rows):
        if self.examined > 4:
            raise KeyboardInterrupt
        return examine(self, rows)

    monkeypatch.setattr(partition.Partition, "examine", interrupted)
    done = cli("regions", MODELS / "fixed-jobs.toml", "--vary", "rate=0:1", "-o", tmp_path / "a.csv")
    boxes = pd.read_csv(tmp_path / "a.csv")
    assert done.status == 130 and "interrupted" in done.err
    assert boxes.share.sum() == 1 and 0.2 < boxes.share[boxes.verdict == "stable"].sum() < math.log(2)


def test_a_plot_draws_every_box_where_it_lies():
    boxes = stabilize.regions(sample("shared-worker"), {"requests": (1, 9), "stages": (1, 2)}, coverage=0.7)
    ax = stabilize.plot_regions(boxes, ax=Figure().add_subplot())
    for drawn in ax.collections:
        area = sum(np.ptp(path.vertices, axis=0).prod() for path in drawn.get_paths())
        assert area == pytest.approx(16 * boxes.share[boxes.verdict == drawn.get_gid()].sum())
    assert (ax.get_xlabel(), ax.get_ylim(), len(ax.collections)) == ("requests", (0.5, 2.5), 3)
    with pytest.raises(StabilizeError, match="one or two"):
        stabilize.plot_regions(boxes.assign(z_low=0, z_high=1))


@pytest.mark.slow
def test_a_fitted_model_is_stable_while_traffic_over_speed_is_below_its_headroom():
    model = stabilize.read_model(STORED / "models-2" / "fitted.toml")
    boxes = stabilize.regions(model, {"traffic": (1, 5), "speed": (0.8, 1.2)}, coverage=0.6)
    stable, unstable = (boxes[boxes.verdict == each] for each in ("stable", "unstable"))
    assert (
        (stable.traffic_high / stable.speed_low).max()
        < 2.432
        < (unstable.traffic_low / unstable.speed_high).min()
    )
