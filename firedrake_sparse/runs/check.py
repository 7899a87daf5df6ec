"""`firedrake-sparse check`: validate a problem on its first mesh, and describe it."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from ..adaptivity import Loop
from ..discretisation.data import Data
from ..files.settings import Settings
from ..meshes.arrays import Group, MeshArrays, signed_volumes
from ..meshes.plex import origin
from ..meshes.refinement import make_mesh
from ..parallel import anywhere
from ..solvers.system import system
from ..stack import entry_point
from .console import domain_line


@entry_point
def validate(settings: Settings, mesh: fd.MeshGeometry | None = None) -> Data:
    return Loop(settings.problem, settings.options).check(mesh or make_mesh(settings.domain))


@entry_point
def describe(settings: Settings) -> str:
    """The description, whole on rank 0."""
    data, scheme = validate(settings), settings.options.scheme
    with system(data, scheme, "direct", None) as discrete:
        beta = discrete.vanishing_beta()
        cells, ndof = data.spaces.total_cells, discrete.scheme.ndof_on(data)
    lower, upper = data.corner_bounds
    forced = anywhere(data.comm, lower is not None and lower > 0) or anywhere(
        data.comm, upper is not None and upper < 0
    )
    arrays = origin(data.mesh).arrays
    lines = [f"The problem is valid. First mesh: {data.spaces.dim}D, {cells:,} cells, {ndof:,} Ndof with {scheme}."]
    if arrays is not None:
        lines += [domain_line(arrays), *_tables(arrays)]
    if forced:
        lines.append("\nThe control vanishes for no beta, because the bounds exclude 0.")
    else:
        lines.append(f"\nOn this mesh the control vanishes for beta >= {beta:.10g}; beta is {settings.problem.beta:g}.")
    return "\n".join(lines)


def _tables(mesh: MeshArrays) -> Iterator[str]:
    edges = mesh.points[mesh.facets[:, 1:]] - mesh.points[mesh.facets[:, :1]]
    facet_sizes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / (mesh.dim - 1)
    cell_sizes = np.abs(signed_volumes(mesh.points, mesh.cells))
    measures = ["length", "area", "volume"][mesh.dim - 2 :]
    yield from _table("Regions", "cells", measures[1], mesh.regions, mesh.cell_parts, cell_sizes)
    yield from _table("Boundaries", "facets", measures[0], mesh.boundaries, mesh.facet_parts, facet_sizes)


def _table(
    title: str, unit: str, measure: str, groups: tuple[Group, ...], parts: np.ndarray, sizes: np.ndarray
) -> Iterator[str]:
    rows = [(str(group.number), group.name, np.isin(parts, group.parts)) for group in groups if not group.fault]
    if (rest := ~np.isin(parts, [part for group in groups for part in group.parts])).any():
        rows.append(("", "(untagged)", rest))
    width = max(4, *(len(name) for _, name, _ in rows))
    yield f"\n{title}:\n  number  {'name':{width}}  {unit:>9}  {measure}"
    for number, name, members in rows:
        yield f"  {number:>6}  {name:{width}}  {members.sum():9,}  {sizes[members].sum():.6g}"
