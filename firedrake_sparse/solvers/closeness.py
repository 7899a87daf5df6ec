"""How near the state comes to its target, beside how near it would come with no control."""

from dataclasses import replace

import firedrake as fd

from ..common.errors import SolverError
from ..model.model import Model
from ..results.misfits import misfits_of
from ..storage.summary import Misfit
from .solution import Solution, model_of
from .system import system


def compared_misfits(
    solution: Solution, solver: str, uncontrolled: fd.Function | None = None
) -> list[Misfit]:
    """One for each kind of place that is observed. The `uncontrolled` state is solved for, unless it is given."""
    model = model_of(solution)
    found = list(misfits_of(model, solution.state))
    idle = _uncontrolled(model, solution.scheme, solver) if uncontrolled is None else uncontrolled
    if idle is None:
        return found
    pairs = zip(found, misfits_of(model, idle), strict=True)
    return [
        replace(own, uncontrolled_rms=before.rms, uncontrolled_worst=before.worst)
        for own, before in pairs
    ]


def _uncontrolled(model: Model, scheme: str, solver: str) -> fd.Function | None:
    """None if there is no such state, as for a body that only radiates."""
    try:
        with system(model, scheme, solver, None) as discrete:
            return discrete.uncontrolled_state()
    except SolverError:
        return None
