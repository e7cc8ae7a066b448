"""The compiled loop of a pool whose last level never runs out of jobs.

The levels above it are open queues. A job gets a record when it reaches the head of its level, and until then
is only a class in that level's backlog. No job passes another, so a level never has more records than there
are servers, plus one. A server that is down is held by a record too, of an extra class after the last.

Time is cut into segments. A job that has outstayed a whole segment is *evicted* at the end of it, and so is a
backlog that has not cleared in one. So every run mixes quickly, and one with evictions overstates throughput.
"""

from typing import Any, NamedTuple

import numpy as np

from stabilize.models.restart import TIE
from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel, helper
from stabilize.pools.heaps import ENTRY, push, remove

Row = Any  # of an array of records

GUIDES = 1024  # entries in the index to each law's cells
_BACKLOG = 2**22  # waiting jobs of all the open levels; one that finds no room counts as evicted
_EVENTS = 0  # the row of the heap of what ends next. Each level's waiting and preemptible jobs follow it.
_FREE, _WAITING, _PROTECTED, _PREEMPTIBLE, _DOWN = range(5)


def _record(**types: str) -> np.dtype:
    return np.dtype([(name, kind) for kind, names in types.items() for name in names.split()], align=True)


# A class. Levels count from 0. `every` is 0 without checkpoints, and "never" is an endless `min_runtime`.
RULE = _record(i8="level slots", f8="cost every save max_attempts min_runtime", b1="fresh resumes")
# `below` is the chance of this cell and those before it in its law.
CELL = _record(f8="below low width")
# A move of the arrival process, which brings the classes `members[first:last]`.
MOVE = _record(i8="phase first last", f8="below")
# Of one class in one segment: the jobs that got a record, the sum of their first sizes, the jobs discarded,
# and the sums of the lengths of the attempts that ended and of their squares.
TALLY = _record(f8="jobs sizes discarded lengths squares")
# `size` is the work that is left. `order` numbers the jobs, and `serial` their attempts. `ends` is when the
# attempt would end, and `reclaimed` when it would lose a server.
_JOB = _record(i8="kind state attempts", f8="size order born serial began ends reclaimed")
# The ends of its backlog, the servers that its preemptible jobs hold, and when it last had no job waiting.
_LEVEL = _record(i8="front back preemptible", f8="cleared")
_STATE = _record(i8="idle free events evicted phase member last", f8="now serial longest")


class Setting(NamedTuple):
    servers: int
    reclaim_rate: float
    random_victims: bool
    rules: Array  # (K + 1,), of `RULE`
    cells: Array  # of `CELL`, one law after another
    guides: Array  # (K + 1, GUIDES + 1): the cell that holds each multiple of 1/GUIDES of a law's chance
    members: Array
    rates: Array  # (m,), of the moves that change the phase or bring jobs of the open levels
    # Row 0 has those moves. Row 1 has an independent copy that goes from one saturated batch to the next.
    moves: Array  # (2, any), of `MOVE`
    starts: Array  # (2, m + 1): where each phase's moves start


class Probe(NamedTuple):
    """One endless job of a class, which is never discarded or evicted, and tells how long attempts last."""

    kind: int  # or -1 for none
    sums: Array  # (3,): of its attempts' lengths, of their unprotected parts, and of the squares of those


@helper
def _draw(cells: Array, guides: Array, kind: int, chance: float) -> float:
    """The size below which a law has this chance, to within a cell."""
    guide = int(chance * GUIDES)
    low, high = guides[kind, guide], guides[kind, guide + 1]
    while low < high:
        middle = (low + high) // 2
        if cells[middle]["below"] > chance:
            high = middle
        else:
            low = middle + 1
    before = cells[low - 1]["below"] if low > guides[kind, 0] else 0.0
    return cells[low]["low"] + cells[low]["width"] * (chance - before) / (cells[low]["below"] - before)


