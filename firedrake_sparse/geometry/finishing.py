"""The last steps for any first mesh: scale it, check it, and see if it lies on its geometry."""

from dataclasses import replace

from ..common.errors import InputError
from ..common.warning import warn
from .arrays import FirstMesh
from .contact import with_contact, with_contact_of_solids
from .cutting import as_numbered
from .guides import NetgenGuide
from .solids import Solids
from .vol import with_geometry


def placed(
    first: FirstMesh, scale: float | None, contact: str | None, parts_are_solids: bool = False
) -> FirstMesh:
    """Scale and check a mesh, and make its bodies conduct or not, as `contact` says."""
    return with_contact(scaled(first, scale), contact, parts_are_solids)


def placed_assembly(
    first: FirstMesh, scale: float | None, contact: str | None, solids: Solids
) -> FirstMesh:
    """Scale the mesh of a CAD assembly, name its regions, and make its bodies conduct or not."""
    first = scaled(first, scale)
    expected_parts = {part for group in solids.regions for part in group.parts}
    if expected_parts != set(first.arrays.cell_parts.tolist()):
        raise InputError("netgen could not mesh all of its bodies. Try another maxh.")
    arrays = replace(
        first.arrays, regions=solids.regions, boundaries=as_numbered(first.arrays.boundaries)
    )
    return with_contact_of_solids(replace(first, arrays=arrays), contact, solids)


def scaled(first: FirstMesh, scale: float | None) -> FirstMesh:
    if scale is None:
        return first
    frame = first.frame if first.vol is None else first.frame.scaled(scale)
    return replace(
        first,
        arrays=replace(first.arrays, points=scale * first.arrays.points),
        frame=frame,
        surface=None if first.surface is None else scale * first.surface,
        sizes=tuple(size * scale**first.arrays.dim for size in first.sizes),
    )


def true_to_geometry(first: FirstMesh) -> FirstMesh:
    """Drop the geometry of a mesh that has been scaled or moved off it, with a warning.

    netgen moves a mesh without its geometry, onto which refinement would pull it back.
    """
    if first.vol is None or NetgenGuide(with_geometry(first)).lies_on_geometry():
        return first
    warn(
        "shape",
        "the netgen mesh has been scaled or moved off its geometry, "
        "so refinement does not follow its curves. Move the geometry instead, or give a scale.",
    )
    return FirstMesh(first.arrays)
