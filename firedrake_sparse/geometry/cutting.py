"""Cut boxes into a CAD assembly as regions, and keep its faces' numbers meanwhile."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from netgen import occ

from ..common.errors import InputError
from ..inputs.choices import Box
from .arrays import Group, bounding_box
from .cad import Assembly, Shape, box_of, pieces_of, sides_of

_NUMBERED = " @ face "


def keep_numbers(shape: Shape) -> None:
    """Write each face's number into its name, which outlasts cutting and healing.

    `as_numbered` reads it back.
    """
    sides = sides_of(shape)
    if not any(_NUMBERED in (side.name or "") for side in sides):
        for number, side in enumerate(sides, start=1):
            side.name = f"{side.name or ''}{_NUMBERED}{number}"


def number_of(name: str | None) -> int | None:
    """The number that `keep_numbers` has written into a face's name. A box's cut has none."""
    _, marked, number = (name or "").rpartition(_NUMBERED)
    return int(number) if marked else None


def with_boxes(assembly: Assembly, boxes: Mapping[str, Box], scale: float) -> Assembly:
    """The boxes are in the scaled coordinates."""
    if not boxes:
        return assembly
    frame = assembly.frame.scaled(scale)
    dim = 3 if assembly.shape.solids else 2
    keep_numbers(assembly.shape)
    # Each fragment, the number of the piece that it comes from, and the boxes that it is in.
    fragments = [
        (piece, number, frozenset[str]())
        for number, piece in enumerate(pieces_of(assembly.shape), start=1)
    ]
    # OpenCASCADE's box includes the shape's tolerance.
    extent = frame.outward(box_of(assembly.shape)[:, :dim].round(4))
    for name, box in boxes.items():
        if len(box.low) != dim:
            raise InputError(
                f"domain.regions.{name}: "
                f"its points have {len(box.low)} coordinates, but the domain is {dim}D."
            )
        margin = np.ptp(extent, axis=0).max()
        tool = _tool(
            *frame.inward(np.clip([box.low, box.high], extent[0] - margin, extent[1] + margin))
        )
        fragments = [
            (each, number, names | added)
            for piece, number, names in fragments
            for result, added in ((piece * tool, {name}), (piece - tool, set())) if tool is not None
            for each in (result.solids if dim == 3 else result.faces)
        ]  # fmt: skip
        if not any(name in names for _, _, names in fragments):
            raise InputError(
                f"domain.regions.{name}: matches nothing. "
                f"The domain's bounding box is {bounding_box(extent)}."
            )
    for index, (piece, _, _) in enumerate(fragments):
        piece.name = str(index)
    shape = (
        occ.Glue([piece for piece, _, _ in fragments]) if len(fragments) > 1 else fragments[0][0]
    )
    origins = {
        part: fragments[int(piece.name)] for part, piece in enumerate(pieces_of(shape), start=1)
    }
    regions = [
        replace(
            group,
            parts=tuple(part for part, (_, number, _) in origins.items() if number in group.parts),
        )
        for group in assembly.solids.regions
    ]
    for number, name in enumerate(boxes, start=max(group.number for group in regions) + 1):
        if any(group.name == name for group in regions):
            raise InputError(
                f"domain.regions.{name}: the domain has that name already. Choose another."
            )
        regions.append(
            Group(
                number,
                name,
                tuple(part for part, (_, _, names) in origins.items() if name in names),
            )
        )
    bodies = tuple(assembly.solids.bodies[number - 1] for _, number, _ in origins.values())
    return Assembly(
        shape, assembly.frame, replace(assembly.solids, regions=tuple(regions), bodies=bodies)
    )


def _tool(low: np.ndarray, high: np.ndarray) -> Shape | None:
    if not (low < high).all():
        return None
    if len(low) == 3:
        return occ.Box(tuple(low), tuple(high))
    return occ.WorkPlane().MoveTo(*low).Rectangle(*(high - low)).Face()


def as_numbered(boundaries: tuple[Group, ...]) -> tuple[Group, ...]:
    """The faces as they were before boxes or healing cut them.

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
