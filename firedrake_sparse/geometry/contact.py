"""What conducts where bodies touch, as `domain.contact` says.

| Bodies               | No key   | "joined"               | "apart" |
| share a face         | conduct  | conduct                | a wall  |
| nearly touch         | refused  | conduct                | a wall  |
| meet in a line/point | refused  | a wall, with a warning | a wall  |

A geometry's solids are bodies. The regions of a mesh or a polygon are not: those that share facets
are one body. A body that touches itself in a line or a point conducts nothing there, like a slit,
and needs no key.
"""

import numpy as np

from ..common.errors import InputError
from ..common.warning import warn
from ..inputs.domain import Domain
from .arrays import FirstMesh, MeshArrays, middle_of
from .following import bent_edges
from .parting import Parting, parted, pinched_edges
from .solids import Solids, bodies_of_parts
from .soundness import (
    CANNOT_BE_PARTED,
    MeshSurface,
    ambiguous_contact,
    cannot_join,
    sound_surface,
    with_twins_joined,
)


def with_contact(
    first: FirstMesh, contact: str | None, parts_are_solids: bool = False
) -> FirstMesh:
    """Apply `domain.contact` to a mesh that no CAD assembly has checked.

    The mesh is refused if it is no domain.
    """
    surface = MeshSurface(first.arrays)
    surface.require_no_overlap()
    surface.require_no_hanging_node()
    gap = surface.contact()
    if gap and contact is None:
        raise ambiguous_contact("nearly touch, or meet in twin nodes,", gap)
    if gap and contact == "joined":
        arrays = with_twins_joined(surface)
        if len(bent_edges(first)[0]):
            raise cannot_join(
                "the mesh would no longer follow its curved geometry. Join them in that geometry"
            )
        first = FirstMesh(arrays)
        surface = MeshSurface(arrays)
    bodies = np.arange(first.arrays.cell_parts.max()) if parts_are_solids else None
    return _with_walls(first, surface, contact, bodies, nearly_touch=gap is not None)


def with_contact_of_solids(first: FirstMesh, contact: str | None, solids: Solids) -> FirstMesh:
    return _with_walls(
        first, MeshSurface(first.arrays), contact, np.array(solids.bodies), solids.nearly_touch
    )


def _with_walls(
    first: FirstMesh,
    surface: MeshSurface,
    contact: str | None,
    bodies: np.ndarray | None,
    nearly_touch: bool,
) -> FirstMesh:
    """Part the mesh where it must not conduct, and refuse or warn of contacts that are in doubt.

    `bodies` has a number for each cell part, if the parts are solids.
    """
    body_of_part = None if bodies is None else np.concatenate([[-1], bodies])
    shared_face = None if body_of_part is None else _shared_face(surface, body_of_part)
    between_bodies = surface.pinch_between_bodies()
    pinch = between_bodies or _pinch(surface)

    if contact is None and between_bodies:
        raise InputError(
            f"two separate bodies touch only {between_bodies}, which conducts nothing. Give them a "
            'face in common if they should conduct. Otherwise set domain.contact to "apart" for a '
            'wall between all bodies, or to "joined" if those that share a face conduct.'
        )
    if contact == "joined" and pinch:
        warn(
            "domain",
            f'domain.contact is "joined", but the contact {pinch} has no area, '
            "and conducts nothing.",
        )
    if contact == "apart" and shared_face and nearly_touch:
        warn(
            "domain",
            'domain.contact is "apart", so there is a wall not only where bodies nearly touch, '
            f"but also where they share a face, as at {shared_face}. "
            "Fuse the solids that should conduct.",
        )
    if contact is not None and not (nearly_touch or shared_face or pinch):
        warn_of_idle_contact(contact, first.arrays if bodies is None else None)

    if contact == "apart" and shared_face:
        return parted(first, body_of_part)
    return parted(first) if pinch else first


def warn_of_idle_contact(contact: str, mesh: MeshArrays | None) -> None:
    """Warn that `domain.contact` has no effect. `mesh` is given if its regions are not solids."""
    message = (
        f'domain.contact is "{contact}", which has no effect, because no separate bodies touch.'
    )
    if contact == "apart" and mesh is not None and mesh.cell_parts.max() > 1:
        message += (
            " Regions that share facets are one body, and conduct. "
            "Only a geometry's solids can be set apart."
        )
    warn("domain", message)


def require_usable_as_it_is(mesh: MeshArrays) -> None:
    """Check the arrays of a Firedrake mesh, which we cannot change. Its twin nodes are apart."""
    _warn_of_conducting_pinch(sound_surface(mesh), CANNOT_BE_PARTED)


def _warn_of_conducting_pinch(surface: MeshSurface, remedy: str) -> None:
    pinch = _pinch(surface)
    if pinch:
        warn(
            "domain",
            f"the mesh conducts through a contact {pinch}. That has no area, "
            f"so the result is wrong, and changes with every refinement. {remedy}",
        )


def warn_of_stored_contact(first: FirstMesh, domain: Domain) -> None:
    """Warn if a stored run's mesh conducts where `domain.contact` would now part it.

    Releases up to 0.2.0 let lines and points conduct, and shared faces too, whatever the key said.
    """
    mesh = first.arrays
    remedy = (
        "An earlier release made this run's mesh. "
        "Start again, with --overwrite or in another directory."
    )
    surface = MeshSurface(mesh)
    _warn_of_conducting_pinch(surface, remedy)
    solids = tuple(
        group for group in mesh.regions if group.parts and group.name not in domain.regions
    )
    if domain.contact != "apart" or not domain.has_solids or not solids:
        return
    body_of_part = np.concatenate([[-1], bodies_of_parts(solids, mesh.cell_parts.max())])
    where = _shared_face(surface, body_of_part)
    if where:
        warn(
            "domain",
            f'domain.contact is "apart", but the bodies that share the face at {where} conduct. '
            f"{remedy}",
        )


def _shared_face(surface: MeshSurface, body_of_part: np.ndarray) -> str | None:
    """The place of a facet between two bodies."""
    mesh = surface.mesh
    bodies = body_of_part[mesh.cell_parts[surface.neighbours]]
    pairs = surface.neighbours[bodies[:, 0] != bodies[:, 1]]
    return middle_of(mesh.points, np.intersect1d(*mesh.cells[pairs[0]])) if len(pairs) else None


def _pinch(surface: MeshSurface) -> str | None:
    """Describe where cells share an edge or a vertex, although no facets around it connect them."""
    edges = pinched_edges(surface)
    if len(edges):
        return f"along a line at {middle_of(surface.points, edges[0])}"
    vertices = Parting.of(surface).copied
    return f"in a point at {middle_of(surface.points, vertices[:1])}" if len(vertices) else None
