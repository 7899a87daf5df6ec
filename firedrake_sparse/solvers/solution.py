"""The optimal control on one mesh."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

from ..common.errors import require_type
from ..common.stack import entry_point
from ..inputs.problem import Problem
from ..model.model import Model
from ..results.balance import balance_of
from ..results.extremes import extremes_of
from ..results.misfits import misfits_of
from ..schemes import SCHEMES
from ..schemes.base import Scheme
from ..storage.actuators import Actuator
from ..storage.summary import Extremes, Flow
from .actuators import Actuators
from .continuation import alpha_to_start_from


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """`objective` is `cost_misfit` + `cost_l2` + `cost_l1`, and `support` the share of the domain where u ≠ 0.
    `beta` is the problem's, or the one that its budget leads to. `optimality_gap` is for α = 0.

    With `p1`, the control's norms are the lumped ones. With `variational`, `control` and `subgradient` are
    exact at the vertices only, and `control_expression` everywhere.
    """

    problem: Problem = field(repr=False)
    scheme: str
    state: fd.Function = field(repr=False)
    adjoint: fd.Function = field(repr=False)
    control: fd.Function = field(repr=False)
    subgradient: fd.Function = field(repr=False)
    cells: int
    ndof: int
    newton_iterations: int
    krylov_iterations: int
    cost_misfit: float
    cost_l1: float
    control_l2: float
    control_l1: float
    support: float
    beta: float
    optimality_gap: float | None
    _actuators: Callable[[], Actuators] = field(repr=False)
    # Gives the model that was solved. A stored solution makes it on first use, so that it opens whatever its data.
    _model: Callable[[], Model] = field(repr=False)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.state.function_space().mesh()

    @property
    def cost_l2(self) -> float:
        return self.problem.alpha / 2 * self.control_l2**2

    @property
    def actuators(self) -> list[Actuator]:
        """The rows of actuators.csv."""
        return [row.copy() for row in self._actuators().rows]

    @property
    @entry_point
    def balance(self) -> list[Flow]:
        """What flows in through each named boundary, load and term, and through the control. It is collective."""
        control = scheme_of(self).linear_control(self.adjoint, self.control)
        return balance_of(model_of(self), self.state, control)

    @property
    @entry_point
    def extremes(self) -> Extremes:
        """The state's "lowest" and "highest", each with its "value" and the point that it is "at". It is collective."""
        return extremes_of(model_of(self).spaces, self.state)

    @property
    @entry_point
    def misfits(self) -> list[dict[str, Any]]:
        """How near the target the state comes in each observed place, as in summary.json. It is collective."""
        found = map(asdict, misfits_of(model_of(self), self.state))
        return [{key: value for key, value in each.items() if value is not None} for each in found]

    @property
    def objective(self) -> float:
        return self.cost_misfit + self.cost_l2 + self.cost_l1

    @property
    @entry_point
    def control_expression(self) -> Expr:
        return scheme_of(self).expressions(self.adjoint, self.control, self.subgradient)[0]


def model_of(solution: Solution) -> Model:
    return solution._model()


def prices_to_start_from(solution: Solution) -> tuple[float, float]:
    """The α and β from which the solve of a like problem starts."""
    alpha, beta = model_of(solution).prices
    if solution.optimality_gap is not None:
        alpha = alpha_to_start_from(alpha, solution.optimality_gap, solution.objective)
    return alpha, beta


def pieces_of(solution: Solution) -> Actuators:
    return solution._actuators()


def scheme_of(solution: Solution) -> Scheme:
    return SCHEMES[solution.scheme](model_of(solution))


def require_solution(given: object, key: str = "solution") -> None:
    require_type(key, given, Solution, "A Level or a Run has one as .solution.")
