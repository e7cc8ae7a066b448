import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, exponential, poisson_queue, sample

import stabilize
from stabilize import StabilizeError
from stabilize.screening import sweep as sweeping

ERLANG = poisson_queue(
    ("rate", {"type": "erlang", "stages": "k", "mean": 1}), parameters={"rate": 0.5, "k": 2}
)
FIXED = MODELS / "fixed-jobs.toml"


def test_a_grid_agrees_with_the_closed_form():
    table = stabilize.sweep(ERLANG, {"k": "1:4", "rate": "0.05:1.25:13"}, "fast", headroom=True)
    k, rate = table["k"], table["rate"]
    assert k.tolist() == np.repeat([1, 2, 3, 4], 13).tolist()
    assert k.dtype == np.int64
    assert rate[:3].tolist() == [0.05, 0.15, 0.25]
    pseudo_load = (1 + rate / k) ** k - 1
    assert np.allclose(table["pseudo_load"], pseudo_load, rtol=1e-12, atol=0)
    assert table["verdict"].tolist() == np.where(pseudo_load < 1, "stable", "unstable").tolist()
    assert np.allclose(table["headroom"], k * (2 ** (1 / k) - 1) / rate, rtol=1e-9, atol=0)


def test_each_row_is_what_classify_gives():
    model = sample("repeat-batches")
    table = stabilize.sweep(model, {"MU": [15, 24.2, 30]}, "all")
    each = stabilize.classify_many([model.with_parameters(mu=mu) for mu in table["mu"]], "all")
    pd.testing.assert_frame_equal(table.drop(columns="mu"), each)
    assert table["spectral_radius"].tolist() == pytest.approx([1.1376205, 1.0107198, 0.9561191], abs=1e-7)


def test_depth_reaches_the_programs():
    verdicts = [
        stabilize.sweep(sample("repeat-batches"), {"mu": 22}, "lp", depth=d)["verdict"][0] for d in (0, 2)
    ]
    assert verdicts == ["undecided", "unstable"]


def test_stages_may_vary_under_gpr():
    service = {"type": "erlang", "stages": "k", "mean": 1}
    classes = {"a": {"rate": 0.8, "service": service, "on_preemption": "repeat"}}
    model = stabilize.from_dict({"discipline": "lcfs-gpr", "parameters": {"k": 1}, "classes": classes})
    table, k = stabilize.sweep(model, {"k": range(1, 5)}, headroom=True), np.arange(1, 5)
    assert np.allclose(table["headroom"], k * (2 ** (1 / k) - 1) / 0.8, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("rate", "0.01:1:3:log", [0.01, 0.1, 1]),
        ("rate", " 1/4, 0.5 ", [0.25, 0.5]),
        ("rate", "0.9:0.1:3", [0.9, 0.5, 0.1]),
        ("rate", "-0.3:0.6:4", [-0.3, 0, 0.3, 0.6]),
        ("k", "1:64:7:log", [1, 2, 4, 8, 16, 32, 64]),
        ("k", "1:3:50", [1, 2, 3]),
    ],
)
def test_values_as_text(name, text, values):
    assert stabilize.sweep(ERLANG, {name: text}, "fast")[name].tolist() == values


def test_an_invalid_design_is_an_error_row():
    table = stabilize.sweep(ERLANG, {"k": [1.5, 2], "rate": [-1, 0, np.nan]}, headroom=True)
    assert table["verdict"].tolist() == ["error"] * 4 + ["stable", "error"]
    assert "whole number" in table["error"][1]
    assert "negative" in table["error"][3]
    assert table["headroom"].dropna().tolist() == [np.inf]


@pytest.mark.parametrize("sampler", ["sobol", "latin-hypercube"])
def test_a_sample_fills_its_box_evenly(sampler):
    def draw(seed):
        box = {"rate": "0.01:100:log", "k": (1, 4)}
        return stabilize.sweep(ERLANG, box, "fast", sample=64, seed=seed, sampler=sampler)

    table = draw(1)
    assert sorted(np.floor((np.log10(table["rate"]) + 2) * 16)) == list(range(64))
    assert table["k"].value_counts().to_dict() == dict.fromkeys([1, 2, 3, 4], 16)
    assert table.equals(draw(1))
    assert not table.equals(draw(2))


