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
from stabilize.screening.noise import may_be_simulated, to_its_error
from stabilize.screening.scaling import Flips, chosen_classes, flip_factors
from stabilize.screening.workers import run
from stabilize.stability.findings import VERDICTS

# The relative change of a parameter from which its elasticity is taken.
_STEP = 1e-4
_KINK = 1e-3  # slopes from the two sides that differ by more have no common value
_SIMULATED_STEP = 0.15  # in place of _STEP, so that the change in a simulated headroom outweighs its noise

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

    The headroom of a pool may be simulated, and is then good to about 1%. For its `headroom_error`, give
    the model in a list.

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
        Cores to use. By default a large job uses all. The result is the same either way.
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
    number, such as Erlang stages, it is the slope between the two neighbouring values. Where the headroom
    is simulated, it is the slope between values 15% to either side, and has far fewer digits.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    classes : str or iterable of str, optional
        As for `headroom`.

    Returns
    -------
    pandas.DataFrame
        Columns `parameter`, `value`, `elasticity` and `elasticity_error`, the 95% half-width of one that
        was simulated.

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
    base = flip_of_one(model, names)
    if not 0 < base.factor[0] < np.inf:
        remedy = "; remove `buffer`" if isinstance(model, Queue) and model.buffer is not None else ""
        model.refuse(
            f"the verdict is the same at any traffic, so the headroom is {base.factor[0]:g} and has no "
            f"elasticity{remedy}"
        )
    rows = [(name, value, *_elasticity(model, names, name, value, base)) for name, value in values.items()]
    table = pd.DataFrame(rows, columns=["parameter", "value", "elasticity", "elasticity_error"])
    return table.sort_values("elasticity", key=abs, ascending=False, kind="stable", ignore_index=True)


def _elasticity(
    model: Model, classes: list[str] | None, name: str, value: float, base: Flips
) -> tuple[float, float]:
    """With its half-width, which is NaN unless it was simulated."""
    if value == 0:
        return 0.0, np.nan
    whole, simulated = is_whole(model, name), may_be_simulated(model)
    if whole:
        ratios = 1 + np.array([-1, 1]) / abs(value)
    else:
        ratios = np.exp(
            _SIMULATED_STEP * np.array([-1, 1]) if simulated else _STEP * np.array([-1, 1, -2, 2])
        )
    moved = flip_factors(_with_values(model, name, value * ratios), classes)

    with np.errstate(all="ignore"):
        steps, rises = np.log(ratios), np.log(moved.factor / base.factor)
        slopes = np.where(np.isfinite(steps + rises), rises / steps, np.nan)
        noise, base_noise = moved.half_width / moved.factor, base.half_width[0] / base.factor[0]
    if whole or simulated:
        slope, half_width = _secant(slopes, steps, noise, base_noise)
    else:
        slope, half_width = _derivative(slopes), np.nan
    if np.isnan(slope):
        model.remark(f"the headroom has no slope at {name} = {value:g}, so that elasticity is missing")
    slope, half_width = to_its_error(round(slope, 6), half_width)
    return slope + 0.0, half_width  # adding 0 turns -0 into 0


def _with_values(model: Model, name: str, values: Array) -> Model:
    """The model at each value. It repeats none of the warnings that the model itself gives."""
    with holding_warnings() as notes:
        moved = model.with_parameters(**{name: values})
    with holding_warnings() as usual:
        model.with_parameters()
    for note in notes:
        if note not in usual:
            warn(f"for the elasticity to {name}: {note}")
    return moved


def _secant(slopes: Array, steps: Array, noise: Array, base_noise: float) -> tuple[float, float]:
    """The slope from one side to the other, or from the base to the only valid side, and its half-width.

    ``noise`` is the relative half-width of each side's headroom.
    """
    if not (known := ~np.isnan(slopes)).any():
        return np.nan, np.nan
    widths = abs(steps[known])
    at_ends = noise if known.all() else np.append(noise[known], base_noise)
    half_width = np.hypot(*np.nan_to_num(at_ends)) / widths.sum()
    return float(np.average(slopes[known], weights=widths)), float(half_width) or np.nan


def _derivative(slopes: Array) -> float:
    """From the chords one and two steps to each side. Where the model ends, one side serves alone."""
    left, right = 2 * slopes[:2] - slopes[2:]  # each extrapolated to a step of 0
    if np.isnan(left + right):
        return float(np.fmax(left, right))
    smooth = abs(left - right) <= _KINK * (1 + abs(left + right))
    five_point_rule = 2 * slopes[:2].sum() / 3 - slopes[2:].sum() / 6
    return float(five_point_rule) if smooth else np.nan
