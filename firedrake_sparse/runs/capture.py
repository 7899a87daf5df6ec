"""A level as a row of the history, and as fields on rank 0."""

from typing import Any

import firedrake as fd
import numpy as np

from ..discretisation.spaces import Spaces
from ..files.history import COLUMNS, Row
from ..files.snapshot import Field
from ..level import Level
from ..meshes.plex import origin
from ..meshes.refinement import collect
from ..options import PARTS
from ..schemes import SCHEMES
from ..solution import Solution
from ..stack import entry_point


def history_row(level: Level) -> Row:
    figures: dict[str, Any] = {"level": level.number}
    for name, norms in (("estimator", level.estimate), ("error", level.true_error)):
        figures |= {f"{name}_{part}": norms and getattr(norms, part) for part in PARTS}
    return {
        name: figures[name] if name in figures else getattr(level if hasattr(level, name) else level.solution, name)
        for name in COLUMNS
    }


def solution_fields(result: Level | Solution) -> dict[str, fd.Function]:
    if isinstance(result, Level):
        return solution_fields(result.solution) | {"indicator": result.indicator}
    return {name: getattr(result, name) for name in PARTS}


@entry_point
def gather_fields(result: Level | Solution) -> dict[str, Field]:
    """Everything that restoring or drawing it needs. Only rank 0 gets the values."""
    solution = result.solution if isinstance(result, Level) else result
    data, fields = solution._data, solution_fields(result)
    if isinstance(result, Level):
        fields |= {f"indicator_{part}": field for part, field in result.estimate.indicators.items()}
        if result.marking_indicator is not result.indicator:
            fields["marking_indicator"] = result.marking_indicator
    fields |= {"target": data.projected_target.mean(data.spaces), **SCHEMES[solution.scheme].varying_bounds(data)}
    for name, region in (("control_region", data.controlled), ("observation_region", data.observed)):
        if region is not None:
            fields[name] = region
    return {name: _gathered(data.spaces, field) for name, field in fields.items()}


def corner_ranks(spaces: Spaces) -> np.ndarray:
    """For each cell, the place of each corner when they are sorted by vertex row: an order that all agree on."""
    return spaces.vertex_rows.T.argsort(axis=1).argsort(axis=1)


def _gathered(spaces: Spaces, field: fd.Function) -> Field:
    record, space = origin(spaces.mesh), field.function_space()
    if space == spaces.linear:
        return Field("vertices", collect(spaces.comm, record.vertices, field.dat.data_ro))
    if space == spaces.constant:
        return Field("cells", collect(spaces.comm, record.cells, field.dat.data_ro))
    in_order = np.take_along_axis(spaces.at_corners(field).T, corner_ranks(spaces).argsort(axis=1), axis=1)
    values = collect(spaces.comm, record.cells, in_order)
    if record.arrays is not None:
        values = np.take_along_axis(values, record.arrays.cells.argsort(axis=1).argsort(axis=1), axis=1)
    return Field("corners", values)
