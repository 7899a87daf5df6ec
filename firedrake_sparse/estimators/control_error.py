"""An estimate of ‖u − u_h‖ in L² with no unknown constant. It is an estimate, and not a bound."""

import math
from dataclasses import dataclass, field, replace

import firedrake as fd
import numpy as np

from ..common.errors import InputError, require_choice
from ..common.parallel import anywhere, largest, total
from ..common.stack import entry_point
from ..discretisation.patches import Cells
from ..discretisation.quadrature import HIGH_DEGREE
from ..discretisation.spaces import function
from ..inputs.options import SOLVERS, Options
from ..model.model import Model
from ..solvers.ladder import Ladder
from ..solvers.quadratic import newton_step
from ..solvers.solution import Solution, model_of, require_solution
from ..solvers.system import system
from .singularities import Singularities, singularities_of

# The mesh resolves the adjoint if the step changes it by less than this share of its maximum.
_RESOLVED = 0.1
# A load that is orthogonal to a cell's quadratics moves the solution by at most about this times h² / κ.
_RESPONSE = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class ControlEstimate:
    """`indicator` is the DG0 field of the estimate on each cell; its squares add up to `total`².

    Unless `resolved`, the mesh is too coarse to see the adjoint or the control, and `total` may be far too small.
    `extrapolated` is the size of the part that was not computed, but inferred from the strength of singular points.
    """

    total: float
    resolved: bool
    extrapolated: float
    indicator: fd.Function = field(repr=False)


@entry_point
def estimate_control_error(solution: Solution, *, solver: str = Options.solver) -> ControlEstimate:
    """The distance from the control to the one that a Newton step in P2 gives."""
    require_solution(solution)
    require_choice("solver", solver, SOLVERS)
    if solution.problem.alpha == 0:
        raise InputError(
            "solution: has alpha = 0, where the control jumps, and its L2 error has no estimate."
        )
    with system(
        model_of(solution), solution.scheme, solver, None, (solution.state, solution.adjoint)
    ) as discrete:
        return control_error_with(solution, discrete.ladder, singularities_of(solution))


def control_error_with(
    solution: Solution, ladder: Ladder, singular: Singularities
) -> ControlEstimate:
    model, step = model_of(solution), newton_step(solution, ladder, singular.remainder)
    spaces, patch, control_of = (
        model.spaces,
        model.patch,
        replace(model.control, beta=fd.Constant(step.beta)).of,
    )
    improved = step.adjoint + step.remainder
    control = control_of(improved)
    differences = [
        (control - other) ** 2 for other in (solution.control_expression, control_of(step.adjoint))
    ]
    squares, inferred = map(patch.by_cell, patch.integrals(differences, HIGH_DEGREE[spaces.dim]))

    if model.data.is_sampled:
        unseen = _unseen_in_data(solution)
        squares, inferred = squares + unseen, inferred + unseen
    change, size = (
        _largest_change(model, step.change),
        largest(spaces.comm, np.abs(solution.adjoint.dat.data_ro)),
    )
    resolved = change <= _RESOLVED * size
    if resolved and solution.control_l2 == 0:
        # A control that is zero must stay so if the adjoint is wrong by as much again.
        pushed = control_of(improved + fd.sign(improved) * fd.Constant(change))
        resolved = not anywhere(
            spaces.comm, patch.integrals([abs(pushed)], HIGH_DEGREE[spaces.dim])
        )
    return ControlEstimate(
        total=math.sqrt(total(spaces.comm, squares)),
        resolved=resolved,
        extrapolated=math.sqrt(total(spaces.comm, inferred)),
        indicator=function(spaces.constant, np.sqrt(squares), "control_error"),
    )


def _largest_change(model: Model, change: np.ndarray) -> float:
    """At a sensor the adjoint is infinite, and changes as much on every mesh. So there the change is damped."""
    spaces = model.spaces
    if not model.sensors:
        return largest(spaces.comm, np.abs(change))
    field = function(space := fd.FunctionSpace(spaces.mesh, "CG", 2), change)
    by_cell = np.abs(field.dat.data_ro_with_halos[space.cell_node_map().values]).max(axis=1)
    return largest(spaces.comm, by_cell * np.sqrt(model.sensors.damping))


def _unseen_in_data(solution: Solution) -> np.ndarray:
    """By cell, the square of what the control may owe to detail in sampled data that P2 cannot hold."""
    model, alpha = model_of(solution), solution.problem.alpha
    spaces, data = model.spaces, model.data
    response = (_RESPONSE * spaces.sizes**2 / model.coefficients.conductivity) ** 2
    # The adjoint's error acts divided by α where the control is free, and the state's by at most 2 √α.
    free = model.kinks.of(solution.adjoint).free_share() if isinstance(model.patch, Cells) else 1
    of_target = free / alpha**2 * data.oscillations.get("target", 0)
    of_loads = response * (of_target + data.oscillations.get("source", 0) / (4 * alpha))
    return of_loads + solution.control_l2**2 * total(spaces.comm, data.detail) * data.detail
