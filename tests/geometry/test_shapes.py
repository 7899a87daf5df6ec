"""Boxes, balls and cylinders as regions, and parts of a face as boundaries."""

import json
import re
import tomllib
from dataclasses import replace
from math import log, pi

import numpy as np
import pytest
from meshfiles import Mesh, bar, gmsh
from netgen import occ
from running import call, problem_file, solved
from support import assert_same_history, cli, history

import firedrake_sparse as fs
from firedrake_sparse.common.errors import InputError
from firedrake_sparse.common.warning import SparseWarning, recorded
from firedrake_sparse.geometry.arrays import normals_of, signed_volumes
from firedrake_sparse.geometry.enclosed import share_below_zero
from firedrake_sparse.geometry.facet_sizes import facet_part_sizes
from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.inputs.domain import SHAPES
from firedrake_sparse.meshes.bisection import Bisection
from firedrake_sparse.storage.problem_text import problem_text

RECTANGLE = [[0, 0], [2, 0], [2, 1], [0, 1]]


def box(low, high):
    return {"box": [list(low), list(high)]}


def ball(centre, diameter):
    return {"ball": {"centre": list(centre), "diameter": diameter}}


def cylinder(start, end, diameter):
    return {"cylinder": {"from": list(start), "to": list(end), "diameter": diameter}}


def parts_of(groups, tag):
    return np.array([part for group in groups if tag in (group.name, group.number) for part in group.parts])


def meshed(mesh, kind, tag):
    if kind == "regions":
        sizes, parts = np.abs(signed_volumes(mesh.points, mesh.cells)), mesh.cell_parts
    else:
        sizes, parts = np.linalg.norm(normals_of(mesh.points[mesh.facets]), axis=1), mesh.facet_parts
    return sizes[np.isin(parts, parts_of(getattr(mesh, kind), tag))].sum()


def true_size(first, kind, tag):
    """What the balance would give as the geometry's size."""
    mesh = first.arrays
    if not first.follows_geometry:
        return meshed(mesh, kind, tag)
    sizes = first.sizes if kind == "regions" else facet_part_sizes(first, mesh, Bisection(first).bulges)[1]
    return np.array(sizes)[parts_of(getattr(mesh, kind), tag) - 1].sum()


def refined(first, rounds):
    bisection = Bisection(first)
    for _ in range(rounds):
        bisection.refine(np.arange(len(bisection.arrays.cells)))
        bisection.place_vertices()
    return bisection.arrays


def faces(first):
    """The true size of each face, by its number and its name."""
    return {(each.number, each.name): true_size(first, "boundaries", each.number) for each in first.arrays.boundaries}


def block(folder, dim):
    shape = occ.Box((0, 0, 0), (2, 1, 1)) if dim == 3 else occ.WorkPlane().Rectangle(2, 1).Face()
    shape.WriteBrep(str(path := folder / "block.brep"))
    return path


def plain(folder, dim):
    """The bar from x = 0 to 2, as a mesh without tags."""
    mesh = bar(dim)
    cells = np.vstack([rows for d, _, rows in mesh.blocks if d == dim])
    (path := folder / "bar.msh").write_bytes(gmsh(Mesh(mesh.points, [(dim, [], cells)], {})))
    return path


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.long] * (SHAPES[n].dim - 2)) for n in SHAPES])
def test_a_built_in_shape_keeps_its_faces_and_gains_regions(name):
    dim = SHAPES[name].dim
    side = 1 if name.startswith("unit") else -1
    regions = {"spot": ball([0.3 * side] * dim, 0.4), "chip": box([0.3 * side] * dim, [0.55 * side] * dim)}
    whole = first_mesh(fs.Domain(shape=name, maxh=1))
    cut = first_mesh(fs.Domain(shape=name, maxh=1, regions=regions | {"both": ["spot", "chip"]}))
    assert faces(cut) == pytest.approx(faces(whole))
    for face in whole.arrays.boundaries:
        ours, theirs = (
            mesh.points[mesh.facets[np.isin(mesh.facet_parts, parts_of(mesh.boundaries, face.number))].ravel()]
            for mesh in (cut.arrays, whole.arrays)
        )
        assert ours.min(axis=0) == pytest.approx(theirs.min(axis=0), abs=0.2)
    spot = pi * 0.4**dim / (2 * dim)
    sizes = [true_size(cut, "regions", tag) for tag in ("spot", "chip", "both")]
    assert sizes == pytest.approx([spot, 0.25**dim, spot * (1 - 2**-dim) + 0.25**dim])


