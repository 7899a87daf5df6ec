"""A mesh that is open along its contacts: its two banks match, however it is refined."""

import numpy as np
import pytest
from contact_cases import HALVES, brick, geometry, named, round_rod
from meshfiles import block, gmsh, pair

from firedrake_sparse import Domain, InputError
from firedrake_sparse.geometry.arrays import bodies_of, normals_of, row_ids
from firedrake_sparse.geometry.opening import closed
from firedrake_sparse.geometry.parting import pinched_edges
from firedrake_sparse.geometry.soundness import MeshSurface
from firedrake_sparse.geometry.sources import first_mesh
from firedrake_sparse.meshes.bisection import Bisection, interpolate_to_fine
from firedrake_sparse.meshes.interfaces import opened_bisection

JOINT = {"joint": ("a", "b")}


def embedded(dim):
    """Two small blocks in a large one, which conducts around the rim of their common face."""
    a = named(brick(dim, (1, 1, 1), (2, 2, 2)), "a")
    b = named(brick(dim, (2, 1, 1), (3, 2, 2)), "b")
    return geometry(dim, a, b, named(brick(dim, (0, 0, 0), (4, 3, 3)) - a - b, "c"))


def refined_at_random(bisection, times):
    random = np.random.default_rng(0)
    for _ in range(times):
        count = len(bisection.arrays.cells)
        bisection.refine(random.choice(count, count // 5 + 1, replace=False))
        bisection.place_vertices()
    return bisection.arrays


def bank(mesh, number):
    return mesh.facets[mesh.opening.banks == number]


def size_of(mesh, facets):
    return np.linalg.norm(normals_of(mesh.points[facets]), axis=1).sum()


def as_set(facets):
    return set(map(tuple, np.sort(facets, axis=1).tolist()))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_contact_that_ends_inside_the_domain_opens_up_to_its_rim(dim):
    mesh = refined_at_random(opened_bisection(first_mesh(embedded(dim)), JOINT), 2)
    surface = MeshSurface(mesh)
    assert [size_of(mesh, bank(mesh, number)) for number in (1, 2)] == pytest.approx([1, 1])
    assert as_set(bank(mesh, 1)) | as_set(bank(mesh, 2)) <= as_set(surface.facets)
    assert not len(pinched_edges(surface))
    shared = np.intersect1d(bank(mesh, 1), bank(mesh, 2))
    on_bank = np.unique(bank(mesh, 1))
    is_on_rim = np.isclose(np.abs(mesh.points[on_bank, 1:] - 1.5).max(axis=1), 0.5)
    assert np.array_equal(shared, on_bank[is_on_rim])


def test_a_field_that_jumps_is_carried_to_the_finer_mesh():
    bisection = opened_bisection(first_mesh(HALVES), JOINT)
    coarse = bisection.arrays

    def field(mesh):
        values = np.empty(len(mesh.points))
        values[mesh.cells] = mesh.cell_parts[:, None] * (1 + mesh.points[mesh.cells, 1])
        return values[:, None]

    parents = bisection.refine(np.arange(0, len(coarse.cells), 2))
    fine = bisection.arrays
    assert bodies_of(fine).max() == 1
    assert interpolate_to_fine(coarse, fine, parents, field(coarse)) == pytest.approx(field(fine))


@pytest.mark.parametrize("dim", [2, 3])
def test_both_banks_follow_a_curve_and_a_stored_mesh_goes_on_alike(dim):
    core = named(round_rod(dim, 1, height=1), "a")
    first = first_mesh(geometry(dim, core, named(round_rod(dim, 2, height=1) - core, "b")))
    bisection = opened_bisection(first, JOINT)
    mesh = refined_at_random(bisection, 2)
    for number in (1, 2):
        radii = np.linalg.norm(mesh.points[bank(mesh, number)][..., :2], axis=2)
        assert radii == pytest.approx(1, abs=1e-9)
    originals = mesh.opening.originals
    assert as_set(originals[bank(mesh, 1)]) == as_set(originals[bank(mesh, 2)])
    edges, _ = bisection.bulges()
    assert np.isin(edges, bank(mesh, 1)).all(axis=1).sum() == np.isin(edges, bank(mesh, 2)).all(axis=1).sum() > 0

    stored = Bisection.stored(bisection.first, bisection.marks, mesh)
    resumed = refined_at_random(stored, 1)
    uninterrupted = refined_at_random(bisection, 1)
    assert np.array_equal(resumed.cells, uninterrupted.cells)
    assert resumed.points == pytest.approx(uninterrupted.points)

    plain = Bisection(first)
    assert np.array_equal(refined_at_random(plain, 2).cells, closed(mesh).cells)


def test_three_bodies_have_three_vertices_where_their_contacts_meet():
    regions = {
        "a": [[0, 0], [1, 0], [1, 1], [0, 1]],
        "b": [[1, 0], [2, 0], [2, 1], [1, 1]],
    }
    domain = Domain(polygon=[[0, 0], [2, 0], [2, 2], [0, 2]], regions=regions | {"c": [[0, 1], [2, 1], [2, 2], [0, 2]]})
    between = JOINT | {"left": ("a", "c"), "right": ("c", "b")}
    mesh = refined_at_random(opened_bisection(first_mesh(domain), between), 2)
    assert (mesh.points == 1).all(axis=1).sum() == 3
    assert [size_of(mesh, bank(mesh, number)) for number in range(1, 7)] == pytest.approx([1] * 6)
    assert len(row_ids(np.sort(mesh.facets, axis=1))[0]) == len(MeshSurface(mesh).facets)


def test_default_is_all_that_the_other_region_leaves():
    chip = [[0.25, 0.25], [0.75, 0.25], [0.75, 0.5], [0.25, 0.5]]
    domain = Domain(polygon=HALVES.polygon, regions={"chip": chip})
    mesh = opened_bisection(first_mesh(domain), {"glue": ("default", "chip")}).arrays
    assert size_of(mesh, bank(mesh, 2)) == pytest.approx(1.5)


@pytest.mark.filterwarnings("ignore::firedrake_sparse.common.warning.SparseWarning")
def test_contacts_without_a_face_of_their_own_are_refused(tmp_path):
    def refusal(first, between):
        with pytest.raises(InputError) as raised:
            opened_bisection(first, between)
        return str(raised.value)

    halves = first_mesh(HALVES)
    assert refusal(halves, {"joint": ("a", "c")}).startswith("contacts.joint.between: unknown region 'c'")
    assert refusal(halves, {"joint": ("a", 1)}).startswith("contacts.joint.between: the regions a and 1 overlap")
    assert refusal(halves, JOINT | {"again": ("b", "a")}).startswith("contacts.again: overlaps contacts.joint")

    file = tmp_path / "twins.msh"
    file.write_bytes(gmsh(pair(block(2), block(2, 2, [1, 0, 0]), merged=False)))
    apart = first_mesh(file, contact="apart")
    assert "1 and 2 have no face in common" in refusal(apart, {"joint": (1, 2)})
    joined = opened_bisection(first_mesh(file, contact="joined"), {"joint": (1, 2)}).arrays
    assert size_of(joined, bank(joined, 1)) > 0
