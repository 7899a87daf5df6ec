"""The data of a control problem, before any mesh is chosen."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Annotated, TypeVar, cast

import numpy as np

from ..common.errors import InputError, require_type, unknown
from ..common.warning import SparseWarning, issue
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
)
from .scope import Scope, scope_of
from .values import OfCoordinates, Tag, as_number, as_tags, constant_value

NONLINEARITY = "nonlinearity"
Record = TypeVar("Record", "Boundary", "Exact", Field)


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """state = dirichlet, or diffusion ∂state/∂n + robin state + nonlinearity = neumann."""

    dirichlet: Annotated[Datum, Key("the state's value")] = None
    neumann: Annotated[Datum, Key("the flux into the domain")] = None
    robin: Annotated[
        Datum, Key("the flux out, for each unit of the state", sign=Sign.NOT_NEGATIVE)
    ] = None
    nonlinearity: Annotated[OfState, Key("the flux out, as an expression in the state")] = None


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
    `observation_region`, on `observation_boundary` and at the `sensors`. Unless it is named, each of the two fills
    the domain. y = 0 on each boundary that `boundary` leaves out. A `budget` on ‖u‖₁ may take the place of β.
    Expressions may use the `parameters`, and the fields or Functions in `data`, by their names.
    """

    alpha: Annotated[Number, Key("weight of the L2 cost", sign=Sign.NOT_NEGATIVE, flag="A")]
    beta: Annotated[
        Number | None, Key("weight of the L1 cost", sign=Sign.NOT_NEGATIVE, flag="B")
    ] = None
    budget: Annotated[
        Number | None, Key("the most L1 norm, in place of beta", sign=Sign.POSITIVE, flag="P")
    ] = None
    beta_weight: Annotated[
        Weight, Key("the L1 cost's factor at each place", sign=Sign.NOT_NEGATIVE)
    ] = None
    target: Annotated[Coefficient, Key("the state that is wanted")] = None
    source: Annotated[Coefficient, Key("the load beside the control")] = None
    lower: Annotated[Bound, Key("the least control", after="beta")] = None
    upper: Annotated[Bound, Key("the largest control", after="lower")] = None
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
    boundary: Mapping[Tag, Boundary] = field(default_factory=dict)
    exact: Exact | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    data: Mapping[str, Field | OfCoordinates] = field(default_factory=dict)

    def __post_init__(self) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        settle("parameters", dict((scope := self.scope).parameters))
        settle(
            "data",
            {name: _field(given, f"data.{name}") for name, given in (self.data or {}).items()},
        )
        settle("alpha", as_number(self.alpha, "alpha", scope))
        for name in ("beta", "budget", "sensor_scale"):
            if getattr(self, name) is not None:
                settle(name, as_number(getattr(self, name), name, scope))
        if is_listed(self.sensors):
            settle("sensors", _sensor_rows(cast(Sequence, self.sensors), scope))
        require_type("boundary", self.boundary, Mapping)
        settle(
            "boundary",
            {
                tag: _record(Boundary, side, f"boundary.{tag}")
                for tag, side in self.boundary.items()
            },
        )
        if self.exact is not None:
            settle("exact", _record(Exact, self.exact, "exact"))
        for name, no_bound in (("lower", -math.inf), ("upper", math.inf)):
            if isinstance(getattr(self, name), Real) and getattr(self, name) == no_bound:
                settle(name, None)
        if faults := list(self._faults()):
            raise InputError("\n".join(faults))
        issue(doubts_about_keys(self), rank=0)

    @cached_property
    def scope(self) -> Scope:
        return scope_of(self.parameters, self.data)

    def _clashes(self) -> Iterator[str]:
        """Keys that need or exclude each other."""
        if _observes_target(self) and self.exact is None and self.target is None:
            yield "target: is required, unless exact gives the state and the adjoint, or only sensors are observed."
        if (self.beta is None) == (self.budget is None):
            yield (
                "beta: is required, or a budget in its place."
                if self.beta is None
                else "budget: takes the place of beta, so give only one."
            )
        if self.alpha == 0 and (self.lower is None or self.upper is None):
            yield (
                "alpha: must be greater than 0, unless lower and upper are both finite. "
                "Without them the best control is a spike of no width, which no function is."
            )
        if self.control_boundary is not None and self.control_region is not None:
            yield "control_region: cannot be given beside control_boundary, on which the control then acts alone."
        for name in ("sensors", "budget"):
            if self.exact is not None and getattr(self, name) is not None:
                yield f"{name}: cannot be used with exact."
        if self.exact is not None and is_sensitivity(self.beta_weight, self.scope):
            yield "beta_weight: the sensitivity cannot be used with exact."
        if self.sensors is None and self.sensor_scale is not None:
            yield "sensor_scale: needs sensors."
        if not (self.sensors is None or isinstance(self.sensors, str | Path | list)):
            yield f"sensors: must be a list of rows or a file's name, not {self.sensors!r:.60}."

    def _faults(self) -> Iterator[str]:
        yield from self._clashes()
        for name in ("target", "source"):
            if self.exact is not None and getattr(self, name) is not None:
                yield f"{name}: is derived from exact, so it cannot be given as well."
        for name in declared(Exact) if self.exact else ():
            if getattr(self.exact, name) is None:
                yield f"exact.{name}: is required."
        for name, each in declared(Problem).items():
            if each.default is not None and getattr(self, name) is None:
                yield f"{name}: must be a number or an expression, not None."
        for name in (
            "control_region",
            "observation_region",
            "control_boundary",
            "observation_boundary",
        ):
            if getattr(self, name) is not None and not as_tags(getattr(self, name)):
                yield f"{name}: the list is empty. Leave it out{' to mean the whole domain' * name.endswith('region')}."
        for tag, side in self.boundary.items():
            if not (names := {each.name for each, _ in given_keys(side)}) or names > {"dirichlet"}:
                yield f"boundary.{tag}: give either dirichlet, or any of neumann, robin and nonlinearity."
        constants = {}
        for key, declaration, datum in entries_of(self):
            if key == "beta_weight" and is_sensitivity(datum, self.scope):
                continue
            try:
                if declaration.name == NONLINEARITY:
                    _require_function_of_state(datum, key, self.scope)
                elif declaration.key.rank and (is_listed(datum) or declaration.key.rank == 1):
                    _require_entries(datum, key, declaration.key.rank, self.scope)
                elif (declaration.is_datum or declaration.key.sign) and (
                    value := constant_value(datum, key, self.scope)
                ) is not None:
                    constants[key] = value
                    if (sign := declaration.key.sign) and not sign.allows(value):
                        yield f"{key}: must be {sign.value}, not {value:g}."
            except InputError as error:
                yield str(error)
        if constants.get("lower", -math.inf) > constants.get("upper", math.inf):
            yield f"lower: {constants['lower']:g} is greater than upper, {constants['upper']:g}."


