"""The loops of problems that have no free control, and the choice among all loops."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..estimators.errors import errors_of
from ..estimators.relative_errors import LevelErrors
from ..geometry.sources import Source, overridden
from ..inputs.options import Options
from ..inputs.problem import Problem
from ..layouts.free import rms_over_slices
from ..model.model import Model
from ..solvers.given import driven
from ..solvers.simulation import simulated
from ..solvers.solve import Guess
from ..storage.design import Design
from .adaptivity import Loop
from .in_time import LoopInTime
from .level import Level
from .placed import cuttable, design_for


class SimulationLoop(Loop):
    """It solves for the state alone, and estimates, marks and refines as the paper's loop does."""

    _solution_on = staticmethod(simulated)

    def _solve(self, model: Model, guess: Guess | None) -> tuple[LevelErrors, None, None]:
        with self.clock.phase("solve"):
            solution = self._solution_on(model, self.options, guess, self.should_stop)
        with self.clock.phase("estimate"):
            errors = errors_of(solution)
            _ = errors.estimate
        return errors, None, None


class GivenActuatorsLoop(SimulationLoop):
    """It also finds the totals of the actuators on each level."""

    _solution_on = staticmethod(driven)


class LayoutLoop(GivenActuatorsLoop):
    """It finds the shapes before the first level. Its `problem` then has them as given ones."""

    def first_mesh(self, domain: Source | fd.MeshGeometry, **of_mesh: Any) -> fd.MeshGeometry:
        comm = of_mesh.get("comm", MPI.COMM_WORLD)
        keys = (of_mesh.get(name) for name in ("maxh", "scale", "contact"))
        uncut = overridden(cuttable(domain), *keys)
        with self.clock.phase("layout"):
            design = design_for(
                self.problem, self.options, uncut, self.should_stop_alone, comm, self.tell
            )
        self._adopt(design)
        return super().first_mesh(design.domain_of(uncut), comm=comm)

    def resume(self, level: Level) -> Iterator[Level]:
        assert level.layout is not None
        self._adopt(level.layout)
        return super().resume(level)

    def _level(self, number: int, model: Model, guess: Guess | None, began: float) -> Level:
        level = super()._level(number, model, guess, began)
        assert self.design is not None
        if self.design.bound is not None:
            rms = rms_over_slices(model, Guess.at(level.solution).states)
            self.design = self.design.beside(rms)
        return replace(level, layout=self.design)

    def _adopt(self, design: Design) -> None:
        self.design = design
        self.problem = design.problem_of(self.problem)


class LayoutLoopInTime(LoopInTime, LayoutLoop):
    """Its shapes are found first too, and then get their schedules."""


def loop_for(
    problem: Problem,
    options: Options,
    should_stop: Callable[[], bool] = lambda: False,
    compares: bool = False,
) -> Loop:
    """The loop that suits a problem. `Loop` describes the arguments."""
    if problem.time is not None:
        in_time = LoopInTime if problem.layout is None else LayoutLoopInTime
        return in_time(problem, options, should_stop)
    if problem.has_free_control:
        return Loop(problem, options, should_stop, compares)
    if problem.layout is not None:
        return LayoutLoop(problem, options, should_stop)
    kind = SimulationLoop if problem.is_simulation else GivenActuatorsLoop
    return kind(problem, options, should_stop)
