"""`firedrake-sparse check`: validate a problem on its first mesh, and describe it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np

from ..common.errors import SolverError
from ..common.parallel import anywhere, on_root
from ..common.stack import entry_point
from ..common.warning import issue
from ..geometry.arrays import MeshArrays, bodies_of, bounding_box
from ..inputs.cad_units import conversion_in_words
from ..inputs.settings import Settings
from ..inputs.units import Units, with_unit
from ..loop.adaptivity import Loop
from ..loop.first_mesh import first_mesh_for
from ..loop.placed import check_layout
from ..meshes.measuring import sizes_of_facet_parts
from ..meshes.origins import origin
from ..model.model import Model
from ..reports.view import write_view
from ..results.doubts import doubts_about_model
from ..schemes import control_on
from ..solvers.solve import system_for
from .tag_tables import tag_tables
from .understood import layout_in_words, model_lines
from .workshop import require_drawable


@entry_point
def mesh_for(settings: Settings) -> fd.MeshGeometry:
    """The first mesh of a run with these settings."""
    return first_mesh_for(settings.problem, settings.options, settings.domain)


@entry_point
def validate(settings: Settings, mesh: fd.MeshGeometry | None = None) -> Model:
    """Refuse a faulty problem, or else return its model on the first mesh."""
    mesh = mesh or mesh_for(settings)
    model = Loop(settings.problem, settings.options).check(mesh)
    if settings.problem.layout is not None:
        check_layout(model, settings.domain)
    require_drawable(settings, mesh)
    return model


@entry_point
def describe(settings: Settings, view: Path | None = None) -> str:
    """Validate a problem and describe it. Only rank 0 gets the whole text.

    The `view` is written first, since it helps to mend a wrong boundary.
    """
    mesh = mesh_for(settings)
    if view is not None:
        _, sizes = sizes_of_facet_parts(mesh)
        record = origin(mesh)
        on_root(mesh.comm, lambda: write_view(view, record.whole.first, settings.problem, sizes))
    model = validate(settings, mesh)
    scheme = settings.options.scheme
    issue(doubts_about_model(model), mesh.comm.rank)
    ndof = control_on(model, scheme).ndof
    size = f"{model.spaces.dim}D, {model.spaces.total_cells:,} cells, {ndof:,} Ndof"
    if settings.problem.is_simulation:
        lines = [f"The problem is valid. First mesh: {size}."]
        last_lines = ["It has no alpha, and so no control. Run it with simulate."]
    elif settings.problem.actuators:
        lines = [f"The problem is valid. First mesh: {size}."]
        last_lines = ["solve finds the total of each actuator."]
    elif settings.problem.layout is not None:
        lines = [f"The problem is valid. First mesh, without the layout: {size}."]
        last_lines = [layout_in_words(settings.problem)]
    else:
        lines = [f"The problem is valid. First mesh: {size} with {scheme}."]
        last_lines = ["solve finds the control that keeps the limits at the least cost."]
        if settings.problem.time is not None:
            last_lines = ["solve finds the actuators, and the schedule of each."]
        elif not settings.problem.limits:
            last_lines = list(_beta_lines(model, _vanishing_beta(model, scheme)))
    whole = origin(mesh).on_root
    if whole is not None:
        lines += [*_domain_lines(whole.arrays, settings), *tag_tables(whole.first, settings)]
    lines += [*model_lines(model), "", *last_lines]
    return "\n".join(lines)


def domain_line(mesh: MeshArrays, units: Units) -> str:
    count = bodies_of(mesh).max() + 1
    bodies = "1 body" if count == 1 else f"{count} bodies"
    box = with_unit(bounding_box(mesh.points), units.of_length)
    return f"Domain: {bodies}, with a bounding box {box}."


def _domain_lines(mesh: MeshArrays, settings: Settings) -> Iterator[str]:
    units = settings.problem.units
    yield domain_line(mesh, units)
    conversion = conversion_in_words(settings.domain, units, "scale" in settings.tables["domain"])
    if conversion:
        yield conversion


def _vanishing_beta(model: Model, scheme: str) -> float | None:
    with system_for(model, scheme, "direct") as system, suppress(SolverError):
        return system.vanishing_beta()
    return None


def _beta_lines(model: Model, beta: float | None) -> Iterator[str]:
    """What to say of the `beta` from which the control vanishes. It is None if it is not known."""
    problem = model.problem
    lower, upper = model.kinks.corner_bounds
    is_forced = np.any(lower is not None and lower > 0) or np.any(upper is not None and upper < 0)
    if anywhere(model.spaces.comm, is_forced):
        yield "The control vanishes for no beta, because the bounds exclude 0."
    elif beta is None:
        yield "No beta is known to make the control vanish: without one, no stable state was found."
    elif math.isinf(beta):
        yield "The control vanishes for no beta, because beta_weight is 0 in places."
    else:
        given = f"beta is {problem.beta or 0:g}"
        if problem.budget:
            budget = with_unit(f"{problem.budget:g}", problem.units.of_total(model.spaces.dim))
            given = f"the budget of {budget} decides beta"
        yield f"On this mesh the control vanishes for beta >= {beta:.10g}; {given}."
        if len(model.observations.point_table) and not model.weighs_by_sensitivity:
            yield (
                "The adjoint is infinite at a sensor, so where the control reaches one, "
                "refinement raises that."
            )
