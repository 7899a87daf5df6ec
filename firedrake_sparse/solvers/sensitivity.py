"""`beta_weight = "sensitivity"`: how strongly a unit source at each place shows in the misfit.

With the operator K, and an orthonormal basis φ of what is observed, that weight w is given by
w(x)² = Σ (K⁻ᵀ m(φ, ·))(x)². Then |p| is at most w times the misfit everywhere, so no place is
cheaper for being near a sensor.
"""

import numpy as np

from ..common.errors import InputError, SolverError
from ..common.parallel import dot, total
from ..discretisation.spaces import function
from ..model.model import Model
from .equations import Equations
from .state_operator import StateOperator


def with_sensitivity(model: Model, solver: str) -> Model:
    """The model with the sensitivity as β's weight, if it asks for that.

    The weight has a mean of 1 where the control acts. A nonlinear equation is linearised at the
    state's expected level.
    """
    if not model.weighs_by_sensitivity:
        return model
    spaces = model.spaces
    weight = np.sqrt(_squared_responses(model, solver))
    sizes = model.patch.acting_sizes
    means = model.patch.at_corners(function(spaces.linear, weight)).mean(axis=0)
    integral = dot(spaces.comm, sizes, means)
    if not integral > 0:
        raise InputError(
            "beta_weight: the sensitivity is zero, since no control shows in what is observed."
        )
    return model.with_weight(function(spaces.linear, weight * total(spaces.comm, sizes) / integral))


def _squared_responses(model: Model, solver: str) -> np.ndarray:
    equations = Equations(model, model.spaces.linear)
    operator = StateOperator(equations, solver)
    squares = np.zeros(len(equations.fixed))
    try:
        for observation in model.observations:
            for load in observation.basis_loads():
                squares += operator.transposed.solve(equations.off_fixed(load)) ** 2
    except SolverError as error:
        raise SolverError(f"beta_weight: the sensitivity could not be computed: {error}") from None
    finally:
        operator.close()
    return squares
