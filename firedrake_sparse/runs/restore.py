"""From a checkpoint back to Firedrake, on any number of ranks."""

from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.parallel import fetch_rows, from_root, on_root
from ..common.stack import entry_point
from ..discretisation.spaces import Spaces, function
from ..discretisation.steps import Steps
from ..estimators.residual import Estimate
from ..estimators.true_error import ErrorNorms
from ..inputs.options import PARTS
from ..inputs.problem import Problem
from ..inputs.settings import Settings, settings_from
from ..loop.level import Level
from ..meshes.bisection import Bisection
from ..meshes.distribution import mesh_of
from ..meshes.origins import origin
from ..model.cost_weights import CostWeights
from ..model.model import Model, model_for, with_cases
from ..model.timeline import Timeline
from ..results.actuators import Actuators, actuators_of
from ..schemes import control_class
from ..solvers.in_time.solution import SolutionInTime
from ..solvers.sensitivity import with_sensitivity
from ..solvers.solution import Solution
from ..storage.design import Design
from ..storage.directory import SUMMARY
from ..storage.history import Row
from ..storage.snapshot import Findings, Snapshot, field_in_case, read_snapshot
from ..storage.summary import StoredWarning
from ..storage.writing import read_json
from .by_parent import ByParent, field_by_corner
from .capture import corner_ranks, solution_fields
from .in_time import stored_stage_fields


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """A stored run: its last finished level, and a dictionary for each row of history.csv.

    `warnings` and `verdict` are as in summary.json. A run that has not finished has no verdict.
    """

    level: Level
    history: list[Row] = field(repr=False)
    warnings: list[StoredWarning] = field(default_factory=list, repr=False)
    verdict: dict[str, Any] | None = None

    @property
    def solution(self) -> Solution:
        return self.level.solution

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.level.mesh

    @property
    def fields(self) -> dict[str, fd.Function]:
        """`state`, `adjoint`, `control`, `subgradient` and `indicator`."""
        return solution_fields(self.level)


