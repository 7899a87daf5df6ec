"""The control of `variational`, whose load and derivative are integrated exactly on the cells that its kinks cut."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from ..common.parallel import anywhere, dot, largest, total
from ..discretisation.cut_cells import KinkedControl, mean_square
from ..discretisation.matrices import Matrix, load_vector
from ..discretisation.measures import Region
from ..discretisation.patches import Facets, Patch
from ..discretisation.spaces import function
from ..model.model import Model
from .budget import beta_for, highest_ratio, require_affordable
from .controls import Linearisation, OptimalControl

_NONE = np.empty(0)


def control_load(
    patch: Patch, control: KinkedControl, space: fd.FunctionSpace, fixed: np.ndarray
) -> np.ndarray:
    """(ũ, v). It is exact, since ũ enters as its projection to the degree of v on each simplex."""
    degree = space.ufl_element().degree()
    u = patch.function(degree, control.control_projection(patch.nodes(degree)))
    return load_vector(fixed, patch.integral(u * fd.TestFunction(space), 2 * degree))


@dataclass(frozen=True)
class Derivative:
    """Of the control's load, and of the β that a budget decides."""

    load: Linearisation
    beta: Callable[[np.ndarray], float]


def control_derivative(
    model: Model, control: KinkedControl, degree: int, space: fd.FunctionSpace, fixed: np.ndarray
) -> Derivative:
    """(dũ/dp δp, v) = −(δp, v) / α over the set where ũ is free. The paper's ξ lacks the chain rule's minus sign.

    That set enters as the projection of its indicator function to this degree.
    """
    patch, alpha, comm, v = (
        model.patch,
        model.control.alpha,
        model.spaces.comm,
        fd.TestFunction(space),
    )

    def projected(signed: bool) -> np.ndarray:
        return (
            control.free_projection(patch.nodes(degree), signed)
            if degree
            else control.free_share(signed)[:, None]
        )

    free = patch.function(degree, values := projected(signed=False))
    rule, only = degree + 2 * space.ufl_element().degree(), np.flatnonzero(values.any(axis=1))
    D = Matrix(patch.integral(free / alpha * fd.TrialFunction(space) * v, rule, only), fixed, fixed)
    plain = Linearisation(
        load=lambda dp, _: -(D @ dp),
        coupling=lambda _: _NONE,
        diagonal=_NONE,
        condensed=lambda: D.petsc,
    )
    weight = 1 if model.kinks.flat.weight is None else model.kinks.flat.weight
    if model.control.budget is None or not anywhere(comm, control.beta):
        return Derivative(plain, lambda _: 0.0)
    # β moves so that the spending stays.
    pull = load_vector(
        fixed,
        patch.integral(patch.function(degree, projected(signed=True)) * weight * v, rule, only),
    )
    stiffness = total(comm, patch.integrals([free * weight**2], degree + 2)) or np.inf

    def beta(dp: np.ndarray) -> float:
        return -dot(comm, pull, dp) / stiffness

    return Derivative(
        replace(
            plain, load=lambda dp, _: -(D @ dp) - pull * (beta(dp) / float(alpha)), has_budget=True
        ),
        beta,
    )


def within_budget(model: Model, adjoint: fd.Function, guess: float) -> tuple[KinkedControl, float]:
    """The control of an adjoint, and its β."""
    kinks, sizes, comm, budget = (
        model.kinks,
        model.patch.sizes,
        model.spaces.comm,
        model.control.budget,
    )
    if budget is None:
        return kinks.of(adjoint), guess
    weights, last = kinks.corner_weights, dict[float, KinkedControl]()
    squares = mean_square(weights) if isinstance(weights, np.ndarray) else weights**2

    def spending(beta: float) -> tuple[float, Callable[[], float]]:
        last.clear()
        last[beta] = control = kinks.of(adjoint, beta)
        return dot(
            comm, sizes, control.magnitude(weights)
        ), lambda: -dot(comm, sizes, control.free_share() * squares) / control.alpha

    beta = beta_for(
        budget,
        spending,
        guess,
        largest(comm, highest_ratio(np.abs(kinks.controlled_corners(adjoint)), weights)),
    )
    return last[beta] if beta in last else kinks.of(adjoint, beta), beta


