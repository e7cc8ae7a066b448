"""Naming what makes a queue a pool, for a message that says what cannot be done with one."""

from stabilize.models.queue import Queue


def pool_text(queue: Queue) -> str:
    """Such as "a pool with `reclaim`"."""
    if queue.reclaim is not None:
        return "a pool with `reclaim`"
    if (queue.slots > 1).any():
        return "a pool whose jobs hold several `slots`"
    return f"a pool of several servers under {queue.discipline}"
