"""The open simulator against the edge that `headroom` reports. The two share no code but the model."""

import pytest
from random_pools import fate, random_pool

import stabilize

QUICK = (5, 7)


@pytest.mark.parametrize(
    "seed", [seed if seed in QUICK else pytest.param(seed, marks=pytest.mark.slow) for seed in range(30)]
)
def test_a_backlog_drains_3_percent_inside_the_edge_and_grows_3_percent_outside(seed):
    model = random_pool(seed)
    edge = stabilize.headroom(model)
    assert (fate(model, 0.97 * edge), fate(model, 1.03 * edge)) == ("drains", "grows")


def test_the_random_pools_mix_all_the_keys():
    text = str([random_pool(seed).to_dict() for seed in range(30)])
    keys = "fcfs priority random reclaim never resume max restart_cost checkpoint max_attempts min_runtime"
    assert [key for key in keys.split() if f"'{key}'" not in text] == []