@pytest.mark.parametrize(("length", "shift"), [(1, 0), (1e-6, 0), (1e4, 1e6)])
def test_a_polygon_takes_rings_shapes_and_parts_of_its_sides(length, shift):
    def at(*points):
        return (shift + length * np.array(points)).tolist()

    domain = fs.Domain(
        polygon=at(*RECTANGLE),
        holes=[at([1.6, 0.4], [1.8, 0.4], [1.8, 0.6], [1.6, 0.6])],
        regions={"west": at([0, 0], [1, 0], [1, 1], [0, 1]), "spot": ball(*at([1, 0]), 0.6 * length)},
        boundaries={
            "pad": {"on": 3, "inside": ball(*at([0.9, 1.3]), length), "outside": box(*at([0, 0], [0.6, 1]))},
            "rest": {"on": "outer", "outside": ["pad", 1]},
            "one side of the hole": {"near": at([1.61, 0.5])[0]},
        },
    )
    first = first_mesh(domain)
    lengths = [true_size(first, "boundaries", tag) / length for tag in (1, 2, 3, 4, 5, *domain.boundaries)]
    assert lengths == pytest.approx([2, 1, 2, 1, 0.8, 0.7, 3.3, 0.2])
    assert true_size(first, "regions", "west") == pytest.approx(length**2)
    errors = [1 - meshed(refined(first, k), "regions", "spot") / (pi * (0.3 * length) ** 2 / 2) for k in (0, 4)]
    assert 0 < errors[1] < errors[0] / 10


@pytest.mark.parametrize("dim", [2, 3])
def test_straight_cuts_leave_no_curve_to_follow(dim):
    low = [0.1, 0.2, 0.3][-dim:]
    domain = fs.Domain(
        shape="unit-square" if dim == 2 else "unit-cube",
        scale=1e-3,
        maxh=1e-3,
        regions={"chip": box(1e-3 * np.array(low), [1] * dim)},
        boundaries={"pad": {"on": "top", "inside": box([0] * dim, [4e-4, 1e-3, 1e-3][:dim])}, "end": "x == 1e-3"},
    )
    first = first_mesh(domain)
    assert not first.follows_geometry
    assert meshed(first.arrays, "regions", "chip") / 1e-3**dim == pytest.approx(np.prod(1 - np.array(low)))
    sizes = [meshed(first.arrays, "boundaries", tag) / 1e-3 ** (dim - 1) for tag in ("pad", "top", "end", "left")]
    assert sizes == pytest.approx([0.4, 1, 1, 1])


@pytest.mark.long
def test_a_cad_part_takes_cylinders_and_discs_and_refinement_follows_them(tmp_path):
    through = cylinder([0.5e-3, 0.5e-3, -1], [0.5e-3, 0.5e-3, 1], 0.6e-3)
    domain = fs.Domain(file=block(tmp_path, 3), scale=1e-3)
    cut = first_mesh(
        replace(
            domain,
            regions={"bore": cylinder([1.5e-3, 0, 0.5e-3], [1.5e-3, 0.8e-3, 0.5e-3], 0.4e-3)},
            boundaries={
                "top": "z == 0.001",
                "under": "z == 0",
                "wafer": {"on": "top", "inside": through},
                "ring": {"on": "wafer", "outside": ball([0.5e-3, 0.5e-3, 1e-3], 0.3e-3)},
                "rim": {"on": "top", "outside": "wafer"},
            },
        )
    )
    assert list(faces(cut).items())[:6] == [(k, pytest.approx(v)) for k, v in faces(first_mesh(domain)).items()]
    assert len(parts_of(cut.arrays.boundaries, "under")) == 1
    fine = refined(cut, 3)
    for kind, tag, size in (
        ("regions", "bore", pi * 0.2**2 * 0.8e-9),
        ("boundaries", "wafer", pi * 0.3e-3**2),
        ("boundaries", "ring", pi * (0.3e-3**2 - 0.15e-3**2)),
        ("boundaries", "rim", 2e-6 - pi * 0.3e-3**2),
    ):
        assert true_size(cut, kind, tag) / size == pytest.approx(1)
        assert abs(meshed(fine, kind, tag) - size) < abs(meshed(cut.arrays, kind, tag) - size) / 3, tag


@pytest.mark.long
def test_shapes_span_two_bodies_and_mark_both_sides_of_a_wall(tmp_path):
    occ.Compound([occ.Box((x, 0, 0), (x + 1, 1, 1)) for x in (0, 1)]).WriteBrep(str(path := tmp_path / "two.brep"))
    boundaries = {
        "top": "z == 1",
        "wall": "x == 1",
        "across": {"on": "top", "inside": ball([1, 0.5, 1], 0.4)},
        "between": {"on": "wall", "inside": ball([1, 0.5, 0.5], 0.4)},
    }
    regions = {"a": ball([1, 0.5, 0], 0.4)}
    first = first_mesh(fs.Domain(file=path, contact="apart", regions=regions, boundaries=boundaries))
    assert [true_size(first, "boundaries", tag) for tag in boundaries] == pytest.approx([2, 2, 0.04 * pi, 0.08 * pi])
    assert [true_size(first, "regions", tag) for tag in (1, 2, "a")] == pytest.approx([1, 1, 2 * pi * 0.2**3 / 3])


