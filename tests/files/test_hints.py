"""Other tools' words, and hints that never lead to another system."""

import pytest
from helpers import exponential, poisson_queue

import stabilize
from stabilize import ModelError, StabilizeError, classify
from stabilize.disciplines import DISCIPLINES
from stabilize.errors import fold, suggestion
from stabilize.models.restart import OnPreemption
from stabilize.stability.methods import METHODS
from stabilize.vocabulary import ADVICE, MEANINGS, SYNONYMS

ERLANG = {"type": "erlang", "stages": 2, "mean": 1}


def queue(discipline, rule=None):
    job = {"rate": 0.9, "service": ERLANG, "on_preemption": rule}
    return stabilize.from_dict({"discipline": discipline, "classes": {"job": job}})


@pytest.mark.parametrize("words", [("lcfs-gpr", "resample"), ("lcfs-gpr", "PRD"), ("LCFSPI",)])
def test_other_words_for_a_fresh_start(words):
    ours = queue("lcfs-gpr", "repeat") if len(words) == 2 else queue("lcfs-repeat")
    result = classify(queue(*words), "pfe")
    assert (result.verdict, result.spectral_radius) == ("unstable", classify(ours, "pfe").spectral_radius)


@pytest.mark.parametrize(
    ("word", "ours"),
    [
        ("FIFO", "fcfs"),
        ("LIFO", "lcfs"),
        ("LCFS-PR", "lcfs-resume"),
        ("FB", "foreground-background"),
        ("LAS", "foreground-background"),
    ],
)
def test_other_words_for_disciplines(cli, word, ours):
    assert queue(word).discipline.name == ours
    outcome = cli("template", word)
    assert f"called '{ours}'" in outcome.err or f'discipline = "{ours}"' in outcome.out


@pytest.mark.parametrize(("word", "ours"), [("PRI", OnPreemption.IDENTICAL), ("prs", OnPreemption.RESUME)])
def test_other_words_for_rules(word, ours):
    assert queue("lcfs-repeat", word).restarts[0].on_preemption is ours


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: queue("lcfs-repeat", "restart"), "'repeat-identical' .*same size.*Ciw.*'repeat' .*fresh"),
        (lambda: queue("lcfs-gpr", "restart"), "needs the discipline lcfs-repeat or priority"),
        (lambda: queue("lcfs-gpr", "repeat-identical"), "needs the discipline lcfs-repeat or priority"),
        (lambda: queue("lcfs-repeat", "repeat-i"), r"repeat \(.*fresh.*identical \(.*same.*resume \(keep"),
        (lambda: queue("lcfs-repeat", "reset"), r"repeat \(.*fresh"),
        (lambda: queue("lcfs-p"), r"lcfs-repeat \(.*start again.*lcfs-resume \(.*lcfs \(.*no preemption"),
        (lambda: queue("lcfs-npr"), r"lcfs \(newest first, with no preemption"),
        (lambda: queue("lcfs-pri"), 'on_preemption = "repeat-identical"'),
        (lambda: queue("FCFSPIPRIO"), "use 'priority'.*\"repeat\""),
        (lambda: queue("HOL"), "never"),
        (lambda: classify(queue("fcfs"), "pte"), r"pfe \(.*pti \(a heuristic"),
        (lambda: poisson_queue((1, {"type": "normal"})), "negative values"),
        (lambda: poisson_queue((1, {"type": "hypoexponential"})), "'phase-type'"),
        (lambda: poisson_queue((1, {"type": "pdf"})), "use one of"),
        (lambda: poisson_queue((1, {"type": "pareto", "shape": 2, "rate": 1})), "use one of"),
        (lambda: poisson_queue((1, {"type": "exponential", "median": 1})), "use one of"),
        (lambda: poisson_queue((1, exponential("tan(1)"))), "use one of"),
        (lambda: poisson_queue((1, exponential("sqr(2)"))), "use one of"),
        (lambda: poisson_queue((1, exponential("mu2")), parameters={"mu1": 1}), "use one of"),
    ],
)
def test_a_word_that_may_mean_something_else_gets_no_guess(make, message):
    with pytest.raises(StabilizeError, match=message) as caught:
        make()
    assert "did you mean" not in str(caught.value)


def test_keys_with_the_opposite_meaning():
    keys = ["min_runtime", "max_attempts", "restart_cost", "cv"]
    for word in ("max_runtime", "min_attempts", "restart_count", "scv"):
        assert "did you mean" not in suggestion(word, keys)
    assert suggestion("max_atempts", keys) == "did you mean 'max_attempts'?"


def test_a_slip_is_put_right():
    with pytest.raises(ModelError, match="did you mean 'repeat-identical'"):
        queue("lcfs-repeat", "repeat-identcal")


def test_the_vocabulary_is_complete_and_consistent():
    assert set(MEANINGS) == {*DISCIPLINES, *METHODS, *(rule.value for rule in OnPreemption)}
    assert set(SYNONYMS.values()) <= set(MEANINGS)
    assert not set(SYNONYMS) & set(map(fold, MEANINGS))
    assert all(fold(word) == word for advice in ADVICE for word in advice.words.split())
