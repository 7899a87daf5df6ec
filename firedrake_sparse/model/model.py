"""From a `Problem` and a mesh to the three forms."""

from dataclasses import replace
from functools import cached_property

import firedrake as fd
from ufl.core.expr import Expr

from ..discretisation.compiler import require_sound_kernels
from ..discretisation.curving import Curving
from ..discretisation.fields import is_constant, region_indicator
from ..discretisation.measures import Region
from ..discretisation.spaces import Spaces
from ..forms.control import Control
from ..forms.equation import Equation
from ..forms.observation import Observation
from ..forms.optimality import manufactured
from ..inputs.keys import Tags, given_keys
from ..inputs.problem import Exact, Problem
from .coefficients import Coefficients
from .data import Data, Use
from .dirichlet import Dirichlet
from .kinks import Kinks
from .library import Library
from .loads import Loads
from .state_equation import state_equation


class Model:
    """`state`, `control` and `observation` are the forms. The rest follows from them, when it is first needed."""

    def __init__(self, problem: Problem, mesh: fd.MeshGeometry, library: Library | None = None) -> None:
        require_sound_kernels(mesh.comm)
        self.problem, self.spaces, self.library = problem, Spaces(mesh), library or Library()
        self.data = data = Data(problem, self.spaces, self.library)
        self.control = _control(problem, self.spaces, data)
        self.exact = None if problem.exact is None else _exact_pair(problem.exact, self.spaces, data)
        state = state_equation(problem, self.spaces, data)
        observed = _region(self.spaces, problem.observation_region, "observation_region")
        if self.exact is None:
            source, target = state.inside.load, data(problem.target, "target", Use.LOAD, observed)
        else:
            source, target = manufactured(state, self.control, *self.exact)
        self._state = replace(state, inside=replace(state.inside, load=source))
        self.observation = Observation(observed, target)

        self.dirichlet = Dirichlet(self.spaces, state.held)
        self.coefficients = Coefficients(self.spaces, state.inside)
        self.kinks = Kinks(self.spaces, self.control)

    @cached_property
    def state(self) -> Equation:
        return self._state if self._state.symmetric else replace(self._state, penalty=self.coefficients.penalty)

    @cached_property
    def loads(self) -> Loads:
        keys = ("source", "target") if self.exact is None else ("exact.state", "exact.adjoint")
        return Loads(self.spaces, self.state.inside.load, self.observation, keys, self.data.oscillations)

    @cached_property
    def curving(self) -> Curving:
        return Curving(self.spaces)


def _region(spaces: Spaces, tags: Tags, key: str) -> Region:
    return Region(spaces.mesh, None if tags is None else region_indicator(spaces, tags, key))


def _control(problem: Problem, spaces: Spaces, data: Data) -> Control:
    bounds, region = (
        {"lower": problem.lower, "upper": problem.upper},
        _region(spaces, problem.control_region, "control_region"),
    )
    lower, upper = (None if bound is None else data(bound, key, Use.VALUE, region) for key, bound in bounds.items())
    return Control(region, fd.Constant(problem.alpha), fd.Constant(problem.beta), lower, upper)


def _exact_pair(exact: Exact, spaces: Spaces, data: Data) -> tuple[Expr, Expr]:
    pair = (data(datum, f"exact.{each.name}", Use.EXACT) for each, datum in given_keys(exact))
    # UFL cannot differentiate a Constant, which has no mesh.
    state, adjoint = (fd.Function(spaces.constant).assign(z) if is_constant(z) else z for z in pair)
    return state, adjoint
