"""The data of a control problem, before any mesh is chosen."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, cast

from .errors import InputError, require_type, unknown
from .expressions import parse

# A number, an expression string, a function from SpatialCoordinate to UFL, or UFL on the mesh.
Datum = Any
# The name or number of a region or a boundary.
Tag = str | int
# The key for whatever a table by region or by boundary does not list.
DEFAULT = "default"


@dataclass(frozen=True, kw_only=True)
class Boundary:
    """state = dirichlet, or diffusion ∂state/∂n + robin state = neumann."""

    dirichlet: Datum = None
    neumann: Datum = None
    robin: Datum = None


@dataclass(frozen=True, kw_only=True)
class Exact:
    """An optimal state and adjoint, from which the target and the source are derived."""

    state: Datum
    adjoint: Datum


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Minimise ½‖y − target‖² + α/2 ‖u‖² + β ‖u‖₁ over lower ≤ u ≤ upper,

    where −div(diffusion ∇y) + reaction y = u + source. The control acts in `control_region`, the
    misfit is measured in `observation_region`, and y = 0 on each boundary that `boundary` leaves out.
    """

    alpha: float
    beta: float
    target: Datum = None
    source: Datum = None
    lower: Datum = None
    upper: Datum = None
    diffusion: Datum | Mapping[Tag, Datum] = 1.0
    reaction: Datum | Mapping[Tag, Datum] = 0.0
    control_region: Tag | Sequence[Tag] | None = None
    observation_region: Tag | Sequence[Tag] | None = None
    boundary: Mapping[Tag, Boundary] = field(default_factory=dict)
    exact: Exact | None = None

    def __post_init__(self) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        settle("alpha", as_number(self.alpha, "alpha"))
        settle("beta", as_number(self.beta, "beta"))
        require_type("boundary", self.boundary, Mapping)
        settle("boundary", {tag: _record(Boundary, side, f"boundary.{tag}") for tag, side in self.boundary.items()})
        if self.exact is not None:
            settle("exact", _record(Exact, self.exact, "exact"))
        for name, no_bound in (("lower", -math.inf), ("upper", math.inf)):
            if isinstance(getattr(self, name), Real) and getattr(self, name) == no_bound:
                settle(name, None)
        if faults := list(self._faults()):
            raise InputError("\n".join(faults))

    def _faults(self) -> Iterator[str]:
        if self.alpha <= 0:
            yield f"alpha: must be greater than 0, not {self.alpha:g}."
        if self.beta < 0:
            yield f"beta: must be at least 0, not {self.beta:g}."
        if self.exact is None and self.target is None:
            yield "target: is required, unless exact gives the state and the adjoint."
        for name in ("target", "source"):
            if self.exact is not None and getattr(self, name) is not None:
                yield f"{name}: is derived from exact, so it cannot be given as well."
        for name, value in vars(self.exact).items() if self.exact else ():
            if value is None:
                yield f"exact.{name}: is required."
        for name in ("control_region", "observation_region"):
            if getattr(self, name) is not None and not as_tags(getattr(self, name)):
                yield f"{name}: the list is empty. Leave it out to mean the whole domain."
        for tag, side in self.boundary.items():
            if (side.dirichlet is None) == (side.neumann is None and side.robin is None):
                yield f"boundary.{tag}: give either dirichlet, or neumann and/or robin."
        constants = {}
        for key, datum in data_of(self):
            try:
                if (value := constant_value(datum, key)) is not None:
                    constants[key] = value
            except InputError as error:
                yield str(error)
        for key, value in constants.items():
            if key.startswith("diffusion") and value <= 0:
                yield f"{key}: must be greater than 0, not {value:g}."
            if (key.startswith("reaction") or key.endswith(".robin")) and value < 0:
                yield f"{key}: must be at least 0, not {value:g}."
        if constants.get("lower", -math.inf) > constants.get("upper", math.inf):
            yield f"lower: {constants['lower']:g} is greater than upper, {constants['upper']:g}."


def data_of(problem: Problem) -> Iterator[tuple[str, Datum]]:
    """Every datum that was given, with its key."""
    entries = [(name, getattr(problem, name)) for name in ("target", "source", "lower", "upper")]
    for name in ("diffusion", "reaction"):
        value = getattr(problem, name)
        by_region = isinstance(value, Mapping)
        entries += [(f"{name}.{tag}", entry) for tag, entry in value.items()] if by_region else [(name, value)]
    for tag, side in problem.boundary.items():
        entries += [(f"boundary.{tag}.{name}", value) for name, value in vars(side).items()]
    if problem.exact is not None:
        entries += [(f"exact.{name}", value) for name, value in vars(problem.exact).items()]
    return ((key, value) for key, value in entries if value is not None)


def constant_value(datum: Datum, key: str) -> float | None:
    """The datum's value if it is a plain number, and None if it may vary."""
    if isinstance(datum, str):
        formula = parse(datum, key)
        return formula if isinstance(formula, float) else None
    if isinstance(datum, Real) and not isinstance(datum, bool):
        if not -1e300 < cast(float, datum) < 1e300:
            raise InputError(f"{key}: must be finite, not {datum}.")
        return float(datum)
    if callable(datum):  # UFL expressions are callable too.
        return None
    raise InputError(f"{key}: must be a number or an expression, not {datum!r}.")


def as_number(value: Any, key: str) -> float:
    number = constant_value(value, key)
    if number is None:
        try:
            return as_number(float(value), key)  # A Firedrake Constant.
        except (TypeError, ValueError):
            raise InputError(f"{key}: must be a number, not {value!r}.") from None
    return number


def as_positive(value: Any, key: str) -> float:
    if (number := as_number(value, key)) <= 0:
        raise InputError(f"{key}: must be greater than 0, not {number:g}.")
    return number


def as_count(value: Any, key: str) -> int:
    if (number := as_number(value, key)) < 1 or not number.is_integer():
        raise InputError(f"{key}: must be a whole number of at least 1, not {number:g}.")
    return int(number)


def as_tags(tags: Tag | Sequence[Tag]) -> list[Tag]:
    return list(tags) if isinstance(tags, list | tuple | set) else [tags]  # type: ignore[list-item]


def _record(kind: type, value: Any, key: str) -> Any:
    """Accept a plain mapping, spelled as in a problem file, in place of a record."""
    if isinstance(value, kind):
        return value
    names = [entry.name for entry in fields(kind)]
    if not isinstance(value, Mapping):
        raise InputError(f"{key}: must be a table with keys from {', '.join(names)}, not {value!r}.")
    for name in value:
        if name not in names:
            raise InputError(f"{key}.{name}: {unknown('key', name, names)}")
    return kind(**dict.fromkeys(names) | dict(value))
