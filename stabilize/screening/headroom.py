"""How much more traffic a queue can take, and which parameter that depends on most."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd

from stabilize.dtypes import TEXT
from stabilize.errors import ModelError, StabilizeError, holding_warnings, quoted, warn
from stabilize.models.model import Model, Models, one_model
from stabilize.models.queue import Queue
from stabilize.models.traffic import factor_by_load
from stabilize.numerics.dense import Array
from stabilize.screening.axes import is_whole, parameters_of
from stabilize.screening.bulk import Stacks, model_tasks
from stabilize.screening.scaling import Flips, chosen_classes, flip_factors
from stabilize.screening.workers import run
from stabilize.stability.findings import VERDICTS

# The relative change of a parameter from which its elasticity is taken.
_STEP = 1e-4
_KINK = 1e-3  # slopes from the two sides that differ by more have no common value

ClassNames = str | Iterable[str] | None


@overload
def headroom(
    models: Models, *, classes: ClassNames = None, workers: int | None = None, executor: Any = None
) -> float | pd.DataFrame: ...
@overload
def headroom(
    models: Model, *, classes: ClassNames = None, workers: int | None = None, executor: Any = None
) -> float: ...
@overload
def headroom(
    models: Iterable[Model], *, classes: ClassNames = None, workers: int | None = None, executor: Any = None
) -> pd.DataFrame: ...
def headroom(
    models: Model | Iterable[Model],
    *,
    classes: ClassNames = None,
    workers: int | None = None,
    executor: Any = None,
) -> Any:
    """The factor on all arrival rates at which the verdict first flips, to 1e-9 relative.

    It is above 1 for a stable queue, below 1 for an unstable one, and infinite or 0 if the verdict never
    flips. The whole arrival process speeds up, its changes of phase included. In discrete time the factor
    multiplies each chance of an arrival or a change of phase, as far as they fit in a slot. Where the
    computation's own error leaves fewer than nine digits sure, a warning says how many.

    Parameters
    ----------
    models : Model or iterable of Model
        One model, a stack, or any models and stacks.
    classes : str or iterable of str, optional
        Multiply the arrivals of these classes alone, as when the others stand for failures. Their rate in
        each phase is multiplied, and the phases keep their pace. If their arrivals move the phase, as in a
        fitted model, the phases speed up too, and the other classes must be Poisson. No batch may mix them
        with others. Naming every class is the same as naming none.
    workers : int, optional
        Processes to use. By default a large job uses all cores. The result is the same either way.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run instead.

    Returns
    -------
    float or pandas.DataFrame
        A float for one model. Otherwise a row for each. Beside `headroom` stand `load_headroom`, the factor
        at which the load is 1, and `headroom_error`, the 95% half-width of a headroom that was simulated.

    Raises
    ------
    StabilizeError
        If the one model has no headroom, as a tree chain has not, or these classes cannot grow alone.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> round(stabilize.headroom(model), 6)
    0.866434
    """
    names = _class_names(classes)
    if isinstance(models, Model) and len(models) == 1:
        return float(flip_of_one(models.single("headroom"), names).factor[0])
    frames = list(run(model_tasks(models, partial(headroom_table, classes=names)), workers, executor))
    return pd.concat(frames, ignore_index=True) if frames else headroom_table([])


def _class_names(classes: Any) -> list[str] | None:
    if classes is None:
        return None
    names = list(classes) if isinstance(classes, Iterable) and not isinstance(classes, str) else [classes]
    if not names or not all(isinstance(name, str) for name in names):
        raise StabilizeError(
            f"`classes` is {quoted(classes)}; give the name of a class or a list of names, or leave it out"
        )
    return names


def flip_of_one(model: Model, classes: Sequence[str] | None) -> Flips:
    """For a single model, which is refused if it has no headroom."""
    found = flip_factors(model, classes)
    if found.error[0] is not None:
        model.refuse(found.error[0].removeprefix(f"{model.source}: "))
    return found


def headroom_table(stacks: Stacks, classes: Sequence[str] | None = None) -> pd.DataFrame:
    """One table for stacks whose positions together make up its rows."""
    count = sum(len(stack) for _, stack in stacks)
    names, by_load, found = np.full(count, None), np.full(count, np.nan), Flips.unknown(count)
    for rows, stack in stacks:
        names[rows] = stack.names.astype(str)
        found = found.where(rows, flip_factors(stack, classes))
        if isinstance(stack, Queue):
            with suppress(ModelError):  # there is no such class, as the row's error says
                by_load[rows] = factor_by_load(stack, chosen_classes(stack, classes))
    columns = {
        "name": names,
        "verdict": np.array(VERDICTS)[found.verdict],
        "load": found.load,
        "headroom": found.factor,
        "load_headroom": np.where(np.isnan(found.load), np.nan, by_load),
        "error": found.error,
        "headroom_error": found.half_width,  # last, as released columns keep their places
    }
    return pd.DataFrame(columns).astype(dict.fromkeys(("name", "verdict", "error"), TEXT))


def elasticities(model: Model, *, classes: ClassNames = None) -> pd.DataFrame:
    """d log(headroom) / d log|parameter| for each parameter, to six decimals, the largest in size first.

    An elasticity of 0.8 means that 1% more of the parameter gives 0.8% more headroom. For a whole
    number, such as Erlang stages, it is the slope between the two neighbouring values.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    classes : str or iterable of str, optional
        As for `headroom`.

    Returns
    -------
    pandas.DataFrame
        Columns `parameter`, `value` and `elasticity`.

    Raises
    ------
    StabilizeError
        If the model has no parameters, or its verdict is the same at any traffic.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.elasticities(model).elasticity.tolist()
    [-1.0]
    """
    model = one_model(model, "elasticities")
    names, values = _class_names(classes), parameters_of(model)
    base = float(flip_of_one(model, names).factor[0])
    if not 0 < base < np.inf:
        raise StabilizeError(
            f"{model.source}: the verdict is the same at any traffic, so the headroom is {base:g} and has no "
            "elasticity"
            + ("; remove `buffer`" if isinstance(model, Queue) and model.buffer is not None else "")
        )
    slopes = [_elasticity(model, names, name, value, base) for name, value in values.items()]
    table = pd.DataFrame({"parameter": list(values), "value": list(values.values()), "elasticity": slopes})
    return table.sort_values("elasticity", key=abs, ascending=False, kind="stable", ignore_index=True)


def _elasticity(model: Model, classes: list[str] | None, name: str, value: float, base: float) -> float:
    if value == 0:
        return 0.0
    whole = is_whole(model, name)
    ratios = 1 + np.array([-1, 1]) / abs(value) if whole else np.exp(_STEP * np.array([-1, 1, -2, 2]))
    with holding_warnings() as notes:
        moved = model.with_parameters(**{name: value * ratios})
    with holding_warnings() as usual:
        model.with_parameters()
    for note in notes:
        if note not in usual:
            warn(f"for the elasticity to {name}: {note}")
    with np.errstate(all="ignore"):
        steps = np.log(ratios)
        slopes = np.log(flip_factors(moved, classes).factor / base) / steps
    slopes[~np.isfinite(slopes + steps)] = np.nan
    slope = _secant(slopes, steps) if whole else _derivative(slopes)
    if np.isnan(slope):
        warn(
            f"{model.source}: the headroom has no slope at {name} = {value:g}, so that elasticity is missing"
        )
    return round(slope, 6) + 0.0


def _secant(slopes: Array, steps: Array) -> float:
    known = ~np.isnan(slopes)
    return float(np.average(slopes[known], weights=abs(steps[known]))) if known.any() else np.nan


def _derivative(slopes: Array) -> float:
    """From the chords one and two steps to each side. Where the model ends, one side serves alone."""
    left, right = 2 * slopes[:2] - slopes[2:]
    if np.isnan(left + right):
        return float(np.fmax(left, right))
    smooth = abs(left - right) <= _KINK * (1 + abs(left + right))
    return float(2 * slopes[:2].sum() / 3 - slopes[2:].sum() / 6) if smooth else np.nan
