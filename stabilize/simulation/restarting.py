"""lcfs-repeat, priority and pools: jobs that follow their restart rules when they lose their servers.

Each level has a line of waiting jobs in order of arrival, to which a preempted job goes back at its old
place. The *first* job is the oldest of the highest level, and no other starts before it. LCFS has one level,
its first job is the newest, and that outranks every older one.
"""

from typing import NamedTuple

import numpy as np

from stabilize.models.queue import Queue
from stabilize.models.restart import OnPreemption, Restart
from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel, helper
from stabilize.simulation import log
from stabilize.simulation.attempts import PROGRESS, RULE, begin, interrupt, is_last, overhead, rule_of
from stabilize.simulation.draws import Draws
from stabilize.simulation.engine import QueueEngine, String, matches
from stabilize.simulation.log import PLACES, ROWS, note
from stabilize.simulation.victims import RUNNING, holder, next_victim, remove, spare, within_reach

_NOBODY = -1
# A line is a ring of links. The first places hold no job: place l joins the two ends of level l's line.
# `serial` numbers the jobs in order of arrival.
_JOB = np.dtype(
    [("older", "i4"), ("newer", "i4"), ("class", "i8"), ("serial", "i8"), ("came", "f8"), *PROGRESS]
)
_STATE = np.dtype(
    [
        ("now", "f8"),
        # The next time at which a job arrives, an attempt ends, a server is reclaimed, and one comes back.
        *((name, "f8") for name in ("due", "end", "reclaim", "back")),
        # Of jobs: those present, those running, those about to be preempted, and all who ever came.
        *((name, "i8") for name in ("count", "busy", "victims", "serial")),
        # Of servers.
        *((name, "i8") for name in ("held", "down")),
        ("free", "i8"),  # the first of the places that were given up, which are chained by `newer`
    ]
)


class _Setting(NamedTuple):
    servers: int
    capacity: int  # for jobs
    lines: int
    newest_first: bool
    random_victims: bool
    has_waiting_time: bool
    reclaim_gap: float  # the mean time between reclaims, were every server up


class Restarting(QueueEngine):
    def __init__(self, queue: Queue, rng: np.random.Generator, watched: String) -> None:
        super().__init__(queue, rng, watched)
        distinct, levels = np.unique(queue.levels()[0], return_inverse=True)
        lines, discipline = len(distinct), queue.discipline
        reclaims = 0.0 if queue.reclaim is None else self.servers * float(queue.reclaim.rate[0])
        setting = _Setting(
            self.servers,
            self.capacity,
            lines,
            newest_first=discipline.is_tree_chain,
            random_victims=queue.victim == "random",
            has_waiting_time=not discipline.preempts,
            reclaim_gap=1 / reclaims if reclaims else np.inf,
        )
        jobs = np.empty(lines + PLACES, _JOB)
        jobs["older"][:lines] = jobs["newer"][:lines] = np.arange(lines)
        most = min(self.servers, PLACES)
        state = np.zeros(1, _STATE)
        state["free"], state["end"], state["back"] = _NOBODY, np.inf, np.inf
        state["reclaim"] = rng.exponential(1 / reclaims) if reclaims else np.inf
        restarts = queue.restarts or [Restart(OnPreemption.NEVER)] * len(queue.classes)
        rules = np.array([rule_of(each) for each in restarts], RULE)
        changing = jobs, np.empty(most, RUNNING), np.empty(most), state
        self.kernel = _run
        self.own = *changing, setting, rules, levels, queue.slots[0], self.watched, rng


@helper
def _join(jobs: Array, place: int, older: int) -> None:
    """Put a job into a line, just behind ``older``."""
    newer = jobs[older]["newer"]
    jobs[place]["older"], jobs[place]["newer"] = older, newer
    jobs[older]["newer"] = jobs[newer]["older"] = place


@helper
def _rejoin(jobs: Array, place: int, level: int, newest_first: bool) -> None:
    """Put a preempted job back in order of arrival. Its place is near the end that is served first."""
    serial = jobs[place]["serial"]
    if newest_first:
        older = jobs[level]["older"]
        while older != level and jobs[older]["serial"] > serial:
            older = jobs[older]["older"]
    else:
        older = level
        while jobs[older]["newer"] != level and jobs[jobs[older]["newer"]]["serial"] < serial:
            older = jobs[older]["newer"]
    _join(jobs, place, older)


@helper
def _leave_line(jobs: Array, place: int) -> None:
    older, newer = jobs[place]["older"], jobs[place]["newer"]
    jobs[older]["newer"], jobs[newer]["older"] = newer, older


@helper
def _first(jobs: Array, lines: int, newest_first: bool) -> tuple[int, int]:
    """The place of the job that is next to start, and its rank. Someone must be waiting."""
    if newest_first:
        place = jobs[0]["older"]
        return place, -jobs[place]["serial"]
    level = 0
    while level < lines - 1 and jobs[level]["newer"] == level:
        level += 1
    return jobs[level]["newer"], level


@helper
def _drop_earliest(times: Array, count: int, earliest: float) -> float:
    """Remove one from the first ``count`` times, and give the earliest of the rest."""
    i, following = 0, np.inf
    while times[i] != earliest:
        i += 1
    times[i] = times[count - 1]
    for i in range(count - 1):
        following = min(following, times[i])
    return following


