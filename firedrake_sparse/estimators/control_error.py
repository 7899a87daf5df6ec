"""An estimate of ‖u − u_h‖ in L² with no unknown constant. It is an estimate, and not a bound."""

import math
from dataclasses import dataclass, field, replace

import firedrake as fd
import numpy as np

from ..common.errors import InputError, require_choice
from ..common.parallel import anywhere, largest, total
from ..common.stack import entry_point
from ..discretisation.quadrature import HIGH_DEGREE
from ..discretisation.spaces import function
from ..inputs.options import SOLVERS, Options
from ..model.model import Model
from ..solvers.quadratic import quadratic_step
from ..solvers.solution import (
    Solution,
    model_of,
    require_free_control,
    require_solution,
    weights_of,
)
from ..solvers.solve import Guess, system_for
from ..solvers.system import System
from .singularities import Singularities, singularities_of

# The mesh resolves the adjoint if the step changes it by less than this share of its maximum.
_RESOLVED = 0.1
# A load that is orthogonal to a cell's quadratics moves the solution by about this times h² / κ.
_RESPONSE = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class ControlEstimate:
    """`indicator` is the DG0 field of the estimate on each cell. Its squares add up to `total`².

    Unless the estimate is `resolved`, the mesh is too coarse to see the adjoint or the control, and
    `total` may be far too small. `extrapolated` is the size of the part that was not computed, but
    inferred from the strength of singular points.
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
    require_free_control(solution)
    if solution.problem.alpha == 0:
        raise InputError(
            "solution: has alpha = 0, where the control jumps, and its L2 error has no estimate."
        )
    guess = Guess([solution.state], [solution.adjoint])
    with system_for(model_of(solution), solution.scheme, solver, guess=guess) as system:
        return control_error_with(solution, system, singularities_of(solution))


def control_error_with(
    solution: Solution, system: System, singular: Singularities
) -> ControlEstimate:
    """The estimate, with the linear solvers of the `system` that the solution solves."""
    model = system.model
    spaces = model.spaces
    patch = model.patch
    degree = HIGH_DEGREE[spaces.dim]
    step = quadratic_step(solution, system.preconditioners, singular.remainder)
    form = replace(weights_of(solution), beta=step.beta).given_to(model.control)
    adjoint = step.adjoint + step.remainder
    control = form.of(adjoint)
    error = control - solution.control_expression
    by_remainder = control - form.of(step.adjoint)
    squares, inferred = map(patch.by_cell, patch.integrals([error**2, by_remainder**2], degree))
    if model.data.is_sampled:
        unseen = _unseen_in_data(solution)
        squares = squares + unseen
        inferred = inferred + unseen

    change = _largest_change(model, step.change)
    resolved = change <= _RESOLVED * largest(spaces.comm, np.abs(solution.adjoint.dat.data_ro))
    if resolved and solution.control_l2 == 0:
        # A zero control is trusted only if |p| stays below β when the largest change is added.
        pushed = form.of(adjoint + fd.sign(adjoint) * fd.Constant(change))
        resolved = not anywhere(spaces.comm, patch.integrals([abs(pushed)], degree))
    return ControlEstimate(
        total=math.sqrt(total(spaces.comm, squares)),
        resolved=resolved,
        extrapolated=math.sqrt(total(spaces.comm, inferred)),
        indicator=function(spaces.constant, np.sqrt(squares), "control_error"),
    )


def _largest_change(model: Model, change: np.ndarray) -> float:
    """The largest change in P2. It is damped where the adjoint is infinite, and never settles."""
    space = fd.FunctionSpace(model.spaces.mesh, "CG", 2)
    by_cell = function(space, change).dat.data_ro_with_halos[space.cell_node_map().values]
    damped = np.abs(by_cell).max(axis=1) * np.sqrt(model.observations.damping)
    return largest(model.spaces.comm, damped)


def _unseen_in_data(solution: Solution) -> np.ndarray:
    """By cell, the square of what the control may owe to detail in the data that P2 cannot hold."""
    model = model_of(solution)
    spaces = model.spaces
    data = model.data
    weights = weights_of(solution)
    response = (_RESPONSE * spaces.sizes**2 / model.coefficients.conductivity) ** 2
    # The adjoint's error acts divided by α where the control is free. The state's acts divided by
    # 2 √α at the most.
    free_share = model.kinks.of(solution.adjoint, weights).free_share()
    free = model.patch.inside_cells(free_share, otherwise=1.0)
    of_target = free / weights.alpha**2 * data.oscillations.get("target", 0)
    of_source = data.oscillations.get("source", 0) / (4 * weights.alpha)
    of_others = solution.control_l2**2 * total(spaces.comm, data.detail) * data.detail
    return response * (of_target + of_source) + of_others
