"""What the state and adjoint equations gain when the mesh is bent onto its geometry, by x → x + V.

V is of order h² on one layer of cells. So there it is enough to keep the terms of first order in ∇V, which no
thin cell can make singular. On the boundary, the data move with V, and the measure is exact.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..discretisation.data import Data
from ..discretisation.fields import within
from ..discretisation.quadrature import DATA_DEGREE, cell_measure
from ..discretisation.spaces import function
from .equations import operator


def _moved(data: Data, datum: Any) -> Any:
    x = fd.SpatialCoordinate(data.mesh)
    return ufl.replace(ufl.algorithms.expand_derivatives(datum), {x: x + data.curving.displacement})


def where_finite(change: np.ndarray) -> np.ndarray:
    """A datum need not be defined just outside the domain, where a displaced point may lie. It then does not move."""
    return np.where(np.isfinite(change), change, 0.0)


def curved_lifting(data: Data, space: fd.FunctionSpace) -> fd.Function:
    """By how much the Dirichlet data differ at the displaced nodes."""
    boundaries = data.boundaries
    moved = boundaries.lifting(space, lambda datum: _moved(data, datum))
    return function(space, where_finite(moved.dat.data_ro - boundaries.lifting(space).dat.data_ro))


def shape_residuals(
    data: Data, state: fd.Function, adjoint: fd.Function, control: fd.Function, lift: fd.Function
) -> list[fd.Form]:
    """The change in the residual of each equation, where `lift` is the `curved_lifting`."""
    v, gradient = fd.TestFunction(lift.function_space()), fd.grad(data.curving.displacement)
    identity, growth = fd.Identity(data.spaces.dim), fd.tr(gradient)
    distortion = growth * identity - gradient - gradient.T
    stretch = fd.sqrt(fd.dot(ufl.cofac(identity + gradient), fd.FacetNormal(data.mesh)) ** 2)
    dx = cell_measure(data.mesh, DATA_DEGREE[data.spaces.dim])
    misfit = within(data.observed, state) - data.projected_target.linear

    forms = []
    for z, load in ((state, control + data.projected_source.linear), (adjoint, misfit)):
        sink = (0 if data.reaction is None else data.reaction * z) - load
        form = (data.diffusion * fd.inner(distortion * fd.grad(z), fd.grad(v)) + growth * sink * v) * dx
        for side in data.boundaries.natural:
            outflow = (0 if side.robin is None else side.robin * z) - (side.neumann if z is state else 0)
            if z is state or side.robin is not None:
                form += data.boundaries.integral((stretch * _moved(data, outflow) - outflow) * v, side)
        forms.append(form)
    return [forms[0] + operator(data, lift, v), forms[1] - within(data.observed, lift) * v * dx]
