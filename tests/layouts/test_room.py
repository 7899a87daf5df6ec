"""Where shapes may lie, and the walls that bores leave."""

import numpy as np
import pytest
import shapely
from layout_cases import solved, summary_of

import firedrake_sparse as fs
from firedrake_sparse.inputs.layout import order_of
from firedrake_sparse.layouts.room import Room, segments_of
from firedrake_sparse.layouts.site import Site
from firedrake_sparse.meshes.origins import origin


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_an_outline_has_no_piece_that_is_only_rounding(scale):
    corners = scale * np.array([[0, 0], [1e-19, 0], [1, 0], [1, 1], [1 - 1e-16, 1], [0, 1]])
    assert np.linalg.norm(np.diff(segments_of(shapely.Polygon(corners)), axis=1), axis=2) == pytest.approx(scale)


@pytest.mark.parametrize(("scale", "length"), [(1, 0.7), (1e-3, 1)])
def test_the_wall_beside_a_bore(scale, length):
    shape = {"cylinder": {"diameter": 0.2 * scale, "length": length * scale, "from": "floor"}}
    problem = fs.Problem(target=1, layout={"count": 1, "shape": shape})
    mesh = fs.make_mesh(fs.Domain(shape="unit-cube", boundaries={"floor": "z == 0"}), scale=scale)
    site = Site(origin(mesh).whole, problem, "layout", "floor")
    room = Room(site, order_of(problem.layout, problem.scope))
    assert room.walls_left(scale * np.array([[0.5, 0.5], [0.13, 0.6]])) / scale == pytest.approx([0.4, 0.03])


@pytest.mark.long
@pytest.mark.parametrize(("clearance", "is_thin"), [({}, True), ({"side": 0.03}, False)])
@pytest.mark.sampled
def test_a_thin_wall_that_was_not_asked_for_gets_a_warning(clearance, is_thin, tmp_path):
    out = solved(
        tmp_path,
        domain={"shape": "unit-cube", "boundaries": {"floor": "z == 0", "side": "x == 0"}},
        problem={"target": 1, "observation_boundary": "side", "reaction": 30},
        boundary={"default": {"neumann": 0}},
        layout={
            "count": 1,
            "shape": {"cylinder": {"diameter": 0.4, "length": 0.7, "from": "floor"}},
            "upper": 0.01,
            "clearance": clearance,
        },
        adapt={"max_levels": 1},
    )
    assert ("thin_wall" in [each["code"] for each in summary_of(out)["warnings"]]) == is_thin
