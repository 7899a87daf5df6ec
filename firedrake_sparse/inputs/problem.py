"""The data of a control problem, before any mesh is chosen."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Annotated, cast

import numpy as np

from ..common.errors import InputError, require_type
from ..common.warning import SparseWarning, issue
from .actuators import MISFITS, GivenActuator, faults_of_actuators
from .boundary import Boundary, Convection, Radiation, as_boundary, exchanges_of
from .contacts import Contact, is_pair_of_regions
from .expressions import STATE, names_in
from .field import Field
from .keys import (
    Bound,
    Coefficient,
    Datum,
    Declaration,
    Given,
    Key,
    Number,
    OfState,
    Rows,
    Sign,
    Tags,
    Tensor,
    Weight,
    declared,
    given_keys,
    is_sensitivity,
    require_choices,
    uses_state,
)
from .loads import Load
from .records import as_named_records, as_record, named
from .scope import Scope, scope_of
from .state_tables import StateTable, with_state_tables
from .units import Units
from .values import OfCoordinates, Tag, as_number, as_tags, constant_value

NONLINEARITY = "nonlinearity"
DIFFUSION = "diffusion"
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
)
# Those that given actuators replace, or cannot be used with.
_OF_FREE_CONTROL = ("beta_weight", "lower", "upper", "control_region", "control_boundary", "exact")
_NEEDS_ALPHA = (
    "alpha: is required. With both bounds, alpha = 0 gives actuators that are off or at full power."
)
_REGION_KEYS = ("control_region", "observation_region")
_BOUNDARY_KEYS = ("control_boundary", "observation_boundary")


@dataclass(frozen=True, kw_only=True)
class Exact:
    """An optimal state and adjoint, from which the target and the source are derived."""

    state: Annotated[Datum, Key("the optimal state")]
    adjoint: Annotated[Datum, Key("the optimal adjoint")]


_Record = GivenActuator | Boundary | Convection | Radiation | Load | Contact | Exact


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Minimise ½‖y − target‖² + α/2 ‖u‖² + β ‖u‖₁ over lower ≤ u ≤ upper,

    where −div(diffusion ∇y) + velocity · ∇y + reaction y + nonlinearity(y) = u + source.

    The control acts in `control_region` or on `control_boundary`. The misfit is the sum of those in
    `observation_region`, on `observation_boundary` and at the `sensors`. Unless a place is named,
    the control and the misfit each fill the domain. y = 0 on each boundary that `boundary` leaves
    out. A `budget` on ‖u‖₁ may take the place of β. Expressions may use the `parameters`, and the
    fields or Functions in `data`, by their names.

    `loads` add known totals to the source, `contacts` let the state jump between regions, and the
    state at the `probes` is reported. With `actuators`, the control has their shapes, and their
    totals are sought. A problem with neither those nor `alpha` has no control, and is simulated.
    """

    # The costs.
    alpha: Annotated[
        Number | None, Key("weight of the L2 cost", sign=Sign.NOT_NEGATIVE, flag="A")
    ] = None
    beta: Annotated[
        Number | None, Key("weight of the L1 cost", sign=Sign.NOT_NEGATIVE, flag="B")
    ] = None
    budget: Annotated[
        Number | None, Key("the most L1 norm, in place of beta", sign=Sign.POSITIVE, flag="P")
    ] = None
    beta_weight: Annotated[
        Weight, Key("the L1 cost's factor at each place", sign=Sign.NOT_NEGATIVE)
    ] = None

    # The data and the bounds.
    target: Annotated[Coefficient, Key("the state that is wanted")] = None
    source: Annotated[Coefficient, Key("the load beside the control")] = None
    lower: Annotated[Bound, Key("the least control", after="beta")] = None
    upper: Annotated[Bound, Key("the largest control", after="lower")] = None

    # The terms of the state equation.
    diffusion: Annotated[Tensor, Key("the conductivity", sign=Sign.POSITIVE, rank=2)] = 1.0
    reaction: Annotated[
        Coefficient, Key("the loss, for each unit of the state", sign=Sign.NOT_NEGATIVE)
    ] = 0.0
    velocity: Annotated[Tensor, Key("the flow that carries the state", rank=1)] = None
    nonlinearity: Annotated[OfState, Key("a loss, as an expression in the state")] = None

    control_region: Annotated[Tags, Key("where the control acts")] = None
    observation_region: Annotated[Tags, Key("where the misfit is measured")] = None
    control_boundary: Annotated[Tags, Key("the sides through which the control is a flux")] = None
    observation_boundary: Annotated[Tags, Key("the sides on which the misfit is measured")] = None
    sensors: Annotated[
        Rows, Key("points, each with a target and perhaps a weight, or a table of them")
    ] = None
    sensor_scale: Annotated[
        Number | None, Key("multiplies the sensors' coordinates", sign=Sign.POSITIVE)
    ] = None
    misfit: Annotated[str | None, Key("what given actuators minimise", MISFITS)] = None

    # In a file, each of these is a table of its own.
    boundary: Mapping[Tag, Boundary] = field(default_factory=dict)
    exact: Exact | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    data: Mapping[str, Field | OfCoordinates] = field(default_factory=dict)
    loads: Mapping[str, Load] = field(default_factory=dict)
    contacts: Mapping[str, Contact] = field(default_factory=dict)
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    units: Units = field(default_factory=Units)
    actuators: Mapping[str, GivenActuator] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._normalise()
        require_choices(self)
        faults = [*_clashes(self), *_omissions(self), *_faults_in_values(self)]
        faults = faults or [*_faults_in_radiation(self), *_faults_in_actuators(self)]
        if faults:
            raise InputError("\n".join(faults))
        issue(doubts_about_keys(self), rank=0)

    @cached_property
    def scope(self) -> Scope:
        """The names that the problem's expressions may use."""
        return scope_of(self.parameters, self.data)

    @property
    def is_simulation(self) -> bool:
        """Whether it has no control, so that only the state is sought."""
        return self.alpha is None and not self.actuators

    @property
    def has_free_control(self) -> bool:
        """Whether the control is a field that may take any shape."""
        return self.alpha is not None and not self.actuators

    def _normalise(self) -> None:
        """Bring each value that can be given in several ways into one form."""

        def store(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        scope = self.scope
        store("parameters", dict(scope.parameters))
        data = self.data or {}
        store("data", {name: _field(given, f"data.{name}") for name, given in data.items()})

        for name in ("alpha", "beta", "budget", "sensor_scale"):
            if getattr(self, name) is not None:
                store(name, as_number(getattr(self, name), name, scope))
        if is_listed(self.sensors):
            store("sensors", _sensor_rows(cast(Sequence, self.sensors), scope))

        require_type("boundary", self.boundary, Mapping)
        sides = {}
        for tag, side in self.boundary.items():
            sides[tag] = as_boundary(side, f"boundary.{tag}")
        store("boundary", sides)
        if self.exact is not None:
            store("exact", as_record(Exact, self.exact, "exact"))
        store("loads", as_named_records(Load, self.loads, "loads"))
        store("contacts", as_named_records(Contact, self.contacts, "contacts"))
        store("actuators", as_named_records(GivenActuator, self.actuators, "actuators"))
        probes = named(self.probes, "probes")
        store("probes", {name: _point(given, f"probes.{name}", scope) for name, given in probes})
        store("units", as_record(Units, self.units, "units"))
        store(DIFFUSION, with_state_tables(self.diffusion, DIFFUSION, scope))

        if isinstance(self.lower, Real) and self.lower == -math.inf:
            store("lower", None)
        if isinstance(self.upper, Real) and self.upper == math.inf:
            store("upper", None)


def doubts_about_keys(problem: Problem) -> list[SparseWarning]:
    """Return warnings about keys that are valid, but probably do not say what was meant."""
    if problem.target is None or _observes_target(problem):
        return []
    message = "target is not used, since only sensors are named. Name an observation_region too."
    return [SparseWarning(message, "problem")]


def is_nonlinear(problem: Problem) -> bool:
    """Return whether the state equation or one of its boundary conditions is nonlinear."""
    if any(side.radiation is not None for side in problem.boundary.values()):
        return True
    entries = entries_of(problem)
    return any(each.name == NONLINEARITY or depends_on_state(datum) for _, each, datum in entries)


def depends_on_state(datum: object) -> bool:
    """Return whether a scalar datum, or an entry of a matrix, is a function of the state."""
    if is_listed(datum):
        return any(map(depends_on_state, cast(Sequence, datum)))
    return isinstance(datum, StateTable) or uses_state(datum)


def require_control(problem: Problem) -> None:
    """Refuse to optimise a problem that has no control."""
    if problem.is_simulation:
        raise InputError(f"{_NEEDS_ALPHA} For the state alone, use simulate.")


def is_listed(datum: object) -> bool:
    """Return whether a datum is given as a list of entries."""
    return isinstance(datum, list | tuple | np.ndarray)


def entries_of(problem: Problem) -> Iterator[tuple[str, Declaration, object]]:
    """Yield every value that was given, after its full key and its declaration.

    A table by region gives one value for each region.
    """
    tables = region_tables(problem)
    for declaration, value in given_keys(problem):
        name = declaration.name
        if name in tables:
            for tag, entry in tables[name].items():
                yield f"{name}.{tag}", declaration, entry
        else:
            yield name, declaration, value

    for prefix, record in _records_of(problem).items():
        for declaration, value in given_keys(record):
            if not isinstance(value, Convection | Radiation):
                yield f"{prefix}.{declaration.name}", declaration, value


def _records_of(problem: Problem) -> dict[str, _Record]:
    """Return the problem's small tables, by their full keys."""
    records: dict[str, _Record] = {}
    for tag, side in problem.boundary.items():
        records[f"boundary.{tag}"] = side
        for name, exchange in exchanges_of(side).items():
            records[f"boundary.{tag}.{name}"] = exchange
    for name, load in problem.loads.items():
        records[f"loads.{name}"] = load
    for name, actuator in problem.actuators.items():
        records[f"actuators.{name}"] = actuator
    for name, contact in problem.contacts.items():
        records[f"contacts.{name}"] = contact
    if problem.exact is not None:
        records["exact"] = problem.exact
    return records


def region_tables(problem: Problem) -> dict[str, Mapping[Tag, Given]]:
    """Return the coefficients that are given by region, by their names."""
    return {
        declaration.name: value
        for declaration, value in given_keys(problem)
        if declaration.by_region and isinstance(value, Mapping)
    }


def _observes_target(problem: Problem) -> bool:
    """Return whether the misfit is measured anywhere but at sensors."""
    return (
        problem.sensors is None
        or problem.observation_region is not None
        or problem.observation_boundary is not None
    )


def _clashes(problem: Problem) -> Iterator[str]:
    """Yield a message for each key that needs or excludes another."""
    has_exact = problem.exact is not None
    names_control = any(getattr(problem, name) is not None for name in CONTROL_KEYS)
    has_control = names_control or bool(problem.actuators)
    is_free = names_control and not problem.actuators
    names_place = problem.observation_region is not None or problem.observation_boundary is not None
    needs_target = _observes_target(problem) and (has_control or names_place)
    if is_free and problem.alpha is None:
        yield _NEEDS_ALPHA
    if has_exact and not has_control:
        yield "exact: describes an optimal control, so it needs alpha, and cannot be simulated."
    if has_exact and problem.loads:
        yield "loads: cannot be used with exact, from which the source is derived."
    if needs_target and not has_exact and problem.target is None:
        yield (
            "target: is required, unless exact gives the state and the adjoint, "
            "or only sensors are observed."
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


def _omissions(problem: Problem) -> Iterator[str]:
    """Yield a message for each value that is missing or empty, and each unclear boundary."""
    for prefix, record in _records_of(problem).items():
        kind: type = type(record)
        for name, declaration in declared(kind).items():
            if declaration.required and getattr(record, name) is None:
                yield f"{prefix}.{name}: is required."
    for name, load in problem.loads.items():
        if load.region is not None and load.boundary is not None:
            yield f"loads.{name}: give either region or boundary."
        if any(tags is not None and not as_tags(tags) for tags in (load.region, load.boundary)):
            yield f"loads.{name}: its list is empty."
    for name, contact in problem.contacts.items():
        if contact.between is not None and not is_pair_of_regions(contact.between):
            yield f"contacts.{name}.between: must list two different regions."
    for name, declaration in declared(Problem).items():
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


def _faults_in_values(problem: Problem) -> Iterator[str]:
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


def _faults_in_radiation(problem: Problem) -> Iterator[str]:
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


def _faults_in_actuators(problem: Problem) -> Iterator[str]:
    """Yield a message for each key that does not suit given actuators, or needs them."""
    is_worst = problem.misfit == "worst"
    if not problem.actuators:
        if is_worst:
            yield 'misfit: "worst" needs [actuators]. It cannot be used with a free control.'
        return
    for name in _OF_FREE_CONTROL:
        if getattr(problem, name) is not None:
            yield f"{name}: cannot be used with [actuators], which have places and bounds."
    for name in ("alpha", "beta"):
        if is_worst and getattr(problem, name):
            yield f'{name}: must be 0 with misfit = "worst". To use few actuators, give a budget.'
    yield from faults_of_actuators(problem.actuators, problem.budget, problem.scope)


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


def _sensor_rows(given: Sequence, scope: Scope) -> list[list[float]]:
    """Read sensors as rows of numbers. Only the mesh tells a weight from a third coordinate."""
    if not len(given) or not all(is_listed(row) and 3 <= len(row) <= 5 for row in given):
        raise InputError(
            "sensors: needs a row for each, with its coordinates, its target, "
            "and perhaps its weight."
        )
    return [[as_number(entry, "sensors", scope) for entry in row] for row in given]


def _point(given: object, key: str, scope: Scope) -> tuple[float, ...]:
    if not is_listed(given) or len(cast(Sequence, given)) not in (2, 3):
        raise InputError(f"{key}: a point is [x, y] or [x, y, z], not {given!r:.60}.")
    return tuple(as_number(entry, key, scope) for entry in cast(Sequence, given))


def _field(given: object, key: str) -> object:
    """Accept a path, or a table as in a problem file, in place of a `Field`."""
    # A Firedrake Function can be called, and stays as it is.
    if callable(given):
        return given
    try:
        return Field(given) if isinstance(given, str | Path) else as_record(Field, given, key)
    except InputError as error:
        message = str(error)
        if not message.startswith(key):
            message = f"{key}.{message}"
        raise InputError(message) from None
