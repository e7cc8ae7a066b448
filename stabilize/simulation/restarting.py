"""lcfs-repeat and priority: one server, and jobs that follow their restart rules when they lose it.

Each level has a line in order of arrival, in which a job keeps its place until it leaves. The server
belongs to the oldest job of the highest level. LCFS has one level, and takes its newest job.
"""

import numpy as np

from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel, helper
from stabilize.simulation import log
from stabilize.simulation.attempts import PROGRESS, RULE, begin, interrupt, is_last, overhead, rule_of
from stabilize.simulation.draws import Draws
from stabilize.simulation.engine import QueueEngine, String, matches
from stabilize.simulation.log import PLACES, ROWS, note

_NOBODY = -1
# A line is a ring of links. The first places hold no job: place l joins the two ends of level l's line.
_JOB = np.dtype([("older", "i4"), ("newer", "i4"), ("class", "i8"), ("came", "f8"), *PROGRESS])
# The attempt at the place `serving` began at `since`, and is protected until `safe`.
# `free` is the first of the places that were given up, which are chained by `newer`.
_STATE = np.dtype(
    [
        *((name, "f8") for name in ("now", "due", "since", "safe", "end")),
        *((name, "i8") for name in ("count", "serving", "free")),
    ]
)


class Restarting(QueueEngine):
    def __init__(self, queue: Queue, rng: np.random.Generator, watched: String) -> None:
        super().__init__(queue, rng, watched)
        priorities = [0 if each.priority is None else each.priority[0] for each in queue.restarts]
        distinct, levels = np.unique(priorities, return_inverse=True)
        lines = len(distinct)
        jobs = np.empty(lines + PLACES, _JOB)
        jobs["older"][:lines] = jobs["newer"][:lines] = np.arange(lines)
        state = np.zeros(1, _STATE)
        state["serving"], state["free"], state["end"] = _NOBODY, _NOBODY, np.inf
        rules = np.array([rule_of(each) for each in queue.restarts], RULE)
        newest_first = not queue.discipline.has_levels
        self.kernel = _run
        self.own = jobs, state, rules, levels, lines, newest_first, self.capacity, self.watched


@helper
def _join(jobs: Array, place: int, level: int) -> None:
    newest = jobs[level]["older"]
    jobs[place]["older"], jobs[place]["newer"] = newest, level
    jobs[newest]["newer"] = jobs[level]["older"] = place


@helper
def _leave(jobs: Array, place: int, free: int) -> int:
    """Take a job out of its line. Its place becomes the first free one."""
    older, newer = jobs[place]["older"], jobs[place]["newer"]
    jobs[older]["newer"], jobs[newer]["older"] = newer, older
    jobs[place]["newer"] = free
    return place


@Kernel
def _run(
    rows: Array,
    events: int,
    draws: Draws,
    jobs: Array,
    state: Array,
    rules: Array,
    levels: Array,
    lines: int,
    newest_first: bool,
    capacity: int,
    watched: Array,
) -> tuple[int, int, int]:
    gaps, classes, lengths, used = draws
    kept = state[0]
    now, due, since, safe, end = kept["now"], kept["due"], kept["since"], kept["safe"], kept["end"]
    count, serving, free = kept["count"], kept["serving"], kept["free"]
    row, done, dry = 0, 0, False
    while done < events and row < ROWS and not dry:
        entitled = _NOBODY
        for level in range(lines):
            if jobs[level]["newer"] != level:
                entitled = jobs[level]["older"] if newest_first else jobs[level]["newer"]
                break
        if end <= now:
            job = jobs[serving]
            k = job["class"]
            wasted = overhead(job, rules[k])
            if wasted > 0:
                row = note(rows, row, log.WASTE, k, wasted, 1.0)
            row = note(rows, row, log.COMPLETE, k, float(job["attempts"]), 1.0)
            row = note(rows, row, log.LEAVE, k, now - job["came"], 1.0)
            free, count, done = _leave(jobs, serving, free), count - 1, done + 1
            serving, end = _NOBODY, np.inf
        elif due <= now:
            k = classes[used[-1]]
            due += gaps[used[-1]]
            used[-1] += 1
            dry, done = used[-1] == len(gaps), done + 1
            row = note(rows, row, log.ENTER if count < capacity else log.LOSE, k, 0.0, 1.0)
            if count < capacity:
                place = lines + count
                if free != _NOBODY:
                    place, free = free, jobs[free]["newer"]
                job = jobs[place]
                job["class"], job["came"], job["attempts"], job["saved"] = k, now, 0, 0.0
                _join(jobs, place, levels[k])
                count += 1
        elif serving == _NOBODY and count > 0:
            job = jobs[entitled]
            k = job["class"]
            if job["attempts"] == 0 or rules[k]["fresh"]:
                job["size"] = lengths[k, used[k]]
                used[k] += 1
                dry = used[k] == lengths.shape[1]
            needed, protected = begin(job, rules[k])
            serving, since, safe, end = entitled, now, now + protected, now + needed
            row = note(rows, row, log.SERVE, k, 1.0, 1.0)
        elif serving != entitled and safe <= now:
            job = jobs[serving]
            k = job["class"]
            row = note(rows, row, log.SERVE, k, -1.0, 1.0)
            row = note(rows, row, log.WASTE, k, interrupt(job, rules[k], now - since), 1.0)
            if is_last(job, rules[k]):
                row = note(rows, row, log.DISCARD, k, float(job["attempts"]), 1.0)
                row = note(rows, row, log.LEAVE, k, now - job["came"], 1.0)
                free, count, done = _leave(jobs, serving, free), count - 1, done + 1
            serving, end = _NOBODY, np.inf
        else:
            seen, place = max(count - 1, 0) == len(watched), 0
            for i in range(len(watched) if seen else 0):
                place = jobs[place]["newer"]
                seen = seen and matches(watched, i, jobs[place]["class"], 0)
            then = min(end if serving == entitled else safe, due)
            row = note(rows, row, log.PASS, int(seen), then - now, 1.0)
            now = then
            if count == 0:
                now = due = 0.0
    kept["now"], kept["due"], kept["since"], kept["safe"], kept["end"] = now, due, since, safe, end
    kept["count"], kept["serving"], kept["free"] = count, serving, free
    return row, done, count
