"""Functions that are known at points, as quadratics on simplices. A simplex that holds many data gets many samples."""

from collections.abc import Callable
from functools import cache

import numpy as np

from .cut_cells import monomials
from .quadrature import DATA_DEGREE, barycentric_rule

# Takes rows of points.
AtPoints = Callable[[np.ndarray], np.ndarray]
# This many samples are taken at a time, which keeps the work in the processor's cache.
_BATCH = 2**16


def fit(
    function: AtPoints,
    corners: np.ndarray,
    wanted: np.ndarray,
    nodes: np.ndarray,
    values: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """The best quadratic at each simplex's `nodes`, the mean square of the rest, and the range of the samples.

    `corners` has the shape (simplices, corners, dim), and `wanted` is about how many samples each is to get.
    Given `values` at the nodes, it takes their quadratic in place of the best.
    """
    dim = corners.shape[1] - 1
    found, rest, low, high = (
        np.empty((len(corners), len(nodes))),
        np.empty(len(corners)),
        np.inf,
        -np.inf,
    )
    # A lattice of order m has about (m + dim / 2)^dim / dim! points. Each grade has half as many again along a side.
    orders = (wanted * np.prod(np.arange(1, dim + 1))) ** (1 / dim) - dim / 2
    grades = np.rint(np.log(np.maximum(orders, 1) / 3) / np.log(1.5)).clip(0).astype(int)
    for grade in np.unique(grades):
        points, weights, to_monomials = _rule(dim, grade)
        to_nodes = to_monomials @ (at_nodes := monomials(nodes.T, 2))
        to_points, alike = (
            np.linalg.solve(at_nodes, monomials(points.T, 2)),
            np.flatnonzero(grades == grade),
        )
        for batch in np.array_split(alike, min(len(alike), len(alike) * len(points) // _BATCH + 1)):
            samples = function((points @ corners[batch]).reshape(-1, corners.shape[2])).reshape(
                len(batch), -1
            )
            # Less the first, so that a level such as 293 K loses no digits.
            found[batch] = (
                (samples - samples[:, :1]) @ to_nodes + samples[:, :1]
                if values is None
                else values[batch]
            )
            rest[batch] = (samples - found[batch] @ to_points) ** 2 @ weights
            low, high = min(low, samples.min()), max(high, samples.max())
    return found, rest, (low, high)


@cache
def _rule(dim: int, grade: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Symmetric points and their weights, and the way from values there to the best quadratic's monomials."""
    if grade == 0:
        points, weights = barycentric_rule(dim, DATA_DEGREE[max(dim, 2)])
    else:
        order = int(3 * 1.5**grade)
        steps = np.indices([order + 1] * dim).reshape(dim, -1).T
        steps = steps[steps.sum(axis=1) <= order]
        points = (np.column_stack([order - steps.sum(axis=1), steps]) + 0.5) / (
            order + (dim + 1) / 2
        )
        weights = np.full(len(points), 1 / len(points))
    basis = monomials(points.T, 2)
    return points, weights, np.linalg.solve(basis * weights @ basis.T, basis * weights).T
