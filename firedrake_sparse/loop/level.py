"""What the adaptive loop yields."""

from dataclasses import dataclass, field

import firedrake as fd

from ..estimators.residual import Estimate
from ..estimators.true_error import ErrorNorms
from ..meshes.origins import subdivision_of
from ..solvers.solution import Solution
from ..storage.design import Design


@dataclass(frozen=True, kw_only=True, eq=False)
class Level:
    """One mesh's solution and estimates. `number` counts from 0. `seconds` is its own time."""

    number: int
    solution: Solution
    estimate: Estimate
    true_error: ErrorNorms | None = None
    control_error_estimate: float | None = None
    # What its cells are marked by, and under a tolerance the Ndof that this is forecast to need.
    marking_indicator: fd.Function = field(repr=False)
    forecast_ndof: float | None = None
    # What the search has found, if the problem has a layout.
    layout: Design | None = field(default=None, repr=False)
    seconds: float

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.solution.mesh

    @property
    def ndof(self) -> int:
        return self.solution.ndof

    @property
    def subdivisions(self) -> int:
        """How many times the graded mesh was subdivided to give this one."""
        subdivision = subdivision_of(self.mesh)
        return subdivision.lattice.times if subdivision else 0

    @property
    def estimator(self) -> float:
        return self.estimate.total

    @property
    def indicator(self) -> fd.Function:
        return self.estimate.indicator

    @property
    def error(self) -> float | None:
        return None if self.true_error is None else self.true_error.total

    @property
    def effectivity(self) -> float | None:
        return self.estimator / self.error if self.error else None
