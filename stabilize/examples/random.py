"""Seeded random queues, drawn as arrays."""

from typing import Any

import numpy as np

from stabilize.errors import StabilizeError
from stabilize.files.models.matrices import from_matrices
from stabilize.models.model import Models
from stabilize.numerics.dense import Array, diagonal

_MOST_ENTRIES = 10**9


def random_matrices(
    count: int,
    classes: int = 2,
    phases: int = 2,
    *,
    service_phases: int = 2,
    batches: int = 0,
    load: tuple[float, float] = (0.5, 1.5),
    seed: int | np.random.Generator | None = 0,
) -> dict[str, Any]:
    """The arrays of `random_models`, as keyword arguments for `from_matrices`.

    Parameters
    ----------
    count : int
        The number of models, n.
    classes, phases : int
        K, and the number m of arrival phases.
    service_phases : int
        The order p of each service law.
    batches : int
        Further kinds of arrival, each of two or three customers.
    load : (float, float)
        The range on which the load is uniform.
    seed : int, numpy.random.Generator or None
        None draws one.

    Returns
    -------
    dict
        Lists ``D``, ``alpha`` and ``T`` of arrays of shape (n, m, m), (n, p) and (n, p, p), and ``batches``.

    Raises
    ------
    StabilizeError
        If a size or the range is not valid, or the arrays would not fit in memory.

    Examples
    --------
    >>> stabilize.random_matrices(10, phases=3)["D"][0].shape
    (10, 3, 3)
    """
    sizes = {"count": count, "classes": classes, "phases": phases, "service_phases": service_phases}
    for name, value in (sizes | {"batches": batches}).items():
        least = int(name in sizes)
        if not isinstance(value, int | np.integer) or value < least:
            raise StabilizeError(f"{name} is {value!r}; give a whole number, {least} or more")
    if np.shape(load) != (2,) or not 0 < load[0] <= load[1] < np.inf:
        raise StabilizeError(f"load is {load!r}; give a range such as (0.5, 1.5)")
    entries = count * ((classes + batches + 1) * phases**2 + classes * service_phases**2)
    if entries > _MOST_ENTRIES:
        raise StabilizeError(
            f"these models need {entries * 8e-9:,.0f} GB; draw fewer at a time, with other seeds"
        )
    rng = np.random.default_rng(seed)
    words = [[k + 1] for k in range(classes)]
    words += [rng.integers(1, classes + 1, rng.integers(2, 4)).tolist() for _ in range(batches)]

    def rates(order: int, *matrices: int) -> Array:
        pace = 10 ** rng.uniform(-0.5, 0.5, (count, order, 1))
        return rng.random((*matrices, count, order, order)) * pace

    D = rates(phases, len(words) + 1)
    diagonal(D[0])[:] = 0
    diagonal(D[0])[:] = -D.sum(axis=(0, 3))
    balance = D.sum(axis=0).transpose(0, 2, 1)
    balance[:, -1] = 1
    theta = np.linalg.solve(balance, np.eye(phases)[None, :, -1:])[:, :, 0]
    batch_rates = np.einsum("ni,bnij->bn", theta, D[1:])
    alpha = rng.dirichlet(np.ones(service_phases), (classes, count))
    T = np.stack([rates(service_phases) for _ in range(classes)])
    diagonal(T)[:] = -T.sum(axis=3)  # what was drawn on the diagonal is the rate of finishing
    means = (alpha * np.linalg.solve(-T, np.ones((1, 1, service_phases, 1)))[..., 0]).sum(axis=2)
    work = sum(rate * means[k - 1] for rate, word in zip(batch_rates, words, strict=True) for k in word)
    T *= (work / rng.uniform(*load, count))[:, None, None]
    return {"D": list(D), "alpha": list(alpha), "T": list(T), "batches": words}


def random_models(
    count: int,
    classes: int = 2,
    phases: int = 2,
    *,
    service_phases: int = 2,
    batches: int = 0,
    load: tuple[float, float] = (0.5, 1.5),
    seed: int | np.random.Generator | None = 0,
    discipline: str = "lcfs-repeat",
) -> Models:
    """A stack of random continuous-time MMAP[K]/PH[K]/1 queues.

    Every rate is uniform on (0, 1), times a pace for its phase that is log-uniform over a factor of 10.
    Start vectors are uniform on the simplex. Each class arrives alone, and ``batches`` more kinds of
    arrival bring two or three customers. Services are then scaled so that the load is uniform on ``load``.

    Parameters
    ----------
    count : int
        The number of models, n.
    classes, phases : int
        K, and the number m of arrival phases.
    service_phases : int
        The order p of each service law.
    batches : int
        Further kinds of arrival, each of two or three customers.
    load : (float, float)
        The range on which the load is uniform.
    seed : int, numpy.random.Generator or None
        None draws one.
    discipline : str
        As in a model file.

    Returns
    -------
    Model
        A stack of n.

    Raises
    ------
    StabilizeError
        If a size or the range is not valid, or the arrays would not fit in memory.

    Examples
    --------
    >>> len(stabilize.random_models(10))
    10
    """
    shape: dict[str, Any] = {"service_phases": service_phases, "batches": batches, "load": load}
    return from_matrices(**random_matrices(count, classes, phases, **shape, seed=seed), discipline=discipline)
