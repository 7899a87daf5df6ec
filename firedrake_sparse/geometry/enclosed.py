"""Which of a first mesh's cells and facets lie in a shape."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..common.errors import InputError
from ..common.warning import warn
from ..inputs.primitives import Primitive
from .arrays import FirstMesh, extent_of, normals_of, precision_of, signed_volumes
from .cad import Shape
from .facet_sizes import cad_sides
from .lattice import lattice_of
from .tools import Tool

# A point is on a shape's surface within this share of the domain's extent,
_BLUR = 1e-6
# but at most within this share of the shape's thickness.
_BLUR_FOR_THICKNESS = 1e-3
# A face that has been cut lies on one side of the shape, but for this share of it.
_STRAY = 1e-3
# Whole cells or facets are worth a warning if they misplace this share of a shape's size.
_MISPLACED = 1e-3
# The simplices that a surface crosses are subdivided until there are so many, or so often.
_MOST_SIMPLICES = 5000
_MOST_HALVINGS = 12


class CutFaces:
    """The faces of a CAD geometry into which the shapes have been cut."""

    def __init__(self, first: FirstMesh) -> None:
        self._first = first

    @cached_property
    def _sides(self) -> dict[int, Shape]:
        return cad_sides(self._first)

    def within(self, shape: Primitive, among: np.ndarray) -> np.ndarray:
        """Whether each facet is `among` those flagged, and in the shape."""
        mesh = self._first.arrays
        extent = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
        tool = Tool(shape, self._first.frame, extent)
        inside = []
        for part in np.unique(mesh.facet_parts[among]).tolist():
            side = self._sides[part]
            share = sum(each.mass for each in tool.common(side, mesh.dim - 1)) / side.mass
            if _STRAY < share < 1 - _STRAY:
                raise InputError(
                    "OpenCASCADE could not cut it into the face. "
                    "Move or resize a shape that only just touches an edge or another shape."
                )
            if share > 0.5:
                inside.append(part)
        return among & np.isin(mesh.facet_parts, inside)


class WholeSimplices:
    """Cells or facets of a mesh without curves. A shape takes those whose centres it holds."""

    def __init__(self, points: np.ndarray, simplices: np.ndarray) -> None:
        self._points = points
        self._simplices = simplices
        self._are_cells = simplices.shape[1] > points.shape[1]

    @cached_property
    def _corners(self) -> np.ndarray:
        return self._points[self._simplices]

    @cached_property
    def _centres(self) -> np.ndarray:
        return self._corners.mean(axis=1)

    @cached_property
    def _radii(self) -> np.ndarray:
        return _radii(self._corners)

    @cached_property
    def _sizes(self) -> np.ndarray:
        if self._are_cells:
            return np.abs(signed_volumes(self._points, self._simplices))
        return np.linalg.norm(normals_of(self._corners), axis=1)

    @cached_property
    def _extent_and_rounding(self) -> tuple[float, float]:
        return extent_of(self._points), 8 * precision_of(self._points).max()

    def _blur(self, shape: Primitive) -> float:
        extent, rounding = self._extent_and_rounding
        return min(_BLUR * extent, _BLUR_FOR_THICKNESS * shape.thickness) + rounding

    def within(self, shape: Primitive, among: np.ndarray) -> np.ndarray:
        """Whether each simplex is `among` those flagged, and has its centre in the shape."""
        # A facet may lie in the shape's surface, and a cell cannot.
        blur = 0 if self._are_cells else self._blur(shape)
        return among & (shape.heights(self._centres) <= blur).all(axis=0)

    def compare(
        self,
        key: str,
        chosen: np.ndarray,
        among: np.ndarray,
        inside: Sequence[Primitive],
        outside: Sequence[Primitive] = (),
    ) -> None:
        """Warn if the `chosen` simplices differ from what the shapes cut out of those `among`."""
        shares = np.zeros(len(among))
        is_near = among.copy()
        for shape in inside:
            is_near &= (shape.heights(self._centres) <= self._radii).all(axis=0)
        shares[is_near] = self._shares(self._corners[is_near], inside, outside)
        true = shares @ self._sizes
        misplaced = np.abs(shares - chosen) @ self._sizes
        if misplaced <= _MISPLACED * true or not true:
            return
        noun = "cell" if self._are_cells else "facet"
        if not chosen.any():
            raise InputError(
                f"nothing can be cut into a mesh, and no {noun}'s centre lies in it. "
                "Give a finer mesh, or a CAD file."
            )
        taken = chosen @ self._sizes
        side = "more" if taken > true else "less"
        measure = {2: "length", 3: "area", 4: "volume"}[self._simplices.shape[1]]
        warn(
            "shape",
            f"{key}: nothing can be cut into a mesh, so it takes whole {noun}s. Their {measure} is "
            f"{taken:.4g}, which is {abs(taken / true - 1):.1%} {side} than the shape's "
            f"{true:.4g}, and {misplaced / true:.1%} of that lies on the wrong side of its "
            "outline. Refinement does not change this.",
        )

    def _shares(
        self, corners: np.ndarray, inside: Sequence[Primitive], outside: Sequence[Primitive]
    ) -> np.ndarray:
        """The share of each simplex that lies in all shapes `inside`, and in none `outside`."""
        count = len(corners)
        shares = np.zeros(count)
        owners = np.arange(count)
        weight = 1.0
        for halving in range(_MOST_HALVINGS + 1):
            found = np.ones(len(corners))
            is_crossed = np.zeros(len(corners), bool)
            for index, shape in enumerate((*inside, *outside)):
                own = self._linear_shares(shape, corners)
                found *= own if index < len(inside) else 1 - own
                is_crossed |= (own > 0) & (own < 1)
                if shape.is_round:  # It may pass between the corners.
                    height = shape.heights(corners.mean(axis=1)).max(axis=0)
                    is_crossed |= np.abs(height) < _radii(corners)
            if halving == _MOST_HALVINGS or is_crossed.sum() > _MOST_SIMPLICES:
                is_crossed[:] = False
            shares += weight * np.bincount(owners[~is_crossed], found[~is_crossed], count)
            if not is_crossed.any():
                break
            children = _halved(corners[is_crossed])
            corners = children.reshape(-1, *corners.shape[1:])
            owners = owners[is_crossed].repeat(children.shape[1])
            weight /= children.shape[1]
        return shares

    def _linear_shares(self, shape: Primitive, corners: np.ndarray) -> np.ndarray:
        """The share of each simplex in the shape, if its surfaces were flat there."""
        heights = shape.heights(corners)
        heights[np.abs(heights) <= self._blur(shape)] = 0
        return np.prod([share_below_zero(each) for each in heights], axis=0)


def share_below_zero(values: np.ndarray) -> np.ndarray:
    """The share of each simplex in which a linear function is at most 0.

    `values` has a row of its values at each simplex's corners. This is Varsi's recurrence, which
    never divides by the difference of two values of one sign.
    """
    shares = (values <= 0).all(axis=1).astype(float)
    is_mixed = (values > 0).any(axis=1) & (values < 0).any(axis=1)
    columns = values[is_mixed].T
    # Entry k belongs to the corners up to k that are positive.
    table = np.zeros(columns.shape)
    for low in columns:
        previous = np.ones(len(low))
        for entry, high in zip(table, columns, strict=True):
            acts = (low <= 0) & (high > 0)
            mixed = (high * entry - low * previous) / np.where(acts, high - low, 1)
            entry[acts] = mixed[acts]
            previous = np.where(high > 0, entry, previous)
    shares[is_mixed] = previous
    return shares


def _radii(corners: np.ndarray) -> np.ndarray:
    """How far each simplex reaches from its centre."""
    return np.linalg.norm(corners - corners.mean(axis=1, keepdims=True), axis=2).max(axis=1)


def _halved(corners: np.ndarray) -> np.ndarray:
    """The corners of equally large children, in shape (simplices, children, corners, dim)."""
    dim = corners.shape[1] - 1
    if dim == 1:
        weights = np.array([[[1, 0], [0.5, 0.5]], [[0.5, 0.5], [0, 1]]])
    else:
        lattice = lattice_of(dim, 1)
        weights = lattice.barycentric[lattice.children[0]]
    return weights @ corners[:, None]
