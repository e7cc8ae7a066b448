"""Whatever is given to our parsers, they give a result or one of our errors.

Set STABILIZE_FUZZ to a number to try that many times as many inputs.
"""

import copy
import csv
import json
import math
import os
import tomllib
from contextlib import suppress

import numpy as np
import pytest
from helpers import MODELS, STORED, exponential, poisson_queue
from hypothesis import given, settings
from hypothesis import strategies as st

import stabilize
from stabilize import ModelError, StabilizeError
from stabilize.files.matlab.workspace import find_queue
from stabilize.files.models.fields import Context, Field
from stabilize.models.expression import parse

pytestmark = pytest.mark.filterwarnings("ignore::stabilize.StabilizeWarning")


def tries(count):
    return settings(max_examples=count * int(os.environ.get("STABILIZE_FUZZ", "1")))


def texts(pieces, most=12):
    """Text made of these pieces, with a stray character now and then."""
    piece = st.sampled_from(pieces)
    return st.lists(st.one_of(piece, piece, piece, piece, st.characters()), max_size=most).map("".join)


NUMBERS = ["0", "1", "2", "-1", "0.5", ".5", "1e3", "1e-320", "1e999", "007", "9" * 400, "1_0", "٣", "nan"]
ARITHMETIC = [*NUMBERS, *"+-*/^(), ", "**", "mu", "pi", "e", "exp(", "min(", "log", "lambda", "_0", "//"]
LAYOUT = [
    *"[]{};,\n\t ",
    *["  ", "[[", "]]", "...", "T = ", "array(", "c(", ")", "1.0e+03 *", "*^", "`", "[,1]", "[1,]", "[1] "],
    *["Columns 1 through 2\n", "Column 3\n", "Diagonal Matrix", ", dtype=int64", "mu", "1,5", "-0.0000"],
]
ODD_VALUES = st.sampled_from(
    [
        *[None, True, 0, -1, 1, 2, 0.5, 1e-320, 1e-99, 1e99, 1e308, 10**400, math.nan, math.inf, -6e-17],
        *["", "x", "0", "-1", "1/0", "1/3", "1e999", "[1 2]", "resume", "repeat-identical", "discrete"],
        *["priority", "lcfs-gpr", "lcfs-repeat", "erlang", "mixture", "tree-chain", "unlimited", "{0}"],
        *[
            [],
            [[]],
            [0],
            [1, 2],
            [[1]],
            [[0, 0], [0, 0]],
            [[1], [1, 2]],
            [[[1]]],
            [None],
            ["a"],
            {},
            {"a": 1},
        ],
    ]
)