@pytest.mark.long
def test_a_flat_cad_part_takes_a_disc_and_a_part_of_an_edge(tmp_path):
    boundaries = {"top": "y == 1", "pad": {"on": "top", "inside": ball([1, 0.7], 1)}}
    first = first_mesh(fs.Domain(file=block(tmp_path, 2), regions={"a": ball([2, 0], 1)}, boundaries=boundaries))
    assert true_size(first, "regions", "a") == pytest.approx(pi / 16)
    assert [true_size(first, "boundaries", tag) for tag in boundaries] == pytest.approx([2, 0.8])


@pytest.mark.parametrize(
    ("name", "shape", "size"),
    [
        ("disc", box([0.99, -1], [2, 1]), 2 * np.arccos(0.99)),
        pytest.param("ball", box([-2, -2, 0.5], [2, 2, 2]), pi, marks=pytest.mark.long),
        pytest.param("ball", cylinder([0, 0, 0], [0, 3, 0], 1.2), 2 * pi * 0.2, marks=pytest.mark.long),
    ],
)
def test_a_part_of_a_round_face(name, shape, size):
    boundaries = {"cap": {"on": 1, "inside": shape}, "rest": {"on": 1, "outside": shape}}
    first = first_mesh(fs.Domain(shape=name, boundaries=boundaries))
    whole = 2 * pi * (SHAPES[name].dim - 1)
    assert [true_size(first, "boundaries", tag) for tag in boundaries] == pytest.approx([size, whole - size], rel=1e-5)


def test_the_share_of_a_simplex_below_a_plane():
    assert share_below_zero(np.array([[-1.0, 3], [0, 0], [0, 1]])) == pytest.approx([1 / 4, 1, 0])
    assert share_below_zero(np.array([[1.0, -1, 1], [-1, 0, 1], [-1, 2, -1]])) == pytest.approx([1 / 4, 1 / 2, 5 / 9])
    assert share_below_zero(np.array([[1.0, 1, -1, 1], [1, -1, -1, 1]])) == pytest.approx([1 / 8, 1 / 2])


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mesh_gives_whole_cells_and_facets_and_says_how_far_they_are_off(dim, tmp_path):
    def chosen(shape):
        boundaries = {"side": "y == 0", "pad": {"on": "side", "inside": shape}}
        return first_mesh(fs.Domain(file=plain(tmp_path, dim), regions={"a": shape}, boundaries=boundaries)).arrays

    with recorded(found := []):
        mesh = chosen(box([0] * dim, [0.5, 1, 1][:dim]))
    assert not found
    assert [meshed(mesh, "regions", "a"), meshed(mesh, "boundaries", "pad")] == pytest.approx([0.5, 0.5])

    with pytest.warns(SparseWarning) as caught:
        mesh = chosen(ball([1, 0, 0.5][:dim], 0.9))
    expected = [pi * 0.45**2 / 2, 0.9] if dim == 2 else [2 * pi * 0.45**3 / 3, pi * 0.45**2]
    taken = [meshed(mesh, "regions", "a"), meshed(mesh, "boundaries", "pad")]
    for warning, true, size in zip(caught, expected, taken, strict=True):
        said = re.search(r"is (\S+), which is (\S+)% .* the shape's (\S+),", str(warning.message)).groups()
        assert warning.message.code == "shape"
        assert [float(said[0]), float(said[2])] == pytest.approx([size, true], rel=5e-3)
        assert float(said[1]) == pytest.approx(100 * abs(size / true - 1), abs=0.5)


def test_a_condition_on_a_part_of_a_face_gets_advice():
    with pytest.raises(InputError, match="boundaries.a: holds on only a part of the face at .*inside = "):
        first_mesh(fs.Domain(shape="unit-cube", boundaries={"a": "z == 1 and (x - 0.4)^2 + (y - 0.4)^2 < 0.01"}))
    with pytest.warns(SparseWarning, match="boundaries.a: leaves out the face at .*inside = "):
        mesh = first_mesh(fs.Domain(shape="unit-cube", boundaries={"a": "z > 0.5"})).arrays
    assert meshed(mesh, "boundaries", "a") == pytest.approx(1)
    with recorded(found := []):
        first_mesh(fs.Domain(shape="unit-cube", boundaries={"a": "z > 0.999"}))
    assert not found


