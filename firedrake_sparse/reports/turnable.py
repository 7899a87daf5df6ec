"""A 3D run in a view that can be turned: the state on its surface, or the actuators inside it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from ..inputs.units import heading
from ..storage.actuators import Actuator
from . import solids
from .browser import (
    LIGHTING,
    Trace,
    as_html,
    as_text,
    coordinates,
    edges_trace,
    origin_for,
    triangles_trace,
    whole_part,
)
from .colours import Palette, of_control, of_field
from .labels import Labels
from .marks import Mark, sensor_name
from .scene import Scene
from .style import MOST_NUMBERED, colour_of_sign

Annotation = dict[str, Any]

# Where a scale's colours are sampled. A control's jump from blue to red in the middle.
_COLOUR_STOPS = (*np.linspace(0, 0.499, 8), *np.linspace(0.501, 1, 8))
# Each number stands this many pixels from its actuator.
_NUMBER_DISTANCE = 34
# The first is up and to the right. Each turns on by the golden angle, so that few overlap.
_FIRST_ANGLE = 0.8
_GOLDEN_ANGLE = 2.4
# A mark's text rises this many pixels for each point that it rises in a still picture.
_PIXELS_PER_POINT = 2
# It stands this many pixels to the left, away from the first actuator's number.
_MARK_ASIDE = 16
# The share of the view's height that the colour bar takes, below the part.
_BAR_SHARE = 0.14


def turnable_view(scene: Scene) -> str:
    """Return the view as HTML. It opens on the state.

    The layout's `meta` has what the page's switch shows under "state" and under "actuators".
    """
    origin = origin_for(scene.sampler.box)
    sensors = scene.sensors - origin
    of_state = [_state_trace(scene, origin)]
    of_both = [edges_trace(solids.creases(scene.mesh) - origin), _sensors_trace(sensors)]
    of_actuators = []
    names = list(_sensor_names(sensors))
    if scene.findings and not scene.is_simulation:
        actuators = scene.findings["actuators"][:MOST_NUMBERED]
        anchors = np.reshape(scene.findings["anchors"][:MOST_NUMBERED], (-1, 3)) - origin
        of_actuators = [
            _acting_trace(scene, origin),
            _skin_trace(scene, origin),
            _anchors_trace(actuators, anchors, scene.labels),
        ]
        names += _numbers(actuators, anchors)
    marks = [_mark(mark, origin) for mark in scene.marks]

    def visible(shows_state: bool) -> list[bool]:
        both = [True] * len(of_both)
        return [shows_state] * len(of_state) + both + [not shows_state] * len(of_actuators)

    view = whole_part(scene.sampler.box, scene.labels)
    layout = {
        "scene": view | {"annotations": names + marks, "domain": {"y": [_BAR_SHARE, 1]}},
        "margin": {"l": 0, "r": 0, "t": 0, "b": 0},
        "meta": {
            "state": {"visible": visible(True), "annotations": names + marks},
            "actuators": {"visible": visible(False), "annotations": names},
        },
    }
    hidden = [trace | {"visible": False} for trace in of_actuators]
    return as_html(of_state + of_both + hidden, layout)


def _surface_trace(surface: solids.DrawnSurface, origin: np.ndarray) -> Trace:
    # Shorter numbers make a smaller page.
    points = (surface.points[:, :3] - origin).astype(np.float32)
    faces = surface.faces.astype(np.int32)
    return triangles_trace(points, faces) | {"hoverinfo": "skip"}


def _coloured(palette: Palette, title: str) -> Trace:
    """Return the keywords of a colour scale, with its bar below the part."""
    colours, norm = palette
    bar = {
        "title": {"text": as_text(title), "side": "top"},
        "orientation": "h",
        "y": 0,
        "yanchor": "bottom",
        "ypad": 6,
        "thickness": 10,
        "len": 0.85,
        "exponentformat": "e",
    }
    stops = [[stop, to_hex(colours(stop))] for stop in _COLOUR_STOPS]
    return {"cmin": norm.vmin, "cmax": norm.vmax, "colorscale": stops, "colorbar": bar}


def _state_trace(scene: Scene, origin: np.ndarray) -> Trace:
    labels = scene.labels
    skin = solids.skin_with_state(scene)
    palette = of_field(*scene.surface_span, labels.units.is_temperature)
    look = {
        "name": "state",
        "intensity": skin.points[:, 3],
        "lighting": LIGHTING | {"ambient": 0.75, "diffuse": 0.4, "specular": 0},
        # The unit is a user's text, and must not be read as a template.
        "meta": as_text(labels.units.of_state),
        "hoverinfo": None,
        "hovertemplate": "%{intensity:.5g} %{meta}<extra></extra>",
    }
    return _surface_trace(skin, origin) | _coloured(palette, scene.state_title) | look


def _acting_trace(scene: Scene, origin: np.ndarray) -> Trace:
    acting = solids.acting(scene)
    title = heading("control u", scene.labels.of_control)
    look = {
        "name": "actuators",
        "intensity": acting.values,
        "intensitymode": "cell",
        "lighting": LIGHTING | {"ambient": 0.9 if scene.acts_on_boundary else 0.7},
        # An actuator in the volume shows only its sign.
        "showscale": scene.acts_on_boundary,
    }
    colours = _coloured(of_control(*scene.span("control")), title)
    return _surface_trace(acting, origin) | colours | look


def _skin_trace(scene: Scene, origin: np.ndarray) -> Trace:
    look = {"name": "part", "color": "#8794a8", "opacity": 0.16}
    return _surface_trace(solids.skin(scene.mesh), origin) | look


def _anchors_trace(actuators: Sequence[Actuator], anchors: np.ndarray, labels: Labels) -> Trace:
    totals = [f"actuator {row['number']}: total {row['total']:.4g}" for row in actuators]
    texts = [as_text(labels.total_text(total)) for total in totals]
    colours = [colour_of_sign(row["total"]) for row in actuators]
    marker = {"size": 5, "color": colours, "line": {"color": "black", "width": 1}}
    return _markers_trace(anchors, texts, marker)


def _sensors_trace(sensors: np.ndarray) -> Trace:
    labels = [f"sensor {sensor_name(index)}" for index in range(len(sensors))]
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


def _numbers(actuators: Sequence[Actuator], anchors: np.ndarray) -> list[Annotation]:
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


def _sensor_names(sensors: np.ndarray) -> Iterator[Annotation]:
    look = {"font": {"size": 12}, "bgcolor": "rgba(255,255,255,0.7)", "ax": 14, "ay": 12}
    for index, place in enumerate(sensors[:MOST_NUMBERED]):
        name = {"text": f"<i>{sensor_name(index)}</i>", "arrowhead": 0, "arrowwidth": 1}
        yield coordinates(place) | name | look


def _mark(mark: Mark, origin: np.ndarray) -> Annotation:
    return coordinates(mark.point - origin) | {
        "text": mark.name,
        "font": {"size": 13, "color": "black"},
        "bgcolor": "white",
        "bordercolor": mark.colour,
        "arrowhead": 6,
        "arrowcolor": mark.colour,
        "arrowwidth": 1.5,
        "ax": -_MARK_ASIDE,
        "ay": -_PIXELS_PER_POINT * mark.rise,
    }
