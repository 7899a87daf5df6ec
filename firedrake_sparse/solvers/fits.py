"""The two objectives of given actuators: the misfit's squares, and its worst value."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import SolverError
from ..common.parallel import anywhere, from_root, largest
from ..discretisation.spaces import function
from ..inputs.problem import Problem
from ..model.given_shapes import GivenShapes
from ..model.misfit import product_of
from ..model.model import Model
from .programmes import WORST, Programme, Rows, rows_of_limits, solve_within
from .totals import Allowed, Best, least_squares, least_worst

# A point joins the linear programme if its misfit exceeds the programme's by this share of the
# misfit with no control.
_EXCESS = 1e-8
# In each round, a rank adds at most this many points, and so many more for each actuator.
_NEW_POINTS = 50
_NEW_POINTS_EACH = 2
_MOST_ROUNDS = 200


def beta_of(problem: Problem) -> float:
    """The cost of Σ |totals|. With no target and no other cost, that sum is what is minimised."""
    return problem.beta or (0.0 if problem.has_misfit or problem.alpha else 1.0)


class Fit(ABC):
    """An objective in the state and the totals. Its methods are collective."""

    def __init__(self, model: Model, shapes: GivenShapes) -> None:
        self._model = model
        self._space = model.spaces.linear
        self._comm = model.spaces.comm
        self._allowed = Allowed(shapes.lower, shapes.upper, model.problem.budget or math.inf)
        self._alpha = model.problem.alpha or 0.0
        self._beta = beta_of(model.problem)
        # ‖shape‖² for each actuator.
        self.squares = shapes.integrals(shapes.densities**2)

    @abstractmethod
    def misfit(self, state: fd.Function) -> float:
        """The misfit's part of the objective."""

    @abstractmethod
    def best(self, base: fd.Function, responses: np.ndarray) -> Best:
        """The best totals c, if the state is `base` + c · `responses`."""

    def objective(self, state: fd.Function, totals: np.ndarray, price: float = 0.0) -> float:
        """It includes each limit's largest excess, at this `price`."""
        costs = self._alpha / 2 * self.squares @ totals**2 + self._beta * np.abs(totals).sum()
        if price:
            limits = self._model.limits
            costs += price * limits.most_by_limit(limits.excess(state.dat.data_ro)).sum()
        return self.misfit(state) + costs

    def adjoint_load(self, state: fd.Function) -> np.ndarray:
        """m(state − target, ·) at the owned vertices."""
        return product_of(self._mass, state) - self._model.observations.target_load(self._space)

    def _passes_limits(self, base: fd.Function, responses: np.ndarray, best: Best) -> bool:
        state = base.dat.data_ro + best.totals @ responses
        return anywhere(self._comm, self._model.limits.excess(state) > 0)

    def _within_limits(
        self,
        base: fd.Function,
        responses: np.ndarray,
        near: Best,
        quadratic: tuple[np.ndarray, np.ndarray],
        of_worst: list[Rows],
    ) -> tuple[Best, float]:
        """The best totals that keep the limits, or else come nearest, and their worst misfit."""
        limits = self._model.limits
        programme = Programme(*quadratic, self._beta, self._allowed, len(limits.names))
        rows = Rows.joined([*of_worst, rows_of_limits(limits, base.dat.data_ro, responses)])
        chosen = np.zeros(len(rows.offsets), bool)
        found = solve_within(self._comm, programme, rows, near.totals, chosen)
        by_group = np.bincount(rows.groups, found.duals, len(found.slacks)).astype(float)
        pressure = self._comm.allreduce(by_group)[WORST + 1 :].max()
        beta = self._model.problem.beta or found.fall
        return Best(found.totals, beta, pressure), found.slacks[WORST]

    @cached_property
    def _mass(self) -> PETSc.Mat:
        return self._model.observations.matrix(self._space)


