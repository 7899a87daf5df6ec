"""A problem in time on one mesh: a steady `Model` for each stage, and what links them."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import firedrake as fd
import numpy as np

from ..common.errors import InputError
from ..common.sharing import Sharing
from ..discretisation.curving import Curving
from ..discretisation.fields import require
from ..discretisation.measures import Region
from ..discretisation.patches import CellPatch
from ..discretisation.samples import Samples
from ..discretisation.spaces import Spaces
from ..discretisation.steps import Steps
from ..discretisation.vertices import sum_at_vertices
from ..features.in_time import BEFORE_END, DataInTime
from ..inputs.expressions import value_of
from ..inputs.load_cases import sharing_of
from ..inputs.problem import Problem
from ..inputs.time_tables import TIME, TimeTable
from ..inputs.transient import (
    clocks_of,
    formulas_in_time,
    naming_time,
    problem_at,
    span_of,
    starts_steady,
    time_tables_of,
)
from .checks import check_data
from .data import Use
from .lasting import Lasting
from .library import Library
from .model import Model


class Timeline:
    """The `steps`, which by default are those that the data need, and the models of their `stages`.

    Instants with equal data share a model. `capacity` has its mean on each cell, and `masses` its
    lumped integral at each owned vertex. `observed` has each stage's weight in the misfit.
    `given_initial` is None for a steady start. If it is the `first` mesh, the data are checked in
    full. Making one is collective.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: fd.MeshGeometry,
        library: Library | None = None,
        steps: Steps | None = None,
        first: bool = True,
    ) -> None:
        self.problem = problem
        self.span = span_of(problem)
        self.spaces = Spaces(mesh)
        self._library = library or Library(problem.units)
        self._curving = Curving(self.spaces)
        self._is_first = first
        self._lasting = Lasting(problem.scope.timed)
        formulas = [formula for _, formula in formulas_in_time(problem)]
        self._clocks = [part for each in formulas for part in clocks_of(each, problem.scope)]
        self._tables = time_tables_of(problem)
        self._models: dict[tuple, Model] = {}
        self._adopt(steps or self.data.first_steps())
        self.capacity = self._capacity()
        self.masses = self._lumped(np.ones(1))
        self.given_initial = None if starts_steady(problem) else self._initial()
        if first and self.given_initial is None:
            _ = self.steady_start

    @cached_property
    def data(self) -> DataInTime:
        points = self.spaces.mesh.coordinates.dat.data_ro
        own = [points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]
        lows, highs = zip(*self.spaces.comm.allgather(own), strict=True)
        return DataInTime(self.problem, np.array([np.min(lows, 0), np.max(highs, 0)]))

    @property
    def model(self) -> Model:
        """That of the whole problem. Apart from its `timeline`, it is that of the end."""
        whole = copy(self.stages[-1])
        whole.problem = self.problem
        whole.timeline = self
        return whole

    @property
    def distinct(self) -> list[Model]:
        """The stages' models, each once."""
        return list(dict.fromkeys(self.stages))

    @property
    def sharing(self) -> Sharing:
        """What a place costs over the periods."""
        return sharing_of(self.problem, self.steps.period_lengths)

    @cached_property
    def steady_start(self) -> Model:
        """The model of time 0, which must have a steady state."""
        try:
            return self._made(0.0, is_steady=True, in_full=True)
        except InputError as error:
            raise InputError(f'time.initial: there is no "steady" state. {error}') from None

    def with_steps(self, steps: Steps) -> "Timeline":
        other = copy(self)
        other._models = dict(self._models)
        other._adopt(steps)
        other._models = {key: own for key, own in other._models.items() if own in other.stages}
        return other

    def models_for(self, steps: Steps) -> Iterator[Model]:
        """Those of other steps' stages. They are made one by one, and are not kept."""
        last: dict[tuple, Model] = {}
        for time in self._times_of_data(steps):
            key = self._key(time)
            last = {key: self._models.get(key) or last.get(key) or self._made(time)}
            yield last[key]

    def model_at(self, time: float) -> Model:
        return self._models.get(self._key(time)) or self._made(time)

    def _adopt(self, steps: Steps) -> None:
        self.steps = steps
        self.observed = steps.weights_within(self.span.observed)
        self.stages: list[Model] = []
        for time in self._times_of_data(steps):
            key = self._key(time)
            if key not in self._models:
                self._models[key] = self._made(time, in_full=self._is_first and not self._models)
            self.stages.append(self._models[key])
        self._require_still_sensors()

    def _times_of_data(self, steps: Steps) -> list[float]:
        return (steps.stage_times - BEFORE_END * steps.end).tolist()

    def _key(self, time: float) -> tuple:
        """The values of all that changes with time."""
        numbers = {
            name: float(value.at(time)) if isinstance(value, TimeTable) else value
            for name, value in self.problem.scope.parameters.items()
        }
        of_formulas = [value_of(clock, numbers | {TIME: time}) for clock in self._clocks]
        return (*of_formulas, *(float(table.at(time)) for table in self._tables))

    def _made(self, time: float, is_steady: bool = False, in_full: bool = False) -> Model:
        instant = problem_at(self.problem, time)
        with naming_time(time, only_if=bool(self._clocks or self._tables)):
            model = Model(instant, self.spaces.mesh, self._library, self.spaces, self._lasting)
            model.curving = self._curving
            check_data(model, first=in_full, needs_anchors=is_steady)
        return model

    def _capacity(self) -> np.ndarray:
        spaces = self.spaces
        given = self.stages[0].data(self.problem.capacity, "capacity", Use.COEFFICIENT)
        samples = Samples(spaces, {"capacity": self.stages[0].data.as_written(given)}, 2)
        values = samples.values["capacity"]
        is_allowed = (np.isfinite(values) & (values > 0)).all(axis=1)
        require(spaces, is_allowed, "capacity: must be greater than 0, but is not")
        return CellPatch(spaces, Region(spaces.mesh)).means({"capacity": given})["capacity"]

    def _initial(self) -> np.ndarray:
        """Where it jumps, a vertex gets the mean that keeps what is stored."""
        assert self.problem.time is not None
        key = "time.initial"
        given = self.stages[0].data(self.problem.time.initial, key, Use.VALUE)
        at_corners = Samples(self.spaces, {key: given}, 1).values[key]
        require(self.spaces, np.isfinite(at_corners).all(axis=1), f"{key}: is not finite")
        return self._lumped(at_corners.T) / self.masses

    def _lumped(self, at_corners: np.ndarray) -> np.ndarray:
        spaces = self.spaces
        shares = self.capacity * spaces.volumes / (spaces.dim + 1)
        return sum_at_vertices(spaces, spaces.corner_nodes, shares * at_corners)

    def _require_still_sensors(self) -> None:
        tables = [np.delete(each.observations.point_table, -2, axis=1) for each in self.distinct]
        if any((table != tables[0]).any() for table in tables):
            raise InputError("sensors: only their targets can change with time.")
