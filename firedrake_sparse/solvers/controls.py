"""The control's part of a scheme's optimality system, assembled. Arrays hold the values that this rank owns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.cut_cells import KinkedControl


@dataclass(frozen=True)
class Linearisation:
    """The control's part of the Jacobian, in the adjoint's change δp and the free control unknowns' change δu.

    The load changes by `load(δp, δu)`, and the control's rows by `diagonal δu + coupling(δp)`. Once δu is
    eliminated, the load changes by −D δp, and `condensed` assembles that D, but for the part of rank one that a
    budget adds, if it `has_budget`.
    """

    load: Callable[[np.ndarray, np.ndarray], np.ndarray]
    coupling: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray
    condensed: Callable[[], PETSc.Mat]
    has_budget: bool = False


@dataclass(frozen=True)
class OptimalControl:
    """With this rank's share of ‖u‖², ‖u‖₁, ‖weight u‖₁ and the size where u ≠ 0, and with the β that it has.

    `exact` is the control, if it has kinks inside the simplices. Otherwise `at_bound` has each one's share at a bound.
    """

    control: fd.Function
    subgradient: fd.Function
    square: float
    magnitude: float
    weighted: float
    support: float
    beta: float
    exact: KinkedControl | None = None
    at_bound: np.ndarray | None = None


class AssembledControl(Protocol):
    # The bounds on the control's unknowns.
    box: tuple[np.ndarray, np.ndarray]

    @property
    def alpha(self) -> float: ...

    def gap(self, p: np.ndarray) -> float:
        """This rank's share of ∫ p u + β |u|, less its least value between the bounds."""

    def unknowns(self, p: np.ndarray) -> np.ndarray:
        """The control's unknowns by the projection formula, before they are clipped to `box`."""

    def residual(self, p: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The control's load, and the rows of its variational inequality."""

    def load(self, p: np.ndarray) -> np.ndarray:
        """N(p): the load of the control that the projection formula gives."""

    def linearise(self, p: np.ndarray, free: np.ndarray) -> Linearisation:
        """The derivative at p, for the control unknowns with the indices `free`."""

    def optimal(self, adjoint: fd.Function) -> OptimalControl:
        """The control and the subgradient that belong to an adjoint."""

    def vanishing_beta(self, p: np.ndarray) -> np.ndarray:
        """|p| as the scheme averages it: the control is 0 wherever β is at least this."""
