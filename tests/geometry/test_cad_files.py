"""A CAD file's names and colours, parts that netgen cannot mesh at first, and stopping the mesher."""

import os
import signal
import threading
from contextlib import suppress
from contextvars import copy_context
from dataclasses import replace
from math import pi
from pathlib import Path

import numpy as np
import pytest
from netgen import occ
from running import children, ended, is_alive, problem_file, started, wait_for
from support import DATA

from firedrake_sparse import Domain, InputError
from firedrake_sparse.common.errors import StoppedError
from firedrake_sparse.common.progress import write_progress_to
from firedrake_sparse.common.stopping import set_stop_cause
from firedrake_sparse.common.warning import SparseWarning
from firedrake_sparse.geometry import generating
from firedrake_sparse.geometry.arrays import normals_of, signed_volumes
from firedrake_sparse.geometry.cad import CadPart, sides_of
from firedrake_sparse.geometry.cad_files import colours_of, with_labels
from firedrake_sparse.geometry.cutting import number_of
from firedrake_sparse.geometry.facet_sizes import facet_part_sizes
from firedrake_sparse.geometry.healing import healed_shapes
from firedrake_sparse.geometry.labels import Label, signature
from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.meshes.bisection import Bisection

pytestmark = pytest.mark.filterwarnings("error::firedrake_sparse.common.warning.SparseWarning")

FILES = DATA / "geometry"


def size_and_centre(mesh, name):
    parts = [part for group in mesh.boundaries if group.name == name for part in group.parts]
    corners = mesh.points[mesh.facets[np.isin(mesh.facet_parts, parts)]]
    sizes = np.linalg.norm(normals_of(corners), axis=1)
    return sizes.sum(), *np.average(corners.mean(axis=1), axis=0, weights=sizes)


def edited(folder, name, *replacements):
    text = (FILES / name).read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text)
    return folder / name


def test_faces_in_assemblies_have_their_colours_and_names(tmp_path):
    """Two blocks of 1 × 2 × 0.5 inches, at x = 0 and 200 mm. The second is in a sub-assembly."""
    names = [("#39 = ADVANCED_FACE(''", "#39 = ADVANCED_FACE('blue'")]
    names += [("#411 = ADVANCED_FACE(''", r"#411 = ADVANCED_FACE('K\X2\00FC\X0\hler'")]
    chosen = {"blue": {"colour": "#3366cc"}, "orange": {"colour": "#ff8000"}}
    first = first_mesh(Domain(file=edited(tmp_path, "colours.step", *names), boundaries=chosen, scale=1e-3))
    mesh = first.arrays
    assert {code: len(faces) for code, faces in first.colours.items()} == {"#3366cc": 10, "#ff8000": 2}
    square_inch = 0.0254**2
    assert size_and_centre(mesh, "blue")[0] == pytest.approx(12 * square_inch)
    assert size_and_centre(mesh, "orange") == pytest.approx((2 * square_inch, 0.1, 0.0254, 0.00635))
    assert size_and_centre(mesh, "Kühler") == pytest.approx((square_inch, 0.2, 0.0254, 0.00635))
    assert [group.name for group in mesh.regions] == ["Block", "Other"]


@pytest.mark.long
def test_regions_have_the_names_of_their_parts_and_instances(tmp_path):
    def names(file):
        return [(group.number, group.name) for group in first_mesh(file).arrays.regions]

    assert names(FILES / "creo-two.step") == [(1, "PLATE"), (2, "PAD")]
    named = edited(tmp_path, "creo-two.step", ("'2','Next assembly relationship',\n  ''", "'2','PAD:1','A remark'"))
    assert names(named) == [(1, "PLATE"), (2, "PAD"), (2, "PAD:1")]


def test_the_sides_of_a_flat_part_have_their_names(tmp_path):
    face = occ.WorkPlane().Rectangle(2, 1).Face()
    face.name = "sheet"
    face.edges.Max(occ.X).name = "end"
    face.WriteStep(str(tmp_path / "a.step"))
    mesh = first_mesh(tmp_path / "a.step").arrays
    assert size_and_centre(mesh, "end") == pytest.approx((1, 2, 0.5))
    assert [group.name for group in mesh.regions] == ["sheet"]


@pytest.mark.parametrize("length", [1, 1e-4])
def test_a_label_tells_crossed_bars_apart_and_is_never_lost_quietly(length):
    bars = [occ.Box(tuple(-length * np.array(half)), tuple(length * np.array(half))) for half in ([3, 1, 1], [1, 3, 1])]
    # A box with the sides 2, 6 and 2 has the volume 24, and the moments 24 (b² + c²) / 12.
    inertia = np.diag([80.0, 16, 80]).ravel() * length**5
    along_y = Label(3, signature(3, 24 * length**3, (0, 0, 0), inertia), part_names=("y",), colour="#102030")
    parts = with_labels(list(map(CadPart, bars)), [along_y], 1)
    assert [part.names for part in parts] == [[], ["y"]]
    assert [colours_of(part.shape) for part in parts] == [{}, {"#102030": [1, 2, 3, 4, 5, 6]}]
    elsewhere = replace(along_y, signature=signature(3, 24 * length**3, (length, 0, 0), inertia))
    with pytest.warns(SparseWarning, match="1 of its names and colours .* left out"):
        with_labels(parts, [elsewhere], 1)


