"""The support of a 3D control, as a solid.

It is sampled on a grid of voxels, so a finer mesh costs no more to draw.
"""

import numpy as np
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..common.errors import InputError
from ..geometry.arrays import format_coordinate
from .raster import Plane
from .scene import Scene
from .solids import creases
from .style import PLAIN, control_colours
from .surfaces import control_pieces

# Along each side of the support's box. matplotlib is slow to sort many more faces by depth.
_VOXELS = 44
# An axis that is shorter than this share of the longest has room for one tick, at its end.
_SHORT_SIDE = 0.25
_SIGN_LABELS = {1: "u > 0", -1: "u < 0"}
_SIGN_COLOURS = {1: "#e0604d", -1: "#4f97cf"}
# The brightness of the faces that look along x, y and z.
_LIGHT = (0.65, 0.82, 1.0)


def draw_support(scene: Scene, axes: Axes3D) -> None:
    """Draw where the control is not zero, inside the part's edges."""
    scene.require_control()
    if scene.mesh.dim != 3:
        raise InputError("the support is drawn as a solid for 3D meshes only. Use plot_sets in 2D.")
    if axes.name != "3d":
        raise InputError('axes: must be made with projection="3d".')
    if scene.acts_on_boundary:
        _draw_side(scene, axes)
    elif scene.peak("control"):
        _draw_voxels(scene, axes)
    else:
        axes.set_title("u = 0 everywhere")
    edges = creases(scene.mesh)
    if len(edges):
        axes.add_collection3d(Line3DCollection(edges, colors="0.25", linewidths=0.7))
    box = scene.sampler.box
    axes.set(xlim=box[:, 0], ylim=box[:, 1], zlim=box[:, 2])
    for number, axis in enumerate((axes.xaxis, axes.yaxis, axes.zaxis)):
        axis.set_label_text(scene.labels.coordinate_title(number), **PLAIN)
    axes.xaxis.labelpad = 12
    axes.yaxis.labelpad = 12
    axes.set_box_aspect(box[1] - box[0], zoom=0.82)
    axes.locator_params(nbins=4)
    # The first label of y would meet the last of x.
    axes.locator_params("y", prune="lower")
    sides = box[1] - box[0]
    for side, end, axis in zip(sides, box[1], (axes.xaxis, axes.yaxis, axes.zaxis), strict=True):
        if side < _SHORT_SIDE * sides.max():
            axis.set_ticks([end], [format_coordinate(end, side, digits=3)])


def _draw_side(scene: Scene, axes: Axes3D) -> None:
    """Draw the controlled side, in grey where the control is zero."""
    corners, u = control_pieces(scene)
    colours = control_colours(u, np.abs(u).max())
    colours[u == 0] = to_rgba("0.93")
    axes.add_collection3d(Poly3DCollection(corners, facecolors=colours, antialiased=False))


def _draw_voxels(scene: Scene, axes: Axes3D) -> None:
    box = _box_of_support(scene)
    signs = _signs_in(scene, box)
    faces = []
    colours = []
    for sign, colour in _SIGN_COLOURS.items():
        for normal, light in enumerate(_LIGHT):
            squares = _outer_squares(signs == sign, normal)
            faces.append(box[0] + squares * (box[1] - box[0]) / _VOXELS)
            colours += [np.multiply(to_rgb(colour), light)] * len(squares)
    if colours:
        solid = Poly3DCollection(np.concatenate(faces), facecolors=colours, antialiased=False)
        axes.add_collection3d(solid)
    handles = [Patch(color=_SIGN_COLOURS[sign], label=_SIGN_LABELS[sign]) for sign in _SIGN_LABELS]
    axes.legend(
        handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False
    )


def _box_of_support(scene: Scene) -> np.ndarray:
    """Return the lowest and highest corner of the box around the cells where the control acts."""
    field = scene.fields["control"]
    by_cell = field.values[scene.mesh.cells] if field.at == "vertices" else field.values
    acts = by_cell.reshape(len(scene.mesh.cells), -1).any(axis=1)
    low, high = scene.sampler.cell_boxes
    return np.array([low[acts].min(axis=0), high[acts].max(axis=0)])


def _signs_in(scene: Scene, box: np.ndarray) -> np.ndarray:
    """Return the control's sign at the centres of a box's voxels, indexed by x, y and z."""
    middle_heights = np.linspace(box[0, 2], box[1, 2], 2 * _VOXELS + 1)[1::2]
    counts = np.array([_VOXELS, _VOXELS])
    layers = []
    for height in middle_heights:
        raster = scene.sampler.raster(Plane(normal=2, offset=height), box[:, :2], counts)
        signs = np.sign(scene.control(raster))
        layers.append(raster.image(signs).filled(0))
    return np.array(layers).T


def _outer_squares(solid: np.ndarray, normal: int) -> np.ndarray:
    """Return the corners, in voxels, of the squares of a solid's surface that face one axis."""
    padding = [(1, 1) if axis == normal else (0, 0) for axis in range(3)]
    is_surface = np.diff(np.pad(solid, padding), axis=normal)
    across, up = np.delete(np.eye(3), normal, axis=0)
    square = np.array([np.zeros(3), across, across + up, up])
    return np.argwhere(is_surface)[:, None] + square
