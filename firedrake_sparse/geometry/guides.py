"""Where a mesh's boundary vertices belong, and the midpoints of its boundary edges.

A guide knows that.
"""

from itertools import combinations
from typing import Protocol

import numpy as np
from netgen import meshing

from .arrays import precision_of
from .netgen_arrays import bisect_cells, cell_records, facet_records

# An edge whose midpoint is within this share of its length from the geometry is straight.
_STRAIGHT = 1e-9
# How many vertices are tested for lying on the geometry.
_PROBES = 16
# How often their cells are cut for that.
_HALVINGS = 12


class Guide(Protocol):
    """Knows where a mesh's new vertices belong on its geometry.

    Its methods take the mesh as it is now, in netgen's coordinates.
    """

    def bisect(self, marked: np.ndarray) -> None: ...

    def targets(self, points: np.ndarray, facets: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """A row for each vertex. Only those of the facets' vertices have a meaning."""

    def bulges(
        self, points: np.ndarray, facets: np.ndarray, parts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the facets' edges, and the offsets from their midpoints onto the geometry.

        An edge is a row of vertices. Its midpoint is taken between their targets.
        """


class NetgenGuide:
    """A twin of the mesh, whose new vertices netgen moves onto the geometry even if cells fold."""

    def __init__(self, mesh: meshing.Mesh) -> None:
        self.mesh = mesh

    def bisect(self, marked: np.ndarray) -> None:
        bisect_cells(self.mesh, marked)

    def targets(self, *_: np.ndarray) -> np.ndarray:
        return self.mesh.Coordinates()

    def bulges(self, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        quadratic = self.mesh.Copy()
        quadratic.SecondOrder()
        # A segment's third node is its midpoint. A triangle's further nodes lie opposite its
        # corners.
        columns = [[0, 1, 2]] if quadratic.dim == 2 else [[1, 2, 3], [0, 2, 4], [0, 1, 5]]
        nodes = (facet_records(quadratic)["nodes"][:, columns] - 1).reshape(-1, 3)
        nodes = nodes[np.unique(nodes[:, 2], return_index=True)[1]]
        return np.sort(nodes[:, :2], axis=1), offsets_of(
            *np.array(quadratic.Coordinates())[nodes.T]
        )

    def lies_on_geometry(self) -> bool:
        """Whether the boundary vertices lie on the geometry. The test spoils the mesh.

        At a vertex that lies off it, the facets stop shrinking, however often they are cut.
        """
        mesh = self.mesh
        outline = np.unique(facet_records(mesh)["nodes"][:, : mesh.dim] - 1)
        probes = outline[np.linspace(0, len(outline) - 1, _PROBES).astype(int)]

        def reach() -> np.ndarray:
            points = np.array(mesh.Coordinates())
            facets = facet_records(mesh)["nodes"][:, : mesh.dim] - 1
            return np.array(
                [
                    np.ptp(points[facets[(facets == probe).any(axis=1)]], axis=1).max()
                    for probe in probes
                ]
            )

        before = reach()
        for _ in range(_HALVINGS):
            self.bisect(
                np.flatnonzero(
                    np.isin(cell_records(mesh)["nodes"][:, : mesh.dim + 1] - 1, probes).any(axis=1)
                )
            )
        # A CAD file's own gaps may hold a few of them back.
        return bool((reach() > 8 * before / 2**_HALVINGS).mean() < 1 / 4)


def edges_of(facets: np.ndarray) -> np.ndarray:
    """Shape (facets, edges, 2), each sorted."""
    return np.sort(facets[:, list(combinations(range(facets.shape[1]), 2))], axis=2)


def offsets_of(start: np.ndarray, end: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """From the chords' midpoints to the curves', and exactly zero for straight ones."""
    chords = end - start
    offsets = middle - (start + end) / 2
    # A midpoint may also slide along its edge, which changes no shape.
    offsets -= chords * ((offsets * chords).sum(axis=1) / (chords**2).sum(axis=1))[:, None]
    noise = _STRAIGHT * np.abs(chords).max(axis=1) + 8 * precision_of(middle)
    return np.where((np.abs(offsets).max(axis=1) > noise)[:, None], offsets, 0.0)