class SquaresFit(Fit):
    """The usual objective, which is quadratic in the totals."""

    def misfit(self, state: fd.Function) -> float:
        return self._model.observations.value(state)

    def best(self, base: fd.Function, responses: np.ndarray) -> Best:
        products = [product_of(self._mass, function(self._space, each)) for each in responses]
        hessian = self._comm.allreduce(responses @ np.transpose(products))
        hessian += np.diag(self._alpha * self.squares)
        gradient = self._comm.allreduce(responses @ self.adjoint_load(base))
        beta = self._model.problem.beta or 0.0
        best = from_root(self._comm, lambda: least_squares(hessian, gradient, beta, self._allowed))
        if self._passes_limits(base, responses, best):
            best, _ = self._within_limits(base, responses, best, (hessian, gradient), [])
        return best


class WorstFit(Fit):
    """½ max |state − target|², over the points at which a run reports its worst misfit."""

    def misfit(self, state: fd.Function) -> float:
        return largest(self._comm, np.abs(self._differences(state))) ** 2 / 2

    def best(self, base: fd.Function, responses: np.ndarray) -> Best:
        misfits = self._differences(base)
        size = largest(self._comm, np.abs(misfits))
        columns = np.column_stack([self._effect(base, misfits, each, size) for each in responses])
        best, worst = self._unlimited(columns, misfits, size)
        if self._passes_limits(base, responses, best):
            count = len(responses)
            nothing = (np.zeros((count, count)), np.zeros(count))
            of_worst = [Rows.of_worst(columns, misfits)]
            best, worst = self._within_limits(base, responses, best, nothing, of_worst)
        # The objective is half the square of what the programme minimises.
        return Best(best.totals, best.beta * worst, best.pressure * worst)

    def _unlimited(
        self, columns: np.ndarray, misfits: np.ndarray, size: float
    ) -> tuple[Best, float]:
        """It solves for a few points, and adds those that are then worse, until there are none."""
        comm = self._comm
        count = _NEW_POINTS + _NEW_POINTS_EACH * columns.shape[1]
        chosen = np.zeros(len(misfits), bool)
        chosen[:: len(misfits) // count + 1] = True
        for _ in range(_MOST_ROUNDS):
            chosen_best = self._best_at(columns[chosen], misfits[chosen])
            errors = np.abs(misfits + columns @ chosen_best.totals)
            worst = largest(comm, errors[chosen])
            if largest(comm, errors) <= worst + _EXCESS * size:
                return chosen_best, worst
            others = np.flatnonzero(errors > worst)
            others = others[np.argsort(-errors[others])]
            # The worst points lie together, so a spread of the others goes with them.
            chosen[others[: count // 2]] = True
            chosen[others[:: 2 * len(others) // count + 1]] = True
        raise SolverError("the totals for the least worst misfit did not converge.")

    def _best_at(self, columns: np.ndarray, misfits: np.ndarray) -> Best:
        rows = np.concatenate(self._comm.allgather(np.column_stack([columns, misfits])))
        return from_root(self._comm, lambda: least_worst(rows[:, :-1], rows[:, -1], self._allowed))

    def _effect(
        self, base: fd.Function, misfits: np.ndarray, response: np.ndarray, size: float
    ) -> np.ndarray:
        """A response at the points. It is scaled up first, so that no level drowns it."""
        level = max(size, largest(self._comm, np.abs(base.dat.data_ro))) or 1.0
        factor = level / (largest(self._comm, np.abs(response)) or 1.0)
        moved = function(self._space, base.dat.data_ro + factor * response)
        return (self._differences(moved) - misfits) / factor

    def _differences(self, state: fd.Function) -> np.ndarray:
        return self._at_all_points(state)[self._distinct]

    def _at_all_points(self, state: fd.Function) -> np.ndarray:
        observations = self._model.observations
        return np.concatenate([each.differences(state).values for each in observations])

    @cached_property
    def _distinct(self) -> np.ndarray:
        """One index for each vertex and target, which the cells around a vertex repeat."""
        state = function(self._space, 0.0)
        targets = self._at_all_points(state)
        size = largest(self._comm, np.abs(targets)) or 1.0
        # Random values tell the vertices apart.
        random = np.random.default_rng(self._comm.rank)
        state.dat.data_wo[:] = size * random.random(self._space.node_set.size)
        marks = np.column_stack([targets, self._at_all_points(state)]) / size
        return np.unique(marks.round(12), axis=0, return_index=True)[1]


FITS: dict[str, type[Fit]] = {"squares": SquaresFit, "worst": WorstFit}
