"""Pools for tests."""

import stabilize

SAME = "repeat-identical"


def mean_of(mean, kind="exponential", **keys):
    return {"type": kind, "mean": mean, **keys}


def listed(*samples, weights=None):
    return {"type": "empirical", "samples": list(samples), "weights": weights}


def job(rate, service, level=None, again=None, **keys):
    return {"rate": rate, "service": service, "priority": level, "on_preemption": again, **keys}


def pool(servers, *jobs, **keys):
    """The classes are called a, b, ... It is under `priority` if they have levels, and else under `fcfs`."""
    discipline = "fcfs" if jobs[0]["priority"] is None else "priority"
    classes = dict(zip("abcdefgh", jobs, strict=False))
    return stabilize.from_dict({"discipline": discipline, "servers": servers, "classes": classes, **keys})


def half_taken(servers, victim="youngest", sizes=None, rate=0.16, traffic=1.0, **rules):
    """Exponential jobs take half of the servers from jobs that start again. By default the load is 0.8."""
    top = job(traffic * servers / 2, mean_of(1), 1)
    low = job(traffic * rate * servers, sizes or listed(0.5, 1, 2, 4), 2, SAME, **rules)
    return pool(servers, top, low, victim=victim)


def three_widths(traffic=1.0):
    kinds = (0.7, 1, 1), (0.2, 2, 4), (0.1, 2, 8)
    return pool(8, *(job(traffic * rate, mean_of(mean), slots=slots) for rate, mean, slots in kinds))


def spot(servers=4, rate=0.5, reclaims=0.2, service=None, downtime=0.5, **rules):
    only = job(rate, service or listed(3), None, SAME, **rules)
    return pool(servers, only, reclaim={"rate": reclaims, "downtime": downtime})
