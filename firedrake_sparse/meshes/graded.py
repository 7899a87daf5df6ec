"""Between a mesh's own cells and nodes, and the graded mesh on rank 0.

A mesh that is not subdivided is its own graded mesh. All of these functions are collective.
"""

import firedrake as fd
import numpy as np

from ..common.parallel import collect_rows, fetch_rows
from .origins import origin


def sum_by_graded_cell(mesh: fd.MeshGeometry, values: np.ndarray) -> np.ndarray:
    """Add up the owned cells' values in each graded cell. Only rank 0 gets the sums."""
    record = origin(mesh)
    subdivision = record.subdivision
    if subdivision is None:
        return collect_rows(mesh.comm, record.cells, values)
    return collect_rows(mesh.comm, subdivision.rows, values[subdivision.children].sum(axis=1))


def mean_by_graded_cell(mesh: fd.MeshGeometry, values: np.ndarray) -> np.ndarray:
    """The mean of the owned cells' values in each graded cell, on rank 0."""
    return sum_by_graded_cell(mesh, values) / origin(mesh).child_count


def at_graded_vertices(mesh: fd.MeshGeometry, values: np.ndarray) -> np.ndarray:
    """Pick the graded mesh's vertices from the owned nodes' values. Only rank 0 gets them."""
    record = origin(mesh)
    return collect_rows(mesh.comm, record.vertices, values[record.vertex_nodes])


def from_graded_cells(mesh: fd.MeshGeometry, table: np.ndarray | None) -> np.ndarray:
    """Give each owned cell the value that rank 0's `table` has for its graded cell."""
    record = origin(mesh)
    subdivision = record.subdivision
    if subdivision is None:
        return fetch_rows(mesh.comm, table, record.cells)
    return subdivision.to_children(fetch_rows(mesh.comm, table, subdivision.rows)[:, None])
