"""What every discretisation of the control offers. The state and the adjoint are always in P1."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..discretisation.cut_cells import Values
from ..discretisation.patches import PatchCounts, boundary_parts
from ..discretisation.quadrature import HIGH_DEGREE
from ..forms.optimality import adjoint_residual, state_residual
from ..geometry.arrays import MeshArrays
from ..geometry.lattice import euler_characteristic, mesh_vertices_after, vertices_after
from ..meshes.origins import origin
from ..model.cost_weights import CostWeights
from ..model.model import Model
from .response import BetaDerivative, ControlDerivative, Response

# Takes a refinement of the graded mesh, and how often it is subdivided.
NdofCounter = Callable[[MeshArrays, int], int]


@dataclass(frozen=True)
class ControlFields:
    """A discrete control and its subgradient, with the adjoint and the weights that gave them."""

    control: fd.Function
    subgradient: fd.Function
    adjoint: fd.Function
    weights: CostWeights


@dataclass(frozen=True)
class ControlIndicators:
    """The control's part in the estimator, by simplex.

    `linear` is the control's linear L² projection at the corners, and `oscillation` the integral of
    the square of what that misses. `control` is E_u,K², and `subgradient` is E_λ,K². Each of those
    two is None if it vanishes by construction.
    """

    linear: np.ndarray
    oscillation: Values
    control: np.ndarray | None
    subgradient: np.ndarray | None


class Control(ABC):
    """A discretisation of a model's control. It assembles nothing until it has to respond."""

    # Its key in `inputs.schemes`.
    name: ClassVar[str]
    # Whether the errors of the state and the adjoint are measured in energy, and not in L².
    energy_norm: ClassVar[bool]
    # Whether the adjoint is a part of the answer, and so counts in Ndof and in the estimator.
    solves_for_adjoint: ClassVar[bool] = True
    # How many adjoints it answers.
    slice_count: ClassVar[int] = 1

    def __init__(self, model: Model) -> None:
        self.model = model
        self.spaces = model.spaces
        self.patch = model.patch
        self.form = model.control

    # The discrete problem, as the paper states it.

    @abstractmethod
    def optimality_system(
        self, y: Expr, p: Expr, unknowns: Sequence[Expr], weights: CostWeights
    ) -> list[Form]:
        """The residuals of both equations, and of the inequality for each of its own `unknowns`.

        The solvers assemble these by shorter ways, and a test proves that the two agree.
        """

    def equations(self, y: Expr, p: Expr, u: Expr) -> list[Form]:
        """The residuals of the state equation for the control u, and of the adjoint equation."""
        state = self.model.state
        v = fd.TestFunction(self.spaces.linear)
        degree = HIGH_DEGREE[self.spaces.dim]
        return [
            state_residual(state, self.form, y, u, v, degree),
            adjoint_residual(state, self.model.observations.forms, p, y, v, degree),
        ]

    @abstractmethod
    def varying_bounds(self) -> dict[str, fd.Function]:
        """Those of "lower" and "upper" that vary in space, as the scheme imposes them."""

    # Its projection formula. `ControlLaw` describes the first three.

    @property
    @abstractmethod
    def box(self) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def respond(self, p: np.ndarray, weights: CostWeights) -> Response: ...

    @abstractmethod
    def derivative(self, response: Any, free: np.ndarray) -> ControlDerivative: ...

    @abstractmethod
    def beta_derivative(self, response: Any, free: np.ndarray) -> BetaDerivative:
        """Linearise one of its own responses in β, which a budget lets vary."""

    # What it says of a solution.

    @abstractmethod
    def indicators(self, fields: ControlFields) -> ControlIndicators: ...

    def linear_projection(self, fields: ControlFields) -> np.ndarray:
        """The control's linear L² projection at the corners. It has the same load."""
        return self.patch.at_corners(fields.control)

    def expressions(self, fields: ControlFields) -> tuple[Expr, Expr]:
        """The control and its subgradient, as UFL that is exact at every point."""
        place = self.form.place
        control, subgradient = (
            place.as_source(field) + place.as_flux(field)
            for field in (fields.control, fields.subgradient)
        )
        return control, subgradient

    @property
    def errs_only_at_kinks(self) -> bool:
        """Whether E_u comes from the cells that ũ's kinks cut, so that ũ can forecast it."""
        return False

    @property
    def kink_emphasis(self) -> float:
        """How many times E_u,K² counts in a forecast, since it falls more slowly at kinks."""
        return 1.0

    # Its size.

    @abstractmethod
    def own_dofs(self, counts: PatchCounts) -> int:
        """What the control adds to the paper's Ndof, on a patch of this size."""

    @property
    def ndof(self) -> int:
        """The paper's Ndof on this mesh."""
        free = self.model.dirichlet.free_vertex_count
        return self._fields * free + self.own_dofs(self.patch.counts(free))

    @property
    def _fields(self) -> int:
        """How many unknowns each free vertex has."""
        return 2 if self.solves_for_adjoint else 1

    def ndof_counter(self) -> NdofCounter:
        """What gives the Ndof of a finer mesh. Making it is collective, and rank 0 uses it."""
        dirichlet_parts = boundary_parts(self.spaces, self.model.dirichlet.facets)
        counts = self.patch.counter()
        record = origin(self.spaces.mesh)
        characteristic = cache(lambda: euler_characteristic(record.whole.first.arrays))

        def ndof_of(mesh: MeshArrays, subdivisions: int) -> int:
            vertices = len(mesh.points)
            if subdivisions:
                vertices = mesh_vertices_after(mesh, characteristic(), subdivisions)
            fixed_facets = mesh.facets[np.isin(mesh.facet_parts, dirichlet_parts)]
            free = vertices - vertices_after(fixed_facets, subdivisions)
            return self._fields * free + self.own_dofs(counts(mesh, subdivisions, free))

        return ndof_of
