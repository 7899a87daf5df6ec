"""Barycentric coordinates, their gradients and the heights of simplices."""

import numpy as np
import pytest

from firedrake_sparse.geometry.simplices import BarycentricMaps


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_coordinates_are_the_weights_that_made_the_points(dim):
    random = np.random.default_rng(dim)
    corners = 100 + np.eye(dim + 1, dim) + 0.2 * random.random((7, dim + 1, dim))
    weights = random.uniform(-1, 1, (4, 7, dim + 1))
    weights[..., 0] = 1 - weights[..., 1:].sum(axis=-1)
    points = np.einsum("psc,scd->psd", weights, corners)
    maps = BarycentricMaps(corners)
    chosen = np.array([5, 5, 0])

    assert maps.coordinates(points) == pytest.approx(weights, abs=1e-11)
    assert maps.coordinates(points[0, chosen], chosen) == pytest.approx(weights[0, chosen])
    assert maps.coordinates(points[0, 2])[2] == pytest.approx(weights[0, 2])


def test_gradients_and_heights_of_a_right_triangle():
    maps = BarycentricMaps(np.array([[[0.0, 0], [4, 0], [0, 3]]]))
    assert maps.gradients[0] == pytest.approx(np.array([[-1 / 4, -1 / 3], [1 / 4, 0], [0, 1 / 3]]))
    assert maps.heights[0] == pytest.approx([2.4, 4, 3])


def test_there_may_be_no_simplices():
    assert BarycentricMaps(np.empty((0, 4, 3))).coordinates(np.empty((0, 3))).shape == (0, 4)
