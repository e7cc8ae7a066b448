"""A log's times as a sequence of arrivals, and the marked Markovian arrival process fitted to them."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from stabilize import limits
from stabilize.errors import StabilizeError, option
from stabilize.files.logs.log import JobLog
from stabilize.fitting.em import Branches, Gaps, expect, looped
from stabilize.numerics.dense import Array
from stabilize.numerics.markov import stationary

# Each mark costs a matrix of parameters, so the rarest share one.
_MOST_MARKS = 6
# Each kind of batch is a matrix in the model file.
_MOST_KINDS = 500
# A move that the whole log is expected to make less often than this is left out of the model.
_UNSEEN = 1e-4
# With this share of the jobs tied, the clock is too coarse to place any job. With less it may be a timetable.
_COARSE = 0.01


class Ties(Enum):
    """What jobs with one time stamp are taken to be."""

    SPREAD = "spread"
    BATCHES = "batches"


def job_gaps(log: JobLog, ties: Ties, seed: int) -> Array:
    """(n - 1,): the time from each job to the next. It is 0 only inside a batch.

    Tied jobs are spread uniformly at random over the clock's step. Equal spacing would remove the long gaps
    in which long jobs finish. On a coarse clock a job that is alone in its step moves too, since leaving it
    in the middle would remove short gaps. That gives Poisson arrivals back exactly.
    """
    gaps = np.diff(log.times)
    if ties is Ties.BATCHES or gaps.all():
        return gaps
    stamps, places, counts = np.unique(log.times, return_inverse=True, return_counts=True)
    apart = np.diff(stamps, append=np.inf)
    moved = (counts[places] > 1) | (np.mean(gaps == 0) >= _COARSE)
    shares = np.where(moved, np.random.default_rng(seed).random(len(places)), 0.5)
    steps = np.minimum(apart, log.resolution or apart.min())
    return gaps + np.diff(steps[places] * shares[np.lexsort((shares, places))])


@dataclass(frozen=True)
class Stream:
    """Arrivals in order. The *kind* of one is the classes of its jobs, and its *mark* a group of kinds."""

    lengths: Array  # (a - 1,), of the gaps between them
    kinds: Array  # (a,), positions in `words`
    words: tuple[tuple[int, ...], ...]
    marks: Array  # of each word

    @property
    def gaps(self) -> Gaps:
        return Gaps(self.lengths, self.marks[self.kinds[1:]])

    @property
    def jobs(self) -> Array:
        """(a,): how many each arrival brings."""
        return np.array([len(word) for word in self.words])[self.kinds]

    @property
    def job_gaps(self) -> Array:
        """From each job to the next, with 0 inside a batch."""
        gaps = np.zeros(self.jobs.sum() - 1)
        gaps[np.cumsum(self.jobs[:-1]) - 1] = self.lengths
        return gaps

    def only(self, kept: Array) -> "Stream":
        """The arrivals that a mask keeps, each with the gap before it."""
        places = np.flatnonzero(kept)
        return Stream(self.lengths[places[1:] - 1], self.kinds[places], self.words, self.marks)


def stream_of(log: JobLog, gaps: Array) -> Stream:
    """``gaps`` is from `job_gaps`."""
    words: tuple[tuple[int, ...], ...]
    if gaps.all():
        kinds, words = log.classes, tuple((k,) for k in range(len(log.names)))
    else:
        kinds, words = _batches(log, np.flatnonzero(gaps) + 1)
    # Kinds are alike if their last classes agree, and their sizes to a factor of two.
    traits = [(word[-1], len(word).bit_length()) for word in words]
    groups = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    ranks = np.argsort(np.argsort(-np.bincount(groups[kinds]), kind="stable"))
    return Stream(gaps[gaps > 0], kinds, words, np.minimum(ranks, _MOST_MARKS - 1)[groups])


def _batches(log: JobLog, cuts: Array) -> tuple[Array, tuple[tuple[int, ...], ...]]:
    classes, known = log.classes.tolist(), dict[tuple[int, ...], int]()
    ends = zip([0, *cuts.tolist()], [*cuts.tolist(), len(classes)], strict=True)
    kinds = np.array([known.setdefault(tuple(classes[a:b]), len(known)) for a, b in ends])
    if (longest := max(map(len, known))) > limits.BATCH_LENGTH:
        raise StabilizeError(
            f"{log.source}: {option('ties')}: {longest:,} jobs share one time, and a batch may hold "
            f"{limits.BATCH_LENGTH:,}; spread the ties"
        )
    if len(known) > _MOST_KINDS:
        raise StabilizeError(
            f"{log.source}: {option('ties')}: the batches are of {len(known):,} kinds, and a fit takes "
            f"{_MOST_KINDS}; spread the ties, or use fewer classes"
        )
    return kinds, tuple(known)


class Process(NamedTuple):
    """An MMAP. The phases of a branch are its stages, in order."""

    D0: Array  # (m, m), with zeros on its diagonal
    D: dict[tuple[int, ...], Array]  # (m, m) for each kind of arrival that occurs


def settled(branches: Branches, stream: Stream) -> Branches:
    """The branches as the model will have them: with the log's own rates, and started in steady state."""
    closed = looped(branches, stream.gaps, stream.marks[stream.kinds[0]])
    expected = stationary(closed.moves.sum(axis=0)[None])[0][:, None] * closed.moves * len(stream.kinds)
    moves = np.where((expected < _UNSEEN) & (closed.moves < _UNSEEN), 0, closed.moves)
    moves /= moves.sum(axis=(0, 2))[:, None]
    visits = stationary(moves.sum(axis=0)[None])[0]
    stretch = visits @ (closed.stages / closed.rates) / stream.lengths.mean()
    return Branches(closed.stages, closed.rates * stretch, moves, visits)


def process(branches: Branches, stream: Stream) -> Process:
    """The MMAP of `settled` branches."""
    lasts = np.cumsum(branches.stages) - 1
    firsts, rates = lasts + 1 - branches.stages, branches.rates.repeat(branches.stages)
    onward = rates.copy()
    onward[lasts] = 0
    D = {}
    for word, mark, share in zip(stream.words, stream.marks, _shares(stream), strict=True):
        if share > 0:
            D[word] = np.zeros((len(rates), len(rates)))
            D[word][np.ix_(lasts, firsts)] = share * branches.rates[:, None] * branches.moves[mark]
    return Process(np.diag(onward[:-1], 1), dict(sorted(D.items(), key=lambda item: (len(item[0]), item[0]))))


def log_likelihood(branches: Branches, stream: Stream) -> float:
    """Of the gaps, in seconds, and of the kinds of the arrivals that end them."""
    return expect(branches, stream.gaps).log_likelihood + float(
        np.log(_shares(stream)[stream.kinds[1:]]).sum()
    )


def _shares(stream: Stream) -> Array:
    """Of each kind in its mark."""
    counts = np.bincount(stream.kinds, minlength=len(stream.words))
    return counts / np.maximum(np.bincount(stream.marks, counts), 1)[stream.marks]
