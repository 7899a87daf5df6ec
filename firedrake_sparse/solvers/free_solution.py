"""From the optimum of a free control to its `Solution`."""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..model.model import Model
from ..results.actuators import Actuators, actuators_of
from ..schemes.shared import SharedControl, SharedResponse
from .limited import Found
from .solution import Solution
from .summing import summed_up
from .system import System


class _OwnControl(NamedTuple):
    """A slice's control and subgradient, with the figures that a `Response` describes."""

    control: fd.Function
    subgradient: fd.Function
    square: float
    magnitude: float
    spending: float
    support: float


def free_solution(system: System, found: Found) -> Solution:
    model = system.model
    response = found.response
    actuators = actuators_of(model, response)
    given = zip(
        model.slices,
        system.equations.states_of(found.y),
        system.equations.adjoints_of(response.p),
        _own_controls(system, found),
        strict=True,
    )
    return summed_up(
        model,
        [_slice(system, found, actuators, *each) for each in given],
        cost_l1=(model.problem.beta or 0) * response.spending,
        control_l1=response.magnitude,
        support=response.support / model.patch.size,
    )


def _own_controls(system: System, found: Found) -> list[_OwnControl]:
    response = found.response
    if not isinstance(response, SharedResponse):
        figures = (response.square, response.magnitude, response.spending, response.support)
        return [_OwnControl(*response.fields(), *figures)]
    assert isinstance(system.control, SharedControl)
    scheme = system.control.own
    pairs = zip(response.projection.control.T, response.subgradients.T, strict=True)
    return [
        _OwnControl(
            control=scheme.as_field(u),
            subgradient=scheme.as_field(subgradient),
            square=scheme.integral(u**2),
            magnitude=scheme.integral(np.abs(u)),
            spending=scheme.integral(scheme.nodes.beta_weights * np.abs(u)),
            support=scheme.support_of(u),
        )
        for u, subgradient in pairs
    ]


def _slice(
    system: System,
    found: Found,
    actuators: Actuators,
    model: Model,
    state: fd.Function,
    adjoint: fd.Function,
    own: _OwnControl,
) -> Solution:
    state.rename("state")
    adjoint.rename("adjoint")
    own.control.rename("control")
    own.subgradient.rename("subgradient")
    solved = model.at(state)
    return Solution(
        problem=model.problem,
        scheme=system.control.name,
        state=state,
        adjoint=adjoint,
        control=own.control,
        subgradient=own.subgradient,
        cells=model.spaces.total_cells,
        ndof=system.control.ndof,
        newton_iterations=system.newton_iterations,
        krylov_iterations=system.krylov_iterations,
        cost_misfit=model.observations.value(state),
        cost_l1=(model.problem.beta or 0) * own.spending,
        control_l2=math.sqrt(own.square),
        control_l1=own.magnitude,
        support=own.support / model.patch.size,
        beta=found.beta,
        optimality_gap=found.gap,
        _weights=found.response.weights,
        _actuators=lambda: actuators,
        _model=lambda: solved,
    )
