"""Proposing witnesses. Nothing here needs to be trusted: the checker has the last word."""

import decimal
import math
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np

from stabilize.chains.chain import Rule
from stabilize.chains.newton import Linearisation, NotConverged, like, minimal_solution, solve_dense
from stabilize.numerics.dense import EPS, Array
from stabilize.proofs.checker.reach import Chain, Reach
from stabilize.proofs.elimination import drawn_symbols, minimal_by_elimination
from stabilize.stability.lp.highs import maximise_margin

Witness = dict[str, Any]

_PRECISE = 200  # heads, up to which the weights are found in full precision
_ELIMINATED = 100  # unknowns of drawn symbols, beyond which Newton's steps eliminate them
_FLOAT_NOISE = 1e-14  # relative
_STOCHASTIC = 1e-5  # a row of G whose sum is so near 1 counts as stochastic


class Search:
    """The checker's own chain as arrays of Decimals, with no rules for heads that are never reached."""

    def __init__(self, chain: Chain, reach: Reach, digits: int) -> None:
        self.symbols, self.digits, self.context = chain.symbols, digits, decimal.Context(digits + 10)
        number, m = {symbol: k for k, symbol in enumerate(chain.symbols)}, chain.phases
        self.reached = np.zeros((len(number), m), bool)
        self.support = np.zeros((len(number), m, m), bool)  # where G is positive
        for symbol, i in reach.heads:
            self.reached[number[symbol], i] = True
            self.support[number[symbol], i, list(reach.pops[symbol, i])] = True
        self.rules = [
            Rule(number[top], tuple(number[s] for s in word), False) for top, word, _ in chain.rules
        ]
        drawn = drawn_symbols(self.rules)
        drawn = drawn if len(drawn) * m**2 > _ELIMINATED else set()
        self._minimal = minimal_by_elimination if drawn else minimal_solution
        self._kept = [k for k in range(len(number)) if k not in drawn]
        A = np.array([rule.A.rows for rule in chain.rules], object)
        A = A * self.reached[[rule.top for rule in self.rules], :, None].astype(object)
        self.A = np.frompyfunc(lambda x: Decimal(x).scaleb(-digits, self.context), 1, 1)(A)

    def linear(self, stable: bool) -> Iterator[Witness]:
        """From LP-SQ or LP-USQ, with rows and columns scaled for the solver."""
        (symbols, m), phase = self.reached.shape, np.arange(self.reached.shape[1])
        M, delta, v = np.zeros((symbols, m, symbols + m)), np.zeros(symbols), np.zeros(m)
        for (top, word, _), A in zip(self.rules, self.A.astype(float), strict=True):
            change = np.bincount(np.array(word, int), minlength=symbols) - (np.arange(symbols) == top)
            M[top, :, :symbols] += np.outer(A.sum(axis=1), change if stable else -change)
            A[phase, phase] = 0
            M[top, :, symbols:] += A - np.diag(A.sum(axis=1))
        if self.reached.any():
            M, used = M[self.reached], self.reached.any(axis=1)
            M /= np.maximum(abs(M).max(axis=1, keepdims=True), 1e-300)
            basis, sizes, back = np.linalg.svd(M[:, symbols:-1], full_matrices=False)
            kept = sizes > max(_FLOAT_NOISE * sizes.max(initial=0), 1e-100)
            columns = np.hstack([M[:, :symbols][:, used], basis[:, kept]])
            cap = -1.0 * (np.arange(columns.shape[1]) < used.sum())  # ε ≤ Σδ, as v alone may do
            found = maximise_margin(np.vstack([columns, cap])[None], int(used.sum()))
            if not found.optimum[0] > 0:
                return
            delta[used], free = np.split(found.point[0], [used.sum()])
            v[:-1] = back[kept].T @ (free / sizes[kept])
        for places in (3, 8, 24):
            yield {
                "type": "linear",
                "digits": self.digits,
                "delta": self._by_symbol(_decimals(np.maximum(delta, 0), places)),
                "v": _decimals(v, places),
            }

    def bound(self, stable: bool, precise: bool) -> Witness | None:
        """U = G + t(I - Φ′(G))⁻¹e, for which Φ(U) - U is -te to first order, and w = (I - P(U))⁻¹e."""
        A, noise = (self.A, Decimal(10) ** -self.digits) if precise else (self.A.astype(float), _FLOAT_NOISE)
        with decimal.localcontext(self.context), np.errstate(all="ignore"):
            try:
                at = self._minimal(self.rules, A, self.support, noise / 100 if precise else EPS)
                direction = at.solve(like(A, self.support.astype(float)), support=self.support)
                # The terms in t² pair a symbol with one that is pushed on it, which a drawn one never is.
                t = 1 / (max(direction.max(), like(A, 1.0)) * max(direction[self._kept].max(), like(A, 1.0)))
                while (t := t / 100) > 10 * noise:
                    places = 2 - Decimal(t / self._spread(at)).adjusted()
                    U = _decimals(np.maximum(at.X + t * direction, 0), places)
                    above = Linearisation(self.rules, A, like(A, np.array(U, object if precise else float)))
                    if (above.X - above.value)[self.support].min(initial=t) < t / 4:
                        continue
                    witness = {"type": "bound", "digits": self.digits, "U": self._by_symbol(U)}
                    if not stable and (above.X.sum(axis=2)[self.reached] < 1 - t).any():
                        return witness
                    if stable and (w := self._weights(above)) is not None:
                        return {**witness, "w": self._by_symbol(w)}
            except ArithmeticError:  # NotConverged is one
                pass
        return None

    def concede(self) -> bool:
        """Let U be 1 in the stochastic rows of G: a critical part of an unstable chain has no close bound."""
        try:
            G = self._minimal(self.rules, self.A.astype(float), self.support, EPS).X
        except NotConverged:
            return False
        certain = self.support & (G.sum(axis=2, keepdims=True) > 1 - _STOCHASTIC)
        self.A[certain.any(axis=2)[[rule.top for rule in self.rules]]] = Decimal(0)
        self.A = np.concatenate([self.A, like(self.A, certain.astype(float))])
        self.rules += [Rule(k, (), False) for k in range(len(certain))]
        return bool(certain.any())

    def _by_symbol(self, values: list[Any]) -> dict[str, Any]:
        return dict(zip(self.symbols, values, strict=True))

    def _spread(self, at: Linearisation) -> Any:
        """How much rounding every entry of U, or of w, can be magnified."""
        return (1 + at.P.sum(axis=1).max()) * self.reached.shape[1]

    def _weights(self, at: Linearisation) -> list[Any] | None:
        P = at.P if len(at.P) <= _PRECISE else at.P.astype(float)
        w = solve_dense(np.eye(len(P), dtype=P.dtype) - P, np.ones(len(P), P.dtype))
        places = 1 + math.ceil(math.log10(self._spread(at)))
        return _decimals(w.reshape(self.reached.shape), places) if w.min() > 0.5 else None


def _decimals(values: Array, places: int) -> list[Any]:
    def text(x: Any) -> str:
        return f"{x:z.{places}f}".rstrip("0").rstrip(".")

    return np.frompyfunc(text, 1, 1)(values).tolist()
