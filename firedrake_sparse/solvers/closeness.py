"""How near the state comes to its target, beside how near it would come with no control."""

from dataclasses import replace

import firedrake as fd

from ..common.errors import SolverError
from ..results.misfits import misfits_of
from ..storage.summary import Misfit
from .solution import Solution, model_of
from .solve import system_for


def compared_misfits(
    solution: Solution, solver: str, uncontrolled: fd.Function | None = None
) -> list[Misfit]:
    """The misfit of each observation. The `uncontrolled` state is solved for unless it is given."""
    model = model_of(solution)
    misfits = list(misfits_of(model, solution.state))
    if misfits and uncontrolled is None and not model.problem.is_simulation:
        uncontrolled = _uncontrolled_state(solution, solver)
    if uncontrolled is None:
        return misfits
    return [
        replace(own, uncontrolled_rms=before.rms, uncontrolled_worst=before.worst)
        for own, before in zip(misfits, misfits_of(model, uncontrolled), strict=True)
    ]


def _uncontrolled_state(solution: Solution, solver: str) -> fd.Function | None:
    """The state for u = 0, or None if there is none, as for a body that only radiates."""
    try:
        with system_for(model_of(solution), solution.scheme, solver) as system:
            return system.equations.state_of(system.uncontrolled())
    except SolverError:
        return None
