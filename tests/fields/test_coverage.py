"""Data in problems: what they cover where they are used, and their values on a face of the domain."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from reading import FILES, lattice, rounded
from scipy.spatial import Delaunay
from support import python

import firedrake_sparse as fs
from firedrake_sparse.common.warning import SparseWarning
from firedrake_sparse.model.data_lines import data_lines
from firedrake_sparse.model.model import Model

ROD = """algebraic3d
solid rod = cylinder (0, 0, -1; 0, 0, 2; 0.5) and plane (0, 0, 0; 0, 0, -1) and plane (0, 0, 1; 0, 0, 1);
tlo rod;
"""


@pytest.fixture(scope="module")
def cube():
    return fs.make_mesh("unit-cube", maxh=0.25)


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    path = tmp_path_factory.mktemp("rod") / "rod.geo"
    path.write_text(ROD)
    return fs.make_mesh(fs.Domain(file=path, boundaries={"wall": "x^2 + y^2 > 0.22"}))


def model_of(field, mesh, side=None):
    problem = fs.Problem(alpha=1, beta=0, target="f", data={"f": field}, observation_boundary=side)
    return Model(problem, mesh)


def root_mean_square(model, shift=0):
    """Of the target less `shift`, on the observed side."""
    (misfit,) = model.observations.forms
    square, area = (fd.assemble(misfit.place.integral(each)) for each in ((misfit.target - shift) ** 2, fd.Constant(1)))
    return np.sqrt(square / area)


def shares(model):
    return {use: covered.share for use, covered in model.library.sources[0].uses.items()}


def wall(count):
    square = lattice(2, count)
    angles = 2 * np.pi * square[:, 0]
    return np.column_stack([np.cos(angles) / 2, np.sin(angles) / 2, square[:, 1]]), Delaunay(square).simplices


def test_a_dished_face(cube):
    table = np.loadtxt(FILES / "dished.csv", delimiter=",", skiprows=1)
    assert table[:, 3] == pytest.approx(100 * np.sin(np.pi * table[:, :2]).prod(axis=1), abs=1e-3)
    model = model_of(fs.Field(FILES / "dished.csv"), cube, "top")
    assert root_mean_square(model) == pytest.approx(50, rel=0.01)
    assert data_lines(model)[-2:] == [
        "    They cover 100.0% of the place where target on observation_boundary is used.",
        "      The data lie on a surface, and are interpolated along it.",
    ]


@pytest.mark.parametrize("outside", [None, 0])
def test_a_mesh_in_single_precision(outside):
    mesh = fs.make_mesh(fs.Domain(file=FILES / "plate.geo", boundaries={"top": "z > 0.0099"}))
    model = model_of(fs.Field(FILES / "float32.vtu", outside=outside), mesh, "top")
    assert root_mean_square(model) == pytest.approx(np.sqrt(70**2 + 100**2 / 12), rel=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*through the space between")
@pytest.mark.parametrize("form", ["points", "a few points", "surface mesh", "solid mesh"])
def test_a_cylinders_wall(form, rod, tmp_path):
    points, triangles = wall(41)
    if form == "a few points":
        points = wall(17)[0].reshape(17, 17, 3)[:, ::16].reshape(-1, 3)
    values = 70 + points @ [60, 0, 40]
    field = fs.Field(points=rounded(points, 6), values=rounded(values, 6), outside=0)
    if "mesh" in form:
        cells = ("triangle", triangles)
        if form == "solid mesh":
            points = wall(13)[0][:-13]
            values = 70 + points @ [60, 0, 40]
            cells = ("tetra", Delaunay(points).simplices)
        meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.float32(points), [cells], {"T": values}))
        field = fs.Field(tmp_path / "a.vtu", outside=0)
    model = model_of(field, rod, "wall")
    x, _, z = fd.SpatialCoordinate(rod)
    assert list(shares(model).values()) == [1]
    # The field's range is 100.
    assert root_mean_square(model, 70 + 60 * x + 40 * z) < 1


def test_a_wall_that_stands_for_a_solid_gives_a_warning(rod):
    points = wall(21)[0]
    with pytest.warns(SparseWarning, match="where target is used, its data lie on a surface"):
        model_of(fs.Field(points=points, values=points[:, 2]), rod)


@pytest.mark.parametrize("outside", [0, "nearest"])
@pytest.mark.parametrize("depth", [0, 1e-4])
def test_data_of_the_opposite_face_are_refused(depth, outside, cube):
    square = lattice(2, 11)
    top = np.column_stack([square, 1 - depth * np.sin(np.pi * square).prod(axis=1)])
    with pytest.raises(fs.InputError, match="data.f: its data cover none of the place where target is used"):
        model_of(fs.Field(points=top, values=square[:, 0], outside=outside), cube, "bottom")


def test_data_of_one_face_do_not_spread_to_others_unnoticed(cube):
    square = lattice(2, 5)
    top = {"points": np.column_stack([square, np.ones(25)]), "values": square[:, 0]}
    with pytest.raises(fs.InputError, match="cover only 15% .* constant across them, and not 0"):
        model_of(fs.Field(**top, outside=0), cube, "left")
    with pytest.warns(SparseWarning, match="cover only 15% .* constant across them"):
        model_of(fs.Field(**top, outside=0), cube)


@pytest.mark.parametrize("size", [1e-6, 1, 1e4])
def test_a_patch_is_measured_and_a_speck_is_refused(size):
    mesh = fs.make_mesh("unit-square", scale=size)

    def patch(width, **keys):
        return model_of(fs.Field(points=size * width * lattice(2, 2), values=[1, 2, 3, 4], **keys), mesh)

    assert shares(patch(0.2, outside=0)) == {"target": pytest.approx(0.04, abs=0.002)}
    assert data_lines(patch(0.2, outside=0))[-1].endswith("and where there are none it takes 0.")
    for outside in (0, "nearest"):
        with pytest.raises(fs.InputError, match="cover (none|only .*%) of the place.*give scale"):
            patch(1e-3, outside=outside)


def test_gaps_do_not_count_as_covered():
    values = np.full((101, 101), np.nan)
    values[:51] = 1
    model = model_of(fs.Field(values=values, outside="nearest"), fs.make_mesh("unit-square"))
    assert shares(model) == {"target": pytest.approx(0.505, abs=0.002)}
    assert model.library.sources[0].interpolant.nearest(np.array([[0.9, 0.3]]))[1] == pytest.approx(0.4)


SHARES = """
import firedrake_sparse as fs
from firedrake_sparse.model.data_lines import data_lines
from firedrake_sparse.model.model import Model

corner = fs.Field(points=[[0, 0], [0.5, 0], [0, 0.5]], values=[1, 2, 3], outside=0)
data = {"f": corner, "spare": fs.Field(values=[[1, 2], [3, 4]])}
problem = fs.Problem(alpha=1, beta=0, target="f", boundary={"left": {"neumann": "f"}}, data=data)
mesh = fs.make_mesh("unit-square")
lines = data_lines(Model(problem, mesh))
if mesh.comm.rank == 0:
    print(*lines, sep="\\n")
try:
    Model(fs.Problem(alpha=1, beta=0, target=corner, observation_boundary="right"), mesh)
except fs.InputError as error:
    assert all(mesh.comm.allgather("cover none" in str(error)))
else:
    raise SystemExit("It was not refused.")
"""


@pytest.mark.long
def test_each_key_has_its_share_on_two_ranks():
    lines = python("-c", SHARES, ranks=2).stdout.splitlines()
    found = {line.split("where ")[1]: float(line.split()[2].rstrip("%")) for line in lines if "They cover" in line}
    assert found == pytest.approx({"boundary.left.neumann is used, and ": 50, "target is used, and ": 12.5}, abs=0.2)
    assert lines[-1] == "    No key uses them."
