"""A `Problem` on one mesh."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..common.parallel import total
from ..discretisation.compiler import require_sound_kernels
from ..discretisation.curving import Curving
from ..discretisation.fields import is_constant
from ..discretisation.linear_data import Projected
from ..discretisation.measures import Place, Side
from ..discretisation.patches import patch_of
from ..discretisation.spaces import Spaces
from ..forms.control import ControlForm
from ..forms.equation import Equation
from ..forms.optimality import manufactured
from ..inputs.keys import Tags, is_sensitivity
from ..inputs.load_cases import naming_case
from ..inputs.problem import Exact, Problem
from .coefficients import Coefficients
from .data import Data, Use
from .dirichlet import DirichletNodes
from .given_shapes import GivenShapes
from .goals import Goals
from .kinks import Kinks
from .known_loads import known_loads, with_loads
from .lasting import DataOfInstant, Lasting
from .library import Library
from .limits import Limits
from .loads import CellLoads, StrongLoad
from .misfit import Observations
from .observations.base import Observation, Setting
from .places import named_region, named_side
from .probes import Probes
from .state_equation import state_equation
from .storing import Storing

if TYPE_CHECKING:
    from .timeline import Timeline


class Model:
    """The `state` equation, the `observations` and the `control` of a problem, on one mesh.

    The rest follows from those three, when it is first needed. Solving changes nothing here:
    `control` keeps the problem's own α and β. `unloaded` is the state equation without the `loads`.
    `shapes` are those of given actuators, if it has any. `limits` bound the state.

    A problem with cases needs `model_for`. Its model has one for each in `cases`, and is otherwise
    that of the first. Each of those `is_case`. A problem in time needs a `Timeline`, which its
    model then has. Each of that one's models `is_instant`, and once solved has its `storing`.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: fd.MeshGeometry,
        library: Library | None = None,
        spaces: Spaces | None = None,
        lasting: Lasting | None = None,
    ) -> None:
        assert not (problem.cases or problem.time)
        require_sound_kernels(mesh.comm)
        spaces = spaces or Spaces(mesh)
        self.cases: dict[str, Model] = {}
        self.is_case = False
        self.is_instant = lasting is not None
        self.timeline: Timeline | None = None
        self.storing: Storing | None = None
        self.problem = problem
        self.spaces = spaces
        self.library = library or Library(problem.units)
        self.data = Data(problem, spaces, self.library)
        if lasting is not None:
            self.data = DataOfInstant(problem, spaces, self.library, lasting)

        side = _controlled_side(problem, spaces)
        place: Place = named_region(spaces, problem.control_region, "control_region")
        if side and not problem.is_simulation:
            place = side
        self.shapes = GivenShapes(problem, spaces, self.data) if problem.actuators else None
        if self.shapes is not None:
            place = self.shapes.patch.place
        self.control = _control_form(problem, place, self.data)
        self.patch = patch_of(spaces, place)
        self.kinks = Kinks(self.patch, self.control, self.data.jumps, problem.budget is not None)

        self.exact = None if problem.exact is None else _exact_pair(problem.exact, self)
        state = state_equation(problem, spaces, self.data, side)
        derived = None if self.exact is None else manufactured(state, self.control, *self.exact)
        self.unloaded = state if derived is None else derived.state
        if self.shapes is not None:
            self.shapes.require_flux_conditions(state)
        self.loads = known_loads(problem, spaces, state)
        self._galerkin = with_loads(self.unloaded, spaces, self.loads)
        self.probes = Probes(spaces, problem.probes)
        self.dirichlet = DirichletNodes(spaces, state.dirichlet)
        self.limits = Limits(problem.limits, spaces, self.data, self.dirichlet)
        self.coefficients = Coefficients(spaces, state.inside)

        self._loads = CellLoads(spaces, self.data.oscillations)
        self._source_key = "source" if derived is None else "exact.state"
        self._loads.add(self._source_key, self._galerkin.inside.load)
        setting = Setting(problem, spaces, self.data, self.library, self._loads, derived)
        self.observations: Observations = (
            Goals(setting, self.probes) if problem.is_simulation else Observations(setting)
        )

        # A form numbers its fields by their age, and its kernel depends on those numbers. So the
        # indicators come before all other fields, on every level.
        places = [place, *(side.measure for side in state.sides)]
        places += [contact.side for contact in state.contacts]
        for each in places + [misfit.place for misfit in self.observations.forms]:
            _ = each.indicator
        if state.inside.varying is not None:
            # Until there is a solution, the conductivity is that at this level.
            state.inside.varying.state.assign(
                self.expected_level(self.dirichlet.lifting(spaces.linear))
            )

    @property
    def slices(self) -> list["Model"]:
        """The models that each have one state: its cases, or else itself."""
        return list(self.cases.values()) or [self]

    @property
    def variants(self) -> list["Model"]:
        """The models that may each have other data: its slices, or those of its stages."""
        return self.timeline.distinct if self.timeline else self.slices

    @property
    def hiding(self) -> np.ndarray:
        """Whether each cell hides a feature of a formula."""
        return np.logical_or.reduce([each.data.features.hiding for each in self.variants])

    @property
    def hidden_feature(self) -> str | None:
        """One such feature, in words. It is collective."""
        found = [each.data.features.hidden_feature for each in self.variants]
        return next(filter(None, found), None)

    @cached_property
    def state(self) -> Equation:
        """The state equation, which is stabilised on the cells where a drift dominates."""
        if self._galerkin.symmetric:
            return self._galerkin
        return replace(self._galerkin, penalty=self.coefficients.penalty)

    @cached_property
    def curving(self) -> Curving:
        return Curving(self.spaces)

    @property
    def source(self) -> Projected:
        """The source, projected onto each cell's linear functions."""
        return self._loads[self._source_key]

    @property
    def source_load(self) -> StrongLoad:
        """The source, as the state's strong residual sees it."""
        source = self.source
        return StrongLoad(self.spaces.at_corners(source.linear), source.oscillation, source.linear)

    @property
    def control_tags(self) -> Tags:
        """The regions or the sides that the control is confined to, or None."""
        problem = self.problem
        return (
            problem.control_region if problem.control_boundary is None else problem.control_boundary
        )

    @property
    def is_distributed(self) -> bool:
        """Whether both the control and the misfit are measured in L² over cells."""
        return self.control.place.is_distributed and self.observations.is_distributed

    @property
    def weighs_by_sensitivity(self) -> bool:
        """Whether β's weight is the sensitivity. That takes solves, and comes by `with_weight`."""
        return is_sensitivity(self.problem.beta_weight, self.problem.scope)

    def expected_level(self, lifting: fd.Function) -> float:
        """A value that the state will be near: the mean of the Dirichlet `lifting`, if any."""
        if not self._galerkin.dirichlet:
            level = self.observations.expected_level
            has_aim = self.observations.exist or self.problem.is_simulation
            return level if has_aim else self.limits.nearest_level(level)
        comm = self.spaces.comm
        fixed = self.dirichlet.fixed_in(lifting.function_space())
        return total(comm, lifting.dat.data_ro[fixed]) / total(comm, fixed)

    def load_of_limits(self, state: fd.Function, gamma: float) -> np.ndarray:
        """The limits' load on the adjoint, at the owned vertices.

        For a free control it is their multiplier. Any other adjoint only steers the refinement, and
        there a limit that is nearly reached weighs as much as the misfit.
        """
        values = state.dat.data_ro
        if self.problem.has_free_control:
            return self.limits.multiplier(values, gamma)
        if not self.limits:
            return np.zeros(len(values))
        return self.observations.strength(state) * self.limits.emphasis(values)

    def at(self, state: fd.Function) -> "Model":
        """The model with the conductivity that it has at this state."""
        if self.state.inside.varying is None:
            return self
        other = copy(self)
        other.state = replace(self.state, inside=self.state.inside.at(state))
        other.coefficients = Coefficients(self.spaces, other.state.inside)
        return other

    def with_storage(self, storage: Expr) -> "Model":
        """The model of a stage, whose equation has this capacity over g τ."""
        other = copy(self)
        other.state = replace(self.state, storage=storage)
        return other

    def over_range(self, state_range: float) -> "Model":
        """A model whose limits' tolerances follow this range, which is that of a run in time."""
        other = copy(self)
        other.limits = self.limits.over_range(state_range)
        return other

    def observing_only(self, observation: Observation) -> "Model":
        """A model that has this observation in place of its own, and no limits."""
        other = copy(self)
        other.observations = self.observations.replaced_by(observation)
        other.limits = Limits({}, self.spaces, self.data, self.dirichlet)
        return other

    def with_weight(self, weight: fd.Function) -> "Model":
        """A model that differs from this one in β's weight alone."""
        other = copy(self)
        other.control = replace(self.control, weight=weight)
        has_budget = self.problem.budget is not None
        other.kinks = Kinks(self.patch, other.control, self.data.jumps, has_budget)
        return other


