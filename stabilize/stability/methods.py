"""The choice of method. It imports nothing heavy, so that the command's help can list the choices."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from stabilize.errors import StabilizeError, quoted, suggestion, warn

MethodName = Literal["auto", "all", "fast", "lp", "pfe", "fpp", "pti"]
METHODS = get_args(MethodName)


@dataclass(frozen=True)
class Method:
    name: str = "auto"
    depth: int = 0

    def __post_init__(self) -> None:
        name = str(self.name).strip().lower()
        if name not in METHODS:
            raise StabilizeError(f"unknown method {quoted(self.name)}; {suggestion(name, METHODS)}")
        object.__setattr__(self, "name", name)
        if not isinstance(self.depth, Integral) or self.depth < 0:
            raise StabilizeError(f"depth is {quoted(self.depth)}; give a whole number, 0 or more")
        object.__setattr__(self, "depth", int(self.depth))
        if self.depth and name not in ("auto", "all", "lp"):
            raise StabilizeError(
                f"the method {name} solves no linear program, so it has no depth; use auto, all or lp"
            )

    def warn_if_heuristic(self) -> None:
        if self.name == "pti":
            warn("pti is a heuristic: with several arrival phases ρ₂ can be on the wrong side of 1")


class TowardsEdge(Method):
    """Not a user's choice: the route that a search takes, which also tells how far the edge is."""
