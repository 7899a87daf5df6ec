"""Contact along a line or in a point conducts nothing, and domain.contact acts or says that it does not."""

import warnings
from dataclasses import replace
from math import pi

import firedrake as fd
import numpy as np
import pytest
from meshfiles import Mesh, block, gmsh, pair
from netgen import csg, geom2d, occ
from running import call, solved
from support import DATA, assert_same_history, program

from firedrake_sparse import Domain, InputError
from firedrake_sparse.common.warning import SparseWarning
from firedrake_sparse.geometry.arrays import bodies_of, normals_of, signed_volumes
from firedrake_sparse.geometry.contact import require_usable_as_it_is, warn_of_stored_contact
from firedrake_sparse.geometry.facet_sizes import facet_part_sizes
from firedrake_sparse.geometry.soundness import MeshSurface
from firedrake_sparse.geometry.sources import first_mesh, from_netgen_mesh
from firedrake_sparse.meshes.bisection import Bisection
from firedrake_sparse.meshes.origins import origin

pytestmark = pytest.mark.filterwarnings("error::firedrake_sparse.common.warning.SparseWarning")

FILES = DATA / "geometry"
# Where a second unit cube starts, beside the one at the origin.
CORNERS = {"face": (1, 0, 0), "line": (1, 1, 0), "point": (1, 1, 1)}


def cube(dim, corner=(0, 0, 0), side=1):
    if dim == 2:
        return occ.WorkPlane().MoveTo(*corner[:2]).Rectangle(side, side).Face()
    return occ.Box(corner, tuple(np.add(corner, side).tolist()))


def two_cubes(source, dim, kind, folder):
    """What `first_mesh` takes."""
    corner = CORNERS[kind][:dim] + (0,) * (3 - dim)
    shapes = [cube(dim), cube(dim, corner)]
    match source:
        case "shape":
            return occ.Compound(shapes)
        case "geometry":
            return occ.OCCGeometry(occ.Glue(shapes), dim=dim)
        case "netgen mesh":
            return occ.OCCGeometry(occ.Glue(shapes), dim=dim).GenerateMesh()
        case "step":
            occ.Compound(shapes).WriteStep(str(folder / "a.step"))
            return folder / "a.step"
        case "msh" | "twin nodes":
            mesh = pair(block(dim), block(dim, 2, list(corner)), merged=source == "msh")
            (folder / "a.msh").write_bytes(gmsh(mesh))
            return folder / "a.msh"
        case "csg":
            geometry = csg.CSGeometry()
            for low in ((0, 0, 0), corner):
                geometry.Add(csg.OrthoBrick(csg.Pnt(*low), csg.Pnt(*np.add(low, 1).tolist())))
            return geometry
        case "splines":
            geometry = geom2d.SplineGeometry()
            points = [(1, 1), (0, 1), (0, 0), (1, 0), (2, 1), (2, 2), (1, 2)]
            numbers = [geometry.AppendPoint(*point) for point in points]
            for domain, ring in enumerate(([0, 1, 2, 3, 0], [0, 4, 5, 6, 0]), start=1):
                for start, end in zip(ring, ring[1:], strict=False):
                    geometry.Append(["line", numbers[start], numbers[end]], leftdomain=domain)
            return geometry


def refined(first, rounds=1):
    bisection = Bisection(first)
    for _ in range(rounds):
        bisection.refine(np.arange(len(bisection.arrays.cells)))
        bisection.place_vertices()
    return bisection


def outer_size(mesh):
    """It also checks that the mesh lists each outer facet."""
    outer = MeshSurface(mesh).facets
    assert {*map(frozenset, outer.tolist())} <= {*map(frozenset, mesh.facets.tolist())}
    return np.linalg.norm(normals_of(mesh.points[outer]), axis=1).sum()


def assert_two_whole_cubes(first, scale=1):
    for mesh in (first.arrays, refined(first).arrays):
        assert bodies_of(mesh).max() == 1
        assert outer_size(mesh) == pytest.approx(4 * mesh.dim * scale ** (mesh.dim - 1))


SOURCES = ["shape", "geometry", "netgen mesh", "msh"]
PINCHES = [(source, dim, kind) for source in SOURCES for dim, kind in ((2, "point"), (3, "line"), (3, "point"))]
PINCHES += [("csg", 3, "line"), ("splines", 2, "point")]


@pytest.mark.long
@pytest.mark.parametrize(("source", "dim", "kind"), PINCHES)
@pytest.mark.sampled(2)
def test_a_contact_without_area_is_refused_and_never_conducts(source, dim, kind, tmp_path):
    domain = two_cubes(source, dim, kind, tmp_path)
    with pytest.raises(InputError, match=rf"only (along|in) a {kind} at \(0.001, 0.001.*domain\.contact"):
        first_mesh(domain, scale=1e-3)
    assert_two_whole_cubes(first_mesh(domain, scale=1e-3, contact="apart"), 1e-3)
    with pytest.warns(SparseWarning, match=f"a {kind} at .* conducts nothing"):
        assert_two_whole_cubes(first_mesh(domain, contact="joined"))


