"""A file of another kind is called what it is, and not bad TOML or bad CSV."""

import numpy as np
import pytest

import stabilize
from stabilize.errors import ModelError
from stabilize.files.logs.reading import read_log

PNG = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x07\x80\0\0\x05\x50\x08\x06\0\0\0"


def test_a_picture_is_neither_a_model_nor_a_log(tmp_path):
    (path := tmp_path / "fit.png").write_bytes(PNG)
    with pytest.raises(ModelError, match="is not text; give a model"):
        stabilize.read_model(path)
    with pytest.raises(ModelError, match="is not text, XLSX or Parquet"):
        read_log(path, time=1, duration="2")


def test_a_saved_array_is_no_log(tmp_path):
    np.save(path := tmp_path / "jobs.npy", np.eye(2))
    with pytest.raises(ModelError, match="is not text"):
        read_log(path, time=1, duration="2")


def test_a_model_is_no_log(tmp_path):
    (path := tmp_path / "model.toml").write_text('discipline = "fcfs"\n')
    with pytest.raises(ModelError, match="is a model, not a table"):
        read_log(path, time="queued", duration="seconds")


@pytest.mark.parametrize(("encoding", "note"), [("utf-8", "a\0\0"), ("utf-16", "ā"), ("utf-16-le", "ā")])
def test_text_with_nuls_is_still_text(tmp_path, encoding, note):
    (path := tmp_path / "jobs.csv").write_text(f"time_s,size_s,note\n0,1,{note}\n5,2,b\n", encoding)
    assert read_log(path, time="time_s", duration="size_s").times.tolist() == [0, 5]
