"""The values that a problem has been given, each under its full key."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from .boundary import Convection, Radiation, exchanges_of
from .keys import (
    Declaration,
    Given,
    given_keys,
    uses_state,
)
from .state_tables import StateTable
from .values import Tag, as_tags

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

    from .problem import Problem

NONLINEARITY = "nonlinearity"
DIFFUSION = "diffusion"


def is_nonlinear(problem: "Problem") -> bool:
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


def is_listed(datum: object) -> bool:
    """Return whether a datum is given as a list of entries."""
    return isinstance(datum, list | tuple | np.ndarray)


def entries_of(problem: "Problem") -> Iterator[tuple[str, Declaration, object]]:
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

    for prefix, record in records_of(problem).items():
        for declaration, value in given_keys(record):
            if not isinstance(value, Convection | Radiation):
                yield f"{prefix}.{declaration.name}", declaration, value


def records_of(problem: "Problem") -> dict[str, "DataclassInstance"]:
    """Return the problem's small tables, by their full keys."""
    records: dict[str, DataclassInstance] = {}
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
    for name, limit in problem.limits.items():
        records[f"limits.{name}"] = limit
    for name, case in problem.cases.items():
        records[f"cases.{name}"] = case
    if problem.exact is not None:
        records["exact"] = problem.exact
    if problem.layout is not None:
        records["layout"] = problem.layout
    return records


def region_tags(problem: "Problem") -> Iterator[Tag]:
    """Yield the tags by which a problem names regions, but for those of given actuators."""
    for table in region_tables(problem).values():
        yield from table
    lists = [problem.control_region, problem.observation_region]
    lists += [load.region for load in problem.loads.values()]
    lists += [limit.region for limit in problem.limits.values()]
    lists += [contact.between for contact in problem.contacts.values()]
    for tags in lists:
        yield from [] if tags is None else as_tags(tags)


def region_tables(problem: "Problem") -> dict[str, Mapping[Tag, Given]]:
    """Return the coefficients that are given by region, by their names."""
    return {
        declaration.name: value
        for declaration, value in given_keys(problem)
        if declaration.by_region and isinstance(value, Mapping)
    }
