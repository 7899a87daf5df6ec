"""`check --view`: one offline page in which the part can be turned, and its faces pointed at."""

from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.text import plain_number
from ..geometry.arrays import (
    FirstMesh,
    MeshArrays,
    extent_of,
    facets_of,
    find_rows,
    format_point,
    normals_of,
    row_ids,
)
from ..inputs.keys import given_keys
from ..inputs.problem import Problem
from ..inputs.values import DEFAULT
from ..storage.writing import write_text
from .browser import LIGHTING, OFFLINE, as_text, broken, edges_trace

# The first is for the faces that the problem does not name.
_COLOURS = ("#c8c8c8", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#f0e442")


def write_view(path: Path, first: FirstMesh, problem: Problem) -> None:
    from plotly import graph_objects  # It is slow to import.

    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--view: the page's name must end in .html, unlike {str(path)!r}.")
    mesh, traces = first.arrays, []
    labels, shown = _labels(first), _conditions(mesh, problem)
    for index, (legend, parts) in enumerate(shown.items()):
        if (chosen := np.isin(mesh.facet_parts, parts)).any():
            colour = _COLOURS[(index - 1) % (len(_COLOURS) - 1) + 1 if index else 0]
            trace = (
                _faces(mesh, chosen, labels, colour)
                if mesh.dim == 3
                else _sides(mesh, chosen, labels, colour)
            )
            traces.append(
                trace | {"name": as_text(legend), "showlegend": True, "hoverinfo": "text"}
            )
    if mesh.dim == 3:
        traces.append(_outlines(mesh))
    layout = {
        "template": "plotly_white",
        "scene": {"aspectmode": "data"},
        "yaxis": {"scaleanchor": "x"},
        "legend": {"title": "Conditions. Click one to hide its faces.", "x": 0},
        "margin": dict.fromkeys("lrtb", 30),
    }
    page = graph_objects.Figure(traces, layout).to_html(div_id="part", config=OFFLINE)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, page)


def _conditions(mesh: MeshArrays, problem: Problem) -> dict[str, list[int]]:
    """The parts under each condition, the default first."""
    found = {}
    for tag, side in problem.boundary.items():
        groups = [group for group in mesh.boundaries if group.name == str(tag)]
        groups = groups or [
            group for group in mesh.boundaries if str(group.number) == str(tag).strip()
        ]
        values = ", ".join(
            f"{each.name} = {plain_number(value)}" for each, value in given_keys(side)
        )
        found[f"{tag}: {values}"[:80]] = [part for group in groups for part in group.parts]
    default = next(
        (key for key in found if key.startswith(f"{DEFAULT}:")), f"{DEFAULT}: dirichlet = 0"
    )
    sides, ids = row_ids(np.sort(facets_of(mesh.cells).reshape(-1, mesh.dim), axis=1))
    is_outer = np.bincount(ids)[find_rows(sides, np.sort(mesh.facets, axis=1))] == 1
    named = {part for parts in found.values() for part in parts}
    outer, inner = (
        sorted(set(mesh.facet_parts[flags].tolist()) - named) for flags in (is_outer, ~is_outer)
    )
    return (
        {default: outer}
        | {key: parts for key, parts in found.items() if key != default}
        | {"inside": inner}
    )


def _labels(first: FirstMesh) -> np.ndarray:
    """What pointing at each part says. Its face is the group with the lowest number."""
    mesh, extent = first.arrays, extent_of(first.arrays.points)
    corners, labels = mesh.points[mesh.facets], [""]
    sizes = np.linalg.norm(normals_of(corners), axis=1)
    moments = np.column_stack(
        [np.bincount(mesh.facet_parts, sizes * row) for row in (1, *corners.mean(axis=1).T)]
    )
    colour_of = {number: code for code, numbers in first.colours.items() for number in numbers}
    for part in range(1, len(moments)):
        groups = [group for group in mesh.boundaries if part in group.parts]
        face = min(groups, key=lambda group: group.number, default=None)
        size, *moment = moments[list(face.parts) if face else [part]].sum(axis=0)
        lines = [
            f"number {face.number}" if face else "no number",
            ", ".join(dict.fromkeys(group.name for group in groups if group.name)),
            f"{'area' if mesh.dim == 3 else 'length'} {size:.4g}",
            f"centre {format_point(np.divide(moment, size or 1), extent)}",
            f"colour {colour_of[face.number]}" if face and face.number in colour_of else "",
        ]
        labels.append("<br>".join(map(as_text, filter(None, lines))))
    return np.array(labels, object)


def _faces(mesh: MeshArrays, chosen: np.ndarray, labels: np.ndarray, colour: str) -> dict[str, Any]:
    """A label belongs to a vertex, so each part has vertices of its own."""
    pairs, ids = row_ids(
        np.column_stack([mesh.facet_parts[chosen].repeat(3), mesh.facets[chosen].ravel()])
    )
    geometry = dict(
        zip("xyzijk", (*mesh.points[pairs[:, 1]].T, *ids.reshape(-1, 3).T), strict=True)
    )
    look = {"color": colour, "flatshading": True, "lighting": LIGHTING}
    return {"type": "mesh3d", "text": labels[pairs[:, 0]].tolist(), **look, **geometry}


def _sides(mesh: MeshArrays, chosen: np.ndarray, labels: np.ndarray, colour: str) -> dict[str, Any]:
    start, end = mesh.points[mesh.facets[chosen].T]
    # Only points can be pointed at.
    shares = np.linspace(0.001, 0.999, max(3, 1000 // len(mesh.facets)))[:, None]
    lines = broken(start[:, None] + shares * (end - start)[:, None])
    text = labels[mesh.facet_parts[chosen]].repeat(len(shares) + 1).tolist()
    return {
        "type": "scatter",
        "mode": "lines",
        "line": {"color": colour, "width": 4},
        "text": text,
        **lines,
    }


def _outlines(mesh: MeshArrays) -> dict[str, Any]:
    edges = np.sort(facets_of(mesh.facets).reshape(-1, 2), axis=1)
    rows, ids = row_ids(np.column_stack([edges, mesh.facet_parts.repeat(3)]))
    return edges_trace(mesh.points[row_ids(rows[np.bincount(ids) == 1, :2])[0]])
