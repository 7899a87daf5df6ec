"""One run: start or resume the loop, record each level as it ends, and say how the run ended."""

import gc
import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..common.errors import (
    InputError,
    LimitsError,
    OutOfMemoryError,
    SparseError,
    StoppedError,
    WriteError,
)
from ..common.parallel import from_root, on_root
from ..common.progress import activity
from ..common.stack import entry_point
from ..common.warning import SparseWarning, issue, recorded
from ..estimators.control_goal import Forecast
from ..inputs.entries import is_nonlinear
from ..inputs.settings import Settings, with_indicator, with_marking_of
from ..inputs.simulations import doubts_about_unused
from ..inputs.values import Tables
from ..loop.kinds import loop_for
from ..loop.level import Level
from ..loop.stopping import Ending
from ..meshes.origins import origin
from ..results.doubts import doubts_about_model
from ..solvers.solution import model_of, require_limits
from ..storage import directory as files
from ..storage.snapshot import Progress, Snapshot
from .answer import answer_lines, budget_line, layout_lines
from .check import domain_line
from .conclusion import Conclusion, conclude
from .console import level_line, reading_line, say
from .interruption import Interruption
from .opening import open_directory
from .recording import LIMITS_NOT_MET, Recorder
from .rehearsal import rehearsing
from .restore import Run, restore
from .workshop import require_drawable

# The `stop_reason` of each error that stops a run. Any other stop was asked for from outside.
_STOP_REASONS = {WriteError: "write_error", OutOfMemoryError: "memory"}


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
    """Solve a problem into the directory `out`, and call `keep` with the result.

    If the run fails or is stopped, this saves the finished levels and then raises.
    """
    comm = MPI.COMM_WORLD
    failure = None
    try:
        with ExitStack() as stack:
            # The runner gets no name, so that its meshes are free once it has returned.
            keep(_Runner(settings, out, interruption, comm).execute(stack, resume, overwrite))
    except SparseError as error:
        # The copy has no traceback, which would hold on to the meshes.
        failure = type(error)(*error.args)
    if comm.size > 1:
        # Free the last meshes together, since a sweep's next case may follow in this process.
        gc.collect()
        PETSc.garbage_cleanup(comm)
        comm.barrier()
    if failure:
        raise failure


