"""A user's own Markov chain on a stack of symbols and a phase."""

from dataclasses import dataclass

from stabilize.display import Grid
from stabilize.models.document import Document
from stabilize.models.model import Model
from stabilize.models.summary import span, word_text
from stabilize.numerics.dense import Array

Word = tuple[int, ...]  # symbols from the bottom up: the last is the top


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TreeChain(Model):
    """Rule r replaces the top symbol tops[r] with words[r], and moves the phase by A[:, r].

    In discrete time the rows of each top's rules sum to 1. In continuous time A holds rates, all
    non-negative, and is 0 where nothing would change.
    """

    _noun = "tree chain"

    discrete: bool
    symbols: tuple[str, ...]
    tops: tuple[int, ...]
    words: tuple[Word, ...]
    A: Array  # (n, R, m, m)
    # What an empty stack pushes. In discrete time it stays as it is with whatever chance is left.
    # If the model does not say, it pushes each symbol with chance or rate 1/K and keeps its phase.
    root_words: tuple[Word, ...]
    root_A: Array  # (n, R0, m, m)

    def _keys(self) -> Document:
        rules = [
            {"top": self.symbols[top], "becomes": self._spelt(word), "A": A}
            for top, word, A in zip(self.tops, self.words, self.A[0], strict=True)
        ]
        pushes = zip(self.root_words, self.root_A[0], strict=True)
        root = [{"becomes": self._spelt(word), "A": A} for word, A in pushes]
        time = {"time": "discrete"} if self.discrete else {}
        return {"name": self.name, **time, "kind": "tree-chain", "rules": rules, "root": root}

    def _grids(self) -> list[Grid]:
        time, phases = "discrete" if self.discrete else "continuous", self.A.shape[-1]
        facts = [("time", time), ("symbols", str(len(self.symbols))), ("phases", str(phases))]
        rows = [
            (self.symbols[top], word_text(self._spelt(word)), span(A.sum(axis=-1)))
            for top, word, A in zip(self.tops, self.words, self.A.swapaxes(0, 1), strict=True)
        ]
        weight = ("chance" if self.discrete else "rate") + (", by phase" if phases > 1 else "")
        return [Grid(facts), Grid(rows, ("top", "becomes", weight))]

    def _spelt(self, word: Word) -> list[str]:
        return [self.symbols[symbol] for symbol in word]
