"""A fit together with the data under it, so that it can be made again from changed data."""

from dataclasses import dataclass, replace

import numpy as np

from stabilize.effective_load.with_rules import edge_factor
from stabilize.fitting.arrivals import Stream, process, settled
from stabilize.fitting.atoms import Binned
from stabilize.fitting.document import model_of, model_text
from stabilize.fitting.em import Branches, step
from stabilize.fitting.pool_replay import JOBS_IN_A_RESAMPLE, PoolReplay
from stabilize.fitting.server import Server
from stabilize.numerics.dense import Array

# Steps of plain EM, from the whole log's fit. Their number is fixed, so refits differ by data alone.
_STEPS = 6


@dataclass(frozen=True)
class Estimate:
    stream: Stream
    branches: Branches
    jobs: Binned
    names: tuple[str, ...]
    server: Server
    seed: int

    @property
    def has_formula(self) -> bool:
        return self.server.has_formula(self.branches.phases)

    def text(self, name: str = "fit") -> str:
        arrivals = process(settled(self.branches, self.stream), self.stream)
        return model_text(name, self.names, self.server, arrivals, self.jobs.laws())

    def load_headroom(self) -> float:
        """1 / load."""
        span = self.stream.lengths.mean() * len(self.stream.kinds)
        work = (self.jobs.sizes * self.server.slots_of(self.jobs.classes)).sum()
        return float(span * self.server.count / work)

    def headroom(self, near: float) -> float:
        """That of the model, if a formula gives it, and otherwise that of replaying the data.

        A jackknife multiplies noise ninefold, so simulating each refitted model would be slow. The replay
        also knows the order of the jobs, which the model does not.
        """
        if self.server.load_decides:
            return self.load_headroom()
        if self.has_formula:
            return float(edge_factor(model_of(self.text()), np.array([near]))[0])
        data = self.stream.job_gaps, self.jobs.sizes, self.jobs.classes
        return PoolReplay(*data, self.server, self.seed, JOBS_IN_A_RESAMPLE).headroom(near)

    def only(self, kept: Array) -> "Estimate":
        """From the arrivals that a mask keeps."""
        jobs = self.jobs.only(kept.repeat(self.stream.jobs))
        return replace(self, jobs=jobs)._refitted(self.stream.only(kept))

    def with_gaps(self, lengths: Array) -> "Estimate":
        return self._refitted(replace(self.stream, lengths=lengths))

    def with_sizes(self, sizes: Array) -> "Estimate":
        return replace(self, jobs=replace(self.jobs, sizes=sizes))

    def _refitted(self, stream: Stream) -> "Estimate":
        branches, gaps = self.branches, stream.gaps
        for _ in range(_STEPS if self.server.loses_work and self.has_formula else 0):
            branches = step(branches, gaps)[0]
        return replace(self, stream=stream, branches=branches)
