"""What `optimize` says beside its best design, and what it says when there is none."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from stabilize.errors import holding_warnings, quoted, suggestion
from stabilize.models.queue import Queue
from stabilize.numerics.dense import Array
from stabilize.optimization.effort import FULL
from stabilize.optimization.goals import FIGURES, HEADROOM
from stabilize.optimization.search import Ending
from stabilize.optimization.space import exact, short
from stabilize.optimization.trials import FAILED, NOT_STABLE, Judgement, Tally, Trials
from stabilize.screening.scaling import flip_factors
from stabilize.stability.findings import VERDICTS

_BARELY_STABLE = 1.001  # a headroom below this gets a remark
_NEARLY_ONE = 0.999  # past this, three digits would not show that a headroom is below 1


def notes_on(trials: Trials, design: Array, judged: Judgement, ending: Ending) -> Iterator[str]:
    """For the best design, and its judgement."""
    yield _extent(trials, ending)
    for name, value in trials.parameters_of(design).items():
        span = trials.space[name].span
        if span.start < span.stop and value in (span.start, span.stop):
            end = "lower" if value == span.start else "upper"
            yield f"{name} is at the {end} end of its range; a wider range may do better."
    if trials.unstable.count:
        yield _unstable(trials)
    if judged.known[HEADROOM][0] < _BARELY_STABLE:
        yield "It is barely stable; for a margin, add a constraint such as 'headroom >= 1.2'."
    if judged.is_simulated:
        yield (
            "Its headroom was simulated, so designs that differ by less than `headroom_error` cannot be told "
            "apart. A constraint holds at both ends of that interval."
        )
    if trials.too_close.count:
        yield _left_out(trials, trials.too_close, "too near a limit for the simulation to tell") + "."
    if trials.failed.count:
        yield _failures(trials)


def _extent(trials: Trials, ending: Ending) -> str:
    tried = f"{len(trials):,} designs"
    if ending is Ending.COMPLETE:
        return f"This is the best of all {tried}." if len(trials) > 1 else "It is the only design."
    if ending is Ending.INTERRUPTED:
        return f"The search was interrupted. This is the best of the {tried} that it had tried."
    why_so_few = "" if trials.effort is FULL else ", in a search cut short as each is slow"
    return f"This is the best found among {tried}{why_so_few}; a better one may exist."


def _spelt(trials: Trials, design: Array) -> str:
    return ", ".join(f"{name} = {exact(value)}" for name, value in trials.parameters_of(design).items())


def _left_out(trials: Trials, tally: Tally, why: str) -> str:
    if tally.count == 1:
        return f"One design was {why}, and was left out: {_spelt(trials, tally.example)}"
    return f"{tally.count:,} designs were {why}, and were left out, such as {_spelt(trials, tally.example)}"


def _unstable(trials: Trials) -> str:
    sentence = _left_out(trials, trials.unstable, "unstable")
    if not isinstance(trials.model, Queue):
        return f"{sentence}."
    with holding_warnings():
        factor = flip_factors(trials.model_of(trials.unstable.example)).factor[0]
    if np.isnan(factor):
        return f"{sentence}."
    return f"{sentence}, with a headroom of {f'{factor:.3g}' if factor < _NEARLY_ONE else short(factor)}."


def _failures(trials: Trials) -> str:
    tally = trials.failed
    if tally.count == 1:
        return f"One design could not be judged: {tally.reason}"
    return f"{tally.count:,} designs could not be judged. The first: {tally.reason}"


def refuse(trials: Trials) -> NoReturn:
    """Say that nothing is feasible: first the cause, and then what the nearest miss lacks."""
    model, design = trials.model, trials.ranked()[0][0]
    with holding_warnings():
        judged = trials.judge(design[None])
    merit, unjudged = trials.merit(judged)[0], trials.failed_though_stable
    if merit >= FAILED:
        problem = f"no design could be judged, so none is feasible. At {_spelt(trials, design)}: "
        problem += judged.errors[0]
    elif unjudged.count:  # any of them may be feasible, so wider ranges are no remedy
        count = f"{unjudged.count:,} stable design{'s' * (unjudged.count > 1)}"
        problem = f"{count} could not be judged. At {_spelt(trials, unjudged.example)}: {unjudged.reason}. "
        problem += "None of the others is feasible"
    else:
        lack = _instability(judged) if merit >= NOT_STABLE else _misses(trials, judged)
        problem = f"no feasible design was found. The nearest miss, {_spelt(trials, design)}, {lack}"
        if trials.failed.count:
            problem += f". {_failures(trials)}"
    for name in [] if unjudged.count else trials.unconfirmed()[:1]:
        hint = suggestion(name, [*model.parameters, *FIGURES])
        problem += f". {quoted(name)} was taken for a measure of `analyze`; if it is none, {hint}"
    model.refuse(problem)


def _instability(judged: Judgement) -> str:
    verdict, headroom = VERDICTS[judged.verdict[0]], judged.known[HEADROOM][0]
    if verdict == "undecided":
        return "is undecided; `classify` it to see why"
    if np.isnan(headroom):
        return f"is {verdict}; widen the ranges"
    if headroom == 0:
        return f"is {verdict} at any traffic; `classify` it to see why"
    return f"is {verdict}, with a headroom of {short(headroom)}; widen the ranges"


def _misses(trials: Trials, judged: Judgement) -> str:
    known, missed = judged.known, []
    for each in trials.goals.constraints:
        if not all(each.holds(end) for end in judged.interval()):
            sides = f"{short(each.left(known).item())} against {short(each.right(known).item())}"
            by_noise = ", within the noise of its simulation" if each.holds(known) else ""
            missed.append(f"{each} ({sides}{by_noise})")
    what = " and ".join(missed) or "by rounding"
    return f"is stable but fails {what}; widen the ranges or loosen a constraint"
