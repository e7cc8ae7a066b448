"""The variables of a .mat or .npz file, such as those of BuTools. Nothing is unpickled."""

import io
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from stabilize import limits
from stabilize.errors import ModelError
from stabilize.files.matlab.octave import is_octave_text, names_a_variable, read_octave
from stabilize.files.matlab.workspace import find_queue
from stabilize.files.models.schema import Description
from stabilize.files.text import content_suffix, decoded, shown

_ZIP = b"PK\x03\x04"
# Where a .mat file has its version, 5, and its byte order.
_MAT_MARK = slice(124, 128)
_MAT_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
_COMPRESSED = 15
_UNREAD = {
    b"MATLAB 7.3": "a MATLAB 7.3 file",
    b"Octave-1-": "in Octave's binary format",
    b"\x89HDF": "an HDF5 file",
}


def holds_variables(path: Path, start: bytes) -> bool:
    """By the file's ending, or else by its first bytes."""
    return (
        content_suffix(path) in (".mat", ".npz")
        or start[_MAT_MARK] in _MAT_MARKS
        or start.startswith(tuple(_UNREAD))
        or (start.startswith(_ZIP) and b".npy" in start[:300])
        or (is_octave_text(start) and content_suffix(path) != ".toml")
    )


def read_variables(path: Path, stream: io.BufferedReader) -> Description:
    data = stream.read(limits.FILE_BYTES + 1)
    try:
        variables = _variables(data, path)
    except ModelError as error:
        raise ModelError(f"{shown(path)}: {error}") from None
    except Exception:  # these readers report a damaged file by many kinds of exception
        raise ModelError(f"{shown(path)}: is damaged, or not a .mat or .npz file; save it again") from None
    with np.errstate(all="ignore"):
        return find_queue(variables, shown(path))


def _variables(data: bytes, path: Path) -> dict[str, Any]:
    for mark, kind in _UNREAD.items():
        if data.startswith(mark):
            raise ModelError(f"is {kind}; save it with save(..., '-v7')")
    if len(data) > limits.FILE_BYTES:
        raise _too_large()
    if data.startswith(_ZIP):
        return _read_npz(data)
    if data[_MAT_MARK] in _MAT_MARKS or not names_a_variable(data):
        return _read_mat(data)
    with decoded(io.BufferedReader(io.BytesIO(data)), path) as text:
        return read_octave(text.read())


def _too_large() -> ModelError:
    return ModelError(f"holds over {limits.FILE_BYTES >> 20} MB; save only D, sigma and S")


def _read_npz(data: bytes) -> dict[str, Any]:
    variables = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            raise _too_large()
        for member in archive.namelist():
            with archive.open(member) as stream:
                old = np.lib.format.read_magic(stream) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = header(stream)
                if dtype.hasobject:
                    raise ModelError(
                        f"{member} holds pickled objects, which are never loaded; save plain arrays, "
                        "numbered if their sizes differ (D0, D1, ..., sigma1, ..., S1, ...)"
                    )
                if np.prod(shape, dtype=float) * dtype.itemsize > limits.FILE_BYTES:
                    raise _too_large()
                stream.seek(0)
                variables[member.removesuffix(".npy")] = np.lib.format.read_array(stream, allow_pickle=False)
    return variables


def _read_mat(data: bytes) -> dict[str, Any]:
    import scipy.io

    # Variables are compressed one by one, so their true size shows only on inflating them.
    start, room = 128, limits.FILE_BYTES
    while data[126:128] in (b"IM", b"MI") and start + 8 <= len(data):
        kind, size = np.frombuffer(data, "<u4" if data[126:128] == b"IM" else ">u4", 2, start).tolist()
        if kind == _COMPRESSED:
            room -= len(zlib.decompressobj().decompress(data[start + 8 : start + 8 + size], room + 1))
            if room < 0:
                raise _too_large()
        start += 8 + size
    with warnings.catch_warnings(action="ignore"):  # about strings, tables and other objects in a workspace
        saved = scipy.io.loadmat(io.BytesIO(data))
    return {name: _plain(value) for name, value in saved.items() if not name.startswith("__")}


def _plain(value: Any) -> Any:
    """With structs as dicts, and sparse matrices in full. Each field of an array of structs is a cell."""
    if hasattr(value, "toarray"):
        return value.toarray() if np.prod(value.shape, dtype=float) <= limits.PHASES**2 else None
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        fields = {name: value[name] for name in value.dtype.names}
        return {name: _plain(cell.flat[0] if cell.size == 1 else cell) for name, cell in fields.items()}
    if value.dtype == object:
        return np.fromiter(map(_plain, value.flat), object).reshape(value.shape)
    return value
