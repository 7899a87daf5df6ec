"""Whether an exact pair meets the conditions that no source and no target can make up for."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import largest
from ..discretisation.fields import components, from_inside, is_constant, require
from ..discretisation.quadrature import DATA_DEGREE, cell_measure
from ..discretisation.samples import ULPS, Samples, range_of, rounding_in
from ..discretisation.spaces import Spaces
from ..forms.control import Control
from ..forms.equation import Equation, Held, outflow
from ..forms.observation import Observation
from ..meshes.origins import is_curved

# How far it may be from a condition, relative to its range. Flat facets miss a curved boundary's normal.
_MISMATCH, _MISMATCH_OF_CURVED_FLUX = 1e-6, 0.2


def check_exact_values(spaces: Spaces, held: Sequence[Held], samples: Samples) -> None:
    # Only vertices lie on a curved boundary.
    usable = samples.nodes.max(axis=1) > 1 - 1e-12 if is_curved(spaces.mesh) else True
    for side in (each.side for each in held):
        for key, wanted in (
            ("exact.state", samples.values.get(f"{side.key}.dirichlet", 0.0)),
            ("exact.adjoint", 0.0),
        ):
            values = samples.values[key]
            tolerance = _MISMATCH * range_of(spaces.comm, values) + rounding_in(spaces, values)
            broken = (np.abs(values - wanted) > tolerance) & samples.on(side) & usable
            condition = "must equal the dirichlet value" if key == "exact.state" else "must be 0"
            fault = f"{key}: breaks the boundary condition of {side.key}, where it {condition},"
            require(spaces, ~broken.any(axis=1), fault)


def check_exact_fluxes(
    spaces: Spaces, state: Equation, control: Control, observation: Observation, y: Expr, p: Expr
) -> None:
    mesh, observed = spaces.mesh, observation.measure.indicator
    normal, h, dx = (
        fd.FacetNormal(mesh),
        fd.CellDiameter(mesh),
        cell_measure(mesh, DATA_DEGREE[spaces.dim]),
    )
    for_flux = _MISMATCH_OF_CURVED_FLUX if is_curved(mesh) else _MISMATCH
    blur = ULPS * largest(spaces.comm, spaces.precisions / spaces.sizes)
    for key, equation, z in (("exact.state", state, y), ("exact.adjoint", state.adjoint(y), p)):
        flux = from_inside(spaces, equation.flux(z))
        # A fault, its square and its allowance. The factor h makes facet integrals comparable with the flux's own.
        faults, added = (
            [],
            control.as_flux(control.of(p)) if equation is state else observation.as_flux(y),
        )
        for side in equation.sides:
            square = side.measure.integral(
                h * (ufl.dot(flux, normal) + outflow(side, z) - added) ** 2
            )
            faults.append(
                (f"breaks the boundary condition of {side.measure.key}", square, for_flux)
            )
        if not all(
            is_constant(each)
            for term in equation.inside.carriers
            for each in components(term.coefficient)
        ):
            jump = equation.unless_held(fd.avg(h) * fd.jump(flux, normal) ** 2) * fd.dS(
                domain=mesh, degree=4
            )
            faults.append(
                (
                    "its flux, diffusion times the normal derivative, jumps between cells",
                    jump,
                    for_flux,
                )
            )
        if equation is not state and observed is not None:
            fault = (
                "must solve the adjoint equation with no right-hand side outside observation_region"
            )
            faults.append((fault, (1 - observed) * (h * equation.strong(z)) ** 2 * dx, _MISMATCH))
        if not faults:
            continue
        size, level = (
            fd.assemble(part**2 * dx) for part in (flux, equation.inside.conductivity * z / h)
        )
        for fault, square, allowance in faults:
            if not fd.assemble(square) <= (allowance + blur) ** 2 * size + _MISMATCH**4 * level:
                raise InputError(f"{key}: {fault}.")
