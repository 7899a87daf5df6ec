"""Between netgen's meshes and NumPy arrays."""

import numpy as np
from netgen import meshing

from .arrays import MeshArrays
from .frames import Frame


def from_arrays(arrays: MeshArrays) -> meshing.Mesh:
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
        runs = np.split(simplices.astype(np.int32), starts[1:])
        for part, run in zip(parts[starts], runs, strict=True):
            mesh.AddElements(dim=dim, index=int(part), data=run)
    return mesh


def topology_of(mesh: meshing.Mesh, frame: Frame) -> MeshArrays:
    cells = cell_records(mesh)
    facets = facet_records(mesh)
    points = frame.outward(np.array(mesh.Coordinates()))
    return MeshArrays(
        points,
        cells["nodes"][:, : mesh.dim + 1] - 1,
        cells["index"].copy(),
        facets["nodes"][:, : mesh.dim] - 1,
        facets["index"].copy(),
    )


def cell_records(mesh: meshing.Mesh) -> np.ndarray:
    return (mesh.Elements2D() if mesh.dim == 2 else mesh.Elements3D()).NumPy()


def facet_records(mesh: meshing.Mesh) -> np.ndarray:
    return (mesh.Elements1D() if mesh.dim == 2 else mesh.Elements2D()).NumPy()


def bisect_cells(mesh: meshing.Mesh, marked: np.ndarray) -> None:
    if mesh.dim == 3:
        facet_records(mesh)["refine"] = False
    flags = cell_records(mesh)["refine"]
    flags[:] = False
    flags[marked] = True
    mesh.Refine(adaptive=True)
