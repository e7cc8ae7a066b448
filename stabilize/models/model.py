"""What queues and tree chains have in common."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NewType, NoReturn, Protocol, Self

import numpy as np

from stabilize.display import Grid, Shown, Summary
from stabilize.errors import ModelError, StabilizeError, located, warn
from stabilize.models.document import Document, plain
from stabilize.models.summary import counted, cut_short
from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import PerModel, is_shared


class Template(Protocol):
    """The description that a model was built from, with its parameters still open."""

    @property
    def source(self) -> str:
        """The file, and the place in it, to name in messages."""

    def parameters(self) -> dict[str, float]: ...

    def with_parameters(self, values: Mapping[str, Any]) -> "Model": ...

    def takes_whole(self, name: str) -> bool:
        """Whether the model takes only whole numbers for this parameter, as for stages or servers."""

    def written(self, model: "Model") -> dict[str, Any]:
        """The keys of a file that gives this, its own model, with nothing set on top. Not a copy."""

    def service_types(self) -> list[str | None]:
        """The `type` of each class's service, or None for a law of scipy's."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(PerModel, Shown):
    """A queue or a tree chain, or a stack of them that differ only in their numbers.

    Get one from `read_model`, `from_dict`, `from_matrices` or `random_models`. A stack has a length
    and can be indexed and sliced. Its public members are `name`, `parameters`, `with_parameters` and
    `to_dict`. It prints as a summary.

    Attributes
    ----------
    name : str
        Of the first model.
    parameters : dict
        The value of each parameter.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> model.name, model.parameters, len(model)
    ('fixed-jobs', {'rate': 0.8}, 1)
    """

    _provenance = ("template",)
    _noun: ClassVar[str] = "model"

    names: Array  # text, or positions where the models have no names
    errors: Array  # None, or why that model is invalid, in which case its numbers mean nothing
    template: Template | None = None

    @property
    def name(self) -> str:
        return str(self.names[0])

    @property
    def source(self) -> str:
        """The file or name by which a message refers to this model."""
        return (self.template and self.template.source) or self.name

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter."""
        return self.template.parameters() if self.template else {}

    def with_parameters(self, /, **values: Any) -> "Model":
        """The same model with other values of its parameters.

        Parameters
        ----------
        **values : float, str or array_like of shape (n,)
            A number, an expression, or a value for each of n models.

        Returns
        -------
        Model
            A stack if any value is a list. Bad numbers in a stack become ``error`` rows.

        Raises
        ------
        ModelError
            If there is no such parameter, or a single model is not valid.

        Examples
        --------
        >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
        >>> len(model.with_parameters(rate=[0.2, 0.4]))
        2
        """
        if self.template is None:
            self.single("with_parameters")
            raise ModelError(f"{self.name}: this model has no parameters; name them under `parameters`")
        return self.template.with_parameters(values)

    def to_dict(self) -> dict[str, Any]:
        """The keys of a model file from which `from_dict` makes the same model.

        Parameters and expressions are kept, with any values that were set since. If the discipline was
        replaced, the keys and parameters that the new one does not use are left out. A member of a stack
        has only its numbers, and those come back to within rounding, as do those of a scipy law.

        Returns
        -------
        dict
            A copy, of dicts, lists, strings and numbers only.

        Raises
        ------
        StabilizeError
            For a stack, or a scipy law that no type of a model file states exactly.

        Examples
        --------
        >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
        >>> model.to_dict()["classes"]
        {'job': {'rate': 'rate', 'service': {'type': 'deterministic', 'value': 1}}}
        """
        self.single("to_dict")
        return plain(self.template.written(self) if self.template else self._keys(), self.source)

    def refuse(self, *field_and_problem: str) -> NoReturn:
        raise StabilizeError(located(self.source, *field_and_problem))

    def remark(self, problem: str) -> None:
        warn(located(self.source, problem))

    def valid(self) -> Array:
        if is_shared(self.errors):
            return np.full(len(self), len(self) == 0 or self.errors[0] is None)
        return np.equal(self.errors, np.array(None))

    def single(self, purpose: str) -> Self:
        """This model, after checking that it is one model and a valid one."""
        if len(self) != 1:
            raise StabilizeError(
                f"{purpose} takes one model and got a stack of {len(self)}; "
                "pick one by its index, or use classify_many"
            )
        if self.errors[0] is not None:
            raise ModelError(self.errors[0])
        return self

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, int | np.integer):
            position = range(len(self))[index]
            index = slice(position, position + 1)
        part = self.take(index if isinstance(index, slice) else np.arange(len(self))[index])
        return part if len(self) == 1 else replace(part, template=None)

    def __iter__(self) -> Iterator[Self]:
        return (self[position] for position in range(len(self)))

    def _keys(self) -> Document:
        """The keys of the first model, from its arrays alone, which is all that a member of a stack has.

        Reading them scales probabilities to sum to 1 once more, so a number may move in its last digit.
        """
        raise NotImplementedError

    def _grids(self) -> list[Grid]:
        """The tables of the summary of valid models."""
        raise NotImplementedError

    def _summary(self) -> Summary:
        valid = self.valid()
        if len(self) == 1 and not valid[0]:
            return Summary(f"{self.name}: not a valid model", [self.errors[0]])
        bad = self.errors[~valid]
        faults = [f"Not valid, and left out here: {len(bad):,}. The first: {error}" for error in bad[:1]]
        if not valid.any():
            return Summary(f"stack of {counted(len(self), 'model')}", faults)
        title = (
            f"{self.name}: {self._noun}" if len(self) == 1 else f"stack of {counted(len(self), self._noun)}"
        )
        parameters = Grid(
            [(name, f"{x:.10g}") for name, x in self.parameters.items()], ("parameter", "value")
        )
        grids = [*self.only(np.flatnonzero(valid))._grids(), parameters]
        return Summary(title, faults, [cut_short(grid) for grid in grids])


# For type checkers: a model of which only the run can tell whether it is one or a stack.
Models = NewType("Models", Model)


def invalid(name: str, error: str) -> Model:
    """What stands in for a model that could not be read."""
    return Model(names=np.array([name], object), errors=np.array([error], object))


def is_proof(given: object) -> bool:
    return isinstance(given, Mapping) and given.get("format") == "stabilize-proof"


def in_place_of_a_model(given: object) -> str:
    """What was given where a model is due, and the remedy."""
    kind = type(given).__name__
    if is_proof(given):
        return "a proof; `verify` checks a proof"
    if isinstance(getattr(given, "model", None), Model):
        return f"the {kind} itself; give its `.model`"
    return f"a {kind}; make one with read_model, from_dict or from_matrices"


def one_model(model: object, purpose: str) -> Model:
    """The argument of a public function that takes a single valid model, checked."""
    if not isinstance(model, Model):
        raise StabilizeError(f"{purpose} takes a model, not {in_place_of_a_model(model)}")
    return model.single(purpose)
