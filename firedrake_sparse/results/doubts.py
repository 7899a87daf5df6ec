"""Warnings for a problem, or an answer, that is probably not what its user meant. Each names its remedy."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import ufl

from ..common.parallel import anywhere, total
from ..common.warning import SparseWarning
from ..discretisation.patches import Facets
from ..forms.terms import is_zero
from ..geometry.arrays import tree_of
from ..geometry.sizes import TOLERATED
from ..inputs.values import DEFAULT, as_tags
from ..model.model import Model
from ..storage.actuators import Actuator
from ..storage.summary import Flow, Misfit
from .conditions import condition_in_words

# A flow enters through a facet if this share of its speed is across it. Less may come from faceting a curved wall.
_ACROSS = 0.2
# Below this Péclet number over the whole domain, the flow carries next to nothing.
_SLOW = 0.01
# An actuator sits on a sensor if it is nearer and smaller than these shares of the way to the next sensor.
_NEAR = 0.15
_SMALL = 0.5
# The target is met if the misfit is this share of that with no control.
_MET = 1e-4
# A side that passes less than this share of the largest flow may have any size.
_SLIGHT = 0.01


def doubts_about_model(model: Model) -> list[SparseWarning]:
    """An exact pair has been checked against the conditions, so they are what was meant."""
    if model.exact is not None:
        return []
    return [*_unlisted_sides(model), *_default_skipped(model), *_inflow(model)]


def _unlisted_sides(model: Model) -> Iterator[SparseWarning]:
    problem = model.problem
    rest = next(
        (held.side for held in model.state.held if held.side.key == f"boundary.{DEFAULT}"), None
    )
    exchanges = any(
        side.robin is not None or side.nonlinearity is not None
        for side in problem.boundary.values()
    )
    if (
        rest is not None
        and DEFAULT not in problem.boundary
        and (exchanges or problem.control_boundary is not None)
    ):
        place = model.spaces.place_of(np.asarray(rest.facets.any(axis=1)))
        yield SparseWarning(
            f"the sides that [boundary] does not list are held at 0, such as the one near {place}. To insulate them, "
            "give [boundary.default] with neumann = 0. If 0 is meant, give it dirichlet = 0.",
            "unlisted_sides",
        )


def _default_skipped(model: Model) -> Iterator[SparseWarning]:
    problem = model.problem
    default = problem.boundary.get(DEFAULT)
    is_unlisted = any(side.measure.key == "control_boundary" for side in model.state.sides)
    if default is None or default.dirichlet is not None or not is_unlisted:
        return
    words = condition_in_words(default, problem.scope)
    if words != "insulated":
        assert problem.control_boundary is not None
        listed = set(map(str, problem.boundary))
        tag = next(
            (tag for tag in as_tags(problem.control_boundary) if str(tag) not in listed), "NAME"
        )
        yield SparseWarning(
            f"[boundary.default], which {words}, does not apply to control_boundary, so that side is insulated. "
            f"Repeat its keys under [boundary.{tag}], or give that table neumann = 0 if insulation is meant.",
            "default_skipped",
        )


def _inflow(model: Model) -> Iterator[SparseWarning]:
    spaces = model.spaces
    drift = model.coefficients.averaged.drift
    for side in model.state.sides if drift is not None else ():
        facets = Facets(spaces, side.measure)
        inward = -ufl.dot(model.state.inside.drift, ufl.FacetNormal(spaces.mesh))
        entering = facets.integrals([inward], 0)[0]
        # A Robin term as strong as the flow fixes the state that it brings.
        fixing = 0 if is_zero(side.absorption) else facets.integrals([side.absorption], 0)[0]
        assert model.coefficients.speed is not None
        speed = model.coefficients.speed.dat.data_ro[facets.cells]
        slowest = _SLOW * model.coefficients.conductivity[facets.cells] / spaces.extent
        enters = (entering > np.maximum(_ACROSS * speed, slowest) * facets.sizes) & (
            entering > 2 * fixing
        )
        if place := spaces.place_of(facets.by_cell(enters) > 0):
            yield SparseWarning(
                f"the flow enters through {side.measure.key} near {place}, which does not fix the state that it "
                "brings. So it arrives with whatever state suits the control. Give the inlet a dirichlet value.",
                "inflow",
            )


def doubts_about_answer(
    model: Model, actuators: Sequence[Actuator], misfits: Sequence[Misfit], balance: Sequence[Flow]
) -> list[SparseWarning]:
    return [
        *_on_sensors(model, actuators),
        *_not_unique(model, actuators, misfits),
        *_misshapen_sides(balance),
    ]


def _on_sensors(model: Model, actuators: Sequence[Actuator]) -> Iterator[SparseWarning]:
    sensors = model.sensors
    if not sensors or not actuators or model.sensitivity is not None:
        return
    points = np.unique(sensors.points[sensors.weights > 0], axis=0)
    tree = tree_of(points)
    spacings = np.minimum(tree.query(points, k=2)[0][:, 1], model.spaces.extent)
    centres = np.array([[row["x"], row["y"], row["z"]][: model.spaces.dim] for row in actuators])
    distances, nearest = tree.query(centres)
    widths = np.array([row["size"] for row in actuators]) ** (1 / model.patch.dim)
    sits = (distances <= _NEAR * spacings[nearest]) & (widths <= _SMALL * spacings[nearest])
    totals = np.abs([row["total"] for row in actuators])
    if totals[sits].sum() > totals.sum() / 2:
        yield SparseWarning(
            f"{sits.sum()} of the {len(actuators)} actuator(s) sit on sensors, where the least control changes a "
            'reading most. To find sources from readings, give beta_weight = "sensitivity". To place heaters, keep '
            "control_region away from the sensors, or observe a region.",
            "on_sensors",
        )


def _not_unique(
    model: Model, actuators: Sequence[Actuator], misfits: Sequence[Misfit]
) -> Iterator[SparseWarning]:
    """With no cost at all, every control that meets the target is optimal."""
    problem = model.problem
    is_met = all(each.rms <= _MET * (each.uncontrolled_rms or math.nan) for each in misfits)
    if problem.alpha or problem.beta or not is_met or _is_determined(model):
        return
    power = sum(abs(row["total"]) for row in actuators)
    yield SparseWarning(
        f"the target is met, and so the optimum is not unique: other controls do as well as this one of {power:.4g} in "
        "all, and some need less. For the least, give a small beta, or lower the budget until it binds.",
        "not_unique",
    )


def _is_determined(model: Model) -> bool:
    """Whether the observed state determines the control."""
    observed = model.observation.measure.by_cell
    patch = model.patch
    comm = model.spaces.comm
    if isinstance(patch, Facets):
        return bool(model.observation.side) or anywhere(comm, observed)
    acts = 1.0 if patch.acts is None else patch.acts
    return not total(comm, patch.sizes * acts * (1 - observed))


def _misshapen_sides(balance: Sequence[Flow]) -> Iterator[SparseWarning]:
    largest = max(abs(flow["inflow"]) for flow in balance)
    for flow in balance:
        is_side = flow["kind"] == "boundary" or flow["condition"].startswith("acts on")
        difference = flow["size"] / (flow["geometry_size"] or math.nan) - 1
        if is_side and abs(difference) > TOLERATED and abs(flow["inflow"]) > _SLIGHT * largest:
            name = f"boundary {flow['name']}" if flow["kind"] == "boundary" else "control_boundary"
            yield SparseWarning(
                f"{name} is meshed {abs(difference):.1%} too {'large' if difference > 0 else 'small'}, so what flows "
                "through it may be as far off. Raise max_dofs, or give a smaller maxh.",
                "shape",
            )
