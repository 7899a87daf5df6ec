"""The part, with its actuators numbered on it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from ..common.errors import InputError
from ..inputs.expressions import COORDINATES
from . import painters, solids
from .scene import Scene, View
from .style import CONTROL_COLOURS, MOST_NUMBERED, colour_of_sign

# Places for a number, as shares of the picture's size, with the best first.
_TURNS = np.exp(1j * np.pi / 4 * np.array([1, 3, -1, -3, 2, 0, -2, 4]))
_OFFSETS = np.concatenate([reach * _TURNS for reach in (0.06, 0.11, 0.16)])


def draw_actuators(scene: Scene, axes: Axes) -> None:
    if scene.findings is None:
        raise InputError(
            "the run was stored by 0.1.0, without its actuators. Give the Run that load returns."
        )
    anchors = np.reshape(scene.findings["anchors"][:MOST_NUMBERED], (-1, scene.mesh.dim))
    if scene.mesh.dim == 2:
        painters.control(View(scene, scene.plane(), 560), axes).show([axes])
        places = anchors
    else:
        places = _draw_see_through(scene, axes, anchors)
    _number(axes, places, [row["total"] for row in scene.findings["actuators"]])


def _draw_see_through(scene: Scene, axes: Axes, anchors: np.ndarray) -> np.ndarray:
    """In parallel projection. Returns the anchors' places in the picture."""
    eye, origin = solids.viewpoint(scene), scene.sampler.box[0]
    right = np.cross([0, 0, 1], eye) / np.hypot(*eye[:2])
    screen = np.column_stack([right, np.cross(eye, right)])
    skin, acting = solids.skin(scene.mesh), solids.acting(scene)
    corners = skin.points[skin.faces] - origin
    # A face is the darker the more it is seen from the side, which outlines a part that has no edges.
    veil = np.column_stack(
        [np.tile([0.25, 0.3, 0.4], (len(corners), 1)), 0.2 - 0.15 * _light(corners, eye)]
    )
    axes.add_collection(
        PolyCollection(list(corners @ screen), facecolors=veil, antialiaseds=False, linewidths=0)
    )
    if len(acting.faces):
        corners = acting.points[acting.faces] - origin
        order = np.argsort(corners.mean(axis=1) @ eye)
        colours = CONTROL_COLOURS(
            0.5 + acting.values / (2 * max(scene.peak("control"), np.abs(acting.values).max()))
        )
        colours[:, :3] *= 0.6 + 0.4 * _light(corners, eye)[:, None]
        drawn = PolyCollection(
            list(corners[order] @ screen),
            facecolors=colours[order],
            antialiaseds=False,
            linewidths=0,
        )
        axes.add_collection(drawn)
    painters.draw_lines(axes, (solids.creases(scene.mesh) - origin) @ screen, 0.6)
    if scene.findings and scene.findings["sensors"]:
        sensors = (np.array(scene.findings["sensors"])[:, :3] - origin) @ screen
        axes.scatter(sensors[:, 0], sensors[:, 1], s=22, c="k", marker="+")
    for name, direction in zip(COORDINATES, screen, strict=True):
        arrow = {"arrowstyle": "<-", "color": "0.4", "shrinkB": 0}
        where = {
            "xycoords": "axes fraction",
            "textcoords": "offset points",
            "ha": "center",
            "va": "center",
        }
        axes.annotate(name, (0.06, 0.08), 32 * direction, arrowprops=arrow, color="0.3", **where)  # type: ignore[arg-type]
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    axes.autoscale_view()
    axes.set_axis_off()
    return (anchors - origin) @ screen


def _light(corners: np.ndarray, eye: np.ndarray) -> np.ndarray:
    return np.abs(solids.unit_normals(corners) @ eye)


def _number(axes: Axes, places: np.ndarray, totals: list[float]) -> None:
    """A ring keeps its size, so it shows an actuator that is smaller than a pixel."""
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    size = (high - low).max()
    at, far_corner = ((z - low) / size @ [1, 1j] for z in (places, high))
    taken = list(at)
    for number, (place, own, total) in enumerate(zip(places, at, totals, strict=False), start=1):
        tries = own + _OFFSETS
        room = np.abs(tries[:, None] - np.array(taken)).min(axis=1).clip(max=0.055)
        is_inside = (np.minimum(tries.real, tries.imag) > 0.02) & (
            np.minimum((far_corner - tries).real, (far_corner - tries).imag) > 0.02
        )
        taken.append(tries[best := (room + 0.02 * is_inside).argmax()])
        colour, offset = colour_of_sign(total), 380 * _OFFSETS[best]
        for width, edge in ((3, "white"), (1.4, "k")):
            axes.scatter(
                place[0],
                place[1],
                s=50,
                facecolors="none",
                edgecolors=edge,
                linewidths=width,
                zorder=6,
                clip_on=False,
            )
        axes.annotate(
            str(number),
            place,
            (offset.real, offset.imag),
            textcoords="offset points",
            ha="center",
            va="center",
            weight="bold",
            zorder=7,
            annotation_clip=False,
            bbox={
                "boxstyle": "circle,pad=0.25",
                "facecolor": "white",
                "edgecolor": colour,
                "linewidth": 1.5,
            },
            arrowprops={"arrowstyle": "-", "shrinkA": 0, "shrinkB": 4},
        )
