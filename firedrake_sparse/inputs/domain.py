"""Where a problem is posed: a built-in shape, a polygon or a file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, NamedTuple, cast

import numpy as np
from pydantic import PlainSerializer, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from ..common.errors import InputError, require_choice, require_type
from .choices import Choice, choices, is_tag
from .keys import Key, Number, Ring, in_file, require_choices
from .primitives import is_sequence
from .values import DEFAULT, Tag, as_positive


class Shape(NamedTuple):
    """A built-in shape's dimension, and the cell size of its first mesh by default."""

    dim: int
    maxh: float
    is_round: bool = False


SHAPES = {
    "unit-square": Shape(dim=2, maxh=0.25),
    "l-shape": Shape(dim=2, maxh=0.5),
    "disc": Shape(dim=2, maxh=0.25, is_round=True),
    "unit-cube": Shape(dim=3, maxh=0.25),
    "fichera": Shape(dim=3, maxh=0.5),
    "ball": Shape(dim=3, maxh=0.5, is_round=True),
}
MESH_SUFFIXES = (".msh", ".vol", ".xdmf", ".vtu", ".vtk", ".mesh", ".inp", ".bdf")
GEOMETRY_SUFFIXES = (".in2d", ".geo", ".step", ".iges", ".brep", ".stl")
CAD_SUFFIXES = (".step", ".iges", ".brep")
# Other suffixes of those formats, each with the usual one.
_SAME_FORMAT = {
    ".stp": ".step",
    ".igs": ".iges",
    ".vol.gz": ".vol",
    ".xmf": ".xdmf",
    ".meshb": ".mesh",
    ".nas": ".bdf",
    ".fem": ".bdf",
}
CONTACTS = ("joined", "apart")

# A way to choose faces or regions, as `choices` reads it.
Selector = Tag | Sequence[Tag] | Mapping[str, object]


def _is_choice(region: object) -> bool:
    """Whether a polygon's region is a shape or a list of others, and not a list of corners."""
    if is_sequence(region):
        return len(region) > 0 and all(map(is_tag, region))
    return isinstance(region, Mapping) or is_tag(region)


def _rings_of_a_polygon(
    value: object, as_rings: ValidatorFunctionWrapHandler, known: ValidationInfo
) -> object:
    """Check the regions that a polygon has as rings. All others are left for `Domain` to check."""
    if not isinstance(value, dict):
        return as_rings(value)
    if known.data.get("polygon") is None:
        return value
    return value | as_rings({name: each for name, each in value.items() if not _is_choice(each)})


_RegionsInFile = Annotated[
    dict[str, Ring], WrapValidator(_rings_of_a_polygon), PlainSerializer(lambda value: value)
]
_Regions = Annotated[Mapping[str, Ring | Selector], in_file(_RegionsInFile)]
_Holes = Annotated[Sequence[Ring], in_file(list[Ring])]
_Boundaries = Annotated[Mapping[str, Selector], in_file(dict[str, object])]


