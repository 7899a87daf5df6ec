"""Format 1 was written by a release that misread some geometry files. Such a run must not go on."""

import numpy as np

from ..common.errors import InputError
from ..geometry.arrays import FirstMesh, MeshArrays, facets_of, find_rows, row_ids
from ..geometry.soundness import MeshSurface
from ..geometry.sources import first_mesh
from ..inputs.problem import region_tables
from ..inputs.settings import Settings
from ..inputs.values import DEFAULT


def require_same_domain(settings: Settings, stored: FirstMesh) -> None:
    """netgen need not repeat its first mesh, so only what does not depend on the mesh is compared."""
    if settings.domain.file is None:
        return
    problem = settings.problem
    regions = problem.control_region, problem.observation_region
    by_region = regions != (None, None) or bool(region_tables(problem))
    then, now = (_outline(first, by_region) for first in (stored, first_mesh(settings.domain)))
    faults = [
        f"{key} were {then[key]}, and are {now[key]}" for key in then if then[key] != now[key]
    ]
    faults += [
        f"the part of boundary.{tag} inside the domain was left out"
        for tag in problem.boundary
        if tag != DEFAULT and _has_inner_facets(stored.arrays, str(tag))
    ]
    if faults:
        raise InputError(
            f"cannot resume, because release 0.1.0 misread this run's domain: {'; '.join(faults)}. "
            "Its results are those of another problem. Start again, with --overwrite or in another directory."
        )


def _outline(first: FirstMesh, by_region: bool) -> dict[str, int | str | dict[int, int]]:
    mesh = first.arrays
    return {
        "its bodies": int(MeshSurface(mesh).body.max()) + 1,
        "its boundaries": len({group.number for group in mesh.boundaries if group.parts}),
        "its curves": "straight" if first.vol is None else "followed",
        "its regions' pieces": by_region
        and {group.number: len(group.parts) for group in mesh.regions if group.parts},
    }


def _has_inner_facets(mesh: MeshArrays, tag: str) -> bool:
    groups = [group for group in mesh.boundaries if group.name == tag]
    groups = groups or [group for group in mesh.boundaries if str(group.number) == tag.strip()]
    facets = mesh.facets[
        np.isin(mesh.facet_parts, [part for group in groups for part in group.parts])
    ]
    sides, ids = row_ids(np.sort(facets_of(mesh.cells).reshape(-1, mesh.dim), axis=1))
    return bool((np.bincount(ids)[find_rows(sides, np.sort(facets, axis=1))] > 1).any())
