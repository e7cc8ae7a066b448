"""Verdicts on queues with restart rules or priorities: their routes, their words and their refusals."""

import math

import pytest
import scipy.stats
from helpers import MODELS, exponential, fixed, marked_queue, poisson_queue, sample
from ruled import SAME, batch_and_interactive, empirical, interrupted, ruled

import stabilize
from stabilize import ModelError, classify
from stabilize.effective_load.curves import has_effective_load
from stabilize.effective_load.with_rules import effective_loads

LOGNORMAL = {"type": "lognormal", "mu": -9, "sigma": 0.01}
NO_MEAN = {"type": "pareto", "shape": 0.5, "scale": 1}
SAVING = {"on_preemption": SAME, "checkpoint": {"every": 1.5, "cost": 0.1}}


@pytest.mark.parametrize(
    ("service", "rules"),
    [
        (empirical(0.5, 2), {"on_preemption": SAME}),
        (empirical(0.5, 4), SAVING | {"restart_cost": 0.2, "max_attempts": 3}),
        ({"type": "lognormal", "mu": 0, "sigma": 1}, {"restart_cost": 0.3, "max_attempts": 4}),
        ({"type": "erlang", "stages": 3, "mean": 1}, {"on_preemption": "resume", "restart_cost": 0.2}),
    ],
)
def test_the_programs_come_first_and_the_chain_has_the_same_edge(service, rules):
    def at(traffic):
        batches = [
            {"classes": list(word), "D": [[x * traffic, 0], [0, 0.1 * traffic]]}
            for word, x in (("a", 0.3), ("ab", 0.2))
        ]
        arrivals = {"D0": [[0, traffic], [2 * traffic, 0]], "batches": batches}
        return ruled("lcfs-repeat", (None, service, rules), (None, fixed(0.3), {}), arrivals=arrivals)

    edge = stabilize.headroom(at(1))
    assert [classify(at(edge * factor)).decided_by for factor in (0.5, 2)] == ["lp-sq", "lp-usq"]
    below, above = (classify(at(edge * factor), "all") for factor in (1 - 1e-6, 1 + 1e-6))
    assert max(below.spectral_radius, below.intensity) < 1 < min(above.spectral_radius, above.intensity)


@pytest.mark.parametrize(
    "service",
    [
        LOGNORMAL,
        {"type": "weibull", "shape": 0.99, "scale": 1e-3},
        {"type": "pareto", "shape": 50, "scale": 1e-3},
    ],
)
def test_a_heavy_tail_is_unstable_at_any_load_until_it_is_mended(service):
    model = ruled("lcfs-repeat", (1e-6, service, {"on_preemption": SAME}))
    result = classify(model)
    assert (result.verdict, result.intensity, stabilize.headroom(model)) == ("unstable", math.inf, 0)
    assert "unstable at any load" in str(result) and "`checkpoint` or `max_attempts`" in str(result)
    for mend in (SAVING, {"on_preemption": SAME, "max_attempts": 5}):
        assert classify(ruled("lcfs-repeat", (1e-6, service, mend))).verdict == "stable"


def test_a_heavy_tail_does_no_harm_to_a_class_that_is_never_preempted():
    model = ruled("priority", (1, LOGNORMAL, {"priority": 1, "on_preemption": SAME}))
    assert classify(model).intensity == pytest.approx(math.exp(-9 + 0.01**2 / 2))


def test_a_size_with_no_mean_needs_a_cap_or_a_fresh_draw():
    verdicts = [
        classify(interrupted(1, 0.01, NO_MEAN, **rules)).verdict
        for rules in (SAVING, {"on_preemption": "resume"}, {"max_attempts": 3}, {"on_preemption": "repeat"})
    ]
    assert verdicts == ["unstable", "unstable", "stable", "stable"]


def test_a_law_whose_tail_is_unknown_is_refused():
    class Own(scipy.stats.rv_continuous):
        def _pdf(self, x):
            return scipy.stats.expon.pdf(x)

        def _cdf(self, x):
            return scipy.stats.expon.cdf(x)

    result = classify(interrupted(0.1, 0.1, Own(a=0)()))
    assert result.verdict == "error" and "classes.b.service" in result.error and "tail" in result.error


def test_cancelling_the_job_in_progress_is_stable_at_any_load():
    model = ruled("lcfs-repeat", (1e6, fixed(1), {"max_attempts": 1}))
    assert (classify(model, "fast").verdict, stabilize.headroom(model)) == ("stable", math.inf)


@pytest.mark.parametrize(
    ("rate", "said"),
    [(0.5, "The class 'c' starves."), (0.8, "The class 'b' starves, and so does all below: 'c'.")],
)
def test_an_unstable_verdict_names_the_class_that_starves(rate, said):
    levels = [{"priority": level, "on_preemption": "resume"} for level in (1, 2, 3)]
    result = classify(ruled("priority", *zip((0.3, rate, 0.3), [fixed(1)] * 3, levels, strict=True)))
    assert (result.verdict, result.decided_by, result.notes[-1]) == ("unstable", "drift", said)


def test_priorities_can_be_swept():
    low = {"priority": "p", "on_preemption": SAME}
    classes = {
        "a": {"rate": 0.2, "service": fixed(1), **low},
        "b": {"rate": 0.3, "service": fixed(2), **low, "priority": 2},
    }
    model = stabilize.from_dict({"discipline": "priority", "parameters": {"p": 1}, "classes": classes})
    due = [0.2 + 1.5 * math.expm1(0.4), 0.8, 0.6 + math.expm1(0.3) / 1.5]
    assert stabilize.sweep(model, {"p": "1:3"})["intensity"].tolist() == pytest.approx(due)


