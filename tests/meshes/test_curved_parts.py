"""Refinement on curved parts folds no cell, and reaches the true shape or says that it has not."""

import json
import math
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from netgen import occ
from random_solids import random_solid
from running import call, problem_file, solved
from support import DATA, SCHEMES, assert_same_history, history, program, with_new_columns

import firedrake_sparse as fs
from firedrake_sparse.discretisation.spaces import Spaces
from firedrake_sparse.geometry import generating
from firedrake_sparse.geometry.arrays import quality, signed_volumes
from firedrake_sparse.geometry.formats.stl import binary_stl
from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.inputs import options
from firedrake_sparse.meshes.bisection import Bisection

FILES = DATA / "geometry"
RING = math.pi * (20**2 - 19.5**2)
# The objective and ‖u‖₁. Those in 3D are from quadratic elements on curved meshes in NGSolve. On the ring u = 0.45.
RIGHT = {"cavity.step": (73.5, 18.39), "dome.step": (105.70, 6.958), "ring": (0.2975 * RING, 0.45 * RING)}
CAVITY_SIZE = occ.OCCGeometry(str(FILES / "cavity.step")).shape.mass


@pytest.mark.parametrize(("name", "on_2_ranks"), list(zip(RIGHT, SCHEMES, strict=True)))
@pytest.mark.long
@pytest.mark.study
def test_right_values_with_every_scheme_and_the_same_meshes_on_2_ranks(name, on_2_ranks):
    serial = program("curved_parts.py", 6e4, *(f"{name}={scheme}" for scheme in SCHEMES))
    for task, rows in serial.items():
        assert (rows[-1]["objective"], rows[-1]["control_l1"]) == pytest.approx(RIGHT[name], rel=0.01), task
    ((task, parallel),) = program("curved_parts.py", 1.5e4, f"{name}={on_2_ranks}", ranks=2).items()
    assert len(parallel) > 1
    assert_same_history(parallel, serial[task][: len(parallel)], rel=1e-6)


