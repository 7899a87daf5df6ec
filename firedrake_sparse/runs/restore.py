"""From a checkpoint back to Firedrake, on any number of ranks."""

from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..common.parallel import fetch_rows, from_root, on_root
from ..common.stack import entry_point
from ..discretisation.spaces import Spaces, function
from ..estimators.residual import Estimate
from ..estimators.true_error import ErrorNorms
from ..inputs.options import PARTS
from ..inputs.problem import Problem
from ..inputs.settings import settings_from
from ..loop.level import Level
from ..meshes.bisection import Bisection
from ..meshes.distribution import mesh_of
from ..meshes.origins import origin
from ..model.model import Model
from ..schemes import SCHEMES
from ..solvers.actuators import Actuators, actuators_of
from ..solvers.sensitivity import weigh_by_sensitivity
from ..solvers.solution import Solution
from ..solvers.system import assembled_control
from ..storage.directory import SUMMARY
from ..storage.history import Row
from ..storage.snapshot import Snapshot, read_snapshot
from ..storage.summary import StoredWarning
from ..storage.writing import read_json
from .capture import corner_ranks, solution_fields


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
    summary = from_root(
        comm, lambda: read_json(path / SUMMARY) if (path / SUMMARY).exists() else {}
    )
    return replace(run, warnings=summary.get("warnings", []), verdict=summary.get("verdict"))


def restore(snapshot: Snapshot | None, directory: Path, comm: MPI.Comm) -> Run:
    """`snapshot` is on rank 0."""
    tables, history, places = comm.bcast(
        snapshot
        and (
            snapshot.tables,
            snapshot.history,
            {name: stored.at for name, stored in snapshot.fields.items()},
        )
    )
    findings = comm.bcast(snapshot and snapshot.progress.get("findings"))
    settings, row = settings_from(tables, directory), history[-1]
    spaces = Spaces(
        mesh_of(
            Bisection.stored(snapshot.first, snapshot.marks, snapshot.mesh) if snapshot else None,
            comm,
        )
    )

    def restored(name: str) -> fd.Function:
        values, record = snapshot.fields[name].values if snapshot else None, origin(spaces.mesh)
        if places[name] == "vertices":
            return function(spaces.linear, fetch_rows(comm, values, record.vertices), name)
        if places[name] == "cells":
            return function(spaces.constant, fetch_rows(comm, values, record.cells), name)
        if snapshot and values is not None:
            values = np.take_along_axis(values, snapshot.mesh.cells.argsort(axis=1), axis=1)
        own = np.take_along_axis(
            fetch_rows(comm, values, record.cells), corner_ranks(spaces), axis=1
        )
        if places[name] == "corners":
            return function(spaces.broken_linear, own, name)
        on_facets = fd.Function(fd.FunctionSpace(spaces.mesh, "HDiv Trace", 0), name=name)
        on_facets.dat.data[on_facets.cell_node_map().values[own != 0]] = own[own != 0]
        return on_facets

    @cache
    def model() -> Model:
        made = Model(settings.problem, spaces.mesh)
        if made.sensitivity is not None:
            weigh_by_sensitivity(made, settings.options.solver)
        return made.adopt(findings["alpha"], findings["beta"]) if findings else made

    @cache
    def actuators() -> Actuators:
        if findings:
            return Actuators(findings["actuators"], findings["stray"], findings["anchors"])
        # Format 1 stored none.
        return actuators_of(
            model(),
            assembled_control(SCHEMES[settings.options.scheme](model())).optimal(
                fields_of["adjoint"]
            ),
        )

    def norms(name: str) -> dict[str, Any]:
        return {"total": row[name], **{part: row[f"{name}_{part}"] for part in PARTS}}

    fields_of, figures = (
        {part: restored(part) for part in PARTS},
        {
            **row,
            "beta": row.get("beta", settings.problem.beta),
            "optimality_gap": row.get("optimality_gap"),
        },
    )
    solution = Solution(
        problem=settings.problem,
        scheme=settings.options.scheme,
        **fields_of,
        **{entry.name: figures[entry.name] for entry in fields(Solution) if entry.name in figures},
        _actuators=actuators,
        _model=model,
    )
    indicators = {
        part: restored(f"indicator_{part}") for part in PARTS if f"indicator_{part}" in places
    }
    level = Level(
        number=row["level"],
        solution=solution,
        estimate=Estimate(
            **norms("estimator"), indicator=restored("indicator"), indicators=indicators
        ),
        true_error=None if row["error"] is None else ErrorNorms(**norms("error")),
        control_error_estimate=row["control_error_estimate"],
        marking_indicator=restored(
            "marking_indicator" if "marking_indicator" in places else "indicator"
        ),
        seconds=row["seconds"],
    )
    return Run(level=level, history=history)
