"""The last steps for a first mesh from any source: its scale, its soundness, and whether it lies on its geometry."""

import warnings
from dataclasses import replace

from ..common.errors import InputError
from .arrays import FirstMesh, Group
from .cutting import as_numbered
from .following import bent_edges
from .guides import NetgenGuide
from .soundness import cannot_join, sound_mesh
from .vol import with_geometry


def placed(first: FirstMesh, scale: float | None, contact: str | None, regions: tuple[Group, ...] = ()) -> FirstMesh:
    """`regions` come with the mesh of a CAD assembly, whose bodies have been checked and joined as shapes."""
    first = scaled(first, scale)
    if regions:
        if {part for group in regions for part in group.parts} != set(first.arrays.cell_parts.tolist()):
            raise InputError("netgen could not mesh all of its bodies. Try another maxh.")
        return replace(
            first, arrays=replace(first.arrays, regions=regions, boundaries=as_numbered(first.arrays.boundaries))
        )
    if (arrays := sound_mesh(first.arrays, contact)) is first.arrays:
        return first
    if len(bent_edges(first)[0]):
        raise cannot_join("the mesh would no longer follow its curved geometry. Join them in that geometry")
    return FirstMesh(arrays)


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
    """netgen scales and moves a mesh without its geometry, onto which refinement would pull it back."""
    if first.vol is None or NetgenGuide(with_geometry(first)).lies_on_geometry():
        return first
    warnings.warn(
        "the netgen mesh has been scaled or moved off its geometry, so refinement does not follow its curves. "
        "Move the geometry instead, or give a scale.",
        stacklevel=2,
    )
    return FirstMesh(first.arrays)
