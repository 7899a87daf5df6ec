"""One run: the loop, with each level written to the output directory as it ends."""

import gc
import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path

from firedrake.petsc import PETSc
from mpi4py import MPI

from ..common.errors import InputError, OutOfMemoryError, SparseError, StoppedError, WriteError
from ..common.parallel import from_root, on_root
from ..common.progress import activity
from ..common.stack import entry_point
from ..common.warning import SparseWarning, issue, recorded
from ..estimators.control_goal import Forecast
from ..geometry.sizes import BodySize
from ..inputs.problem import doubts_about_keys, is_nonlinear
from ..inputs.settings import Settings, with_indicator, with_marking_of
from ..inputs.values import Tables
from ..loop.adaptivity import Loop
from ..loop.level import Level
from ..meshes.origins import origin
from ..meshes.refinement import make_mesh, sizes_of_bodies
from ..results.doubts import doubts_about_model
from ..solvers.solution import model_of
from ..storage import actuators
from ..storage import directory as files
from ..storage.history import COLUMNS, Row
from ..storage.identity import digests, require_same_problem
from ..storage.locking import locked
from ..storage.snapshot import Progress, Snapshot, read_snapshot, write_snapshot
from ..storage.summary import StoredWarning, Summary
from ..storage.writing import FORMAT_VERSION, read_json, write_csv
from .answer import answer_lines
from .capture import findings_of, gather_fields, history_row
from .check import domain_line
from .conclusion import Conclusion, conclude
from .console import level_line, say
from .interruption import Interruption
from .paraview import write_fields
from .reporting import report_or_warn
from .rereading import require_same_domain
from .restore import Run, restore

_STOP_REASONS = {WriteError: "write_error", OutOfMemoryError: "memory"}
# The warnings that a resumed run could not find again, since it does not read the domain or solve earlier levels.
_LASTING = ("domain", "shape", "solver")


@entry_point
def run_into(
    settings: Settings,
    out: Path,
    interruption: Interruption,
    *,
    resume: bool = False,
    overwrite: bool = False,
    keep: Callable[[Run], None] = lambda _: None,
) -> None:
    """Raises if the run fails or is stopped, after it has saved the finished levels. `keep` gets the result."""
    comm = MPI.COMM_WORLD
    failure = None
    try:
        with ExitStack() as stack:
            keep(_Run(settings, out, interruption, comm).execute(stack, resume, overwrite))
    except SparseError as error:
        failure = type(error)(*error.args)  # Without the traceback, which holds the meshes.
    if comm.size > 1:
        # Free the last meshes together, since a sweep's next case may follow in this process.
        gc.collect()
        PETSc.garbage_cleanup(comm)
        comm.barrier()
    if failure:
        raise failure