@Kernel
def _run(
    rows: Array,
    events: int,
    draws: Draws,
    jobs: Array,
    running: Array,
    returns: Array,
    state: Array,
    setting: _Setting,
    rules: Array,
    levels: Array,
    slots: Array,
    watched: Array,
    rng: np.random.Generator,
) -> tuple[int, int, int]:
    """Each pass takes one step. ``returns`` holds the times at which the servers that are down come back."""
    gaps, classes, lengths, used = draws
    servers, capacity, lines, newest_first, random_victims, has_waiting_time, reclaim_gap = setting
    kept, downtimes = state[0], len(rules)  # the row of `lengths` after those of the classes
    now, due, end, reclaim, back = kept["now"], kept["due"], kept["end"], kept["reclaim"], kept["back"]
    count, busy, victims, serial = kept["count"], kept["busy"], kept["victims"], kept["serial"]
    held, down, free = kept["held"], kept["down"], kept["free"]
    row, done, dry = 0, 0, False
    while done < events and row < ROWS and not dry:
        if victims > 0 or end <= now:
            # An attempt is over: it is preempted, or else it has finished.
            preempted, i = victims > 0, busy - 1
            while (running[i]["victim"] == 0) if preempted else (running[i]["end"] > now):
                i -= 1
            place, elapsed = running[i]["place"], now - running[i]["since"]
            job = jobs[place]
            k = job["class"]
            if preempted:
                if running[i]["safe"] <= now:  # a difference of clock readings may fall just short
                    elapsed = max(elapsed, rules[k]["min_runtime"])
                victims, leaves = victims - 1, is_last(job, rules[k])
                row = note(rows, row, log.SERVE, k, -1.0, 1.0)
                row = note(rows, row, log.WASTE, k, interrupt(job, rules[k], elapsed), float(slots[k]))
            else:
                leaves, wasted = True, overhead(job, rules[k])
                if wasted > 0:
                    row = note(rows, row, log.WASTE, k, wasted, float(slots[k]))
            if leaves:
                row = note(rows, row, log.DISCARD if preempted else log.COMPLETE, k, job["attempts"], 1.0)
                row = note(rows, row, log.LEAVE, k, now - job["came"], 1.0)
                job["newer"], free = free, place
                count, done = count - 1, done + 1
            else:
                _rejoin(jobs, place, levels[k], newest_first)
            end = remove(running, busy, i) if busy > 1 else np.inf
            busy, held = busy - 1, held - slots[k]
        elif back <= now:
            # A server comes back.
            back, down = _drop_earliest(returns, down, back), down - 1
        elif reclaim <= now:
            # Any one server is reclaimed, which changes nothing if it is down already.
            reclaim += reclaim_gap * rng.standard_exponential()
            server = int(rng.random() * servers)
            if server < held:
                running[holder(running, server)]["victim"] = victims = 1
            if server < servers - down:
                returns[down] = now + lengths[downtimes, used[downtimes]]
                back, down = min(back, returns[down]), down + 1
                used[downtimes] += 1
                dry = used[downtimes] == lengths.shape[1]
        elif due <= now:
            # A job arrives.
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
                job["serial"], serial, count = serial, serial + 1, count + 1
                _join(jobs, place, jobs[levels[k]]["older"])
        else:
            place, rank, short, reach, unprotected = _NOBODY, 0, 0, 0, np.inf
            if count > busy:
                place, rank = _first(jobs, lines, newest_first)
                short = slots[jobs[place]["class"]] - (servers - held - down)
                if short > 0 and rank < lines - 1 + newest_first:
                    reach, unprotected = within_reach(running, busy, rank, now)
            if place != _NOBODY and short <= 0:
                # The first job starts on idle servers.
                job, attempt = jobs[place], running[busy]
                k = job["class"]
                if job["attempts"] == 0 or rules[k]["fresh"]:
                    job["size"] = lengths[k, used[k]]
                    used[k] += 1
                    dry = used[k] == lengths.shape[1]
                needed, protected = begin(job, rules[k])
                attempt["place"], attempt["rank"], attempt["victim"] = place, rank, 0
                attempt["since"], attempt["safe"], attempt["end"] = now, now + protected, now + needed
                attempt["slots"] = slots[k]
                busy, held, end = busy + 1, held + slots[k], min(end, now + needed)
                _leave_line(jobs, place)
                row = note(rows, row, log.SERVE, k, 1.0, 1.0)
                if has_waiting_time:
                    row = note(rows, row, log.WAIT, k, now - job["came"], 1.0)
            elif place != _NOBODY and short <= reach:
                # It takes victims until it has enough, and spares those that it turns out not to need.
                while short > 0:
                    i = next_victim(running, busy, now, rng.random() if random_victims else 0.0)
                    victims += 1
                    running[i]["victim"] = victims
                    short -= running[i]["slots"]
                if short < 0:
                    victims = spare(running, busy, victims, -short)
            else:
                # Nothing more can happen at this instant.
                seen, place = count - busy == len(watched), 0
                for i in range(len(watched) if seen else 0):
                    place = jobs[place]["newer"]
                    seen = seen and matches(watched, i, jobs[place]["class"], 0)
                then = min(end, unprotected, due, reclaim, back)
                row = note(rows, row, log.PASS, int(seen), then - now, 1.0)
                now = then
                if count == 0:  # the clock restarts
                    for i in range(down):
                        returns[i] -= then
                    now, due, reclaim, back = 0.0, due - then, reclaim - then, back - then
    kept["now"], kept["due"], kept["end"], kept["reclaim"], kept["back"] = now, due, end, reclaim, back
    kept["count"], kept["busy"], kept["victims"], kept["serial"] = count, busy, victims, serial
    kept["held"], kept["down"], kept["free"] = held, down, free
    return row, done, count
