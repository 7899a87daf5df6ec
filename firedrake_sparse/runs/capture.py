"""A level as a row of the history, and as fields on rank 0."""

from dataclasses import replace
from typing import cast

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..common.parallel import collect_rows
from ..common.stack import entry_point
from ..discretisation.fields import is_constant
from ..discretisation.spaces import Spaces, function
from ..geometry.arrays import MeshArrays
from ..inputs.options import PARTS
from ..loop.level import Level
from ..meshes.graded import at_graded_vertices
from ..meshes.origins import origin
from ..reports.scene import Scene
from ..results.extremes import range_of
from ..solvers.in_time.solution import SolutionInTime, course_of, range_over_time
from ..solvers.solution import Solution, all_actuators, control_of, model_of, slices_of, weights_of
from ..storage.actuators import totals_by_case
from ..storage.history import COLUMNS, Row
from ..storage.readings import Reading
from ..storage.snapshot import CaseFindings, Findings, StoredField, field_in_case
from .by_parent import ByParent, place_of

# The columns of the history in which a case differs from the whole.
_FIGURES_OF_CASE = ("cost_misfit", "cost_l1", "control_l2", "control_l1", "support")


def history_row(level: Level) -> Row:
    """Most columns are attributes of the level, or else of its solution."""
    figures: dict[str, float | None] = {
        "level": level.number,
        "actuators": sum(row["total"] != 0 for row in level.solution.actuators),
    }
    for name, norms in (("estimator", level.estimate), ("error", level.true_error)):
        for part in PARTS:
            figures[f"{name}_{part}"] = getattr(norms, part) if norms else None
    for name in COLUMNS:
        if name not in figures:
            figures[name] = getattr(level if hasattr(level, name) else level.solution, name)
    return cast(Row, {name: figures[name] for name in COLUMNS})


def reading_of(solution: Solution) -> Reading:
    """The figures by which a run without a free control is seen to settle. It is collective."""
    if solution.cases:
        return _reading_of_cases(solution)
    lowest, highest = range_of(solution.mesh.comm, solution.state.dat.data_ro)
    totals = {row["name"]: row["total"] for row in solution.actuators}
    if isinstance(solution, SolutionInTime):
        lowest, highest = range_over_time(solution)
        end = solution.times[-1]
        totals |= {f"{row['name']}, on average": row["energy"] / end for row in solution.actuators}
    return Reading(
        ndof=solution.ndof,
        lowest=lowest,
        highest=highest,
        probes=solution.probes,
        misfits=[each[name] for each in solution.misfits for name in ("rms", "worst")],
        margins=[each["margin"] for each in solution.limits],
        totals=totals,
    )


def _reading_of_cases(solution: Solution) -> Reading:
    """It has the figures of every case, so that all must settle."""
    own = {case: reading_of(each) for case, each in solution.cases.items()}
    return Reading(
        ndof=solution.ndof,
        lowest=min(each["lowest"] for each in own.values()),
        highest=max(each["highest"] for each in own.values()),
        probes={
            f"{name}, {case}": own[case]["probes"][name]
            for case in own
            for name in solution.problem.probes
        },
        misfits=[figure for each in own.values() for figure in each["misfits"]],
        margins=[figure for each in own.values() for figure in each["margins"]],
        totals={
            f"{row['name']}, {case}": total
            for row in solution.actuators
            for case, total in totals_by_case(row).items()
        },
    )


def findings_of(solution: Solution) -> Findings:
    """What a solution has found beside its fields. It is collective."""
    weights = weights_of(solution)
    actuators = all_actuators(solution)
    findings = Findings(
        alpha=weights.alpha,
        beta=weights.beta,
        actuators=actuators.rows,
        anchors=actuators.anchors,
        stray=actuators.stray,
        sensors=_sensors_of(slices_of(solution)[0]),
        gamma=weights.gamma,
    )
    if isinstance(solution, SolutionInTime):
        findings["course"] = course_of(solution)
    if solution.cases:
        findings["cases"] = {
            case: CaseFindings(
                figures={name: getattr(each, name) for name in _FIGURES_OF_CASE},
                sensors=_sensors_of(each),
            )
            for case, each in solution.cases.items()
        }
    return findings


def _sensors_of(solution: Solution) -> list[list[float]]:
    observations = model_of(solution).observations
    readings = observations.at_points(solution.state)
    return np.column_stack([observations.point_table, readings]).tolist()


def solution_fields(result: Level | Solution) -> dict[str, fd.Function]:
    """The fields that users see, by name."""
    if isinstance(result, Level):
        return solution_fields(result.solution) | {"indicator": result.indicator}
    return {name: getattr(result, name) for name in PARTS}


