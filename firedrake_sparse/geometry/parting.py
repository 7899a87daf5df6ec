"""Give cells their own copies of the vertices that they share without conducting.

Finite elements are continuous in each shared vertex. Cells that meet only along an edge or in a
vertex would therefore pass heat through a contact that has no area, and pass less of it on every
finer mesh.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from netgen import meshing

from ..common.errors import InputError
from .arrays import FirstMesh, MeshArrays, components, find_rows, middle_of, row_ids, signed_volumes
from .frames import UNCHANGED
from .guides import edges_of
from .netgen_arrays import bisect_cells, cell_records, from_arrays, topology_of
from .soundness import MeshSurface
from .vol import to_vol, with_geometry

# Three rounds of bisection halve each edge of a tetrahedron. netgen's first rounds may choose other
# edges.
_MOST_BISECTIONS = 6


@dataclass(frozen=True)
class Parting:
    """A mesh's `cells` with their new vertices.

    `originals` has the old vertex that each new one copies. Old vertices keep their numbers, and
    the copies follow them.
    """

    cells: np.ndarray
    originals: np.ndarray

    @classmethod
    def of(cls, surface: MeshSurface, body_of_part: np.ndarray | None = None) -> "Parting":
        """Two cells go on sharing a vertex if a chain of facets around it connects them.

        With `body_of_part`, which is indexed by cell part, a facet between two bodies connects
        nothing.
        """
        mesh = surface.mesh
        neighbours = surface.neighbours
        doubtful = np.zeros(len(mesh.points), bool)
        doubtful[surface.facets] = True
        if body_of_part is not None:
            bodies = body_of_part[mesh.cell_parts[neighbours]]
            is_wall = bodies[:, 0] != bodies[:, 1]
            doubtful[mesh.cells[neighbours[is_wall]]] = True
            neighbours = neighbours[~is_wall]
        return cls.at(mesh, doubtful, neighbours)

    @classmethod
    def at(cls, mesh: MeshArrays, doubtful: np.ndarray, neighbours: np.ndarray) -> "Parting":
        """Part the `doubtful` vertices, around which only these pairs of cells are connected."""
        corner_count = mesh.dim + 1
        # A corner is a place in the flattened cells. Link those at which two neighbours have one
        # doubtful vertex.
        neighbours = neighbours[doubtful[mesh.cells].any(axis=1)[neighbours].all(axis=1)]
        ours = mesh.cells[neighbours[:, 0]]
        theirs = mesh.cells[neighbours[:, 1]]
        pair, i, j = np.nonzero((ours[:, :, None] == theirs[:, None]) & doubtful[ours][:, :, None])
        fan_of_corner = components(
            mesh.cells.size,
            corner_count * neighbours[pair, 0] + i,
            corner_count * neighbours[pair, 1] + j,
        )

        corners = np.flatnonzero(doubtful[mesh.cells.ravel()])
        fans, fan_ids = row_ids(
            np.column_stack([mesh.cells.ravel()[corners], fan_of_corner[corners]])
        )
        vertices = fans[:, 0].copy()
        is_copy = np.diff(vertices, prepend=-1) == 0
        originals = np.concatenate([np.arange(len(mesh.points)), vertices[is_copy]])
        vertices[is_copy] = np.arange(len(mesh.points), len(originals))
        cells = mesh.cells.copy()
        cells.flat[corners] = vertices[fan_ids]
        return cls(cells, originals)

    @property
    def copied(self) -> np.ndarray:
        """The old vertices that have copies."""
        return np.flatnonzero(np.bincount(self.originals) > 1)

    def carry(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The facets or edges that these become, and the old row of each.

        Old rows keep their places.
        """
        width = simplices.shape[1]
        near = self.cells[np.isin(self.originals[self.cells], self.copied).any(axis=1)]
        found = near[:, list(combinations(range(self.cells.shape[1]), width))].reshape(-1, width)
        found = row_ids(np.sort(found, axis=1))[0]

        # netgen may list a segment once for each face at it, so the old rows need not be distinct.
        ids = row_ids(np.sort(np.concatenate([simplices, self.originals[found]]), axis=1))[1]
        old_ids = ids[: len(simplices)]
        order = np.argsort(ids[len(simplices) :], kind="stable")
        new_ids = ids[len(simplices) :][order]
        starts = np.searchsorted(new_ids, old_ids)
        counts = np.searchsorted(new_ids, old_ids, side="right") - starts

        def version(rows: np.ndarray, number: int) -> np.ndarray:
            """Return these rows' copies of this number, with their vertices in the old order.

            netgen's parameters on the geometry follow that order.
            """
            new = found[order[starts[rows] + number]]
            places = (simplices[rows][:, :, None] == self.originals[new][:, None]).argmax(axis=2)
            return np.take_along_axis(new, places, axis=1)

        result = [simplices.copy()]
        sources = [np.arange(len(simplices))]
        result[0][counts > 0] = version(np.flatnonzero(counts), 0)
        for number in range(1, counts.max(initial=0)):
            sources.append(np.flatnonzero(counts > number))
            result.append(version(sources[-1], number))
        return np.concatenate(result), np.concatenate(sources)

    def applied_to(self, mesh: MeshArrays) -> MeshArrays:
        facets, sources = self.carry(mesh.facets)
        return replace(
            mesh,
            points=mesh.points[self.originals],
            cells=self.cells,
            facets=facets,
            facet_parts=mesh.facet_parts[sources],
        )


