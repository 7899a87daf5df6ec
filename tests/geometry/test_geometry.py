"""Assemblies, contact, meshes that are no domain, inner sides and scale. Most cases are a bar from x = 0 to 2."""

import json
import math
import re
import shutil
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from meshfiles import Mesh, bar, block, facets_at, gmsh, pair
from netgen import occ
from running import call, contents, problem_file, solved
from support import DATA, SCHEMES, assert_same_history, figures, program

import firedrake_sparse as fs
from firedrake_sparse.geometry.arrays import signed_volumes
from firedrake_sparse.geometry.sources import first_mesh

FILES = DATA / "geometry"
# The objectives of programs/bars.py. The optimum of "volume" is u = y = 0.45. Elsewhere u = 0, and y is
# x + tanh(1) cosh(x) - sinh(x) for "conduction" without a wall, and two parabolas for "inner side".
UNIT, CONDUCTING, WALLED, HELD_INSIDE = 0.2975, 1.02733, 1.25070, 17 / 240
CONTACT = r"nearly touch.*\(.*\).*domain\.contact"


def box(dim, start, end):
    face = occ.WorkPlane().MoveTo(start, 0).Rectangle(end - start, 1).Face()
    return face if dim == 2 else occ.Box((start, 0, 0), (end, 1, 1))


def with_inner_side(dim):
    mesh = bar(dim)
    cells = np.vstack([rows for d, _, rows in mesh.blocks if d == dim])
    cold = [(dim - 1, [7], facets_at(mesh.points, cells, x)) for x in (0, 1)]
    return Mesh(mesh.points, [*cold, (dim, [1], cells)], {(dim - 1, 7): "cold"})


def only_the_outline(dim):
    mesh = bar(dim)
    return replace(mesh, blocks=mesh.blocks[:2], names={(dim - 1, 5): "inlet"})


def with_hanging_nodes(dim):
    return pair(block(dim, 1), block(dim, 2, [1, 0, 0]), merged=True)


# What is built, in a dimension: a mesh, or shapes.
BUILT = {
    "separate": lambda dim: [box(dim, 0, 1), box(dim, 2, 3)],
    "opposite normals": lambda dim: [box(dim, 0, 1), box(dim, 1, 2).Reversed()],
    "gap": lambda dim: [box(dim, 0, 1), box(dim, 1 + 5e-5, 2)],
    "overlapping shapes": lambda dim: [box(dim, 0, 1.5), box(dim, 1, 2)],
    "open shell": lambda dim: box(3, 0, 2).faces[1:] if dim == 3 else box(2, 0, 2).edges[1:],
    "upright": lambda _: [box(2, 0, 2).Rotate(occ.Axis((0, 0, 0), occ.X), 90)],
    "twin nodes": lambda dim: pair(block(dim), block(dim, 2, [1, 0, 0])),
    "meshes that do not match": lambda dim: pair(block(dim), block(dim, 3, [1, 0, 0])),
    "overlapping cells": lambda dim: pair(block(dim), block(dim, 2, [0.6, 0, 0])),
    "one inside the other": lambda dim: pair(block(dim, 1), block(dim, 1, [0.6, 0.2, 0.05 * (dim - 2)], 0.05)),
    "hanging nodes": with_hanging_nodes,
    "inner side": with_inner_side,
    "outline": only_the_outline,
}
SOUND = ["parametric.msh", "parametric-3d.msh", "cubic.msh", "incomplete-cubic.msh", "incomplete-cubic-3d.msh"]
SOUND += ["fluent.msh", "bar.vol.gz"]
# A file, the kind that is built as its twins, the question, domain.contact, and the objective or the message.
CASES = [
    ("two-roots.step", "separate", "volume", None, 2 * UNIT),
    ("two-roots-2d.step", None, "volume", None, 2 * UNIT),
    ("two-roots.iges", None, "conduction", None, CONDUCTING),
    ("opposite-normals.brep", "opposite normals", "conduction", None, CONDUCTING),
    *(
        (file, kind, "conduction", contact, expected)
        for file, kind in (("tiny-gap.step", "gap"), ("unmerged.msh", "twin nodes"))
        for contact, expected in ((None, CONTACT), ("joined", CONDUCTING), ("apart", WALLED))
    ),
    (None, "meshes that do not match", "conduction", None, CONTACT),
    (None, "meshes that do not match", "conduction", "joined", r"do not match at \("),
    (None, "hanging nodes", "volume", None, r"hanging node.*\(|" + CONTACT),
    (None, "hanging nodes", "volume", "joined", r"do not match.*"),
    ("overlapping.msh", "overlapping cells", "volume", None, r"cells overlap at \("),
    (None, "one inside the other", "volume", "apart", r"cells overlap at \("),
    ("overlapping.step", "overlapping shapes", "volume", None, 2 * UNIT),
    ("inner-side.msh", "inner side", "inner side", None, HELD_INSIDE),
    ("surface-only.msh", "outline", "volume", None, "physical group"),
    ("upright.step", "upright", "volume", None, "lie in the plane [xy] = 0"),
    ("tilted.brep", None, "volume", None, "lie in the plane through"),
    ("open-shell.step", "open shell", "volume", None, r"enclose no (solid|face).*\("),
    *((file, None, "volume", None, 2 * UNIT) for file in SOUND),
    *((file, None, "inner side", None, "SaveAll") for file in ("save-all.msh", "save-all-3d.msh")),
]


