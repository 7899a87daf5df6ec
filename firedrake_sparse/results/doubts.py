"""Warnings for a problem, or an answer, that is probably not what its user meant.

Each names its remedy.
"""

import math
from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl

from ..common.parallel import anywhere
from ..common.warning import SparseWarning
from ..discretisation.fields import region_indicator
from ..discretisation.patches import FacetPatch
from ..forms.terms import is_zero
from ..geometry.arrays import tree_of
from ..geometry.sizes import TOLERATED
from ..inputs.boundary import exchanges_of
from ..inputs.entries import entries_of, region_tables
from ..inputs.load_cases import in_case
from ..inputs.state_tables import StateTable
from ..inputs.units import with_unit
from ..inputs.values import DEFAULT, as_tags
from ..model.model import Model
from ..storage.actuators import Actuator
from ..storage.summary import Flow, Misfit, passing
from .conditions import condition_in_words
from .extremes import range_of

# A flow enters through a facet if this share of its speed is across it. Less may come from the flat
# facets of a curved wall.
_ACROSS = 0.2
# Below this Péclet number over the whole domain, the flow carries next to nothing.
_SLOW = 0.01
# An actuator sits on a sensor if it is nearer to it, and smaller, than these shares of the way to
# the next sensor.
_NEAR = 0.15
_SMALL = 0.5
# The target is met if the misfit is this share of that with no control.
_MET = 1e-4
# A side that passes less than this share of the largest flow may have any size.
_SLIGHT = 0.01
# The state may leave a table by this share of its range, as a discrete one does beside a wall.
_BEYOND = 0.01


def doubts_about_model(model: Model) -> list[SparseWarning]:
    """The warnings that need no solve. It is collective."""
    if model.exact is not None:
        return []  # The pair has been checked against the conditions, so they are what was meant.
    found = [*_unlisted_sides(model), *_default_skipped(model)]
    return found + over_cases(model, [list(_inflow(each)) for each in model.slices])


def over_cases(model: Model, by_slice: Sequence[Sequence[SparseWarning]]) -> list[SparseWarning]:
    """The warnings of all slices, each once. One that only some cases have names them."""
    cases: dict[tuple[str, str], list[str]] = {}
    for name, warnings in zip(model.cases or [""], by_slice, strict=True):
        for each in warnings:
            cases.setdefault((each.message, each.code), []).append(name)
    return [
        SparseWarning(
            text if len(names) >= len(by_slice) else in_case(", ".join(names), text), code
        )
        for (text, code), names in cases.items()
    ]


def doubts_about_answer(
    model: Model, actuators: Sequence[Actuator], misfits: Sequence[Misfit], balance: Sequence[Flow]
) -> list[SparseWarning]:
    """The warnings about a finished solution. It is collective."""
    return [
        *_on_sensors(model, actuators),
        *_not_unique(model, actuators, misfits),
        *_misshapen_sides(model, balance),
    ]


def doubts_about_tables(model: Model, states: Sequence[fd.Function]) -> Iterator[SparseWarning]:
    """A warning for each table of states that one of these leaves. It is collective."""
    for key, _, table in entries_of(model.problem):
        if not isinstance(table, StateTable):
            continue
        cells = _cells_of_entry(model, key)
        spaces = model.spaces
        ranges = [range_of(spaces.comm, spaces.at_corners(each)[:, cells]) for each in states]
        lowest = np.min(ranges)
        highest = np.max(ranges)
        first = table.state[0]
        last = table.state[-1]
        margin = _BEYOND * (last - first)
        if lowest < first - margin or highest > last + margin:
            units = model.problem.units
            given = with_unit(f"{first:g} to {last:g}", units.of_state)
            reached = with_unit(f"{lowest:.6g} to {highest:.6g}", units.of_state)
            yield SparseWarning(
                f"{key}: its table goes from {given}, but the {units.state_name} there from "
                f"{reached}. The nearest value was used. Extend the table.",
                "data",
            )


def _cells_of_entry(model: Model, key: str) -> np.ndarray:
    """The cells on which a key such as diffusion or diffusion.steel holds."""
    spaces = model.spaces
    name, _, region = key.partition(".")
    if not region:
        return np.ones(spaces.cell_count, bool)
    listed = [tag for tag in region_tables(model.problem)[name] if tag != DEFAULT]
    tags = listed if region == DEFAULT else [tag for tag in listed if str(tag) == region]
    inside = np.zeros(spaces.cell_count, bool)
    if tags:
        inside = region_indicator(spaces, tags, key).dat.data_ro > 0
    return ~inside if region == DEFAULT else inside


def _unlisted_sides(model: Model) -> Iterator[SparseWarning]:
    problem = model.problem
    exchanges = any(
        side.robin is not None or side.nonlinearity is not None or exchanges_of(side)
        for side in problem.boundary.values()
    )
    if DEFAULT in problem.boundary or not (exchanges or problem.control_boundary is not None):
        return
    for condition in model.state.dirichlet:
        if condition.side.key == f"boundary.{DEFAULT}":
            place = FacetPatch(model.spaces, condition.side).place_of()
            yield SparseWarning(
                "the sides that [boundary] does not list are held at 0, such as the one near "
                f"{place}. To insulate them, give [boundary.default] with neumann = 0. "
                "If 0 is meant, give it dirichlet = 0.",
                "unlisted_sides",
            )


