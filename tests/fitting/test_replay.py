"""The replay, against cases that can be worked by hand and against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from stabilize.disciplines import FCFS, LCFS_REPEAT, PRIORITY
from stabilize.fitting.replay import Replay
from stabilize.fitting.server import Server
from stabilize.models.restart import OnPreemption

SAME = Server(LCFS_REPEAT, OnPreemption.IDENTICAL)


def replay(gaps, sizes, server, classes=None):
    classes = np.zeros(len(sizes), int) if classes is None else np.array(classes)
    return Replay(np.array(gaps, float), np.array(sizes, float), classes, server, seed=0)


def test_a_long_job_needs_a_gap_for_itself_and_the_job_that_opens_it():
    assert replay([1, 10, 1], [4, 1, 0.1, 0.1], SAME).headroom() == pytest.approx(10 / 5, rel=1e-4)


def test_a_server_that_loses_no_work_can_be_filled():
    for server in (
        Server(FCFS, None),
        Server(LCFS_REPEAT, OnPreemption.RESUME),
        Server(PRIORITY, OnPreemption.FRESH, (1,)),
    ):
        assert replay([1, 10, 1], [4, 1, 2, 1], server).headroom() == 2


@pytest.mark.parametrize(
    ("again", "draw", "edge"),
    [
        (OnPreemption.IDENTICAL, lambda rng, n: np.ones(n), math.log(2)),
        (
            OnPreemption.IDENTICAL,
            lambda rng, n: rng.uniform(0, 1, n),
            brentq(lambda x: math.expm1(x) / x - 2, 1, 2),
        ),
        (OnPreemption.FRESH, lambda rng, n: rng.exponential(1, n), 1),
    ],
)
def test_poisson_arrivals_under_lcfs_meet_the_closed_form(again, draw, edge):
    rng = np.random.default_rng(0)
    found = replay(rng.exponential(1, 49_999), draw(rng, 50_000), Server(LCFS_REPEAT, again)).headroom()
    assert found == pytest.approx(edge, rel=0.015)


def test_fresh_sizes_do_not_lock_in_step_with_a_short_loop():
    """With equal gaps an attempt succeeds or fails on its own, so the edge is where one job ends per gap."""
    sizes = np.tile([1.0, 1.0, 100.0], 20)
    # A gap of k short jobs ends 2/3 + ... + (2/3)^k of them on average, which passes 1 at k = 2.
    assert replay(np.ones(59), sizes, Server(LCFS_REPEAT, OnPreemption.FRESH)).headroom() == pytest.approx(
        0.5, 1e-3
    )


@pytest.mark.parametrize("again", [OnPreemption.IDENTICAL, OnPreemption.FRESH])
def test_three_poisson_levels_meet_gavers_formula(again):
    rng, lowest = np.random.default_rng(0), np.array([1.0, 3.0])
    classes = rng.integers(3, size=60_000)
    sizes = np.choose(classes, [0.5, 1.0, rng.choice(lowest, len(classes))])

    def effective_load(factor):
        a = factor / 3
        same, fresh = np.exp(2 * a * lowest).mean(), 1 / np.exp(-2 * a * lowest).mean()
        return 0.5 * a + math.expm1(a) + ((fresh if again is OnPreemption.FRESH else same) - 1) / 2

    found = replay(rng.exponential(1, len(classes) - 1), sizes, Server(PRIORITY, again, (1, 5, 9)), classes)
    assert found.headroom() == pytest.approx(brentq(lambda x: effective_load(x) - 1, 0.1, 2), rel=0.015)


@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(1, 4), st.integers(0, 2)), max_size=25), st.booleans()
)
def test_the_backlog_agrees_with_a_clock_that_ticks(jobs, newest):
    gaps, sizes, classes = zip((1, 1, 0), (2, 3, 1), (1, 2, 2), *jobs, strict=True)
    present, found, serving, done = [], [], None, 0
    for job, gap in enumerate(gaps):
        found.append(len(present))
        present.append(job)
        for _ in range(gap):
            if present:
                first = max(present) if newest else min(present, key=lambda each: (classes[each], each))
                serving, done = first, done + 1 if first == serving else 1
                if done == sizes[first]:
                    present.remove(first)
    server = SAME if newest else Server(PRIORITY, OnPreemption.IDENTICAL, (1, 2, 3))
    assert replay(gaps[:-1], sizes, server, classes).backlog().tolist() == found
