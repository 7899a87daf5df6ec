"""One mesh in every format, however it is saved."""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
import pytest
from meshfiles import bar, block
from other_formats import NAMED, NUMBERED_BINARY, NUMBERED_TEXT, through_meshio
from running import problem_file, solved
from support import DATA, program

import firedrake_sparse as fs
from firedrake_sparse.geometry.arrays import signed_volumes
from firedrake_sparse.geometry.sources import first_mesh

TEXT = NAMED | NUMBERED_TEXT


def tags(path):
    """The corners of the cells or facets in each group, in an order of their own."""
    mesh = first_mesh(path).arrays
    kinds = (mesh.regions, mesh.cells, mesh.cell_parts), (mesh.boundaries, mesh.facets, mesh.facet_parts)
    return [
        {
            group.name: mesh.points[np.unique(rows[np.isin(parts, group.parts)])].tolist()
            for group in groups
            if group.parts
        }
        for groups, rows, parts in kinds
    ]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", TEXT | NUMBERED_BINARY)
def test_every_format_gives_one_objective(name, dim, tmp_path):
    west, east, inlet, outlet = ("west", "east", "inlet", "outlet") if name in NAMED else (1, 2, 5, 6)
    boundary = {inlet: {"neumann": 2}, outlet: {"dirichlet": 0}, "default": {"neumann": 0}}
    problem = fs.Problem(alpha=1, beta=100, target=0, diffusion={west: 2, east: 1}, boundary=boundary)
    mesh = fs.make_mesh((TEXT | NUMBERED_BINARY)[name](bar(dim), tmp_path))
    # y falls linearly from 3 to 2, and from there to 0.
    assert fs.solve(problem, mesh).objective == pytest.approx((19 / 3 + 4 / 3) / 2, rel=1e-9)


def respelled(text, spell):
    """Only coordinates have a decimal point, in the lines that are neither a header nor a tag."""
    head = re.compile(r"[#<(]|4\.1 0 8")
    numbers = re.compile(r"(?<![\w.-])-?\d+\.\d+(e[-+]\d+)?")
    lines = text.splitlines(keepends=True)
    return "".join(line if head.match(line) else numbers.sub(lambda n: spell(float(n[0])), line) for line in lines)


SAVED = {
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "no last line end": lambda text: text.rstrip().encode(),
    "spaces at line ends": lambda text: text.replace("\n", "  \n").encode(),
    "exponents": lambda text: respelled(text, "{:+.6E}".format).encode(),
    "bare points": lambda text: respelled(text, lambda v: re.sub(r"\b0\.5", ".5", str(v)).rstrip("0")).encode(),
    "Fortran": lambda text: respelled(text, lambda value: f"{value:.6E}".replace("E", "D")).encode(),
}


@pytest.mark.parametrize("name", TEXT)
def test_text_formats_however_they_are_saved(name, tmp_path, vtk_in_this_process):
    path = TEXT[name](bar(3), tmp_path)
    text, clean = path.read_text(), tags(path)
    for how, save in SAVED.items():
        path.write_bytes(save(text))
        assert tags(path) == clean, how
    path.write_text(respelled(text, lambda value: str(value).replace(".", ",")))
    with pytest.raises(fs.InputError, match="decimal comma"):
        tags(path)


