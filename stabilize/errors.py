"""The errors and the warning that users see."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from stabilize.vocabulary import ADVICE, MEANINGS, SYNONYMS

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_LISTED = 20
# Shorter than these, one letter makes another word: pmf and pdf; lcfs-gpr and lcfs-npr.
_SHORT_WORD, _SHORT_RULE = 4, 8


class StabilizeError(ValueError):
    """A request that cannot be met. The message says why, and what to do.

    Examples
    --------
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> stabilize.analyze(model)
    Traceback (most recent call last):
    stabilize.errors.StabilizeError: ... the verdict is unstable, so there is no steady state ...
    """


class ModelError(StabilizeError):
    """Bad input. The message names the file, the field and the remedy.

    Examples
    --------
    >>> stabilize.from_dict({"discipline": "fcfs"})
    Traceback (most recent call last):
    stabilize.errors.ModelError: `classes` is missing; add it
    """


class StabilizeWarning(UserWarning):
    """The result stands, but something about it deserves a look.

    Examples
    --------
    >>> import warnings
    >>> model = stabilize.read_model("data/models/fixed-jobs.toml")
    >>> with warnings.catch_warnings(action="error", category=stabilize.StabilizeWarning):
    ...     stabilize.classify(model, "pti")
    Traceback (most recent call last):
    stabilize.errors.StabilizeWarning: pti is a heuristic: ...
    """


def located(*parts: str) -> str:
    """Join a file, a field and a problem into one message, leaving out what is unknown."""
    return ": ".join(part for part in parts if part)


_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


def warn(message: str) -> None:
    if (held := _held.get()) is not None:
        held.append(message)
    else:
        warnings.warn(message, StabilizeWarning, stacklevel=3)


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings, so that a worker can send them home."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


_on_command_line = False


@contextmanager
def naming_flags() -> Iterator[None]:
    """While the command runs, `option` gives flags."""
    global _on_command_line
    _on_command_line = True
    try:
        yield
    finally:
        _on_command_line = False


def option(argument: str, flag: str | None = None) -> str:
    """An option as its user wrote it: `time_zone` in Python, and --time-zone, or ``flag``, in the command."""
    if _on_command_line:
        return flag or "--" + argument.replace("_", "-")
    return f"`{argument}`"


def printable(text: str) -> str:
    """Users' text with anything that would steer a terminal spelt out."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def quoted(value: Any) -> str:
    """A user's value, short enough for a message and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def listed(words: Sequence[str]) -> str:
    """With commas, and cut short if there are many."""
    return ", ".join(words[:_LISTED]) + (
        f" and {len(words) - _LISTED:,} more" if len(words) > _LISTED else ""
    )


@lru_cache(maxsize=4096)
def fold(word: str) -> str:
    """The form in which keys and keywords are compared."""
    return re.sub(r"[\s_-]", "", word).lower()


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown word: what it is called here, or a slip put right, or else the choices.

    A word that merely looks like a choice is never taken for it, since it may mean something else.
    """
    known, typed = list(dict.fromkeys(choices)), fold(word[:100])
    if not known:
        return "none is defined"
    if SYNONYMS.get(typed) in known:
        return f"here that is called {quoted(SYNONYMS[typed])}"
    for advice in ADVICE:
        if typed in advice.words.split() and advice.among in known:
            return advice.text
    are_rules = 2 * sum(choice in MEANINGS for choice in known) > len(known)
    close = [choice for choice in known if fold(choice) == typed] or [
        choice for choice in known if _is_slip(typed, fold(choice), are_rules)
    ]
    if len(close) == 1:
        return f"did you mean {quoted(close[0])}?"
    if are_rules:
        known = [f"{choice} ({MEANINGS[choice]})" if choice in MEANINGS else choice for choice in known]
    if len(known) > _LISTED:
        known = [*difflib.get_close_matches(word[:100], known, _LISTED, cutoff=0), "..."]
    return "use one of " + ", ".join(known)


def _is_slip(typed: str, choice: str, is_rule: bool) -> bool:
    """Whether two neighbouring letters were swapped, or one was added, dropped or mistyped."""
    if re.sub(r"\D", "", typed) != re.sub(r"\D", "", choice):
        return False
    shared = 0
    while shared < len(typed) and typed[shared] == choice[shared : shared + 1]:
        shared += 1
    rest, due = typed[shared:], choice[shared:]
    if rest[:2] == due[:2][::-1] and rest[2:] == due[2:]:
        return True
    if len(choice) < (_SHORT_RULE if is_rule else 2):
        return False
    return rest[1:] == due or rest == due[1:] or (rest[1:] == due[1:] and len(choice) >= _SHORT_WORD)
