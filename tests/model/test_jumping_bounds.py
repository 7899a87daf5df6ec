"""No control lies where a bound that jumps forbids it."""

import firedrake as fd
import numpy as np
import pytest
from model_cases import CASES, case, inflows, solved
from support import SCHEMES, long

import firedrake_sparse as fs


def where_it_acts(solution):
    """The corners of the cells in which the control is not zero, in shape (cells, corners, dim)."""
    mesh = solution.mesh
    magnitudes = fd.assemble(
        abs(solution.control_expression) * fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx(degree=4)
    )
    at_corners = solution.control.dat.data_ro[solution.control.cell_node_map().values]
    acts = (magnitudes.dat.data_ro > 0) | at_corners.any(axis=1)
    return mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values[acts]]


@pytest.mark.parametrize(
    ("scheme", "dim", "ranks"),
    [("p1", 2, 1), long("p0", 2, 2), long("variational", 2, 1),
     long("p0", 3, 1), long("p1", 3, 2), long("variational", 3, 2)],
)  # fmt: skip
@pytest.mark.sampled
def test_a_zone_that_is_kept_out(scheme, dim, ranks, tmp_path):
    """The whole surface is at about 180, and loses 15 * 160 for each unit of its size."""
    summary = solved(case("keep-out", dim), tmp_path, f"--scheme={scheme}", "--max-dofs=5e3", ranks=ranks)
    heights = where_it_acts(fs.load(tmp_path).solution)[..., -1]
    limit = 0.052 if dim == 2 else 0.173
    assert heights.max() <= limit * (1 + 1e-9)
    assert inflows(summary["balance"])["control"] == pytest.approx(2400 * (0.52 if dim == 2 else 0.24), rel=0.1)
    if dim == 2:  # The control presses against the jump, and the first mesh's cells are 0.03 high.
        assert heights.max() > limit - 0.001


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.study
def test_the_mould_is_not_heated_near_its_cavity_or_its_channels(ranks, tmp_path):
    solved(CASES / "mould.toml", tmp_path, "--alpha=1e-14", "--max-levels=1", ranks=ranks)
    corners = where_it_acts(fs.load(tmp_path).solution)
    x, y, z = np.moveaxis(np.random.default_rng(0).dirichlet([1] * 4, 200) @ corners, 2, 0)
    assert x.size and ((y <= 0.1) & (z >= 0.027) & ((z <= 0.052) | (x <= 0.042) | (x >= 0.158))).all()


MASK = fs.Field(values=np.repeat([[1.0] * 3, [0.0] * 3], 50, axis=0), extent=[[-0.2, 0.8], [0, 1]], outside=0)


@pytest.mark.parametrize(
    ("scheme", "upper"),
    [
        ("variational", "30 * (x <= 0.25)"),
        long("p1", "30 * (x <= 0.25)"),
        long("p0", "30 * (x^2 + y^2 < 0.09)"),
        long("p1", "30 * (mask > 0.5)"),
    ],
)
def test_jumps_along_facets_on_curves_and_from_files(scheme, upper):
    problem = fs.Problem(alpha=1e-4, beta=0, lower=0, upper=upper, target=1, data={"mask": MASK})
    *_, last = fs.adapt(problem, "unit-square", scheme, max_dofs=3000)
    corners = where_it_acts(last.solution)
    reach = np.linalg.norm(corners, axis=2) if "^" in upper else corners[..., 0]
    limit = 0.25 if "0.25" in upper else 0.3
    assert 0.97 * limit < reach.max() <= limit * (1 + 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_boundary_control_keeps_out_too(scheme):
    sides = {"bottom": {"neumann": 0}, "default": {"dirichlet": 0}}
    problem = fs.Problem(
        alpha=1e-4, beta=0, lower=0, upper="3 * (x < 0.3)", target=1, control_boundary="bottom", boundary=sides
    )
    *_, last = fs.adapt(problem, "unit-square", scheme, max_dofs=3000)
    x = fd.SpatialCoordinate(last.mesh)[0]
    assert fd.assemble(fd.conditional(x > 0.3, abs(last.solution.control_expression), 0) * fd.ds(degree=12)) == 0
    assert last.solution.control_l1 == pytest.approx(0.9, rel=0.02)


def plate_by_series(points):
    """The state of hand-twin.toml."""
    n = np.arange(400)
    factors = []
    for length, middles, half in ((0.2, (0.025, 0.175), 0.0125), (0.15, (0.04, 0.11), 0.025)):
        k = n * np.pi / length
        heated = sum(np.cos(k * middle) for middle in middles) * 2 * half * np.sinc(k * half / np.pi)
        factors.append((k, heated * np.where(n, 2, 1) / length))
    (k, a), (m, b) = factors
    modes = 9200 * np.outer(a, b) / (0.24 * np.add.outer(k**2, m**2) + 40)
    return np.cos(np.outer(points[0], k)) @ modes @ np.cos(np.outer(m, points[1])) - 20


@pytest.mark.long
@pytest.mark.parametrize(("scheme", "ranks"), [("p0", 1), ("p1", 2), ("variational", 2)])
@pytest.mark.sampled
def test_heaters_that_the_bounds_prescribe(scheme, ranks, tmp_path):
    summary = solved(case("hand", 2), tmp_path, f"--scheme={scheme}", "--max-dofs=1.5e4", ranks=ranks)
    off = plate_by_series([(np.arange(400) + 0.5) / 2000] * 2 * np.array([[1], [0.75]])) - 20
    (misfit,) = summary["misfits"]
    assert inflows(summary["balance"])["control"] == pytest.approx(46)
    found = [misfit["rms"], misfit["lowest"]["value"], misfit["highest"]["value"]]
    assert found == pytest.approx([np.sqrt((off**2).mean()), off.min(), off.max()], rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.study
def test_the_trays_heaters_have_their_power_and_its_coarse_mesh_is_not_called_settled(ranks, tmp_path):
    summary = solved(case("hand", 3), tmp_path, "--max-dofs=1.5e4", ranks=ranks)
    assert inflows(summary["balance"])["control"] == pytest.approx(46)
    assert not summary["verdict"]["settled"]
