"""A `Field` that has been read, and placed over a domain."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common.errors import InputError
from ..geometry.arrays import bounding_box, extent_of
from ..inputs.field import NEAREST, Field
from ..inputs.units import NO_UNITS, Units
from .base import Interpolant
from .grids import grid_of, read_array
from .interpolants import from_points
from .table_fields import read_table_field
from .tables.stated_units import temperature_conflict

# Data that are this many times as large as the domain are taken to be in other units.
_DWARFING = 20
# By the kind of field, how to say that it has fewer axes than the domain.
_ADVICE_ON_FEWER_AXES = {"grid": "Give an extent for its axes", "table": "Name its coordinates"}


@dataclass(frozen=True)
class Covered:
    """The `share` of a place that a field covers, with `notes` on how it is interpolated there."""

    share: float
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Source:
    """A field that has a value everywhere.

    It is constant along the axes that its `interpolant` lacks. `notes` has sentences on what was
    understood of its file, and on what was skipped. `uses` has what it covered of the place where
    each key first used it. If its values are temperatures in another unit than the state's,
    `conflict` says so.
    """

    key: str
    interpolant: Interpolant
    outside: float | str | None = None
    notes: tuple[str, ...] = ()
    uses: dict[str, Covered] = dataclasses.field(default_factory=dict)
    conflict: str | None = None

    @property
    def takes_nearest(self) -> bool:
        """Whether a place without data takes the nearest value, and not a number."""
        return self.outside in (None, NEAREST)

    def own(self, points: np.ndarray) -> np.ndarray:
        """Return the points' coordinates along the axes that the data have."""
        return points[:, : self.interpolant.box.shape[1]]

    def among(self, points: np.ndarray) -> np.ndarray:
        """Return the values at the points, and NaN where there are no data."""
        return self.interpolant.among(self.own(points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.among(points)
        missing = np.isnan(values)
        if not self.takes_nearest:
            values[missing] = self.outside
        elif missing.any():
            values[missing] = self.interpolant.nearest(self.own(points[missing]))[0]
        return values


def read_source(field: Field, key: str, box: np.ndarray, units: Units = NO_UNITS) -> Source:
    """Read a field, which messages call `key`. `box` has two corners of the domain."""
    try:
        interpolant, notes = _read(field, box, units)
        _require_suited(field, interpolant.box, box, units)
    except InputError as error:
        subject = f"{key}: {field.file}" if field.file else key
        raise InputError(f"{subject}: {error}") from None
    conflict = temperature_conflict(interpolant.value_unit, units)
    return Source(key, interpolant, field.outside, notes, conflict=conflict)


def _require_suited(field: Field, data_box: np.ndarray, box: np.ndarray, units: Units) -> None:
    """Refuse data of another dimension than the domain's, or plainly in other units."""
    own_dim = data_box.shape[1]
    dim = box.shape[1]
    mismatch = f"its data are {own_dim}D, and the domain is {dim}D."
    if own_dim > dim:
        raise InputError(mismatch)
    if own_dim < dim and field.coordinates is None and field.extent is None:
        advice = _ADVICE_ON_FEWER_AXES.get(field.kind)
        if advice is None:
            raise InputError(mismatch)
        raise InputError(f"{mismatch} {advice}, and it is constant along the others.")
    if field.scale is None and extent_of(data_box) > _DWARFING * extent_of(box):
        advice = (
            "If the units differ, give scale, such as 1e-3 from millimetres to metres. "
            "If not, give scale = 1."
        )
        if units.length is not None:
            advice = (
                f"Both are taken to be in {units.length}, as units.length says. "
                f"If the domain is, give scale: the factor from the file's unit to {units.length}."
            )
        raise InputError(
            f"its data reach {bounding_box(data_box)}, and the domain only {bounding_box(box)}. "
            + advice
        )


def _read(field: Field, box: np.ndarray, units: Units) -> tuple[Interpolant, tuple[str, ...]]:
    """Return the field's interpolant, and notes on how it was read."""
    path = Path(field.file or "").expanduser()
    if field.file is not None and not path.exists():
        raise InputError("there is no such file or directory.")
    if field.kind == "table":
        return read_table_field(field, path, box, units)
    if field.kind == "points":
        return _read_points(field), ()
    try:
        if field.kind == "grid":
            return _read_grid(field, path, box)
        from .mesh_files import read_mesh_field, read_run_field  # VTK is slow to import.

        if field.kind == "run":
            return read_run_field(field, path, units)
        return read_mesh_field(field, path, box.shape[1])
    except InputError:
        raise
    except Exception as error:  # A library's parser meets bad input with any exception.
        cause = f"{type(error).__name__}: {error!s:.200}"
        raise InputError(f"it could not be read ({cause}). It may be truncated.") from None


def _read_points(field: Field) -> Interpolant:
    """Return the interpolant of the points and values that a `Field` holds itself."""
    points = np.asarray(field.points) * (field.scale or 1.0)
    values = np.asarray(field.values)
    has_points = points.ndim == 2 and len(points) > 0
    if not has_points or values.shape not in ((len(points),), (len(points), 1)):
        raise InputError(
            "points must have a row for each of the values, "
            f"and have {points.shape} for {values.shape}."
        )
    values = values.ravel()
    is_gap = np.isnan(values) & (field.outside is not None)
    is_sound = np.isfinite(points).all(axis=1) & (np.isfinite(values) | is_gap)
    faults = np.flatnonzero(~is_sound)
    if faults.size:
        raise InputError(f"row {faults[0]} is not finite.")
    return from_points(points, values, np.arange(len(points)), "row")


def _read_grid(field: Field, path: Path, box: np.ndarray) -> tuple[Interpolant, tuple[str, ...]]:
    """Return the interpolant of a picture or an array, and notes on how it was read."""
    is_picture = field.file is not None and path.suffix.lower() != ".npy"
    notes: tuple[str, ...] = ()
    if is_picture:
        from .pictures import read_picture  # Only pictures need its libraries.

        values, notes = read_picture(path, field.value)
    elif field.file is None:
        values = np.asarray(field.values)
    else:
        values = read_array(path)
    if field.outside is None and np.isnan(values).any():
        raise InputError(
            "it has gaps: pixels that are transparent, NaN or marked as no data. "
            'Give outside = "nearest", or a number for them.'
        )
    if field.range is not None:
        black, white = field.range
        values = black + (white - black) * values
    extent = box.T[: values.ndim]
    if field.extent is not None:
        extent = np.array(field.extent) * (field.scale or 1.0)
    if len(extent) != values.ndim:
        raise InputError(
            f"it has {values.ndim} axes, and its extent or the domain has {len(extent)}."
        )
    return grid_of(values, extent, is_picture), notes
