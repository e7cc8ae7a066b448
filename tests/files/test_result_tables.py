"""What goes into a result table comes out of it, in every format."""

import csv
import datetime
import json
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import MODELS

from stabilize import StabilizeError
from stabilize.files.tables import workbook_writing
from stabilize.files.tables.writing import save
from stabilize.screening import sweep as sweeping

FIXED = MODELS / "fixed-jobs.toml"
LONG = 2**60 + 1
# The first row is a piece of its own, from which no type could be guessed.
COLUMNS = {
    "id": (pa.array([None, LONG]), str(LONG), LONG),
    "unsigned": (pa.array([None, 2**64 - 1], pa.uint64()), str(2**64 - 1), 2**64 - 1),
    "blob": (pa.array([None, b"\xff\0a"]), "0xff0061", "0xff0061"),
    "price": (pa.array([None, Decimal("1234567890123456.10")]), *["1234567890123456.10"] * 2),
    "tags": (pa.array([None, [LONG, None]]), f"[{LONG}, null]", [LONG, None]),
    "record": (pa.array([None, {"a": "b"}]), '{"a": "b"}', {"a": "b"}),
    "day": (pa.array([None, datetime.date(2025, 3, 31)]), "2025-03-31", "2025-03-31"),
    "note": (pa.array([None, "nan"]), "nan", "nan"),
    "flag": (pa.array([None, True]), "True", True),
    "nothing": (pa.nulls(2), "", None),
}


@pytest.fixture
def passed_through(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sweeping, "chunk_size", lambda _: 1)
    columns = {name: column for name, (column, _, _) in COLUMNS.items()}
    pq.write_table(pa.table({"name": [None, LONG], "rate": [0.1, 0.2], **columns}), tmp_path / "in.parquet")

    def run(name, *more, status=0):
        arguments = ["--table", tmp_path / "in.parquet", "--method", "fast", "--workers", 1, *more]
        assert cli("sweep", FIXED, *arguments, "-o", tmp_path / name).status == status
        return tmp_path / name

    return run


def assert_same_parquet(path):
    table = pq.read_table(path)
    assert table["name"].to_pylist() == ["fixed-jobs", str(LONG)]
    for name, (column, _, _) in COLUMNS.items():
        assert table[name].to_pylist() == column.to_pylist()
        assert name == "note" or table[name].type == column.type
    assert pd.read_parquet(path)["id"][1] == LONG


def test_parquet_keeps_values_and_types(passed_through):
    assert_same_parquet(passed_through("out.parquet"))


def test_a_resumed_run_keeps_them_too(passed_through, monkeypatch):
    def failing(model, designs, *rest):
        if designs.frame["rate"].iloc[0] > 0.1:
            raise StabilizeError("interrupted")
        return classified(model, designs, *rest)

    classified = sweeping._classified
    monkeypatch.setattr(sweeping, "_classified", failing)
    passed_through("out.parquet", status=2)
    monkeypatch.setattr(sweeping, "_classified", classified)
    assert_same_parquet(passed_through("out.parquet", "--resume"))


def test_csv_json_and_workbooks_lose_no_digit_or_byte(passed_through):
    texts = list(csv.DictReader(passed_through("out.csv").read_text().splitlines()))
    records = json.loads(passed_through("out.json").read_text(), parse_float=str)
    header, *rows = openpyxl.load_workbook(passed_through("out.xlsx")).active.values
    for name, (_, text, value) in COLUMNS.items():
        assert [row[name] for row in texts] == ["", text]
        assert [record[name] for record in records] == [None, value]
        assert [row[header.index(name)] for row in rows] == [None, value if name == "flag" else text or None]


def test_a_workbook_keeps_text_as_text_and_numbers_to_the_last_bit(tmp_path):
    texts = ["=1+1", "#N/A", "007", "a\x1b\tb\n\uffff"]
    numbers = [0.1 + 0.2, 1e-300, float("inf"), float("nan")]
    frame = pd.DataFrame({"=text": texts, "number": numbers, "count": [1, -2, 10**15 - 1, 10**15 + 1]})
    save([frame[:1], frame[1:]], tmp_path / "a.xlsx", "xlsx")
    text, number, count = openpyxl.load_workbook(tmp_path / "a.xlsx").active.columns
    assert [cell.value for cell in text] == ["=text", *texts[:3], "a\\x1b\tb\n\\uffff"]
    assert {cell.data_type for cell in text} == {"s"}
    assert [cell.value for cell in number[1:]] == [0.1 + 0.2, 1e-300, "inf", None]
    assert [cell.value for cell in count[1:]] == [1, -2, 10**15 - 1, str(10**15 + 1)]


def test_what_a_workbook_cannot_hold_is_refused(cli, tmp_path, monkeypatch):
    result = cli("sweep", FIXED, "--vary", f"rate=0:1:{2**20}", "-o", tmp_path / "a.xlsx")
    assert (result.status, list(tmp_path.iterdir())) == (2, [])
    assert "at most 1,048,575 rows" in result.err
    with pytest.raises(StabilizeError, match="32,767 characters"):
        save([pd.DataFrame({"a": ["x" * 2**15]})], tmp_path / "a.xlsx", "xlsx")
    monkeypatch.setattr(workbook_writing, "_MOST_ROWS", 3)
    with pytest.raises(StabilizeError, match="at most 3 rows"):
        save([pd.DataFrame({"a": [1, 2]})] * 2, tmp_path / "a.xlsx", "xlsx")


@pytest.mark.parametrize("form", ["json", "jsonl"])
def test_infinity_in_json_is_pointed_out_once(tmp_path, form):
    frames = [pd.DataFrame({"a": [value], "b": [-value]}) for value in (1.0, float("inf"), float("inf"))]
    with pytest.warns(UserWarning, match="'a' has an infinite value.*1e999") as caught:
        save(frames, tmp_path / "a", form)
    assert len(caught) == 1
    assert (tmp_path / "a").read_text().count('{"a": 1e999, "b": -1e999}') == 2
