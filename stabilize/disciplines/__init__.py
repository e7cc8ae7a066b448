"""A record for each discipline: its keys, its template and its traits. Nothing heavy is imported.

Other code asks a discipline what it is like. A layer that needs code for each one keeps a table with
these records as its keys, and tests/test_tables.py checks that the table is complete.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial


@dataclass(frozen=True)
class Discipline:
    name: str
    summary: str  # one sentence, which heads its template
    _: KW_ONLY
    # The keys that not every discipline has, each with its line in the template.
    keys: tuple[tuple[str, str], ...] = ()
    class_keys: tuple[tuple[str, str], ...] = ()
    conserves_work: bool  # so the load decides, unless a job holds several servers: see `Queue.is_pool`
    preempts: bool  # so there is no waiting time
    is_tree_chain: bool = False  # only the newest customer ever moves
    restarts: bool = False  # a preemption may throw a whole attempt away
    follows_phases: bool = False  # a waiting customer has a service phase
    has_levels: bool = False  # classes have priorities, and a higher one preempts a lower
    keeps_string: bool = True  # those who wait stand in an order
    # Without preemption: the most who may wait with the oldest served first, unless the model says.
    threshold: float | None = None

    def __str__(self) -> str:
        return self.name

    def uses(self, key: str) -> bool:
        return key in dict(self.keys + self.class_keys)


_restarting = partial(Discipline, conserves_work=False, preempts=True, is_tree_chain=True)
_preemptive = partial(Discipline, conserves_work=True, preempts=True)
_in_line = partial(Discipline, conserves_work=True, preempts=False)

_RESTART_KEYS = (
    ("restart_cost", "# restart_cost = 0.1  # set-up time before every attempt but the first"),
    ("checkpoint", "# checkpoint = { every = 0.5, cost = 0.02 }  # with repeat-identical only"),
    ("max_attempts", "# max_attempts = 20   # the job is discarded at this preemption"),
)
_POOL_KEYS = (
    ("victim", '# victim = "youngest"  # who is preempted within a level; or "random"'),
    (
        "reclaim",
        "# reclaim = { rate = 0.01, downtime = 2 }  # of each server; each class needs on_preemption",
    ),
)
_SLOTS = ("slots", "# slots = 1           # the servers that a job holds at once")
_FRESH = 'on_preemption = "repeat"  # a fresh size; real jobs keep theirs: "repeat-identical"; or "resume"'
_IDENTICAL = (
    'on_preemption = "repeat-identical"  # the same job again; "repeat": a fresh size; "resume"; "never"'
)

LCFS_REPEAT = _restarting(
    "lcfs-repeat",
    "The newest customer takes the server, and a preempted one starts again.",
    class_keys=(("on_preemption", _FRESH), *_RESTART_KEYS),
    restarts=True,
)
LCFS_GPR = _restarting(
    "lcfs-gpr",
    "The newest customer takes the server, and each class says how a preempted service goes on.",
    class_keys=(
        ("on_preemption", 'on_preemption = "repeat"  # or "resume", or a matrix from phase to phase'),
    ),
    follows_phases=True,
)
PRIORITY = Discipline(
    "priority",
    "The highest class takes the server, and each lower one says what a preemption does to it.",
    keys=_POOL_KEYS,
    class_keys=(
        ("priority", "priority = 2  # 1 is served first, and preempts the rest"),
        ("on_preemption", _IDENTICAL),
        *_RESTART_KEYS,
        ("min_runtime", "# min_runtime = 1     # an attempt cannot be preempted in this first stretch"),
        _SLOTS,
    ),
    conserves_work=False,
    preempts=True,
    restarts=True,
    has_levels=True,
    keeps_string=False,
)
LCFS_RESUME = _preemptive("lcfs-resume", "The newest is served, and no work is lost.", is_tree_chain=True)
LCFS = _in_line("lcfs", "The newest waiting customer is served next, with no preemption.", threshold=1)
FCFS = _in_line(
    "fcfs",
    "Customers are served in order of arrival.",
    keys=_POOL_KEYS,
    class_keys=(_SLOTS,),
    threshold=math.inf,
)
# What `fcfs` is in a model with `reclaim`: one level, whose jobs are preempted when a server is taken away.
# Such a model is always a pool, so the tables of disciplines have no entry for this record.
FCFS_RECLAIMED = replace(
    FCFS,
    class_keys=(("on_preemption", _IDENTICAL), *_RESTART_KEYS, _SLOTS),
    conserves_work=False,
    preempts=True,
    restarts=True,
    keeps_string=False,
    threshold=None,
)
FCFS_LCFS = _in_line(
    "fcfs-lcfs",
    "First come, first served while few wait; newest first when more do.",
    keys=(("threshold", "threshold = 3        # the most that may wait under first come, first served"),),
)
FOREGROUND_BACKGROUND = _preemptive(
    "foreground-background",
    "The customers with the lowest priority index share the server.",
    class_keys=(("priority_index", 'priority_index = "2 * x"  # increasing in x, the service had so far'),),
    keeps_string=False,
)

DISCIPLINES = {
    record.name: record
    for record in (LCFS_REPEAT, PRIORITY, LCFS_GPR, LCFS_RESUME, LCFS, FCFS, FCFS_LCFS, FOREGROUND_BACKGROUND)
}
