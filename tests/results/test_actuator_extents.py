"""An actuator's point and extent, against supports that are known in closed form."""

import math

import firedrake as fd
import pytest

import firedrake_sparse as fs


@pytest.mark.long
@pytest.mark.parametrize("scheme, cells", [("p0", 1), ("p1", 2), ("variational", 0.5)])
def test_a_ring_has_its_point_on_it_and_its_outer_diameters_as_extents(scheme, cells):
    """|p| > β where 1/4 < s < 3/4, for s = sin(πx/2) sin(πy)."""
    s = "sin(pi * x / 2) * sin(pi * y)"
    problem = fs.Problem(alpha=1, beta=0.75, exact=fs.Exact(state=s, adjoint=f"-4 * {s} * (1 - {s})"))
    (ring,) = fs.solve(problem, fd.RectangleMesh(40, 40, 2, 1), scheme=scheme).actuators
    assert [ring["x"], ring["y"]] == pytest.approx([1, 0.5], abs=0.01)
    assert 0.25 < math.sin(math.pi * ring["point_x"] / 2) * math.sin(math.pi * ring["point_y"]) < 0.75
    share = 1 - 2 * math.asin(0.25) / math.pi
    assert [ring["extent_x"] / 2, ring["extent_y"]] == pytest.approx([share, share], abs=cells / 40)
    assert (ring["name"], ring["point_z"], ring["extent_z"]) == ("actuator_1", None, None)
