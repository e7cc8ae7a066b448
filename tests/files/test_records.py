"""Model files that are gzipped, piped in, too long, or no models at all."""

import gc
import gzip
import io
import json
import tomllib
import weakref

import numpy as np
import pandas as pd
import pytest
import scipy.io
from helpers import MODELS
from hypothesis import given
from hypothesis import strategies as st

import stabilize
from stabilize.files.models import reading
from stabilize.files.models.lookalikes import lookalikes

TOML = (MODELS / "fixed-jobs.toml").read_text()
DOCUMENT = tomllib.loads(TOML)
LINES = "".join(json.dumps({**DOCUMENT, "parameters": {"rate": rate}}) + "\n" for rate in (0.5, 0.8))
VARIABLES = {"D0": [[-1.0]], "D1": [[1.0]], "sigma": [1.0], "S": [[-2.0]]}


def written(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


CONTENTS = {
    "toml": (TOML.encode(), ["unstable"]),
    "json": (json.dumps(DOCUMENT, indent=1).encode("utf-16"), ["unstable"]),
    "jsonl": (b"\n" + LINES.encode(), ["stable", "unstable"]),
    "mat": (written(lambda stream: scipy.io.savemat(stream, VARIABLES)), ["stable"]),
    "npz": (written(lambda stream: np.savez(stream, **VARIABLES)), ["stable"]),
}


@pytest.fixture
def pipe(monkeypatch):
    return lambda data: monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize("suffix", CONTENTS)
def test_gzipped_and_piped(cli, tmp_path, pipe, suffix):
    data, verdicts = CONTENTS[suffix]
    options = ["--discipline", "lcfs-repeat", "--method", "fast", "--format", "json"]
    (path := tmp_path / f"m.{suffix}.gz").write_bytes(gzip.compress(data))
    rows = cli("classify", path, *options).rows()
    assert [(row["name"].partition(":")[0], row["verdict"]) for row in rows] == [("m", v) for v in verdicts]
    for piped in (data, gzip.compress(data)):
        pipe(piped)
        assert cli("classify", "-", *options).rows() == [
            {**row, "name": row["name"].replace("m", "stdin")} for row in rows
        ]


def test_standard_input_in_messages_and_in_python(cli, pipe):
    pipe(TOML.encode())
    assert stabilize.read_model("-").name == "stdin"
    pipe(b'{"discipline": "fcfs"}\n')
    assert cli("classify", "-") == (2, "", "error: standard input: `classes` is missing; add it\n")
    pipe(b"")
    assert "standard input: is empty" in cli("classify", "-").err
    assert "only once" in cli("classify", "-", "-").err


TABLE = pd.DataFrame({"rate": [0.5, 0.8], "note": ["a", "b"]})


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("t.csv", lambda: TABLE.to_csv(sep=";").encode()),
        ("t.tsv", lambda: TABLE.to_csv(sep="\t").encode("utf-16")),
        ("t.xlsx", lambda: written(TABLE.to_excel)),
        ("t.parquet", TABLE.to_parquet),
        ("t.swf", lambda: b"; Version: 2.2\n1 0 5 60 1 -1\n"),
    ],
)
def test_a_table_is_pointed_to_the_commands_that_take_one(cli, tmp_path, pipe, name, data):
    (tmp_path / name).write_bytes(data())
    pipe(data())
    for source in (tmp_path / name, "-"):
        status, _, err = cli("classify", source)
        assert status == 2
        assert "is a table" in err and "`sweep`" in err and "`fit`" in err


@pytest.mark.parametrize("place", [0, 1, 2])
def test_an_oversized_line_is_a_row(tmp_path, monkeypatch, place):
    monkeypatch.setattr("stabilize.limits.FILE_BYTES", 2**20)
    lines, verdicts = LINES.splitlines(), ["stable", "unstable"]
    lines.insert(place, json.dumps({"name": "x" * 5 * 2**20}))
    verdicts.insert(place, "error")
    (tmp_path / "m.jsonl").write_text("\n".join(lines))
    table = stabilize.classify_many(stabilize.read_models(tmp_path / "m.jsonl"), "fast")
    assert list(zip(table.name, table.verdict, strict=True)) == [
        (f"m:{i + 1}", v) for i, v in enumerate(verdicts)
    ]
    assert f"line {place + 1}: is over 1 MB" in table.error[place]