@pytest.mark.parametrize("dim", [2, 3])
def test_twin_nodes_along_a_line_are_not_joined(dim, tmp_path):
    with pytest.warns(SparseWarning, match="conducts nothing"):
        assert_two_whole_cubes(first_mesh(two_cubes("twin nodes", dim, "line", tmp_path), contact="joined"))


@pytest.mark.long
@pytest.mark.parametrize(("source", "dim"), [("shape", 2), ("shape", 3), ("geometry", 2), ("geometry", 3), ("csg", 3)])
def test_apart_puts_a_wall_between_solids_that_share_a_face(source, dim, tmp_path):
    domain = two_cubes(source, dim, "face", tmp_path)
    conducting = first_mesh(domain).arrays
    assert bodies_of(conducting).max() == 0
    assert bodies_of(first_mesh(domain, contact="joined").arrays).max() == 0
    apart = first_mesh(domain, contact="apart")
    assert_two_whole_cubes(apart)
    assert apart.arrays.boundaries == conducting.boundaries


@pytest.mark.parametrize("dim", [2, 3])
def test_both_sides_of_a_curved_wall_follow_it(dim):
    core = occ.WorkPlane().Circle(2, 2, 1).Face() if dim == 2 else occ.Sphere((2, 2, 2), 1)
    first = first_mesh(occ.Compound([cube(dim, side=4) - core, core]), contact="apart")
    bisection = refined(first, rounds={2: 4, 3: 2}[dim])
    mesh = bisection.arrays
    assert bodies_of(mesh).max() == 1
    true_size = 2 * dim * 4 ** (dim - 1) + 2 * {2: 2 * pi, 3: 4 * pi}[dim]
    assert outer_size(mesh) == pytest.approx(true_size, rel=3e-3)
    assert facet_part_sizes(first, mesh, bisection.bulges)[1].sum() == pytest.approx(true_size)
    assert np.abs(signed_volumes(mesh.points, mesh.cells)).sum() == pytest.approx(4**dim, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
def test_neither_a_box_nor_an_overlap_becomes_a_wall(dim, tmp_path):
    shapes = [cube(dim), cube(dim, (0.5, 0, 0)), cube(dim, (1.5, 0, 0))]
    occ.Compound(shapes).WriteBrep(str(tmp_path / "a.brep"))
    regions = {"low": {"box": [[0] * dim, [9, 0.5, 9][:dim]]}}
    mesh = first_mesh(Domain(file=tmp_path / "a.brep", regions=regions, contact="apart")).arrays
    sizes = np.bincount(bodies_of(mesh), np.abs(signed_volumes(mesh.points, mesh.cells)))
    assert sorted(sizes) == pytest.approx([1, 1.5])


def joined_blocks(dim, corners):
    """The points and cells of unit cubes of one grid cell each, which share their nodes."""
    blocks = [block(dim, 1, list(corner)) for corner in corners]
    points, place = np.unique(np.vstack([points for points, _ in blocks]), axis=0, return_inverse=True)
    cells = np.vstack([cells + index * 2**dim for index, (_, cells) in enumerate(blocks)])
    return points, place.ravel()[cells]


def blocks_file(folder, dim, corners):
    points, cells = joined_blocks(dim, corners)
    (folder / "a.msh").write_bytes(gmsh(Mesh(points, [(dim, [1], cells)], {})))
    return folder / "a.msh"


# Two cubes that touch in x = y = 1, and are connected in a ring, or by a floor and a ceiling.
RING = [(0, 0, 0), (1, 1, 0), (-1, 0, 0), (-1, 1, 0), (-1, 2, 0), (0, 2, 0), (1, 2, 0)]
STOREY = [(0, 0, 0), (1, 1, 0), *((x, y, z) for x in (0, 1) for y in (0, 1) for z in (-1, 1))]


@pytest.mark.long
@pytest.mark.parametrize("as_cad", [False, True])
@pytest.mark.parametrize(("dim", "corners"), [(2, RING), (3, RING), (3, STOREY)])
def test_a_body_that_touches_itself_needs_no_key(dim, corners, as_cad, tmp_path):
    domain = occ.Compound([cube(dim, corner) for corner in corners]) if as_cad else blocks_file(tmp_path, dim, corners)
    first = first_mesh(domain)
    warn_of_stored_contact(first, Domain(file="a.step"))  # It has nothing to warn of.
    mesh = refined(first).arrays
    centres = mesh.points[mesh.cells].mean(axis=1)
    one, other = (mesh.cells[((low < centres) & (centres < low + 1)).all(axis=1)] for low in np.array(RING)[:2, :dim])
    shared = mesh.points[np.intersect1d(one, other)]
    assert sorted(shared.tolist()) == ([[1, 1, 0], [1, 1, 1]] if corners is STOREY else [])
    assert np.abs(signed_volumes(mesh.points, mesh.cells)).sum() == pytest.approx(len(corners))


@pytest.mark.parametrize("contact", ["joined", "apart"])
def test_a_key_without_effect_is_warned_of(contact, tmp_path):
    halves = Domain(polygon=[[0, 0], [2, 0], [2, 1], [0, 1]], regions={"west": [[0, 0], [1, 0], [1, 1], [0, 1]]})
    with_regions = [halves, two_cubes("msh", 3, "face", tmp_path), two_cubes("netgen mesh", 2, "face", tmp_path)]
    for domain in ("unit-cube", "disc", cube(3), occ.Compound([cube(2), cube(2, (2, 0, 0))]), *with_regions):
        with pytest.warns(SparseWarning, match="domain.contact .* has no effect") as caught:
            first_mesh(domain, contact=contact)
        explained = "Regions that share facets are one body" in str(caught[0].message)
        assert explained == (contact == "apart" and any(domain is each for each in with_regions))


def test_apart_says_that_it_parts_shared_faces_beside_a_gap():
    shape = occ.Compound([cube(2), cube(2, (1, 0, 0)), cube(2, (2 + 1e-5, 0, 0))])
    with pytest.warns(SparseWarning, match=r"also where they share a face, as at \(1, "):
        assert bodies_of(first_mesh(shape, contact="apart").arrays).max() == 2


@pytest.mark.long
def test_a_mesh_that_cannot_be_changed_does_not_conduct_quietly(tmp_path):
    line, face = (from_netgen_mesh(two_cubes("netgen mesh", 3, kind, tmp_path)) for kind in ("line", "face"))
    with pytest.raises(InputError, match="along a line.*domain.contact"):
        require_usable_as_it_is(line.arrays)
    domain = Domain(file="a.step", contact="apart")
    with pytest.warns(SparseWarning, match="conducts through a contact along a line.*Start again"):
        warn_of_stored_contact(line, domain)
    with pytest.warns(SparseWarning, match="share the face at .* conduct"):
        warn_of_stored_contact(face, domain)
    with warnings.catch_warnings(action="error"):
        warn_of_stored_contact(face, replace(domain, contact=None))
        warn_of_stored_contact(first_mesh(two_cubes("shape", 3, "face", tmp_path), contact="apart"), domain)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_firedrake_mesh_does_not_conduct_quietly_through_a_line_or_a_point(dim):
    def mesh_of(corners):
        points, cells = joined_blocks(dim, corners)
        return fd.Mesh(fd.mesh.plex_from_cell_list(dim, cells, points[:, :dim], fd.COMM_WORLD))

    with pytest.raises(InputError, match="two separate bodies touch only .*domain.contact"):
        origin(mesh_of(RING[:2]))
    with pytest.warns(SparseWarning, match=r"the mesh conducts through a contact .* at \(1, 1"):
        origin(mesh_of(RING))


def problem(folder, dim, kind, contact):
    """A cube of 10 mm makes 1e6 W/m³ and is cooled by 10 W/m²K. In 2D it is a square."""
    name = "face-contact" if kind == "face" else "edge-contact"
    shape = FILES / f"{name}.step"
    text = (FILES / f"{name}.toml").read_text().replace('contact = "apart"\n', "")
    if dim == 2:
        shape = folder / f"{name}.brep"
        corner = tuple(10 * value for value in CORNERS[kind])
        occ.Compound([cube(2, side=10), cube(2, corner, 10)]).WriteBrep(str(shape))
        text = text.replace("0.005, 0.005, 0.005", "0.005, 0.005")
    key = f'\ncontact = "{contact}"' if contact else ""
    path = folder / f"{name}-{dim}-{contact}.toml"
    path.write_text(text.replace(f'"{name}.step"', f'"{shape}"{key}'))
    return path


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
@pytest.mark.study
def test_the_heated_cube_has_the_temperature_of_its_own_heat_balance(ranks, tmp_path):
    cases = [(dim, *case) for dim in (2, 3) for case in (("line", None), ("line", "apart"), ("face", "apart"))]
    found = program("contacts.py", tmp_path, *(problem(tmp_path, *case) for case in cases), ranks=ranks)
    for (dim, _, contact), result in zip(cases, found, strict=True):
        if contact is None:
            assert "domain.contact" in result
        else:
            # The heat balance gives the sides' mean. At this small Biot number, y = c − 1e6 r² / (2 dim 200).
            sides = 1e6 * 0.01 / (2 * dim * 10)
            mean_square_radius = 0.005**2 * (1 + (dim - 1) / 3)
            assert result == pytest.approx(sides + 1e6 * mean_square_radius / (2 * dim * 200), abs=0.04)


@pytest.mark.long
def test_a_parted_run_is_described_and_resumed(tmp_path, capsys):
    # The control acts everywhere, and so also at the sensor that reads the temperature.
    warnings.filterwarnings("ignore", ".*sit on sensors")
    assert call("check", FILES / "edge-contact.toml") == 2
    assert "domain.contact" in capsys.readouterr().err
    file = problem(tmp_path, 3, "face", "apart")
    whole = solved(file, tmp_path / "whole", 3)
    assert "2 bodies" in capsys.readouterr().out
    solved(file, tmp_path / "halves", 2)
    assert_same_history(solved(file, tmp_path / "halves", 3, "--resume"), whole)
