"""The state and adjoint equations, which all schemes share."""

from typing import Any

import firedrake as fd
import numpy as np

from ..discretisation.data import Data
from ..discretisation.fields import is_cellwise_constant, within
from ..discretisation.linear_data import data_loads
from ..discretisation.matrices import Matrix, Stiffness, load_vector
from ..discretisation.quadrature import DATA_DEGREE, cell_measure
from ..discretisation.spaces import function
from ..parallel import total


def operator(data: Data, z: Any, v: Any) -> fd.Form:
    """a(z, v) = (κ ∇z, ∇v) + (c z, v) + ⟨r z, v⟩, the last over the Robin sides."""
    degree = v.ufl_element().degree()

    def dx(factor: Any, exact: int) -> fd.Measure:
        return cell_measure(
            data.mesh, exact if is_cellwise_constant(factor) else max(exact, DATA_DEGREE[data.spaces.dim])
        )

    form = data.diffusion * fd.inner(fd.grad(z), fd.grad(v)) * dx(data.diffusion, 2 * degree - 2)
    if data.reaction is not None:
        form += data.reaction * z * v * dx(data.reaction, 2 * degree)
    for side in data.boundaries.natural:
        if side.robin is not None:
            form += data.boundaries.integral(side.robin * z * v, side)
    return form


class Equations:
    """K y = N + F and K p = M y − Y, where N is the control's load.

    The unknown y is the state less `lifting`, so it is zero at the `fixed` nodes, as p is. Elsewhere the lifting
    is the state's expected level, so that tolerances are relative to how much the state varies.
    """

    def __init__(self, data: Data, space: fd.FunctionSpace) -> None:
        boundaries = data.boundaries
        self.space, self.comm, self._data = space, data.comm, data
        self.fixed = boundaries.fixed if space == data.spaces.linear else boundaries.nodes(space, boundaries.dirichlet)
        self.lifting = boundaries.lifting(space)
        self.lifting.dat.data[~self.fixed] = level = self._level()
        y, v = fd.TrialFunction(space), fd.TestFunction(space)
        dx = cell_measure(data.mesh, 2 * space.ufl_element().degree())

        source = data_loads(data.spaces, data.source, data.projected_source, v)
        source += [boundaries.integral(side.neumann * v, side) for side in boundaries.natural]
        target = data_loads(data.spaces, within(data.observed, data.target), data.projected_target, v)
        if level or not all(side.is_zero for side in boundaries.dirichlet):
            source.append(-operator(data, self.lifting, v))
            target.append(-within(data.observed, self.lifting) * v * dx)

        self.stiffness = Stiffness(operator(data, y, v), self.fixed)
        self.mass = Matrix(within(data.observed, y * v) * dx, self.fixed, self.fixed)
        self.source_load = load_vector(self.fixed, *source)
        self.target_load = load_vector(self.fixed, *target)

    def _level(self) -> float:
        """The mean of the Dirichlet values, or else of the target."""
        data = self._data
        if data.boundaries.dirichlet:
            values = self.lifting.dat.data_ro[self.fixed]
            return total(self.comm, values) / total(self.comm, len(values))
        observed = data.spaces.volumes * (1 if data.observed is None else data.observed.dat.data_ro)
        return total(self.comm, observed * data.projected_target.mean(data.spaces).dat.data_ro) / total(
            self.comm, observed
        )

    def operator_on(self, z: np.ndarray, precise: bool) -> np.ndarray:
        """K z. Where z is nearly constant, rounding in the matrix can outweigh a weak Robin term, a tiny reaction
        or a poor conductor next to a good one. The form, which is slower, takes z's differences first.
        """
        if not precise:
            return self.stiffness @ z
        field = function(self.space, np.where(self.fixed, 0.0, z))
        load = load_vector(self.fixed, operator(self._data, field, fd.TestFunction(self.space)))
        return np.where(self.fixed, self.stiffness.diagonal * z, load)

    def residuals(
        self, y: np.ndarray, p: np.ndarray, control_load: np.ndarray, precise: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        state = self.operator_on(y, precise) - control_load - self.source_load
        return state, self.operator_on(p, precise) - (self.mass @ y - self.target_load)
