"""Meshes and geometries as people save them."""

import math
import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from measuring import refined, size
from meshfiles import gmsh, rectangle
from netgen import occ
from support import DATA, assert_same_history, figures, program

import firedrake_sparse as fs

PROBLEM = fs.Problem(
    alpha=1e-3, beta=1e-3, upper=3, target=1, diffusion={"west": 2, "east": 1},
    boundary={"inlet": {"neumann": 1}, "outlet": {"dirichlet": 1}},
)  # fmt: skip
FORMATS = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]


def with_rows(mesh, change):
    return replace(mesh, blocks=[(dim, numbers, change(rows)) for dim, numbers, rows in mesh.blocks])


def shuffled_with_gaps(mesh):
    order = np.random.default_rng(0).permutation(len(mesh.points))
    moved = with_rows(mesh, lambda rows: np.argsort(order)[rows][::-1])
    return replace(moved, points=mesh.points[order], ids=7 + 3 * np.arange(len(order)))


def second_order(mesh):
    points = list(mesh.points)

    def with_midpoints(rows):
        pairs = [(0, 1)] if rows.shape[1] == 2 else [(0, 1), (1, 2), (2, 0)]
        start = len(points)
        points.extend(mesh.points[rows[:, pairs]].mean(axis=2).reshape(-1, 3))
        return np.hstack([rows, np.arange(start, len(points)).reshape(len(rows), -1)])

    return replace(with_rows(mesh, with_midpoints), points=np.array(points))


def plus(mesh, *blocks):
    return replace(mesh, blocks=[*mesh.blocks, *blocks])


VARIANTS = {
    "clean": lambda mesh: mesh,
    "gaps in node numbers": shuffled_with_gaps,
    "unused nodes": lambda mesh: replace(mesh, points=np.vstack([mesh.points, [[9, 9, 9], [0.5, 0.1, 0]]])),
    "mixed orientation": lambda mesh: with_rows(mesh, lambda rows: np.vstack([rows[::2], rows[1::2, ::-1]])),
    "plane z = 3": lambda mesh: replace(mesh, points=mesh.points + [0, 0, 3]),
    "second order": second_order,
    "tagged interior facets": lambda mesh: plus(mesh, (1, [9], np.array([[10, 11], [11, 12]]))),
    "untagged boundary elements": lambda mesh: plus(mesh, (1, [], np.array([[0, 5], [5, 10]]))),
    "in two groups": lambda mesh: replace(mesh, blocks=[(d, [20, *numbers], rows) for d, numbers, rows in mesh.blocks]),
    "periodic": lambda mesh: replace(mesh, extra=b"$Periodic\n1\n1 2 1\n2\n21 1\n22 2\n$EndPeriodic\n"),
}


def run(path, problem=PROBLEM):
    return figures(fs.adapt(problem, path, max_levels=3))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    (path := tmp_path_factory.mktemp("clean") / "clean.msh").write_bytes(gmsh(rectangle()))
    return run(path)


@pytest.mark.long
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.sampled(3)
def test_gmsh_variants_give_the_clean_result(variant, clean, tmp_path):
    for version, binary in FORMATS:
        (path := tmp_path / "pièce jointe.MSH").write_bytes(gmsh(VARIANTS[variant](rectangle()), version, binary))
        assert_same_history(run(path), clean)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_gmsh_with_windows_line_ends(version, encoding, clean, tmp_path):
    (path := tmp_path / "a.msh").write_bytes(gmsh(rectangle(), version).decode().replace("\n", "\r\n").encode(encoding))
    assert_same_history(run(path), clean)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_untagged_cells_and_boundaries_take_the_defaults(version, binary, clean, tmp_path):
    inlet, _, west, (_, _, east) = (mesh := rectangle()).blocks
    (path := tmp_path / "a.msh").write_bytes(gmsh(replace(mesh, blocks=[inlet, west, (2, [], east)]), version, binary))
    problem = replace(PROBLEM, diffusion={1: 2, "default": 1}, boundary={5: {"neumann": 1}})
    (tagged := tmp_path / "b.msh").write_bytes(gmsh(mesh))
    assert_same_history(run(path, problem), run(tagged, replace(problem, diffusion=PROBLEM.diffusion)))


def test_tags_survive_refinement():
    ring = [[2, 1], [3, 1], [3, 2], [2, 2]]
    domain = fs.Domain(
        polygon=[[0, 0], [0, 3], [4, 3], [4, 0]], holes=[ring], regions={"r": [[-1, -1], [2.5, -1], [2.5, 9], [-1, 9]]}
    )
    for source, sizes in [
        (domain, {(): 11, ("region", "r"): 7, ("boundary", "hole1"): 4, ("boundary", 2): 4, ("boundary", "outer"): 14}),
        ("fichera", {(): 7, ("boundary", "notch"): 3, ("boundary", "left"): 4, ("boundary", "top"): 3}),
        (fd.RectangleMesh(2, 2, 3, 1), {(): 3, ("boundary", 1): 1, ("boundary", 4): 3}),
    ]:
        mesh = refined(fs.make_mesh(source), 1)
        assert {key: size(mesh, *key) for key in sizes} == pytest.approx(sizes)


