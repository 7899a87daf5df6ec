"""A subdivided simplex, and the counts of a subdivided mesh."""

import math

import numpy as np
import pytest

from firedrake_sparse.geometry import lattice as lattices
from firedrake_sparse.geometry.arrays import facets_of, quality, row_ids, signed_volumes
from firedrake_sparse.geometry.lattice import lattice_of
from firedrake_sparse.geometry.sources import first_mesh

EVERY_LATTICE = pytest.mark.parametrize(("dim", "times"), [(dim, times) for dim in (2, 3) for times in (1, 2, 3)])


@EVERY_LATTICE
def test_the_children_fill_their_parent_and_meet_facet_to_facet(dim, times):
    lattice = lattice_of(dim, times)
    assert len(lattice.steps) == math.comb(2**times + dim, dim)
    outer = np.unique(np.sort(lattice.facet_children.reshape(-1, dim), axis=1), axis=0)
    for children, parent_facets in zip(lattice.children, lattice.parent_facets, strict=True):
        volumes = np.abs(signed_volumes(lattice.barycentric[:, 1:], children))
        assert volumes == pytest.approx(np.full(2 ** (dim * times), 2.0 ** (-dim * times) / math.factorial(dim)))
        facets, ids = row_ids(np.sort(facets_of(children).reshape(-1, dim), axis=1))
        uses = np.bincount(ids)
        assert set(uses) == {1, 2} and np.array_equal(facets[uses == 1], outer)
        assert np.array_equal(parent_facets.ravel() >= 0, uses[ids] == 1)


@EVERY_LATTICE
def test_each_point_halves_an_edge_of_a_coarser_lattice(dim, times):
    lattice = lattice_of(dim, times)
    for ends in lattice.ends:
        assert np.array_equal(lattice.steps[ends].sum(axis=1), 2 * lattice.steps)
        assert (lattice.depth[ends].max(axis=1) < lattice.depth)[dim + 1 :].all()
    assert (lattice.points_of(np.full((dim + 1, 1, 1), 0.1)) == 0.1).all()


@EVERY_LATTICE
def test_a_place_is_enclosed_by_neighbouring_points(dim, times):
    lattice = lattice_of(dim, times)
    places = np.concatenate([np.random.default_rng(0).dirichlet(np.ones(dim + 1), 500), lattice.barycentric])
    corners, weights = lattice.points_around(places)
    assert weights.min() >= 0
    assert np.einsum("pc,pcd->pd", weights, lattice.barycentric[corners]) == pytest.approx(places, abs=1e-14)
    assert np.ptp(lattice.steps[corners], axis=1).max() == 1


def test_the_chosen_diagonal_gives_the_shortest_edges_and_halving_again_no_worse_cell():
    tetrahedra = np.random.default_rng(1).normal(size=(4, 200, 3)) * [1, 1, 0.2]
    once, thrice = lattice_of(3, 1), lattice_of(3, 3)
    corners = once.points_of(tetrahedra)[once.children]
    squares = np.square(corners[:, :, :, None] - corners[:, :, None]).sum(axis=(1, 2, 3, 5))
    assert np.array_equal(lattices.shortest_diagonals(tetrahedra), squares.argmin(axis=0))

    def worst(lattice):
        points = lattice.points_of(tetrahedra).swapaxes(0, 1)
        return np.array([[np.abs(quality(own, cells)).min() for cells in lattice.children] for own in points])

    assert worst(thrice) == pytest.approx(worst(once))


@pytest.mark.parametrize("shape", ["l-shape", "disc", "fichera"])
@pytest.mark.parametrize("times", [0, 1, 2, 3])
def test_vertices_are_counted_without_subdividing(shape, times):
    mesh = first_mesh(shape).arrays
    points = lattice_of(mesh.dim, times).points_of(mesh.points[np.sort(mesh.cells, axis=1).T])
    count = len(np.unique(points.reshape(-1, mesh.dim), axis=0))
    assert lattices.euler_characteristic(mesh) == 1
    assert lattices.vertices_after(mesh.cells, times) == lattices.mesh_vertices_after(mesh, 1, times) == count
