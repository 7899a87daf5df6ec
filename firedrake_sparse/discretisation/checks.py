"""Checks of the data that need a mesh. They sample, so a fault that lies between samples can escape."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError
from ..meshes.arrays import bodies_of
from ..meshes.plex import is_curved, origin
from ..meshes.refinement import collect
from ..parallel import fetch_rows, largest, on_root
from .boundaries import Side
from .data import Data
from .fields import from_inside, is_constant, require, within
from .quadrature import DATA_DEGREE, cell_measure
from .spaces import nodes_of

# Meshes with fewer cells are sampled inside the cells too.
_COARSE = 50_000
# How far an exact pair may be from a condition, relative to its range. Flat facets miss a curved boundary's normal.
_MISMATCH, _MISMATCH_OF_CURVED_FLUX = 1e-6, 0.2
_ULPS = 50


class _Samples:
    """Expressions at a lattice of points in every cell: arrays of shape (cells, points)."""

    def __init__(self, data: Data, expressions: dict[str, Any], degree: int) -> None:
        spaces = data.spaces
        self.nodes = nodes_of(spaces.broken(degree))
        shape = spaces.cell_count, len(self.nodes)
        self.values = {key: np.broadcast_to(float(e), shape) for key, e in expressions.items() if is_constant(e)}
        if varying := {key: e for key, e in expressions.items() if key not in self.values}:
            space = fd.VectorFunctionSpace(data.mesh, "DG", degree, variant="equispaced", dim=len(varying))
            sampled = fd.Function(space).interpolate(fd.as_vector(list(varying.values()))).dat.data_ro
            by_cell = sampled.reshape(-1, len(varying))[space.cell_node_map().values]
            self.values |= dict(zip(varying, np.moveaxis(by_cell, 2, 0), strict=True))

    def on(self, side: Side) -> np.ndarray:
        return side.facets @ (np.abs(self.nodes.T) < 1e-12)


def check_data(data: Data, first: bool) -> None:
    """Refuse data that make no sense. What refinement cannot change is checked on the `first` mesh only."""
    sides = data.boundaries.sides
    expressions = {"diffusion": data.diffusion, "reaction": data.reaction}
    for key, bound in (("lower", data.lower), ("upper", data.upper)):
        expressions[key] = None if bound is None else within(data.controlled, bound)
    if first and data.problem.exact is None:
        expressions |= {"source": data.source, "target": within(data.observed, data.target)}
    elif first:
        expressions |= {"exact.state": data.exact_state, "exact.adjoint": data.exact_adjoint}
    side_of = {f"{side.key}.{name}": side for side in sides for name in ("dirichlet", "neumann", "robin")}
    expressions |= {key: getattr(side, key.rpartition(".")[2]) for key, side in side_of.items()}
    expressions = {key: expression for key, expression in expressions.items() if expression is not None}
    if first or not all(map(is_constant, expressions.values())):
        _check_samples(data, expressions, side_of, first)
    data.require_finite_loads()


def _check_samples(data: Data, expressions: dict[str, Any], side_of: dict[str, Side], first: bool) -> None:
    spaces = data.spaces
    samples = _Samples(data, expressions, 4 if first and spaces.total_cells < _COARSE else 1)
    values = samples.values
    for key, sampled in values.items():
        if key in side_of:
            values[key] = sampled = np.where(samples.on(side_of[key]), sampled, 0.0)
        require(spaces, np.isfinite(sampled).all(axis=1), f"{key}: is not finite")
    require(spaces, (values["diffusion"] > 0).all(axis=1), "diffusion: must be greater than 0, but is not")
    absorbing = [key for key in values if key == "reaction" or key.endswith(".robin")]
    for key in absorbing:
        rounding = _rounding(data, values[key])
        require(spaces, (values[key] >= -rounding).all(axis=1), f"{key}: must be at least 0, but is negative")
    if "lower" in values and "upper" in values:
        rounding = max(_rounding(data, values[key]) for key in ("lower", "upper"))
        require(spaces, (values["upper"] - values["lower"] >= -rounding).all(axis=1), "lower: is greater than upper")

    if first and data.boundaries.natural:
        holds = [side.facets for side in data.boundaries.dirichlet] + [values[key] > 0 for key in absorbing]
        _require_anchors(data, np.hstack([np.zeros((spaces.cell_count, 1), bool), *holds]).any(axis=1))
    if first and data.problem.exact is not None:
        _check_exact_values(data, samples)
        _check_exact_fluxes(data)


def _rounding(data: Data, samples: np.ndarray) -> float:
    """What rounding does to a datum's values: in themselves, and through the coordinates."""
    in_coordinates = largest(data.comm, data.spaces.precisions) / data.spaces.extent
    return _ULPS * (np.finfo(float).eps * largest(data.comm, np.abs(samples)) + in_coordinates * _range(data, samples))