def places(value):
    """Each entry of a document, as its container and its key."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@st.composite
def damaged(draw, documents):
    """One of these documents, with a few entries replaced, dropped, or copied from elsewhere in it."""
    document = copy.deepcopy(documents[draw(st.integers(0, len(documents) - 1))])
    for _ in range(draw(st.integers(1, 3))):
        if not (entries := list(places(document))):
            break
        (owner, key), (other, other_key) = (entries[draw(st.integers(0, len(entries) - 1))] for _ in "ab")
        match draw(st.sampled_from(["replace", "replace", "replace", "drop", "copy"])):
            case "replace":
                owner[key] = copy.deepcopy(draw(ODD_VALUES))
            case "drop":
                del owner[key]
            case "copy":
                name = other_key if isinstance(owner, dict) and isinstance(other_key, str) else key
                owner[name] = copy.deepcopy(other[other_key])
    return document


@tries(200)
@given(texts(ARITHMETIC))
def test_expressions(text):
    with suppress(ModelError):
        model = poisson_queue((text, exponential(1)), parameters={"mu": 2})
        assert 0 <= model.arrivals.rates[0, 0] < math.inf


@tries(50)
@given(st.sampled_from(["+-", "*/"]), st.integers(1, 150), st.randoms(use_true_random=True))
def test_long_runs_have_the_value_that_python_gives(operators, length, random):
    text = "1.5" + "".join(f"{random.choice(operators)}{random.randint(1, 9)}" for _ in range(length))
    assert parse(text).evaluate({}.get) == pytest.approx(eval(text), rel=1e-13)


@tries(300)
@given(st.sampled_from(["{}", "{}", "[{}]", "[[{}]]", "{{{}}}", "array([{}])"]), texts(NUMBERS[:7] + LAYOUT))
def test_matrix_text(frame, text):
    for read in (Field.vector, Field.matrix):
        with suppress(ModelError):
            context = Context()
            values = read(Field(frame.format(text), "T", context))
            assert values.size and (context.faults or np.isfinite(values).all())


@tries(40)
@given(
    st.lists(texts([*NUMBERS, *",. -%'$e\t\"=", "inf", "1,000"], 4), min_size=1, max_size=4),
    st.sampled_from(",;\t"),
)
def test_numbers_in_tables(tmp_path_factory, cells, delimiter):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows([["rate", "note"], *([cell, "x"] for cell in cells)])
    model = poisson_queue(("rate", exponential(1)), parameters={"rate": 1}, discipline="fcfs")
    with suppress(StabilizeError):
        table = stabilize.sweep(model, path, "fast", workers=1)
        good = table[table.verdict != "error"]
        assert len(table) == len(cells)
        assert list(good.load) == pytest.approx(list(good.rate))


DOCUMENTS = [tomllib.loads(path.read_text("utf-8")) for path in sorted(MODELS.glob("*.toml"))]
MODULATED = {
    "arrivals": {"D0": [[0, 1], [2, 0]]},
    "classes": {"a": {"rate": [1, 2], "service": exponential(4)}},
}


@tries(300)
@given(damaged([*DOCUMENTS, {"discipline": "lcfs-repeat", **MODULATED}]))
def test_model_documents(document):
    with suppress(ModelError):
        assert stabilize.from_dict(document).valid().all()


@tries(20)
@given(st.lists(damaged(DOCUMENTS), min_size=1, max_size=3))
def test_a_file_of_many_has_a_model_or_an_error_for_each_line(tmp_path_factory, documents):
    path = tmp_path_factory.getbasetemp() / "fuzzed.jsonl"
    path.write_text("".join(json.dumps(document) + "\n" for document in documents * 3))
    models = stabilize.read_models(path)
    for document, model in zip(documents * 3, models, strict=True):
        try:
            stabilize.from_dict(document)
        except ModelError:
            assert not model.valid().any()
        else:
            assert model.valid().all()


ARRAYS = [
    [[-1.0]],
    [[1]],
    [[0]],
    [1],
    2,
    [],
    [[-2, 1], [1, -2]],
    np.eye(2),
    [[0.5, 0.5]],
    np.ones((2, 2, 2)),
    "x",
]
VARIABLES = st.recursive(
    st.sampled_from([*map(np.array, ARRAYS), np.array([[np.nan]]), np.array([[1j]]), np.ones((0, 0)), None]),
    lambda inner: st.lists(inner, max_size=4).map(lambda items: np.fromiter(items, object)),
    max_leaves=5,
)
NAMES = st.sampled_from(["D", "D0", "D1", "D2", "MAP", "sigma", "sigma1", "S", "S1", "alpha", "T", "PH"])


@tries(100)
@given(st.dictionaries(NAMES, VARIABLES | st.dictionaries(NAMES, VARIABLES, max_size=2), max_size=3))
def test_workspaces(changes):
    usual = {"D0": np.array([[-1]]), "D1": np.array([[1]]), "sigma": np.ones(1), "S": np.array([[-2]])}
    with suppress(ModelError), np.errstate(all="ignore"):
        assert find_queue(usual | changes, "q.mat").document["classes"]


@tries(150)
@given(damaged([json.loads(path.read_text("utf-8")) for path in sorted(STORED.glob("proof-*.json"))]))
def test_proofs(proof):
    with suppress(StabilizeError):
        checked = stabilize.verify(proof)
        assert str(checked).startswith(f"{checked.name}: proved {proof['verdict']}")
