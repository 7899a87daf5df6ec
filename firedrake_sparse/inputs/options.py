"""How to discretise, solve, mark and stop. These are checked before Firedrake is loaded."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

from ..common.errors import InputError, require_type, unknown
from .keys import Key, Limit, Number, require_choices
from .problem import Problem
from .schemes import SCHEMES
from .values import as_limit, as_number, as_positive

MARKINGS = ("maximum", "doerfler", "uniform", "predictive")
INDICATORS = ("balanced", "control", "paper")
SOLVERS = ("direct", "iterative")
_DRAWINGS = ("dxf", "none")
_FIELD_LEVELS = ("last", "all", "none")
# The parts of the paper's estimator, which `weights` names.
PARTS = ("state", "adjoint", "control", "subgradient")
TOLERANCES = ("tol", "control_tol", "control_rtol")
# The keys that only a problem with a free control can use.
CONTROL_OPTIONS = ("scheme", "weights", "control_tol", "control_rtol")
LIMITS = ("max_dofs", "max_levels")
# A run with neither a limit nor a tolerance must end somewhere.
DEFAULT_MAX_DOFS = 100_000
DEFAULT_MARKING = "maximum"
DEFAULT_THETA = 0.5
# With more, a curved face would need more than the quadratics that subdivided cells follow.
MOST_SUBDIVISIONS = 3

OptionValue = bool | int | float | str | None
PetscOptions = Mapping[str, OptionValue]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `adapt`."""

    scheme: Annotated[str, Key("how the control is discretised", tuple(SCHEMES), flag=True)] = "p0"

    # Which cells are refined.
    marking: Annotated[
        str | None,
        Key(
            "how cells are chosen "
            f"(default: {DEFAULT_MARKING}; predictive under a control tolerance, "
            "in a simulation and in time)",
            MARKINGS,
            flag=True,
        ),
    ] = None
    theta: Annotated[
        Number | None, Key(f"the marking's parameter (default: {DEFAULT_THETA})", flag="T")
    ] = None
    indicator: Annotated[
        str | None,
        Key("what cells are marked by (default: suits the tolerance)", INDICATORS, flag=True),
    ] = None
    weights: Annotated[
        Mapping[str, Number] | None, Key("the constants of the paper's estimator")
    ] = None
    subdivisions: Annotated[
        Number | None,
        Key("how often all ranks subdivide the graded mesh (default: by its size)", flag="N"),
    ] = None

    # When the loop stops.
    max_dofs: Annotated[
        Limit | None,
        Key(
            f"the most Ndof (default: {DEFAULT_MAX_DOFS} or more; none with a tolerance)", flag="N"
        ),
    ] = None
    max_levels: Annotated[Limit | None, Key("solve on at most this many meshes", flag="N")] = None
    tol: Annotated[
        Number | None, Key("stop when the paper's estimator is at most this", flag="T")
    ] = None
    control_tol: Annotated[
        Number | None, Key("stop when the control's estimated L2 error is at most this", flag="T")
    ] = None
    control_rtol: Annotated[
        Number | None, Key("the same, relative to the control's norm", flag="R")
    ] = None

    # How each level is solved, and what is computed on it.
    solver: Annotated[
        str, Key("MUMPS, or multigrid for less memory", SOLVERS, flag=True, path=("solver", "kind"))
    ] = "direct"
    solver_options: Annotated[
        PetscOptions | None, Key("PETSc's options", path=("solver", "options"))
    ] = None
    errors: Annotated[
        bool, Key("compute true errors", path=("output", "errors"), after="report")
    ] = True

    def __post_init__(self) -> None:
        require_choices(self)
        if self.solver_options is not None:
            require_type("solver_options", self.solver_options, Mapping)
        require_type("errors", self.errors, bool)
        checked_theta(self.chosen_theta)
        checked_weights(self.weights)
        if self.subdivisions is not None:
            object.__setattr__(self, "subdivisions", _checked_subdivisions(self.subdivisions))
        for name in LIMITS:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_limit(getattr(self, name), name))
        for name, tolerance in self.tolerances.items():
            object.__setattr__(self, name, as_positive(tolerance, name))

    @property
    def tolerances(self) -> dict[str, float]:
        """The tolerances that are given, by name."""
        return {name: getattr(self, name) for name in TOLERANCES if getattr(self, name) is not None}

    @property
    def dof_limit(self) -> float:
        """The most Ndof that a level may have. A tolerance lifts the default limit."""
        if self.max_dofs is not None:
            return self.max_dofs
        return math.inf if self.tolerances else DEFAULT_MAX_DOFS

    @property
    def chosen_indicator(self) -> str:
        """The indicator that is named, or else the one that suits the tolerance."""
        if self.indicator is not None:
            return self.indicator
        if self.tol is not None or self.weights is not None:
            return "paper"
        return "control" if self.aims_at_control else "balanced"

    @property
    def chosen_marking(self) -> str:
        """The marking that is named, or else the one that suits the tolerance."""
        if self.marking is not None:
            return self.marking
        if self.aims_at_control and self.theta is None:
            return "predictive"
        return DEFAULT_MARKING

    @property
    def chosen_theta(self) -> float:
        """The marking's parameter, as given or by default."""
        return DEFAULT_THETA if self.theta is None else self.theta

    @property
    def aims_at_control(self) -> bool:
        """Whether a tolerance on the control's error is given."""
        return self.control_tol is not None or self.control_rtol is not None


