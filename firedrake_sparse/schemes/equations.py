"""The state and adjoint equations, which all schemes share."""

from typing import Any

import firedrake as fd
import numpy as np

from ..discretisation.data import Data
from ..discretisation.fields import is_cellwise_constant, within
from ..discretisation.linear_data import data_loads
from ..discretisation.matrices import Matrix, Stiffness, load_vector
from ..discretisation.quadrature import DATA_DEGREE, cell_measure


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

    The unknown y is the state less `lifting`, so it is zero at the `fixed` nodes, as p is.
    """

    def __init__(self, data: Data, space: fd.FunctionSpace) -> None:
        boundaries = data.boundaries
        self.space, self.comm = space, data.comm
        self.fixed = boundaries.fixed if space == data.spaces.linear else boundaries.nodes(space, boundaries.dirichlet)
        self.lifting = boundaries.lifting(space)
        y, v = fd.TrialFunction(space), fd.TestFunction(space)
        dx = cell_measure(data.mesh, 2 * space.ufl_element().degree())

        source = data_loads(data.spaces, data.source, data.projected_source, v)
        source += [boundaries.integral(side.neumann * v, side) for side in boundaries.natural]
        target = data_loads(data.spaces, within(data.observed, data.target), data.projected_target, v)
        if not all(side.is_zero for side in boundaries.dirichlet):
            source.append(-operator(data, self.lifting, v))
            target.append(-within(data.observed, self.lifting) * v * dx)

        self.stiffness = Stiffness(operator(data, y, v), self.fixed)
        self.mass = Matrix(within(data.observed, y * v) * dx, self.fixed, self.fixed)
        self.source_load = load_vector(self.fixed, *source)
        self.target_load = load_vector(self.fixed, *target)

    def residuals(self, y: np.ndarray, p: np.ndarray, control_load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        K, M = self.stiffness, self.mass
        return K @ y - control_load - self.source_load, K @ p - M @ y + self.target_load
