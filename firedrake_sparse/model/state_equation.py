"""The state equation that a problem's keys spell out."""

from collections.abc import Mapping

import ufl
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import anywhere
from ..discretisation.fields import is_constant
from ..discretisation.measures import Region, Side
from ..discretisation.spaces import Spaces
from ..forms.equation import Equation, Held, Measure, Part
from ..forms.state import TERMS
from ..forms.terms import is_zero
from ..inputs.keys import given_keys
from ..inputs.problem import NONLINEARITY, Boundary, Problem
from ..inputs.scope import Derived
from ..inputs.values import DEFAULT, Tag, constant_value
from ..meshes.internals import exterior_facets, facets_in
from ..meshes.tags import numbers_of
from .data import Data, Use


def state_equation(
    problem: Problem, spaces: Spaces, data: Data, controlled: Side | None
) -> Equation:
    def unless_zero(datum: object, key: str, use: Use, side: Side | None) -> Expr:
        """A zero drops out of the forms. A parameter's stays, since its next value must need no new kernel."""
        value = (
            constant_value(datum, key, problem.scope) if not isinstance(datum, Mapping) else None
        )
        found = data(datum, key, use, side)
        return (
            ufl.zero()
            if is_constant(found) and float(found) == 0 and not isinstance(value, Derived)
            else found
        )

    def part(record: Problem | Boundary, measure: Measure, load: Expr) -> Part[Measure]:
        side = measure if isinstance(measure, Side) else None
        terms, prefix = [], f"{side.key}." if side else ""
        for each, datum in given_keys(record):
            if each.name in TERMS:
                key, rank = prefix + each.name, each.key.rank
                found = (
                    data.tensor(datum, key, rank)
                    if rank
                    else unless_zero(datum, key, Use.COEFFICIENT, side)
                )
                if not is_zero(found) and (rank != 1 or found.ufl_shape):
                    terms.append(TERMS[each.name].with_coefficient(found))
        given = record.nonlinearity
        return Part(
            measure,
            tuple(terms),
            load,
            None if given is None else data.nonlinearity(given, prefix + NONLINEARITY, side),
        )

    inside = part(
        problem,
        Region(spaces.mesh),
        data(0 if problem.source is None else problem.source, "source", Use.LOAD),
    )
    sides, held = [], []
    for side, given in _sides(problem.boundary, spaces, controlled):
        if given.dirichlet is None:
            load = unless_zero(
                0 if given.neumann is None else given.neumann, f"{side.key}.neumann", Use.LOAD, side
            )
            sides.append(part(given, side, load))
        else:
            held.append(
                Held(side, unless_zero(given.dirichlet, f"{side.key}.dirichlet", Use.VALUE, side))
            )
    return Equation(inside, tuple(sides), tuple(held))


def _sides(
    boundary: Mapping[Tag, Boundary], spaces: Spaces, controlled: Side | None
) -> list[tuple[Side, Boundary]]:
    """In the order of the table, after the rest of the boundary."""
    mesh, found = spaces.mesh, list[tuple[Side, Boundary]]()
    rest = exterior = exterior_facets(mesh)
    for tag, given in boundary.items():
        if tag == DEFAULT:
            continue
        key = f"boundary.{tag}"
        facets = facets_in(mesh, numbers_of(mesh, "boundary", tag, key))
        if (place := spaces.place_of((facets & ~exterior).any(axis=1))) and given.dirichlet is None:
            raise InputError(
                f"{key}: lies inside the domain near {place}, where only dirichlet can hold."
            )
        for other, _ in found:
            if anywhere(spaces.comm, facets & other.facets):
                raise InputError(
                    f"{key}: overlaps {other.key}, so some facets have two conditions."
                )
        if (
            controlled
            and given.dirichlet is not None
            and anywhere(spaces.comm, facets & controlled.facets)
        ):
            raise InputError(
                f"control_boundary: includes {key}, where dirichlet fixes the state, so no flux can act."
            )
        found.append((Side(mesh, key, facets, is_inner=bool(place)), given))
        rest = rest & ~facets
    if controlled and anywhere(spaces.comm, unlisted := rest & controlled.facets):
        found.append((Side(mesh, controlled.key, unlisted), Boundary(neumann=0)))
        rest = rest & ~unlisted
    if anywhere(spaces.comm, rest):
        found.insert(
            0,
            (Side(mesh, f"boundary.{DEFAULT}", rest), boundary.get(DEFAULT, Boundary(dirichlet=0))),
        )
    return found
