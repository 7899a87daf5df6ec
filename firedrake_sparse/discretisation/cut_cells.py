"""Exact integrals of the control ũ and the subgradient λ̃ that a piecewise linear adjoint gives.

Both follow from the adjoint by projection formulas, whose kinks cut cells. At small α the band
between two kinks is far thinner than a cell, so no quadrature rule finds it. Instead, each cut
cell is split into simplices on which everything is linear.

An array of values at corners has shape (corners, cells). Integrals are returned as cell means.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import combinations, count

import numpy as np

from ..common import projection
from .quadrature import barycentric_rule

# One number, or one for each cell or each corner.
Values = np.ndarray | float
# Takes a field that is constant or linear on each cell to the corners of some simplices.
Restriction = Callable[[Values], Values]


@dataclass(frozen=True)
class Pieces:
    """Simplices inside cells, with linear fields on them."""

    # The cell that each piece lies in.
    cell: np.ndarray
    # Each piece's share of its cell's volume.
    share: np.ndarray
    # In shape (fields, corners, pieces).
    fields: np.ndarray

    def split(self, index: int) -> "Pieces":
        """Split the pieces until the field with this index changes sign on none.

        A piece is bisected at the field's zero on an edge. The field changes sign on no edge from
        the new corner, so one pass over the edges is enough.
        """
        cut = changes_sign(self.fields[index])
        if not cut.any():
            return self
        pieces = self.select(cut)
        for i, j in combinations(range(self.fields.shape[1]), 2):
            level = pieces.fields[index]
            crossed = np.flatnonzero(np.sign(level[i]) * np.sign(level[j]) < 0)
            twins = pieces.select(crossed)
            at_i = np.abs(level[i, crossed])
            at_j = np.abs(level[j, crossed])
            # Both weights are formed directly: 1 - t would lose a thin band's width.
            from_i = at_i / (at_i + at_j)
            from_j = at_j / (at_i + at_j)
            at_zero = from_j * twins.fields[:, i] + from_i * twins.fields[:, j]
            at_zero[index] = 0
            # Each crossed piece keeps its corner i, and its twin keeps the corner j.
            pieces.fields[:, j, crossed] = at_zero
            pieces.share[crossed] *= from_i
            twins.fields[:, i] = at_zero
            twins.share[:] *= from_j
            pieces = pieces.joined(twins)
        return self.select(~cut).joined(pieces)

    def select(self, which: np.ndarray) -> "Pieces":
        """Return a copy of some pieces, which are given by flags or by indices."""
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return Pieces(self.cell[indices], self.share[indices], self.fields.take(indices, axis=2))

    def joined(self, other: "Pieces") -> "Pieces":
        """Return these pieces followed by the others."""
        return Pieces(
            np.concatenate([self.cell, other.cell]),
            np.concatenate([self.share, other.share]),
            np.concatenate([self.fields, other.fields], axis=2),
        )


def changes_sign(values: np.ndarray) -> np.ndarray:
    """Flag the simplices that have both a positive and a negative value at their corners."""
    return np.logical_and((values > 0).any(axis=0), (values < 0).any(axis=0))


def mean_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the mean over each simplex of the product of two linear functions."""
    corners = len(a)
    sum_of_products = np.einsum("i...,i...->...", a, b)
    product_of_sums = a.sum(axis=0) * b.sum(axis=0)
    return (sum_of_products + product_of_sums) / (corners * (corners + 1))


def mean_square(values: np.ndarray) -> np.ndarray:
    """Return the mean over each simplex of the square of a linear function."""
    return mean_product(values, values)


@dataclass(frozen=True)
class LinearSimplices:
    """Simplices on which ũ and λ̃ are linear, with ũ and the adjoint at their corners."""

    control: np.ndarray
    adjoint: np.ndarray
    # Whether dũ/dp is -1/α on each simplex, and not 0.
    free: np.ndarray


@dataclass(frozen=True)
class LinearPieces(LinearSimplices):
    """The simplices that a batch of cut cells is split into. ũ and λ̃ are linear on each."""

    # The place in the batch of each piece's cell.
    cell: np.ndarray
    # Each piece's share of its cell's volume.
    share: np.ndarray
    # In shape (corners of the cell, corners of the piece, pieces).
    barycentric: np.ndarray


