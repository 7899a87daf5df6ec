"""The state on a 3D part's surface, as a still picture."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from .camera import Camera
from .colours import of_field
from .marks import draw_marks
from .painters import Scale
from .raster import Plane, Sampler
from .scene import Scene
from .solids import unit_normals

# A facet that faces the eye less than this covers no pixel.
_EDGE_ON = 1e-6
# Faces are darkened by up to this share, which shows the shape and leaves the colours legible.
_DEEPEST_SHADE = 0.3
# The light comes from above, and rather from the front than from the right.
_LIGHT = np.array([0.15, -0.5, 0.85])
# The picture reaches this share of its size beyond the part.
_MARGIN = 0.08


def draw_surface_state(scene: Scene, axes: Axes, pixels: int) -> Scale:
    """Draw the state on the faces that the eye sees, and the scene's marks wherever they lie."""
    camera = Camera(scene)
    mesh = scene.mesh
    seen = mesh.facets[camera.facing(mesh.points[mesh.facets]) > _EDGE_ON]
    flat = replace(mesh, points=camera.project(mesh.points), cells=seen)
    sampler = Sampler(flat)
    sides = np.ptp(sampler.box, axis=0)
    counts = np.ceil(pixels * sides / sides.max()).astype(int)
    raster = sampler.raster(Plane(), sampler.box, counts, camera.nearness(mesh.points))

    (left, bottom), (right, top) = sampler.box
    extent = (left, right, bottom, top)
    palette = of_field(*scene.surface_span, scene.labels.units.is_temperature)
    state = raster.image(raster.values(scene.fields["state"]))
    image = axes.imshow(state, *palette, origin="lower", extent=extent, interpolation="none")
    lit = np.abs(unit_normals(mesh.points[seen]) @ _LIGHT)
    shade = np.zeros((*state.shape, 4))
    shade[raster.inside, 3] = _DEEPEST_SHADE * (1 - lit[raster.cells]).clip(0)
    axes.imshow(shade, origin="lower", extent=extent, interpolation="none")

    margin = _MARGIN * sides.max()
    axes.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
    axes.set_axis_off()
    places = camera.project(np.reshape([mark.point for mark in scene.marks], (-1, 3)))
    draw_marks(axes, scene.marks, places)
    return Scale(image, scene.state_title)