def built(kind, dim, length, folder):
    made = BUILT[kind](dim)
    if isinstance(made, Mesh):
        (path := folder / f"{kind} {dim}.msh").write_bytes(gmsh(replace(made, points=length * made.points), "4.1"))
    else:
        path = folder / f"{kind} {dim}.brep"
        occ.Compound([shape.Scale((0, 0, 0), length) for shape in made]).WriteBrep(str(path))
    return path


def run_bars(tasks, ranks, folder):
    """Each task is followed by what is expected of it."""
    (path := folder / "tasks.json").write_text(json.dumps([task for task, _ in tasks], default=str))
    wrong = []
    for (task, expected), found in zip(tasks, program("bars.py", path, ranks=ranks), strict=True):
        if isinstance(expected, str):
            right = re.search(expected, str(found))
        else:
            right = found == pytest.approx(expected, rel=1e-8 if task["question"] == "volume" else 0.01)
        wrong += [] if right else [(task, expected, found)]
    assert not wrong


@pytest.mark.long
@pytest.mark.parametrize(("ranks", "scale"), [(2, None), (1, 1e-3)])
@pytest.mark.study
def test_files(ranks, scale, tmp_path):
    common = {"scale": scale, "length": scale or 1, "scheme": "variational"}
    tasks = [
        ({"file": FILES / file, "question": question, "contact": contact, **common}, expected)
        for file, kind, question, contact, expected in CASES
        if file and not (scale and kind)
    ]
    run_bars(tasks, ranks, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize(("dim", "length", "ranks"), [(2, 1, 2), (3, 1e-3, 1)])
@pytest.mark.study
def test_twins(dim, length, ranks, tmp_path):
    common = {"length": length, "scheme": "variational"}
    tasks = [
        ({"file": built(kind, dim, length, tmp_path), "question": question, "contact": contact, **common}, expected)
        for _, kind, question, contact, expected in CASES
        if kind
    ]
    run_bars(tasks, ranks, tmp_path)


@pytest.mark.long
def test_meshes_from_netgen_and_ngspetsc():
    found = program("netgen_meshes.py", ranks=2)
    for dim, whole in ((2, math.pi), (3, 4 * math.pi / 3)):
        own = {name: np.array(sizes) for name, sizes in found[str(dim)].items()}
        for name, length in (("netgen", 1), ("adopted", 1), ("small", 1e-3), ("scaled by us", 1e-3)):
            missing = whole - own[name] / length**dim
            assert (missing > 0).all() and (missing[1:] < missing[:-1] / 2.5).all(), (dim, name)
        assert own["adopted"] == pytest.approx(own["netgen"])
        assert own["refined"] == pytest.approx(own["netgen"][1]) == own["by ngsPETSc"]
        for name in ("scaled by netgen", "scaled and adopted"):
            assert own[name] == pytest.approx(own["netgen"][0] / 2**dim)
    assert "plane through" in found["tilted 1"] and "plane through" in found["tilted 0.001"]


def region_sizes(domain):
    mesh = first_mesh(domain).arrays
    sizes = np.abs(signed_volumes(mesh.points, mesh.cells))
    return [(g.number, g.name, round(sizes[np.isin(mesh.cell_parts, g.parts)].sum(), 9)) for g in mesh.regions]


@pytest.mark.long
def test_region_k_is_solid_k_with_its_name():
    assert region_sizes(FILES / "instances.step") == [(1, "base", 4), (2, "fin", 1), (3, "fin", 1), (4, "fin", 1)]


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
def test_an_overlap_belongs_to_both_and_takes_one_value(dim):
    shape = occ.Compound(BUILT["overlapping shapes"](dim))
    assert region_sizes(shape) == [(1, "", 1.5), (2, "", 1)]
    mesh, problem = fs.make_mesh(shape), fs.Problem(alpha=1, beta=0.1, target=1, boundary={"default": {"neumann": 0}})
    assert fs.solve(replace(problem, reaction={1: 1, 2: 1}), mesh).objective == pytest.approx(2 * UNIT)
    with pytest.raises(fs.InputError, match="reaction: .*overlap"):
        fs.solve(replace(problem, reaction={1: 1, 2: 3}), mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_slit_needs_no_key_and_a_hanging_node_is_no_slit(dim, tmp_path):
    def welded(west, east, below):
        """The twin nodes up to this height are one."""
        mesh = pair(west, east)
        _, first, place = np.unique(mesh.points, axis=0, return_index=True, return_inverse=True)
        twin = np.where(mesh.points[:, 1] <= below, first[place.ravel()], np.arange(len(place)))
        (path := tmp_path / "a.msh").write_bytes(
            gmsh(replace(mesh, blocks=[(d, n, twin[r]) for d, n, r in mesh.blocks]))
        )
        return path

    mesh = fs.make_mesh(welded(block(dim), block(dim, 2, [1, 0, 0]), 0.5))
    assert fd.assemble(1 * fd.ds(domain=mesh)) == pytest.approx({2: 6, 3: 10}[dim] + 1)
    with pytest.raises(fs.InputError, match="hanging node"):
        fs.make_mesh(welded(block(dim), block(dim, 4, [1, 0, 0]), 1))


@pytest.mark.long
@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_inner_side_is_the_same_as_two_outer_ones(scheme, tmp_path):
    """The solution has a kink there, which the estimators must not count."""
    halves = pair(block(2), block(2, 2, [1, 0, 0]))
    cells = np.vstack([rows for dim, _, rows in halves.blocks if dim == 2])
    cold = [(1, [7], facets_at(halves.points, cells, x)) for x in (0, 1)]
    cut = Mesh(halves.points, [*cold, (2, [1], cells)], {(1, 7): "cold"})
    boundary = {"cold": {"dirichlet": "y^2"}, "default": {"neumann": 0}}
    problem, runs = fs.Problem(alpha=1e-2, beta=1e-2, target="1 + x * y", upper=3, boundary=boundary), []
    for mesh in (with_inner_side(2), cut):
        (path := tmp_path / "a.msh").write_bytes(gmsh(mesh))
        runs.append(figures(fs.adapt(problem, path, scheme, contact="apart", marking="uniform", max_levels=4)))
    if scheme != "p1":  # Its control is continuous across an inner side.
        # An actuator may reach across an inner side, and not across a gap.
        assert_same_history(*([row | {"actuators": None} for row in rows] for rows in runs), rel=1e-6)
    for name in ("objective", "estimator_state", "estimator_adjoint"):
        assert runs[0][-1][name] == pytest.approx(runs[1][-1][name], rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("source", ["disc", "stage.step", "polygon"])
def test_scale_gives_the_same_meshes_in_other_units(source):
    domain = {
        "disc": fs.Domain(shape="disc", maxh=0.5),
        "stage.step": fs.Domain(file=FILES / "stage.step", maxh=32),
        "polygon": fs.Domain(polygon=[[0, 0], [2, 0], [0, 1]], maxh=0.5),
    }[source]
    sizes = []
    for scale in (1, 2**-10):
        mesh = fs.make_mesh(domain, scale=scale, maxh=domain.maxh * scale)
        mesh = fs.refine(mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
        sizes.append((mesh.cell_set.size, fd.assemble(1 * fd.dx(domain=mesh)) / scale**mesh.geometric_dimension))
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-12)


def test_a_scaled_and_joined_assembly_is_described_and_resumed(tmp_path, capsys):
    built("gap", 2, 1, tmp_path).rename(tmp_path / "a.brep")
    file = problem_file(tmp_path, 'file = "a.brep"\nscale = 10\ncontact = "joined"')
    for flags, bodies in (([], "1 body"), (["--set=domain.contact=apart"], "2 bodies")):
        assert call("check", file, *flags) == 0
        assert f"{bodies}, with a bounding box from (0, 0) to (20, 10)" in capsys.readouterr().out
    whole = solved(file, tmp_path / "whole", 3)
    assert capsys.readouterr().out.startswith("Domain: 1 body")
    solved(file, tmp_path / "halves", 2)
    assert call("solve", file, "--out", tmp_path / "halves", "--resume", "--set=domain.scale=1") == 2
    assert_same_history(solved(file, tmp_path / "halves", 3, "--resume"), whole)


@pytest.mark.parametrize(("name", "cause"), [("roots", "bodies were 1, and are 2"), ("side", "was left out")])
def test_a_run_whose_domain_was_misread_opens_but_does_not_go_on(name, cause, tmp_path, capsys):
    stored = shutil.copytree(DATA / f"stored-misread-{name}-1", tmp_path / "stored")
    before = contents(stored)
    assert fs.load(stored).level.number == 0
    assert call("solve", stored / "problem.toml", "--out", stored, "--resume", "--max-levels=2") == 2
    assert cause in capsys.readouterr().err and contents(stored) == before
