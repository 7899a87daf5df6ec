"""Refuse to resume a run whose geometry file release 0.1.0 misread."""

import numpy as np

from ..common.errors import InputError
from ..geometry.arrays import FirstMesh, MeshArrays, facets_of, find_rows, row_ids
from ..geometry.soundness import MeshSurface
from ..geometry.sources import first_mesh
from ..inputs.entries import region_tables
from ..inputs.settings import Settings
from ..inputs.values import DEFAULT


def require_same_domain(settings: Settings, stored: FirstMesh) -> None:
    """Refuse to go on if the domain's file now gives another domain than the `stored` mesh.

    netgen need not repeat its first mesh, so only what does not depend on the mesh is compared.
    """
    if settings.domain.file is None:
        return
    problem = settings.problem
    uses_regions = (
        problem.control_region is not None
        or problem.observation_region is not None
        or bool(region_tables(problem))
    )
    then = _outline(stored, uses_regions)
    now = _outline(first_mesh(settings.domain), uses_regions)
    faults = []
    for key in then:
        if then[key] != now[key]:
            faults.append(f"{key} were {then[key]}, and are {now[key]}")
    for tag in problem.boundary:
        if tag != DEFAULT and _has_inner_facets(stored.arrays, str(tag)):
            faults.append(f"the part of boundary.{tag} inside the domain was left out")
    if faults:
        raise InputError(
            f"cannot resume, because release 0.1.0 misread this run's domain: {'; '.join(faults)}. "
            "Its results are those of another problem. "
            "Start again, with --overwrite or in another directory."
        )


def _outline(first: FirstMesh, uses_regions: bool) -> dict[str, int | str | dict[int, int]]:
    """Return the facts that every mesh of a domain shares, by their names in a message."""
    mesh = first.arrays
    outline: dict[str, int | str | dict[int, int]] = {
        "its bodies": int(MeshSurface(mesh).body.max()) + 1,
        "its boundaries": len({group.number for group in mesh.boundaries if group.parts}),
        "its curves": "straight" if first.vol is None else "followed",
    }
    if uses_regions:
        pieces = {group.number: len(group.parts) for group in mesh.regions if group.parts}
        outline["its regions' pieces"] = pieces
    return outline


def _has_inner_facets(mesh: MeshArrays, tag: str) -> bool:
    """Return whether the boundary with this name or number has a facet between two cells."""
    groups = [group for group in mesh.boundaries if group.name == tag]
    if not groups:
        groups = [group for group in mesh.boundaries if str(group.number) == tag.strip()]
    parts = [part for group in groups for part in group.parts]
    tagged_facets = np.sort(mesh.facets[np.isin(mesh.facet_parts, parts)], axis=1)
    facets_by_cell = np.sort(facets_of(mesh.cells).reshape(-1, mesh.dim), axis=1)
    distinct_facets, ids = row_ids(facets_by_cell)
    cell_counts = np.bincount(ids)[find_rows(distinct_facets, tagged_facets)]
    return bool((cell_counts > 1).any())
