"""Finding a queue among the variables of a .mat or .npz file.

Names and shapes only propose readings. Each is built as a model, and the file is accepted if just one
queue comes out valid.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, count, islice, product, takewhile
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.errors import ModelError, holding_warnings, listed, located, warn
from stabilize.files.models.balance import NOISE, ROUNDING
from stabilize.files.models.matrices import describe
from stabilize.files.models.schema import Description

_ARRIVALS = ("D", "MAP", "MMAP", "BMAP", "MMPP")
_SERVICES = (("sigma", "S"), ("alpha", "T"), ("beta", "S"))
# KPC-Toolbox holds a phase-type law as the MAP of its renewals.
_RENEWALS = ("PH", "service", "S")
_MOST_READINGS = 200
_WANTED = "save D (or D0, D1, ...) for the arrivals, and sigma and S (or alpha and T) for the service"


@dataclass(frozen=True)
class Arrays:
    """A list of vectors or matrices, as one or more variables may hold it."""

    names: tuple[str, ...]  # of the variables
    labels: tuple[str, ...]  # of each array, for messages
    values: tuple[Any, ...]
    layout: str = ""  # how it was read, unless that goes without saying

    def __len__(self) -> int:
        return len(self.values)

    def __str__(self) -> str:
        names = ", ".join(self.names)
        return f"{names} ({self.layout})" if self.layout else names

    def read_as(self, layout: str) -> "Arrays":
        return replace(self, layout=", ".join(filter(None, (self.layout, layout))))


@dataclass(frozen=True)
class Reading:
    D: Arrays
    alpha: Arrays
    T: Arrays
    batches: list[list[int]] | None = None

    def __str__(self) -> str:
        service = self.T if self.alpha.names == self.T.names else f"{self.alpha} and {self.T}"
        return f"arrivals from {self.D}, with service from {service}"

    def description(self) -> Description:
        parts = {"D": self.D, "alpha": self.alpha, "T": self.T}
        description, stacked = describe(self.D.values, self.alpha.values, self.T.values, self.batches)
        if stacked is not None:
            raise ModelError("holds a stack of models; load it in Python and call from_matrices")
        own = {f"{key}[{i}]": label for key, part in parts.items() for i, label in enumerate(part.labels)}
        own["D"] = str(self.D)
        return replace(description, labels={path: own[label] for path, label in description.labels.items()})

    def same_as(self, other: "Reading") -> bool:
        ours, theirs = ((*each.D.values, *each.alpha.values, *each.T.values) for each in (self, other))
        return (self.batches, len(ours)) == (other.batches, len(theirs)) and all(
            a.size == b.size and np.allclose(a.ravel(), b.ravel(), rtol=NOISE, atol=0)
            for a, b in zip(ours, theirs, strict=True)
        )


def find_queue(saved: Mapping[str, Any], source: str) -> Description:
    """``saved`` holds arrays, cells as arrays of objects, and structs as mappings."""
    variables = dict(_flattened(saved, ""))
    readings = list(islice(_readings(variables), _MOST_READINGS + 1))
    found = "the file has " + (listed([_shown(*each) for each in variables.items()]) or "no variables")
    if len(readings) > _MOST_READINGS:
        raise ModelError(f"{source}: can be read in very many ways; save just one model ({found})")
    valid: list[Reading] = []
    faults = []
    for reading in readings:
        try:
            with holding_warnings():
                replace(reading.description(), discipline="fcfs").with_parameters({})
        except ModelError as error:
            faults.append(str(error))
            continue
        if not valid:
            valid.append(reading)
        elif not reading.same_as(valid[0]):
            raise ModelError(
                f"{source}: can be read in two ways: {valid[0]}; or {reading}; "
                "save only the variables that you mean, numbered (D0, D1, ..., sigma1, S1, ...), or write a "
                "model file"
            )
    if not valid:
        raise ModelError(f"{source}: {faults[0] if faults else _why_none(variables)} ({found})")
    if valid[0].batches and (spare := _other_services(valid[0], variables)):
        raise ModelError(
            f"{source}: can be read in two ways: {valid[0]}; or with a class for each matrix, and service "
            f"from {listed(spare)} too; for classes, number them all from 1 (sigma1, S1, sigma2, S2, ...), "
            "and for a BMAP, save one service alone"
        )
    _say_what_was_used(valid[0], variables, source)
    return valid[0].description()


def _other_services(reading: Reading, variables: Mapping[str, Any]) -> list[str]:
    """The numbered service variables that stand beside those of this reading."""
    used, words = (*reading.alpha.names, *reading.T.names), "|".join(chain(*_SERVICES))
    numbered = _called(variables, rf"(?:{words})_?\d+")
    return [name for name in numbered if name not in used and _struct(name) == _struct(used[0])]


def _say_what_was_used(reading: Reading, variables: Mapping[str, Any], source: str) -> None:
    """Nothing need be said of a file that holds BuTools' own variables alone."""
    parts = (reading.D, reading.alpha, reading.T)
    used = {name for part in parts for name in part.names}
    unused = listed([name for name in variables if name not in used])
    plain = all(re.fullmatch(r"(D|sigma|S)\d*", name) for name in used)
    if unused or not plain or any(part.layout for part in parts):
        warn(located(source, f"read {reading}" + (f"; not used: {unused}" if unused else "")))


