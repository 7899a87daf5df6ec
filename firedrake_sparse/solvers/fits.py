"""The two objectives of given actuators: the misfit's squares, and its worst value."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..common.errors import SolverError
from ..common.parallel import anywhere, from_root, largest
from ..common.sharing import Peak
from ..discretisation.spaces import function
from ..inputs.load_cases import sharing_of
from ..inputs.problem import Problem
from ..model.misfit import product_of
from ..model.model import Model
from .programmes import WORST, Part, Programme, Rows, solve_within, worst_and_spread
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
    """One slice's objective in its state and its totals. Its methods are collective."""

    def __init__(self, model: Model) -> None:
        shapes = model.shapes
        assert shapes is not None
        self._model = model
        self._space = model.spaces.linear
        self._comm = model.spaces.comm
        self._allowed = Allowed(shapes.lower, shapes.upper, model.problem.budget or math.inf)
        self._alpha = model.problem.alpha or 0.0
        # ‖shape‖² for each actuator.
        self.squares = shapes.integrals(shapes.densities**2)

    @abstractmethod
    def misfit(self, state: fd.Function) -> float:
        """The misfit's part of the objective."""

    @abstractmethod
    def part(self, base: fd.Function, responses: np.ndarray) -> Part:
        """The objective in the totals c, if the state is `base` + c · `responses`."""

    @abstractmethod
    def unlimited(self, part: Part) -> Best:
        """The best totals for that objective."""

    def with_limits(self, part: Part, base: fd.Function, responses: np.ndarray) -> Part:
        """The part with the limits' rows added."""
        of_limits = Rows.of_limits(self._model.limits, base.dat.data_ro, responses)
        rows = Rows.joined([part.rows, of_limits])
        return replace(part, rows=rows, chosen=np.zeros(len(rows), bool))

    def keeps_limits(self, base: fd.Function, responses: np.ndarray, totals: np.ndarray) -> bool:
        state = base.dat.data_ro + totals @ responses
        return not anywhere(self._comm, self._model.limits.excess(state) > 0)

    def excess(self, state: fd.Function) -> float:
        """The sum of each limit's largest excess."""
        limits = self._model.limits
        return float(limits.most_by_limit(limits.excess(state.dat.data_ro)).sum())

    def adjoint_load(self, state: fd.Function) -> np.ndarray:
        """m(state − target, ·) at the owned vertices."""
        return product_of(self._mass, state) - self._model.observations.target_load(self._space)

    @cached_property
    def _mass(self) -> PETSc.Mat:
        return self._model.observations.matrix(self._space)


class SquaresFit(Fit):
    """The usual objective, which is quadratic in the totals."""

    def misfit(self, state: fd.Function) -> float:
        return self._model.observations.value(state)

    def unlimited(self, part: Part) -> Best:
        beta = self._model.problem.beta or 0.0
        solve = partial(least_squares, part.hessian, part.gradient, beta, part.allowed)
        return from_root(self._comm, solve)

    def part(self, base: fd.Function, responses: np.ndarray) -> Part:
        products = [product_of(self._mass, function(self._space, each)) for each in responses]
        hessian = self._comm.allreduce(responses @ np.transpose(products))
        hessian += np.diag(self._alpha * self.squares)
        gradient = self._comm.allreduce(responses @ self.adjoint_load(base))
        return Part.of_squares(hessian, gradient, self._allowed)


