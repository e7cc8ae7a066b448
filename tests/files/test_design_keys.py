"""Columns of a table of designs that set the discipline, the servers, the buffer or the threshold."""

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, poisson_queue

import stabilize
from stabilize import ModelError, StabilizeWarning
from stabilize.disciplines import DISCIPLINES
from stabilize.screening import sweep as sweeping

# Jobs of length 1. The load is the rate, and with restarts the edge is at ln 2.
FIXED = MODELS / "fixed-jobs.toml"
MODEL = stabilize.read_model(FIXED)


def swept(model=MODEL, **columns):
    return stabilize.sweep(model, pd.DataFrame(columns), "fast", headroom=True)


def test_each_row_is_its_own_queue_across_chunks(monkeypatch):
    monkeypatch.setattr(sweeping, "chunk_size", lambda _: 32)
    table = swept(
        rate=[0.8, 0.8, 1.5, 0.5, 1.5, 1.5, 0.8],
        Discipline=["FCFS", "lcfs_repeat", "fcfs", None, "lcfs", "fcfs", "lcfs-repeat"],
        servers=[None, 1, 2, None, 3, 1, 2],
        buffer=["unlimited", None, None, None, "inf", 5, None],
    )
    assert table["verdict"].tolist() == ["stable", "unstable", *["stable"] * 4, "error"]
    expected = [1.25, np.log(2) / 0.8, 2 / 1.5, np.log(2) / 0.5, 2, np.inf]
    assert table["headroom"][:6].tolist() == pytest.approx(expected)
    assert "has one server" in table["error"][6]
    assert table["Discipline"][:2].tolist() == ["FCFS", "lcfs_repeat"]


def test_a_model_with_no_parameters_can_be_swept_over_its_keys():
    model = poisson_queue((1.5, {"type": "exponential", "mean": 1}), discipline="fcfs", Servers=4)
    assert swept(model, servers=[1, 2, None])["load"].tolist() == [1.5, 0.75, 0.375]


def test_a_row_that_lacks_what_its_discipline_needs_is_an_error_row():
    table = swept(discipline=["fcfs-lcfs", "fcfs-lcfs", "fcfs-lcfs", "fcfs"], threshold=[3, None, None, None])
    assert table["verdict"].tolist() == ["stable", "error", "error", "stable"]
    assert "`threshold` is missing" in table["error"][1]


def test_a_parameter_comes_before_a_key():
    service = {"type": "exponential", "mean": 1}
    model = poisson_queue((1, service), discipline="fcfs", servers="2*servers", parameters={"servers": 1})
    assert swept(model, servers=[2])["load"].tolist() == [0.25]


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("discipline", ["fcfs", "physics"], "only passes through.*'physics'"),
        ("servers", ["web-1", "2"], "only passes through.*'web-1'"),
        ("servers", [2, 0], "only passes through.*'0'"),
        ("threshold", [0.5, 2], "only passes through.*'0.5'"),
        ("threshold", [1, 2], "the table's `threshold`: .*no effect under lcfs-repeat"),
        ("disciplines", ["fcfs", "fcfs"], "looks like the key `discipline`"),
        ("on_preemption", ["resume", "resume"], "key of a class"),
    ],
)
def test_a_column_that_sets_nothing_is_pointed_out(header, cells, message):
    with pytest.warns(StabilizeWarning, match=message):
        table = swept(rate=[0.8, 0.8], **{header: cells})
    assert (table["verdict"].tolist(), table[header].tolist()) == (["unstable"] * 2, cells)


def test_all_disciplines_in_a_table_are_as_each_alone_with_a_warning_each():
    path, names = MODELS / "batch-and-interactive.toml", list(DISCIPLINES)
    with pytest.warns(StabilizeWarning) as caught:
        table = stabilize.sweep(stabilize.read_model(path), pd.DataFrame({"discipline": names}), "fast")
    built = table[table["error"].isna()]
    assert set(names) - set(built["discipline"]) == {"lcfs-gpr", "fcfs-lcfs"}
    assert len(caught) == len(built) and "classes.batch.checkpoint" in str(caught[-1].message)
    assert "classes.interactive: has no `on_preemption`" in str(caught[1].message)
    with pytest.warns(StabilizeWarning):
        alone = [stabilize.read_model(path, discipline=name) for name in built["discipline"]]
    expected = stabilize.classify_many(alone, "fast")
    pd.testing.assert_frame_equal(built[expected.columns].reset_index(drop=True), expected)


def test_a_restart_matrix_is_set_aside_in_a_model_that_names_no_discipline():
    service = {"type": "erlang", "stages": 2, "mean": 1}
    job = {"rate": 0.9, "service": service, "on_preemption": [[1, 0], [0, 1]]}
    with pytest.warns(StabilizeWarning, match="no effect under lcfs-repeat"):
        model = stabilize.from_dict({"classes": {"job": job}}, discipline="lcfs-repeat")
    assert stabilize.classify(model).pseudo_load == pytest.approx(1.45**2 - 1)


def test_two_columns_for_one_key_are_refused():
    with pytest.raises(ModelError, match="two columns set `servers`"):
        swept(servers=[1], Servers=[2])


def test_a_plot_says_that_it_shows_the_models_own_discipline():
    with pytest.warns(StabilizeWarning, match="a plot shows the model's own"):
        sweeping.make_designs(MODEL, pd.DataFrame({"rate": [0.1, 1], "discipline": "fcfs"}))


def test_the_command_says_which_columns_it_used(cli, tmp_path):
    (tmp_path / "in.csv").write_text("name,discipline,rate,cost\nx,fcfs,0.8,1\ny,,0.8,2\n")
    result = cli("sweep", FIXED, "--table", tmp_path / "in.csv", "--format", "json")
    assert [row["verdict"] for row in result.rows()] == ["stable", "unstable"]
    assert result.err.endswith("in.csv: sets rate, discipline; passes through cost\n")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_of_disciplines_is_resumed(cli, tmp_path, monkeypatch, suffix):
    rows = [f"{name},{rate},{note}" for note, rate in (("", 0.5), ("x", 0.8)) for name in DISCIPLINES]
    (tmp_path / "in.csv").write_text("\n".join(["discipline,rate,note", *rows]))
    asked = "sweep", FIXED, "--table", tmp_path / "in.csv", "--method", "fast", "--headroom", "--workers", 1
    whole, resumed = tmp_path / f"whole.{suffix}", tmp_path / f"resumed.{suffix}"
    cli(*asked, "-o", whole)
    monkeypatch.setattr(sweeping, "chunk_size", lambda _: 8)  # a row at a time
    classified = sweeping._classified

    def failing(model, designs, *rest):
        if designs.values()["rate"][0] > 0.5:
            raise MemoryError
        return classified(model, designs, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(sweeping, "_classified", failing)
        assert "8 rows are kept" in cli(*asked, "-o", resumed).err
    assert "6 of 16 rows failed" in cli(*asked, "-o", resumed, "--resume").err
    read = getattr(pd, f"read_{suffix}")
    pd.testing.assert_frame_equal(read(resumed), read(whole))


def test_other_programs_words_for_an_empty_or_unlimited_cell():
    model = poisson_queue((2, {"type": "exponential", "mean": 1}), discipline="fcfs", buffer=3)
    table = swept(model, buffer=["NA", "NaN", "NULL", "#N/A", "Infinity", "∞"])
    assert table["verdict"].tolist() == ["stable"] * 4 + ["unstable"] * 2
