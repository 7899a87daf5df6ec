"""Checks of the data that need a mesh. They sample, so a fault that lies between samples can escape."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import anywhere, collect_rows, fetch_rows, largest, on_root
from ..discretisation.fields import components, is_cellwise_constant, is_constant, require
from ..discretisation.measures import Side
from ..discretisation.samples import ULPS, Samples, rounding_in
from ..discretisation.spaces import Spaces
from ..forms.terms import Term, is_zero
from ..geometry.arrays import bodies_of
from ..inputs.keys import Sign, declared
from ..inputs.problem import Boundary, Problem
from ..meshes.origins import origin
from .exact_checks import check_exact_fluxes, check_exact_values
from .model import Model

# Meshes with fewer cells are sampled inside the cells too.
_COARSE = 50_000
_ABSORPTION = "absorption"
# Shares of the largest: by which a matrix may be skew, and a slope may be negative.
_SKEW, _LEVEL = 1e-9, 1e-6


@dataclass(frozen=True)
class _Entry:
    expression: Expr
    sign: Sign | None = None
    side: Side | None = None


def check_data(model: Model, first: bool) -> None:
    """Refuse data that make no sense. What refinement cannot change is checked on the `first` mesh only."""
    entries = {key: entry for key, entry in _entries(model, first) if not is_zero(entry.expression)}
    if first or not all(is_constant(entry.expression) for entry in entries.values()):
        spaces, degree = model.spaces, 4 if first and model.spaces.total_cells < _COARSE else 1
        written = {key: model.data.as_written(entry.expression) for key, entry in entries.items()}
        samples = Samples(spaces, written, degree)
        values = _checked_values(model, samples, entries)
        if first and model.state.sides:
            absorbing = [
                sampled > 0 for key, sampled in values.items() if key.endswith(_ABSORPTION)
            ]
            absorbing += [side.measure.facets for side in model.state.sides if side.nonlinearity]
            absorbing.append(_absorbing_features(model)[:, None])
            if not model.state.inside.nonlinearity:
                _require_anchors(
                    spaces, np.hstack([model.dirichlet.facets, *absorbing]).any(axis=1)
                )
        if first and model.exact is not None:
            check_exact_values(spaces, model.state.held, samples)
            check_exact_fluxes(spaces, model.state, model.stated, model.observation, *model.exact)
    for term in model.state.inside.terms:
        if term.coefficient.ufl_shape and (first or not is_cellwise_constant(term.coefficient)):
            as_given = term.with_coefficient(model.data.as_written(term.coefficient))
            _check_tensor(
                model.spaces, as_given, 4 if first and model.spaces.total_cells < _COARSE else 1
            )
    _check_observation(model)
    _ = model.loads  # Projecting the source and the target refuses them where they are not finite.


def _check_observation(model: Model) -> None:
    side, control, sensors = model.observation.side, model.control, model.sensors
    if side and not anywhere(model.spaces.comm, side.facets & ~model.dirichlet.facets):
        raise InputError(
            "observation_boundary: the state is given there, so no control can change the misfit. "
            "List that side under [boundary], with neumann or robin."
        )
    is_unbounded = control.lower is None or control.upper is None
    if not (
        sensors and isinstance(control.measure, Side) and model.spaces.dim == 3 and is_unbounded
    ):
        return
    if number := sensors.first_on(control.measure):
        raise InputError(
            f"sensors: sensor {number} lies on control_boundary. In 3D that has no solution without both bounds, "
            "since an ever narrower spike would meet its target for ever less."
        )


def _check_tensor(spaces: Spaces, term: Term, degree: int) -> None:
    entries = {str(index): entry for index, entry in enumerate(components(term.coefficient))}
    sampled = Samples(spaces, entries, degree).values
    values = np.stack([sampled[key] for key in entries], axis=2)
    require(spaces, np.isfinite(values).all(axis=(1, 2)), f"{term.name}: is not finite")
    if len(shape := term.coefficient.ufl_shape) == 2:
        matrices = values.reshape(*values.shape[:2], *shape)
        matrices = (
            matrices / np.abs(values).max(axis=2, initial=np.finfo(float).tiny)[..., None, None]
        )
        skew = np.abs(matrices - matrices.swapaxes(2, 3)).max(axis=(1, 2, 3), initial=0)
        require(spaces, skew <= _SKEW, f"{term.name}: must be symmetric, but is not")
        minors = [np.linalg.det(matrices[..., :size, :size]) for size in range(1, shape[0] + 1)]
        is_definite = (
            (minors[0] > 0)
            & (minors[-1] > ULPS * np.finfo(float).eps * minors[-2])
            & (minors[1] > 0)
        )
        require(
            spaces, is_definite.all(axis=1), f"{term.name}: must be positive definite, but is not"
        )


def require_rising(model: Model, state: fd.Function) -> None:
    """Where a nonlinearity falls with the state, the state equation may have several solutions, or none."""
    for part, d in model.state.nonlinearities:
        samples = Samples(model.spaces, {"slope": d(state, 1), "value": d(state)}, 2)
        used = samples.on(part.measure) if isinstance(part.measure, Side) else True
        slopes, values = (np.where(used, samples.values[key], 0.0) for key in ("slope", "value"))
        require(
            model.spaces, np.isfinite(values).all(axis=1), f"{d.key}: is not finite for the state"
        )
        least = -_LEVEL * largest(model.spaces.comm, np.abs(slopes))
        require(
            model.spaces,
            (slopes >= least).all(axis=1),
            f"{d.key}: must not decrease in state, but does for the state",
        )


def _entries(model: Model, first: bool) -> Iterator[tuple[str, _Entry]]:
    state, control, observation = model.state, model.control, model.observation
    for term in state.inside.terms:
        if not term.coefficient.ufl_shape:
            yield term.name, _Entry(term.coefficient, declared(Problem)[term.name].key.sign)
    for key, datum in (
        ("lower", control.lower),
        ("upper", control.upper),
        ("beta_weight", control.weight),
    ):
        sign, place = declared(Problem)[key].key.sign, control.measure
        if datum is not None:
            yield (
                key,
                _Entry(datum, sign, place)
                if isinstance(place, Side)
                else _Entry(place.restrict(datum), sign),
            )
    if first and model.exact is None:
        yield "source", _Entry(state.inside.load)
        yield "target", _Entry(observation.measure.restrict(observation.target))
        if observation.side:
            yield (
                "target, on observation_boundary",
                _Entry(observation.side_target, side=observation.side),
            )
    elif first and model.exact is not None:
        yield from zip(("exact.state", "exact.adjoint"), map(_Entry, model.exact), strict=True)
    for held in state.held:
        yield f"{held.side.key}.dirichlet", _Entry(held.value, side=held.side)
    for part in state.sides:
        side = part.measure
        if model.exact is None or not isinstance(
            control.measure, Side
        ):  # Otherwise it is derived on facets.
            yield f"{side.key}.neumann", _Entry(part.load, side=side)
        for term in part.terms:
            yield (
                f"{side.key}.{term.name}",
                _Entry(term.coefficient, declared(Boundary)[term.name].key.sign, side),
            )
    if first and state.sides:
        yield _ABSORPTION, _Entry(state.inside.absorption)
        for part in state.sides:
            yield f"{part.measure.key}.{_ABSORPTION}", _Entry(part.absorption, side=part.measure)


def _absorbing_features(model: Model) -> np.ndarray:
    """Whether each cell has a reaction or a Robin term that may lie between the samples."""
    flags = np.zeros(model.spaces.cell_count, bool)
    for rough in model.data.features.found:
        if rough.key.startswith("reaction") or rough.key.endswith(".robin"):
            flags[rough.cells[rough.features.high > 0]] = True
    return flags


def _checked_values(
    model: Model, samples: Samples, entries: Mapping[str, _Entry]
) -> dict[str, np.ndarray]:
    """The samples, of which a side's are zero off it."""
    spaces = model.spaces
    values = {}
    for key, entry in entries.items():
        used = True if entry.side is None else samples.on(entry.side)
        values[key] = sampled = (
            samples.values[key] if entry.side is None else np.where(used, samples.values[key], 0.0)
        )
        require(spaces, np.isfinite(sampled).all(axis=1), f"{key}: is not finite")
        if entry.sign is None:
            continue
        lowest = np.minimum(
            sampled.min(axis=1, where=used, initial=np.inf), model.data.features.lowest(key)
        )
        if entry.sign is Sign.POSITIVE:
            require(spaces, lowest > 0, f"{key}: must be greater than 0, but is not")
        else:
            require(
                spaces,
                lowest >= -rounding_in(spaces, sampled),
                f"{key}: must be at least 0, but is negative",
            )
    if "lower" in values and "upper" in values:
        rounding = max(rounding_in(spaces, values[key]) for key in ("lower", "upper"))
        require(
            spaces,
            (values["upper"] - values["lower"] >= -rounding).all(axis=1),
            "lower: is greater than upper",
        )
    return values


def _require_anchors(spaces: Spaces, anchored: ArrayLike) -> None:
    """Every connected body needs a term that fixes the state's level."""
    record = origin(spaces.mesh)
    all_anchored = collect_rows(spaces.comm, record.cells, np.asarray(anchored))

    def held() -> np.ndarray:
        body = bodies_of(record.whole.arrays)
        return np.isin(body, body[all_anchored])

    require(
        spaces,
        fetch_rows(spaces.comm, on_root(spaces.comm, held), record.cells),
        "boundary: the operator is singular. Give a dirichlet side, a robin term or a reaction to the body",
    )
