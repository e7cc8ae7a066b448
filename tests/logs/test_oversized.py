"""A table that is too large is refused before it is parsed, in little memory."""

import gzip
import io
import sys
import tracemalloc
from pathlib import Path

import pytest

from stabilize import ModelError, limits
from stabilize.files.logs.reading import read_log
from stabilize.files.tables.designs import read_designs

MEGABYTE = 2**20
# Were the rows parsed, this quotation mark would be the error.
HEADER = b'at,mu\n"1"2,3\n'


def as_log(path):
    read_log(path, time="at", duration="mu")


def as_designs(path):
    read_designs(Path(path), ["mu"])


@pytest.mark.parametrize("piped", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("reader", "repeated", "message"),
    [
        (as_log, b"1,2\n", "over 2,000,000 rows"),
        (as_log, b"1,2\r", "over 2,000,000 rows"),
        (as_log, b"1234", "has a line of over 64 MB"),
        (as_designs, b"1,2\n", "is over 64 MB"),
        (as_designs, b"1234", "is over 64 MB"),
    ],
)
def test_gigabytes_in_a_small_gzip_file(tmp_path, monkeypatch, piped, reader, repeated, message):
    # It ends in damage, which a reader that went on to the end would report.
    packed = gzip.compress(HEADER) + gzip.compress(repeated * (MEGABYTE // 4)) * 4000 + b"damage"
    (path := tmp_path / "table.gz").write_bytes(packed)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(packed)))
    tracemalloc.start()
    try:
        with pytest.raises(ModelError, match=message):
            reader("-" if piped else path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (4 * limits.FILE_BYTES if piped else 8 * MEGABYTE)


def test_a_plain_table_over_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", MEGABYTE)
    (path := tmp_path / "table.csv").write_bytes(HEADER + b"1,2\n" * (MEGABYTE // 4))
    with pytest.raises(ModelError, match="is over 1 MB"):
        as_designs(path)


def test_a_piped_log_goes_on_past_what_was_read_ahead(monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 5000)
    text = "at_s\n" + "\n".join(map(str, range(5000)))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert read_log("-", time="at_s", duration=None).times.tolist() == list(range(5000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("at,mu" + ",1" * 2_000_000, "over 1,000,000 cells"),
        ("[" + "{}," * 6_000_000, "over 5,000,000 objects"),
    ],
    ids=["cells", "objects"],
)
def test_one_line_of_very_many_parts(read, text, message):
    with pytest.raises(ModelError, match=message):
        read(text)