class _Run:
    def __init__(
        self, settings: Settings, out: Path, interruption: Interruption, comm: MPI.Comm
    ) -> None:
        self.settings, self.out, self.interruption, self.comm = settings, out, interruption, comm
        # The time limit waits for one new level, so that resuming again and again always gets further.
        self.loop = Loop(
            settings.problem,
            settings.options,
            lambda: interruption.agreed(comm, self.progressed),
            compares=True,
        )
        self.progressed = False
        self.history: list[Row] = []
        self.last: Level | None = None
        self.bodies: list[BodySize] = []
        self.conclusion: Conclusion | None = None
        # On rank 0.
        self.warnings: list[SparseWarning] = doubts_about_keys(settings.problem)
        self.began_in_format = FORMAT_VERSION
        self.digests = from_root(comm, lambda: digests(settings))

    def execute(self, stack: ExitStack, resume: bool, overwrite: bool) -> Run:
        stack.enter_context(recorded(self.warnings))
        levels = self._prepare(stack, resume, overwrite)
        try:
            on_root(self.comm, self._begin)
            for self.last in levels:  # noqa: B020
                self._record(self.last)
            ending = self.loop.ending
            assert ending is not None and self.last is not None
            with self.loop.clock.phase("misfit"):
                self.conclusion = conclusion = conclude(
                    self.last, self.history, ending, self.loop.uncontrolled
                )
            issue(conclusion.warnings, self.comm.rank)
            self._end("finished", ending.reason, str(ending))
        except StoppedError as error:
            known = _STOP_REASONS.get(type(error))
            reason = known or str(self.interruption.cause)
            message = f"stopped after {len(self.history)} level(s): {error if known else reason}"
            with suppress(WriteError):
                self._end("stopped", reason, message)
            raise StoppedError(f"{message}. {self._how_to_resume()}") from None
        except SparseError as error:
            with suppress(WriteError):
                self._end(
                    "failed",
                    "bad_input" if isinstance(error, InputError) else "solver_failed",
                    str(error),
                )
            kept = (
                f" The {len(self.history)} finished level(s) are in {self.out}."
                if self.history
                else ""
            )
            raise type(error)(f"{error}{kept}") from None
        except BaseException as error:
            # It may have met this rank alone, which therefore waits for no other.
            with suppress(Exception):
                self._write_summary("failed", "crashed", f"{type(error).__name__}: {error}")
            raise
        assert self.last is not None
        extent = model_of(self.last.solution).spaces.extent
        for line in answer_lines(self.last.solution.actuators, conclusion, extent):
            say(line)
        if self.settings.problem.budget is not None:
            beta = self.last.solution.beta
            say(
                f"The budget binds, at beta = {beta:.6g}."
                if beta
                else "The budget does not bind, so beta is 0."
            )
        if is_nonlinear(self.settings.problem):
            say("The state equation is nonlinear, so this optimum is a local one.")
        say(conclusion.verdict.message)
        say(f"Finished: {ending}. The results are in {self.out}")
        warnings = self.comm.bcast(self._stored_warnings())
        return Run(
            level=self.last,
            history=self.history,
            warnings=warnings,
            verdict=asdict(conclusion.verdict),
        )

    def _prepare(self, stack: ExitStack, resume: bool, overwrite: bool) -> Iterator[Level]:
        """Check everything before the directory is changed."""
        settings, out, comm = self.settings, self.out, self.comm

        def open_directory() -> Snapshot | None:
            stack.enter_context(locked(out))
            files.require_room_for_inputs(out, settings, is_run := files.holds_run(out))
            if not is_run or overwrite:
                return None
            if not resume:
                raise InputError(
                    f"--out: {out} already holds a run. Give --resume, --overwrite, or another directory."
                )
            if (out / files.CHECKPOINT).exists() or read_json(out / files.SUMMARY)["levels"]:
                snapshot = read_snapshot(out)
                require_same_problem(settings, snapshot)
                if snapshot.progress.get("domain_unchecked"):
                    require_same_domain(settings, snapshot.first)
                return snapshot
            return None

        existed = from_root(comm, out.exists)
        snapshot = on_root(comm, open_directory) if existed else None
        if (progress := comm.bcast(snapshot and snapshot.progress)) is None:
            with self.loop.clock.phase("distribute"), activity("reading and meshing the domain"):
                mesh = make_mesh(settings.domain, comm=comm)
            first = self.loop.check(mesh)
            if not existed and from_root(comm, lambda: open_directory() is not None):
                raise InputError(f"--out: another process has just written a run to {out}.")
            say(from_root(comm, lambda: domain_line(origin(mesh).whole.arrays)))
            issue(doubts_about_model(first), comm.rank)
            return self.loop.start(first)
        with activity("restoring the last level"):
            stored = restore(snapshot, out, comm)
        self.last, self.history = stored.level, stored.history
        self.began_in_format = progress["began_in_format"]
        self._keep_choices(progress["indicator"], comm.bcast(snapshot and snapshot.tables))
        self.loop.make_room_for(self.history[0]["ndof"])
        self.bodies = sizes_of_bodies(stored.mesh)
        self.loop.clock.seconds.update(progress["seconds"])
        self.loop.forecast = Forecast(**progress["forecast"])
        say(from_root(comm, lambda: domain_line(origin(stored.mesh).whole.arrays)))
        say(f"Resuming after level {stored.level.number}.")
        issue([SparseWarning(**each) for each in progress.get("warnings", ())], comm.rank)
        issue(doubts_about_model(model_of(stored.solution)), comm.rank)
        return self.loop.resume(stored.level)

    def _keep_choices(self, indicator: str, stored: Tables) -> None:
        """Other tolerances would choose others, and the meshes would no longer be those of one run."""
        wanted, self.settings = self.settings.options, with_marking_of(self.settings, stored)
        if (marking := self.settings.options.chosen_marking) != wanted.chosen_marking:
            say(f"The run keeps the marking that it began with: {marking}.")
        if indicator != wanted.chosen_indicator:
            say(f"The run keeps the indicator that it began with: {indicator}.")
            self.settings = with_indicator(self.settings, indicator)
        self.loop.options = self.settings.options

    def _begin(self) -> None:
        # The summary comes first: it marks the directory as a run's.
        self._write_summary("running")
        if self.history:
            write_csv(self.out / files.HISTORY, COLUMNS, self.history)
        else:
            files.clear_results(self.out)
        files.write_problem(self.out, self.settings)

    def _record(self, level: Level) -> None:
        output, row = self.settings.output, history_row(level)
        if output.fields == "all":
            with self.loop.clock.phase("output"):
                write_fields(self.out, level, keep_earlier=True)
        if output.checkpoint:
            with self.loop.clock.phase("checkpoint"):
                snapshot = self._snapshot(level, [*self.history, row])
                on_root(self.comm, lambda: write_snapshot(self.out, snapshot) if snapshot else None)
        self.history.append(row)
        self.bodies = sizes_of_bodies(level.mesh)
        self.progressed = True
        with self.loop.clock.phase("output"):
            on_root(self.comm, lambda: write_csv(self.out / files.HISTORY, COLUMNS, self.history))
            on_root(
                self.comm,
                lambda: write_csv(
                    self.out / files.ACTUATORS, actuators.COLUMNS, level.solution.actuators
                ),
            )
            on_root(self.comm, lambda: self._write_summary("running"))
        say(level_line(row, level.forecast_ndof))

    def _snapshot(self, level: Level, history: list[Row]) -> Snapshot | None:
        """On rank 0."""
        whole, fields, seconds = (
            origin(level.mesh).on_root,
            gather_fields(level),
            dict(self.loop.clock.seconds),
        )
        progress: Progress = {
            "domain_sha256": self.digests.get("domain.file"),
            "data_sha256": {
                key: digest for key, digest in self.digests.items() if key != "domain.file"
            },
            "seconds": seconds,
            "forecast": asdict(self.loop.forecast),
            "indicator": self.settings.options.chosen_indicator,
            "began_in_format": self.began_in_format,
            "findings": findings_of(level.solution),
            "warnings": [each for each in self._stored_warnings() if each["code"] in _LASTING],
        }
        tables = files.portable_tables(self.settings)
        return (
            Snapshot(tables, history, progress, whole.arrays, fields, whole.first, whole.marks)
            if whole
            else None
        )

    def _end(self, status: str, reason: str, message: str) -> None:
        output, last = self.settings.output, self.last
        # A scheduler's kill may follow a stop within seconds, so the summary cannot wait for the rest.
        if status != "finished":
            on_root(self.comm, lambda: self._write_summary(status, reason, message))
        if last is not None and output.fields == "last" and reason != "write_error":
            with self.loop.clock.phase("output"):
                write_fields(self.out, last, keep_earlier=False)
        on_root(self.comm, lambda: self._write_summary(status, reason, message))
        if last is not None and output.report and status != "stopped":
            snapshot = None if output.checkpoint else self._snapshot(last, self.history)
            on_root(self.comm, lambda: report_or_warn(self.out, snapshot))

    def _write_summary(
        self, status: str, reason: str | None = None, message: str | None = None
    ) -> None:
        ending = self.loop.ending if status == "finished" else None
        conclusion = self.conclusion if status == "finished" else None
        Summary(
            status,
            reason,
            message,
            verdict=conclusion.verdict if conclusion else None,
            warnings=self._stored_warnings(),
            tolerance_reached=ending.tolerance_reached if ending else None,
            optimum="local" if is_nonlinear(self.settings.problem) else "global",
            indicator=self.settings.options.chosen_indicator,
            forecast_ndof=None if self.last is None else self.last.forecast_ndof,
            began_in_format=self.began_in_format,
            bodies=self.bodies,
            misfits=conclusion.misfits if conclusion else [],
            state=conclusion.state if conclusion else None,
            balance=conclusion.balance if conclusion else [],
            levels=len(self.history),
            last_level=self.history[-1] if self.history else None,
            seconds=dict(self.loop.clock.seconds),
            ranks=self.comm.size,
        ).write(self.out)

    def _stored_warnings(self) -> list[StoredWarning]:
        """The verdict has its own line on the terminal, so it is not issued as a warning. It is stored as one."""
        found = [StoredWarning(code=each.code, message=each.message) for each in self.warnings]
        if self.conclusion and not self.conclusion.verdict.settled:
            found.append(StoredWarning(code="unsettled", message=self.conclusion.verdict.message))
        return found

    def _how_to_resume(self) -> str:
        if not self.settings.output.checkpoint:
            return "It cannot be resumed, because output.checkpoint is false."
        out = self.out.absolute()
        if not from_root(self.comm, (out / files.PROBLEM).exists):
            return "To go on, run the same command with --resume."
        launcher = ["mpiexec", "-n", str(self.comm.size)] if self.comm.size > 1 else []
        command = [
            *launcher,
            "firedrake-sparse",
            "solve",
            str(out / files.PROBLEM),
            "--out",
            str(out),
            "--resume",
        ]
        return f"To go on:\n{shlex.join(command)}"
