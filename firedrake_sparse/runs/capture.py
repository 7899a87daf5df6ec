"""A level as a row of the history, and as fields on rank 0."""

from typing import cast

import firedrake as fd
import numpy as np

from ..common.parallel import collect_rows
from ..common.stack import entry_point
from ..discretisation.fields import is_constant
from ..discretisation.measures import Side
from ..discretisation.patches import Facets, is_on_facets
from ..discretisation.spaces import Spaces, function
from ..inputs.options import PARTS
from ..loop.level import Level
from ..meshes.origins import origin
from ..reports.scene import Scene
from ..solvers.solution import Solution, model_of, pieces_of, scheme_of
from ..storage.history import COLUMNS, Row
from ..storage.snapshot import Findings, StoredField


def history_row(level: Level) -> Row:
    figures: dict[str, float | None] = {
        "level": level.number,
        "actuators": len(level.solution.actuators),
    }
    for name, norms in (("estimator", level.estimate), ("error", level.true_error)):
        figures |= {f"{name}_{part}": getattr(norms, part) if norms else None for part in PARTS}
    rest = {
        name: getattr(level if hasattr(level, name) else level.solution, name)
        for name in COLUMNS
        if name not in figures
    }
    return cast(Row, {name: (figures | rest)[name] for name in COLUMNS})


def findings_of(solution: Solution) -> Findings:
    model = model_of(solution)
    (alpha, beta), sensors, rows = model.prices, model.sensors, []
    if sensors:
        rows = np.column_stack(
            [sensors.points, sensors.targets, sensors.weights, sensors.values(solution.state)]
        ).tolist()
    found = pieces_of(solution)
    return Findings(
        alpha=alpha,
        beta=beta,
        actuators=found.rows,
        anchors=found.anchors,
        stray=found.stray,
        sensors=rows,
    )


def solution_fields(result: Level | Solution) -> dict[str, fd.Function]:
    if isinstance(result, Level):
        return solution_fields(result.solution) | {"indicator": result.indicator}
    return {name: getattr(result, name) for name in PARTS}


@entry_point
def gather_fields(result: Level | Solution) -> dict[str, StoredField]:
    """Everything that restoring or drawing it needs. Only rank 0 gets the values."""
    solution = result.solution if isinstance(result, Level) else result
    model, fields = model_of(solution), solution_fields(result)
    if isinstance(result, Level):
        fields |= {f"indicator_{part}": field for part, field in result.estimate.indicators.items()}
        if result.marking_indicator is not result.indicator:
            fields["marking_indicator"] = result.marking_indicator
    fields |= {
        "target": model.loads.target.mean(model.spaces),
        **scheme_of(solution).varying_bounds(),
    }
    observation, weight = model.observation, model.kinks.flat.weight
    for role, place in (
        ("control", model.control.measure),
        ("observation", observation.measure),
        ("observation", observation.side),
    ):
        if place is not None and place.indicator is not None:
            fields[f"{role}_{'boundary' if isinstance(place, Side) else 'region'}"] = (
                place.indicator
            )
    if observation.side:
        facets = Facets(model.spaces, observation.side)
        fields["boundary_target"] = facets.function(
            0, facets.integrals([observation.side_target], 0)[0] / facets.sizes
        )
    if weight is not None:
        fields["beta_weight"] = (
            function(model.spaces.constant, float(weight)) if is_constant(weight) else weight
        )
    return {name: _gathered(model.spaces, field) for name, field in fields.items()}


def corner_ranks(spaces: Spaces) -> np.ndarray:
    """For each cell, the place of each corner when they are sorted by vertex row: an order that all agree on."""
    return spaces.vertex_rows.T.argsort(axis=1).argsort(axis=1)


def _gathered(spaces: Spaces, field: fd.Function) -> StoredField:
    record, space = origin(spaces.mesh), field.function_space()
    if space == spaces.linear:
        return StoredField(
            "vertices", collect_rows(spaces.comm, record.vertices, field.dat.data_ro)
        )
    if space == spaces.constant:
        return StoredField("cells", collect_rows(spaces.comm, record.cells, field.dat.data_ro))
    by_cell = field.dat.data_ro_with_halos[field.cell_node_map().values]
    in_order = np.take_along_axis(by_cell, corner_ranks(spaces).argsort(axis=1), axis=1)
    values = collect_rows(spaces.comm, record.cells, in_order)
    if record.on_root is not None:
        values = np.take_along_axis(
            values, record.whole.arrays.cells.argsort(axis=1).argsort(axis=1), axis=1
        )
    return StoredField("facets" if is_on_facets(field) else "corners", values)


def scene_of(result: Level | Solution) -> Scene | None:
    """On rank 0."""
    solution = result.solution if isinstance(result, Level) else result
    fields, findings, whole = (
        gather_fields(result),
        findings_of(solution),
        origin(solution.mesh).on_root,
    )
    control = model_of(solution).control
    lower, upper = (
        None if bound is None or key in fields else float(bound)
        for key, bound in (("lower", control.lower), ("upper", control.upper))
    )
    return (
        Scene(
            whole.arrays,
            fields,
            solution.scheme,
            findings["alpha"],
            findings["beta"],
            lower,
            upper,
            findings,
        )
        if whole
        else None
    )
