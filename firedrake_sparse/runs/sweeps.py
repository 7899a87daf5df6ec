"""Run the cases of a sweep."""

import json
import math
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from ..errors import InputError, SolverError, SparseError, StoppedError
from ..files import directory as files
from ..files.cases import Case, collect, label, outcome, read_cases
from ..files.history import Row
from ..files.settings import with_tables
from ..files.snapshot import CHECKPOINT, read_snapshot
from ..files.storage import read_json, write_json
from ..parallel import from_root, on_every_rank, on_root
from .interruption import Interruption
from .reporting import report_or_warn
from .startup import launched, load_firedrake, world

_LOG = "log.txt"


def sweep(
    file: str | Path, out: str | Path | None = None, *, jobs: int = 1, max_time: float | None = None
) -> list[Row]:
    """Run what is unfinished of a sweep file's cases, `jobs` at a time, and return the rows of sweep.csv.

    A case that fails has the `status` "failed", and raises nothing. If a signal or `max_time` leaves cases
    pending, it raises StoppedError. Under MPI, each case runs on all ranks.
    """
    file, comm = Path(file), world()
    out = files.default_directory(file) if out is None else Path(out)
    if not isinstance(jobs, int) or jobs < 1:
        raise InputError(f"jobs: must be a whole number of at least 1, not {jobs!r}.")
    # A launcher's rank cannot start further MPI processes: they would claim to be that rank.
    if jobs > 1 and launched():
        raise InputError(
            "jobs: under MPI, the cases run one after another on all ranks. Leave out jobs or the launcher."
        )
    cases = on_every_rank(comm, lambda: read_cases(file))
    with Interruption(max_time).listening() as interruption, ExitStack() as stack:
        waiting = from_root(comm, lambda: [outcome(out, case)["status"] != "finished" for case in cases])
        todo = [index for index, unfinished in enumerate(waiting) if unfinished]
        validate_cases([cases[index] for index in todo], out)
        on_root(comm, lambda: stack.enter_context(files.locked(out)))
        progress = _Progress(out, cases, len(cases) - len(todo))
        on_root(comm, lambda: collect(out, cases))
        if launched():
            _run_in_turn(out, cases, todo, interruption, progress)
        else:
            on_root(comm, lambda: _run_side_by_side(file, out, cases, todo, jobs, interruption, progress))
        stopped = interruption.agreed(comm)
        rows = from_root(comm, lambda: collect(out, cases) if stopped else finish(out, cases))
    if pending := [row for row in rows if row["status"] == "pending"]:
        why = f"the sweep was stopped ({interruption.cause})" if stopped else f"see {out / pending[0]['directory']}"
        raise StoppedError(f"{len(pending)} case(s) are pending: {why}. Run the same command again to go on.")
    return rows


def finish(out: Path, cases: list[Case]) -> list[Row]:
    out.mkdir(parents=True, exist_ok=True)
    rows = collect(out, cases)
    if any(case.settings.output.report for case in cases):
        report_or_warn(out)
    return rows


def require_success(rows: list[Row], out: Path) -> None:
    if failed := [row for row in rows if row["status"] == "failed"]:
        details = "".join(f"\n  {out / row['directory']}: {row['message']}" for row in failed[:10])
        raise SolverError(f"{len(failed)} of {len(rows)} case(s) failed:{details}")


def validate_cases(cases: list[Case], out: Path) -> None:
    """Check each on its mesh, and against what its directory already holds."""
    if not cases:
        return
    load_firedrake()
    from ..meshes.refinement import make_mesh
    from .check import validate

    domain = mesh = None
    for case in sorted(cases, key=lambda case: json.dumps(case.settings.tables["domain"])):
        try:
            if case.settings.domain != domain:
                domain, mesh = case.settings.domain, make_mesh(case.settings.domain)
            validate(case.settings, mesh)
            on_root(world(), lambda: _require_resumable(case, out / case.name))  # noqa: B023
        except InputError as error:
            raise InputError(f"case {label(case.values)}: {with_tables(str(error))}") from None


