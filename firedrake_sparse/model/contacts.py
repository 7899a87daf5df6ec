"""`[contacts]` on one mesh: their terms, and what cannot go with them."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import anywhere, total
from ..discretisation.banks import Banks
from ..discretisation.conductance import LinearConductance
from ..discretisation.fields import from_inside
from ..discretisation.spaces import Spaces
from ..forms.contact import ContactTerm
from ..forms.equation import Equation
from ..inputs.problem import Problem
from ..meshes.interfaces import regions_of, require_interfaces
from .data import Data, Use

# A flow crosses a facet if this share of its speed is across it, and a whole bank if the second is.
# Less may come from the flat facets of a curved wall.
_ACROSS_FACET = 0.2
_ACROSS_BANK = 0.02


def contact_terms(problem: Problem, spaces: Spaces, data: Data) -> tuple[ContactTerm, ...]:
    """The problem's contacts, along which the mesh must be open."""
    require_interfaces(spaces.mesh, regions_of(problem.contacts))
    terms = []
    for name, contact in problem.contacts.items():
        banks = Banks(spaces, name)
        key = f"{banks.side.key}.conductance"
        conductance = data(contact.conductance, key, Use.COEFFICIENT, banks.side)
        terms.append(ContactTerm(banks, conductance, LinearConductance(banks, conductance)))
    return tuple(terms)


def check_contacts(spaces: Spaces, equation: Equation, speed: fd.Function | None) -> None:
    """Refuse a contact on which the state is given, or which a flow crosses with this `speed`."""
    for contact in equation.contacts:
        for condition in equation.dirichlet:
            if anywhere(spaces.comm, condition.side.facets & contact.side.facets):
                raise InputError(
                    f"{condition.side.key}: overlaps {contact.side.key}, so some facets have two "
                    "conditions."
                )
        if speed is not None:
            _require_no_crossing(contact.banks, equation.inside.drift, speed.dat.data_ro)


def unbalanced_square(contact: ContactTerm, z: Expr, flux: Expr) -> float:
    """About ∫ diameter · (flux · n + h [z])² for a formula z, from its means on the facets."""
    banks = contact.banks
    spaces = banks.spaces
    patch = banks.patch
    outward = ufl.dot(flux, ufl.FacetNormal(spaces.mesh))
    conducted, own = patch.integrals([outward, from_inside(spaces, contact.conductance * z)], 0)
    residuals = conducted + own - banks.of_twins(own)
    return total(spaces.comm, spaces.diameters[patch.cells] * residuals**2 / patch.sizes)


def _require_no_crossing(banks: Banks, drift: Expr, speed: np.ndarray) -> None:
    spaces = banks.spaces
    patch = banks.patch
    outward = ufl.dot(from_inside(spaces, drift), ufl.FacetNormal(spaces.mesh))
    flows = patch.integrals([outward], 0)[0]
    largest_flows = speed[patch.cells] * patch.sizes
    crosses = np.abs(flows) > _ACROSS_FACET * largest_flows
    for bank in (banks.is_first, ~banks.is_first):
        net_flow = abs(total(spaces.comm, flows[bank]))
        if net_flow > _ACROSS_BANK * total(spaces.comm, largest_flows[bank]):
            crosses |= bank & (np.abs(flows) > _ACROSS_BANK * largest_flows)
    place = patch.place_of(crosses)
    if place:
        raise InputError(
            f"velocity: crosses {banks.side.key} near {place}. A flow may only run along a contact."
        )
