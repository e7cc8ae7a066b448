"""What an editor shows of the public names: their docstrings and their types."""

import doctest
import inspect
import re
import shutil

import matplotlib
import pytest
from helpers import ROOT
from matplotlib import pyplot
from mypy import api

import stabilize

PUBLIC = {name: getattr(stabilize, name) for name in stabilize.__all__}
METHODS = {
    f"{owner}.{name}": member
    for owner, value in PUBLIC.items()
    if inspect.isclass(value)
    for name, member in inspect.getmembers(value)
    if name[0] != "_"
    and inspect.isfunction(member)
    and (owner != "Model" or name in ("with_parameters", "to_dict"))
}
DOCUMENTED = PUBLIC | METHODS


def section(text, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", text)
    return found[1] if found else ""


@pytest.mark.parametrize("name", [name for name, member in DOCUMENTED.items() if inspect.isfunction(member)])
def test_a_docstring_gives_each_parameter_and_what_comes_back(name):
    text, signature = inspect.getdoc(DOCUMENTED[name]), inspect.signature(DOCUMENTED[name])
    listed = ", ".join(re.findall(r"(?m)^\**(\S.*?) : ", section(text, "Parameters")))
    assert sorted(re.findall(r"\w+", listed)) == sorted(set(signature.parameters) - {"self"})
    assert section(text, "Returns") or signature.return_annotation is None
    assert section(text, "Raises") or name.endswith(".to_dict")


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    text, report = section(inspect.getdoc(DOCUMENTED[name]), "Examples"), []
    test = doctest.DocTestParser().get_doctest(text, {"stabilize": stabilize}, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.DocTestRunner(optionflags=flags).run(test, out=report.append)
    pyplot.close("all")
    assert any(example.want.strip(". \n") for example in test.examples)
    assert not result.failed, "".join(report)


PROGRAM = """\
import stabilize
model = stabilize.read_model("a.toml")
stabilize.clasify(model)
stabilize.classify(model, method="fsat")
stabilize.classify(model).verdict == "stabel"
stabilize.headroom(model).upper()
stabilize.classify(model, "fast").verdict == "stable" and stabilize.headroom(model) > 1.2
"""


@pytest.mark.slow
def test_mypy_catches_a_users_slips(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    (tmp_path / "user.py").write_text(PROGRAM)
    report = api.run([str(tmp_path / "user.py"), "--follow-imports=silent"])[0]
    assert re.findall(r"user.py:(\d+): error", report) == ["3", "4", "5", "6"]
    assert '"float" has no attribute "upper"' in report
