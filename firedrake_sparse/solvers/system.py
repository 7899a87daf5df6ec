"""One solve, from a problem and a mesh to a `Solution`."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..discretisation.checks import check_data
from ..discretisation.cut_cells import mean_square
from ..discretisation.data import Data
from ..discretisation.spaces import function
from ..errors import InputError, SolverError, require_type
from ..meshes.plex import accept_mesh
from ..options import Options
from ..parallel import largest, total
from ..problem import Problem
from ..schemes import SCHEMES
from ..schemes.equations import Equations
from ..solution import Solution, require_solution
from ..stack import entry_point
from .ladder import Ladder
from .newton import Newton
from .petsc_options import inserted, warn_of_unused

# PETSc's error codes.
_BAD_OPTION, _OUT_OF_MEMORY = (62, 63, 86, 92), 55


@entry_point
def solve(
    problem: Problem,
    mesh: fd.MeshGeometry,
    scheme: str = Options.scheme,
    *,
    solver: str = Options.solver,
    solver_options: Mapping[str, Any] | None = None,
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
    data = Data(problem, mesh)
    check_data(data, first=True)
    with system(data, options.scheme, options.solver, options.solver_options) as discrete:
        return discrete.solve((guess.state, guess.adjoint) if guess else None)


class System:
    """The assembled optimality system, with its linear solvers."""

    def __init__(self, data: Data, scheme: str, solver: str) -> None:
        self.data, self.scheme = data, SCHEMES[scheme](data)
        self.equations = Equations(data, data.spaces.linear)
        self.ladder = Ladder(self.equations, solver, data.spaces.dim)

    def solve(self, guess: Sequence[fd.Function] | None, should_stop: Callable[[], bool] = lambda: False) -> Solution:
        """`guess` is a state and an adjoint."""
        data, spaces, equations, comm = self.data, self.data.spaces, self.equations, self.data.comm
        lifting = equations.lifting.dat.data_ro
        y, p = (guess[0].dat.data_ro - lifting, guess[1].dat.data_ro) if guess else (0.0, 0.0)
        start = [np.where(equations.fixed, 0.0, z) for z in (y, p)]
        optimum = Newton(equations, self.scheme, self.ladder, should_stop).run(*start)
        state = function(spaces.linear, lifting + np.where(equations.fixed, 0.0, optimum.y), "state")
        adjoint = function(spaces.linear, np.where(equations.fixed, 0.0, optimum.p), "adjoint")
        found = self.scheme.control(adjoint)
        found.control.rename("control")
        found.subgradient.rename("subgradient")
        misfit = spaces.volumes * mean_square(data.linear_misfit(state)) + data.projected_target.oscillation
        solution = Solution(
            problem=data.problem,
            scheme=self.scheme.name,
            state=state,
            adjoint=adjoint,
            control=found.control,
            subgradient=found.subgradient,
            cells=spaces.total_cells,
            ndof=self.scheme.ndof_on(data),
            newton_iterations=optimum.newton_iterations,
            krylov_iterations=optimum.krylov_iterations,
            cost_misfit=total(comm, misfit) / 2,
            control_l2=math.sqrt(total(comm, found.square)),
            control_l1=total(comm, found.magnitude),
            support=total(comm, found.support) / total(comm, spaces.volumes),
        )
        vars(solution)["_data"] = data
        return solution

    def vanishing_beta(self) -> float:
        """max |p₀|, for the adjoint p₀ at u = 0. It needs the direct solver."""
        equations, inverse = self.equations, self.ladder.stiffness
        p = inverse(equations.mass @ inverse(equations.source_load) - equations.target_load)
        return largest(self.data.comm, self.scheme.vanishing_beta(p))


@contextmanager
def system(data: Data, scheme: str, solver: str, options: Mapping[str, Any] | None) -> Iterator[System]:
    """A system that lives under these PETSc options, and whose factors are freed at the end."""
    discrete = None
    try:
        with inserted(options or {}, override=True):
            discrete = System(data, scheme, solver)
            yield discrete
            if options and data.comm.rank == 0:
                warn_of_unused(options)
    except PETSc.Error as error:
        if error.ierr in _BAD_OPTION:
            raise InputError(f"solver.options: PETSc refused an option: {str(error).rpartition('] ')[2]}") from error
        if error.ierr == _OUT_OF_MEMORY and data.comm.size == 1:
            raise SolverError("PETSc ran out of memory. Use --solver iterative, or more nodes.") from error
        raise
    finally:
        if discrete is not None:
            discrete.ladder.close()
