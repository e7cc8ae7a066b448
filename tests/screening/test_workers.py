"""Threads, and worker processes on awkward machines and beside the caller's own."""

import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
import warnings
from functools import partial

import loky
import numpy as np
import pytest
from helpers import sample
from pandas.testing import assert_frame_equal

import stabilize
from stabilize import StabilizeError, StabilizeWarning
from stabilize.errors import warn
from stabilize.laws.quadrature import quietly
from stabilize.models.chunks import chunk_size, task_size
from stabilize.screening import workers
from stabilize.screening.workers import run
from stabilize.stability.lp import margin

# Sends a script's tasks straight to processes.
NO_THREADS = """
import stabilize.screening.workers

def no_threads(tasks, width):
    yield from ()
    return list(tasks)

stabilize.screening.workers._on_threads = no_threads
"""


def script(folder, text, opening=NO_THREADS, **settings):
    """What it prints. This waits for its workers too, since they hold its output open."""
    (folder / "script.py").write_text(opening + textwrap.dedent(text))
    options = {"env": os.environ | settings, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [sys.executable, folder / "script.py"]
    with subprocess.Popen(command, text=True, start_new_session=True, **options) as process:
        try:
            out, err = process.communicate(timeout=50)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert (process.returncode, err) == (0, "")
    return out.strip()


@pytest.mark.parametrize(
    ("blow", "expected"),
    [("os.killpg(0, signal.SIGINT)", "KeyboardInterrupt"), ("os._exit(1)", "StabilizeError")],
    ids=["ctrl-c", "a worker dies"],
)
def test_workers_stop_without_psutil_or_pgrep(tmp_path, blow, expected):
    text = f"""
        import os, signal, sys, time
        sys.modules["psutil"] = None
        signal.signal(signal.SIGINT, signal.default_int_handler)
        from stabilize.screening.workers import run

        def wait():
            open({str(tmp_path / "busy")!r}, "w").close()
            time.sleep(600)

        def strike():
            while not os.path.exists({str(tmp_path / "busy")!r}):
                time.sleep(0.01)
            {blow}
            wait()

        try:
            list(run([strike] + [wait] * 20, 2))
        except BaseException as error:
            print(type(error).__name__)
    """
    assert script(tmp_path, text, PATH="") == expected


def test_a_job_inside_another_pool(tmp_path):
    text = """
        import multiprocessing, os
        from concurrent.futures import ProcessPoolExecutor
        from stabilize.screening.workers import run

        def stays():
            return set(run([os.getpid] * 3, 2)) == {os.getpid()}

        if __name__ == "__main__":
            with multiprocessing.Pool(1) as pool:
                print(pool.apply(stays))
            with ProcessPoolExecutor(1) as pool:
                print(pool.submit(stays).result())
    """
    assert script(tmp_path, text).split() == ["True", "False"]


def test_a_blas_that_loads_during_a_task_has_one_thread(tmp_path):
    text = """
        import numpy, threadpoolctl
        from stabilize.screening.workers import run

        def threads():
            import scipy.linalg
            return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

        print(*run([threads], 1))
    """
    assert script(tmp_path, text, OPENBLAS_NUM_THREADS="2", OMP_NUM_THREADS="2") == "1"


def test_our_workers_are_kept_and_the_callers_are_left_alone(monkeypatch):
    monkeypatch.setattr(workers, "_on_threads", workers._on_threads)  # so that it is put back
    exec(NO_THREADS, {})
    theirs = loky.get_reusable_executor(1)
    try:
        pid = theirs.submit(os.getpid).result()
        parents = set(run([os.getppid] * 2, 2))
        ours = set(run([os.getpid] * 20, 2)) | set(run([os.getpid] * 20, 2))
        assert parents == {os.getpid()} and len(ours) <= 2 and pid not in ours
        with pytest.raises(StabilizeError, match="a worker died"):
            list(run([lambda: os._exit(1)] * 2, 2))
        assert theirs.submit(os.getpid).result() == pid
    finally:
        theirs.shutdown()


def test_a_job_uses_every_core_from_its_first_task(monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 3)
    together = threading.Barrier(3, timeout=30)
    assert sorted(run([together.wait] * 3)) == [0, 1, 2]


def test_one_worker_or_one_task_stays_in_the_callers_thread():
    assert (
        set(run([threading.get_ident] * 5, 1)) == set(run([threading.get_ident])) == {threading.get_ident()}
    )


def test_only_a_few_tasks_are_held():
    taken = []
    results = run((taken.append(n) or partial(int, n) for n in range(1000)), 2)
    for n, result in enumerate(results):
        assert result == n and len(taken) <= n + 7


def test_ctrl_c_stops_the_threads(tmp_path):
    text = """
        import os, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        from stabilize.screening.workers import run

        both = threading.Barrier(2)

        def endless():
            if both.wait() == 0:
                os.kill(os.getpid(), signal.SIGINT)
            while True:
                pass

        try:
            list(run([endless] * 20, 2))
        except KeyboardInterrupt:
            print(threading.active_count())
    """
    assert script(tmp_path, text, opening="") == "1"


def test_a_warning_comes_through_while_another_thread_silences_its_own():
    silenced = threading.Event()

    def warning():
        silenced.wait(30)
        warn("look")

    def quiet():
        with quietly():
            silenced.set()
            time.sleep(0.1)

    with warnings.catch_warnings(record=True, action="always") as seen:
        list(run([warning, quiet], 2))
    assert [(each.category, str(each.message)) for each in seen] == [(StabilizeWarning, "look")]


def test_a_task_whose_import_was_tripped_is_done_again():
    def tripped():
        if threading.current_thread() is not threading.main_thread():
            raise ImportError("partially initialized module")
        return 1

    assert list(run([tripped] * 2, 2)) == [1, 1]
    with pytest.raises(ZeroDivisionError):
        list(run([lambda: 1 / 0] * 2, 2))


def test_work_that_holds_pythons_lock_moves_to_processes_in_order(monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    monkeypatch.setattr(workers, "_TRIAL_SECONDS", 0.03)
    monkeypatch.setattr(workers, "_WORTH_SENDING", 0.001)
    tasks = [partial(lambda n: (n, os.getpid(), sum(range(500_000))), n) for n in range(40)]
    numbers, pids, _ = zip(*run(tasks), strict=True)
    assert numbers == tuple(range(40))
    assert pids[0] == os.getpid() != pids[-1]


def test_programs_that_are_compiled_and_solved_at_once_give_the_same_table():
    stacks = [stabilize.random_models(3, classes, phases) for classes in (1, 2, 3) for phases in (2, 3)]
    margin.dense_form.cache_clear()
    together = stabilize.classify_many(stacks, "lp", workers=6)
    assert_frame_equal(together, stabilize.classify_many(stacks, "lp", workers=1), check_exact=True)


@pytest.mark.parametrize("count", [1, 100, 5000, 40_001, 10**7])
def test_a_job_is_cut_into_even_tasks_of_bounded_size(count):
    model = sample("shared-worker")
    chunk = chunk_size(model)
    size = task_size(model, count, chunk, verdicts_only=False)
    tasks = np.ceil(count / size)
    assert size <= chunk and (tasks == 1 if count < chunk / 2 else tasks % 2 == 0)