@entry_point
def stored_fields(result: Level | Solution) -> dict[str, fd.Function]:
    """All fields that restoring or drawing a result needs."""
    solution = result.solution if isinstance(result, Level) else result
    fields = solution_fields(result)
    if isinstance(result, Level):
        for part, field in result.estimate.indicators.items():
            fields[f"indicator_{part}"] = field
        if result.marking_indicator is not result.indicator:
            fields["marking_indicator"] = result.marking_indicator
    for case, each in solution.cases.items():
        fields |= {field_in_case(name, case): own for name, own in stored_fields(each).items()}
    return fields | _problem_fields(solution)


def on_graded_mesh(spaces: Spaces, fields: dict[str, fd.Function]) -> dict[str, StoredField]:
    """Only rank 0 gets the values. Those of a subdivided mesh then serve for pictures alone."""
    return {name: _gathered(spaces, name, field) for name, field in fields.items()}


def scene_of(result: Level | Solution) -> Scene | None:
    """What drawing a result needs. It is collective, and only rank 0 gets it."""
    solution = result.solution if isinstance(result, Level) else result
    fields = on_graded_mesh(model_of(solution).spaces, stored_fields(result))
    findings = findings_of(solution)
    record = origin(solution.mesh)
    if record.on_root is None:
        return None
    scene = _scene(solution, record.whole.arrays, fields)
    return replace(scene, findings=findings, subdivisions=record.subdivisions)


def local_scene(solution: Solution) -> Scene:
    """The scene of this rank's own cells, without the mesh's facets. It is collective."""
    spaces = model_of(solution).spaces
    fields = {}
    for name, field in stored_fields(solution).items():
        place = place_of(spaces, field)
        values = field.dat.data_ro_with_halos
        if place in ("corners", "facets"):
            values = values[field.cell_node_map().values]
        fields[name] = StoredField(place, values)
    cells = spaces.corner_nodes.T
    no_facets = np.empty((0, spaces.dim), int)
    points = spaces.mesh.coordinates.dat.data_ro_with_halos
    mesh = MeshArrays(points, cells, np.ones(len(cells), int), no_facets, np.empty(0, int))
    return _scene(solution, mesh, fields)


def _scene(solution: Solution, mesh: MeshArrays, fields: dict[str, StoredField]) -> Scene:
    def number(key: str, bound: Expr | None) -> float | None:
        return None if bound is None or key in fields else float(bound)

    control = model_of(solution).control
    lower = number("lower", control.lower)
    upper = number("upper", control.upper)
    weights = weights_of(solution)
    return Scene(mesh, fields, solution.scheme, weights.alpha, weights.beta, lower, upper)


def corner_ranks(spaces: Spaces) -> np.ndarray:
    """The place of each cell's corners when sorted by vertex row, an order that all ranks share."""
    return spaces.corner_numbers.T.argsort(axis=1).argsort(axis=1)


def _problem_fields(solution: Solution) -> dict[str, fd.Function]:
    """The targets, the bounds, β's weight, and where the control acts and what is observed."""
    model = model_of(solution)
    fields = model.observations.stored_fields() | control_of(solution).varying_bounds()
    if model.control.place.indicator is not None:
        fields[f"control_{model.patch.tag_kind}"] = model.control.place.indicator
    weight = model.kinks.flat.weight
    if weight is not None:
        if is_constant(weight):
            weight = function(model.spaces.constant, float(weight))
        fields["beta_weight"] = weight
    return fields


def _gathered(spaces: Spaces, name: str, field: fd.Function) -> StoredField:
    record = origin(spaces.mesh)
    place = place_of(spaces, field)
    # The corners travel sorted by vertex row, and rank 0 puts them into its own order.
    if place == "vertices":
        values = at_graded_vertices(spaces.mesh, field.dat.data_ro)
    elif record.subdivision:
        values = ByParent(spaces, record.subdivision).on_graded_mesh(name, field)
    elif place == "cells":
        values = collect_rows(spaces.comm, record.cells, field.dat.data_ro)
    else:
        by_cell = field.dat.data_ro_with_halos[field.cell_node_map().values]
        in_order = np.take_along_axis(by_cell, corner_ranks(spaces).argsort(axis=1), axis=1)
        values = collect_rows(spaces.comm, record.cells, in_order)
    if record.on_root is not None and place in ("corners", "facets"):
        ranks = record.whole.arrays.cells.argsort(axis=1).argsort(axis=1)
        values = np.take_along_axis(values, ranks, axis=1)
    return StoredField(place, values)
