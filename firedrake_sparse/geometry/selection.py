"""Give a first mesh the names of [domain.boundaries] and [domain.regions]."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ..common.errors import InputError, unknown
from ..inputs.choices import Box, Choice, Colour, Listed, Near, choices
from ..inputs.domain import Domain
from ..inputs.expressions import Operation
from .arrays import (
    FirstMesh,
    Group,
    MeshArrays,
    bounding_box,
    components,
    extent_of,
    find_rows,
    precision_of,
)
from .conditions import holds
from .following import bent_edges
from .guides import edges_of
from .soundness import MeshSurface
from .triangulated import SHARP, folds, nearest_on

# A point is on a plane, or as near to two faces, within this share of the extent.
_BLUR = 1e-6
# A CAD file's edges may lie as far as this share from their faces.
_BLUR_OF_GEOMETRY = 3e-5
# Colours agree within this many of their 255 steps.
_SHADES = 2


def with_names(first: FirstMesh, domain: Domain) -> FirstMesh:
    """A later choice may list an earlier one. Boxes have been cut into a CAD shape by now."""
    faces = _Faces(first)
    centres = cache(lambda: faces.mesh.points[faces.mesh.cells].mean(axis=1))
    regions = {} if domain.polygon is not None else domain.regions
    for kind, table in (("regions", regions), ("boundaries", domain.boundaries)):
        groups = _Groups(first.arrays, kind)
        for name, choice in choices(kind, table).items():
            if isinstance(choice, Box) and domain.is_cad:
                continue
            try:
                groups.add(name, _chosen(first, faces, centres, kind, choice))
            except InputError as error:
                raise InputError(f"domain.{kind}.{name}: {error}") from None
            first = replace(first, arrays=groups.mesh)
    if first.follows_geometry or first.arrays is faces.mesh:
        return first
    return replace(first, arrays=_in_order_of_parts(first.arrays))


def _chosen(
    first: FirstMesh, faces: "_Faces", centres: Callable[[], np.ndarray], kind: str, choice: Choice
) -> np.ndarray:
    """Whether each cell, or each facet, is chosen. `centres` gives those of the cells."""
    mesh = first.arrays
    point = (
        choice.point
        if isinstance(choice, Near)
        else choice.low
        if isinstance(choice, Box)
        else None
    )
    if point is not None and len(point) != mesh.dim:
        raise InputError(
            f"its points have {len(point)} coordinates, but the domain is {mesh.dim}D."
        )
    match choice:
        case Listed(tags):
            chosen = _listed(mesh, kind, tags)
        case Colour(code):
            chosen = _listed(mesh, kind, _painted(first, code))
        case Near(point):
            chosen = faces.nearest_to(np.array(point))
        case Box(low, high):
            if first.follows_geometry:
                raise InputError(
                    "a box can be cut into a STEP, IGES or BREP file, "
                    "but into no other curved geometry."
                )
            chosen = np.all((centres() >= low) & (centres() <= high), axis=1)
        case _:
            chosen = faces.where(choice)
    if not chosen.any():
        raise matches_nothing(mesh.points)
    return chosen


def matches_nothing(points: np.ndarray) -> InputError:
    return InputError(f"matches nothing. The domain's bounding box is {bounding_box(points)}.")


def _listed(mesh: MeshArrays, kind: str, tags: tuple[str | int, ...]) -> np.ndarray:
    """Whether each cell, or each facet, is in one of the groups with these names or numbers."""
    groups = getattr(mesh, kind)
    parts = []
    for tag in tags:
        found = [group for group in groups if group.name == tag and group.parts]
        found = found or [
            group for group in groups if str(group.number) == str(tag).strip() and group.parts
        ]
        if not found:
            known = [
                *dict.fromkeys(group.name for group in groups if group.name),
                *sorted({g.number for g in groups}),
            ]
            raise InputError(unknown("boundary" if kind == "boundaries" else "region", tag, known))
        parts += [part for group in found for part in group.parts]
    return np.isin(mesh.facet_parts if kind == "boundaries" else mesh.cell_parts, parts)


def _painted(first: FirstMesh, code: str) -> tuple[int, ...]:
    def distance(other: str) -> int:
        return max(
            abs(a - b)
            for a, b in zip(bytes.fromhex(code[1:]), bytes.fromhex(other[1:]), strict=True)
        )

    nearest = min(first.colours, key=distance, default=None)
    if nearest is None or distance(nearest) > _SHADES:
        known = (
            f"Its colours are {', '.join(first.colours)}."
            if first.colours
            else "It has no colours."
        )
        raise InputError(f"{matches_nothing(first.arrays.points)} {known}")
    return tuple(first.colours[nearest])


class _Faces:
    """The outer faces.

    A geometry has its own. In a mesh, a face ends at a sharp edge, and where the tags change.
    """

    def __init__(self, first: FirstMesh) -> None:
        self._first = first
        self.mesh = first.arrays
        share = _BLUR_OF_GEOMETRY if first.follows_geometry else _BLUR
        self._blur = share * extent_of(self.mesh.points) + 8 * precision_of(self.mesh.points).max()

    @cached_property
    def _outer(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of the outer facets, and the number of the face that each is in."""
        mesh = self.mesh
        surface = MeshSurface(mesh)
        rows = find_rows(np.sort(mesh.facets, axis=1), np.sort(surface.facets, axis=1))
        parts = mesh.facet_parts[rows]
        if self._first.follows_geometry:
            # Only a box cuts a CAD face into several parts. Elsewhere a number may be that of
            # several faces.
            face_of = np.arange(mesh.facet_parts.max() + 1)
            for group in mesh.boundaries if self._first.sizes else ():
                face_of[list(group.parts)] = min(group.parts)
            return rows, face_of[parts]
        _, pairs, angles = folds(surface.facets, surface.normals)
        return rows, components(len(rows), *pairs[(angles < SHARP) & np.equal(*parts[pairs].T)].T)

    def _as_mask(self, flags: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(self.mesh.facets)), self._outer[0][flags])

    def where(self, condition: Operation) -> np.ndarray:
        """Choose the whole faces on which a condition holds, or single facets if they have no tag.

        The condition is tested at the vertices and the edges' midpoints.
        """
        rows, face = self._outer
        mesh = self.mesh
        edges = edges_of(mesh.facets[rows]).reshape(-1, 2)
        middles = mesh.points[edges].mean(axis=1)
        blurs = np.full((len(edges), 1), self._blur)
        if self._first.follows_geometry:
            bent, offsets = bent_edges(self._first)
            offsets = np.vstack([offsets, np.zeros(mesh.dim)])[find_rows(bent, edges)]
            # Such an offset has lost its part along the edge, so it ends only near the curve.
            middles = middles + offsets
            blurs = blurs + np.linalg.norm(offsets, axis=1, keepdims=True) / 2
        good = holds(condition, mesh.points, self._blur)[mesh.facets[rows]].all(axis=1)
        at_middles = holds(condition, middles, self._blur) | holds(condition, middles, blurs)
        good &= at_middles.reshape(len(rows), -1).all(axis=1)
        tagged = np.isin(
            mesh.facet_parts[rows], [part for group in mesh.boundaries for part in group.parts]
        )
        return self._as_mask(np.where(tagged, ~np.isin(face, face[~good]), good))

    def nearest_to(self, point: np.ndarray) -> np.ndarray:
        rows, face = self._outer
        mesh = self.mesh

        def nearest(among: np.ndarray) -> tuple[float, int]:
            (found,), (index,) = nearest_on(mesh.points[mesh.facets[rows[among]]], point[None])
            return float(np.linalg.norm(found - point)), face[among][index]

        distance, chosen = nearest(np.ones(len(rows), bool))
        if distance > extent_of(mesh.points):
            raise matches_nothing(mesh.points)
        if (face != chosen).any() and nearest(face != chosen)[0] <= distance + self._blur:
            raise InputError(
                "the point is equally near to several faces. Move it onto the one that you mean."
            )
        return self._as_mask(face == chosen)


