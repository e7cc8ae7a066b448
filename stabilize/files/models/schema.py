"""From a model's description to the model, and the description that gives it again."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.disciplines import DISCIPLINES
from stabilize.errors import ModelError, located, option, quoted, suggestion, warn
from stabilize.files.models import queues, trees
from stabilize.files.models.fields import Context, Field, Stacked, Table, match_name
from stabilize.laws.law import Law
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.models.tree import TreeChain

_COMMON = ("name", "kind", "time", "parameters")


def from_dict(
    mapping: Mapping[str, Any], *, parameters: Mapping[str, Any] | None = None, discipline: str | None = None
) -> Model:
    """A model from a mapping with the keys of a model file.

    Parameters
    ----------
    mapping : mapping
        Matrices may be lists, arrays or MATLAB text, and a `service` may be a scipy.stats distribution.
    parameters : mapping, optional
        Values that replace the model's own. A list of n values gives a stack of n models.
    discipline : str, optional
        Replaces the model's own.

    Returns
    -------
    Model
        Later changes to the mapping do not reach it.

    Raises
    ------
    ModelError
        If the input is bad. The message names the field and the remedy.

    Examples
    --------
    >>> job = {"rate": 1, "service": {"type": "exponential", "mean": 0.25}}
    >>> stabilize.classify(stabilize.from_dict({"discipline": "fcfs", "classes": {"job": job}})).load
    0.25
    """
    return Description(snapshot(mapping), discipline=discipline).with_parameters(parameters or {})


@dataclass(frozen=True)
class Description:
    """A model as it was written, and what was set on top of that. It is a model's Template."""

    document: Any
    source: str = ""
    name: str = "model"  # if the document has none
    settings: Mapping[str, Any] = field(default_factory=dict)
    discipline: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)

    def parameters(self) -> dict[str, float]:
        context = Context()
        self.outline(context)
        with np.errstate(all="ignore"):
            return {name: float(f.parameter(name)[0]) for name, f in context.definitions.items()}

    def parameter_names(self) -> list[str]:
        table = Field(self.document, "", Context()).peek("parameters") if self.settings else None
        return list(table.entries()) if table else []

    def with_parameters(self, values: Mapping[str, Any]) -> Model:
        """One valid model; or, if any value is a list or an array, a stack with a model for each entry."""
        known, counts = self.parameter_names(), set()
        replaced = {match_name(name, known) for name in values}
        settings = {name: v for name, v in self.settings.items() if match_name(name, known) not in replaced}
        for name, value in values.items():
            if np.ndim(value):
                try:
                    value = Stacked(np.ma.array(value, float, copy=True).filled(np.nan).reshape(len(value)))
                except (TypeError, ValueError):
                    raise ModelError(
                        f"parameter {quoted(name)}: give a number or a flat list of them"
                    ) from None
                counts.add(len(value.values))
            settings[name] = value
        if len(counts) > 1:
            raise ModelError("the parameters' lists differ in length; give each a value for every model")
        changed = replace(self, settings=settings)
        if counts:
            return changed.build(counts.pop())
        return replace(changed.build(1).single("a model"), template=changed)

    def takes_whole(self, name: str) -> bool:
        value, context = self.parameters()[name], Context()
        others = {
            key: v for key, v in self.settings.items() if match_name(key, self.parameter_names()) != name
        }
        with np.errstate(all="ignore"):
            replace(self, settings={**others, name: value + 1 / np.pi})._read(context)
        return value == round(value) and context.fractional

    def written(self, model: Model) -> dict[str, Any]:
        context = Context()
        table, _ = self.outline(context)
        document = {"name": model.name} | _values(table, "name")
        parameters = {name: definition.value for name, definition in context.definitions.items()}
        if self.discipline is not None:
            with np.errstate(all="ignore"):
                self._read_keys(context)
            parameters = {name: value for name, value in parameters.items() if name in context.values}
        document["parameters"] = parameters or None
        return _written_queue(document, table, model) if isinstance(model, Queue) else document

    def service_types(self) -> list[str | None]:
        services = [each["service"] for each in _classes(self.outline(Context())[0]).values()]
        types = [each.peek("type") if isinstance(each.value, Mapping) else None for each in services]
        return [kind.text() if kind else None for kind in types]

    def build(self, count: int, source: Callable[[int], str] | None = None) -> Model:
        """A stack of models, in which those with bad numbers are marked. ``source`` locates each."""
        where = source or (lambda _: self.source)
        context = Context(count, self.labels)
        try:
            with np.errstate(all="ignore"):
                model = self._read(context)
        except ModelError as error:
            raise ModelError(located(self.source, str(error))) from None
        for row, note in context.notes:
            if row not in context.faults:
                warn(located(where(row), note))
        if context.faults:
            errors = np.full(count, None)
            for row, fault in context.faults.items():
                errors[row] = located(where(row), fault)
            model = replace(model, errors=errors)
        return model.map(lambda array: np.broadcast_to(array, (count, *array.shape[1:])))

    def outline(self, context: Context) -> tuple[Table, str]:
        """The top-level table and the kind of model, with the parameters defined in the context."""
        root = Field(self.document, "", context)
        stated = root.peek("kind")
        kind = stated.keyword(("queue", "tree-chain")) if stated else "queue"
        if not stated and root.peek("rules"):
            root.refuse('`rules` belong to a tree chain; add kind = "tree-chain"')
        table = root.table(*_COMMON, *(queues.KEYS if kind == "queue" else trees.KEYS))
        owner = table.get("parameters", {})
        context.definitions = owner.entries()
        given: set[str] = set()
        for name, value in self.settings.items():
            known = match_name(name, context.definitions)
            if known is None:
                owner.refuse(f"no parameter {quoted(name)} to set; {suggestion(name, context.definitions)}")
            if known in given:
                owner.refuse(f"{quoted(known)} is set twice; keep one")
            given.add(known)
            context.definitions[known] = owner.child(known, value)
        return table, kind

    def _read(self, context: Context) -> Model:
        model = self._read_keys(context)
        for name, definition in context.definitions.items():
            if name not in context.values:
                definition.parameter(name)
                if self.discipline is None:  # another discipline may well leave a parameter idle
                    definition.note("nothing uses this parameter")
        return model

    def _read_keys(self, context: Context) -> Model:
        """Afterwards the context has values for just the parameters that the model uses."""
        table, kind = self.outline(context)
        discrete = table.get("time", "continuous").keyword(("continuous", "discrete")) == "discrete"
        common: dict[str, Any] = {
            "names": np.array([table.get("name", self.name).text()], object),
            "errors": np.array([None]),
            "discrete": discrete,
        }
        if kind == "queue":
            return Queue(**common, **queues.read_queue(table, discrete, self.discipline))
        if self.discipline is not None:
            table["kind"].refuse(f"a tree chain has no discipline; leave {option('discipline')} out")
        return TreeChain(**common, **trees.read_tree_chain(table, discrete))


