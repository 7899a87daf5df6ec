"""Errors against an exact solution, in the norm that each scheme's estimator bounds."""

import math
from dataclasses import dataclass

import firedrake as fd

from ..discretisation.quadrature import HIGH_DEGREE, cell_measure
from ..errors import InputError
from ..options import PARTS
from ..parallel import total
from ..schemes import SCHEMES
from ..solution import Solution, require_solution
from ..stack import entry_point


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
    data, energy_norm = solution._data, SCHEMES[solution.scheme].energy_norm
    if data.problem.exact is None:
        raise InputError("exact: the problem has no exact solution to compare with.")
    errors = data.exact_state - solution.state, data.exact_adjoint - solution.adjoint
    reaction = 0 if data.reaction is None else data.reaction
    integrands = [data.diffusion * fd.grad(e) ** 2 + reaction * e**2 if energy_norm else e**2 for e in errors]
    control, subgradient = solution._expressions
    integrands.append((data.control_of(data.exact_adjoint) - control) ** 2)
    if data.problem.beta:
        integrands.append((data.subgradient_of(data.exact_adjoint) - subgradient) ** 2)
    integrals = data.spaces.cell_integrals(integrands, cell_measure(data.mesh, HIGH_DEGREE[data.spaces.dim]))
    squares = [total(data.comm, by_cell) for by_cell in integrals]
    for side in data.boundaries.natural:
        if energy_norm and side.robin is not None:
            for index, error in enumerate(errors):
                squares[index] += fd.assemble(data.boundaries.integral(side.robin * error**2, side))
    return ErrorNorms(total=math.sqrt(sum(squares)), **dict(zip(PARTS, map(math.sqrt, squares), strict=False)))
