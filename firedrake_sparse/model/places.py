"""The regions and sides that a problem's keys name."""

from collections.abc import Sequence

from ..common.errors import InputError
from ..discretisation.measures import Region, Side
from ..discretisation.spaces import Spaces
from ..inputs.keys import Tags
from ..inputs.values import Tag
from ..meshes.internals import cells_in, exterior_facets, facets_in
from ..meshes.tags import numbers_of


def named_region(spaces: Spaces, tags: Tags, key: str) -> Region:
    """The region that a key names. No tags mean the whole domain."""
    if tags is None:
        return Region(spaces.mesh)
    inside = cells_in(spaces.mesh, numbers_of(spaces.mesh, "region", tags, key))
    return Region(spaces.mesh, inside[: spaces.cell_count])


def named_side(spaces: Spaces, tags: Tag | Sequence[Tag], key: str) -> Side:
    """The side that a key names, which must lie on the boundary."""
    facets = facets_in(spaces.mesh, numbers_of(spaces.mesh, "boundary", tags, key))
    inner = facets & ~exterior_facets(spaces.mesh)
    place = spaces.place_of(inner.any(axis=1))
    if place:
        raise InputError(f"{key}: lies inside the domain near {place}, which is not supported.")
    return Side(spaces.mesh, key, facets)
