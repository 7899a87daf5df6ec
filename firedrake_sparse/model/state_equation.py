"""The state equation that a problem's keys spell out."""

from collections.abc import Mapping

import ufl
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import anywhere
from ..discretisation.fields import as_ufl, coefficient, is_constant
from ..discretisation.measures import Region, Side
from ..discretisation.spaces import Spaces
from ..forms.equation import Equation, Held, Part
from ..forms.state import TERMS
from ..forms.terms import Term, is_zero
from ..inputs.keys import given_keys
from ..inputs.problem import Boundary, Problem
from ..inputs.values import DEFAULT, Tag
from ..meshes.internals import exterior_facets, facets_in
from ..meshes.tags import numbers_of


def state_equation(problem: Problem, spaces: Spaces) -> Equation:
    source = as_ufl(0 if problem.source is None else problem.source, "source", spaces.mesh)
    inside = Part(Region(spaces.mesh), _terms(problem, spaces), source)
    sides, held = [], []
    for side, given in _sides(problem.boundary, spaces):
        if given.dirichlet is None:
            load = _unless_zero(
                as_ufl(0 if given.neumann is None else given.neumann, f"{side.key}.neumann", spaces.mesh)
            )
            sides.append(Part(side, _terms(given, spaces, f"{side.key}."), load))
        else:
            held.append(Held(side, _unless_zero(as_ufl(given.dirichlet, f"{side.key}.dirichlet", spaces.mesh))))
    return Equation(inside, tuple(sides), tuple(held))


def _terms(record: Problem | Boundary, spaces: Spaces, prefix: str = "") -> tuple[Term, ...]:
    given = {each.name: datum for each, datum in given_keys(record) if each.name in TERMS}
    found = {name: _unless_zero(coefficient(spaces, datum, prefix + name)) for name, datum in given.items()}
    return tuple(TERMS[name].with_coefficient(value) for name, value in found.items() if not is_zero(value))


def _unless_zero(datum: Expr) -> Expr:
    """A datum that is zero drops out of the forms."""
    return ufl.zero() if is_constant(datum) and float(datum) == 0 else datum


def _sides(boundary: Mapping[Tag, Boundary], spaces: Spaces) -> list[tuple[Side, Boundary]]:
    """In the order of the table, after the rest of the boundary."""
    mesh, found = spaces.mesh, list[tuple[Side, Boundary]]()
    rest = exterior = exterior_facets(mesh)
    for tag, given in boundary.items():
        if tag == DEFAULT:
            continue
        key = f"boundary.{tag}"
        facets = facets_in(mesh, numbers_of(mesh, "boundary", tag, key))
        if (place := spaces.place_of((facets & ~exterior).any(axis=1))) and given.dirichlet is None:
            raise InputError(f"{key}: lies inside the domain near {place}, where only dirichlet can hold.")
        for other, _ in found:
            if anywhere(spaces.comm, facets & other.facets):
                raise InputError(f"{key}: overlaps {other.key}, so some facets have two conditions.")
        found.append((Side(mesh, key, facets, is_inner=bool(place)), given))
        rest = rest & ~facets
    if anywhere(spaces.comm, rest):
        found.insert(0, (Side(mesh, f"boundary.{DEFAULT}", rest), boundary.get(DEFAULT, Boundary(dirichlet=0))))
    return found
