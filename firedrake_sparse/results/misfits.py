"""How near a state comes to its target, in the target's own unit."""

import math
from collections.abc import Iterator

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..common.parallel import anywhere, total
from ..discretisation.cut_cells import mean_square
from ..discretisation.fields import from_inside
from ..discretisation.measures import Region, Side
from ..discretisation.patches import Facets
from ..meshes.internals import assemble_vector
from ..model.model import Model
from ..storage.summary import Extremes, Misfit
from .extremes import extremes_among


def misfits_of(model: Model, state: fd.Function) -> Iterator[Misfit]:
    """One for each kind of place that is observed."""
    spaces = model.spaces
    observation = model.observation
    sizes = observed_sizes(model)
    if "region" in sizes:
        squares = (
            spaces.volumes * mean_square(model.loads.misfit(state)) + model.loads.target.oscillation
        )
        extremes = _at_corners(model, observation.measure, state, observation.target)
        yield _misfit("region", total(spaces.comm, squares) / sizes["region"], extremes)
    if observation.side:
        extremes = _at_corners(model, observation.side, state, observation.side_target)
        yield _misfit("boundary", model.misfit_on_side(state) / sizes["boundary"], extremes)
    if sensors := model.sensors:
        off = sensors.values(state) - sensors.targets
        counts = sensors.weights > 0
        extremes = extremes_among(MPI.COMM_SELF, off[counts], sensors.points[counts])
        yield _misfit("sensors", float(np.average(off**2, weights=sensors.weights)), extremes)


def observed_sizes(model: Model) -> dict[str, float]:
    """The size of each kind of place that is observed. That of the sensors is the sum of their weights."""
    spaces = model.spaces
    observation = model.observation
    sizes = {}
    if anywhere(spaces.comm, observation.measure.by_cell):
        sizes["region"] = total(spaces.comm, spaces.volumes * observation.measure.by_cell)
    if observation.side:
        sizes["boundary"] = Facets(spaces, observation.side).size
    if model.sensors:
        sizes["sensors"] = float(model.sensors.weights.sum())
    return sizes


def _misfit(where: str, mean_square: float, extremes: Extremes) -> Misfit:
    rms = math.sqrt(mean_square)
    worst = max(rms, -extremes["lowest"]["value"], extremes["highest"]["value"])
    return Misfit(where, rms, worst, lowest=extremes["lowest"], highest=extremes["highest"])


def _at_corners(model: Model, place: Region | Side, state: fd.Function, target: Expr) -> Extremes:
    """The extremes of state − target at the corners of the place's simplices."""
    spaces = model.spaces
    test = fd.TestFunction(spaces.broken_linear)
    nodes = spaces.broken_linear.cell_node_map().values
    off = state - from_inside(spaces, model.data.as_written(target))
    weighted = assemble_vector(place.lumped(off * test))[nodes]
    weights = assemble_vector(place.lumped(1 * test))[nodes]
    # Rounding gives a facet's opposite corner a trace of weight.
    used = (weights > 1e-9 * weights.max(axis=1, keepdims=True)) & np.isfinite(weighted)
    return extremes_among(
        spaces.comm, weighted[used] / weights[used], spaces.corner_points.swapaxes(0, 1)[used]
    )
