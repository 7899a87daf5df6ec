"""Give a first mesh the names of [domain.boundaries] and [domain.regions]."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..common.errors import InputError, unknown
from ..common.warning import warn
from ..inputs.choices import Choice, Colour, FacePart, Listed, Near, choices
from ..inputs.domain import Domain, format_of
from ..inputs.expressions import Operation
from ..inputs.primitives import Primitive, require_dimension
from .arrays import (
    FirstMesh,
    Group,
    MeshArrays,
    bounding_box,
    components,
    extent_of,
    find_rows,
    middle_of,
    normals_of,
    precision_of,
)
from .conditions import holds
from .cutting import Imprint
from .enclosed import CutFaces, WholeSimplices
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
# The faces that a condition leaves out, although it holds on a part of them, are worth a warning if
# that part is over this share of what it takes. A smaller one comes from a margin, as in z > 0.99.
_LEFT_OUT = 0.05
# That part is measured at about so many points.
_SAMPLES = 20_000

_ABOUT_PARTS = (
    "A condition takes whole faces. For a part of one, name the face, and cut a shape into it, "
    'as in { on = "top", inside = { ball = { centre = ..., diameter = ... } } }.'
)


def with_names(first: FirstMesh, domain: Domain) -> FirstMesh:
    """A later choice may list an earlier one. The shapes have been cut by now, if they can be."""
    regions = {
        name: choice
        for name, choice in domain.region_choices().items()
        if not (isinstance(choice, Primitive) and domain.can_be_cut)
    }
    chooser = _Chooser(first, domain)
    mesh = chooser.named(first.arrays, "regions", regions)
    mesh = chooser.named(mesh, "boundaries", choices("boundaries", domain.boundaries))
    if mesh is not first.arrays and not first.follows_geometry:
        mesh = _in_order_of_parts(mesh)
    return replace(first, arrays=mesh)


def imprints_of(domain: Domain, uncut: Callable[[], FirstMesh]) -> list[Imprint]:
    """The shapes that divide faces, with those faces' numbers in the `uncut` domain's mesh."""
    table = choices("boundaries", domain.boundaries)
    parts = {name: each for name, each in table.items() if isinstance(each, FacePart)}
    if not any(part.shapes for part in parts.values()):
        return []
    first = uncut()
    # In this mesh, each part stands for all the faces that it lies on.
    whole_faces = table | {name: part.on for name, part in parts.items()}
    mesh = _Chooser(first, domain, warns=False).named(first.arrays, "boundaries", whole_faces)
    imprints = []
    for name, part in parts.items():
        own = set(mesh.facet_parts[_listed(mesh, "boundaries", (name,))].tolist())
        faces = mesh.boundaries[: len(first.arrays.boundaries)]
        numbers = tuple(face.number for face in faces if own.intersection(face.parts))
        imprints += [Imprint(name, numbers, shape) for shape in part.shapes]
    return imprints


class _Chooser:
    """Finds the cells or the facets of a first mesh that a choice means."""

    def __init__(self, first: FirstMesh, domain: Domain, warns: bool = True) -> None:
        self._first = first
        self._domain = domain
        self._warns = warns
        self._faces = _Faces(first, domain.has_flat_faces)
        self._cut_faces = CutFaces(first)
        self._cells = WholeSimplices(first.arrays.points, first.arrays.cells)
        self._facets = WholeSimplices(first.arrays.points, first.arrays.facets)

    def named(self, mesh: MeshArrays, kind: str, table: Mapping[str, Choice]) -> MeshArrays:
        """Add these "regions" or "boundaries" to the first mesh, which may have others by now."""
        groups = _Groups(mesh, kind)
        for name, choice in table.items():
            key = f"domain.{kind}.{name}"
            try:
                chosen = self._chosen(groups.mesh, kind, key, choice)
                if not chosen.any():
                    raise matches_nothing(mesh.points)
                groups.add(name, chosen)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        return groups.mesh

    def _chosen(self, mesh: MeshArrays, kind: str, key: str, choice: Choice) -> np.ndarray:
        """Whether each cell, or each facet, is chosen."""
        match choice:
            case Listed(tags):
                return _listed(mesh, kind, tags)
            case Colour(code):
                return _listed(mesh, kind, _painted(self._first, code))
            case Near(point):
                require_dimension(point, mesh.dim)
                return self._faces.nearest_to(np.array(point))
            case FacePart():
                return self._on_face(mesh, key, choice)
            case Operation():
                return self._where(key, choice)
            case _:
                self._require_usable(choice)
                everywhere = np.ones(len(mesh.cells), bool)
                chosen = self._cells.within(choice, everywhere)
                self._cells.compare(key, chosen, everywhere, [choice])
                return chosen

    def _on_face(self, mesh: MeshArrays, key: str, part: FacePart) -> np.ndarray:
        for shape in part.shapes:
            self._require_usable(shape)
        among = _listed(mesh, "boundaries", part.on.tags)
        among &= ~_listed(mesh, "boundaries", part.without.tags)
        facets = self._cut_faces if self._first.follows_geometry else self._facets
        chosen = among if part.inside is None else facets.within(part.inside, among)
        for shape in part.outside:
            chosen = chosen & ~facets.within(shape, chosen)
        if part.shapes and not self._domain.can_be_cut:
            inside = [] if part.inside is None else [part.inside]
            self._facets.compare(key, chosen, among, inside, part.outside)
        if not chosen.any():
            faces = mesh.facets[_listed(mesh, "boundaries", part.on.tags)]
            raise InputError(
                "matches nothing. "
                f"The faces that it is on reach {bounding_box(mesh.points[faces.ravel()])}."
            )
        return chosen

    def _require_usable(self, shape: Primitive) -> None:
        require_dimension(shape.bounds[0], self._first.arrays.dim)
        if self._first.follows_geometry and not self._domain.can_be_cut:
            suffix = format_of(Path(self._domain.file or ""))
            raise InputError(
                f"a {next(iter(shape.as_table()))} can be cut into a STEP, IGES or BREP file, "
                f"a polygon or a built-in shape, but not into the geometry of a {suffix} file."
            )

    def _where(self, key: str, condition: Operation) -> np.ndarray:
        chosen = self._faces.where(condition)
        mesh = self._first.arrays
        sizes = self._faces.sizes
        left_out = self._faces.shares_left_out(condition, chosen) * sizes
        if not left_out.any():
            if not chosen.any():
                raise InputError(f"{matches_nothing(mesh.points)} {_ABOUT_PARTS}")
            return chosen
        place = middle_of(mesh.points, mesh.facets[left_out.argmax()])
        if not chosen.any():
            raise InputError(f"holds on only a part of the face at {place}. {_ABOUT_PARTS}")
        if self._warns and left_out.sum() > _LEFT_OUT * (sizes @ chosen):
            warn(
                "domain",
                f"{key}: leaves out the face at {place}, since it holds on only a part of it. "
                f"{_ABOUT_PARTS}",
            )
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

    A geometry has its own. In a mesh, and where the faces `are_flat`, a face ends at a sharp edge,
    and where the tags change.
    """

    def __init__(self, first: FirstMesh, are_flat: bool) -> None:
        self._first = first
        self._are_flat = are_flat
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
            # Only a shape cuts a CAD face into several parts. Elsewhere a number may be that of
            # several faces.
            face_of = np.arange(mesh.facet_parts.max() + 1)
            for group in mesh.boundaries if self._first.sizes else ():
                face_of[list(group.parts)] = min(group.parts)
            parts = face_of[parts]
            if not self._are_flat:
                return rows, parts
        _, pairs, angles = folds(surface.facets, surface.normals)
        return rows, components(len(rows), *pairs[(angles < SHARP) & np.equal(*parts[pairs].T)].T)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of each of the mesh's facets."""
        return np.linalg.norm(normals_of(self.mesh.points[self.mesh.facets]), axis=1)

    @cached_property
    def _is_tagged(self) -> np.ndarray:
        parts = [part for group in self.mesh.boundaries for part in group.parts]
        return np.isin(self.mesh.facet_parts, parts)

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
        return self._as_mask(np.where(self._is_tagged[rows], ~np.isin(face, face[~good]), good))

    def shares_left_out(self, condition: Operation, chosen: np.ndarray) -> np.ndarray:
        """About the share of each facet where a condition holds, if its face was not `chosen`."""
        mesh = self.mesh
        rows = self._outer[0]
        rows = rows[self._is_tagged[rows] & ~chosen[rows]]
        if chosen.any():
            # Only a refusal is worth a search between the vertices.
            rows = rows[holds(condition, mesh.points, self._blur)[mesh.facets[rows]].any(axis=1)]
        shares = np.zeros(len(mesh.facets))
        if len(rows):
            count = max(_SAMPLES // len(rows), 1)
            weights = np.random.default_rng(0).dirichlet(np.ones(mesh.dim), (len(rows), count))
            points = (weights @ mesh.points[mesh.facets[rows]]).reshape(-1, mesh.dim)
            shares[rows] = holds(condition, points, self._blur).reshape(-1, count).mean(axis=1)
        return shares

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
