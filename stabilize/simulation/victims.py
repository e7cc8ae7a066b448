"""The attempts that hold servers, and which of them must make way for a job that outranks them."""

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.numerics.jit import helper

# An attempt of the job at `place` began at `since`, is protected until `safe`, and would finish at `end`.
# A lower rank is served first. `victim` counts from 1 in the order of choice, and is 0 for the others.
RUNNING = np.dtype(
    [
        *((name, "i8") for name in ("place", "rank", "slots", "victim")),
        *((name, "f8") for name in ("since", "safe", "end")),
    ]
)


@helper
def within_reach(running: Array, busy: int, rank: int, now: float) -> tuple[int, float]:
    """The servers that a job of this rank could take by preemption, and when that number next grows."""
    servers, grows = 0, np.inf
    for i in range(busy):
        if running[i]["rank"] > rank:
            if running[i]["safe"] <= now:
                servers += running[i]["slots"]
            else:
                grows = min(grows, running[i]["safe"])
    return servers, grows


@helper
def next_victim(running: Array, busy: int, now: float, share: float) -> int:
    """An unprotected attempt of the lowest level that is no victim yet.

    Such attempts are counted from the youngest, and the one that is this ``share`` of the way along is taken.
    """
    lowest, alike = 0, 0
    for i in range(busy):
        if running[i]["victim"] == 0 and running[i]["safe"] <= now:
            if alike == 0 or running[i]["rank"] > lowest:
                lowest, alike = running[i]["rank"], 0
            alike += running[i]["rank"] == lowest
    to_pass = int(share * alike)
    for i in range(busy - 1, 0, -1):
        if running[i]["victim"] == 0 and running[i]["safe"] <= now and running[i]["rank"] == lowest:
            if to_pass == 0:
                return i
            to_pass -= 1
    return 0


@helper
def spare(running: Array, busy: int, victims: int, surplus: int) -> int:
    """Let off, last chosen first, each victim whose servers are within the surplus. How many are left."""
    left = victims
    for turn in range(victims, 0, -1):
        for i in range(busy if surplus > 0 else 0):
            if running[i]["victim"] == turn and running[i]["slots"] <= surplus:
                running[i]["victim"] = 0
                surplus -= running[i]["slots"]
                left -= 1
    return left


@helper
def holder(running: Array, server: int) -> int:
    """The attempt on this server, where those that are held are numbered first, from 0."""
    i = 0
    while server >= running[i]["slots"]:
        server -= running[i]["slots"]
        i += 1
    return i


@helper
def remove(running: Array, busy: int, gone: int) -> float:
    """Close the gap, so that the attempts stay in the order in which they began. The earliest end left."""
    for i in range(gone, busy - 1):
        running[i] = running[i + 1]
    end = np.inf
    for i in range(busy - 1):
        end = min(end, running[i]["end"])
    return end
