"""What a verdict says beside itself: who preempts whom, and how many jobs are thrown away."""

import re

import numpy as np
import pytest
from helpers import exponential, fixed
from ruled import SAME, batch_and_interactive, ruled

import stabilize


def notes(model):
    return " ".join(stabilize.classify(model).notes)


def ranked(*rules):
    return ruled("priority", *((0.01, exponential(1), each) for each in rules))


def test_the_order_of_the_levels_is_spelt_out():
    low, never = {"on_preemption": "resume"}, {"on_preemption": "never"}
    assert "'b' (priority 100) preempts 'a' (priority 1000)." in str(
        stabilize.classify(ranked(low | {"priority": 1000}, {"priority": 100}))
    )
    three = notes(ranked({"priority": 1}, low | {"priority": 2}, never | {"priority": 3}))
    assert "'b' (priority 2), which preempts 'c' (priority 3); but a job of 'c' that has started" in three
    assert notes(ranked({"priority": 1}, never | {"priority": 2})).startswith("Nothing is preempted")
    assert notes(ranked({"priority": 1}, {"priority": 1})) == ""


@pytest.mark.parametrize("method", ["auto", "fast", "lp"])
def test_cancelled_jobs_are_counted(method):
    """A job of 13 completes only if none arrives in that time."""
    model = ruled("lcfs-repeat", (1 / 3.5, fixed(13), {"on_preemption": SAME, "max_attempts": 1}))
    assert round(100 * -np.expm1(-13 / 3.5), 1) == 97.6
    assert "97.6% of the jobs of 'a' are discarded" in str(stabilize.classify(model, method))


def test_the_share_under_priorities():
    capped = {"priority": 2, "on_preemption": SAME, "max_attempts": 3}
    model = ruled("priority", (0.5, fixed(0.1), {"priority": 1}), (0.01, fixed(2), capped))
    assert f"{100 * (1 - np.exp(-1)) ** 3:.1f}% of the jobs of 'b'" in notes(model)


@pytest.mark.slow
def test_the_share_under_bursts_agrees_with_a_simulation():
    model = batch_and_interactive("lcfs-repeat", on_preemption=SAME, max_attempts=2)
    share = float(re.search(r"([\d.]+)% of the jobs of 'batch'", notes(model))[1]) / 100
    simulated = stabilize.simulate(model, events=200_000).value("completion_probability", "batch")
    assert share == pytest.approx(1 - simulated, abs=0.02)


def test_without_a_formula_it_points_to_the_simulator():
    model = batch_and_interactive("priority", on_preemption=SAME, max_attempts=2)
    assert "Jobs of 'batch' are discarded at `max_attempts`; `simulate`" in notes(model)
