"""An estimate of ‖u − u_h‖ in L² with no unknown constant. It is an estimate, and not a bound."""

import math
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ..common.errors import require_choice
from ..common.parallel import anywhere, largest, total
from ..common.stack import entry_point
from ..discretisation.quadrature import HIGH_DEGREE, cell_measure
from ..discretisation.spaces import function
from ..inputs.options import SOLVERS, Options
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
    with system(model_of(solution), solution.scheme, solver, None, (solution.state, solution.adjoint)) as discrete:
        return control_error_with(solution, discrete.ladder, singularities_of(solution))


def control_error_with(solution: Solution, ladder: Ladder, singular: Singularities) -> ControlEstimate:
    spaces, control_of = model_of(solution).spaces, model_of(solution).control.of
    step = newton_step(solution, ladder, singular.remainder)
    improved = step.adjoint + step.remainder
    control = control_of(improved)
    differences = [(control - other) ** 2 for other in (solution.control_expression, control_of(step.adjoint))]
    squares, inferred = spaces.cell_integrals(differences, cell_measure(spaces.mesh, HIGH_DEGREE[spaces.dim]))

    if model_of(solution).data.is_sampled:
        unseen = _unseen_in_data(solution)
        squares, inferred = squares + unseen, inferred + unseen
    change = largest(spaces.comm, np.abs(step.change))
    resolved = change <= _RESOLVED * largest(spaces.comm, np.abs(solution.adjoint.dat.data_ro))
    if resolved and solution.control_l2 == 0:
        # A control that is zero must stay so if the adjoint is wrong by as much again.
        pushed = control_of(improved + fd.sign(improved) * fd.Constant(change))
        hidden = fd.Function(spaces.broken(2)).interpolate(pushed)
        resolved = not anywhere(spaces.comm, hidden.dat.data_ro)
    return ControlEstimate(
        total=math.sqrt(total(spaces.comm, squares)),
        resolved=resolved,
        extrapolated=math.sqrt(total(spaces.comm, inferred)),
        indicator=function(spaces.constant, np.sqrt(squares), "control_error"),
    )


def _unseen_in_data(solution: Solution) -> np.ndarray:
    """By cell, the square of what the control may owe to detail in sampled data that P2 cannot hold."""
    model, alpha = model_of(solution), solution.problem.alpha
    spaces, data = model.spaces, model.data
    response = (_RESPONSE * spaces.sizes**2 / model.coefficients.conductivity) ** 2
    # The adjoint's error acts divided by α where the control is free, and the state's by at most 2 √α.
    of_target = model.kinks.of(solution.adjoint).free_share() / alpha**2 * data.oscillations.get("target", 0)
    of_loads = response * (of_target + data.oscillations.get("source", 0) / (4 * alpha))
    return of_loads + solution.control_l2**2 * total(spaces.comm, data.detail) * data.detail
