"""The state equation that a problem's keys spell out."""

from collections.abc import Mapping
from dataclasses import replace

import ufl
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import anywhere
from ..discretisation.fields import is_constant
from ..discretisation.measures import Place, Region, Side
from ..discretisation.spaces import Spaces
from ..forms.equation import DirichletCondition, Equation, EquationPart, Measure
from ..forms.state import TERMS
from ..forms.terms import is_zero
from ..inputs.boundary import Convection, Radiation
from ..inputs.entries import DIFFUSION, NONLINEARITY
from ..inputs.keys import given_keys
from ..inputs.problem import Boundary, Problem
from ..inputs.scope import Derived
from ..inputs.values import DEFAULT, Tag, constant_value
from ..meshes.internals import exterior_facets, facets_in
from ..meshes.tags import numbers_of
from .contacts import contact_terms
from .data import Data, Use
from .exchanges import with_convection, with_radiation


def state_equation(
    problem: Problem, spaces: Spaces, data: Data, controlled: Side | None
) -> Equation:
    """The equation without the control, which may act through the `controlled` side."""
    contacts = contact_terms(problem, spaces, data)
    source = data(0 if problem.source is None else problem.source, "source", Use.LOAD)
    inside = _part(data, problem, "", Region(spaces.mesh), source)
    diffusion = next(term for term in inside.terms if term.name == DIFFUSION)
    inside = replace(inside, varying=data.conductivity(diffusion.coefficient))
    sides = []
    dirichlet = []
    for side, given in _sides(problem.boundary, spaces, controlled):
        prefix = f"{side.key}."
        if given.dirichlet is not None:
            value = _unless_zero(data, given.dirichlet, prefix + "dirichlet", Use.VALUE, side)
            dirichlet.append(DirichletCondition(side, value))
        else:
            neumann = 0 if given.neumann is None else given.neumann
            load = _unless_zero(data, neumann, prefix + "neumann", Use.LOAD, side)
            part = _part(data, given, prefix, side, load)
            if isinstance(given.convection, Convection):
                part = with_convection(part, given.convection, data, TERMS["robin"])
            if isinstance(given.radiation, Radiation):
                offset = problem.units.kelvin_offset or 0.0
                part = with_radiation(part, given.radiation, data, spaces, offset)
            sides.append(part)
    return Equation(inside, tuple(sides), tuple(dirichlet), contacts=contacts)


def _part(
    data: Data, record: Problem | Boundary, prefix: str, measure: Measure, load: Expr
) -> EquationPart[Measure]:
    """The terms whose keys a record gives. Messages put the `prefix` before those keys."""
    terms = []
    for declaration, datum in given_keys(record):
        if declaration.name not in TERMS:
            continue
        key = prefix + declaration.name
        rank = declaration.key.rank
        if rank:
            coefficient = data.tensor(datum, key, rank)
        else:
            coefficient = _unless_zero(data, datum, key, Use.COEFFICIENT, measure)
        # The only number that stands for a vector is 0.
        is_zero_vector = rank == 1 and not coefficient.ufl_shape
        if not (is_zero(coefficient) or is_zero_vector):
            terms.append(TERMS[declaration.name].with_coefficient(coefficient))
    nonlinearity = None
    if record.nonlinearity is not None:
        nonlinearity = data.nonlinearity(record.nonlinearity, prefix + NONLINEARITY, measure)
    return EquationPart(measure, tuple(terms), load, nonlinearity)


def _unless_zero(data: Data, datum: object, key: str, use: Use, place: Place) -> Expr:
    """A datum as UFL, in which a plain 0 drops out of the forms.

    A parameter that is 0 stays, since its next value must need no new kernel.
    """
    value = None if isinstance(datum, Mapping) else constant_value(datum, key, data.scope)
    found = data(datum, key, use, place)
    if is_constant(found) and float(found) == 0 and not isinstance(value, Derived):
        return ufl.zero()
    return found


def _sides(
    boundary: Mapping[Tag, Boundary], spaces: Spaces, controlled: Side | None
) -> list[tuple[Side, Boundary]]:
    """Each side with its condition: the rest of the boundary first, and then the table's sides."""
    found = _listed_sides(boundary, spaces, controlled)
    rest = exterior_facets(spaces.mesh)
    for side, _ in found:
        rest = rest & ~side.facets
    if controlled and anywhere(spaces.comm, rest & controlled.facets):
        unlisted = Side(spaces.mesh, controlled.key, rest & controlled.facets)
        found.append((unlisted, Boundary(neumann=0)))
        rest = rest & ~unlisted.facets
    if anywhere(spaces.comm, rest):
        default = boundary.get(DEFAULT, Boundary(dirichlet=0))
        found.insert(0, (Side(spaces.mesh, f"boundary.{DEFAULT}", rest), default))
    return found


def _listed_sides(
    boundary: Mapping[Tag, Boundary], spaces: Spaces, controlled: Side | None
) -> list[tuple[Side, Boundary]]:
    mesh = spaces.mesh
    exterior = exterior_facets(mesh)
    found: list[tuple[Side, Boundary]] = []
    for tag, given in boundary.items():
        if tag == DEFAULT:
            continue
        key = f"boundary.{tag}"
        facets = facets_in(mesh, numbers_of(mesh, "boundary", tag, key))
        is_dirichlet = given.dirichlet is not None
        inner_place = spaces.place_of((facets & ~exterior).any(axis=1))
        if inner_place and not is_dirichlet:
            raise InputError(
                f"{key}: lies inside the domain near {inner_place}, where only dirichlet can hold."
            )
        for other, _ in found:
            if anywhere(spaces.comm, facets & other.facets):
                raise InputError(
                    f"{key}: overlaps {other.key}, so some facets have two conditions. "
                    "For a part of a face, name the rest in [domain.boundaries], as in "
                    'rest = { on = "top", outside = "pad" }, and give it its own condition.'
                )
        if controlled and is_dirichlet and anywhere(spaces.comm, facets & controlled.facets):
            raise InputError(
                f"control_boundary: includes {key}, where dirichlet fixes the state, so no flux "
                "can act."
            )
        found.append((Side(mesh, key, facets, is_inner=bool(inner_place)), given))
    return found
