"""Errors against an exact solution, in the norm that each scheme's estimator bounds."""

import math
from dataclasses import dataclass

import firedrake as fd

from ..common.errors import InputError
from ..common.stack import entry_point
from ..discretisation.quadrature import HIGH_DEGREE
from ..forms.terms import is_zero
from ..inputs.options import PARTS
from ..solvers.solution import Solution, control_fields, control_of, require_solution


@dataclass(frozen=True, kw_only=True)
class ErrorNorms:
    """Norms, not squared. The state's and the adjoint's are in energy for `p0`, and else in L²."""

    total: float
    state: float
    adjoint: float
    control: float
    subgradient: float | None = None


@entry_point
def true_error(solution: Solution) -> ErrorNorms:
    """The errors of a solution whose problem has an `exact` pair."""
    require_solution(solution)
    control = control_of(solution)
    model = control.model
    if model.exact is None:
        raise InputError("exact: the problem has no exact solution to compare with.")
    y, p = model.exact
    errors = [y - solution.state, p - solution.adjoint]
    of_fields = [model.state.inside.energy(e) if control.energy_norm else e**2 for e in errors]
    u, subgradient = control.expressions(control_fields(solution))
    of_control = [(model.control.of(p) - u) ** 2]
    if model.control.is_sparse:
        of_control.append((model.control.subgradient_of(p) - subgradient) ** 2)
    squares = model.patch.integrals_beside(of_fields, of_control, HIGH_DEGREE[model.spaces.dim])
    if control.energy_norm:
        for side in model.state.sides:
            for index, error in enumerate(errors):
                energy = side.energy(error)
                if not is_zero(energy):
                    squares[index] += fd.assemble(side.measure.integral(energy))
        for contact in model.state.contacts:
            squares[0] += fd.assemble(contact.energy(y, solution.state))
            squares[1] += fd.assemble(contact.energy(p, solution.adjoint))
    norms = dict(zip(PARTS, map(math.sqrt, squares), strict=False))
    return ErrorNorms(total=math.sqrt(sum(squares)), **norms)