class _Runner:
    """Drives the loop of one run, and hands its levels and its ending to a `Recorder`."""

    def __init__(
        self, settings: Settings, out: Path, interruption: Interruption, comm: MPI.Comm
    ) -> None:
        self.settings = settings
        self.out = out
        self.interruption = interruption
        self.comm = comm
        self.has_new_level = False
        self.loop = loop_for(settings.problem, settings.options, self._should_stop, compares=True)
        self.loop.should_stop_alone = lambda: interruption.cause is not None
        self.loop.tell = say
        self.recorder = Recorder(settings, out, self.loop, comm)

    def execute(self, stack: ExitStack, resume: bool, overwrite: bool) -> Run:
        """Run to the end. The directory stays locked until `stack` is closed."""
        recorder = self.recorder
        stack.enter_context(recorded(recorder.warnings))
        levels = self._prepare(stack, resume, overwrite)
        issue(doubts_about_unused(self.settings.unused), self.comm.rank)
        try:
            last, ending, conclusion = self._solve(levels)
        except LimitsError as error:
            raise LimitsError(f"{error} That result is in {self.out}") from None
        except StoppedError as error:
            raise self._record_stop(error) from None
        except SparseError as error:
            raise self._record_failure(error) from None
        except BaseException as error:
            # It may have met this rank alone, which therefore waits for no other.
            with suppress(Exception):
                recorder.write_summary("failed", "crashed", f"{type(error).__name__}: {error}")
            raise
        self._say_answer(last, conclusion)
        say(f"Finished: {ending}. The results are in {self.out}")
        return Run(
            level=last,
            history=recorder.history,
            warnings=self.comm.bcast(recorder.stored_warnings()),
            verdict=asdict(conclusion.verdict),
        )

    def _should_stop(self) -> bool:
        # The time limit waits for one new level, so that each resumed run gets further.
        return self.interruption.agreed(self.comm, count_time=self.has_new_level)

    def _prepare(self, stack: ExitStack, resume: bool, overwrite: bool) -> Iterator[Level]:
        """Check everything before the directory is changed, and return the levels to come."""
        comm = self.comm

        def open_out() -> Snapshot | None:
            return open_directory(stack, self.out, self.settings, resume, overwrite)

        existed = from_root(comm, self.out.exists)
        # Only rank 0 has the snapshot.
        snapshot = on_root(comm, open_out) if existed else None
        progress = comm.bcast(snapshot.progress if snapshot else None)
        if progress is not None:
            return self._resume(snapshot, progress)

        with self.loop.clock.phase("distribute"), activity("reading and meshing the domain"):
            mesh = self.loop.first_mesh(self.settings.domain)
        first = self.loop.check(mesh)
        require_drawable(self.settings, mesh)
        # A new directory is made only now, so that bad input leaves none behind.
        if not existed and from_root(comm, lambda: open_out() is not None):
            raise InputError(f"--out: another process has just written a run to {self.out}.")
        self._say_domain(mesh)
        issue(doubts_about_model(first), comm.rank)
        stack.enter_context(rehearsing(first, self.settings))
        return self.loop.start(first)

    def _resume(self, snapshot: Snapshot | None, progress: Progress) -> Iterator[Level]:
        """Restore the last stored level, and return the levels that follow it."""
        comm = self.comm
        with activity("restoring the last level"):
            stored = restore(snapshot, self.out, comm)
        stored_tables = comm.bcast(snapshot.tables if snapshot else None)
        self._keep_choices(progress["indicator"], stored_tables)
        self.loop.make_room_for(stored.history[0]["ndof"])
        self.recorder.continue_from(stored, self.settings, progress)
        self.loop.clock.seconds.update(progress["seconds"])
        self.loop.forecast = Forecast(**progress["forecast"])

        require_drawable(self.settings, stored.mesh)
        self._say_domain(stored.mesh)
        say(f"Resuming after level {stored.level.number}.")
        earlier_warnings = [SparseWarning(**each) for each in progress.get("warnings", ())]
        issue(earlier_warnings, comm.rank)
        issue(doubts_about_model(model_of(stored.solution)), comm.rank)
        return self.loop.resume(stored.level)

    def _keep_choices(self, indicator: str, stored_tables: Tables) -> None:
        """Keep the marking and the indicator that the run began with.

        New tolerances could choose others, and the meshes would no longer be those of one run.
        """
        wanted = self.settings.options
        self.settings = with_marking_of(self.settings, stored_tables)
        marking = self.settings.options.chosen_marking
        if marking != wanted.chosen_marking:
            say(f"The run keeps the marking that it began with: {marking}.")
        if indicator != wanted.chosen_indicator:
            say(f"The run keeps the indicator that it began with: {indicator}.")
            self.settings = with_indicator(self.settings, indicator)
        self.loop.options = self.settings.options

    def _solve(self, levels: Iterator[Level]) -> tuple[Level, Ending, Conclusion]:
        """Record every level. Return the last, why it is the last, and what follows from it."""
        recorder = self.recorder
        units = self.settings.problem.units
        recorder.begin()
        for level in levels:
            recorder.record(level)
            self.has_new_level = True
            if self.settings.problem.is_simulation:
                say(reading_line(recorder.history[-1], recorder.readings[-1], units))
            else:
                say(level_line(recorder.history[-1], level.forecast_ndof))

        last = recorder.last
        ending = self.loop.ending
        assert last is not None and ending is not None
        with self.loop.clock.phase("misfit"):
            conclusion = conclude(
                last, recorder.history, recorder.readings, ending, self.loop.uncontrolled
            )
        recorder.conclusion = conclusion
        issue(conclusion.warnings, self.comm.rank)
        try:
            require_limits(last.solution)
        except LimitsError as error:
            recorder.end("failed", LIMITS_NOT_MET, str(error))
            self._say_answer(last, conclusion)
            raise
        recorder.end("finished", ending.reason, str(ending))
        return last, ending, conclusion

    def _record_stop(self, error: StoppedError) -> StoppedError:
        """Record that the run was stopped, and return an error that says how to go on."""
        if type(error) in _STOP_REASONS:
            reason = _STOP_REASONS[type(error)]
            explanation = str(error)
        else:
            reason = str(self.interruption.cause)
            explanation = reason
        message = f"stopped after {len(self.recorder.history)} level(s): {explanation}"
        with suppress(WriteError):
            self.recorder.end("stopped", reason, message)
        return StoppedError(f"{message}. {self._how_to_resume()}")

    def _record_failure(self, error: SparseError) -> SparseError:
        """Record that the run failed, and return an error that says what was saved."""
        reason = "bad_input" if isinstance(error, InputError) else "solver_failed"
        message = str(error)
        with suppress(WriteError):
            self.recorder.end("failed", reason, message)
        if self.recorder.history:
            message += f" The {len(self.recorder.history)} finished level(s) are in {self.out}."
        return type(error)(message)

    def _how_to_resume(self) -> str:
        if not self.settings.output.checkpoint:
            return "It cannot be resumed, because output.checkpoint is false."
        out = self.out.absolute()
        problem_file = out / files.PROBLEM
        if not from_root(self.comm, problem_file.exists):
            return "To go on, run the same command with --resume."
        command = [
            "firedrake-sparse",
            self.settings.command,
            str(problem_file),
            "--out",
            str(out),
            "--resume",
        ]
        if self.comm.size > 1:
            command = ["mpiexec", "-n", str(self.comm.size), *command]
        return f"To go on:\n{shlex.join(command)}"

    def _say_domain(self, mesh: fd.MeshGeometry) -> None:
        units = self.settings.problem.units
        say(from_root(self.comm, lambda: domain_line(origin(mesh).whole.arrays, units)))

    def _say_answer(self, last: Level, conclusion: Conclusion) -> None:
        solution = last.solution
        problem = self.settings.problem
        actuators = None if problem.is_simulation else solution.actuators
        for line in answer_lines(actuators, conclusion, model_of(solution)):
            say(line)
        if last.layout is not None:
            for line in layout_lines(last.layout, problem.units, model_of(solution).spaces.dim):
                say(line)
        if problem.budget is not None:
            say(budget_line(solution.beta))
        if is_nonlinear(problem) and not problem.is_simulation:
            say("The state equation is nonlinear, so this optimum is a local one.")
        say(conclusion.verdict.message)
