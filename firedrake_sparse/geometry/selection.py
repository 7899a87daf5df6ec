"""Give a first mesh the names of [domain.boundaries] and [domain.regions]."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ..common.errors import InputError, unknown
from ..inputs.choices import Box, Choice, Colour, Listed, Near, choices
from ..inputs.domain import Domain
from ..inputs.expressions import Operation
from .arrays import FirstMesh, Group, MeshArrays, bounding_box, components, extent_of, find_rows, precision_of
from .conditions import holds
from .following import bent_edges
from .guides import edges_of
from .soundness import Surface
from .triangulated import SHARP, folds, nearest_on

# A point is on a plane, or as near to two faces, within this share of the extent. A CAD file's edges may lie
# as far as the second from their faces.
_BLUR, _BLUR_OF_GEOMETRY = 1e-6, 3e-5
# Colours agree within this many of their 255 steps.
_SHADES = 2


def with_names(first: FirstMesh, domain: Domain) -> FirstMesh:
    """A later choice may list an earlier one. Boxes have been cut into a CAD shape by now."""
    faces = _Faces(first)
    centres = cache(lambda: faces.mesh.points[faces.mesh.cells].mean(axis=1))
    for kind, table in (
        ("regions", {} if domain.polygon is not None else domain.regions),
        ("boundaries", domain.boundaries),
    ):
        for name, choice in choices(kind, table).items():
            if isinstance(choice, Box) and domain.is_cad:
                continue
            try:
                chosen = _chosen(first, faces, centres, kind, choice)
                first = replace(first, arrays=_with_group(first.arrays, kind, name, chosen))
            except InputError as error:
                raise InputError(f"domain.{kind}.{name}: {error}") from None
    if first.follows_geometry or first.arrays is faces.mesh:
        return first
    return replace(first, arrays=_in_order_of_parts(first.arrays))


def _chosen(
    first: FirstMesh, faces: "_Faces", centres: Callable[[], np.ndarray], kind: str, choice: Choice
) -> np.ndarray:
    """Whether each cell, or each facet, is chosen. `centres` gives those of the cells."""
    mesh = first.arrays
    point = choice.point if isinstance(choice, Near) else choice.low if isinstance(choice, Box) else None
    if point is not None and len(point) != mesh.dim:
        raise InputError(f"its points have {len(point)} coordinates, but the domain is {mesh.dim}D.")
    match choice:
        case Listed(tags):
            chosen = _listed(mesh, kind, tags)
        case Colour(code):
            chosen = _listed(mesh, kind, _painted(first, code))
        case Near(point):
            chosen = faces.nearest_to(np.array(point))
        case Box(low, high):
            if first.follows_geometry:
                raise InputError("a box can be cut into a STEP, IGES or BREP file, but into no other curved geometry.")
            chosen = np.all((centres() >= low) & (centres() <= high), axis=1)
        case _:
            chosen = faces.where(choice)
    if not chosen.any():
        raise matches_nothing(mesh.points)
    return chosen


def matches_nothing(points: np.ndarray) -> InputError:
    return InputError(f"matches nothing. The domain's bounding box is {bounding_box(points)}.")


def _listed(mesh: MeshArrays, kind: str, tags: tuple[str | int, ...]) -> np.ndarray:
    groups, parts = getattr(mesh, kind), []
    for tag in tags:
        found = [group for group in groups if group.name == tag and group.parts]
        found = found or [group for group in groups if str(group.number) == str(tag).strip() and group.parts]
        if not found:
            known = [*dict.fromkeys(group.name for group in groups if group.name), *sorted({g.number for g in groups})]
            raise InputError(unknown("boundary" if kind == "boundaries" else "region", tag, known))
        parts += [part for group in found for part in group.parts]
    return np.isin(mesh.facet_parts if kind == "boundaries" else mesh.cell_parts, parts)


def _painted(first: FirstMesh, code: str) -> tuple[int, ...]:
    def distance(other: str) -> int:
        return max(abs(a - b) for a, b in zip(bytes.fromhex(code[1:]), bytes.fromhex(other[1:]), strict=True))

    if not first.colours or distance(nearest := min(first.colours, key=distance)) > _SHADES:
        known = f"Its colours are {', '.join(first.colours)}." if first.colours else "It has no colours."
        raise InputError(f"{matches_nothing(first.arrays.points)} {known}")
    return tuple(first.colours[nearest])


class _Faces:
    """The outer faces. A geometry has its own. In a mesh, a face ends at a sharp edge, and where the tags change."""

    def __init__(self, first: FirstMesh) -> None:
        self._first, self.mesh = first, first.arrays
        share = _BLUR_OF_GEOMETRY if first.follows_geometry else _BLUR
        self._blur = share * extent_of(self.mesh.points) + 8 * precision_of(self.mesh.points).max()

    @cached_property
    def _outer(self) -> tuple[np.ndarray, np.ndarray]:
        """Their facets' rows, and the number of the face that each is in."""
        mesh, surface = self.mesh, Surface(self.mesh)
        rows = find_rows(np.sort(mesh.facets, axis=1), np.sort(surface.facets, axis=1))
        parts = mesh.facet_parts[rows]
        if self._first.follows_geometry:
            # Only a box cuts a CAD face into several parts. Elsewhere a number may be that of several faces.
            face_of = np.arange(mesh.facet_parts.max() + 1)
            for group in mesh.boundaries if self._first.sizes else ():
                face_of[list(group.parts)] = min(group.parts)
            return rows, face_of[parts]
        _, pairs, angles = folds(surface.facets, surface.normals)
        return rows, components(len(rows), *pairs[(angles < SHARP) & np.equal(*parts[pairs].T)].T)

    def _as_mask(self, flags: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(len(self.mesh.facets)), self._outer[0][flags])

    def where(self, condition: Operation) -> np.ndarray:
        """Whole faces, but single facets where they have no tag. It is tested at vertices and edges' midpoints."""
        (rows, face), mesh = self._outer, self.mesh
        edges = edges_of(mesh.facets[rows]).reshape(-1, 2)
        middles, blurs = mesh.points[edges].mean(axis=1), np.full((len(edges), 1), self._blur)
        if self._first.follows_geometry:
            bent, offsets = bent_edges(self._first)
            offsets = np.vstack([offsets, np.zeros(mesh.dim)])[find_rows(bent, edges)]
            # Such an offset has lost its part along the edge, so it ends only near the curve.
            middles, blurs = middles + offsets, blurs + np.linalg.norm(offsets, axis=1, keepdims=True) / 2
        good = holds(condition, mesh.points, self._blur)[mesh.facets[rows]].all(axis=1)
        sharp, blurred = (holds(condition, middles, blur) for blur in (self._blur, blurs))
        good &= (sharp | blurred).reshape(len(rows), -1).all(axis=1)
        tagged = np.isin(mesh.facet_parts[rows], [part for group in mesh.boundaries for part in group.parts])
        return self._as_mask(np.where(tagged, ~np.isin(face, face[~good]), good))

    def nearest_to(self, point: np.ndarray) -> np.ndarray:
        (rows, face), mesh = self._outer, self.mesh

        def nearest(among: np.ndarray) -> tuple[float, int]:
            (found,), (index,) = nearest_on(mesh.points[mesh.facets[rows[among]]], point[None])
            return float(np.linalg.norm(found - point)), face[among][index]

        distance, chosen = nearest(np.ones(len(rows), bool))
        if distance > extent_of(mesh.points):
            raise matches_nothing(mesh.points)
        if (face != chosen).any() and nearest(face != chosen)[0] <= distance + self._blur:
            raise InputError("the point is equally near to several faces. Move it onto the one that you mean.")
        return self._as_mask(face == chosen)


