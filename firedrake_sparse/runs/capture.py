"""A level as a row of the history, and as fields on rank 0."""

from typing import cast

import firedrake as fd
import numpy as np

from ..common.parallel import collect_rows
from ..common.stack import entry_point
from ..discretisation.spaces import Spaces
from ..inputs.options import PARTS
from ..loop.level import Level
from ..meshes.origins import origin
from ..solvers.solution import Solution, model_of, scheme_of
from ..storage.history import COLUMNS, Row
from ..storage.snapshot import Field


def history_row(level: Level) -> Row:
    figures: dict[str, float | None] = {"level": level.number}
    for name, norms in (("estimator", level.estimate), ("error", level.true_error)):
        figures |= {f"{name}_{part}": getattr(norms, part) if norms else None for part in PARTS}
    rest = {
        name: getattr(level if hasattr(level, name) else level.solution, name)
        for name in COLUMNS
        if name not in figures
    }
    return cast(Row, {name: (figures | rest)[name] for name in COLUMNS})


def solution_fields(result: Level | Solution) -> dict[str, fd.Function]:
    if isinstance(result, Level):
        return solution_fields(result.solution) | {"indicator": result.indicator}
    return {name: getattr(result, name) for name in PARTS}


@entry_point
def gather_fields(result: Level | Solution) -> dict[str, Field]:
    """Everything that restoring or drawing it needs. Only rank 0 gets the values."""
    solution = result.solution if isinstance(result, Level) else result
    model, fields = model_of(solution), solution_fields(result)
    if isinstance(result, Level):
        fields |= {f"indicator_{part}": field for part, field in result.estimate.indicators.items()}
        if result.marking_indicator is not result.indicator:
            fields["marking_indicator"] = result.marking_indicator
    fields |= {"target": model.loads.target.mean(model.spaces), **scheme_of(solution).varying_bounds()}
    for name, region in (("control_region", model.control.measure), ("observation_region", model.observation.measure)):
        if region.indicator is not None:
            fields[name] = region.indicator
    return {name: _gathered(model.spaces, field) for name, field in fields.items()}


def corner_ranks(spaces: Spaces) -> np.ndarray:
    """For each cell, the place of each corner when they are sorted by vertex row: an order that all agree on."""
    return spaces.vertex_rows.T.argsort(axis=1).argsort(axis=1)


def _gathered(spaces: Spaces, field: fd.Function) -> Field:
    record, space = origin(spaces.mesh), field.function_space()
    if space == spaces.linear:
        return Field("vertices", collect_rows(spaces.comm, record.vertices, field.dat.data_ro))
    if space == spaces.constant:
        return Field("cells", collect_rows(spaces.comm, record.cells, field.dat.data_ro))
    in_order = np.take_along_axis(spaces.at_corners(field).T, corner_ranks(spaces).argsort(axis=1), axis=1)
    values = collect_rows(spaces.comm, record.cells, in_order)
    if record.on_root is not None:
        values = np.take_along_axis(values, record.whole.arrays.cells.argsort(axis=1).argsort(axis=1), axis=1)
    return Field("corners", values)