def model_for(problem: Problem, mesh: fd.MeshGeometry, library: Library | None = None) -> Model:
    """The model of any problem. Cases share the spaces, and the files that are read."""
    if not problem.cases:
        return Model(problem, mesh, library)
    library = library or Library(problem.units)
    spaces = Spaces(mesh)
    curving = Curving(spaces)
    cases = {}
    for name, own in problem.by_case.items():
        with naming_case(name):
            cases[name] = Model(own, mesh, library, spaces)
        cases[name].is_case = True
        cases[name].curving = curving
    return with_cases(problem, cases)


def with_cases(problem: Problem, cases: dict[str, Model]) -> Model:
    """The model of a problem whose cases have these."""
    whole = copy(next(iter(cases.values())))
    whole.problem = problem
    whole.cases = cases
    return whole


def _controlled_side(problem: Problem, spaces: Spaces) -> Side | None:
    if problem.control_boundary is None:
        return None
    return named_side(spaces, problem.control_boundary, "control_boundary")


def _control_form(problem: Problem, place: Place, data: Data) -> ControlForm:
    def convert(datum: object, key: str) -> Expr | None:
        return None if datum is None else data(datum, key, Use.VALUE, place)

    weight = None if is_sensitivity(problem.beta_weight, problem.scope) else problem.beta_weight
    return ControlForm(
        place=place,
        alpha=fd.Constant(problem.alpha or 0),
        beta=fd.Constant(problem.beta or 0),
        lower=convert(problem.lower, "lower"),
        upper=convert(problem.upper, "upper"),
        weight=convert(weight, "beta_weight"),
    )


def _exact_pair(exact: Exact, model: Model) -> tuple[Expr, Expr]:
    def convert(datum: object, key: str) -> Expr:
        found = model.data(datum, key, Use.EXACT)
        # UFL cannot differentiate a Constant, which has no mesh.
        return fd.Function(model.spaces.constant).assign(found) if is_constant(found) else found

    return convert(exact.state, "exact.state"), convert(exact.adjoint, "exact.adjoint")
