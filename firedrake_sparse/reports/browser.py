"""What the views that plotly draws in a browser share."""

import html
from typing import Any

import numpy as np

# A set of points, lines or triangles, as plotly's keywords.
Trace = dict[str, Any]

# plotly would offer to upload the part.
OFFLINE = {"displaylogo": False, "showSendToCloud": False}
# The normals of a tiny part are tiny too, and must not be taken for zero.
LIGHTING = {"facenormalsepsilon": 0, "vertexnormalsepsilon": 0, "ambient": 0.6}


def as_text(given: str) -> str:
    """Escape a user's text, in which plotly would read some HTML."""
    return html.escape(given, quote=False)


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