class WorstFit(Fit):
    """½ max |state − target|², over the points at which a run reports its worst misfit."""

    def misfit(self, state: fd.Function) -> float:
        return largest(self._comm, np.abs(self._differences(state))) ** 2 / 2

    def unlimited(self, part: Part) -> Best:
        """It solves for a few points, and adds those that are then worse, until there are none."""
        comm = self._comm
        columns, _ = np.split(part.rows.matrix, 2)
        misfits, _ = np.split(part.rows.offsets, 2)
        size = largest(comm, np.abs(misfits))
        count = _NEW_POINTS + _NEW_POINTS_EACH * columns.shape[1]
        chosen = np.zeros(len(misfits), bool)
        chosen[:: len(misfits) // count + 1] = True
        for _ in range(_MOST_ROUNDS):
            chosen_best = self._best_at(columns[chosen], misfits[chosen])
            errors = np.abs(misfits + columns @ chosen_best.totals)
            worst = largest(comm, errors[chosen])
            if largest(comm, errors) <= worst + _EXCESS * size:
                # The objective is half the square of what the programme minimises.
                return Best(chosen_best.totals, chosen_best.beta * worst)
            chosen[worst_and_spread(np.flatnonzero(errors > worst), errors, count // 2)] = True
        raise SolverError("the totals for the least worst misfit did not converge.")

    def part(self, base: fd.Function, responses: np.ndarray) -> Part:
        misfits = self._differences(base)
        size = largest(self._comm, np.abs(misfits))
        columns = [self._effect(base, misfits, each, size) for each in responses]
        return Part.of_worst(np.column_stack(columns), misfits, self._allowed)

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


class Fits:
    """The objective of all slices together. `each` has their own. Its methods are collective."""

    def __init__(self, model: Model) -> None:
        problem = model.problem
        kind = WorstFit if problem.misfit == "worst" else SquaresFit
        self.each: list[Fit] = [kind(own) for own in model.slices]
        self._problem = problem
        self._comm = model.spaces.comm
        self._sharing = sharing_of(problem)
        self._beta = beta_of(problem)

    def objective(self, states: Sequence[fd.Function], totals: np.ndarray, price: float) -> float:
        """It includes each limit's largest excess, at this `price`."""
        alpha = self._problem.alpha or 0.0
        found = self._beta * self._sharing.spending(totals)
        given = zip(self.each, self._sharing.weights, states, totals, strict=True)
        for fit, weight, state, own in given:
            found += weight * (fit.misfit(state) + alpha / 2 * fit.squares @ own**2)
            found += price * fit.excess(state) if price else 0.0
        return found

    def best(self, bases: Sequence[fd.Function], responses: Sequence[np.ndarray]) -> Best:
        """The best totals that keep the limits, or else come nearest.

        Each slice is first solved alone, which is enough if no limit or shared cost matters.
        """
        problem = self._problem
        given = zip(self.each, bases, responses, strict=True)
        parts = [fit.part(base, own) for fit, base, own in given]
        alone = [fit.unlimited(part) for fit, part in zip(self.each, parts, strict=True)]
        totals = np.array([each.totals for each in alone])
        beta = max(each.beta for each in alone)
        overspends = self._sharing.spending(totals) > (problem.budget or math.inf)
        is_coupled = problem.cases and (beta or self._beta or overspends)
        if not is_coupled and all(map(Fit.keeps_limits, self.each, bases, responses, totals)):
            return Best(totals, beta)
        return self._together(
            list(map(Fit.with_limits, self.each, parts, bases, responses)), totals
        )

    def _together(self, parts: list[Part], near: np.ndarray) -> Best:
        problem = self._problem
        sharing = self._sharing if problem.cases else None
        budget = problem.budget or math.inf
        count = len(problem.limits)
        found = solve_within(self._comm, Programme(parts, self._beta, budget, count, sharing), near)
        pairs = zip(parts, found.duals, strict=True)
        by_group = [np.bincount(part.rows.groups, duals, count + 1) for part, duals in pairs]
        pressure = self._comm.allreduce(np.array(by_group, float))[:, WORST + 1 :].max(initial=0)
        # Without cases, the objective is half the square of the worst misfit that is minimised.
        rate = found.slacks[0, WORST] if problem.misfit == "worst" and not sharing else 1.0
        totals = found.totals
        if isinstance(sharing, Peak) and not (problem.has_misfit or problem.alpha):
            ratings = np.abs(totals).max(axis=0)
            totals = np.array(list(map(partial(self._least_within, ratings), parts, totals)))
        return Best(totals, problem.beta or found.fall * rate, pressure * rate)

    def _least_within(self, ratings: np.ndarray, part: Part, near: np.ndarray) -> np.ndarray:
        """Any totals up to the ratings cost the same, so a case takes the least that it needs."""
        allowed = Allowed(part.allowed.lower.clip(-ratings), part.allowed.upper.clip(max=ratings))
        programme = Programme(
            [replace(part, allowed=allowed)], 1.0, math.inf, len(self._problem.limits)
        )
        return solve_within(self._comm, programme, near[None]).totals[0]
