"""How near the state comes to its target, in the target's own unit, and how near it would with no control."""

import math
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..common.errors import SolverError
from ..common.parallel import anywhere, largest, total
from ..discretisation.cut_cells import mean_square
from ..discretisation.fields import from_inside
from ..discretisation.measures import Region, Side
from ..meshes.internals import assemble_vector
from ..model.model import Model
from ..storage.summary import Misfit
from .solution import Solution, model_of
from .system import system


def misfits_of(solution: Solution, solver: str, uncontrolled: fd.Function | None = None) -> list[Misfit]:
    """One for each kind of place that is observed. The `uncontrolled` state is solved for, unless it is given."""
    model = model_of(solution)
    idle = _uncontrolled(model, solution.scheme, solver) if uncontrolled is None else uncontrolled
    before = {} if idle is None else {where: figures for where, *figures in _distances(model, idle)}
    return [Misfit(where, *figures, *before.get(where, ())) for where, *figures in _distances(model, solution.state)]


def _uncontrolled(model: Model, scheme: str, solver: str) -> fd.Function | None:
    """None if there is no such state, as for a body that only radiates."""
    try:
        with system(model, scheme, solver, None) as discrete:
            return discrete.uncontrolled_state()
    except SolverError:
        return None


def _distances(model: Model, state: fd.Function) -> Iterator[tuple[str, float, float]]:
    """The root mean square and the worst."""
    spaces, observation = model.spaces, model.observation
    if anywhere(spaces.comm, (region := observation.measure).by_cell):
        squares = spaces.volumes * mean_square(model.loads.misfit(state)) + model.loads.target.oscillation
        mean = math.sqrt(total(spaces.comm, squares) / total(spaces.comm, spaces.volumes * region.by_cell))
        yield "region", mean, max(mean, _at_corners(model, region, state, observation.target))
    if side := observation.side:
        square, size = (fd.assemble(side.integral(z**2)) for z in (state - observation.side_target, fd.Constant(1)))
        mean = math.sqrt(square / size)
        yield "boundary", mean, max(mean, _at_corners(model, side, state, observation.side_target))
    if sensors := model.sensors:
        off = np.abs(sensors.values(state) - sensors.targets)
        yield "sensors", math.sqrt(np.average(off**2, weights=sensors.weights)), float(off[sensors.weights > 0].max())


def _at_corners(model: Model, place: Region | Side, state: fd.Function, target: Expr) -> float:
    """The largest distance at a corner of the place's simplices."""
    spaces, test = model.spaces, fd.TestFunction(model.spaces.broken_linear)
    distances, weights = (
        assemble_vector(place.lumped(each * test)) for each in (abs(state - from_inside(spaces, target)), 1)
    )
    # Rounding gives a facet's opposite corner a trace of weight.
    nodes = spaces.broken_linear.cell_node_map().values
    used = nodes[weights[nodes] > 1e-9 * weights[nodes].max(axis=1, keepdims=True)]
    found = distances[used] / weights[used]
    return largest(spaces.comm, found[np.isfinite(found)])
