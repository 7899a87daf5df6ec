"""What the views that plotly draws in a browser share."""

import html

import numpy as np

# plotly would offer to upload the part.
OFFLINE = {"displaylogo": False, "showSendToCloud": False}
# The normals of a tiny part are tiny too.
LIGHTING = {"facenormalsepsilon": 0, "vertexnormalsepsilon": 0, "ambient": 0.6}


def as_text(given: str) -> str:
    """plotly reads a part of HTML."""
    return html.escape(given, quote=False)


def broken(lines: np.ndarray) -> dict[str, np.ndarray]:
    """Lines, as one with gaps."""
    gapped = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
    return dict(zip("xyz", gapped.reshape(-1, lines.shape[2]).T, strict=False))


def edges_trace(lines: np.ndarray) -> dict[str, object]:
    look = {
        "mode": "lines",
        "line": {"color": "#333333", "width": 2},
        "hoverinfo": "skip",
        "showlegend": False,
    }
    return {"type": "scatter3d", **look, **broken(lines)}
