"""From one level's indicators to the next level's mesh on rank 0."""

from collections.abc import Callable

import numpy as np

from ..common.parallel import collect_rows, from_root, gather_rows
from ..discretisation.measures import Side
from ..discretisation.patches import Cells
from ..discretisation.spaces import function
from ..estimators.marking import mark
from ..estimators.singularities import singularities_of
from ..geometry.arrays import MeshArrays, find_rows
from ..inputs.options import DEFAULT_MARKING, Options, checked_weights
from ..meshes.origins import origin
from ..meshes.refinement import Refiner, bisect
from ..schemes import SCHEMES
from ..solvers.solution import Solution, model_of
from .growth import MEASURED_ORDERS
from .kink_forecast import KinkForecast
from .level import Level
from .prediction import Orders, Prediction, aim_of

# For p0, E_u,K² counts this many times: it stays with the children that a kink cuts, and falls slowly there.
_AT_KINKS = 6


def refine_by_marks(refiner: Refiner | None, level: Level, options: Options) -> bool:
    """Returns whether the mesh is within max_dofs."""
    spaces = model_of(level.solution).spaces
    values = level.marking_indicator.dat.data_ro * ~spaces.at_floor
    marking = DEFAULT_MARKING if options.chosen_marking == "predictive" else options.chosen_marking
    marks = mark(function(spaces.constant, values), marking, options.chosen_theta)
    marks.dat.data[spaces.at_floor] = 0
    ndof_of = _ndof_counter(level.solution)
    bisect(refiner, marks)
    return from_root(
        spaces.comm, lambda: refiner is not None and ndof_of(refiner.arrays) <= options.dof_limit
    )


def refine_by_prediction(
    refiner: Refiner | None, level: Level, options: Options, indicator: str
) -> bool:
    """`indicator` names the level's marking indicator. Returns whether there is a finer mesh within max_dofs."""
    model, error = model_of(level.solution), MEASURED_ORDERS[options.scheme]
    spaces, record, in_l2 = (
        model.spaces,
        origin(level.mesh),
        not SCHEMES[options.scheme].energy_norm,
    )
    orders = Orders(
        error, 1 if indicator == "balanced" else error, float(indicator == "paper" and in_l2)
    )
    if (aim := aim_of(level.ndof, level.forecast_ndof, options, spaces.dim, orders)) is None:
        return False
    own = level.marking_indicator.dat.data_ro**2
    if (
        indicator == "paper"
        and not in_l2
        and (of_control := level.estimate.indicators.get("control")) is not None
    ):
        own = (
            own
            + (_AT_KINKS - 1)
            * checked_weights(options.weights)["control"]
            * of_control.dat.data_ro**2
        )
    squares = collect_rows(spaces.comm, record.cells, own)
    exponents = collect_rows(
        spaces.comm, record.vertices, singularities_of(level.solution).exponent
    )
    ndof_of, kinks = _ndof_counter(level.solution), _kink_forecast(level, options, indicator)
    return from_root(
        spaces.comm,
        lambda: (
            refiner is not None
            and Prediction(refiner, squares, exponents, orders, kinks).refine(aim, ndof_of)
        ),
    )


def _kink_forecast(level: Level, options: Options, indicator: str) -> KinkForecast | None:
    """For `p1` in a region, whose control errs only at kinks. `balanced` gives that error too little weight to gain."""
    model, record = model_of(level.solution), origin(level.mesh)
    if options.scheme != "p1" or indicator == "balanced" or not isinstance(model.patch, Cells):
        return None
    comm, weight = (
        model.spaces.comm,
        checked_weights(options.weights)["control"] if indicator == "paper" else 1,
    )
    squares = collect_rows(
        comm, record.cells, weight * level.estimate.indicators["control"].dat.data_ro ** 2
    )
    adjoint = collect_rows(comm, record.vertices, level.solution.adjoint.dat.data_ro)
    data = tuple(
        collect_rows(comm, record.cells, datum.mean(axis=0))
        if isinstance(datum, np.ndarray)
        else datum
        for datum in (
            float(model.control.beta) * model.kinks.corner_weights,
            *model.kinks.corner_bounds,
        )
    )
    return KinkForecast(squares, weight, adjoint, float(model.control.alpha), data)


def _ndof_counter(solution: Solution) -> Callable[[MeshArrays], int]:
    """For rank 0: the Ndof of a refinement of its mesh. A part of the boundary is held whole, or not at all."""
    model, record = model_of(solution), origin(solution.mesh)
    spaces, side = model.spaces, model.control.measure

    def parts_of(facets: np.ndarray) -> np.ndarray:
        rows = np.sort(gather_rows(spaces.comm, spaces.facet_rows(facets)), axis=1)
        whole = record.on_root
        return (
            np.unique(
                whole.arrays.facet_parts[find_rows(np.sort(whole.arrays.facets, axis=1), rows)]
            )
            if whole
            else rows
        )

    held, controlled = (
        parts_of(model.dirichlet.facets),
        parts_of(side.facets) if isinstance(side, Side) else None,
    )

    def ndof_of(mesh: MeshArrays) -> int:
        count, free = (
            SCHEMES[solution.scheme].count_dofs,
            len(mesh.points) - len(np.unique(mesh.facets[np.isin(mesh.facet_parts, held)])),
        )
        if controlled is None:
            return count(free, len(mesh.cells), free)
        facets = mesh.facets[np.isin(mesh.facet_parts, controlled)]
        return count(free, len(facets), len(np.unique(facets)))

    return ndof_of
