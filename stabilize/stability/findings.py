"""What a step towards a verdict finds, and how the findings of several steps combine."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from stabilize.errors import printable
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import is_shared

if TYPE_CHECKING:
    import pandas as pd

VerdictName = Literal["undecided", "stable", "unstable", "critical", "error"]
Decider = Literal["lp-sq", "lp-usq", "eta", "pfe", "fpp", "pti", "load", "buffer", "drift", "saturation"]
VERDICTS = get_args(VerdictName)
FIGURES = ("load", "pseudo_load", "xi_stable", "xi_unstable", "eta", "spectral_radius", "intensity")

# Within this of 1, He and Li's closing scheme calls ρ₂ close to one. It is the band of their Figure 3.
BORDERLINE = 0.05


class Verdict(IntEnum):
    UNDECIDED, STABLE, UNSTABLE, CRITICAL, ERROR = range(5)


class Reason(IntEnum):
    """What reached a verdict. The column `decided_by` is coarser, and has the names in `DECIDED_BY`."""

    NONE, LP_SQ, LP_USQ, ETA, PFE, FPP, PTI, LOAD, BUFFER = range(9)
    LEVELS, EFFECTIVE_LOAD, NO_TRAFFIC, TRAP_PFE, TRAP_FPP = range(9, 14)
    POOL_LOAD, WORK_BOUND, SATURATION = range(14, 17)


DECIDED_BY: tuple[Decider | None, ...] = (
    *(None, "lp-sq", "lp-usq", "eta", "pfe", "fpp", "pti", "load", "buffer"),
    *("drift", "pfe", "load", "pfe", "fpp"),
    *("drift", "drift", "saturation"),
)


def by_sign(excess: Array, error: Array | float, within: Verdict = Verdict.CRITICAL) -> Array:
    """Stable where a figure is below its threshold by more than its error, and unstable where above."""
    return np.select([excess < -error, excess > error], [Verdict.STABLE, Verdict.UNSTABLE], within)


def is_sure(verdicts: Array) -> Array:
    # numpy compares with a plain int far more quickly than with an enum.
    return (verdicts == Verdict.STABLE.value) | (verdicts == Verdict.UNSTABLE.value)


def program_reasons(verdicts: Array) -> Array:
    """Which of LP-SQ and LP-USQ proves each verdict."""
    return np.where(verdicts == Verdict.STABLE.value, np.int8(Reason.LP_SQ), np.int8(Reason.LP_USQ))


def _are_all(rows: Array, count: int) -> bool:
    """Whether these positions are all of so many, in order."""
    return len(rows) == count and bool((rows[1:] > rows[:-1]).all())


@dataclass(frozen=True)
class Findings:
    """An entry per model. Steps return new ones, and change none."""

    verdict: Array
    reason: Array
    figures: Mapping[str, Array] = field(default_factory=dict)  # only those that some step computed
    errors: Mapping[int, str] = field(default_factory=dict)
    evidence: tuple[object, ...] = ()  # what the steps worked from, for the report on a single model

    def __len__(self) -> int:
        return len(self.verdict)

    def figure(self, name: str) -> Array:
        """NaN where it was not computed."""
        return self.figures[name] if name in self.figures else np.full(len(self), np.nan)

    def is_open(self) -> Array:
        return self.verdict == Verdict.UNDECIDED.value

    def failing(self, where: Array | bool, messages: Any) -> "Findings":
        """With an error for each of these models that has no verdict. There is one message, or one each."""
        rows = np.flatnonzero(where & self.is_open())
        each = np.broadcast_to(np.array(messages, object), len(self))
        verdict = self.verdict.copy()
        verdict[rows] = Verdict.ERROR
        return replace(self, verdict=verdict, errors={**self.errors, **{n: each[n] for n in rows.tolist()}})

    def followed_by(self, rows: Array, later: "Findings") -> "Findings":
        """With what a later step found for these models.

        Its figures replace earlier ones. Its verdicts fill in those that were open, and `stable` or
        `unstable` also overrules `critical` or an error. Nothing overrules `stable` or `unstable`.
        """
        place = slice(None) if _are_all(rows, len(self)) else rows  # a slice is far quicker
        before = self.verdict[place]
        taken = (before == Verdict.UNDECIDED.value) | (is_sure(later.verdict) & ~is_sure(before))
        verdict, reason = self.verdict.copy(), self.reason.copy()
        verdict[place] = np.where(taken, later.verdict, before)
        reason[place] = np.where(taken, later.reason, self.reason[place])

        figures = dict(self.figures)
        for name, values in later.figures.items():
            figures[name] = self.figures[name].copy() if name in self.figures else self.figure(name)
            figures[name][place] = values

        errors = {int(rows[n]): message for n, message in later.errors.items()} | dict(self.errors)
        errors = {n: message for n, message in errors.items() if verdict[n] == Verdict.ERROR}
        return Findings(verdict, reason, figures, errors, self.evidence + later.evidence)

    def borderline(self) -> tuple[Array, Array]:
        """Whether ρ₂ is close to 1, and where that is missing: all but the undecided rows that have a ρ₂."""
        pseudo_load = self.figure("pseudo_load")
        return abs(pseudo_load - 1) <= BORDERLINE, ~self.is_open() | np.isnan(pseudo_load)

    def frame(self, names: Array) -> "pd.DataFrame":
        import pandas as pd
        import pyarrow as pa

        from stabilize.dtypes import TEXT

        def text(values: Any, codes: Array | None = None) -> Any:
            try:
                array = pa.array(values).cast(pa.large_string())
            except UnicodeError:  # half a surrogate pair, which JSON can spell
                array = pa.array([value and printable(value) for value in values], pa.large_string())
            return pd.array(array if codes is None else array.take(codes), dtype=TEXT)

        messages = np.zeros(len(self), np.int64)
        messages[list(self.errors)] = np.arange(1, len(self.errors) + 1)
        columns = {
            # A sweep's one name is converted once, since that holds Python's lock.
            "name": text(names[:1], np.zeros(len(self), np.int8)) if is_shared(names) else text(names),
            "verdict": text(VERDICTS, self.verdict),
            "decided_by": text(DECIDED_BY, self.reason),
            **{name: self.figure(name) for name in FIGURES},
            "borderline": pd.arrays.BooleanArray(*self.borderline()),
            "error": text([None, *self.errors.values()], messages),
            "intensity_error": self.figure("intensity_error"),  # last, as released columns keep their places
        }
        return pd.DataFrame(columns, copy=False)


def decided(verdicts: Array, by: Reason | Array, *evidence: object, **figures: Array) -> Findings:
    reason = np.where(verdicts == Verdict.UNDECIDED.value, np.int8(Reason.NONE), np.asarray(by, np.int8))
    return Findings(verdicts.astype(np.int8), reason.astype(np.int8), figures, evidence=evidence)


def undecided(count: int, *evidence: object, **figures: Array) -> Findings:
    return Findings(np.zeros(count, np.int8), np.zeros(count, np.int8), figures, evidence=evidence)


def gathered(count: int, parts: Iterable[tuple[Array, Findings]]) -> Findings:
    """The findings of so many models, from those of groups with their positions. The rest are undecided."""
    verdict, reason = np.zeros((2, count), np.int8)
    figures: dict[str, Array] = {}
    errors: dict[int, str] = {}
    evidence: list[object] = []
    for rows, part in parts:
        if _are_all(rows, count):
            return part
        verdict[rows], reason[rows] = part.verdict, part.reason
        for name, values in part.figures.items():
            if name not in figures:
                figures[name] = np.full(count, np.nan)
            figures[name][rows] = values
        errors |= {int(rows[n]): message for n, message in part.errors.items()}
        evidence += part.evidence
    return Findings(verdict, reason, figures, errors, tuple(evidence))
