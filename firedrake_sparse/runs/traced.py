"""The outlines of a free control's actuators, traced from an image of each."""

from dataclasses import replace

import numpy as np
import shapely
from scipy import ndimage

from ..geometry.arrays import MeshArrays
from ..layouts.contours import contour_area
from ..layouts.site import Site, polygons_of, rings_of
from ..reports.raster import Plane, Raster, Sampler
from ..reports.scene import Scene, SideFacets
from ..storage.drawing import DrawnShape

# The image of one actuator has so many pixels along each side.
_PIXELS = 700
# It reaches this many of the actuator's extents from a point on it.
_REACH = 1.1


def traced_actuators(scene: Scene, site: Site) -> list[DrawnShape]:
    """A shape for each row of actuators.csv: where the control has that actuator's sign."""
    assert scene.findings is not None
    control = _FlatControl(scene, site)
    ground = np.reshape(site.ground.bounds, (2, 2))
    shapes = []
    for row, anchor in zip(scene.findings["actuators"], scene.findings["anchors"], strict=True):
        extents = np.array([row["extent_x"], row["extent_y"], row["extent_z"]][: len(anchor)])
        place = site.plane.places(np.array(anchor))
        box = place + _REACH * np.outer([-1, 1], np.abs(site.plane.axes) @ extents)
        box = box.clip(*ground)
        step = (box[1] - box[0]) / _PIXELS
        acts = np.sign(control.image(box)) == np.sign(row["total"])
        # A rim of empty pixels closes the outline at the box's edge.
        own = np.pad(_piece_nearest_to(acts, (place - box[0]) / step), 1)
        axes = box[0] + np.outer(np.arange(_PIXELS + 2) - 0.5, step)
        image = ndimage.gaussian_filter(own * 1.0, 1, mode="constant")
        traced = contour_area(list(axes.T), image, 0.5).simplify(step.min() / 3)
        area = shapely.MultiPolygon(polygons_of(traced.intersection(site.ground)))
        shapes.append(DrawnShape(row["name"], area.area, rings_of(area)))
    return shapes


def _piece_nearest_to(acts: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """The acting pixels that hang together with the one nearest to this column and row."""
    if not acts.any():
        return acts
    # Cells that meet in a corner belong together, although no pixel lies in that corner.
    pieces, _ = ndimage.label(ndimage.binary_dilation(acts, iterations=2))
    acting = np.argwhere(acts)
    row, column = acting[np.linalg.norm(acting - pixel[::-1], axis=1).argmin()]
    return acts & (pieces == pieces[row, column])


class _FlatControl:
    """The control in the site's plane."""

    def __init__(self, scene: Scene, site: Site) -> None:
        self._scene = scene
        self._facets = scene.facets("control_boundary") if site.on_faces else None
        flat: MeshArrays = scene.mesh
        if self._facets is not None:
            flat = replace(flat, points=site.plane.places(flat.points), cells=self._facets.vertices)
        self._sampler = Sampler(flat)

    def image(self, box: np.ndarray) -> np.ndarray:
        """Its values in a box, and 0 beyond the place where it acts."""
        pixels = self._sampler.raster(Plane(), box, np.full(2, _PIXELS))
        return pixels.image(self._scene.control(self._in_mesh(pixels))).filled(0)

    def _in_mesh(self, pixels: Raster) -> Raster:
        facets = self._facets
        if facets is None:
            return pixels
        rows = pixels.cells
        hit = SideFacets(facets.cells[rows], facets.opposite[rows], facets.vertices[rows])
        return self._scene.on_facets(hit, pixels.barycentric)
