"""How a control answers an adjoint. Arrays hold the values that this rank owns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..model.cost_weights import CostWeights


@dataclass(frozen=True)
class ControlDerivative:
    """The control's part of the Jacobian, in the changes δp and δu of its free unknowns.

    Its load changes by `load(δp, δu)`, and its own rows by `diagonal δu + coupling(δp)`. With δu
    eliminated, the load changes by −D δp. `condensed` assembles that D, except for any part of low
    rank, which would fill the matrix.
    """

    load: Callable[[np.ndarray, np.ndarray], np.ndarray]
    coupling: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray
    condensed: Callable[[], PETSc.Mat]
    has_low_rank_part: bool = False
    # How much β changes with δp.
    beta: Callable[[np.ndarray], float] = lambda _: 0.0


@dataclass(frozen=True)
class BetaDerivative:
    """The derivatives by β of a control's `load`, of its free `rows`, and of its `spending`.

    `spending_gradient` is the spending's derivative by the adjoint.
    """

    load: np.ndarray | float
    rows: np.ndarray
    spending: float
    spending_gradient: np.ndarray


class SignedPart(NamedTuple):
    """The part of a control that has one `sign`, on the `simplices` where it has it at a corner.

    `at_corners` is sign · u, and `linear` the linear projection of that where it is positive.
    `share` is the share of each simplex where it is positive, and `at_bound` the share at a bound.
    If it is the rating of several cases, `by_case` has their controls' means, in a column for each.
    """

    sign: int
    simplices: np.ndarray
    at_corners: np.ndarray
    linear: np.ndarray
    share: np.ndarray
    at_bound: np.ndarray
    by_case: np.ndarray | None = None


class Response(ABC):
    """The control that the projection formula gives for the adjoint `p`, at some `weights`.

    It is a value: nothing changes it. Its numbers are sums over all ranks, and so are collective.
    """

    p: np.ndarray
    weights: CostWeights

    @abstractmethod
    def with_beta(self, beta: float) -> "Response":
        """The response to the same adjoint at another β."""

    @property
    @abstractmethod
    def load(self) -> np.ndarray:
        """N(p), the control's load on the state."""

    @property
    @abstractmethod
    def unknowns(self) -> np.ndarray:
        """The control's own unknowns, before they are clipped to their box."""

    @abstractmethod
    def residual(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For any values of those unknowns: their load, and the rows of their inequality."""

    @property
    @abstractmethod
    def spending(self) -> float:
        """‖weight u‖₁."""

    @property
    @abstractmethod
    def spending_slope(self) -> float:
        """The derivative of `spending` by β. If β's weight varies, it may be only near that."""

    @property
    @abstractmethod
    def idle_betas(self) -> np.ndarray:
        """For each place, the β from which the control there is as near to 0 as it may be."""

    @property
    @abstractmethod
    def square(self) -> float:
        """‖u‖², in the product of the scheme's cost."""

    @property
    @abstractmethod
    def magnitude(self) -> float:
        """‖u‖₁."""

    @property
    @abstractmethod
    def support(self) -> float:
        """The size of the set where u ≠ 0."""

    @property
    @abstractmethod
    def gap(self) -> float:
        """∫ p u + β weight |u|, less its least value between the bounds."""

    @abstractmethod
    def fields(self) -> tuple[fd.Function, fd.Function]:
        """The control and its subgradient."""

    @abstractmethod
    def signed_parts(self) -> list[SignedPart]:
        """The positive part of the control, and the negative one."""


class ControlLaw(Protocol):
    """What Newton's method needs of a control. A `Control` is one, and so is one under a budget."""

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of the control's own unknowns."""

    def respond(self, p: np.ndarray, weights: CostWeights) -> Response:
        """Apply the projection formula."""

    def derivative(self, response: Any, free: np.ndarray) -> ControlDerivative:
        """Linearise it, where the own unknowns with the indices `free` are off their bounds."""


def idle_betas(strengths: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """|p| / weight. It is infinite where the adjoint pulls on a control that costs nothing."""
    never = np.where(strengths > 0, np.inf, 0.0)
    return np.divide(strengths, weights, out=never, where=np.greater(weights, 0))
