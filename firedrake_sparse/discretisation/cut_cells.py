"""Exact integrals of ũ and λ̃, the projections of a piecewise linear adjoint, whose kinks cut cells.

At small α the band between two kinks is far thinner than a cell, so no quadrature rule finds it.
Instead, each cut cell is split into simplices on which everything is linear.

An array of values at corners has shape (corners, cells). Integrals are returned as means over cells.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, count, product

import numpy as np

from ..common import projection
from .quadrature import barycentric_rule

# One number, or one for each cell or each corner.
Values = np.ndarray | float


@dataclass(frozen=True)
class Pieces:
    """Simplices inside cells: each one's cell, its share of that cell, and linear fields at its corners."""

    cell: np.ndarray
    share: np.ndarray
    fields: np.ndarray  # (fields, corners, pieces)

    def split(self, index: int) -> "Pieces":
        """Split until field `index` changes sign on no piece.

        A piece is bisected at the zero on an edge. The new corner is on no such edge, so one pass is enough.
        """
        cut = changes_sign(self.fields[index])
        if not cut.any():
            return self
        pieces = self.select(cut)
        for i, j in combinations(range(self.fields.shape[1]), 2):
            level = pieces.fields[index]
            crossed = np.flatnonzero(np.sign(level[i]) * np.sign(level[j]) < 0)
            twins = pieces.select(crossed)
            at_i, at_j = np.abs(level[i, crossed]), np.abs(level[j, crossed])
            # Both weights are formed directly: 1 - t would lose a thin band's width.
            from_i, from_j = at_i / (at_i + at_j), at_j / (at_i + at_j)
            zero = from_j * twins.fields[:, i] + from_i * twins.fields[:, j]
            zero[index] = 0
            pieces.fields[:, j, crossed] = zero
            pieces.share[crossed] *= from_i
            twins.fields[:, i] = zero
            twins.share[:] *= from_j
            pieces = pieces.joined(twins)
        return self.select(~cut).joined(pieces)

    def select(self, which: np.ndarray) -> "Pieces":
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return Pieces(self.cell[indices], self.share[indices], self.fields.take(indices, axis=2))

    def joined(self, other: "Pieces") -> "Pieces":
        pairs = (self.cell, other.cell), (self.share, other.share), (self.fields, other.fields)
        return Pieces(*(np.concatenate(pair, axis=-1) for pair in pairs))


def changes_sign(values: np.ndarray) -> np.ndarray:
    return np.logical_and((values > 0).any(axis=0), (values < 0).any(axis=0))


