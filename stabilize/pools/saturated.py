"""One level of one pool, saturated, with the levels above it: what the loop needs, and what a run gives."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stabilize.models.queue import Queue
from stabilize.models.restart import OnPreemption, Restart
from stabilize.numerics.dense import Array, diagonal
from stabilize.numerics.markov import visits
from stabilize.pools.loop import CELL, GUIDES, MOVE, RULE, TALLY, Probe, Setting, run_saturated
from stabilize.pools.sizes import Cells, cells_of

SEGMENTS = 32
WARM_UP = 2  # further segments, which come first and are not counted
_ALWAYS_COMPILED = np.inf  # as steps of a kernel: the shortest run would take seconds as Python
_NO_DOWNTIME = Cells(np.zeros(1), np.zeros(1), np.ones(1))


class Run(NamedTuple):
    segment: float  # the length of each
    tallies: Array  # (SEGMENTS, K + 1), of `loop.TALLY`; the last column is for servers that go down
    events: int
    evicted: int
    longest_stay: float

    @property
    def duration(self) -> float:
        return SEGMENTS * self.segment


class OutOfEffort(Exception):
    """A run needed more events than it was allowed."""


def tables_of(queue: Queue) -> list[Cells]:
    """The laws of the classes, and last that of a downtime. They do not change with the traffic."""
    downtime = _NO_DOWNTIME if queue.reclaim is None else cells_of(queue.reclaim.downtime)
    return [*map(cells_of, queue.services), downtime]


def restarts_of(queue: Queue) -> tuple[Restart, ...]:
    """A rule for each class, also under `fcfs` with no reclaims, which has none."""
    return queue.restarts or (Restart(OnPreemption.RESUME),) * len(queue.classes)


def ranks_of(queue: Queue) -> Array:
    """(K,): the level of each class of the first model, counted from 0 with no gaps."""
    return np.unique(queue.levels()[0], return_inverse=True)[1]


class SaturatedLevel:
    """The simulator of one queue, which must be `without_transients`, with this level saturated.

    Lower levels are left out: no job passes another, so theirs never start. The seed comes from the queue's
    numbers, so the same runs in the same order always give the same results.

    ``recovery`` is the time that the higher levels take to clear a backlog, if one slows them down.
    """

    def __init__(self, queue: Queue, level: int, tables: Sequence[Cells], recovery: float = 0.0) -> None:
        self.queue, self.level, self.tables, self.recovery = queue, level, tables, recovery
        ranks = ranks_of(queue)
        self.own, self.higher = ranks == level, ranks < level  # (K,)
        self.servers = int(queue.servers[0])
        self.reclaim_rate = 0.0 if queue.reclaim is None else float(queue.reclaim.rate[0])
        # Of the classes, and last of the servers that go down: how many come in a unit of time.
        going_down = 0.0 if queue.reclaim is None else self.reclaim_rate * queue.reclaim.availability()[0]
        self.rates = np.append(queue.arrivals.rates[0], self.servers * going_down)
        self.arrival_rate = float(queue.arrivals.rates[0, self.own].sum())
        self.rules = _rules(queue, ranks, level)
        self._setting = Setting(
            self.servers,
            self.reclaim_rate,
            queue.victim == "random",
            self.rules,
            *_laws(tables),
            *_arrivals(queue, self.own, self.higher),
        )
        self._rng = np.random.default_rng(self._seed())

    def run(self, segment: float, most_events: int) -> Run:
        """A run from a fresh start, independent of those before it."""
        tallies = np.zeros((WARM_UP + SEGMENTS, len(self.rules)), TALLY)
        events, evicted, longest = self._loop(Probe(-1, np.zeros(3)), segment, most_events, tallies)
        return Run(segment, tallies[WARM_UP:], events, evicted, longest)

    def probe(self, kind: int, segment: float, segments: int, most_events: int) -> tuple[Array, int]:
        """The sums of a `Probe` of this class over so many segments, and the number of events."""
        probe, tallies = Probe(kind, np.zeros(3)), np.zeros((segments, len(self.rules)), TALLY)
        events, _, _ = self._loop(probe, segment, most_events, tallies)
        return probe.sums, events

    def _loop(self, probe: Probe, segment: float, most_events: int, tallies: Array) -> tuple[int, int, float]:
        theta = self.queue.arrivals.theta[0]
        phases = self._rng.choice(len(theta), 2, p=theta)
        arguments = self._setting, probe, phases, float(segment), int(most_events), tallies, self._rng
        events, evicted, longest = run_saturated(_ALWAYS_COMPILED, *arguments)
        if events > most_events:
            raise OutOfEffort
        return int(events), int(evicted), float(longest)

    def _seed(self) -> int:
        """From ten digits of each number, as a model in a stack may differ from itself alone in the last."""
        numbers = [self.level, self.servers, self.reclaim_rate, *self.rates, *self._setting.rates]
        numbers += [number for rule in self.rules.tolist() for number in rule]
        numbers += [table.mean for table in self.tables]
        text = " ".join(f"{number:.9e}" for number in numbers)
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:16])


def _rules(queue: Queue, ranks: Array, level: int) -> Array:
    def first(values: Array | None, absent: float = 0.0) -> float:
        return absent if values is None else float(values[0])

    rules = np.zeros(len(ranks) + 1, RULE)
    rules["level"], rules["slots"] = np.append(ranks, level + 1), np.append(queue.slots[0], 1)
    for rule, restart in zip(rules, restarts_of(queue), strict=False):
        rule["fresh"], rule["resumes"] = restart.draws_afresh, restart.resumes
        rule["cost"], rule["every"], rule["save"] = map(first, (restart.cost, restart.every, restart.save))
        rule["max_attempts"] = first(restart.max_attempts, np.inf)
        rule["min_runtime"] = np.inf if restart.never else first(restart.min_runtime)
    return rules


def _laws(tables: Sequence[Cells]) -> tuple[Array, Array]:
    """The `cells` and `guides` of a `Setting`."""
    cells = np.zeros(sum(len(table.chance) for table in tables), CELL)
    guides = np.zeros((len(tables), GUIDES + 1), np.int64)
    start = 0
    for guide, table in zip(guides, tables, strict=True):
        part = cells[start : start + len(table.chance)]
        part["below"], part["low"], part["width"] = (
            _cumulative(table.chance),
            table.low,
            table.high - table.low,
        )
        holding = np.searchsorted(part["below"], np.arange(GUIDES + 1) / GUIDES, side="right")
        guide[:] = start + np.minimum(holding, len(part) - 1)
        start += len(part)
    return cells, guides


def _arrivals(queue: Queue, own: Array, higher: Array) -> tuple[Array, Array, Array, Array]:
    """The `members`, `rates`, `moves` and `starts` of a `Setting`."""
    arrivals, m = queue.arrivals, queue.arrivals.phases

    def seen_by(classes: Array) -> tuple[list[list[int]], Array, Array]:
        """The batches that hold these classes, cut down to them; their rates; and those of other moves."""
        words = [[k for k in batch if classes[k]] for batch in arrivals.batches]
        holds = np.array([bool(word) for word in words])
        quiet = arrivals.D0[0] + arrivals.D[0, ~holds].sum(axis=0)
        diagonal(quiet)[:] = 0
        return [word for word in words if word], arrivals.D[0, holds], quiet

    open_words, open_rates, quiet = seen_by(higher)
    open_words, open_rates = [*open_words, []], np.concatenate([open_rates, quiet[None]])
    own_words, own_rates, between = seen_by(own)
    until_next_batch = visits(np.eye(m), between, own_rates.sum(axis=(0, 2)))

    words = open_words + own_words
    ends = np.cumsum([len(word) for word in words])
    spans = np.column_stack([ends - [len(word) for word in words], ends])
    real, real_starts = _moves(open_rates, spans[: len(open_words)])
    copy, copy_starts = _moves(until_next_batch @ own_rates, spans[len(open_words) :])
    moves = np.zeros((2, max(len(real), len(copy))), MOVE)
    moves[0, : len(real)], moves[1, : len(copy)] = real, copy
    members = np.array([k for word in words for k in word], np.int64)
    return members, open_rates.sum(axis=(0, 2)), moves, np.array([real_starts, copy_starts])


def _moves(weights: Array, spans: Array) -> tuple[Array, Array]:
    """The moves with these weights, of shape (words, m, m), phase by phase; and where each phase's start."""
    origin, word, target = np.nonzero(weights.transpose(1, 0, 2) > 0)
    moves = np.zeros(len(origin), MOVE)
    moves["phase"], moves["first"], moves["last"] = target, spans[word, 0], spans[word, 1]
    starts = np.searchsorted(origin, np.arange(weights.shape[1] + 1))
    for phase in np.flatnonzero(np.diff(starts)):
        own = slice(starts[phase], starts[phase + 1])
        moves["below"][own] = _cumulative(weights[word[own], phase, target[own]])
    return moves, starts


def _cumulative(weights: Array) -> Array:
    totals = np.cumsum(weights)
    return totals / totals[-1]