def _observes_target(problem: Problem) -> bool:
    return problem.sensors is None or (
        problem.observation_region,
        problem.observation_boundary,
    ) != (None, None)


def doubts_about_keys(problem: Problem) -> list[SparseWarning]:
    if problem.target is None or _observes_target(problem):
        return []
    return [
        SparseWarning(
            "target is not used, since only sensors are named. Name an observation_region too.",
            "problem",
        )
    ]


def _sensor_rows(given: Sequence, scope: Scope) -> list[list[float]]:
    """The mesh tells a weight from a third coordinate."""
    if not len(given) or not all(is_listed(row) and 3 <= len(row) <= 5 for row in given):
        raise InputError(
            "sensors: needs a row for each, with its coordinates, its target, and perhaps its weight."
        )
    return [[as_number(entry, "sensors", scope) for entry in row] for row in given]


def is_nonlinear(problem: Problem) -> bool:
    return any(each.name == NONLINEARITY for _, each, _ in entries_of(problem))


def is_listed(datum: object) -> bool:
    return isinstance(datum, list | tuple | np.ndarray)


def _require_entries(datum: object, key: str, rank: int, scope: Scope) -> None:
    """The mesh's dimension, and whether a matrix is definite, are checked on the mesh."""
    if not is_listed(datum):
        if not callable(datum) and datum != 0:
            raise InputError(f"{key}: must list its components, as in [1, 0], not {datum!r:.60}.")
        return
    entries = np.array(datum, object)
    if entries.shape not in [(size,) * axes for size in (2, 3) for axes in {1, rank}] or any(
        map(is_listed, entries.flat)
    ):
        matrix = ", or a square matrix of as many rows" if rank == 2 else ""
        raise InputError(f"{key}: must be a list of 2 or 3 entries{matrix}, not {datum!r:.60}.")
    for entry in entries.flat:
        constant_value(entry, key, scope)


def _require_function_of_state(datum: object, key: str, scope: Scope) -> None:
    if isinstance(datum, str):
        if STATE not in (names := names_in(scope.parse(datum, key, of_state=True))) and names:
            raise InputError(
                f"{key}: does not use state. Here y is a coordinate, so write state^3 and not y^3."
            )
    elif not callable(datum):
        constant_value(datum, key)


def entries_of(problem: Problem) -> Iterator[tuple[str, Declaration, object]]:
    """Every value that was given, with its key. A table by region has one for each region."""
    for each, value in given_keys(problem):
        if each.name in region_tables(problem):
            yield from (
                (f"{each.name}.{tag}", each, entry) for tag, entry in cast(Mapping, value).items()
            )
        else:
            yield each.name, each, value
    sides = {f"boundary.{tag}": side for tag, side in problem.boundary.items()}
    for prefix, record in (sides | ({"exact": problem.exact} if problem.exact else {})).items():
        yield from ((f"{prefix}.{each.name}", each, value) for each, value in given_keys(record))


def region_tables(problem: Problem) -> dict[str, Mapping[Tag, Given]]:
    """The coefficients that are given by region."""
    return {
        each.name: value
        for each, value in given_keys(problem)
        if each.by_region and isinstance(value, Mapping)
    }


def _field(given: object, key: str) -> object:
    """A path, or a table as in a problem file, stands for a `Field`. A Function can be called."""
    if callable(given):
        return given
    try:
        return Field(given) if isinstance(given, str | Path) else _record(Field, given, key)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(key) else f"{key}.{error}") from None


def _record(kind: type[Record], value: object, key: str) -> Record:
    """Accept a plain mapping, spelled as in a problem file, in place of a record."""
    if isinstance(value, kind):
        return value
    names = [entry.name for entry in fields(kind)]
    if not isinstance(value, Mapping):
        raise InputError(
            f"{key}: must be a table with keys from {', '.join(names)}, not {value!r}."
        )
    for name in value:
        if name not in names:
            raise InputError(f"{key}.{name}: {unknown('key', name, names)}")
    return kind(**dict.fromkeys(names) | dict(value))
