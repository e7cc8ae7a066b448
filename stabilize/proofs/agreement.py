"""Making sure that a proof is about the model that was asked about.

A model is read twice: in floating point for its verdict, and exactly for its proof. Should the exact
reader miss a key, the proof would be sound, but about another system. So its statement is read back.
"""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from stabilize.errors import ModelError, holding_warnings, quoted
from stabilize.files.models.balance import NOISE
from stabilize.files.models.schema import from_dict
from stabilize.laws.law import Law
from stabilize.models.model import Model
from stabilize.models.queue import Queue
from stabilize.numerics.dense import EPS, Array
from stabilize.numerics.per_model import PerModel
from stabilize.proofs.stated_laws import NoProof

# Of each number. It leaves room for a user's expression that loses half its digits in floating point.
_TOLERANCE = 1e-7
_PACES = (0.1, 1.0, 10.0)  # per mean service time, at which the laws' transforms are compared


def require_agreement(model: Model, stated: dict[str, Any]) -> None:
    """``stated`` is a model file, with floats for numbers."""
    try:
        with holding_warnings():
            again = from_dict(stated)
    except ModelError as error:
        raise NoProof(f"in exact arithmetic the model is not valid ({error})") from None
    for part in _differences(model, again):
        raise NoProof(f"read exactly, the model differs in its {part}; write that in plain numbers")


def _differences(model: Model, again: Model) -> Iterator[str]:
    # Every field is compared, so a new one is too. A law may be stated in another form, and is asked.
    for name in (field.name for field in fields(model)):
        apart = name in ("names", "errors", "template", "services", "preemptions")
        if not apart and not _same(getattr(model, name), getattr(again, name)):
            yield f"`{name}`"
    if isinstance(model, Queue):
        assert isinstance(again, Queue)
        for k, name in enumerate(model.classes):
            mean = model.services[k].mean[0]
            figures = [_figures(queue.services[k], mean, queue.discrete) for queue in (model, again)]
            # A geometric law is stated by 1 - p, which as a float holds few digits of a small p.
            tolerance = _TOLERANCE + (EPS * mean if model.discrete else 0)
            if not np.allclose(figures[0], figures[1], rtol=tolerance, atol=0):
                yield f"service of class {quoted(name)}"
            if model.preemptions and not _same(_resumption(model, k), _resumption(again, k)):
                yield f"`on_preemption` of class {quoted(name)}"


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, PerModel):
        return first.shape() == second.shape() and _same(tuple(first.arrays()), tuple(second.arrays()))
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray):
        if np.shape(second) != first.shape:
            return False
        noise = NOISE * abs(first[np.isfinite(first)]).max(initial=0)
        return np.allclose(first, second, rtol=_TOLERANCE, atol=noise, equal_nan=True)
    return type(first) is type(second) and first == second


def _figures(law: Law, mean: float, discrete: bool) -> Array:
    """Its moments; or in discrete time, where a law gives none but the mean, its transform too."""
    if not discrete:
        with np.errstate(all="ignore"):
            return law.moments()[0]
    leaks = [np.array([[pace / (pace + mean)]]) for pace in _PACES]
    return np.append(law.mean, [law.attempt(1 - leak[None], leak, discrete).C for leak in leaks])


def _resumption(queue: Queue, k: int) -> Array:
    return queue.preemptions[k].matrix(queue.services[k].phase_type(queue.discrete))
