"""Adaptive finite elements for sparse PDE-constrained optimal control."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported on first use, because Firedrake takes seconds to load.
_EXPORTS = {
    "adaptivity": ["adapt"],
    "domain": ["Domain"],
    "errors": ["InputError", "SolverError", "SparseError", "StoppedError"],
    "estimators.control_error": ["ControlError", "estimate_control_error"],
    "estimators.marking": ["mark"],
    "estimators.residual": ["Estimate", "estimate"],
    "estimators.true_error": ["TrueError", "true_error"],
    "level": ["Level"],
    "meshes.refinement": ["make_mesh", "refine"],
    "problem": ["Boundary", "Exact", "Problem"],
    "runs.restore": ["Run", "load"],
    "runs.sweeps": ["sweep"],
    "solution": ["Solution"],
    "solvers.system": ["solve"],
}
__all__ = sorted(name for names in _EXPORTS.values() for name in names)

if TYPE_CHECKING:
    from .adaptivity import adapt as adapt
    from .domain import Domain as Domain
    from .errors import InputError as InputError
    from .errors import SolverError as SolverError
    from .errors import SparseError as SparseError
    from .errors import StoppedError as StoppedError
    from .estimators.control_error import ControlError as ControlError
    from .estimators.control_error import estimate_control_error as estimate_control_error
    from .estimators.marking import mark as mark
    from .estimators.residual import Estimate as Estimate
    from .estimators.residual import estimate as estimate
    from .estimators.true_error import TrueError as TrueError
    from .estimators.true_error import true_error as true_error
    from .level import Level as Level
    from .meshes.refinement import make_mesh as make_mesh
    from .meshes.refinement import refine as refine
    from .problem import Boundary as Boundary
    from .problem import Exact as Exact
    from .problem import Problem as Problem
    from .runs.restore import Run as Run
    from .runs.restore import load as load
    from .runs.sweeps import sweep as sweep
    from .solution import Solution as Solution
    from .solvers.system import solve as solve


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
