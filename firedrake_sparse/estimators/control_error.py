"""An estimate of ‖u − u_h‖ in L² with no unknown constant. It is an estimate, and not a bound."""

import math
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ..discretisation.quadrature import HIGH_DEGREE, cell_measure
from ..discretisation.spaces import function
from ..parallel import total
from ..solution import Solution
from ..solvers.jacobian import Solve
from ..solvers.quadratic import improved_adjoint
from ..solvers.system import system


@dataclass(frozen=True, kw_only=True, eq=False)
class ControlError:
    """`indicator` is the DG0 field of the estimate on each cell; its squares add up to `total`²."""

    total: float
    indicator: fd.Function = field(repr=False)


def estimate_control_error(solution: Solution, *, solver: str = "direct") -> ControlError:
    """The distance from the control to the one that a Newton step in P2 gives."""
    with system(solution._data, solution.scheme, solver, None) as discrete:
        return control_error_with(solution, discrete.stiffness_solver)


def control_error_with(solution: Solution, linear_solve: Solve) -> ControlError:
    data = solution._data
    difference = data.control_of(improved_adjoint(solution, linear_solve)) - solution.control_expression
    squares = data.spaces.cell_integrals(difference**2, cell_measure(data.mesh, HIGH_DEGREE[data.spaces.dim]))
    indicator = function(data.spaces.constant, np.sqrt(squares), "control_error")
    return ControlError(total=math.sqrt(total(data.comm, squares)), indicator=indicator)
