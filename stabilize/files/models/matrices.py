"""Queues given as the matrices D, alpha and T, in the order that BuTools uses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stabilize.errors import ModelError
from stabilize.files.models.fields import Stacked
from stabilize.files.models.schema import Description, snapshot
from stabilize.files.models.stacks import build_stack
from stabilize.models.model import Models
from stabilize.numerics.threads import check_workers


def from_matrices(
    D: Sequence[Any],
    alpha: Sequence[Any],
    T: Sequence[Any],
    *,
    discipline: str = "lcfs-repeat",
    time: str = "continuous",
    batches: Sequence[Sequence[int]] | None = None,
    on_preemption: Sequence[Any] | None = None,
    threshold: Any = None,
    buffer: Any = None,
    servers: Any = None,
    names: Sequence[str] | None = None,
    workers: int | None = None,
) -> Models:
    """An MMAP[K]/PH[K] queue, or a stack of them, from its matrices.

    The classes are called "1", "2", ... Any array may have a leading axis with an entry for each of n
    models, and the others are then shared. In such a stack a model with bad numbers raises nothing: it
    becomes an ``error`` row when classified.

    Parameters
    ----------
    D : list of array_like, each of shape (m, m) or (n, m, m)
        D0, D1, ..., DK. Matrix D_k brings one customer of class k, unless ``batches`` says otherwise.
    alpha : list of array_like, each of shape (p_k,) or (n, p_k)
        The start vector of each class's service.
    T : list of array_like, each of shape (p_k, p_k) or (n, p_k, p_k)
        The matrix of each class's service.
    discipline : str
        As in a model file.
    time : {"continuous", "discrete"}
        In discrete time the matrices hold chances per slot.
    batches : list of list of int, optional
        The classes that each of D1, D2, ... brings, as in ``[[1], [2], [1, 2]]``.
    on_preemption : list, optional
        For each class, its rule as in a model file: a word, or under GPR a matrix of shape (p_k, p_k).
    threshold, buffer, servers : int or array_like of shape (n,), optional
        As in a model file.
    names : list of str, optional
        A name for each model. By default their positions.
    workers : int, optional
        Cores on which to check a large stack. By default all.

    Returns
    -------
    Model
        A stack if any array has a leading axis.

    Raises
    ------
    ModelError
        If the input is bad. The message names the field and the remedy.

    Examples
    --------
    >>> model = stabilize.from_matrices([[[-1]], [[1]]], [[1]], [[[-2]]])
    >>> stabilize.classify(model).load
    0.5
    """
    check_workers(workers)
    options = {"discipline": discipline, "time": time, "threshold": threshold, "buffer": buffer}
    description, count = describe(D, alpha, T, batches, on_preemption, **options, servers=servers)
    if names is not None and (isinstance(names, str) or len(names) != (1 if count is None else count)):
        raise ModelError("names: give a list with a name for each model")
    if count is None:
        document, name = snapshot(description.document), str(names[0]) if names else "model"
        return Models(replace(description, document=document, name=name).with_parameters({}))
    labels = np.arange(count) if names is None else np.array([str(name) for name in names], object)
    stack = build_stack(description, count, lambda row: f"model {labels[row]}", workers)
    return Models(replace(stack, names=labels))


def describe(
    D: Any, alpha: Any, T: Any, batches: Any = None, on_preemption: Any = None, **options: Any
) -> tuple[Description, int | None]:
    """The description of such a queue, and the number of models if it is a stack."""
    for label, value in (("D", D), ("alpha", alpha), ("T", T)):
        if not isinstance(value, list | tuple | np.ndarray) or isinstance(value, np.matrix) or not len(value):
            raise ModelError(f"{label}: give a list with an array for each class, even if there is only one")
    classes = len(T)
    batches = [[k + 1] for k in range(classes)] if batches is None else batches
    if len(alpha) != classes or len(D) != len(batches) + 1:
        raise ModelError(
            f"got {len(D)} matrices D, {len(alpha)} start vectors and {classes} service matrices; give D0 "
            "and a D for each class (or for each of `batches`), and a vector and a matrix for each class"
        )
    if on_preemption is not None and (isinstance(on_preemption, str) or len(on_preemption) != classes):
        raise ModelError('on_preemption: give a list with "resume", "repeat" or a matrix for each class')
    counts: dict[int, str] = {}
    labels: dict[str, str] = {"arrivals": "D"}

    def entry(value: Any, axes: int, path: str, label: str) -> Any:
        labels[path] = label
        try:
            array = np.asarray(value)
        except ValueError:  # ragged, as reading it will report
            return value
        if array.dtype.kind not in "fiu" or np.ma.is_masked(value):
            return value
        if axes == 1 and array.ndim == 3 and array.shape[1] == 1:
            array = array[:, 0]
        if array.ndim != axes + 1 or (axes == 1 and len(array) == 1):
            return array.copy() if array.ndim else value
        counts[len(array)] = label
        return Stacked(array.astype(float, copy=False))  # reading makes the copies that a model keeps

    services = {}
    for k in range(classes):
        path = f"classes.{k + 1}"
        matrix = entry(T[k], 2, f"{path}.service.T", f"T[{k}]")
        start = alpha[k]
        if isinstance(start, np.ndarray) and start.shape[1:] == (1,) and np.shape(T[k])[-1:] != (1,):
            start = start.T  # a column, not a stack of vectors of length 1
        start = entry(start, 1, f"{path}.service.alpha", f"alpha[{k}]")
        services[str(k + 1)] = {"service": {"type": "phase-type", "alpha": start, "T": matrix}}
        if on_preemption is not None:
            Q = entry(on_preemption[k], 2, f"{path}.on_preemption", f"on_preemption[{k}]")
            services[str(k + 1)]["on_preemption"] = Q
    marked = [
        {"classes": batch, "D": entry(D[b + 1], 2, f"arrivals.batches[{b}].D", f"D[{b + 1}]")}
        for b, batch in enumerate(batches)
    ]
    document = {
        **{key: entry(value, 0, key, key) for key, value in options.items() if value is not None},
        "arrivals": {"D0": entry(D[0], 2, "arrivals.D0", "D[0]"), "batches": marked},
        "classes": services,
    }
    if len(counts) > 1:
        sizes = " and ".join(f"{label} has {count}" for count, label in counts.items())
        raise ModelError(f"the leading axes differ: {sizes} models; give every stacked array the same number")
    return Description(document, labels=labels), next(iter(counts), None)
