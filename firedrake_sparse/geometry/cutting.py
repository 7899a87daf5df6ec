"""Cut shapes into a CAD assembly, as regions or into its faces, and keep its faces' numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from netgen import occ

from ..common.errors import InputError
from ..inputs.primitives import Primitive, read_primitive, require_dimension
from .arrays import Group, bounding_box
from .cad import Assembly, Shape, box_of, pieces_of, sides_of
from .tools import Tool

_NUMBERED = " @ face "
# Cutting may change a body's size by this share, which is the error of OpenCASCADE's integrals.
_SAME_SIZE = 1e-2
# netgen loses the edges of a shape that is thinner than this share of the domain's extent.
_THINNEST = 1e-5


@dataclass(frozen=True)
class Imprint:
    """A shape whose outline divides the faces with these numbers, for the boundary `name`."""

    name: str
    faces: tuple[int, ...]
    shape: Primitive


@dataclass(frozen=True)
class Cuts:
    """All that is cut into a geometry. The shapes are in the scaled coordinates."""

    regions: Mapping[str, Primitive] = field(default_factory=dict)
    imprints: Sequence[Imprint] = ()

    def __bool__(self) -> bool:
        return bool(self.regions or self.imprints)

    def are_curved(self, dim: int) -> bool:
        """Whether they add a curve. In 2D, an imprint adds only points."""
        imprinted = [imprint.shape for imprint in self.imprints if dim == 3]
        return any(shape.is_round for shape in (*self.regions.values(), *imprinted))

    def as_record(self) -> dict[str, Any]:
        return {
            "regions": {name: shape.as_table() for name, shape in self.regions.items()},
            "imprints": [[each.name, each.faces, each.shape.as_table()] for each in self.imprints],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Cuts":
        regions = {name: read_primitive(table, name) for name, table in record["regions"].items()}
        imprints = [
            Imprint(name, tuple(faces), read_primitive(table, name))
            for name, faces, table in record["imprints"]
        ]
        return cls(regions, imprints)


NO_CUTS = Cuts()


def keep_numbers(shape: Shape) -> None:
    """Write each face's number into its name, which outlasts cutting and healing.

    `as_numbered` reads it back.
    """
    sides = sides_of(shape)
    if not any(_NUMBERED in (side.name or "") for side in sides):
        for number, side in enumerate(sides, start=1):
            side.name = numbered_name(side.name or "", number)


def numbered_name(name: str, number: int) -> str:
    return f"{name}{_NUMBERED}{number}"


def number_of(name: str | None) -> int | None:
    """The number that `keep_numbers` has written into a face's name. A region's cut has none."""
    _, marked, number = (name or "").rpartition(_NUMBERED)
    return int(number) if marked else None


def as_numbered(boundaries: tuple[Group, ...]) -> tuple[Group, ...]:
    """The faces as they were before shapes or healing cut them.

    The cuts themselves have no number.
    """
    if not any(_NUMBERED in group.name for group in boundaries):
        return boundaries
    parts: dict[tuple[int, str], tuple[int, ...]] = {}
    for group in boundaries:
        name, marked, number = group.name.rpartition(_NUMBERED)
        if marked:
            parts[int(number), name] = parts.get((int(number), name), ()) + group.parts
    return tuple(Group(number, name, own) for (number, name), own in sorted(parts.items()))


def with_cuts(assembly: Assembly, cuts: Cuts, scale: float) -> Assembly:
    """Cut the regions, and then the faces. `scale` leads to the shapes' coordinates."""
    if not cuts:
        return assembly
    keep_numbers(assembly.shape)
    cutter = _Cutter(assembly, scale)
    for name, shape in cuts.regions.items():
        cutter.cut_region(name, shape)
    cutter.glue()
    cutter.imprint(cuts.imprints)
    return cutter.assembly(list(cuts.regions))


@dataclass(frozen=True)
class _Fragment:
    """A solid, or a face in 2D, with the number of the `piece` that it was cut from."""

    shape: Shape
    piece: int
    regions: frozenset[str] = frozenset()


