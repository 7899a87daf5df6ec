"""A `Field` that has been read, and placed over a domain."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common.errors import InputError
from ..geometry.arrays import bounding_box, extent_of
from ..inputs.field import NEAREST, Field
from .interpolants import Interpolant, from_points
from .table_fields import read_table_field

# Shares of its own extent by which a place may reach beyond the data's bounding box, and beyond the nearest of them.
_BEYOND_BOX, _BEYOND_DATA = 0.15, 0.3
# Data that are this many times as large as the domain are taken to be in other units.
_DWARFING = 20


@dataclass(frozen=True)
class Source:
    """It is constant along the axes that its `interpolant` lacks."""

    key: str
    interpolant: Interpolant
    outside: float | str | None = None
    notes: tuple[str, ...] = ()

    def among(self, points: np.ndarray) -> np.ndarray:
        return self.interpolant.among(self._own(points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.among(points)
        if (missing := np.isnan(values)).any():
            is_nearest = self.outside in (None, NEAREST)
            values[missing] = self.interpolant.nearest(self._own(points[missing]))[0] if is_nearest else self.outside
        return values

    def fault_in_covering(self, points: np.ndarray, box: np.ndarray) -> str | None:
        """Why it cannot serve at these points, which are some of those in the `box` where it is used."""
        own, box, data = self._own(points), self._own(box), self.interpolant.box
        if self.outside is not None:
            return None
        size, missing = extent_of(box), own[np.isnan(self.interpolant.among(own))]
        distances = self.interpolant.nearest(missing)[1]
        beyond = max((data[0] - box[0]).max(), (box[1] - data[1]).max())
        if beyond > _BEYOND_BOX * size or (distances > _BEYOND_DATA * size).any():
            return (
                f"reaches {bounding_box(box)}, well beyond the data, which reach {bounding_box(data)}. "
                'If the units differ, give scale. Otherwise give outside = "nearest", or a number.'
            )
        return None

    def _own(self, points: np.ndarray) -> np.ndarray:
        return points[:, : self.interpolant.box.shape[1]]


def read_source(field: Field, key: str, box: np.ndarray) -> Source:
    """`box` has two corners of the domain."""
    try:
        interpolant, notes = _interpolant(field, box)
        dim = box.shape[1]
        own = interpolant.box.shape[1]
        if own > dim or (own < dim and field.coordinates is None and field.extent is None):
            advice = {"grid": " Give an extent for its axes", "table": " Name its coordinates"}.get(field.kind)
            advice = f"{advice}, and it is constant along the others." if advice and own < dim else ""
            raise InputError(f"its data are {own}D, and the domain is {dim}D.{advice}")
        if field.scale is None and extent_of(interpolant.box) > _DWARFING * extent_of(box):
            raise InputError(
                f"its data reach {bounding_box(interpolant.box)}, and the domain only {bounding_box(box)}. "
                "If the units differ, give scale, such as 1e-3 from millimetres to metres. If not, give scale = 1."
            )
    except InputError as error:
        raise InputError(f"{key}: {field.file}: {error}" if field.file else f"{key}: {error}") from None
    return Source(key, interpolant, field.outside, notes)


def _interpolant(field: Field, box: np.ndarray) -> tuple[Interpolant, tuple[str, ...]]:
    path, scale = Path(field.file or "").expanduser(), field.scale or 1.0
    if field.file is not None and not path.exists():
        raise InputError("there is no such file or directory.")
    if field.kind == "table":
        return read_table_field(field, path, box)
    if field.kind == "points":
        return _arrays(np.asarray(field.points) * scale, np.asarray(field.values)), ()
    try:
        if field.kind == "grid":
            return _grid(field, path, box), ()
        from .mesh_fields import read_mesh_field, read_run_field  # VTK is slow to import.

        return (read_run_field if field.kind == "run" else read_mesh_field)(path, field.value, scale), ()
    except InputError:
        raise
    except Exception as error:  # A parser meets bad input with any exception.
        raise InputError(
            f"it could not be read ({type(error).__name__}: {error!s:.200}). It may be truncated."
        ) from None


def _arrays(points: np.ndarray, values: np.ndarray) -> Interpolant:
    if points.ndim != 2 or not len(points) or values.shape not in ((len(points),), (len(points), 1)):
        raise InputError(f"points must have a row for each of the values, and have {points.shape} for {values.shape}.")
    if (faults := np.flatnonzero(~np.isfinite(np.column_stack([points, values])).all(axis=1))).size:
        raise InputError(f"row {faults[0]} is not finite.")
    return from_points(points, values.ravel(), np.arange(len(points)), "row")


def _grid(field: Field, path: Path, box: np.ndarray) -> Interpolant:
    from . import grids  # Only pictures need Pillow.

    if is_picture := field.file is not None and path.suffix.lower() != ".npy":
        values = grids.read_picture(path, field.value)
    else:
        values = np.asarray(field.values) if field.file is None else grids.read_array(path)
    if field.outside is None and np.isnan(values).any():
        raise InputError('it has gaps: transparent pixels, or NaN. Give outside = "nearest", or a number for them.')
    if field.range is not None:
        values = field.range[0] + (field.range[1] - field.range[0]) * values
    extent = box.T[: values.ndim] if field.extent is None else np.array(field.extent) * (field.scale or 1.0)
    if len(extent) != values.ndim:
        raise InputError(f"it has {values.ndim} axes, and its extent or the domain has {len(extent)}.")
    return grids.grid_of(values, extent, is_picture)
