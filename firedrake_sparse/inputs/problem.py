"""The data of a control problem, before any mesh is chosen."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Annotated, TypeVar, cast

import numpy as np

from ..common.errors import InputError, require_type, unknown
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
    Sign,
    Tags,
    Tensor,
    declared,
    given_keys,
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
    robin: Annotated[Datum, Key("the flux out, for each unit of the state", sign=Sign.NOT_NEGATIVE)] = None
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

    The control acts in `control_region`, the
    misfit is measured in `observation_region`, and y = 0 on each boundary that `boundary` leaves out.
    Expressions may use the `parameters`, and the fields or Functions in `data`, by their names.
    """

    alpha: Annotated[Number, Key("weight of the L2 cost", sign=Sign.POSITIVE, flag="A")]
    beta: Annotated[Number, Key("weight of the L1 cost", sign=Sign.NOT_NEGATIVE, flag="B")]
    target: Annotated[Datum, Key("the state that is wanted")] = None
    source: Annotated[Datum, Key("the load beside the control")] = None
    lower: Annotated[Bound, Key("the least control", after="beta")] = None
    upper: Annotated[Bound, Key("the largest control", after="lower")] = None
    diffusion: Annotated[Tensor, Key("the conductivity", sign=Sign.POSITIVE, rank=2)] = 1.0
    reaction: Annotated[Coefficient, Key("the loss, for each unit of the state", sign=Sign.NOT_NEGATIVE)] = 0.0
    velocity: Annotated[Tensor, Key("the flow that carries the state", rank=1)] = None
    nonlinearity: Annotated[OfState, Key("a loss, as an expression in the state")] = None
    control_region: Annotated[Tags, Key("where the control acts")] = None
    observation_region: Annotated[Tags, Key("where the misfit is measured")] = None
    boundary: Mapping[Tag, Boundary] = field(default_factory=dict)
    exact: Exact | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)
    data: Mapping[str, Field | OfCoordinates] = field(default_factory=dict)

    def __post_init__(self) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        settle("parameters", dict((scope := self.scope).parameters))
        settle("data", {name: _field(given, f"data.{name}") for name, given in (self.data or {}).items()})
        settle("alpha", as_number(self.alpha, "alpha", scope))
        settle("beta", as_number(self.beta, "beta", scope))
        require_type("boundary", self.boundary, Mapping)
        settle("boundary", {tag: _record(Boundary, side, f"boundary.{tag}") for tag, side in self.boundary.items()})
        if self.exact is not None:
            settle("exact", _record(Exact, self.exact, "exact"))
        for name, no_bound in (("lower", -math.inf), ("upper", math.inf)):
            if isinstance(getattr(self, name), Real) and getattr(self, name) == no_bound:
                settle(name, None)
        if faults := list(self._faults()):
            raise InputError("\n".join(faults))

    @cached_property
    def scope(self) -> Scope:
        return scope_of(self.parameters, self.data)

    def _faults(self) -> Iterator[str]:
        if self.exact is None and self.target is None:
            yield "target: is required, unless exact gives the state and the adjoint."
        for name in ("target", "source"):
            if self.exact is not None and getattr(self, name) is not None:
                yield f"{name}: is derived from exact, so it cannot be given as well."
        for name in declared(Exact) if self.exact else ():
            if getattr(self.exact, name) is None:
                yield f"exact.{name}: is required."
        for name, each in declared(Problem).items():
            if each.default is not None and getattr(self, name) is None:
                yield f"{name}: must be a number or an expression, not None."
        for name in ("control_region", "observation_region"):
            if getattr(self, name) is not None and not as_tags(getattr(self, name)):
                yield f"{name}: the list is empty. Leave it out to mean the whole domain."
        for tag, side in self.boundary.items():
            if not (names := {each.name for each, _ in given_keys(side)}) or names > {"dirichlet"}:
                yield f"boundary.{tag}: give either dirichlet, or any of neumann, robin and nonlinearity."
        constants = {}
        for key, declaration, datum in entries_of(self):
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
            raise InputError(f"{key}: does not use state. Here y is a coordinate, so write state^3 and not y^3.")
    elif not callable(datum):
        constant_value(datum, key)


def entries_of(problem: Problem) -> Iterator[tuple[str, Declaration, object]]:
    """Every value that was given, with its key. A table by region has one for each region."""
    for each, value in given_keys(problem):
        if each.name in region_tables(problem):
            yield from ((f"{each.name}.{tag}", each, entry) for tag, entry in cast(Mapping, value).items())
        else:
            yield each.name, each, value
    sides = {f"boundary.{tag}": side for tag, side in problem.boundary.items()}
    for prefix, record in (sides | ({"exact": problem.exact} if problem.exact else {})).items():
        yield from ((f"{prefix}.{each.name}", each, value) for each, value in given_keys(record))


def region_tables(problem: Problem) -> dict[str, Mapping[Tag, Given]]:
    """The coefficients that are given by region."""
    return {each.name: value for each, value in given_keys(problem) if each.by_region and isinstance(value, Mapping)}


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
        raise InputError(f"{key}: must be a table with keys from {', '.join(names)}, not {value!r}.")
    for name in value:
        if name not in names:
            raise InputError(f"{key}.{name}: {unknown('key', name, names)}")
    return kind(**dict.fromkeys(names) | dict(value))
