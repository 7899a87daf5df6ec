"""The netgen mesh, which rank 0 holds and refines."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from netgen import meshing
from netgen.geom2d import SplineGeometry

from ..errors import InputError, SolverError
from ..problem import DEFAULT
from .arrays import (
    FirstMesh,
    MeshArrays,
    Tagged,
    assemble_mesh,
    format_point,
    group_parts,
    require_proper_cells,
    require_size,
    signed_volumes,
)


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
        mesh = _from_arrays(self.first.arrays) if self.first.vol is None else _load(self.first)
        for table in ("edges", "faces"):  # netgen would rebuild them after every refinement, for no one.
            mesh.EnableTable(table, False)
        for indices in self.marks:
            if indices.max(initial=-1) >= len(_cells(mesh)):
                break
            _bisect(mesh, indices)
        found = _topology(mesh)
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
        return _from_arrays(self.arrays)

    def refine(self, marked: np.ndarray) -> np.ndarray:
        """Bisect the cells with these indices. Returns each new cell's parent. Old vertices keep their numbers."""
        if self._mesh is None:
            self._mesh = self._replay()
        mesh, coarse = self._mesh, self.arrays
        _bisect(mesh, marked)
        self.marks.append(np.sort(marked).astype(np.int32))
        self.arrays = replace(coarse, **_topology(mesh))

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
        _facets(mesh)["refine"] = False
    flags = _cells(mesh)["refine"]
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


def first_mesh_from_vol(vol: bytes, splines: Any = None, curved: bool = True) -> FirstMesh:
    """Without a geometry, or with `curved` off, the boundary stays as it is meshed."""
    mesh = _read_vol(vol)
    if mesh.dim not in (2, 3) or not len(_cells(mesh)):
        raise InputError("it has no triangles in 2D or tetrahedra in 3D. A 3D geometry must be a closed solid.")
    if (_cells(mesh)["type"] != _cells(mesh)["type"][0]).any() or _corner_count(mesh) != mesh.dim + 1:
        raise InputError("it has quadrilaterals, prisms or hexahedra. Only triangles and tetrahedra are supported.")
    require_size(len(_cells(mesh)), "mesh")
    topology = _topology(mesh)
    if not 0 <= topology["cells"].min() <= topology["cells"].max() < len(topology["points"]):
        raise InputError("an element refers to a node that the file does not have.")
    materials = dict(enumerate(mesh.GetRegionNames(codim=0), start=1))
    regions = {part: (part, _given(materials.get(part))) for part in np.unique(topology["cell_parts"]).tolist()}
    if mesh.dim == 3:
        sides = [(face.bc, _given(face.bcname)) for face in mesh.FaceDescriptors()]
    else:
        # A .vol file keeps the edges' names, but not the bc numbers that splines gave them.
        geometry = _spline_geometry(splines)
        sides = [
            (geometry.GetSpline(edge.edgenr - 1).bc if geometry else part, _given(edge.name))
            for part, edge in enumerate(mesh.EdgeDescriptors(), start=1)
        ]
    boundaries = {
        part: sides[part - 1] if part <= len(sides) and sides[part - 1][0] > 0 else (part, "")
        for part in np.unique(topology["facet_parts"]).tolist()
    }
    corners_only = len(np.unique(topology["cells"])) == len(topology["points"])
    if curved and corners_only and (splines is not None or _has_geometry(vol)):
        require_proper_cells(topology["points"], topology["cells"])
        arrays = MeshArrays(**topology, regions=group_parts(regions), boundaries=group_parts(boundaries))
        return FirstMesh(arrays, vol, splines)

    def tagged(simplices: np.ndarray, parts: np.ndarray, tags: dict[int, tuple[int, str]]) -> Tagged:
        numbers = np.array([tags.get(part, (0,))[0] for part in range(max(tags, default=0) + 1)])
        return Tagged(simplices, numbers[parts], dict(tags.values()))

    cells = tagged(topology["cells"], topology["cell_parts"], regions)
    facets = tagged(topology["facets"], topology["facet_parts"], boundaries)
    return FirstMesh(assemble_mesh(topology["points"], cells, facets))


def to_vol(mesh: meshing.Mesh) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.vol")
        mesh.Save(str(path))
        return path.read_bytes()


def _read_vol(vol: bytes) -> meshing.Mesh:
    with tempfile.NamedTemporaryFile(suffix=".vol") as file:
        Path(file.name).write_bytes(vol)
        mesh = meshing.Mesh()
        mesh.Load(file.name)
    if not _has_geometry(vol):
        # It would adopt whichever geometry this process meshed last.
        mesh.SetGeometry(None)
    return mesh


def _has_geometry(vol: bytes) -> bool:
    return bool(vol.partition(b"endmesh")[2].strip())


def _load(first: FirstMesh) -> meshing.Mesh:
    assert first.vol is not None
    mesh = _read_vol(first.vol)
    if first.splines is not None:
        mesh.SetGeometry(_spline_geometry(first.splines))
    return mesh


def _spline_geometry(splines: Any) -> SplineGeometry | None:
    if not isinstance(splines, str):
        return splines
    with tempfile.NamedTemporaryFile(suffix=".in2d") as file:
        Path(file.name).write_text(splines + "\n", encoding="utf-8")
        return SplineGeometry(file.name)


def _from_arrays(arrays: MeshArrays) -> meshing.Mesh:
    mesh = meshing.Mesh(dim=arrays.dim)
    mesh.SetGeometry(None)
    mesh.AddPoints(arrays.points)
    for dim, simplices, parts in (
        (arrays.dim, arrays.cells, arrays.cell_parts),
        (arrays.dim - 1, arrays.facets, arrays.facet_parts),
    ):
        for part in range(1, parts.max() + 1):
            mesh.AddRegion(str(part), dim=dim)
        # Runs of one part, so that the cells keep their order.
        starts = np.flatnonzero(np.diff(parts, prepend=0))
        for part, run in zip(parts[starts], np.split(simplices.astype(np.int32), starts[1:]), strict=True):
            mesh.AddElements(dim=dim, index=int(part), data=run)
    return mesh


def _cells(mesh: meshing.Mesh) -> np.ndarray:
    return (mesh.Elements2D() if mesh.dim == 2 else mesh.Elements3D()).NumPy()


def _facets(mesh: meshing.Mesh) -> np.ndarray:
    return (mesh.Elements1D() if mesh.dim == 2 else mesh.Elements2D()).NumPy()


def _corner_count(mesh: meshing.Mesh) -> int:
    return meshing.ElementNV[_cells(mesh)["type"][0]]


def _topology(mesh: meshing.Mesh) -> dict[str, Any]:
    cells, facets = _cells(mesh), _facets(mesh)
    return {
        "points": np.array(mesh.Coordinates()),
        "cells": cells["nodes"][:, : mesh.dim + 1] - 1,
        "cell_parts": cells["index"].copy(),
        "facets": facets["nodes"][:, : mesh.dim] - 1,
        "facet_parts": facets["index"].copy(),
    }


def _given(name: str | None) -> str:
    """netgen calls whatever has no name "default"."""
    return "" if name in (None, DEFAULT) else str(name)
