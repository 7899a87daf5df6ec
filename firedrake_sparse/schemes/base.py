"""What every scheme states. The state and the adjoint are always continuous and piecewise linear."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..common.parallel import total
from ..discretisation.measures import Side
from ..discretisation.patches import Facets
from ..discretisation.quadrature import HIGH_DEGREE
from ..forms.optimality import adjoint_residual, state_residual
from ..model.model import Model


@dataclass(frozen=True)
class ControlIndicators:
    """The squares are integrals over each of the control's simplices, or None where they vanish by construction."""

    # u_h's cellwise linear L² projection at the corners, and ‖u_h − that‖².
    linear: np.ndarray
    oscillation: np.ndarray | float
    # E_u,K² and E_λ,K².
    control: np.ndarray | None
    subgradient: np.ndarray | None


class Scheme(ABC):
    """A discretisation of the control on one mesh. It assembles nothing: `solvers` does, by shorter ways."""

    name: ClassVar[str]
    # Whether errors of the state and the adjoint are measured in the energy norm, and not in L².
    energy_norm: ClassVar[bool]

    def __init__(self, model: Model) -> None:
        self.model, self.spaces, self.control, self.patch = (
            model,
            model.spaces,
            model.control,
            model.patch,
        )

    @staticmethod
    @abstractmethod
    def count_dofs(free_vertices: int, simplices: int, control_vertices: int) -> int:
        """The paper's Ndof. The last two are the cells and the free vertices, or a boundary control's own."""

    @property
    def ndof(self) -> int:
        free, patch, comm = self.model.dirichlet.free_vertex_count, self.patch, self.spaces.comm
        own = round(total(comm, patch.vertices)) if isinstance(patch, Facets) else free
        return self.count_dofs(free, comm.allreduce(len(patch.sizes)), own)

    @abstractmethod
    def varying_bounds(self) -> dict[str, fd.Function]:
        """Those of "lower" and "upper" that vary in space, as the scheme imposes them."""

    @abstractmethod
    def optimality_system(self, y: Expr, p: Expr, parts: Sequence[Expr]) -> list[Form]:
        """The residuals of the two equations, and of the inequality for each of the control's own unknown `parts`."""

    @abstractmethod
    def indicators(
        self, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function
    ) -> ControlIndicators:
        """The control's part in the estimator. `estimators.residual` has that of the two equations."""

    def linear_control(self, adjoint: fd.Function, control: fd.Function) -> np.ndarray:
        """The control's linear L² projection on each of its simplices, at the corners. It has the control's load."""
        return self.patch.at_corners(control)

    def expressions(
        self, adjoint: fd.Function, control: fd.Function, subgradient: fd.Function
    ) -> tuple[Expr, Expr]:
        """The discrete control and subgradient, as UFL that is exact at every point."""
        if isinstance(side := self.control.measure, Side):
            return side.restrict(control), side.restrict(subgradient)
        return control, subgradient

    def equations(self, y: Expr, p: Expr, u: Expr) -> list[Form]:
        """The state equation for the control u, and the adjoint equation."""
        model, v, degree = (
            self.model,
            fd.TestFunction(self.spaces.linear),
            HIGH_DEGREE[self.spaces.dim],
        )
        return [
            state_residual(model.state, model.control, y, u, v, degree),
            adjoint_residual(model.state, model.observation, p, y, v, degree),
        ]
