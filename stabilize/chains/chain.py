"""The one representation that the LPs, the fixed points and the proofs are written against."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stabilize.models.tree import Word
from stabilize.numerics.dense import Array, row_sums
from stabilize.numerics.per_model import PerModel


class Symbol(NamedTuple):
    """A class, or a tree chain's own symbol, and the state of its job if there are several."""

    name: str
    state: int | str | None = None

    def __str__(self) -> str:
        return self.name if self.state is None else f"{self.name}:{self.state}"


class Rule(NamedTuple):
    """The top symbol is replaced by a word, whose last symbol is the new top."""

    top: int
    word: Word
    # Whether word[0] is the old top itself rather than a newcomer of its kind. Only the split of
    # a drift into M and Λ depends on it (He, Theorem 3.3).
    stays: bool


class RuleTable(NamedTuple):
    """The rules as arrays, for kernels. Rule r's word is letters[starts[r]:starts[r + 1]]."""

    tops: Array
    stays: Array
    starts: Array
    letters: Array


@dataclass(frozen=True, eq=False)
class Chain(PerModel):
    """Markov chains of matrix M/G/1 type with a tree structure, in discrete steps.

    A continuous-time model is represented by its jump chain, which has the same verdict.
    """

    symbols: tuple[Symbol, ...]
    rules: tuple[Rule, ...]
    A: Array  # (n, R, m, m), the block of each rule; the rows of a top's rules sum to 1
    error: Array  # (n,), a bound on the relative error of any entry of A
    pace: Array  # (n, K, m), steps per unit of the model's own time
    support: Array  # (n, K, m, m), where G may be positive

    def __len__(self) -> int:
        return len(self.A)

    @property
    def phases(self) -> int:
        return self.A.shape[-1]

    @property
    def order(self) -> int:
        """K·m, the number of *heads*: pairs of a top symbol and a phase."""
        return len(self.symbols) * self.phases

    def table(self) -> RuleTable:
        return _table(self.rules)

    def steps(self) -> float:
        """About how many multiplications evaluating the fixed-point equation takes for one model."""
        return float(len(self.table().letters) + len(self.rules)) * (self.phases**3 + 8)


def make_chain(
    symbols: tuple[Symbol, ...], rules: tuple[Rule, ...], A: Array, error: Array | float, rates: bool = False
) -> Chain:
    """A chain with these blocks; or, if they are ``rates``, their jump chain."""
    count, _, phases, _ = A.shape
    pace = np.broadcast_to(1.0, (count, len(symbols), phases))
    if rates:
        # A head's pace is the sum of the rates of all its rules.
        tops = _table(rules).tops
        pace = np.zeros(pace.shape)
        np.add.at(pace.swapaxes(0, 1), tops, row_sums(A).swapaxes(0, 1))
        A = A / np.where(pace > 0, pace, 1)[:, tops, :, None]
    support = np.broadcast_to(True, (count, len(symbols), phases, phases))
    return Chain(symbols, rules, A, np.broadcast_to(error, count), pace, support)


@lru_cache(maxsize=256)
def _table(rules: tuple[Rule, ...]) -> RuleTable:
    return RuleTable(
        np.array([rule.top for rule in rules], np.int64),
        np.array([rule.stays for rule in rules]),
        np.cumsum([0, *(len(rule.word) for rule in rules)], dtype=np.int64),
        np.array([symbol for rule in rules for symbol in rule.word], np.int64),
    )