def _with_group(mesh: MeshArrays, kind: str, name: str, chosen: np.ndarray) -> MeshArrays:
    """Parts that are chosen only in part are split. Those of a geometry never are."""
    field = "facet_parts" if kind == "boundaries" else "cell_parts"
    groups = getattr(mesh, kind)
    if any(group.name == name and group.parts for group in groups):
        raise InputError("the domain has that name already. Choose another.")
    parts = getattr(mesh, field)
    split = np.intersect1d(parts[chosen], parts[~chosen])
    fresh = np.arange(parts.max() + 1, dtype=parts.dtype)
    fresh[split] = parts.max() + 1 + np.arange(len(split))
    parts = np.where(chosen, fresh[parts], parts)
    split_parts = set(split.tolist())
    groups = [group if split_parts.isdisjoint(group.parts) else _with_new_parts(group, fresh) for group in groups]
    number = max((group.number for group in groups), default=0) + 1
    added = Group(number, name, tuple(np.unique(parts[chosen]).tolist()))
    changes: dict = {field: parts, kind: (*groups, added)}
    return replace(mesh, **changes)


def _with_new_parts(group: Group, fresh: np.ndarray) -> Group:
    """`fresh` has, for each part, the one that was split off it, or else the part itself."""
    return replace(group, parts=tuple(np.union1d(group.parts, fresh[list(group.parts)]).tolist()))


def _in_order_of_parts(mesh: MeshArrays) -> MeshArrays:
    cells, facets = (np.argsort(parts, kind="stable") for parts in (mesh.cell_parts, mesh.facet_parts))
    return replace(
        mesh,
        cells=mesh.cells[cells],
        cell_parts=mesh.cell_parts[cells],
        facets=mesh.facets[facets],
        facet_parts=mesh.facet_parts[facets],
    )