def pinched_edges(surface: MeshSurface) -> np.ndarray:
    """The edges along which a 3D mesh touches itself: more than two outer facets meet in them."""
    if surface.dim == 2:
        return np.empty((0, 2), int)
    edges, ids = row_ids(edges_of(surface.facets).reshape(-1, 2))
    return edges[np.bincount(ids) > 2]


def parted(first: FirstMesh, body_of_part: np.ndarray | None = None) -> FirstMesh:
    """The first mesh in which only facets conduct, and only those within a body.

    It still follows its geometry.
    """
    parting = Parting.of(MeshSurface(first.arrays), body_of_part)
    if len(parting.copied):
        first = _with_parting(first, parting)
    # An edge whose ends are both connected in other ways can only be parted at a vertex between
    # them.
    edges = pinched_edges(MeshSurface(first.arrays))
    if len(edges):
        first = _with_edges_halved(first, edges)
        first = _with_parting(first, Parting.of(MeshSurface(first.arrays)))
    return first


def _with_parting(first: FirstMesh, parting: Parting) -> FirstMesh:
    if first.vol is None:
        return replace(first, arrays=parting.applied_to(first.arrays))
    mesh = with_geometry(first)
    # Elements are copied whole, with their parameters on the geometry, from a mesh that does not
    # grow meanwhile.
    source = mesh.Copy()
    points = np.array(mesh.Coordinates())
    mesh.AddPoints(points[parting.originals[len(points) :]])
    cell_records(mesh)["nodes"][:, : mesh.dim + 1] = parting.cells + 1
    elements_by_width = {2: meshing.Mesh.Elements1D}
    if mesh.dim == 3:
        elements_by_width[3] = meshing.Mesh.Elements2D
    for width, elements in elements_by_width.items():
        old = list(elements(source))
        simplices, sources = parting.carry(elements(source).NumPy()["nodes"][:, :width] - 1)
        for row in sources[len(old) :].tolist():
            mesh.Add(old[row])
        elements(mesh).NumPy()["nodes"][:, :width] = simplices + 1
    return _with_netgen_mesh(first, mesh)


def _with_edges_halved(first: FirstMesh, edges: np.ndarray) -> FirstMesh:
    mesh = from_arrays(first.arrays) if first.vol is None else with_geometry(first)
    for _ in range(_MOST_BISECTIONS):
        cells = cell_records(mesh)["nodes"][:, :4] - 1
        holds_edge = (
            (find_rows(edges, edges_of(cells).reshape(-1, 2)) >= 0)
            .reshape(len(cells), -1)
            .any(axis=1)
        )
        if not holds_edge.any():
            break
        bisect_cells(mesh, np.flatnonzero(holds_edge))
    finer = _with_netgen_mesh(first, mesh)
    # netgen moves the new vertices onto the geometry, even if that folds a cell.
    signs = np.sign(signed_volumes(finer.arrays.points, finer.arrays.cells))
    if holds_edge.any() or (signs != signs[0]).any():
        raise InputError(
            f"it touches itself along a line at {middle_of(first.arrays.points, edges[0])}, "
            "and its mesh is too coarse to be parted there. Give a smaller maxh."
        )
    return finer


def _with_netgen_mesh(first: FirstMesh, mesh: meshing.Mesh) -> FirstMesh:
    if first.vol is None:
        arrays = topology_of(mesh, UNCHANGED)
    else:
        first = replace(first, vol=to_vol(mesh))
        # Refinement starts from the file, so the arrays must have its rounding.
        arrays = topology_of(with_geometry(first), first.frame)
    return replace(
        first,
        arrays=replace(arrays, regions=first.arrays.regions, boundaries=first.arrays.boundaries),
    )