class _Cutter:
    """Holds an assembly's fragments while it is cut."""

    def __init__(self, assembly: Assembly, scale: float) -> None:
        self._original = assembly
        self._frame = assembly.frame.scaled(scale)
        self._dim = 3 if assembly.shape.solids else 2
        # OpenCASCADE's box includes the shape's tolerance.
        self._extent = self._frame.outward(box_of(assembly.shape)[:, : self._dim].round(4))
        self._shape = assembly.shape
        self._fragments = [
            _Fragment(piece, number)
            for number, piece in enumerate(pieces_of(assembly.shape), start=1)
        ]

    def cut_region(self, name: str, shape: Primitive) -> None:
        key = f"domain.regions.{name}"
        if any(group.name == name for group in self._original.solids.regions):
            raise InputError(f"{key}: the domain has that name already. Choose another.")
        tool = self._tool(key, shape)
        fragments = []
        for fragment in self._fragments:
            inside = tool.common(fragment.shape, self._dim)
            if not inside:
                fragments.append(fragment)
                continue
            outside = tool.rest(fragment.shape, self._dim)
            size = sum(each.mass for each in (*inside, *outside))
            if not abs(size / fragment.shape.mass - 1) < _SAME_SIZE:
                raise _cannot_cut(key)
            fragments += [
                _Fragment(each, fragment.piece, fragment.regions | {name}) for each in inside
            ]
            fragments += [replace(fragment, shape=each) for each in outside]
        if not any(name in fragment.regions for fragment in fragments):
            raise InputError(
                f"{key}: matches nothing. "
                f"The domain's bounding box is {bounding_box(self._extent)}."
            )
        self._fragments = fragments

    def imprint(self, imprints: Sequence[Imprint]) -> None:
        sides = sides_of(self._shape)
        marks = []
        for imprint in imprints:
            tool = self._tool(f"domain.boundaries.{imprint.name}", imprint.shape)
            own = [side for side in sides if number_of(side.name) in imprint.faces]
            marks += [mark for side in own for mark in tool.common(side, self._dim - 1)]
        if marks:
            self.glue(marks)

    def glue(self, marks: Sequence[Shape] = ()) -> None:
        """Make the fragments share their faces, and divide those along the `marks` on them."""
        shapes = [fragment.shape for fragment in self._fragments]
        # A piece inherits the name of the fragment that it comes from.
        for index, shape in enumerate(shapes):
            shape.name = str(index)
        if marks:
            glued = occ.Compound(pieces_of(occ.Glue([*shapes, *marks])))
        else:
            glued = occ.Glue(shapes) if len(shapes) > 1 else shapes[0]
        pieces = pieces_of(glued)
        if {piece.name for piece in pieces} != set(map(str, range(len(shapes)))):
            raise _cannot_cut("domain.boundaries" if marks else "domain.regions")
        self._shape = glued
        self._fragments = [
            replace(self._fragments[int(piece.name)], shape=piece) for piece in pieces
        ]

    def assembly(self, names: Sequence[str]) -> Assembly:
        """The result, in which the regions with these `names` follow the original ones."""
        solids = self._original.solids
        by_part = dict(enumerate(self._fragments, start=1))
        regions = []
        for group in solids.regions:
            parts = [part for part, fragment in by_part.items() if fragment.piece in group.parts]
            regions.append(replace(group, parts=tuple(parts)))
        highest = max((group.number for group in regions), default=0)
        for number, name in enumerate(names, start=highest + 1):
            parts = [part for part, fragment in by_part.items() if name in fragment.regions]
            regions.append(Group(number, name, tuple(parts)))
        bodies = tuple(solids.bodies[fragment.piece - 1] for fragment in self._fragments)
        solids = replace(solids, regions=tuple(regions), bodies=bodies)
        return replace(self._original, shape=self._shape, solids=solids)

    def _tool(self, key: str, shape: Primitive) -> Tool:
        try:
            require_dimension(shape.bounds[0], self._dim)
            _require_cuttable(shape, self._extent)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        return Tool(shape, self._frame, self._extent)


def _require_cuttable(shape: Primitive, extent: np.ndarray) -> None:
    least = _THINNEST * np.ptp(extent, axis=0).max()
    if shape.thickness < least:
        raise InputError(
            f"it is only {shape.thickness:.3g} across, and the least that can be cut into this "
            f"domain is {least:.3g}. The domain's bounding box is {bounding_box(extent)}."
        )


def _cannot_cut(key: str) -> InputError:
    return InputError(
        f"{key}: OpenCASCADE could not cut a shape into the domain. "
        "Move or resize one that only just touches a face or another shape."
    )
