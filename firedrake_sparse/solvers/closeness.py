"""How near the state comes to its target, beside how near it would come with no control."""

from collections.abc import Iterable
from dataclasses import replace

import firedrake as fd

from ..common.errors import SolverError
from ..results.misfits import misfits_of
from ..storage.summary import Misfit
from .in_time.comparisons import uncontrolled_misfits
from .in_time.solution import SolutionInTime, fields_of, misfits_of_states, timeline_of
from .solution import Solution, model_of
from .solve import system_for


def compared_misfits(
    solution: Solution, solver: str, uncontrolled: fd.Function | None = None
) -> list[Misfit]:
    """The misfit of each observation. The `uncontrolled` state is solved for unless it is given."""
    if isinstance(solution, SolutionInTime):
        misfits = misfits_of_states(timeline_of(solution), fields_of(solution).states)
        if solution.problem.is_simulation or not misfits:
            return misfits
        return _beside(misfits, uncontrolled_misfits(solution, solver))
    model = model_of(solution)
    misfits = list(misfits_of(model, solution.state))
    if misfits and uncontrolled is None and not model.problem.is_simulation:
        uncontrolled = _uncontrolled_state(solution, solver)
    if uncontrolled is None:
        return misfits
    return _beside(misfits, misfits_of(model, uncontrolled))


def _beside(misfits: list[Misfit], uncontrolled: Iterable[Misfit]) -> list[Misfit]:
    return [
        replace(own, uncontrolled_rms=before.rms, uncontrolled_worst=before.worst)
        for own, before in zip(misfits, uncontrolled, strict=True)
    ]


def _uncontrolled_state(solution: Solution, solver: str) -> fd.Function | None:
    """The state for u = 0, or None if there is none, as for a body that only radiates."""
    try:
        with system_for(model_of(solution), solution.scheme, solver) as system:
            return system.equations.state_of(system.uncontrolled())
    except SolverError:
        return None