def _range(data: Data, samples: np.ndarray) -> float:
    ends = data.comm.allgather((samples.min(initial=np.inf), samples.max(initial=-np.inf)))
    return max(high for _, high in ends) - min(low for low, _ in ends)


def _require_anchors(data: Data, anchored: Any) -> None:
    """Every connected body needs a term that fixes the state's level."""
    record = origin(data.mesh)
    all_anchored = collect(data.comm, record.cells, anchored)

    def held() -> np.ndarray:
        body = bodies_of(record.arrays)
        return np.isin(body, body[all_anchored])

    require(
        data.spaces,
        fetch_rows(data.comm, on_root(data.comm, held), record.cells),
        "boundary: the operator is singular. Give a dirichlet side, a robin term or a reaction to the body",
    )


def _check_exact_values(data: Data, samples: _Samples) -> None:
    # Only vertices lie on a curved boundary.
    usable = samples.nodes.max(axis=1) > 1 - 1e-12 if is_curved(data.mesh) else True
    for side in data.boundaries.dirichlet:
        for key, wanted in (("exact.state", samples.values[f"{side.key}.dirichlet"]), ("exact.adjoint", 0.0)):
            tolerance = _MISMATCH * _range(data, samples.values[key]) + _rounding(data, samples.values[key])
            broken = (np.abs(samples.values[key] - wanted) > tolerance) & samples.on(side) & usable
            condition = "must equal the dirichlet value" if key == "exact.state" else "must be 0"
            fault = f"{key}: breaks the boundary condition of {side.key}, where it {condition},"
            require(data.spaces, ~broken.any(axis=1), fault)


def _check_exact_fluxes(data: Data) -> None:
    spaces, normal, h = data.spaces, fd.FacetNormal(data.mesh), fd.CellDiameter(data.mesh)
    dx = cell_measure(data.mesh, DATA_DEGREE[spaces.dim])
    for_flux = _MISMATCH_OF_CURVED_FLUX if is_curved(data.mesh) else _MISMATCH
    blur = _ULPS * largest(data.comm, spaces.precisions / spaces.sizes)
    for key, z in (("exact.state", data.exact_state), ("exact.adjoint", data.exact_adjoint)):
        flux = from_inside(spaces, data.diffusion * ufl.grad(z))
        # A fault, its square and its allowance. The factor h makes facet integrals comparable with the flux's own.
        faults = []
        for side in data.boundaries.natural:
            residual = ufl.dot(flux, normal) - (side.neumann if key == "exact.state" else 0)
            if side.robin is not None:
                residual += side.robin * z
            fault = f"breaks the boundary condition of {side.key}"
            faults.append((fault, data.boundaries.integral(h * residual**2, side), for_flux))
        if not is_constant(data.diffusion):
            jump = data.boundaries.unless_held(fd.avg(h) * fd.jump(flux, normal) ** 2) * fd.dS(
                domain=data.mesh, degree=4
            )
            faults.append(("its flux, diffusion times the normal derivative, jumps between cells", jump, for_flux))
        if key == "exact.adjoint" and data.observed is not None:
            outside = (1 - data.observed) * (h * data.strong_operator(z)) ** 2 * dx
            fault = "must solve the adjoint equation with no right-hand side outside observation_region"
            faults.append((fault, outside, _MISMATCH))
        if not faults:
            continue
        size, level = (fd.assemble(part**2 * dx) for part in (flux, data.diffusion * z / h))
        for fault, square, allowance in faults:
            if not fd.assemble(square) <= (allowance + blur) ** 2 * size + _MISMATCH**4 * level:
                raise InputError(f"{key}: {fault}.")
