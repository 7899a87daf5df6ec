"""What can be seen to be wrong with a problem, or doubtful, without a mesh."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..common.errors import InputError
from ..common.warning import SparseWarning
from .actuators import faults_of_actuators
from .contacts import is_pair_of_regions
from .entries import DIFFUSION, NONLINEARITY, depends_on_state, entries_of, is_listed, records_of
from .expressions import STATE, names_in
from .keys import (
    Declaration,
    declared,
    given_keys,
    is_sensitivity,
    uses_state,
)
from .layout import faults_of_layout
from .limits import faults_of_limits
from .load_cases import faults_of_cases
from .scope import Scope
from .transient import faults_of_time
from .values import as_number, as_tags, constant_value, faults_of_place

if TYPE_CHECKING:
    from .problem import Problem

# The keys that only a problem with a control has.
CONTROL_KEYS = (
    "alpha",
    "beta",
    "budget",
    "beta_weight",
    "lower",
    "upper",
    "control_region",
    "misfit",
    "sparsity",
)
# Those that given actuators replace, or cannot be used with.
_OF_FREE_CONTROL = ("beta_weight", "lower", "upper", "control_region", "control_boundary", "exact")
_NEEDS_ALPHA = (
    "alpha: is required. With both bounds, alpha = 0 gives actuators that are off or at full power."
)
_REGION_KEYS = ("control_region", "observation_region")
_BOUNDARY_KEYS = ("control_boundary", "observation_boundary")


def faults_of(problem: "Problem") -> list[str]:
    """Return a message for each fault. Some can only be looked for once the values are sound."""
    faults = [*_clashes(problem), *_omissions(problem), *_faults_in_values(problem)]
    if faults:
        return faults
    faults = [
        *_faults_in_radiation(problem),
        *_faults_in_shapes(problem),
        *faults_of_limits(problem),
    ]
    return faults or list(faults_of_time(problem)) or list(faults_of_cases(problem))


def doubts_about_keys(problem: "Problem") -> list[SparseWarning]:
    """Return warnings about keys that are valid, but probably do not say what was meant."""
    if problem.target is None or _observes_target(problem):
        return []
    message = "target is not used, since only sensors are named. Name an observation_region too."
    return [SparseWarning(message, "problem")]


def require_control(problem: "Problem") -> None:
    """Refuse to optimise a problem that has no control."""
    if problem.is_simulation:
        raise InputError(f"{_NEEDS_ALPHA} For the state alone, use simulate.")


def _observes_target(problem: "Problem") -> bool:
    """Return whether the misfit is measured anywhere but at sensors."""
    return (
        problem.sensors is None
        or problem.observation_region is not None
        or problem.observation_boundary is not None
    )


def _clashes(problem: "Problem") -> Iterator[str]:
    """Yield a message for each key that needs or excludes another."""
    has_exact = problem.exact is not None
    names_control = any(getattr(problem, name) is not None for name in CONTROL_KEYS)
    has_control = names_control or problem.has_shapes
    is_free = names_control and not problem.has_shapes
    names_place = problem.observation_region is not None or problem.observation_boundary is not None
    lacks_aim = has_control and not problem.limits
    needs_target = _observes_target(problem) and (lacks_aim or names_place)
    if is_free and problem.alpha is None:
        yield _NEEDS_ALPHA
    if has_exact and not has_control:
        yield "exact: describes an optimal control, so it needs alpha, and cannot be simulated."
    if has_exact and problem.loads:
        yield "loads: cannot be used with exact, from which the source is derived."
    if needs_target and not has_exact and problem.target is None:
        yield (
            "target: is required, unless exact gives the state and the adjoint, "
            "or only sensors are observed, or only [limits] are to be kept."
        )
    if is_free and problem.beta is None and problem.budget is None:
        yield "beta: is required, or a budget in its place."
    if problem.beta is not None and problem.budget is not None:
        yield "budget: takes the place of beta, so give only one."
    if is_free and problem.alpha == 0 and (problem.lower is None or problem.upper is None):
        yield (
            "alpha: must be greater than 0, unless lower and upper are both finite. "
            "Without them the best control is a spike of no width, which no function is."
        )
    if problem.control_boundary is not None and problem.control_region is not None:
        yield (
            "control_region: cannot be given beside control_boundary, "
            "on which the control then acts alone."
        )
    for name in ("sensors", "budget"):
        if has_exact and getattr(problem, name) is not None:
            yield f"{name}: cannot be used with exact."
    if has_exact and is_sensitivity(problem.beta_weight, problem.scope):
        yield "beta_weight: the sensitivity cannot be used with exact."
    if problem.sensors is None and problem.sensor_scale is not None:
        yield "sensor_scale: needs sensors."
    if problem.sensors is not None and not isinstance(problem.sensors, str | Path | list):
        yield f"sensors: must be a list of rows or a file's name, not {problem.sensors!r:.60}."
    for name in ("target", "source"):
        if has_exact and getattr(problem, name) is not None:
            yield f"{name}: is derived from exact, so it cannot be given as well."


def _omissions(problem: "Problem") -> Iterator[str]:
    """Yield a message for each value that is missing or empty, and each unclear boundary."""
    for prefix, record in records_of(problem).items():
        kind: type = type(record)
        for name, declaration in declared(kind).items():
            if declaration.required and getattr(record, name) is None:
                yield f"{prefix}.{name}: is required."
    for name, load in problem.loads.items():
        yield from faults_of_place(f"loads.{name}", load.region, load.boundary)
    for name, contact in problem.contacts.items():
        if contact.between is not None and not is_pair_of_regions(contact.between):
            yield f"contacts.{name}.between: must list two different regions."
    problem_kind: type = type(problem)
    for name, declaration in declared(problem_kind).items():
        if declaration.default is not None and getattr(problem, name) is None:
            yield f"{name}: must be a number or an expression, not None."
    for name in (*_REGION_KEYS, *_BOUNDARY_KEYS):
        tags = getattr(problem, name)
        if tags is not None and not as_tags(tags):
            meaning = " to mean the whole domain" if name in _REGION_KEYS else ""
            yield f"{name}: the list is empty. Leave it out{meaning}."
    for tag, side in problem.boundary.items():
        names = [declaration.name for declaration, _ in given_keys(side)]
        mixes_conditions = "dirichlet" in names and len(names) > 1
        if not names or mixes_conditions:
            yield (
                f"boundary.{tag}: give either dirichlet, or any of neumann, robin, nonlinearity, "
                "convection and radiation."
            )


def _faults_in_values(problem: "Problem") -> Iterator[str]:
    """Yield a message for each value that can be seen to be wrong without a mesh."""
    numbers = {}
    for key, declaration, datum in entries_of(problem):
        try:
            number = _checked_entry(datum, key, declaration, problem.scope)
        except InputError as error:
            yield str(error)
            continue
        if number is None:
            continue
        numbers[key] = number
        sign = declaration.key.sign
        if sign is not None and not sign.allows(number):
            yield f"{key}: must be {sign.value}, not {number:g}."
    lower = numbers.get("lower", -math.inf)
    upper = numbers.get("upper", math.inf)
    if lower > upper:
        yield f"lower: {lower:g} is greater than upper, {upper:g}."


def _faults_in_radiation(problem: "Problem") -> Iterator[str]:
    """Yield a message if radiation lacks the units in which its constant is known."""
    units = problem.units
    for tag, side in problem.boundary.items():
        if side.radiation is None:
            continue
        if units.kelvin_offset is None or not units.is_in_metres_and_watts:
            yield (
                f'boundary.{tag}.radiation: needs [units] with length = "m", power = "W", '
                'and state = "°C" or "K".'
            )


def _faults_in_shapes(problem: "Problem") -> Iterator[str]:
    """Yield a message for each key that does not suit actuators with shapes, or needs them."""
    is_worst = problem.misfit == "worst"
    if not problem.has_shapes:
        if is_worst:
            yield (
                'misfit: "worst" needs [actuators] or [layout]. '
                "It cannot be used with a free control."
            )
        return
    for name in ("alpha", "beta"):
        if is_worst and getattr(problem, name):
            yield f'{name}: must be 0 with misfit = "worst". To use few actuators, give a budget.'
    if problem.layout is not None:
        yield from faults_of_layout(problem.layout, problem.budget, problem.scope)
        yield from _clashes_with_layout(problem, has_zones=problem.layout.zones is not None)
        return
    for name in _OF_FREE_CONTROL:
        if getattr(problem, name) is not None:
            yield f"{name}: cannot be used with [actuators], which have places and bounds."
    # In time, what the bounds spend is known once the steps are.
    budget = None if problem.time else problem.budget
    yield from faults_of_actuators(problem.actuators, budget, problem.scope)


def _clashes_with_layout(problem: "Problem", has_zones: bool) -> Iterator[str]:
    for name in ("actuators", "beta_weight", "exact"):
        if getattr(problem, name) not in (None, {}):
            yield f"{name}: cannot be used with [layout]."
    for name in ("lower", "upper"):
        bound = getattr(problem, name)
        if bound is None:
            continue
        if not has_zones:
            yield f"{name}: bounds a density. For each shape's total, give layout.{name} instead."
        elif isinstance(bound, Mapping) or constant_value(bound, name, problem.scope) is None:
            yield f"{name}: must be one number with layout.zones, since a zone has one density."


def _checked_entry(datum: object, key: str, declaration: Declaration, scope: Scope) -> float | None:
    """Check the form of one value. Return its number if it is a constant scalar, or else None."""
    if key == "beta_weight" and is_sensitivity(datum, scope):
        return None
    if declaration.name == NONLINEARITY:
        _require_function_of_state(datum, key, scope)
        return None
    if declaration.name == "total":
        return as_number(datum, key, scope)
    if declaration.name == DIFFUSION and not is_listed(datum) and depends_on_state(datum):
        if isinstance(datum, str):
            scope.parse(datum, key, of_state=True)
        return None
    rank = declaration.key.rank
    # A scalar may stand for a matrix, but not for a vector.
    if rank == 1 or (rank == 2 and is_listed(datum)):
        _require_entries(datum, key, rank, scope)
        return None
    if declaration.is_datum or declaration.key.sign:
        return constant_value(datum, key, scope)
    return None


def _require_entries(datum: object, key: str, rank: int, scope: Scope) -> None:
    """Check the shape and the entries of a vector or a matrix.

    Whether it suits the dimension, and whether a matrix is definite, is checked on the mesh.
    """
    if not is_listed(datum):
        if not callable(datum) and datum != 0:
            raise InputError(f"{key}: must list its components, as in [1, 0], not {datum!r:.60}.")
        return
    shapes: list[tuple[int, ...]] = [(2,), (3,)]
    wanted = "a list of 2 or 3 entries"
    if rank == 2:
        shapes += [(2, 2), (3, 3)]
        wanted += ", or a square matrix of as many rows"
    entries = np.array(datum, object)
    is_ragged = any(map(is_listed, entries.flat))
    if entries.shape not in shapes or is_ragged:
        raise InputError(f"{key}: must be {wanted}, not {datum!r:.60}.")
    for entry in entries.flat:
        if rank == 2 and uses_state(entry):
            scope.parse(entry, key, of_state=True)
        else:
            constant_value(entry, key, scope)


def _require_function_of_state(datum: object, key: str, scope: Scope) -> None:
    if isinstance(datum, str):
        names = names_in(scope.parse(datum, key, of_state=True))
        if names and STATE not in names:
            raise InputError(
                f"{key}: does not use state. Here y is a coordinate, so write state^3 and not y^3."
            )
    elif not callable(datum):
        constant_value(datum, key)