def job_line(rate="0.5", name=None, size="1", label="a", extra=""):
    named = "" if name is None else f'"name": {name}, '
    job = f'{{"rate": {rate}, "service": {{"type": "deterministic", "value": {size}}}{extra}}}'
    return f'{{{named}"discipline": "lcfs-repeat", "classes": {{"{label}": {job}}}}}'


ODD_NUMBERS = "0 -0 -0.0 -1 2 1e999 1E-3 5e-324 01 1. .5 +1 1e 1e+ --1 1.2.3 NaN null 9007199254740993"
ODD_LINES = [
    *(job_line(rate) for rate in [*ODD_NUMBERS.split(), "1" * 400, "1" * 5000, '"1/2"', "[0.5]"]),
    *(job_line(name=name) for name in ['""', '"a, b"', r'"a\"1"', '"é 1e5"', "7", "null", '"\t"', '"m:1"']),
    job_line(name='"x", "name": "y"'),
    job_line(extra=', "rate": 1'),
    job_line(label="a1"),
    job_line(label="é,1"),
    job_line(label="name"),
    job_line().replace("rate", "rat"),
    job_line().replace('{"disc', '{"Name": "n", "disc'),
    job_line() + " \t",
    job_line() + "1",
    job_line()[:-1],
    "[1, 2]",
    "7",
]


def assert_read_as_one_by_one(path, monkeypatch, lines):
    path.write_text("\n".join(lines), "utf-8")
    tables = []
    for least in (2, len(lines) + 1):
        monkeypatch.setattr("stabilize.files.models.lookalikes._WORTH_A_PATTERN", least)
        models = stabilize.read_models(path)
        tables.append(stabilize.classify_many(models, "fast").assign(source=[m.source for m in models]))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_odd_lines_among_lookalikes(tmp_path, monkeypatch):
    usual = [job_line(f"0.{i}", name) for i in (3, 8, 45) for name in (None, f'"run {i}"')]
    for lines in (usual + ODD_LINES + usual, ODD_LINES * 3):
        assert_read_as_one_by_one(tmp_path / "m.jsonl", monkeypatch, lines)


@given(
    st.lists(
        st.from_regex(
            r"-?[1-9]\d{0,25}(\.\d{1,30})?([eE][-+]?[0-2]?\d{1,2})?",
            fullmatch=True,
            alphabet="0123456789+-.eE",
        ),
        min_size=1,
    )
)
def test_lookalikes_have_the_numbers_of_json(numbers):
    lines = dict(enumerate(job_line(rate, f'"n{i}"', "2") for i, rate in enumerate(numbers * 64)))
    finite = {
        i: json.loads(line) for i, line in lines.items() if abs(float(numbers[i % len(numbers)])) < np.inf
    }
    found = [row for group in lookalikes(lines) for row in zip(*group, strict=True)]
    assert [(i, list(row), name) for i, row, name in found] == [
        (i, [float(each["classes"]["a"]["rate"]), 2], each["name"]) for i, each in finite.items()
    ]


@pytest.mark.parametrize("copies", [1, 70])
def test_an_infinite_buffer_among_lookalikes_is_unlimited(tmp_path, copies):
    line = json.dumps({**DOCUMENT, "buffer": 7}) + "\n"
    lines = [line.replace('"buffer": 7', f'"buffer": {size}') for size in ("1e999", 2, 3, "Infinity")]
    (tmp_path / "m.jsonl").write_text("".join(lines * copies))
    table = stabilize.classify_many(stabilize.read_models(tmp_path / "m.jsonl"), "fast")
    assert table["verdict"].tolist() == ["unstable", "stable", "stable", "unstable"] * copies


def test_the_numbers_of_lookalikes_are_freed_without_a_collection(tmp_path, monkeypatch):
    def watched(lines):
        for group in lookalikes(lines):
            tables.append(weakref.ref(group.numbers))
            yield group

    tables = []
    monkeypatch.setattr(reading, "lookalikes", watched)
    (tmp_path / "m.jsonl").write_text("\n".join(job_line(f"0.{n}") for n in range(100, 200)))
    gc.disable()
    try:
        assert len(stabilize.classify_many(stabilize.read_models(tmp_path / "m.jsonl"), "fast")) == 100
        assert [table() is None for table in tables] == [True]
    finally:
        gc.enable()
