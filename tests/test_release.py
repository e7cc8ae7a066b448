"""The two promises: what was released keeps working, and what users stored with it opens whole.

The files in stored/ were written by the releases: those numbered 1 by the first, and those numbered 2 by the
second. `commands.txt`, in each folder of tables, gives the command behind each table.
"""

import dataclasses
import inspect
import json
import shutil
from operator import attrgetter

import pandas as pd
import pytest
import typer
from helpers import STORED

import stabilize
from stabilize.cli import app
from stabilize.dtypes import TEXT

INTERFACES = [json.loads(path.read_text()) for path in sorted(STORED.glob("interface-*.json"))]
TABLES = [
    (path.parent / name, command)
    for path in sorted(STORED.glob("tables-*/commands.txt"))
    for name, command in (line.split(": ") for line in path.read_text().splitlines())
]
READERS = {
    ".csv": pd.read_csv,
    ".parquet": pd.read_parquet,
    ".json": lambda path: pd.DataFrame(json.loads(path.read_text())),
    ".jsonl": lambda path: pd.DataFrame(map(json.loads, path.read_text().splitlines())),
}


def each_released(kind):
    pinned = [item for interface in INTERFACES for item in interface.get(kind, {}).items()]
    return pytest.mark.parametrize(("name", "released"), pinned, ids=[name for name, _ in pinned])


def assert_holds_the_stored_table(path, stored):
    read = READERS[stored.suffix]
    old, new = read(stored), read(path)
    if int(pd.__version__[0]) < 3:  # which has no one type for text
        texts = dict.fromkeys(old.select_dtypes(["object", "string"]), TEXT)
        old, new = old.astype(texts), new.astype(texts)
    if "measure" in old:  # a later release may add measures
        new = new[new["measure"].isin(old["measure"])].reset_index(drop=True)
    released_columns = new.iloc[:, : old.shape[1]]  # and columns, after these
    pd.testing.assert_frame_equal(released_columns, old, rtol=1e-7, atol=1e-9)


@each_released("signatures")
def test_every_released_call_still_binds_with_its_defaults(name, released):
    now = {
        p.name: [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(attrgetter(name)(stabilize)).parameters.values()
    }
    assert [now.get(parameter[0]) for parameter in released] == released
    by_position = [parameter for parameter in released if parameter[1].startswith("POSITIONAL")]
    assert list(now.values())[: len(by_position)] == by_position
    assert all(default is not None for _, _, default in (p for p in now.values() if p not in released))


@each_released("classes")
def test_every_released_class_keeps_its_bases(name, released):
    assert set(released) <= {base.__name__ for base in getattr(stabilize, name).__mro__}


@each_released("members")
def test_every_released_result_keeps_its_members(name, released):
    result = getattr(stabilize, name)
    assert set(released) <= {*dir(result), *(field.name for field in dataclasses.fields(result))}


@each_released("flags")
def test_every_released_flag_is_still_taken(name, released):
    options = typer.main.get_command(app).commands[name].params
    assert set(released) <= {flag for option in options for flag in option.opts}


@pytest.mark.parametrize(("stored", "command"), TABLES, ids=[f"{t.parent.name}/{t.name}" for t, _ in TABLES])
def test_the_released_models_give_the_released_tables(stored, command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(STORED / stored.parent.name.replace("tables", "models"))
    assert cli(*command.split(), "-o", tmp_path / stored.name).status == 0
    assert_holds_the_stored_table(tmp_path / stored.name, stored)


def test_an_interrupted_sweep_of_the_second_release_is_taken_up(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "run-2", tmp_path / "run"))
    command = ["sweep", "rules.json", "--vary", "rate=0.1:0.5:5", "--headroom"]
    status, _, err = cli(*command, "-o", "out.parquet", "--resume")
    assert status == 0 and "warning" not in err
    assert_holds_the_stored_table("out.parquet", STORED / "tables-2" / "sweep.parquet")
    cli(*command, "-o", "afresh.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), pd.read_parquet("afresh.parquet"))


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.parquet"])
def test_a_released_sweep_is_a_table_of_designs(name):
    path = STORED / "tables-1" / name
    again = stabilize.sweep(stabilize.read_model(STORED / "models-1" / "repeat-batches.toml"), path)
    old = READERS[path.suffix](path)
    assert again[["mu", "verdict"]].to_numpy().tolist() == old[["mu", "verdict"]].to_numpy().tolist()
