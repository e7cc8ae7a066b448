"""Many models: order, independence, workers, clusters, and runs that are interrupted."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, fixed, marked_queue, sample
from pandas.testing import assert_frame_equal

import stabilize
from stabilize import classify, classify_many, from_matrices, random_matrices, random_models
from stabilize.files.tables.journal import Journal
from stabilize.screening import bulk

COMMAND = [sys.executable, "-m", "stabilize"]


def write_lines(path, count):
    rates = np.linspace(0.5, 0.9, count)
    models = (
        {"discipline": "lcfs-repeat", "classes": {"a": {"rate": r, "service": fixed(1)}}} for r in rates
    )
    path.write_text("".join(json.dumps(model) + "\n" for model in models))
    return list(np.where(rates < np.log(2), "stable", "unstable"))


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_mixed_list_keeps_its_order():
    names = ["fixed-jobs", "scalar-chain", "repeat-batches", "threshold", "mostly-short-jobs", "slotted-gpr"]
    models = [sample(name) for name in names * 2]
    models[5:5] = [random_models(3), sample("fixed-jobs", rate=0.1), random_models(1)]
    table = classify_many(iter(models))
    alone = pd.DataFrame(classify(model).to_dict() for stack in models for model in stack)
    assert_frame_equal(table, alone.astype(table.dtypes), atol=1e-9)
    assert_frame_equal(classify_many([]), table[:0])


def test_an_ill_conditioned_model_spoils_no_neighbour():
    arrays = random_matrices(200, seed=3)
    clean = classify_many(from_matrices(**arrays))
    for matrix in arrays["D"][1:]:
        matrix[7] *= [[1, 1e-13], [1e-13, 1e-9]]
    arrays["D"][0][7] = 0
    arrays["T"][0][8] *= 1e-14
    arrays["T"][1][9] = np.nan
    models = from_matrices(**arrays)
    mixed = classify_many(models)
    assert_frame_equal(mixed.drop([7, 8, 9]), clean.drop([7, 8, 9]), rtol=0, atol=1e-9)
    assert_frame_equal(
        mixed[7:10], pd.concat([classify_many(models[i]) for i in (7, 8, 9)]).set_axis([7, 8, 9])
    )
    assert list(mixed.verdict[8:10]) == ["unstable", "error"]
    assert mixed.error[9].startswith("model 9: T[1]")


def test_random_models_are_seeded_and_span_their_load():
    table = classify_many(random_models(500, 3, 2, batches=2, load=(0.7, 0.9), seed=5), "fast")
    assert 0.7 <= table.load.min() < 0.71 < 0.89 < table.load.max() <= 0.9
    assert table.equals(classify_many(random_models(500, 3, 2, batches=2, load=(0.7, 0.9), seed=5), "fast"))


@pytest.mark.parametrize("method", ["auto", "fast"])
def test_the_table_does_not_depend_on_who_computes_it(monkeypatch, method):
    monkeypatch.setattr("stabilize.models.chunks.CHUNK_MODELS", 20)
    models = random_models(100, load=(0.9, 1.1))
    alone = classify_many(models, method, workers=1)
    assert_frame_equal(classify_many(models, method, workers=2), alone, check_exact=True)
    with ThreadPoolExecutor(2) as executor:
        assert_frame_equal(classify_many(models, method, executor=executor), alone, check_exact=True)


@pytest.mark.parametrize("flaw", ["none", "errors", "a late warning", "a shared error"])
def test_a_stack_built_in_pieces_is_the_one_built_whole(monkeypatch, flaw):
    arrays = random_matrices(101, seed=2)
    arrays["alpha"][1] = np.array([-1.0 if flaw == "a shared error" else 0.5, 0.5])
    if flaw == "errors":
        arrays["T"][0][[0, 57, 100], 0, 1] = -1
    if flaw == "a late warning":
        arrays["alpha"][0][[70, 99]] = [0.333, 0.666]

    def built():
        with warnings.catch_warnings(record=True, action="always") as seen:
            return from_matrices(**arrays, workers=2), [str(each.message) for each in seen]

    whole, said = built()
    monkeypatch.setattr("stabilize.files.models.stacks._PIECE_ENTRIES", 220)
    pieced, also_said = built()
    assert also_said == said and len(said) == (flaw == "a late warning")
    for array in (*arrays["D"], *arrays["alpha"], *arrays["T"]):
        assert not any(np.shares_memory(array, kept) for kept in (*whole.arrays(), *pieced.arrays()))
    for found, expected in zip(pieced.arrays(), whole.arrays(), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_workers_need_no_main_guard(tmp_path):
    script = "import stabilize as s\nprint(len(s.classify_many([s.random_models(2)] * 3, 'pfe', workers=2)))"
    (tmp_path / "script.py").write_text(script)
    assert (
        subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True).stdout
        == "6\n"
    )


@pytest.mark.slow
def test_compiled_and_interpreted_kernels_agree_and_the_cache_is_used(tmp_path):
    script = (
        "import stabilize as s\n"
        "few = s.random_matrices(3)\n"
        "before = s.from_matrices(**few).arrivals.theta\n"
        "s.from_matrices([d.repeat(99_999, 0) for d in few['D']], [[1]] * 2, [[[-1]]] * 2)\n"
        "assert (s.from_matrices(**few).arrivals.theta == before).all()"
    )
    # Neither the install nor the user's cache folder is written to.
    (tmp_path / "file").touch()
    environment = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path / "file"),
        "TMPDIR": str(tmp_path),
        "NUMBA_CACHE_DIR": "",
    }
    runs = [
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
        for _ in "12"
    ]
    assert [(run.returncode, "compiling" in run.stderr) for run in runs] == [(0, True), (0, False)]
    assert not list((ROOT / "stabilize").rglob("*.nbi"))


def test_warnings_come_home_from_workers(tmp_path, cli):
    law = {"type": "hyperexponential", "probabilities": [0.333] * 3, "rates": [1, 2, 4]}
    (tmp_path / "m.jsonl").write_text(
        json.dumps({"discipline": "fcfs", "classes": {"a": {"rate": 1, "service": law}}})
    )
    assert (
        "warning: " + str(tmp_path / "m.jsonl, line 1")
        in cli("classify", tmp_path / "m.jsonl", "--workers", 2).err
    )


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_loses_no_row(tmp_path):
    from distributed import Client, LocalCluster

    expected = write_lines(tmp_path / "m.jsonl", 40_000)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster, Client(cluster) as client:
        pids = list(client.run(os.getpid).values())
        options = ["--scheduler", cluster.scheduler_address, "-o", "out.csv"]
        with subprocess.Popen([*COMMAND, "classify", "m.jsonl", *options], cwd=tmp_path) as process:
            wait_until(lambda: all(client.processing().values()))
            os.kill(pids[0], signal.SIGKILL)
            assert not (tmp_path / "out.csv").exists()
        assert process.returncode == 0
        models = random_models(5)
        assert_frame_equal(classify_many(models, executor=client), classify_many(models))
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table.verdict) == expected
    assert table.name.is_unique


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_resume_after_a_signal(tmp_path, cli, blow):
    write_lines(tmp_path / "m.jsonl", 30_000)
    output, arguments = (
        tmp_path / "out.csv",
        ["classify", tmp_path / "m.jsonl", "--method", "fast", "--workers", "1"],
    )
    output.write_text("an earlier result")
    with subprocess.Popen(
        [*COMMAND, *arguments, "-o", output],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_until(lambda: list(tmp_path.glob("out.csv.partial/*.arrow")))
        process.send_signal(blow)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode != 0
    assert output.read_text() == "an earlier result"
    assert cli(*arguments, "-o", output, "--resume").status == 0
    assert output.read_text() == cli(*arguments, "--format", "csv").out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.jsonl", "out.csv"]


def test_resume_after_a_full_disk_and_not_after_a_change(tmp_path, cli, monkeypatch):
    expected = write_lines(tmp_path / "m.jsonl", 50)
    arguments = ["classify", tmp_path / "m.jsonl", "-o", tmp_path / "out.parquet", "--workers", 1]
    monkeypatch.setattr(bulk, "_TASK_RECORDS", 10)
    room = iter(range(3))

    def fill_up(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as disk:
        disk.setattr(os, "fsync", fill_up)
        status, _, err = cli(*arguments)
    assert status == 2
    assert "No space left" in err and "20 rows are kept" in err
    assert not (tmp_path / "out.parquet").exists()
    assert "have changed" in cli(*arguments, "--resume", "--method", "fast").err
    write_lines(tmp_path / "m.jsonl", 51)
    assert "have changed" in cli(*arguments, "--resume").err
    write_lines(tmp_path / "m.jsonl", 50)
    appended, append = [], Journal.append
    monkeypatch.setattr(
        Journal, "append", lambda self, frame: (appended.append(len(frame)), append(self, frame))
    )
    assert cli(*arguments, "--resume").status == 0
    assert (sum(appended), list(pd.read_parquet(tmp_path / "out.parquet").verdict)) == (30, expected)


def test_a_stored_run_of_format_1_resumes(tmp_path, cli, monkeypatch):
    shutil.copytree(ROOT / "tests" / "stored" / "run-1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert cli("classify", "m.jsonl", "-o", "out.csv", "--resume") == (0, "", "")
    assert (tmp_path / "out.csv").read_text() == cli("classify", "m.jsonl", "--format", "csv").out


def test_what_is_not_a_model_is_refused():
    with pytest.raises(stabilize.StabilizeError, match="item 1 is not a model, but a dict"):
        classify_many([marked_queue(0, {"a": 1}, {"a": fixed(1)}), {}])
    with pytest.raises(stabilize.StabilizeError, match="use classify_many"):
        classify(random_models(2))
