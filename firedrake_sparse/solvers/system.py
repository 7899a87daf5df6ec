"""The optimality system of a linear state equation on one mesh, with its linear solvers."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..common.parallel import dot, largest
from ..discretisation.cut_cells import mean_square
from ..model.cost_weights import CostWeights
from ..model.limits import Penalty, StackedLimits
from ..schemes.base import Control
from ..schemes.budget import law_of, require_affordable
from ..schemes.response import Response
from ..schemes.shared import SharedControl
from .equations import Equations, Tangent
from .newton import Iterate, Newton, Optimum
from .preconditioners import Preconditioners
from .stacked import equations_for, operator_for
from .state_operator import StateOperator


class System:
    """A `control` and its model, assembled. It counts the iterations of all its solves.

    Its arrays are stacks of the model's slices. For each, `near` has a state and an adjoint that
    the solution is expected to be near. `should_stop` is collective, and is asked between steps.
    Call `close` to free the factors.
    """

    def __init__(
        self,
        control: Control | SharedControl,
        solver: str,
        near: Sequence[Tangent] | None = None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self._take(control)
        self._should_stop = should_stop
        equations = equations_for(self.model, near)
        self.preconditioners = Preconditioners(operator_for(equations, solver), control.spaces.dim)
        self.limits = StackedLimits([each.limits for each in self.model.slices], equations.shares)
        self._penalty: Penalty | None = None

    def _take(self, control: Control | SharedControl) -> None:
        """Set up what does not depend on the state equation."""
        require_affordable(control)
        self.control = control
        self.law = law_of(control)
        self.model = control.model
        self.comm = control.spaces.comm
        self.newton_iterations = 0
        self.krylov_iterations = 0

    @property
    def operator(self) -> StateOperator:
        return self.preconditioners.operator

    @property
    def equations(self) -> Equations:
        return self.operator.equations

    @property
    def keeps_operator(self) -> bool:
        """Whether the state for another control needs only a solve with the operator as it is."""
        return self.preconditioners.promise.is_well_conditioned

    @property
    def observed_size(self) -> float:
        """The size of all that is observed, for each unit of the slices' weights."""
        return sum(each.size for each in self.model.observations)

    def solve_forward(self, load: np.ndarray, roughly: bool = False) -> np.ndarray:
        """K⁻¹ load."""
        operator = self.operator.forward
        return operator.approximate(load) if roughly else operator.solve(load)

    def solve_transposed(self, load: np.ndarray, roughly: bool = False) -> np.ndarray:
        """K⁻ᵀ load."""
        operator = self.operator.transposed
        return operator.approximate(load) if roughly else operator.solve(load)

    def penalise(self, penalty: Penalty) -> None:
        """Add this penalty to the misfit from now on, in place of any earlier one."""
        self._penalty = penalty
        equations = self.equations.with_penalty(penalty)
        self.preconditioners.operator = self.operator.observing(equations)

    def cost_of(self, response: Response) -> float:
        """The control's part of the objective. A budget's β is a multiplier, and no part of it."""
        sparsity = (self.model.problem.beta or 0) * response.spending
        return response.weights.alpha / 2 * response.square + sparsity

    def misfit_of(self, y: np.ndarray) -> float:
        """The misfit's part of the objective."""
        slices = zip(self.model.slices, self.equations.states_of(y), strict=True)
        return float(
            self.equations.shares @ [own.observations.value(state) for own, state in slices]
        )

    def pull_of(self, p: np.ndarray) -> tuple[list[np.ndarray], float]:
        """Each slice's adjoint at the corners where the control acts, and their squared norm."""
        model = self.model
        pulls = [model.kinks.controlled_corners(each) for each in self.equations.adjoints_of(p)]
        squares = [dot(self.comm, model.patch.sizes, mean_square(each)) for each in pulls]
        return pulls, float(self.equations.shares @ squares)

    def optimum(self, start: Iterate) -> Optimum:
        """Solve the optimality system for the α of the `start`."""
        return self._linear_optimum(start)

    def rough_optimum(self, start: Iterate) -> Optimum | None:
        """A cheaper iterate near the optimum, or None if there is no shorter way to one."""
        return None

    def uncontrolled(self) -> np.ndarray:
        """y for u = 0."""
        return self.solve_forward(self.equations.source_load)

    def vanishing_beta(self) -> float:
        """The β from which u = 0 is optimal. It is the largest |p| at u = 0, over β's weight."""
        return self._vanishing_beta(self.uncontrolled())

    def close(self) -> None:
        self.preconditioners.close()

    def _linear_optimum(self, start: Iterate) -> Optimum:
        """The optimum of the `equations` as they are now."""
        if not self.operator.observed:
            # With nothing observed p is 0, and no relative tolerance would accept a way there.
            start = replace(start, p=np.zeros_like(start.p))
        newton = Newton(self.law, self.preconditioners, start, self._should_stop)
        optimum = newton.run()
        self.newton_iterations += newton.steps
        self.krylov_iterations += newton.krylov_iterations
        return optimum

    def _vanishing_beta(self, y: np.ndarray) -> float:
        p = self.solve_transposed(self.equations.mass @ y - self.equations.target_load)
        response = self.control.respond(p, CostWeights(alpha=1.0, beta=0.0))
        return largest(self.comm, response.idle_betas)
