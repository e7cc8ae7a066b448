"""Writing model files."""

import json
import os
import re
from pathlib import Path
from typing import Any

import tomli_w

from stabilize import limits
from stabilize.errors import StabilizeError
from stabilize.files.replacing import replacing
from stabilize.files.text import FileName
from stabilize.models.model import Model, one_model

# Both libraries give each entry of a list a line, and neither breaks a line inside a string.
_SHORT_LIST = re.compile(r'\[\n((?: +(?:"(?:[^"\\\n]|\\.)*"|[-+\w.]+),?\n){1,24}) *\]')


def write_model(model: Model, path: FileName) -> None:
    """Save a model as a file that `read_model` reads back to the same model.

    The file holds what `Model.to_dict` gives, so it keeps parameters and expressions, but not comments.

    Parameters
    ----------
    model : Model
        One model, not a stack.
    path : str or os.PathLike
        Ending in .toml or .json. An earlier file is replaced only once the new one is whole.

    Raises
    ------
    StabilizeError
        If the file cannot be written, or no type of a model file states one of the model's scipy laws.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.write_model(model.with_parameters(rate="1/3"), "calm.toml")
    >>> stabilize.read_model("calm.toml").to_dict()["parameters"]
    {'rate': '1/3'}
    """
    model = one_model(model, "write_model")
    if not isinstance(path, str | os.PathLike):
        raise StabilizeError(f"write_model takes the name of a file, not a {type(path).__name__}")
    target = Path(path)
    if (suffix := target.suffix.lower()) not in (".toml", ".json"):
        raise StabilizeError(f"{target}: a model is written as TOML or JSON; end the name in .toml or .json")
    text = _text(model.to_dict(), suffix)
    try:
        data = text.encode("utf-8", "backslashreplace" if suffix == ".json" else "strict")
    except UnicodeEncodeError:
        raise StabilizeError(f"{target}: a name in the model is not valid Unicode; write .json") from None
    if len(data) > limits.FILE_BYTES:
        raise StabilizeError(
            f"{target}: would be over {limits.FILE_BYTES >> 20} MB, the most that can be read back; "
            "use fewer samples or phases"
        )
    with replacing(target) as draft:
        draft.write_bytes(data)


def _text(document: dict[str, Any], suffix: str) -> str:
    """With each short list on one line, so that a matrix reads as its rows."""
    if suffix == ".toml":
        text = tomli_w.dumps(document)
    else:
        text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    return _SHORT_LIST.sub(lambda found: "[" + re.sub(r"\n +", " ", found[1]).strip(" ,\n") + "]", text)
