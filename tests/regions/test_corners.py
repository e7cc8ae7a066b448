"""Each claim of monotonicity behind the worst corner, and what is refused for want of one."""

import numpy as np
import pytest
from helpers import exponential, fixed
from hypothesis import given, settings
from hypothesis import strategies as st

import stabilize
from stabilize.stability.distance import gauge

SAME = {"on_preemption": "repeat-identical"}
TWO_STRETCHES = 2 * np.log(max(np.roots([1, 0, 1, -3]).real))  # exp(1.5x) + exp(0.5x) = 3
BURSTS = {"D0": [[0, 0.1], [0.3, 0]]}


def departures(jobs, order):
    """A plain replay. A job is its arrival, its level, and the stretches that it must each do in one piece.

    The server takes the present job that is first by ``order``. No stretches means that the job resumes.
    """
    left = {name: list(stretches or [size]) for name, (_, _, size, stretches) in jobs.items()}
    now, done, running, progress = 0.0, {}, None, 0.0
    while left:
        present = [name for name in left if jobs[name][0] <= now]
        next_arrival = min((jobs[name][0] for name in left if jobs[name][0] > now), default=np.inf)
        chosen = min(present, key=lambda name: order(*jobs[name][:2]), default=None)
        if chosen != running:
            if running in left and not jobs[running][3]:
                left[running][0] -= progress
            running, progress = chosen, 0.0
        if chosen is None or now + left[chosen][0] - progress > next_arrival:
            now, progress = next_arrival, progress + next_arrival - now
            continue
        now, progress = now + left[chosen].pop(0) - progress, 0.0
        if not left[chosen]:
            done[chosen] = now
            del left[chosen]
    return done


def stretches(rule, size, save, every=0.7):
    if rule == "checkpoint":
        saves = int(np.ceil(size / every)) - 1
        return [every + save] * saves + [size - saves * every]
    return [size] if rule == "repeat-identical" else []


@pytest.mark.parametrize(
    "order", [lambda time, _: -time, lambda time, level: (level, time)], ids=["lcfs", "priority"]
)
@given(seed=st.integers(0, 10**6))
def test_no_job_is_delayed_by_fewer_arrivals_shorter_jobs_or_quicker_saves(order, seed):
    rng = np.random.default_rng(seed)
    heavy, light = {}, {}
    for name, time in enumerate(np.cumsum(rng.exponential(rng.choice([0.2, 3], 25)))):
        rule, level = rng.choice(["resume", "repeat-identical", "checkpoint"]), rng.integers(3)
        size, save = rng.exponential(1), rng.uniform(0, 0.3)
        heavy[name] = time, level, size, stretches(rule, size, save)
        size, save = (x * rng.choice([1, 1, rng.uniform(0.5, 1)]) for x in (size, save))
        if rng.random() < 0.9:
            light[name] = time, level, size, stretches(rule, size, save)
    late, early = departures(heavy, order), departures(light, order)
    assert all(early[name] <= late[name] + 1e-9 for name in light)


LAWS = {
    "fixed": fixed("x"),
    "listed": {"type": "empirical", "samples": [0.3, "x", 1.1]},
    "gamma by its shape": {"type": "gamma", "shape": "3 * x", "scale": 0.2},
    "gamma by its scale": {"type": "gamma", "shape": 3, "scale": "x / 5"},
    "uniform by its low end": {"type": "uniform", "low": "x / 2", "high": 1.5},
    "weibull by its mean": {"type": "weibull", "mean": "x", "cv": 0.5},
    "pareto by its shape": {"type": "pareto", "shape": "4 / x", "scale": 0.4},
    "lognormal by its mean": {"type": "lognormal", "mean": "x", "cv": 1},
}


