"""The part, with its actuators numbered on it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from ..common.errors import InputError
from . import painters, solids
from .camera import Camera
from .marks import draw_sensors
from .scene import Scene, View
from .style import MOST_NUMBERED, colour_of_sign, control_colours

# Along the longer side of a 2D part.
_PIXELS = 560

# A number stands at one of these offsets from its actuator, with the best first. Offsets and the
# distances below are shares of the picture's size.
_ANGLES = np.radians([45, 135, -45, -135, 90, 0, -90, 180])
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_OFFSETS = np.concatenate([reach * _DIRECTIONS for reach in (0.06, 0.11, 0.16)])
# A sensor's name stands about here, from its cross.
_SENSOR_NAME = np.array([0.04, -0.035])
# A number this far from all others is clear of them.
_ENOUGH_ROOM = 0.055
# A number this far from the picture's edge is inside it. Being inside is worth as much room.
_MARGIN = 0.02
# The picture's size in typographic points, roughly.
_POINTS_ACROSS = 320


def draw_actuators(scene: Scene, axes: Axes) -> None:
    """Draw the part and the control, and number the strongest actuators."""
    scene.require_control()
    if scene.findings is None:
        raise InputError(
            "the run was stored by 0.1.0, without its actuators. Give the Run that load returns."
        )
    anchors = np.reshape(scene.findings["anchors"][:MOST_NUMBERED], (-1, scene.mesh.dim))
    if scene.mesh.dim == 2:
        view = View(scene, scene.plane(), _PIXELS)
        painters.control(view, axes).show([axes])
        places = anchors
        sensors = scene.sensors
    else:
        camera = Camera(scene)
        _draw_see_through(scene, axes, camera)
        places = camera.project(anchors)
        sensors = camera.project(scene.sensors)
    draw_sensors(axes, sensors)
    offsets = _offsets_of_numbers(axes, places, sensors[:MOST_NUMBERED])
    for index, place in enumerate(places):
        total = scene.findings["actuators"][index]["total"]
        _draw_number(axes, index + 1, place, offsets[index], colour_of_sign(total))


def _draw_see_through(scene: Scene, axes: Axes, camera: Camera) -> None:
    """Draw a 3D part as a veil with its edges, and the actuators inside it."""
    _draw_veil(scene, axes, camera)
    _draw_acting(scene, axes, camera)
    painters.draw_lines(axes, camera.project(solids.creases(scene.mesh)), width=0.6)
    camera.draw_arrows(axes)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    axes.autoscale_view()
    axes.set_axis_off()


def _draw_veil(scene: Scene, axes: Axes, camera: Camera) -> None:
    skin = solids.skin(scene.mesh)
    corners = skin.points[skin.faces]
    slate = np.tile([0.25, 0.3, 0.4], (len(corners), 1))
    # Faces seen from the side are darker, which outlines a part that has no edges.
    opacity = 0.2 - 0.15 * camera.facing(corners)
    _draw_triangles(axes, camera.project(corners), np.column_stack([slate, opacity]))


def _draw_acting(scene: Scene, axes: Axes, camera: Camera) -> None:
    acting = solids.acting(scene)
    if not len(acting.faces):
        return
    corners = acting.points[acting.faces]
    peak = max(scene.peak("control"), np.abs(acting.values).max())
    colours = control_colours(acting.values, peak)
    brightness = 0.6 + 0.4 * camera.facing(corners)
    colours[:, :3] *= brightness[:, None]
    order = camera.back_to_front(corners)
    _draw_triangles(axes, camera.project(corners[order]), colours[order])


def _draw_triangles(axes: Axes, corners: np.ndarray, colours: np.ndarray) -> None:
    triangles = PolyCollection(list(corners), facecolors=colours, antialiaseds=False, linewidths=0)
    axes.add_collection(triangles)


def _offsets_of_numbers(axes: Axes, places: np.ndarray, sensors: np.ndarray) -> list[np.ndarray]:
    """Choose each number's offset in turn, so that it is clear of all else that is marked."""
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    size = (high - low).max()
    far_corner = (high - low) / size
    actuators = (places - low) / size
    crosses = (sensors - low) / size
    taken = [*actuators, *crosses, *(crosses + _SENSOR_NAME)]
    offsets = []
    for actuator in actuators:
        candidates = actuator + _OFFSETS
        distances = np.linalg.norm(candidates[:, None] - np.array(taken), axis=2)
        room = np.minimum(distances.min(axis=1), _ENOUGH_ROOM)
        to_edge = np.minimum(candidates, far_corner - candidates).min(axis=1)
        scores = np.where(to_edge > _MARGIN, room + _MARGIN, room)
        best = scores.argmax()
        taken.append(candidates[best])
        offsets.append(_OFFSETS[best])
    return offsets


def _draw_number(
    axes: Axes, number: int, place: np.ndarray, offset: np.ndarray, colour: str
) -> None:
    """Ring an actuator, which shows it even if it is smaller than a pixel, and number the ring."""
    x, y = place
    for edge, width in (("white", 3), ("k", 1.4)):
        axes.scatter(
            x,
            y,
            s=50,
            facecolors="none",
            edgecolors=edge,
            linewidths=width,
            zorder=6,
            clip_on=False,
        )
    circle = {
        "boxstyle": "circle,pad=0.25",
        "facecolor": "white",
        "edgecolor": colour,
        "linewidth": 1.5,
    }
    axes.annotate(
        str(number),
        xy=(x, y),
        xytext=tuple(_POINTS_ACROSS * offset),
        textcoords="offset points",
        ha="center",
        va="center",
        weight="bold",
        zorder=7,
        annotation_clip=False,
        bbox=circle,
        arrowprops={"arrowstyle": "-", "shrinkA": 0, "shrinkB": 4},
    )