class _Groups:
    """Adds to a mesh's "regions" or "boundaries".

    It keeps indices, so that adding one does not go through the rest.
    """

    def __init__(self, mesh: MeshArrays, kind: str) -> None:
        self.mesh = mesh
        self._kind = kind
        self._field = "facet_parts" if kind == "boundaries" else "cell_parts"
        self._groups: list[Group] = list(getattr(mesh, kind))
        self._names = {group.name for group in self._groups if group.parts}
        self._highest_number = max((group.number for group in self._groups), default=0)
        # For each part, the places in the list of the groups that have it.
        self._holders: dict[int, list[int]] = defaultdict(list)
        for place, group in enumerate(self._groups):
            for part in group.parts:
                self._holders[part].append(place)

    def add(self, name: str, chosen: np.ndarray) -> None:
        """Parts that are chosen only in part are split. Those of a geometry never are."""
        if name in self._names:
            raise InputError("the domain has that name already. Choose another.")
        parts = getattr(self.mesh, self._field).copy()
        sizes = np.bincount(parts)
        touched, place, counts = np.unique(parts[chosen], return_inverse=True, return_counts=True)
        is_split = counts < sizes[touched]
        own = np.where(is_split, len(sizes) - 1 + np.cumsum(is_split), touched)
        parts[chosen] = own[place]
        for old, new in zip(touched[is_split].tolist(), own[is_split].tolist(), strict=True):
            self._holders[new] = list(self._holders[old])
            for holder in self._holders[old]:
                self._groups[holder] = replace(
                    self._groups[holder], parts=(*self._groups[holder].parts, new)
                )
        for part in own.tolist():
            self._holders[part].append(len(self._groups))
        self._names.add(name)
        self._highest_number += 1
        self._groups.append(Group(self._highest_number, name, tuple(sorted(own.tolist()))))
        changes: dict = {self._field: parts, self._kind: tuple(self._groups)}
        self.mesh = replace(self.mesh, **changes)


def _in_order_of_parts(mesh: MeshArrays) -> MeshArrays:
    """netgen takes the cells and the facets one part at a time."""
    cells = np.argsort(mesh.cell_parts, kind="stable")
    facets = np.argsort(mesh.facet_parts, kind="stable")
    return replace(
        mesh,
        cells=mesh.cells[cells],
        cell_parts=mesh.cell_parts[cells],
        facets=mesh.facets[facets],
        facet_parts=mesh.facet_parts[facets],
    )
