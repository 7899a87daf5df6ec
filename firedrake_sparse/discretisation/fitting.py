"""Fit a quadratic on each simplex to a function that can only be evaluated at points.

A simplex that holds many data gets many samples.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from .cut_cells import monomials
from .quadrature import DATA_DEGREE, barycentric_rule

# A function that takes points as rows, and returns its value at each.
AtPoints = Callable[[np.ndarray], np.ndarray]

# This many samples are taken at a time, which keeps the work in the processor's cache.
_BATCH = 2**16
# The lattice of grade g has the order _BASE_ORDER · _GROWTH^g. With so few different lattices,
# many simplices share each. Grade 0 is the usual quadrature rule for data.
_BASE_ORDER = 3
_GROWTH = 1.5


def fit(
    function: AtPoints,
    corners: np.ndarray,
    wanted: np.ndarray,
    nodes: np.ndarray,
    values: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """Fit a quadratic to the function on each simplex, by least squares.

    `corners` has the shape (simplices, corners, dim), and `wanted` is about how many samples each
    simplex is to get. `nodes` are the barycentric coordinates of a quadratic's nodes. If `values`
    at those nodes are given, their quadratic is taken in place of the best.

    Returns the quadratics at the nodes, the mean square of what each misses, and the least and
    the largest sample.
    """
    dim = corners.shape[1] - 1
    fitted = np.empty((len(corners), len(nodes)))
    remainders = np.empty(len(corners))
    lowest = np.inf
    highest = -np.inf
    monomials_at_nodes = monomials(nodes.T, 2)
    grades = _grades(wanted, dim)
    for grade in np.unique(grades):
        points, weights, samples_to_monomials = _rule(dim, grade)
        samples_to_nodes = samples_to_monomials @ monomials_at_nodes
        nodes_to_points = np.linalg.solve(monomials_at_nodes, monomials(points.T, 2))
        simplices = np.flatnonzero(grades == grade)
        batch_count = min(len(simplices), len(simplices) * len(points) // _BATCH + 1)
        for batch in np.array_split(simplices, batch_count):
            places = (points @ corners[batch]).reshape(-1, corners.shape[2])
            samples = function(places).reshape(len(batch), -1)
            if values is None:
                # The first sample is taken off, so that a level such as 293 K costs no digits.
                first = samples[:, :1]
                fitted[batch] = (samples - first) @ samples_to_nodes + first
            else:
                fitted[batch] = values[batch]
            remainders[batch] = (samples - fitted[batch] @ nodes_to_points) ** 2 @ weights
            lowest = min(lowest, samples.min())
            highest = max(highest, samples.max())
    return fitted, remainders, (lowest, highest)


def _grades(wanted: np.ndarray, dim: int) -> np.ndarray:
    """Return the grade of the lattice that has about the `wanted` number of points."""
    # A lattice of order m has about (m + dim / 2)^dim / dim! points.
    orders = (wanted * math.factorial(dim)) ** (1 / dim) - dim / 2
    grades = np.log(np.maximum(orders, 1) / _BASE_ORDER) / np.log(_GROWTH)
    return np.rint(grades).clip(0).astype(int)


@cache
def _rule(dim: int, grade: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a grade's symmetric points, their weights, and the matrix of the fit.

    That matrix takes samples at the points to the coefficients of the best quadratic's monomials.
    """
    if grade == 0:
        points, weights = barycentric_rule(dim, DATA_DEGREE[max(dim, 2)])
    else:
        points = _inner_lattice(dim, int(_BASE_ORDER * _GROWTH**grade))
        weights = np.full(len(points), 1 / len(points))
    basis = monomials(points.T, 2)
    weighted = basis * weights
    return points, weights, np.linalg.solve(weighted @ basis.T, weighted).T


def _inner_lattice(dim: int, order: int) -> np.ndarray:
    """Return the barycentric coordinates of a lattice that keeps half a step from the facets."""
    steps = np.indices([order + 1] * dim).reshape(dim, -1).T
    steps = steps[steps.sum(axis=1) <= order]
    barycentric_steps = np.column_stack([order - steps.sum(axis=1), steps])
    return (barycentric_steps + 0.5) / (order + (dim + 1) / 2)