class ProjectedControl:
    box = (_NONE, _NONE)

    def __init__(self, model: Model) -> None:
        self._model, self._spaces, self._patch, self._fixed = (
            model,
            model.spaces,
            model.patch,
            model.dirichlet.fixed,
        )
        self._beta = float(model.control.beta)
        self._last: tuple[np.ndarray, float, KinkedControl, np.ndarray] | None = None
        if (budget := model.control.budget) is not None:
            weights = model.kinks.corner_weights
            idle = KinkedControl(
                np.zeros((self._patch.dim + 1, len(self._patch.sizes))),
                1,
                0,
                *model.kinks.corner_bounds,
            )
            require_affordable(
                dot(self._spaces.comm, self._patch.sizes, idle.magnitude(weights)), budget
            )

    @property
    def alpha(self) -> float:
        return float(self._model.control.alpha)

    def _evaluate(self, p: np.ndarray) -> tuple[KinkedControl, np.ndarray]:
        # The line search, the residual and the Jacobian ask for the same p in turn.
        spaces = self._spaces
        if (
            self._last is None
            or self._last[1] != self.alpha
            or anywhere(spaces.comm, p != self._last[0])
        ):
            control, self._beta = within_budget(self._model, function(spaces.linear, p), self._beta)
            self._last = (
                p.copy(),
                self.alpha,
                control,
                control_load(self._patch, control, spaces.linear, self._fixed),
            )
        return self._last[2:]

    def unknowns(self, p: np.ndarray) -> np.ndarray:
        return _NONE

    def residual(self, p: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.load(p), _NONE

    def load(self, p: np.ndarray) -> np.ndarray:
        return self._evaluate(p)[1]

    def linearise(self, p: np.ndarray, free: np.ndarray) -> Linearisation:
        # A product of two linear functions is quadratic, so this is exact.
        return control_derivative(
            self._model, self._evaluate(p)[0], 2, self._spaces.linear, self._fixed
        ).load

    def vanishing_beta(self, p: np.ndarray) -> np.ndarray:
        kinks = self._model.kinks
        strengths = np.abs(kinks.controlled_corners(function(self._spaces.linear, p)))
        return np.where(
            (kinks.corner_weights == 0) & (strengths > 0),
            np.inf,
            highest_ratio(strengths, kinks.corner_weights),
        )

    def gap(self, p: np.ndarray) -> float:
        return self._patch.sizes @ self._evaluate(p)[0].gap()

    def optimal(self, adjoint: fd.Function) -> OptimalControl:
        """The two Functions are exact at the vertices. Between them, the control itself has kinks."""
        spaces, patch, kinks = self._spaces, self._patch, self._model.kinks
        exact = self._evaluate(adjoint.dat.data_ro)[0]
        control = kinks.flat if kinks.strict.has_jumps else self._model.control
        control = replace(control, beta=fd.Constant(self._beta), weight=kinks.flat.weight)
        is_continuous = (
            patch.acts is None and "weight" not in kinks.varying and not kinks.strict.has_jumps
        )
        space = spaces.linear if is_continuous else spaces.broken_linear
        if isinstance(patch, Facets):
            control = replace(control, measure=Region(spaces.mesh))
        u, subgradient = fd.Function(space).interpolate(control.of(adjoint)), fd.Function(space)
        if control.is_sparse:
            subgradient.interpolate(control.subgradient_of(adjoint))
        if isinstance(patch, Facets):
            on_side = (
                fd.Function(space).interpolate(function(spaces.linear, patch.vertices)).dat.data_ro
                > 0.5
            )
            u.dat.data[~on_side] = subgradient.dat.data[~on_side] = 0
        magnitude = exact.magnitude()
        weighted = magnitude if control.weight is None else exact.magnitude(kinks.corner_weights)
        square, l1, spent, support = (
            patch.sizes @ mean
            for mean in (exact.control_distance(0.0), magnitude, weighted, exact.support())
        )
        return OptimalControl(u, subgradient, square, l1, spent, support, self._beta, exact)
