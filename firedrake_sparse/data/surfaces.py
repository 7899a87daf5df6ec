"""A field on a surface, or in 2D on a curve. A point near it takes the closest value on it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

from ..common.errors import InputError
from ..geometry.arrays import normals_of
from .base import FLAT_REACH, SAME_PLACE, Interpolant, Nodal, Usage, Widened, box_of, rounding_of
from .cells import Probe, cell_means, grid_of_simplices, nodes_of_cells
from .scattered import Scattered, principal_axes
from .sheets import Sheet, join_curved, join_flat

# A curved surface reaches at most this share of its extent to either side.
_REACH = 0.1
# So many of its cells are asked how much room there is beside them.
_SAMPLE = 100
# A step off the surface is blocked if it ends nearer to the surface than this share of its length.
_CLEAR = 0.8
# Some steps end in a crease at any length, so there is room if under this share of them is blocked.
_MOST_BLOCKED = 0.25
# Otherwise the steps are shortened by this factor.
_SHRINKING = 1.5
# A point is beyond the rim if its way to the surface leans from the normal by more than this
# tangent. Beside a ridge between two cells it leans by as much as they turn, which is 30° for
# twelve cells around a cylinder.
_LEAN = 0.6
# A round rim bulges beyond its cells by at most this share of their size, and cells may meet in
# sharper ridges.
_BULGE = 0.15
# Points whose roughness is this share of the body's thickness fill a thin body, and are not on one
# of its faces.
_FILLS_BODY = 0.25
# Flat points fill a layer if their roughness is this share of their thickness.
_FILLS_LAYER = 0.2
# A layer is thicker than this share of the body. Anything thinner is a face with noise.
_THINNEST_LAYER = 0.01


class SurfaceField(Nodal):
    """A field on cells whose dimension is one less than the domain's.

    `grid` has the cells, with their nodes at `points`. `values` belong to the nodes, or are
    `on_cells`. The `gradients` at the nodes, if given, continue the field from the closest point.

    A flat surface is pressed into its mean plane, and the field is constant across that.
    """

    def __init__(
        self,
        grid: vtkUnstructuredGrid,
        points: np.ndarray,
        values: np.ndarray,
        on_cells: bool,
        sheet: Sheet,
        gradients: np.ndarray | None = None,
    ) -> None:
        super().__init__(cell_means(grid, points) if on_cells else points, values)
        self.box = box_of(points)
        self.size = float(np.ptp(self.box, axis=0).max())
        self._sheet = sheet
        self._centre = points.mean(axis=0)
        self._margin = max(2 * rounding_of(self.box), SAME_PLACE * self.size)
        self._has_gradients = gradients is not None
        columns = values if gradients is None else np.column_stack([values, gradients])
        self._probe = Probe(grid, self._pressed(points), columns, on_cells)
        nodes, starts = nodes_of_cells(grid)
        # Any cell's first nodes are corners, which span its plane.
        corners = points[nodes[starts[:-1, None] + np.arange(points.shape[1])]]
        normals = normals_of(corners)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        self._normals = normals / np.maximum(lengths, np.finfo(float).tiny)
        self._cell_sizes = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        self._middles = corners[:: len(corners) // _SAMPLE + 1].mean(axis=1)
        self._shape = "surface" if points.shape[1] == 3 else "curve"
        self.notes = (f"The data lie on a {self._shape}, and are interpolated along it.",)

    def _heights(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point is above a flat surface's mean plane."""
        return (points - self._centre) @ self._sheet.normal

    def _pressed(self, points: np.ndarray) -> np.ndarray:
        """Project the points onto the mean plane, if the surface is flat."""
        if self._sheet.normal is None:
            return points
        return points - np.outer(self._heights(points), self._sheet.normal)

    @cached_property
    def _reach(self) -> float:
        """How far the field holds to either side of the surface.

        That is at most halfway to where another part of the surface is closer.
        """
        if self._sheet.normal is not None:
            return self._margin
        normals = self._normals[:: len(self._normals) // _SAMPLE + 1]
        room = 2 * _REACH * self.size
        while room > self._margin:
            steps = np.concatenate([self._middles + room * normals, self._middles - room * normals])
            blocked = self._probe.closest(steps, _CLEAR * room).rows
            if len(blocked) < _MOST_BLOCKED * len(steps):
                break
            room /= _SHRINKING
        return room / 2

    def _closest(self, points: np.ndarray, radius: float, fringe: float | None) -> np.ndarray:
        """Return the value at the closest point within the radius, or else NaN.

        With a `fringe`, it is also NaN at points that lie beyond the rim by more than that share of
        a cell.
        """
        pressed = self._pressed(points)
        closest = self._probe.closest(pressed, radius)
        offsets = pressed[closest.rows] - closest.points
        values = np.full(len(points), np.nan)
        if self._has_gradients:
            continued = closest.values[:, 0] + (closest.values[:, 1:] * offsets).sum(axis=1)
            values[closest.rows] = continued.clip(*self.span)
        else:
            values[closest.rows] = closest.values
        if fringe is None:
            return values
        normals = self._normals[closest.cells]
        heights = (offsets * normals).sum(axis=1)
        sideways = np.linalg.norm(offsets - heights[:, None] * normals, axis=1)
        allowed = self._margin + _LEAN * np.abs(heights) + fringe * self._cell_sizes[closest.cells]
        values[closest.rows[sideways > allowed]] = np.nan
        return values

    def among(self, points: np.ndarray) -> np.ndarray:
        return self._closest(points, self._reach, fringe=0)

    def near_rim(self, points: np.ndarray) -> np.ndarray:
        """Return the values at the closest points, and NaN beyond the bulge of a round rim."""
        if self._sheet.normal is None:
            return self._closest(points, self._reach, _BULGE)
        radius = min(_BULGE * self._cell_sizes.max(), _REACH * self.size)
        return self._closest(points, radius, _BULGE)

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at_nodes, distances = super().nearest(points)
        at_rim = self._closest(points, _REACH * self.size, fringe=None)
        return np.where(np.isnan(at_rim), at_nodes, at_rim), distances

    def is_near_plane(self, points: np.ndarray) -> np.ndarray:
        if self._sheet.normal is None:
            return super().is_near_plane(points)
        return np.abs(self._heights(points)) <= FLAT_REACH * self.size

    def candidates(self, usage: Usage) -> Iterator[Interpolant]:
        if self._fills_a_volume(usage):
            yield from self._in_volume.candidates(usage)
            return
        is_curved = self._sheet.normal is None
        if is_curved and not usage.on_side:
            yield self._through_space
        yield self
        if usage.on_side:
            yield Widened(self, self.near_rim)
        if is_curved and usage.on_side:
            yield from self._through_space.candidates(usage)

    def _fills_a_volume(self, usage: Usage) -> bool:
        """Whether what looks like a rough surface is a thin body, or a layer in one."""
        if self._sheet.roughness >= _FILLS_BODY * usage.thickness:
            return True
        if usage.on_side or self._sheet.normal is None:
            return False
        thickness = np.ptp(self._heights(self.points))
        is_filled = self._sheet.roughness > _FILLS_LAYER * thickness
        return is_filled and thickness > _THINNEST_LAYER * usage.thickness

    @cached_property
    def _in_volume(self) -> Scattered:
        return Scattered(self.points, self.values)

    @cached_property
    def _through_space(self) -> Scattered:
        found = Scattered(self.points, self.values)
        found.doubt = (
            f"its data lie on a {self._shape}, "
            "and are interpolated through the space between its parts"
        )
        return found


def surface_of_points(cloud: Nodal, sheet: Sheet) -> SurfaceField:
    """Return the field on a surface through points that lie on this sheet."""
    if sheet.normal is None:
        simplices, gradients = join_curved(cloud)
    else:
        # Qhull is faster where neighbours lie together in memory, as they do in the tree.
        order = cloud.tree.indices
        simplices = order[join_flat(cloud.points[order], sheet.normal)]
        gradients = None
    if not len(simplices):
        raise InputError("its points lie on a surface, and cannot be joined into triangles there.")
    grid = grid_of_simplices(cloud.points, simplices)
    return SurfaceField(
        grid, cloud.points, cloud.values, on_cells=False, sheet=sheet, gradients=gradients
    )


def surface_of_cells(
    grid: vtkUnstructuredGrid, points: np.ndarray, values: np.ndarray, on_cells: bool
) -> SurfaceField:
    """Return the field on these cells. They are flat if only rounding keeps them from a plane."""
    directions, widths = principal_axes(points)
    is_flat = widths[0] <= 4 * rounding_of(box_of(points))
    sheet = Sheet(roughness=0.0, normal=directions[:, 0] if is_flat else None)
    return SurfaceField(grid, points, values, on_cells, sheet)
