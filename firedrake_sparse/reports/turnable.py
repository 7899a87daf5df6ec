"""A 3D run's actuators inside the part's outline, in a view that can be turned. It holds plotly itself."""

import numpy as np
from matplotlib.colors import to_hex

from ..geometry.arrays import extent_of
from ..inputs.expressions import COORDINATES
from . import solids
from .browser import LIGHTING, OFFLINE, edges_trace
from .scene import Scene
from .style import CONTROL_COLOURS, MOST_NUMBERED, colour_of_sign


def turnable_view(scene: Scene) -> str:
    """As HTML, which has no text of the user's."""
    from plotly import graph_objects  # It is slow to import.

    assert scene.findings
    (low, high), extent, peak = (
        scene.sampler.box,
        extent_of(scene.mesh.points),
        scene.peak("control"),
    )
    # A browser draws in single precision.
    origin = np.where(np.abs(low) > 1e3 * extent, low, 0)
    rows = scene.findings["actuators"][:MOST_NUMBERED]
    anchors = np.reshape(scene.findings["anchors"][: len(rows)], (-1, 3)) - origin
    sensors = np.reshape([row[:3] for row in scene.findings["sensors"]], (-1, 3)) - origin
    acting, colours = solids.acting(scene), [colour_of_sign(row["total"]) for row in rows]
    traces = [
        _triangles(acting, origin)
        | {
            "name": "actuators",
            "intensity": acting.values,
            "intensitymode": "cell",
            "cmin": -peak,
            "cmax": peak,
        }
        | {"lighting": LIGHTING | {"ambient": 0.9 if scene.acts_on_boundary else 0.7}}
        | {
            "colorscale": [
                [at, to_hex(CONTROL_COLOURS(at))] for at in (0.0, 0.25, 0.499, 0.501, 0.75, 1.0)
            ]
        }
        | {
            "showscale": scene.acts_on_boundary,
            "colorbar": {"title": "u", "thickness": 12, "len": 0.7},
        },
        _triangles(solids.skin(scene.mesh), origin)
        | {"name": "part", "color": "#8794a8", "opacity": 0.16},
        edges_trace(solids.creases(scene.mesh) - origin),
        _markers(anchors, [f"actuator {row['number']}: total {row['total']:.4g}" for row in rows])
        | {"marker": {"size": 5, "color": colours, "line": {"color": "black", "width": 1}}},
        _markers(sensors, [f"sensor {number + 1}" for number in range(len(sensors))])
        | {"marker": {"size": 3, "color": "black", "symbol": "diamond"}},
    ]
    numbers = [
        dict(zip("xyz", anchor, strict=True))
        | {
            "text": str(row["number"]),
            "bgcolor": "white",
            "bordercolor": colour,
            "borderwidth": 2,
            "arrowhead": 0,
        }
        | {"arrowcolor": "black", "arrowwidth": 1.2}
        | {
            "ax": 34 * np.cos(0.8 + 2.4 * index),
            "ay": -34 * np.sin(0.8 + 2.4 * index),
            "font": {"size": 14},
        }
        for index, (row, anchor, colour) in enumerate(zip(rows, anchors, colours, strict=True))
    ]
    sides = (high - low) / np.linalg.norm(high - low)
    axes = {
        f"{name}axis": {
            "title": f"{name} − {shift:.12g}" if shift else name,
            "range": [start, end],
            "nticks": 5 if end - start > extent / 4 else 2,
        }
        for name, shift, start, end in zip(
            COORDINATES,
            origin,
            low - origin - 0.02 * (high - low),
            high - origin + 0.02 * (high - low),
            strict=True,
        )
    }
    view = {
        "aspectmode": "manual",
        "aspectratio": dict(zip("xyz", 1.9 * sides, strict=True)),
        "camera": {"eye": dict(zip("xyz", 2.7 * solids.viewpoint(scene), strict=True))},
        "annotations": numbers,
    }
    layout = {
        "template": "plotly_white",
        "scene": view | axes,
        "margin": dict.fromkeys("lrtb", 0),
        "showlegend": False,
    }
    return graph_objects.Figure(traces, layout).to_html(
        div_id="part", config=OFFLINE, full_html=False
    )


def _triangles(surface: solids.Surface, origin: np.ndarray) -> dict[str, object]:
    arrays = *(surface.points - origin).astype(np.float32).T, *surface.faces.astype(np.int32).T
    look = {"flatshading": True, "lighting": LIGHTING, "hoverinfo": "skip"}
    return {"type": "mesh3d", **look, **dict(zip("xyzijk", arrays, strict=True))}


def _markers(points: np.ndarray, labels: list[str]) -> dict[str, object]:
    look = {"mode": "markers", "hoverinfo": "text", "text": labels}
    return {"type": "scatter3d", **look, **dict(zip("xyz", points.T, strict=True))}
