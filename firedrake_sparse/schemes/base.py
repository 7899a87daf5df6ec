"""What a scheme gives to the solver and to the estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.data import Data


@dataclass(frozen=True)
class Linearisation:
    """The control's part of the Jacobian, in the adjoint's change δp and the free control unknowns' change δu.

    The load changes by `load(δp, δu)`, and the control's rows by `diagonal δu + coupling(δp)`. Once δu is
    eliminated, the load changes by −D δp, and `condensed` assembles that D.
    """

    load: Callable[[np.ndarray, np.ndarray], np.ndarray]
    coupling: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray
    condensed: Callable[[], PETSc.Mat]


@dataclass(frozen=True)
class Control:
    """An optimal control, with this rank's share of ‖u‖², of ‖u‖₁ and of the volume where u ≠ 0."""

    control: fd.Function
    subgradient: fd.Function
    square: float
    magnitude: float
    support: float


@dataclass(frozen=True)
class ControlResiduals:
    """For the estimator. The squares are integrals over each cell, or None where they vanish by construction."""

    # u_h's cellwise linear L² projection at the corners, and ‖u_h − that‖².
    linear: np.ndarray
    oscillation: np.ndarray | float
    # ‖ũ − u_h‖² and ‖λ̃ − λ_h‖².
    control: np.ndarray | None
    subgradient: np.ndarray | None


class Scheme(ABC):
    """A discretisation of the control on one mesh. Arrays hold the values that this rank owns."""

    name: ClassVar[str]
    # Whether errors of the state and the adjoint are measured in the energy norm, and not in L².
    energy_norm: ClassVar[bool]
    # The bounds on the control's unknowns.
    box: tuple[np.ndarray, np.ndarray]

    def __init__(self, data: Data) -> None:
        self.data = data

    @staticmethod
    @abstractmethod
    def ndof(free_vertices: int, cells: int) -> int:
        """The paper's count of degrees of freedom."""

    @classmethod
    def ndof_on(cls, data: Data) -> int:
        return cls.ndof(data.boundaries.free_vertex_count, data.spaces.total_cells)

    @staticmethod
    @abstractmethod
    def varying_bounds(data: Data) -> dict[str, fd.Function]:
        """Those of "lower" and "upper" that vary in space, as the scheme imposes them."""

    @abstractmethod
    def unknowns(self, p: np.ndarray) -> np.ndarray:
        """The control's unknowns by the projection formula, before they are clipped to `box`."""

    @abstractmethod
    def residual(self, p: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The control's load, and the rows of its variational inequality."""

    @abstractmethod
    def load(self, p: np.ndarray) -> np.ndarray:
        """N(p): the load of the control that the projection formula gives."""

    @abstractmethod
    def linearise(self, p: np.ndarray, free: np.ndarray) -> Linearisation:
        """The derivative at p, for the control unknowns with the indices `free`."""

    @abstractmethod
    def control(self, adjoint: fd.Function) -> Control:
        """The control and the subgradient that belong to an adjoint."""

    @abstractmethod
    def vanishing_beta(self, p: np.ndarray) -> np.ndarray:
        """|p| as the scheme averages it: the control is 0 wherever β is at least this."""

    @staticmethod
    @abstractmethod
    def residuals(data: Data, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function) -> ControlResiduals:
        """The control's part in the estimator."""

    @staticmethod
    def expressions(
        data: Data, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function
    ) -> tuple[Any, Any]:
        """The discrete control and subgradient, as UFL that is exact at every point."""
        return control, subgradient
