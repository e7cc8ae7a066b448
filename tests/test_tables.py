"""Every layer's table has an entry for each discipline, or each kind of law, that it must serve."""

import ast
import pkgutil
from dataclasses import replace
from importlib import import_module

import pytest
from helpers import ROOT, sample

import stabilize
from stabilize import laws
from stabilize.chains.build import BUILDERS
from stabilize.disciplines import DISCIPLINES
from stabilize.effective_load.with_rules import LOADS
from stabilize.fitting.request import REPLAYED
from stabilize.laws.law import Law
from stabilize.measures.analyze import SOLVERS
from stabilize.simulation.draws import SAMPLERS
from stabilize.simulation.run import ENGINES
from stabilize.stability.routes import ROUTES

EVERY = set(DISCIPLINES.values())


def test_the_tables_of_disciplines_are_complete():
    assert set(SOLVERS) == set(ENGINES) == EVERY
    assert set(ROUTES) == {each for each in EVERY if not each.conserves_work}
    assert set(LOADS) == set(REPLAYED) == {each for each in EVERY if each.restarts}
    assert set(BUILDERS) == {each for each in EVERY if each.is_tree_chain}


def test_every_kind_of_law_has_a_sampler():
    for module in pkgutil.iter_modules(laws.__path__):
        import_module(f"stabilize.laws.{module.name}")
    assert set(SAMPLERS) == set(Law.__subclasses__())


@pytest.mark.parametrize("work", [stabilize.classify, stabilize.analyze, stabilize.simulate])
def test_a_missing_entry_never_falls_through_to_another_discipline(work):
    model = sample("mostly-short-jobs")
    with pytest.raises(KeyError):
        work(replace(model, discipline=replace(model.discipline, name="new")))


def test_no_code_compares_with_the_name_of_a_discipline():
    for file in (ROOT / "stabilize").rglob("*.py"):
        if (
            "checker" not in file.parts and file.name != "verify.py"
        ):  # they read a proof's text, and share nothing
            tree = ast.parse(file.read_text("utf-8"))
            for test in (node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.MatchValue)):
                words = {node.value for node in ast.walk(test) if isinstance(node, ast.Constant)}
                assert not words & {name for name in DISCIPLINES if name != "priority"}, (file, test.lineno)
