"""A 3D part and its actuators as triangles: few enough to draw and to turn, however fine the mesh."""

from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import MeshArrays, extent_of, facets_of, normals_of, row_ids
from .raster import Raster
from .scene import Scene
from .surfaces import pieces

_MOST_FACES = 24_000


@dataclass(frozen=True)
class Surface:
    """`values` has one for each face."""

    points: np.ndarray
    faces: np.ndarray
    values: np.ndarray

    def coarsened(self, extent: float) -> "Surface":
        """Points that share a box of a grid are merged, on the finest grid that leaves few enough faces."""
        used, faces = np.unique(self.faces, return_inverse=True)
        found, boxes = Surface(self.points[used], faces.reshape(-1, 3), self.values), 512
        while len(found.faces) > _MOST_FACES:
            _, box = row_ids(
                ((found.points - found.points.min(axis=0)) / extent * boxes).astype(int)
            )
            points = (
                np.column_stack([np.bincount(box, axis) for axis in found.points.T])
                / np.bincount(box)[:, None]
            )
            corners = np.sort(box[found.faces], axis=1)
            kept = np.unique(row_ids(corners)[1], return_index=True)[1]
            kept = kept[np.diff(corners[kept]).all(axis=1)]
            found, boxes = Surface(points, corners[kept], found.values[kept]), int(boxes / 1.4)
        return found


def skin(mesh: MeshArrays) -> Surface:
    return Surface(mesh.points, mesh.facets, np.zeros(len(mesh.facets))).coarsened(
        extent_of(mesh.points)
    )


def acting(scene: Scene) -> Surface:
    """A boundary control with its values, or the surfaces around the cells where the control has a sign, with that."""
    mesh, extent = scene.mesh, extent_of(scene.mesh.points)
    if scene.acts_on_boundary:
        corners, u = pieces(scene, "control_boundary")
        points = corners[u != 0].reshape(-1, 3)
        return Surface(points, np.arange(len(points)).reshape(-1, 3), u[u != 0]).coarsened(extent)
    cells = np.arange(len(mesh.cells))
    centres = Raster(np.ones(len(cells), bool), cells, mesh.cells, np.full(mesh.cells.shape, 0.25))
    signs, faces, values = np.sign(scene.control(centres)), [np.empty((0, 3), int)], [np.empty(0)]
    for sign in np.setdiff1d(signs, 0):
        sides, ids = row_ids(np.sort(facets_of(mesh.cells[signs == sign]).reshape(-1, 3), axis=1))
        faces.append(sides[np.bincount(ids) == 1])
        values.append(np.full(len(faces[-1]), 0.6 * sign * scene.peak("control")))
    return Surface(mesh.points, np.concatenate(faces), np.concatenate(values)).coarsened(extent)


def unit_normals(corners: np.ndarray) -> np.ndarray:
    normals = normals_of(corners)
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)


def creases(mesh: MeshArrays) -> np.ndarray:
    """The edges at which the boundary turns by more than about 35 degrees."""
    normals = np.repeat(unit_normals(mesh.points[mesh.facets]), 3, axis=0)
    edges, ids = row_ids(np.sort(facets_of(mesh.facets).reshape(-1, 2), axis=1))
    one_normal = np.empty((len(edges), 3))
    one_normal[ids] = normals
    return mesh.points[
        edges[np.unique(ids[np.abs((normals * one_normal[ids]).sum(axis=1)) < 0.82])]
    ]


def viewpoint(scene: Scene) -> np.ndarray:
    """A unit vector to the eye, which favours a flat part's widest face. From below, one would seem mirrored."""
    low, high = scene.sampler.box
    eye = np.array([0.55, -0.8, 0.6])
    eye[(high - low).argmin()] *= 1.7 if (high - low).min() < 0.4 * (high - low).max() else 1
    return eye / np.linalg.norm(eye)
