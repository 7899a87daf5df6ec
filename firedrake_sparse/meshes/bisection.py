"""The netgen mesh, which rank 0 holds and refines."""

import warnings
from dataclasses import replace

import numpy as np
from netgen import meshing

from ..errors import SolverError
from .arrays import FirstMesh, MeshArrays, extent_of, middle_of, precision_of, signed_volumes
from .netgen_arrays import cell_records, facet_records, from_arrays, topology_of
from .vol import with_geometry

# An edge whose midpoint is within this share of its length from the geometry is straight.
_STRAIGHT = 1e-9
# How many vertices are tested for lying on the geometry, and how often their cells are cut for that.
_PROBES, _HALVINGS = 16, 12


class Bisection:
    """Refines in place, and remembers the marks: netgen cannot store the state of its bisection."""

    def __init__(self, first: FirstMesh) -> None:
        self.first = first
        self.arrays = first.arrays
        self.marks: list[np.ndarray] = []
        self._mesh: meshing.Mesh | None = None

    @classmethod
    def stored(cls, first: FirstMesh, marks: list[np.ndarray], arrays: MeshArrays) -> "Bisection":
        """The one that these marks led to `arrays`. They are replayed when it is next refined."""
        bisection = cls(first)
        bisection.marks, bisection.arrays = list(marks), arrays
        return bisection

    def _netgen_mesh(self) -> meshing.Mesh:
        if self._mesh is None:
            self._mesh = self._replay()
        return self._mesh

    def bulges(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges whose midpoints lie off the geometry, as sorted rows of vertices, and the way onto it."""
        dim, quadratic = self.arrays.dim, self._netgen_mesh().Copy()
        quadratic.SecondOrder()
        # A segment's third node is its midpoint. A triangle's further nodes lie opposite its corners.
        nodes = facet_records(quadratic)["nodes"][:, [[0, 1, 2]] if dim == 2 else [[1, 2, 3], [0, 2, 4], [0, 1, 5]]] - 1
        nodes = nodes.reshape(-1, 3)
        nodes = nodes[np.unique(nodes[:, 2], return_index=True)[1]]
        start, end, middle = np.array(quadratic.Coordinates())[nodes.T]
        chords, offsets = end - start, middle - (start + end) / 2
        # A midpoint may also slide along its edge, which changes no shape.
        offsets -= chords * ((offsets * chords).sum(axis=1) / (chords**2).sum(axis=1))[:, None]
        noise = _STRAIGHT * np.abs(chords).max(axis=1) + 8 * precision_of(middle)
        bent = np.abs(offsets).max(axis=1) > noise
        return np.sort(nodes[bent, :2], axis=1).astype(np.int32), self.first.frame.scale * offsets[bent]

    def lies_on_geometry(self) -> bool:
        """At a vertex that lies off it, the facets stop shrinking, however often they are cut. This spoils the mesh."""
        mesh, outline = self._netgen_mesh(), np.unique(self.arrays.facets)
        probes = outline[np.linspace(0, len(outline) - 1, _PROBES).astype(int)]

        def reach() -> np.ndarray:
            points, facets = np.array(mesh.Coordinates()), facet_records(mesh)["nodes"][:, : mesh.dim] - 1
            return np.array([np.ptp(points[facets[(facets == probe).any(axis=1)]], axis=1).max() for probe in probes])

        before = reach()
        for _ in range(_HALVINGS):
            _bisect(
                mesh, np.flatnonzero(np.isin(cell_records(mesh)["nodes"][:, : mesh.dim + 1] - 1, probes).any(axis=1))
            )
        # A CAD file's own gaps may hold a few of them back.
        return bool((reach() > 8 * before / 2**_HALVINGS).mean() < 1 / 4)

    def _replay(self) -> meshing.Mesh:
        mesh = from_arrays(self.first.arrays) if self.first.vol is None else with_geometry(self.first)
        for table in ("edges", "faces"):  # netgen would rebuild them after every refinement, for no one.
            mesh.EnableTable(table, False)
        for indices in self.marks:
            if indices.max(initial=-1) >= len(cell_records(mesh)):
                break
            _bisect(mesh, indices)
        found = topology_of(mesh, self.first.frame)
        if np.array_equal(found["cells"], self.arrays.cells) and np.allclose(
            found["points"], self.arrays.points, rtol=0, atol=1e-9 * extent_of(self.arrays.points)
        ):
            return mesh
        warnings.warn(
            "this netgen does not repeat the stored refinements. Refining goes on from the stored mesh, "
            "so later meshes differ from an uninterrupted run's, and no longer follow a curved boundary.",
            stacklevel=2,
        )
        self.first, self.marks = FirstMesh(self.arrays), []
        return from_arrays(self.arrays)

    def refine(self, marked: np.ndarray) -> np.ndarray:
        """Bisect the cells with these indices. Returns each new cell's parent. Old vertices keep their numbers."""
        mesh, coarse = self._netgen_mesh(), self.arrays
        _bisect(mesh, marked)
        self.marks.append(np.sort(marked).astype(np.int32))
        self.arrays = replace(coarse, **topology_of(mesh, self.first.frame))

        parents = (mesh.parentelements if coarse.dim == 3 else mesh.parentsurfaceelements).NumPy()["i"].copy()
        parents[: len(coarse.cells)] = np.arange(len(coarse.cells))
        # A cell that was cut twice has a parent that is itself new.
        while (young := np.flatnonzero(parents >= len(coarse.cells))).size:
            parents[young] = parents[parents[young]]
        if self.first.vol is not None:
            self._require_no_folds()
        return parents

    def _require_no_folds(self) -> None:
        fine = self.arrays
        volumes = signed_volumes(fine.points, fine.cells)
        folded = volumes * np.sign(volumes.sum()) <= 0
        if folded.any():
            where = middle_of(fine.points, fine.cells[folded.argmax()])
            raise SolverError(
                f"moving new vertices onto the curved boundary turned a cell near {where} inside out. "
                "Start from a finer first mesh (a smaller maxh)."
            )


def _bisect(mesh: meshing.Mesh, marked: np.ndarray) -> None:
    if mesh.dim == 3:
        facet_records(mesh)["refine"] = False
    flags = cell_records(mesh)["refine"]
    flags[:] = False
    flags[marked] = True
    mesh.Refine(adaptive=True)


def interpolate_to_fine(coarse: MeshArrays, fine: MeshArrays, parents: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Extend rows of values at the coarse vertices linearly to the fine vertices."""
    host = np.empty(len(fine.points), np.int32)
    host[fine.cells] = parents[:, None]
    corners = coarse.cells[host[len(coarse.points) :]]
    origin = coarse.points[corners[:, 0]]
    edges = coarse.points[corners[:, 1:]] - origin[:, None]
    offsets = fine.points[len(coarse.points) :] - origin
    weights = np.linalg.solve(edges.transpose(0, 2, 1), offsets[..., None])
    base = values[corners[:, 0]]
    return np.concatenate([values, base + (weights * (values[corners[:, 1:]] - base[:, None])).sum(axis=1)])