def _why_none(variables: Mapping[str, Any]) -> str:
    arrivals, services = next(_arrivals(variables), None), next(_services(variables), None)
    if arrivals is None or services is None:
        return f"no {'arrival process' if arrivals is None else 'service law'} was found; {_WANTED}"
    alpha, T = services
    return (
        f"got {len(arrivals)} matrices in {arrivals}, {len(alpha)} start vectors in {alpha} and {len(T)} "
        f"service matrices in {T}; give D0, and a D, a vector and a matrix for each class"
    )


def _shown(name: str, value: Any) -> str:
    if not (_is_cell(value) or _is_numeric(value)):
        return name
    return f"{name} {'×'.join(map(str, value.shape or (1,)))}" + " cell" * _is_cell(value)


def _flattened(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, Mapping) and prefix.count(".") < limits.NESTING:
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "fiuc"


def _struct(name: str) -> str:
    return name.rpartition(".")[0]


def _called(variables: Mapping[str, Any], pattern: str) -> list[str]:
    """The variables of such a name, in any struct and letter case; those in this case come first."""
    leaves = {name: name.rpartition(".")[2] for name in variables}
    names = [name for name, leaf in leaves.items() if re.fullmatch(pattern, leaf, re.IGNORECASE)]
    return sorted(names, key=lambda name: not re.fullmatch(pattern, leaves[name]))


def _lists(variables: Mapping[str, Any], word: str, axes: int, first: int) -> Iterator[Arrays]:
    """The lists of vectors or matrices under this name, whole or numbered from ``first``."""
    for name in _called(variables, word):
        yield from _unpacked(name, variables[name], axes)
    for name in _called(variables, f"{word}_?{first}"):
        names = tuple(takewhile(variables.__contains__, (f"{name[:-1]}{i}" for i in count(first))))
        if all(_is_numeric(variables[each]) for each in names):
            yield Arrays(names, names, tuple(variables[each] for each in names))


def _unpacked(name: str, value: Any, axes: int) -> Iterator[Arrays]:
    def arrays(label: str, values: Any, layout: str = "", start: int = 1) -> Arrays:
        labels = tuple(name + label.format(start + i) for i in range(len(values)))
        return Arrays((name,), labels, tuple(values), layout)

    if _is_cell(value):
        if value.size and all(map(_is_numeric, value.flat)):
            yield arrays("{{{}}}", value.ravel())
    elif _is_numeric(value) and value.size:
        is_vector = value.size == max(value.shape, default=1)
        if value.ndim <= axes or (axes == 1 and is_vector):
            yield arrays("", [value.ravel() if axes == 1 else value])
        if value.ndim > axes and len(value) <= limits.CLASSES + 2:
            yield arrays("[{}]", value, start=0)
        if value.ndim > axes and value.shape[-1] <= limits.CLASSES + 2:
            label = "(" + ":," * (value.ndim - 1) + "{})"
            yield arrays(label, np.moveaxis(value, -1, 0), "stacked on the last axis")