@pytest.mark.long
def test_holes_that_are_tangent_to_a_rim_are_healed():
    first = first_mesh(Domain(file=FILES / "tangent-holes.step", scale=1e-3))
    mesh = first.arrays
    assert first.sizes == pytest.approx([2645.24e-9], rel=1e-5)
    assert np.abs(signed_volumes(mesh.points, mesh.cells)).sum() == pytest.approx(2645.24e-9, rel=0.01)
    # Its faces keep their numbers.
    areas = facet_part_sizes(first, mesh, Bisection(first).bulges)[1]
    faces = occ.OCCGeometry(str(FILES / "tangent-holes.step")).faces
    found = {group.number: areas[np.array(group.parts) - 1].sum() for group in mesh.boundaries}
    assert found == pytest.approx({number: 1e-6 * face.mass for number, face in enumerate(faces, start=1)}, rel=1e-4)
    assert found[2] == pytest.approx(pi * 0.012**2)


def test_a_face_that_healing_does_not_mend_is_named_with_its_place(monkeypatch):
    monkeypatch.setattr(generating, "healed_shapes", lambda shape: [])
    # Face 4 is the ledge at z = 3 between two holes. Its longest edge is on the rim.
    with pytest.raises(InputError, match=r"could not mesh face 4, which has an edge at \(-2\.10\d*, 11\.81\d*, 3\)"):
        first_mesh(occ.OCCGeometry(str(FILES / "tangent-holes.step")))


@pytest.mark.parametrize("dim", [2, 3])
def test_healing_keeps_the_numbers_and_the_shared_faces_of_an_assembly(dim):
    def disc(x, radius):
        face = occ.WorkPlane().Circle(x, 0, radius).Face()
        return face if dim == 2 else face.Extrude(3 * occ.Z)

    shape = occ.Glue([disc(0, 12) - disc(-10, 2) - disc(0, 3), disc(0, 3)])
    sizes = [side.mass for side in sides_of(shape)]
    attempts = list(healed_shapes(shape))
    assert attempts
    for healed, loss in attempts:
        sides = sides_of(healed)
        assert np.bincount(
            [number_of(side.name) - 1 for side in sides], [side.mass for side in sides]
        ) == pytest.approx(sizes)
        assert loss is None


def test_a_sliver_that_healing_removes_is_named():
    box = occ.Box((0, 0, 0), (20, 20, 20))
    shape = box.MakeChamfer([box.edges[0]], 1e-4).solids[0]
    sliver = 1 + np.argmin([face.mass for face in sides_of(shape)])
    *_, (healed, loss) = healed_shapes(shape)
    assert len(sides_of(healed)) == 6 and f"sliver face(s) {sliver}," in loss


def slow_part(folder):
    """Its mesh would have millions of cells."""
    occ.Box((0, 0, 0), (1, 1, 1)).WriteBrep(str(folder / "a.brep"))
    return Domain(file=folder / "a.brep", maxh=0.012)


@pytest.mark.parametrize("in_this_process", [False, True])
def test_meshing_shows_its_progress_and_stops_when_asked(in_this_process, tmp_path):
    shown = tmp_path / "shown.txt"
    domain = occ.Box((0, 0, 0), (1, 1, 1)) if in_this_process else slow_part(tmp_path)

    def stop_once_it_meshes():
        wait_for(lambda: shown.exists() and "surface meshing" in shown.read_text())
        set_stop_cause("SIGTERM")

    def mesh():
        write_progress_to(shown)
        first_mesh(domain, maxh=0.012)

    before = children(os.getpid())
    threading.Thread(target=stop_once_it_meshes, daemon=True).start()
    try:
        with pytest.raises(StoppedError, match="while meshing the domain: SIGTERM"):
            copy_context().run(mesh)
    finally:
        set_stop_cause(None)
    assert children(os.getpid()) == before
    assert len(first_mesh("ball").arrays.cells)


def meshers_of(process):
    """Its children that run the mesher, from the moment at which they start."""
    found = []
    for pid in children(process.pid):
        with suppress(OSError):
            found += [pid] * (b"geometry.mesher" in Path(f"/proc/{pid}/cmdline").read_bytes())
    return found


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_mesher_ends_with_its_command(number, tmp_path):
    """Ctrl-C reaches the whole group. A command that is killed cannot tell its child."""
    slow_part(tmp_path)
    file = problem_file(tmp_path, 'file = "a.brep"\nmaxh = 0.012')
    with started("solve", file, "--out", tmp_path / "out", env={"TMPDIR": str(tmp_path)}) as process:
        wait_for(lambda: meshers_of(process), process)
        meshers = meshers_of(process)
        if number == signal.SIGINT:
            os.killpg(process.pid, number)
            assert "stopped while meshing the domain: SIGINT" in ended(process, 75)
        else:
            process.kill()
        wait_for(lambda: not any(map(is_alive, meshers)))
    assert meshers and not any(tmp_path.glob("*/result.vol"))