@helper
def _move(moves: Array, starts: Array, row: int, phase: int, chance: float) -> Row:
    low, high = starts[row, phase], starts[row, phase + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if moves[row, middle]["below"] > chance:
            high = middle
        else:
            low = middle + 1
    return moves[row, low]


@helper
def _saves(size: float, rule: Row) -> float:
    """How many checkpoints this much work makes."""
    return max(np.ceil(size / rule["every"] * (1 - TIE)) - 1, 0.0) if rule["every"] > 0 else 0.0


@helper
def _work_kept(job: Row, rule: Row, now: float) -> float:
    """What an attempt that is preempted now has got done for good."""
    # A save may end just when the protection does, and a difference of clock readings may fall short of that.
    is_at_end_of_protection = now == job["began"] + rule["min_runtime"]
    elapsed = rule["min_runtime"] if is_at_end_of_protection else now - job["began"]
    worked = elapsed - (rule["cost"] if job["attempts"] > 1 else 0.0)
    if worked <= 0:
        return 0.0
    if rule["resumes"]:
        return min(worked, job["size"])
    if rule["every"] == 0:
        return 0.0
    stretches = np.floor((worked + TIE * elapsed) / (rule["every"] + rule["save"]))
    return min(stretches, _saves(job["size"], rule)) * rule["every"]


@Kernel
def run_saturated(
    setting: Setting,
    probe: Probe,
    phases: Array,
    segment: float,
    most_events: int,
    tallies: Array,
    rng: np.random.Generator,
) -> tuple[int, int, float]:
    """Fill in ``tallies``, which has a row of `TALLY` for each segment and a column for each class.

    ``phases`` are those in which the arrivals and their copy start. Returns the number of events, which is
    over ``most_events`` if the run was cut short; the number of evictions; and the longest stay of a job.
    """
    servers, reclaim_rate, random_victims, rules, cells, guides, members, rates, moves, starts = setting
    down = len(rules) - 1
    saturated = rules[down]["level"] - 1
    depth = saturated + 1

    jobs = np.zeros((depth + 1) * (servers + 2), _JOB)
    unused = np.arange(len(jobs))
    heaps = np.zeros((1 + 2 * depth, servers + 3), ENTRY)
    event_places, level_places = np.zeros(len(jobs), np.int64), np.zeros(len(jobs), np.int64)
    levels = np.zeros(depth, _LEVEL)
    room = _BACKLOG // max(saturated, 1)
    backlogs = np.empty((saturated, room), np.uint8)
    victims = np.zeros(servers, np.int64)
    state = np.zeros(1, _STATE)[0]
    state["idle"], state["free"], state["phase"] = servers, len(jobs), phases[1]
    probe_job = len(jobs) - 1 if probe.kind >= 0 else -1  # the first record to be given out

    # numba inlines these closures, which spares each step the passing of a dozen arrays.

    def wait_for(rate: float) -> float:
        return state["now"] + rng.standard_exponential() / rate if rate > 0 else np.inf

    def admit(kind: int, tally: Array) -> int:
        """Give a record to a new job."""
        state["free"] -= 1
        state["serial"] += 1
        number = unused[state["free"]]
        job = jobs[number]
        job["kind"], job["attempts"], job["order"], job["born"] = kind, 0, state["serial"], state["now"]
        job["size"] = _draw(cells, guides, kind, rng.random())
        tally[kind]["jobs"] += 1
        tally[kind]["sizes"] += job["size"]
        return number

    def dismiss(number: int) -> None:
        state["longest"] = max(state["longest"], state["now"] - jobs[number]["born"])
        jobs[number]["state"] = _FREE
        unused[state["free"]] = number
        state["free"] += 1

    def enqueue(number: int) -> None:
        job = jobs[number]
        job["state"] = _WAITING
        push(heaps, 1 + rules[job["kind"]]["level"], level_places, job["order"], number)

    def expose(number: int) -> None:
        """Let a running job be preempted. The top level needs no heap, as nothing preempts it."""
        job, rule = jobs[number], rules[jobs[number]["kind"]]
        job["state"] = _PREEMPTIBLE
        levels[rule["level"]]["preemptible"] += rule["slots"]
        if rule["level"] > 0:
            key = 0.0 if random_victims else -job["serial"]
            push(heaps, 1 + depth + rule["level"], level_places, key, number)

    def shield(number: int) -> None:
        job, rule = jobs[number], rules[jobs[number]["kind"]]
        job["state"] = _PROTECTED
        levels[rule["level"]]["preemptible"] -= rule["slots"]
        if rule["level"] > 0:
            remove(heaps, 1 + depth + rule["level"], level_places, number)

    def begin(number: int) -> None:
        """Start an attempt, on servers that are idle."""
        job, rule, now = jobs[number], rules[jobs[number]["kind"]], state["now"]
        state["idle"] -= rule["slots"]
        state["serial"] += 1
        job["attempts"] += 1
        if number == probe_job:
            needed = np.inf
        else:
            if now == 0:  # as if it were under way, so that jobs of one size do not move in step
                job["size"] *= rng.random()
            needed = job["size"] + _saves(job["size"], rule) * rule["save"]
            needed += rule["cost"] if job["attempts"] > 1 else 0.0
        job["state"], job["serial"], job["began"], job["ends"] = (
            _PROTECTED,
            state["serial"],
            now,
            now + needed,
        )
        job["reclaimed"] = wait_for(reclaim_rate * rule["slots"])
        next_event = min(job["ends"], job["reclaimed"])
        if rule["min_runtime"] == 0:
            expose(number)
        elif needed * (1 - TIE) > rule["min_runtime"]:
            next_event = min(next_event, now + rule["min_runtime"])
        push(heaps, _EVENTS, event_places, next_event, number)

    def vacate(number: int, tally: Array) -> None:
        """End an attempt, however it went."""
        job, rule = jobs[number], rules[jobs[number]["kind"]]
        if job["state"] == _PREEMPTIBLE:
            shield(number)
        remove(heaps, _EVENTS, event_places, number)
        state["idle"] += rule["slots"]
        elapsed = state["now"] - job["began"]
        tally[job["kind"]]["lengths"] += elapsed
        tally[job["kind"]]["squares"] += elapsed * elapsed
        if number == probe_job:
            unprotected = max(elapsed - rule["min_runtime"], 0.0)
            probe.sums[0] += elapsed
            probe.sums[1] += unprotected
            probe.sums[2] += unprotected * unprotected

    def preempt(number: int, tally: Array) -> None:
        job, rule = jobs[number], rules[jobs[number]["kind"]]
        vacate(number, tally)
        state["events"] += 1
        if job["attempts"] >= rule["max_attempts"] and number != probe_job:
            tally[job["kind"]]["discarded"] += 1
            dismiss(number)
        else:
            if rule["fresh"]:
                job["size"] = _draw(cells, guides, job["kind"], rng.random())
            else:
                job["size"] -= _work_kept(job, rule, state["now"])
            enqueue(number)

    def take_away(tally: Array) -> None:
        """An idle server goes down."""
        number = admit(down, tally)
        jobs[number]["state"] = _DOWN
        state["idle"] -= 1
        push(heaps, _EVENTS, event_places, state["now"] + jobs[number]["size"], number)

    def next_class(level: int) -> int:
        """Take the class of a level's next job that has no record yet, or -1 if there is none."""
        kind, queue = -1, levels[level]
        if level == saturated:
            if state["member"] == state["last"]:
                batch = _move(moves, starts, 1, state["phase"], rng.random())
                state["phase"], state["member"], state["last"] = batch["phase"], batch["first"], batch["last"]
            kind = members[state["member"]]
            state["member"] += 1
        elif queue["front"] < queue["back"]:
            kind = int(backlogs[level, queue["front"] % room])
            queue["front"] += 1
            if queue["front"] == queue["back"]:  # so that a short backlog touches little memory
                queue["front"], queue["back"] = 0, 0
        return kind

    def make_room(slots: int, tally: Array) -> None:
        """Preempt from the lowest level up, and then spare, last chosen first, those that are not needed."""
        chosen, level, surplus = 0, saturated, state["idle"] - slots
        while surplus < 0:
            row = 1 + depth + level
            if heaps[row, 0]["job"] == 0:
                level -= 1
                continue
            place = 1 + int(rng.random() * heaps[row, 0]["job"]) if random_victims else 1
            victims[chosen] = heaps[row, place]["job"]
            shield(victims[chosen])
            surplus += rules[jobs[victims[chosen]]["kind"]]["slots"]
            chosen += 1
        for each in range(chosen - 1, -1, -1):
            held = rules[jobs[victims[each]]["kind"]]["slots"]
            if held <= surplus:
                surplus -= held
                expose(victims[each])
            else:
                preempt(victims[each], tally)

    def dispatch(tally: Array) -> None:
        """Start jobs in order, until one does not fit."""
        level = 0
        while True:
            if heaps[1 + level, 0]["job"] == 0:
                kind = next_class(level)
                if kind < 0:
                    levels[level]["cleared"] = state["now"]
                    level += 1
                    continue
                enqueue(admit(kind, tally))
            number = heaps[1 + level, 1]["job"]
            slots, within_reach = rules[jobs[number]["kind"]]["slots"], state["idle"]
            for lower in range(level + 1, depth):
                within_reach += levels[lower]["preemptible"]
            if slots > within_reach:
                break
            remove(heaps, 1 + level, level_places, number)
            if slots > state["idle"]:
                make_room(slots, tally)
            begin(number)

    def arrive(batch: Row) -> None:
        for member in range(batch["first"], batch["last"]):
            level = rules[members[member]]["level"]
            queue = levels[level]
            if queue["back"] - queue["front"] == room:
                state["evicted"] += 1
            else:
                backlogs[level, queue["back"] % room] = members[member]
                queue["back"] += 1

    def on_own_event(number: int, tally: Array) -> None:
        """A server comes back; or an attempt ends, loses a server, or outlasts its protection."""
        job = jobs[number]
        if job["state"] == _DOWN:
            remove(heaps, _EVENTS, event_places, number)
            state["idle"] += 1
            dismiss(number)
        elif job["ends"] <= state["now"]:
            vacate(number, tally)
            dismiss(number)
        elif job["reclaimed"] <= state["now"]:
            preempt(number, tally)
            take_away(tally)
        else:
            remove(heaps, _EVENTS, event_places, number)
            push(heaps, _EVENTS, event_places, min(job["ends"], job["reclaimed"]), number)
            expose(number)

    def evict_those_older_than(time: float, tally: Array) -> None:
        for level in range(saturated):
            if levels[level]["cleared"] < time:
                state["evicted"] += levels[level]["back"] - levels[level]["front"]
                levels[level]["front"], levels[level]["back"] = 0, 0
        for number in range(len(jobs)):
            job = jobs[number]
            if job["state"] == _FREE or job["born"] >= time or number == probe_job:
                continue
            if job["state"] == _WAITING:
                remove(heaps, 1 + rules[job["kind"]]["level"], level_places, number)
            elif job["state"] == _DOWN:
                remove(heaps, _EVENTS, event_places, number)
                state["idle"] += 1
            else:
                vacate(number, tally)
            dismiss(number)
            state["evicted"] += 1

    if probe.kind >= 0:
        enqueue(admit(probe.kind, tallies[0]))
    phase = phases[0]
    next_move = wait_for(rates[phase])
    # Running jobs have their own clocks for reclaims. This one strikes any server, and counts if it idles.
    next_strike = wait_for(reclaim_rate * servers)
    for index in range(len(tallies)):
        tally, end = tallies[index], (index + 1) * segment
        while state["events"] <= most_events:
            next_own = heaps[_EVENTS, 1]["key"] if heaps[_EVENTS, 0]["job"] > 0 else np.inf
            if next_own > state["now"]:  # jobs start only when all that ends in this instant has ended
                dispatch(tally)
                next_own = heaps[_EVENTS, 1]["key"] if heaps[_EVENTS, 0]["job"] > 0 else np.inf
            state["now"] = min(next_own, next_move, next_strike, end)
            state["events"] += 1
            if state["now"] == next_own:
                on_own_event(heaps[_EVENTS, 1]["job"], tally)
            elif state["now"] == next_move:
                batch = _move(moves, starts, 0, phase, rng.random())
                arrive(batch)
                phase = batch["phase"]
                next_move = wait_for(rates[phase])
            elif state["now"] == next_strike:
                if rng.random() * servers < state["idle"]:
                    take_away(tally)
                next_strike = wait_for(reclaim_rate * servers)
            else:
                break
        evict_those_older_than(end - segment, tally)
    if probe_job >= 0 and jobs[probe_job]["state"] != _WAITING:
        vacate(probe_job, tallies[-1])
    return state["events"], state["evicted"], state["longest"]
