"""NumPy gives a formula the values that Firedrake's kernel gives it."""

import firedrake as fd
import numpy as np
import pytest
import ufl

import firedrake_sparse as fs
from firedrake_sparse.discretisation.pointwise import is_plain, values_in_cells
from firedrake_sparse.discretisation.spaces import Spaces, function, nodes_of

SMOOTH = "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "exp", "erf"


@pytest.mark.parametrize("shape", ["l-shape", "fichera"])
def test_every_operation_agrees_with_the_kernel(shape):
    spaces = Spaces(fs.make_mesh(shape))
    x, y, *_ = fd.SpatialCoordinate(spaces.mesh)
    chance = np.random.default_rng(0)
    own = spaces.constant, spaces.broken(1), spaces.linear, spaces.broken(2)
    a, b, c, d = (function(space, chance.random(space.dim())) for space in own)
    numbers = fd.Constant([0.3, 2.5])
    t = (x + 2 * y + d / 10) / 4
    waves = sum(getattr(ufl, name)(t) for name in SMOOTH)
    choice = ufl.conditional(ufl.Or(ufl.And(x < 0.21, y >= -0.37), ufl.Not(ufl.ne(a, 2))), b, ufl.min_value(c, t))
    expression = waves + choice + abs(t) ** numbers[1] * ufl.ln(2 + t) - t**3 / ufl.sqrt(1 + a) + ufl.atan2(y, 2 + x)

    space = spaces.broken(3)
    expected = fd.Function(space).interpolate(expression).dat.data_ro[space.cell_node_map().values]
    assert is_plain(spaces, expression) and not is_plain(spaces, expression + c.dx(0))
    found = values_in_cells(spaces, expression, nodes_of(space), np.arange(spaces.cell_count))
    assert np.concatenate([values for _, values in found]) == pytest.approx(expected, abs=1e-12)