def mean_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean over a simplex of the product of two linear functions."""
    corners = len(a)
    return (np.einsum("i...,i...->...", a, b) + a.sum(axis=0) * b.sum(axis=0)) / (
        corners * (corners + 1)
    )


def mean_square(values: np.ndarray) -> np.ndarray:
    return mean_product(values, values)


@dataclass(frozen=True)
class Linear:
    """Simplices on which ũ and λ̃ are linear."""

    control: np.ndarray
    adjoint: np.ndarray
    # Whether dũ/dp is -1/α, and not 0.
    free: np.ndarray


@dataclass(frozen=True)
class LinearPieces(Linear):
    """Such simplices inside cut cells."""

    cell: np.ndarray
    share: np.ndarray
    # (corners of the cell, corners of the piece, pieces)
    barycentric: np.ndarray


class KinkedControl:
    """ũ and λ̃ on all cells. β and the bounds are numbers or values at corners, and a bound may be None."""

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
        self.alpha, self.beta, self._is_sparse = alpha, beta, bool(np.any(beta))
        self.corners, self.count = adjoint.shape
        unbounded = projection.control(adjoint, alpha, beta, None, None)
        control = projection.clip(unbounded, lower, upper)
        excess = [
            sign * (unbounded - bound)
            for sign, bound in ((-1, lower), (1, upper))
            if bound is not None
        ]
        self._cut = np.zeros(self.count, bool)
        for level in (
            *([adjoint - beta, adjoint + beta] if self._is_sparse else []),
            *excess,
            control,
        ):
            self._cut |= changes_sign(level)
        self._whole = Linear(control, adjoint, self._is_free(unbounded, excess))
        self._bounds = [
            (sign, bound) for sign, bound in ((-1, lower), (1, upper)) if bound is not None
        ]

    def _is_free(self, unbounded: np.ndarray, excess: list[np.ndarray]) -> np.ndarray:
        free = np.logical_or(unbounded.any(axis=0), not self._is_sparse)
        for beyond in excess:
            free &= beyond.sum(axis=0) < 0
        return free

    @cached_property
    def cut(self) -> np.ndarray:
        """The indices of the cut cells."""
        return np.flatnonzero(self._cut)

    @cached_property
    def _batches(self) -> list[tuple[np.ndarray, LinearPieces]]:
        batches = (
            self.cut[start : start + self._BATCH] for start in range(0, len(self.cut), self._BATCH)
        )
        return [(cells, self._split(cells)) for cells in batches]

    def _split(self, cells: np.ndarray) -> LinearPieces:
        n, shape = self.corners, (self.corners, len(cells))
        p, beta = (
            self._whole.adjoint[:, cells],
            self.beta[:, cells] if isinstance(self.beta, np.ndarray) else self.beta,
        )
        own = np.broadcast_to(np.eye(n)[..., None], (n, *shape))
        pieces = Pieces(
            np.arange(len(cells)), np.ones(len(cells)), np.concatenate([own, [-p - beta, p - beta]])
        )
        if self._is_sparse:
            pieces = pieces.split(n).split(n + 1)
        # The fields that were split on are exactly 0 on their kinks, which recomputing them would spoil.
        unbounded = (
            np.maximum(pieces.fields[n], 0) - np.maximum(pieces.fields[n + 1], 0)
        ) / self.alpha
        if not self._is_sparse:
            unbounded = pieces.fields[n] / self.alpha

        def bound_on(pieces: Pieces, bound: Values) -> Values:
            return _inside(bound, cells[pieces.cell], pieces.fields[:n])

        excess = [sign * (unbounded - bound_on(pieces, bound)) for sign, bound in self._bounds]
        pieces = Pieces(
            pieces.cell, pieces.share, np.concatenate([pieces.fields[:n], [unbounded, *excess]])
        )
        for index in range(len(excess)):
            pieces = pieces.split(n + 1 + index)
        unbounded, *excess = pieces.fields[n:]
        control = unbounded
        for (_, bound), beyond in zip(self._bounds, excess, strict=True):
            control = np.where(beyond.sum(axis=0) >= 0, bound_on(pieces, bound), control)
        free = np.broadcast_to(self._is_free(unbounded, excess), control.shape)
        # |ũ| has one more kink where β = 0, or where a bound crosses zero.
        pieces = Pieces(
            pieces.cell, pieces.share, np.concatenate([pieces.fields[:n], [control, free]])
        ).split(n)
        own = pieces.fields[:n]
        adjoint = np.asarray(_inside(self._whole.adjoint, cells[pieces.cell], own))
        return LinearPieces(
            pieces.fields[n], adjoint, pieces.fields[n + 1, 0] > 0.5, pieces.cell, pieces.share, own
        )

    def _mean(
        self, on_simplices: Callable[[Linear, Callable[[Values], Values]], np.ndarray]
    ) -> np.ndarray:
        """Cell means from a function of simplices, and of what puts a cell's linear field on their corners."""
        means = on_simplices(self._whole, lambda field: field).astype(float)
        for cells, pieces in self._batches:

            def inside(
                field: Values, cells: np.ndarray = cells, pieces: LinearPieces = pieces
            ) -> Values:
                return _inside(field, cells[pieces.cell], pieces.barycentric)

            means[cells] = np.bincount(
                pieces.cell, pieces.share * on_simplices(pieces, inside), len(cells)
            )
        return means

    def control_distance(self, field: Values) -> np.ndarray:
        """The mean of (ũ − field)², for a field that is constant or linear on each cell."""
        return self._mean(lambda on, inside: mean_square(on.control - inside(field)))

    def subgradient_distance(self, field: np.ndarray) -> np.ndarray:
        """The mean of (λ̃ − field)²."""
        return self._mean(
            lambda on, inside: mean_square(
                projection.subgradient(on.adjoint, inside(self.beta)) - inside(field)
            )
        )

    @property
    def at_corners(self) -> np.ndarray:
        return self._whole.control

    def magnitude(self, weight: Values = 1.0) -> np.ndarray:
        """The mean of weight · |ũ|."""
        if not isinstance(weight, np.ndarray):
            return weight * self._mean(lambda on, _: np.abs(on.control.mean(axis=0)))
        return self._mean(
            lambda on, inside: mean_product(np.abs(on.control), np.asarray(inside(weight)))
        )

    def support(self) -> np.ndarray:
        """The share of each cell where ũ ≠ 0."""
        return self._mean(lambda on, _: np.asarray(on.control.any(axis=0)))

    def part(self, sign: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where ũ has this sign: the linear projection of |ũ| there, that share of each cell, and that at a bound."""

        def has_sign(on: Linear) -> np.ndarray:
            return sign * on.control.sum(axis=0) > 0

        linear = self._projection(
            lambda on: np.abs(on.control) * has_sign(on), np.eye(self.corners)
        ).T
        return (
            linear,
            self._mean(lambda on, _: has_sign(on)),
            self._mean(lambda on, _: has_sign(on) & ~on.free),
        )

    def gap(self) -> np.ndarray:
        """The mean of p ũ + β |ũ|, less its least value between the two bounds."""

        def on_simplices(on: Linear, inside: Callable[[Values], Values]) -> np.ndarray:
            pull = projection.control(on.adjoint, 1.0, inside(self.beta), None, None)
            lower, upper = (inside(bound) for _, bound in self._bounds)
            return mean_product(pull, np.where(pull.sum(axis=0) > 0, upper, lower) - on.control)

        return self._mean(on_simplices)

    def free_share(self, signed: bool = False) -> np.ndarray:
        """The share of each cell where ũ is neither 0 nor at a bound. If `signed`, ũ < 0 counts against it."""
        return self._mean(lambda on, _: _free(on, signed))

    def control_projection(self, nodes: np.ndarray) -> np.ndarray:
        """The cellwise L² projection of ũ, at Lagrange nodes given in barycentric coordinates."""
        return self._projection(lambda on: on.control, nodes)

    def free_projection(self, nodes: np.ndarray, signed: bool = False) -> np.ndarray:
        """The same for the indicator function of the set where ũ is free."""
        return self._projection(
            lambda on: np.broadcast_to(_free(on, signed), on.control.shape).astype(float), nodes
        )

    def _projection(
        self, at_corners: Callable[[Linear], np.ndarray], nodes: np.ndarray
    ) -> np.ndarray:
        values = at_corners(self._whole).T @ nodes.T
        degree = next(k for k in count(1) if math.comb(self.corners - 1 + k, k) == len(nodes))
        points, weights = barycentric_rule(self.corners - 1, degree + 1)
        to_nodes = monomials(nodes.T, degree).T @ _inverse_gram(self.corners, degree)
        for cells, pieces in self._batches:
            integrand = at_corners(pieces)
            live = np.flatnonzero(integrand.any(axis=0))
            weighted = weights[:, None] * (points @ integrand[:, live]) * pieces.share[live]
            moments = np.einsum(
                "eqm,qm->em", monomials(points @ pieces.barycentric[..., live], degree), weighted
            )
            values[cells] = (
                to_nodes @ [np.bincount(pieces.cell[live], row, len(cells)) for row in moments]
            ).T
        return values


def _free(on: Linear, signed: bool) -> np.ndarray:
    return on.free * np.sign(on.control.sum(axis=0)) if signed else on.free


def _inside(field: Values, cells: np.ndarray, barycentric: np.ndarray) -> Values:
    """A number, a value for each cell, or values at the cells' corners, at the corners of pieces."""
    if not isinstance(field, np.ndarray):
        return field
    if field.ndim == 1:
        return field[cells]
    return np.einsum("im,ijm->jm", field[:, cells], barycentric)


def monomials(barycentric: np.ndarray, degree: int) -> np.ndarray:
    """All products of `degree` barycentric coordinates, which span the polynomials of that degree."""
    products = {(i,): coordinate for i, coordinate in enumerate(barycentric)}
    for _ in range(degree - 1):
        pairs = product(products.items(), range(len(barycentric)))
        products = {(*key, i): value * barycentric[i] for (key, value), i in pairs if i >= key[-1]}
    return np.array(list(products.values()))


@cache
def _inverse_gram(corners: int, degree: int) -> np.ndarray:
    points, weights = barycentric_rule(corners - 1, 2 * degree)
    basis = monomials(points.T, degree)
    return np.linalg.inv(basis * weights @ basis.T)
