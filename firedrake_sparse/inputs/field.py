"""A field from a file or from arrays, before it is read."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from ..common.errors import InputError
from .keys import Key, Number, Reading, given_keys, in_file, read_by, read_number
from .values import Sampled, as_number, as_positive

NEAREST = "nearest"
SUFFIXES = {
    "table": (".csv", ".tsv", ".txt", ".dat", ".xyz"),
    "mesh": (".vtu", ".vtk", ".xdmf", ".xmf"),
    "grid": (".png", ".tif", ".tiff", ".npy"),
}
# The keys that only some kinds of data take.
_ONLY_FOR = {
    "coordinates": ("table", "points"),
    "extent": ("grid", "table"),
    "range": ("grid",),
    "time": ("table", "mesh"),
}


def _read_outside(value: object, reading: Reading) -> object:
    return value if value == NEAREST else read_number(value, reading)


_File = Annotated[str | Path | None, in_file(str)]
_Columns = Annotated[Sequence[str] | None, in_file(list[str])]
_Extent = Annotated[Sequence[Sequence[float]] | None, in_file(list[list[Number]])]
_Range = Annotated[Sequence[float] | None, in_file(list[Number])]
_Outside = Annotated[float | str, read_by(_read_outside)]


@dataclass(frozen=True, eq=False)
class Field(Sampled):
    """Data that are known by their values.

    Give a `file` or a run's directory; or scattered `points` with their `values`; or `values`
    alone, which are then a grid.
    """

    file: Annotated[_File, Key("a table, a mesh with a field, a grid, or a run")] = None
    _: KW_ONLY
    points: ArrayLike | None = field(default=None, repr=False)
    values: ArrayLike | None = field(default=None, repr=False)
    value: Annotated[str | None, Key("the column, array or colour that has the values")] = None
    coordinates: Annotated[_Columns, Key("the columns for x, y and z")] = None
    scale: Annotated[Number | None, Key("multiplies the coordinates")] = None
    extent: Annotated[_Extent, Key("where a grid or a matrix lies")] = None
    range: Annotated[_Range, Key("the values of black and white")] = None
    outside: Annotated[_Outside | None, Key("the value where there are no data, or nearest")] = None
    time: Annotated[Number | None, Key("which step, of a file that has several")] = None

    def __post_init__(self) -> None:
        self._check_origin()
        self._check_keys_suit_kind()
        self._read_numbers()
        self._check_lists()

    @property
    def kind(self) -> str:
        """Where the values come from: a "table", a "mesh", a "grid", "points" or a "run"."""
        if self.file is None:
            return "grid" if self.points is None else "points"
        path = Path(self.file).expanduser()
        if path.is_dir():
            return "run"
        for kind, suffixes in SUFFIXES.items():
            if path.suffix.lower() in suffixes:
                return kind
        if path.is_file():
            known = ", ".join(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
            raise InputError(
                f"file: cannot read {str(path)!r}. "
                f"The known formats are {known}, and a run's directory."
            )
        return "run"

    def _check_origin(self) -> None:
        """Require either a file or arrays, and copy the arrays."""
        has_file = self.file is not None
        is_file_alone = has_file and self.points is None and self.values is None
        is_arrays_alone = not has_file and self.values is not None
        if not (is_file_alone or is_arrays_alone):
            raise InputError("file: is required, unless values are given in its place.")
        if has_file and not isinstance(self.file, str | Path):
            raise InputError(
                f"file: must be a path, not {self.file!r:.60}. Give arrays as points= and values=."
            )
        for name in ("points", "values"):
            given = getattr(self, name)
            if given is None:
                continue
            try:
                object.__setattr__(self, name, np.array(given, float))
            except (TypeError, ValueError):
                raise InputError(f"{name}: must be an array of numbers.") from None

    def _check_keys_suit_kind(self) -> None:
        kind = self.kind
        for key, _ in given_keys(self):
            kinds = _ONLY_FOR.get(key.name)
            if kinds and kind not in kinds:
                suited = " or a ".join(each for each in kinds if each != "points")
                raise InputError(f"{key.name}: is for a {suited}, and this is a {kind}.")

    def _read_numbers(self) -> None:
        if self.scale is not None:
            object.__setattr__(self, "scale", as_positive(self.scale, "scale"))
            if self.kind == "grid" and self.extent is None:
                raise InputError("scale: multiplies a grid's extent, so it needs one.")
        if self.time is not None:
            object.__setattr__(self, "time", as_number(self.time, "time"))
        if self.outside not in (None, NEAREST):
            object.__setattr__(self, "outside", as_number(self.outside, "outside"))

    def _check_lists(self) -> None:
        if self.extent is not None and not _are_pairs(self.extent, (1, 2, 3), distinct=True):
            raise InputError(
                "extent: must have two different ends for each axis, as in [[0, 2], [0, 1]]."
            )
        if self.range is not None and not _are_pairs([self.range], (1,), distinct=False):
            raise InputError("range: must be the values of black and white, as in [20, 80].")
        if self.coordinates is not None and not _are_columns(self.coordinates):
            raise InputError(
                'coordinates: must list up to three different columns, as in ["X (mm)", "Y (mm)"].'
            )


def _are_columns(names: Sequence[str]) -> bool:
    """Return whether these are one to three different names."""
    if isinstance(names, str):
        return False
    return 1 <= len(names) <= 3 and len(set(names)) == len(names)


def _are_pairs(given: object, counts: tuple[int, ...], distinct: bool) -> bool:
    """Return whether this lists pairs of finite numbers, as many as one of the `counts`."""
    try:
        pairs = np.array(given, float)
    except (TypeError, ValueError):
        return False
    if pairs.shape not in [(count, 2) for count in counts] or not np.isfinite(pairs).all():
        return False
    return not distinct or bool((pairs[:, 0] != pairs[:, 1]).all())