def test_a_fresh_draw_is_pointed_out(cli):
    (note,) = classify(sample("mostly-short-jobs")).notes
    assert "fresh service time" in note and note.endswith("the queue would be unstable.")
    assert classify(sample("fixed-jobs")).notes[0].endswith("the same as keeping them.")
    two_sizes = poisson_queue((0.1, {"type": "empirical", "samples": [1, 2]}))
    assert classify(two_sizes).notes == ("A restart draws a fresh service time here.",)
    assert classify(poisson_queue((0.1, LOGNORMAL))).notes[0].endswith("unstable at any load.")
    assert not any("fresh" in each for each in classify(sample("batch-and-interactive")).notes)
    for rule, count in (("repeat", 1), ("resume", 0)):
        job = {"rate": 0.1, "service": {"type": "erlang", "stages": 2, "mean": 1}, "on_preemption": rule}
        notes = classify(stabilize.from_dict({"discipline": "lcfs-gpr", "classes": {"a": job}})).notes
        assert sum("fresh service time" in each and "needs lcfs-repeat" in each for each in notes) == count
    assert note in cli("classify", MODELS / "mostly-short-jobs.toml", "--format", "csv").err


@pytest.mark.parametrize(
    ("discipline", "rules", "keys", "message"),
    [
        (
            "lcfs-repeat",
            {"checkpoint": SAVING["checkpoint"]},
            {},
            'checkpoint: .* set on_preemption = "repeat-identical"',
        ),
        ("lcfs-repeat", {"on_preemption": "resume", "max_attempts": 2}, {}, "max_attempts: does not apply"),
        ("lcfs-repeat", {"min_runtime": 1}, {}, "only priority uses this"),
        ("lcfs-resume", {"restart_cost": 1}, {}, "only lcfs-repeat or priority uses this"),
        ("lcfs-repeat", {"on_preemption": [[1]]}, {}, "needs the discipline lcfs-gpr"),
        ("lcfs-repeat", {"on_preemption": SAME}, {"time": "discrete"}, "time: .* need continuous time"),
        ("priority", {"priority": 1}, {"buffer": 3}, "buffer: priorities need an unlimited buffer"),
        ("priority", {}, {}, "`priority` is missing"),
        ("lcfs-repeat", {"restart_cost": -1}, {}, "cannot be negative"),
        ("lcfs-repeat", {"on_preemption": SAME, "checkpoint": 3}, {}, "write a table"),
    ],
)
def test_a_rule_that_does_not_apply_is_refused(discipline, rules, keys, message):
    classes = {"a": {"rate": 0.1, "service": fixed(1), **rules}}
    with pytest.raises(ModelError, match=message):
        stabilize.from_dict({"discipline": discipline, "classes": classes, **keys})


def test_a_class_that_can_be_preempted_must_say_what_happens():
    with pytest.raises(ModelError, match=r"classes\.batch: `on_preemption` is missing"):
        batch_and_interactive("priority")


def test_a_middle_level_that_loses_work_under_bursts_has_no_effective_load():
    arrivals = {"D0": [[0, 1], [1, 0]], "batches": [{"classes": list("abc"), "D": [[0.1, 0], [0, 0]]}]}
    classes = [(None, fixed(1), {"priority": level, "on_preemption": SAME}) for level in (1, 2, 3)]
    model = ruled("priority", *classes, arrivals=arrivals)
    assert not has_effective_load(model)
    with pytest.raises(ModelError, match=r"classes\.b: .* only the lowest level .* `simulate`"):
        effective_loads(model)


def test_a_model_without_restarts_is_told_what_an_override_assumes():
    def model(service, **keys):
        document = {"discipline": "fcfs", "classes": {"job": {"rate": 0.1, "service": service, **keys}}}
        return stabilize.from_dict(document, discipline="lcfs-repeat")

    with pytest.warns(stabilize.StabilizeWarning, match=r"classes\.job: .*fresh size.*repeat-identical"):
        assert model({"type": "exponential", "mean": 1}).restarts[0].draws_afresh
    assert not model({"type": "exponential", "mean": 1}, on_preemption=SAME).restarts[0].draws_afresh
    model(fixed(1))  # Any warning would be an error here.


def test_a_gpr_file_under_lcfs_repeat_repeats_in_every_class():
    with pytest.warns(stabilize.StabilizeWarning, match="no effect"):
        assert not stabilize.read_model(MODELS / "slotted-gpr.toml", discipline="lcfs-repeat").has_rules


@pytest.mark.parametrize(
    ("keys", "verdict"),
    [({"buffer": 0}, "stable"), ({"buffer": 1}, "critical"), ({"buffer": 0, "servers": 2}, "critical")],
)
def test_a_class_with_no_mean_counts_only_if_it_can_get_in(keys, verdict):
    model = marked_queue([[0]], {"ab": [[1]]}, {"a": exponential(1), "b": NO_MEAN}, "fcfs", **keys)
    assert classify(model).verdict == verdict


def test_no_guess_is_made_where_a_pattern_of_slots_may_keep_it_out():
    batches, services = (
        {"a": [[0, 1], [0, 0]], "b": [[0, 0], [1, 0]]},
        {"a": fixed(2), "b": scipy.stats.zipf(1.5)},
    )
    model = marked_queue([[0, 0], [0, 0]], batches, services, "fcfs", buffer=0, time="discrete")
    assert "finds room" in classify(model).error