@pytest.mark.parametrize("name", TEXT | NUMBERED_BINARY)
def test_a_file_cut_anywhere_loses_no_cell(name, tmp_path, vtk_in_this_process):
    """Some formats have no last word, so that a cut can pass for a whole file."""
    content = (path := (TEXT | NUMBERED_BINARY)[name](bar(2), tmp_path)).read_bytes()
    for end in range(0, len(content), 23):
        path.write_bytes(content[:end])
        try:
            mesh = first_mesh(path).arrays
        except fs.InputError:
            continue
        assert np.abs(signed_volumes(mesh.points, mesh.cells)).sum() == pytest.approx(2), end


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".mesh", ".inp", ".bdf"])
def test_other_cells_are_refused_by_name(suffix, tmp_path):
    points = block(3, 1)[0]
    for kind, row, name in (("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3], "hexahedra"), ("quad", [0, 4, 6, 2], "quadrilat")):
        meshio.Mesh(points, [(kind, [row])]).write(path := tmp_path / f"{kind}{suffix}")
        with pytest.raises(fs.InputError, match=name):
            first_mesh(path)


def test_values_below_1_and_further_arrays_are_regions_by_name(tmp_path):
    mesh = bar(2)
    cells = np.vstack([rows for dim, _, rows in mesh.blocks if dim == 2])
    x, y, _ = mesh.points[cells].mean(axis=1).T
    arrays = {"layer": [(y > 0.5).astype(int) + 1], "material": [(x > 1).astype(int)], "heat": [x]}
    meshio.Mesh(mesh.points, [("triangle", cells)], cell_data=arrays).write(path := tmp_path / "a.vtu")
    boxes = {name: np.ptp(points, axis=0).tolist() + points[0] for name, points in tags(path)[0].items()}
    assert boxes == {
        "0": [1, 1, 0, 0], "material=1": [1, 1, 1, 0], "layer=1": [2, 0.5, 0, 0], "layer=2": [2, 0.5, 0, 0.5],
    }  # fmt: skip


def test_a_run_keeps_the_heavy_data_of_an_xdmf_file(tmp_path):
    (source := tmp_path / "source").mkdir()
    through_meshio(".xdmf")(bar(2), source)
    solved(problem_file(source, 'file = "a.xdmf"'), tmp_path / "run", 1)
    shutil.rmtree(source)
    assert len(solved(tmp_path / "run" / "problem.toml", tmp_path / "run", 2, "--resume")) == 2


@pytest.mark.parametrize("name", ["partitions", "partitions-3d", "parametric-3d", "incomplete-cubic-3d"])
def test_groups_survive_what_gmsh_adds(name):
    regions, boundaries = (
        {name: sorted({point[0] for point in points}) for name, points in groups.items()}
        for groups in tags(DATA / "geometry" / f"{name}.msh")
    )
    assert {name: (x[0], x[-1]) for name, x in regions.items()} == {"west": (0, 1), "east": (1, 2)}
    assert boundaries == {"cold": [0, 1]}


def test_a_set_of_nodes_that_is_no_side_is_refused_when_it_is_used(tmp_path):
    path = NAMED["abaqus"](bar(2), tmp_path)
    path.write_text(path.read_text() + "*Nset, nset=spot\nBar-1.1\n")
    problem = fs.Problem(alpha=1, beta=1, target=1)
    with pytest.raises(fs.InputError, match="boundary.spot: 'spot' is a set of nodes"):
        fs.solve(replace(problem, boundary={"spot": {"dirichlet": 1}}), fs.make_mesh(path))


@pytest.mark.skipif("FIREDRAKE_SPARSE_TEST_PUBLIC" not in os.environ, reason="FIREDRAKE_SPARSE_TEST_PUBLIC is not set")
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
@pytest.mark.sampled
def test_public_files_have_their_sizes(ranks):
    folder = Path(os.environ["FIREDRAKE_SPARSE_TEST_PUBLIC"])
    rows = [line.split("\t") for line in (folder / "SOURCES.tsv").read_text().splitlines()[ranks::2]]
    found = program("sizes.py", *(folder / row[0] for row in rows), ranks=ranks)
    for (name, _, _, _, size, _), ours in zip(rows, found, strict=True):
        if size:
            assert ours == pytest.approx(float(size), rel=2e-3 if name.endswith(".stp") else 1e-6), name
        else:
            assert "hexahedra" in ours


@pytest.mark.parametrize(
    ("name", "side", "x"),
    [
        ("quadratic.inp", "cold", {0, 1}),
        ("quadratic-3d.mesh", "medit:ref=1", {0}),
        ("binary.vtk", "CellEntityIds=5", {0, 1}),
    ],
)
def test_other_formats_as_gmsh_writes_them(name, side, x):
    assert {point[0] for point in tags(DATA / "geometry" / name)[1][side]} == x