def refined_at_random(first, cells, seed=0):
    """Each mesh's size. No cell may fold, nor fall far below the shape of its first ancestor."""
    bisection, rng = Bisection(first), np.random.default_rng(seed)
    ancestors = quality(first.arrays.points, first.arrays.cells)
    while True:
        mesh = bisection.arrays
        assert (quality(mesh.points, mesh.cells) / np.sign(ancestors) > np.minimum(np.abs(ancestors), 0.2) / 50).all()
        yield np.abs(signed_volumes(mesh.points, mesh.cells)).sum()
        if len(mesh.cells) > cells:
            return
        ancestors = ancestors[bisection.refine(rng.choice(len(mesh.cells), len(mesh.cells) // 4, replace=False))]
        bisection.place_vertices()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(16))
@pytest.mark.sampled(4)
def test_random_solids_keep_their_cells_and_reach_their_size(seed):
    shape = random_solid(seed)
    size = sum(piece.mass for piece in shape.solids or shape.faces)
    errors = np.abs(np.array(list(refined_at_random(first_mesh(shape), 50_000, seed))) / size - 1)
    # The errors of convex and concave faces may cancel on a coarse mesh.
    assert errors[-1] < 0.005 and errors[-1] < max(errors.max() / 5, 1e-3)


@pytest.mark.long
def test_a_mesh_that_is_too_coarse_for_its_wall_does_not_pass_quietly():
    shape = occ.OCCGeometry(str(FILES / "dome.step"))
    with pytest.raises(fs.SolverError, match=r"cannot approach the geometry near \(.*smaller maxh"):
        list(refined_at_random(first_mesh(shape.GenerateMesh()), 1e5))


@pytest.mark.long
def test_the_shape_is_in_the_summary_the_last_line_and_the_report(tmp_path, capsys):
    assert call("solve", FILES / "curved-part.toml", "--out", tmp_path, "--max-levels=1") == 0
    (body,) = json.loads((tmp_path / "summary.json").read_text())["bodies"]
    mesh = first_mesh(FILES / "cavity.step").arrays
    meshed = np.abs(signed_volumes(mesh.points, mesh.cells)).sum()
    assert (body["meshed"], body["geometry"]) == pytest.approx((meshed, CAVITY_SIZE))
    words = f"meshed {meshed / CAVITY_SIZE - 1:.1%} too large"
    assert words in capsys.readouterr().out and words in (tmp_path / "report.html").read_text()
    with pytest.warns(UserWarning, match=words):
        list(fs.adapt(fs.load(tmp_path).problem, FILES / "cavity.step", max_levels=1))


def cylinder_stl(path, sides=96, radius=5, length=10, text=False):
    """Long thin triangles, as CAD programs write them. Returns its volume."""
    angles = 2 * np.pi * (np.arange(sides + 1) % sides) / sides
    low = np.column_stack([radius * np.cos(angles), radius * np.sin(angles), 0 * angles])
    high, ends = low + [0, 0, length], np.zeros((2, sides, 3)) + [[[0, 0, 0]], [[0, 0, length]]]
    walls = [low[:-1], low[1:], high[1:]], [low[:-1], high[1:], high[:-1]]
    caps = [ends[0], low[1:], low[:-1]], [ends[1], high[:-1], high[1:]]
    corners = np.concatenate([np.stack(triangles, axis=1) for triangles in (*walls, *caps)])
    if text:
        loops = ("".join(f"vertex {x:e} {y:e} {z:e}\n" for x, y, z in triangle) for triangle in corners)
        facets = "".join(f"facet normal 0 0 0\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
        path.write_bytes(f"solid a\n{facets}endsolid a\n".replace("\n", "\r\n").encode("utf-8-sig"))
    else:
        path.write_bytes(b"solid" + binary_stl(corners)[5:])
    return sides / 2 * radius**2 * math.sin(2 * math.pi / sides) * length


@pytest.mark.parametrize(("text", "length"), [(False, 1), (True, 1e-3)])
def test_an_stl_surface_has_faces_and_is_followed(text, length, tmp_path):
    size = cylinder_stl(tmp_path / "a.stl", radius=5 * length, length=10 * length, text=text)
    first = first_mesh(tmp_path / "a.stl")
    assert len(first.arrays.boundaries) == 3
    assert list(refined_at_random(first, 20_000))[-1] == pytest.approx(size, rel=0.003)


def test_an_stl_surface_that_is_open_or_cut_is_refused(tmp_path):
    cylinder_stl(path := tmp_path / "a.stl", text=True)
    head, *facets = path.read_text(encoding="utf-8-sig").split("facet normal")
    for text, message in (
        ("facet normal".join([head, *facets[1:]]), r"open shell.* at \("),
        ("facet normal".join([head, *facets[:-1]]), "truncated"),
        ("facet normal".join([head, *facets]).replace(".", ","), "decimal comma"),
    ):
        path.write_text(text)
        with pytest.raises(fs.InputError, match=message):
            first_mesh(path)


@pytest.mark.long
@pytest.mark.parametrize("name", ["dome.step", "a.stl"])
@pytest.mark.sampled
def test_a_resumed_run_has_the_same_meshes(name, tmp_path):
    cylinder_stl(tmp_path / "a.stl")
    shutil.copy(FILES / "dome.step", tmp_path)
    file = problem_file(tmp_path, f'file = "{name}"\nscale = 0.1')
    solved(file, tmp_path / "halves", 2)
    assert_same_history(solved(file, tmp_path / "halves", 4, "--resume"), solved(file, tmp_path / "whole", 4))


@pytest.mark.long
def test_a_part_of_format_1_resumes_onto_its_geometry(tmp_path):
    """0.1.0 folded a cell of this run after its third level."""
    stored = shutil.copytree(DATA / "stored-part-1", tmp_path / "stored")
    before = history(stored)
    assert solved(stored / "problem.toml", stored, 7, "--resume")[:2] == with_new_columns(before)
    mesh = Spaces(fs.load(stored).mesh)
    assert mesh.volume == pytest.approx(CAVITY_SIZE, rel=0.01)


def test_the_default_limit_leaves_room_for_the_first_mesh(tmp_path, monkeypatch):
    monkeypatch.setattr(options, "DEFAULT_MAX_DOFS", 10)
    file = problem_file(tmp_path, 'shape = "unit-square"')
    solved(file, tmp_path / "out", 1)
    ndofs = [row["ndof"] for row in solved(file, tmp_path / "out", 99, "--resume")]
    assert len(ndofs) > 1 and ndofs[-1] <= 4 * ndofs[0]


def test_other_settings_are_tried_and_then_the_face_is_named(monkeypatch):
    shape = occ.Box((0, 0, 0), (1, 1, 1))
    # With these, netgen stops before it has filled the solid.
    giving_up = {"maxoutersteps": 0, "delaunay": False, "blockfill": False}
    monkeypatch.setattr(generating, "_SETTINGS", (giving_up, {}))
    assert next(refined_at_random(first_mesh(shape), 0)) == pytest.approx(1)
    monkeypatch.setattr(generating, "_SETTINGS", (giving_up,))
    with pytest.raises(fs.InputError, match=r"could not mesh .*face \d, near \("):
        first_mesh(shape)


@pytest.mark.long
@pytest.mark.skipif("FIREDRAKE_SPARSE_TEST_PARTS" not in os.environ, reason="FIREDRAKE_SPARSE_TEST_PARTS is not set")
def test_a_file_on_which_netgens_reader_crashes():
    first = first_mesh(Path(os.environ["FIREDRAKE_SPARSE_TEST_PARTS"], "gmsh_wrenchnut.stp"))
    assert len(first.sizes) == 2 and sum(first.sizes) == pytest.approx(272168, rel=1e-3)
    assert list(refined_at_random(first, 1e5))[-1] == pytest.approx(272168, rel=0.01)