@dataclass(frozen=True, kw_only=True)
class Output:
    """What a run writes."""

    fields: Annotated[str, Key("which levels go into solution.pvd", _FIELD_LEVELS)] = "last"
    report: Annotated[bool, Key("draw the report")] = True
    checkpoint: Annotated[bool, Key("write what resuming, load and a later report need")] = True
    drawing: Annotated[
        str | None, Key("write actuators.dxf (default: only for a layout)", _DRAWINGS)
    ] = None

    def __post_init__(self) -> None:
        require_choices(self, "output.")


def require_suited(options: Options, problem: Problem) -> None:
    """Refuse options that cannot be used on this problem."""
    if not problem.has_free_control:
        where = "in a simulation" if problem.is_simulation else "with [actuators]"
        if problem.layout is not None:
            where = "with [layout]"
        for key in CONTROL_OPTIONS:
            if getattr(options, key) != getattr(Options, key):
                raise InputError(f"{key}: needs a free control, and so cannot be used {where}.")
        if options.indicator == "control":
            raise InputError(f'indicator: "control" cannot be used {where}.')
    key = "control_rtol" if options.control_tol is None else "control_tol"
    for table in ("limits", "cases", "time"):
        if getattr(problem, table) and options.aims_at_control:
            raise InputError(
                f"{key}: cannot be used with [{table}], where the control's L2 error has no "
                "estimate. Give max_dofs instead."
            )
        if getattr(problem, table) and options.indicator == "control":
            raise InputError(f'indicator: "control" cannot be used with [{table}].')
    if (problem.cases or problem.time) and SCHEMES[options.scheme].follows_adjoint:
        table = "cases" if problem.cases else "time"
        raise InputError(f'scheme: "{options.scheme}" cannot be used with [{table}]. Use p0 or p1.')
    if problem.alpha == 0 and options.aims_at_control:
        raise InputError(
            f"{key}: cannot be used with alpha = 0, where the control jumps, "
            "and its L2 error has no estimate. Give max_dofs instead."
        )


def checked_theta(theta: float) -> float:
    """Return the marking's parameter as a number in (0, 1], or refuse it."""
    number = as_number(theta, "theta")
    if not 0 < number <= 1:
        raise InputError(f"theta: must be greater than 0 and at most 1, not {theta}.")
    return number


def _checked_subdivisions(subdivisions: float) -> int:
    number = as_number(subdivisions, "subdivisions")
    if number not in range(MOST_SUBDIVISIONS + 1):
        raise InputError(
            f"subdivisions: must be a whole number from 0 to {MOST_SUBDIVISIONS}, not {number:g}."
        )
    return int(number)


def checked_weights(weights: Mapping[str, float] | None) -> dict[str, float]:
    """Return a weight for each of the `PARTS`. It is 1 for a part that is not listed."""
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
