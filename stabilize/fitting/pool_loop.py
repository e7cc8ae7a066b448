"""The event loop of a pool's replay.

A job is known by its *place* in the order of service: by level, and then by arrival. None passes another.
"""

import heapq

import numpy as np

from stabilize.fitting.attempts import Draws, attempt
from stabilize.numerics.dense import Array
from stabilize.numerics.jit import Kernel

# The log's row for each place; the place of each arrival; and each row's size, class, slots and level.
# The places beyond those of the arrivals are a backlog, which waits from the start.
Jobs = tuple[Array, Array, Array, Array, Array, Array]


@Kernel
def serve(
    jobs: Jobs,
    times: Array,
    end: float,
    servers: int,
    preempts: bool,
    resumes: bool,
    draws: Draws,
    starts: Array,
) -> None:
    """Fill in when each job first starts. It stops at ``end``, or once the whole backlog has started."""
    rows, arrivals, sizes, classes, slots, levels = jobs
    count, has_backlog, is_fresh = len(rows), len(rows) > len(arrivals), draws[0]
    # Two heaps, each with a last entry that is never taken. That of the ends keeps those of lost attempts.
    waiting, ends = [count], [(np.inf, count)]
    if has_backlog:
        heapq.heappush(waiting, len(arrivals))
    running = np.zeros(count, np.bool_)
    due = np.empty(count)  # when a running job will end; for one that was preempted, the time that it lacks
    held = np.zeros(levels.max() + 1, np.int64)
    # For each level, a stack of its attempts with the youngest on top. Those that ended are skipped later.
    youngest, older = np.full(len(held), -1), np.empty(count, np.int64)
    victims = np.empty(min(servers, count), np.int64)
    idle, arrived, now = servers, 0, 0.0

    while now < end:
        while ends[0][0] <= now:
            time, job = heapq.heappop(ends)
            if running[job] and due[job] == time:
                running[job] = False
                idle += slots[rows[job]]
                held[levels[rows[job]]] -= slots[rows[job]]
        while arrived < len(times) and times[arrived] <= now:
            heapq.heappush(waiting, arrivals[arrived])
            arrived += 1

        while waiting[0] < count:
            job = waiting[0]
            row = rows[job]
            level, width = levels[row], slots[row]
            if width > idle and not (preempts and width <= idle + held[level + 1 :].sum()):
                break
            heapq.heappop(waiting)

            # Take victims from the lowest level up, until there are enough servers.
            taken, lowest = 0, len(held) - 1
            while idle < width:
                victim = youngest[lowest]
                if victim < 0:
                    lowest -= 1
                    continue
                youngest[lowest] = older[victim]
                if running[victim]:
                    victims[taken] = victim
                    taken += 1
                    idle += slots[rows[victim]]
            idle -= width

            # In reverse order, spare those that are not needed, and preempt the others.
            for turn in range(taken - 1, -1, -1):
                victim = victims[turn]
                its_level, its_width = levels[rows[victim]], slots[rows[victim]]
                if its_width <= idle:
                    idle -= its_width
                    older[victim], youngest[its_level] = youngest[its_level], victim
                else:
                    running[victim] = False
                    due[victim] -= now
                    held[its_level] -= its_width
                    heapq.heappush(waiting, victim)

            is_first = starts[job] == np.inf
            needs = due[job] if resumes and not is_first else sizes[row]
            if is_fresh:  # a call that passes arrays is slow, so it is made only where it is needed
                needs = attempt(needs, classes[row], draws)
            running[job], due[job] = True, now + needs
            held[level] += width
            older[job], youngest[level] = youngest[level], job
            heapq.heappush(ends, (due[job], job))
            if is_first:
                starts[job] = now
                if job >= len(arrivals):  # the backlog joins the heap a job at a time, to keep it small
                    if job + 1 == count:
                        return
                    heapq.heappush(waiting, job + 1)

        now = min(ends[0][0], times[arrived] if arrived < len(times) else np.inf)
