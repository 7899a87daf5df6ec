"""One solve, from a problem and a mesh to a `Solution`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import InputError, SolverError, require_type
from ..common.parallel import largest, total
from ..common.stack import entry_point
from ..discretisation.cut_cells import mean_square
from ..discretisation.spaces import function
from ..inputs.options import Options, PetscOptions
from ..inputs.problem import Problem
from ..meshes.origins import accept_mesh
from ..model.checks import check_data
from ..model.model import Model
from ..schemes import SCHEMES
from ..schemes.split import SplitScheme
from .controls import AssembledControl
from .equations import Equations
from .ladder import Ladder
from .newton import Newton
from .petsc_options import inserted, warn_of_unused
from .projected_control import ProjectedControl
from .solution import Solution, require_solution
from .split_control import SplitControl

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
    model = Model(problem, mesh)
    check_data(model, first=True)
    with system(model, options.scheme, options.solver, options.solver_options) as discrete:
        return discrete.solve((guess.state, guess.adjoint) if guess else None)


class System:
    """The assembled optimality system, with its linear solvers."""

    def __init__(self, model: Model, scheme: str, solver: str) -> None:
        self.model, self.scheme = model, SCHEMES[scheme](model)
        self.control: AssembledControl
        if isinstance(self.scheme, SplitScheme):
            self.control = SplitControl(self.scheme, model.dirichlet.fixed)
        else:
            self.control = ProjectedControl(model.spaces, model.control, model.kinks, model.dirichlet.fixed)
        self.equations = Equations(model, model.spaces.linear)
        self.ladder = Ladder(self.equations, solver, model.spaces.dim)

    def solve(self, guess: Sequence[fd.Function] | None, should_stop: Callable[[], bool] = lambda: False) -> Solution:
        """`guess` is a state and an adjoint."""
        model, spaces, equations, comm = self.model, self.model.spaces, self.equations, self.equations.comm
        lifting = equations.lifting.dat.data_ro
        y, p = (guess[0].dat.data_ro - lifting, guess[1].dat.data_ro) if guess else (0.0, 0.0)
        start = [np.where(equations.fixed, 0.0, z) for z in (y, p)]
        optimum = Newton(equations, self.control, self.ladder, should_stop).run(*start)
        state = function(spaces.linear, lifting + np.where(equations.fixed, 0.0, optimum.y), "state")
        adjoint = function(spaces.linear, np.where(equations.fixed, 0.0, optimum.p), "adjoint")
        found = self.control.optimal(adjoint)
        found.control.rename("control")
        found.subgradient.rename("subgradient")
        misfit = spaces.volumes * mean_square(model.loads.misfit(state)) + model.loads.target.oscillation
        return Solution(
            problem=model.problem,
            scheme=self.scheme.name,
            state=state,
            adjoint=adjoint,
            control=found.control,
            subgradient=found.subgradient,
            cells=spaces.total_cells,
            ndof=self.scheme.ndof,
            newton_iterations=optimum.newton_iterations,
            krylov_iterations=optimum.krylov_iterations,
            cost_misfit=total(comm, misfit) / 2,
            control_l2=math.sqrt(total(comm, found.square)),
            control_l1=total(comm, found.magnitude),
            support=total(comm, found.support) / total(comm, spaces.volumes),
            _model=lambda: model,
        )

    def vanishing_beta(self) -> float:
        """max |p₀|, for the adjoint p₀ at u = 0. It needs the direct solver."""
        equations, ladder = self.equations, self.ladder
        p = ladder.adjoint_stiffness(equations.mass @ ladder.stiffness(equations.source_load) - equations.target_load)
        return largest(equations.comm, self.control.vanishing_beta(p))


@contextmanager
def system(model: Model, scheme: str, solver: str, options: PetscOptions | None) -> Iterator[System]:
    """A system that lives under these PETSc options, and whose factors are freed at the end."""
    discrete = None
    try:
        with inserted(options or {}, override=True):
            discrete = System(model, scheme, solver)
            yield discrete
            if options and model.spaces.comm.rank == 0:
                warn_of_unused(options)
    except PETSc.Error as error:
        if error.ierr in _BAD_OPTION:
            raise InputError(f"solver.options: PETSc refused an option: {str(error).rpartition('] ')[2]}") from error
        if error.ierr == _OUT_OF_MEMORY and model.spaces.comm.size == 1:
            raise SolverError("PETSc ran out of memory. Use --solver iterative, or more nodes.") from error
        raise
    finally:
        if discrete is not None:
            discrete.ladder.close()
