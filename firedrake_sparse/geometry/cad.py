"""From CAD shapes to one shape that netgen can mesh, in which touching bodies share their faces."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np
from netgen import occ

from ..common.errors import InputError
from ..common.warning import warn
from .arrays import Group, components, format_point, is_level, plane_of, tree_of
from .frames import Frame
from .solids import Solids, bodies_of_parts
from .soundness import NEAR, ambiguous_contact, cannot_join

NO_MAXH = 1e90
# OpenCASCADE gives every vertex at least this tolerance.
_LEAST_TOLERANCE = 1e-7
# In an enlarged copy, a tolerance may grow to this.
_ENLARGED_TOLERANCE = 1e-4
# In the copy, loose faces are sewn across the first of these gaps that closes them.
_SEWING = (1e-6, 1e-4, 3e-3)

Shape: TypeAlias = occ.TopoDS_Shape


@dataclass(frozen=True)
class CadPart:
    """A shape, and the names that its file has for it."""

    shape: Shape
    names: Sequence[str] = ()


@dataclass(frozen=True)
class Assembly:
    """Region k is the file's k-th solid, or face in 2D.

    Its parts are the pieces of `shape` that it covers.
    """

    shape: Shape
    frame: Frame
    solids: Solids


def box_of(shape: Shape) -> np.ndarray:
    return np.array([[*corner] for corner in shape.bounding_box])


def assemble(parts: Sequence[CadPart], contact: str | None, scale: float = 1) -> Assembly:
    """Join a file's parts into one shape. Messages multiply its coordinates by `scale`."""
    edges = [edge for part in parts for edge in part.shape.edges]
    parts = [part for part in parts if part.shape.faces]
    if not parts:
        if edges:
            where = format_point(scale * np.array([*edges[0].start]), scale * edges[0].mass)
            raise InputError(
                f"its curves enclose no face. One starts at {where}. Fill the outline first."
            )
        raise InputError("it has no solid and no face. It may be truncated.")
    frame = Frame.around(*box_of(occ.Compound([part.shape for part in parts])))
    parts = [CadPart(_framed(part.shape, frame), part.names) for part in parts]
    whole = occ.Compound([part.shape for part in parts])
    workshop = _Workshop(frame.scaled(scale), float(np.ptp(box_of(whole), axis=0).max()))
    height = None if whole.solids else workshop.height_of(whole)
    if height is None:
        bodies = list(workshop.solids(parts))
    else:
        faces = [
            (face.Move((0, 0, -height)), part.names)
            for part in parts
            for face in distinct(part.shape.faces)
        ]
        # netgen turns a face that points down into a copy, which then shares no edge.
        bodies = [
            CadPart(occ.OCCGeometry(face, dim=2).shape.faces[0], names) for face, names in faces
        ]
    shape, solids = workshop.glue(bodies, contact)
    return Assembly(shape, frame, solids)


def require_level(shape: Shape) -> None:
    """Refuse a shape that is not level, although netgen has meshed it in 2D and dropped its z."""
    if _Workshop(Frame(), float(np.ptp(box_of(shape), axis=0).max())).height_of(shape) is None:
        raise InputError("it is meshed in 2D, but its faces are not flat.")


def _framed(shape: Shape, frame: Frame) -> Shape:
    copy = shape.Move(tuple(-np.array(frame.origin))).Scale((0, 0, 0), 1 / frame.scale)
    if _LEAST_TOLERANCE / frame.scale > _ENLARGED_TOLERANCE:
        copy.LimitTolerance(_LEAST_TOLERANCE, _ENLARGED_TOLERANCE)
    pieces = [*copy.solids, *copy.faces, *copy.edges, *copy.vertices]
    for piece, maxh in [(piece, piece.maxh) for piece in pieces if piece.maxh < NO_MAXH]:
        piece.maxh = maxh / frame.scale
    return copy


def distinct(shapes: Sequence[Shape]) -> list[Shape]:
    return list(dict.fromkeys(shapes))


def pieces_of(shape: Shape) -> list[Shape]:
    return distinct(shape.solids or shape.faces)


def sides_of(shape: Shape) -> list[Shape]:
    return distinct(shape.faces if shape.solids else shape.edges)


def _boxes_meet(a: np.ndarray, b: np.ndarray, margin: float = 0) -> np.ndarray:
    return np.logical_and.reduce(
        (a[..., 0, :] <= b[..., 1, :] + margin) & (b[..., 0, :] <= a[..., 1, :] + margin), axis=-1
    )