def _require_resumable(case: Case, directory: Path) -> None:
    if (directory / CHECKPOINT).exists():
        stored = read_snapshot(directory)
        try:
            files.require_same_problem(case.settings, stored.tables, stored.progress["domain_sha256"])
        except InputError as error:
            raise InputError(f"{error} Remove {directory}, or give another --out.") from None


def run_case(case: Case, out: Path, interruption: Interruption) -> None:
    """In this process. Without a checkpoint, an unfinished case starts again."""
    directory, comm = out / case.name, world()
    if from_root(comm, lambda: outcome(out, case)["status"]) == "finished":
        return
    load_firedrake()
    from .run import run

    resumable = from_root(comm, (directory / CHECKPOINT).exists)
    try:
        run(case.settings, directory, interruption, resume=resumable, overwrite=not resumable)
    except InputError as error:
        message = with_tables(str(error))
        if not resumable:
            on_root(comm, lambda: _record_failure(directory, "bad_input", message))
        raise


def _record_failure(directory: Path, reason: str, message: str) -> None:
    """For a case that could not say so itself. One that another process is running is left alone."""
    with suppress(InputError), files.locked(directory):
        path = directory / files.SUMMARY
        summary = read_json(path) if path.exists() else {"levels": 0, "last_level": None}
        write_json(path, summary | {"status": "failed", "stop_reason": reason, "message": message})


class _Progress:
    def __init__(self, out: Path, cases: list[Case], done: int) -> None:
        self.out, self.cases, self.done = out, cases, done

    def ended(self, index: int) -> None:
        self.done += 1
        case = self.cases[index]
        row = outcome(self.out, case)
        figures = f", ndof {row['ndof']:,}, objective {row['objective']:.6e}" if row["status"] == "finished" else ""
        with suppress(BrokenPipeError):
            print(f"[{self.done}/{len(self.cases)}] {label(case.values)}: {row['status']}{figures}", flush=True)


def _run_in_turn(
    out: Path, cases: list[Case], todo: list[int], interruption: Interruption, progress: _Progress
) -> None:
    comm = world()
    for index in todo:
        if interruption.agreed(comm, count_time=index != todo[0]):
            break
        with suppress(SparseError):  # It is in the case's summary.
            run_case(cases[index], out, interruption)
        on_root(comm, partial(progress.ended, index))


def _run_side_by_side(
    file: Path,
    out: Path,
    cases: list[Case],
    todo: list[int],
    jobs: int,
    interruption: Interruption,
    progress: _Progress,
) -> None:
    """A process for each case: a crash costs one case, and its memory is returned when it ends."""
    waiting = list(todo)
    running: dict[int, subprocess.Popen] = {}
    try:
        while (running or waiting) and not interruption.cause:
            # Each case keeps the time limit itself. The first always starts, so that every try gets further.
            if interruption.seconds_left <= 0 and len(waiting) < len(todo):
                waiting.clear()
            if waiting and len(running) < jobs:
                index = waiting.pop(0)
                running[index] = _start(file, out, index, cases[index], interruption.seconds_left)
                continue
            time.sleep(0.05)
            for index in [index for index, process in running.items() if process.poll() is not None]:
                status = running.pop(index).returncode
                if status != StoppedError.exit_status and outcome(out, cases[index])["status"] == "pending":
                    how = f"was killed ({signal.strsignal(-status)})" if status < 0 else f"ended with status {status}"
                    _record_failure(out / cases[index].name, "crashed", f"the process {how}; see {_LOG}")
                progress.ended(index)
    finally:
        for process in running.values():
            process.send_signal(signal.SIGUSR1)
        for process in running.values():
            process.wait()


def _start(file: Path, out: Path, index: int, case: Case, seconds: float) -> subprocess.Popen:
    command = [sys.executable, "-P", "-m", "firedrake_sparse", "sweep", str(file.absolute()), f"--out={out}"]
    command += [f"--index={index}", *([f"--max-time={max(seconds, 1e-3)}"] if math.isfinite(seconds) else [])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    (out / case.name).mkdir(exist_ok=True)
    with (out / case.name / _LOG).open("ab") as log:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
