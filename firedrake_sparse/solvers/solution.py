"""The optimal control on one mesh."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

from ..common.errors import InputError, LimitsError, require_type
from ..common.stack import entry_point
from ..inputs.load_cases import case_weights
from ..inputs.problem import Problem
from ..model.cost_weights import CostWeights
from ..model.model import Model
from ..results.actuators import Actuators
from ..results.balance import balance_of
from ..results.extremes import extremes_of
from ..results.limits import margins_of, unmet_in_words
from ..results.misfits import misfits_of
from ..results.over_cases import extremes_over, margins_over, misfits_over
from ..schemes import control_on
from ..schemes.base import Control, ControlFields
from ..storage.actuators import Actuator
from ..storage.summary import Extremes, Flow, Margin


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """The optimal state, adjoint and control on one mesh, with their figures.

    `objective` is `cost_misfit` + `cost_l2` + `cost_l1`. `support` is the share of the domain where
    u ≠ 0. `beta` is the problem's, or the one that its budget leads to. `optimality_gap` is given
    for α = 0. A simulation's control is zero.

    With `p1`, the control's norms are the lumped ones. With `variational`, `control` and
    `subgradient` are exact at the vertices only, and `control_expression` is exact everywhere.

    If the problem has `cases`, each has its own solution there, and this one sums them up. Its
    `state` is the highest of theirs, and its other fields have the values of the largest magnitude.
    So its `control` is the rating. Its misfits, extremes and limits are those over all cases.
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
    cases: Mapping[str, "Solution"] = field(default_factory=dict, repr=False)
    _weights: CostWeights = field(repr=False)
    # A stored solution makes these two on first use, so that it opens whatever its data are.
    _actuators: Callable[[], Actuators] = field(repr=False)
    _model: Callable[[], Model] = field(repr=False)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.state.function_space().mesh()

    @property
    def cost_l2(self) -> float:
        return (self.problem.alpha or 0) / 2 * self.control_l2**2

    @property
    def objective(self) -> float:
        return self.cost_misfit + self.cost_l2 + self.cost_l1

    @property
    def actuators(self) -> list[Actuator]:
        """The rows of actuators.csv."""
        return [row.copy() for row in self._actuators().rows]

    @property
    @entry_point
    def balance(self) -> list[Flow]:
        """What flows in through each boundary, load and term, and the control. It is collective."""
        self._require_no_cases("balance")
        control = control_of(self).linear_projection(control_fields(self))
        return balance_of(self._model(), self.state, control)

    @property
    @entry_point
    def extremes(self) -> Extremes:
        """The state's "lowest" and "highest" "value", and where each is "at". It is collective."""
        if self.cases:
            return extremes_over([each.extremes for each in self.cases.values()])
        return extremes_of(self._model().spaces, self.state)

    @property
    @entry_point
    def probes(self) -> dict[str, float]:
        """The state at each of the problem's probes, by name. It is collective."""
        self._require_no_cases("probes")
        return self._model().probes.values(self.state)

    @property
    @entry_point
    def limits(self) -> list[Margin]:
        """Whether each limit is "met", and its "margin", as in summary.json. It is collective."""
        if self.cases:
            return margins_over({name: each.limits for name, each in self.cases.items()})
        return margins_of(self._model(), self.state)

    @property
    @entry_point
    def misfits(self) -> list[dict[str, Any]]:
        """Each observation's distance from its target, as in summary.json. It is collective."""
        by_slice = [list(misfits_of(each._model(), each.state)) for each in slices_of(self)]
        found = map(asdict, misfits_over(by_slice, case_weights(self.problem)))
        return [{key: value for key, value in each.items() if value is not None} for each in found]

    @property
    @entry_point
    def control_expression(self) -> Expr:
        """The control as UFL."""
        control, _ = control_of(self).expressions(control_fields(self))
        return control

    def _require_no_cases(self, name: str) -> None:
        if self.cases:
            raise InputError(f"{name}: each case has its own. Use .cases[NAME].{name}.")


# What the package's own readers need of a solution. Functions keep it out of the public class.


def slices_of(solution: Solution) -> list[Solution]:
    """The solutions that each have one state: its cases, or else itself."""
    return list(solution.cases.values()) or [solution]


def model_of(solution: Solution) -> Model:
    """The model that was solved."""
    return solution._model()


def weights_of(solution: Solution) -> CostWeights:
    """The α and β that the fields belong to. For α = 0, that α is the last of the path."""
    return solution._weights


def control_of(solution: Solution) -> Control:
    """The solution's discretisation of the control."""
    return control_on(solution._model(), solution.scheme)


def control_fields(solution: Solution) -> ControlFields:
    return ControlFields(
        solution.control, solution.subgradient, solution.adjoint, solution._weights
    )


def all_actuators(solution: Solution) -> Actuators:
    """The actuators, with their anchors and with what is stray."""
    return solution._actuators()


def require_free_control(solution: Solution) -> None:
    if not solution.problem.has_free_control:
        raise InputError("solution: has no free control, whose error could be estimated.")
    if solution.problem.limits:
        raise InputError("solution: has limits, under which the control's error has no estimate.")
    if solution.problem.time is not None:
        raise InputError("solution: has a time, with which the control's error has no estimate.")
    if solution._model().is_case:
        raise InputError("solution: has cases, with which the control's error has no estimate.")


def require_limits(solution: Solution) -> None:
    """Raise `LimitsError` if the solution's control does not keep the limits. It is collective."""
    if solution.problem.is_simulation or not solution.problem.limits:
        return
    unmet = unmet_in_words(solution._model(), solution.limits)
    if unmet:
        what = "control"
        if solution.problem.has_shapes:
            what = "choice of the actuators' totals"
        error = LimitsError(
            f"no {what} keeps the limits. With the one that comes nearest, {unmet}."
        )
        error.solution = solution
        raise error


def require_solution(given: object, key: str = "solution") -> None:
    require_type(key, given, Solution, "A Level or a Run has one as .solution.")