def test_a_sample_chooses_among_listed_values():
    table = stabilize.sweep(ERLANG, {"rate": (0.1, 0.2), "k": [1, 3, 9]}, "fast", sample=10)
    assert (len(table), set(table["k"])) == (10, {1, 3, 9})
    assert table["rate"].between(0.1, 0.2).all()


def test_a_frame_keeps_its_index_and_other_columns():
    designs = pd.DataFrame({"Rate": [0.1, 2], "name": ["low", None], "load": ["x", "y"]}, index=[7, 7])
    table = stabilize.sweep(ERLANG, designs)
    assert table.index.tolist() == [7, 7]
    assert table[["name", "rate", "design_load", "verdict", "load"]].to_numpy().tolist() == [
        ["low", 0.1, "x", "stable", 0.1],
        ["model", 2, "y", "unstable", 2],
    ]
    assert list(stabilize.sweep(ERLANG, designs[:0])) == list(table)


def test_parameters_named_like_results():
    model = poisson_queue(("load * eta", exponential("name")), parameters={"load": 1, "eta": 3, "name": 1})
    table = stabilize.sweep(model, {"load": [1, 2], "name": 4})
    assert table[["name", "design_load", "design_name", "load"]].iloc[1].tolist() == ["model", 2, 4, 1.5]
    assert stabilize.sweep(model, table)["load"].tolist() == [0.75, 1.5]
    assert stabilize.boundary(model, "load", 0, 1)["design_load"].tolist() == pytest.approx([1 / 3], rel=1e-9)


@pytest.mark.parametrize(
    ("designs", "options", "message"),
    [
        ({"rat": [1]}, {}, "did you mean 'rate'"),
        ({"rate": [1], "RATE": [2]}, {}, "given twice"),
        ({"rate": []}, {}, "one or more numbers"),
        ({"rate": [[1, 2]]}, {}, "flat list"),
        ({"rate": "a:b"}, {}, "cannot be read"),
        ({"rate": "0:1:5:log"}, {}, "cannot reach 0"),
        ({"rate": "0:1:0.1"}, {}, "a count, not a step"),
        ({"rate": "0:1:1e12"}, {}, "points were asked for"),
        ({"rate": range(10**15)}, {}, "points were asked for"),
        ({"rate": np.ones(10**4), "k": np.ones(10**4)}, {}, "too many to hold"),
        ({"k": "1.2:1.8"}, {}, "holds none"),
        ({"rate": "0:1:5"}, {"sample": 4}, "without a count"),
        ({"rate": (0, 1)}, {"sample": 4, "sampler": "sobel"}, "did you mean 'sobol'"),
        ({"rate": (0, 1)}, {"sample": 4, "seed": -1}, "seed"),
        ([1, 2], {}, "give a dict"),
    ],
)
def test_bad_requests(designs, options, message):
    with pytest.raises(StabilizeError, match=message):
        stabilize.sweep(ERLANG, designs, **options)


def test_an_executor_gives_the_same_table():
    grid = {"k": "1:100", "rate": "0.1:1:100"}
    with ThreadPoolExecutor(2) as pool:
        assert stabilize.sweep(ERLANG, grid, "fast", executor=pool).equals(
            stabilize.sweep(ERLANG, grid, "fast", workers=1)
        )


