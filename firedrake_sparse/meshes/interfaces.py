"""Find where a problem's contacts lie in the first mesh, and open the mesh there."""

from collections.abc import Mapping
from dataclasses import replace

import firedrake as fd
import numpy as np

from ..common.errors import InputError, require_type
from ..geometry.arrays import FirstMesh, Interface, MeshArrays, facets_of, find_rows, middle_of
from ..geometry.guides import edges_of
from ..geometry.parting import pinched_edges
from ..geometry.soundness import MeshSurface
from ..inputs.contacts import Contact
from ..inputs.values import DEFAULT, Tag
from .bisection import Bisection
from .origins import Names, interfaces_of
from .tags import numbers_in

# The two regions of each contact, by its name.
Between = Mapping[str, tuple[Tag, ...]]

# One refinement halves each edge of a marked cell, except in netgen's first rounds.
_MOST_REFINEMENTS = 6


def regions_of(contacts: Mapping[str, Contact] | None) -> Between:
    """All that a mesh needs to know of the contacts."""
    if contacts is None:
        return {}
    if not isinstance(contacts, Mapping):
        raise InputError(f"contacts: expected a problem's contacts, not {contacts!r}.")
    for name, contact in contacts.items():
        require_type(f"contacts.{name}", contact, Contact)
    return {name: tuple(contact.between) for name, contact in contacts.items()}


def opened_bisection(first: FirstMesh, between: Between) -> Bisection:
    """A bisection whose mesh is open all along the contacts. That may take some refinements."""
    if not between:
        return Bisection(first)
    interfaces = tuple(_interface(first.arrays, name, tags) for name, tags in between.items())
    bisection = Bisection(replace(first, interfaces=interfaces))
    _require_touching(bisection.arrays, interfaces)
    for _ in range(_MOST_REFINEMENTS):
        stuck = _stuck_cells(bisection.arrays)
        if not len(stuck):
            return bisection
        place = middle_of(bisection.arrays.points, bisection.arrays.cells[stuck[0]])
        bisection.refine(stuck)
        bisection.place_vertices()
    raise InputError(
        f"contacts: the mesh is too coarse to be opened at {place}. Give a smaller maxh."
    )


def require_interfaces(mesh: fd.MeshGeometry, between: Between) -> None:
    """Refuse a mesh that was made for other contacts than these."""
    made_for = {interface.name: interface.between for interface in interfaces_of(mesh)}
    remedy = "Make the mesh from its domain, with make_mesh(domain, contacts=problem.contacts)."
    for name, tags in between.items():
        if made_for.get(name) != tuple(map(str, tags)):
            raise InputError(f"contacts.{name}: the mesh is not open along this contact. {remedy}")
    for name in made_for:
        if name not in between:
            raise InputError(
                f"mesh: it is open along contacts.{name}, which the problem does not have. {remedy}"
            )


def _interface(mesh: MeshArrays, name: str, tags: tuple[Tag, ...]) -> Interface:
    """As in a table by region, "default" stands for all cells that the other region leaves."""
    key = f"contacts.{name}.between"
    names = Names.of(mesh.regions, mesh.boundaries)

    def parts_of(tag: Tag) -> set[int]:
        numbers = numbers_in(names, "region", tag, key)
        return {part for group in mesh.regions if group.number in numbers for part in group.parts}

    named = {tag: parts_of(tag) for tag in tags if tag != DEFAULT}
    rest = set(np.unique(mesh.cell_parts).tolist()).difference(*named.values())
    first, second = (named.get(tag, rest) for tag in tags)
    for cell in np.flatnonzero(np.isin(mesh.cell_parts, list(first & second)))[:1]:
        raise InputError(
            f"{key}: the regions {tags[0]} and {tags[1]} overlap near "
            f"{middle_of(mesh.points, mesh.cells[cell])}, so no face lies between them."
        )
    return Interface(name, tuple(map(str, tags)), (tuple(sorted(first)), tuple(sorted(second))))


def _require_touching(mesh: MeshArrays, interfaces: tuple[Interface, ...]) -> None:
    assert mesh.opening is not None
    for index, interface in enumerate(interfaces):
        if 2 * index + 1 not in mesh.opening.banks:
            first, second = interface.between
            raise InputError(
                f"contacts.{interface.name}.between: {first} and {second} have no face in common. "
                'If they should, set domain.contact to "joined", and not to "apart".'
            )


def _stuck_cells(mesh: MeshArrays) -> np.ndarray:
    """The cells at a contact's facet or edge that could not open, as it reaches from rim to rim."""
    assert mesh.opening is not None
    surface = MeshSurface(mesh)
    banks = np.sort(mesh.facets[mesh.opening.banks > 0], axis=1)
    shut = banks[find_rows(np.sort(surface.facets, axis=1), banks) < 0]

    def hold(simplices: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        rows = np.sort(by_cell.reshape(-1, simplices.shape[1]), axis=1)
        return find_rows(simplices, rows).reshape(len(by_cell), -1).max(axis=1) >= 0

    is_stuck = hold(shut, facets_of(mesh.cells))
    if mesh.dim == 3:
        is_stuck |= hold(pinched_edges(surface), edges_of(mesh.cells))
    return np.flatnonzero(is_stuck)
