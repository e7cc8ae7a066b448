"""The text that Octave's `save` writes by default.

Each variable is a block of "# key: value" lines and then its numbers. A cell or a struct is followed by
the blocks of its members.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.errors import ModelError

_NAME = re.compile(r"^[#%] name: *", re.MULTILINE)
_HEADER = re.compile(r"[#%] *(\w+): *(.*)")
_NUMERIC = re.compile(r"(?:float |u?int\d+ )?(?:scalar|matrix|diagonal matrix)|sparse matrix")
_WITH_FIELDS = ("scalar struct", "struct", "class", "function handle")


def is_octave_text(start: bytes) -> bool:
    return start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"# Created by Octave")


def names_a_variable(data: bytes) -> bool:
    """Whether it starts as such text does, with or without the first line, in any encoding."""
    return re.search(rb"[#%] name:", data[:1000].replace(b"\0", b"")) is not None


def read_octave(text: str) -> dict[str, Any]:
    """Arrays, cells as arrays of objects, and structs as dicts. A value of any other type is None.

    Damaged text raises one of the built-in errors.
    """
    blocks = iter(_NAME.split(text)[1:])
    variables = dict(_variable(block, blocks) for block in blocks)
    if not variables:
        raise ValueError
    return variables


def _variable(block: str, rest: Iterator[str]) -> tuple[str, Any]:
    name, *lines = block.splitlines()
    header = {found[1]: found[2].strip() for line in lines if (found := _HEADER.match(line))}
    words = " ".join(line for line in lines if not line.startswith(("#", "%"))).split()
    kind = header["type"].removeprefix("global ")
    value: Any = None
    if kind in _WITH_FIELDS:
        fields = dict(_variable(next(rest), rest) for _ in range(int(header.get("length", 0))))
        value = fields if kind.endswith("struct") else None
    elif kind == "cell" or _NUMERIC.fullmatch(kind):
        axes = int(header.get("ndims", 0))
        shape = [int(size) for size in words[:axes] or (header.get("rows", 1), header.get("columns", 1))]
        if math.prod(shape) > limits.FILE_BYTES // 8:
            raise ModelError(f"holds a variable of over {limits.FILE_BYTES >> 20} MB; save only the model")
        if kind == "cell":
            members = (_variable(next(rest), rest)[1] for _ in range(math.prod(shape)))
            value = np.fromiter(members, object).reshape(shape, order="F")
        else:
            value = _array(kind, shape, words[axes:], by_columns=axes > 0)
    return name.strip(), value


def _array(kind: str, shape: list[int], words: list[str], by_columns: bool) -> Any:
    numbers = np.array(["nan" if word == "NA" else word for word in words], float)
    if not kind.endswith(("diagonal matrix", "sparse matrix")):
        return numbers.reshape(shape, order="F" if by_columns else "C")
    matrix = np.zeros(shape)
    if kind == "sparse matrix":
        rows, columns, entries = numbers.reshape(-1, 3).T
        matrix[rows.astype(int) - 1, columns.astype(int) - 1] = entries
    else:
        matrix[np.diag_indices(min(shape))] = numbers.reshape(min(shape))
    return matrix
