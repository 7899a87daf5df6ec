"""The data of a control problem, before any mesh is chosen."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Annotated, cast

from ..common.errors import InputError, require_type
from ..common.warning import issue
from .actuators import MISFITS, GivenActuator
from .boundary import Boundary, as_boundary
from .contacts import Contact
from .entries import DIFFUSION, is_listed
from .faults import doubts_about_keys, faults_of
from .field import Field
from .keys import (
    Bound,
    Coefficient,
    Datum,
    Key,
    Number,
    OfState,
    Rows,
    Sign,
    Tags,
    Tensor,
    Weight,
    require_choices,
)
from .layout import Layout
from .limits import Limit
from .load_cases import SPARSITIES, LoadCase, problems_by_case
from .loads import Load
from .records import as_named_records, as_record, named
from .scope import Scope, scope_of
from .state_tables import with_state_tables
from .time_tables import TIME
from .transient import TABULATED, Time, with_time_tables
from .units import Units
from .values import OfCoordinates, Tag, as_number


@dataclass(frozen=True, kw_only=True)
class Exact:
    """An optimal state and adjoint, from which the target and the source are derived."""

    state: Annotated[Datum, Key("the optimal state")]
    adjoint: Annotated[Datum, Key("the optimal adjoint")]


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
    totals are sought. With a `layout`, their places are sought too. A problem with none of those
    and no `alpha` has no control, and is simulated. `limits` bound the state. With them a target is
    optional, and without one the control is the least that keeps them. `cases` share one mesh and
    one layout, and each has its own parameters and its own control. With a `time`, the equation
    gains capacity ∂y/∂t, the objective is an integral over t, and expressions may use t.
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
    capacity: Annotated[Coefficient, Key("the factor of ∂state/∂t", sign=Sign.POSITIVE)] = None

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
    misfit: Annotated[str | None, Key("what actuators with shapes minimise", MISFITS)] = None
    sparsity: Annotated[str | None, Key("what a place costs, over cases or time", SPARSITIES)] = (
        None
    )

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
    layout: Layout | None = None
    limits: Mapping[str, Limit] = field(default_factory=dict)
    cases: Mapping[str, LoadCase] = field(default_factory=dict)
    time: Time | None = None

    def __post_init__(self) -> None:
        self._normalise()
        require_choices(self)
        faults = faults_of(self)
        if faults:
            raise InputError("\n".join(faults))
        issue(doubts_about_keys(self), rank=0)

    @cached_property
    def scope(self) -> Scope:
        """The names that the problem's expressions may use."""
        return scope_of(self.parameters, self.data, has_time=self.time is not None)

    @cached_property
    def by_case(self) -> dict[str, "Problem"]:
        """Each of the `cases`, as a problem with its own parameters."""
        return problems_by_case(self)

    @property
    def is_simulation(self) -> bool:
        """Whether it has no control, so that only the state is sought."""
        return self.alpha is None and not self.has_shapes

    @property
    def has_free_control(self) -> bool:
        """Whether the control is a field that may take any shape."""
        return self.alpha is not None and not self.has_shapes

    @property
    def has_misfit(self) -> bool:
        """Whether the state is compared with a target anywhere."""
        return any(given is not None for given in (self.target, self.sensors, self.exact))

    @property
    def has_shapes(self) -> bool:
        """Whether the control is a sum of shapes, which are given or are yet to be placed."""
        return bool(self.actuators) or self.layout is not None

    def _normalise(self) -> None:
        """Bring each value that can be given in several ways into one form."""

        def store(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        scope = self.scope
        parameters = dict(scope.parameters)
        if self.time is not None:
            del parameters[TIME]
            store("time", as_record(Time, self.time, "time"))
        store("parameters", parameters)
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
        store("limits", as_named_records(Limit, self.limits, "limits"))
        store("cases", as_named_records(LoadCase, self.cases, "cases"))
        if self.layout is not None:
            store("layout", as_record(Layout, self.layout, "layout"))
        probes = named(self.probes, "probes")
        store("probes", {name: _point(given, f"probes.{name}", scope) for name, given in probes})
        store("units", as_record(Units, self.units, "units"))
        store(DIFFUSION, with_state_tables(self.diffusion, DIFFUSION, scope))
        for name in TABULATED:
            store(name, with_time_tables(getattr(self, name), name, scope))

        if isinstance(self.lower, Real) and self.lower == -math.inf:
            store("lower", None)
        if isinstance(self.upper, Real) and self.upper == math.inf:
            store("upper", None)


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
