"""`stabilize classify` and `stabilize template`."""

import csv
import io
import json
import re
import subprocess
import sys

import pandas as pd
import pytest
from helpers import MODELS, exponential

import stabilize
from stabilize.files.models.templates import TEMPLATES

EXAMPLE = MODELS / "repeat-batches.toml"


def named(name, rate=1, service=None):
    return {
        "name": name,
        "discipline": "fcfs",
        "classes": {"a": {"rate": rate, "service": service or exponential(2)}},
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], ["repeat-batches: unstable", "PFE", "1.0107198"]),
        (
            ["--set", "mu=30"],
            ["repeat-batches: stable", "Proved by LP-SQ", "load of 4.6205011 would have misled"],
        ),
        (["--set", "mu=15"], ["repeat-batches: unstable", "Proved by LP-USQ"]),
        (["--method", "lp"], ["undecided", "0.98656779", "is borderline"]),
        (["--method", "pti"], ["heuristic"]),
        (["--discipline", "fcfs"], ["unstable", "Decided by the load"]),
    ],
)
def test_one_model_in_plain_words(cli, arguments, words):
    status, out, _ = cli("classify", EXAMPLE, *arguments)
    assert status == 0
    assert [word for word in words if word not in out] == []


@pytest.mark.parametrize("kind", TEMPLATES)
def test_each_template_is_a_model(cli, tmp_path, kind):
    (tmp_path / "m.toml").write_text(cli("template", kind).out)
    outcome = cli("classify", tmp_path / "m.toml", "--format", "json")
    assert (outcome.status, outcome.rows()[0]["verdict"]) == (0, "stable")
    assert all(line.startswith("note: ") for line in outcome.err.splitlines())


def test_the_list_of_templates_gives_a_name_that_prints_each_sample(cli):
    names = [line.split()[0] for line in cli("template", "--list").out.splitlines() if line[:2] == "  "]
    assert names[: len(TEMPLATES)] == list(TEMPLATES)
    printed = [cli("template", name).out for name in names[len(TEMPLATES) :]]
    assert sorted(printed) == sorted(path.read_text("utf-8") for path in MODELS.glob("*.toml"))
    assert all(text.isascii() for text in printed)  # so that any shell's > saves them as they are
    assert cli("template", "fixed-jobs.toml") == cli("template", "Fixed_Jobs")
    assert cli("template") == cli("template", "lcfs-repeat")
    assert "did you mean 'fixed-jobs'" in cli("template", "fixed-job").err


def test_the_batches_that_a_template_suggests_can_replace_its_rates(cli, tmp_path):
    text = re.sub(r"(?m)^# (?=batches|  \{|\])|^rate = \[.*", "", cli("template").out)
    (tmp_path / "m.toml").write_text(text)
    assert "MMAP with 2 phases, in batches of up to 2" in str(stabilize.read_model(tmp_path / "m.toml"))


@pytest.mark.parametrize("suffix", ["csv", "json", "jsonl", "parquet"])
def test_every_output_holds_the_same_table(cli, tmp_path, suffix):
    files, path = [EXAMPLE, MODELS / "scalar-chain.toml"], tmp_path / f"out.{suffix}"
    assert cli("classify", *files, "-o", path) == (0, "", "")
    table = {
        "csv": lambda: pd.read_csv(path, engine="pyarrow").replace("", None),
        "json": lambda: pd.DataFrame(json.loads(path.read_text())),
        "jsonl": lambda: pd.DataFrame(map(json.loads, path.read_text().splitlines())),
        "parquet": lambda: pd.read_parquet(path),
    }[suffix]()
    stored = table.astype(object).where(table.notna(), None).to_dict("records")
    assert stored == cli("classify", *files, "--format", "json").rows()
    assert list(tmp_path.iterdir()) == [path]


def test_a_bad_model_among_many_is_a_row(cli, tmp_path):
    endless = {"type": "pareto", "shape": 1, "scale": 1}
    (tmp_path / "m.json").write_text(
        json.dumps([named("good"), named("bad", -1), named("heavy", 1, endless)])
    )
    outcome = cli("classify", tmp_path / "m.json", "--format", "json")
    assert outcome.status == 1
    assert [(r["verdict"], r["load"]) for r in outcome.rows()] == [
        ("stable", 0.5),
        ("error", None),
        ("unstable", 1e999),
    ]
    assert "m.json, model 2: classes.a.rate" in outcome.rows()[1]["error"]


def test_names_stay_text(cli, tmp_path):
    names = ["=1+1", "@x", "-2+3", "[bold red]x[/]", "\x1b[2Jx", "half \ud800", "-5"]
    (tmp_path / "m.json").write_text(json.dumps([named(name) for name in names]))
    rows = csv.DictReader(io.StringIO(cli("classify", tmp_path / "m.json", "--format", "csv").out))
    shown = ["[bold red]x[/]", r"\x1b[2Jx", r"half \ud800", "-5"]
    assert [row["name"] for row in rows] == ["'=1+1", "'@x", "'-2+3", *shown]
    screen = cli("classify", tmp_path / "m.json").out
    assert all(name in screen for name in shown)
    (tmp_path / "one.json").write_text(json.dumps(named("\x1b[2J[bold]")))
    assert cli("classify", tmp_path / "one.json").out.startswith(r"\x1b[2J[bold]: stable")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.toml"], "missing.toml: cannot be read"),
        ([MODELS], "cannot be read"),
        ([EXAMPLE, "--method", "fats"], "did you mean 'fast'"),
        ([EXAMPLE, "--set", "mu"], "write NAME=VALUE"),
        ([EXAMPLE, "--set", "nu=3"], "no parameter 'nu'"),
        ([EXAMPLE, "-o", "out.xyz"], "end the name in"),
        ([EXAMPLE, "-o", "no/such/out.csv"], "does not exist"),
        ([EXAMPLE, "-o", EXAMPLE], "is an input"),
        ([EXAMPLE, EXAMPLE, "--resume"], "give the same -o"),
        ([EXAMPLE, EXAMPLE, "--workers", "0"], "give 1 or more"),
    ],
)
def test_bad_usage(cli, arguments, message):
    status, out, err = cli("classify", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "stabilize", *map(str, arguments)]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in report.splitlines()}


def test_nothing_heavy_is_imported_before_it_is_needed():
    assert not imported("--help") & {"numpy", "pandas", "cvxpy"}
    assert imported("classify", EXAMPLE) & {"cvxpy", "numba", "matplotlib"} == {"cvxpy"}
