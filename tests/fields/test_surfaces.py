"""Data on a face are interpolated along it, and data in a body are not mistaken for those."""

import meshio
import numpy as np
import pytest
from reading import FILES, SLOPES, from_file, lattice, probes, rounded, source
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation
from support import long

import firedrake_sparse as fs
from firedrake_sparse.data.base import Usage

TILT = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()


def dish(depth):
    return lambda u, v: np.column_stack([u, v, 1 - depth * 16 * u * (1 - u) * v * (1 - v)])


def cylinder(u, v):
    return np.column_stack([0.3 * np.cos(2 * np.pi * u), 0.3 * np.sin(2 * np.pi * u), v])


def dome(u, v):
    return np.column_stack([np.cos(3 * u) * np.cos(2 * v - 1), np.sin(3 * u) * np.cos(2 * v - 1), np.sin(2 * v - 1)])


def folded(u, v):
    return np.column_stack([np.minimum(2 * u, 1), v, np.minimum(2 - 2 * u, 1)])


# Each takes the unit square to the data's surface, and to the face on which they are used.
FACES = {
    "flat": (dish(0), dish(0)),
    "tilted": (lambda u, v: dish(0)(u, v) @ TILT,) * 2,
    "slightly dished": (dish(1e-4), dish(0)),
    "deformed": (dish(5e-3), dish(0)),
    "deeply dished": (dish(0.3),) * 2,
    "cylinder": (cylinder, cylinder),
    "tilted cylinder": (lambda u, v: cylinder(u, v) @ TILT,) * 2,
    "dome": (dome, dome),
    "folded": (folded, folded),
}


def layout(name):
    """Points of the unit square."""
    if name == "lines":
        return np.stack(np.meshgrid(np.linspace(0, 1, 161), np.linspace(0, 1, 17)), axis=2).reshape(-1, 2)
    points = lattice(2, 41)
    if name == "scattered":
        is_inner = (points > 0) & (points < 1)
        points = points + is_inner * np.random.default_rng(0).uniform(-0.012, 0.012, points.shape)
    return points


def on_side(found, thickness=0.3):
    return next(found.interpolant.candidates(Usage(on_side=True, thickness=thickness)))


def widest(found):
    """The first way to interpolate on a side, with its fringe if it has one."""
    candidates = found.interpolant.candidates(Usage(on_side=True, thickness=0.3))
    first = next(candidates)
    return next(candidates, first)


@pytest.mark.parametrize("form", ["scattered", "mesh", long("lattice"), long("lines")])
@pytest.mark.parametrize("face", FACES)
def test_fields_on_a_face_are_right_to_one_percent(face, form, tmp_path):
    of_data, of_domain = FACES[face]
    square = layout(form)
    points = of_data(*square.T)
    places = of_domain(*probes(2).T)
    # A wave shows a value that comes from far away, which a linear field would hide.
    for formula in (lambda x: x @ SLOPES, lambda x: np.sin(2 * x[:, 0] + 1) * np.cos(2 * x[:, 1] + x[:, 2])):
        values = rounded(formula(points), 6)
        field = fs.Field(points=rounded(points, 6), values=values)
        if form == "mesh":
            mesh = meshio.Mesh(np.float32(points), [("triangle", Delaunay(square).simplices)], {"T": values})
            meshio.write(tmp_path / "face.vtu", mesh)
            field = fs.Field(tmp_path / "face.vtu")
        values_found = widest(source(field, 3)).among(places)
        assert np.abs(values_found - formula(places)).max() < 0.01 * np.ptp(values)


def test_a_round_rim_is_covered():
    radii, angles = lattice(2, 21).T * [[1], [2 * np.pi]]
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 1e-4 * radii**2])
    found = source(fs.Field(points=points, values=points[:, 0]), 3)
    angles = np.linspace(0, 2 * np.pi, 77)
    rim = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    assert widest(found).among(rim) == pytest.approx(rim[:, 0], abs=0.02)
    assert np.isnan(widest(found).among(1.2 * rim)).all()


@pytest.mark.parametrize(("size", "offset"), [(1e-6, 0), (1e4, 0), (1, 1e5)])
@pytest.mark.parametrize("face", ["slightly dished", "cylinder"])
def test_a_surface_is_found_in_any_units(face, size, offset):
    of_data, of_domain = FACES[face]
    points = of_data(*layout("scattered").T)
    places = of_domain(*probes(2)[:300].T)
    found = source(fs.Field(points=size * points + offset, values=np.sin(3 * points[:, 0]) / size), 3, size)
    assert found(size * places + offset) * size == pytest.approx(np.sin(3 * places[:, 0]), abs=0.01)


