"""`check --view`: an offline page in which the part can be turned, and its faces pointed at."""

from itertools import chain, cycle
from pathlib import Path

import numpy as np

from ..common.errors import InputError
from ..common.text import plain_number
from ..geometry.arrays import (
    FirstMesh,
    Group,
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
from .browser import (
    OFFLINE,
    Trace,
    as_text,
    coordinates,
    edges_trace,
    joined_with_gaps,
    triangles_trace,
)

# For the faces that the problem does not name.
_DEFAULT_COLOUR = "#c8c8c8"
# Colour-blind readers can tell these apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#f0e442")
# A longer entry of the legend would cover the part.
_LONGEST_LEGEND = 80
# Only the points of a line can be pointed at, so a 2D outline gets about this many.
_POINTS_ON_OUTLINE = 1000
_FEWEST_POINTS_ON_FACET = 3


def write_view(path: Path, first: FirstMesh, problem: Problem) -> None:
    """Write the page, in which each face has the colour of its boundary condition."""
    from plotly import graph_objects  # It is slow to import.

    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--view: the page's name must end in .html, unlike {str(path)!r}.")
    mesh = first.arrays
    labels = _labels(first)
    trace_of = _faces_trace if mesh.dim == 3 else _sides_trace
    colours = chain([_DEFAULT_COLOUR], cycle(_COLOURS))
    traces = []
    for (legend, parts), colour in zip(_conditions(mesh, problem).items(), colours, strict=False):
        chosen = np.isin(mesh.facet_parts, parts)
        if chosen.any():
            entry = {"name": as_text(legend), "showlegend": True, "hoverinfo": "text"}
            traces.append(trace_of(mesh, chosen, labels, colour) | entry)
    if mesh.dim == 3:
        traces.append(_outlines_trace(mesh))
    layout = {
        "template": "plotly_white",
        "scene": {"aspectmode": "data"},
        "yaxis": {"scaleanchor": "x"},
        "legend": {"title": "Conditions. Click one to hide its faces.", "x": 0},
        "margin": {"l": 30, "r": 30, "t": 30, "b": 30},
    }
    page = graph_objects.Figure(traces, layout).to_html(div_id="part", config=OFFLINE)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, page)


def _conditions(mesh: MeshArrays, problem: Problem) -> dict[str, list[int]]:
    """Return the parts of the boundary under each entry of the legend, with the default first."""
    default = f"{DEFAULT}: dirichlet = 0"
    listed = {}
    for tag, side in problem.boundary.items():
        keys = [f"{key.name} = {plain_number(value)}" for key, value in given_keys(side)]
        legend = f"{tag}: {', '.join(keys)}"[:_LONGEST_LEGEND]
        if tag == DEFAULT:
            default = legend
        else:
            listed[legend] = [part for group in _tagged(mesh, str(tag)) for part in group.parts]
    named = {part for parts in listed.values() for part in parts}
    is_outer = _is_outer(mesh)
    outer = set(mesh.facet_parts[is_outer].tolist()) - named
    inner = set(mesh.facet_parts[~is_outer].tolist()) - named
    return {default: sorted(outer), **listed, "inside": sorted(inner)}


def _tagged(mesh: MeshArrays, tag: str) -> list[Group]:
    """Return the boundaries that have this name, or else this number."""
    by_name = [group for group in mesh.boundaries if group.name == tag]
    by_number = [group for group in mesh.boundaries if str(group.number) == tag.strip()]
    return by_name or by_number


def _is_outer(mesh: MeshArrays) -> np.ndarray:
    """Return which of the mesh's tagged facets belong to one cell only."""
    of_cells = np.sort(facets_of(mesh.cells).reshape(-1, mesh.dim), axis=1)
    distinct, ids = row_ids(of_cells)
    cell_counts = np.bincount(ids)
    return cell_counts[find_rows(distinct, np.sort(mesh.facets, axis=1))] == 1


def _labels(first: FirstMesh) -> np.ndarray:
    """Return what pointing at each part of the boundary says, indexed by the part.

    A part's face is the group with the lowest number among those that hold it.
    """
    mesh = first.arrays
    extent = extent_of(mesh.points)
    sizes, moments = _sizes_and_moments(mesh)
    size_name = "area" if mesh.dim == 3 else "length"
    colour_of = {number: code for code, numbers in first.colours.items() for number in numbers}
    labels = [""]  # Parts are numbered from 1.
    for part in range(1, len(sizes)):
        groups = [group for group in mesh.boundaries if part in group.parts]
        face = min(groups, key=lambda group: group.number, default=None)
        parts = list(face.parts) if face else [part]
        size = sizes[parts].sum()
        centre = moments[parts].sum(axis=0) / (size or 1)
        names = dict.fromkeys(group.name for group in groups if group.name)

        lines = [f"number {face.number}" if face else "no number"]
        if names:
            lines.append(", ".join(names))
        lines.append(f"{size_name} {size:.4g}")
        lines.append(f"centre {format_point(centre, extent)}")
        if face and face.number in colour_of:
            lines.append(f"colour {colour_of[face.number]}")
        labels.append("<br>".join(map(as_text, lines)))
    return np.array(labels, object)


def _sizes_and_moments(mesh: MeshArrays) -> tuple[np.ndarray, np.ndarray]:
    """Return the integrals of 1 and of the coordinates over each part of the boundary."""
    corners = mesh.points[mesh.facets]
    sizes = np.linalg.norm(normals_of(corners), axis=1)
    centres = corners.mean(axis=1)
    moments = [np.bincount(mesh.facet_parts, sizes * column) for column in centres.T]
    return np.bincount(mesh.facet_parts, sizes), np.column_stack(moments)


def _faces_trace(mesh: MeshArrays, chosen: np.ndarray, labels: np.ndarray, colour: str) -> Trace:
    """Return the trace of the chosen facets of a 3D mesh."""
    # A label belongs to a vertex, so each part needs vertices of its own.
    corners = np.column_stack([mesh.facet_parts[chosen].repeat(3), mesh.facets[chosen].ravel()])
    distinct, ids = row_ids(corners)
    parts, vertices = distinct.T
    trace = triangles_trace(mesh.points[vertices], ids.reshape(-1, 3))
    return trace | {"text": labels[parts].tolist(), "color": colour}


def _sides_trace(mesh: MeshArrays, chosen: np.ndarray, labels: np.ndarray, colour: str) -> Trace:
    """Return the trace of the chosen facets of a 2D mesh."""
    starts, ends = mesh.points[mesh.facets[chosen].T]
    count = max(_FEWEST_POINTS_ON_FACET, _POINTS_ON_OUTLINE // len(mesh.facets))
    # The very ends are left out, since two sides may share them.
    shares = np.linspace(0.001, 0.999, count)[:, None]
    lines = starts[:, None] + shares * (ends - starts)[:, None]
    return {
        "type": "scatter",
        "mode": "lines",
        "line": {"color": colour, "width": 4},
        # The gap after each facet takes a label too.
        "text": labels[mesh.facet_parts[chosen]].repeat(count + 1).tolist(),
        **coordinates(joined_with_gaps(lines)),
    }


def _outlines_trace(mesh: MeshArrays) -> Trace:
    """Return the trace of the parts' rims, which are the edges that a part has only once."""
    edges = np.sort(facets_of(mesh.facets).reshape(-1, 2), axis=1)
    edges_with_parts, ids = row_ids(np.column_stack([edges, mesh.facet_parts.repeat(3)]))
    rims, _ = row_ids(edges_with_parts[np.bincount(ids) == 1, :2])
    return edges_trace(mesh.points[rims])
