"""Write a run's levels, its checkpoint and its summary to the output directory."""

from dataclasses import asdict
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..common.parallel import from_root, on_root
from ..common.warning import SparseWarning
from ..geometry.sizes import BodySize
from ..inputs.entries import is_nonlinear
from ..inputs.faults import doubts_about_keys
from ..inputs.settings import Settings
from ..loop.adaptivity import Loop
from ..loop.level import Level
from ..meshes.measuring import sizes_of_bodies
from ..meshes.origins import origin
from ..solvers.in_time.solution import SolutionInTime
from ..solvers.solution import model_of
from ..storage import actuators
from ..storage import directory as files
from ..storage.fine_fields import fine_fields_path
from ..storage.history import COLUMNS, Row
from ..storage.identity import digests
from ..storage.readings import Reading
from ..storage.snapshot import Progress, Snapshot, write_snapshot
from ..storage.summary import StoredWarning, Summary
from ..storage.writing import FORMAT_VERSION, write_csv
from .by_parent import ByParent
from .capture import findings_of, history_row, on_graded_mesh, reading_of, stored_fields
from .conclusion import Conclusion
from .in_time import fields_to_store, write_tables
from .paraview import write_fields
from .reporting import report_or_warn
from .restore import Run
from .workshop import write_for_workshop

# The checkpoint keeps the warnings with these codes. A resumed run could not find them again,
# since it does not read the domain, search for a layout or solve the earlier levels.
_CHECKPOINTED_CODES = ("domain", "shape", "solver", "thin_wall")
# The `stop_reason` of a run that has failed, and yet has a whole result.
LIMITS_NOT_MET = "limits"