def test_a_tilted_plane_with_six_digits():
    table = np.loadtxt(FILES / "tilted.csv", delimiter=",", skiprows=1)
    points = table[:, :3]
    # The value rises from 20 to 120 in proportion to x.
    weights = np.random.default_rng(0).dirichlet(np.ones(3) / 3, 500)
    places = np.einsum("ij,ijk->ik", weights, points[np.random.default_rng(1).integers(len(points), size=(500, 3))])
    expected = 20 + 100 * places[:, 0] / points[:, 0].max()
    assert from_file(FILES / "tilted.csv", 3, outside=0)(places) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("bend", ["sag", "circle"])
def test_points_on_a_curve_in_the_plane(bend):
    def curve(t, sag):
        return np.column_stack([t, 1 - sag * t * (1 - t)]) if bend == "sag" else cylinder(t, t)[:, :2]

    known = np.linspace(0, 1, 61)
    asked = np.linspace(0, 1, 200)
    found = source(fs.Field(points=curve(known, 1e-4), values=np.sin(2 * np.pi * known), outside=9))
    assert found(curve(asked, 0)) == pytest.approx(np.sin(2 * np.pi * asked), abs=0.01)


def test_cells_on_a_surface_keep_their_values(tmp_path):
    points = cylinder(*lattice(2, 13).T)
    first = np.array([13 * row + column for row in range(12) for column in range(12)])
    quads = first[:, None] + [0, 13, 14, 1]
    meshio.write(tmp_path / "wall.vtu", meshio.Mesh(points, [("quad", quads)], cell_data={"q": [np.arange(144.0)]}))
    on_wall = cylinder(*(lattice(2, 13)[first] + [0.02, 0.07]).T)
    assert from_file(tmp_path / "wall.vtu", 3, outside=-1)(on_wall) == pytest.approx(np.arange(144))


def test_points_on_all_faces_of_a_box_give_a_linear_field_exactly():
    cube = lattice(3, 21)
    points = cube[(np.abs(cube - 0.5) == 0.5).any(axis=1)]
    places = probes(3)
    places[np.arange(len(places)), np.arange(len(places)) % 3] = np.arange(len(places)) % 2
    found = source(fs.Field(points=points, values=points @ SLOPES, outside=99), 3)
    assert found(places) == pytest.approx(places @ SLOPES, abs=1e-6)


@pytest.mark.parametrize("count", [30, 1000])
@pytest.mark.parametrize("kind", ["through its thickness", "on both faces"])
@pytest.mark.parametrize("dim", [2, 3])
def test_points_in_a_thin_plate_vary_through_its_thickness(dim, kind, count):
    cube = np.concatenate([lattice(dim, 2), np.random.default_rng(2).random((count, dim))])
    if kind == "on both faces":
        cube[:, -1] = cube[:, -1].round()
    shape = [*[1] * (dim - 1), 0.005]
    found = source(fs.Field(points=cube * shape, values=cube @ SLOPES[:dim]), dim)
    inside = next(found.interpolant.candidates(Usage(on_side=False, thickness=0.005)))
    assert inside.among(probes(dim) * shape) == pytest.approx(probes(dim) @ SLOPES[:dim], abs=1e-6)
    top = probes(dim)[:300]
    top[:, -1] = 1
    values = on_side(found, 0.005).among(top * shape)
    assert np.nanmax(np.abs(values - top @ SLOPES[:dim])) < 1e-3


def test_a_few_rings_of_sensors_cover_a_cylinders_wall():
    rings = np.stack(np.meshgrid(np.arange(8) / 8, [0, 0.5, 1]), axis=2).reshape(-1, 2)
    found = source(fs.Field(points=rounded(cylinder(*rings.T), 5), values=np.abs(rings[:, 1] - 0.5)), 3)
    *_, wall = found.interpolant.candidates(Usage(on_side=True, thickness=0.3))
    places = probes(2)[:300]
    assert wall.among(cylinder(*places.T)) == pytest.approx(np.abs(places[:, 1] - 0.5), abs=0.005)


def test_gaps_among_points():
    points = np.concatenate([lattice(2, 2), np.random.default_rng(0).random((2000, 2))])
    values = np.where((points > 0.5).all(axis=1), np.nan, points @ SLOPES[:2])
    places = np.array([[0.2, 0.9], [0.45, 0.45], [0.6, 0.6], [0.9, 0.9]])
    found = source(fs.Field(points=points, values=values, outside=7))
    assert found(places) == pytest.approx([-2.3, -0.45, 7, 7])
    with pytest.raises(fs.InputError, match="row 3 is not finite"):
        source(fs.Field(points=points, values=values))
