"""What every service law can say of itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from stabilize.numerics.dense import Array
from stabilize.numerics.per_model import PerModel

# The orders of the moments that measures need, and their factorials.
ORDERS, FACTORIALS = np.arange(4), np.array([1, 1, 2, 6])
NOWHERE: Array = np.zeros(0)


class Attempt(NamedTuple):
    """How one attempt at a service S fares against the arrival process.

    In continuous time F = E exp(D0 S) is the chance that the service ends before any arrival, and
    C = (I - F)(-D0)⁻¹ the mean time spent in each arrival phase until it ends or is interrupted.
    In discrete time F = Σ P(S = n) D0ⁿ⁻¹ is the chance of reaching the last slot of the service, and
    C = Σ P(S > n) D0ⁿ⁻¹ counts the slots before it. C is never formed by subtraction.
    """

    F: Array  # (n, m, m)
    C: Array  # (n, m, m)
    error: Array  # (n,), relative, of any entry; NaN if they could not be computed


class PhaseForm(Protocol):
    """A law as the time to absorption of a chain that starts by α, moves by T and leaves by `exits`."""

    @property
    def alpha(self) -> Array: ...
    @property
    def T(self) -> Array: ...
    @property
    def exits(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Law(PerModel, ABC):
    """The law of a service time S, in each of n models.

    What verdicts need is given for all n. What only measures need is given for the first model.
    """

    mean: Array  # (n,), possibly infinite

    # Whether integrals against it are found by quadrature, which cuts a far tail short.
    by_quadrature: ClassVar[bool] = False

    @abstractmethod
    def mean_error(self) -> Array | float:
        """A bound on the relative error of `mean`."""

    @abstractmethod
    def decay_rate(self) -> Array:
        """(n,): the least upper bound of the γ with E exp(γS) finite, in continuous time.

        It is 0 for a heavy tail, infinite for one lighter than any exponential, and NaN if unknown.
        """

    @abstractmethod
    def attempt(self, D0: Array, leak: Array, discrete: bool) -> Attempt:
        """Against D0, shape (n, m, m), where ``leak``, shape (n, m), is the rate of arrivals by phase."""

    @abstractmethod
    def moments(self) -> tuple[Array, float]:
        """E[Sʲ/j!] for j = 0, ..., 3, possibly infinite, in continuous time; and their relative error.

        One that could be neither bounded nor shown to diverge is NaN. The mean never is.
        """

    @abstractmethod
    def tail_transform(self, s: Array) -> Array:
        """(1 - E exp(-sS))/s at complex points, formed without that subtraction."""

    def transform_error(self) -> float:
        """What approximating the law adds to the absolute error of E exp(-sS)."""
        return 0.0

    def atoms(self) -> tuple[Array, Array]:
        """The values at which the distribution function jumps, and by how much."""
        return NOWHERE, NOWHERE

    def listed(self) -> tuple[Array, Array] | None:
        """Every model's values and their weights, each of shape (n, s), if there are finitely many."""
        return None

    def is_fixed(self) -> bool:
        """Whether every model's law has a single value."""
        atoms = self.listed()
        return atoms is not None and bool(np.all(atoms[0] == atoms[0][:, :1]))

    def standardised(self) -> tuple["Law", Array]:
        """The law in a unit of time in which more of its models are alike, and that unit, of shape (n,)."""
        return self, np.ones(len(self.mean))

    def densities(self) -> list[tuple[float, Any]]:
        """The rest of the law: weights, each with something that has scipy's pdf, logpdf, sf and support.

        Where the decay rate is positive and finite, logpdf holds far beyond where pdf underflows. If the
        density is known to jump, an attribute ``breaks`` says where.
        """
        return []

    def listable(self) -> bool:
        """Whether `atoms` gives, one by one, all the values that count towards the third moment."""
        return True

    def parts(self) -> list[tuple[float, "Law"]]:
        """The laws that are drawn from, with their weights. None of them is a mixture."""
        return [(1.0, self)]

    def written(self) -> dict[str, Any] | None:
        """The `service` table that states the law in finitely many rational numbers, if there is one."""
        return None

    def as_table(self, discrete: bool) -> Any:
        """The plainest `service` table of the law, with the same phases; or itself, if no type states it."""
        return self.written() or self

    def orders(self, discrete: bool) -> Array | None:
        """(n,): the number of phases of the law as a phase-type law, or None if it is not one."""
        return None

    def phase_type(self, discrete: bool) -> PhaseForm:
        """The law as a phase-type law. Models of lower order are padded with unreachable phases."""
        raise TypeError(f"{type(self).__name__} is not phase-type")
