"""The state and adjoint equations, assembled."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..common.parallel import anywhere, total
from ..discretisation.linear_data import data_loads
from ..discretisation.matrices import Matrix, Stiffness, assembled, load_vector
from ..discretisation.spaces import function
from ..forms.equation import Equation
from ..forms.optimality import curvature
from ..model.model import Model


class Operator:
    """An equation's a(z, v), on the nodes that are not `fixed`. Its matrix may be had from its `transpose`."""

    def __init__(
        self,
        equation: Equation,
        space: fd.FunctionSpace,
        fixed: np.ndarray,
        transpose: "Operator | None" = None,
    ) -> None:
        self._equation, self._space, self._fixed = equation, space, fixed
        z, v = fd.TrialFunction(space), fd.TestFunction(space)
        self.matrix: Stiffness = (
            transpose.matrix.transpose() if transpose else Stiffness(equation.form(z, v), fixed)
        )

    def apply(self, z: np.ndarray, precise: bool) -> np.ndarray:
        """Where z is nearly constant, rounding in the matrix can outweigh a weak absorption, or a poor conductor
        next to a good one. The form, which is `precise` and slower, takes z's differences first.
        """
        if not precise:
            return self.matrix @ z
        field = function(self._space, np.where(self._fixed, 0.0, z))
        load = load_vector(self._fixed, self._equation.form(field, fd.TestFunction(self._space)))
        return np.where(self._fixed, self.matrix.diagonal * z, load)


@dataclass(frozen=True)
class Tangent:
    """Where nonlinear equations are linearised. Without an `adjoint`, d″(y) p is left out, as by Gauss and Newton."""

    state: fd.Function
    adjoint: fd.Function | None = None
    convex: bool = False


class Equations:
    """K y = N + F and Kᵀ p = M y − Y, where N is the control's load.

    The unknown y is the state less `lifting`, so it is zero at the `fixed` nodes, as p is. Elsewhere the lifting
    is the state's expected level, so that tolerances are relative to how much the state varies.
    Nonlinear ones are linearised at a `tangent`, or else at the lifting.
    """

    def __init__(
        self, model: Model, space: fd.FunctionSpace, tangent: Tangent | None = None
    ) -> None:
        spaces, state, observation, loads = (
            model.spaces,
            model.state,
            model.observation,
            model.loads,
        )
        self.comm, self.symmetric, self.fixed = (
            spaces.comm,
            state.symmetric,
            model.dirichlet.fixed_in(space),
        )
        self.lifting = model.dirichlet.lifting(space)
        level = (
            self._mean(self.lifting.dat.data_ro, self.fixed)
            if state.held
            else self._observed_level(model)
        )
        self.lifting.dat.data[~self.fixed] = level
        v, degree = fd.TestFunction(space), 2 * space.ufl_element().degree()

        source = [*data_loads(spaces, state.inside.load, loads.source, v), *state.side_loads(v)]
        target = data_loads(
            spaces, observation.measure.restrict(observation.target), loads.target, v
        )
        target += observation.on_side(observation.side_target * v)
        tangent, z = tangent or Tangent(self.lifting), fd.TrialFunction(space)
        y, p, linear = tangent.state, tangent.adjoint, state.linearised(tangent.state)
        source += [-form for form in state.remainder(y, v)]
        if level or not state.homogeneous:
            source.append(-linear.form(self.lifting, v))
            target.append(-observation.product(self.lifting, v, degree))
        mass = observation.product(z, v, degree)
        if p is not None:
            mass = sum(
                (-form for form in curvature(state, observation, y, p, z, v, tangent.convex)), mass
            )
            target += curvature(state, observation, y, p, self.lifting - y, v, tangent.convex)
        self.state = Operator(linear, space, self.fixed)
        self.adjoint = (
            self.state
            if self.symmetric
            else Operator(state.adjoint(y), space, self.fixed, self.state)
        )
        self.stiffness, self.adjoint_stiffness = self.state.matrix, self.adjoint.matrix
        products, at_points = assembled(mass), np.zeros(len(self.fixed))
        if sensors := model.sensors:
            sources, weights = sensors.sources(space), sensors.weights[sensors.own]
            products = products.copy()  # Firedrake's own takes no new entries.
            products.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            products.axpy(1.0, sources.gram(weights), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            at_points = sources @ (
                weights
                * (sensors.targets[sensors.own] - sources.transposed(self.lifting.dat.data_ro))
            )
        self.mass = Matrix(products, self.fixed, self.fixed)
        self.is_steadied = state.penalty is not None
        self.source_load = load_vector(self.fixed, *source)
        self.target_load = load_vector(self.fixed, *target) + ~self.fixed * at_points

    def _observed_level(self, model: Model) -> float:
        """The mean of the target, in the first kind of place that is observed."""
        spaces, observation = model.spaces, model.observation
        if anywhere(self.comm, observation.measure.by_cell):
            return self._mean(
                model.loads.target.mean(spaces).dat.data_ro,
                spaces.volumes * observation.measure.by_cell,
            )
        if side := observation.side:
            return fd.assemble(side.integral(observation.side_target)) / fd.assemble(
                side.integral(fd.Constant(1))
            )
        assert model.sensors
        return float(np.average(model.sensors.targets, weights=model.sensors.weights))

    def _mean(self, values: np.ndarray, weights: np.ndarray) -> float:
        return total(self.comm, (values * weights)[weights != 0]) / total(self.comm, weights)

    def shift(self, share: float) -> None:
        """Add this share of the diagonal to both matrices."""
        for matrix in dict.fromkeys([self.stiffness, self.adjoint_stiffness]):
            matrix.shift(share)

    def residuals(
        self, y: np.ndarray, p: np.ndarray, control_load: np.ndarray, precise: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        state = self.state.apply(y, precise) - control_load - self.source_load
        return state, self.adjoint.apply(p, precise) - (self.mass @ y - self.target_load)