def test_a_huge_grid_is_never_laid_out():
    tracemalloc.start()
    designs = sweeping.make_designs(ERLANG, {"k": np.arange(1, 10**5 + 1), "rate": np.arange(10**5)})
    (last,) = sweeping.sweep_tasks(ERLANG, designs, sweeping.Method("fast"), False, skip=10**10 - 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
    assert last()[["k", "rate"]].to_numpy().tolist() == [[10**5, 10**5 - 1]]


def test_the_command_writes_every_row_and_flags_failures(cli, tmp_path):
    (tmp_path / "in.csv").write_text("rate;note\n0,5;=1+1\n-1;b\n")
    result = cli("sweep", FIXED, "--table", tmp_path / "in.csv", "--headroom", "-o", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert (result.status, table["verdict"].tolist(), table["note"][0]) == (1, ["stable", "error"], "'=1+1")
    assert table["headroom"][0] == pytest.approx(2 * np.log(2), rel=1e-9)


def test_an_interrupted_sample_resumes(cli, tmp_path, monkeypatch):
    def command(name, *more):
        return cli("sweep", FIXED, "--vary", "rate=0:1", "--sample", 10, "-o", tmp_path / name, *more)

    def failing(model, designs, *rest):
        sizes.append(len(designs))
        if len(sizes) == 2:
            raise StabilizeError("interrupted")
        return classified(model, designs, *rest)

    sizes, classified = [], sweeping._classified
    monkeypatch.setattr(sweeping, "task_size", lambda *_, **__: 4)
    command("whole.csv", "--workers", 1)
    monkeypatch.setattr(sweeping, "_classified", failing)
    assert command("resumed.csv", "--workers", 1).status == 2
    assert "have changed" in command("resumed.csv", "--resume", "--seed", 1).err
    assert command("resumed.csv", "--resume", "--workers", 1).status == 0
    assert sizes == [4, 4, 4, 2]
    assert (tmp_path / "resumed.csv").read_text() == (tmp_path / "whole.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", FIXED], "either --vary"),
        (["sweep", FIXED, "--vary", "rate=0:1", "--set", "RATE=1"], "also fixed by --set"),
        (["sweep", FIXED, "--table", "absent.csv"], "cannot be read"),
        (["sweep", FIXED, "--vary", "rate=0:1", "--plot", "map.jpg"], ".png, .svg, .pdf"),
        (["sweep", FIXED, "--vary", "rate=1", "--plot", "map.png"], "one or two parameters"),
        (["sweep", MODELS / "scalar-chain.toml", "--vary", "x=0:1"], "has no parameters"),
        (["boundary", FIXED, "--vary", "rate=1,2"], "write LOW:HIGH"),
        (["boundary", FIXED, "--vary", "rate=-2:-1"], "no rate from -2 to -1 has a verdict"),
        (["headroom", MODELS / "scalar-chain.toml"], "no arrival rates"),
        (["headroom", FIXED, FIXED, "--elasticities"], "takes one model"),
    ],
)
def test_bad_usage(cli, arguments, message):
    result = cli(*arguments)
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_a_whole_parameter_is_known_though_another_field_fails_first():
    service = {"type": "erlang", "stages": "n", "mean": 1}
    model = poisson_queue(("(3-n)/4+0.05", service), parameters={"n": 3})
    table = stabilize.sweep(model, {"n": "1:3"})
    assert table["n"].tolist() == [1, 2, 3]
    assert table["load"].tolist() == pytest.approx([0.55, 0.3, 0.05])


@pytest.mark.parametrize("headroom", [False, True])
def test_an_old_result_never_stands_under_its_own_name(headroom):
    old = stabilize.sweep(sample("shared-worker"), {"requests": [1, 2]}, headroom=True)
    new = stabilize.sweep(sample("shared-worker", report_time=3), old, headroom=headroom)
    assert {f"design_{name}" for name in old.columns[2:]} <= set(new)
    assert new["design_headroom"].tolist() == old["headroom"].tolist()
    assert ("headroom" in new) == ("headroom_error" in new) == headroom
    assert list(old.columns[-4:]) == ["headroom", "error", "intensity_error", "headroom_error"]


def test_a_list_of_dicts_is_a_table():
    designs = [{"name": "calm", "rate": 0.5}, {"name": "busy", "rate": 0.9}]
    table = stabilize.sweep(sample("fixed-jobs"), designs)
    assert table[["name", "verdict"]].to_numpy().tolist() == [["calm", "stable"], ["busy", "unstable"]]


def test_a_generator_may_be_the_seed():
    def drawn(seed):
        return stabilize.sweep(sample("fixed-jobs"), {"rate": (0, 1)}, sample=4, seed=seed)["rate"].tolist()

    generator = np.random.default_rng(1)
    assert drawn(generator) == drawn(np.random.default_rng(1)) != drawn(generator)
