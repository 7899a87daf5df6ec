"""The tables of a mesh's regions and boundaries that `check` prints."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import FirstMesh, Group, extent_of, format_point, normals_of, signed_volumes
from ..inputs.entries import region_tables
from ..inputs.settings import Settings
from ..inputs.units import Units, heading
from ..inputs.values import Tag

# A list is cut after this many rows, but never among those that the problem names.
_MOST_ROWS = 20
# The widest size with six digits, as in 1.23456e-05.
_SIZE_WIDTH = 11
_MEASURES = {1: "length", 2: "area", 3: "volume"}


@dataclass(frozen=True)
class _TaggedSimplices:
    """A mesh's cells or facets, with their `noun` and their `measure` as headings."""

    noun: str
    measure: str
    parts: np.ndarray
    sizes: np.ndarray
    centres: np.ndarray


def tag_tables(first: FirstMesh, settings: Settings) -> Iterator[str]:
    """The lines that list the regions, the boundaries and the colours."""
    mesh = first.arrays
    extent = extent_of(mesh.points)
    units = settings.problem.units
    cells = _TaggedSimplices(
        noun="cells",
        measure=heading(_MEASURES[mesh.dim], units.of_size(mesh.dim)),
        parts=mesh.cell_parts,
        sizes=np.abs(signed_volumes(mesh.points, mesh.cells)),
        centres=mesh.points[mesh.cells].mean(axis=1),
    )
    in_tables = [tag for table in region_tables(settings.problem).values() for tag in table]
    yield "\nRegions:"
    yield from _table(cells, mesh.regions, [*settings.domain.regions, *in_tables], extent, units)

    corners = mesh.points[mesh.facets]
    facets = _TaggedSimplices(
        noun="facets",
        measure=heading(_MEASURES[mesh.dim - 1], units.of_size(mesh.dim - 1)),
        parts=mesh.facet_parts,
        sizes=np.linalg.norm(normals_of(corners), axis=1),
        centres=corners.mean(axis=1),
    )
    named = [*settings.domain.boundaries, *settings.problem.boundary]
    yield "\nBoundaries:"
    yield from _table(facets, mesh.boundaries, named, extent, units)

    if first.colours:
        counts = [f"{code} on {len(faces)} face(s)" for code, faces in first.colours.items()]
        yield "\nColours: " + ", ".join(counts)


def _table(
    simplices: _TaggedSimplices,
    groups: Sequence[Group],
    named: Iterable[Tag],
    extent: float,
    units: Units,
) -> Iterator[str]:
    sound = [group for group in groups if not group.fault]
    shown = _shown(sound, set(map(str, named)))
    rows = [
        (str(group.number), group.name, np.isin(simplices.parts, group.parts)) for group in shown
    ]
    untagged = ~np.isin(simplices.parts, [part for group in groups for part in group.parts])
    if untagged.any():
        rows.append(("", "(untagged)", untagged))
    width = max(len("name"), *(len(name) for _, name, _ in rows))
    measure = simplices.measure.ljust(_SIZE_WIDTH)
    place = heading("centre", units.of_length)
    yield f"  number  {'name':{width}}  {simplices.noun:>9}  {measure}  {place}"
    for number, name, members in rows:
        sizes = simplices.sizes[members]
        centre = format_point(np.average(simplices.centres[members], axis=0, weights=sizes), extent)
        size = f"{sizes.sum():.6g}".ljust(len(measure))
        yield f"  {number:>6}  {name:{width}}  {len(sizes):9,}  {size}  {centre}"
    if len(shown) < len(sound):
        yield f"  and {len(sound) - len(shown):,} more. --view FILE.html shows every face."


def _shown(groups: list[Group], named: set[str]) -> list[Group]:
    """The groups that the problem names, and as many others as fit: those with names first."""
    own = [group for group in groups if {group.name, str(group.number)} & named]
    others = [group for group in groups if not {group.name, str(group.number)} & named]
    if len(groups) > _MOST_ROWS:
        others.sort(key=lambda group: not group.name)
    return own + others[: max(_MOST_ROWS - len(own), 0)]