@dataclass(frozen=True, kw_only=True)
class Domain:
    """A domain, given by one of `shape`, `polygon` (with `holes`) and `file`.

    `scale` multiplies the coordinates, and `maxh` sizes the first mesh, in the scaled units.
    `contact` says whether bodies that touch, or nearly do, are "joined" or "apart". `boundaries`
    names faces, or parts of them, by where they are. `regions` names shapes that are cut into the
    domain, a file's solids, or a polygon's rings.
    """

    shape: Annotated[str | None, Key("a built-in shape", SHAPES)] = None
    polygon: Annotated[Ring | None, Key("the corners of an outline")] = None
    holes: Annotated[_Holes, Key("the corners of each hole in it")] = ()
    regions: Annotated[_Regions, Key("names for parts of the domain")] = field(default_factory=dict)
    file: Annotated[str | Path | None, in_file(str), Key("a mesh or a geometry")] = None
    maxh: Annotated[Number | None, Key("the first mesh's cell size")] = None
    scale: Annotated[Number | None, Key("multiplies the coordinates")] = None
    contact: Annotated[str | None, Key("whether bodies that touch conduct", CONTACTS)] = None
    boundaries: Annotated[_Boundaries, Key("names for groups of faces")] = field(
        default_factory=dict
    )

    def __post_init__(self) -> None:
        given = [name for name in ("shape", "polygon", "file") if getattr(self, name) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise InputError(f"domain: give exactly one of shape, polygon and file{found}.")
        require_choices(self, "domain.")
        require_type("domain.regions", self.regions, Mapping)
        require_type("domain.boundaries", self.boundaries, Mapping)
        if self.polygon is None and self.holes:
            raise InputError("domain.holes: needs domain.polygon.")
        choices("boundaries", self.boundaries)
        self._check_rings()
        if DEFAULT in self.regions:
            raise InputError(
                f"domain.regions.{DEFAULT}: that name stands for the rest of the domain. "
                "Choose another."
            )
        self.region_choices()
        object.__setattr__(self, "maxh", checked_length(self.maxh, "domain.maxh"))
        object.__setattr__(self, "scale", checked_length(self.scale, "domain.scale"))
        self._check_file()

    @property
    def region_rings(self) -> Mapping[str, Ring]:
        """The corners of each region of a polygon. Any other domain has none."""
        if self.polygon is None:
            return {}
        return {
            name: cast(Ring, each) for name, each in self.regions.items() if not _is_choice(each)
        }

    def region_choices(self) -> dict[str, Choice]:
        """All regions but the `region_rings`."""
        rings = self.region_rings
        others = {name: each for name, each in self.regions.items() if name not in rings}
        for name, region in others.items():
            if is_sequence(region) and _is_ring(region):
                raise InputError(
                    f"domain.regions.{name}: a list of corners needs domain.polygon. "
                    "Other domains take a box, a ball or a cylinder."
                )
        return choices("regions", others)

    @property
    def can_be_cut(self) -> bool:
        """Whether shapes are cut into it: a CAD part, a polygon or a built-in shape."""
        return self.file is None or self.is_cad

    @property
    def has_flat_faces(self) -> bool:
        """Whether it is a polygon, or a built-in shape that is not round."""
        return self.polygon is not None or (
            self.shape is not None and not SHAPES[self.shape].is_round
        )

    @property
    def is_cad(self) -> bool:
        """Whether it comes from a CAD file."""
        return self._format in CAD_SUFFIXES

    @property
    def has_solids(self) -> bool:
        """Whether its regions are bodies, which `contact` can set apart."""
        return self.is_cad or self._format == ".geo"

    @property
    def _format(self) -> str | None:
        return None if self.file is None else format_of(Path(self.file))

    def _check_rings(self) -> None:
        rings = {"polygon": self.polygon}
        for index, hole in enumerate(self.holes):
            rings[f"holes[{index}]"] = hole
        for name, region in self.region_rings.items():
            rings[f"regions.{name}"] = region
        for key, ring in rings.items():
            if ring is not None and not _is_ring(ring):
                raise InputError(
                    f"domain.{key}: needs at least three different corners, each [x, y]."
                )

    def _check_file(self) -> None:
        suffix = self._format
        if suffix is None:
            return
        if suffix not in MESH_SUFFIXES + GEOMETRY_SUFFIXES:
            known = ", ".join([*MESH_SUFFIXES, *GEOMETRY_SUFFIXES, *_SAME_FORMAT])
            raise InputError(
                f"domain.file: cannot read {str(self.file)!r}. The known formats are {known}."
            )
        if suffix in MESH_SUFFIXES and self.maxh is not None:
            raise InputError(
                f"domain.maxh: has no effect on a {suffix} file, which is already a mesh."
            )


def format_of(path: Path) -> str:
    """Return the usual suffix of the file's format."""
    for other, usual in _SAME_FORMAT.items():
        if path.name.lower().endswith(other):
            return usual
    return path.suffix.lower()


def format_of_source(source: object) -> str | None:
    """Return the format of the file that a `Domain` or a path names, or None if it names none."""
    file = source.file if isinstance(source, Domain) else source
    return format_of(Path(file)) if isinstance(file, str | os.PathLike) else None


def checked_length(length: float | None, key: str) -> float | None:
    """Return a length as a positive number, or None if it is not given."""
    return None if length is None else as_positive(length, key)


def checked_contact(contact: str | None, key: str) -> str | None:
    """Return a value of `contact`, which must be one of `CONTACTS` or None."""
    if contact is not None:
        require_choice(key, contact, CONTACTS)
    return contact


def _is_ring(ring: Ring) -> bool:
    try:
        corners = np.asarray(ring, float)
    except (TypeError, ValueError):
        return False
    if corners.shape[1:] != (2,) or not np.isfinite(corners).all():
        return False
    return len(np.unique(corners, axis=0)) >= 3
