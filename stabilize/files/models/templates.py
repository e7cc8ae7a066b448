"""Commented models to start from: a template for each discipline, and the sample models."""

from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

from stabilize.disciplines import DISCIPLINES
from stabilize.display import Grid, Summary
from stabilize.errors import StabilizeError, quoted, suggestion

_QUEUE = """\
# {summary}
discipline = "{discipline}"
time = "continuous"  # or "discrete", where rates become chances per slot
{top}# buffer = 10        # waiting places; unlimited if left out

# Any number below may be arithmetic on these, in quotes. Change one with --set NAME=VALUE.
[parameters]
rate = 1.5
mu = 4

# Arrivals are an MMPP: D0 moves between a busy phase and a calm one, and each class has a rate in
# each. For Poisson arrivals, delete this table and give each class one rate.
[arrivals]
D0 = [[0, 0.1], [0.2, 0]]  # a diagonal of zeros is filled in so that the rows balance
# For a MAP, BMAP or MMAP, list instead of the rates the moves that bring each batch of classes:
# batches = [
#   {{ classes = ["short"], D = [["rate", 0.1], [0, 0.3]] }},
#   {{ classes = ["long", "short"], D = [[0.2, 0], [0, 0.1]] }},
# ]

# Service types: exponential, erlang, hyperexponential, phase-type, deterministic, uniform, gamma,
# weibull, lognormal, pareto, empirical, mixture; in discrete time also geometric and pmf.
# Gamma, weibull and lognormal take a mean and a spread: {{ type = "gamma", mean = 1, cv = 0.5 }}.
[classes.short]
rate = ["rate", 0.3]
service = {{ type = "exponential", rate = "mu" }}
{short}
[classes.long]
rate = [0.2, 0.1]
service = {{ type = "erlang", stages = 2, mean = 1 }}
{long}"""

_TREE_CHAIN = """\
# A Markov chain on a stack of symbols.
# A rule replaces the top symbol with `becomes`, whose last entry is the new top.
# A is a number, or a matrix if the chain also has a phase.
kind = "tree-chain"
time = "discrete"  # each top's A sum to 1; with "continuous" they are rates

rules = [
  { top = "a", becomes = [],         A = "1 - p" },
  { top = "a", becomes = ["a", "b"], A = "p" },
  { top = "b", becomes = [],         A = 0.7 },
  { top = "b", becomes = ["b", "a"], A = 0.3 },
]

# What an empty stack pushes. If left out, it can push any symbol.
root = [{ becomes = ["a"], A = 1 }]

[parameters]
p = 0.4
"""

TEMPLATES = (*DISCIPLINES, "tree-chain")


_PACKAGE = Path(__file__).parents[2]
# Where a wheel has the samples (see pyproject.toml), and where a clone keeps them.
_SAMPLE_FOLDERS = (_PACKAGE / "examples" / "models", _PACKAGE.parent / "data" / "models")


def _samples() -> dict[str, Path]:
    """By name. One that shares a template's name is told apart by its ending."""
    files = next((sorted(folder.glob("*.toml")) for folder in _SAMPLE_FOLDERS if folder.is_dir()), [])
    return dict(sorted((file.name if file.stem in TEMPLATES else file.stem, file) for file in files))


def listing() -> Summary:
    """Each name, with the comment that heads its model."""

    def grid(heading: str, names: Iterable[str]) -> Grid:
        return Grid(
            [(name, template(name).partition("\n")[0].lstrip("# ")) for name in names], caption=heading
        )

    grids = [grid("Templates:", TEMPLATES), grid("Samples:", _samples())]
    return Summary("Save one with: stabilize template NAME > model.toml", grids=grids)


def template(kind: str) -> str:
    name, samples = kind.lower().replace("_", "-"), _samples()
    if name not in TEMPLATES:
        file = samples.get(name) or samples.get(name.removesuffix(".toml"))
        if file is None:
            is_close = get_close_matches(name, samples) and not get_close_matches(name, TEMPLATES)
            hint = suggestion(name, samples if is_close else TEMPLATES)
            raise StabilizeError(f"no template {quoted(kind)}; {hint} (--list shows all)")
        return file.read_text("utf-8")
    if name == "tree-chain":
        return _TREE_CHAIN
    discipline = DISCIPLINES[name]
    top, long = (
        "".join(line + "\n" for _, line in keys) for keys in (discipline.keys, discipline.class_keys)
    )
    top = ("# servers = 1\n" if discipline.conserves_work or discipline.uses("slots") else "") + top
    short = "priority = 1\n" if discipline.has_levels else ""
    return _QUEUE.format(short=short, summary=discipline.summary, discipline=name, top=top, long=long)
