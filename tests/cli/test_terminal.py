"""Tables on a terminal, and the count of verdicts that ends a printed table."""

import sys

import pandas as pd
import pytest
from helpers import MODELS

from stabilize.cli.terminal import fitted_lines

SWEEP = "sweep", MODELS / "repeat-batches.toml", "--vary", "mu=-1,20,25.2,30", "--headroom"


@pytest.fixture
def on_terminal(cli, capsys, monkeypatch):
    def run(*arguments, columns=80):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        monkeypatch.setenv("COLUMNS", str(columns))
        return cli(*arguments).out.splitlines()

    return run


@pytest.mark.parametrize("columns", [40, 80, 200])
def test_each_value_stands_under_its_header_within_the_width(on_terminal, columns):
    header, *lines = on_terminal(*SWEEP, columns=columns)
    assert max(len(line) for line in [header, *lines] if MODELS.name not in line) <= columns
    (row,) = (line for line in lines if line[header.index("mu") :].startswith("30 "))
    assert row[header.index("verdict") :].startswith("stable")
    assert row[header.index("headroom") :].split()[0] == "1.14054"
    assert any(line.startswith("  error: ") for line in lines)
    assert (
        any(line.startswith("Not shown: ") for line in lines)
        == ("xi_stable" not in header)
        == (columns < 200)
    )


def test_one_row_is_a_list(on_terminal):
    lines = on_terminal("headroom", MODELS / "fixed-jobs.toml")
    assert lines[1:4] == ["verdict        unstable", "load           0.8", "headroom       0.866434"]


def test_rounding_hides_neither_the_side_of_1_nor_a_design():
    table = pd.DataFrame({"x": [2.0000001, 2.0000002], "verdict": "stable", "decided_by": "load"})
    lines = list(fitted_lines([table.assign(load=[1 - 1.23456e-9, 1 / 3])], 80))
    assert [line.split()[::3] for line in lines[1:]] == [
        ["2.0000001", "0.999999998765"],
        ["2.0000002", "0.333333"],
    ]


def test_a_column_that_fills_only_later_is_named():
    pieces = [pd.DataFrame({"x": [1, 2], "y": late}) for late in (float("nan"), 0.5)]
    assert list(fitted_lines(pieces, 80))[-1].startswith("Not shown: y.")


def test_piped_output_is_whole_and_the_count_goes_beside_it(cli):
    _, out, err = cli(*SWEEP)
    assert "xi_stable" in out and "1.140544732" in out and "Verdicts" not in out
    assert "Verdicts: 1 stable, 2 unstable, 1 error." in err
    assert "Verdicts" not in cli(*SWEEP, "--format", "csv").err
