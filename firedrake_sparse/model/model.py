"""From a `Problem` and a mesh to the three forms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
from ufl.core.expr import Expr

from ..common.errors import InputError
from ..common.parallel import total
from ..discretisation.compiler import require_sound_kernels
from ..discretisation.curving import Curving
from ..discretisation.cut_cells import mean_square
from ..discretisation.fields import is_constant, region_indicator
from ..discretisation.measures import Region, Side
from ..discretisation.patches import Cells, Facets, Patch
from ..discretisation.spaces import Spaces, function
from ..forms.control import Control
from ..forms.equation import Equation
from ..forms.observation import Observation
from ..forms.optimality import manufactured
from ..inputs.keys import Tags, given_keys, is_sensitivity
from ..inputs.problem import Exact, Problem
from ..inputs.values import Tag
from ..meshes.internals import exterior_facets, facets_in
from ..meshes.tags import numbers_of
from .coefficients import Coefficients
from .data import Data, Use
from .dirichlet import Dirichlet
from .kinks import Kinks
from .library import Library
from .loads import Loads
from .sensors import Sensors
from .state_equation import state_equation


class Model:
    """`state`, `control` and `observation` are the forms. The rest follows from them, when it is first needed."""

    def __init__(
        self, problem: Problem, mesh: fd.MeshGeometry, library: Library | None = None
    ) -> None:
        require_sound_kernels(mesh.comm)
        self.problem, self.spaces, self.library = problem, Spaces(mesh), library or Library()
        self.data = data = Data(problem, self.spaces, self.library)
        # It takes a solve, so `solvers.sensitivity` gives it its values.
        self.sensitivity = None
        if is_sensitivity(problem.beta_weight, problem.scope):
            self.sensitivity = function(self.spaces.linear, 1.0)
        self.control = _control(problem, self.spaces, data, self.sensitivity)
        # Solving may change the control's α and β. This one keeps the problem's.
        self.stated = replace(self.control, alpha=fd.Constant(problem.alpha))
        measure = self.control.measure
        self.patch: Patch = (
            Facets(self.spaces, measure)
            if isinstance(measure, Side)
            else Cells(self.spaces, measure)
        )
        self.exact = (
            None if problem.exact is None else _exact_pair(problem.exact, self.spaces, data)
        )
        state = state_equation(
            problem, self.spaces, data, measure if isinstance(measure, Side) else None
        )
        self.observation = _observation(problem, self.spaces, data)
        if self.exact is not None:
            state, self.observation = manufactured(
                state, self.stated, self.observation, *self.exact
            )
        self._state = state

        self.dirichlet = Dirichlet(self.spaces, state.held)
        self.coefficients = Coefficients(self.spaces, state.inside)
        self.kinks = Kinks(self.patch, self.control, data.jumps)

    @cached_property
    def state(self) -> Equation:
        return (
            self._state
            if self._state.symmetric
            else replace(self._state, penalty=self.coefficients.penalty)
        )

    @cached_property
    def loads(self) -> Loads:
        keys = ("source", "target") if self.exact is None else ("exact.state", "exact.adjoint")
        return Loads(
            self.spaces, self.state.inside.load, self.observation, keys, self.data.oscillations
        )

    @cached_property
    def sensors(self) -> Sensors | None:
        if self.problem.sensors is None:
            return None
        return Sensors(
            self.spaces, self.library.sensors(self.problem, self.spaces.mesh), self.curving
        )

    @property
    def prices(self) -> tuple[float, float]:
        """The α and β that were solved with. They are found where α is 0, and under a budget."""
        return float(self.control.alpha), float(self.control.beta)

    def adopt(self, alpha: float, beta: float) -> "Model":
        """Start from the `prices` of a like problem, as far as this one leaves them open."""
        self.control.alpha.assign(self.problem.alpha or alpha)
        self.control.beta.assign(beta if self.problem.beta is None else self.problem.beta)
        return self

    def misfit(self, state: fd.Function) -> float:
        """½ m(y − target, y − target)."""
        comm, observation = self.spaces.comm, self.observation
        square = total(
            comm,
            self.spaces.volumes * mean_square(self.loads.misfit(state))
            + self.loads.target.oscillation,
        )
        if observation.side:
            square += self.misfit_on_side(state)
        if self.sensors:
            square += (
                self.sensors.weights @ (self.sensors.values(state) - self.sensors.targets) ** 2
            )
        return float(square) / 2

    def misfit_on_side(self, state: fd.Function) -> float:
        """The integral of (y − target)² over the observed side."""
        observation = self.observation
        missed = total(self.spaces.comm, self.data.side_oscillations.get("target", 0.0))
        return missed + sum(
            map(fd.assemble, observation.on_side((state - observation.side_target) ** 2))
        )

    @cached_property
    def curving(self) -> Curving:
        return Curving(self.spaces)


def _region(spaces: Spaces, tags: Tags, key: str) -> Region:
    return Region(spaces.mesh, None if tags is None else region_indicator(spaces, tags, key))


def _side(spaces: Spaces, tags: Tag | Sequence[Tag], key: str) -> Side:
    facets = facets_in(spaces.mesh, numbers_of(spaces.mesh, "boundary", tags, key))
    if place := spaces.place_of((facets & ~exterior_facets(spaces.mesh)).any(axis=1)):
        raise InputError(f"{key}: lies inside the domain near {place}, which is not supported.")
    return Side(spaces.mesh, key, facets)


def _control(
    problem: Problem, spaces: Spaces, data: Data, sensitivity: fd.Function | None
) -> Control:
    measure: Region | Side = _region(spaces, problem.control_region, "control_region")
    if problem.control_boundary is not None:
        measure = _side(spaces, problem.control_boundary, "control_boundary")

    def convert(datum: object, key: str) -> Expr | None:
        return None if datum is None else data(datum, key, Use.VALUE, measure)

    lower = convert(problem.lower, "lower")
    upper = convert(problem.upper, "upper")
    weight = convert(problem.beta_weight, "beta_weight") if sensitivity is None else sensitivity
    return Control(
        measure,
        fd.Constant(problem.alpha),
        fd.Constant(problem.beta or 0),
        lower,
        upper,
        weight,
        problem.budget,
    )


def _observation(problem: Problem, spaces: Spaces, data: Data) -> Observation:
    def target(place: Region | Side) -> Expr:
        return (
            fd.Constant(0)
            if problem.target is None
            else data(problem.target, "target", Use.LOAD, place)
        )

    if problem.observation_region is None and (
        problem.observation_boundary is not None or problem.sensors is not None
    ):
        found = Observation(Region(spaces.mesh, fd.Function(spaces.constant)), fd.Constant(0))
    else:
        found = Observation(
            region := _region(spaces, problem.observation_region, "observation_region"),
            target(region),
        )
    if problem.observation_boundary is None:
        return found
    side = _side(spaces, problem.observation_boundary, "observation_boundary")
    return replace(found, side=side, side_target=target(side))


def _exact_pair(exact: Exact, spaces: Spaces, data: Data) -> tuple[Expr, Expr]:
    pair = (data(datum, f"exact.{each.name}", Use.EXACT) for each, datum in given_keys(exact))
    # UFL cannot differentiate a Constant, which has no mesh.
    state, adjoint = (fd.Function(spaces.constant).assign(z) if is_constant(z) else z for z in pair)
    return state, adjoint
