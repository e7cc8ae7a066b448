"""The model file of a fit. The model itself is read from this text, so the two cannot differ."""

import textwrap
import tomllib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tomli_w

from stabilize.errors import printable
from stabilize.files.models.schema import from_dict
from stabilize.fitting.arrivals import Process
from stabilize.fitting.atoms import Laws
from stabilize.fitting.server import Server
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array

_WIDTH = 110
# Enough that rounding moves neither the load nor a verdict by anything that a log could tell.
_RATE, _SIZE = '"{:.8g}*traffic"', '"{:.9g}/speed"'


def model_text(name: str, classes: Sequence[str], server: Server, arrivals: Process, laws: Laws) -> str:
    return "\n".join(_lines(name, classes, server, arrivals, laws)) + "\n"


def model_of(text: str) -> Queue:
    model = from_dict(tomllib.loads(text))
    assert isinstance(model, Queue)
    return model


def comment(text: str) -> str:
    return "".join(f"# {line}\n" for line in textwrap.wrap(printable(text), _WIDTH - 2))


def _lines(name: str, classes: Sequence[str], server: Server, arrivals: Process, laws: Laws) -> Iterator[str]:
    yield f"name = {_value(printable(name))}"
    yield f"discipline = {_value(server.discipline.name)}"
    if server.is_sized:
        yield 'servers = "servers"'
    if server.discipline.uses("threshold"):
        yield "threshold = 1  # not in the log, and of no matter to stability; set yours for `analyze`"
    yield "\n[parameters]"
    yield "traffic = 1  # a factor on the whole arrival process"
    yield "speed = 1    # a factor on the server's speed"
    if server.is_sized:
        yield f"servers = {server.count}"
    yield "\n[arrivals]  # rates per second, from the phase of the row to that of the column"
    if arrivals.D0.any():
        yield f"# Moves that bring no job. The diagonal is worked out.\nD0 = {_matrix(arrivals.D0)}"
    for word, D in arrivals.D.items():
        yield "\n[[arrivals.batches]]"
        yield f"classes = [{', '.join(_value(classes[k]) for k in word)}]"
        yield f"D = {_matrix(D)}"
    yield "\n# A sample is the mean, in seconds, of as many jobs as its weight. The longest are exact."
    for k, (sizes, counts) in laws.items():
        yield f"[classes.{_value(classes[k])}]"
        if server.levels:
            yield f"priority = {server.levels[k]}"
        if server.slots:
            yield f"slots = {server.slots[k]}"
        is_top_level = server.levels and server.levels[k] == min(server.levels)
        if server.on_preemption is not None and not is_top_level:
            yield f"on_preemption = {_value(server.on_preemption.value)}"
        yield 'service.type = "empirical"'
        yield f"service.samples = {_list([_SIZE.format(size) for size in sizes])}"
        yield f"service.weights = {_list([str(count) for count in counts])}" + "\n" * (k != max(laws))


def _value(value: Any) -> str:
    return tomli_w.dumps({"key": value}).partition(" = ")[2].removesuffix("\n")


def _matrix(rates: Array) -> str:
    rows = [
        f"[{', '.join(_RATE.format(rate) if rate else '0' for rate in row)}]" for row in np.asarray(rates)
    ]
    return f"[{rows[0]}]" if len(rows) == 1 else "[\n" + "".join(f"  {row},\n" for row in rows) + "]"


def _list(items: list[str]) -> str:
    lines = textwrap.wrap(", ".join(items), _WIDTH - 2, break_on_hyphens=False)
    return f"[{lines[0]}]" if len(lines) == 1 else "[\n" + "".join(f"  {line}\n" for line in lines) + "]"
