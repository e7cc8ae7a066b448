"""The replay of a pool, against a clock that ticks, cases worked by hand, and known edges."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stabilize.disciplines import FCFS, PRIORITY
from stabilize.fitting.pool_replay import PoolReplay
from stabilize.fitting.replay import Replay
from stabilize.fitting.server import Server
from stabilize.models.restart import OnPreemption


def ticking_starts(times, sizes, levels, slots, servers, rule):
    """When each job first starts, a unit of time after another."""
    left, running, starts, now = list(sizes), [], {}, 0
    while any(left):
        while True:
            waiting = [j for j in range(len(left)) if times[j] <= now and left[j] and j not in running]
            if not waiting:
                break
            first = min(waiting, key=lambda j: (levels[j], j))
            free = servers - sum(slots[j] for j in running) - slots[first]
            lower = [j for j in running if levels[j] > levels[first] and rule is not OnPreemption.NEVER]
            lower.sort(key=lambda j: levels[j])  # each level stays in order of starting
            taken = []
            while free < 0 and lower:
                taken.append(lower.pop())
                free += slots[taken[-1]]
            if free < 0:
                break
            for j in reversed(taken):
                if slots[j] <= free:
                    free -= slots[j]
                else:
                    running.remove(j)
                    left[j] = left[j] if rule is OnPreemption.RESUME else sizes[j]
            running.append(first)
            starts.setdefault(first, now)
        for j in running:
            left[j] -= 1
        running, now = [j for j in running if left[j]], now + 1
    return [starts[j] for j in range(len(sizes))]


JOB = st.tuples(st.integers(0, 2), st.integers(1, 9), st.integers(1, 3), st.sampled_from([1, 1, 1, 2, 3, 6]))


@settings(max_examples=120)
@given(
    st.lists(JOB, min_size=8, max_size=30),
    st.sampled_from([OnPreemption.IDENTICAL, OnPreemption.RESUME, OnPreemption.NEVER]),
)
def test_jobs_start_when_a_clock_that_ticks_says(jobs, rule):
    gaps, sizes, levels, slots = zip((1, 1, 1, 1), *jobs, strict=True)
    times, rows = np.append(0.0, np.cumsum(gaps[:-1])), np.arange(len(sizes))
    server = Server(PRIORITY, rule, levels, 6, slots)
    replay = PoolReplay(np.diff(times), np.array(sizes, float), rows, server, seed=0)
    played = replay._jobs(rows, rows[:0])
    starts = replay._starts(played, times, np.inf)[played[1]]
    assert starts.tolist() == ticking_starts(times, sizes, levels, slots, 6, rule)


def test_a_wide_job_keeps_servers_idle_and_no_job_passes_it():
    def headroom(classes):
        server = Server(FCFS, None, (), 2, (1, 2))
        return PoolReplay(np.full(3, 5.0), np.ones(4), np.array(classes), server, 0, played=40).headroom()

    assert headroom([0, 0, 1, 1]) == pytest.approx(20 / 3)
    assert headroom([0, 1, 0, 1]) == pytest.approx(20 / 4)


def test_the_backlog_counts_the_jobs_that_wait():
    replay = PoolReplay(np.ones(5), np.full(6, 3.5), np.zeros(6, int), Server(FCFS, None, (), 2), 0)
    assert replay.backlog().tolist() == [0, 0, 0, 1, 1, 1]


def poisson_headroom(rates, draw_sizes, server, jobs=200_000, kind=PoolReplay):
    """For a log whose classes have exactly these rates."""
    rng, shares = np.random.default_rng(0), np.array(rates) / sum(rates)
    classes = rng.permutation(np.repeat(np.arange(len(rates)), np.round(jobs * shares).astype(int)))
    gaps = rng.exponential(1 / sum(rates), len(classes) - 1)
    return kind(gaps, np.choose(classes, draw_sizes(rng, len(classes))), classes, server, 0).headroom()


def test_mixed_widths_meet_the_saturated_markov_chain():
    server = Server(FCFS, None, (), 8, (1, 4, 8))
    found = poisson_headroom([0.7, 0.2, 0.1], lambda rng, n: rng.exponential([[1], [2], [2]], (3, n)), server)
    assert found == pytest.approx(1.5691201, rel=0.01)


@pytest.mark.parametrize(
    ("servers", "edge"),
    [
        (8, 1.015),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [(1, 0.8789644), (2, 0.899), (64, 1.195)]),
    ],
)
def test_two_levels_that_restart_meet_their_known_edges(servers, edge):
    """The edge of one server is Gaver's, and the others are from two separate simulators."""
    found = poisson_headroom(
        [servers / 2, 0.16 * servers],
        lambda rng, n: [rng.exponential(1, n), rng.choice([0.5, 1, 2, 4], n)],
        Server(PRIORITY, OnPreemption.IDENTICAL, (1, 2), servers),
    )
    assert found == pytest.approx(edge, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [OnPreemption.IDENTICAL, OnPreemption.FRESH])
def test_a_pool_of_one_agrees_with_the_replay_of_one_server(rule):
    case = (
        [1, 1, 1],
        lambda rng, n: rng.uniform(0, [[1], [2], [3]], (3, n)),
        Server(PRIORITY, rule, (1, 2, 3)),
    )
    assert poisson_headroom(*case, 60_000) == pytest.approx(
        poisson_headroom(*case, 60_000, Replay), rel=0.015
    )


@pytest.mark.slow
def test_a_middle_level_can_set_the_edge_when_the_lowest_has_next_to_nothing_to_do():
    def headroom(rates):
        server = Server(PRIORITY, OnPreemption.IDENTICAL, (1, 2, 3), 4)
        return poisson_headroom(rates, lambda rng, n: [1.0, 3.0, 1e-6], server, 40_000)

    assert headroom([1, 0.5, 1e-4]) == pytest.approx(headroom([1, 0.5, 0]), rel=0.015)


def test_a_pool_far_larger_than_the_log_is_played_until_it_is_full():
    """Of 3,000 servers, jobs that need 2 fill all; of 3,001, as many. The load would count the odd one."""
    server = Server(FCFS, None, (), 3001, (2,))
    replay = PoolReplay(np.ones(9), np.ones(10), np.zeros(10, int), server, 0, played=1500)
    assert replay.headroom() == pytest.approx(1500)


def test_a_top_level_of_one_job_does_not_set_the_edge():
    classes, server = np.append(0, np.ones(999, int)), Server(PRIORITY, OnPreemption.IDENTICAL, (1, 2), 64)
    replay = PoolReplay(np.ones(999), np.ones(1000), classes, server, 0, played=10_000)
    assert replay.headroom() == pytest.approx(64, rel=0.01)