def test_only_marked_cells_and_their_neighbours_are_cut_and_a_mesh_can_be_refined_again():
    mesh = refined(fd.UnitSquareMesh(4, 4), 1)
    x = fd.SpatialCoordinate(mesh)
    for axis in (0, 1):
        fine = fs.refine(
            mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x[axis] < 0.25, 1, 0))
        )
        position, count = fd.SpatialCoordinate(fine)[axis], 1 / fd.CellVolume(fine)
        near, far = (
            fd.assemble(fd.conditional(part, count, 0) * fd.dx(degree=0)) for part in (position < 0.25, position > 0.75)
        )
        assert (near, far) == pytest.approx((4 * 32, 32))


IN2D = """splinecurves2dv2
2
points
1 0 0
2 1 0
3 1 1
4 0 1
segments
1 0 2 1 2 -bc=1
1 0 3 2 3 4 -bc=2 -bcname=arc
1 0 2 4 1 -bc=1
materials
1 slice -maxh=0.4
"""
GEO = "algebraic3d\nsolid ball = sphere (0, 0, 0; 1) -maxh=0.6;\ntlo ball;\n"


@cache
def cylinder():
    return occ.Cylinder((0, 0, 0), occ.Z, r=1, h=1)


def written(path):
    match path.suffix:
        case ".in2d" | ".geo":
            path.write_bytes((IN2D if path.suffix == ".in2d" else GEO).replace("\n", "\r\n").encode("utf-8-sig"))
        case ".step":
            cylinder().WriteStep(str(path))
        case ".iges":
            path.write_bytes((DATA / "cylinder.iges").read_bytes())  # The same cylinder; netgen writes no IGES.
        case ".brep":
            cylinder().WriteBrep(str(path))
        case ".vol":
            occ.OCCGeometry(cylinder()).GenerateMesh(maxh=0.7).Save(str(path))
    return path


@pytest.mark.long
@pytest.mark.parametrize(
    ("source", "volume"),
    [
        ("disc", 1),
        ("ball", 4 / 3),
        ("a.in2d", 1 / 4),
        ("a.geo", 4 / 3),
        ("a.step", 1),
        ("a.brep", 1),
        ("a.iges", 1),
        ("a.vol", 1),
    ],
)
def test_refinement_follows_a_curved_boundary(source, volume, tmp_path):
    mesh = fs.make_mesh(written(tmp_path / source) if "." in source else source)
    before, after = (volume * math.pi - size(each) for each in (mesh, refined(mesh, 1)))
    assert 0 < after < before / 2.5  # The error falls like h².
    if source == "a.in2d":
        assert (size(mesh, "boundary", 1), size(mesh, "boundary", "arc")) == pytest.approx((2, math.pi / 2), rel=0.01)


def test_netgen_objects_keep_their_names_and_are_not_changed():
    face = occ.WorkPlane().Rectangle(2, 1).Face()
    face.edges.Min(occ.X).name = "inlet"
    netgen_mesh = occ.OCCGeometry(face, dim=2).GenerateMesh(maxh=0.5)
    cells = len(netgen_mesh.Elements2D())
    for source in (face, netgen_mesh):
        assert size(refined(fs.make_mesh(source), 1), "boundary", "inlet") == pytest.approx(1)
    assert len(netgen_mesh.Elements2D()) == cells


@pytest.mark.parametrize("suffix", [".in2d", ".geo", ".step", ".brep", ".iges", ".vol"])
def test_truncated_geometries_are_refused(suffix, tmp_path):
    content = (path := written(tmp_path / f"a{suffix}")).read_bytes()
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(fs.InputError, match="domain.file: .*truncated"):
        fs.make_mesh(path)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_gmsh_files_cut_anywhere_are_refused(version, binary, tmp_path):
    content = gmsh(rectangle(), version, binary)
    for end in range(0, len(content) - 1, 37):
        (path := tmp_path / "a.msh").write_bytes(content[:end])
        with pytest.raises(fs.InputError, match="domain.file: .*truncated"):
            fs.make_mesh(path)


@pytest.mark.skipif("FIREDRAKE_SPARSE_TEST_MESHES" not in os.environ, reason="FIREDRAKE_SPARSE_TEST_MESHES is not set")
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
@pytest.mark.study
def test_public_meshes(ranks):
    files = [
        path for path in sorted(Path(os.environ["FIREDRAKE_SPARSE_TEST_MESHES"]).iterdir()) if path.suffix != ".tsv"
    ]
    refused = files.pop([path.name for path in files].index("petsc_square_quad.msh"))
    files = [refused, *files[ranks - 1 :: 2]]  # Rank 0 reads them in either case, so each takes half.
    found = program("mesh_files.py", *files, ranks=ranks)
    assert "quadrilaterals" in found.pop(refused.name)
    assert len(found) == len(files) - 1 > 0
    for name, runs in found.items():
        for first, second, third in runs:
            assert first < second < third, name