class Recorder:
    """Keeps what a run has found so far, and writes it to the directory `out`.

    `begin`, `record` and `end` are collective. Only rank 0's list of `warnings` is complete.
    """

    def __init__(self, settings: Settings, out: Path, loop: Loop, comm: MPI.Comm) -> None:
        self.history: list[Row] = []
        self.readings: list[Reading] = []
        self.last: Level | None = None
        self.conclusion: Conclusion | None = None
        self.warnings: list[SparseWarning] = doubts_about_keys(settings.problem)
        self._settings = settings
        self._out = out
        self._loop = loop
        self._comm = comm
        self._bodies: list[BodySize] = []
        self._began_in_format = FORMAT_VERSION
        self._digests = from_root(comm, lambda: digests(settings))

    def continue_from(self, stored: Run, settings: Settings, progress: Progress) -> None:
        """Take over the levels of a stored run, and the settings with which it goes on."""
        self.history = stored.history
        self.last = stored.level
        self._settings = settings
        self._bodies = sizes_of_bodies(stored.mesh)
        self._began_in_format = progress["began_in_format"]
        self.readings = progress.get("readings", [])

    def begin(self) -> None:
        """Mark the directory as that of a running run, and write the problem into it."""

        def write() -> None:
            # The summary comes first: it marks the directory as a run's.
            self.write_summary("running")
            if self.history:
                self._write_history()
            else:
                files.clear_results(self._out)
            files.clear_workshop(self._out, self._settings, is_resumed=bool(self.history))
            files.write_problem(self._out, self._settings)

        on_root(self._comm, write)

    def record(self, level: Level) -> None:
        """Add a finished level to the history, and write it."""
        self.last = level
        output = self._settings.output
        clock = self._loop.clock
        row = history_row(level)
        if not level.solution.problem.has_free_control:
            with clock.phase("misfit"):
                self.readings.append(reading_of(level.solution))
        if output.fields == "all":
            with clock.phase("output"):
                write_fields(self._out, level, keep_earlier=True)
        if output.checkpoint:
            with clock.phase("checkpoint"):
                self._write_checkpoint(level, [*self.history, row])
        self.history.append(row)
        self._bodies = sizes_of_bodies(level.mesh)
        with clock.phase("output"):
            on_root(self._comm, self._write_history)
            if not level.solution.problem.is_simulation:
                on_root(self._comm, lambda: self._write_actuators(level))
            on_root(self._comm, lambda: self.write_summary("running"))

    def end(self, status: str, reason: str, message: str) -> None:
        """Write the last level's fields, the final summary and the report."""
        output = self._settings.output
        last = self.last
        # A scheduler's kill may follow a stop within seconds, so the summary cannot wait.
        has_result = _has_result(status, reason)
        if not has_result:
            on_root(self._comm, lambda: self.write_summary(status, reason, message))
        if last is not None and output.fields == "last" and reason != "write_error":
            with self._loop.clock.phase("output"):
                write_fields(self._out, last, keep_earlier=False)
        if last is not None and has_result:
            with self._loop.clock.phase("output"):
                write_for_workshop(self._out, self._settings, last)
                on_root(self._comm, self._write_tables_in_time)
        on_root(self._comm, lambda: self.write_summary(status, reason, message))
        if last is not None and output.report and status != "stopped":
            snapshot = None
            if not output.checkpoint:
                snapshot = self._snapshot(last, self.history, stored_fields(last))
            on_root(self._comm, lambda: report_or_warn(self._out, snapshot))

    def write_summary(
        self, status: str, reason: str | None = None, message: str | None = None
    ) -> None:
        """Write summary.json from this rank, without waiting for any other."""
        has_result = _has_result(status, reason)
        ending = self._loop.ending if has_result else None
        conclusion = self.conclusion if has_result else None
        problem = self._settings.problem
        design = self._loop.design
        optimum = "local" if is_nonlinear(problem) or design else "global"
        summary = Summary(
            status,
            reason,
            message,
            verdict=conclusion.verdict if conclusion else None,
            warnings=self.stored_warnings(),
            tolerance_reached=ending.tolerance_reached if ending else None,
            optimum=None if problem.is_simulation else optimum,
            indicator=self._settings.options.chosen_indicator,
            forecast_ndof=None if self.last is None else self.last.forecast_ndof,
            subdivisions=0 if self.last is None else self.last.subdivisions,
            began_in_format=self._began_in_format,
            bodies=self._bodies,
            misfits=conclusion.misfits if conclusion else [],
            state=conclusion.state if conclusion else None,
            balance=conclusion.balance if conclusion else [],
            probes=conclusion.probes if conclusion else {},
            limits=conclusion.limits if conclusion else [],
            cases=conclusion.cases if conclusion else [],
            time=conclusion.time if conclusion else None,
            layout=design.as_summary() if design else None,
            command=self._settings.command,
            units={key: unit for key, unit in asdict(problem.units).items() if unit is not None},
            levels=len(self.history),
            last_level=self.history[-1] if self.history else None,
            seconds=dict(self._loop.clock.seconds),
            ranks=self._comm.size,
        )
        summary.write(self._out)

    def stored_warnings(self) -> list[StoredWarning]:
        """Return the warnings so far, as the summary stores them."""
        stored = [StoredWarning(code=each.code, message=each.message) for each in self.warnings]
        # An unsettled verdict is never issued as a warning, since it has its own printed line.
        if self.conclusion and not self.conclusion.verdict.settled:
            stored.append(StoredWarning(code="unsettled", message=self.conclusion.verdict.message))
        return stored

    def _write_history(self) -> None:
        write_csv(self._out / files.HISTORY, COLUMNS, self.history)

    def _write_tables_in_time(self) -> None:
        if self.conclusion and self.conclusion.time:
            has_control = not self._settings.problem.is_simulation
            write_tables(self._out, self.conclusion.time, has_control)

    def _write_actuators(self, level: Level) -> None:
        problem = self._settings.problem
        columns = actuators.columns_for(problem.cases, has_time=problem.time is not None)
        write_csv(self._out / files.ACTUATORS, columns, level.solution.actuators)

    def _write_checkpoint(self, level: Level, history: list[Row]) -> None:
        """The fine fields come first, and count only once the snapshot names them."""
        fields = stored_fields(level)
        if isinstance(level.solution, SolutionInTime):
            fields |= fields_to_store(level.solution)
        subdivision = origin(level.mesh).subdivision
        if subdivision:
            by_parent = ByParent(model_of(level.solution).spaces, subdivision)
            by_parent.write(fine_fields_path(self._out, level.number), fields)
        snapshot = self._snapshot(level, history, fields)

        def write() -> None:
            assert snapshot is not None
            write_snapshot(self._out, snapshot)

        on_root(self._comm, write)

    def _snapshot(
        self, level: Level, history: list[Row], fields: dict[str, fd.Function]
    ) -> Snapshot | None:
        """Gather a level on its graded mesh. All ranks call this, and only rank 0 gets it."""
        whole = origin(level.mesh).on_root
        gathered = on_graded_mesh(model_of(level.solution).spaces, fields)
        progress = self._progress(level)
        tables = files.portable_tables(self._settings)
        if not whole:
            return None
        return Snapshot(
            tables=tables,
            history=history,
            progress=progress,
            mesh=whole.arrays,
            fields=gathered,
            first=whole.first,
            marks=whole.marks,
            subdivisions=level.subdivisions,
        )

    def _progress(self, level: Level) -> Progress:
        data_digests = dict(self._digests)
        domain_digest = data_digests.pop("domain.file", None)
        warnings = [each for each in self.stored_warnings() if each["code"] in _CHECKPOINTED_CODES]
        progress: Progress = {
            "domain_sha256": domain_digest,
            "data_sha256": data_digests,
            "seconds": dict(self._loop.clock.seconds),
            "forecast": asdict(self._loop.forecast),
            "indicator": self._settings.options.chosen_indicator,
            "began_in_format": self._began_in_format,
            "findings": findings_of(level.solution),
            "warnings": warnings,
            "readings": self.readings,
        }
        if level.layout is not None:
            progress["layout"] = asdict(level.layout)
        return progress


def _has_result(status: str, reason: str | None) -> bool:
    return status == "finished" or reason == LIMITS_NOT_MET
