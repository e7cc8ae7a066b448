"""Every example in the README and docs/ runs, page by page, in a folder that holds a copy of data/.

``pycon`` blocks are doctests. In a ``console`` block each ``$ stabilize`` line is run, and what follows
it must match what it prints, with ``...`` for anything but all of it. Its exit status must be 0, unless
``$ echo $?`` follows and shows another. A block with ``title="NAME"`` is saved as that
file. ``sh`` blocks, which set up environments and clusters, are covered by tests of their own.
"""

import doctest
import re
import shlex
import shutil

import matplotlib
import pytest
import typer
from helpers import ROOT

import stabilize
from stabilize.cli import app
from stabilize.disciplines import DISCIPLINES
from stabilize.files.models.queues import CLASS_KEYS, KEYS

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def run_console(block, cli):
    example = r"(?m)^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)(?:\$ echo \$\?\n(\d+)\n)?"
    for command, expected, due in re.findall(example, block):
        command, _, target = command.replace("\\\n", " ").partition(" > ")
        program, *arguments = shlex.split(command)
        assert program == "stabilize"
        status, out, err = cli(*arguments)
        if target:
            with open(target, "w", encoding="utf-8") as file:
                file.write(out)
        shown = ("" if target else out) + err
        assert status == int(due or 0), f"$ {command}\n{shown}"
        assert expected.strip(". \n") or not expected, f"$ {command} expects nothing"
        assert doctest.OutputChecker().check_output(expected, shown, FLAGS), f"$ {command}\n{shown}"


@pytest.mark.slow
@each_page
def test_examples_run(page, cli, tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, title, block in re.findall(
        r'(?ms)^```(\w*)(?: title="(.*?)")?\n(.*?)^```$', page.read_text("utf-8")
    ):
        assert language != "python", "write Python examples as pycon, so that they are run"
        if title:
            (tmp_path / title).write_text(block, "utf-8")
        elif language == "console":
            run_console(block, cli)
        elif language == "pycon":
            test, report = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0), []
            assert all(example.want.strip() != "..." for example in test.examples)
            result = doctest.DocTestRunner(optionflags=FLAGS).run(test, out=report.append, clear_globs=False)
            assert not result.failed, "".join(report)
            names = test.globs


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))


def links(page):
    """The file and the anchor of each link within the project."""
    without_code_or_formulas = re.sub(r"`[^`]*`|\$\$[^$]*\$\$|\$[^$\n]*\$", "", prose(page))
    found = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)]*)\)", without_code_or_formulas)
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in found]


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for file, anchor in links(page):
        assert file.exists()
        assert not anchor or anchor in anchors(file), file


def test_the_readme_leads_to_every_page_and_every_image_is_shown():
    sections = [PAGES[0], *(page for page in PAGES if page.name == "index.md")]
    assert set(PAGES[1:]) <= {file for page in sections for file, _ in links(page)}
    assert set((ROOT / "docs" / "images").iterdir()) <= {file for page in PAGES for file, _ in links(page)}


def test_the_pages_that_the_code_names_exist():
    for file in [ROOT / "CITATION.cff", *ROOT.glob("stabilize/**/*.py"), *ROOT.glob("experiments/**/*.py")]:
        for name in re.findall(r"docs/[\w/-]+\.md", file.read_text("utf-8")):
            assert (ROOT / name).exists(), file


def test_the_files_and_tables_that_the_architecture_names_exist():
    text = prose(ROOT / "docs" / "architecture.md")
    for table, name in re.findall(r"(?:`(\w+)`,? in )?`([\w/]+/\w+\.py)`", text):
        (file,) = (path for path in (ROOT / name, ROOT / "stabilize" / name) if path.exists())
        assert not table or re.search(rf"(?m)^(def |class )?{table}\b", file.read_text("utf-8")), (
            table,
            name,
        )


def test_the_reference_gives_each_discipline_and_key():
    page = (ROOT / "docs" / "reference" / "model-files.md").read_text("utf-8")
    for word in (*DISCIPLINES, *KEYS, *CLASS_KEYS):
        assert re.search(rf"(?m)^\| [^|]*[`.]{word}[`. ]", page), word


@pytest.mark.parametrize("name", stabilize.__all__)
def test_the_reference_gives_each_public_name(name):
    assert f"`{name}`" in (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")


def test_the_reference_gives_each_command_and_flag():
    page = (ROOT / "docs" / "reference" / "commands.md").read_text("utf-8")
    top = typer.main.get_command(app)
    options = [option for command in (top, *top.commands.values()) for option in command.params]
    flags = {flag for option in options for flag in option.opts if flag[:2] == "--"}
    assert set(re.findall(r"`stabilize ([a-z]+)", page)) == set(top.commands)
    assert set(re.findall(r"`(?:stabilize )?(--[a-z-]+)", page)) == flags
