"""An objective and its constraints: arithmetic on parameters, `headroom`, `load` and measures."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stabilize.errors import ModelError, StabilizeError, option, quoted, suggestion
from stabilize.files.models.fields import match_name
from stabilize.files.tables.designs import label_beside_results
from stabilize.models.expression import CONSTANTS, Expression, parse
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.screening.scaling import NO_ARRIVALS, check_scalable

FIGURES = ("headroom", "load")
_ROUNDING = 1e-14  # relative, of a few operations in floating point
_OF_CLASS = re.compile(r"([^\W\d]\w*)\s*\[([^\]]*)\]")
_COMPARISONS = {
    "<=": np.less_equal,
    "≤": np.less_equal,
    ">=": np.greater_equal,
    "≥": np.greater_equal,
    "<": np.less,
    ">": np.greater,
}
_COMPARISON = re.compile(r"(<=|>=|[≤≥<>]|=+)(?![^\[]*\])")  # not within a class's name


class Kind(Enum):
    CONSTANT, PARAMETER, FIGURE, MEASURE = auto(), auto(), auto(), auto()


class Quantity(NamedTuple):
    """What a name in an expression stands for."""

    kind: Kind
    name: str
    classes: tuple[str, ...] = ()  # those in its brackets

    def label(self, suffix: str = "") -> str:
        return self.name + suffix + (f"[{', '.join(self.classes)}]" if self.classes else "")


HEADROOM, LOAD = (Quantity(Kind.FIGURE, name) for name in FIGURES)
Known = Mapping[Quantity, Array]  # a value for each design, or one for all


@dataclass(frozen=True)
class Formula:
    text: str
    expression: Expression
    quantities: dict[str, Quantity]  # by their names in the expression

    def __call__(self, known: Known) -> Array:
        def lookup(name: str) -> Any:
            quantity = self.quantities[name]
            return CONSTANTS[name] if quantity.kind is Kind.CONSTANT else known[quantity]

        return np.asarray(self.expression.evaluate(lookup), float)


@dataclass(frozen=True)
class Constraint:
    left: Formula
    symbol: str
    right: Formula
    tie: float  # sides that differ by no more than this share are equal

    def __str__(self) -> str:
        return f"{self.left.text} {self.symbol} {self.right.text}"

    def holds(self, known: Known) -> Array:
        left, right = self.left(known), self.right(known)
        if self.tie:
            left = np.where(np.isclose(left, right, rtol=self.tie, atol=0), right, left)
        return _COMPARISONS[self.symbol](left, right)

    def shortfall(self, known: Known) -> Array:
        """0 where it holds, and else the gap, relative to the bound if that is a fixed number."""
        bounds = [abs(side(known)) for side in (self.left, self.right) if not side.quantities]
        with np.errstate(all="ignore"):
            gap = abs(self.left(known) - self.right(known)) / (max(bounds, default=0) or 1)
        return np.where(self.holds(known), 0, gap)


class Goals:
    """From the arguments of `optimize`. ``sign`` times the objective is to be as low as can be.

    If all ranges are ``discrete``, a design may sit exactly on a bound, as 3 * 0.2 does on 0.6, and rounding
    must not decide. A continuous search would only use that allowance to step past the bound.
    """

    def __init__(self, model: Model, minimize: Any, maximize: Any, subject_to: Any, discrete: bool) -> None:
        if (minimize is None) == (maximize is None):
            raise StabilizeError(
                f"give one expression, as either {option('minimize')} or {option('maximize')}"
            )
        self._model, self._parameters = model, list(model.parameters)
        self._tie = _ROUNDING if discrete else 0
        self.sign = 1 if maximize is None else -1
        self.objective = self._formula(minimize if maximize is None else maximize, "the objective")
        several = isinstance(subject_to, Iterable) and not isinstance(subject_to, str | Mapping)
        texts = subject_to if several else [] if subject_to is None else [subject_to]
        self.constraints = [each for text in texts for each in self._constraints(text)]
        sides = [side for each in self.constraints for side in (each.left, each.right)]
        self.quantities = list(
            dict.fromkeys(q for formula in (self.objective, *sides) for q in formula.quantities.values())
        )
        self.headrooms = [each for each in self.of_kind(Kind.FIGURE) if each.name == HEADROOM.name]

    def of_kind(self, kind: Kind) -> list[Quantity]:
        return [quantity for quantity in self.quantities if quantity.kind is kind]

    def _constraints(self, text: Any) -> list[Constraint]:
        """One for each comparison, as in 1 <= x <= 2."""
        parts = _COMPARISON.split(text) if isinstance(text, str) else [""]
        sides, symbols, place = parts[::2], parts[1::2], f"the constraint {quoted(text)}"
        if not symbols or not all(side.strip() for side in sides) or set(symbols) - set(_COMPARISONS):
            remedy = "write a comparison with <=, >=, < or >, in quotes, such as 'headroom >= 1.2'"
            tie = "; to tie two parameters, set one to an expression of the other"
            raise StabilizeError(f"{place}: {remedy}{tie if set(symbols) - set(_COMPARISONS) else ''}")
        formulas = [self._formula(side, place) for side in sides]
        return list(map(partial(Constraint, tie=self._tie), formulas, symbols, formulas[1:]))

    def _formula(self, text: Any, place: str) -> Formula:
        if not isinstance(text, str):
            raise StabilizeError(f"{place} is {quoted(text)}; write it as text, such as 'headroom'")
        text = text.strip()
        of_classes: dict[str, Quantity] = {}

        def stand_in(found: re.Match[str]) -> str:
            """A plain name for measure[class], which arithmetic cannot spell."""
            name = f"{found[1]}__{len(of_classes)}"
            of_classes[name] = self._of_classes(found[1].lower(), found[2], place)
            return f" {name} "

        plain = _OF_CLASS.sub(stand_in, text)
        try:
            expression = parse(plain)
        except ModelError as error:
            raise StabilizeError(f"{place}: {str(error).replace(quoted(plain), quoted(text))}") from None
        return Formula(text, expression, {n: of_classes.get(n) or self._meant(n) for n in expression.names})

    def _of_classes(self, name: str, written: str, place: str) -> Quantity:
        """What name[written] stands for. A headroom may be of several classes, with commas between them."""
        if name == LOAD.name:
            self._model.refuse(place, "`load` is of all classes together; remove the brackets")
        if name != HEADROOM.name:
            return Quantity(Kind.MEASURE, name, (self._class(written, place),))
        if not isinstance(self._model, Queue):
            self._model.refuse(NO_ARRIVALS)
        is_one_name = match_name(written.strip().strip("'\""), self._model.classes) is not None
        classes = tuple(
            self._class(each, place) for each in ([written] if is_one_name else written.split(","))
        )
        check_scalable(self._model, classes)
        return Quantity(Kind.FIGURE, name, classes)

    def _class(self, written: str, place: str) -> str:
        classes = self._model.classes if isinstance(self._model, Queue) else ()
        name = match_name(written, classes) or match_name(written.strip().strip("'\""), classes)
        if name is None:
            self._model.refuse(place, f"no class {quoted(written)}; {suggestion(written, classes)}")
        return name

    def _meant(self, name: str) -> Quantity:
        """What is nothing else is taken for a measure, which only a solved design can confirm."""
        model = self._model
        labels = {label_beside_results(each, FIGURES, self._parameters): each for each in self._parameters}
        if name in CONSTANTS and name not in labels:
            return Quantity(Kind.CONSTANT, name)
        if name not in FIGURES and (label := match_name(name, labels)) is not None:
            return Quantity(Kind.PARAMETER, labels[label])
        if (figure := name.lower()) not in FIGURES:
            return Quantity(Kind.MEASURE, name)
        if not isinstance(model, Queue):
            model.refuse(NO_ARRIVALS if figure == HEADROOM.name else "a tree chain has no load; leave it out")
        if figure in self._parameters:
            label = label_beside_results(figure, FIGURES, self._parameters)
            model.remark(f"`{figure}` means the queue's own figure; for the parameter, write `{label}`")
        return Quantity(Kind.FIGURE, figure)
