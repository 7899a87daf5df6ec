"""Loads in the shapes that assembly and the residual estimators need."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discretisation.cut_cells import Values
from ..discretisation.linear_data import Projected, project
from ..discretisation.spaces import Spaces


@dataclass(frozen=True, eq=False)
class StrongLoad:
    """An equation's right-hand side, split as its strong residual sees it.

    Inside the cells it is linear with the values `at_corners`, plus a rest whose square integrates
    to `oscillation` on each cell. `source` is the linear part as UFL. `flux` adds to the loads of
    the sides. `point_squares` has, for each cell, the sum of the squares of its point sources.
    """

    at_corners: Values = 0.0
    oscillation: Values = 0.0
    source: Expr = field(default_factory=ufl.zero)
    flux: Expr = field(default_factory=ufl.zero)
    point_squares: Values = 0.0

    def times(self, factor: float) -> "StrongLoad":
        constant = fd.Constant(factor)
        return StrongLoad(
            at_corners=factor * self.at_corners,
            oscillation=factor**2 * self.oscillation,
            source=constant * self.source,
            flux=constant * self.flux,
            point_squares=factor**2 * self.point_squares,
        )

    def __add__(self, other: "StrongLoad") -> "StrongLoad":
        return StrongLoad(
            at_corners=self.at_corners + other.at_corners,
            oscillation=self.oscillation + other.oscillation,
            source=self.source + other.source,
            flux=self.flux + other.flux,
            point_squares=self.point_squares + other.point_squares,
        )


class CellLoads:
    """Data that are projected onto each cell's linear functions together, when one is first used.

    They often share their costliest terms, so one kernel serves all. A datum that is not finite is
    refused under its key. `missed` has, by key, the oscillation that sampling has left out already.
    """

    def __init__(self, spaces: Spaces, missed: Mapping[str, np.ndarray]) -> None:
        self._spaces = spaces
        self._missed = missed
        self._data: dict[str, Expr] = {}

    def add(self, key: str, datum: Expr) -> None:
        """Add a datum while the model is being built."""
        self._data[key] = datum

    def __getitem__(self, key: str) -> Projected:
        return self._projected[key]

    @cached_property
    def _projected(self) -> dict[str, Projected]:
        return {
            key: replace(found, oscillation=found.oscillation + self._missed.get(key, 0))
            for key, found in project(self._spaces, self._data).items()
        }
