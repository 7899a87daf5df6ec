"""A 3D part and its actuators as triangles, few enough to draw however fine the mesh is."""

from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import MeshArrays, extent_of, facets_of, normals_of, row_ids
from .scene import Scene
from .surfaces import control_pieces

# A browser turns this many triangles smoothly, and they keep the page small.
_MOST_FACES = 24_000
# The first grid of a coarsening has about one box for each pixel along the part.
_FINEST_GRID = 512
# Each later grid is coarser by this factor, which about halves the number of faces.
_GRID_STEP = 1.4
# An actuator in the volume has the colour of this share of the control's peak.
_SOLID_SHADE = 0.6
# An edge is a crease if the cosine between its faces is below this, which is about 35 degrees.
_CREASE_COSINE = 0.82
# The eye looks from the front right, and from above: from below, a part would seem mirrored.
_EYE = (0.55, -0.8, 0.6)
# A part is flat if its thickness is below this share of its length.
_FLAT = 0.4
# The eye then moves towards the normal of the widest face, by this factor in that coordinate.
_TOWARDS_FACE = 1.7


@dataclass(frozen=True)
class DrawnSurface:
    """Triangles in space. `faces` has the rows of `points` at their corners, and one value each.

    Columns of `points` after the third hold a field, which coarsening averages with them.
    """

    points: np.ndarray
    faces: np.ndarray
    values: np.ndarray

    def coarsened(self, extent: float) -> "DrawnSurface":
        """Merge points on the finest grid that leaves few enough faces. `extent` is the part's."""
        used, faces = np.unique(self.faces, return_inverse=True)
        surface = DrawnSurface(self.points[used], faces.reshape(-1, 3), self.values)
        boxes = _FINEST_GRID
        while len(surface.faces) > _MOST_FACES:
            surface = surface._merged(extent, boxes)
            boxes = int(boxes / _GRID_STEP)
        return surface

    def _merged(self, extent: float, boxes: int) -> "DrawnSurface":
        """Replace the points in each box of a grid by their mean."""
        places = self.points[:, :3]
        on_grid = (places - places.min(axis=0)) / extent * boxes
        _, box_of_point = row_ids(on_grid.astype(int))
        sums = np.column_stack([np.bincount(box_of_point, column) for column in self.points.T])
        means = sums / np.bincount(box_of_point)[:, None]
        faces = np.sort(box_of_point[self.faces], axis=1)
        # Of faces that now coincide one is kept, and none whose own corners coincide.
        _, ids = row_ids(faces)
        _, distinct = np.unique(ids, return_index=True)
        kept = distinct[np.diff(faces[distinct]).all(axis=1)]
        return DrawnSurface(means, faces[kept], self.values[kept])


def skin(mesh: MeshArrays) -> DrawnSurface:
    """Return the part's boundary and its tagged interfaces."""
    surface = DrawnSurface(mesh.points, mesh.facets, np.zeros(len(mesh.facets)))
    return surface.coarsened(extent_of(mesh.points))


def skin_with_state(scene: Scene) -> DrawnSurface:
    """Return the part's `skin`, with the state as a fourth column of its points."""
    mesh = scene.mesh
    points = np.column_stack([mesh.points, scene.fields["state"].values])
    surface = DrawnSurface(points, mesh.facets, np.zeros(len(mesh.facets)))
    return surface.coarsened(extent_of(mesh.points))


def acting(scene: Scene) -> DrawnSurface:
    """Return the surface of the actuators, with values of the control to colour it by."""
    surface = _acting_on_boundary(scene) if scene.acts_on_boundary else _acting_in_volume(scene)
    return surface.coarsened(extent_of(scene.mesh.points))


def _acting_on_boundary(scene: Scene) -> DrawnSurface:
    """Return the pieces of the controlled side on which the control is not zero."""
    corners, u = control_pieces(scene)
    points = corners[u != 0].reshape(-1, 3)
    faces = np.arange(len(points)).reshape(-1, 3)
    return DrawnSurface(points, faces, u[u != 0])


def _acting_in_volume(scene: Scene) -> DrawnSurface:
    """Return the surfaces around the cells in which the control is negative, or positive."""
    signs = np.sign(scene.control(scene.at_cell_centres()))
    faces = [np.empty((0, 3), int)]
    values = [np.empty(0)]
    for sign in np.setdiff1d(signs, 0):
        facets = facets_of(scene.mesh.cells[signs == sign]).reshape(-1, 3)
        distinct, ids = row_ids(np.sort(facets, axis=1))
        outer = distinct[np.bincount(ids) == 1]
        faces.append(outer)
        values.append(np.full(len(outer), _SOLID_SHADE * sign * scene.peak("control")))
    return DrawnSurface(scene.mesh.points, np.concatenate(faces), np.concatenate(values))


def unit_normals(corners: np.ndarray) -> np.ndarray:
    """Return the triangles' unit normals. That of a triangle without area is zero."""
    normals = normals_of(corners)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.maximum(lengths, np.finfo(float).tiny)


def creases(mesh: MeshArrays) -> np.ndarray:
    """Return the ends of the edges at which the boundary turns sharply."""
    sides = np.sort(facets_of(mesh.facets).reshape(-1, 2), axis=1)
    edges, edge_of_side = row_ids(sides)
    normal_at_side = np.repeat(unit_normals(mesh.points[mesh.facets]), 3, axis=0)
    # Each edge keeps the normal of one of its faces, and all are compared with that.
    normal_at_edge = np.empty((len(edges), 3))
    normal_at_edge[edge_of_side] = normal_at_side
    cosines = np.abs((normal_at_side * normal_at_edge[edge_of_side]).sum(axis=1))
    sharp = np.unique(edge_of_side[cosines < _CREASE_COSINE])
    return mesh.points[edges[sharp]]


def viewpoint(sides: np.ndarray) -> np.ndarray:
    """Return a unit vector towards the eye, which favours the widest face of a flat box."""
    eye = np.array(_EYE)
    if sides.min() < _FLAT * sides.max():
        eye[sides.argmin()] *= _TOWARDS_FACE
    return eye / np.linalg.norm(eye)