def _are_square(arrays: Arrays) -> bool:
    return all(value.size == 1 or value.shape[-2:] == value.shape[-1:] * 2 for value in arrays.values)


def _arrivals(variables: Mapping[str, Any]) -> Iterator[Arrays]:
    found = [each for word in _ARRIVALS for each in _lists(variables, word, 2, 0)]
    usable = [each for each in found if len(each) > 1 and _are_square(each)]
    if not usable:  # as in fittedMAP
        found = [
            each for name in _called(variables, r"\w*MAP\w*") for each in _unpacked(name, variables[name], 2)
        ]
        usable = [each for each in found if len(each) > 1 and _are_square(each)]
    return iter(usable)


def _services(variables: Mapping[str, Any]) -> Iterator[tuple[Arrays, Arrays]]:
    for vector, matrix in _SERVICES:
        matrices = list(filter(_are_square, _lists(variables, matrix, 2, 1)))
        for alpha, T in product(_lists(variables, vector, 1, 1), matrices):
            if _struct(alpha.names[0]) == _struct(T.names[0]):
                yield alpha, T
    for name in _called(variables, "|".join(_RENEWALS)):
        if _is_cell(cell := variables[name]) and cell.size:
            laws = list(cell.flat) if all(map(_is_cell, cell.flat)) else [cell]
            starts = [_renewal_start(law) for law in laws]
            if all(start is not None for start in starts):
                labels = tuple(
                    f"{name}{{{k + 1}}}" if laws[0] is not cell else name for k in range(len(laws))
                )
                T = Arrays(
                    (name,), labels, tuple(law.flat[0] for law in laws), "phase-type, as a renewal MAP"
                )
                yield replace(T, values=tuple(starts)), T


def _renewal_start(law: Any) -> Any:
    """α, if this cell is {T, t α} with t = -T e."""
    if law.size != 2 or not all(_is_numeric(each) and each.ndim == 2 for each in law.flat):
        return None
    T, ends = law.flat
    if T.shape != ends.shape or T.shape != T.shape[::-1] or not ends.real.sum() > 0:
        return None
    alpha = ends.sum(axis=0) / ends.sum()
    return alpha if _agree(ends, np.outer(-T.sum(axis=1), alpha)) else None


def _agree(first: Any, second: Any) -> bool:
    """Whether two matrices differ by no more than rounding does in any row."""
    slack = ROUNDING * abs(first).sum(axis=-1, keepdims=True) + NOISE * abs(first).max()
    return bool((abs(first - second) <= slack).all())


def _readings(variables: Mapping[str, Any]) -> Iterator[Reading]:
    arrivals = list(_arrivals(variables))
    with_arrivals = {_struct(D.names[0]) for D in arrivals}
    for alpha, T in _services(variables):
        home = _struct(T.names[0])
        for D in arrivals:
            # A struct that holds both halves is one model, and is not mixed with another.
            if len(alpha) == len(T) and (
                not home or home not in with_arrivals or home == _struct(D.names[0])
            ):
                yield from _layouts(D, alpha, T)


def _layouts(D: Arrays, alpha: Arrays, T: Arrays) -> Iterator[Reading]:
    classes, name = len(T), D.names[0].upper()
    if len(D) == classes + 1 and (classes == 1 or not name.endswith("BMAP")):
        yield Reading(D, alpha, T)
    if len(D) == classes + 2 and len({each.shape for each in D.values}) == 1 and not name.endswith("BMAP"):
        total, *marked = map(np.atleast_2d, D.values[1:])
        if _agree(total, sum(marked)):
            own = replace(D, labels=D.labels[:1] + D.labels[2:], values=D.values[:1] + D.values[2:])
            yield Reading(own.read_as("M3A's layout: the second matrix is the sum of the rest"), alpha, T)
    if classes == 1 and 2 < len(D) <= limits.BATCH_LENGTH + 1 and not name.endswith("MMAP"):
        sizes = [[1] * size for size in range(1, len(D))]
        yield Reading(D.read_as("a BMAP: D_k brings k customers"), alpha, T, sizes)
