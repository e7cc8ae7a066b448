"""Full disks, permissions, file systems without locks, and files that would swamp their parser."""

import errno
import json
import os
import subprocess
import sys
import tracemalloc

import pandas as pd
import pytest
from helpers import MODELS, STORED, sample

import stabilize
from stabilize import ModelError, StabilizeError, StabilizeWarning, limits
from stabilize.files.tables.journal import Journal

unix = pytest.mark.skipif(os.name != "posix", reason="needs a Unix")
DOTS = 30_000


@pytest.mark.parametrize(
    "text",
    [
        "a" + ".a" * DOTS + " = 1",
        "a" + '."="' * DOTS + " = 1",
        "a" + ".'#,;'" * DOTS + " = 1",
        "x = {a" + " . a" * DOTS + " = 1}",
        "[a" + ".1" * DOTS + "]",
        "a" + ".a" * DOTS,
        'x = """\n"""\n"=".a' + ".a" * DOTS + " = 1",
    ],
    ids=range(7),
)
def test_a_long_dotted_key_is_refused_before_it_is_parsed(tmp_path, text):
    (path := tmp_path / "m.toml").write_text(text)
    tracemalloc.start()
    with pytest.raises(ModelError, match=r"m\.toml: is nested over 24 deep"):
        stabilize.read_model(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2 * limits.FILE_BYTES  # reading any file reserves that limit once


def test_so_are_very_many_short_ones(tmp_path):
    (path := tmp_path / "m.toml").write_text("".join(f"k{i}{'.a' * 20} = 1\n" for i in range(20_000)))
    with pytest.raises(ModelError, match="too many dotted keys"):
        stabilize.read_model(path)


def test_dots_in_text_and_comments_are_no_keys(tmp_path):
    dots = "a." * 50
    (path := tmp_path / "m.toml").write_text(
        f'name = "\\"{dots}" # {dots}\n' + (MODELS / "fixed-jobs.toml").read_text()
    )
    assert stabilize.read_model(path).name == f'"{dots}'


@pytest.mark.slow
@unix
@pytest.mark.parametrize(
    ("option", "name", "designs"), [("--plot", "m.pdf", 3), ("-o", "t.xlsx", 3), ("-o", "t.xlsx", 300)]
)
def test_a_full_disk_gives_one_error_and_keeps_the_old_file(tmp_path, option, name, designs):
    """A device that is always full takes the place of the draft."""
    (path := tmp_path / name).write_text("old")
    script = (
        "import os, sys; from stabilize.cli import main; from stabilize.files import replacing\n"
        "def full(draft, target):\n"
        "    if target.suffix in ('.pdf', '.xlsx'): draft.symlink_to('/dev/full')\n"
        "replacing._create = full; main(sys.argv[1:])"
    )
    sweep = "sweep", MODELS / "fixed-jobs.toml", "--vary", f"rate=0.1:1:{designs}", "--discipline", "fcfs"
    done = subprocess.run(
        [sys.executable, "-c", script, *sweep, option, path], capture_output=True, text=True
    )
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert done.stderr.count(f"{name}: cannot be written (No space left on device)") == 1
    assert path.read_text() == "old"


@unix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_overwriting_keeps_the_permissions(tmp_path, cli, mode):
    for name in ("t.csv", "t.xlsx", "m.toml"):
        (path := tmp_path / name).touch()
        path.chmod(mode)
        if name == "m.toml":
            stabilize.write_model(sample("fixed-jobs"), path)
        else:
            cli("classify", MODELS / "fixed-jobs.toml", "-o", path)
        assert path.stat().st_size and path.stat().st_mode & 0o777 == mode


@unix
def test_without_flock_a_killed_run_leaves_no_lock(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with pytest.warns(StabilizeWarning, match="has no locks"):
        killed = Journal(tmp_path / "out.csv", "run", False)
        killed.append(pd.DataFrame({"x": [1, 2]}))
        assert Journal(tmp_path / "out.csv", "run", True).rows == 2


def test_what_is_no_model_is_pointed_to_what_takes_it(cli):
    status, _, err = cli("classify", STORED / "proof-1-tree-stable.json")
    assert status == 2 and "is a proof" in err and "verify" in err
    with pytest.raises(StabilizeError, match="`verify` checks a proof"):
        stabilize.classify(stabilize.certify(sample("fixed-jobs")))
    best = stabilize.optimize(sample("fixed-jobs"), {"rate": "0.1,0.2"}, maximize="rate")
    with pytest.raises(StabilizeError, match=r"not the Optimum itself; give its `\.model`"):
        stabilize.classify(best)


@pytest.mark.parametrize("rest", ["x" * 20_000, "\n" * 100_100], ids=["an endless line", "blank lines"])
def test_json_lines_that_go_nowhere_are_read_no_further(tmp_path, monkeypatch, rest):
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    line = json.dumps(sample("fixed-jobs").to_dict()) + "\n"
    (path := tmp_path / "m.jsonl").write_text(2 * line + rest + "\n" + line)
    table = stabilize.classify_many(stabilize.read_models(path))
    assert table.verdict.tolist() == ["unstable", "unstable", "error"]
    assert "was read no further" in table.error[2]
