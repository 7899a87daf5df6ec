"""What the views that plotly draws in a browser share."""

import html
from typing import Any

import numpy as np

from ..inputs.expressions import COORDINATES
from .labels import Labels
from .solids import viewpoint

# A set of points, lines or triangles, as plotly's keywords.
Trace = dict[str, Any]

# plotly would offer to upload the part.
_OFFLINE = {"displaylogo": False, "showSendToCloud": False}
# The normals of a tiny part are tiny too, and must not be taken for zero.
LIGHTING = {"facenormalsepsilon": 0, "vertexnormalsepsilon": 0, "ambient": 0.6}

# A browser draws in single precision. So a part is moved to the origin if it lies this many
# times its extent away.
_FAR_AWAY = 1e3
# The diagonal of the part's box, and the eye's distance, at which the part and its axes' titles
# fill a square frame.
_DIAGONAL = 1.9
_EYE_DISTANCE = 2.9
# The axes reach this share beyond the part.
_MARGIN = 0.02
# An axis that is shorter than this share of the longest has room for one tick, at its end.
_SHORT_SIDE = 0.25


def as_text(given: str) -> str:
    """Escape a user's text, in which plotly would read some HTML."""
    return html.escape(given, quote=False)


def origin_for(box: np.ndarray) -> np.ndarray:
    """Return what to subtract from the points of a part with this bounding box."""
    low, high = box
    return np.where(np.abs(low) > _FAR_AWAY * (high - low).max(), low, 0)


def whole_part(box: np.ndarray, labels: Labels) -> dict[str, Any]:
    """Return plotly's scene, in which all of a 3D part is seen. Its axes say how it was moved."""
    low, high = box
    sides = high - low
    origin = origin_for(box)
    scene: dict[str, Any] = {
        "aspectmode": "manual",
        "aspectratio": coordinates(_DIAGONAL * sides / np.linalg.norm(sides)),
        "camera": {"eye": coordinates(_EYE_DISTANCE * viewpoint(sides))},
    }
    starts = low - origin - _MARGIN * sides
    ends = high - origin + _MARGIN * sides
    for axis, name in enumerate(COORDINATES):
        moved = f"{name} − {origin[axis]:.12g}" if origin[axis] else name
        scene[f"{name}axis"] = {
            "title": {"text": as_text(labels.length_title(moved)), "font": {"size": 12}},
            "range": [starts[axis], ends[axis]],
            "nticks": 5,
            "tickfont": {"size": 11},
            "exponentformat": "e",
        }
        if sides[axis] < _SHORT_SIDE * sides.max():
            scene[f"{name}axis"]["tickvals"] = [float(f"{high[axis] - origin[axis]:.6g}")]
    return scene


def as_html(traces: list[Trace], layout: dict[str, Any]) -> str:
    """Return a view as HTML, which includes plotly itself."""
    from plotly import graph_objects  # It is slow to import.

    common = {"template": "plotly_white", "showlegend": False}
    figure = graph_objects.Figure(traces, common | layout)
    return figure.to_html(div_id="part", config=_OFFLINE, full_html=False)


def coordinates(points: np.ndarray) -> dict[str, Any]:
    """Return the coordinates of one point, or of rows of points, under plotly's names."""
    return dict(zip("xyz", points.T, strict=False))


def joined_with_gaps(lines: np.ndarray) -> np.ndarray:
    """Return the points of several lines as those of one, with a gap after each."""
    with_gaps = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    return with_gaps.reshape(-1, lines.shape[2])


def edges_trace(lines: np.ndarray) -> Trace:
    """Return the trace of a 3D part's edges."""
    return {
        "type": "scatter3d",
        "mode": "lines",
        "line": {"color": "#333333", "width": 2},
        "hoverinfo": "skip",
        "showlegend": False,
        **coordinates(joined_with_gaps(lines)),
    }


def triangles_trace(points: np.ndarray, faces: np.ndarray) -> Trace:
    """Return the trace of triangles, whose corners are the rows `faces` of `points`."""
    i, j, k = faces.T
    return {
        "type": "mesh3d",
        "flatshading": True,
        "lighting": LIGHTING,
        "i": i,
        "j": j,
        "k": k,
        **coordinates(points),
    }
