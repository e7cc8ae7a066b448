"""The best design, as `optimize` returns it."""

from dataclasses import dataclass, field
from typing import Any

from stabilize.display import Grid, Shown, Summary
from stabilize.errors import printable
from stabilize.files.tables.designs import label_beside_results
from stabilize.models.model import Model
from stabilize.optimization.space import exact, short
from stabilize.stability.findings import VerdictName

_COLUMNS = ("objective", "headroom", "verdict", "headroom_error")


@dataclass(frozen=True, repr=False)
class Optimum(Shown):
    """The best design that `optimize` found.

    Attributes
    ----------
    parameters : dict
        The value of each varied parameter.
    objective : float
        The value of the expression that was minimised or maximised.
    headroom : float or None
        As `headroom` gives it for all classes. None if the model has none, as a tree chain has not.
    verdict : str
        As `classify` gives it, which is always "stable".
    model : Model
        With those parameters.
    notes : tuple of str
        How many designs were tried, which values lie at an end of their range, and what was left out.
    headroom_error : float or None
        The 95% half-width of a headroom that was simulated.
    class_headrooms : dict
        Each ``headroom[NAME]`` that the goals name, with its ``headroom_error[NAME]`` if it was simulated.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> print(stabilize.optimize(model, {"rate": "0.4,0.6,0.8"}, maximize="rate"))
    rate       0.6
    objective  0.6
    headroom   1.1552453...
    verdict    stable
    This is the best of all 3 designs.
    One design was unstable, and was left out: rate = 0.8, with a headroom of 0.866.
    """

    parameters: dict[str, float]
    objective: float
    headroom: float | None
    verdict: VerdictName
    model: Model
    notes: tuple[str, ...]
    headroom_error: float | None = None
    class_headrooms: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The row that the command prints.

        Returns
        -------
        dict
            The varied parameters, `objective`, `headroom`, `verdict` and `headroom_error`, and then the
            `class_headrooms`. A parameter with one of those names gets the prefix `design_`.

        Examples
        --------
        >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
        >>> list(stabilize.optimize(model, {"rate": "0.4,0.6,0.8"}, maximize="rate").to_dict())
        ['rate', 'objective', 'headroom', 'verdict', 'headroom_error']
        """
        return self._design() | self._results()

    def _design(self) -> dict[str, float]:
        names = self.parameters
        return {label_beside_results(name, _COLUMNS, names): value for name, value in names.items()}

    def _results(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _COLUMNS} | self.class_headrooms

    def _cells(self) -> dict[str, str]:
        """The row as text. A parameter keeps all the digits that it needs to be typed back in."""
        cells = {name: exact(value) for name, value in self._design().items()}
        for name, value in self._results().items():
            if value is not None:
                cells[name] = value if isinstance(value, str) else short(value)
        return cells

    def _summary(self) -> Summary:
        return Summary(f"{self.model.name}: best design", self.notes, [Grid(list(self._cells().items()))])

    def __repr__(self) -> str:
        """The row first and the notes after it, as the command prints them."""
        cells = self._cells()
        width = max(map(len, cells))
        lines = [f"{name:{width}}  {text}" for name, text in cells.items()]
        return "\n".join(map(printable, [*lines, *self.notes]))
