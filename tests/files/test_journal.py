"""Two runs with one output, and runs that cannot be resumed."""

import errno
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from filelock import FileLock
from helpers import STORED

from stabilize import StabilizeError, StabilizeWarning
from stabilize.files.tables.journal import Journal, digest

MODELS = STORED / "run-1" / "m.jsonl"
ROWS = pd.DataFrame({"x": [1, 2]})


@pytest.mark.parametrize("options", [[], ["--resume"]])
def test_a_second_run_is_refused_and_the_first_loses_nothing(tmp_path, cli, options):
    output = tmp_path / "out.csv"
    with closing(Journal(output, "first", False)) as first:
        first.append(ROWS)
        status, _, err = cli("classify", MODELS, "-o", output, *options)
        assert status == 2 and "another run is writing it" in err
    with closing(Journal(output, "first", True)) as again:
        assert again.rows == 2
        again.discard()
    assert not list(tmp_path.iterdir())


def test_a_folder_that_is_not_ours_is_not_touched(tmp_path, cli):
    (folder := tmp_path / "out.csv.partial").mkdir()
    (folder / "notes.arrow").touch()
    assert "is in the way" in cli("classify", MODELS, "-o", tmp_path / "out.csv").err
    assert [path.name for path in folder.iterdir()] == ["notes.arrow"]


def test_a_file_system_without_locks_still_serves(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "no locks")

    monkeypatch.setattr(FileLock, "acquire", refuse)
    with pytest.warns(StabilizeWarning, match="has no locks"):
        journal = Journal(tmp_path / "out.csv", "run", False)
    assert next(journal.continued([ROWS])) is ROWS
    journal.discard()
    assert not list(tmp_path.iterdir())


def test_standard_input_cannot_be_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("-").touch()
    identity = digest([Path("-")], {})
    Journal(Path("out.csv"), identity, False).close()
    with pytest.raises(StabilizeError, match="standard input cannot be resumed"):
        Journal(Path("out.csv"), identity, True)
