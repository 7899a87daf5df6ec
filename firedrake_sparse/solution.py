"""The optimal control on one mesh."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd

from .discretisation.data import Data
from .errors import require_type
from .problem import Problem
from .schemes import SCHEMES
from .stack import entry_point


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """`objective` is `cost_misfit` + `cost_l2` + `cost_l1`, and `support` the share of the domain where u ≠ 0.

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
    control_l2: float
    control_l1: float
    support: float

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.state.function_space().mesh()

    @property
    def cost_l2(self) -> float:
        return self.problem.alpha / 2 * self.control_l2**2

    @property
    def cost_l1(self) -> float:
        return self.problem.beta * self.control_l1

    @property
    def objective(self) -> float:
        return self.cost_misfit + self.cost_l2 + self.cost_l1

    @property
    def control_expression(self) -> Any:
        return self._expressions[0]

    @property
    @entry_point
    def _expressions(self) -> tuple[Any, Any]:
        return SCHEMES[self.scheme].expressions(self._data, self.adjoint, self.control, self.subgradient)

    # For the package's estimators and writers. A solve leaves its own Data here, so that nothing is projected twice.
    @cached_property
    @entry_point
    def _data(self) -> Data:
        return Data(self.problem, self.mesh)


def require_solution(given: object, key: str = "solution") -> None:
    require_type(key, given, Solution, "A Level or a Run has one as .solution.")
