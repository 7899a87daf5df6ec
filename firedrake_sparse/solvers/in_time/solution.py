"""The solution of a problem in time, from the fields of its stages."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np

from ...common.stack import entry_point
from ...discretisation.spaces import function
from ...discretisation.steps import INITIAL, Steps
from ...model.cost_weights import CostWeights
from ...model.model import Model
from ...model.storing import Storing
from ...model.timeline import Timeline
from ...results.actuators import Actuators
from ...results.extremes import extremes_of, range_of
from ...results.misfits import misfits_of
from ...results.over_time import (
    balance_in_time,
    extremes_in_time,
    margins_in_time,
    misfits_in_time,
)
from ...schemes import control_on
from ...schemes.shared import strongest
from ...storage.course import Course, Curves
from ...storage.summary import Extremes, Flow, Margin, Misfit
from ..solution import Solution, model_of


@dataclass(frozen=True)
class StageFields:
    """A state for each stage, and a control for each period. A free one also has the `adjoints`."""

    initial: fd.Function
    states: Sequence[fd.Function]
    controls: Sequence[fd.Function]
    adjoints: Sequence[fd.Function] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class SolutionInTime(Solution):
    """Its `state` and its probes are those at the end, and its `control` is the rating.

    Its costs, norms, extremes, misfits and limits are those of the whole run.
    """

    _fields: StageFields = field(repr=False)
    _course: Course = field(repr=False)

    @property
    def times(self) -> np.ndarray:
        """The ends of the steps, from 0 on."""
        return np.array(self._course["times"])

    @property
    def states(self) -> list[fd.Function]:
        """The state at each of the `times`."""
        return [self._fields.initial, *self._fields.states[1::2]]

    @property
    def controls(self) -> list[fd.Function]:
        """The control on each step."""
        return [self._fields.controls[period] for period in steps_of(self).periods[1::2]]

    @property
    def schedule(self) -> dict[str, np.ndarray]:
        """Each actuator's total on each step, by its name."""
        return {name: np.array(totals) for name, totals in self._course["schedule"].items()}

    @property
    @entry_point
    def balance(self) -> list[Flow]:
        """The flows at the end, each with its "energy" over the run. It is collective."""
        return balance_in_time([each.balance for each in self._stages], steps_of(self).weights)

    @property
    @entry_point
    def extremes(self) -> Extremes:
        """Those of the whole run, each with its "time". It is collective."""
        by_time = [extremes_of(timeline_of(self).spaces, each) for each in self.states]
        return extremes_in_time(by_time, self._course["times"])

    @property
    @entry_point
    def limits(self) -> list[Margin]:
        """Each limit at the "time" of its least margin. It is collective."""
        if not self.problem.limits:
            return []
        by_stage = [each.limits for each in self._stages]
        return margins_in_time(by_stage, steps_of(self).stage_times.tolist())

    @property
    @entry_point
    def misfits(self) -> list[dict[str, Any]]:
        """Those over the times that are observed. It is collective."""
        found = map(asdict, misfits_of_states(timeline_of(self), self._fields.states))
        return [{key: value for key, value in each.items() if value is not None} for each in found]

    @property
    @entry_point
    def curves(self) -> Curves:
        """The extremes, the probes and the misfits at each of the `times`. It is collective."""
        timeline = timeline_of(self)
        models = [timeline.model_at(0.0), *timeline.stages[1::2]]
        ranges = [range_of(self.mesh.comm, state.dat.data_ro) for state in self.states]
        probes = [models[-1].probes.values(state) for state in self.states]
        misfits = list(zip(*map(misfits_of, models, self.states), strict=True))
        return Curves(
            times=self._course["times"],
            lowest=[lowest for lowest, _ in ranges],
            highest=[highest for _, highest in ranges],
            probes={name: [each[name] for each in probes] for name in self.problem.probes},
            rms={own[0].where: [each.rms for each in own] for own in misfits},
            worst={own[0].where: [each.worst for each in own] for own in misfits},
        )

    @cached_property
    def _range(self) -> tuple[float, float]:
        ranges = np.array([range_of(self.mesh.comm, each.dat.data_ro) for each in self.states])
        return float(ranges.min()), float(ranges.max())

    @cached_property
    def _stages(self) -> list[Solution]:
        """Each stage as a steady solution. Only its fields and its model are its own."""
        timeline = timeline_of(self)
        given = self._fields
        lowest, highest = self._range
        shared = {name: getattr(self, name) for name in Solution.__dataclass_fields__}
        found = []
        for stage, model in enumerate(timeline.stages):
            solved = model.at(given.states[stage]).over_range(highest - lowest)
            solved.storing = _storing(timeline, given, stage)
            own = {
                "problem": model.problem,
                "state": given.states[stage],
                "adjoint": given.adjoints[stage] if given.adjoints else self.adjoint,
                "control": given.controls[timeline.steps.periods[stage]],
                "_model": partial(lambda known: known, solved),
            }
            found.append(Solution(**(shared | own)))
        return found


