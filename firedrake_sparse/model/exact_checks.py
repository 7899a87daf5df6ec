"""Whether an exact pair meets the conditions that no source and no target can make up for."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import largest
from ..discretisation.fields import components, from_inside, is_constant, require
from ..discretisation.quadrature import DATA_DEGREE, cell_measure
from ..discretisation.samples import ULPS, Samples, range_of, rounding_in
from ..discretisation.spaces import Spaces
from ..forms.equation import DirichletCondition, Equation, outflow
from ..forms.terms import is_zero
from ..meshes.origins import is_curved
from .contacts import unbalanced_square
from .model import Model

# A pair may miss a condition by this share of its own range.
_MISMATCH = 1e-6
# Flat facets miss the normal of a curved boundary, so there a flux may be off by this share.
_MISMATCH_OF_CURVED_FLUX = 0.2


class _Condition(NamedTuple):
    """The `square` of a residual, the share of the flux that it may be, and what to say if not."""

    fault: str
    square: Form
    allowance: float


def check_exact_values(
    spaces: Spaces, conditions: Sequence[DirichletCondition], samples: Samples
) -> None:
    """Refuse a pair that breaks a Dirichlet condition."""
    # Only vertices lie on a curved boundary.
    usable = samples.nodes.max(axis=1) > 1 - 1e-12 if is_curved(spaces.mesh) else True
    for condition in conditions:
        side = condition.side
        given = samples.values.get(f"{side.key}.dirichlet", 0.0)
        for key, wanted, words in (
            ("exact.state", given, "must equal the dirichlet value"),
            ("exact.adjoint", 0.0, "must be 0"),
        ):
            values = samples.values[key]
            tolerance = _MISMATCH * range_of(spaces.comm, values) + rounding_in(spaces, values)
            broken = (np.abs(values - wanted) > tolerance) & samples.on(side) & usable
            fault = f"{key}: breaks the boundary condition of {side.key}, where it {words},"
            require(spaces, ~broken.any(axis=1), fault)


def check_exact_fluxes(model: Model, y: Expr, p: Expr) -> None:
    """Refuse a pair whose fluxes break a side's condition or jump, or that needs more observed."""
    spaces = model.spaces
    control_flux = model.control.place.as_flux(model.control.of(p))
    of_state = list(_flux_conditions(spaces, model.state, y, control_flux))
    _require(spaces, "exact.state", model.state, y, of_state)

    adjoint = model.state.adjoint(y)
    misfits = model.observations.forms
    misfit_flux = sum(misfit.as_flux(y - misfit.target) for misfit in misfits)
    of_adjoint = list(_flux_conditions(spaces, adjoint, p, misfit_flux))
    unobserved = 1 - sum(misfit.as_source(ufl.as_ufl(1.0)) for misfit in misfits)
    if not is_zero(unobserved):
        fault = "must solve the adjoint equation with no right-hand side outside observation_region"
        residual = fd.CellDiameter(spaces.mesh) * adjoint.strong(p)
        of_adjoint.append(_Condition(fault, unobserved * residual**2 * _dx(spaces), _MISMATCH))
    _require(spaces, "exact.adjoint", adjoint, p, of_adjoint)


def _flux_conditions(
    spaces: Spaces, equation: Equation, z: Expr, added_flux: Expr
) -> Iterator[_Condition]:
    """The factor h makes the integrals over facets comparable with the flux's own over cells."""
    mesh = spaces.mesh
    normal = fd.FacetNormal(mesh)
    h = fd.CellDiameter(mesh)
    flux = from_inside(spaces, equation.flux(z))
    allowance = _flux_allowance(spaces)
    for side in equation.sides:
        residual = ufl.dot(flux, normal) + outflow(side, z) - added_flux
        fault = f"breaks the boundary condition of {side.measure.key}"
        yield _Condition(fault, side.measure.integral(h * residual**2), allowance)
    entries = [each for term in equation.inside.flux_terms for each in components(term.coefficient)]
    if not all(map(is_constant, entries)):
        jump = equation.off_dirichlet(fd.avg(h) * fd.jump(flux, normal) ** 2)
        fault = "its flux, diffusion times the normal derivative, jumps between cells"
        yield _Condition(fault, jump * fd.dS(domain=mesh, degree=4), allowance)


def _require(
    spaces: Spaces, key: str, equation: Equation, z: Expr, conditions: Sequence[_Condition]
) -> None:
    if not (conditions or equation.contacts):
        return
    rounding = ULPS * largest(spaces.comm, spaces.precisions / spaces.sizes)
    flux_square = fd.assemble(from_inside(spaces, equation.flux(z)) ** 2 * _dx(spaces))
    # A constant z has no flux, but leaves a trace of this.
    level = equation.inside.conductivity * z / fd.CellDiameter(spaces.mesh)
    floor = _MISMATCH**4 * fd.assemble(level**2 * _dx(spaces))
    found = [(fault, fd.assemble(square), allowance) for fault, square, allowance in conditions]
    for contact in equation.contacts:
        fault = f"its flux is not the conductance of {contact.side.key} times its jump"
        square = unbalanced_square(contact, z, from_inside(spaces, equation.flux(z)))
        found.append((fault, square, _flux_allowance(spaces)))
    for fault, square, allowance in found:
        if not square <= (allowance + rounding) ** 2 * flux_square + floor:
            raise InputError(f"{key}: {fault}.")


def _flux_allowance(spaces: Spaces) -> float:
    return _MISMATCH_OF_CURVED_FLUX if is_curved(spaces.mesh) else _MISMATCH


def _dx(spaces: Spaces) -> fd.Measure:
    return cell_measure(spaces.mesh, DATA_DEGREE[spaces.dim])
