"""The support of a 3D control, as a solid. It is sampled on a grid, so a finer mesh costs no more to draw."""

import numpy as np
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..common.errors import InputError
from .raster import Plane
from .scene import Scene
from .solids import creases
from .style import CONTROL_COLOURS
from .surfaces import pieces

_VOXELS = 44
_SIGNS = {1: ("u > 0", "#e0604d"), -1: ("u < 0", "#4f97cf")}
# The brightness of the faces that look along x, y and z.
_LIGHT = (0.65, 0.82, 1.0)


def draw_support(scene: Scene, axes: Axes3D) -> None:
    if scene.mesh.dim != 3:
        raise InputError("the support is drawn as a solid for 3D meshes only. Use plot_sets in 2D.")
    if axes.name != "3d":
        raise InputError('axes: must be made with projection="3d".')
    if scene.acts_on_boundary:
        corners, u = pieces(scene, "control_boundary")
        shades = np.where(
            (u == 0)[:, None],
            to_rgba("0.93"),
            CONTROL_COLOURS(0.5 + u / (2 * np.abs(u).max() or 1)),
        )
        axes.add_collection3d(Poly3DCollection(corners, facecolors=shades, antialiased=False))
    elif scene.peak("control"):
        signs, box = _signs(scene)
        faces, colours = [], []
        for sign, (_, colour) in _SIGNS.items():
            for normal, light in enumerate(_LIGHT):
                faces.append(box[0] + _faces(signs == sign, normal) * (box[1] - box[0]) / _VOXELS)
                colours.append(np.tile(np.multiply(to_rgb(colour), light), (len(faces[-1]), 1)))
        if colours := list(np.concatenate(colours)):
            axes.add_collection3d(
                Poly3DCollection(np.concatenate(faces), facecolors=colours, antialiased=False)
            )
        handles = [Patch(color=colour, label=label) for label, colour in _SIGNS.values()]
        axes.legend(
            handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False
        )
    else:
        axes.set_title("u = 0 everywhere")
    if len(edges := creases(scene.mesh)):
        axes.add_collection3d(Line3DCollection(edges, colors="0.25", linewidths=0.7))
    box = scene.sampler.box
    axes.set(xlabel="x", ylabel="y", zlabel="z", xlim=box[:, 0], ylim=box[:, 1], zlim=box[:, 2])
    axes.xaxis.labelpad = axes.yaxis.labelpad = 12
    axes.set_box_aspect(box[1] - box[0], zoom=0.88)
    axes.locator_params(nbins=4)
    # Its first label would meet the last of x.
    axes.locator_params("y", prune="lower")


def _signs(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The control's sign, indexed by x, y and z, in the box around its support. And that box."""
    field = scene.fields["control"]
    corners = field.values[scene.mesh.cells] if field.at == "vertices" else field.values
    acts = corners.reshape(len(scene.mesh.cells), -1).any(axis=1)
    low, high = scene.sampler.cell_boxes
    box = np.array([low[acts].min(axis=0), high[acts].max(axis=0)])
    layers = []
    for height in np.linspace(box[0, 2], box[1, 2], 2 * _VOXELS + 1)[1::2]:
        raster = scene.sampler.raster(Plane(2, height), box[:, :2], np.array([_VOXELS, _VOXELS]))
        layers.append(raster.image(np.sign(scene.control(raster))).filled(0))
    return np.array(layers).T, box


def _faces(solid: np.ndarray, normal: int) -> np.ndarray:
    """The squares between the solid's voxels and the others, across one axis."""
    padded = np.pad(solid, [(1, 1) if axis == normal else (0, 0) for axis in range(3)])
    a, b = np.delete(np.eye(3), normal, axis=0)
    return np.argwhere(np.diff(padded, axis=normal))[:, None] + np.array([0 * a, a, a + b, b])