class KinkedControl:
    """The control ũ and the subgradient λ̃ on all cells, from the adjoint at their corners.

    β and the bounds are numbers or values at corners, and a bound may be None.
    """

    # Cut cells are split this many at a time, which keeps the work in the processor's cache.
    _BATCH = 4096

    def __init__(
        self,
        adjoint: np.ndarray,
        alpha: float,
        beta: Values,
        lower: Values | None,
        upper: Values | None,
    ) -> None:
        self.alpha = alpha
        self.beta = beta
        self.corners, self.count = adjoint.shape
        self._is_sparse = bool(np.any(beta))
        # Each bound that exists, with the sign of the direction in which it is exceeded.
        self._bounds: list[tuple[int, Values]] = []
        if lower is not None:
            self._bounds.append((-1, lower))
        if upper is not None:
            self._bounds.append((1, upper))

        unbounded = projection.control(adjoint, alpha, beta, None, None)
        control = projection.clip(unbounded, lower, upper)
        excesses = [sign * (unbounded - bound) for sign, bound in self._bounds]
        # ũ or |ũ| has a kink wherever one of these changes sign.
        switches = [*excesses, control]
        if self._is_sparse:
            switches += [adjoint - beta, adjoint + beta]
        self._is_cut = np.zeros(self.count, bool)
        for switch in switches:
            self._is_cut |= changes_sign(switch)
        # All cells, as if none were cut. What is computed on the cut ones is replaced later.
        self._whole = LinearSimplices(control, adjoint, self._is_free(unbounded, excesses))

    def _is_free(self, unbounded: np.ndarray, excesses: list[np.ndarray]) -> np.ndarray:
        """Flag the simplices on which neither β holds ũ at zero, nor a bound clips it."""
        free = np.logical_or(unbounded.any(axis=0), not self._is_sparse)
        for excess in excesses:
            free &= excess.sum(axis=0) < 0
        return free

    @cached_property
    def cut(self) -> np.ndarray:
        """The indices of the cut cells."""
        return np.flatnonzero(self._is_cut)

    @cached_property
    def _batches(self) -> list[tuple[np.ndarray, LinearPieces]]:
        """Each batch of cut cells, with its pieces."""
        batches = []
        for start in range(0, len(self.cut), self._BATCH):
            cells = self.cut[start : start + self._BATCH]
            batches.append((cells, self._split(cells)))
        return batches

    def _split(self, cells: np.ndarray) -> LinearPieces:
        """Split cells along all kinks.

        The first n fields of the pieces are always the cell's barycentric coordinates.
        """
        n = self.corners
        pieces, unbounded = self._split_at_beta(cells)
        pieces, control, free = self._split_at_bounds(cells, pieces, unbounded)
        # |ũ| has one more kink where β = 0, or where a bound crosses zero.
        free_at_corners = np.broadcast_to(free, control.shape)
        pieces = self._carrying(pieces, [control, free_at_corners]).split(n)
        barycentric = pieces.fields[:n]
        adjoint = _restrict(self._whole.adjoint, cells[pieces.cell], barycentric)
        return LinearPieces(
            control=pieces.fields[n],
            adjoint=np.asarray(adjoint),
            free=pieces.fields[n + 1, 0] > 0.5,
            cell=pieces.cell,
            share=pieces.share,
            barycentric=barycentric,
        )

    def _split_at_beta(self, cells: np.ndarray) -> tuple[Pieces, np.ndarray]:
        """Split cells where |p| = β. Return the pieces, and ũ on them if it had no bounds."""
        n = self.corners
        p = self._whole.adjoint[:, cells]
        beta = self.beta[:, cells] if isinstance(self.beta, np.ndarray) else self.beta
        barycentric = np.broadcast_to(np.eye(n)[..., None], (n, n, len(cells)))
        fields = np.concatenate([barycentric, [-p - beta, p - beta]])
        pieces = Pieces(np.arange(len(cells)), np.ones(len(cells)), fields)
        if not self._is_sparse:
            return pieces, pieces.fields[n] / self.alpha
        pieces = pieces.split(n).split(n + 1)
        # These two fields are exactly 0 on their kinks, which recomputing them would spoil.
        positive_part = np.maximum(pieces.fields[n], 0)
        negative_part = np.maximum(pieces.fields[n + 1], 0)
        return pieces, (positive_part - negative_part) / self.alpha

    def _split_at_bounds(
        self, cells: np.ndarray, pieces: Pieces, unbounded: np.ndarray
    ) -> tuple[Pieces, np.ndarray, np.ndarray]:
        """Split pieces where ũ meets a bound. Return the pieces, ũ on them, and which are free."""
        n = self.corners

        def bound_on(pieces: Pieces, bound: Values) -> Values:
            return _restrict(bound, cells[pieces.cell], pieces.fields[:n])

        excesses = [sign * (unbounded - bound_on(pieces, bound)) for sign, bound in self._bounds]
        pieces = self._carrying(pieces, [unbounded, *excesses])
        for index in range(len(excesses)):
            pieces = pieces.split(n + 1 + index)
        unbounded, *excesses = pieces.fields[n:]
        control = unbounded
        for (_, bound), excess in zip(self._bounds, excesses, strict=True):
            control = np.where(excess.sum(axis=0) >= 0, bound_on(pieces, bound), control)
        return pieces, control, self._is_free(unbounded, excesses)

    def _carrying(self, pieces: Pieces, fields: list[np.ndarray]) -> Pieces:
        """Return the same pieces, with these fields after the barycentric coordinates."""
        barycentric = pieces.fields[: self.corners]
        return Pieces(pieces.cell, pieces.share, np.concatenate([barycentric, fields]))

    def _mean(self, mean_on: Callable[[LinearSimplices, Restriction], np.ndarray]) -> np.ndarray:
        """Return a quantity's mean on each cell.

        `mean_on` returns its mean on each of some simplices. Its second argument takes a field on
        the cells to the corners of those simplices.
        """
        means = mean_on(self._whole, lambda field: field).astype(float)
        for cells, pieces in self._batches:
            restrict = partial(_restrict, cells=cells[pieces.cell], barycentric=pieces.barycentric)
            contributions = pieces.share * mean_on(pieces, restrict)
            means[cells] = np.bincount(pieces.cell, contributions, len(cells))
        return means

    def control_distance(self, field: Values) -> np.ndarray:
        """Return the cell means of (ũ − field)², for a cellwise constant or linear field."""

        def mean_on(simplices: LinearSimplices, restrict: Restriction) -> np.ndarray:
            return mean_square(simplices.control - restrict(field))

        return self._mean(mean_on)

    def subgradient_distance(self, field: np.ndarray) -> np.ndarray:
        """Return the cell means of (λ̃ − field)², for a cellwise constant or linear field."""

        def mean_on(simplices: LinearSimplices, restrict: Restriction) -> np.ndarray:
            subgradient = projection.subgradient(simplices.adjoint, restrict(self.beta))
            return mean_square(subgradient - restrict(field))

        return self._mean(mean_on)

    @property
    def at_corners(self) -> np.ndarray:
        """The values of ũ at the cells' corners."""
        return self._whole.control

    def magnitude(self, weight: Values = 1.0) -> np.ndarray:
        """Return the cell means of weight · |ũ|."""
        if not isinstance(weight, np.ndarray):
            return weight * self._mean(lambda simplices, _: np.abs(simplices.control.mean(axis=0)))

        def mean_on(simplices: LinearSimplices, restrict: Restriction) -> np.ndarray:
            return mean_product(np.abs(simplices.control), np.asarray(restrict(weight)))

        return self._mean(mean_on)

    def support(self) -> np.ndarray:
        """Return the share of each cell where ũ ≠ 0."""
        return self._mean(lambda simplices, _: np.asarray(simplices.control.any(axis=0)))

    def part(self, sign: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Describe the positive or the negative part of ũ.

        Returns the cellwise linear projection of that part's magnitude, the share of each cell
        where ũ has this sign, and the share where it also is at a bound.
        """

        def has_sign(simplices: LinearSimplices) -> np.ndarray:
            return sign * simplices.control.sum(axis=0) > 0

        def magnitude(simplices: LinearSimplices) -> np.ndarray:
            return np.abs(simplices.control) * has_sign(simplices)

        linear = self._projection(magnitude, np.eye(self.corners)).T
        share = self._mean(lambda simplices, _: has_sign(simplices))
        share_at_bound = self._mean(lambda simplices, _: has_sign(simplices) & ~simplices.free)
        return linear, share, share_at_bound

    def gap(self) -> np.ndarray:
        """Return the cell means of p ũ + β |ũ|, less its least value between the two bounds."""
        (_, lower), (_, upper) = self._bounds

        def mean_on(simplices: LinearSimplices, restrict: Restriction) -> np.ndarray:
            # The rate at which p u + β |u| falls as u moves away from 0, with the sign of that u.
            descent = projection.control(simplices.adjoint, 1.0, restrict(self.beta), None, None)
            best = np.where(descent.sum(axis=0) > 0, restrict(upper), restrict(lower))
            return mean_product(descent, best - simplices.control)

        return self._mean(mean_on)

    def free_share(self, signed: bool = False) -> np.ndarray:
        """Return the share of each cell where ũ is neither 0 nor at a bound.

        If `signed`, the share where ũ < 0 is subtracted, not added.
        """
        return self._mean(lambda simplices, _: _free_indicator(simplices, signed))

    def control_projection(self, nodes: np.ndarray) -> np.ndarray:
        """Return the cellwise L² projection of ũ, at Lagrange nodes in barycentric coordinates."""
        return self._projection(lambda simplices: simplices.control, nodes)

    def free_projection(self, nodes: np.ndarray, signed: bool = False) -> np.ndarray:
        """Return the cellwise L² projection of the indicator of the set where ũ is free.

        `nodes` are Lagrange nodes in barycentric coordinates. If `signed`, the indicator has the
        sign of ũ.
        """

        def indicator(simplices: LinearSimplices) -> np.ndarray:
            by_simplex = _free_indicator(simplices, signed)
            return np.broadcast_to(by_simplex, simplices.control.shape).astype(float)

        return self._projection(indicator, nodes)

    def _projection(
        self, at_corners: Callable[[LinearSimplices], np.ndarray], nodes: np.ndarray
    ) -> np.ndarray:
        """Project a function that is linear on each simplex onto each cell's polynomials.

        The number of `nodes` sets the degree. The result has the shape (cells, nodes).
        """
        dim = self.corners - 1
        degree = next(k for k in count(1) if math.comb(dim + k, k) == len(nodes))
        points, weights = barycentric_rule(dim, degree + 1)
        moments_to_nodes = monomials(nodes.T, degree).T @ _inverse_gram(self.corners, degree)
        # On a cell that is not cut, the function is its own projection.
        values = at_corners(self._whole).T @ nodes.T
        for cells, pieces in self._batches:
            integrand = at_corners(pieces)
            nonzero = np.flatnonzero(integrand.any(axis=0))
            weighted = weights[:, None] * (points @ integrand[:, nonzero]) * pieces.share[nonzero]
            basis = monomials(points @ pieces.barycentric[..., nonzero], degree)
            piece_moments = np.einsum("eqm,qm->em", basis, weighted)
            moments = [np.bincount(pieces.cell[nonzero], row, len(cells)) for row in piece_moments]
            values[cells] = (moments_to_nodes @ moments).T
        return values


def _free_indicator(simplices: LinearSimplices, signed: bool) -> np.ndarray:
    if signed:
        return simplices.free * np.sign(simplices.control.sum(axis=0))
    return simplices.free


def _restrict(field: Values, cells: np.ndarray, barycentric: np.ndarray) -> Values:
    """Evaluate a field at the corners of pieces, each of which lies in one of the `cells`.

    The field is a number, a value for each cell, or values at the cells' corners.
    """
    if not isinstance(field, np.ndarray):
        return field
    if field.ndim == 1:
        return field[cells]
    return np.einsum("im,ijm->jm", field[:, cells], barycentric)


def monomials(barycentric: np.ndarray, degree: int) -> np.ndarray:
    """Return all products of `degree` barycentric coordinates, which span that degree."""
    # A product's key lists its factors in rising order, so that each product is formed once.
    products: dict[tuple[int, ...], np.ndarray] = {
        (i,): coordinate for i, coordinate in enumerate(barycentric)
    }
    for _ in range(degree - 1):
        longer = {}
        for factors, value in products.items():
            for i in range(factors[-1], len(barycentric)):
                longer[(*factors, i)] = value * barycentric[i]
        products = longer
    return np.array(list(products.values()))


@cache
def _inverse_gram(corners: int, degree: int) -> np.ndarray:
    """Return the inverse of the monomials' mass matrix, on a simplex of volume 1."""
    points, weights = barycentric_rule(corners - 1, 2 * degree)
    basis = monomials(points.T, degree)
    return np.linalg.inv((basis * weights) @ basis.T)