def _default_skipped(model: Model) -> Iterator[SparseWarning]:
    problem = model.problem
    default = problem.boundary.get(DEFAULT)
    is_unlisted = any(side.measure.key == "control_boundary" for side in model.state.sides)
    if default is None or default.dirichlet is not None or not is_unlisted:
        return
    words = condition_in_words(default, problem.scope, problem.units)
    if words == "insulated":
        return
    assert problem.control_boundary is not None
    listed = set(map(str, problem.boundary))
    unlisted = [tag for tag in as_tags(problem.control_boundary) if str(tag) not in listed]
    tag = unlisted[0] if unlisted else "NAME"
    yield SparseWarning(
        f"[boundary.default], which {words}, does not apply to control_boundary, so that side is "
        f"insulated. Repeat its keys under [boundary.{tag}], or give that table neumann = 0 if "
        "insulation is meant.",
        "default_skipped",
    )


def _inflow(model: Model) -> Iterator[SparseWarning]:
    spaces = model.spaces
    coefficients = model.coefficients
    if coefficients.speed is None:
        return
    inward = -ufl.dot(model.state.inside.drift, ufl.FacetNormal(spaces.mesh))
    for side in model.state.sides:
        facets = FacetPatch(spaces, side.measure)
        entering = facets.integrals([inward], 0)[0]
        speed = coefficients.speed.dat.data_ro[facets.cells]
        slowest = _SLOW * coefficients.conductivity[facets.cells] / spaces.extent
        enters = entering > np.maximum(_ACROSS * speed, slowest) * facets.sizes
        if not is_zero(side.absorption):
            # A Robin term about as strong as the flow fixes the state that it brings.
            enters &= entering > 2 * facets.integrals([side.absorption], 0)[0]
        place = facets.place_of(enters)
        if place:
            yield SparseWarning(
                f"the flow enters through {side.measure.key} near {place}, which does not fix the "
                "state that it brings. So it arrives with whatever state suits the control. "
                "Give the inlet a dirichlet value.",
                "inflow",
            )


def _on_sensors(model: Model, actuators: Sequence[Actuator]) -> Iterator[SparseWarning]:
    dim = model.spaces.dim
    table = model.observations.point_table
    points = np.unique(table[table[:, -1] > 0, :dim], axis=0)
    if not len(points) or not actuators or model.weighs_by_sensitivity or model.shapes:
        return
    tree = tree_of(points)
    spacings = np.minimum(tree.query(points, k=2)[0][:, 1], model.spaces.extent)
    centres = np.array([[row["x"], row["y"], row["z"]][:dim] for row in actuators])
    distances, nearest = tree.query(centres)
    widths = np.array([row["size"] for row in actuators]) ** (1 / model.patch.dim)
    sits = (distances <= _NEAR * spacings[nearest]) & (widths <= _SMALL * spacings[nearest])
    totals = np.abs([row["total"] for row in actuators])
    if totals[sits].sum() > totals.sum() / 2:
        yield SparseWarning(
            f"{sits.sum()} of the {len(actuators)} actuator(s) sit on sensors, where the least "
            "control changes a reading most. To find sources from readings, give "
            'beta_weight = "sensitivity". To place heaters, keep control_region away from the '
            "sensors, or observe a region.",
            "on_sensors",
        )


def _not_unique(
    model: Model, actuators: Sequence[Actuator], misfits: Sequence[Misfit]
) -> Iterator[SparseWarning]:
    """With no cost at all, every control that meets the target is optimal."""
    problem = model.problem
    is_met = all(each.rms <= _MET * (each.uncontrolled_rms or math.nan) for each in misfits)
    if (
        problem.is_simulation
        or problem.alpha
        or problem.beta
        or not (misfits and is_met)
        or _is_determined(model)
    ):
        return
    spent = sum(abs(row["total"]) for row in actuators)
    power = with_unit(f"{spent:.4g}", problem.units.of_total(model.spaces.dim))
    yield SparseWarning(
        "the target is met, and so the optimum is not unique: other controls do as well as this "
        f"one of {power} in all, and some need less. For the least, give a small beta, or "
        "lower the budget until it binds.",
        "not_unique",
    )


def _is_determined(model: Model) -> bool:
    """Whether the observed state determines the control.

    Any region or side determines a flux. A distributed control must lie in observed regions.
    """
    places = [misfit.place for misfit in model.observations.forms]
    if model.timeline is not None and not model.timeline.observed.all():
        return False
    if model.shapes is not None:
        sensors = np.count_nonzero(model.observations.point_table[:, -1])
        return bool(places or sensors >= len(model.shapes))
    if not model.control.place.is_distributed:
        return bool(places)
    unobserved = np.broadcast_to(model.control.place.cells, model.spaces.cell_count)
    for place in places:
        if place.is_distributed:
            unobserved = unobserved & np.logical_not(place.cells)
    return not anywhere(model.spaces.comm, unobserved)


def _misshapen_sides(model: Model, balance: Sequence[Flow]) -> Iterator[SparseWarning]:
    largest = max(map(passing, balance))
    for flow in balance:
        if flow["kind"] == "boundary":
            name = f"boundary {flow['name']}"
        elif flow["kind"] == "control" and not model.control.place.is_distributed:
            name = "control_boundary" if model.shapes is None else "the actuators' surface"
        elif flow["kind"] == "contact":
            name = f"contacts.{flow['name']}"
        else:
            continue
        difference = flow["size"] / (flow["geometry_size"] or math.nan) - 1
        if abs(difference) > TOLERATED and passing(flow) > _SLIGHT * largest:
            word = "large" if difference > 0 else "small"
            yield SparseWarning(
                f"{name} is meshed {abs(difference):.1%} too {word}, so what flows through it may "
                "be as far off. Raise max_dofs, or give a smaller maxh.",
                "shape",
            )
