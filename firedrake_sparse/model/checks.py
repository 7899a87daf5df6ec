"""Checks of the data that need a mesh. Most of them sample, and so can miss a narrow fault."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..common.parallel import largest, on_root
from ..discretisation.fields import components, is_cellwise_constant, require
from ..discretisation.measures import Place, Side
from ..discretisation.samples import ULPS, Samples, rounding_in
from ..discretisation.spaces import Spaces
from ..forms.terms import Term, is_zero
from ..geometry.arrays import bodies_of
from ..geometry.opening import closed
from ..inputs.keys import Sign, declared
from ..inputs.problem import Boundary, Problem
from ..meshes.graded import from_graded_cells, sum_by_graded_cell
from ..meshes.origins import origin
from .contacts import check_contacts
from .exact_checks import check_exact_fluxes, check_exact_values
from .model import Model

# A first mesh with fewer cells is sampled inside the cells too, on a lattice of this degree.
_COARSE = 50_000
_LATTICE_DEGREE = 4
_ABSORPTION = "absorption"
# A matrix may be skew by this share of its largest entry.
_SKEW = 1e-9
# A nonlinearity's slope may be negative by this share of its largest.
_LEVEL = 1e-6


@dataclass(frozen=True)
class _Checked:
    """A datum that must be finite, and perhaps have a `sign`, on a `side` or in a `region`."""

    expression: Expr
    sign: Sign | None = None
    side: Side | None = None
    region: Place | None = None

    @classmethod
    def within(cls, place: Place, expression: Expr, sign: Sign | None = None) -> "_Checked":
        if isinstance(place, Side):
            return cls(expression, sign, place)
        return cls(expression, sign, region=place)

    @property
    def is_cellwise_constant(self) -> bool:
        return is_cellwise_constant(self.expression) or not extract_domains(self.expression)

    @property
    def restricted(self) -> Expr:
        return self.region.restrict(self.expression) if self.region else self.expression


def check_data(model: Model, first: bool, needs_anchors: bool = True) -> None:
    """Refuse senseless data. What refinement cannot change is checked on the `first` mesh only.

    In time, the capacity fixes the state's level, and a body needs no other anchor.
    """
    spaces = model.spaces
    degree = _LATTICE_DEGREE if first and spaces.total_cells < _COARSE else 1
    scalars = {key: each for key, each in _scalars(model, first) if not is_zero(each.expression)}
    if first or not all(each.is_cellwise_constant for each in scalars.values()):
        written = {key: model.data.as_written(each.restricted) for key, each in scalars.items()}
        samples = Samples(spaces, written, degree)
        values = _checked_values(model, samples, scalars)
        if first and needs_anchors and model.state.sides and not model.state.inside.nonlinearity:
            _require_anchors(spaces, _anchored_cells(model, values))
        if first and model.exact is not None:
            check_exact_values(spaces, model.state.dirichlet, samples)
            check_exact_fluxes(model, *model.exact)
    for term in model.state.inside.terms:
        if term.coefficient.ufl_shape and (first or not is_cellwise_constant(term.coefficient)):
            as_given = term.with_coefficient(model.data.as_written(term.coefficient))
            _check_tensor(spaces, as_given, degree)
    if first and model.state.contacts:
        check_contacts(spaces, model.state, model.coefficients.speed)
    for observation in model.observations:
        observation.check(model.control, model.dirichlet)
    if model.probes:
        _ = model.probes.located
    _ = model.source  # Projecting the loads refuses them where they are not finite.


def require_sound_at(model: Model, state: fd.Function) -> None:
    """Refuse a state at which the nonlinear terms make no sense."""
    _require_rising(model, state)
    inside = model.state.inside
    if inside.varying is None:
        return
    term = next(term for term in inside.at(state).terms if term.name == inside.varying.key)
    if term.coefficient.ufl_shape:
        _check_tensor(model.spaces, term, 2)
        return
    values = Samples(model.spaces, {"value": term.coefficient}, 2).values["value"]
    is_allowed = np.isfinite(values) & (values > 0)
    fault = f"{term.name}: must be greater than 0, but is not for the state that is reached"
    require(model.spaces, is_allowed.all(axis=1), fault)


def _require_rising(model: Model, state: fd.Function) -> None:
    """Refuse a nonlinearity that falls at this state. There may then be many states, or none."""
    spaces = model.spaces
    for part, d in model.state.nonlinearities:
        samples = Samples(spaces, {"slope": d(state, 1), "value": d(state)}, 2)
        used = True if part is model.state.inside else samples.on(part.measure)
        slopes = np.where(used, samples.values["slope"], 0.0)
        values = np.where(used, samples.values["value"], 0.0)
        require(spaces, np.isfinite(values).all(axis=1), f"{d.key}: is not finite for the state")
        least = -_LEVEL * largest(spaces.comm, np.abs(slopes))
        fault = f"{d.key}: must not decrease in state, but does for the state"
        require(spaces, (slopes >= least).all(axis=1), fault)


def _scalars(model: Model, first: bool) -> Iterator[tuple[str, _Checked]]:
    """The scalar data to check, each with the key that messages give it."""
    state = model.unloaded
    control = model.control
    for term in state.inside.terms:
        if not term.coefficient.ufl_shape:
            yield term.name, _Checked(term.coefficient, _sign_of(Problem, term.name))
    of_control = {"lower": control.lower, "upper": control.upper, "beta_weight": control.weight}
    for key, datum in of_control.items():
        if datum is not None:
            yield key, _Checked.within(control.place, datum, _sign_of(Problem, key))
    if first:
        yield from _loads(model)
    for condition in state.dirichlet:
        yield f"{condition.side.key}.dirichlet", _Checked(condition.value, side=condition.side)
    # Beside a boundary control, an exact pair's flux is derived, and exists on facets only.
    has_derived_flux = model.exact is not None and not control.place.is_distributed
    for part in state.sides:
        side = part.measure
        if not has_derived_flux:
            yield f"{side.key}.neumann", _Checked(part.load, side=side)
        for term in part.terms:
            sign = _sign_of(Boundary, term.name)
            yield f"{side.key}.{term.name}", _Checked(term.coefficient, sign, side)
    for contact in state.contacts:
        key = f"{contact.side.key}.conductance"
        yield key, _Checked(contact.conductance, Sign.POSITIVE, contact.side)
    if first and state.sides:
        yield _ABSORPTION, _Checked(state.inside.absorption)
        for part in state.sides:
            yield f"{part.measure.key}.{_ABSORPTION}", _Checked(part.absorption, side=part.measure)


def _loads(model: Model) -> Iterator[tuple[str, _Checked]]:
    """The source and the targets, or the exact pair that they are derived from."""
    if model.exact is not None:
        state, adjoint = model.exact
        yield "exact.state", _Checked(state)
        yield "exact.adjoint", _Checked(adjoint)
        return
    yield "source", _Checked(model.unloaded.inside.load)
    for misfit in model.observations.forms:
        checked = _Checked.within(misfit.place, misfit.target)
        yield f"target, on {checked.side.key}" if checked.side else "target", checked


def _sign_of(record: type, key: str) -> Sign | None:
    return declared(record)[key].key.sign


def _checked_values(
    model: Model, samples: Samples, scalars: Mapping[str, _Checked]
) -> dict[str, np.ndarray]:
    """Check the samples of each datum, and return them. Those of a side are zero off it."""
    spaces = model.spaces
    values = {}
    for key, checked in scalars.items():
        sampled = samples.values[key]
        used: np.ndarray | bool = True
        if checked.side is not None:
            used = samples.on(checked.side)
            sampled = np.where(used, sampled, 0.0)
        values[key] = sampled
        require(spaces, np.isfinite(sampled).all(axis=1), f"{key}: is not finite")
        if checked.sign is None:
            continue
        lowest = sampled.min(axis=1, where=used, initial=np.inf)
        lowest = np.minimum(lowest, model.data.features.lowest(key))
        if checked.sign is Sign.POSITIVE:
            require(spaces, lowest > 0, f"{key}: must be greater than 0, but is not")
        else:
            is_allowed = lowest >= -rounding_in(spaces, sampled)
            require(spaces, is_allowed, f"{key}: must be at least 0, but is negative")
    if "lower" in values and "upper" in values:
        rounding = max(rounding_in(spaces, values[key]) for key in ("lower", "upper"))
        are_ordered = values["upper"] - values["lower"] >= -rounding
        require(spaces, are_ordered.all(axis=1), "lower: is greater than upper")
    return values


def _check_tensor(spaces: Spaces, term: Term, degree: int) -> None:
    """A vector must be finite, and a matrix also symmetric and positive definite."""
    entries = {str(index): entry for index, entry in enumerate(components(term.coefficient))}
    sampled = Samples(spaces, entries, degree).values
    values = np.stack([sampled[key] for key in entries], axis=2)
    require(spaces, np.isfinite(values).all(axis=(1, 2)), f"{term.name}: is not finite")
    shape = term.coefficient.ufl_shape
    if len(shape) < 2:
        return
    largest_entries = np.abs(values).max(axis=2, initial=np.finfo(float).tiny)
    matrices = values.reshape(*values.shape[:2], *shape) / largest_entries[..., None, None]
    skew = np.abs(matrices - matrices.swapaxes(2, 3)).max(axis=(1, 2, 3), initial=0)
    require(spaces, skew <= _SKEW, f"{term.name}: must be symmetric, but is not")
    # Sylvester's criterion, with a margin for rounding in the last minor.
    minors = [np.linalg.det(matrices[..., :size, :size]) for size in range(1, shape[0] + 1)]
    is_regular = minors[-1] > ULPS * np.finfo(float).eps * minors[-2]
    is_definite = (minors[0] > 0) & (minors[1] > 0) & is_regular
    require(spaces, is_definite.all(axis=1), f"{term.name}: must be positive definite, but is not")


def _anchored_cells(model: Model, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Whether each cell has a condition or a term that fixes the state's level."""
    flags = np.asarray(model.dirichlet.facets.any(axis=1))
    for key, sampled in values.items():
        if key.endswith(_ABSORPTION):
            flags |= (sampled > 0).any(axis=1)
    for side in model.state.sides:
        if side.nonlinearity:
            flags |= side.measure.cells
    # A reaction or a Robin term may lie between the samples.
    for rough in model.data.features.found:
        if rough.key.startswith("reaction") or rough.key.endswith((".robin", ".convection.h")):
            flags[rough.cells[rough.features.high > 0]] = True
    return flags


def _require_anchors(spaces: Spaces, anchored: np.ndarray) -> None:
    """Every connected body needs one of the `anchored` cells."""
    record = origin(spaces.mesh)
    all_anchored = sum_by_graded_cell(spaces.mesh, anchored) > 0

    def in_anchored_body() -> np.ndarray:
        body = bodies_of(closed(record.whole.arrays))
        return np.isin(body, body[all_anchored])

    require(
        spaces,
        from_graded_cells(spaces.mesh, on_root(spaces.comm, in_anchored_body)),
        "boundary: the operator is singular. "
        "Give a dirichlet side, a robin term or a reaction to the body",
    )
