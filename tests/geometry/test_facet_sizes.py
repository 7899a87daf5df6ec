"""The true sizes of faces and sides, against closed forms."""

from math import pi

import numpy as np
import pytest
from netgen import csg, geom2d, occ
from support import DATA

from firedrake_sparse.geometry.facet_sizes import facet_part_sizes
from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.meshes.bisection import Bisection
from firedrake_sparse.storage.snapshot import read_snapshot


def sizes_of(bisection):
    return facet_part_sizes(bisection.first, bisection.arrays, bisection.bulges)


def refined(bisection):
    bisection.refine(np.arange(len(bisection.arrays.cells)))
    bisection.place_vertices()
    return bisection


@pytest.mark.parametrize("scale", [1, 1e-3])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_cad_shape_has_its_exact_sizes(dim, scale):
    if dim == 2:
        shape = occ.WorkPlane().Circle(0, 0, 2).Face() - occ.WorkPlane().Circle(0.5, 0, 1).Face()
        right = [2 * pi, 4 * pi]
    else:
        shape = occ.Cylinder((0, 0, 0), occ.Z, 2, 3)
        right = [4 * pi, 4 * pi, 12 * pi]
    bisection = Bisection(first_mesh(shape, scale=scale))
    meshed, true = sizes_of(bisection)
    assert np.sort(true) / scale ** (dim - 1) == pytest.approx(right, rel=1e-9)
    assert (0.7 * true < meshed).all() and (meshed < 0.9999 * true).all()
    assert sizes_of(refined(bisection))[1] == pytest.approx(true, rel=1e-12)


@pytest.mark.parametrize("dim", [2, 3])
def test_another_geometry_has_the_sizes_of_its_bent_facets(dim):
    if dim == 2:
        geometry = geom2d.SplineGeometry()
        geometry.AddCircle((0, 0), 2)
        right = [pi] * 4
    else:
        geometry = csg.CSGeometry()
        geometry.Add(csg.Sphere(csg.Pnt(0, 0, 0), 2) * csg.Plane(csg.Pnt(0, 0, 0), csg.Vec(0, 0, 1)))
        right = [4 * pi, 8 * pi]
    bisection = Bisection(first_mesh(geometry, scale=1e-3))
    right = np.array(right) * 1e-3 ** (dim - 1)
    meshed, true = map(np.sort, sizes_of(bisection))
    assert (np.abs(true - right) < np.abs(meshed - right) / 20).all()

    refined(bisection)
    resumed = Bisection.stored(bisection.first, bisection.marks, bisection.arrays)
    assert sizes_of(resumed)[1] == pytest.approx(sizes_of(bisection)[1], rel=1e-12)


@pytest.mark.parametrize("shape", ["unit-square", "unit-cube"])
def test_a_plain_mesh_has_its_meshed_sizes(shape):
    meshed, true = sizes_of(Bisection(first_mesh(shape)))
    assert meshed == pytest.approx(1) and true == pytest.approx(1)


def test_stored_runs_of_both_formats_have_the_true_sizes():
    def stored_sizes(name):
        snapshot = read_snapshot(DATA / name)
        return sizes_of(Bisection.stored(snapshot.first, snapshot.marks, snapshot.mesh))[1]

    assert stored_sizes("stored-tolerance-1") == pytest.approx([2 * pi], rel=1e-9)
    (file,) = (DATA / "stored-run-2" / "domain").iterdir()
    in_square_metres = [1e-6 * face.mass for face in occ.OCCGeometry(str(file)).faces]
    assert stored_sizes("stored-run-2") == pytest.approx(in_square_metres, rel=1e-6)
