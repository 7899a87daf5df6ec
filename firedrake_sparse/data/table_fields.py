"""The field that a table holds."""

from pathlib import Path

import numpy as np

from ..geometry.arrays import extent_of, is_level
from ..inputs.field import Field
from .interpolants import Interpolant, from_points
from .tables import read_table


def read_table_field(field: Field, path: Path, box: np.ndarray) -> tuple[Interpolant, tuple[str, ...]]:
    """Return the field, and notes on what was understood and what was skipped. `box` has the domain's corners."""
    dim = box.shape[1]
    table = read_table(path)
    axes = table.axes(dim, field.coordinates)
    if field.value is not None:
        value = table.column(field.value, "key value")
    elif len(axes) > dim and not table.could_be_values(axes):
        value = axes[-1]  # Over a plane, z is the value.
    else:
        value = table.the_values(axes, "Choose one with value." if table.names else "Give it a header.")
    numbers = table.numbers([*(axis for axis in axes if axis != value), value])
    points = numbers[:, :-1] * (field.scale or 1.0)
    if points.shape[1] > dim and is_level(points[:, 2], extent_of(points)):
        points = points[:, :2]
    return from_points(points, numbers[:, -1], table.lines, "line"), ()
