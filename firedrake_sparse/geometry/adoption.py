"""The netgen mesh behind a Firedrake mesh that ngsPETSc has made."""

from dataclasses import replace

import numpy as np
from netgen import meshing

from .arrays import FirstMesh, Group, extent_of, precision_of, tree_of
from .contact import require_usable_as_it_is
from .finishing import true_to_geometry
from .netgen_arrays import cell_records
from .sources import from_netgen_mesh


def adopted(
    netgen_mesh: meshing.Mesh, points: np.ndarray, cells: np.ndarray
) -> tuple[FirstMesh, np.ndarray, np.ndarray] | None:
    """Return a netgen mesh as a first mesh, and the rows in it of Firedrake's cells and vertices.

    It is None if the netgen mesh differs from these `points` and `cells`.
    """
    if len(cell_records(netgen_mesh)) != len(cells):
        return None
    first = from_netgen_mesh(netgen_mesh)
    if first.vol is None:
        return None
    arrays = first.arrays
    centres = arrays.points[arrays.cells].mean(axis=1)
    _, cell_rows = tree_of(centres).query(points[cells].mean(axis=1))
    # Cell by cell, since the banks of a slit have vertices in the same places.
    theirs = arrays.cells[cell_rows]
    distances = np.abs(points[cells][:, :, None] - arrays.points[theirs][:, None]).max(axis=3)
    if distances.min(axis=2).max() > 1e-12 * extent_of(points) + 16 * precision_of(points).max():
        return None
    vertex_rows = np.empty(len(points), np.int32)
    vertex_rows[cells] = np.take_along_axis(theirs, distances.argmin(axis=2), axis=1)

    def as_labelled(groups: tuple[Group, ...]) -> tuple[Group, ...]:
        """ngsPETSc numbers the parts themselves."""
        return tuple(Group(part, group.name, (part,)) for group in groups for part in group.parts)

    arrays = replace(
        arrays, regions=as_labelled(arrays.regions), boundaries=as_labelled(arrays.boundaries)
    )
    first = true_to_geometry(replace(first, arrays=arrays))
    require_usable_as_it_is(arrays)
    return first, cell_rows.astype(np.int32), vertex_rows
