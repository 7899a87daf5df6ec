"""A 3D run's actuators inside the part's outline, in a view that can be turned."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from ..geometry.arrays import extent_of
from ..inputs.expressions import COORDINATES
from ..storage.actuators import Actuator
from . import solids
from .browser import LIGHTING, OFFLINE, Trace, coordinates, edges_trace, triangles_trace
from .scene import Scene
from .style import CONTROL_COLOURS, MOST_NUMBERED, colour_of_sign

# A browser draws in single precision. So a part is moved to the origin if it lies this many
# times its extent away.
_FAR_AWAY = 1e3
# Where the control's colours are sampled. They jump from blue to red in the middle.
_COLOUR_STOPS = (0.0, 0.25, 0.499, 0.501, 0.75, 1.0)
# Each number stands this many pixels from its actuator.
_NUMBER_DISTANCE = 34
# The first is up and to the right. Each turns on by the golden angle, so that few overlap.
_FIRST_ANGLE = 0.8
_GOLDEN_ANGLE = 2.4
# The diagonal of the part's box, and the eye's distance, at which the part fills plotly's frame.
_DIAGONAL = 1.9
_EYE_DISTANCE = 2.7
# The axes reach this share beyond the part.
_MARGIN = 0.02


def turnable_view(scene: Scene) -> str:
    """Return the view as HTML, which includes plotly itself and none of the user's text."""
    from plotly import graph_objects  # It is slow to import.

    assert scene.findings
    low, high = scene.sampler.box
    origin = np.where(np.abs(low) > _FAR_AWAY * extent_of(scene.mesh.points), low, 0)
    actuators = scene.findings["actuators"][:MOST_NUMBERED]
    anchors = np.reshape(scene.findings["anchors"][:MOST_NUMBERED], (-1, 3)) - origin
    traces = [
        _acting_trace(scene, origin),
        _skin_trace(scene, origin),
        edges_trace(solids.creases(scene.mesh) - origin),
        _anchors_trace(actuators, anchors),
        _sensors_trace(scene.sensors - origin),
    ]
    proportions = (high - low) / np.linalg.norm(high - low)
    view = {
        "aspectmode": "manual",
        "aspectratio": coordinates(_DIAGONAL * proportions),
        "camera": {"eye": coordinates(_EYE_DISTANCE * solids.viewpoint(scene))},
        "annotations": _numbers(actuators, anchors),
        **_axes(scene, origin),
    }
    layout = {
        "template": "plotly_white",
        "scene": view,
        "margin": {"l": 0, "r": 0, "t": 0, "b": 0},
        "showlegend": False,
    }
    figure = graph_objects.Figure(traces, layout)
    return figure.to_html(div_id="part", config=OFFLINE, full_html=False)


def _surface_trace(surface: solids.DrawnSurface, origin: np.ndarray) -> Trace:
    # Shorter numbers make a smaller page.
    points = (surface.points - origin).astype(np.float32)
    faces = surface.faces.astype(np.int32)
    return triangles_trace(points, faces) | {"hoverinfo": "skip"}


def _acting_trace(scene: Scene, origin: np.ndarray) -> Trace:
    acting = solids.acting(scene)
    peak = scene.peak("control")
    return _surface_trace(acting, origin) | {
        "name": "actuators",
        "intensity": acting.values,
        "intensitymode": "cell",
        "cmin": -peak,
        "cmax": peak,
        "lighting": LIGHTING | {"ambient": 0.9 if scene.acts_on_boundary else 0.7},
        "colorscale": [[stop, to_hex(CONTROL_COLOURS(stop))] for stop in _COLOUR_STOPS],
        # An actuator in the volume shows only its sign.
        "showscale": scene.acts_on_boundary,
        "colorbar": {"title": "u", "thickness": 12, "len": 0.7},
    }


def _skin_trace(scene: Scene, origin: np.ndarray) -> Trace:
    look = {"name": "part", "color": "#8794a8", "opacity": 0.16}
    return _surface_trace(solids.skin(scene.mesh), origin) | look


def _anchors_trace(actuators: Sequence[Actuator], anchors: np.ndarray) -> Trace:
    labels = [f"actuator {row['number']}: total {row['total']:.4g}" for row in actuators]
    colours = [colour_of_sign(row["total"]) for row in actuators]
    marker = {"size": 5, "color": colours, "line": {"color": "black", "width": 1}}
    return _markers_trace(anchors, labels, marker)


def _sensors_trace(sensors: np.ndarray) -> Trace:
    labels = [f"sensor {index + 1}" for index in range(len(sensors))]
    return _markers_trace(sensors, labels, {"size": 3, "color": "black", "symbol": "diamond"})


def _markers_trace(points: np.ndarray, labels: list[str], marker: dict[str, Any]) -> Trace:
    return {
        "type": "scatter3d",
        "mode": "markers",
        "marker": marker,
        "hoverinfo": "text",
        "text": labels,
        **coordinates(points),
    }


def _numbers(actuators: Sequence[Actuator], anchors: np.ndarray) -> list[dict[str, Any]]:
    """Return the annotations that point from each actuator's number to its anchor."""
    annotations = []
    for index, (row, anchor) in enumerate(zip(actuators, anchors, strict=True)):
        angle = _FIRST_ANGLE + _GOLDEN_ANGLE * index
        annotation = {
            "text": str(row["number"]),
            "font": {"size": 14},
            "bgcolor": "white",
            "bordercolor": colour_of_sign(row["total"]),
            "borderwidth": 2,
            "arrowhead": 0,
            "arrowcolor": "black",
            "arrowwidth": 1.2,
            "ax": _NUMBER_DISTANCE * np.cos(angle),
            "ay": -_NUMBER_DISTANCE * np.sin(angle),
        }
        annotations.append(coordinates(anchor) | annotation)
    return annotations


def _axes(scene: Scene, origin: np.ndarray) -> dict[str, Any]:
    """Return the three axes, whose titles say by how much the part was moved."""
    low, high = scene.sampler.box
    margins = _MARGIN * (high - low)
    starts = low - origin - margins
    ends = high - origin + margins
    is_long = ends - starts > extent_of(scene.mesh.points) / 4
    axes = {}
    for axis, name in enumerate(COORDINATES):
        axes[f"{name}axis"] = {
            "title": f"{name} − {origin[axis]:.12g}" if origin[axis] else name,
            "range": [starts[axis], ends[axis]],
            "nticks": 5 if is_long[axis] else 2,
        }
    return axes
