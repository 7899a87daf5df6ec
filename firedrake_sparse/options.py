"""How to discretise, solve, mark and stop. These are checked before Firedrake is loaded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .errors import InputError, require_choice, require_type, unknown
from .problem import as_count, as_number, as_positive

SCHEMES = ("p0", "p1", "variational")
MARKINGS = ("maximum", "doerfler", "uniform")
INDICATORS = ("balanced", "control", "paper")
SOLVERS = ("direct", "iterative")
PARTS = ("state", "adjoint", "control", "subgradient")
TOLERANCES = ("tol", "control_tol", "control_rtol")
LIMITS = ("max_dofs", "max_levels")
DEFAULT_MAX_DOFS = 100_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `adapt`. Functions, flags and file keys all take their defaults from here."""

    scheme: str = "p0"
    marking: str = "maximum"
    theta: float = 0.5
    indicator: str | None = None
    weights: Mapping[str, float] | None = None
    max_dofs: float | None = None
    max_levels: float | None = None
    tol: float | None = None
    control_tol: float | None = None
    control_rtol: float | None = None
    solver: str = "direct"
    solver_options: Mapping[str, Any] | None = None
    errors: bool = True

    def __post_init__(self) -> None:
        require_choice("scheme", self.scheme, SCHEMES)
        require_choice("solver", self.solver, SOLVERS)
        if self.solver_options is not None:
            require_type("solver_options", self.solver_options, Mapping)
        require_type("errors", self.errors, bool)
        require_choice("marking", self.marking, MARKINGS)
        if self.indicator is not None:
            require_choice("indicator", self.indicator, INDICATORS)
        checked_theta(self.theta)
        checked_weights(self.weights)
        for name in (*LIMITS, *TOLERANCES):
            if (given := getattr(self, name)) is None:
                continue
            object.__setattr__(self, name, as_limit(given, name) if name in LIMITS else as_positive(given, name))

    @property
    def tolerances(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in TOLERANCES if getattr(self, name) is not None}

    @property
    def dof_limit(self) -> float:
        """A tolerance lifts the default limit."""
        return self.max_dofs or (math.inf if self.tolerances else DEFAULT_MAX_DOFS)

    @property
    def chosen_indicator(self) -> str:
        """Unless one is named, that which suits the tolerance."""
        if self.indicator is None and (self.tol is not None or self.weights is not None):
            return "paper"
        return self.indicator or ("control" if self.aims_at_control else "balanced")

    @property
    def aims_at_control(self) -> bool:
        return self.control_tol is not None or self.control_rtol is not None


def as_limit(value: Any, key: str) -> float:
    """A whole number, or inf for no limit."""
    return math.inf if value in (math.inf, "inf") else as_count(value, key)


def checked_theta(theta: float) -> float:
    if not 0 < (number := as_number(theta, "theta")) <= 1:
        raise InputError(f"theta: must be greater than 0 and at most 1, not {theta}.")
    return number


def checked_weights(weights: Mapping[str, float] | None) -> dict[str, float]:
    if weights is not None:
        require_type("weights", weights, Mapping)
    factors = dict.fromkeys(PARTS, 1.0)
    for name, weight in (weights or {}).items():
        if name not in PARTS:
            raise InputError(f"weights.{name}: {unknown('part', name, PARTS)}")
        factors[name] = as_number(weight, f"weights.{name}")
        if factors[name] < 0:
            raise InputError(f"weights.{name}: must be at least 0, not {weight}.")
    if not any(factors.values()):
        raise InputError("weights: at least one must be greater than 0.")
    return factors
