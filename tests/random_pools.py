"""Random pools that mix all the keys, and what the open simulator says of one at a given traffic."""

import math
import warnings

import numpy as np

import stabilize


def random_pool(seed):
    """A model whose parameter `traffic` speeds up its arrivals. At 1 its load is about a half."""
    rng = np.random.default_rng(seed)
    servers, count = int(rng.choice([1, 2, 3, 4, 6, 8, 16, 32])), int(rng.integers(2, 5))
    has_levels, reclaimed = rng.random() < 0.8, rng.random() < 0.45
    levels = np.sort([1, *rng.integers(1, 4, count - 1)])
    classes, rates = {}, []
    for name, level, share in zip("abcd", levels, rng.dirichlet([3] * count), strict=False):
        mean, slots = rng.uniform(0.5, 2), int(rng.integers(1, servers + 1)) if rng.random() < 0.4 else 1
        classes[name] = {"service": _law(rng, mean), "slots": slots}
        if has_levels:
            classes[name]["priority"] = int(level)
        if reclaimed or (has_levels and level > 1):
            classes[name] |= _rules(rng, mean, has_levels, reclaimed)
        rates.append(0.5 * servers * share / (mean * slots))
    document = {
        "name": f"pool-{seed}",
        "discipline": "priority" if has_levels else "fcfs",
        "parameters": {"traffic": 1},
        "servers": servers,
        "victim": str(rng.choice(["youngest", "random"])),
        "arrivals": _arrivals(rng, list(classes), rates),
        "classes": classes,
    }
    if reclaimed:
        widest = max(each["slots"] for each in classes.values())
        downtime = [0, 0.7, {"type": "exponential", "mean": 1}][rng.integers(3)]
        document["reclaim"] = {"rate": rng.uniform(0.05, 0.3) / widest, "downtime": downtime}
    return stabilize.from_dict(document)


def _law(rng, mean):
    """All are bounded, so that no tail decides and a run can see the edge."""
    return [
        {"type": "deterministic", "value": mean},
        {"type": "empirical", "samples": [mean / 2, mean, 1.5 * mean]},
        {"type": "uniform", "low": mean / 2, "high": 1.5 * mean},
        {"type": "exponential", "mean": mean, "max": 2.5 * mean},
        {"type": "lognormal", "mean": mean, "cv": 1, "max": 2 * mean},
    ][rng.integers(5)]


def _rules(rng, mean, has_levels, reclaimed):
    rule = str(
        rng.choice(["repeat-identical", "repeat-identical", "repeat", "resume", "never"][: 5 - reclaimed])
    )
    repeats = rule.startswith("repeat")
    allowed = {
        "restart_cost": (rule != "never", 0.2 * mean),
        "checkpoint": (rule == "repeat-identical", {"every": 0.45 * mean, "cost": 0.05 * mean}),
        "max_attempts": (repeats, int(rng.integers(1, 4))),
        "min_runtime": (repeats and has_levels, 0.6 * mean),
    }
    chosen = {key: value for key, (applies, value) in allowed.items() if applies and rng.random() < 0.3}
    return {"on_preemption": rule, **chosen}


def _arrivals(rng, names, rates):
    """Poisson or in two phases, with or without one kind of batch."""
    paces = [1.0] if rng.random() < 0.6 else [0.4, 1.6]
    words = [([name], rate) for name, rate in zip(names, rates, strict=True)]
    if rng.random() < 0.35:
        words.append(([str(name) for name in rng.choice(names, 3)], min(rates) / 4))
    batches = []
    for word, rate in words:
        own = rng.permutation(paces)
        D = [
            [f"traffic * {rate * pace:.6g}" if i == j else 0 for j in range(len(own))]
            for i, pace in enumerate(own)
        ]
        batches.append({"classes": word, "D": D})
    return {"D0": [[0]] if len(paces) == 1 else [[0, "traffic / 2"], ["traffic / 2", 0]], "batches": batches}


def fate(model, traffic, backlog=10_000, events=3e6):
    """Whether the queue "drains" from a backlog, "grows" through the second half of the run, or "lingers"."""
    with warnings.catch_warnings(action="ignore", category=stabilize.StabilizeWarning):
        run = stabilize.simulate(model.with_parameters(traffic=traffic), events=events, backlog=backlog)
    if not math.isnan(run.recovery_time):
        return "drains"
    present = run.path.in_system.to_numpy()
    return "grows" if present[-1] > present[len(present) // 2] else "lingers"
