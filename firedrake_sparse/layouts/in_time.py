"""The search for a layout in time. Each trial finds the best schedules, on a few equal steps.

The equation does not change with time. So a shape's response to one period's power, moved in time,
is its response to any other's.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np

from ..common.errors import InputError, SolverError
from ..common.progress import reword
from ..discretisation.gradients import interpolation_error
from ..discretisation.steps import Steps
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..inputs.transient import span_of
from ..model.library import Library
from ..model.model import Model
from ..model.timeline import Timeline
from ..solvers.in_time.schedules import Responses, ScheduleFit
from ..solvers.in_time.solution import as_states, fields_of
from ..solvers.in_time.solving import solved_in_time
from ..solvers.in_time.stepping import LinearStages
from ..solvers.programmes import WORST, Part, Programme, Solved, solve_within
from ..solvers.solve import Guess, weights_to_start_from
from .judges import Terms, Trial
from .jury import Jury
from .limited import PRICE, reserve_of, tightest_rows
from .trials import Trials
from .zoning import SMOOTHINGS, Zoning

_STEPS = 6
# Zones start from so many of the free controls. Those with less α take far longer in time.
_FREE_CONTROLS = 4


def model_to_search(problem: Problem, mesh: fd.MeshGeometry, library: Library) -> Model:
    steps = Steps.between(np.linspace(0, span_of(problem).end, _STEPS + 1))
    return Timeline(problem, mesh, library, steps, first=False).model


class _JuryInTime(Jury):
    """The objective over the run. If it `minds_limits`, their excess has a price."""

    def __init__(self, fit: ScheduleFit, minds_limits: bool) -> None:
        self._fit = fit
        self._timeline = timeline = fit.timeline
        self._problem = timeline.problem
        self._limit_count = len(timeline.problem.limits) * minds_limits
        self._reserve = np.concatenate([reserve_of(each.limits) for each in timeline.stages])
        size = timeline.observed.sum() * sum(each.size for each in timeline.model.observations)
        rise = (fit.excess + self._reserve).max(initial=0)
        self._price = PRICE * (math.sqrt(2 * fit.idle_misfit * size) + size * rise)
        self._pressed = np.empty(0, int)

    @property
    def idle(self) -> Trial:
        count = len(self._timeline.stages)
        trial = self._trial(np.empty((_STEPS, 0)), 0.0, np.zeros((count, self._fit.pulls.shape[1])))
        if not self._limit_count:
            return trial
        slacks = np.zeros(self._limit_count)
        np.maximum.at(slacks, self._fit.entries.owners, self._fit.excess + self._reserve)
        return replace(trial, norm=math.sqrt(trial.norm**2 + 2 * self._price * slacks.sum()))

    def best(self, responses: np.ndarray, terms: Terms) -> Trial:
        fit = self._fit
        count = len(responses)
        moved = Responses(responses.reshape(-1, responses.shape[2]), _shifts(count))
        allowed = fit.allowed(np.tile(terms.lower, (_STEPS, 1)), np.tile(terms.upper, (_STEPS, 1)))
        part = fit.part(moved, allowed, 1 / terms.sizes, self._reserve)
        found = self._solved(Part.of_squares(part.hessian, part.gradient, allowed), allowed.idle)
        duals = None
        if self._limit_count and part.rows.at(found.totals[0]).max() > 0:
            part.chosen[self._pressed] = True
            found = self._solved(replace(part, price=self._price), found.totals[0])
            (duals,) = found.duals
            self._pressed = tightest_rows(part, found.totals[0], found.slacks[0])
        (c,) = found.totals
        totals = c.reshape(_STEPS, count)
        change = c @ (part.gradient + part.hessian @ c / 2) + fit.beta * fit.sharing.spending(
            totals
        )
        change += self._price * found.slacks[0, WORST + 1 :].clip(0).sum()
        return self._trial(totals, change, moved.states(c), duals)

    def size_of(self, fields: np.ndarray) -> float:
        given = zip(self._timeline.observed, fields, strict=True)
        return math.sqrt(sum(weight * own @ (self._fit.mass @ own) for weight, own in given))

    def _solved(self, part: Part, near: np.ndarray) -> Solved:
        fit = self._fit
        count = self._limit_count if len(part.rows) else 0
        programme = Programme([part], fit.beta, part.allowed.budget, count, over_time=fit.sharing)
        return solve_within(self._timeline.spaces.comm, programme, near[None])

    def _trial(
        self,
        totals: np.ndarray,
        change: float,
        effects: np.ndarray,
        duals: np.ndarray | None = None,
    ) -> Trial:
        """The totals have these `effects` on the states, and this `change` on the objective."""
        fit = self._fit
        # The objective is a difference, which rounding limits.
        norm = math.sqrt(2 * max(fit.idle_misfit + change, 1e-14 * fit.idle_misfit))
        pull = np.zeros_like(effects)
        for stage, idle in zip(fit.observed, fit.pulls, strict=True):
            pull[stage] = self._timeline.observed[stage] * (idle + fit.mass @ effects[stage])
        if duals is not None:
            entries = fit.entries
            own = np.flatnonzero(duals)
            np.add.at(pull, (entries.stages[own], entries.nodes[own]), (entries.signs * duals)[own])
        return Trial(totals, norm, pull / (norm or 1))


@cache
def _shifts(count: int) -> np.ndarray:
    """The coefficients that take so many shapes' responses to the first period to any period."""
    stages = 2 * _STEPS
    shifts = np.zeros((stages, count, stages, _STEPS, count))
    for stage in range(stages):
        for period in range(stage // 2 + 1):
            shifts[stage, :, stage - 2 * period, period] = np.eye(count)
    return shifts.reshape(stages, count * stages, _STEPS * count)


class TrialsInTime(Trials):
    """A state has a row for each stage. A load and an adjoint have one for each period."""

    def __init__(self, model: Model, stages: LinearStages) -> None:
        if not stages.is_time_invariant:
            raise InputError(
                "layout: cannot be used with coefficients that change with time, such as diffusion "
                "or a film coefficient. Give [actuators] instead."
            )
        self.model = model
        self.sharing = stages.timeline.sharing
        self._stages = stages
        fit = ScheduleFit(stages)
        self.squares = self.goal = _JuryInTime(fit, minds_limits=False)
        if model.limits:
            self.goal = _JuryInTime(fit, minds_limits=True)

    @property
    def no_responses(self) -> np.ndarray:
        return np.empty((0, *self._stages.base.shape))

    def responses(self, loads: np.ndarray) -> np.ndarray:
        """What each row of loads adds to the states, if it acts in the first period."""
        by_stage = [loads * (period == 0) for period in self._stages.steps.periods]
        return np.stack(list(self._stages.responses(by_stage)), axis=1)

    def adjoint(self, trial: Trial) -> np.ndarray:
        return self._stages.steps.summed(self._stages.backward(trial.pull))

    def mesh_error(self, load: np.ndarray) -> np.ndarray:
        spaces = self.model.spaces
        return np.array([interpolation_error(spaces, each) for each in self.true_states(load)])

    def true_states(self, load: np.ndarray) -> list[fd.Function]:
        stages = self._stages
        return as_states(stages.timeline, stages.base + stages.forward(load[stages.steps.periods]))

    def effect_of(self, load: np.ndarray) -> float:
        """The misfit's norm of what a load adds to the states, if it acts all the time."""
        return self.squares.size_of(self._stages.forward([load] * len(self._stages.base)))


@contextmanager
def trials_in_time(model: Model, should_stop: Callable[[], bool]) -> Iterator[Trials]:
    """Trials whose factors are freed at the end."""
    assert model.timeline is not None
    with closing(LinearStages(model.timeline, "direct", should_stop)) as stages:
        yield TrialsInTime(model, stages)


class ZoningInTime(Zoning):
    """Its images are the means over time of free controls."""

    def _free_images(self, trials: Trials) -> Iterator[np.ndarray]:
        assert isinstance(trials, TrialsInTime)
        problem = self._problem
        area = self._site.ground.area
        effect = trials.effect_of(self._at_pixels.mean(axis=0) * area)
        halving = effect**2 / (area * span_of(problem).end)
        beta = None if problem.budget else problem.beta or 0
        guess = None
        for alpha in (problem.alpha or 0) + halving * SMOOTHINGS[:_FREE_CONTROLS]:
            reword(f"solving for a free control with alpha = {alpha:.2g}")
            keys = {"layout": None, "limits": {}, "alpha": alpha, "beta": beta, **self._bounds}
            free = replace(problem, **keys)
            timeline = model_to_search(
                free, trials.model.spaces.mesh, trials.model.library
            ).timeline
            assert timeline is not None
            try:
                solution = solved_in_time(timeline, Options(), guess, self._free.should_stop)
            except SolverError:
                # The smoother ones are enough to start from.
                if guess is None:
                    raise
                return
            found = fields_of(solution)
            guess = Guess(found.states, found.adjoints, weights_to_start_from(solution))
            adjoints = [each.dat.data_ro for each in found.adjoints]
            mean = np.average(adjoints, axis=0, weights=timeline.steps.weights)
            yield self._pixels.smoothed(self._at_pixels @ mean / -alpha)
