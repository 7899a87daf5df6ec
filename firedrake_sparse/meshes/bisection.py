"""The netgen mesh, which rank 0 holds and refines."""

import warnings
from dataclasses import replace

import numpy as np
from netgen import meshing

from ..errors import SolverError
from .arrays import FirstMesh, MeshArrays, format_point, signed_volumes
from .netgen_arrays import cell_records, facet_records, from_arrays, topology_of
from .vol import with_geometry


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

    def _replay(self) -> meshing.Mesh:
        mesh = from_arrays(self.first.arrays) if self.first.vol is None else with_geometry(self.first)
        for table in ("edges", "faces"):  # netgen would rebuild them after every refinement, for no one.
            mesh.EnableTable(table, False)
        for indices in self.marks:
            if indices.max(initial=-1) >= len(cell_records(mesh)):
                break
            _bisect(mesh, indices)
        found = topology_of(mesh)
        if np.array_equal(found["cells"], self.arrays.cells) and np.allclose(
            found["points"], self.arrays.points, rtol=0, atol=1e-9 * np.ptp(self.arrays.points, axis=0).max()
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
        if self._mesh is None:
            self._mesh = self._replay()
        mesh, coarse = self._mesh, self.arrays
        _bisect(mesh, marked)
        self.marks.append(np.sort(marked).astype(np.int32))
        self.arrays = replace(coarse, **topology_of(mesh))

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
            where = format_point(fine.points[fine.cells[folded.argmax()]].mean(axis=0))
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
