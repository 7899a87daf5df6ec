"""Errors against an exact solution, in the norm that each scheme's estimator bounds."""

import math
from dataclasses import dataclass

import firedrake as fd

from ..common.errors import InputError
from ..common.parallel import total
from ..common.stack import entry_point
from ..discretisation.patches import Cells
from ..discretisation.quadrature import HIGH_DEGREE, cell_measure
from ..forms.terms import is_zero
from ..inputs.options import PARTS
from ..solvers.solution import Solution, model_of, require_solution, scheme_of


@dataclass(frozen=True, kw_only=True)
class ErrorNorms:
    """Norms, not squared. The state's and the adjoint's are in the energy norm for `p0`, and otherwise in L²."""

    total: float
    state: float
    adjoint: float
    control: float
    subgradient: float | None = None


@entry_point
def true_error(solution: Solution) -> ErrorNorms:
    """The errors of a solution whose problem has an `exact` pair."""
    require_solution(solution)
    model, scheme = model_of(solution), scheme_of(solution)
    if model.exact is None:
        raise InputError("exact: the problem has no exact solution to compare with.")
    spaces, (y, p) = model.spaces, model.exact
    errors = y - solution.state, p - solution.adjoint
    integrands = [model.state.inside.energy(e) if scheme.energy_norm else e**2 for e in errors]
    control, subgradient = scheme.expressions(
        solution.adjoint, solution.control, solution.subgradient
    )
    of_control = [(model.stated.of(p) - control) ** 2]
    if model.control.is_sparse:
        of_control.append((model.stated.subgradient_of(p) - subgradient) ** 2)
    degree = HIGH_DEGREE[spaces.dim]
    if isinstance(model.patch, Cells):  # In one kernel, since they share their costliest terms.
        integrals = [*model.patch.integrals(integrands + of_control, degree)]
    else:
        integrals = [
            *spaces.cell_integrals(integrands, cell_measure(spaces.mesh, degree)),
            *model.patch.integrals(of_control, degree),
        ]
    squares = [total(spaces.comm, by_cell) for by_cell in integrals]
    for side in model.state.sides if scheme.energy_norm else ():
        for index, error in enumerate(errors):
            if not is_zero(energy := side.energy(error)):
                squares[index] += fd.assemble(side.measure.integral(energy))
    return ErrorNorms(
        total=math.sqrt(sum(squares)), **dict(zip(PARTS, map(math.sqrt, squares), strict=False))
    )