def timeline_of(solution: Solution) -> Timeline:
    timeline = model_of(solution).timeline
    assert timeline is not None
    return timeline


def fields_of(solution: SolutionInTime) -> StageFields:
    return solution._fields


def course_of(solution: SolutionInTime) -> Course:
    return solution._course


def steps_of(solution: SolutionInTime) -> Steps:
    return Steps.between(solution._course["times"], solution._course["switches"])


def stages_of(solution: SolutionInTime) -> list[Solution]:
    """It is collective."""
    return solution._stages


def range_over_time(solution: SolutionInTime) -> tuple[float, float]:
    """The lowest and the highest state. It is collective."""
    return solution._range


def misfits_of_states(timeline: Timeline, states: Sequence[fd.Function]) -> list[Misfit]:
    """The misfits of a state for each stage. It is collective."""
    observed = np.flatnonzero(timeline.observed).tolist()
    by_stage = [list(misfits_of(timeline.stages[stage], states[stage])) for stage in observed]
    times = timeline.steps.stage_times[observed].tolist()
    return misfits_in_time(by_stage, times, timeline.observed[observed])


def misfit_cost(timeline: Timeline, states: Sequence[fd.Function]) -> float:
    """The misfit's part of the objective."""
    given = zip(timeline.observed, timeline.stages, states, strict=True)
    costs = [weight * model.observations.value(state) for weight, model, state in given if weight]
    return math.fsum(costs)


def as_states(timeline: Timeline, rows: Sequence[np.ndarray] | np.ndarray) -> list[fd.Function]:
    return [function(timeline.spaces.linear, row, "state") for row in rows]


def solution_in_time(
    timeline: Timeline,
    scheme: str,
    given: StageFields,
    actuators: Actuators | None = None,
    weights: CostWeights | None = None,
    **figures: Any,
) -> SolutionInTime:
    """The `figures` are those of a `Solution` that a control has. Its errors are yet unknown."""
    steps = timeline.steps
    spaces = timeline.spaces
    whole: Model = timeline.model.at(given.states[-1])
    actuators = actuators or Actuators([], 0.0, [])
    weights = weights or CostWeights(0.0, 0.0)
    by_name = dict(zip((row["name"] for row in actuators.rows), actuators.totals, strict=False))
    rows = [
        row | {"energy": float(by_name[row["name"]] @ steps.period_lengths)}
        for row in actuators.rows
    ]
    with_energies = replace(actuators, rows=rows)
    space = given.controls[0].function_space()
    rating = strongest(np.array([each.dat.data_ro for each in given.controls]))
    adjoint = np.zeros(1)
    if given.adjoints:
        adjoint = strongest(np.array([each.dat.data_ro for each in given.adjoints]))
    zeros = dict.fromkeys(("cost_l1", "control_l2", "control_l1", "support", "beta"), 0.0)
    defaults: dict[str, Any] = {
        "subgradient": function(space, 0.0, "subgradient"),
        "newton_iterations": 0,
        "krylov_iterations": 0,
        "optimality_gap": None,
        **zeros,
    }
    return SolutionInTime(
        problem=timeline.problem,
        scheme=scheme,
        state=given.states[-1],
        adjoint=function(spaces.linear, adjoint, "adjoint"),
        control=function(space, rating, "control"),
        cells=spaces.total_cells,
        ndof=control_on(whole, scheme).ndof,
        cost_misfit=misfit_cost(timeline, given.states),
        **(defaults | figures),
        _weights=weights,
        _actuators=lambda: with_energies,
        _model=lambda: whole,
        _fields=given,
        _course=Course(
            times=steps.times.tolist(),
            switches=steps.switches.tolist(),
            schedule={name: own[steps.periods[1::2]].tolist() for name, own in by_name.items()},
            state_error=math.nan,
            control_error=math.nan,
            next_times=steps.times.tolist(),
            next_switches=steps.switches.tolist(),
        ),
    )


def _storing(timeline: Timeline, given: StageFields, stage: int) -> Storing:
    steps = timeline.steps
    rate = steps.rates[stage]

    def state_of(index: int) -> np.ndarray:
        return (given.initial if index == INITIAL else given.states[index]).dat.data_ro

    def weighted_adjoint_of(index: int) -> np.ndarray:
        return steps.weights[index] * given.adjoints[index].dat.data_ro

    def adjoint_rise() -> np.ndarray:
        change = steps.after(stage, weighted_adjoint_of) - rate * weighted_adjoint_of(stage)
        return change / steps.weights[stage]

    return Storing(
        spaces=timeline.spaces,
        capacity=timeline.capacity,
        masses=timeline.masses,
        state_fall=lambda: steps.before(stage, state_of) - rate * state_of(stage),
        adjoint_rise=adjoint_rise,
        misfit_share=timeline.observed[stage] / steps.weights[stage],
    )