@entry_point
def load(directory: str | Path, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Run:
    """Open the run in an output directory, finished or not."""
    path = Path(directory)
    run = restore(on_root(comm, lambda: read_snapshot(path)), path, comm)
    file = path / SUMMARY
    summary = from_root(comm, lambda: read_json(file) if file.exists() else {})
    return replace(run, warnings=summary.get("warnings", []), verdict=summary.get("verdict"))


def restore(snapshot: Snapshot | None, directory: Path, comm: MPI.Comm) -> Run:
    """The run in a directory, from its `snapshot`, which only rank 0 has."""
    if snapshot is None:
        tables, history, progress = comm.bcast(None)
    else:
        shared = (snapshot.tables, snapshot.history, snapshot.progress)
        tables, history, progress = comm.bcast(shared)
    settings = settings_from(tables, directory)
    design = None
    if "layout" in progress:
        design = Design.from_record(progress["layout"])
        settings = replace(settings, problem=design.problem_of(settings.problem))
    stored = _StoredFields(snapshot, directory, comm)
    row = history[-1]

    def norms(name: str) -> dict[str, Any]:
        return {"total": row[name], **{part: row[f"{name}_{part}"] for part in PARTS}}

    parts = [part for part in PARTS if f"indicator_{part}" in stored]
    indicators = {part: stored[f"indicator_{part}"] for part in parts}
    marked_by = "marking_indicator" if "marking_indicator" in stored else "indicator"
    level = Level(
        number=row["level"],
        solution=_solution(settings, stored, row, progress.get("findings")),
        estimate=Estimate(
            **norms("estimator"), indicator=stored["indicator"], indicators=indicators
        ),
        true_error=None if row["error"] is None else ErrorNorms(**norms("error")),
        control_error_estimate=row["control_error_estimate"],
        marking_indicator=stored[marked_by],
        layout=design,
        seconds=row["seconds"],
    )
    return Run(level=level, history=history)


class _StoredFields:
    """A snapshot's fields, as Functions on its distributed `mesh`. Getting one is collective."""

    def __init__(self, snapshot: Snapshot | None, directory: Path, comm: MPI.Comm) -> None:
        self._snapshot = snapshot
        self._comm = comm
        bisection = None
        places = None
        if snapshot is not None:
            bisection = Bisection.stored(snapshot.first, snapshot.marks, snapshot.mesh)
            places = {name: stored.at for name, stored in snapshot.fields.items()}
        self._places: dict[str, str] = comm.bcast(places)
        self._fine_path = comm.bcast(snapshot and snapshot.fine_fields_path(directory))
        self.mesh = mesh_of(bisection, comm, comm.bcast(snapshot and snapshot.subdivisions))
        self._spaces = Spaces(self.mesh)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> fd.Function:
        spaces = self._spaces
        record = origin(self.mesh)
        place = self._places[name]
        if record.subdivision:
            return ByParent(spaces, record.subdivision).read(self._fine_path, name, place)
        values = None
        if self._snapshot is not None:
            values = self._snapshot.fields[name].values
            if place in ("corners", "facets"):
                # The corners travel sorted by vertex row, and each rank restores its own order.
                order = self._snapshot.mesh.cells.argsort(axis=1)
                values = np.take_along_axis(values, order, axis=1)
        if place == "vertices":
            return function(spaces.linear, fetch_rows(self._comm, values, record.vertices), name)
        own = fetch_rows(self._comm, values, record.cells)
        if place == "cells":
            return function(spaces.constant, own, name)
        own = np.take_along_axis(own, corner_ranks(spaces), axis=1)
        return field_by_corner(spaces, place, own, name)


def _solution(
    settings: Settings, stored: _StoredFields, row: dict[str, Any], findings: Findings | None
) -> Solution:
    """The last level's solution, from its row of the history. Format 1 has no `findings`."""
    problem = settings.problem
    scheme = settings.options.scheme
    mesh = stored.mesh
    functions = {part: stored[part] for part in PARTS}
    found = None
    if findings:
        found = CostWeights(findings["alpha"], findings["beta"], findings.get("gamma", 0.0))
    weights = CostWeights.of(problem, found)
    course = findings.get("course") if findings else None

    @cache
    def model() -> Model:
        if course is not None:
            steps = Steps.between(course["times"], course["switches"])
            return Timeline(problem, mesh, steps=steps, first=False).model.at(functions["state"])
        built = with_sensitivity(model_for(problem, mesh), settings.options.solver)
        if not built.cases:
            return built.at(functions["state"])
        solved = {name: own.at(cases[name].state) for name, own in built.cases.items()}
        return with_cases(problem, solved)

    @cache
    def actuators() -> Actuators:
        if findings:
            return Actuators(findings["actuators"], findings["stray"], findings["anchors"])
        control = control_class(scheme)(model())
        return actuators_of(model(), control.respond(functions["adjoint"].dat.data_ro, weights))

    figures = {"beta": problem.beta, "optimality_gap": None}
    figures |= {entry.name: row[entry.name] for entry in fields(Solution) if entry.name in row}
    whole = Solution(
        problem=problem,
        scheme=scheme,
        **functions,
        **cast(dict[str, Any], figures),
        _weights=weights,
        _actuators=actuators,
        _model=model,
    )
    if course is not None:
        own_keys = {entry.name: getattr(whole, entry.name) for entry in fields(Solution)}
        in_time = stored_stage_fields(stored.__getitem__, course, whole)
        return SolutionInTime(**own_keys, _fields=in_time, _course=course)
    cases: dict[str, Solution] = {}
    for name, own in findings.get("cases", {}).items() if findings else ():
        keys: dict[str, Any] = {part: stored[field_in_case(part, name)] for part in PARTS}
        for part, own_field in keys.items():
            own_field.rename(part)
        keys |= own["figures"]
        own_model = partial(lambda case: model().cases[case], name)
        cases[name] = replace(whole, problem=problem.by_case[name], _model=own_model, **keys)
    return replace(whole, cases=cases)
