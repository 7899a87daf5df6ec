"""What the solvers assemble equals each scheme's optimality system, as its forms state it."""

import firedrake as fd
import numpy as np
import pytest
from support import SCHEMES

import firedrake_sparse as fs
from firedrake_sparse.discretisation.spaces import function
from firedrake_sparse.model.model import Model
from firedrake_sparse.solvers.newton import Newton
from firedrake_sparse.solvers.system import system

PROBLEM = fs.Problem(
    alpha=0.25, beta=0.25, lower=-1, upper=2, source="1 + x*y", target="x - y", diffusion="1 + x", reaction=2,
    control_region=1, observation_region=1,
    boundary={1: {"dirichlet": "2 + y"}, 2: {"robin": 3, "neumann": "y"}, "default": {"neumann": 1}},
)  # fmt: skip


@pytest.mark.parametrize(("scheme", "dim"), [*((scheme, 2) for scheme in SCHEMES), ("p1", 3)])
def test_residuals_equal_the_forms(scheme, dim):
    grid = fd.UnitSquareMesh(8, 4) if dim == 2 else fd.UnitCubeMesh(8, 2, 2)
    x = fd.SpatialCoordinate(grid)
    mesh = fd.RelabeledMesh(
        grid, [fd.Function(fd.FunctionSpace(grid, "DG", 0)).interpolate(fd.conditional(x[1] < 0.5, 1, 0))], [1]
    )
    model, random = Model(PROBLEM, mesh), np.random.default_rng(dim)
    with system(model, scheme, "direct", None) as discrete:
        equations, linear = discrete.equations, model.spaces.linear
        free = ~equations.fixed
        y, u = free * random.normal(size=len(free)), random.random(len(discrete.control.box[0]))
        # Its kinks lie between cells, so that the forms' quadrature is exact.
        steps = np.array([0, 0.25, 0.5, 0.75, 0.5, 0.25, -0.25, -0.75, -1])
        p = steps[np.rint(8 * mesh.coordinates.dat.data_ro[:, 0]).astype(int)]
        parts = [function(discrete.scheme.control_space, part) for part in np.split(u, 2)] if len(u) else []
        forms = discrete.scheme.optimality_system(function(linear, y) + equations.lifting, function(linear, p), parts)
        state, adjoint, *rows = (fd.assemble(form).dat.data_ro for form in forms)
        found = Newton(equations, discrete.control, discrete.ladder, None).residual(np.concatenate([y, p, u]))
    expected = np.concatenate([free * state, free * adjoint / 0.5, *(row / 0.25 for row in rows)])
    acts = np.concatenate([np.ones(2 * len(free), bool), *(row != 0 for row in rows)])
    assert acts[2 * len(free) :].sum() >= len(u) / 2
    assert found[acts] == pytest.approx(expected[acts], abs=1e-12)
