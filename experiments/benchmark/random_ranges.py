"""Random models whose numbers rise and fall with two parameters, and designs from their proved boxes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import stabilize

RANGES = {"x": (0.0, 2.0), "y": (0.5, 3.0)}
Document = dict[str, Any]

# Each lies between 0 and 2 over the ranges. Together they use every function that an expression may have.
_WAVES = (
    "1 + sin(3*x + y)/2",
    "1 + cos(x*y)/2",
    "0.5 + abs(x - 1)",
    "0.4 + (x - 0.7)^2 / 2",
    "0.5 + x*(2 - x)",
    "1.5 - exp(-(y - 1.5)^2)",
    "1 + tanh(x - y)/2",
    "0.5 + sqrt(x)*min(y, 1/y)",
    "0.5 + log1p(x)/max(y, 1)",
    "0.7 + floor(2*x)/4 + ceil(y)/10 - x/5",
    "1 + log(y)*log2(y)/4 - log10(y)",
    "1 + expm1(-x)/2 + y^(-x)/8",
    "bump",
)
_PARAMETERS = {"x": 1.0, "y": 1.0, "bump": "0.6 + 4*share*(1 - share)", "share": "0.1 + 0.4*x"}


class _Maker:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def pick(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def number(self, low: float, high: float, varies: float = 0.5) -> Any:
        value = round(self.rng.uniform(low, high), 3)
        return f"{value} * ({self.pick(*_WAVES)})" if self.rng.random() < varies else value

    def chances(self, varies: bool = True) -> list[Any]:
        return (
            self.pick(["share", "1 - share"], ["bump/2", "1 - bump/2"], [0.3, 0.7]) if varies else [0.3, 0.7]
        )

    def matrix(self, m: int, low: float, high: float, varies: float = 0.3) -> list[list[Any]]:
        return [[self.number(low, high, varies) for _ in range(m)] for _ in range(m)]

    def arrivals(self, classes: dict[str, Document], discrete: bool) -> Document:
        """The keys of a model with these classes. More ``y`` brings more traffic."""
        m, form, names = self.pick(1, 2, 2, 3), self.pick("poisson", "modulated", "batches"), list(classes)
        pace = 0.08 if discrete else 0.25

        def rate(share: float = 1) -> str:
            return f"y * {self.number(pace * share / 2, pace * share)}"

        if form == "poisson" or (form == "modulated" and discrete):
            return {"classes": {name: own | {"rate": rate()} for name, own in classes.items()}}
        D0: list[Any] = [
            [0 if i == j else self.number(0.05, 0.1 if discrete else 2, 0.3) for j in range(m)]
            for i in range(m)
        ]
        if form == "modulated":
            rated = {name: own | {"rate": [rate(1 + i) for i in range(m)]} for name, own in classes.items()}
            return {"arrivals": {"D0": D0}, "classes": rated}
        words = [[name] for name in names] + [[names[-1], names[0]]]
        D: list[Any] = [[[rate(0.6 / m) for _ in range(m)] for _ in range(m)] for _ in words]
        for i in range(m if discrete or self.pick(True, False) else 0):
            others = " + ".join(f"({entry})" for matrix in (D0, *D) for entry in matrix[i])
            D0[i][i] = f"{int(discrete)} - ({others})"
        batches = [{"classes": word, "D": matrix} for word, matrix in zip(words, D, strict=True)]
        return {"arrivals": {"D0": D0, "batches": batches}, "classes": classes}

    def two_phases(self, discrete: bool) -> Document:
        if discrete:
            T = [[self.number(0.2, 0.3), self.number(0.1, 0.15)], [0.1, self.number(0.3, 0.4)]]
            return self.pick(
                {"type": "phase-type", "alpha": self.chances(), "T": T},
                {"type": "pmf", "probabilities": self.chances()},
            )
        a, b = self.number(0.5, 2), self.number(0.5, 2)
        return self.pick(
            {"type": "phase-type", "alpha": self.chances(), "T": f"[-({a}), {a}; 0, -({b})]"},
            {
                "type": "phase-type",
                "alpha": [1, 0],
                "T": [[f"-({a})", f"share * ({a})"], [0.1, f"-0.1 - ({b})"]],
            },
            {"type": "erlang", "stages": 2, self.pick("mean", "rate"): self.number(1, 2)},
            {"type": "hyperexponential", "probabilities": self.chances(), "rates": [a, b]},
        )

    def law(self, discrete: bool, listed: bool, densities: bool) -> Document:
        size, weights = self.number(0.6, 1.6), [self.number(1, 2), 1]
        laws = [self.two_phases(discrete)]
        if discrete:
            laws += [
                {"type": "geometric", "p": self.number(0.2, 0.4)},
                {"type": "deterministic", "value": self.pick(3, 5, "2 + ceil(x + 0.3)")},
                {"type": "empirical", "samples": [6, 1], "weights": weights},
            ]
        else:
            laws += [{"type": "exponential", "mean": size}]
        if listed and not discrete:
            laws += [
                {"type": "deterministic", "value": size},
                {"type": "empirical", "samples": [size, self.number(0.2, 2)], "weights": weights},
            ]
        if densities and not discrete:
            shape = self.number(1, 3)
            laws += [
                {"type": "uniform", "low": size, "high": f"{size} + share"},
                {"type": self.pick("gamma", "weibull", "pareto"), "shape": shape, "scale": f"{size} / 2"},
                {"type": self.pick("gamma", "weibull", "lognormal"), "mean": size, "cv": shape},
                {"type": "lognormal", "mu": "x - 1", "sigma": self.number(0.3, 0.6)},
            ]
        if self.rng.random() < 0.2:
            return {
                "type": "mixture",
                "weights": self.chances(),
                "components": [self.pick(*laws), self.pick(*laws)],
            }
        return dict(self.pick(*laws))

    def queue(self, discipline: str, discrete: bool) -> Document:
        conserves = discipline not in ("lcfs-gpr", "lcfs-repeat")
        classes: dict[str, Document] = {}
        for name in "ab":
            classes[name] = {"service": self.law(discrete, discipline != "lcfs-gpr", conserves)}
            if discipline == "lcfs-gpr":
                classes[name]["on_preemption"] = self.pick("resume", "repeat")
                if self.pick(True, False):
                    classes[name] = {
                        "service": self.two_phases(discrete),
                        "on_preemption": [self.chances(), [0.8, 0.2]],
                    }
        keys = {"discipline": discipline, "time": "discrete" if discrete else "continuous"}
        servers = {"servers": self.pick(1, 1, "1 + floor(x/1.7)")} if conserves else {}
        return keys | servers | self.arrivals(classes, discrete)

    def tree(self, discrete: bool) -> Document:
        m, rules = self.pick(1, 2, 3), []
        for top in "abc":
            words = [list(self.rng.choice(list("abc"), length)) for length in (1, 2, self.pick(2, 3))]
            blocks = [self.matrix(m, 0.02 / m, 0.05 / m) for _ in words]
            blocks[1] = [[f"y * {entry}" for entry in row] for row in blocks[1]]
            pop, rest = self.matrix(m, 0.12 / m, 0.17 / m), np.zeros((m, m)).tolist()
            for i in range(m if discrete else 0):
                total = " + ".join(f"({entry})" for block in (pop, *blocks) for entry in block[i])
                if m > 1:  # a rule that changes nothing takes up the rest
                    rest[i][i] = f"1 - ({total})"
                for block in (pop, *blocks) if m == 1 else ():
                    block[0] = [f"({block[0][0]}) / ({total})"]
            rules += [{"top": top, "becomes": [top], "A": rest}]
            rules += [
                {"top": top, "becomes": w, "A": A} for w, A in zip([[], *words], [pop, *blocks], strict=True)
            ]
        return {"kind": "tree-chain", "time": "discrete" if discrete else "continuous", "rules": rules}

    def kept_size(self, may_vary_chances: bool) -> Document:
        size, chances = self.number(0.4, 1), self.chances(may_vary_chances)
        laws = [
            {"type": "deterministic", "value": size},
            {"type": "empirical", "samples": [size, self.number(0.2, 1.5)], "weights": chances},
            {"type": "erlang", "stages": 3, "mean": size},
            {"type": "uniform", "low": 0.1, "high": f"0.2 + {size}"},
            {"type": "gamma", "shape": self.number(3, 5), "scale": f"{size} / 5"},
            {"type": "weibull", "shape": 2, "scale": size},
            {
                "type": "phase-type",
                "alpha": chances,
                "T": [[f"-5/({size})", f"2/({size})"], [0, f"-3/({size})"]],
            },
        ]
        mixture = {"type": "mixture", "weights": chances, "components": [self.pick(*laws[:3]), laws[0]]}
        return dict(self.pick(*laws, mixture))

    def rules(self, discipline: str) -> Document:
        """Phase changes and `every` follow one factor, and restart costs go with one phase."""
        m, pace, singly = self.pick(1, 2), self.pick("1", "bump", "y"), self.pick(True, False)
        classes: dict[str, Document] = {}
        for level, name in enumerate("abc"[: 3 if m == 1 else 2], 1):
            own: Document = {"service": self.kept_size(singly)}
            if discipline == "lcfs-repeat" or level > 1:
                own["on_preemption"] = self.pick("repeat-identical", "repeat-identical", "resume")
                if own["on_preemption"] != "resume" and self.rng.random() < 0.4:
                    own["checkpoint"] = {"every": f"0.5 / {pace}", "cost": self.number(0.02, 0.1)}
                if m == 1 and self.pick(True, False):
                    own["restart_cost"] = self.number(0.05, 0.3)
            classes[name] = own | ({"priority": level} if discipline == "priority" else {})

        def block(changes: float) -> list[list[str]]:
            stays = [f"y * {self.number(0.15, 0.25 + 0.4 * i)}" for i in range(m)]
            return [[stays[i] if i == j else f"{changes} * {pace}" for j in range(m)] for i in range(m)]

        batches = [{"classes": [name], "D": block(0 if singly else 0.05)} for name in classes]
        batches += [] if singly else [{"classes": ["b", "a"], "D": np.diag([0.05] * m)}]
        D0 = [[f"{0.3 * (i != j)} * {pace}" for j in range(m)] for i in range(m)]
        return {"discipline": discipline, "arrivals": {"D0": D0, "batches": batches}, "classes": classes}


KINDS: dict[str, Callable[[_Maker], Document]] = {
    "tree chain": partial(_Maker.tree, discrete=False),
    "tree chain in slots": partial(_Maker.tree, discrete=True),
    **{
        f"{discipline}{' in slots' * discrete}": partial(
            _Maker.queue, discipline=discipline, discrete=discrete
        )
        for discipline in ("lcfs-gpr", "lcfs-repeat", "fcfs")
        for discrete in (False, True)
    },
    "restart rules": partial(_Maker.rules, discipline="lcfs-repeat"),
    "priority": partial(_Maker.rules, discipline="priority"),
}


def random_model(kind: str, seed: int) -> stabilize.Model:
    """It may warn of a parameter that nothing uses."""
    return stabilize.from_dict(
        {"parameters": _PARAMETERS, **KINDS[kind](_Maker(np.random.default_rng(seed)))}
    )


def designs_in(boxes: pd.DataFrame, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Corners, points of faces and inner points of the proved boxes, each with the verdict that was `proved`.

    Every box is as likely as another, so that the small ones along the edge are well tried.
    """
    proved = boxes[boxes["verdict"] != "undecided"]
    chosen = proved.iloc[rng.integers(len(proved), size=count)]
    designs = {}
    for name in RANGES:
        low, high = chosen[f"{name}_low"].to_numpy(), chosen[f"{name}_high"].to_numpy()
        designs[name] = np.choose(rng.integers(3, size=count), [low, high, rng.uniform(low, high)])
    return pd.DataFrame(designs | {"proved": chosen["verdict"].to_numpy()})