def random_queue(rng, discipline, claim):
    """In which the parameter x is the number that the claim is about."""
    bursty = claim != "restart_cost" and bool(rng.integers(2))

    def rate():
        return rng.uniform(0.02, 0.25, 2 if bursty else 1).tolist()

    job = {"rate": rate(), "service": LAWS.get(claim, fixed(rng.uniform(0.6, 1.5))), **SAME}
    if claim == "rate":
        job["rate"][0] = f"{job['rate'][0]} * x"
    if claim == "save" or (claim not in LAWS and rng.integers(2)):
        job["checkpoint"] = {"every": rng.uniform(0.2, 0.5), "cost": "x / 10" if claim == "save" else 0.05}
    elif claim.startswith(("pareto", "lognormal")) or rng.integers(3) == 0:
        job["on_preemption"] = "resume"
    if not bursty:
        job["restart_cost"] = "x" if claim == "restart_cost" else rng.uniform(0, 1)
    other = {"rate": rate(), "service": fixed(rng.uniform(0.2, 1))}
    if claim == "higher rate":
        other["rate"][-1] = f"{other['rate'][-1]} * x"
    job, other = (
        (job | {"priority": 2}, other | {"priority": 1}) if discipline == "priority" else (job, other | SAME)
    )
    keys = {"arrivals": {"D0": rng.uniform(0.01, 1) * np.array([[0, 1], [2, 0]])}} if bursty else {}
    return stabilize.from_dict(
        {"discipline": discipline, "parameters": {"x": 1}, "classes": {"a": job, "b": other}, **keys}
    )


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["lcfs-repeat", "priority"])
@pytest.mark.parametrize("claim", ["rate", "higher rate", "restart_cost", "save", *LAWS])
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_the_effective_load_rises_with_each_number_that_a_corner_takes(discipline, claim, seed):
    model = random_queue(np.random.default_rng(seed), discipline, claim)
    excess = gauge(model.with_parameters(x=np.linspace(0.5, 2, 12))).excess
    assert (np.diff(excess) > 0).all()


def one_job(x=0.3, arrivals=None, **keys):
    job = {"rate": "x", "service": fixed(1), **SAME, **keys}
    keys = {"arrivals": arrivals} if arrivals else {}
    return stabilize.from_dict(
        {"discipline": "lcfs-repeat", "parameters": {"x": x}, "classes": {"a": job}, **keys}
    )


@pytest.mark.parametrize(
    ("keys", "edge"),
    [
        ({"service": exponential(1)}, 0.5),  # E exp(λS) = 2
        ({"rate": 1, "service": fixed(0.5), "restart_cost": "x"}, -np.log(np.expm1(0.5))),
        (
            {"rate": 1, "service": {"type": "empirical", "samples": [0.2, 1], "weights": ["1 - x", "x"]}},
            (2 - np.exp(0.2)) / (np.e - np.exp(0.2)),
        ),
        (
            {"rate": 1, "service": fixed("2 * x"), "checkpoint": {"every": "x * 1.5", "cost": 0}},
            TWO_STRETCHES,
        ),
    ],
)
@pytest.mark.slow
def test_corners_find_the_edge_of_a_closed_form(keys, edge):
    boxes = stabilize.regions(one_job(**keys), {"x": (0.1, 0.93)}, coverage=0.97)
    assert (
        boxes.x_high[boxes.verdict == "stable"].max() < edge < boxes.x_low[boxes.verdict == "unstable"].min()
    )
    assert boxes.share[boxes.decided_by.notna()].sum() >= 0.97


@pytest.mark.parametrize(
    ("keys", "field"),
    [
        ({"arrivals": BURSTS, "restart_cost": 1}, "restart_cost"),
        ({"arrivals": {"D0": [[0, "x"], [1, 0]]}}, "arrivals.D0"),
        ({"arrivals": {"D0": [[0, "x"], ["x + 1e-9", 0]]}}, "arrivals.D0"),
        ({"arrivals": BURSTS, "checkpoint": {"every": "x", "cost": 0.1}}, "every"),
        ({"max_attempts": 3}, "max_attempts"),
        ({"on_preemption": "repeat", "restart_cost": 1}, "on_preemption"),
        ({"service": {"type": "weibull", "shape": "2 + x", "scale": 1}}, "service"),
        ({"service": {"type": "phase-type", "alpha": [1, 0], "T": [[-9, "x"], [0, -5]]}}, "service.T"),
    ],
)
def test_there_is_no_corner_without_monotonicity(keys, field):
    with pytest.raises(stabilize.StabilizeError, match=f"no proof.*{field}: "):
        stabilize.regions(one_job(**keys), {"x": (0.2, 0.4)})


@pytest.mark.parametrize(
    ("keys", "cause"), [({"servers": 2}, "one server"), ({"arrivals": BURSTS}, "middle level")]
)
def test_a_simulated_verdict_proves_no_box(keys, cause):
    job = {"rate": "x", "service": fixed(1)}
    classes = {
        "a": job | {"priority": 1},
        "b": job | SAME | {"priority": 2},
        "c": job | SAME | {"priority": 3},
    }
    model = stabilize.from_dict(
        {"discipline": "priority", "parameters": {"x": 0.1}, "classes": classes, **keys}
    )
    with pytest.raises(stabilize.StabilizeError, match=f"no proof.*{cause}"):
        stabilize.regions(model, {"x": (0.01, 0.02)})