DISC = "{ ball = { centre = [0.5, 0.5], diameter = 0.2 } }"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("regions.a.ball = { center = [0, 0], diameter = 1 }", "regions.a.ball: .*Did you mean 'centre'"),
        ("regions.a.ball = { centre = [0, 0] }", "regions.a.ball.diameter: is required"),
        ("regions.a.ball = { centre = [0, 0], diameter = 0 }", "diameter: must be greater than 0"),
        ("regions.a.ball = { centre = [0, 0], diameter = 'd' }", "regions.a.ball.diameter: .*'d'"),
        ("regions.a.ball = { centre = [0.5, 0.5], diameter = 1e-9 }", "regions.a: it is only 1e-09 across"),
        ("regions.a.ball = { centre = [0, 0, 0], diameter = 1 }", "regions.a: .*3 coordinates, but the domain is 2D"),
        ("regions.a.ball = { centre = [5, 5], diameter = 1 }", "regions.a: matches nothing"),
        ("regions.a.cylinder = { from = [0, 0], to = [1, 1], diameter = 1 }", "In 2D, a ball is a disc"),
        ("regions.a.cylinder = { from = [0, 0, 0], to = [0, 0, 0], diameter = 1 }", "has no length"),
        ("regions.a = [[0, 0], [1, 0], [0, 1]]", "regions.a: a list of corners needs domain.polygon"),
        (f"boundaries.a = {DISC}", "needs the face that it lies on"),
        (f"boundaries.a.inside = {DISC}", "boundaries.a.on: is required"),
        ("boundaries.a.on = 'top'", "needs inside or outside"),
        (f"boundaries.a = {{ on = 'tpo', inside = {DISC} }}", "Did you mean 'top'"),
        (f"boundaries.a = {{ on = 'top', inside = {DISC} }}", r"matches nothing.* from \(0, 1\) to \(1, 1\)"),
        (f"boundaries.a = {{ on = 'top', within = {DISC} }}", "unknown key 'within'"),
    ],
)
def test_refusals(table, message, tmp_path, capsys):
    assert call("check", problem_file(tmp_path, f'shape = "unit-square"\n{table}')) == 2
    assert re.search(message, said := capsys.readouterr().err), said


@pytest.mark.long
def test_a_geometry_that_cannot_be_cut_is_refused_by_name(tmp_path):
    (path := tmp_path / "a.geo").write_text("algebraic3d\nsolid a = sphere (0, 0, 0; 1);\ntlo a;\n")
    with pytest.raises(InputError, match="boundaries.a: a ball can be cut .* not into the geometry of a .geo file"):
        first_mesh(fs.Domain(file=path, boundaries={"a": {"on": 1, "inside": ball([0, 0, 1], 1)}}))


def test_a_stored_problem_keeps_the_order_of_its_choices():
    boundaries = {"a b": {"on": [1], "outside": [ball(["w", 0.5], 1), "c"]}, "both": ["a b", 2], "c": "x > 0"}
    tables = {"parameters": {"w": 1}, "domain": {"shape": "disc", "boundaries": boundaries}, "problem": {"alpha": 1}}
    read = tomllib.loads(problem_text(tables))
    assert read == tables
    assert list(read["domain"]["boundaries"]) == list(boundaries)


HEATED_DISC = """
[parameters]
d = 0.5
[domain]
shape = "disc"
[domain.regions]
core = { ball = { centre = [0, 0], diameter = "2 * d" } }
[domain.boundaries]
east = { on = "circle", inside = { box = [["d", -2], [2, 2]] } }
west = { on = "circle", outside = "east" }
[problem]
alpha = 1
beta = 1e9
target = 0
source = { core = 1, default = 0 }
[boundary]
east.dirichlet = 0
west.dirichlet = 0
[adapt]
subdivisions = 1
[output]
report = false
"""


@pytest.mark.long
def test_a_heated_disc_has_its_closed_form_when_subdivided_and_resumed_on_2_ranks(tmp_path):
    (file := tmp_path / "input.toml").write_text(HEATED_DISC)
    whole = solved(file, tmp_path / "whole", 8)
    solved(file, out := tmp_path / "halves", 3)
    assert call("solve", file, "--out", out, "--resume", "--set=parameters.d=0.4") == 2
    cli("solve", out / "problem.toml", "--out", out, "--resume", "--max-levels=8", ranks=2)
    assert_same_history(history(out), whole)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["state"]["highest"]["value"] == pytest.approx(1 / 16 + log(2) / 8, rel=2e-3)
    rows = {row["name"]: row for row in summary["balance"]}
    assert [rows[name]["geometry_size"] for name in ("east", "west")] == pytest.approx([2 * pi / 3, 4 * pi / 3])
    assert rows["east"]["inflow"] + rows["west"]["inflow"] == pytest.approx(-pi / 4, rel=2e-3)