def _values(table: Table, *left_out: str) -> dict[str, Any]:
    return {key: entry.value for key, entry in table.entries.items() if key not in left_out}


def _classes(model: Table) -> dict[str, Table]:
    return {name: entry.table(*queues.CLASS_KEYS) for name, entry in model["classes"].entries().items()}


def _written_queue(document: dict[str, Any], table: Table, queue: Queue) -> dict[str, Any]:
    """Under the discipline that it has now, which may have replaced the one that was written."""
    own = {key for each in DISCIPLINES.values() for key, _ in each.keys + each.class_keys}
    idle = [key for key in own if not queue.discipline.uses(key)]
    classes = {name: _values(entry, *idle) for name, entry in _classes(table).items()}
    for keys, law in zip(classes.values(), queue.services, strict=True):
        keys["service"] = _written_service(keys["service"], law, queue.discrete)
    for keys, restart in zip(classes.values(), queue.restarts, strict=False):
        if "on_preemption" in keys:  # it may be a rule of lcfs-gpr that was set aside
            keys["on_preemption"] = restart.on_preemption.value
    kept = {key: value for key, value in document.items() if key not in idle}
    if queue.reclaim is not None:
        reclaim = _values(table["reclaim"].table("rate", "downtime"))
        if isinstance(downtime := reclaim["downtime"], Mapping) or {"ppf", "icdf"} & set(dir(downtime)):
            kept["reclaim"] = reclaim | {
                "downtime": _written_service(downtime, queue.reclaim.downtime, False)
            }
    return kept | {"discipline": queue.discipline.name, "classes": classes}


def _written_service(value: Any, law: Law, discrete: bool) -> Any:
    """With a table for each law of scipy's, in a mixture too."""
    if not isinstance(value, Mapping):
        return law.as_table(discrete)
    listed = Field(value, "", Context()).peek("components")
    if listed is None:
        return value
    parts = zip(listed.items(limits.PHASES), vars(law)["components"], strict=True)
    return {**value, listed.path: [_written_service(item.value, part, discrete) for item, part in parts]}


def snapshot(value: Any, depth: int = 0) -> Any:
    """A copy that the caller's later changes to their lists and arrays do not reach."""
    if depth > 50:  # too deep for any model, as reading it will report
        return value
    if hasattr(value, "toarray") or hasattr(value, "iloc"):  # a sparse matrix, or from pandas
        return value.copy()
    if isinstance(value, Mapping):
        return {key: snapshot(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else snapshot(item, depth + 1) for item in value]
    return copy.copy(value) if isinstance(value, np.ndarray) and value.flags.writeable else value
