"""`check --view`: an offline page in which the part can be turned, and its faces pointed at."""

from dataclasses import replace
from itertools import chain, cycle
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError
from ..common.text import plain_number
from ..geometry.arrays import FirstMesh, Group, MeshArrays, facets_of, find_rows, row_ids
from ..inputs.boundary import Boundary, Convection, Radiation
from ..inputs.keys import given_keys
from ..inputs.problem import Problem
from ..inputs.units import with_unit
from ..inputs.values import DEFAULT
from ..storage.writing import write_text
from .browser import (
    Trace,
    as_html,
    as_text,
    coordinates,
    edges_trace,
    joined_with_gaps,
    origin_for,
    triangles_trace,
    whole_part,
)
from .faces import face_table, faces_of
from .labels import Labels
from .style import shortened
from .templates import render

# For the faces that the problem does not name.
_DEFAULT_COLOUR = "#c8c8c8"
# Colour-blind readers can tell these apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#f0e442")
# A longer formula is cut short in the legend.
_LONGEST_VALUE = 80
# Only the points of a line can be pointed at, so a 2D outline gets about this many.
_POINTS_ON_OUTLINE = 1000
_FEWEST_POINTS_ON_FACET = 3
# The axes reach this share beyond a 2D part, so that its outline is drawn whole.
_MARGIN = 0.03


def write_view(path: Path, first: FirstMesh, problem: Problem, true_sizes: np.ndarray) -> None:
    """Write the page, in which each face has the colour of its boundary condition.

    `true_sizes` has the size of each part of the boundary in the geometry.
    """
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--view: the page's name must end in .html, unlike {str(path)!r}.")
    mesh = first.arrays
    labels = Labels(problem.units, mesh.dim)
    faces = faces_of(first, true_sizes)
    texts = np.full(max(faces) + 1, "", object)
    for part, face in faces.items():
        texts[part] = "<br>".join(map(as_text, face.lines(labels)))

    box = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    drawn = replace(mesh, points=mesh.points - origin_for(box)) if mesh.dim == 3 else mesh
    trace_of = _faces_trace if mesh.dim == 3 else _sides_trace
    colours = chain([_DEFAULT_COLOUR], cycle(_COLOURS))
    traces = []
    legend = []
    for (words, parts), colour in zip(_conditions(mesh, problem, labels), colours, strict=False):
        chosen = np.isin(mesh.facet_parts, parts)
        if chosen.any():
            traces.append(trace_of(drawn, chosen, texts, colour) | {"hoverinfo": "text"})
            legend.append((words, colour))
    if mesh.dim == 3:
        traces.append(_outlines_trace(drawn))
    page = render(
        "view.html",
        name=path.stem,
        dim=mesh.dim,
        view=as_html(traces, _layout(box, labels)),
        conditions=legend,
        faces=face_table(list(faces.values()), labels),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, page)


def _layout(box: np.ndarray, labels: Labels) -> dict[str, Any]:
    if labels.dim == 3:
        return {"scene": whole_part(box, labels), "margin": dict.fromkeys("lrtb", 0)}
    margin = _MARGIN * np.ptp(box, axis=0).max()
    layout: dict[str, Any] = {"margin": dict.fromkeys("lrtb", 30)}
    for axis, name in enumerate(("xaxis", "yaxis")):
        layout[name] = {
            "title": {"text": as_text(labels.coordinate_title(axis))},
            "range": [box[0, axis] - margin, box[1, axis] + margin],
            "exponentformat": "e",
        }
    layout["yaxis"]["scaleanchor"] = "x"
    return layout


def _conditions(mesh: MeshArrays, problem: Problem, labels: Labels) -> list[tuple[str, list[int]]]:
    """Return each entry of the legend with its parts of the boundary. The default comes first."""
    default = labels.state_text(f"{DEFAULT}: dirichlet = 0")
    listed = []
    for tag, side in problem.boundary.items():
        words = f"{tag}: {_keys_in_words(side, labels)}"
        if tag == DEFAULT:
            default = words
        else:
            listed.append(
                (words, [part for each in _tagged(mesh, str(tag)) for part in each.parts])
            )
    named = {part for _, parts in listed for part in parts}
    is_outer = _is_outer(mesh)
    outer = set(mesh.facet_parts[is_outer].tolist()) - named
    inner = set(mesh.facet_parts[~is_outer].tolist()) - named
    return [(default, sorted(outer)), *listed, ("inside", sorted(inner))]


def _keys_in_words(record: Boundary | Convection | Radiation, labels: Labels) -> str:
    words = []
    for key, value in given_keys(record):
        if isinstance(value, Convection | Radiation):
            words.append(f"{key.name} with {_keys_in_words(value, labels)}")
        else:
            given = shortened(plain_number(value), _LONGEST_VALUE)
            words.append(with_unit(f"{key.name} = {given}", labels.of_key(f"boundary.{key.name}")))
    return ", ".join(words)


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
