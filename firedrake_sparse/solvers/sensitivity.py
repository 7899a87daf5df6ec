"""`beta_weight = "sensitivity"`: how strongly a unit source at each place shows in what is observed.

With the operator K and an orthonormal basis φ of the observations, that is w(x)² = Σ (K⁻ᵀ m(φ, ·))(x)². Then |p| is
at most w times the misfit everywhere, so no place is cheaper for being near a sensor.
"""

import math
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.errors import InputError, SolverError
from ..common.parallel import anywhere, dot, total
from ..discretisation.patches import Cells, Facets, Patch
from ..discretisation.spaces import function
from ..model.model import Model
from ..model.sensors import Sensors
from .equations import Equations
from .ladder import Ladder

# Each kind of observation is split into at most this many groups, and each group costs one adjoint solve.
_MOST_GROUPS = 150
# Shifts the grid of groups, so that no centre of a regular mesh's cell lies on one of its lines.
_OFFSET = 1 / math.e


def weigh_by_sensitivity(model: Model, solver: str) -> None:
    """Give `model.sensitivity` its values, with a mean of 1 where the control acts.

    A nonlinear equation is linearised at the state's expected level.
    """
    assert model.sensitivity is not None
    spaces = model.spaces
    equations = Equations(model, spaces.linear)
    ladder = Ladder(equations, solver, spaces.dim)
    squares = np.zeros(len(equations.fixed))
    try:
        for load in _observations(model):
            squares += ladder.solve_unshifted(~equations.fixed * load, transposed=True) ** 2
    except SolverError as error:
        raise SolverError(f"beta_weight: the sensitivity could not be computed: {error}") from None
    finally:
        ladder.close()
    patch = model.patch
    sizes = patch.sizes if patch.acts is None else patch.sizes * patch.acts
    weight = np.sqrt(squares)
    integral = dot(
        spaces.comm, sizes, patch.at_corners(function(spaces.linear, weight)).mean(axis=0)
    )
    if not integral > 0:
        raise InputError(
            "beta_weight: the sensitivity is zero, since no control shows in what is observed."
        )
    model.sensitivity.dat.data_wo[:] = weight * total(spaces.comm, sizes) / integral


def _observations(model: Model) -> Iterator[np.ndarray]:
    """The adjoint's load for each φ, which is constant on one group and zero on the others."""
    spaces = model.spaces
    observation = model.observation
    if model.sensors:
        yield from _at_sensors(model.sensors, spaces.linear)
    if observation.side:
        yield from _on_patch(Facets(spaces, observation.side))
    if anywhere(spaces.comm, observation.measure.by_cell):
        yield from _on_patch(Cells(spaces, observation.measure))


def _at_sensors(sensors: Sensors, space: fd.FunctionSpace) -> Iterator[np.ndarray]:
    count = len(sensors.points)
    groups = (
        np.arange(count) if count <= _MOST_GROUPS else _groups(MPI.COMM_SELF, sensors.points)[0]
    )
    sources = sensors.sources(space)
    for group in np.unique(groups[sensors.weights > 0]):
        weights = sensors.weights * (groups == group)
        yield sources @ (weights[sensors.own] / math.sqrt(weights.sum()))


def _on_patch(patch: Patch) -> Iterator[np.ndarray]:
    comm = patch.spaces.comm
    observed = np.arange(len(patch.sizes)) if patch.acts is None else np.flatnonzero(patch.acts)
    groups, names = _groups(comm, patch.corner_points[..., observed].mean(axis=1).T)
    for name in names:
        values = np.zeros((patch.dim + 1, len(patch.sizes)))
        values[:, observed[groups == name]] = 1
        yield patch.load(values) / math.sqrt(dot(comm, patch.sizes, values[0]))


def _groups(comm: MPI.Comm, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's box in the finest grid that has few enough of them in use, and those boxes on all ranks."""
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    extent = max(comm.allgather((points - low).max(initial=0))) or 1.0
    divisions = float(_MOST_GROUPS)
    while True:
        boxes = ((points - low) / extent * divisions + _OFFSET).astype(int)
        groups = boxes @ (_MOST_GROUPS + 2) ** np.arange(points.shape[1])
        names = np.unique(np.concatenate(comm.allgather(np.unique(groups))))
        if len(names) <= _MOST_GROUPS:
            return groups, names
        divisions *= 0.85
