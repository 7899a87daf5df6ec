"""A subdivided mesh's fields, with a row for each parent, as they are stored and drawn."""

from collections.abc import Mapping
from pathlib import Path

import firedrake as fd
import numpy as np

from ..common.errors import InputError
from ..common.parallel import collect_rows, on_every_rank
from ..discretisation.patches import is_on_facets
from ..discretisation.spaces import Spaces, function
from ..meshes.graded import mean_by_graded_cell, sum_by_graded_cell
from ..meshes.subdivision import Subdivision
from ..storage.fine_fields import opened_fine_fields, write_fine_fields


def place_of(spaces: Spaces, field: fd.Function) -> str:
    """Where a field has its values, in the words of a `StoredField`."""
    if field.function_space() == spaces.linear:
        return "vertices"
    if field.function_space() == spaces.constant:
        return "cells"
    return "facets" if is_on_facets(field) else "corners"


def field_by_corner(spaces: Spaces, place: str, values: np.ndarray, name: str) -> fd.Function:
    """The field at "corners" or "facets" that has a row of `values` for each owned cell."""
    if place == "corners":
        return function(spaces.broken_linear, values, name)
    on_facets = fd.Function(fd.FunctionSpace(spaces.mesh, "HDiv Trace", 0), name=name)
    on_facets.dat.data[on_facets.cell_node_map().values[values != 0]] = values[values != 0]
    return on_facets


class ByParent:
    """Moves fields between a subdivided mesh and its parents' rows. Its methods are collective."""

    def __init__(self, spaces: Spaces, subdivision: Subdivision) -> None:
        self._spaces = spaces
        self._subdivision = subdivision

    def write(self, path: Path, fields: Mapping[str, fd.Function]) -> None:
        subdivision = self._subdivision
        lattice = subdivision.lattice
        datasets = {
            "corners": subdivision.corner_rows,
            "diagonals": subdivision.diagonals,
            "points": self._spaces.mesh.coordinates.dat.data_ro_with_halos[subdivision.nodes],
            **{f"field_{name}": self._rows(field) for name, field in fields.items()},
        }
        attributes = {"barycentric": lattice.barycentric, "children": lattice.children}
        write_fine_fields(path, datasets, attributes, self._spaces.comm)

    def read(self, path: Path, name: str, place: str) -> fd.Function:
        spaces = self._spaces
        subdivision = self._subdivision
        start = spaces.comm.exscan(len(subdivision.rows)) or 0
        own = slice(start, start + len(subdivision.rows))

        def own_rows() -> np.ndarray:
            with opened_fine_fields(path) as file:
                same_parents = np.array_equal(file["corners"][own], subdivision.corner_rows)
                same_cuts = np.array_equal(file["diagonals"][own], subdivision.diagonals)
                if not (same_parents and same_cuts):
                    raise InputError(f"{path}: belongs to another mesh than the checkpoint's.")
                return file[f"field_{name}"][own]

        rows = on_every_rank(spaces.comm, own_rows)
        if place == "vertices":
            owned = subdivision.to_nodes(rows)[: spaces.linear.node_set.size]
            return function(spaces.linear, owned, name)
        if place == "cells":
            return function(spaces.constant, subdivision.to_children(rows), name)
        values = np.empty((spaces.cell_count, spaces.dim + 1))
        values[subdivision.children[..., None], self._corner_order()] = rows
        return field_by_corner(spaces, place, values, name)

    def on_graded_mesh(self, name: str, field: fd.Function) -> np.ndarray:
        """A cellwise field on rank 0's graded mesh. Corners are sorted by vertex row."""
        spaces = self._spaces
        subdivision = self._subdivision
        place = place_of(spaces, field)
        if place == "cells" and "indicator" in name.partition(".")[0]:
            return np.sqrt(sum_by_graded_cell(spaces.mesh, field.dat.data_ro**2))
        if place == "cells":
            return mean_by_graded_cell(spaces.mesh, field.dat.data_ro)

        # A parent's corner or facet gets the mean of the values that its children have there.
        lattice = subdivision.lattice
        tables = lattice.children if place == "corners" else lattice.parent_facets
        rows = self._rows(field)
        values = np.empty(subdivision.corner_rows.shape)
        for diagonal, table in enumerate(tables):
            chosen = subdivision.diagonals == diagonal
            for corner in range(spaces.dim + 1):
                values[chosen, corner] = rows[:, table == corner][chosen].mean(axis=1)
        in_order = np.take_along_axis(values, subdivision.corner_rows.argsort(axis=1), axis=1)
        return collect_rows(spaces.comm, subdivision.rows, in_order)

    def _rows(self, field: fd.Function) -> np.ndarray:
        """A parent's values at its lattice's points, at its children, or at their corners."""
        subdivision = self._subdivision
        place = place_of(self._spaces, field)
        if place == "vertices":
            return field.dat.data_ro_with_halos[subdivision.nodes]
        if place == "cells":
            return field.dat.data_ro[subdivision.children]
        by_cell = field.dat.data_ro_with_halos[field.cell_node_map().values]
        return by_cell[subdivision.children[..., None], self._corner_order()]

    def _corner_order(self) -> np.ndarray:
        """For each of the `child_nodes`, which of its cell's corners it is."""
        subdivision = self._subdivision
        wanted = subdivision.child_nodes
        order = np.zeros(wanted.shape, np.int8)
        for corner, nodes in enumerate(self._spaces.corner_nodes):
            order[wanted == nodes[subdivision.children][..., None]] = corner
        return order
