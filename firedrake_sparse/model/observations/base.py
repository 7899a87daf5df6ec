"""What every kind of observation offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.core.expr import Expr

from ...common.errors import InputError
from ...discretisation.cut_cells import Values
from ...discretisation.measures import Place
from ...discretisation.spaces import Spaces
from ...forms.control import ControlForm
from ...forms.observation import MisfitForm
from ...forms.optimality import Manufactured
from ...inputs.problem import Problem
from ..data import Data, Use
from ..dirichlet import DirichletNodes
from ..library import Library
from ..loads import CellLoads, StrongLoad


@dataclass(frozen=True)
class Setting:
    """What an observation is built from. Under an exact pair, `manufactured` has the targets."""

    problem: Problem
    spaces: Spaces
    data: Data
    library: Library
    loads: CellLoads
    manufactured: Manufactured | None

    def target(self, place: Place) -> Expr:
        """The problem's `target` in a region or on a side."""
        if self.manufactured is None:
            return self.data(self.problem.target, "target", Use.LOAD, place)
        if place.is_distributed:
            return self.manufactured.target_inside
        return self.manufactured.target_on_sides


class Differences(NamedTuple):
    """Values of state − target, and a row of coordinates for the point of each."""

    values: np.ndarray
    points: np.ndarray


class Observation(ABC):
    """One term ½ m(y − target, y − target) of the misfit, where m is a symmetric product.

    A new kind defines the abstract methods. All methods are collective.
    """

    # Names its row among a run's misfits.
    where: ClassVar[str]
    # Whether m is a product of L² over cells, for which the control's indicator is sharper.
    is_distributed: ClassVar[bool] = False
    # The misfit as UFL, if m is the plain product of L² in a region or on a side.
    form: MisfitForm | None = None

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.spaces = setting.spaces

    @classmethod
    @abstractmethod
    def of(cls, setting: Setting) -> Self | None:
        """The observation that the problem's keys ask for, or None if they ask for none."""

    # Its value.

    @property
    @abstractmethod
    def size(self) -> float:
        """m(1, 1)."""

    @property
    @abstractmethod
    def mean_target(self) -> float:
        """m(target, 1) / m(1, 1)."""

    @abstractmethod
    def square(self, state: fd.Function) -> float:
        """m(state − target, state − target)."""

    # Its linearisation, in a space of degree 1 or 2.

    @abstractmethod
    def matrix(self, space: fd.FunctionSpace) -> PETSc.Mat:
        """m(z, v), with no boundary conditions."""

    @abstractmethod
    def target_load(self, space: fd.FunctionSpace) -> np.ndarray:
        """m(target, v) at the owned nodes."""

    def basis_loads(self) -> Iterator[np.ndarray]:
        """m(φ, v) in P1, for a few functions φ that are orthonormal in m and nearly span it."""
        raise InputError(f'beta_weight: the sensitivity cannot be used with "{self.where}".')

    # Its part in the indicators.

    @abstractmethod
    def adjoint_load(self, state: fd.Function) -> StrongLoad:
        """m(state − target, ·), which is its load on the adjoint."""

    @property
    def damping(self) -> Values:
        """By cell, a weight under which the adjoint's energy is finite."""
        return 1.0

    @property
    def trace_factor(self) -> Values:
        """By cell: how much more the state's error counts in m than in the domain's L² norm."""
        return 1.0

    # Its figures.

    @abstractmethod
    def differences(self, state: fd.Function) -> Differences:
        """state − target at this rank's points, among which the worst misfit is looked for."""

    def stored_fields(self) -> dict[str, fd.Function]:
        """What a report needs to draw it, by name."""
        return {}

    @property
    def point_table(self) -> np.ndarray:
        """A row for each point that it observes: the coordinates, the target and the weight."""
        return np.empty((0, self.spaces.dim + 2))

    def at_points(self, state: fd.Function) -> np.ndarray:
        """The state at each point of `point_table`."""
        return np.empty(0)

    def check(self, control: ControlForm, dirichlet: DirichletNodes) -> None:  # noqa: B027
        """Refuse a problem in which this observation makes no sense."""
