"""An option that takes many numbers has one limit, whichever way it is passed."""

import numpy as np
import pytest
from helpers import MODELS, exponential, poisson_queue, sample

import stabilize
from stabilize.simulation import distributions

MM1 = poisson_queue((1, exponential(2)), discipline="fcfs")


@pytest.mark.parametrize("command", ["analyze", "simulate"])
@pytest.mark.parametrize("count", [100_001, 10**8])
def test_too_many_times(cli, command, count):
    result = cli(command, MODELS / "threshold.toml", "--sojourn-distribution", f"0:1:{count}")
    assert result.status == 2 and "--sojourn-distribution: " in result.err and "to 100,000" in result.err


@pytest.mark.parametrize("text", ["1:1001", "1:100000000", "1:5000:1001"])
def test_too_many_thresholds(cli, text):
    assert "to 1,000\n" in cli("analyze", MODELS / "threshold.toml", "--thresholds", text).err


def test_python_has_the_same_limits():
    with pytest.raises(stabilize.StabilizeError, match="give 100,000 at most"):
        stabilize.analyze(MM1).sojourn_distribution(np.zeros(100_001))
    with pytest.raises(stabilize.StabilizeError, match="to 1,000 of them"):
        stabilize.compare_thresholds(sample("threshold"), range(1, 1002))


@pytest.mark.slow
def test_a_simulation_takes_more_times_than_one_run_counts(monkeypatch):
    result, times = stabilize.simulate(MM1, events=20_000), [3, 0, 1, 0.5, 1, 2, 0.25, 4]
    whole = result.sojourn_distribution(times)
    monkeypatch.setattr(distributions, "_MOST_BINS", 3)
    assert result.sojourn_distribution(times).to_numpy() == pytest.approx(whole.to_numpy())
