"""One solve, from a problem and a mesh to a `Solution`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import InputError, SolverError, StoppedError, require_type
from ..common.parallel import dot, largest, total
from ..common.stack import entry_point
from ..common.warning import issue
from ..discretisation.cut_cells import mean_square
from ..discretisation.gradients import interpolation_error
from ..discretisation.spaces import function
from ..inputs.options import Options, PetscOptions
from ..inputs.problem import Problem
from ..meshes.origins import accept_mesh
from ..model.checks import check_data
from ..model.model import Model
from ..results.doubts import doubts_about_model
from ..schemes import SCHEMES
from ..schemes.base import Scheme
from ..schemes.split import SplitScheme
from .actuators import actuators_of
from .continuation import Step, towards_zero
from .controls import AssembledControl
from .equations import Equations, Tangent
from .ladder import Ladder
from .newton import Newton
from .nonlinear import Linearisations
from .petsc_options import inserted, warn_of_unused
from .projected_control import ProjectedControl
from .sensitivity import weigh_by_sensitivity
from .solution import Solution, prices_to_start_from, require_solution
from .split_control import SplitControl

# Newton's method needs few steps from a cold start while ‖S‖² / α is below this, for the map S from control to state.
_MILD_COUPLING = 30
# A budget does not bind if doubling it could gain no more than this share of what the control gains.
_NO_HELP = 1e-7
# PETSc's error codes.
_BAD_OPTION, _OUT_OF_MEMORY = (62, 63, 86, 92), 55


@entry_point
def solve(
    problem: Problem,
    mesh: fd.MeshGeometry,
    scheme: str = Options.scheme,
    *,
    solver: str = Options.solver,
    solver_options: PetscOptions | None = None,
    guess: Solution | None = None,
) -> Solution:
    """The optimal control on this mesh. Raises `SolverError` if Newton's method does not converge.

    `solver` is "direct" (MUMPS) or "iterative" (multigrid), and `solver_options` are PETSc's.
    `guess` is a solution on the same mesh to start from, for instance for a nearby α or β.
    """
    require_type("problem", problem, Problem)
    options = Options(scheme=scheme, solver=solver, solver_options=solver_options)
    accept_mesh(mesh)
    if guess is not None:
        require_solution(guess, "guess")
        if guess.mesh is not mesh:
            raise InputError("guess: must be a solution on the same mesh.")
    model = checked_model(problem, mesh, options.solver)
    if guess is not None and problem.alpha == guess.problem.alpha:
        model.adopt(*prices_to_start_from(guess))
    issue(doubts_about_model(model), mesh.comm.rank)
    start = (guess.state, guess.adjoint) if guess else None
    with system(model, options.scheme, options.solver, options.solver_options, start) as discrete:
        return discrete.solve()


def checked_model(
    problem: Problem, mesh: fd.MeshGeometry, solver: str, coarser: Model | None = None
) -> Model:
    """A model that is ready to be solved. It shares the files that a `coarser` one has read."""
    model = Model(problem, mesh, coarser.library if coarser else None)
    check_data(model, first=coarser is None)
    if model.sensitivity is not None:
        weigh_by_sensitivity(model, solver)
    return model


def assembled_control(scheme: Scheme) -> AssembledControl:
    return (
        SplitControl(scheme, scheme.model.dirichlet.fixed)
        if isinstance(scheme, SplitScheme)
        else ProjectedControl(scheme.model)
    )


class System:
    """The assembled optimality system, with its linear solvers. `guess` is a state and an adjoint to start from."""

    def __init__(
        self, model: Model, scheme: str, solver: str, guess: Sequence[fd.Function] | None = None
    ) -> None:
        self.model, self.scheme, self._solver, self._guess = (
            model,
            SCHEMES[scheme](model),
            solver,
            guess,
        )
        self.control = assembled_control(self.scheme)
        self._is_linear = not model.state.nonlinearities
        self.equations = Equations(
            model, model.spaces.linear, Tangent(*guess) if guess and not self._is_linear else None
        )
        self.ladder = Ladder(self.equations, solver, model.spaces.dim)
        self._should_stop: Callable[[], bool] = lambda: False
        self._iterations = np.zeros(2, int)

    def linearise(self, tangent: Tangent, keep_ladder: bool = False) -> None:
        """A ladder that is kept has the inverse of an earlier K, which is as good a preconditioner if that is near."""
        if self._should_stop():
            raise StoppedError("stopped during a solve")
        self.equations = Equations(self.model, self.model.spaces.linear, tangent)
        if keep_ladder and not self.ladder.is_shifted:
            self.ladder.equations = self.equations
        else:
            fresh = Ladder(self.equations, self._solver, self.model.spaces.dim)
            self.ladder.close()
            self.ladder = fresh

    def optimise(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The optimum of the equations as they are linearised now, from y and p."""
        found = Newton(self.equations, self.control, self.ladder, self._should_stop).run(y, p)
        self._iterations += found.newton_iterations, found.krylov_iterations
        return np.where(self.equations.fixed, 0.0, found.y), np.where(
            self.equations.fixed, 0.0, found.p
        )

    def control_of(self, p: np.ndarray) -> tuple[np.ndarray, float]:
        control, found = (
            self.model.control,
            self.control.optimal(function(self.model.spaces.linear, p)),
        )
        cost = (
            float(control.alpha) / 2 * found.square
            + (self.model.problem.beta or 0) * found.weighted
        )
        return self.control.load(p), total(self.equations.comm, cost)

    def solve(self, should_stop: Callable[[], bool] = lambda: False) -> Solution:
        model, spaces, comm, guess = self.model, self.model.spaces, self.equations.comm, self._guess
        self._should_stop, lifting = should_stop, self.equations.lifting.dat.data_ro
        start = (guess[0].dat.data_ro - lifting, guess[1].dat.data_ro) if guess else (0.0, 0.0)
        y, p = (np.where(self.equations.fixed, 0.0, z) for z in start)
        if model.problem.alpha:
            y, p = self._optimum(y, p)
            step = None
        else:
            step = towards_zero(self._step, float(model.control.alpha) or self._first_alpha(), y, p)
            y, p = step.y, step.p
            model.control.alpha.assign(step.alpha)
        state, adjoint = (
            function(spaces.linear, lifting + y, "state"),
            function(spaces.linear, p, "adjoint"),
        )
        found = self.control.optimal(adjoint)
        found.control.rename("control")
        found.subgradient.rename("subgradient")
        model.control.beta.assign(found.beta)
        actuators = actuators_of(model, found)
        return Solution(
            problem=model.problem,
            scheme=self.scheme.name,
            state=state,
            adjoint=adjoint,
            control=found.control,
            subgradient=found.subgradient,
            cells=spaces.total_cells,
            ndof=self.scheme.ndof,
            newton_iterations=int(self._iterations[0]),
            krylov_iterations=int(self._iterations[1]),
            cost_misfit=model.misfit(state),
            cost_l1=(model.problem.beta or 0) * total(comm, found.weighted),
            control_l2=math.sqrt(total(comm, found.square)),
            control_l1=total(comm, found.magnitude),
            support=total(comm, found.support) / model.patch.size,
            beta=found.beta if step is None or self._would_more_help(step, found.beta) else 0.0,
            optimality_gap=None
            if step is None
            else min(step.gap, step.objective),  # No objective is negative.
            _actuators=lambda: actuators,
            _model=lambda: model,
        )

    def _would_more_help(self, step: Step, beta: float) -> bool:
        """For α = 0. A budget's multiplier may only stand for the L² cost of the last α, and then it does not bind."""
        budget = self.model.control.budget
        return budget is None or beta * budget > max(step.alpha * step.square, _NO_HELP * step.gain)

    def _optimum(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._is_linear:
            return self.optimise(y, p)
        return Linearisations(self).run(
            y, p, is_warm=bool(self._guess) or bool(self._iterations.any())
        )

    def _first_alpha(self) -> float:
        """One at which the adjoint without a control would just take the control to a bound.

        A bound may be far beyond any sensible control, so α is also kept where the coupling is mild.
        """
        model, equations, ladder, comm = (
            self.model,
            self.equations,
            self.ladder,
            self.equations.comm,
        )
        p = ladder.adjoint_stiffness(
            equations.mass @ ladder.stiffness(equations.source_load) - equations.target_load
        )
        direction = model.kinks.controlled_corners(function(model.spaces.linear, p))
        strength = largest(comm, np.abs(direction))
        reach = max(largest(comm, np.abs(np.asarray(bound))) for bound in model.kinks.corner_bounds)
        if not (strength and reach):
            return 1.0
        response = ladder.stiffness(~equations.fixed * model.patch.load(direction))
        coupling = self._observed_square(response) / dot(
            comm, model.patch.sizes, mean_square(direction)
        )
        return max(strength / reach, coupling / _MILD_COUPLING)

    def _observed_square(self, y: np.ndarray) -> float:
        return abs(dot(self.equations.comm, y, self.equations.mass @ y))

    def _step(self, alpha: float, start: np.ndarray, p: np.ndarray, may_be_rough: bool) -> Step:
        model, comm = self.model, self.equations.comm
        model.control.alpha.assign(alpha)
        rough = (
            Linearisations(self).one_step(start, p)
            if may_be_rough and not self._is_linear
            else None
        )
        y, p = rough or self._optimum(start, p)
        state = function(model.spaces.linear, self.equations.lifting.dat.data_ro + y)
        found = self.control.optimal(function(model.spaces.linear, p))
        load = self.control.load(p)
        cost = (model.problem.beta or 0) * total(comm, found.weighted)
        return Step(
            alpha=alpha,
            y=y,
            p=p,
            objective=cost + model.misfit(state),
            gain=abs(dot(comm, p, load) + cost)
            + self._observed_square(self.ladder.stiffness(load)) / 2,
            gap=max(total(comm, self.control.gap(p)), 0),
            square=total(comm, found.square),
            change=self._observed_square(y - start),
            mesh_error=lambda: self._observed_square(interpolation_error(model.spaces, state)),
            is_rough=rough is not None,
        )

    def uncontrolled(self) -> np.ndarray:
        """y for u = 0. The equations are then linearised there."""
        if self._is_linear:
            return self.ladder.solve_unshifted(self.equations.source_load)
        sequence, zero = Linearisations(self), np.zeros(len(self.equations.fixed))
        self.linearise(sequence.tangent(y := sequence.state_for(zero, zero)))
        return y

    def uncontrolled_state(self) -> fd.Function:
        y = np.where(self.equations.fixed, 0.0, self.uncontrolled())
        return function(self.model.spaces.linear, self.equations.lifting.dat.data_ro + y)

    @property
    def has_factors(self) -> bool:
        """Whether a state costs just one substitution."""
        return self._is_linear and self._solver == "direct" and not self.ladder.coupled

    def vanishing_beta(self) -> float:
        """max |p₀|, for the adjoint p₀ at u = 0."""
        y = self.uncontrolled()
        if (
            self.ladder.is_shifted and not self._is_linear
        ):  # It may be singular in truth, and then no β is enough.
            raise SolverError(
                "the state equation's derivative is singular where there is no control."
            )
        p = self.ladder.solve_unshifted(
            self.equations.mass @ y - self.equations.target_load, transposed=True
        )
        return largest(self.equations.comm, self.control.vanishing_beta(p))


@contextmanager
def system(
    model: Model,
    scheme: str,
    solver: str,
    options: PetscOptions | None,
    guess: Sequence[fd.Function] | None = None,
) -> Iterator[System]:
    """A system that lives under these PETSc options, and whose factors are freed at the end."""
    discrete = None
    try:
        with inserted(options or {}, override=True):
            discrete = System(model, scheme, solver, guess)
            yield discrete
            if options and model.spaces.comm.rank == 0:
                warn_of_unused(options)
    except PETSc.Error as error:
        if error.ierr in _BAD_OPTION:
            raise InputError(
                f"solver.options: PETSc refused an option: {str(error).rpartition('] ')[2]}"
            ) from error
        if error.ierr == _OUT_OF_MEMORY and model.spaces.comm.size == 1:
            raise SolverError(
                "PETSc ran out of memory. Use --solver iterative, or more nodes."
            ) from error
        raise
    finally:
        if discrete is not None:
            discrete.ladder.close()