def _covers(outer: Shape, inner: Shape, share: float) -> bool:
    if not _boxes_meet(box_of(outer), box_of(inner)):
        return False
    common = outer * inner
    return (
        sum(piece.mass for piece in (common.solids if inner.solids else common.faces))
        > share * inner.mass
    )


@dataclass(frozen=True)
class _Workshop:
    """Works on the copy, whose `extent` this is. `frame` leads to the user's coordinates."""

    frame: Frame
    extent: float

    def place(self, point: Iterable[float], dim: int = 3) -> str:
        return format_point(
            self.frame.outward(np.array([[*point]]))[0, :dim], self.extent * self.frame.scale
        )

    def height_of(self, shape: Shape) -> float | None:
        """The z of faces that are level, or None if they are not flat."""
        curves = [edge for edge in shape.edges if edge.mass > 0]
        shares = [(1 - t, t) for t in np.linspace(0, 1, 4)]
        along = [
            edge.Value(np.dot(share, edge.parameter_interval))
            for edge in curves
            for share in shares
        ]
        points = np.array([[*point] for point in (*along, *(face.center for face in shape.faces))])
        if is_level(points[:, 2], self.extent):
            return float(points[0, 2])
        # A closed surface of revolution has all its edges and centres in one plane.
        flat = all(
            abs(occ.Solid(shell).mass) < 1e-9 * self.extent**3 or self._rim(shell)
            for shell in shape.shells
        )
        plane = plane_of(self.frame.outward(points)) if flat else None
        if plane:
            raise InputError(f"its faces lie in {plane}. Turn them into a plane z = constant.")
        return None

    def solids(self, parts: Sequence[CadPart]) -> Iterator[CadPart]:
        """Yield the parts' solids, and those that their loose faces enclose once they are sewn.

        IGES files usually hold loose faces. A part's faces may close only with the next ones'.
        """
        loose: list[Shape] = []
        for part in parts:
            for solid in distinct(part.shape.solids):
                rim = self._rim(solid)
                if rim:
                    raise InputError(f"a solid is an open shell, with a free edge at {rim}.")
                yield CadPart(solid.Reversed() if solid.mass < 0 else solid, part.names)
            bounding = {face for solid in part.shape.solids for face in solid.faces}
            loose += [face for face in distinct(part.shape.faces) if face not in bounding]
            if len(part.shape.faces) == 1 or not loose:
                continue
            shells = self._sewn(loose)
            if not any(map(self._rim, shells)):
                yield from (CadPart(solid, part.names) for solid in _enclosed(shells))
                loose = []
        shells = self._sewn(loose) if loose else []
        rim = next(filter(None, map(self._rim, shells)), None)
        if rim:
            if not any(part.shape.solids for part in parts):
                raise InputError(
                    "its surfaces enclose no solid: "
                    f"they are an open shell, with a free edge at {rim}."
                )
            warn(
                "domain",
                f"surfaces that enclose no solid are left out. One has a free edge at {rim}.",
            )
        yield from map(CadPart, _enclosed([shell for shell in shells if not self._rim(shell)]))

    def _sewn(self, faces: list[Shape]) -> list[Shape]:
        shells = []
        for run in self._closed_runs(faces):
            for gap in _SEWING:
                sewn = occ.Sew(run, gap)
                inside = {face for shell in sewn.shells for face in shell.faces}
                found = [*sewn.shells, *(face for face in sewn.faces if face not in inside)]
                if not any(map(self._rim, found)):
                    break
            shells += found
        return shells

    def _closed_runs(self, faces: list[Shape]) -> Iterator[list[Shape]]:
        """Cut the list wherever each edge so far has its twin.

        Sewing would mix up the faces of bodies that touch.
        """
        edges = [[edge for edge in face.edges if edge.mass > _SEWING[-1]] for face in faces]
        keys = np.array([[*edge.center, edge.mass] for own in edges for edge in own]).reshape(-1, 4)
        twins = tree_of(keys).query_pairs(_SEWING[1], output_type="ndarray")
        labels = iter(components(len(keys), *twins.T).tolist())
        single: set[int] = set()
        start = 0
        for end, own in enumerate(edges, start=1):
            for _ in own:
                single ^= {next(labels)}
            if not single or end == len(faces):
                yield faces[start:end]
                start = end

    def _rim(self, surface: Shape) -> str | None:
        """The place of an edge that only one face has."""
        uses = Counter(edge for face in surface.faces for edge in face.edges)
        free = (edge for edge, count in uses.items() if count == 1 and edge.mass > _SEWING[-1])
        return next(
            (self.place(edge.Value(sum(edge.parameter_interval) / 2)) for edge in free), None
        )

    def glue(self, bodies: Sequence[CadPart], contact: str | None) -> tuple[Shape, Solids]:
        shapes = [body.shape for body in bodies]
        names = [
            [*dict.fromkeys(filter(None, [body.shape.name, *body.names]))] or [""]
            for body in bodies
        ]
        if len(shapes) == 1:
            return shapes[0], Solids(
                tuple(Group(1, name, (1,)) for name in names[0]), (0,), nearly_touch=False
            )
        # A piece inherits the name of one of the bodies that it comes from.
        for number, shape in enumerate(shapes):
            shape.name = str(number)
        glued = occ.Glue(shapes)
        gap = self._gap(glued)
        if gap and contact is None:
            raise ambiguous_contact("nearly touch", gap[1])
        if gap and contact == "joined":
            glued = self._joined(shapes, glued)
        pieces = pieces_of(glued)
        regions = []
        for number, shape in enumerate(shapes):
            own = [index for index, piece in enumerate(pieces) if piece.name == str(number)]
            if sum(pieces[index].mass for index in own) < (1 - 1e-6) * shape.mass:
                own += [
                    index
                    for index, piece in enumerate(pieces)
                    if index not in own and _covers(shape, piece, 0.5)
                ]
            if not abs(sum(pieces[index].mass for index in own) / shape.mass - 1) < 0.01:
                raise InputError(
                    f"OpenCASCADE could not join the body at {self.place(shape.center)} to the "
                    "others."
                )
            regions += [
                Group(number + 1, name, tuple(sorted(index + 1 for index in own)))
                for name in names[number]
            ]
        body_numbers = bodies_of_parts(tuple(regions), len(pieces))
        return glued, Solids(
            tuple(regions), tuple(body_numbers.tolist()), nearly_touch=gap is not None
        )

    def _joined(self, shapes: list[Shape], glued: Shape) -> Shape:
        """Glue the shapes again until no gap is left, with their tolerances raised to each gap."""
        tolerance = 0.0
        gap = self._gap(glued)
        while gap:
            if tolerance > NEAR * self.extent:
                raise cannot_join(f"their faces do not match at {gap[1]}")
            tolerance = 2 * max(gap[0], tolerance, _LEAST_TOLERANCE)
            for shape in shapes:
                shape.LimitTolerance(tolerance)
            glued = occ.Glue(shapes)
            gap = self._gap(glued)
        return glued

    def _gap(self, glued: Shape) -> tuple[float, str] | None:
        """The width and the place of a narrow gap between two bodies that share no face."""
        pieces = pieces_of(glued)
        dim = 3 if glued.solids else 2
        sides = list(map(sides_of, pieces))
        first: dict[Shape, int] = {}
        links = [
            (index, first.setdefault(side, index))
            for index, own in enumerate(sides)
            for side in own
        ]
        body = components(len(pieces), *np.transpose(links))
        boxes = np.array(list(map(box_of, pieces)))
        sizes = [
            np.ptp(boxes[body == each].reshape(-1, 3), axis=0).max()
            for each in range(body.max() + 1)
        ]
        for a, b in combinations(range(len(pieces)), 2):
            reach = NEAR * min(sizes[body[a]], sizes[body[b]])
            if body[a] == body[b] or not _boxes_meet(boxes[a], boxes[b], reach):
                continue
            ours, theirs = (np.array(list(map(box_of, sides[each]))) for each in (a, b))
            for i, j in zip(*np.nonzero(_boxes_meet(ours[:, None], theirs, reach)), strict=True):
                one = sides[a][i]
                other = sides[b][j]
                # Sides that share a vertex meet in a line or a point, which the mesh will show.
                if not set(one.vertices).isdisjoint(other.vertices):
                    continue
                width = one.Distance(other)
                if width <= reach:
                    low = np.maximum(ours[i, 0], theirs[j, 0])
                    high = np.minimum(ours[i, 1], theirs[j, 1])
                    return width, self.place((low + high) / 2, dim)
        return None


def _enclosed(shells: Sequence[Shape]) -> list[Shape]:
    """A solid for each closed shell, in their order. A shell inside a solid is a cavity of it."""
    filled = [solid.Reversed() if solid.mass < 0 else solid for solid in map(occ.Solid, shells)]
    solids: dict[int, Shape] = {}
    for index in sorted(range(len(filled)), key=lambda index: -filled[index].mass):
        host = next((key for key in solids if _covers(solids[key], filled[index], 0.999)), None)
        if host is None:
            solids[index] = filled[index]
        else:
            solids[host] -= filled[index]
    return [piece for index in sorted(solids) for piece in solids[index].solids]
